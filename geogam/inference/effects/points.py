"""The many forms of `at=`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import shapely

from geogam.design.terms import Term
from geogam.errors import GeogamError, listing
from geogam.fitting.recipe import refuse_infinities
from geogam.formula.variables import Frame
from geogam.model.state import FittedModel
from geogam.prediction.intervals import PARTS
from geogam.prediction.new_data import NewCells, as_raster, table_with_covariates
from geogam.prediction.on_rasters import at_once, on_cells
from geogam.rasters.results import Result
from geogam.tables.coordinates import as_coordinates, holds_geometries
from geogam.tables.rows import labels_of
from geogam.tables.sources import is_table
from geogam.tables.table import Table


def at_points(
    model: FittedModel,
    label: str,
    at: object,
    work: Callable[[object], pd.DataFrame],
    is_pointwise: bool,
) -> pd.DataFrame | Result:
    """Some work on a term's points, which may be a raster's cells."""
    term = model.term(label)
    needed = model.columns_behind(term.basis.keys)
    if (raster := as_raster(model, at)) is None:
        is_lacking = isinstance(at, pd.DataFrame) and not set(term.names) <= set(at.columns)
        return work(table_with_covariates(model, at, None, needed) if is_lacking else at)

    def on_block(table: Table) -> pd.DataFrame:
        return work(model.recipe.frame(table, term.basis.keys)).filter([*PARTS, "sign"])

    cells = NewCells.read(model, raster, None, needed)
    return on_cells(cells, on_block, "", True, "") if is_pointwise else at_once(cells, on_block)


def read_points(model: FittedModel, term: Term, at: object) -> tuple[Frame, pd.Index]:
    """Accept a table with the term's variables or the columns they come from, or bare values."""
    if holds_geometries(at) or isinstance(at, shapely.Geometry):
        points = as_coordinates(at, "at=", system=model.recipe.crs)
        at = pd.DataFrame(points, labels_of(at), term.names) if len(term.names) == 2 else points
    if not (is_table(at) or isinstance(at, Table)) or isinstance(at, str):
        shape = np.asarray(at, dtype=object).shape
        if len(term.names) == 1 and len(shape) < 2:
            at = {term.names[0]: at}
        elif len(shape) == 2 and shape[1] == len(term.names):
            at = pd.DataFrame(at, columns=term.names)
        else:
            raise GeogamError(
                f"at= needs a table, or an array with a column for each of {listing(term.names)}."
            )
    table, columns = model.recipe.read(at, *term.names), {}
    for name, key in zip(term.names, term.basis.keys):
        if name in table:
            columns[key] = model.recipe.variables[key].convert(table[name], len(table.labels))
        else:
            columns |= model.recipe.frame(table, [key]).columns
    frame = Frame(columns, len(table.labels))
    refuse_infinities(frame, table.labels)
    return frame, table.labels
