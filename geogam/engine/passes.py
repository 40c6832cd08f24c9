"""What one block of rows contributes to each sum that the engine needs.

η is (K, n) for K linear predictors, and the loss's derivatives have a leading axis of length K for
each order. These are plain functions, so they can run in a thread or on a
Dask worker. Derivatives in a family's shape parameters are central differences, taken row by row.

Here X has the raw columns, `raw` is their coefficients, w is the prior weights, and ℓ is one row's
loss as a function of its η.
"""

from __future__ import annotations

import numpy as np

from geogam.design.blocks import Block
from geogam.design.matrix import RawSquare
from geogam.engine.stencil import Stencil
from geogam.families.abilities import HasBoundedMean, HasGammaAmounts, HasScale
from geogam.families.base import Family
from geogam.utils.arrays import Array, Matrix


def response_sums(block: Block, family: Family) -> tuple[int, float, float, float, float]:
    """n, Σw, Σlog w, Σwy and Σ|offset|."""
    weights = block.weights
    total = (weights * family.stand_in(block.y)).sum()
    return len(block.y), weights.sum(), np.log(weights).sum(), total, np.abs(block.offset).sum()


def first_look(
    block: Block, family: Family, average: float
) -> tuple[RawSquare, float, Array, float, Array, Matrix]:
    """The least-squares problem at the starting means, and what identifiability needs.

    These are X′WX, ΣW, X′Wz, z′Wz/2, the columns' sums and their pattern, as `Survey` keeps them.
    """
    design, column_sums = block.built
    target, information = family.first_problem(block.y, block.weights, average)
    weights = block.weights * information
    target = target - block.offset
    level = family.constant_predictor(average)[:, None] - block.offset
    right = np.stack([design.transposed_times(weights * values) for values in (target, level)])
    loss = np.vdot(weights, target**2) / 2
    return design.gram(weights), weights.sum(), right, loss, column_sums, design.pattern()


def expansion(
    block: Block, raw: Array, family: Family, curvature: str | None
) -> tuple[float, Array | None, RawSquare | None]:
    """The loss Σwℓ, its gradient X′(wℓ′) and, if asked, its Hessian X′WX.

    W is wℓ″ for the "observed" `curvature`, and the Fisher weights for the "expected".
    """
    eta, orders = block.predictor(raw), range(3 if curvature == "observed" else 2)
    losses, gradient, *hessian = family.derivatives(block.y, eta, *orders)
    loss = np.float64(block.weights @ losses)
    if not np.isfinite(loss):
        return np.inf, None, None
    gram = None
    if curvature == "observed":
        gram = block.design.gram(block.weights * hessian[0])
    elif curvature is not None:
        gram = block.design.gram(block.weights * family.definite_weights_at(block.y, eta))
    return loss, block.design.transposed_times(block.weights * gradient), gram


def sensitivities(
    block: Block, raw: Array, family: Family, matrix: RawSquare, curvature: str
) -> tuple[Array, Array | None, Array | None, Array | None]:
    """The fields of `Sensitivities`, for M = `matrix`.

    With h = diag(X M X′), tr(M X′WX) is Σ h W. Its gradient in the coefficients is therefore
    X′(h ∂W/∂η), and no p × p derivative of X′WX is needed.
    """
    eta = block.predictor(raw)
    leverages = block.weights * block.design.leverages(matrix)
    if curvature == "observed":
        (weight_slopes,) = family.derivatives(block.y, eta, 3)
    else:
        weight_slopes = family.definite_weights_slope_at(block.y, eta)
    by_row = np.einsum("jkn,jkln->ln", leverages, weight_slopes)
    trace_gradient = block.design.transposed_times(by_row)
    if not len(family.shapes):
        return trace_gradient, None, None, None
    return trace_gradient, *_shape_differences(block, family, eta, leverages, curvature)


def _shape_differences(
    block: Block, family: Family, eta: Array, leverages: Array, curvature: str
) -> tuple[Array, Array, Array]:
    """X′(w ∂ℓ′/∂θ), a column for each shape θ; the rise in the loss at each point of the stencil;
    and tr(M X′WX) at its axial points. `leverages` is w diag(X M X′).
    """
    y, weights, stencil = block.y, block.weights, Stencil(family)
    centre = family.loss_at(y, eta)
    losses, gradients, hessians = zip(
        *(side.derivatives(y, eta, 0, 1, 2) for side in stencil.axial)
    )
    diagonal = [side.loss_at(y, eta) for side in stencil.families[len(losses) :]]
    rises = np.array([weights @ (loss - centre) for loss in (*losses, *diagonal)])
    if curvature == "expected":
        hessians = tuple(side.definite_weights_at(y, eta) for side in stencil.axial)
    mixed = stencil.gradient(np.array(gradients))
    columns = np.column_stack([block.design.transposed_times(weights * one) for one in mixed])
    return columns, rises, np.array([np.vdot(hessian, leverages) for hessian in hessians])


