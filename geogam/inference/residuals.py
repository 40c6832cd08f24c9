"""Residuals, and new responses drawn from the fitted model."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from geogam.arrays import Array
from geogam.design.blocks import Observations
from geogam.errors import one_of
from geogam.families.base import Family
from geogam.model.fitted import FittedModel

KINDS = ("deviance", "pearson", "response", "working", "whitened")


def plain_residuals(family: Family, rows: Observations, eta: Array, kind: str) -> Array:
    mu = family.link_function.inverse(eta)
    raw = rows.y - mu
    if kind == "deviance":
        return np.sign(raw) * np.sqrt(rows.weights * family.deviance(rows.y, mu))
    if kind == "working":
        return raw / family.link_function.slopes(eta, mu)[0]
    return raw if kind == "response" else raw * np.sqrt(rows.weights / family.variance(mu))


def residuals(model: FittedModel, kind: str) -> Array:
    """Whitened residuals have unit variance and, if the model is right, no correlation."""
    values = plain_residuals(
        model.estimate.family, model.observations, model.eta, one_of("type", kind, KINDS)
    )
    if kind != "whitened":
        return values
    if model.correlation is None:
        return values / np.sqrt(model.estimate.scale)
    for rows, lower in error_roots(model):
        values[rows] = linalg.solve_triangular(lower, values[rows], lower=True)
    return values


def checking_kind(model: FittedModel) -> str:
    """The residuals that should look independent."""
    return "deviance" if model.correlation is None else "whitened"


def error_roots(model: FittedModel) -> list[tuple[Array, Array]]:
    errors = model.correlation
    assert errors is not None and errors.values is not None
    designs = errors.designs(model.observations.frame)
    return [
        (design.rows, np.linalg.cholesky(design.covariance(errors.values))) for design in designs
    ]


def simulate(model: FittedModel, count: int, random: np.random.Generator) -> Array:
    """(rows, count) draws at the fitted means; NaN for rows of weight zero."""
    weights, estimate = model.observations.weights, model.estimate
    draws, used = np.full((len(weights), count), np.nan), weights > 0
    if model.correlation is None:
        means = model.mu[used, None].repeat(count, axis=1)
        draws[used] = estimate.family.sample(random, means, weights[used, None], estimate.scale)
        return draws
    for rows, lower in error_roots(model):
        draws[rows] = np.tensordot(lower, random.standard_normal((*rows.shape, count)), 1)
    return model.mu[:, None] + draws / np.sqrt(weights)[:, None]
