"""Sums of predictions over groups of rows, and averages that are weighted by them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from geogam.errors import GeogamError, listing
from geogam.families.base import Family
from geogam.model.covariances import Covariance
from geogam.model.linear_predictor import LinearPredictor
from geogam.model.posterior import Posterior
from geogam.model.state import FittedModel
from geogam.prediction.draws import Batch, batches
from geogam.prediction.intervals import PARTS, Predictors, limits_on_scale
from geogam.prediction.new_rows import NewRows, Request, fitted_table, per_row
from geogam.prediction.quantities import (
    Quantity,
    feasible,
    is_impossible,
    parameter_names,
    tail_factors,
    warn_of_wide_rows,
)
from geogam.tables.table import Table
from geogam.utils.arguments import number_between
from geogam.utils.arrays import Array, Matrix, chunks, row_dots
from geogam.utils.caching import cached_property
from geogam.utils.notes import warn
from geogam.utils.parallel import in_threads
from geogam.utils.progress import progress

_FIRST_PAIRS, _PAIRS = 25, 500
_VALUES_AT_ONCE = 1_500_000
_NEARLY_LINEAR = 0.1
"""If the first draws leave their linear part by under this share of its sd, no more are made."""
_MOSTLY_VALID = 0.95
"""With a smaller share of draws that give valid means, the limits are the delta method's."""


def summed(
    posterior: Posterior,
    new: object,
    area: object,
    by: object,
    of: object,
    level: float,
    request: Request,
) -> pd.DataFrame:
    """T = Σ a_i μ_i by group; or if `of` gives values x, their average Σ a_i μ_i x_i / T."""
    model, family = posterior.model, posterior.family
    names = [by] if isinstance(by, str) else by if isinstance(by, list | tuple) else []
    table = None if new is None else model.recipe.read(new, request.offset, area, by, of)
    rows = NewRows.read(model, table, request)
    table = table or fitted_table(model)
    areas, (group, labels) = per_row(model, area, table, "area", 1.0), _groups(table, by, names)
    columns = _averaged_columns(model, of, table)
    sums = _Sums(posterior, rows, areas, group, labels, number_between("level", level, 0, 1))

    def of_quantity(quantity: Quantity) -> pd.DataFrame:
        if isinstance(columns, dict):
            return pd.concat(
                {name: sums.table(quantity, x) for name, x in columns.items()}, names=["of"]
            )
        return sums.table(quantity, columns)

    if not family.has_classes:
        return of_quantity(Quantity(family))
    tables = {name: of_quantity(Quantity(family, name)) for name in parameter_names(family)}
    return pd.concat(tables, names=["class"])


def _averaged_columns(
    model: FittedModel, of: object, table: Table
) -> dict[str, Array] | Array | None:
    if isinstance(of, list | tuple) and of and all(isinstance(name, str) for name in of):
        return {name: per_row(model, name, table, "of", np.nan) for name in of}
    return None if of is None else per_row(model, of, table, "of", np.nan)


@dataclass
class _Statistic:
    """Some groups' sums A μ; or with `weighting` B, their ratios A μ / B μ."""

    members: Matrix
    weighting: Matrix | None

    def __call__(self, values: Array) -> Array:
        sums = self.members @ values
        return sums if self.weighting is None else sums / (self.weighting @ values)

    def slopes(self, values: Array) -> Matrix:
        """Its derivatives in each row's μ."""
        if self.weighting is None:
            return self.members
        centred = self.members - sparse.diags_array(self(values)) @ self.weighting
        return sparse.diags_array(1 / (self.weighting @ values)) @ centred


