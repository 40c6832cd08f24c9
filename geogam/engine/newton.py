"""Safeguarded Newton minimisation in a box, for the outer parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from geogam.arrays import Array

MAX_ITERATIONS = 100
_LONGEST_STEP = 4.0


class Objective(Protocol):
    def evaluate(self, x: Array, near: Any) -> Any:
        """A point with `.x` and `.score`, warm-started from `near`."""

    def derivatives(self, point: Any) -> tuple[Array, Array | None]:
        """The exact gradient, and the Hessian or an approximation if one is at hand."""


@dataclass
class Outcome:
    point: Any
    hessian: Array | None
    converged: bool
    reason: str
    trace: list[tuple[float, float]]
    """The score and the largest gradient at each iteration."""


def difference_hessian(objective: Objective, point: Any, gradient: Array, columns: Any) -> Array:
    """Some columns of the Hessian, from forward differences of the gradient."""
    found = []
    for step in 2e-3 * np.eye(len(gradient))[columns]:
        moved = objective.evaluate(point.x + step, point)
        found.append(
            objective.derivatives(moved)[0] - gradient if np.isfinite(moved.score) else 0 * step
        )
    return np.array(found).reshape(-1, len(gradient)).T / 2e-3


def _newton_step(gradient: Array, hessian: Array) -> Array:
    """Always downhill: curvature counts by its size, and each direction's length is capped."""
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    slopes = gradient @ vectors
    return -vectors @ (slopes / np.maximum(np.abs(values), np.abs(slopes) / _LONGEST_STEP + 1e-300))


def minimise(
    objective: Objective,
    point: Any,
    lower: Array,
    upper: Array,
    tolerance: float,
    noise: float,
    report: Callable[[], Any] = lambda: None,
) -> Outcome:
    """Stop when no gradient exceeds `tolerance`. Rises in the score under `noise` are rounding."""
    trace: list[tuple[float, float]] = []
    if not len(point.x):
        return Outcome(point, np.zeros((0, 0)), True, "no parameters to choose", trace)
    previous, stretch = np.zeros(len(point.x)), np.ones(len(point.x))
    while True:
        x, (gradient, hessian) = point.x, objective.derivatives(point)
        free = ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))
        largest = float(np.abs(gradient[free]).max(initial=0))
        trace.append((float(point.score), largest))
        report()
        if largest < tolerance:
            return Outcome(point, hessian, True, "the gradient is zero", trace)
        stalled = len(trace) > 8 and trace[-6][0] - point.score < 10 * noise
        if (
            len(trace) > MAX_ITERATIONS
            or (stalled and largest < 100 * tolerance)
            or not np.isfinite(largest)
        ):
            break
        if hessian is None or len(trace) > 20:
            hessian = difference_hessian(objective, point, gradient, slice(None))
        free &= (np.abs(gradient) > tolerance / 3) | (np.abs(np.diag(hessian)) > 3 * tolerance)
        step = np.zeros(len(x))
        step[free] = _newton_step(gradient[free], hessian[np.ix_(free, free)])
        # On an exponential tail Newton's steps never shorten, so lengthen them.
        marching = (step * previous > 0) & (
            np.abs(step) > np.maximum(0.75 * np.abs(previous), 0.35)
        )
        stretch = np.where(marching & (step * gradient < 0), np.minimum(2 * stretch, 4), 1)
        stretched = np.clip(step * stretch, -_LONGEST_STEP, _LONGEST_STEP)
        candidates = [stretched] * bool((stretch > 1).any()) + [step / 2**k for k in range(6)]
        candidates += [-gradient * free / largest / 4**k for k in range(1, 7)]
        for candidate in candidates:
            trial = objective.evaluate(np.clip(x + candidate, lower, upper), point)
            if trial.score < point.score + noise:
                break
            stretch[:] = 1
        else:
            break
        point, previous = trial, step
    if largest < 100 * tolerance:
        return Outcome(point, hessian, True, "the score is flat to rounding error", trace)
    cause = "the iteration limit was reached" if len(trace) > MAX_ITERATIONS else "no step helped"
    return Outcome(point, hessian, False, f"{cause}, with a gradient of {largest:.2g}", trace)
