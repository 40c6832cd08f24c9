"""Penalties as the engine sees them: S(ρ), its derivatives in ρ, and log|S|.

Each acts on coefficients that it penalises in full, so S is positive definite. A one-dimensional
array stands for a diagonal matrix.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy import sparse

from geogam.algebra.factor import DenseFactor, Factor, crossed_traces
from geogam.algebra.frontal import FEW_COLUMNS, SparseFactoriser
from geogam.algebra.parts import entries_of, times
from geogam.algebra.pattern import Pattern
from geogam.smooths.forms import BENDING, STRETCH, TENSION, Weighting
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix, dense
from geogam.utils.caching import cached_property

_KEPT_UP_TO = 20_000
_REACH = {BENDING: (-25.0, 25.0), TENSION: (-25.0, 25.0), STRETCH: (-3.0, 3.0)}


class PenaltyValue:
    """A penalty at one ρ. The determinant and its derivatives are found when first asked for."""

    matrix: Matrix
    first: list[Matrix]
    """∂S/∂ρ_j."""
    is_costly = False
    """Whether `logdet_hessian` costs much more than `logdet_gradient`."""

    @property
    def second(self) -> dict[tuple[int, int], Matrix]:
        """The non-zero second derivatives, for j <= k."""
        return {(j, j): part for j, part in enumerate(self.first)}

    @cached_property
    def logdet(self) -> float:
        raise NotImplementedError

    @cached_property
    def logdet_gradient(self) -> Array:
        """tr(S⁻¹ S_j)."""
        raise NotImplementedError

    @cached_property
    def logdet_hessian(self) -> Array:
        """tr(S⁻¹ S_jk) − tr(S⁻¹ S_j S⁻¹ S_k)."""
        raise NotImplementedError

    def inverse_products(self, coef: Array) -> Array:
        """b′ S_j S⁻¹ S_k b, for all j and k."""
        raise NotImplementedError

    def solve(self, values: Array) -> Array:
        """S⁻¹ v, for each column. Only a sum of matrices needs it."""
        raise NotImplementedError

    def release(self) -> None:
        """Free any large working storage, which is made again if it is needed."""


class Penalty:
    """One term's S(ρ)."""

    is_diagonal = False
    """Whether S is diagonal for every ρ."""

    @property
    def roles(self) -> list[str]:
        """What each parameter does; see `geogam.smooths.forms`."""
        raise NotImplementedError

    @property
    def count(self) -> int:
        """The number of parameters."""
        return len(self.roles)

    def at(self, rho: Array) -> PenaltyValue:
        raise NotImplementedError

    @property
    def reach(self) -> Array:
        """How far each ρ may go below and above its typical value before rounding spoils S."""
        return np.tile([-25.0, 30.0], (self.count, 1))

    def diagonals(self) -> Array:
        """For each parameter, the diagonal of a matrix that is about the size of what it scales."""
        first = self.at(np.zeros(self.count)).first
        return np.array([part if part.ndim == 1 else part.diagonal() for part in first])

    def beyond(self, count: int) -> tuple[Penalty, Array]:
        """What does not touch the first `count` coefficients, and which parameters that uses."""
        raise NotImplementedError


@stored("diagonal penalty")
@dataclass(eq=False)
class DiagonalPenalty(Penalty):
    """S = Σ λ_j diag(parts[j])."""

    parts: Array
    is_diagonal = True

    @property
    def roles(self) -> list[str]:
        return [BENDING] * len(self.parts)

    def at(self, rho: Array) -> PenaltyValue:
        return _DiagonalValue(np.exp(rho)[:, None] * self.parts)

    def diagonals(self) -> Array:
        return self.parts


class _DiagonalValue(PenaltyValue):
    def __init__(self, first: Array) -> None:
        self.matrix, self.first = first.sum(axis=0), list(first)
        self.shares, self.logdet = first / self.matrix, float(np.log(self.matrix).sum())
        self.logdet_gradient = self.shares.sum(axis=1)
        if len(first) == 1:  # log|λS| is linear in log λ
            self.logdet_hessian = np.zeros((1, 1))

    @cached_property
    def logdet_hessian(self) -> Array:
        return np.diag(self.logdet_gradient) - self.shares @ self.shares.T

    def inverse_products(self, coef: Array) -> Array:
        return (self.shares * self.matrix * coef**2) @ self.shares.T


@stored("matrix penalty")
@dataclass(eq=False)
class MatrixPenalty(Penalty):
    """S = λ `matrix`, which is sparse."""

    matrix: Matrix

    @property
    def roles(self) -> list[str]:
        return [BENDING]

    @cached_property
    def unit_logdet(self) -> float:
        self.matrix.sum_duplicates()
        return SparseFactoriser(Pattern(self.matrix))(self.matrix, []).logdet

    def at(self, rho: Array) -> PenaltyValue:
        return _ScaledValue(self, rho[0])


