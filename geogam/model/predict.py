"""Predictions, with their standard errors and intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from geogam.arrays import Array, chunks, row_dots
from geogam.design.terms import Term
from geogam.errors import GeogamError, number_between, one_of, warn
from geogam.families.base import Family
from geogam.formula.variables import Frame
from geogam.model.fitted import FittedModel
from geogam.model.kriging import kriged
from geogam.model.new_rows import NewRows, Request, per_row
from geogam.model.posterior import Covariance
from geogam.tables.table import Table

MAX_MATRIX_ENTRIES = 500_000_000
_DRAWS = 4000


def normal_quantile(level: float) -> float:
    return float(stats.norm.ppf((1 + number_between("level", level, 0, 1)) / 2))


def interval_table(fit: Array, se: Array, multiple: float) -> dict[str, Array]:
    return {"fit": fit, "se": se, "lower": fit - multiple * se, "upper": fit + multiple * se}


def predict(
    model: FittedModel,
    new: object,
    kind: str,
    covariance: Covariance | None,
    interval: str | None,
    level: float,
    weights: object,
    request: Request,
) -> pd.Series | pd.DataFrame:
    """`covariance` is None if standard errors are not wanted."""
    _check(model, kind, interval, request)
    table = None if new is None else model.recipe.read(new, request.offset, weights)
    rows = NewRows.read(model, table, replace(request, with_offset=kind in ("response", "link")))
    covariance = covariance and rows.forecast.covariance(covariance)
    if kind == "lpmatrix":
        return pd.DataFrame(
            rows.spread(_reported_matrix(rows)), rows.index, model.coefficient_names
        )
    if kind == "terms":
        return _by_term(rows.model, rows.terms, rows, covariance, level)

    (eta, variance), noise = rows.predictor.moments(covariance), model.estimate.scale
    if request.kriging:
        eta, variance, noise = kriged(rows.model, rows.frame, eta, covariance)
    eta, family = eta + rows.offset, model.estimate.family
    if kind == "response" and family.is_ordinal and interval != "prediction":
        return _by_class(rows, eta, np.sqrt(variance) if covariance else None, level)
    found = interval_table(eta, np.sqrt(variance), normal_quantile(level))
    found = on_response_scale(family, found) if kind == "response" else found
    if interval == "prediction":
        sizes = _prediction_weights(model, table, weights)[rows.usable]
        found["lower"], found["upper"] = _prediction_limits(
            model, eta, variance, noise, sizes, level
        )
        if family.is_ordinal:
            found["fit"], found["se"] = family.mean(eta), found["se"] * np.nan
    if covariance is None:
        return pd.Series(rows.spread(found["fit"]), rows.index, name="fit")
    return rows.table(found)


def _check(model: FittedModel, kind: str, interval: str | None, request: Request) -> None:
    one_of("type", kind, ("response", "link", "terms", "lpmatrix"))
    one_of("interval", interval, (None, "confidence", "prediction"))
    if interval == "prediction" and kind != "response":
        raise GeogamError("A prediction interval is for a new response. Use type='response'.")
    is_spatial = model.correlation is not None and model.correlation.is_spatial
    if request.kriging and (not is_spatial or kind in ("terms", "lpmatrix")):
        raise GeogamError(
            "kriging=True needs a fit with correlation=Matern(...) and type='response'."
        )
    if request.kriging and not all(request.live(model)):
        raise GeogamError("kriging=True cannot be combined with exclude=.")


def on_response_scale(family: Family, table: Mapping[str, Array]) -> dict[str, Array]:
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
    mu, (low, high) = family.link_function.inverse(eta), family.mean_range
    invalid = (mu < low) | (mu > high) | ((eta <= 0) & family.link_function.positive)
    if invalid.any():
        warn(f"{invalid.sum():,} rows have no valid mean under the {family.link} link and get NaN.")
    return np.where(invalid, np.nan, eta)


def _by_class(rows: NewRows, eta: Array, se: Array | None, level: float) -> pd.DataFrame:
    """Each class's probability. Limits are symmetric in its logit; the cuts are taken as known."""
    recipe = rows.model.recipe
    shares, slopes = rows.model.estimate.family.probabilities(eta)
    named = recipe.variables[recipe.response].levels
    classes = range(1, shares.shape[1] + 1) if named is None else named
    if se is None:
        return rows.table(dict(zip(classes, shares.T)))
    errors = np.abs(slopes) * se[:, None]
    reach = normal_quantile(level) * errors / np.maximum(shares * (1 - shares), 1e-300)
    lower, upper = (special.expit(special.logit(shares) + sign * reach) for sign in (-1, 1))
    parts = {"fit": shares, "se": errors, "lower": lower, "upper": upper}
    return rows.table({(part, k): own for part in parts for k, own in zip(classes, parts[part].T)})


