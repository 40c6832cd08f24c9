"""`grid=`: a raster or a table of cells, from which values are read at sites."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy
import shapely

from geogam.errors import GeogamError, listing, suggestion
from geogam.rasters.lattice import Lattice
from geogam.rasters.opening import is_raster, open_raster
from geogam.rasters.periods import period_numbers, time_column
from geogam.rasters.places import Place, places_in
from geogam.rasters.raster import Raster
from geogam.tables import crs
from geogam.tables.coordinates import geometry_column
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property

_CELLS_AT_ONCE = 4_000_000
_MOST_KEPT = 50_000_000


class Grid:
    """Cells are numbered in some way of the grid's own, and -1 is no cell."""

    names: list[str]
    """The variables that can be read from it."""
    place: Place
    bounds: tuple[Array, Array]
    """Some x and some y, which span its cells' centres."""

    @property
    def lattice(self) -> Lattice | None:
        """Its cells, if they are upright rectangles."""
        raise NotImplementedError

    def locate(self, points: Array) -> Array:
        """The cell of each of some (n, 2) points in the grid's own coordinates."""
        raise NotImplementedError

    def values(self, name: str, cells: Array, rows: Table) -> pd.Series:
        """A variable at some rows, which lie in these cells and may have a time."""
        raise NotImplementedError

    def kept(self, names: Sequence[str]) -> Grid:
        """The same grid, for one who will read these variables many times."""
        return self

    def with_codes(self, names: Sequence[str]) -> Grid:
        """The same grid, with these variables' classes known by their numbers."""
        return self

    def lacking(self, name: str) -> GeogamError:
        return GeogamError(
            f"{name!r} is neither a column of the data nor a layer of the grid, which has "
            f"{listing(self.names, 12)}.{suggestion(name, self.names)} Add it, or name a layer by "
            f"a dict, as in grid={{{name!r}: 'file.tif'}}."
        )


def open_grid(source: object, likely: Sequence[Place] = ()) -> Grid:
    """`likely` are the coordinates that the data or the model are known to have."""
    if isinstance(source, Grid):
        return source
    if is_raster(source, source if isinstance(source, dict) else ()):
        return RasterGrid(open_raster(source, [place.names for place in likely]))
    return TableGrid.of(Table.read(source), likely)


class _NearestCentres:
    """Cells that are turned or irregular. A point is in none if it is further from the nearest
    centre than that cell's corners are.
    """

    def __init__(self, centres: Array) -> None:
        self.known = np.flatnonzero(np.isfinite(centres).all(axis=1))
        self.tree = scipy.spatial.KDTree(centres[self.known])

    def locate(self, points: Array) -> Array:
        found, rows = np.full(len(points), -1), np.isfinite(points).all(axis=1)
        gaps, nearest = self.tree.query(points[rows])
        steps = self.tree.query(self.tree.data[nearest], [2, 4])[0]
        reach = np.hypot(steps[:, 0], np.minimum(steps[:, 1], 3 * steps[:, 0])) / 2
        found[rows] = np.where(gaps <= reach * (1 + 1e-9), self.known[nearest], -1)
        return found


@dataclass
class RasterGrid(Grid):
    raster: Raster

    def __post_init__(self) -> None:
        self.names, self.place = list(self.raster.layers), self.raster.place
        self.bounds = self.raster.centres

    @cached_property
    def _finder(self) -> Lattice | _NearestCentres:
        x, y = self.raster.centres
        return self.raster.lattice or _NearestCentres(np.column_stack([x.ravel(), y.ravel()]))

    @property
    def lattice(self) -> Lattice | None:
        return self.raster.lattice

    def locate(self, points: Array) -> Array:
        return self._finder.locate(points)

    def kept(self, names: Sequence[str]) -> Grid:
        layers = dict(self.raster.layers)
        for name in names:
            if layers[name].stored.size <= _MOST_KEPT:
                layers[name] = replace(layers[name], stored=layers[name].stored.compute())
        return RasterGrid(replace(self.raster, layers=layers))

    def with_codes(self, names: Sequence[str]) -> Grid:
        layers = self.raster.layers
        coded = {name: layers[name].as_codes() for name in names if layers[name].coding.labels}
        return RasterGrid(replace(self.raster, layers=layers | coded)) if coded else self

    def values(self, name: str, cells: Array, rows: Table) -> pd.Series:
        raster, stored = self.raster, self.raster.layers[name].stored
        shape = [raster.sizes[dim] for dim in raster.cell_dims]
        indices = dict(zip(raster.cell_dims, np.unravel_index(cells.clip(0), shape)))
        known = cells >= 0
        for dim in set(stored.dims) - set(indices):
            indices[dim] = self._periods(dim, name, rows)
            known &= indices[dim] >= 0
        # The sites are read a strip at a time, so that a file is never read whole.
        strips = indices[raster.cell_dims[0]] // max(_CELLS_AT_ONCE // shape[1], 1)
        keys = [strips, *(indices[dim] for dim in stored.dims if dim not in raster.cell_dims)]
        found, chosen = np.zeros(len(cells), stored.dtype), np.flatnonzero(known)
        for group in pd.Series(chosen).groupby([key[chosen] for key in keys]).indices.values():
            own = {dim: indices[dim][chosen[group]] for dim in stored.dims}
            window = stored.isel({dim: slice(at.min(), at.max() + 1) for dim, at in own.items()})
            found[chosen[group]] = window.values[tuple(at - at.min() for at in own.values())]
        return _among(raster.layers[name].coding.decoded(found[chosen]), known)

    def _periods(self, dim: Hashable, name: str, rows: Table) -> Array:
        count, layer = self.raster.sizes[dim], self.raster.layers.get(str(dim))
        periods = pd.Series(range(count)) if layer is None else layer.column()
        column = time_column(str(dim), periods, rows)
        if column is not None:
            return period_numbers(periods, rows[column], column)
        if count > 1:
            raise GeogamError(
                f"The layer {name!r} has {count:,} values of {dim!r}, and the data do not say "
                f"which each row takes. Add a column {dim!r}, or select one, as with .sel()."
            )
        return np.zeros(len(rows.labels), dtype=int)