@dataclass
class _Sums:
    """Each row's area and group, and the groups' `labels`. No group's result depends on another."""

    posterior: Posterior
    rows: NewRows
    areas: Array
    group: Array
    labels: pd.Index
    level: float

    @cached_property
    def covariance(self) -> Covariance:
        assert self.posterior.given_cuts is not None
        return self.rows.forecast.covariance(self.posterior.given_cuts)

    @cached_property
    def _is_skewed(self) -> bool:
        """Whether the limits need draws."""
        return self.posterior.averages and not self.posterior.family.is_linear

    @cached_property
    def at(self) -> Predictors:
        eta, variances = self.rows.predictor.moments(self.covariance if self._is_skewed else None)
        return Predictors(feasible(self.posterior.family, eta + self.rows.offset), variances)

    def table(self, quantity: Quantity, x: Array | None) -> pd.DataFrame:
        rows, count = self.rows, len(self.labels)
        values = quantity.mean_and_sd(self.at)[0] if self._is_skewed else quantity(self.at.eta)
        warn_of_wide_rows(quantity.family, self.at, values * self.areas[rows.usable])
        by_cuts = np.zeros((0, len(values)))
        if moves := rows.cut_moves(self.posterior):
            by_cuts, bend = moves.effects(quantity, self.at.eta)
            values = values + bend * self._is_skewed
        factors = self.areas if x is None else self.areas * x
        terms = np.where(self.areas == 0, 0, factors * rows.spread(values))
        is_known = np.bincount(self.group, np.isnan(terms), count) == 0
        if x is not None:
            self._require_weights(self.areas * rows.spread(values))
        if not is_known.all():
            warn(
                f"The {'total' if x is None else 'average'} is NaN for "
                f"{listing(self.labels[~is_known], 3)}, because some rows have no prediction or a "
                "missing value. Drop them, or use outside='nearest' for those outside a mesh."
            )
        counted = np.flatnonzero((is_known[self.group] & (self.areas != 0))[rows.usable])
        places = self.group[rows.usable][counted], counted
        members, weighting = (
            sparse.csr_array((own[rows.usable][counted], places), (count, len(values)))
            for own in (factors, self.areas)
        )
        found = np.full((count, len(PARTS)), np.nan)
        with progress("Summing", len(self.covariance.batches(count))) as bar:
            for part in self.covariance.batches(count):
                own = np.unique(weighting[part].indices)
                statistic = _Statistic(
                    members[part][:, own], None if x is None else weighting[part][:, own]
                )
                found[part] = self._summary(quantity, statistic, own, values[own], by_cuts[:, own])
                bar.update()
        return pd.DataFrame(np.where(is_known[:, None], found, np.nan), self.labels, list(PARTS))

    def _require_weights(self, weights: Array) -> None:
        if (weights < 0).any():
            raise GeogamError(
                f"average() weights each row by its prediction times its area, and "
                f"{(weights < 0).sum():,} of those are below zero. For the mean of the predictions "
                "themselves, use total() with area= one over the number of rows."
            )

    def _summary(
        self, quantity: Quantity, statistic: _Statistic, own: Array, values: Array, by_cuts: Array
    ) -> Array:
        """(groups, 4) for the groups that have the rows `own`, whose estimates are `values`.

        The delta method's variance is g′Vg, for the statistic's gradient g in the coefficients.
        """
        family, predictor, at = quantity.family, self.rows.predictor.take(own), self.at.take(own)
        fit, slopes, in_eta = statistic(values), statistic.slopes(values), quantity.slopes(at.eta)
        gradients = predictor.combined(slopes, in_eta)
        linear_sd = np.sqrt(row_dots(gradients.T, self.covariance.times(gradients).T))
        se = np.hypot(linear_sd, np.linalg.norm(slopes @ by_cuts.T, axis=1))
        is_sum = statistic.weighting is None and (family.has_positive_mean or family.has_classes)
        by_log = is_sum & ((statistic.members < 0).sum(axis=1) == 0) & (fit > 0)
        straight, logged = (
            np.column_stack(list(limits_on_scale(fit, se + 0 * fit, self.level, scale).values()))
            for scale in ("identity", "log")
        )
        found = np.where(by_log[:, None], logged, straight)
        if not (self._is_skewed and len(own)):
            return found
        draw = partial(self._drawn, quantity, statistic, predictor, at, gradients)
        drawn, linear = draw(_FIRST_PAIRS)
        beyond_linear = np.sqrt(np.mean((drawn - fit[:, None] - linear) ** 2, axis=1))
        is_bent = ~(beyond_linear <= _NEARLY_LINEAR * linear_sd)
        if not is_bent.any():
            return found
        drawn, linear = draw(_PAIRS)
        is_valid, tail = np.isfinite(drawn).mean(axis=1) > _MOSTLY_VALID, (1 - self.level) / 2
        for j in np.flatnonzero(is_bent & is_valid & (linear_sd > 0)):
            evened = _evened(drawn[j], linear[j] / linear_sd[j], by_log[j])
            found[j, 1:] = evened.std(), *np.quantile(evened, [tail, 1 - tail], method="hazen")
        return found

    def _drawn(
        self,
        quantity: Quantity,
        statistic: _Statistic,
        predictor: LinearPredictor,
        at: Predictors,
        gradients: Array,
        pairs: int,
    ) -> tuple[Array, Array]:
        """Draws of the statistic and of its linear part, each (groups, draws).

        Every draw of the coefficients serves twice, as itself and as its mirror image.
        """
        family, centre = quantity.family, at.eta[..., None]
        factors = tail_factors(family, at)
        narrowed = np.nonzero(factors < 1)
        drawn, linear = np.empty((2, gradients.shape[1], 2, pairs))

        def fill(batch: Batch) -> None:
            moves = predictor.times(batch.departures)
            moves[narrowed] *= factors[narrowed][:, None]
            for side, eta in enumerate((centre + moves, centre - moves)):
                values = batch.values(quantity, _valid(family, eta), mirrored=bool(side))
                drawn[:, side, batch.part] = statistic(values)
                linear[:, side, batch.part] = (-1) ** side * gradients.T @ batch.given_cuts

        for batch in batches(self.posterior, self.rows.forecast, pairs, seed=0):
            parts = chunks(batch.departures.shape[1], max(_VALUES_AT_ONCE // at.eta.size, 2))
            list(in_threads(fill, [batch.take(part) for part in parts]))
        return drawn.reshape(len(drawn), -1), linear.reshape(len(drawn), -1)


def _valid(family: Family, eta: Array) -> Array:
    """η, with NaN where the link gives no valid mean."""
    invalid = is_impossible(family, eta)
    return np.where(invalid, np.nan, eta) if invalid.any() else eta


def _evened(drawn: Array, linear: Array, by_log: bool) -> Array:
    """A statistic's valid draws, with most of their Monte Carlo error taken out.

    Its standardised `linear` part is exactly normal. Each draw is moved along its regression on
    that part, as far as makes the part's values the normal scores of their ranks.
    """
    scores = scipy.special.ndtri((np.argsort(np.argsort(linear)) + 0.5) / len(linear))
    values = np.log(np.maximum(drawn, 1e-300)) if by_log else drawn
    valid = np.isfinite(values)
    values, centred = values[valid], linear[valid] - linear[valid].mean()
    values = values + values @ centred / (centred @ centred) * (scores - linear)[valid]
    return np.exp(values) if by_log else values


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
