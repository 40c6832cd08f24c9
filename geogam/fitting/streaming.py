"""Fit from a source that is never held whole (Kim & Wang's Algorithm 2).

A first pass keeps a sample, from which levels, knots and meshes are chosen. Every later pass
rebuilds one block's design at a time and adds up its sums.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TypeAlias

import numpy as np
import pandas as pd

from geogam.design.blocks import Block, Observations, RowsInMemory, Sums, add_up
from geogam.design.identify import parametric_r_factor
from geogam.design.layout import Layout
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.fitting.fitter import Fitter, Solution
from geogam.fitting.prepare import prepare
from geogam.fitting.problem import Prepared
from geogam.fitting.reading import Origin
from geogam.fitting.recipe import Recipe
from geogam.fitting.settings import Settings
from geogam.formula.parametric import AnyParametric
from geogam.formula.variables import Frame
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.building import MAX_LEVELS
from geogam.smooths.meshing import rows_inside
from geogam.tables.columns import as_matrix, kind_of, stacked
from geogam.tables.coordinates import point_coordinates
from geogam.tables.sources import Source
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.notes import collecting_notes, note, warn
from geogam.utils.parallel import numerics
from geogam.utils.progress import progress

SAMPLE_ROWS = 200_000

_Census: TypeAlias = tuple[Array, Array]
"""The counts of incomplete, outside and used rows; and the parametric columns' QR factor R."""


@dataclass
class _Sample:
    """The rows with the smallest random keys, and those that hold an extreme or a level."""

    rows: pd.DataFrame
    keys: Array
    total: int

    @classmethod
    def of(cls, block: pd.DataFrame, number: int) -> _Sample | None:
        keys = np.random.default_rng(number).random(len(block))
        return cls(Table(block).as_frame(), keys, len(block)).trimmed() if len(block) else None

    @staticmethod
    def joined(left: _Sample | None, right: _Sample | None) -> _Sample | None:
        if left is None or right is None:
            return left or right
        rows = stacked([left.rows, right.rows])
        return _Sample(rows, np.r_[left.keys, right.keys], left.total + right.total).trimmed()

    def trimmed(self) -> _Sample:
        if len(self.keys) <= SAMPLE_ROWS:
            return self
        keep = self.keys <= np.partition(self.keys, SAMPLE_ROWS - 1)[SAMPLE_ROWS - 1]
        complete = np.flatnonzero(self.rows.notna().all(axis=1))
        for _, column in self.rows.iloc[complete].items() if len(complete) else []:
            keep[complete[_telling_rows(column)]] = True
        return _Sample(self.rows[keep], self.keys[keep], self.total)


def _telling_rows(column: pd.Series) -> Array:
    """Rows with a column's extremes, and one for each value that might be a level."""
    if kind_of(column.reset_index(drop=True)) == "geometry":
        points = point_coordinates(column, str(column.name))
        return np.r_[np.nanargmin(points, axis=0), np.nanargmax(points, axis=0)]
    if kind_of(column.reset_index(drop=True)) == "matrix":
        matrix = as_matrix(column, str(column.name))
        return np.array([np.nanargmin(matrix), np.nanargmax(matrix)]) // matrix.shape[1]
    ordered = column.dtype.kind in "iufmM"
    ends = [column.argmin(), column.argmax()] if ordered else []
    head = column.iloc[:200]
    if column.dtype.kind == "f" and head.nunique() > 0.9 * len(head) and (head % 1).any():
        return np.array(ends)
    firsts = np.flatnonzero(~column.duplicated())
    if len(firsts) > MAX_LEVELS:  # too many for a factor; keep any text among the numbers
        firsts = firsts[pd.to_numeric(column.iloc[firsts], errors="coerce").isna()][:100]
    return np.r_[firsts, ends].astype(int)


