"""Look for a lower valley of the score than the one in which a search has stopped.

Once a smoothing parameter is large enough to remove its term, the score is flat in it, and a zero
gradient proves nothing. Each is therefore tried at some other values, on the working model, where
a trial costs one factorisation and no pass over the data.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from geogam.engine.criteria import Criterion, Point
from geogam.engine.laplace import Restricted
from geogam.engine.newton import Outcome
from geogam.errors import GeogamError
from geogam.utils.arrays import Array

_FLAT = 0.05
"""A curvature below this, in log-likelihood units, leaves a parameter undetermined."""
_HOPELESS = 8.0
_PROMISING = 1.5
_CHEAP_WORK = 1e6


def _working(criterion: Criterion, outcome: Outcome) -> tuple[Criterion, Point]:
    """The criterion of the working model at the optimum, and its own point there."""
    mode = outcome.point.mode
    working = replace(
        criterion,
        likelihood=criterion.likelihood.quadratic(mode.at),
        family=mode.at.family,
        rho=mode.penalty.rho,
        free_shape=False,
    )
    if isinstance(working, Restricted) and not mode.at.family.normal_constant:
        working.scale = float(np.exp(outcome.point.log_scale))  # profiling it needs passes
    return working, working.score(working.start(), mode, outcome.point.log_scale or None)


def other_starts(criterion: Criterion, outcome: Outcome, typical: Array) -> list[Array]:
    """Values of ρ from which a search might end lower, the likeliest last."""
    rho, likelihood = outcome.point.mode.penalty.rho, criterion.likelihood
    free, is_cheap = np.flatnonzero(criterion.free), likelihood.work < _CHEAP_WORK
    curvature = np.zeros(len(free)) if outcome.hessian is None else np.diag(outcome.hessian)
    # A large surface whose bending has faded out is at a true optimum, and dear to try again.
    is_exempt = criterion.approximated(outcome.point) & (rho < typical)
    is_exempt |= ~likelihood.coordinates.scaling
    stuck = [
        j
        for j, place in enumerate(free)
        if (is_cheap or curvature[j] < _FLAT) and not is_exempt[place]
    ]
    if not stuck:
        return []
    working, here = _working(criterion, outcome)
    found = []
    for j in stuck:
        shifts = np.arange(6, -9, -2) if is_cheap else np.array([4, 1, -2])
        values = typical[free[j]] + (shifts if here.x[j] > typical[free[j]] else shifts[::-1])
        scores = [here.score]
        for value in values:
            x = here.x.copy()
            x[j] = value
            try:
                scores.append(working.evaluate(x, here).score)
            except GeogamError:  # with less penalty, an indefinite working model has no minimum
                break
            if scores[-1] > here.score + (_HOPELESS if is_cheap else _PROMISING):
                break
        dips = np.flatnonzero(np.diff(scores) < -1e-3)
        if len(dips) and (lowest := min(scores[dip + 1] for dip in dips)) < here.score + _PROMISING:
            start = rho.copy()
            start[free[j]] = values[scores.index(lowest) - 1]
            found.append((lowest, start))
    return [start for _, start in sorted(found, key=lambda pair: pair[0])[2::-1]]


def mirrored_starts(criterion: Criterion, outcome: Outcome) -> list[Array]:
    """Gaps of two steps cannot tell a correlation from its negative, so where most are even the
    score has a valley on each side.
    """
    rho, found = outcome.point.mode.penalty.rho, []
    matters = criterion.likelihood.coordinates.correlations & criterion.free & (np.abs(rho) > 0.2)
    if not matters.any():
        return []
    working, here = _working(criterion, outcome)
    for place in np.flatnonzero(matters):
        mirrored = np.where(np.arange(len(rho)) == place, -rho, rho)
        with suppress(GeogamError):
            if working.evaluate(mirrored[criterion.free], here).score < here.score + _PROMISING:
                found.append(mirrored)
    return found


def distant_starts(criterion: Criterion, typical: Array) -> list[Array]:
    """With few rows for each coefficient, terms compete for the same signal, and a lower valley
    may need several of them to move at once. Start from a smooth fit and from a rough one.
    """
    likelihood, coordinates = criterion.likelihood, criterion.likelihood.coordinates
    if likelihood.work > _CHEAP_WORK or likelihood.survey.count > 20 * coordinates.size:
        return []
    shifts = [5, -3] if criterion.free.sum() > 1 else []
    return [
        np.where(criterion.free, typical + s * coordinates.scaling, criterion.rho) for s in shifts
    ]
