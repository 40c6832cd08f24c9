"""Moran's I against its distribution under the fitted model.

A fit absorbs some of the noise, most of all what neighbours share, so its residuals are negatively
correlated even when the model is right. The textbook moments ignore that.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from geogam.design.blocks import ExplicitDesign, Observations
from geogam.errors import GeogamError
from geogam.families.cox import CoxPH
from geogam.families.link_family import LinkFamily
from geogam.inference.diagnostics.residuals import (
    drawable_weights,
    plain_residuals,
    quantile_residuals,
)
from geogam.inference.uncertainty.refit import Refitter
from geogam.model.state import FittedModel
from geogam.utils.arguments import seed_sequence
from geogam.utils.arrays import Array, Matrix, chunks
from geogam.utils.progress import progress

_EXACT_SITES = 700
_PROBES = 64
_DRAWS = 40


def _row_moments(model: FittedModel, rows: Observations, eta: Array) -> tuple[Array, Array, Array]:
    """Each residual's mean, its variance, and its covariance with each predictor's score.

    They are in units of the scale. For small counts and binary data the first two are far from 0
    and 1.
    """
    family, scale, size = model.estimate.family, model.estimate.scale, len(rows.y)
    if isinstance(family, LinkFamily):
        root = np.sqrt(rows.weights * family.definite_weights_at(rows.y, eta)[0])
        if not family.has_likelihood or family.is_normal:
            return np.zeros(size), np.ones(size), root
    random = np.random.default_rng(0)
    sums = np.zeros((2, size))
    products = np.zeros((2, *eta.shape))
    sample = family.sampler_at(rows.y, eta, drawable_weights(family, rows.weights), scale)
    # Their errors average out over the rows.
    count = int(np.clip(100_000 // size, min(_DRAWS, max(1_500_000 // size, 15)), 400))
    for batch in chunks(count, max(20_000 // size, 1)):
        copies = batch.stop - batch.start
        y = np.concatenate([sample(random) for _ in range(copies)])
        drawn = replace(rows, y=y, weights=np.tile(rows.weights, copies))
        own, score = _residuals_and_scores(model, drawn, np.tile(eta, copies), random)
        own, score = own.reshape(copies, size), score.reshape(-1, copies, size)
        sums += [own.sum(axis=0), (own**2).sum(axis=0)]
        products += [(own * score).sum(axis=1), (score**2).sum(axis=1)]
    (mean, square), (product, spread) = sums / count, products / count
    variance = np.maximum(square - mean**2, 0)
    if not isinstance(family, LinkFamily):
        return mean, variance, product
    # The score's own variance is known, so only the correlation need come from the draws.
    return mean, variance, root * np.minimum(product / np.sqrt(spread + 1e-300), np.sqrt(variance))


def _residuals_and_scores(
    model: FittedModel, rows: Observations, eta: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    family, scale = model.estimate.family, model.estimate.scale
    scores = -rows.weights * family.derivatives(rows.y, eta, 1)[0]
    if not isinstance(family, LinkFamily):
        return quantile_residuals(family, rows, eta, scale, random), scores
    is_falling = family.mean_slopes_at(eta) < 0
    return plain_residuals(family, rows, eta, "deviance") / np.sqrt(scale), np.where(
        is_falling, -scores, scores
    )


def model_moments(model: FittedModel, pooling: Matrix, links: Matrix) -> tuple[float, float]:
    """The mean and variance of z′Az / z′z, for the centred, pooled residuals z and A = `links`.

    The standardised residuals have covariance C = I − W^½ X V X′ W^½ / φ. With E = tr(AC) / tr(C)
    and B = A − E I, the variance is 2 tr(BCBC) / tr(C)². Beyond a few hundred sites the traces
    that involve the fit come from random probes.
    """
    used = np.flatnonzero(np.diff(sparse.csc_array(pooling).indptr))
    rows, eta, pooling = model.observations.take(used), model.eta[..., used], pooling[:, used]
    size, (mean, variance, shared) = pooling.shape[0], _row_moments(model, rows, eta)
    left, scaling = pooling, shared / np.sqrt(model.estimate.scale)
    if model.correlation is not None:
        rows = model.observations
        left = pooling @ model.correlation.whitening(rows.frame)[used]
        scaling = np.sqrt(rows.weights)[None]
    head, local = ExplicitDesign(model.layout, rows.frame).premultiplied(left, scaling)
    mean, variance = _centred(pooling @ (mean - mean.mean())), pooling**2 @ variance
    links = (links + links.T) / 2

    def absorbed(values: Array) -> Array:
        """(D − C) v after centring, for the diagonal D that C would be had nothing been fitted."""
        inner, plain = _centred(values), variance[:, None] * values
        raw = head.T @ inner if local is None else np.vstack([head.T @ inner, local.T @ inner])
        raw = model.coordinates.to_raw(model.covariance.times(model.coordinates.from_raw(raw)))
        fitted = head @ raw[: head.shape[1]]
        if local is not None:
            fitted += local @ raw[head.shape[1] :]
        return plain - _centred(variance[:, None] * inner - fitted)

    if size <= _EXACT_SITES:
        sites = model.coordinates.from_raw_parts(head.T, None if local is None else local.T.tocsr())
        left_over = np.diag(variance) - model.covariance.among(sites)
        probes, lost = np.eye(size), np.diag(variance) - _centred(_centred(left_over).T)
    else:  # the error of the mean is about √(8 edf / (sites × probes)) standard deviations
        count = int(np.clip(3200 * model.estimate.edf / size, _PROBES / 4, _PROBES))
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (size, count)) / np.sqrt(count)
        lost = absorbed(probes)
    # A has a zero diagonal, so tr(AC) is minus the trace of A with what was absorbed.
    linked = links @ probes
    total = variance.sum() - np.vdot(probes, lost) + mean @ mean
    expected = (mean @ (links @ mean) - np.vdot(linked, lost)) / total
    # tr(BCBC), and the residuals' means' share, 2 m′BCBm.
    turned, pulled = linked - expected * probes, (links @ mean - expected * mean)[:, None]
    spread = variance[:, None] * probes - lost
    again = (links @ lost).T - expected * lost if size <= _EXACT_SITES else absorbed(turned)
    squares = np.vdot(links @ spread - expected * spread, variance[:, None] * turned - again)
    squares += 2 * np.vdot(pulled, variance[:, None] * pulled - absorbed(pulled))
    return float(expected), float(2 * squares / total**2)


def _centred(values: Array) -> Array:
    return values - values.mean(axis=0)


def refitted_statistics(
    model: FittedModel, statistic: Callable[[Array], float], count: int, seed: int | None
) -> Array:
    """A statistic of the deviance residuals, from fits to new responses.

    Each response is drawn at coefficients from the posterior, which are as rough as the truth is
    believed to be; the fitted ones are smoother. Smoothing parameters are chosen anew.
    """
    refitter = Refitter.of(model, "moran(n_sim=)")
    estimate, family, found = model.estimate, refitter.family, []
    rows = replace(model.observations, y=refitter.rows.y, weights=refitter.rows.weights)
    with progress("Refitting", count) as bar:
        for random in map(np.random.default_rng, seed_sequence(seed).spawn(count)):
            coef = estimate.coef + model.covariance.draw(random, 1)[:, 0]
            eta = refitter.predictor(model.coordinates, coef)
            if not np.isfinite(family.derivatives(rows.y, eta, 0)[0]).any():  # no valid means
                eta = model.eta
            y = refitter.draw(eta, estimate.scale, random)
            try:
                start = model.coordinates, estimate.rho
                ((_, outcome),) = refitter.fit(y, model.settings.method, start, slack=0.02)
            except GeogamError:
                continue
            coef = outcome.point.mode.at.coef
            eta = refitter.predictor(model.coordinates, coef)
            y = family.exposed(y, eta[0], rows.weights) if isinstance(family, CoxPH) else y
            found.append(statistic(plain_residuals(family, replace(rows, y=y), eta, "deviance")))
            bar.update()
    return np.array(found)
