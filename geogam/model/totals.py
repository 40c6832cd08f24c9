"""Posterior draws of predictions, and sums of predictions with their uncertainty."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from geogam.arguments import one_of, seed_sequence, whole_number
from geogam.arrays import Array, chunks, row_dots
from geogam.errors import GeogamError, listing
from geogam.families.base import Family
from geogam.model.intervals import Function, limits_on_scale
from geogam.model.new_rows import NewRows, Request, per_row
from geogam.model.posterior import Covariance
from geogam.model.predict import MAX_MATRIX_ENTRIES, feasible
from geogam.model.state import FittedModel
from geogam.notes import warn
from geogam.tables.table import Table


def _quantity(family: Family, kind: Hashable) -> Function:
    """The function of the linear predictors that `type=` names: the mean, the one predictor, or a
    parameter or class.
    """
    parameters = family.parameters_at(
        np.ones((family.predictors, 0) if family.predictors > 1 else 0)
    )
    kinds = [
        *["response"] * (family.first_class != 0),
        *["link"] * (family.predictors == 1),
        *parameters,
    ]
    one_of("type", kind, kinds)

    def quantity(eta: Array) -> Array:
        if kind == "link":
            return eta
        mu = family.link_function.inverse(feasible(family, eta))
        return family.mean(mu) if kind == "response" else family.parameters_at(mu)[kind]

    return quantity


def draws(
    model: FittedModel,
    new: object,
    count: int,
    kind: str,
    covariance: Covariance,
    seed: int | None,
    request: Request,
) -> pd.DataFrame:
    """g⁻¹(X b + offset) for b from the normal approximation to the posterior."""
    quantity = _quantity(model.estimate.family, kind)
    rows = NewRows.read(
        model, None if new is None else model.recipe.read(new, request.offset), request
    )
    count = whole_number("n", count, 1, max(1, MAX_MATRIX_ENTRIES // max(len(rows.index), 1)))
    covariance, predictor = rows.forecast.covariance(covariance), rows.predictor
    random = np.random.default_rng(seed_sequence(seed))
    values = np.empty((rows.frame.size, count))
    for part in chunks(count, 20_000_000 // covariance.size):
        coefs = predictor.coef[:, None] + covariance.draw(random, part.stop - part.start)
        values[:, part] = quantity(predictor.times(coefs) + rows.offset[..., None])
    return pd.DataFrame(
        rows.spread(values), rows.index, [f"draw_{j + 1}" for j in range(count)], copy=False
    )


def total(
    model: FittedModel,
    new: object,
    area: object,
    by: object,
    level: float,
    covariance: Covariance,
    request: Request,
) -> pd.DataFrame:
    """T = Σ a_i μ_i by group, with the delta method's variance g′Vg for g = Σ a_i μ_i′ x_i."""
    family = model.estimate.family
    if family.has_classes:
        raise GeogamError("Classes have no total. Sum the probabilities that predict() gives.")
    names = [by] if isinstance(by, str) else by if isinstance(by, list | tuple) else []
    table = None if new is None else model.recipe.read(new, request.offset, area, by)
    rows = NewRows.read(model, table, request)
    table = table or _fitted_table(model)
    areas, (group, labels) = per_row(model, area, table, "area", 1.0), _groups(table, by, names)
    predictor = rows.predictor
    eta = feasible(family, predictor.moments(None)[0] + rows.offset)
    mu, slopes = family.mean_and_slopes(eta)
    members = sparse.csr_array(
        (np.nan_to_num(areas[rows.usable]), (group[rows.usable], np.arange(len(mu)))),
        (len(labels), len(mu)),
    )
    covariance = rows.forecast.covariance(covariance)
    gradients = (
        predictor.combined(members[part], np.nan_to_num(slopes))
        for part in covariance.batches(len(labels))
    )
    variances = np.array([v for g in gradients for v in row_dots(g.T, covariance.times(g).T)])
    sums = np.bincount(group, np.where(areas == 0, 0, areas * rows.spread(mu)), len(labels))
    if np.isnan(sums).any():
        warn(
            f"The total is NaN for {listing(labels[np.isnan(sums)], 3)}, because some rows have no "
            "prediction or no area. Drop them, or use outside='nearest' for those outside a mesh."
        )
    se = np.where(np.isnan(sums), np.nan, np.sqrt(variances))
    is_positive = (family.is_positive or family.mean_range[0] >= 0) and areas.min(initial=0) >= 0
    return pd.DataFrame(
        limits_on_scale(sums, se, level, "log" if is_positive else "identity"), labels
    )


def _fitted_table(model: FittedModel) -> Table:
    """The model's own variables, for `by=` and `area=` to name."""
    frame, inputs = model.observations.frame, model.recipe.inputs
    known = [(frame, model.recipe.variables)]
    if inputs is not None and inputs.frame.size == frame.size:
        known.append((inputs.frame, inputs.variables))
    columns = {
        key.strip("`"): variables[key].display(column)
        for own, variables in known
        for key, column in own.columns.items()
        if key in variables and column.ndim == 1
    }
    return Table(pd.DataFrame(columns).set_axis(model.index))


def _groups(table: Table, by: object, names: Sequence[object]) -> tuple[Array, pd.Index]:
    """Each row's group, and the groups' sorted labels."""
    if by is None:
        return np.zeros(len(table.labels), dtype=int), pd.Index(["total"])
    if names and all(isinstance(name, str) and name in table for name in names):
        columns = [table[str(name)].rename(name) for name in names]
    elif isinstance(by, str) or (names and len(names) != len(table.labels)):
        raise GeogamError(
            f"by={by!r} must name columns of the rows, or be a label for each row. A fit keeps "
            "only its own variables, so for others pass the table."
        )
    else:
        columns = [table.aligned(by, "by=")]
    grouped = columns[0].groupby(columns, observed=True, dropna=False)
    return grouped.ngroup().to_numpy(), grouped.size().index
