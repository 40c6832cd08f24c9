"""Which raw columns belong to which term, and their values on a frame of rows."""

from __future__ import annotations

import operator
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from geogam.design.joint import Design, JointDesign
from geogam.design.matrix import DenseDesign, LocalDesign, SparseDesign, Tiling
from geogam.formula.parametric import AnyParametric
from geogam.formula.variables import NEW_LEVEL, AreaFrame, Column, Frame
from geogam.smooths.base import Smoother
from geogam.smooths.building import plain
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix, chunks
from geogam.utils.caching import cached_property

Cells: TypeAlias = dict[Hashable, Array]
"""The cell of each row, such as its triangle, under the `source` of each local basis."""

CELLS_AT_ONCE = 50_000
"""Of those that areas are sums over."""


@stored("basis")
@dataclass(eq=False)
class Basis:
    """A smooth of some variables, times a numeric `by` or the indicator of one of its levels."""

    smooth: Smoother
    keys: list[str]
    by: str | None
    level: int | None
    summed: bool = False
    """Whether some of the variables are matrices, so that a row has Σ_j by_j f(x_j)."""
    predictor: int = 0

    @cached_property
    def is_local(self) -> bool:
        table = self.smooth.table
        return table is not None and not self.summed and table.max() >= 3 * table.shape[1] + 12

    @property
    def is_field(self) -> bool:
        """Whether it is a surface or has an effect for each level, and so can follow few rows."""
        smooth = self.smooth
        return len(self.keys) > 1 or smooth.has_levels or smooth.has_fixed_levels

    @cached_property
    def width(self) -> int:
        table = self.smooth.table
        return int(table.max()) + 1 if table is not None and self.is_local else self.smooth.size

    @property
    def source(self) -> Hashable:
        """Equal for bases that differ only in `by`."""
        return (id(self.smooth), *self.keys, *[self.by, self.level] * self.summed)

    @property
    def period_key(self) -> str | None:
        """The variable that is the smooth's time, if it is repeated in each period."""
        return None if self.smooth.time_axis() is None else self.keys[-1]

    def excludes(self, other: Basis) -> bool:
        """Whether the two are for different levels of one factor, and so never meet in a row."""
        return self.by == other.by and self.level != other.level

    def columns(self, frame: Frame) -> list[Array]:
        """The variables, with a factor as its codes and a matrix as all its entries."""
        columns = (frame.points(self.keys) if self.summed else frame).columns
        own = (columns[key] for key in self.keys)
        return [
            plain(column) * ~_is_new(column) if _has_new(column) else plain(column)
            for column in own
        ]

    def multiplier(self, frame: Frame) -> Array | None:
        """What each row of `evaluate` is to be multiplied by: `by`, and zero for a new level."""
        factors = [~_is_new(frame[key]) for key in self.keys if _has_new(frame[key])]
        if self.by is not None and not self.summed:
            factors.append(self._by(frame))
        return reduce(operator.mul, factors) if factors else None

    def _by(self, frame: Frame) -> Array:
        assert self.by is not None
        return frame[self.by] if self.level is None else frame[self.by].codes == self.level

    def evaluate(self, frame: Frame) -> Array:
        """The dense basis. A frame with only the smooth's own variables gives the function f."""
        if not self.summed:
            return self.smooth.basis(*self.columns(frame))
        keys = [*self.keys, *([self.by] if self.by in frame.columns and self.by else [])]
        points = frame.points(keys)
        width, sums = points.size // frame.size, []
        for part in chunks(frame.size, 4_000_000 // (width * self.width)):
            some = points.take(slice(part.start * width, part.stop * width))
            values = self.smooth.basis(*self.columns(some))
            values = values * self._by(some)[:, None] if self.by in keys else values
            sums.append(values.reshape(-1, width, self.width).sum(axis=1))
        return np.vstack(sums)


def _has_new(column: Column) -> bool:
    return isinstance(column, pd.Categorical) and column.categories[-1] == NEW_LEVEL


def _is_new(column: pd.Categorical) -> Array:
    return column.codes == len(column.categories) - 1


@stored("layout")
@dataclass(eq=False)
class Layout:
    parametric: AnyParametric | None
    kept: Array
    """The parametric columns that are not aliased."""
    whitening: Array
    """Makes the kept columns orthonormal, so that their units and origin do not matter."""
    bases: list[Basis]
    parametric_relations: Array | None = None
    """A row for each dropped parametric column: a combination of all of them that is zero."""
    smooth_relations: list[Array] = field(default_factory=list)
    """The same for each smooth's coefficient that was fixed at zero, on the raw columns."""
    predictors: int = 1
    nuisance: int = 0
    """How many coefficients the likelihood has for itself, with no column of their own."""

    @cached_property
    def owners(self) -> Array:
        """The linear predictor that each raw column belongs to."""
        owners = np.zeros(self.width, dtype=int)
        if self.parametric is not None:
            counts = [len(part.names) for part in self.parametric.parts]
            owners[: len(self.kept)] = np.arange(len(counts)).repeat(counts)[self.kept]
        for basis, columns in zip(self.bases, self.slices):
            owners[columns] = basis.predictor
        return owners

    @cached_property
    def slices(self) -> list[slice]:
        """Each basis's raw columns. The parametric ones come first and the local ones last."""
        found, first = {}, len(self.kept)
        for basis in sorted(self.bases, key=lambda basis: basis.is_local):
            found[basis] = slice(first, first := first + basis.width)
        return [found[basis] for basis in self.bases]

    @cached_property
    def dense_width(self) -> int:
        return len(self.kept) + sum(basis.width for basis in self.bases if not basis.is_local)

    @cached_property
    def width(self) -> int:
        return len(self.kept) + sum(basis.width for basis in self.bases)

    def only(self, basis: Basis) -> Layout:
        return Layout(None, self.kept[:0], self.whitening[:0, :0], [basis])

    @cached_property
    def _local_bases(self) -> list[tuple[Basis, Array, int]]:
        """Each with its table of cells, and its first column among the local ones."""
        return [
            (basis, basis.smooth.table, columns.start - self.dense_width)
            for basis, columns in zip(self.bases, self.slices)
            if basis.is_local and basis.smooth.table is not None
        ]

    @cached_property
    def _together(self) -> Array:
        """Which pairs of a row's local functions can both be non-zero."""
        bases = [basis for basis, *_ in self._local_bases]
        owner = np.arange(len(bases)).repeat([table.shape[1] for _, table, _ in self._local_bases])
        apart = np.array([[one.excludes(other) for one in bases] for other in bases])
        return ~apart[np.ix_(owner, owner)]

    def overlaps(self) -> Matrix:
        """Entries for the local columns that share a cell, whether or not it holds data."""
        size, found = self.width - self.dense_width, {}
        rows, columns = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=int)]
        for one, table, first in self._local_bases:
            if one.source not in found:
                starts = np.arange(len(table) + 1) * table.shape[1]
                cells = sparse.csr_array((np.ones(table.size, dtype=bool), table.ravel(), starts))
                found[one.source] = (cells.T @ cells).tocoo()
            for other, _, second in self._local_bases:
                if other.source == one.source and not one.excludes(other):
                    rows.append(found[one.source].row + first)
                    columns.append(found[one.source].col + second)
        at = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.ones(len(at[0]), dtype=bool), at), (size, size))

    def cells(self, frame: Frame) -> Cells:
        """The cell of each row in each distinct local basis."""
        local = {basis.source: basis for basis in self.bases if basis.is_local}
        return {key: basis.smooth.locate(*basis.columns(frame)) for key, basis in local.items()}

    def design(self, frame: Frame, cells: Cells | None = None) -> tuple[Design, Array]:
        """The design, and the column sums of each basis before `by` multiplies it."""
        if areas := frame.as_areas:
            return self._summed(areas)
        design, sums = self._side_by_side(frame, self.cells(frame) if cells is None else cells)
        if self.predictors == 1:
            return Design(design), sums
        return JointDesign(design, self.owners, self.predictors), sums

    def _summed(self, areas: AreaFrame) -> tuple[Design, Array]:
        """M X, for the cells' rows X and their shares M."""
        count = areas.cells.size
        summing = sparse.csc_array(
            (areas.shares, areas.owners, np.arange(count + 1)), (areas.size, count)
        )
        head, local, sums = np.zeros((areas.size, self.dense_width)), None, np.zeros(self.width)
        for part in chunks(count, CELLS_AT_ONCE):
            design, more = self.design(areas.cells.take(part))
            (dense, rest), left = design.explicit(), summing[:, part].tocsr()
            head, sums = head + left @ dense, sums + more * areas.rows_a_cell
            if rest is not None:
                local = left @ rest if local is None else local + left @ rest
        return Design(SparseDesign(head, local)), sums

    def _side_by_side(self, frame: Frame, cells: Cells) -> tuple[DenseDesign, Array]:
        sums = np.zeros(self.width)
        if not cells:
            return DenseDesign(self._dense(frame, np.ones(frame.size), sums)), sums
        tiling = Tiling(joint_cells(list(cells.values())))
        real, padded = tiling.pad(np.ones(frame.size)), frame.take(tiling.rows)
        evaluated: dict[Hashable, tuple[Array, Array, Array]] = {}
        values, tables = [], []
        for basis, columns in zip(self.bases, self.slices):
            if basis.is_local:
                if basis.source not in evaluated:
                    evaluated[basis.source] = _local(basis, cells, tiling, padded, real)
                local, table, sums[columns] = evaluated[basis.source]
                by = basis.multiplier(padded)
                values.append(local if by is None else local * by.reshape(len(real), 1, -1))
                tables.append(table + columns.start - self.dense_width)
        local = np.ascontiguousarray(values[0]) if len(values) == 1 else np.concatenate(values, 1)
        dense, size = self._dense(padded, real.ravel(), sums), self.width - self.dense_width
        return LocalDesign(dense, local, np.hstack(tables), size, tiling, self._together), sums

    def _dense(self, frame: Frame, real: Array, sums: Array) -> Array:
        matrix = np.empty((frame.size, self.dense_width), order="F")  # twice as fast to multiply
        if self.parametric is not None:
            matrix[:, : len(self.kept)] = (
                self.parametric.matrix(frame)[:, self.kept] @ self.whitening
            )
        source = None
        for basis, columns in zip(self.bases, self.slices):
            if not basis.is_local:
                if basis.source != source:
                    source, values = basis.source, basis.evaluate(frame)
                sums[columns] = real.dot(values)
                by = basis.multiplier(frame)
                matrix[:, columns] = values if by is None else values * by[:, None]
        return matrix


def _local(
    basis: Basis, cells: Cells, tiling: Tiling, padded: Frame, real: Array
) -> tuple[Array, Array, Array]:
    assert basis.smooth.table is not None
    cell = cells[basis.source][tiling.group_rows]
    columns = (column.reshape(real.shape) for column in basis.columns(padded))
    values, table = basis.smooth.values(cell[tiling.group], *columns), basis.smooth.table[cell]
    sums = np.bincount(table[tiling.group].ravel(), (values @ real[..., None]).ravel(), basis.width)
    return values, table, sums


def joint_cells(cells: list[Array]) -> Array:
    """One label for each combination of cells, in the smallest type, which sorts fastest."""
    joint = cells[0]
    for more in cells[1:]:
        joint = np.unique(joint * (more.max() + 1) + more, return_inverse=True)[1]
    return joint.astype(np.uint16) if joint.max() < 1 << 16 else joint
