"""Survival curves and quantiles of a censored response, allowing for its estimated spread."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from geogam.families.base import Family
from geogam.families.censored import Censored
from geogam.model.posterior import Posterior
from geogam.prediction.intervals import Predictors, normal_quantile
from geogam.prediction.new_rows import NewRows
from geogam.prediction.quantities import CutMoves
from geogam.prediction.survival import chances_from_log_hazards
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property


@dataclass
class ParametricSurvival:
    """It has the methods of `Survival`."""

    posterior: Posterior
    rows: NewRows
    level: float

    @cached_property
    def _given_spread(self) -> tuple[Predictors, CutMoves | None]:
        rows, covariance = self.rows, self.posterior.given_cuts
        eta, variance = rows.predictor.moments(covariance and rows.forecast.covariance(covariance))
        return Predictors(eta + rows.offset, variance), rows.cut_moves(self.posterior)

    def _predictors(self, function: Callable[[Family, Array], Array]) -> Predictors:
        at, moves = self._given_spread
        return moves.widened(function, self.posterior.family, at) if moves else at

    def chances(self, times: Array) -> Array:
        family, found = self.posterior.family, []
        for own in times.T:
            function = partial(_log_hazard, own)
            at = self._predictors(function)
            variance = (
                np.nan_to_num(at.gradient(partial(function, family)) ** 2, posinf=0) * at.covariance
            )
            u = Predictors(function(family, at.eta)[None], variance)
            chances = chances_from_log_hazards(u, self.level, self.posterior.averages)
            found.append(np.where(np.isnan(own), np.nan, chances))
        return np.stack(found, axis=-1)

    def quantiles(self, shares: list[float]) -> Array:
        """A quantile moves with η, so its limits are those of η."""
        family, multiple, found = (
            cast(Censored, self.posterior.family),
            normal_quantile(self.level),
            [],
        )
        for share in shares:
            function = partial(_quantile, share)
            # A count's quantile has steps, so the spread is taken to move it as it moves the mean.
            at = self._predictors(
                (lambda own, eta: own.mean_at(eta)) if family.discrete else function
            )
            fit, ends = (
                function(family, at.eta),
                [function(family, at.eta + z * at.se) for z in (-multiple, multiple)],
            )
            se = np.abs(at.gradient(partial(function, family))[0]) * at.se[0]
            found.append(
                [
                    fit,
                    np.ptp(ends, axis=0) / (2 * multiple) if family.discrete else se,
                    *np.sort(ends, axis=0),
                ]
            )
        return np.stack(found, axis=-1)


def _log_hazard(times: Array, family: Family, eta: Array) -> Array:
    return np.log(-cast(Censored, family).log_survival_at(times, eta))


def _quantile(share: float, family: Family, eta: Array) -> Array:
    return family.law_at(eta, np.ones(eta.shape[1:]), 1.0).quantile(np.array(share))
