"""Predictions, with their standard errors and intervals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy

from geogam.errors import GeogamError
from geogam.families.abilities import has_unordered_classes
from geogam.families.base import Family
from geogam.families.laws import Law
from geogam.families.link_family import LinkFamily, MeanLaw
from geogam.model.posterior import Posterior
from geogam.model.state import FittedModel
from geogam.prediction.by_term import by_term, reported_matrix
from geogam.prediction.estimable import determined_rows
from geogam.prediction.failure_times import ParametricSurvival
from geogam.prediction.intervals import (
    PARTS,
    Predictors,
    Tables,
    interval_table,
    limits_on_scale,
    normal_quantile,
    side_by_side,
)
from geogam.prediction.kriged_errors import kriged
from geogam.prediction.new_rows import NewRows, Request, fitted_table, per_row
from geogam.prediction.quantities import (
    CutMoves,
    Quantity,
    feasible,
    parameter_names,
    warn_of_wide_rows,
)
from geogam.prediction.survival import Survival, times_asked
from geogam.tables.table import Table
from geogam.utils.arguments import number_between, one_of
from geogam.utils.arrays import Array, chunks
from geogam.utils.notes import collecting_notes

KINDS = (
    "response",
    "link",
    "parameters",
    "quantile",
    "exceedance",
    "survival",
    "terms",
    "lpmatrix",
)
_NEW_RESPONSES = 4000


@dataclass
class Prediction:
    """What is to be predicted. `se` says whether standard errors and limits are wanted."""

    kind: str
    posterior: Posterior
    se: bool = False
    interval: str | None = None
    level: float = 0.95
    weights: object = None
    q: object = None
    above: object = None
    times: object = None

    def run(self, new: object, request: Request) -> pd.Series | pd.DataFrame:
        model, steadied = self.posterior.model, self.posterior.steadied
        self._check(model, request)
        if steadied and self.kind not in ("link", "terms", "lpmatrix"):
            return self._with_steadied_limits(steadied, new, request)
        if new is not None:
            return self._run(model, new, request)
        for name, values in (("weights", self.weights), ("above", self.above)):
            if pd.api.types.is_list_like(values):
                model.require_all_rows(f"Matching {name}=", "Pass the rows, or name a column.")
        return model.by_row(lambda part: self._run(part, None, request))

    def settled(self, request: Request) -> Request:
        """The parts of a linear predictor have no offset, and only times need the strata."""
        if self.kind in ("terms", "lpmatrix"):
            return replace(request, with_offset=False)
        return replace(request, with_strata=self.kind in ("survival", "quantile"))

    @property
    def dimension(self) -> str:
        """What a result's several columns are."""
        names = {
            "link": "predictor",
            "terms": "term",
            "lpmatrix": "coefficient",
            "quantile": "q",
            "survival": "times",
        }
        return names.get(self.kind, "class" if self.posterior.family.has_classes else "parameter")

    def without_errors(self) -> Prediction:
        """The same estimate at the mode, alone."""
        return replace(
            self, posterior=Posterior(self.posterior.model, None), se=False, interval=None
        )

    def _with_steadied_limits(
        self, steadied: Posterior, new: object, request: Request
    ) -> pd.Series | pd.DataFrame:
        """The mode's estimate, with a finite posterior's errors and limits that reach to it."""
        table = replace(self, posterior=steadied).run(new, request)
        is_for_response = self.interval == "prediction"
        if not self.se or (is_for_response and self.posterior.family.has_classes):
            return table
        with collecting_notes():
            table["fit"] = fit = self.without_errors().run(new, request)
        if not is_for_response:
            table["lower"] = np.minimum(table["lower"], fit)
            table["upper"] = np.maximum(table["upper"], fit)
        return table

    def _run(self, model: FittedModel, new: object, request: Request) -> pd.Series | pd.DataFrame:
        table = None
        if new is not None:
            table = model.recipe.read(new, request.offset, self.weights, self.above, self.times)
        rows = NewRows.read(model, table, self.settled(request))
        family = model.estimate.family
        if self.kind == "survival" or (self.kind == "quantile" and not family.has_plain_response):
            return self._of_times(rows, table or fitted_table(model))
        gives_parameters = self.kind == "parameters" or (
            self.kind == "response" and family.has_classes and self.interval != "prediction"
        )
        moves = (
            None
            if self.kind in ("link", "terms", "lpmatrix") or family.has_classes
            else rows.cut_moves(self.posterior)
        )
        covariance = (
            self.posterior.given_cuts if gives_parameters or moves else self.posterior.covariance
        )
        covariance = covariance and rows.forecast.covariance(covariance)
        if self.kind == "lpmatrix":
            matrix = rows.spread(reported_matrix(rows))
            return pd.DataFrame(matrix, rows.index, model.coefficient_names)
        if self.kind == "terms":
            return self._framed(rows, by_term(rows, covariance if self.se else None, self.level))
        (eta, variance), noise = rows.predictor.moments(covariance), model.estimate.scale
        if request.kriging:
            eta, variance, noise = kriged(rows.model, rows.frame, eta, covariance)
        at = given_shapes = Predictors(eta + rows.offset, variance)
        if moves:
            at = moves.widened(lambda own, eta: own.mean_at(eta), family, at)
        if self.kind == "exceedance":
            above = per_row(model, self.above, table or fitted_table(model), "above", np.nan)
            chances = Quantity(family).chance_above(at, above[rows.usable])
            return pd.Series(rows.spread(chances), rows.index, name="exceedance")
        if self.kind == "quantile":
            return self._framed(
                rows, self._quantiles(family, at, self._sizes(model, table)[rows.usable], noise)
            )
        if self.kind == "link" and family.predictors > 1:
            each = zip(family.predictor_names, at.eta, at.se)
            return self._framed(
                rows, {name: interval_table(eta, se, self._multiple) for name, eta, se in each}
            )
        if gives_parameters:
            return self._framed(rows, self._parameters(family, at, rows.cut_moves(self.posterior)))
        found = self._one_number(family, at)
        if moves and self.posterior.averages:  # as a total has it
            mean = Quantity(family)
            found["fit"] = mean.mean_and_sd(given_shapes)[0] + moves.effects(mean, at.eta)[1]
        if self.interval == "prediction":
            sizes = self._sizes(model, table)[rows.usable]
            found["lower"], found["upper"] = _prediction_limits(model, at, noise, sizes, self.level)
        if not self.se:
            return pd.Series(rows.spread(found["fit"]), rows.index, name="fit")
        return rows.table(found)

    def _of_times(self, rows: NewRows, table: Table) -> pd.Series | pd.DataFrame:
        """Survival to some times, or the times to which some shares survive."""
        kind = Survival if self.posterior.family.is_relative else ParametricSurvival
        survival = kind(self.posterior, rows, self.level)
        if self.kind == "quantile":
            names = list(np.ravel(np.asarray(self.q, dtype=object)))
            found = survival.quantiles([number_between("q", q, 0, 1) for q in names])
        else:
            names, times = times_asked(rows.model, self.times, table)
            found = survival.chances(times[rows.usable])
        tables = {name: dict(zip(PARTS, found[..., j])) for j, name in enumerate(names)}
        if self.kind == "quantile" or pd.api.types.is_list_like(self.times):
            return self._framed(rows, tables)
        one = rows.table(tables[names[0]])
        return one if self.se else one["fit"]

    def _check(self, model: FittedModel, request: Request) -> None:
        one_of("type", self.kind, KINDS)
        one_of("interval", self.interval, (None, "confidence", "prediction"))
        if self.interval == "prediction" and self.kind != "response":
            raise GeogamError("A prediction interval is for a new response. Use type='response'.")
        if (self.q is None) == (self.kind == "quantile"):
            raise GeogamError("type='quantile' and q= go together, as in q=[0.05, 0.95].")
        if (self.above is None) == (self.kind == "exceedance"):
            raise GeogamError("type='exceedance' and above= go together, as in above=0.2.")
        if (self.times is None) == (self.kind == "survival"):
            raise GeogamError("type='survival' and times= go together, as in times=[1, 5].")
        if self.kind == "survival" and model.estimate.family.has_plain_response:
            raise GeogamError("type='survival' is for CoxPH() and Censored(). Use 'quantile'.")
        if self.interval == "prediction" and model.estimate.family.is_relative:
            raise GeogamError("A hazard ratio has no prediction interval. Use type='quantile'.")
        if self.kind == "exceedance" and self.se:
            raise GeogamError(
                "An exceedance is already a probability. Leave out se= and interval=."
            )
        if self.kind == "exceedance" and model.estimate.family.has_classes:
            raise GeogamError(
                "Classes have no mean to exceed. Use draws(type=) for one class's probability."
            )
        is_ranked = self.kind == "quantile" or self.interval == "prediction"
        if is_ranked and has_unordered_classes(model.estimate.family):
            raise GeogamError("Unordered classes have no quantiles. Use their probabilities.")
        if request.kriging and (not model.errors.is_spatial or self.kind in ("terms", "lpmatrix")):
            raise GeogamError(
                "kriging=True needs a fit with correlation=Matern(...) and type='response'."
            )
        if request.kriging and not all(request.live(model)):
            raise GeogamError("kriging=True cannot be combined with exclude=.")

    @property
    def _multiple(self) -> float:
        return normal_quantile(self.level)

    def _framed(self, rows: NewRows, tables: Tables) -> pd.DataFrame:
        if not self.se:
            return rows.table({name: table["fit"] for name, table in tables.items()})
        return rows.table(side_by_side(tables))

    def _one_number(self, family: Family, at: Predictors) -> dict[str, Array]:
        """The one linear predictor, or the mean."""
        on_link_scale = interval_table(at.eta[0], at.se[0], self._multiple)
        if self.kind == "link":
            return on_link_scale
        quantity = Quantity(family)
        if isinstance(family, LinkFamily) and not family.has_classes:
            found = on_response_scale(family, on_link_scale)
        elif self.posterior.averages and self.se:
            found = at.by_drawing(quantity, self.level)
        else:
            scale = "log" if family.has_positive_mean else "identity"
            found = at.by_delta_method(quantity, self.level, scale)
        return self._averaged(quantity, at, found)

    def _averaged(
        self, quantity: Quantity, at: Predictors, found: dict[str, Array]
    ) -> dict[str, Array]:
        """A table of values at the centre, with the posterior's mean and sd if those are wanted."""
        if not self.posterior.averages:
            return found
        mean, sd = np.where(np.isnan(found["fit"]), np.nan, quantity.mean_and_sd(at))
        warn_of_wide_rows(quantity.family, at, mean)
        return found | {"fit": mean, "se": sd}

    def _parameters(self, family: Family, at: Predictors, moves: CutMoves | None) -> Tables:
        """A class's probability has limits that are symmetric in its logit. Another parameter's are
        those of its own predictor.
        """
        if isinstance(family, LinkFamily) and not family.has_classes:
            return {"mean": self._one_number(family, at)}
        tables: Tables = {}
        for name in parameter_names(family):
            quantity, bend = Quantity(family, name), np.zeros(())
            found = at.by_delta_method(quantity, self.level, "logit")
            by_cuts = np.zeros((0, len(found["fit"])))
            if moves:
                by_cuts, bend = moves.effects(quantity, at.eta)
                se = np.linalg.norm([found["se"], *by_cuts], axis=0)
                found = limits_on_scale(found["fit"], se, self.level, "logit")
            for end, sign in () if family.has_classes else (("lower", -1), ("upper", 1)):
                found[end] = quantity(at.eta + sign * self._multiple * at.se)
            tables[name] = found = self._averaged(quantity, at, found)
            if moves and self.posterior.averages:
                found["fit"] = np.clip(found["fit"] + bend, 0, 1)
                found["se"] = np.linalg.norm([found["se"], *by_cuts], axis=0)
        return tables

    def _quantiles(self, family: Family, at: Predictors, sizes: Array, scale: float) -> Tables:
        tables: Tables = {}
        for q in np.ravel(np.asarray(self.q, dtype=object)):
            share = np.array(number_between("q", q, 0, 1))

            def quantile(
                eta: Array, family: Family = family, scale: float = scale, share: Array = share
            ) -> Array:
                return family.law_at(eta, sizes, scale).quantile(share)

            if not self.se:
                tables[q] = {"fit": quantile(at.eta)}
            elif isinstance(family, LinkFamily):
                tables[q] = self._quantile_limits(quantile, at, scale)
            else:
                tables[q] = at.by_drawing(quantile, self.level)
        return tables

    def _quantile_limits(
        self, quantile: Callable[..., Array], at: Predictors, scale: float
    ) -> dict[str, Array]:
        """With one predictor a quantile moves with it, so its limits are the predictor's. Any
        uncertainty in the scale and the shapes widens each side in quadrature.
        """
        posterior, family, multiple = self.posterior, self.posterior.family, self._multiple
        pairs = [[quantile(at.eta + sign * multiple * at.se) for sign in (-1, 1)]]
        if posterior.log_scale_sd:
            factors = np.exp(np.array([-multiple, multiple]) * posterior.log_scale_sd)
            pairs.append([quantile(at.eta, family, scale * factor) for factor in factors])
        if posterior.shapes and not posterior.cuts:
            pairs += [
                [quantile(at.eta, own) for own in pair]
                for pair in posterior.shapes.families(family, multiple)
            ]
        ends: Array = np.sort(pairs, axis=1)
        fit = quantile(at.eta)
        lower, upper = ends[0]
        if len(pairs) > 1:
            below, above = np.linalg.norm(
                (ends - fit) * (np.sign(ends - fit) == [[-1], [1]]), axis=0
            )
            lower, upper = (
                np.maximum(fit - below, 0 if family.has_positive_mean else -np.inf),
                fit + above,
            )
        return {"fit": fit, "se": (upper - lower) / (2 * multiple), "lower": lower, "upper": upper}

    def _sizes(self, model: FittedModel, table: Table | None) -> Array:
        """The new rows' weights."""
        fitted = model.observations.weights
        if table is None and self.weights is None:
            return fitted
        family = model.estimate.family
        is_weighted = (
            np.any(fitted != 1) and isinstance(family, LinkFamily) and family.has_plain_response
        )
        if self.weights is None and is_weighted:
            raise GeogamError(
                "The model has weights or numbers of trials, so a prediction interval or a "
                "quantile needs the new rows' too. Pass weights=."
            )
        sizes = per_row(
            model, self.weights, table or Table(pd.DataFrame(index=model.index)), "weights", 1.0
        )
        if not (sizes > 0).all():
            raise GeogamError("The weights for a prediction interval must be above zero.")
        return sizes


