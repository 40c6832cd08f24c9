"""The sheets that a model has of its own: its grid, its data's regions or cells, or its mesh."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError, listing
from geogam.formula.variables import Column
from geogam.inference.effects import grids, profiles
from geogam.mesh.generate import triangulate
from geogam.mesh.triangulation import Triangulation
from geogam.model.state import FittedModel
from geogam.plot.shapes import Pixels, Polygons
from geogam.rasters.grids import PolygonFinder, TableGrid
from geogam.rasters.places import Place
from geogam.tables import crs
from geogam.tables.table import Table
from geogam.utils.arrays import Array
from geogam.views.maps.given import given_sheet
from geogam.views.maps.sheet import (
    Sheet,
    backdrop_of,
    distinct_polygons,
    likely_places,
    region_term,
    shapes_at,
)

_CELLS, _CELLS_IN_ALL = 40_000, 150_000


def own_sheet(
    model: FittedModel, wanted: Sequence[str], at: Mapping[str, object], panels: int
) -> Sheet:
    """`panels` is about how many there will be."""
    grid = model.recipe.grid
    if grid is not None:
        source = grid.table if isinstance(grid, TableGrid) else grid
        sheet = replace(given_sheet(model, source, wanted, at), is_own=True)
        if model.pattern is not None and grid.lattice is not None:
            sheet = _in_window(sheet, model.pattern.window)
        return sheet
    if lost := [name for name in model.recipe.gridded if name not in at]:
        raise GeogamError(
            f"The model read {listing(lost)} from a grid, which a saved model does not hold. Pass "
            "that to map(), or to load() as grid=."
        )
    is_of_cells = model.pattern is not None or model.recipe.membership is not None
    if not is_of_cells and (regions := _regions(model)) and _are_points_in(model, regions):
        return regions
    if not likely_places(model):
        raise GeogamError(
            "The model has no coordinates or polygons of its own. Give map() a raster, a "
            "GeoDataFrame, or a table with coordinates."
        )
    sites = None if is_of_cells else _sites(model)
    if sites and isinstance(sites.backdrop.shapes, Pixels) and _has_covariates(model, at):
        return sites
    return _over_the_domain(model, min(_CELLS, _CELLS_IN_ALL // panels))


def _in_window(sheet: Sheet, window: shapely.Geometry) -> Sheet:
    """The cells that reach a window, cut off at its edge."""
    cells = sheet.backdrop.shapes
    sheet.backdrop.coast, sheet.backdrop.is_clipped = window, True
    if not isinstance(cells, Pixels):
        return sheet
    x, y = (own.ravel() for own in np.meshgrid(cells.x, cells.y))
    reach = 0.49 * min(np.abs(np.diff(own)).min() for own in (cells.x, cells.y))
    near = shapely.contains_xy(window.buffer(reach), x, y)
    return sheet.take(np.flatnonzero(near[sheet.spots]))


def data_sheet(model: FittedModel) -> Sheet:
    """The shapes that hold the fitted rows."""
    regions = _regions(model)
    sheet = regions if regions and _are_points_in(model, regions) else _sites(model)
    if sheet is None:
        raise GeogamError(
            "The model does not know where its rows are. Give map() the fitted data, with their "
            "coordinates or geometries."
        )
    return sheet


def fitted_points(model: FittedModel) -> tuple[Place, Array] | None:
    """Where each fitted row is, or each point of a pattern, if the model keeps that."""
    if model.pattern is not None:
        return Place(tuple(model.index.names[:2]), model.pattern.system), model.pattern.points
    columns = {key.replace("`", ""): own for key, own in model.observations.frame.columns.items()}
    for place in likely_places(model):
        if all(key in columns and columns[key].ndim == 1 for key in _keys(place)):
            points = np.column_stack([columns[key] for key in _keys(place)])
            return place, model.chart.unbroken(points)
        inputs = model.inputs
        if set(place.names) <= set(inputs.variables) and inputs.frame.size == len(model.index):
            return place, np.column_stack([inputs.frame[name] for name in place.names])
    return None


def fitted_rows_in(model: FittedModel, table: Table) -> Array | None:
    """Where each fitted row is in a table, by its label or else its position; None unless that is
    the fitted data, as far as its responses show.
    """
    key = model.recipe.response
    has_response = all(name in table for name in model.columns_behind([key]))
    if model.sampled or len(table.labels) != model.given_rows or not has_response:
        return None
    given, fitted = model.recipe.frame(table, [key])[key], model.observations.frame[key]
    by_label = [table.labels.get_indexer(model.index)] if table.labels.is_unique else []
    for places in [*by_label, model.positions]:
        if places.min() >= 0 and np.all(given[places] == fitted):
            return places
    return None


def _keys(place: Place) -> list[str]:
    return list(place.names) if len(place.names) == 2 else [f"{place.names[0]}.{a}" for a in "xy"]


def _regions(model: FittedModel) -> Sheet | None:
    """Those of a term, or else the data's own polygons."""
    term, own = region_term(model), model.recipe.polygons
    if term is not None:
        place = Place(("(regions)",), term.basis.smooth.polygons_crs)
        key, shapes = term.basis.keys[0], Polygons(term.basis.smooth.polygons())
        sheet = Sheet.bare(backdrop_of(shapes, place), place, model.observations.frame[key].codes)
        return replace(sheet, known={key: grids.axis(model, term, key, 0)[key]})
    if own is None or model.sampled or len(own) != model.given_rows:
        return None
    place, (shapes, spots) = Place(("(regions)",), crs.crs_of(own)), distinct_polygons(own)
    return Sheet.bare(backdrop_of(shapes, place), place, spots[model.positions])