def saturated(block: Block, family: Family, log_scales: list[float], shapes: bool) -> tuple[Array]:
    """The saturated log-likelihood for each log scale, at the shapes or on a stencil round them."""
    families = Stencil(family).families if shapes else [family]
    values = [
        [f.saturated(block.y, block.weights, np.exp(t)) for t in log_scales] for f in families
    ]
    return (np.array(values),)


def goodness(
    block: Block, raw: Array, family: Family, raw_step: Array | None
) -> tuple[float, float, float, Array, Array]:
    """Measures of fit, with r = y − μ and v the variance function.

    They are the deviance; Pearson's Σwr²/v; Fletcher's skewness sum Σ r v′/v; the sum and the sum
    of squares of r√w; and for each predictor, the rows that `raw_step` is taking to infinity.
    """
    eta = block.predictor(raw)
    residual = family.residuals_at(block.y, eta)
    precision = 1 / family.residual_variance_at(block.y, eta)
    weighted = np.sqrt(block.weights) * residual
    drifting = np.zeros(family.predictors)
    if raw_step is not None and not family.is_linear:
        drifting += family.drifting_at(block.y, eta, block.design.times(raw_step)).sum(axis=-1)
    skew = 0.0
    if isinstance(family, HasScale) and not family.known_scale:
        skew = np.float64(family.variance_slope_at(eta) * residual @ precision)
    deviance = np.float64(block.weights @ family.deviance_at(block.y, eta))
    pearson = np.float64(weighted**2 @ precision)
    residual_sums = np.array([weighted.sum(), weighted @ weighted])
    return deviance, pearson, skew, residual_sums, drifting


def gamma_sums(
    block: Block, raw: Array, family: HasGammaAmounts
) -> tuple[float, float, float, float]:
    """Over the Gamma amounts, with r = y/μ − 1: Σw, Σwr², Fletcher's Σ2wr, and Σw × the scale.

    They are zero unless the block has one scale throughout.
    """
    eta = block.predictor(raw)
    residuals, scales = family.gamma_residuals_at(block.y, eta)
    weights = block.weights * np.isfinite(residuals) * (np.ptp(scales) <= 1e-9 * scales[0])
    residuals = np.nan_to_num(residuals)
    sums = weights @ np.column_stack([residuals**2, 2 * residuals, scales])
    return weights.sum(), sums[0], sums[1], sums[2]


def at_the_limit(
    block: Block, raw: Array, family: HasBoundedMean, floor: float, with_gram: bool
) -> tuple[int, RawSquare | None]:
    """How many rows have a response and a mean within `floor` of one end of their range; and X'X
    for the other rows.
    """
    there = family.is_limited_at(block.y, block.predictor(raw), floor)
    return int(there.sum()), block.design.gram(1.0 - there[None]) if with_gram else None


def constant_fit(
    block: Block, family: Family, intercept: Array
) -> tuple[float, Array | float, Array | float]:
    """The deviance of a model with only an intercept and the offset, with its score and
    information.
    """
    eta, weights = intercept[:, None] + block.offset, block.weights
    losses, gradient = family.derivatives(block.y, eta, 0, 1)
    if np.isinf(losses).all():
        return np.nan, np.nan, np.nan
    slope, information = gradient @ weights, family.definite_weights_at(block.y, eta) @ weights
    return np.float64(weights @ family.deviance_at(block.y, eta)), slope, information


def spread(block: Block, average: float) -> tuple[Array]:
    """The sum and the sum of squares of (y − `average`)√w."""
    weighted = np.sqrt(block.weights) * (block.y - average)
    return (np.array([weighted.sum(), weighted @ weighted]),)


def log_likelihood(block: Block, raw: Array, family: HasScale, scale: float) -> tuple[float]:
    """The log-likelihood when each row stands for w like it."""
    rows = family.log_likelihoods_at(block.y, block.predictor(raw), scale)
    return (np.float64(block.weights @ rows),)
