"""How a response that was not fitted stands in its predictive distribution."""

from __future__ import annotations

import numpy as np
import scipy

from geogam.design.blocks import Observations
from geogam.families.base import Family
from geogam.prediction.intervals import NODES_AT_ONCE, Predictors, even_deviates, quadrature
from geogam.utils.arrays import Array, chunks

_NEWTON_STEPS = 30
_SHARP = 0.25
"""Once η's variance is this share of a response's own, the response's cdf is steep across it."""
_FINE_NODES = 200


def _precisions(family: Family, rows: Observations) -> Array:
    """The weight of one response. A row that stands for several is scored as one of them."""
    return (
        np.ones(len(rows.y))
        if family.weights_repeat_rows
        else np.where(rows.weights > 0, rows.weights, np.nan)
    )


def _losses(family: Family, y: Array, eta: Array) -> Array:
    """For (K, n, q) predictors, (n, q); infinite where they are impossible."""
    losses = family.loss_at(y.repeat(eta.shape[-1]), eta.reshape(len(eta), -1))
    return np.where(np.isnan(losses), np.inf, losses).reshape(eta.shape[1:])


def log_scores(family: Family, scale: float, rows: Observations, at: Predictors | Array) -> Array:
    """Minus each response's log density, at given predictors or averaged over uncertain ones."""
    if not (family.has_likelihood and len(rows.y)):
        return np.full(len(rows.y), np.nan)
    weights = _precisions(family, rows)
    saturated = family.saturated_rows(rows.y, np.nan_to_num(weights, nan=1), scale)
    if not isinstance(at, Predictors):
        return weights * family.loss_at(rows.y, at) / scale - saturated
    size = NODES_AT_ONCE // len(quadrature(family.predictors)[1])
    averaged = [
        _averaged_loss(family, rows.y[part], weights[part] / scale, at.take(part))
        for part in chunks(len(rows.y), size)
    ]
    return np.concatenate(averaged) - saturated


def _averaged_loss(family: Family, y: Array, weights: Array, at: Predictors) -> Array:
    """−log E exp(−w ℓ(η + L u)), for standard normal u, by adaptive Gauss-Hermite quadrature.

    A large count's likelihood can be far narrower than the law of η. So the nodes are centred on
    the integrand's peak, which Newton's method finds for all the rows at once, and scaled to it.
    """
    roots, (deviates, node_weights) = at.roots, quadrature(len(at.eta))
    weights = np.nan_to_num(weights)

    def predictors(u: Array) -> Array:
        """(n, K, q) deviates to (K, n, q) predictors."""
        return at.eta[..., None] + np.moveaxis(roots @ u, 1, 0)

    def heights(u: Array) -> Array:
        return weights[:, None] * _losses(family, y, predictors(u)) + np.sum(u**2, axis=1) / 2

    peak, lengths = np.zeros((*roots.shape[:2], 1)), np.array([0, 1, 0.5, 0.25, 0.05, 0.005])
    for _ in range(_NEWTON_STEPS):
        eta = predictors(peak)[..., 0]
        slopes = np.nan_to_num(weights * family.derivatives(y, eta, 1)[0]).T[..., None]
        bends = np.moveaxis(np.nan_to_num(weights * family.definite_weights_at(y, eta)), -1, 0)
        turned = roots.transpose(0, 2, 1)
        curvature = np.eye(len(eta)) + turned @ bends @ roots
        curvature[~np.isfinite(curvature).all(axis=(1, 2))] = np.eye(len(eta))  # it has overflowed
        step = -np.linalg.solve(curvature, turned @ slopes + peak)
        step *= lengths[heights(peak + step * lengths).argmin(axis=1), None, None]
        peak += step
        if not np.abs(curvature @ step * step).max() > 1e-4:
            break
    values, vectors = np.linalg.eigh(curvature)
    spread = vectors / np.sqrt(values)[:, None] @ vectors.transpose(0, 2, 1)
    terms = np.sum(deviates**2, axis=0) / 2 - heights(peak + spread @ deviates)
    return np.log(values).sum(axis=1) / 2 - scipy.special.logsumexp(terms, axis=1, b=node_weights)


def probability_transforms(
    family: Family, scale: float, rows: Observations, at: Predictors, random: np.random.Generator
) -> Array:
    """Uniform between the predictive P(Y < y) and P(Y ≤ y), and so on (0, 1) if the model holds."""
    found, weights = np.full((2, len(rows.y)), np.nan), _precisions(family, rows)
    if not family.has_likelihood:
        return found[0]
    if family.is_linear:
        return scipy.special.ndtr((rows.y - at.eta[0]) / np.sqrt(scale / weights + at.se[0] ** 2))
    information = weights * family.definite_weights_at(rows.y, at.eta) / scale
    sharpness = np.einsum("jkn,jkn->n", information, at.covariance)
    is_sharp = (sharpness > _SHARP) | (at.se[0] > 1) & family.unbounded_links[0]
    for marked, is_fine in ((is_sharp, True), (~is_sharp, False)):
        deviates, node_weights = _nodes(family.predictors, is_fine)
        own, count = np.flatnonzero(marked & np.isfinite(weights + at.eta[0])), len(node_weights)
        for some in (
            (own[part] for part in chunks(len(own), NODES_AT_ONCE // count)) if len(own) else []
        ):
            eta = at.take(some).at(deviates).reshape(family.predictors, -1)
            law = family.law_at(eta, weights[some].repeat(count), scale)
            shares = np.reshape(law.cdf(rows.y[some].repeat(count)), (2, -1, count))
            valid = np.isfinite(shares)
            found[:, some] = np.where(valid, shares, 0) @ node_weights / (valid @ node_weights)
    return found[0] + random.random(len(rows.y)) * (found[1] - found[0])


def _nodes(count: int, is_fine: bool) -> tuple[Array, Array]:
    """Many with equal weights, for a function that is nearly a step; or else a few of Gauss's."""
    if count > 1:
        deviates = even_deviates(count)
        return (
            (deviates, np.full(deviates.shape[1], 1 / deviates.shape[1]))
            if is_fine
            else quadrature(count)
        )
    if is_fine:
        nodes = scipy.special.ndtri((np.arange(_FINE_NODES) + 0.5) / _FINE_NODES)
        return nodes[None], np.full(_FINE_NODES, 1 / _FINE_NODES)
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    return nodes[None], weights / weights.sum()
