"""Which cells belong to which of the data's rows, under `within=`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from geogam.fitting.inputs import Inputs
from geogam.rasters.places import Place, places_in
from geogam.storage.registry import stored
from geogam.tables.columns import places_among
from geogam.tables.table import Table
from geogam.utils.arrays import Array, chunks
from geogam.utils.caching import cached_property


def pairs_by_keys(rows: Table, cells: Table, keys: Sequence[str]) -> tuple[Array, Array]:
    """Every row and cell that agree in some columns."""
    left, right = _key_codes(rows, cells, keys)
    sides = (
        pd.DataFrame({"key": codes, name: np.arange(len(codes))})[codes >= 0]
        for name, codes in (("row", left), ("cell", right))
    )
    found = pd.merge(*sides, on="key")
    return found["row"].to_numpy(), found["cell"].to_numpy()


def pairs_by_polygons(
    rows: Table, shapes: Array, cells: Table, points: Array, keys: Sequence[str]
) -> tuple[Array, Array]:
    """The same, where the row's polygon must also hold the cell's centre.

    Centres are nudged, so that one on a border is in just one of its polygons.
    """
    west, south, east, north = shapely.total_bounds(shapes)
    nudged = points + 1e-9 * max(east - west, north - south) * np.array([1, -0.618])
    found = [np.zeros((2, 0), dtype=int)]
    for part in chunks(len(points), 200_000):
        tree = shapely.STRtree(shapely.points(nudged[part]))
        found.append(tree.query(shapes, "intersects") + np.array([[0], [part.start]]))
    row, cell = np.hstack(found)
    left, right = _key_codes(rows, cells, keys)
    agree = (left[row] == right[cell]) & (left[row] >= 0)
    return row[agree], cell[agree]


def _key_codes(rows: Table, cells: Table, keys: Sequence[str]) -> tuple[Array, Array]:
    """A number for each combination of the keys' values, on either side; -1 for none."""
    codes = np.zeros(len(rows.labels) + len(cells.labels), dtype=np.int64)
    for key in keys:
        (left, levels), (right, labels) = (pd.factorize(own[key]) for own in (rows, cells))
        own = np.r_[left, np.r_[places_among(labels, list(levels)), -1][right]]
        codes = np.where((codes < 0) | (own < 0), -1, codes * len(levels) + own)
    return codes[: len(rows.labels)], codes[len(rows.labels) :]


@dataclass
class GivenCells:
    """The tables that a fit was given, and the pairs of their rows that it used."""

    rows: Table
    cells: Table
    row: Array
    cell: Array

    def column(self, name: str) -> pd.Series | None:
        for table, places in ((self.cells, self.cell), (self.rows, self.row)):
            if name in table:
                return table[name].iloc[places]
        return None


@stored("membership", unsaved=["given"])
@dataclass(eq=False)
class Membership:
    """What a model of areas keeps, so that new cells can take their region's own variables."""

    keys: list[str]
    """The columns that regions and cells share."""
    shapes: list[str]
    """Each region's polygon as GeoJSON, if cells are placed by those."""
    crs: str | None
    regions: Inputs
    """The keys, and the variables that the data have and the cells do not."""
    cell_weights: str | None
    labels: pd.Index
    """Those of the fitted cells, in the grid's order."""
    order: Array
    """Where each of those is among the model's cells."""
    given: GivenCells | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"given": None}

    @property
    def own_columns(self) -> list[str]:
        return [name for name in self.regions.variables if name not in self.keys]

    @cached_property
    def _table(self) -> Table:
        inputs = self.regions
        columns = {name: inputs.as_given(name, inputs.frame[name]) for name in inputs.variables}
        return Table(pd.DataFrame(columns, pd.RangeIndex(inputs.frame.size)))

    def completed(self, cells: Table, located_by: Sequence[str]) -> Table:
        """Some cells with the regions' variables that they lack, as far as those can be told."""
        lacking = [name for name in self.own_columns if name not in cells]
        if not lacking or (pairs := self._pairs(cells, located_by)) is None:
            return cells
        (row, cell), columns = pairs, {}
        for name in lacking:
            values = self._table[name].iloc[row].set_axis(cell)
            if values.index.is_unique or values.groupby(level=0).nunique().max() <= 1:
                columns[name] = values[~values.index.duplicated()].reindex(range(len(cells.labels)))
        return cells.with_columns(columns)

    def _pairs(self, cells: Table, located_by: Sequence[str]) -> tuple[Array, Array] | None:
        keys = [key for key in self.keys if key in cells]
        if not self.shapes:
            return pairs_by_keys(self._table, cells, keys) if keys else None
        places = places_in(cells, [Place(tuple(located_by))])
        if not places:
            return None
        shapes = shapely.from_geojson(np.array(self.shapes, dtype=object))
        own = Place(("(regions)",), self.crs).seen_at(*shapely.total_bounds(shapes).reshape(2, 2).T)
        points = own.converted(places[0].read(cells), places[0])
        return pairs_by_polygons(self._table, shapes, cells, points, keys)
