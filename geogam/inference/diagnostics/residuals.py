"""Residuals, and new responses drawn from the fitted model."""

from __future__ import annotations

import numpy as np
import scipy

from geogam.design.blocks import Observations
from geogam.errors import GeogamError
from geogam.families.abilities import has_unordered_classes
from geogam.families.base import Family
from geogam.families.link_family import LinkFamily, takes_trials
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
    used = rows.weights > 0
    below, upto = family.law_at(eta, np.where(used, rows.weights, 1), scale).cdf(rows.y)
    shares = below + random.random(len(rows.y)) * (upto - below)
    return np.where(used, scipy.special.ndtri(np.clip(shares, 1e-300, 1 - 2**-53)), np.nan)


def plain_residuals(family: Family, rows: Observations, eta: Array, kind: str) -> Array:
    """Without a single mean there is no deviance, and quantile residuals take its place."""
    if kind in ("deviance", "whitened") and not isinstance(family, LinkFamily):
        return quantile_residuals(family, rows, eta, 1.0, jitter_stream(0))
    if kind == "deviance" and isinstance(family, LinkFamily):
        return np.sqrt(rows.weights) * family.deviance_residuals_at(rows.y, eta)
    if kind == "working" and isinstance(family, LinkFamily):
        return family.working_at(rows.y, eta)[0][0]
    if kind == "working" or has_unordered_classes(family):
        raise GeogamError(f"The {family.name} family has no {kind} residuals. Use 'quantile'.")
    raw = family.residuals_at(rows.y, eta)
    return (
        raw
        if kind == "response"
        else raw * np.sqrt(rows.weights / family.residual_variance_at(rows.y, eta))
    )


def drawable_weights(family: Family, weights: Array) -> Array:
    """The weights for a reference distribution: numbers of trials are rounded up."""
    return np.ceil(weights) if takes_trials(family) else weights


def residuals(model: FittedModel, kind: str, random: np.random.Generator | None = None) -> Array:
    """Whitened residuals have unit variance and, if the model is right, no correlation."""
    if isinstance(kind, str) and kind == "quantile":
        random, estimate = random or jitter_stream(0), model.estimate
        return quantile_residuals(
            estimate.family, model.observations, model.eta, estimate.scale, random
        )
    values = plain_residuals(
        model.estimate.family, model.observations, model.eta, one_of("type", kind, KINDS)
    )
    if kind != "whitened":
        return values
    return model.errors.whiten(model.observations.frame, values, model.estimate.scale)


def weighted_working_residuals(model: FittedModel) -> Array:
    """For partial residuals, a row for each predictor; NaN where a row says nothing of it. As in
    mgcv, each is scaled by the root of its relative weight.
    """
    rows = model.observations
    values, information = model.estimate.family.working_at(rows.y, model.eta)
    root = np.where(rows.weights * information > 0, np.sqrt(rows.weights * information), np.nan)
    return values * root / np.nanmean(root, axis=1, keepdims=True)


def checking_kind(model: FittedModel) -> str:
    """The residuals that should look independent."""
    if not isinstance(model.estimate.family, LinkFamily):
        return "quantile"
    return "deviance" if model.correlation is None else "whitened"


def simulate(model: FittedModel, count: int, random: np.random.Generator) -> Array:
    """(rows, count) draws at the fitted means; NaN for rows of weight zero."""
    return model.errors.simulate(model.estimate, model.observations, model.eta, count, random)
