"""Posterior draws of predictions, and sums of predictions with their uncertainty."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from geogam.arrays import Array, chunks, row_dots
from geogam.errors import GeogamError, listing, one_of, seed_sequence, warn, whole_number
from geogam.model.fitted import FittedModel
from geogam.model.new_rows import NewRows, Request, per_row
from geogam.model.posterior import Covariance
from geogam.model.predict import MAX_MATRIX_ENTRIES, feasible, interval_table, normal_quantile
from geogam.tables.table import Table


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
    one_of("type", kind, ("response", "link"))
    rows = NewRows.read(
        model, None if new is None else model.recipe.read(new, request.offset), request
    )
    count = whole_number("n", count, 1, max(1, MAX_MATRIX_ENTRIES // max(len(rows.index), 1)))
    covariance, predictor = rows.forecast.covariance(covariance), rows.predictor
    random, family = np.random.default_rng(seed_sequence(seed)), model.estimate.family
    values = np.empty((rows.frame.size, count))
    for part in chunks(count, 20_000_000 // covariance.size):
        coefs = predictor.coef[:, None] + covariance.draw(random, part.stop - part.start)
        values[:, part] = predictor.times(coefs) + rows.offset[:, None]
    if kind == "response":
        values = family.mean(family.link_function.inverse(feasible(family, values)))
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
    """T = Σ a_i μ_i in each group, with the delta method's variance g′V g for g = Σ a_i μ_i′ x_i."""
    family = model.estimate.family
    if family.is_ordinal:
        raise GeogamError("Classes have no total. Sum the probabilities that predict() gives.")
    names = [by] if isinstance(by, str) else by if isinstance(by, list | tuple) else []
    table = None if new is None else model.recipe.read(new, request.offset, area, *names[:20])
    rows = NewRows.read(model, table, request)
    table = table or _fitted_table(model)
    areas, (group, labels) = per_row(model, area, table, "area", 1.0), _groups(table, by, names)
    predictor = rows.predictor
    eta = feasible(family, predictor.moments(None)[0] + rows.offset)
    mu = family.link_function.inverse(eta)
    slopes = np.nan_to_num(areas[rows.usable] * family.link_function.slopes(eta, mu)[0])
    members = sparse.csr_array(
        (slopes, (group[rows.usable], np.arange(len(mu)))), (len(labels), len(mu))
    )
    covariance = rows.forecast.covariance(covariance)
    gradients = (predictor.combined(members[part]) for part in covariance.batches(len(labels)))
    variances = np.array([v for g in gradients for v in row_dots(g.T, covariance.times(g).T)])
    sums = np.bincount(group, np.where(areas == 0, 0, areas * rows.spread(mu)), len(labels))
    if np.isnan(sums).any():
        warn(
            f"The total is NaN for {listing(labels[np.isnan(sums)], 3)}, because some rows have no "
            "prediction or no area. Drop them, or use outside='nearest' for those outside a mesh."
        )
    se = np.where(np.isnan(sums), np.nan, np.sqrt(variances))
    return pd.DataFrame(
        total_limits(sums, se, level, family.mean_range[0] >= 0 and areas.min() >= 0), labels
    )


def total_limits(sums: Array, se: Array, level: float, is_positive: bool) -> dict[str, Array]:
    """Limits for a positive total are symmetric in its logarithm."""
    table = interval_table(sums, se, normal_quantile(level))
    if is_positive:
        factor = np.exp(normal_quantile(level) * se / np.where(sums == 0, 1, sums))
        table["lower"], table["upper"] = sums / factor, sums * factor
    return table


def _fitted_table(model: FittedModel) -> Table:
    """The model's own variables, for `by=` and `area=` to name."""
    frame, variables = model.observations.frame, model.recipe.variables
    columns = {
        key.strip("`"): variables[key].display(c) for key, c in frame.columns.items() if c.ndim == 1
    }
    return Table(pd.DataFrame(columns).set_axis(model.index))


def _groups(table: Table, by: object, names: Sequence[object]) -> tuple[Array, pd.Index]:
    """Each row's group, and the groups' sorted labels."""
    if by is None:
        return np.zeros(len(table.labels), dtype=int), pd.Index(["total"])
    if names and all(isinstance(name, str) and name in table for name in names):
        columns = [table[str(name)].rename(name) for name in names]
    elif isinstance(by, str) or (names and len(names) != len(table.labels)):
        raise GeogamError(f"by={by!r} must name columns of the rows, or be a label for each row.")
    else:
        columns = [table.aligned(by, "by=")]
    grouped = columns[0].groupby(columns, observed=True, dropna=False)
    return grouped.ngroup().to_numpy(), grouped.size().index
