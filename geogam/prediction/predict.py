"""Predictions, with their standard errors and intervals."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

from geogam.design.terms import Term
from geogam.errors import GeogamError
from geogam.families.abilities import has_unordered_classes
from geogam.families.base import Family
from geogam.families.laws import Law
from geogam.families.link_family import LinkFamily, MeanLaw
from geogam.formula.variables import Frame
from geogam.model.posterior import Covariance
from geogam.model.state import FittedModel
from geogam.prediction.estimable import determined_rows
from geogam.prediction.intervals import Predictors, interval_table, normal_quantile, side_by_side
from geogam.prediction.kriged_errors import kriged
from geogam.prediction.new_rows import NewRows, Request, per_row
from geogam.tables.table import Table
from geogam.utils.arguments import number_between, one_of
from geogam.utils.arrays import Array, chunks, row_dots
from geogam.utils.notes import warn

MAX_MATRIX_ENTRIES = 500_000_000
KINDS = ("response", "link", "parameters", "quantile", "terms", "lpmatrix")
_NEW_RESPONSES = 4000
Tables = dict[Hashable, dict[str, Array]]


@dataclass
class Prediction:
    """What is to be predicted. `covariance` is None if standard errors are not wanted."""

    kind: str
    covariance: Covariance | None = None
    interval: str | None = None
    level: float = 0.95
    weights: object = None
    q: object = None

    def run(self, model: FittedModel, new: object, request: Request) -> pd.Series | pd.DataFrame:
        self._check(model, request)
        if new is not None:
            return self._run(model, new, request)
        if pd.api.types.is_list_like(self.weights):
            model.require_all_rows("Matching weights=", "Pass the rows, or name a column.")
        return model.by_row(lambda part: self._run(part, None, request))

    def _run(self, model: FittedModel, new: object, request: Request) -> pd.Series | pd.DataFrame:
        table = None if new is None else model.recipe.read(new, request.offset, self.weights)
        rows = NewRows.read(model, table, replace(request, with_offset=self.kind in KINDS[:4]))
        covariance = self.covariance and rows.forecast.covariance(self.covariance)
        if self.kind == "lpmatrix":
            matrix = rows.spread(_reported_matrix(rows))
            return pd.DataFrame(matrix, rows.index, model.coefficient_names)
        if self.kind == "terms":
            return self._framed(rows, _by_term(rows, covariance, self.level))
        (eta, variance), noise = rows.predictor.moments(covariance), model.estimate.scale
        if request.kriging:
            eta, variance, noise = kriged(rows.model, rows.frame, eta, covariance)
        at, family = Predictors(eta + rows.offset, variance), model.estimate.family
        if self.kind == "quantile":
            return self._framed(
                rows, self._quantiles(family, at, self._sizes(model, table)[rows.usable], noise)
            )
        if self.kind == "link" and family.predictors > 1:
            each = zip(family.predictor_names, at.eta, at.se)
            return self._framed(
                rows, {name: interval_table(eta, se, self._multiple) for name, eta, se in each}
            )
        if self.kind == "parameters" or (
            self.kind == "response" and family.has_classes and self.interval != "prediction"
        ):
            return self._framed(rows, self._parameters(model, at))
        found = self._one_number(family, at)
        if self.interval == "prediction":
            sizes = self._sizes(model, table)[rows.usable]
            found["lower"], found["upper"] = _prediction_limits(model, at, noise, sizes, self.level)
        if covariance is None:
            return pd.Series(rows.spread(found["fit"]), rows.index, name="fit")
        return rows.table(found)

    def _check(self, model: FittedModel, request: Request) -> None:
        one_of("type", self.kind, KINDS)
        one_of("interval", self.interval, (None, "confidence", "prediction"))
        if self.interval == "prediction" and self.kind != "response":
            raise GeogamError("A prediction interval is for a new response. Use type='response'.")
        if (self.q is None) == (self.kind == "quantile"):
            raise GeogamError("type='quantile' and q= go together, as in q=[0.05, 0.95].")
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
        if self.covariance is None:
            return rows.table({name: table["fit"] for name, table in tables.items()})
        return rows.table(side_by_side(tables))

    def _one_number(self, family: Family, at: Predictors) -> dict[str, Array]:
        """The one linear predictor, or the mean."""
        on_link_scale = interval_table(at.eta[0], at.se[0], self._multiple)
        if self.kind == "link":
            return on_link_scale
        if isinstance(family, LinkFamily) and not family.has_classes:
            return on_response_scale(family, on_link_scale)
        scale = "log" if family.has_positive_mean else "identity"
        return at.by_delta_method(family.mean_at, self.level, scale)

    def _parameters(self, model: FittedModel, at: Predictors) -> Tables:
        """A class's probability has limits that are symmetric in its logit, with any cuts taken as
        known. Another parameter's are those of its own predictor.
        """
        family = model.estimate.family
        if isinstance(family, LinkFamily) and not family.has_classes:
            return {"mean": self._one_number(family, at)}

        def parameter(name: Hashable, eta: Array) -> Array:
            return family.parameters_at(eta)[name]

        tables: Tables = {}
        for name in family.parameters_at(at.eta[..., :0]):
            tables[name] = at.by_delta_method(partial(parameter, name), self.level, "logit")
            for end, sign in () if family.has_classes else (("lower", -1), ("upper", 1)):
                tables[name][end] = parameter(name, at.eta + sign * self._multiple * at.se)
        return tables

    def _quantiles(self, family: Family, at: Predictors, sizes: Array, scale: float) -> Tables:
        """With one predictor a quantile moves with it, so its limits are the predictor's."""
        tables: Tables = {}
        for q in np.ravel(np.asarray(self.q, dtype=object)):

            def quantile(eta: Array, q: float = number_between("q", q, 0, 1)) -> Array:
                return family.law_at(eta, sizes, scale).quantile(np.array(q))

            if self.covariance is None:
                tables[q] = {"fit": quantile(at.eta)}
            elif not isinstance(family, LinkFamily):
                tables[q] = at.by_drawing(quantile, self.level)
            else:
                ends = [quantile(at.eta + sign * self._multiple * at.se) for sign in (-1, 1)]
                se = np.abs(ends[1] - ends[0]) / (2 * self._multiple)
                tables[q] = {
                    "fit": quantile(at.eta),
                    "se": se,
                    "lower": np.minimum(*ends),
                    "upper": np.maximum(*ends),
                }
        return tables

    def _sizes(self, model: FittedModel, table: Table | None) -> Array:
        """The new rows' weights."""
        fitted = model.observations.weights
        if table is None and self.weights is None:
            return fitted
        is_weighted = np.any(fitted != 1) and isinstance(model.estimate.family, LinkFamily)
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
    if not isinstance(family, LinkFamily):
        found = Prediction("response").run(model, None, Request())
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


