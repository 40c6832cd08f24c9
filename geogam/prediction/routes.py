"""Send new data of any kind the right way: a table row by row, and a raster block by block."""

from __future__ import annotations

import secrets
from collections.abc import Hashable
from dataclasses import replace
from functools import partial

import pandas as pd

from geogam.errors import GeogamError
from geogam.families.abilities import has_unordered_classes
from geogam.model.posterior import Posterior
from geogam.prediction.by_term import MAX_MATRIX_ENTRIES
from geogam.prediction.draws import draws
from geogam.prediction.new_data import NewCells, as_raster, table_with_covariates
from geogam.prediction.new_rows import Request
from geogam.prediction.on_rasters import on_cells, summed_over_cells
from geogam.prediction.predict import Prediction
from geogam.prediction.totals import summed
from geogam.rasters.results import Result
from geogam.tables.table import Table
from geogam.utils.arguments import whole_number


def predicted(
    wanted: Prediction, new: object, grid: object, request: Request
) -> pd.Series | pd.DataFrame | Result:
    model = wanted.posterior.model
    arguments = {"offset": request.offset, "weights": wanted.weights, "above": wanted.above}
    needed = [] if new is None else wanted.settled(request).columns(model)
    if (raster := as_raster(model, new)) is None:
        rows = table_with_covariates(model, new, grid, needed, *arguments.values())
        return wanted.run(rows, request)
    cells = NewCells.read(model, raster, grid, needed, may_lack=False, **arguments)
    wanted = replace(wanted, weights=cells.arguments["weights"], above=cells.arguments["above"])
    work = partial(wanted.run, request=_for_cells(request, cells))
    name = "exceedance" if wanted.kind == "exceedance" else "fit"
    has_parts = wanted.se and wanted.kind != "lpmatrix"
    return on_cells(cells, work, name, has_parts, wanted.dimension)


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
        rows = table_with_covariates(model, new, grid, needed, request.offset)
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
    model = posterior.model
    needed = [] if new is None else request.columns(model)
    if (raster := as_raster(model, new)) is None:
        rows = table_with_covariates(model, new, grid, needed, request.offset, area, by, of)
        return summed(posterior, rows, area, by, of, level, request)
    arguments = {"offset": request.offset, "area": area, "by": by, "of": of}
    cells = NewCells.read(model, raster, grid, needed, may_lack=False, **arguments)
    return summed_over_cells(posterior, cells, level, _for_cells(request, cells))
