"""Covariances of the coefficients. A large one is held as a sparse factor and never formed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from geogam.algebra.frontal import SparseFactor
from geogam.algebra.pattern import Pattern
from geogam.design.coordinates import Coordinates
from geogam.engine.estimate import Estimate
from geogam.engine.total_penalty import TotalPenalty
from geogam.errors import GeogamError
from geogam.utils.arrays import Array, Matrix, chunks, covariance_root, dense, row_dots
from geogam.utils.caching import cached_property
from geogam.utils.parallel import large_algebra

FORMED_UP_TO = 2000
"""Up to this many coefficients, the whole matrix is the quicker way."""
_WORKING_ENTRIES = 8_000_000


class Covariance:
    """A symmetric matrix V, known by its products and its entries."""

    size: int
    is_formed = False
    """Whether it is held in full, so that any block of it costs little."""

    def times(self, values: Array) -> Array:
        """V v, for a vector or for each column."""
        raise NotImplementedError

    def among(self, columns: Array) -> Array:
        """C′VC."""
        return columns.T @ self.times(columns)

    def entries(self, rows: Array, columns: Array) -> Array:
        raise NotImplementedError

    def changed(self, factor: float = 1.0, root: Array | None = None) -> Covariance:
        """`factor` V + U U′, for U = `root`."""
        raise NotImplementedError

    def sampling(self, gram: Matrix) -> Covariance:
        """V G V, for G = X′WX / φ: the frequentist covariance."""
        raise NotImplementedError

    def squared_traces(self, penalty: TotalPenalty, gram: Matrix) -> Array:
        """tr(S_j V S V) for each block of S, where V is proportional to (`gram` + S)⁻¹."""
        raise NotImplementedError

    def draw(self, random: np.random.Generator, count: int) -> Array:
        """Columns of draws from N(0, V)."""
        raise NotImplementedError

    def batches(self, count: int) -> list[slice]:
        """Cut some vectors into as many at a time as are sensible to multiply by V."""
        return list(chunks(count, min(512, _WORKING_ENTRIES // self.size))) if count else []

    def block(self, rows: Array, columns: Array) -> Array:
        """V[rows, columns] as a matrix."""
        block = np.empty((len(rows), len(columns)))
        for part in self.batches(len(columns)):
            units = np.zeros((self.size, part.stop - part.start))
            units[columns[part], np.arange(units.shape[1])] = 1
            block[:, part] = self.times(units)[rows]
        return block

    def times_within(self, own: Array, values: Matrix) -> Array:
        """V[own, own] times some columns, which may be sparse."""
        product = np.empty(values.shape)
        for part in self.batches(values.shape[1]):
            padded = np.zeros((self.size, part.stop - part.start))
            padded[own] = dense(values[:, part])
            product[:, part] = self.times(padded)[own]
        return product


@dataclass(eq=False)
class FullCovariance(Covariance):
    matrix: Array
    is_formed = True

    def __post_init__(self) -> None:
        self.size = len(self.matrix)

    def times(self, values: Array) -> Array:
        return self.matrix @ values

    def entries(self, rows: Array, columns: Array) -> Array:
        return self.matrix[rows, columns]

    def block(self, rows: Array, columns: Array) -> Array:
        return self.matrix[np.ix_(rows, columns)]

    @cached_property
    def _root(self) -> Array:
        return covariance_root(self.matrix)

    def draw(self, random: np.random.Generator, count: int) -> Array:
        return self._root @ random.standard_normal((count, self.size)).T

    def times_within(self, own: Array, values: Matrix) -> Array:
        return (values.T @ self.block(own, own)).T

    def changed(self, factor: float = 1.0, root: Array | None = None) -> Covariance:
        return FullCovariance(factor * self.matrix + (0 if root is None else root @ root.T))

    def sampling(self, gram: Matrix) -> Covariance:
        with large_algebra(self.size):
            return FullCovariance(self.matrix @ (gram @ self.matrix))

    def squared_traces(self, penalty: TotalPenalty, gram: Matrix) -> Array:
        shrinkage = penalty.times(self.matrix)
        squares = np.einsum("ij,ji->i", shrinkage, shrinkage)
        return np.array([squares[own].sum() for own, _ in penalty.blocks])


@dataclass(eq=False)
class FactoredCovariance(Covariance):
    """`scale` H⁻¹ + U U′, with H⁻¹ `filling` H⁻¹ in place of H⁻¹ if a filling is given."""

    factor: SparseFactor
    scale: float
    root: Array
    filling: Matrix | None = None

    def __post_init__(self) -> None:
        self.size = self.factor.size

    def times(self, values: Array) -> Array:
        product = self.factor.solve(values)
        if self.filling is not None:
            product = self.factor.solve(self.filling @ product)
        product *= self.scale
        return product + self.root @ (self.root.T @ values) if self.root.size else product

    def among(self, columns: Array) -> Array:
        if self.filling is not None or self.root.size:
            return super().among(columns)
        half = self.factor.transposed_root_times(columns)
        return self.scale * (half.T @ half)

    def draw(self, random: np.random.Generator, count: int) -> Array:
        if self.filling is not None:
            raise GeogamError("A model this large has no frequentist draws. Use 'bayesian'.")
        normal = random.standard_normal((count, self.size + self.root.shape[1])).T
        draws = self.factor.root_times(normal[: self.size])
        draws *= np.sqrt(self.scale)
        return draws + self.root @ normal[self.size :] if self.root.size else draws

    @cached_property
    def _selected(self) -> Array:
        if self.filling is None:
            return self.factor.selected().data
        return self.factor.sandwich((slice(0, self.size), self.filling)).data

    def entries(self, rows: Array, columns: Array) -> Array:
        """Those on H's pattern come from the selected inverse. Others, such as for a random
        effect's level at a place where it was never seen, are solved for.
        """
        places = self.factor.pattern.places(rows, columns)
        is_missing = places < 0
        values = np.where(is_missing, 0.0, self.scale * self._selected[places])
        values += row_dots(self.root[rows], self.root[columns])
        if (groups := self.factor.analysis.plan.groups) is not None:
            is_missing &= groups[rows] == groups[columns]  # between them, H⁻¹ is zero
        missing = np.flatnonzero(is_missing)
        pairs = np.array([rows[missing], columns[missing]])
        # Solving for the busier coefficient of each pair takes the fewest columns.
        busy = np.bincount(pairs.ravel(), minlength=self.size)[pairs]
        solved_for, other = np.where(busy[0] > busy[1], pairs, pairs[::-1])
        wanted, place = np.unique(solved_for, return_inverse=True)
        for part in self.batches(len(wanted)):
            here = (place >= part.start) & (place < part.stop)
            block = self.block(np.arange(self.size), wanted[part])
            values[missing[here]] = block[other[here], place[here] - part.start]
        return values

    def changed(self, factor: float = 1.0, root: Array | None = None) -> Covariance:
        roots = [np.sqrt(factor) * self.root, *([] if root is None else [root])]
        return replace(self, scale=factor * self.scale, root=np.hstack(roots))

    def sampling(self, gram: Matrix) -> Covariance:
        assert self.filling is None and not self.root.size
        filling = self.factor.pattern.matrix(gram.data * self.scale).copy()
        filling.eliminate_zeros()  # where few cells hold data, these are most of the pattern
        return replace(self, filling=filling)

    def squared_traces(self, penalty: TotalPenalty, gram: Matrix) -> Array:
        """H⁻¹ S H⁻¹ is H⁻¹ − H⁻¹ G H⁻¹."""
        factor = self.factor
        sampling = factor.sandwich((slice(0, self.size), gram), is_central=False)
        traces = [
            factor.trace(part, factor.selected()) - factor.trace(part, sampling)
            for part in penalty.blocks
        ]
        return self.scale**2 * np.array(traces)


def posterior_covariance(
    estimate: Estimate, coordinates: Coordinates, penalty: TotalPenalty
) -> Covariance:
    """φ (X′WX + S)⁻¹. A sparse fit has X′WX, on the whole pattern, and may need factoring anew."""
    if estimate.covariance is not None:
        return FullCovariance(estimate.covariance)
    assert sparse.issparse(estimate.gram)
    groups = coordinates.groups(estimate.family.predictor_groups)
    factoriser = coordinates.factoriser_for(Pattern(estimate.gram), groups)
    kept = coordinates.kept_factor
    is_kept = kept is not None and kept.is_of(factoriser, estimate.gram, penalty.blocks)
    factor = kept if is_kept else factoriser.with_ridge(estimate.gram, penalty.blocks)
    assert isinstance(factor, SparseFactor)
    if factor.size <= FORMED_UP_TO:
        return FullCovariance(estimate.scale * factor.inverse())
    return FactoredCovariance(factor, estimate.scale, np.zeros((factor.size, 0)))