def _among(values: pd.Series, known: Array) -> pd.Series:
    """The values of the `known` rows, with gaps for the others."""
    if known.all():
        return values.reset_index(drop=True)
    values = values.convert_dtypes() if values.dtype.kind in "biu" else values
    return values.set_axis(np.flatnonzero(known)).reindex(range(len(known)))


class PolygonFinder:
    def __init__(self, shapes: Array) -> None:
        self.tree = shapely.STRtree(shapes)

    def locate(self, points: Array) -> Array:
        found = np.full(len(points), -1)
        sites, cells = self.tree.query(shapely.points(points), "intersects")
        order = np.argsort(-cells, kind="stable")  # on a shared edge, the first polygon has it
        found[sites[order]] = cells[order]
        return found


@dataclass
class TableGrid(Grid):
    """A row for each cell, or for each cell in each period. `cells` has each row's."""

    table: Table
    place: Place
    finder: Lattice | _NearestCentres | PolygonFinder
    cells: Array
    bounds: tuple[Array, Array]

    def __post_init__(self) -> None:
        self.names = self.table.names

    @classmethod
    def of(cls, table: Table, likely: Sequence[Place]) -> TableGrid:
        places, column = places_in(table, likely), geometry_column(table)
        if column is not None and (column,) not in [place.names for place in places]:
            shapes = np.array(table[column].array, dtype=object)
            cells = pd.factorize(shapely.to_wkb(shapes))[0]
            x, y = shapely.total_bounds(shapes).reshape(2, 2).T
            numbers, firsts = np.unique(cells, return_index=True)
            finder = PolygonFinder(shapes[firsts[numbers >= 0]])
            place = Place((column,), crs.crs_of(table[column])).seen_at(x, y)
            return cls(table, place, finder, cells, (x, y))
        if not places:
            raise GeogamError(
                f"grid= has no coordinates among its columns {listing(table.names)}. Name them as "
                "the data's are, or x and y, or lon and lat."
            )
        for place in places:
            if lattice := Lattice.under(points := place.read(table)):
                return cls(table, place, lattice, lattice.locate(points), (lattice.x, lattice.y))
        points = places[0].read(table)
        cells, distinct = pd.factorize(points @ [1, 1j])
        nearest = _NearestCentres(np.column_stack([distinct.real, distinct.imag]))
        return cls(table, places[0], nearest, cells, (distinct.real, distinct.imag))

    @property
    def lattice(self) -> Lattice | None:
        return self.finder if isinstance(self.finder, Lattice) else None

    def locate(self, points: Array) -> Array:
        return self.finder.locate(points)

    def values(self, name: str, cells: Array, rows: Table) -> pd.Series:
        column, own = self.table[name], self.cells
        if self._varies_within_cells(column):
            key, given = self._period_columns(name, rows)
            codes, periods = pd.factorize(self.table[key], sort=True)
            asked = period_numbers(pd.Series(periods), rows[given], given)
            own = np.where((own < 0) | (codes < 0), -1, own * len(periods) + codes)
            cells = np.where((cells < 0) | (asked < 0), -1, cells * len(periods) + asked)
        distinct, firsts = np.unique(own, return_index=True)
        places = np.searchsorted(distinct, cells).clip(0, len(distinct) - 1)
        known = (cells >= 0) & (distinct[places] == cells)
        return _among(column.iloc[firsts[places[known]]], known)

    def _varies_within_cells(self, column: pd.Series, *keys: pd.Series) -> bool:
        if not self._has_repeats:
            return False
        located = self.cells >= 0
        groups = [self.cells[located], *(key[located] for key in keys)]
        return bool(column[located].groupby(groups, observed=True).nunique().max() > 1)

    @cached_property
    def _has_repeats(self) -> bool:
        return not pd.Index(self.cells[self.cells >= 0]).is_unique

    def _period_columns(self, name: str, rows: Table) -> tuple[str, str]:
        """The grid's column that tells a cell's rows apart, and the data's that matches it."""
        others = [key for key in self.names if key != name and key not in self.place.names]
        for key in sorted(others, key=lambda key: self.table[key].nunique()):
            given = time_column(key, self.table[key].drop_duplicates(), rows)
            if given and not self._varies_within_cells(self.table[name], self.table[key]):
                return key, given
        raise GeogamError(
            f"grid= has several values of {name!r} for one cell, and no column that it shares "
            "with the data tells them apart. Keep one, or add such a column, as of years."
        )
