"""Safeguarded Newton minimisation in a box, for the outer parameters."""

from __future__ import annotations

from collections import deque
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

    def is_rough(self, point: Any) -> bool:
        """Whether that Hessian is the average information."""


@dataclass
class Outcome:
    point: Any
    gradient: Array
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


class _Secant:
    """Learns what the average information lacks from how the gradient changed over recent steps."""

    def __init__(self) -> None:
        self.last: tuple[Array, Array, Array] | None = None
        self.lessons: deque[tuple[Array, Array]] = deque(maxlen=6)
        """Steps, each with the change in the gradient that the information did not predict."""

    def corrected(self, x: Array, gradient: Array, information: Array) -> Array:
        """The information, with a damped BFGS update for each lesson (Powell 1978)."""
        if self.last is not None:
            step, short = x - self.last[0], np.abs(x - self.last[0]) < 1.5
            surprise = gradient - self.last[1] - (information + self.last[2]) @ step / 2
            gains = np.abs(step * self.last[1])
            # A long step teaches nothing local, unless it was in a weight that no longer matters.
            if gains.sum() < 2 and gains[~short].sum() < 0.3 * gains.sum():
                self.lessons.append((step * short, surprise * short))
        self.last = x, gradient, information
        # Where a weight is fading out the information vanishes, but the curvature is the gradient.
        values, vectors = np.linalg.eigh(information + np.diag(np.abs(gradient).clip(0, 1)) / 4)
        model = base = (vectors * np.abs(values)) @ vectors.T
        for step, surprise in self.lessons:
            expected, seen = model @ step, base @ step + surprise
            if (curve := step @ expected) > 1e-12:
                if step @ seen < 0.1 * curve:
                    seen = expected + (seen - expected) * 0.9 * curve / (curve - step @ seen)
                model = model + np.outer(seen, seen) / (step @ seen)
                model -= np.outer(expected, expected) / curve
        return model


def minimise(
    objective: Objective,
    point: Any,
    lower: Array,
    upper: Array,
    tolerance: float,
    noise: float,
    report: Callable[[], Any] = lambda: None,
    slack: float = 0.0,
    paused: Outcome | None = None,
) -> Outcome:
    """Stop when no gradient exceeds `tolerance`, or a step would gain less than `slack`.

    Rises in the score under `noise` are rounding. `paused` is an earlier outcome at this point.
    """
    trace = paused.trace[:-1] if paused else []
    if not len(point.x):
        return Outcome(point, np.zeros(0), np.zeros((0, 0)), True, "no parameters to choose", trace)
    secant = _Secant() if objective.is_rough(point) else None
    previous, stretch = np.zeros(len(point.x)), np.ones(len(point.x))
    while True:
        if paused:
            gradient, hessian, paused = paused.gradient, paused.hessian, None
        else:
            gradient, hessian = objective.derivatives(point)
        x = point.x
        free = ~(((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0)))
        largest = float(np.abs(gradient[free]).max(initial=0))
        trace.append((float(point.score), largest))
        report()
        if largest < tolerance:
            return Outcome(point, gradient, hessian, True, "the gradient is zero", trace)
        stalled = len(trace) > 8 and trace[-6][0] - point.score < 10 * noise
        if (
            len(trace) > MAX_ITERATIONS
            or (stalled and largest < 100 * tolerance)
            or not np.isfinite(largest)
        ):
            break
        model = hessian
        if hessian is None or len(trace) > (30 if secant else 20):
            model = hessian = difference_hessian(objective, point, gradient, slice(None))
        elif secant:
            model = secant.corrected(x, gradient, hessian)
        assert model is not None
        free &= (np.abs(gradient) > tolerance / 3) | (np.abs(np.diag(model)) > 3 * tolerance)
        step = np.zeros(len(x))
        step[free] = _newton_step(gradient[free], model[np.ix_(free, free)])
        if np.abs(gradient * step).sum() < slack:
            return Outcome(point, gradient, hessian, True, "no further gain is possible", trace)
        # On an exponential tail Newton's steps never shorten, so lengthen them.
        marching = (step * previous > 0) & (
            np.abs(step) > np.maximum(0.75 * np.abs(previous), 0.35)
        )
        stretch = np.where(marching & (step * gradient < 0), np.minimum(2 * stretch, 4), 1)
        if secant:  # its steps on a tail are long already
            stretch[np.abs(step) > 1.5] = 1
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
        return Outcome(point, gradient, hessian, True, "the score is flat to rounding error", trace)
    cause = "the iteration limit was reached" if len(trace) > MAX_ITERATIONS else "no step helped"
    return Outcome(
        point, gradient, hessian, False, f"{cause}, with a gradient of {largest:.2g}", trace
    )
