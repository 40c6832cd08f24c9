"""What every score of the smoothing parameters shares (Wood 2011).

The parameters are the free log smoothing parameters, then the family's estimated shapes.
All scores are on the scale of a negative log-likelihood. Gradients are exact. Hessians leave out
how the weights W change, and for large sparse penalties they are the average information. That
affects only the speed of convergence.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geogam.algebra.factor import Factor
from geogam.algebra.parts import Part, times
from geogam.arrays import Array, Matrix
from geogam.engine.likelihood import Expansion, Likelihood
from geogam.engine.pirls import Mode, pirls
from geogam.engine.total_penalty import TotalPenalty
from geogam.families.base import Family


@dataclass
class Point:
    x: Array
    score: float
    mode: Mode
    log_scale: float = 0.0
    less: Array | None = None
    """U such that V - U U' is the covariance of the random effects given the fixed ones."""
    fisher: Mode | None = None


def part_traces(factor: Factor, parts: list[Part], matrix: Matrix) -> Array:
    return np.array([factor.trace(part, matrix) for part in parts])


def second_traces(
    mode: Mode, matrix: Matrix, left: Array, first: Array, skip: Array | None = None
) -> Array:
    """tr(S_jk M) + left' S_jk b. `first` holds tr(S_j M), which is often the same trace."""
    result = np.zeros((len(first), len(first)))
    for own, at, value in mode.penalty.values:
        for (j, k), part in value.second.items() if skip is None or not skip[at.start] else ():
            same = part is value.first[j]
            trace = first[at][j] if same else mode.factor.trace((own, part), matrix)
            trace += left[own] @ times(part, mode.at.coef[own])
            result[at, at][j, k] = result[at, at][k, j] = trace
    return result


def coefficient_slopes(mode: Mode) -> Array:
    """∂b/∂ρ_j = -V S_j b, as columns."""
    return -mode.factor.solve(mode.penalty.slopes_times(mode.at.coef))


@dataclass
class Criterion:
    likelihood: Likelihood
    family: Family
    rho: Array
    free: Array
    free_shape: bool
    gamma: float
    scale: float | None
    """None if it is to be estimated."""
    exact: bool = False
    """Whether Hessians must be exact even where that needs further factorisations."""

    def start(self) -> Array:
        return np.r_[self.rho[self.free], self.family.shapes if self.free_shape else []]

    @cached_property
    def pooling(self) -> Array:
        return self.likelihood.coordinates.pooling(self.free)

    def evaluate(
        self, x: Array, near: Point | Expansion, before: TotalPenalty | None = None
    ) -> Point:
        """Start from the fit `near`, and reuse what is unchanged in its penalty or in `before`."""
        rho, count = self.rho.copy(), self.free.sum()
        rho[self.free] = x[:count]
        at = near.mode.at if isinstance(near, Point) else near
        family = self.family.with_shapes(x[count:]) if self.free_shape else self.family
        if self.free_shape and np.array_equal(at.family.shapes, family.shapes):
            family = at.family
        before = near.mode.penalty if isinstance(near, Point) else before
        coordinates = self.likelihood.coordinates
        penalty = TotalPenalty(coordinates.penalties, coordinates.linked(rho), before)
        mode = pirls(self.likelihood, family, penalty, at)
        point = self.score(x, mode, near.log_scale if isinstance(near, Point) else None)
        if isinstance(near, Point) and near.mode.converged and not mode.converged:
            point.score = np.inf
        return point

    def score(self, x: Array, mode: Mode, log_scale: float | None) -> Point:
        raise NotImplementedError

    def derivatives(self, point: Point) -> tuple[Array, Array | None]:
        raise NotImplementedError

    def approximated(self, point: Point) -> Array:
        """Mark the ρ for which `derivatives` gives the average information."""
        return np.zeros(len(self.rho), dtype=bool)

    def is_rough(self, point: Point) -> bool:
        return bool((self.approximated(point) & self.free).any())

    def reported(self, point: Point) -> float:
        """The score on its customary scale."""
        return point.score
