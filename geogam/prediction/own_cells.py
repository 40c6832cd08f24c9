"""The rows and the areas that a model of cells predicts and sums by default."""

from __future__ import annotations

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.formula.scope import columns_in
from geogam.model.state import FittedModel
from geogam.prediction.places import places_of
from geogam.rasters.areas import square_degrees
from geogam.rasters.lattice import Lattice, edges_between
from geogam.rasters.places import places_in
from geogam.tables import crs
from geogam.tables.table import Table
from geogam.utils.arrays import Array


def own_cells(model: FittedModel, *arguments: object) -> Table | None:
    """Those within a model's regions, with any columns that some arguments name; None for a model
    of any other kind.
    """
    areas, recipe = model.observations.frame.as_areas, model.recipe
    if areas is None or (membership := recipe.membership) is None:
        return None
    frame = areas.cells.take(membership.order)
    columns = {
        key.strip("`"): recipe.variables[key].display(column)
        for key, column in frame.columns.items()
        if column.ndim == 1
    }
    if membership.cell_weights is not None:
        columns[membership.cell_weights] = areas.cell_weights[membership.order]
    names = {*columns_in(*arguments).names, *recipe.located_by} - set(columns)
    for name in sorted(names) if membership.given else []:
        if membership.given and (column := membership.given.column(name)) is not None:
            columns[name] = column.array
    table = Table(pd.DataFrame(columns).set_axis(membership.labels))
    table.evaluated = frame.columns
    return table


def default_area(model: FittedModel, table: Table | None) -> object:
    """What a table's predictions are multiplied by: for a point pattern, its cells' areas."""
    if (membership := model.recipe.membership) is not None:
        return membership.cell_weights or 1.0
    if model.pattern is None:
        return None
    if table is None:
        return model.observations.weights
    for place in places_in(table, places_of(model)):
        if not crs.conflict(place.system, model.pattern.system) and (
            lattice := Lattice.under(points := place.read(table))
        ):
            return _areas(lattice, points, model.pattern.is_in_degrees)
    raise GeogamError(
        "A point pattern's predictions are per unit of area, and these rows are not the cells of "
        "a grid. Give area=."
    )


def _areas(lattice: Lattice, points: Array, in_degrees: bool) -> Array:
    widths, heights = (np.abs(np.diff(edges_between(own))) for own in (lattice.x, lattice.y))
    row, column = np.divmod(lattice.locate(points), len(widths))
    return widths[column] * heights[row] * (square_degrees(points[:, 1]) if in_degrees else 1)
