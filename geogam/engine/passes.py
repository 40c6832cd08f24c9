"""What one block of rows contributes to each sum that the engine needs.

With K linear predictors, η and the loss's derivatives have a leading axis of length K for each
order, and the design takes them so. These are plain functions, so they can run in a thread or on a
Dask worker. Derivatives in a family's shape parameters are central differences, taken row by row.

Here X has the raw columns, `raw` is their coefficients, w is the prior weights, and ℓ is one row's
loss as a function of its η.
"""

from __future__ import annotations

import numpy as np

from geogam.design.blocks import Block
from geogam.design.matrix import RawSquare
from geogam.engine.stencil import Stencil
from geogam.families.base import Family
from geogam.utils.arrays import Array, Matrix


def _eta_and_mu(block: Block, raw: Array, family: Family) -> tuple[Array, Array]:
    eta = block.predictor(raw)
    return eta, family.link_function.inverse(eta)


def response_sums(block: Block) -> tuple[int, float, float, float, float]:
    """n, Σw, Σlog w, Σwy and Σ|offset|."""
    weights = block.weights
    total = (weights * block.y).sum()
    return len(block.y), weights.sum(), np.log(weights).sum(), total, np.abs(block.offset).sum()


def first_look(
    block: Block, family: Family, average: float
) -> tuple[RawSquare, float, Array, float, Array, Matrix]:
    """The least-squares problem at the starting means, and what identifiability needs.

    These are X′WX, ΣW, X′Wz, z′Wz/2, the columns' sums and their pattern, as `Survey` keeps them.
    """
    design, column_sums = block.built
    target, information, level = family.first_problem(block.y, block.weights, average)
    weights = block.weights * information
    target = target - block.offset
    level = level - block.offset
    right = np.stack([design.transposed_times(weights * values) for values in (target, level)])
    loss = np.vdot(weights, target**2) / 2
    return design.gram(weights), weights.sum(), right, loss, column_sums, design.pattern()


def expansion(
    block: Block, raw: Array, family: Family, curvature: str | None
) -> tuple[float, Array | None, RawSquare | None]:
    """The loss Σwℓ, its gradient X′(wℓ′) and, if asked, its Hessian X′WX.

    W is wℓ″ for the "observed" `curvature`, and the Fisher weights for the "expected".
    """
    eta, mu = _eta_and_mu(block, raw, family)
    if not family.admits(eta, mu):
        return np.inf, None, None
    loss = np.float64(block.weights @ family.loss(block.y, mu))
    if not np.isfinite(loss):
        return np.inf, None, None
    slopes = family.slopes(block.y, eta, mu, 2 if curvature == "observed" else 1)
    gram = None
    if curvature == "observed":
        gram = block.design.gram(block.weights * slopes[1])
    elif curvature is not None:
        gram = block.design.gram(block.weights * family.definite_weights(block.y, eta, mu))
    return loss, block.design.transposed_times(block.weights * slopes[0]), gram


def sensitivities(
    block: Block, raw: Array, family: Family, matrix: RawSquare, curvature: str
) -> tuple[Array, Array | None, Array | None, Array | None]:
    """The fields of `Sensitivities`, for M = `matrix`.

    With h = diag(X M X′), tr(M X′WX) is Σ h W. Its gradient in the coefficients is therefore
    X′(h ∂W/∂η), and no p × p derivative of X′WX is needed.
    """
    eta, mu = _eta_and_mu(block, raw, family)
    leverages = block.weights * block.design.leverages(matrix)
    if curvature == "observed":
        weight_slopes = family.slopes(block.y, eta, mu, 3)[2]
    else:
        weight_slopes = family.definite_weights_slope(block.y, eta, mu)
    if eta.ndim == 1:
        by_row = leverages * weight_slopes
    else:
        by_row = np.einsum("jkn,jkln->ln", leverages, weight_slopes)
    trace_gradient = block.design.transposed_times(by_row)
    if not len(family.shapes):
        return trace_gradient, None, None, None
    return trace_gradient, *_shape_differences(block, family, eta, mu, leverages, curvature)


def _shape_differences(
    block: Block, family: Family, eta: Array, mu: Array, leverages: Array, curvature: str
) -> tuple[Array, Array, Array]:
    """X′(w ∂ℓ′/∂θ), a column for each shape θ; the rise in the loss at each point of the stencil;
    and tr(M X′WX) at its axial points. `leverages` is w diag(X M X′).
    """
    y, weights = block.y, block.weights
    stencil, loss = Stencil(family), family.loss(y, mu)
    rises = np.array([weights @ (side.loss(y, mu) - loss) for side in stencil.families])
    slopes = np.array([side.slopes(y, eta, mu, 2) for side in stencil.axial])
    if curvature == "expected":
        slopes[:, 1] = [side.definite_weights(y, eta, mu) for side in stencil.axial]
    mixed = stencil.gradient(slopes[:, 0])
    gradients = np.column_stack([block.design.transposed_times(weights * one) for one in mixed])
    return gradients, rises, slopes[:, 1] @ leverages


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
    eta, mu = _eta_and_mu(block, raw, family)
    residual = block.y - family.mean(mu)
    precision = 1 / family.variance(mu)
    weighted = np.sqrt(block.weights) * residual
    drifting = np.zeros(family.predictors)
    if raw_step is not None and not family.is_linear:
        drifting += family.drifting(block.y, eta, mu, block.design.times(raw_step)).sum(axis=-1)
    skew = 0.0
    if not family.known_scale:
        skew = np.float64(family.variance_slopes(mu)[0] * residual @ precision)
    deviance = np.float64(block.weights @ family.deviance(block.y, mu))
    pearson = np.float64(weighted**2 @ precision)
    residual_sums = np.array([weighted.sum(), weighted @ weighted])
    return deviance, pearson, skew, residual_sums, drifting


def at_the_limit(
    block: Block, raw: Array, family: Family, floor: float, with_gram: bool
) -> tuple[int, RawSquare | None]:
    """How many rows have a response and a mean within `floor` of one end of their range; and X'X
    for the other rows.
    """
    there = family.at_the_limit(block.y, _eta_and_mu(block, raw, family)[1], floor)
    return int(there.sum()), block.design.gram(1.0 - there) if with_gram else None


def constant_fit(
    block: Block, family: Family, intercept: Array
) -> tuple[float, Array | float, Array | float]:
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
    return np.float64(weights @ family.deviance(block.y, mu)), slope, information


def spread(block: Block, average: float) -> tuple[Array]:
    """The sum and the sum of squares of (y − `average`)√w."""
    weighted = np.sqrt(block.weights) * (block.y - average)
    return (np.array([weighted.sum(), weighted @ weighted]),)


def log_likelihood(block: Block, raw: Array, family: Family, scale: float) -> tuple[float]:
    """The log-likelihood when each row stands for w like it."""
    _, mu = _eta_and_mu(block, raw, family)
    return (np.float64(block.weights @ family.row_log_likelihoods(block.y, mu, scale)),)
