"""Penalties as the engine sees them: S(ρ), its derivatives in ρ, and log|S|.

Each acts on coefficients that it penalises in full, so S is positive definite. A one-dimensional
array stands for a diagonal matrix.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from geogam.arrays import Array, Matrix, dense
from geogam.storage import stored


@dataclass
class PenaltyValue:
    matrix: Matrix
    first: list[Matrix]
    second: dict[tuple[int, int], Matrix]
    """The non-zero second derivatives, for j <= k."""
    logdet: float
    logdet_gradient: Array
    logdet_hessian: Array


def times(penalty: Matrix, values: Array) -> Array:
    return (penalty * values.T).T if penalty.ndim == 1 else penalty @ values


def inner(penalty: Matrix, symmetric: Matrix) -> float:
    """tr(S A)."""
    if penalty.ndim == 1:
        return float(penalty @ symmetric.diagonal())
    if not sparse.issparse(penalty):
        return float(np.einsum("ij,ij", penalty, symmetric))
    entries = penalty.tocoo()
    return float(entries.data @ symmetric[entries.row, entries.col])


def _logdet(matrix: Matrix) -> float:
    if not sparse.issparse(matrix):
        return float(np.linalg.slogdet(matrix)[1])
    factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return float(np.log(np.abs(factors.U.diagonal())).sum())


class Penalty:
    @property
    def count(self) -> int:
        """The number of smoothing parameters."""
        raise NotImplementedError

    def at(self, rho: Array) -> PenaltyValue:
        raise NotImplementedError

    @property
    def reach(self) -> tuple[float, float]:
        """How far ρ may go below and above its typical value before rounding spoils S."""
        return -25.0, 30.0

    def diagonals(self) -> Array:
        """The diagonal of each derivative at ρ = 0."""
        first = self.at(np.zeros(self.count)).first
        return np.array([part if part.ndim == 1 else part.diagonal() for part in first])


@stored("diagonal penalty")
@dataclass(eq=False)
class DiagonalPenalty(Penalty):
    """S = Σ λ_j diag(parts[j])."""

    parts: Array

    @property
    def count(self) -> int:
        return len(self.parts)

    def at(self, rho: Array) -> PenaltyValue:
        first = np.exp(rho)[:, None] * self.parts
        total = first.sum(axis=0)
        shares = first / total
        gradient = shares.sum(axis=1)
        second = {(j, j): part for j, part in enumerate(first)}
        hessian = np.diag(gradient) - shares @ shares.T
        return PenaltyValue(total, list(first), second, np.log(total).sum(), gradient, hessian)


@stored("matrix penalty")
@dataclass(eq=False)
class MatrixPenalty(Penalty):
    """S = λ `matrix`."""

    matrix: Matrix

    @property
    def count(self) -> int:
        return 1

    @cached_property
    def _logdet(self) -> float:
        return _logdet(self.matrix)

    def at(self, rho: Array) -> PenaltyValue:
        scaled, rank = np.exp(rho[0]) * self.matrix, self.matrix.shape[0]
        logdet = self._logdet + rank * rho[0]
        return PenaltyValue(
            scaled, [scaled], {(0, 0): scaled}, logdet, np.full(1, rank), np.zeros((1, 1))
        )


@stored("local penalty")
@dataclass(eq=False)
class LocalPenalty(Penalty):
    """S = R' diag(exp(B ρ)) R, for a `root` R and `loadings` B whose rows sum to one."""

    root: Matrix
    loadings: Array

    @property
    def count(self) -> int:
        return self.loadings.shape[1]

    @property
    def reach(self) -> tuple[float, float]:
        return (-18.0, 17.0) if self.root.shape[0] == self.root.shape[1] else (-7.0, 12.0)

    @cached_property
    def _square_logdet(self) -> float:
        return 2 * _logdet(dense(self.root))

    def _weighted(self, weights: Array) -> Matrix:
        if sparse.issparse(self.root):
            return sparse.csr_array(self.root.T @ (self.root * weights[:, None]).tocsr())
        used = weights != 0
        return (self.root[used].T * weights[used]) @ self.root[used]

    def at(self, rho: Array) -> PenaltyValue:
        logs = self.loadings @ rho
        each = self.loadings.T * np.exp(logs)
        first = [self._weighted(weights) for weights in each]
        second = {
            (j, k): self._weighted(weights)
            for j in range(self.count)
            for k in range(j, self.count)
            if (weights := each[j] * self.loadings[:, k]).any()
        }
        total = sum(first[1:], first[0])
        hessian = np.zeros((self.count, self.count))
        if self.root.shape[0] == self.root.shape[1]:
            logdet, gradient = self._square_logdet + logs.sum(), self.loadings.sum(axis=0)
            return PenaltyValue(total, first, second, logdet, gradient, hessian)
        whole = dense(total)
        factor = linalg.cho_factor(whole + np.diag(1e-14 * np.diag(whole)))
        inverse = linalg.cho_solve(factor, np.eye(total.shape[0]))
        shares = [part @ inverse for part in first]
        for j, k in combinations_with_replacement(range(self.count), 2):
            curved = inner(second[j, k], inverse) if (j, k) in second else 0
            hessian[j, k] = hessian[k, j] = curved - np.einsum("ij,ji", shares[j], shares[k])
        logdet, gradient = (
            2 * np.log(np.diag(factor[0])).sum(),
            np.array(list(map(np.trace, shares))),
        )
        return PenaltyValue(total, first, second, logdet, gradient, hessian)
