"""What every score of the smoothing parameters shares (Wood 2011).

The parameters are the free log smoothing parameters, then the family's estimated shapes or
its held spread.
All scores are on the scale of a negative log-likelihood. Gradients are exact. Hessians leave out
how the weights W change, and for large sparse penalties they are the average information. That
affects only the speed of convergence.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from geogam.algebra.factor import Factor
from geogam.algebra.parts import Part, times
from geogam.engine.likelihood import Expansion, Likelihood, Sensitivities
from geogam.engine.pirls import Mode, one_step, pirls
from geogam.engine.priors import Prior
from geogam.engine.total_penalty import TotalPenalty
from geogam.families.base import Family
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property

_SMALL_MOVE = 0.02
"""In the log of a held spread."""


@dataclass
class Point:
    """The score at one value of the outer parameters, and the fit that gave it."""

    x: Array
    """The free ρ, then any free shapes."""
    score: float
    mode: Mode
    log_scale: float = 0.0
    downdate: Array | None = None
    """For ML: U, (p, q), such that V − UU′ is the covariance given the q fixed effects."""
    fisher: Mode | None = None
    """For GCV: the mode with the expected Hessian."""
    sensitivities: Sensitivities | None = None
    """Those for M = V, if the gradient has needed them."""


def part_traces(factor: Factor, parts: list[Part], matrix: Matrix) -> Array:
    """tr(A_j M) for each part A_j, and an M from `factor.selected` or `factor.sandwich`."""
    return np.array([factor.trace(part, matrix) for part in parts])


def second_traces(
    mode: Mode, matrix: Matrix, left: Array, first_traces: Array, skip: Array | None = None
) -> Array:
    """tr(S_jk M) + v′S_jk b, (m, m), for M = `matrix` and v = `left`, (p,).

    `first_traces` holds tr(S_j M), which is the same trace where ρ_j only scales a matrix. The
    penalties whose ρ are marked in `skip` are left at zero.
    """
    result = np.zeros((len(first_traces), len(first_traces)))
    for columns, parameters, value in mode.penalty.values:
        if skip is not None and skip[parameters.start]:
            continue
        block = result[parameters, parameters]
        for (j, k), part in value.second.items():
            if part is value.first[j]:
                trace = first_traces[parameters][j]
            else:
                trace = mode.factor.trace((columns, part), matrix)
            trace += left[columns] @ times(part, mode.at.coef[columns])
            block[j, k] = block[k, j] = trace
    return result


def coefficient_slopes(mode: Mode) -> Array:
    """∂b/∂ρ_j = −V S_j b, as columns, (p, m), by implicit differentiation (Wood 2011)."""
    return -mode.factor.solve(mode.penalty.slopes_times(mode.at.coef))


@dataclass
class Criterion:
    """A score as a function of x: the free ρ, followed by the shapes if `free_shape`."""

    likelihood: Likelihood
    family: Family
    rho: Array
    """The fixed values and the starting ones, (m,)."""
    free: Array
    """Marks the ρ that are in x."""
    free_shape: bool
    gamma: float
    scale: float | None
    """None if it is to be estimated."""
    held: Array = field(default_factory=lambda: np.zeros(0))
    """The starting values of any held spread, which takes the shapes' place."""
    typical: Array | None = None
    """The typical ρ. If they are given, the score is minus a log posterior under `prior`."""
    exact: bool = False
    """Whether Hessians must be exact even where that needs further factorisations."""

    def start(self) -> Array:
        others = np.r_[self.family.shapes, self.held] if self.free_shape else []
        return np.r_[self.rho[self.free], others]

    @cached_property
    def pooling(self) -> Array:
        """∂ρ/∂(free ρ), (m, free): terms with one `id=` move together."""
        return self.likelihood.coordinates.pooling(self.free)

    @cached_property
    def prior(self) -> Prior:
        return Prior.of(self.likelihood.coordinates, self.free, self.typical)

    def evaluate(
        self, x: Array, near: Point | Expansion, before: TotalPenalty | None = None
    ) -> Point:
        """Start from the fit `near`, and reuse what is unchanged in its penalty or in `before`."""
        start = near if isinstance(near, Expansion) else near.mode.at
        if self.free_shape and (spread := self.likelihood.spread):
            coef = spread.moved_to(start.coef, x[-spread.size :])
            # After a small move, the old X′WX is good enough to steer by.
            is_small = np.abs(x[-spread.size :] - spread.values(start.coef)).max() < _SMALL_MOVE
            curvature = None if is_small and self.likelihood.factorisations_dominate else "observed"
            start = self.likelihood.expand(coef, self.family, curvature, start)
        if isinstance(near, Expansion):
            return self.score(x, self._mode(x, start, before, None), None)
        if not np.isfinite(start.loss):  # the new spread has put a response outside its support
            return Point(x, np.inf, near.mode)
        mode = self._mode(x, start, near.mode.penalty, near.mode.factor)
        point = self.score(x, mode, near.log_scale)
        if near.mode.converged and not mode.converged:
            point.score = np.inf
        return point

    def _mode(
        self, x: Array, start: Expansion, before: TotalPenalty | None, guide: Factor | None
    ) -> Mode:
        """The inner problem: the coefficients that minimise loss + b′Sb/2 at x."""
        family, penalty = self._problem(x, start.family, before)
        return pirls(self.likelihood, family, penalty, start, guide)

    def _problem(
        self, x: Array, last: Family, before: TotalPenalty | None
    ) -> tuple[Family, TotalPenalty]:
        rho, count = self.rho.copy(), self.free.sum()
        rho[self.free] = x[:count]
        family = self.family
        if self.free_shape and len(family.shapes):
            family = family.with_shapes(x[count:])
            family = last if np.array_equal(last.shapes, family.shapes) else family
        coordinates = self.likelihood.coordinates
        return family, TotalPenalty(coordinates.penalties, coordinates.linked(rho), before)

    def evaluate_beside(self, x: Array, near: Point) -> Point:
        """For a move so short that one step with the old factor reaches the mode."""
        family, penalty = self._problem(x, near.mode.at.family, near.mode.penalty)
        return self.score(x, one_step(self.likelihood, family, penalty, near.mode), near.log_scale)

    def score(self, x: Array, mode: Mode, log_scale: float | None) -> Point:
        """The score of a fitted mode. `log_scale` is a guess at log φ, if there is one."""
        raise NotImplementedError

    def derivatives(self, point: Point) -> tuple[Array, Array | None]:
        """The gradient in x, and the Hessian unless it would cost too much."""
        raise NotImplementedError

    def gradient(self, point: Point) -> Array:
        return self.derivatives(point)[0]

    def approximated(self, point: Point) -> Array:
        """Mark the ρ for which `derivatives` gives the average information."""
        return np.zeros(len(self.rho), dtype=bool)

    def rough_weights(self, point: Point) -> Array | None:
        """Mark the entries of x that weigh a large surface's bending against its tension.

        A prior makes the score simpler in the logs, so weights that have one are not marked.
        """
        if not self.is_rough(point):
            return None
        marks = self.approximated(point) & self.likelihood.coordinates.under_tension
        marks = (marks & ~self.prior.precision.any(axis=1) & (self.typical is None))[self.free]
        return np.pad(marks, (0, len(point.x) - len(marks)))

    def is_rough(self, point: Point) -> bool:
        """Whether any free ρ is `approximated`."""
        return bool((self.approximated(point) & self.free).any())

    def reported(self, point: Point) -> float:
        """The score on its customary scale."""
        return point.score
