"""Penalised iteratively reweighted least squares: Newton's method for fixed penalties."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geogam.algebra.factor import Factor
from geogam.engine.likelihood import Expansion, Likelihood
from geogam.engine.total_penalty import TotalPenalty
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.utils.arrays import Array, Matrix

TOLERANCE = 1e-11
"""On the Newton decrement: the squared distance to the optimum, in standard errors."""
MAX_ITERATIONS = 100


@dataclass
class Mode:
    """The minimum of loss + b'Sb/2, with H = X'WX + S factored there."""

    at: Expansion
    penalty: TotalPenalty
    factor: Factor
    step: Array
    """The Newton step that was too small to take."""
    converged: bool

    @property
    def value(self) -> float:
        return objective(self.at, self.penalty)


def objective(at: Expansion, penalty: TotalPenalty) -> float:
    """loss + b′Sb/2."""
    return at.loss + float(at.coef @ penalty.times(at.coef)) / 2


def factor_with_ridge(likelihood: Likelihood, gram: Matrix, penalty: TotalPenalty) -> Factor:
    """Factor X′WX + S, adding the least ridge that overcomes rounding."""
    try:
        return likelihood.factoriser.with_ridge(gram, penalty.blocks + likelihood.pins)
    except np.linalg.LinAlgError:
        raise GeogamError(
            "The model cannot be solved: the data hold no information on some coefficients. "
            "Simplify the model, or try another link."
        ) from None


def _factored(
    likelihood: Likelihood, at: Expansion, penalty: TotalPenalty
) -> tuple[Expansion, Factor]:
    """Where the observed Hessian is not positive definite, use the expected one."""
    if at.curvature != "expected" and not at.family.is_canonical:
        try:
            return at, likelihood.factoriser(at.gram, penalty.blocks + likelihood.pins)
        except np.linalg.LinAlgError:
            at = likelihood.expand(at.coef, at.family, "expected", at)
    return at, factor_with_ridge(likelihood, at.gram, penalty)


def with_fisher_weights(likelihood: Likelihood, mode: Mode) -> Mode:
    """The same mode with the expected Hessian, which degrees of freedom and covariances use."""
    at = mode.at
    if not at.family.needs_fisher_weights:
        return mode
    at = likelihood.expand(at.coef, at.family, "expected", at)
    if at.gram is mode.at.gram:
        return mode
    return replace(mode, at=at, factor=factor_with_ridge(likelihood, at.gram, mode.penalty))


def descend(
    likelihood: Likelihood,
    at: Expansion,
    penalty: TotalPenalty,
    step: Array,
    curvature: str | None,
    trusted: bool,
) -> Expansion | None:
    """Halve a step until it lowers the objective; a `trusted` one need only be feasible."""
    before = objective(at, penalty)
    # Far from its minimum a loss that is not convex can be almost straight, and the step absurd.
    for halvings in [*range(25), *([] if at.family.is_convex else range(27, 70, 3))]:
        trial = likelihood.expand(at.coef + step / 2**halvings, at.family, curvature, at)
        if np.isfinite(trial.loss) and (trusted or objective(trial, penalty) <= before):
            return trial
    return None


def _newton_decrement(
    likelihood: Likelihood, at: Expansion, penalty: TotalPenalty, factor: Factor
) -> tuple[Array, float]:
    """The Newton step −V g, (p,), and the decrement g′V g/φ, where g = ∂loss/∂b + S b.

    An unknown φ is taken to be (D + b′Sb)/n.
    """
    gradient = at.gradient + penalty.times(at.coef)
    step = -factor.solve(gradient)
    # The floor gives an exact fit a scale too.
    penalised_deviance = 2 * objective(at, penalty) + 1e-14 * likelihood.survey.loss
    scale = at.family.known_scale or penalised_deviance / likelihood.survey.count
    return step, -float(gradient @ step) / max(scale, 1e-300)


def pirls(likelihood: Likelihood, family: Family, penalty: TotalPenalty, start: Expansion) -> Mode:
    """Minimise loss + b′Sb/2 from `start`, reusing an old X′WX for as long as it converges fast.

    The mode that is returned has an X′WX of its own, since the criteria need log|H| there.
    """
    at = start if start.family is family else likelihood.expand(start.coef, family, None, start)
    factored_gram, last_decrement = None, None
    # A new X'WX costs more the more coefficients there are, and an extra pass the more rows.
    slowest_rate = 0.1 if len(at.coef) ** 3 > 1000 * likelihood.survey.count else 0.01
    for iteration in range(MAX_ITERATIONS + 1):
        if at.gram is not factored_gram:
            at, factor = _factored(likelihood, at, penalty)
            factored_gram = at.gram
        step, decrement = _newton_decrement(likelihood, at, penalty, factor)
        rate = 1e-4 if last_decrement is None else decrement / max(last_decrement, 1e-300)
        at_rounding_level = decrement < 1e-5 and rate > 0.9
        if at.curvature and (decrement < TOLERANCE or at_rounding_level):
            return Mode(at, penalty, factor, step, True)
        if iteration == MAX_ITERATIONS:
            break
        may_be_last = decrement * rate < TOLERANCE or iteration == MAX_ITERATIONS - 1
        curvature = "observed" if may_be_last or rate > slowest_rate else None
        trial = descend(likelihood, at, penalty, step, curvature, trusted=decrement < 1e-3)
        if trial is None and at.curvature:
            break
        # If the step failed with an old X'WX, stay here and try again with this point's own.
        at = trial or likelihood.expand(at.coef, family, "observed", at)
        last_decrement = decrement
    return Mode(at, penalty, factor, step, False)
