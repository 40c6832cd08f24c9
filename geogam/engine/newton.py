"""Safeguarded Newton minimisation in a box, for the outer parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain
from typing import Generic, Protocol, TypeVar

import numpy as np

from geogam.engine.steps import RoughSteps, Step, step_in_box
from geogam.utils.arrays import Array

MAX_ITERATIONS = 100


class Scored(Protocol):
    """A value of the parameters, and the score there."""

    x: Array
    score: float


P = TypeVar("P", bound=Scored)


class Objective(Protocol[P]):
    def evaluate(self, x: Array, near: P) -> P:
        """The point at x, warm-started from `near`."""

    def derivatives(self, point: P) -> tuple[Array, Array | None]:
        """The exact gradient, and the Hessian or an approximation if one is at hand."""

    def rough_weights(self, point: P) -> Array | None:
        """None unless that Hessian is the average information; otherwise as for `RoughSteps`."""


@dataclass
class Outcome(Generic[P]):
    """Where a minimisation stopped, and why."""

    point: P
    gradient: Array
    hessian: Array | None
    converged: bool
    reason: str
    trace: list[tuple[float, float]]
    """The score and the largest gradient at each iteration."""


def difference_hessian(
    objective: Objective[P], point: P, gradient: Array, columns: Array | slice
) -> Array:
    """Some columns of the Hessian, (g(x + h e_j) − g(x))/h; zero where the score is infinite."""
    length, changes = 2e-3, []
    for step in length * np.eye(len(gradient))[columns]:
        moved = objective.evaluate(point.x + step, point)
        if np.isfinite(moved.score):
            changes.append(objective.derivatives(moved)[0] - gradient)
        else:
            changes.append(np.zeros(len(gradient)))
    return np.array(changes).reshape(-1, len(gradient)).T / length


def inverse_curvature(hessian: Array, prior_precision: float = 0.0) -> Array:
    """The approximate covariance of the free log smoothing parameters and the family's shape."""
    values, vectors = np.linalg.eigh(hessian)
    precision = values.clip(0) + prior_precision
    return (vectors / np.where(precision > 1e-10, precision, np.inf)) @ vectors.T


class _LineSearch(Generic[P]):
    """Moves along Newton's steps, within the box, and remembers the last one."""

    def __init__(
        self, objective: Objective[P], lower: Array, upper: Array, noise: float, is_rough: bool
    ) -> None:
        self.objective = objective
        self.lower, self.upper = lower, upper
        self.noise = noise
        self.is_rough = is_rough
        self.last_step = np.zeros(len(lower))
        self.stretch = np.ones(len(lower))
        """By how much each parameter's step is lengthened."""

    def advance(self, point: P, step: Step, gradient: Array, downhill: Array) -> P | None:
        """The first point to lower the score, or None. It tries `step` lengthened, then whole and
        halved, and then ever smaller parts of the steepest descent `downhill`.
        """
        in_logs = step.change * (step.signs == 0)
        self._update_stretch(in_logs, gradient)
        longer = replace(step, change=step.change * self.stretch).capped()
        moves = chain(
            [longer.move()] if (self.stretch > 1).any() else [],
            (step.move(1 / 2**k) for k in range(6)),
            (downhill / 4**k for k in range(1, 7)),
        )
        for move in moves:
            trial = self.objective.evaluate(np.clip(point.x + move, self.lower, self.upper), point)
            if trial.score < point.score + self.noise:
                self.last_step = in_logs
                return trial
            del trial  # and its factor, before the next is made
            self.stretch[:] = 1
        return None

    def _update_stretch(self, step: Array, gradient: Array) -> None:
        """On an exponential tail Newton's steps never shorten, so lengthen them."""
        same_way = step * self.last_step > 0
        still_long = np.abs(step) > np.maximum(0.75 * np.abs(self.last_step), 0.35)
        on_tail = same_way & still_long & (step * gradient < 0)
        self.stretch = np.where(on_tail, np.minimum(2 * self.stretch, 4), 1)
        if self.is_rough:  # the average information's steps on a tail are long already
            self.stretch[np.abs(step) > 1.5] = 1


def _is_hopeless(trace: list[tuple[float, float]], tolerance: float, noise: float) -> bool:
    """Whether the iterations are spent, or the score has stalled with a nearly zero gradient."""
    score, largest = trace[-1]
    stalled = len(trace) > 8 and trace[-6][0] - score < 10 * noise
    if len(trace) > MAX_ITERATIONS or not np.isfinite(largest):
        return True
    return stalled and largest < 100 * tolerance


def _verdict_when_stuck(trace: list[tuple[float, float]], tolerance: float) -> tuple[bool, str]:
    """Whether a search that can go no further has converged, and why."""
    _, largest = trace[-1]
    if largest < 100 * tolerance:
        return True, "the score is flat to rounding error"
    cause = "the iteration limit was reached" if len(trace) > MAX_ITERATIONS else "no step helped"
    return False, f"{cause}, with a gradient of {largest:.2g}"


def minimise(
    objective: Objective[P],
    point: P,
    lower: Array,
    upper: Array,
    tolerance: float,
    noise: float,
    report: Callable[[], object] = lambda: None,
    slack: float = 0.0,
    paused: Outcome[P] | None = None,
) -> Outcome[P]:
    """Stop when no gradient exceeds `tolerance`, or a step would gain less than `slack`.

    Rises in the score under `noise` are rounding. `paused` is an earlier outcome at this point.
    """
    trace = paused.trace[:-1] if paused else []
    if not len(point.x):
        return Outcome(point, np.zeros(0), np.zeros((0, 0)), True, "no parameters to choose", trace)
    weights = objective.rough_weights(point)
    rough = None if weights is None else RoughSteps(weights)
    line_search = _LineSearch(objective, lower, upper, noise, is_rough=rough is not None)
    # After this many iterations the objective's own Hessian is evidently poor.
    patience = 30 if rough else 20
    if paused:
        gradient, hessian = paused.gradient, paused.hessian
    else:
        gradient, hessian = objective.derivatives(point)
    while True:
        at_bound = ((point.x <= lower) & (gradient > 0)) | ((point.x >= upper) & (gradient < 0))
        largest = float(np.abs(gradient[~at_bound]).max(initial=0))
        trace.append((float(point.score), largest))
        report()
        if largest < tolerance:
            return Outcome(point, gradient, hessian, True, "the gradient is zero", trace)
        if _is_hopeless(trace, tolerance, noise):
            break

        if hessian is None or len(trace) > patience:
            hessian, rough = difference_hessian(objective, point, gradient, slice(None)), None
        matters = (np.abs(gradient) > tolerance / 3) | (np.abs(np.diag(hessian)) > 3 * tolerance)
        moving = matters & ~at_bound
        room = lower - point.x, upper - point.x
        if rough:
            step = rough.step(point.x, gradient, hessian, moving, room)
        else:
            step = step_in_box(gradient, hessian, moving, room)
        if step.gain < slack:
            return Outcome(point, gradient, hessian, True, "no further gain is possible", trace)

        better = line_search.advance(point, step, gradient, -gradient * moving / largest)
        if better is None:
            break
        point = better
        gradient, hessian = objective.derivatives(point)
    converged, reason = _verdict_when_stuck(trace, tolerance)
    return Outcome(point, gradient, hessian, converged, reason, trace)