@dataclass
class _Reader:
    """Turns a raw block into observations, exactly as the sample was."""

    recipe: Recipe
    family: Family
    meshes: list[tuple[list[str], Triangulation]]

    def read(self, block: pd.DataFrame) -> tuple[Observations | None, pd.Index, Array]:
        """Also returns the rows' index, and how many were incomplete and how many outside."""
        recipe = self.recipe
        factors = [key for key, variable in recipe.variables.items() if variable.kind == "factor"]
        frame = recipe.frame(Table(block), recipe.variables, dict.fromkeys(factors, "missing"))
        others = Frame(
            {key: frame[key] for key in recipe.variables if key not in factors}, frame.size
        )
        inside = np.ones(frame.size, dtype=bool)
        for keys, mesh in self.meshes:
            inside &= rows_inside(mesh, frame, keys)
        complete = frame.complete()
        # An unknown level matters only in a row that would otherwise be used; there it is refused.
        doubtful = ~complete & inside & others.complete() & block.notna().all(axis=1).to_numpy()
        if doubtful.any():
            recipe.frame(Table(block[doubtful]), factors)
        usable = complete & inside
        dropped = np.array([(~complete).sum(), (complete & ~inside).sum()])
        if not usable.any():
            return None, block.index[:0], dropped
        with collecting_notes():
            rows = recipe.observations(
                frame if usable.all() else frame.take(usable), self.family, block.index[usable]
            )
        return rows, block.index[usable], dropped

    def census(self, parametric: AnyParametric, block: pd.DataFrame, _: int) -> _Census | None:
        if not len(block):
            return None
        rows, _, dropped = self.read(block)
        if rows is None or not rows.weights.any():
            return np.r_[dropped, 0], np.zeros((0, len(parametric.names)))
        used = rows.weights > 0
        return np.r_[dropped, used.sum()], parametric_r_factor(parametric, rows.frame.take(used))

    def total(
        self, layout: Layout, function: Callable[[Block], Sums], block: pd.DataFrame, _: int
    ) -> Sums | None:
        with numerics():
            rows = self.read(block)[0] if len(block) else None
            if rows is None or not rows.weights.any():
                return None
            return RowsInMemory(layout, rows).total(function)


def _joined_census(left: _Census | None, right: _Census | None) -> _Census | None:
    if left is None or right is None:
        return left or right
    r_factor = np.vstack([left[1], right[1]])
    if r_factor.size:
        r_factor = np.asarray(np.linalg.qr(r_factor, mode="r"))
    return left[0] + right[0], r_factor


def _added(left: Sums | None, right: Sums | None) -> Sums | None:
    return add_up([left, right])


@dataclass
class Stream:
    """The engine's rows, read afresh from the source on every pass."""

    source: Source
    reader: _Reader
    report: Callable[[], object]
    layout: Layout | None = None

    def opened(self, layout: Layout) -> Stream:
        self.layout = layout
        meshes = {
            (b.keys[first], b.keys[first + 1], mesh): None
            for b in layout.bases
            for first, mesh in b.smooth.meshes()
        }
        self.reader.meshes = [([x, y], mesh) for x, y, mesh in meshes]
        return self

    def total(self, function: Callable[[Block], Sums]) -> Sums:
        assert self.layout is not None
        work = partial(self.reader.total, self.layout, function)
        add: Callable[[Sums | None, Sums | None], Sums | None] = _added
        total = self.source.fold(work, add, self.report)
        if total is None:
            raise GeogamError("No row of the data can be used. Check the table or the file.")
        return total

    def observations(self) -> Iterator[tuple[Observations, pd.Index]]:
        for block in filter(len, self.source.blocks()):
            rows, index, _ = self.reader.read(block)
            if rows is not None:
                yield rows, index


def fit_streaming(
    formula: str | Sequence[str],
    source: Source,
    scope: Mapping[str, object],
    settings: Settings,
    weights: object,
    offset: object,
    knots: Mapping[str, object] | None,
    origin: Origin,
) -> tuple[Prepared, Solution, Stream | None]:
    """The stream is returned if the prepared rows are only a sample of it."""
    if not all(isinstance(value, str | None) for value in (weights, offset)):
        raise GeogamError(
            "bam() reads weights= and offset= block by block, so give them as column names."
        )
    with progress("Fitting") as bar:
        sample = source.fold(_Sample.of, _Sample.joined, bar.update)
        if sample is None:
            raise GeogamError("The data have no rows. Check the table or the file.")
        sampled, table = len(sample.rows) < sample.total, Table(sample.rows, source.names)
        prepared = prepare(
            formula,
            table,
            scope,
            settings,
            weights,
            offset,
            is_sample=sampled,
            knots=knots,
            origin=origin,
        )
        recipe = prepared.recipe
        if sampled and recipe.memory.learned:
            note(
                "Summaries in the formula, such as mean() or scale(), come from a sample of "
                f"{len(sample.rows):,} rows."
            )
        meshes = [
            (leaf.keys, leaf.options["tri"])
            for spec in prepared.specs
            for leaf in spec.smooth.surfaces
        ]
        stream = Stream(source, _Reader(recipe, settings.family, meshes), bar.update)

        @cache
        def census() -> _Census:
            count = partial(stream.reader.census, prepared.parametric)
            found = source.fold(count, _joined_census, bar.update)
            assert found is not None
            return found

        solution = Fitter(prepared, settings, stream.opened, lambda: census()[1]).fit()
        counts = census()[0]
        outside = counts[1] + counts[2] - solution.estimate.count
        if sampled and counts[0]:
            note(f"{counts[0]:,} of {sample.total:,} rows were dropped for missing values.")
        if sampled and outside:
            warn(f"{outside:,} of {sample.total:,} rows lie outside the mesh and were dropped.")
    return prepared, solution, stream if sampled else None
