"""Give rows the values of the grid's cells that they lie in."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.mesh.sites import bounding_box
from geogam.rasters.grids import Grid
from geogam.rasters.periods import TIME_WORDS
from geogam.rasters.places import AXIS_WORDS, Place, places_in
from geogam.tables.crs import active_geometry
from geogam.tables.sources import Source
from geogam.tables.table import Table
from geogam.tables.wanted import Wanted
from geogam.utils.arrays import Array, evenly_thinned

_Sum = TypeVar("_Sum")
_ROWS, _LOST, _OUTSIDE = "(rows)", "(lost)", "(outside)"


def columns_to_locate(grid: Grid, likely: Sequence[Place], data: object) -> Wanted:
    """Those of the data that may say where and when a row is."""
    names = {*grid.names, *(name for place in likely for name in place.names), "geometry"}
    if isinstance(points := active_geometry(data), pd.Series):
        names.add(str(points.name))
    return Wanted(frozenset(names), words=AXIS_WORDS | frozenset(TIME_WORDS))


@dataclass
class Sampler:
    """Reads the variables `names` from a grid, for rows that are at `place`."""

    grid: Grid
    place: Place
    names: list[str]

    @classmethod
    def suiting(
        cls,
        table: Table,
        grid: Grid,
        names: list[str],
        likely: Sequence[Place],
        never: Sequence[str] = (),
    ) -> Self:
        """With the first of the table's coordinates that put most of its rows on the grid, or else
        with those that put the most there.
        """
        places = places_in(table, [*likely, Place(grid.place.names)], never)
        if not places:
            raise GeogamError(
                f"To read {listing(names)} from the grid, the data must say where each row is. "
                f"Give them points, or columns named {' and '.join(grid.place.names)}."
            )
        best, most = cls(grid, places[0], names), 0.0
        for place in places:
            sampler = cls(grid, place, names)
            points = evenly_thinned(sampler._points(table), 2000)
            share = float(np.mean(grid.locate(points) >= 0)) if len(points) else 1.0
            if share > most:
                best, most = sampler, share
            if most > 0.5:
                break
        return best

    def _points(self, table: Table) -> Array:
        return self.grid.place.converted(self.place.read(table), self.place)

    def read(self, table: Table) -> tuple[dict[str, pd.Series], Counter[str]]:
        """The new columns, and counts of the rows that got no value, for `report`.

        The grid's own coordinates are read as the sites', and not as their cells' centres.
        """
        points = self._points(table)
        cells, exact = self.grid.locate(points), self.grid.place.columns(points)
        columns = {
            name: pd.Series(exact[name]) if name in exact else self.grid.values(name, cells, table)
            for name in self.names
        }
        is_sited = np.isfinite(self.place.read(table)).all(axis=1)
        gaps = {name: own.isna().to_numpy() & is_sited for name, own in columns.items()}
        lost = np.any(list(gaps.values()), axis=0)
        counts = Counter({name: int((own & (cells >= 0)).sum()) for name, own in gaps.items()})
        counts.update(
            {_ROWS: len(cells), _LOST: int(lost.sum()), _OUTSIDE: int((lost & (cells < 0)).sum())}
        )
        return columns, counts

    def report(self, counts: Counter[str], fate: str) -> str | None:
        """What to say of the rows that got no value, if there are any."""
        if not counts[_LOST]:
            return None
        causes = [f"{counts[_OUTSIDE]:,} lie outside it"] * bool(counts[_OUTSIDE])
        if empty := counts[_LOST] - counts[_OUTSIDE]:
            each = ", ".join(f"{name}: {counts[name]:,}" for name in self.names if counts[name])
            causes.append(f"{empty:,} are on empty cells, or at times that it lacks ({each})")
        return (
            f"{counts[_LOST]:,} of {counts[_ROWS]:,} rows have no value in the grid{fate}: "
            f"{' and '.join(causes)}."
        )

    def completed(self, table: Table) -> Table:
        return table.with_columns(self.read(table)[0])

    def found_nothing(self, counts: Counter[str]) -> bool:
        return counts[_LOST] == counts[_ROWS] > 0

    def missed(self, table: Table) -> str:
        """Why no row may have found a value."""
        points = self.place.read(table)
        return (
            f" The rows' {' and '.join(self.place.names)} span {bounding_box(*points.T)}; the "
            f"grid, {bounding_box(*self.grid.bounds)}. Check the units and the CRS."
        )


class GriddedSource(Source):
    """A source's `kept` columns, with more from a grid."""

    def __init__(self, source: Source, sampler: Sampler, kept: list[str]) -> None:
        self.source, self.sampler, self.kept = source, sampler, kept
        self.names = [*source.names, *sampler.names]

    def blocks(self) -> Iterator[pd.DataFrame]:
        return map(partial(_completed, self.sampler, self.kept), self.source.blocks())

    def fold(
        self,
        function: Callable[[pd.DataFrame, int], _Sum | None],
        combine: Callable[[_Sum | None, _Sum | None], _Sum | None],
        report: Callable[[], object],
    ) -> _Sum | None:
        work = partial(_on_completed, function, self.sampler, self.kept)
        return self.source.fold(work, combine, report)

    def counts(self) -> Counter[str]:
        """Those of `Sampler.read`, over all the rows."""
        return self.source.fold(partial(_counted, self.sampler), _added, lambda: None) or Counter()


def _completed(sampler: Sampler, kept: list[str], block: pd.DataFrame) -> pd.DataFrame:
    columns = sampler.read(Table(block))[0]
    return block[kept].assign(**{name: own.array for name, own in columns.items()})


def _on_completed(
    function: Callable[[pd.DataFrame, int], _Sum],
    sampler: Sampler,
    kept: list[str],
    block: pd.DataFrame,
    number: int,
) -> _Sum:
    return function(_completed(sampler, kept, block), number)


def _counted(sampler: Sampler, block: pd.DataFrame, _: int) -> Counter[str]:
    return sampler.read(Table(block))[1]


def _added(left: Counter[str] | None, right: Counter[str] | None) -> Counter[str]:
    return (left or Counter()) + (right or Counter())
