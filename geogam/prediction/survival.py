"""A Cox model's survival curves, and the times at which they cross a level.

A row survives to t with the probability exp(−e^u), where u = η + log Λ₀(t) for Breslow's baseline
Λ₀. The baseline moves with the coefficients, by −a(t) = ∂log Λ₀/∂b, so (Tsiatis 1981)

    var u = Σ_{t_k ≤ t} d_k/(D_k Λ₀)² + (x − a)′ V (x − a).

Limits are symmetric in u.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geogam.errors import GeogamError
from geogam.families.cox import CoxPH
from geogam.families.risk_sets import Hazards
from geogam.formula.operators import in_days
from geogam.model.linear_predictor import LinearPredictor
from geogam.model.posterior import Posterior
from geogam.model.state import FittedModel
from geogam.prediction.intervals import PARTS, Predictors, normal_quantile
from geogam.prediction.new_rows import NewRows, per_row
from geogam.tables.columns import as_numbers, typed
from geogam.tables.table import Table
from geogam.utils.arrays import Array, chunks, row_dots
from geogam.utils.caching import cached_property
from geogam.utils.notes import warn

_MOST_KNOTS = 200
"""a(t) is found at up to this many event times, and interpolated between them."""
_ENTRIES_AT_ONCE = 4_000_000


@dataclass
class _Baseline:
    """One stratum's. Its distinct event times are numbered from zero, and −1 is before them."""

    posterior: Posterior
    hazards: Hazards
    predictor: LinearPredictor
    """Of the stratum's fitted rows."""

    @cached_property
    def logs(self) -> Array:
        """log Λ₀."""
        return np.log(self.hazards.cumulative) - self.hazards.tops[0]

    @cached_property
    def own_variances(self) -> Array:
        """The first part of var u."""
        hazards = self.hazards
        return hazards.sets.by_time(hazards.jumps / hazards.totals).cumsum() / hazards.cumulative**2

    def moves(self, knots: Array) -> tuple[Array, Array]:
        """V a, as columns, and a′V a."""
        hazards, covariance, found = self.hazards, self.posterior.covariance, []
        assert covariance is not None
        for part in chunks(len(knots), max(_ENTRIES_AT_ONCE // len(hazards.eta), 1)):
            is_past = hazards.sets.time_of[:, None] <= knots[part]
            shares = (
                hazards.shared_out(is_past / hazards.totals[:, None])
                / hazards.cumulative[knots[part]]
            )
            found.append(self.predictor.transposed_times(shares))
        slopes = np.hstack(found)
        moves = covariance.times(slopes)
        return moves, row_dots(slopes.T, moves.T)


@dataclass
class _Curves:
    """Some new rows of one stratum. `shifts` is a′V a − 2 x′V a at the `knots`, for each row."""

    baseline: _Baseline
    eta: Array
    variances: Array
    knots: Array
    shifts: Array | None

    def log_hazards(self, numbers: Array) -> tuple[Array, Array]:
        """u and its variance, at event times that have a row for each of these rows."""
        known = numbers.clip(0)
        u = np.where(numbers < 0, -np.inf, self.eta[:, None] + self.baseline.logs[known])
        if self.shifts is None:
            return u, np.zeros(u.shape)
        places = np.interp(known, self.knots, np.arange(len(self.knots)))
        left, right = (
            np.take_along_axis(self.shifts, side(places).astype(int), 1)
            for side in (np.floor, np.ceil)
        )
        variances = self.variances[:, None] + left + (right - left) * (places % 1)
        return u, np.where(numbers < 0, 0, variances.clip(0) + self.baseline.own_variances[known])

    def crossings(self, level: float, multiple: float) -> Array:
        """The first time at which u + `multiple` sd reaches a level; NaN if it never does. The
        knots are searched first, and then the times between two of them.
        """

        def has_reached(numbers: Array) -> Array:
            u, variances = self.log_hazards(numbers)
            return u + multiple * np.sqrt(variances) >= level

        at_knots = has_reached(np.tile(self.knots, (len(self.eta), 1)))
        first = at_knots.argmax(axis=1)
        low, high = np.r_[-1, self.knots][first], self.knots[first]
        while (high - low > 1).any():
            middle = (low + high + 1) // 2
            is_past = has_reached(middle[:, None])[:, 0] | (middle == high)
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return np.where(at_knots.any(axis=1), self.baseline.hazards.sets.times[high], np.nan)


@dataclass
class Survival:
    """Each method gives `fit`, `se`, `lower` and `upper`, as (4, rows, columns)."""

    posterior: Posterior
    rows: NewRows
    level: float

    @cached_property
    def _fitted(self) -> tuple[LinearPredictor, Array]:
        """The fitted rows, and the log of their mean risk."""
        model, posterior = self.posterior.model, self.posterior
        predictor = LinearPredictor.of(model, model.terms, model.observations.frame)
        eta, variances = predictor.moments(posterior.covariance if posterior.averages else None)
        return predictor, (eta + model.observations.offset + variances[0] / 2)[0]

    def _strata(self) -> Iterator[tuple[Array, _Baseline | None, float]]:
        """Each stratum's new rows, its baseline if it has events, and the end of its follow-up."""
        model, (predictor, eta) = self.posterior.model, self._fitted
        data, family = model.observations, model.estimate.family
        assert isinstance(family, CoxPH)
        codes = model.recipe.stratum_codes(self.rows.frame)
        for code in np.unique(codes):
            own = np.flatnonzero((data.y["stratum"] == code) & (data.weights > 0))
            y, baseline = data.y[own], None
            if y["event"].any():
                hazards = family.hazards(y, eta[own], data.weights[own])
                baseline = _Baseline(self.posterior, hazards, predictor.take(own))
            yield np.flatnonzero(codes == code), baseline, y["stop"].max(initial=-np.inf)

    def _curves(
        self, own: Array, baseline: _Baseline, wanted: Array
    ) -> Iterator[tuple[Array, _Curves]]:
        """A few of the new rows at a time, with their curves at the event times `wanted`."""
        rows, covariance = self.rows, self.posterior.covariance
        knots = wanted
        if len(wanted) > _MOST_KNOTS:  # a(t) changes fastest among the first and the last events
            angles = np.linspace(0, np.pi, _MOST_KNOTS)
            knots = wanted[
                np.unique(np.round((1 - np.cos(angles)) / 2 * (len(wanted) - 1)).astype(int))
            ]
        if covariance is not None:
            moves, squares = baseline.moves(knots)
            moves, covariance = rows.forecast.extended(moves), rows.forecast.covariance(covariance)
        for some in (own[part] for part in chunks(len(own), _ENTRIES_AT_ONCE // len(knots))):
            predictor = LinearPredictor.of(rows.model, rows.terms, rows.frame.take(some))
            eta, variances = predictor.moments(covariance)
            shifts = None if covariance is None else squares - 2 * predictor.times(moves)[0]
            yield (
                some,
                _Curves(baseline, (eta + rows.offset[:, some])[0], variances[0, 0], knots, shifts),
            )

    def chances(self, times: Array) -> Array:
        """Of surviving beyond some (rows, columns) times."""
        u, variances, late = np.full(times.shape, -np.inf), np.zeros(times.shape), np.isnan(times)
        for own, baseline, end in self._strata():
            late[own] |= times[own] > end
            if baseline is None:
                continue
            clock = baseline.hazards.sets.times
            numbers = np.searchsorted(clock, times[own] * (1 + 1e-12), "right") - 1
            for some, curves in self._curves(own, baseline, np.unique(numbers.clip(0))):
                u[some], variances[some] = curves.log_hazards(numbers[np.searchsorted(own, some)])
        if count := (late & ~np.isnan(times)).any(axis=1).sum():
            warn(
                f"{count:,} rows get NaN at times after the last that anyone was followed to, "
                "where a Cox model says nothing. Censored('weibull') can go beyond."
            )
        at = Predictors(u.reshape(1, -1), variances.reshape(1, 1, -1))
        found = chances_from_log_hazards(at, self.level, self.posterior.averages)
        return np.where(late, np.nan, found.reshape(len(PARTS), *times.shape))

    def quantiles(self, shares: list[float]) -> Array:
        """The times by which these shares have had the event. Their limits are where those of the
        curve cross (Brookmeyer & Crowley 1982).
        """
        found, multiple = (
            np.full((len(PARTS), self.rows.frame.size, len(shares)), np.nan),
            normal_quantile(self.level),
        )
        for own, baseline, _ in self._strata():
            every = np.arange(len(baseline.logs) if baseline else 0)
            for some, curves in self._curves(own, baseline, every) if baseline else ():
                for place, level in enumerate(np.log(-np.log1p(-np.array(shares)))):
                    fit, lower, upper = (
                        curves.crossings(level, z) for z in (0, multiple, -multiple)
                    )
                    found[:, some, place] = fit, (upper - lower) / (2 * multiple), lower, upper
        return found


def times_asked(model: FittedModel, times: object, table: Table) -> tuple[list[Hashable], Array]:
    """Their names, and (rows, columns) numbers. Text names a column, with a time for each row."""
    if isinstance(times, str):
        return [times], per_row(model, times, table, "times", np.nan)[:, None]
    given = typed(
        times if pd.api.types.is_list_like(times) else [times], "times="
    ).drop_duplicates()
    numbers = as_numbers(in_days(given), "times=")
    if not len(numbers) or np.isnan(numbers).any():
        raise GeogamError("times= needs one or more times, with none missing.")
    return list(given), np.tile(numbers, (len(table.labels), 1))


def chances_from_log_hazards(at: Predictors, level: float, averages: bool) -> Array:
    """exp(−e^u) for a normal u, with its standard error and limits."""

    def chance(u: Array) -> Array:
        return np.exp(-np.exp(u[0]))

    fit, reach = chance(at.eta), normal_quantile(level) * at.se
    se = np.exp(at.eta[0] - np.exp(np.minimum(at.eta[0], 100))) * at.se[0]
    fit, se = at.mean_and_sd(chance) if averages else (fit, se)
    return np.array([fit, se, chance(at.eta + reach), chance(at.eta - reach)])