def _multiplier(term: Term, frame: Frame) -> Array:
    by = term.basis.multiplier(frame)
    return np.ones(frame.size) if by is None else by


def _reported_matrix(rows: NewRows) -> Array:
    model, terms, frame = rows.model, rows.terms, rows.frame
    if rows.forecast.mapping is not None:
        raise GeogamError(
            "A period that was not fitted has no coefficients, and so no type='lpmatrix'. Use "
            "draws() or total()."
        )
    if frame.size * model.coordinates.size > MAX_MATRIX_ENTRIES:
        raise GeogamError(
            f"That matrix would pass {MAX_MATRIX_ENTRIES:,} entries. Ask for fewer rows at a time."
        )
    blocks = (
        [model.parametric.matrix(frame)[:, model.layout.kept]]
        if frame.size
        else [np.zeros((0, len(model.layout.kept)))]
    )
    for term in model.terms:
        live = term in terms and frame.size
        blocks.append(
            model.term_matrix(term, frame) * _multiplier(term, frame)[:, None]
            if live
            else np.zeros((frame.size, term.size))
        )
    return np.hstack(blocks)


def _by_term(
    model: FittedModel,
    terms: list[Term],
    rows: NewRows,
    covariance: Covariance | None,
    level: float,
) -> pd.DataFrame:
    frame, coef, kept = rows.frame, model.estimate.coef, model.layout.kept
    parts: dict[str, tuple[Array, Array]] = {}
    matrix = (
        model.parametric.matrix(frame) if frame.size else np.zeros((0, len(model.parametric.names)))
    )
    for label, columns in model.parametric.slices.items():
        live = (kept >= columns.start) & (kept < columns.stop)
        own, mapping = matrix[:, kept[live]], model.parametric_map[live]
        spread = own * 0 if covariance is None else own @ (mapping @ covariance.times(mapping.T))
        parts[label] = own @ (mapping @ coef), row_dots(spread, own)
    for term in terms:
        (values, variances), by = (
            model.term_moments(term, frame, covariance),
            _multiplier(term, frame),
        )
        parts[term.label] = values * by, variances * by**2
    if covariance is None:
        return rows.table({label: values for label, (values, _) in parts.items()})
    tables = {
        label: interval_table(v, np.sqrt(var), normal_quantile(level))
        for label, (v, var) in parts.items()
    }
    return rows.table(
        {
            (part, label): tables[label][part]
            for part in ("fit", "se", "lower", "upper")
            for label in tables
        }
    )


def _prediction_weights(model: FittedModel, new: Table | None, weights: Any) -> Array:
    if new is None and weights is None:
        return model.observations.weights
    if weights is None and np.any(model.observations.weights != 1):
        raise GeogamError(
            "The model has weights or numbers of trials, so a prediction interval needs the new "
            "rows' too. Pass weights=."
        )
    sizes = per_row(model, weights, new or Table(pd.DataFrame(index=model.index)), "weights", 1.0)
    if not (sizes > 0).all():
        raise GeogamError("The weights for a prediction interval must be above zero.")
    return sizes


def _prediction_limits(
    model: FittedModel, eta: Array, variance: Array, noise: float, weights: Array, level: float
) -> tuple[Array, Array]:
    """Exact for Gaussian models; otherwise quantiles of seeded draws from the predictive law."""
    family, shares = model.estimate.family, [(1 - level) / 2, (1 + level) / 2]
    if family.is_linear:
        reach = stats.t.ppf(shares[1], model.residual_df) * np.sqrt(variance + noise / weights)
        return eta - reach, eta + reach
    random, limits = np.random.default_rng(0), np.full((2, len(eta)), np.nan)
    deviates = stats.norm.ppf((np.arange(_DRAWS) + 0.5) / _DRAWS)
    for part in chunks(len(eta), 500) if len(eta) else []:
        drawn = eta[part, None] + np.sqrt(variance[part, None]) * deviates
        mu = family.link_function.inverse(
            np.maximum(drawn, 1e-8 * np.abs(eta[part, None]))
            if family.link_function.positive
            else drawn
        )
        low, high = family.mean_range
        mu = np.clip(mu, low + 1e-15, min(high - 1e-15, 1e15) if family.discrete else high)
        draws = family.sample(random, mu, weights[part, None], noise)
        limits[:, part] = np.quantile(draws, shares, axis=1, method="inverted_cdf")
    return limits[0], limits[1]
