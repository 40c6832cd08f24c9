"""What a finished search leaves: the coefficients, their covariance and measures of fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np

from geogam.algebra.frontal import SparseFactor
from geogam.design.coordinates import Coordinates
from geogam.design.identify import is_identified
from geogam.engine import passes
from geogam.engine.criteria import Point, coefficient_slopes
from geogam.engine.laplace import Restricted
from geogam.engine.likelihood import Likelihood
from geogam.engine.newton import Outcome, difference_hessian
from geogam.engine.pirls import Mode, with_fisher_weights
from geogam.engine.release import release
from geogam.engine.search import Search
from geogam.errors import listing
from geogam.families.abilities import HasBoundedMean, HasScale
from geogam.families.base import Family
from geogam.families.link_family import takes_trials
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix
from geogam.utils.notes import note, warn

_KEPT_ENTRIES = 3e6
"""A larger sparse factor is let go, and made again if it is needed."""


@stored("estimate")
@dataclass(eq=False)
class Estimate:
    family: Family
    coef: Array
    covariance: Array | None
    """The Bayesian covariance φ (X'WX + S)⁻¹, with Fisher weights W; None if `gram` is sparse."""
    gram: Matrix
    rho: Array
    free: Array
    coef_slopes: Array
    """The coefficients' derivatives in the free ρ."""
    hessian: Array
    """Of the score, in the free ρ and then any other parameters chosen with them."""
    term_edf: Array
    edf: float
    scale: float
    scale_estimated: bool
    count: int
    score: float
    deviance: float
    null_deviance: float
    r_squared: float
    log_likelihood: float
    extra_parameters: int
    log_evidence: float
    converged: bool
    reason: str
    trace: Array
    mean_shift: Array | None
    """The posterior mean of the coefficients, given ρ, less `coef`. Old files have none."""
    shape_slopes: Array | None
    """The coefficients' derivatives in the family's shapes."""


def term_edf(coordinates: Coordinates, mode: Mode) -> Array:
    """Each term's size less tr(V S), for its own part of S."""
    used = np.zeros(coordinates.size)
    for part in mode.penalty.blocks:
        used[part[0].start] = mode.factor.trace(part, mode.factor.selected())
    return np.array([own.stop - own.start - used[own].sum() for own in coordinates.columns])


def finish(search: Search, outcome: Outcome[Point]) -> Estimate:
    """Measure the fit at which a search stopped, and warn if it did not converge."""
    likelihood, point = search.likelihood.at_fit(outcome.point.mode.at.coef), outcome.point
    coordinates, count, mode = likelihood.coordinates, likelihood.survey.count, point.mode
    family = mode.at.family
    fisher = with_fisher_weights(likelihood, mode)
    hessian = _final_hessian(search, outcome)
    coef_slopes = coefficient_slopes(mode) @ coordinates.pooling(search.free)
    released = release(search, mode, hessian, coef_slopes) if likelihood.spread else None
    if released:
        fisher, hessian, coef_slopes = released.mode, released.hessian, released.coef_slopes
    by_term = term_edf(coordinates, fisher)
    if isinstance(fisher.factor, SparseFactor) and fisher.factor.analysis.entries <= _KEPT_ENTRIES:
        coordinates.kept_factor = fisher.factor
    edf = coordinates.parametric.stop - family.is_relative + by_term.sum()
    residual_df = max(count - edf, 1e-8)

    raw, raw_step = coordinates.to_raw(fisher.at.coef), coordinates.to_raw(mode.step)
    work = partial(passes.goodness, raw=raw, family=family, raw_step=raw_step)
    deviance, pearson, skew, residual_sums, drifting = likelihood.rows.total(work)
    if family.is_linear:  # the rows may have been whitened
        pearson = 2 * mode.at.loss
    scale, likeliest_scale = _scales(search, point, pearson / residual_df, skew / count)

    log_likelihood = log_evidence = np.nan
    if family.has_likelihood:
        log_likelihood = _log_likelihood(likelihood, mode, likeliest_scale)
        log_evidence = _log_evidence(search, point) + (released.evidence if released else 0)
    if not drifting.any() and _rests_on_limits(likelihood, mode, outcome.converged):
        drifting[0] = 1
    converged, reason = _verdict(family, outcome, drifting, deviance / count)
    if not search.trusts_laplace:
        note(
            f"The likelihood is too irregular for {search.method}'s approximation, so the "
            "smoothing parameters were chosen on working models. Simpler formulas may avoid that."
        )
    null_deviance = _null_deviance(likelihood.at_fit(np.zeros(coordinates.size)), family)
    r_squared = np.nan
    if family.has_plain_response and not family.has_classes:
        r_squared = _adjusted_r_squared(likelihood, residual_sums, residual_df)
    mean_shift, shape_slopes = _skew_and_shape_slopes(search, point, scale)
    return Estimate(
        family=family,
        coef=fisher.at.coef,
        covariance=fisher.factor.inverse() * scale if fisher.factor.is_dense else None,
        gram=fisher.at.gram,
        rho=fisher.penalty.rho,
        free=search.free,
        coef_slopes=coef_slopes,
        hessian=hessian,
        term_edf=by_term,
        edf=edf,
        scale=float(scale),
        scale_estimated=not family.known_scale,
        count=count,
        score=search.criterion(False).reported(point),
        deviance=float(deviance),
        null_deviance=null_deviance,
        r_squared=r_squared,
        log_likelihood=log_likelihood,
        extra_parameters=(not family.known_scale) + len(family.shapes),
        log_evidence=log_evidence,
        converged=converged,
        reason=reason,
        trace=np.array(outcome.trace).reshape(-1, 2),
        mean_shift=mean_shift * (released.widening if released else 1),
        shape_slopes=shape_slopes,
    )


def _skew_and_shape_slopes(search: Search, point: Point, scale: float) -> tuple[Array, Array]:
    """The posterior mean of b less its mode, (p,), and ∂b/∂θ for the shapes, (p, s).

    With ℓ‴ the third derivative of each row's loss and v its variance of η, the first is
    −V X′(ℓ‴ v)/2 to the leading order (Tierney & Kadane 1986). X′(ℓ‴ v) is φ times the gradient of
    log|H| in b, which REML's gradient has already needed.
    """
    mode = point.mode
    found = point.sensitivities or search.likelihood.sensitivities(mode.at, mode.factor.selected)
    pull = search.likelihood.pull
    moved_already = pull.gradient(mode.at.coef) if pull else 0
    shift = -scale * mode.factor.solve(found.trace_gradient / 2 - moved_already)
    if not (search.trusts_laplace and np.isfinite(shift).all()):
        shift = np.zeros(len(shift))
    if found.shape_gradients is None:
        return shift, np.zeros((len(shift), 0))
    return shift, -mode.factor.solve(found.shape_gradients)


def _scales(
    search: Search, point: Point, pearson_scale: float, mean_skew: float
) -> tuple[float, float]:
    """The scale to report, and the scale at which to report the log-likelihood.

    The first is usually Fletcher's: Pearson's estimate over 1 + mean((y − μ) v′(μ)/v(μ)). The
    second is the one that REML or ML profiled out, or D/n for a normal response.
    """
    family, survey = point.mode.at.family, search.likelihood.survey
    scale = search.scale or pearson_scale / (1 + max(-0.9, mean_skew))
    likeliest = search.scale or (scale if search.method == "GCV" else np.exp(point.log_scale))
    if isinstance(family, HasScale) and family.reports_likeliest_scale:
        scale = likeliest
    elif isinstance(family, HasScale) and family.is_normal and search.scale is None:
        likeliest = 2 * point.mode.at.loss / survey.count
    return max(scale, 1e-26 * survey.loss / survey.count), likeliest


def _log_likelihood(likelihood: Likelihood, mode: Mode, scale: float) -> float:
    """The saturated log-likelihood less loss/φ; or, if weights count rows, the sum over those."""
    family = mode.at.family
    if isinstance(family, HasScale) and family.weights_count_rows:
        raw = likelihood.coordinates.to_raw(mode.at.coef)
        work = partial(passes.log_likelihood, raw=raw, family=family, scale=scale)
        return float(likelihood.rows.total(work)[0])
    saturated = likelihood.saturated(family, [float(np.log(scale))])[0, 0]
    return float(saturated - (mode.at.loss - likelihood.pulled(mode.at.coef)) / scale)


def _log_evidence(search: Search, point: Point) -> float:
    """Minus the REML score with γ = 1, whichever criterion chose ρ."""
    family = point.mode.at.family
    restricted = Restricted(
        search.likelihood, family, search.rho, search.free, False, gamma=1.0, scale=search.scale
    )
    return float(-restricted.score(point.x, point.mode, point.log_scale or None).score)


def _adjusted_r_squared(likelihood: Likelihood, residual_sums: Array, residual_df: float) -> float:
    """1 − (RSS/(n − edf))/(TSS/(n − 1)), with both sums of squares about their means."""
    survey = likelihood.survey
    (response_sums,) = likelihood.rows.total(partial(passes.spread, average=survey.average))
    residual_variance = _about_mean(residual_sums, survey.count) / residual_df
    response_variance = _about_mean(response_sums, survey.count) / (survey.count - 1)
    return float(1 - residual_variance / response_variance)


def _final_hessian(search: Search, outcome: Outcome[Point]) -> Array:
    """The score's Hessian in the outer parameters, for the uncertainty in ρ."""
    point = outcome.point
    criterion = search.criterion(len(point.x) > int(search.free.sum()))
    if outcome.hessian is None:
        return difference_hessian(criterion, point, outcome.gradient, slice(None))
    # The average information lacks the curvature of a weight that has faded out: its gradient.
    rough = criterion.approximated(point)[search.free]
    gradient = outcome.gradient[: len(rough)]
    if search.has_prior:  # which has its own curvature
        gradient = gradient - criterion.prior.gradient(point.mode.penalty.rho)[search.free]
    fading = np.pad(np.abs(gradient) * rough, (0, len(point.x) - len(rough)))
    return outcome.hessian + np.diag(fading)


def _about_mean(sums: Array, count: int) -> float:
    """A sum of squares about the mean, from the sum and the sum of squares."""
    return float(sums[1] - sums[0] ** 2 / count)


def _rests_on_limits(likelihood: Likelihood, mode: Mode, converged: bool) -> bool:
    """Whether some coefficient is determined only by rows whose means have all but reached the
    end of their range. Rounding can stop such a fit before its steps show that it is drifting.
    """
    family, survey = mode.at.family, likelihood.survey
    if not (isinstance(family, HasBoundedMean) and family.can_separate):
        return False
    raw = likelihood.coordinates.to_raw(mode.at.coef)
    work = partial(passes.at_the_limit, raw=raw, family=family, floor=1e-6 * abs(survey.average))
    if not likelihood.rows.total(partial(work, with_gram=False))[0]:
        return False
    _, others = likelihood.rows.total(partial(work, with_gram=True))
    assert others is not None
    return not converged or not is_identified(likelihood.coordinates, others)


def _verdict(
    family: Family, outcome: Outcome[Point], drifting: Array, mean_deviance: float
) -> tuple[bool, str]:
    """`drifting` counts the rows on which each predictor is running to infinity."""
    converged, reason = outcome.converged, outcome.reason
    remedy = "Simplify the model, or try another link or method."
    if not outcome.point.mode.converged:
        converged, reason = False, "the coefficients did not settle, or a mean reached its limit"
    is_classified = (takes_trials(family) or family.has_classes) and family.scale_known
    if drifting.any() or (is_classified and mean_deviance < 1e-3):
        converged = False
        reason = (
            "separation: the terms predict some rows perfectly, so coefficients run to infinity"
        )
        if family.predictors > 1 and drifting.any():
            names = listing(compress(family.predictor_names, drifting))
            reason = f"the predictor for {names} runs to infinity, so the data do not identify it"
        remedy = (
            "Drop or pool the predictor or level responsible, or penalise it (bs='re', "
            "select=True)."
        )
    if not converged:
        warn(f"The fit did not converge ({reason}). {remedy}")
    family.remark()
    return converged, reason


def _null_deviance(likelihood: Likelihood, family: Family) -> float:
    """The deviance with only an intercept and the offset, by Fisher scoring with step halving."""
    survey, rows = likelihood.survey, likelihood.rows
    intercept = family.constant_predictor(survey.average)
    step, deviance = np.zeros_like(intercept), np.inf
    is_settled = family.is_convex and not survey.has_offset
    for _ in range(60):
        work = partial(passes.constant_fit, family=family, intercept=intercept - step)
        found, slope, information = rows.total(work)
        if step.any() and not found <= deviance + 1e-12 * abs(deviance):
            step = step / 2
            continue
        intercept, deviance = intercept - step, found
        if is_settled or not np.isfinite(found):
            break
        step = np.linalg.solve(information, slope)
        if not np.vdot(step, slope) > 1e-12 * abs(deviance):
            break
    return float(deviance)
