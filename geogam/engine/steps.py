"""The outer search's next step, from an exact Hessian or from the average information.

A large penalty is often a sum λ₁S₁ + λ₂S₂ in which one part can stand in for the other. The score's
valley is then straight in the weights λ, and sharply curved in their logs, so Newton's steps in the
logs zigzag. Near the optimum such weights are therefore stepped by their relative changes u, with
λ becoming λ(1 + u) and u ≥ −1. Where a term is vanishing, the same is done for 1/λ.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TypeAlias

import numpy as np
import scipy

from geogam.utils.arrays import Array

Room: TypeAlias = tuple[Array, Array]
"""The least and the greatest change that each parameter's limits allow."""

LONGEST_STEP = 4.0
_NEAR_LIMIT = 0.2
_NEAR = 4.0
"""The optimum is near once a step in the logs would gain less than half of this."""
_FIRST_FALL = 1.3
"""The most that the log of a weight may fall in one step. That doubles each time it is reached."""
_WIDER = 10.0
"""How many times longer than a step in a log a relative one may be."""


@dataclass
class Step:
    """`signs` are 1 where `change` is the relative change in exp(x), −1 where it is that in exp(−x)
    with its sign turned, and 0 where it is the change in x.
    """

    change: Array
    signs: Array
    gain: float
    """Twice the fall in the score that is still to be had."""

    def move(self, share: float = 1.0) -> Array:
        """The change in x for some share of the step."""
        change = share * self.change
        return np.where(self.signs, self.signs * np.log1p(self.signs * change), change)

    def capped(self) -> Step:
        """With no log changing by more than `LONGEST_STEP`."""
        logs = self.change.clip(-LONGEST_STEP, LONGEST_STEP)
        return replace(self, change=np.where(self.signs, self.change, logs))


def newton_step(gradient: Array, hessian: Array, moving: Array) -> Step:
    """−Σ v (v′g)/|d| over the eigenvectors v and eigenvalues d of the `moving` part of the Hessian.

    Taking |d| makes it always downhill, and the length along each v is capped.
    """
    own, change = hessian[moving][:, moving], np.zeros(len(gradient))
    values, vectors = np.linalg.eigh((own + own.T) / 2)
    slopes = gradient[moving] @ vectors
    sizes = np.maximum(np.abs(values), np.abs(slopes) / LONGEST_STEP + 1e-300)
    change[moving] = -vectors @ (slopes / sizes)
    return Step(change, np.zeros(len(change)), float(np.abs(gradient * change).sum()))


def _crosses_near_limit(change: Array, room: Room) -> Array:
    allowed = change.clip(*room)
    return (allowed != change) & (np.abs(allowed) < _NEAR_LIMIT)


def step_in_box(gradient: Array, hessian: Array, moving: Array, room: Room) -> Step:
    """`newton_step`, where a parameter that would cross a near limit on its change stops there.

    The others are solved for again. Otherwise they would make up for a move that is not made, and
    the search would zigzag along the limit.
    """
    step, fixed = newton_step(gradient, hessian, moving), np.zeros(len(gradient))
    while True:
        stopped = moving & _crosses_near_limit(step.change, room)
        if not stopped.any():
            return step
        fixed[stopped], moving = step.change.clip(*room)[stopped], moving & ~stopped
        change = fixed + newton_step(gradient + hessian @ fixed, hessian, moving).change
        step = replace(step, change=change, gain=float(np.abs(gradient * change).sum()))


@dataclass
class _Visit:
    x: Array
    gradient: Array
    information: Array

    def seen_from(self, x: Array, signs: Array) -> _Visit:
        """In the coordinates of a `Step` from x."""
        slopes = np.exp(-signs * (self.x - x))
        place = np.where(signs, signs * (1 / slopes - 1), self.x - x)
        return _Visit(place, self.gradient * slopes, self.information * np.outer(slopes, slopes))


