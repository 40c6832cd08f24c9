"""Read the data of a fit, with any variables that they lack from a grid."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError, listing
from geogam.fitting.recipe import Recipe
from geogam.formula.scope import columns_in, coordinates_in
from geogam.rasters.cells import RasterSource
from geogam.rasters.grids import Grid, open_grid
from geogam.rasters.opening import is_raster, open_raster
from geogam.rasters.places import Place
from geogam.rasters.sampling import GriddedSource, Sampler, columns_to_locate
from geogam.tables import crs
from geogam.tables.columns import kind_of
from geogam.tables.delimited import TextOptions
from geogam.tables.sources import BLOCK_ROWS, Source, open_source
from geogam.tables.table import Table
from geogam.tables.wanted import Wanted
from geogam.utils.notes import note, warn


@dataclass
class Origin:
    """What reading the data showed of where their rows are."""

    place: Place | None = None
    """Columns that are known to be coordinates."""
    is_own_crs: bool = False
    """Whether their CRS came with them, as a raster's does, and was not inferred."""
    grid: Grid | None = None
    gridded: list[str] = field(default_factory=list)
    geometries: pd.Series | None = None
    """The data's own, whether or not the formula uses them."""
    is_of_cells: bool = False
    """Whether the rows are cells, whose exposure may be zero."""
    boundary: object = None
    """That of any surface that is given none."""

    def systems(self, table: Table, sites: Sequence[str]) -> dict[str, str]:
        """The CRS of plain columns, by name: of `place`, and of `sites` that repeat the points."""
        found = {}
        if self.place is not None and self.place.crs is not None:
            found = dict.fromkeys(self.place.names, self.place.crs)
        names = Place.named([key.strip("`") for key in sites]).names
        system = None if self.geometries is None else crs.crs_of(self.geometries)
        if self.geometries is None or system is None or not names:
            return found
        if all(name in table and kind_of(table[name]) == "number" for name in names):
            shapes = np.array(self.geometries.array[:100], dtype=object)
            points = np.column_stack([shapely.get_x(shapes), shapely.get_y(shapes)])
            if np.allclose(Place(names).read(table)[:100], points, 1e-7, 0, equal_nan=True):
                found |= dict.fromkeys(names, system)
        return found

    def record(self, recipe: Recipe, sites: Sequence[str]) -> None:
        """Keep what later predictions and maps will need."""
        recipe.grid = self.grid
        recipe.gridded = [name for name in self.gridded if name in recipe.memory.inputs]
        recipe.located_by = [] if self.place is None else list(self.place.names)
        if sites and recipe.crs is None:
            recipe.crs = recipe.memory.systems.get(sites[0].strip("`"))
        if (polygons := Table(geometries=self.geometries).polygons) is not None:
            recipe.polygons = polygons.copy()


@dataclass
class Reader:
    """`arguments` are whatever else may name columns, such as the weights."""

    formula: str | Sequence[str]
    arguments: Sequence[object]
    scope: Mapping[str, object]
    grid: object = None

    @property
    def _wanted(self) -> Wanted:
        return columns_in(self.formula, *self.arguments, scope=self.scope)

    @property
    def _likely(self) -> list[Place]:
        return [Place.named(pair) for pair in coordinates_in(self.formula)]

    def table(self, data: object) -> tuple[Table, Origin]:
        """All the rows at once."""
        if data is None and self.grid is None:
            return Table(), Origin()
        source, origin = self._opened(data, BLOCK_ROWS, None)
        table = Table.of(source)
        if sampler := self._sampler(table, source.names, origin):
            columns, counts = sampler.read(table)
            _report(sampler, counts, table)
            table = table.with_columns(columns)
        return table, origin

    def source(self, data: object, rows: int, options: TextOptions) -> tuple[Source, Origin]:
        """The rows in blocks."""
        source, origin = self._opened(data, rows, options)
        first = next(filter(len, source.blocks()), None) if origin.grid else None
        if first is None or not (sampler := self._sampler(Table(first), source.names, origin)):
            return source, origin
        sampler.grid = sampler.grid.kept(sampler.names)
        gridded = GriddedSource(source, sampler, self._wanted.among(list(first.columns)))
        _report(sampler, gridded.counts(), Table(first))
        return gridded, origin

    def _opened(
        self, data: object, rows: int, options: TextOptions | None
    ) -> tuple[Source, Origin]:
        wanted, origin = self._wanted, Origin()
        if self.grid is not None:
            if data is None:
                raise GeogamError("grid= needs data: a table that says where each row is.")
            origin.grid = grid = open_grid(self.grid, self._likely)
            wanted = replace(wanted, needed=wanted.needed - set(grid.names))
            wanted |= columns_to_locate(grid, self._likely, data)
        if is_raster(data):
            raster = open_raster(data, [place.names for place in self._likely])
            # Without a place, its two dimensions are more likely the rows and columns of matrices.
            if raster.axes is not None or not isinstance(data, Mapping):
                origin.place, origin.is_own_crs = raster.place if raster.axes else None, True
                return RasterSource(raster, wanted.among(list(raster.layers)), rows), origin
        source = open_source(data, wanted, rows, options)
        origin.geometries = source.geometries
        return source, origin

    def _sampler(self, table: Table, columns: list[str], origin: Origin) -> Sampler | None:
        """None if there is no grid, or the data lack nothing. It fills in the `origin`."""
        if (grid := origin.grid) is None:
            return None
        known = {*columns, *grid.names}
        for name in sorted(columns_in(self.formula, scope=self.scope).needed - known):
            if name.partition(".")[0] not in {*known, *self.scope}:
                raise grid.lacking(name)
        names = sorted(self._wanted.names.intersection(grid.names).difference(columns))
        first = self.formula if isinstance(self.formula, str) else self.formula[0]
        responses = columns_in(first.partition("~")[0]).among(columns)
        if not names:
            return None
        likely = [*filter(None, [origin.place]), *self._likely]
        sampler = Sampler.suiting(table, grid, names, likely, responses)
        system = sampler.place.crs or (grid.place.crs and sampler.place.system) or grid.place.crs
        origin.place, origin.gridded = replace(sampler.place, crs=system), names
        if set(grid.place.names) <= set(names):
            origin.place = grid.place
        where = " and ".join(sampler.place.names)
        note(f"Read from the grid, at the rows' {where}: {listing(names, 30)}.")
        return sampler


def _report(sampler: Sampler, counts: Counter[str], table: Table) -> None:
    if sampler.found_nothing(counts):
        raise GeogamError(f"{sampler.report(counts, '')}{sampler.missed(table)}")
    if message := sampler.report(counts, " and were dropped"):
        warn(message)