def fitted_values(model: FittedModel) -> pd.Series | pd.DataFrame:
    """μ for a family with a link, which for ordered classes is the latent mean. Otherwise the
    response's mean, or each class's probability.
    """
    family, rows = model.estimate.family, model.observations
    if family.is_relative or not isinstance(family, LinkFamily):
        found = Prediction("response", Posterior(model, None)).run(None, Request())
        return found if family.has_classes else found.rename("fitted")
    mu, unused = family.mu_at(model.eta).copy(), rows.weights == 0
    is_determined = determined_rows(model, model.terms, rows.frame.take(unused))
    mu[unused] = np.where(is_determined, mu[unused], np.nan)
    return pd.Series(mu, model.index, name="fitted")


def on_response_scale(family: LinkFamily, table: Mapping[str, Array]) -> dict[str, Array]:
    """The limits go through the inverse link, and the standard error through its slope."""
    link, eta = family.link_function, table["fit"]
    ends = [
        link.inverse(np.maximum(table[end], 1e-300) if link.positive else table[end])
        for end in ("lower", "upper")
    ]
    mu = link.inverse(feasible(family, eta))
    se = table["se"] * np.abs(link.slopes(eta, mu)[0])
    return {"fit": mu, "se": se, "lower": np.minimum(*ends), "upper": np.maximum(*ends)}