class RoughSteps:
    """Steps by the average information. What that lacks is learnt from how the gradient changed.

    `weights` marks the parameters that are to have relative steps.
    """

    def __init__(self, weights: Array) -> None:
        self.signs = weights * 1.0
        self.falls = np.full(len(weights), _FIRST_FALL)
        self.last: _Visit | None = None
        self.near: deque[_Visit] = deque(maxlen=7)

    def step(
        self, x: Array, gradient: Array, information: Array, moving: Array, room: Room
    ) -> Step:
        here = _Visit(x, gradient, information)
        self._learn_signs(here)
        # Where a weight is fading out the information vanishes, but the curvature is the gradient.
        floors = np.abs(gradient).clip(0, 1) / 4
        in_logs = step_in_box(gradient, information + np.diag(floors), moving, room)
        if in_logs.gain > _NEAR:
            self.near.clear()
            return in_logs.capped()
        self.near.append(here)
        hessian = self._corrected(information + np.diag(floors * (self.signs == 0)))
        return self._within_bounds(gradient, hessian, moving, room).capped()

    def _learn_signs(self, here: _Visit) -> None:
        """The information on a weight falls in the direction in which it is ceasing to matter."""
        if self.last is not None:
            now, then = (np.abs(np.diag(own.information)) + 1e-300 for own in (here, self.last))
            moved, growth = here.x - self.last.x, np.log(now / then)
            is_clear = (np.abs(moved) > 0.3) & (np.abs(growth) > np.abs(moved) / 2)
            self.signs = np.where(is_clear & (self.signs != 0), np.sign(moved * growth), self.signs)
        self.last = here

    def _corrected(self, information: Array) -> Array:
        """The information, with a BFGS update for each recent step.

        Sets of parameters that it does not link, as in the two parts of a hurdle, learn apart.
        """
        visits = [own.seen_from(self.near[-1].x, self.signs) for own in self.near]
        count, labels = scipy.sparse.csgraph.connected_components(information != 0)
        hessian = np.zeros(information.shape)
        for own in (np.flatnonzero(labels == k) for k in range(count)):
            block = np.ix_(own, own)
            base = found = _made_definite(information[block])
            for before, after in pairwise(visits):
                step, mean = (after.x - before.x), (after.information + before.information) / 2
                unpredicted = (after.gradient - before.gradient - mean @ step)[own]
                # A long step in a log teaches nothing local, and matters little to the others.
                is_local = (np.abs(step) < np.where(self.signs, np.inf, 1.5))[own]
                step = step[own] * is_local
                found = _damped_bfgs(found, step, base @ step + unpredicted * is_local)
            hessian[block] = found
        return hessian

    def _within_bounds(self, gradient: Array, hessian: Array, moving: Array, room: Room) -> Step:
        """Weights that would fall too far stop short, and the others make up for just that.

        Other parameters stop as in `step_in_box`. A weight that is too small to be `moving` may yet
        have much to gain by growing again.
        """
        signs, units = self.signs, np.where(self.signs, _WIDER, 1)
        most = -np.expm1(-self.falls) * moving
        is_returning = signs * gradient < 0
        change, free = np.zeros(len(gradient)), moving | is_returning
        while True:
            fixed = change * ~free
            slopes = (gradient + hessian @ fixed) * units
            change = (
                fixed + units * newton_step(slopes, hessian * np.outer(units, units), free).change
            )
            if (stopped := free & (signs == 0) & _crosses_near_limit(change, room)).any():
                change, free = np.where(stopped, change.clip(*room), change), free & ~stopped
                continue
            shortfall = (signs * change + most) * free * np.abs(signs)
            if shortfall[worst := shortfall.argmin()] >= 0:
                break
            change[worst], free[worst] = -signs[worst] * most[worst], False
        self.falls = np.where(moving & ~free, np.minimum(2 * self.falls, 6), _FIRST_FALL)
        alone = (gradient**2 / (np.diag(hessian) + 1e-300))[is_returning]
        gain = max(np.abs(gradient * change).sum(), alone.max(initial=0))
        return Step(change, signs, float(gain))


def _made_definite(matrix: Array) -> Array:
    """Its eigenvalues are made positive, on a scale that leaves the smallest entries exact."""
    sizes = np.sqrt(np.abs(np.diag(matrix)) + 1e-300)
    values, vectors = np.linalg.eigh((matrix / np.outer(sizes, sizes)).clip(-1, 1))
    return (vectors * np.abs(values)) @ vectors.T * np.outer(sizes, sizes)


def _damped_bfgs(hessian: Array, step: Array, change: Array) -> Array:
    """B + yy′/(s′y) − Bss′B/(s′Bs), for a step s over which the gradient changed by y.

    y is first moved towards Bs until s′y ≥ s′Bs/10, which keeps B positive definite (Powell 1978).
    """
    expected = hessian @ step
    curvature = step @ expected
    if not curvature > 1e-12:
        return hessian
    if step @ change < 0.1 * curvature:
        change = expected + (change - expected) * 0.9 * curvature / (curvature - step @ change)
    hessian = hessian + np.outer(change, change) / (step @ change)
    return hessian - np.outer(expected, expected) / curvature
