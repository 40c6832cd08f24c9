"""Prepare a model whose responses belong to regions, and whose terms to the cells `within` them."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from geogam.design.areas import level_predictor, linearised
from geogam.design.blocks import Observations
from geogam.errors import GeogamError, listing
from geogam.families.link_family import LinkFamily, takes_trials
from geogam.fitting.call import Call
from geogam.fitting.inputs import Inputs
from geogam.fitting.membership import GivenCells, Membership, pairs_by_keys, pairs_by_polygons
from geogam.fitting.problem import Prepared
from geogam.fitting.reading import Origin
from geogam.fitting.recipe import LEAST_OFFSET
from geogam.formula.parse import parse_formula
from geogam.formula.scope import columns_in, coordinates_in
from geogam.formula.variables import AreaFrame, Column
from geogam.mesh.boundary import boundary_shapes
from geogam.rasters.cells import Cells
from geogam.rasters.grids import Grid, RasterGrid, TableGrid, open_grid
from geogam.rasters.opening import is_raster
from geogam.rasters.periods import TIME_WORDS
from geogam.rasters.places import Place, places_in
from geogam.specs.reading import SMOOTH_NAMES
from geogam.tables import crs
from geogam.tables.columns import as_numbers
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property
from geogam.utils.notes import note, warn

_WEIGHTS = "(weights)"


def prepare_areas(call: Call, data: object, grid: object, within: object) -> tuple[Prepared, Table]:
    """Also returns the data."""
    family = call.settings.family
    is_plain = family.has_plain_response and not (family.has_classes or call.errors.roles())
    if not (isinstance(family, LinkFamily) and is_plain):
        raise GeogamError(
            "within= is for a family with one mean, such as Poisson, NegBin, Binomial or Gaussian, "
            "no censoring, and independent errors. Otherwise fit the regions at their centres."
        )
    if grid is None or data is None:
        raise GeogamError("within= needs data with a row for each region, and grid= of its cells.")
    if not isinstance(call.offset, str | float | int | None):
        raise GeogamError("With within=, offset= must name a column, as in offset='log(people)'.")
    joining = _Joining(call, family, Table.read(data), grid, within)
    return joining.prepared(), joining.rows


@dataclass
class _Joining:
    """Each of the data's `rows` is repeated for each of its cells. The model is prepared on those
    pairs, which are then gathered into rows again.
    """

    call: Call
    family: LinkFamily
    rows: Table
    source: object
    within: object

    @cached_property
    def text(self) -> str:
        return self.family.formulas(self.call.formulas)[0]

    @cached_property
    def _likely(self) -> list[Place]:
        return [Place.named(pair) for pair in coordinates_in(self.text)]

    @cached_property
    def _asked(self) -> list[str]:
        """The columns that `within=` names."""
        names = [self.within] if isinstance(self.within, str) else self.within
        if isinstance(names, pd.Series) and names.dtype.name == "geometry":
            self.rows = self.rows.with_columns({"(polygons)": self.rows.aligned(names, "within=")})
            return ["(polygons)"]
        if (
            not isinstance(names, list | tuple)
            or not names
            or not all(n in self.rows for n in names)
        ):
            raise GeogamError(
                f"within={self.within!r:.60} must name a column of the data, which has "
                f"{listing(self.rows.names, 12)}: their polygons, or one that the cells have too."
            )
        return list(names)

    @cached_property
    def grid(self) -> Grid | None:
        """None for a table of cells with no coordinates."""
        if is_raster(self.source, self.source if isinstance(self.source, dict) else ()):
            return open_grid(self.source, self._likely)
        with suppress(GeogamError):
            return open_grid(self.source, self._likely)
        return None

    @cached_property
    def cells(self) -> Table:
        if not isinstance(self.grid, RasterGrid):
            return self.grid.table if isinstance(self.grid, TableGrid) else Table.read(self.source)
        raster, call = self.grid.raster, self.call
        named = columns_in(self.text, call.weights, call.offset, self._asked).among(self.grid.names)
        dims = set(Cells.of(raster, {name: raster.layers[name] for name in named}).sizes)
        layers = {n: own for n, own in raster.layers.items() if set(own.stored.dims) <= dims}
        return Table(
            Cells.of(
                raster, {n: own for n, own in layers.items() if own.stored.ndim or n in named}
            ).frame()
        )

    @cached_property
    def polygons(self) -> str | None:
        return next((name for name in self._asked if self.rows.is_geometry(name)), None)

    @cached_property
    def keys(self) -> list[str]:
        """Those asked for, and any time that both the data and the cells have."""
        keys = [name for name in self._asked if name != self.polygons]
        if lacking := [name for name in keys if name not in self.cells]:
            raise GeogamError(
                f"grid= has no {listing(lacking)}; it has {listing(self.cells.names, 12)}. Add "
                "each cell's region, or give within= the name of the data's polygons."
            )
        times = [n for n in self.cells.names if n.casefold() in TIME_WORDS and n not in keys]
        shared = [name for name in times if name in self.rows]
        if times and not shared and any(n.casefold() in TIME_WORDS for n in self.rows.names):
            raise GeogamError(
                f"The cells' time is {times[0]!r}, and the data's has another name. Give both one "
                "name, or select one time from the grid."
            )
        return keys + shared

    @cached_property
    def centres(self) -> tuple[Place, Array]:
        if isinstance(self.grid, RasterGrid):
            return self.grid.place, self.grid.place.read(self.cells)
        if places := places_in(self.cells, self._likely):
            return places[0], places[0].read(self.cells)
        if self.grid is None:
            raise GeogamError(
                "To lie in the data's polygons, the cells need coordinates. Name them x and y, or "
                "lon and lat."
            )
        middles = shapely.point_on_surface(np.array(self.cells[self.grid.place.names[0]].array))
        return self.grid.place, np.column_stack([shapely.get_x(middles), shapely.get_y(middles)])

    @cached_property
    def shapes(self) -> tuple[Array, str | None]:
        """The data's polygons, in the cells' CRS."""
        assert self.polygons is not None
        column, place = self.rows[self.polygons], self.centres[0]
        shapes = np.array(column.array, dtype=object)
        box = shapely.total_bounds(shapes).reshape(2, 2).T
        system = Place((self.polygons,), crs.crs_of(column)).seen_at(*box).crs
        if crs.conflict(system, place.system):
            return np.array(boundary_shapes(column, (), place.system).geometries), place.system
        return shapes, system or place.crs

    def _pairs(self) -> tuple[Array, Array]:
        """In the order of the rows."""
        if self.polygons is None:
            row, cell = pairs_by_keys(self.rows, self.cells, self.keys)
        else:
            shapes, points = self.shapes[0], self.centres[1]
            row, cell = pairs_by_polygons(self.rows, shapes, self.cells, points, self.keys)
        if not len(row):
            raise GeogamError(
                f"No cell is within any row, by {listing(self._asked)}. Check that the data and "
                "the grid name their regions alike, or have the same CRS."
            )
        order = np.lexsort((cell, row))
        return row[order], cell[order]

    @cached_property
    def _columns(self) -> tuple[list[str], list[str], list[str]]:
        """The formula's columns: the response's, the cells', and the data's others."""
        left, _, right = self.text.partition("~")
        responses = columns_in(left).among(self.rows.names)
        wanted = columns_in(right, self.call.offset, scope=self.call.scope)
        if not responses or wanted.everything:
            raise GeogamError(
                "With within=, the response must be a column of the data, and the terms must be "
                "written out, with no dot."
            )
        of_cells = [name for name in wanted.among(self.cells.names) if name not in responses]
        others = [n for n in wanted.among(self.rows.names) if n not in (*of_cells, *responses)]
        return responses, of_cells, others

    def _shared_out(self, own: list[str]) -> list[str]:
        """The data's columns that are in an offset, and so are to be split evenly among cells."""
        if self.family.mean_range[1] == 1:
            return []
        offsets = parse_formula(self.text, SMOOTH_NAMES, scope=self.call.scope).offsets
        offsets += [self.call.offset] if isinstance(self.call.offset, str) else []
        form = {"log": "log({})", "identity": "{}"}.get(self.family.link, "")
        found = {name: text for text in offsets for name in columns_in(text).among(own)}
        for name, text in found.items():
            is_plain = text.replace("`", "").replace(" ", "") == form.format(name.replace(" ", ""))
            if not is_plain or len(offsets) > 1:
                raise GeogamError(
                    f"The offset {text} uses {name!r}, which is a whole region's. Give the grid "
                    "each cell's part of it; or if the link is log, write just offset(log(total))."
                )
            note(f"Each row's {name} was split evenly among its cells.")
        return list(found)

    def _weights(self) -> tuple[str | None, pd.Series | None]:
        """The column of the cells' weights, or the rows' own weights."""
        weights = self.call.weights
        if weights is None or (
            isinstance(weights, str) and weights in self.cells and weights not in self.rows
        ):
            return weights, None
        if isinstance(weights, str) and weights not in self.rows:
            raise GeogamError(f"With within=, weights={weights!r} must be a column. Add it.")
        given = (
            self.rows[weights]
            if isinstance(weights, str)
            else self.rows.aligned(weights, "weights=")
        )
        return None, given

    def _usable(self, row: Array, cell: Array, of_cells: list[str], given: Table) -> Array:
        """Which pairs have every value. `given` has the rows' own. The others are reported."""
        gaps = {name: self.cells[name].isna().to_numpy()[cell] for name in of_cells}
        is_empty = np.any([np.zeros(len(cell), dtype=bool), *gaps.values()], axis=0)
        is_whole = given.is_complete()
        if lost := int((is_empty & is_whole[row]).sum()):
            each = ", ".join(f"{name}: {own.sum():,}" for name, own in gaps.items() if own.any())
            warn(
                f"{lost:,} of {len(cell):,} cells have missing values ({each}), and add nothing to "
                f"their {len(np.unique(row[is_empty])):,} regions' means."
            )
        if not is_whole.all():
            note(
                f"{(~is_whole).sum():,} of {len(is_whole):,} rows were dropped for missing values."
            )
        if not (usable := ~is_empty & is_whole[row]).any():
            raise GeogamError(
                "No row has a response and a complete cell. Check the missing values."
            )
        return usable

    def prepared(self) -> Prepared:
        (row, cell), (responses, of_cells, own) = self._pairs(), self._columns
        layer, weights = self._weights()
        columns = {name: self.rows[name] for name in [*responses, *own]}
        given = Table(pd.DataFrame(columns | ({} if weights is None else {_WEIGHTS: weights})))
        usable = self._usable(row, cell, [*of_cells, *filter(None, [layer])], given)
        counts = np.bincount(row[usable], minlength=len(given.labels)).clip(1)
        given = given.with_columns({name: given[name] / counts for name in self._shared_out(own)})
        row, cell = row[usable], cell[usable]

        joined = {name: given[name].array[row] for name in given.names}
        joined |= {name: self.cells[name].array[cell] for name in of_cells}
        outlines = self.rows.geometries if self.polygons is None else self.rows[self.polygons]
        repeated = None if outlines is None else outlines.iloc[row]
        table = Table(pd.DataFrame(joined, copy=False), geometries=repeated)
        origin = Origin(grid=self.grid, gridded=of_cells if self.grid else [], is_own_crs=True)
        origin.place = self.grid.place if self.grid else None
        call = replace(self.call, weights=None if weights is None else _WEIGHTS)
        by_cell = call.prepared(table, origin, is_of_cells=True)

        row, cell = row[by_cell.positions], cell[by_cell.positions]
        sizes = np.ones(len(cell)) if layer is None else as_numbers(self.cells[layer], layer)[cell]
        prepared = self._gathered(by_cell, row, sizes, layer is not None and weights is None)
        self._report(prepared, given.is_complete(), own)
        recipe, order = prepared.recipe, np.argsort(cell, kind="stable")
        recipe.polygons = Table(geometries=outlines).polygons
        recipe.membership = self._membership(
            given, own, layer, GivenCells(self.rows, self.cells, row[order], cell[order]), order
        )
        return prepared

    def _gathered(self, by_cell: Prepared, row: Array, sizes: Array, are_trials: bool) -> Prepared:
        cells, recipe = by_cell.observations, by_cell.recipe
        columns = cells.frame.columns
        if wide := [key for key in columns if columns[key].ndim > 1 and key != recipe.response]:
            raise GeogamError(f"within= cannot be used with the matrix {wide[0]}. Drop one.")
        positions, firsts, owners = np.unique(row, return_index=True, return_inverse=True)
        is_live = (sizes > 0) & (cells.offset[0] > LEAST_OFFSET / 2)
        is_void = np.bincount(owners, is_live) == 0
        if (sizes < 0).any():
            raise GeogamError(f"The cells' weights must be zero or more, not {sizes.min():g}.")
        if is_void.any():
            raise GeogamError(
                f"{is_void.sum():,} rows have no exposure or weight in any of their cells, at "
                f"index {listing(self.rows.labels[positions[is_void]])}. Drop them."
            )
        typical = {k: _typical(own, firsts, owners) for k, own in cells.frame.columns.items()}
        starts, ratio = np.r_[firsts, len(row)], len(firsts) / len(row)
        frame = AreaFrame(
            typical, len(firsts), cells.frame, starts, sizes, sizes, cells.offset[0], ratio
        )
        weights = cells.weights[firsts]
        if are_trials and takes_trials(self.family) and cells.frame[recipe.response].ndim == 1:
            weights = frame.sums(sizes)
        rows = Observations(frame, cells.y[firsts], weights, np.zeros((1, len(firsts))))
        level = np.full(len(row), level_predictor(rows, self.family))
        assert recipe.inputs is not None
        recipe.inputs.rows = owners[recipe.inputs.rows]
        return replace(
            by_cell,
            observations=linearised(rows, self.family, level),
            index=self.rows.labels[positions],
            positions=positions,
            given_rows=len(self.rows.labels),
        )

    def _report(self, prepared: Prepared, is_whole: Array, own: list[str]) -> None:
        lost = np.setdiff1d(np.flatnonzero(is_whole), prepared.positions)
        if len(lost):
            warn(
                f"{len(lost):,} of {len(is_whole):,} rows have no usable cell and were dropped, at "
                f"index {listing(self.rows.labels[lost])}. Use a finer or a larger grid."
            )
        if prepared.sites and not columns_in(*prepared.sites).among(self._columns[1]):
            warn(
                f"{' and '.join(prepared.sites)} are not in the grid, so the surface has one value "
                "in each region. Name the cells' own coordinates."
            )
        count = prepared.observations.frame.finest.size
        verb = "averages" if self.family.mean_range[1] == 1 else "sums"
        shared = f" Their cells share their {listing(own, 20)}." * bool(own)
        note(f"The rows' means are {verb} over {count:,} cells.{shared}")

    def _membership(
        self, given: Table, own: list[str], layer: str | None, cells: GivenCells, order: Array
    ) -> Membership:
        columns = {name: given[name] for name in own} | {key: self.rows[key] for key in self.keys}
        shapes, system = self.shapes if self.polygons and own else (np.zeros(0, object), None)
        known = np.flatnonzero(~shapely.is_missing(shapes)) if len(shapes) else None
        regions = Inputs.of_rows(columns, np.arange(len(given.labels)) if known is None else known)
        texts = shapely.to_geojson(shapes[known]).tolist() if known is not None else []
        labels = self.cells.labels[cells.cell]
        return Membership(self.keys, texts, system, regions, layer, labels, order, cells)


def _typical(column: Column, firsts: Array, owners: Array) -> Column:
    """Each row's mean of a number, and otherwise its first cell's value."""
    if isinstance(column, pd.Categorical) or column.ndim > 1:
        return column[firsts]
    return column[firsts] + np.bincount(owners, column - column[firsts][owners]) / np.bincount(
        owners
    )