def _prediction_limits(
    model: FittedModel, at: Predictors, noise: float, weights: Array, level: float
) -> tuple[Array, Array]:
    """Exact for Gaussian models; otherwise quantiles of seeded draws from the predictive law."""
    family, shares = model.estimate.family, [(1 - level) / 2, (1 + level) / 2]
    if family.is_linear:
        reach = scipy.special.stdtrit(model.residual_df, shares[1]) * np.sqrt(
            at.se[0] ** 2 + noise / weights
        )
        return at.eta[0] - reach, at.eta[0] + reach
    random, limits = np.random.default_rng(0), np.full((2, len(weights)), np.nan)
    deviates = scipy.special.ndtri((np.arange(_NEW_RESPONSES) + 0.5) / _NEW_RESPONSES)
    for part in chunks(len(weights), 500) if len(weights) else []:
        law: Law
        if isinstance(family, LinkFamily):
            mu = _possible_means(family, at.eta[0, part, None], at.se[0, part, None] * deviates)
            law = MeanLaw(family, mu, weights[part, None], noise)
        else:
            law = family.law_at(np.tile(at.draws(part), 4), weights[part, None], noise)
        limits[:, part] = np.quantile(law.sample(random), shares, axis=1, method="inverted_cdf")
    return limits[0], limits[1]


def _possible_means(family: LinkFamily, eta: Array, changes: Array) -> Array:
    link, (low, high) = family.link_function, family.mean_range
    mu = link.inverse(
        np.maximum(eta + changes, 1e-8 * np.abs(eta)) if link.positive else eta + changes
    )
    return np.clip(mu, low + 1e-15, min(high - 1e-15, 1e15) if family.discrete else high)