def feasible(family: Family, eta: Array) -> Array:
    """η, with NaN wherever its link gives no valid mean."""
    if not isinstance(family, LinkFamily):
        return eta
    mu, (low, high) = family.link_function.inverse(eta), family.mean_range
    invalid = (mu < low) | (mu > high) | ((eta <= 0) & family.link_function.positive)
    if invalid.any():
        warn(f"{invalid.sum():,} rows have no valid mean under the {family.link} link and get NaN.")
    return np.where(invalid, np.nan, eta)


def _multiplier(term: Term, frame: Frame) -> Array:
    by = term.basis.multiplier(frame)
    return np.ones(frame.size) if by is None else by


def _parametric_matrix(model: FittedModel, frame: Frame) -> Array:
    parametric = model.parametric
    return parametric.matrix(frame) if frame.size else np.zeros((0, len(parametric.names)))


def _reported_matrix(rows: NewRows) -> Array:
    model, frame = rows.model, rows.frame
    if rows.forecast.mapping is not None:
        raise GeogamError(
            "A period that was not fitted has no coefficients, and so no type='lpmatrix'. Use "
            "draws() or total()."
        )
    if frame.size * model.coordinates.size > MAX_MATRIX_ENTRIES:
        raise GeogamError(
            f"That matrix would pass {MAX_MATRIX_ENTRIES:,} entries. Ask for fewer rows at a time."
        )
    blocks = [_parametric_matrix(model, frame)[:, model.layout.kept]]
    for term in model.terms:
        if term in rows.terms and frame.size:
            blocks.append(model.term_matrix(term, frame) * _multiplier(term, frame)[:, None])
        else:
            blocks.append(np.zeros((frame.size, term.size)))
    return np.hstack(blocks)


def _by_term(rows: NewRows, covariance: Covariance | None, level: float) -> Tables:
    model, frame = rows.model, rows.frame
    matrix, kept, parts = _parametric_matrix(model, frame), model.layout.kept, {}
    for label, columns in model.parametric.slices.items():
        live = (kept >= columns.start) & (kept < columns.stop)
        own, mapping = matrix[:, kept[live]], model.parametric_map[live]
        spread = own * 0 if covariance is None else own @ (mapping @ covariance.times(mapping.T))
        parts[label] = own @ (mapping @ model.estimate.coef), row_dots(spread, own)
    for term in rows.terms:
        values, variances = model.term_moments(term, frame, covariance)
        by = _multiplier(term, frame)
        parts[term.label] = values * by, variances * by**2
    multiple = normal_quantile(level)
    return {label: interval_table(v, np.sqrt(var), multiple) for label, (v, var) in parts.items()}


def _prediction_limits(
    model: FittedModel, at: Predictors, noise: float, weights: Array, level: float
) -> tuple[Array, Array]:
    """Exact for Gaussian models; otherwise quantiles of seeded draws from the predictive law."""
    family, shares = model.estimate.family, [(1 - level) / 2, (1 + level) / 2]
    if family.is_linear:
        reach = stats.t.ppf(shares[1], model.residual_df) * np.sqrt(at.se[0] ** 2 + noise / weights)
        return at.eta[0] - reach, at.eta[0] + reach
    random, limits = np.random.default_rng(0), np.full((2, len(weights)), np.nan)
    deviates = stats.norm.ppf((np.arange(_NEW_RESPONSES) + 0.5) / _NEW_RESPONSES)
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
