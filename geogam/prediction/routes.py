"""Send new data of any kind the right way: a table row by row, and a raster block by block."""

from __future__ import annotations

import secrets
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.families.abilities import has_unordered_classes
from geogam.model.posterior import Posterior
from geogam.model.state import FittedModel
from geogam.prediction.by_term import MAX_MATRIX_ENTRIES
from geogam.prediction.draws import draws
from geogam.prediction.new_data import NewCells, as_raster, table_with_covariates
from geogam.prediction.new_rows import Request, fitted_table, per_row
from geogam.prediction.on_rasters import on_cells, summed_over_cells
from geogam.prediction.own_cells import default_area, own_cells
from geogam.prediction.predict import Prediction
from geogam.prediction.totals import summed
from geogam.prediction.zones import Zones
from geogam.rasters.places import AXIS_WORDS
from geogam.rasters.results import Result
from geogam.tables.table import Table
from geogam.tables.wanted import Wanted
from geogam.utils.arguments import whole_number


def predicted(
    wanted: Prediction, new: object, grid: object, request: Request
) -> pd.Series | pd.DataFrame | Result:
    model = wanted.posterior.model
    arguments = {"offset": request.offset, "weights": wanted.weights, "above": wanted.above}
    if isinstance(wanted.times, str):
        arguments["times"] = wanted.times
    needed = [] if new is None else wanted.settled(request).columns(model)
    if (raster := as_raster(model, new)) is None:
        rows = _rows(model, new, grid, needed, *arguments.values())
        return wanted.run(rows, request)
    cells = NewCells.read(model, raster, grid, needed, may_lack=False, **arguments)
    wanted = replace(wanted, weights=cells.arguments["weights"], above=cells.arguments["above"])
    work = partial(wanted.run, request=_for_cells(request, cells))
    name = "exceedance" if wanted.kind == "exceedance" else "fit"
    has_parts = wanted.se and wanted.kind != "lpmatrix"
    return on_cells(cells, work, name, has_parts, wanted.dimension)


def _rows(
    model: FittedModel, new: object, grid: object, needed: list[str], *arguments: object
) -> object:
    rows = table_with_covariates(model, new, grid, needed, *arguments)
    return own_cells(model, *arguments) if rows is None else rows


def _for_cells(request: Request, cells: NewCells) -> Request:
    return replace(request, offset=cells.arguments["offset"], for_cells=True)


def drawn(
    posterior: Posterior,
    new: object,
    grid: object,
    count: int,
    kind: Hashable,
    seed: int | None,
    request: Request,
) -> pd.DataFrame | Result:
    model = posterior.model
    needed = [] if new is None else request.columns(model)
    if (raster := as_raster(model, new)) is None:
        rows = _rows(model, new, grid, needed, request.offset)
        return draws(posterior, rows, count, kind, seed, request)
    if kind == "response" and has_unordered_classes(posterior.family):
        raise GeogamError("A raster takes the draws of one class at a time. Name it with type=.")
    cells = NewCells.read(model, raster, grid, needed, offset=request.offset)
    if not cells.cells.is_lazy:
        whole_number("n", count, 1, max(1, MAX_MATRIX_ENTRIES // max(cells.cells.size, 1)))
    seed = secrets.randbits(64) if seed is None else seed  # the blocks must share it
    work = partial(_numbered_draws, posterior, count, kind, seed, _for_cells(request, cells))
    return on_cells(cells, work, "draws", False, "draw")


def _numbered_draws(
    posterior: Posterior, count: int, kind: Hashable, seed: int, request: Request, table: Table
) -> pd.DataFrame:
    return draws(posterior, table, count, kind, seed, request).set_axis(range(1, count + 1), axis=1)


def totalled(
    posterior: Posterior,
    new: object,
    grid: object,
    area: object,
    by: object,
    of: object,
    level: float,
    request: Request,
) -> pd.DataFrame:
    model, zones = posterior.model, Zones.of(posterior.model, by)
    needed = [] if new is None else request.columns(model)
    if area is None and model.pattern is None:
        area = default_area(model, None)
    if (raster := as_raster(model, new)) is None:
        rows = _rows(model, new, grid, needed, request.offset, area, by, of)
        if zones is not None or (area is None and model.pattern is not None):
            named = request.offset, area, by, of
            rows, area = _placed_rows(model, rows, area, zones, named)
        return summed(
            posterior, rows, area, by if zones is None else [zones.name], of, level, request
        )
    if zones is not None:
        by, needed = (
            None,
            [*needed, *(zones.likely[0].names if zones.likely else raster.axes or ())],
        )
    arguments = {"offset": request.offset, "area": area, "by": by, "of": of}
    cells = NewCells.read(model, raster, grid, needed, may_lack=False, **arguments)
    return summed_over_cells(posterior, cells, level, _for_cells(request, cells), zones)


def _placed_rows(
    model: FittedModel, rows: object, area: object, zones: Zones | None, named: Sequence[object]
) -> tuple[Table | None, object]:
    """The rows and their areas, where those depend on the rows' coordinates."""
    coordinates = Wanted(frozenset(model.recipe.located_by), words=AXIS_WORDS | {"geometry"})
    table = None if rows is None else model.recipe.read(rows, *named, also=coordinates)
    area = default_area(model, table) if area is None else area
    if zones is None:
        return table, area
    if table is None:
        table = fitted_table(model)
        table.evaluated = model.observations.frame.columns
        if model.pattern is not None:
            nodes = np.column_stack([model.index.get_level_values(axis) for axis in (0, 1)])
            columns = model.pattern.as_given(nodes)
            table = table.with_columns({name: pd.Series(own) for name, own in columns.items()})
    areas = pd.Series(per_row(model, area, table, "area", 1.0))
    return zones.added_to(table.with_columns({"(area)": areas})), "(area)"
