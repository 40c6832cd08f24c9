"""Residuals, and new responses drawn from the fitted model."""

from __future__ import annotations

import numpy as np
from scipy import special

from geogam.design.blocks import Observations
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.model.state import FittedModel
from geogam.utils.arguments import one_of, seed_sequence
from geogam.utils.arrays import Array

KINDS = ("deviance", "pearson", "response", "working", "whitened", "quantile")


def jitter_stream(seed: int | None) -> np.random.Generator:
    """Not the stream that the seed gives directly, from which the data may have been simulated."""
    return np.random.default_rng(seed_sequence(seed).spawn(1)[0]).spawn(1)[0]


def quantile_residuals(
    family: Family, rows: Observations, eta: Array, scale: float, random: np.random.Generator
) -> Array:
    """Φ⁻¹(u), for u uniform between P(Y < y) and P(Y ≤ y) (Dunn & Smyth 1996). They are standard
    normal if the model is right, whatever the family. Rows of weight zero get NaN.
    """
    used, mu = rows.weights > 0, family.link_function.inverse(eta)
    below, upto = family.cdf(rows.y, mu, np.where(used, rows.weights, 1), scale)
    shares = below + random.random(len(rows.y)) * (upto - below)
    return np.where(used, special.ndtri(np.clip(shares, 1e-300, 1 - 2**-53)), np.nan)


def plain_residuals(family: Family, rows: Observations, eta: Array, kind: str) -> Array:
    """With several predictors there is no deviance, and quantile residuals take its place."""
    if family.predictors > 1 and kind in ("deviance", "whitened"):
        return quantile_residuals(family, rows, eta, 1.0, jitter_stream(0))
    if family.predictors > 1 and (kind == "working" or family.has_classes):
        raise GeogamError(f"The {family.name} family has no {kind} residuals. Use 'quantile'.")
    mu = family.link_function.inverse(eta)
    raw = rows.y - family.mean(mu)
    if kind == "deviance":
        return family.residual_sign(rows.y, mu) * np.sqrt(
            rows.weights * family.deviance(rows.y, mu)
        )
    if kind == "working":
        return raw / family.link_function.slopes(eta, mu)[0]
    return raw if kind == "response" else raw * np.sqrt(rows.weights / family.variance(mu))


def residuals(model: FittedModel, kind: str, seed: int | None = 0) -> Array:
    """Whitened residuals have unit variance and, if the model is right, no correlation."""
    if isinstance(kind, str) and kind == "quantile":
        random, estimate = jitter_stream(seed), model.estimate
        return quantile_residuals(
            estimate.family, model.observations, model.eta, estimate.scale, random
        )
    values = plain_residuals(
        model.estimate.family, model.observations, model.eta, one_of("type", kind, KINDS)
    )
    if kind != "whitened":
        return values
    if model.correlation is None:
        return values / np.sqrt(model.estimate.scale)
    return model.correlation.whiten(model.observations.frame, values)


def weighted_working_residuals(model: FittedModel) -> Array:
    """For partial residuals, a row for each predictor; NaN where a row says nothing of it. As in
    mgcv, each is scaled by the root of its relative weight.
    """
    rows = model.observations
    values, information = map(
        np.atleast_2d, model.estimate.family.working(rows.y, model.eta, model.mu)
    )
    root = np.where(rows.weights * information > 0, np.sqrt(rows.weights * information), np.nan)
    return values * root / np.nanmean(root, axis=1, keepdims=True)


def checking_kind(model: FittedModel) -> str:
    """The residuals that should look independent."""
    if model.estimate.family.predictors > 1:
        return "quantile"
    return "deviance" if model.correlation is None else "whitened"


def simulate(model: FittedModel, count: int, random: np.random.Generator) -> Array:
    """(rows, count) draws at the fitted means; NaN for rows of weight zero."""
    weights, estimate = model.observations.weights, model.estimate
    draws, used = np.full((len(weights), count), np.nan), weights > 0
    if model.correlation is None:
        means = model.mu[..., used, None].repeat(count, axis=-1)
        draws[used] = estimate.family.sample(random, means, weights[used, None], estimate.scale)
        return draws
    errors = model.correlation.draw(model.observations.frame, count, random)
    return model.mu[:, None] + errors / np.sqrt(weights)[:, None]
