"""Tables of the whole model's prediction, or a parametric term's effect, along some columns."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing, suggestion
from geogam.formula.variables import Column, Frame, gaps
from geogam.inference.effects.grids import crossed, curve_points, numeric_keys, telling_values
from geogam.model.covariances import Covariance
from geogam.model.state import FittedModel
from geogam.prediction.intervals import interval_table, normal_quantile
from geogam.tables.table import Table
from geogam.utils.arrays import Array, evenly_thinned, row_dots


def is_discrete(model: FittedModel, name: str) -> bool:
    """Whether a column has only levels, or periods, as far as the model goes."""
    factors = [key for key, variable in model.recipe.variables.items() if variable.kind == "factor"]
    variable = model.inputs.variables[name]
    return (
        variable.kind in ("factor", "truth")
        or name in model.columns_behind(factors)
        and variable.kind == "number"
    )


def require_column(model: FittedModel, name: object) -> str:
    known = list(model.inputs.variables)
    if name not in known:
        raise GeogamError(
            f"{name!r} is not a column that the model uses; those are {listing(known, 20)}."
            + suggestion(name, known)
        )
    return str(name)


def _known_values(model: FittedModel, name: str) -> Column:
    column = model.inputs.frame[require_column(model, name)]
    if column.ndim > 1:
        raise GeogamError(f"{name} is a matrix or points, and cannot be one axis. Use plot().")
    return column[~gaps(column)]


def along(model: FittedModel, name: str, count: int) -> Frame:
    """A column's levels or periods, or else at least `count` steps over its range: enough for any
    curve of it.
    """
    column = _known_values(model, name)
    if isinstance(column, pd.Categorical) or is_discrete(model, name):
        return groups_of(model, name)
    if name in period_columns(model):
        return Frame({name: (periods := evenly_thinned(np.unique(column), count))}, len(periods))
    curves = [t for t in model.terms if model.columns_behind(numeric_keys(model, t)) == [name]]
    size = max((term.size for term in curves), default=0)
    values = curve_points(column, size, count)
    return Frame({name: values}, len(values))


def period_columns(model: FittedModel) -> list[str]:
    """The inputs that are the time of a field."""
    keys = [*(term.basis.period_key for term in model.terms), model.errors.period_key]
    return model.columns_behind(list(filter(None, keys)))


def groups_of(model: FittedModel, name: str, every_period: bool = False) -> Frame:
    """The values of a column that get a curve or a panel each: its levels, or a few that it
    takes.
    """
    column, is_period = _known_values(model, name), name in period_columns(model)
    if isinstance(column, pd.Categorical):
        values = column.unique().sort_values()
    elif is_discrete(model, name) or (is_period and every_period):
        values = np.unique(column)
    else:
        values = telling_values(column, 3, is_period)
    return Frame({name: values}, len(values))


def typical_rows(model: FittedModel, grid: Frame, at: Mapping[str, object]) -> Table:
    """A row for each of the `grid`'s, with the other columns `at` given or typical values."""
    inputs, columns = model.inputs, {}
    for name in at:
        if np.ndim(at[require_column(model, name)]):  # type: ignore[arg-type]
            raise GeogamError(f"at= holds {name} at one value. For several, give by={name!r}.")
    for name in inputs.variables:
        values = (
            grid[name] if name in grid.columns else inputs.typical(name)[np.zeros(grid.size, int)]
        )
        columns[name] = (
            [at[name]] * grid.size
            if name in at and name not in grid.columns
            else inputs.as_given(name, values)
        )
    return Table.read(columns)


def parametric_effect(
    model: FittedModel, keys: tuple[str, ...], label: str, covariance: Covariance, level: float
) -> tuple[pd.DataFrame, Array] | None:
    """A term's effect on a grid of its columns, and its value on each of the sampled rows.

    Effects of factors are from the baseline, and others from their average. None for a term of
    more than one continuous column, or more than two in all.
    """
    inputs, names = model.inputs, model.columns_behind(keys)
    if not names or any(
        name not in inputs.variables or inputs.frame[name].ndim > 1 for name in names
    ):
        return None
    names.sort(key=lambda name: is_discrete(model, name))
    if len(names) > 2 or not all(is_discrete(model, name) for name in names[1:]):
        return None
    grid = reduce(crossed, (along(model, name, 100) for name in names))
    frame = model.recipe.frame(typical_rows(model, grid, {}), model.parametric.example.columns)
    columns, kept = model.parametric.slices[label], model.layout.kept
    live = (kept >= columns.start) & (kept < columns.stop)
    own = model.parametric.matrix(frame)[:, kept[live]]
    fitted = model.parametric.matrix(model.observations.frame.take(inputs.rows))[:, kept[live]]
    centre = fitted.mean(axis=0) * (len(names) == 1 and not is_discrete(model, names[0]))
    mapping, own = model.parametric_map[live], own - centre
    coef = mapping @ model.estimate.coef
    se = np.sqrt(row_dots(own @ (mapping @ covariance.times(mapping.T)), own))
    shown = {name: inputs.variables[name].display(grid[name]) for name in names}
    table = pd.DataFrame(interval_table(own @ coef, se, normal_quantile(level)))
    return pd.concat([pd.DataFrame(shown), table], axis=1), (fitted - centre) @ coef