def _are_points_in(model: FittedModel, regions: Sheet) -> bool:
    """Whether any surface sees each region as one point, and so does not vary within it."""
    assert regions.fitted_spots is not None
    frame, count = model.observations.frame, len(np.unique(regions.fitted_spots))
    return not likely_places(model) or all(len(np.unique(frame[k])) <= count for k in model.sites)


def _sites(model: FittedModel) -> Sheet | None:
    """The fitted rows as cells or dots."""
    if (found := fitted_points(model)) is None:
        return None
    place, (shapes, spots) = found[0], shapes_at(found[1])
    backdrop, mesh = backdrop_of(shapes, place), model.mesh_over(_keys(place))
    if mesh is not None and not isinstance(shapes, Pixels):
        backdrop.coast = mesh.outline
    return Sheet.bare(backdrop, place, spots)


def _has_covariates(model: FittedModel, at: Mapping[str, object]) -> bool:
    """Whether the data hold more than the mesh would: numbers that are not a place or a time."""
    recipe, inputs = model.recipe, model.inputs.variables
    roles = [recipe.response, *filter(None, [recipe.weights]), *recipe.offsets]
    taken = {*model.columns_behind(roles), *profiles.period_columns(model), *at}
    taken.update(name for place in likely_places(model) for name in place.names)
    others = [name for name in inputs if name not in taken]
    return not model.sampled and not all(profiles.is_discrete(model, name) for name in others)


def _over_the_domain(model: FittedModel, count: int) -> Sheet:
    """Cells over the mesh, or over a hull round the data. They overhang its coast."""
    place = likely_places(model)[0]
    mesh = _domain(model, place)
    shapes = Pixels(*grids.lattice(mesh, count, True))
    x, y = (own.ravel() for own in np.meshgrid(shapes.x, shapes.y))
    reach = np.hypot(shapes.x[1] - shapes.x[0], shapes.y[1] - shapes.y[0])
    spots = np.flatnonzero(shapely.contains_xy(mesh.outline.buffer(reach), x, y))
    rows = pd.DataFrame(place.columns(np.column_stack([x, y])[spots]))
    backdrop = replace(backdrop_of(shapes, place), coast=mesh.outline, is_clipped=True)
    known: dict[str, Column] = {}
    if term := region_term(model):
        key, finder = term.basis.keys[0], PolygonFinder(np.array(term.basis.smooth.polygons()))
        levels = model.observations.frame[key].categories
        known[key] = pd.Categorical.from_codes(finder.locate(np.column_stack([x, y])), levels)
    return Sheet(backdrop, place, rows, spots, is_own=True, known=known)


def _domain(model: FittedModel, place: Place) -> Triangulation:
    if mesh := model.mesh_over(_keys(place)):
        return mesh
    if model.pattern is not None and list(place.names) == model.pattern.names:
        return triangulate(model.estimate.family.window, 100, simplify=False)  # type: ignore[attr-defined]
    sites = np.column_stack([model.inputs.frame[name] for name in place.names])
    return grids.hull_round(sites[np.isfinite(sites).all(axis=1)], True)
