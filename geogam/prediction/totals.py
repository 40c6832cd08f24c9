"""Posterior draws of predictions, and sums of predictions with their uncertainty."""

from __future__ import annotations

import secrets
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse

from geogam.errors import GeogamError, listing
from geogam.families.abilities import has_unordered_classes
from geogam.families.base import Family
from geogam.model.posterior import Covariance
from geogam.model.state import FittedModel
from geogam.prediction.intervals import Function, Predictors, limits_on_scale
from geogam.prediction.new_rows import NewRows, Request, per_row
from geogam.prediction.predict import MAX_MATRIX_ENTRIES, feasible
from geogam.tables.table import Table
from geogam.utils.arguments import one_of, seed_sequence, whole_number
from geogam.utils.arrays import Array, chunks, row_dots
from geogam.utils.notes import warn


def _quantity(family: Family, kind: Hashable) -> Function:
    """The function of the linear predictors that `type=` names: the mean, the one predictor, or a
    parameter or class.
    """
    parameters = family.parameters_at(np.ones((family.predictors, 0)))
    kinds = [
        *["response"] * (not has_unordered_classes(family)),
        *["link"] * (family.predictors == 1),
        *parameters,
    ]
    one_of("type", kind, kinds)

    def quantity(eta: Array) -> Array:
        if kind == "link":
            return eta[0]
        eta = feasible(family, eta)
        return family.mean_at(eta) if kind == "response" else family.parameters_at(eta)[kind]

    return quantity


def draws(
    model: FittedModel,
    new: object,
    count: int,
    kind: Hashable,
    covariance: Covariance,
    seed: int | None,
    request: Request,
) -> pd.DataFrame:
    """g⁻¹(X b + offset) for b from the normal approximation to the posterior."""
    family = model.estimate.family
    seed = secrets.randbits(64) if seed is None else seed  # classes and blocks must share it
    if kind == "response" and has_unordered_classes(family):
        each = partial(draws, model, new, count, covariance=covariance, seed=seed, request=request)
        names = family.parameters_at(np.ones((family.predictors, 0)))
        return pd.concat({name: each(kind=name) for name in names}, names=["class"])
    quantity = _quantity(family, kind)
    table = None if new is None else model.recipe.read(new, request.offset)
    size = model.estimate.count if table is None else len(table.labels)
    count = whole_number("n", count, 1, max(1, MAX_MATRIX_ENTRIES // max(size, 1)))

    def drawn(part: FittedModel) -> pd.DataFrame:
        return _drawn(NewRows.read(part, table, request), quantity, covariance, count, seed)

    return model.by_row(drawn) if table is None else drawn(model)


def _drawn(
    rows: NewRows, quantity: Function, covariance: Covariance, count: int, seed: int
) -> pd.DataFrame:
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
    names = [by] if isinstance(by, str) else by if isinstance(by, list | tuple) else []
    table = None if new is None else model.recipe.read(new, request.offset, area, by)
    rows = NewRows.read(model, table, request)
    table = table or _fitted_table(model)
    areas, (group, labels) = per_row(model, area, table, "area", 1.0), _groups(table, by, names)
    eta = feasible(family, rows.predictor.moments(None)[0] + rows.offset)
    sums = _Sums(rows, rows.forecast.covariance(covariance), areas, group, labels)
    is_positive = family.has_positive_mean or family.has_classes
    scale = "log" if is_positive and areas.min(initial=0) >= 0 else "identity"
    if not family.has_classes:
        return sums.table(family.mean_at(eta), family.mean_slopes_at(eta), level, scale)
    at = Predictors(eta, np.ones((len(eta), *eta.shape)))
    tables = {
        name: sums.table(shares, at.gradient(_quantity(family, name)), level, scale)
        for name, shares in family.parameters_at(eta).items()
    }
    return pd.concat(tables, names=["class"])


@dataclass
class _Sums:
    """Each row's area and group, and the groups' `labels`."""

    rows: NewRows
    covariance: Covariance
    areas: Array
    group: Array
    labels: pd.Index

    def table(self, values: Array, slopes: Array, level: float, scale: str) -> pd.DataFrame:
        """The sums of the usable rows' `values`, whose derivatives in η are `slopes`."""
        rows, areas, count = self.rows, self.areas, len(self.labels)
        places = self.group[rows.usable], np.arange(len(values))
        members = sparse.csr_array(
            (np.nan_to_num(areas[rows.usable]), places), (count, len(values))
        )
        variances: list[float] = []
        for part in self.covariance.batches(count):
            gradients = rows.predictor.combined(members[part], np.nan_to_num(slopes))
            variances.extend(row_dots(gradients.T, self.covariance.times(gradients).T))
        sums = np.bincount(self.group, np.where(areas == 0, 0, areas * rows.spread(values)), count)
        if np.isnan(sums).any():
            warn(
                f"The total is NaN for {listing(self.labels[np.isnan(sums)], 3)}, because some "
                "rows have no prediction or no area. Drop them, or use outside='nearest' for those "
                "outside a mesh."
            )
        se = np.where(np.isnan(sums), np.nan, np.sqrt(variances))
        return pd.DataFrame(limits_on_scale(sums, se, level, scale), self.labels)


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
