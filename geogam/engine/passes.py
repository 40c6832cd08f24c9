"""What one block of rows contributes to each sum that the engine needs.

With K linear predictors, η and the loss's derivatives have a leading axis of length K for each
order, and the design takes them so. These are plain functions, so they can run in a thread or on a
Dask worker. Derivatives in a family's shape parameters are central differences, taken row by row.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from geogam.arrays import Array
from geogam.design.blocks import Block
from geogam.design.matrix import RawSquare
from geogam.engine.stencil import Stencil
from geogam.families.base import Family


def _state(block: Block, raw: Array, family: Family) -> tuple[Array, Array]:
    eta = block.predictor(raw)
    return eta, family.link_function.inverse(eta)


def response_sums(block: Block) -> tuple[Any, ...]:
    weighted = block.weights * block.y
    weights = block.weights.sum(), np.log(block.weights).sum()
    return len(block.y), *weights, weighted.sum(), np.abs(block.offset).sum()


def first_look(block: Block, family: Family, average: float) -> tuple[Any, ...]:
    """The least-squares problem at the starting means, and what identifiability needs."""
    design, sums = block.built
    target, information, level = family.first_problem(block.y, block.weights, average)
    weights, target, level = (
        block.weights * information,
        target - block.offset,
        level - block.offset,
    )
    right = np.stack([design.transposed_times(weights * values) for values in (target, level)])
    loss = np.vdot(weights, target**2) / 2
    return design.gram(weights), weights.sum(), right, loss, sums, design.pattern()


def expansion(block: Block, raw: Array, family: Family, curvature: str | None) -> tuple[Any, ...]:
    """The loss, its gradient and, if asked, its "observed" or "expected" Hessian."""
    eta, mu = _state(block, raw, family)
    loss = block.weights @ family.loss(block.y, mu) if family.admits(eta, mu) else np.inf
    if not np.isfinite(loss):
        return np.inf, None, None
    slopes = family.slopes(block.y, eta, mu, 2 if curvature == "observed" else 1)
    gram = None
    if curvature is not None:
        weights = (
            slopes[1] if curvature == "observed" else family.definite_weights(block.y, eta, mu)
        )
        gram = block.design.gram(block.weights * weights)
    return loss, block.design.transposed_times(block.weights * slopes[0]), gram


def sensitivities(
    block: Block, raw: Array, family: Family, matrix: RawSquare | None, curvature: str
) -> tuple[Any, ...]:
    """How tr(M X'WX) changes with the coefficients, and how everything changes with the shapes."""
    eta, mu = _state(block, raw, family)
    y, weights, design = block.y, block.weights, block.design
    pull, weighted = np.zeros(len(raw)), np.zeros(len(y))
    if matrix is not None:
        weighted = weights * design.leverages(matrix)
        observed = curvature == "observed"
        third = (
            family.slopes(y, eta, mu, 3)[2]
            if observed
            else family.definite_weights_slope(y, eta, mu)
        )
        moved = weighted * third if eta.ndim == 1 else np.einsum("jkn,jkln->ln", weighted, third)
        pull = design.transposed_times(moved)
    if not len(family.shapes):
        return pull, None, None, None
    stencil, loss = Stencil(family), family.loss(y, mu)
    rises = np.array([weights @ (side.loss(y, mu) - loss) for side in stencil.families])
    slopes = np.array([side.slopes(y, eta, mu, 2) for side in stencil.axial])
    if curvature == "expected":
        slopes[:, 1] = [side.definite_weights(y, eta, mu) for side in stencil.axial]
    scores = stencil.gradient(slopes[:, 0])
    gradients = np.column_stack([design.transposed_times(weights * one) for one in scores])
    return pull, gradients, rises, slopes[:, 1] @ weighted


def saturated(
    block: Block, family: Family, log_scales: list[float], shapes: bool
) -> tuple[Any, ...]:
    """The saturated log-likelihood for each log scale, at the shapes or on a stencil round them."""
    families = Stencil(family).families if shapes else [family]
    values = [
        [f.saturated(block.y, block.weights, np.exp(t)) for t in log_scales] for f in families
    ]
    return (np.array(values),)


def goodness(block: Block, raw: Array, family: Family, raw_step: Array | None) -> tuple[Any, ...]:
    """Deviance, Pearson's statistic, Fletcher's skewness sum, and signs of a diverging fit."""
    eta, mu = _state(block, raw, family)
    residual, precision = block.y - family.mean(mu), 1 / family.variance(mu)
    weighted = np.sqrt(block.weights) * residual
    drifting = np.zeros(family.predictors)
    if raw_step is not None and not family.is_linear:
        drifting += family.drifting(block.y, eta, mu, block.design.times(raw_step)).sum(axis=-1)
    skew = 0.0 if family.known_scale else family.variance_slopes(mu)[0] * residual @ precision
    return (
        block.weights @ family.deviance(block.y, mu),
        weighted**2 @ precision,
        skew,
        np.array([weighted.sum(), weighted @ weighted]),
        drifting,
    )


def at_the_limit(
    block: Block, raw: Array, family: Family, floor: float, with_gram: bool
) -> tuple[int, RawSquare | None]:
    """How many rows have a response and a mean within `floor` of one end of their range; and X'X
    for the other rows.
    """
    there = family.at_the_limit(block.y, _state(block, raw, family)[1], floor)
    return int(there.sum()), block.design.gram(1.0 - there) if with_gram else None


def constant_fit(block: Block, family: Family, intercept: Array) -> tuple[Any, ...]:
    """The deviance of a model with only an intercept and the offset, with its score and
    information.
    """
    eta = intercept[..., None] + block.offset
    mu = family.link_function.inverse(eta)
    if not family.admits(eta, mu):
        return np.nan, np.nan, np.nan
    weights = block.weights
    slope = family.slopes(block.y, eta, mu, 1)[0] @ weights
    information = family.definite_weights(block.y, eta, mu) @ weights
    return weights @ family.deviance(block.y, mu), slope, information


def spread(block: Block, average: float) -> tuple[Any, ...]:
    weighted = np.sqrt(block.weights) * (block.y - average)
    return (np.array([weighted.sum(), weighted @ weighted]),)


def log_likelihood(block: Block, raw: Array, family: Family, scale: float) -> tuple[Any, ...]:
    return (
        block.weights @ family.row_log_likelihoods(block.y, _state(block, raw, family)[1], scale),
    )
