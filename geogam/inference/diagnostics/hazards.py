"""Check a Cox model: Schoenfeld's residuals, the test of proportional hazards, and concordance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy

from geogam.errors import GeogamError
from geogam.families.cox import CoxPH
from geogam.families.risk_sets import Hazards
from geogam.model.linear_predictor import LinearPredictor
from geogam.model.state import FittedModel
from geogam.prediction.new_rows import NewRows, Request
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property


@dataclass
class FittedHazards:
    model: FittedModel
    family: CoxPH

    @classmethod
    def of(cls, model: FittedModel, purpose: str) -> FittedHazards:
        if not isinstance(family := model.estimate.family, CoxPH):
            raise GeogamError(f"{purpose} is for a CoxPH fit. Use check() or loo().")
        return cls(model, family)

    @cached_property
    def hazards(self) -> Hazards:
        rows = self.model.observations
        return self.family.hazards(rows.y, self.model.eta[0], rows.weights)

    @cached_property
    def _covariates(self) -> tuple[pd.DataFrame, list[str]]:
        """Each parametric column, and each smooth's fitted values; and the term of each."""
        model, frame = self.model, self.model.observations.frame
        matrix, kept = model.parametric.matrix(frame), model.layout.kept
        columns, terms = {}, []
        for label, own in model.parametric.slices.items():
            for place in kept[(kept >= own.start) & (kept < own.stop)]:
                columns[model.parametric.names[place]] = matrix[:, place]
                terms.append(label)
        for term in (
            own for own in model.terms if own.size and not own.basis.smooth.vanishes_for_new_levels
        ):
            by = term.basis.multiplier(frame)
            columns[term.label] = model.term_moments(term, frame, None)[0] * (
                1 if by is None else by
            )
            terms.append(term.label)
        return pd.DataFrame(columns, range(frame.size), dtype=float), terms

    def _departures(self, values: Array) -> Array:
        """Each event's own values, less their mean over those at risk at its time."""
        sets = self.hazards.sets
        means = sets.by_time(sets.counts[:, None] * self.hazards.means(values))
        return values[sets.event_rows] - (means / sets.time_weights[:, None])[sets.event_times]

    def schoenfeld(self) -> pd.DataFrame:
        table, rows = self._covariates[0], self.hazards.sets.event_rows
        return pd.DataFrame(
            self._departures(table.to_numpy()), self.model.index[rows], table.columns
        )

    def _clock(self, transform: str) -> Array:
        """g(t) at each distinct time."""
        sets, rows = self.hazards.sets, self.model.observations
        if one_of("transform", transform, ("km", "rank", "identity", "log")) == "identity":
            return sets.times
        if transform == "log":
            if sets.times.min() <= 0:
                raise GeogamError("Some events are at time zero, which has no log. Use 'km'.")
            return np.log(sets.times)
        if transform == "rank":
            return scipy.stats.rankdata(rows.y["stop"])[sets.event_rows][
                np.unique(sets.event_times, return_index=True)[1]
            ]
        pooled = rows.y.copy()
        pooled["stratum"] = 0
        plain = CoxPH().hazards(pooled, np.zeros(len(pooled)), 1.0 * (rows.weights > 0))
        before = np.r_[1, np.cumprod(1 - plain.jumps)]
        return 1 - before[np.searchsorted(plain.sets.times, sets.times)]

    def test(self, transform: str) -> pd.DataFrame:
        """The score test of adding z g(t) to η, for each covariate z (Grambsch & Therneau 1994).

        The score is U = Σ g (z − E_k z), over the events. Its variance is Σ d g² Cov_k(z) − C′VC,
        where C = Σ d g Cov_k(x, z) says how much of it the fitted coefficients can take up.
        """
        model, hazards, sets, (table, terms) = (
            self.model,
            self.hazards,
            self.hazards.sets,
            self._covariates,
        )
        if not terms:
            raise GeogamError("The model has no term whose effect could change with time.")
        values = (table - table.mean()).to_numpy()
        values, clock = values / np.maximum(values.std(axis=0), 1e-300), self._clock(transform)
        clock = clock - np.average(clock, weights=sets.time_weights)
        scores = sets.weights[sets.event_rows] * clock[sets.event_times] @ self._departures(values)

        def covariances(factors: Array) -> Array:
            return np.column_stack(
                [hazards.covariances(own, factors[sets.time_of]) for own in values.T]
            )

        predictor = LinearPredictor.of(model, model.terms, model.observations.frame)
        shared = predictor.transposed_times(covariances(clock))
        variance = values.T @ covariances(clock**2) - shared.T @ model.covariance.times(shared)
        groups = {label: np.array(terms) == label for label in terms} | {
            "all": np.ones(len(terms), bool)
        }
        rows = []
        for own in groups.values():
            inverse = np.linalg.pinv(variance[np.ix_(own, own)], 1e-9, hermitian=True)
            statistic, df = (
                scores[own] @ inverse @ scores[own],
                round(np.vdot(inverse, variance[np.ix_(own, own)])),
            )
            rows.append((statistic, df, scipy.stats.chi2.sf(statistic, df)))
        return pd.DataFrame(rows, list(groups), ["statistic", "df", "p_value"])

    def concordance(self, new: object = None) -> float:
        hazards = self.hazards if new is None else self._hazards_of(new)
        agreeing, every = hazards.concordant_pairs()
        return agreeing / every if every else np.nan

    def _hazards_of(self, new: object) -> Hazards:
        recipe = self.model.recipe
        table = recipe.read(new)
        rows = NewRows.read(self.model, table, Request())
        keys = [recipe.response, *recipe.strata, *recipe.offsets, *filter(None, [recipe.weights])]
        frame = recipe.frame(table, keys).take(rows.usable)
        known = frame.complete()
        data = recipe.observations(frame.take(known), self.family, table.labels[rows.usable][known])
        eta = (rows.predictor.moments(None)[0] + rows.offset)[0, known]
        return self.family.hazards(data.y, eta, data.weights)

    def simulated(self, count: int, random: np.random.Generator) -> Array:
        """(rows, count) times of events."""
        rows = self.model.observations
        events = self.family.event_times(rows.y, self.model.eta, rows.weights)
        times = np.column_stack([events.after(rows.y["start"], random) for _ in range(count)])
        return np.where(rows.weights[:, None] > 0, times, np.nan)