class _ScaledValue(PenaltyValue):
    def __init__(self, penalty: MatrixPenalty, rho: float) -> None:
        self.penalty, self.rho, self.matrix = penalty, rho, np.exp(rho) * penalty.matrix
        self.first = [self.matrix]
        self.logdet_gradient = np.full(1, self.matrix.shape[0])
        self.logdet_hessian = np.zeros((1, 1))

    @cached_property
    def logdet(self) -> float:
        return self.penalty.unit_logdet + self.matrix.shape[0] * self.rho

    def inverse_products(self, coef: Array) -> Array:
        return np.full((1, 1), coef @ (self.matrix @ coef))


class WeightedPenalty(Penalty):
    """S = Σ w_m(ρ) A_m for fixed matrices A_m, so that log|S| needs a factorisation."""

    weighting: Weighting

    @property
    def roles(self) -> list[str]:
        return self.weighting.roles

    def weighted(self, weights: Array) -> Matrix:
        """Σ w_m A_m: dense, or on `pattern`."""
        raise NotImplementedError

    @cached_property
    def pattern(self) -> Pattern:
        raise NotImplementedError

    @cached_property
    def factoriser(self) -> SparseFactoriser:
        return SparseFactoriser(self.pattern)

    def at(self, rho: Array) -> PenaltyValue:
        return _WeightedValue(self, rho)


class _WeightedValue(PenaltyValue):
    def __init__(self, penalty: WeightedPenalty, rho: Array) -> None:
        self.penalty, self.rho = penalty, rho
        self.matrix = penalty.weighted(penalty.weighting.weights(rho))
        self.first = [penalty.weighted(slope) for slope in penalty.weighting.slopes(rho)]
        self.is_costly = sparse.issparse(self.matrix) and self.matrix.shape[0] > FEW_COLUMNS

    @cached_property
    def second(self) -> dict[tuple[int, int], Matrix]:
        curves = self.penalty.weighting.curves(self.rho)
        return {pair: self.penalty.weighted(curve) for pair, curve in curves.items() if curve.any()}

    @cached_property
    def _factor(self) -> Factor:
        if sparse.issparse(self.matrix):
            return self.penalty.factoriser.with_ridge(self.matrix, [])
        return DenseFactor(self.matrix + np.diag(1e-14 * np.diag(self.matrix)))

    @cached_property
    def logdet(self) -> float:
        return self._factor.logdet

    def _trace(self, part: Matrix) -> float:
        return self._factor.trace((slice(0, part.shape[0]), part), self._factor.selected())

    @cached_property
    def logdet_gradient(self) -> Array:
        return np.array([self._trace(part) for part in self.first])

    @cached_property
    def logdet_hessian(self) -> Array:
        size = self._factor.size
        parts = [(slice(0, size), part) for part in self.first]
        if size <= 1000:
            inverse = self._factor.inverse()
            shares = [part @ inverse for part in self.first]
            hessian = -crossed_traces(parts, shares, shares)
        else:
            hessian = -self._factor.pair_traces(parts)
        for j, k in combinations_with_replacement(range(len(parts)), 2):
            curved = self._trace(self.second[j, k]) if (j, k) in self.second else 0.0
            hessian[j, k] = hessian[k, j] = hessian[j, k] + curved
        return hessian

    def inverse_products(self, coef: Array) -> Array:
        products = np.column_stack([times(part, coef) for part in self.first])
        return products.T @ self.solve(products)

    def solve(self, values: Array) -> Array:
        return self._factor.solve(values)

    def release(self) -> None:
        if self.matrix.shape[0] > _KEPT_UP_TO:
            self.__dict__.pop("_factor", None)


class _BlockValue(_WeightedValue):
    """Each parameter scales one block of the diagonal, so that nothing need be factored."""

    def __init__(self, penalty: WeightedPenalty, rho: Array, logdet: float, sizes: Array) -> None:
        super().__init__(penalty, rho)
        self.logdet, self.logdet_gradient = logdet + float(sizes @ rho), sizes
        self.logdet_hessian, self.is_costly = np.zeros((len(rho), len(rho))), False

    def inverse_products(self, coef: Array) -> Array:
        return np.diag([coef @ (part @ coef) for part in self.first])


