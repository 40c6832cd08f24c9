"""The sheet for a raster or a table that the user gave."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import prod

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError, listing
from geogam.model.state import FittedModel
from geogam.plot.shapes import Pixels, Polygons
from geogam.prediction.new_data import NewCells, as_raster, table_with_covariates
from geogam.rasters.layers import Layer, Window
from geogam.rasters.opening import import_xarray
from geogam.rasters.periods import TIME_WORDS
from geogam.rasters.places import AXIS_WORDS, Place, places_in
from geogam.rasters.raster import Raster
from geogam.tables import crs
from geogam.tables.coordinates import geometry_column
from geogam.tables.table import Table
from geogam.tables.wanted import Wanted
from geogam.utils.arrays import Array
from geogam.utils.notes import note
from geogam.views.maps.panels import positions_among
from geogam.views.maps.sheet import (
    Sheet,
    backdrop_of,
    distinct_polygons,
    likely_places,
    region_term,
    shapes_at,
)

_MOST_CELLS = 1_500_000
"""In all the panels together. A page shows no more."""


def given_sheet(
    model: FittedModel, new: object, wanted: Sequence[str], at: Mapping[str, object]
) -> Sheet:
    """With those of the `wanted` columns that the data have."""
    raster = as_raster(model, new)
    if raster is not None:
        return _of_raster(model, _selected(raster, at), wanted)
    places = likely_places(model)
    names = {*wanted, *model.recipe.memory.inputs, *(n for own in places for n in own.names)}
    if isinstance(shapes := crs.active_geometry(new), pd.Series):
        names.add(str(shapes.name))
    words = AXIS_WORDS | {*TIME_WORDS, "geometry"}
    table = Table.read(new, Wanted(frozenset(names), words=words))
    if table.labels.name in wanted and str(table.labels.name) not in table:
        table = table.with_columns({str(table.labels.name): table.labels.to_series()})
    return _of_table(model, table, [name for name in wanted if name not in at])


def _selected(raster: Raster, at: Mapping[str, object]) -> Raster:
    """The periods that `at` names, before the raster is thinned."""
    window: Window = {
        dim: np.unique(positions_among(raster.layers[str(dim)].column(), at[str(dim)], str(dim)))
        for dim in raster.sizes
        if dim in at and dim not in raster.plane and dim in raster.layers
    }
    return raster.within(window) if window else raster


def _of_raster(model: FittedModel, raster: Raster, wanted: Sequence[str]) -> Sheet:
    sizes = NewCells.read(model, raster, None, wanted, may_lack=True).cells.sizes
    stride = int(np.ceil(np.sqrt(prod(sizes.values()) / _MOST_CELLS)))
    stride = min(stride, max(min(sizes[dim] for dim in raster.plane) // 20, 1))
    if stride > 1:
        raster = raster.within(dict.fromkeys(raster.plane, slice(stride // 2, None, stride)))
        note(f"One cell in {stride} each way is drawn.")
    if len(raster.plane) != 2 or min(raster.sizes[dim] for dim in raster.plane) < 2:
        raise GeogamError("A map needs a raster of at least two cells each way. Use predict().")
    cells = NewCells.read(model, raster, None, wanted, may_lack=True).cells
    others = [dim for dim in cells.sizes if dim not in raster.plane]
    for dim in others:
        numbers = Layer(import_xarray().Variable([dim], np.arange(raster.sizes[dim])))
        cells.layers.setdefault(str(dim), raster.layers.get(str(dim), numbers))
    cells = replace(cells, sizes={dim: cells.sizes[dim] for dim in [*others, *raster.cell_dims]})
    shapes, rows = Pixels(*raster.centres), Table(cells.frame()).as_frame()
    place = raster.place
    if place.system is None:
        place = replace(place, crs=next((own.system for own in likely_places(model)), None))
    sheet = Sheet(backdrop_of(shapes, place), place, rows, np.arange(len(rows)) % shapes.size)
    return replace(sheet, is_raster=True, dimensions=[str(dim) for dim in others])


def _of_table(model: FittedModel, table: Table, wanted: Sequence[str]) -> Sheet:
    column, term = geometry_column(table), region_term(model)
    responses = model.columns_behind([model.recipe.response])
    places = places_in(table, likely_places(model), responses)
    places.sort(key=lambda own: own.names not in [own.names for own in likely_places(model)])
    has_regions = term and all(name in table for name in model.columns_behind(term.basis.keys[:1]))
    if column is not None and (column,) not in [place.names for place in places]:
        polygons, spots = distinct_polygons(table[column])
        if not polygons.size:
            raise GeogamError(f"{column} has no polygons or points to map. Use predict().")
        place, shapes = Place((column,), crs.crs_of(table[column])), polygons
        middles = shapely.get_coordinates(shapely.point_on_surface(polygons.polygons))
        table = _placed(model, table, np.vstack([middles, [np.nan] * 2])[spots], place, column)
    elif term and has_regions and not (places and _shares_regions(model, table)):
        key, place = term.basis.keys[0], Place(("(regions)",), term.basis.smooth.polygons_crs)
        shapes, spots = Polygons(term.basis.smooth.polygons()), _levels(model, table, key)
    elif places:
        place, points = _on_a_lattice(model, table, places)
        shapes, spots = shapes_at(points)  # type: ignore[assignment]
        table = _placed(model, table, points, place, None)
    else:
        raise GeogamError(
            f"The table does not say where its rows are: it has {listing(table.names)}. Give it "
            "geometries, or columns named x and y, or lon and lat."
        )
    if not (spots >= 0).any():
        raise GeogamError("No row of the table has a place on the map. Check its coordinates.")
    lacking = [name for name in model.recipe.gridded if name in wanted and name not in table]
    rows = Table.read(table_with_covariates(model, table, None, lacking)).as_frame()
    sheet = Sheet(backdrop_of(shapes, place), place, rows, spots)
    return sheet.take(np.flatnonzero(spots >= 0))


def _levels(model: FittedModel, table: Table, key: str) -> Array:
    return np.asarray(model.recipe.frame(table, [key])[key].codes, dtype=int)


def _shares_regions(model: FittedModel, table: Table) -> bool:
    """Whether the rows are places within the model's regions, and not the regions themselves."""
    term, place = region_term(model), places_in(table, likely_places(model))[0]
    assert term is not None
    regions = len(np.unique(_levels(model, table, term.basis.keys[0])))
    return len(np.unique(place.read(table) @ [1, 1j])) > regions


def _on_a_lattice(model: FittedModel, table: Table, places: list[Place]) -> tuple[Place, Array]:
    """The first of the table's coordinates in which it is a grid, or else its first."""
    own = {place.names: place for place in likely_places(model)}
    found = []
    for place in places:
        place = replace(place, crs=place.crs or own.get(place.names, place).crs)
        points = place.read(table)
        found.append((place, model.chart.unbroken(points) if place.names in own else points))
    return next((own for own in found if isinstance(shapes_at(own[1])[0], Pixels)), found[0])


def _placed(
    model: FittedModel, table: Table, points: Array, place: Place, replaced: str | None
) -> Table:
    """The table with the model's coordinates, if it lacks them and is known to be in their terms.
    `replaced` is a column of polygons, which the model would take for points.
    """
    place = place.seen_at(*points.T)
    for own in likely_places(model)[:1] if len(place.names) == 1 or place.crs else []:
        if own.names == (replaced,) or not any(name in table for name in own.names):
            columns = own.columns(own.converted(points, place))
            table = table.with_columns({name: pd.Series(v) for name, v in columns.items()})
    return table
