"""What one block of rows contributes to each sum that the engine needs.

These are plain functions, so they can run in a thread or on a Dask worker. Derivatives in a
family's shape parameters are central differences, taken row by row.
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
    mu = family.start(block.y, block.weights, average)
    eta = family.link_function.forward(mu)
    weights = block.weights * family.information(eta, mu)
    target = (
        eta - block.offset + (block.y - family.mean(mu)) / family.link_function.slopes(eta, mu)[0]
    )
    level = family.link_function.forward(np.array(average)) - block.offset
    right = np.stack([design.transposed_times(weights * values) for values in (target, level)])
    return (
        design.gram(weights),
        weights.sum(),
        right,
        weights @ target**2 / 2,
        sums,
        design.pattern(),
    )


def expansion(block: Block, raw: Array, family: Family, curvature: str | None) -> tuple[Any, ...]:
    """The loss, its gradient and, if asked, its "observed" or "expected" Hessian."""
    eta, mu = _state(block, raw, family)
    if not family.admits(eta, mu):
        return np.inf, None, None
    slopes = family.slopes(block.y, eta, mu, 2 if curvature == "observed" else 1)
    gram = None
    if curvature is not None:
        weights = slopes[1] if curvature == "observed" else family.information(eta, mu)
        gram = block.design.gram(block.weights * weights)
    loss = block.weights @ family.loss(block.y, mu)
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
        third = family.slopes(y, eta, mu, 3)[2] if observed else family.information_slope(eta, mu)
        pull = design.transposed_times(weighted * third)
    if not len(family.shapes):
        return pull, None, None, None
    stencil, loss = Stencil(family), family.loss(y, mu)
    rises = np.array([weights @ (side.loss(y, mu) - loss) for side in stencil.families])
    slopes = np.array([side.slopes(y, eta, mu, 2) for side in stencil.axial])
    if curvature == "expected":
        slopes[:, 1] = [side.information(eta, mu) for side in stencil.axial]
    moved = stencil.gradient(slopes[:, 0])
    gradients = np.column_stack([design.transposed_times(weights * one) for one in moved])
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


def _drifting(block: Block, family: Family, eta: Array, mu: Array, raw_step: Array) -> int:
    """How many means are still running towards an end of their range that their response is at."""
    if not family.can_separate:
        return 0
    step, top = block.design.times(raw_step), family.mean_range[1]
    if family.link_function.positive or family.link == "identity":
        step = step * family.link_function.slopes(eta, mu)[0] / mu  # in log μ, which has no units
    else:
        step = step / np.maximum(1, np.abs(eta) / 20)
    return int((((step < -0.05) & (block.y <= 0)) | ((step > 0.05) & (block.y >= top))).sum())


def goodness(block: Block, raw: Array, family: Family, raw_step: Array | None) -> tuple[Any, ...]:
    """Deviance, Pearson's statistic, Fletcher's skewness sum, and signs of a diverging fit."""
    eta, mu = _state(block, raw, family)
    residual, precision = block.y - family.mean(mu), 1 / family.variance(mu)
    weighted = np.sqrt(block.weights) * residual
    drifting = 0 if raw_step is None else _drifting(block, family, eta, mu, raw_step)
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
    mu, y, top = _state(block, raw, family)[1], block.y, family.mean_range[1]
    there = ((y <= 0) & (mu < floor)) | ((y >= top) & (mu > top - floor))
    return int(there.sum()), block.design.gram(1.0 - there) if with_gram else None


def constant_fit(block: Block, family: Family, intercept: float) -> tuple[Any, ...]:
    """The deviance of a model with only an intercept and the offset, with its score and
    information.
    """
    eta = intercept + block.offset
    mu = family.link_function.inverse(eta)
    if not family.admits(eta, mu):
        return np.nan, np.nan, np.nan
    weights = block.weights
    slope = weights @ family.slopes(block.y, eta, mu, 1)[0]
    return weights @ family.deviance(block.y, mu), slope, weights @ family.information(eta, mu)


def spread(block: Block, average: float) -> tuple[Any, ...]:
    weighted = np.sqrt(block.weights) * (block.y - average)
    return (np.array([weighted.sum(), weighted @ weighted]),)


def log_likelihood(block: Block, raw: Array, family: Family, scale: float) -> tuple[Any, ...]:
    return (
        block.weights @ family.row_log_likelihoods(block.y, _state(block, raw, family)[1], scale),
    )
