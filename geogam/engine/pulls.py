"""Keep the `Pull` on a spread's smooths in step with the fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from geogam.engine.gcv import total_edf
from geogam.engine.likelihood import Expansion, Likelihood
from geogam.engine.pirls import Mode, factor_with_ridge
from geogam.engine.spread import Pull
from geogam.engine.total_penalty import TotalPenalty
from geogam.utils.arrays import Array


def _slope(likelihood: Likelihood, mode: Mode, gamma: float) -> Array:
    """γ times the gradient of log|H|/2 in the coefficients."""
    return gamma / 2 * likelihood.sensitivities(mode.at, mode.factor.selected).trace_gradient


def wanted(likelihood: Likelihood, mode: Mode, gamma: float) -> tuple[Array, float]:
    """The slope that the pull should have at a mode, and by how many standard errors the change to
    it would move the spread.
    """
    assert likelihood.spread is not None and likelihood.pull is not None
    slope = _slope(likelihood, mode, gamma)
    change = (slope - likelihood.pull.gradient(mode.at.coef)) * likelihood.spread.smooths
    return slope, float(np.sqrt(change @ mode.factor.solve(change)))


def renew(
    likelihood: Likelihood,
    near: Expansion,
    penalty: TotalPenalty,
    gamma: float,
    slope: Array | None,
) -> Expansion:
    """Centre the likelihood's pull on a fit, and expand the loss there again.

    With no `slope` given it comes from the expected Hessian, which is definite far from the mode.
    """
    spread, coef = likelihood.spread, near.coef
    assert spread is not None
    at = likelihood.expand(coef, near.family, "expected", near)
    mode = Mode(at, penalty, factor_with_ridge(likelihood, at.gram, penalty), 0 * coef, True)
    slope = _slope(likelihood, mode, gamma) if slope is None else slope
    leverage = total_edf(mode) / likelihood.survey.count
    likelihood.spread = replace(
        spread, pull=Pull.of(spread.smooths, coef, slope, at.gram, leverage)
    )
    return likelihood.expand(coef, near.family, "observed", near)
