"""Penalised iteratively reweighted least squares: Newton's method for fixed penalties."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from geogam.algebra.factor import Factor
from geogam.algebra.parts import Part, symmetric_times
from geogam.engine.likelihood import Expansion, Likelihood
from geogam.engine.total_penalty import TotalPenalty
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property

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

    @cached_property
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
    before = np.inf if trusted else objective(at, penalty)
    # Far from its minimum a loss that is not convex can be almost straight, and the step absurd.
    for halvings in [*range(25), *([] if at.family.is_convex else range(27, 70, 3))]:
        trial = likelihood.expand(at.coef + step / 2**halvings, at.family, curvature, at)
        if np.isfinite(trial.loss) and (trusted or objective(trial, penalty) <= before):
            return trial
    return None


def _newton_decrement(
    likelihood: Likelihood, at: Expansion, penalty: TotalPenalty, factor: Factor
) -> tuple[Array, float]:
    """The Newton step −V g, (p,), and the decrement g′V g/φ, where g = ∂loss/∂b + S b."""
    shrinkage = penalty.times(at.coef)
    gradient = at.gradient + shrinkage
    step = -factor.solve(gradient)
    return step, -float(gradient @ step) / _scale(likelihood, at, shrinkage)


def _scale(likelihood: Likelihood, at: Expansion, shrinkage: Array) -> float:
    """An unknown φ is taken to be (D + b′Sb)/n, given S b. The floor gives an exact fit one too."""
    if at.family.known_scale:
        return at.family.known_scale
    penalised_deviance = 2 * at.loss + float(at.coef @ shrinkage) + 1e-14 * likelihood.survey.loss
    return max(penalised_deviance / likelihood.survey.count, 1e-300)


def _conjugate_gradients(
    at: Expansion, penalty: TotalPenalty, pins: list[Part], guide: Factor, floor: float, most: int
) -> tuple[Array, float, int] | None:
    """Newton's step, roughly, with its g′Vg and the number of solves that it took.

    The factor of a like H is the preconditioner. Far from the mode a rough step does as well as an
    exact one. None if H is not positive definite, or if `most` solves make little headway.
    """
    residual = -at.gradient - penalty.times(at.coef)
    step, gain, direction, last = np.zeros(len(residual)), 0.0, np.zeros(len(residual)), 1.0
    for count in range(1, most + 1):
        solved = guide.rough_solve(residual)
        size = float(residual @ solved)
        if size < floor or size < gain * min(0.01, 1e-3 * gain):
            return step, gain, count
        direction, last = solved + size / last * direction, size
        image = symmetric_times(at.gram, direction) + penalty.times(direction)
        for own, diagonal in pins:
            image[own] += diagonal * direction[own]
        if not (bend := float(direction @ image)) > 0:
            return None
        step, residual = step + size / bend * direction, residual - size / bend * image
        gain += size**2 / bend
    return (step, gain, most) if last < 0.05 * gain else None


def _approach(
    likelihood: Likelihood, at: Expansion, penalty: TotalPenalty, guide: Factor | None
) -> Expansion:
    """Get close to the mode with as few factorisations as possible, since one is needed there.

    An old factor guides the steps until its solves have taken as long as making a new one. Once
    it has brought them close, it is given as long again to finish.
    """
    budget = likelihood.factoriser.solves_in_one_factorisation(len(at.coef))
    scale = _scale(likelihood, at, penalty.times(at.coef))
    left, floor, last = 1.5 * budget, 0.1 * TOLERANCE * scale, np.inf
    for _ in range(20):
        if guide is None or left < 2:
            if guide is not None:
                guide.set_aside()
            guide = None  # so that its memory is used again
            (at, guide), left = _factored(likelihood, at, penalty), 1.5 * budget
        found = _conjugate_gradients(at, penalty, likelihood.pins, guide, floor, int(left))
        if found is None:
            left = 0
            continue
        step, gain, count = found
        if gain < floor:
            break
        # X′WX is renewed only after a long step, or where the old one has made slow progress.
        is_stale = gain > 0.02 * scale * likelihood.survey.count or (
            gain > 0.03 * last and not at.curvature
        )
        is_close, is_last = gain < 1e-3 * scale, gain * max(gain / last, 0.01) < floor
        curvature = "observed" if is_stale or is_last else None
        trial = descend(likelihood, at, penalty, step, curvature, is_close)
        if trial is None:
            break
        if is_last:
            return trial
        if is_close and last >= 1e-3 * scale:
            left += budget
        at, left, last = trial, left - count, gain
    return at if at.curvature else likelihood.expand(at.coef, at.family, "observed", at)


def confirm_mode(
    likelihood: Likelihood, at: Expansion, penalty: TotalPenalty, factor: Factor | None
) -> Mode:
    """From a point that is probably the minimum already. `factor` is H's there, if at hand."""
    if factor is None:
        at, factor = _factored(likelihood, at, penalty)
    step, decrement = _newton_decrement(likelihood, at, penalty, factor)
    if decrement < TOLERANCE:
        return Mode(at, penalty, factor, step, True)
    return pirls(likelihood, at.family, penalty, at, factor)


def one_step(likelihood: Likelihood, family: Family, penalty: TotalPenalty, near: Mode) -> Mode:
    """The mode of a problem that differs from `near`'s by h, with an error of order h²."""
    at = near.at
    at = at if at.family is family else likelihood.expand(at.coef, family, None, at)
    step = _newton_decrement(likelihood, at, penalty, near.factor)[0]
    at = likelihood.expand(at.coef + step, family, "observed", at)
    at, factor = _factored(likelihood, at, penalty)
    return Mode(at, penalty, factor, np.zeros(len(step)), True)


def pirls(
    likelihood: Likelihood,
    family: Family,
    penalty: TotalPenalty,
    start: Expansion,
    guide: Factor | None = None,
) -> Mode:
    """Minimise loss + b′Sb/2 from `start`, reusing an old X′WX for as long as it converges fast.

    The mode that is returned has an X′WX of its own, since the criteria need log|H| there.
    `guide` is the factor of a like problem.
    """
    at = start if start.family is family else likelihood.expand(start.coef, family, None, start)
    if likelihood.factorisations_dominate:
        at = _approach(likelihood, at, penalty, guide)
    if guide is not None:
        guide.set_aside()
    at, factor = _factored(likelihood, at, penalty)
    factored_gram, last_decrement = at.gram, None
    # A new X'WX costs more the more coefficients there are, and an extra pass the more rows.
    slowest_rate = 0.1 if len(at.coef) ** 3 > 1000 * likelihood.survey.count else 0.01
    for iteration in range(MAX_ITERATIONS + 1):
        if at.gram is not factored_gram:
            factor.set_aside()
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