@stored("sum penalty")
@dataclass(eq=False)
class SumPenalty(WeightedPenalty):
    """A few sparse matrices, such as a surface's bending and gradient energies."""

    parts: list[Matrix]
    weighting: Weighting

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of(self.parts[0].shape[0], (entries_of(part)[:2] for part in self.parts))

    @cached_property
    def _values(self) -> Array:
        values = np.zeros((len(self.parts), self.pattern.count))
        for row, (rows, columns, entries) in zip(values, map(entries_of, self.parts)):
            row[self.pattern.places(rows, columns)] = entries
        return values

    def weighted(self, weights: Array) -> Matrix:
        return self.pattern.matrix(weights @ self._values)

    @cached_property
    def _block_sizes(self) -> Array | None:
        """How many coefficients each part has, if each scales some of its own."""
        owned = np.array([part.diagonal() != 0 for part in self.parts])
        is_plain = np.array_equal(self.weighting.loadings, np.eye(len(owned)))
        return owned.sum(axis=1) if is_plain and (owned.sum(axis=0) == 1).all() else None

    @cached_property
    def _unit_logdet(self) -> float:
        return super().at(np.zeros(self.count)).logdet

    def at(self, rho: Array) -> PenaltyValue:
        if (sizes := self._block_sizes) is None:
            return super().at(rho)
        return _BlockValue(self, rho, self._unit_logdet, sizes)

    @property
    def reach(self) -> Array:
        return np.array([_REACH.get(role, (-18.0, 25.0)) for role in self.roles])

    def diagonals(self) -> Array:
        own = (self.weighting.loadings.T == 1) * self.weighting.weights(np.zeros(self.count))
        return own @ np.array([part.diagonal() for part in self.parts])

    def beyond(self, count: int) -> tuple[Self, Array]:
        kept = np.array([not part[:count].count_nonzero() for part in self.parts])
        weighting, used = self.weighting.of_parts(kept)
        parts = [part[count:, count:] for part, keep in zip(self.parts, kept) if keep]
        return replace(self, parts=parts, weighting=weighting), used


@stored("local penalty")
@dataclass(eq=False)
class LocalPenalty(WeightedPenalty):
    """S = R' diag(exp(B ρ)) R, for a `root` R and `loadings` B whose rows sum to one."""

    root: Matrix
    loadings: Array
    named: list[str] = field(default_factory=list)
    """The roles of the last parameters. The others are the bending weights at the subknots."""

    @cached_property
    def weighting(self) -> Weighting:  # type: ignore[override]
        plain = self.loadings.shape[1] - len(self.named)
        return Weighting(self.loadings, [BENDING] * plain + self.named)

    @property
    def _is_square(self) -> bool:
        return bool(self.root.shape[0] == self.root.shape[1])

    @property
    def reach(self) -> Array:
        is_shared = (self.loadings % 1).any()
        local = (-7.0, 12.0) if is_shared and not self._is_square else (-18.0, 17.0)
        return np.array([local if role == BENDING else (-20.0, 20.0) for role in self.roles])

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern(abs(self.root).T @ abs(self.root))

    @cached_property
    def _square_logdet(self) -> float:
        return 2 * float(np.linalg.slogdet(dense(self.root))[1])

    def weighted(self, weights: Array) -> Matrix:
        used = np.flatnonzero(weights)
        rows = self.root if len(used) == len(weights) else self.root[used]
        if not sparse.issparse(rows):
            return (rows.T * weights[used]) @ rows
        scaled = rows.copy()
        scaled.data *= weights[used].repeat(np.diff(rows.indptr))
        product, values = sparse.csr_array(rows.T @ scaled), np.zeros(self.pattern.count)
        values[self.pattern.places(*entries_of(product)[:2])] = product.data
        return self.pattern.matrix(values)

    def diagonals(self) -> Array:
        """All subknots start alike, so each is given the whole bending penalty."""
        plain = self.count - len(self.named)
        own = self.loadings[:, plain:].T == 1
        rows = np.vstack([np.tile(~own.any(axis=0), (plain, 1)), own])
        return (rows * 1.0) @ self.root**2

    def at(self, rho: Array) -> PenaltyValue:
        value = super().at(rho)
        if self._is_square:
            value.logdet = self._square_logdet + (self.loadings @ rho).sum()
            value.logdet_gradient = self.loadings.sum(axis=0)
            value.logdet_hessian = np.zeros((self.count, self.count))
        return value

    def beyond(self, count: int) -> tuple[LocalPenalty, Array]:
        used = np.array(self.roles) == BENDING
        kept = np.flatnonzero(~self.loadings[:, ~used].any(axis=1))
        return LocalPenalty(self.root[kept][:, count:], self.loadings[kept][:, used]), used

    def made_global(self) -> LocalPenalty:
        """The same penalty with one bending weight for the whole domain."""
        plain, named = np.hsplit(self.loadings, [self.count - len(self.named)])
        return replace(self, loadings=np.column_stack([plain.sum(axis=1).round(), named]))
