"""Choose the smoothing parameters and the family's shape."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from geogam.engine import pulls
from geogam.engine.criteria import Criterion, Point
from geogam.engine.equations import DfEquation, pearson_shape, scaled_by_df
from geogam.engine.gcv import PredictionError
from geogam.engine.laplace import Marginal, Restricted
from geogam.engine.likelihood import Expansion, Likelihood
from geogam.engine.newton import Outcome, minimise
from geogam.engine.pirls import Mode, descend, factor_with_ridge, objective
from geogam.engine.restarts import distant_starts, mirrored_starts, other_starts
from geogam.engine.singular import NearlySingular, Wary, is_nearly_singular
from geogam.engine.spread import HeldSpread
from geogam.engine.total_penalty import TotalPenalty
from geogam.engine.typical import typical_rho
from geogam.errors import GeogamError
from geogam.families.abilities import HasPearsonShape
from geogam.families.base import Family
from geogam.families.link_family import LinkFamily, takes_trials
from geogam.utils.arrays import Array

CRITERIA: dict[str, type[Criterion]] = {"REML": Restricted, "ML": Marginal, "GCV": PredictionError}
TOLERANCE = 1e-4
_MANY_ROWS = 20_000
_SETTLED_PULL = 0.05
"""In standard errors."""


@dataclass
class Search:
    """One model's outer problem. `rho` holds the fixed values and the starting ones."""

    likelihood: Likelihood
    family: Family
    method: str
    gamma: float
    rho: Array
    free: Array
    """Marks the ρ that the criterion is to choose."""
    typical: Array
    near: Expansion
    """The latest fit, from which the next one starts."""
    scale: float | None
    """None if it is to be estimated."""
    report: Callable[[], object] = lambda: None
    penalty: TotalPenalty | None = None
    """The last one that was used."""
    paused: Outcome[Point] | None = field(default=None, init=False)
    """Where `run` stopped, if it was given slack."""
    trusts_laplace: bool = True
    """False once the score has led to a nearly singular Hessian."""
    has_prior: bool = False
    """Whether to find the mode of ρ's posterior, and not of its likelihood."""

    @classmethod
    def begin(
        cls,
        likelihood: Likelihood,
        family: Family,
        method: str,
        gamma: float,
        rho: Array | None = None,
        report: Callable[[], object] = lambda: None,
    ) -> Search:
        """Find starting values; `rho`, from a similar fit, makes that quicker."""
        coordinates = likelihood.coordinates
        working, level = likelihood.start(family)
        # A few huge weights swamp X'WX, but tell of the smooths only at a few points.
        swamping = max(likelihood.survey.lopsidedness - 3, 0) * coordinates.scaling
        typical = typical_rho(coordinates, working.gram) - swamping
        sp = np.concatenate([np.zeros(0), *(term.sp for term in coordinates.terms)])
        # An old value on the flat part of the score would never move, so it is drawn back in.
        first = typical if rho is None else np.clip(rho, typical - 12, typical + 6)
        first = np.where(sp < 0, first, np.log(np.abs(sp)))
        search = cls(
            likelihood=likelihood,
            family=family,
            method=method,
            gamma=gamma,
            rho=coordinates.linked(first),
            free=(sp < 0) & coordinates.leads,
            typical=typical,
            near=working,
            scale=family.known_scale,
            report=report,
        )
        is_sparse = likelihood.factoriser.is_sparse
        if family.is_linear:
            search._become_quadratic()
        else:
            search._take_first_step(level)
            if likelihood.survey.count > _MANY_ROWS and (search._rows_dominate or is_sparse):
                search._iterate_working_model()
            likelihood.spread = HeldSpread.of(family, coordinates, likelihood.survey.count)
        return search

    @property
    def bounds(self) -> Array:
        """The least and greatest values of each ρ."""
        reaches = [penalty.reach for _, penalty in self.likelihood.coordinates.penalties]
        return self.typical + np.vstack([np.zeros((0, 2)), *reaches]).T

    @property
    def held(self) -> Array:
        """The present values of any held spread."""
        spread = self.likelihood.spread
        return spread.values(self.near.coef) if spread else np.zeros(0)

    def start_from(self, coef: Array, rho: Array) -> None:
        """Take a like fit's coefficients, any held spread among them, as the starting ones."""
        self.near = self.likelihood.expand(coef, self.family, "observed", self.near)
        if self._needs_pull:  # the one that keeps them where they are
            self._set_pull(-self.near.gradient - self._penalty(rho).times(coef), rho)

    @property
    def _needs_pull(self) -> bool:
        return self.likelihood.spread is not None and bool(self.likelihood.spread.smooths.any())

    def _set_pull(self, slope: Array | None, rho: Array) -> None:
        self.near = pulls.renew(self.likelihood, self.near, self._penalty(rho), self.gamma, slope)

    def _meet_pull(self, mode: Mode) -> float:
        """Renew the pull, unless it has settled. Returns how far that moves the spread."""
        slope, distance = pulls.wanted(self.likelihood, mode, self.gamma)
        if distance < _SETTLED_PULL:
            return 0.0
        self._set_pull(slope, self.rho)
        return distance

    def hold_at(self, values: Array) -> None:
        """Start a held spread from a similar fit's."""
        if (spread := self.likelihood.spread) and len(values) == spread.size:
            coef = spread.moved_to(self.near.coef, values)
            moved = self.likelihood.expand(coef, self.family, "observed", self.near)
            self.near = moved if np.isfinite(moved.loss) else self.near

    @property
    def _n_shapes(self) -> int:
        """How many outer parameters follow ρ."""
        return len(self.family.shapes) + len(self.held)

    @property
    def _rows_dominate(self) -> bool:
        """Whether a pass over the data costs more than a factorisation."""
        return self.likelihood.survey.count > self.likelihood.work / 700

    def _penalty(self, rho: Array) -> TotalPenalty:
        coordinates = self.likelihood.coordinates
        return TotalPenalty(coordinates.penalties, coordinates.linked(rho))

    def _become_quadratic(self) -> None:
        """Expand about a close fit, so that small residual sums suffer no cancellation."""
        scaling = self.likelihood.coordinates.scaling
        penalty = self._penalty(np.minimum(self.rho, self.typical - 12 * scaling))
        factor = factor_with_ridge(self.likelihood, self.near.gram, penalty)
        coef = factor.solve(-self.near.gradient)
        centre = self.likelihood.expand(coef, self.family, None, self.near)
        self.likelihood = self.likelihood.quadratic(centre)
        self.near = self.likelihood.expand(coef, self.family, None, centre)

    def _take_first_step(self, level: Array) -> None:
        """Solve the first working problem, retreating to a constant mean if that is infeasible."""
        factor = factor_with_ridge(self.likelihood, self.near.gram, self._penalty(self.rho))
        coef, constant = factor.solve(-self.near.gradient), factor.solve(level)
        for share in (1, 0.7, 0.4, 0.1, 0):
            trial = constant + share * (coef - constant)
            at = self.likelihood.expand(trial, self.family, "expected", self.near)
            if np.isfinite(at.loss):
                # Under a canonical link the expected Hessian is the observed one.
                self.near = replace(at, curvature="observed" if self.family.is_canonical else None)
                return
        safest = "logit" if takes_trials(self.family) else "log"
        raise GeogamError(
            f"No starting values give valid means under the {self.family.link} link. Keep the "
            f"intercept, or use the {safest} link."
        )

    def _iterate_working_model(self) -> None:
        """With many rows, first choose ρ for each step's working model (Wood et al. 2015).

        Where factorisations are the dearer part, that is worth doing only roughly.
        """
        slack, settled = (0.0, 0.5) if self._rows_dominate else (2.0, 50.0)
        for _ in range(10):
            working = self.likelihood.quadratic(self.near)
            near = working.expand(self.near.coef, self.family, None, self.near)
            search = replace(self, likelihood=working, near=near)
            mode = search.optimise(False, 0.01, slack).point.mode
            step = mode.at.coef - self.near.coef
            curvature = "observed" if self.family.is_convex else "expected"
            at = descend(self.likelihood, self.near, mode.penalty, step, curvature, False)
            if at is None:
                return
            gain = objective(self.near, mode.penalty) - objective(at, mode.penalty)
            at = at if self.family.is_convex else replace(at, curvature=None)
            self.rho = mode.penalty.rho
            self.near = at
            self.penalty = mode.penalty
            if gain < settled * (self.scale or 2 * at.loss / self.likelihood.survey.count):
                return

    def criterion(self, free_shape: bool) -> Criterion:
        return CRITERIA[self.method](
            self.likelihood,
            self.family,
            self.rho,
            self.free,
            free_shape,
            self.gamma,
            self.scale,
            self.held,
            self.typical if self.has_prior else None,
        )

    def optimise(
        self, free_shape: bool, tolerance: float = TOLERANCE, slack: float = 0.0
    ) -> Outcome[Point]:
        """Minimise the criterion, and move this search to the optimum."""
        criterion = self.criterion(free_shape)
        paused, self.paused = self.paused, None
        if paused and not np.array_equal(paused.point.x, criterion.start()):
            paused = None
        outcome = None
        if self.trusts_laplace:
            with suppress(NearlySingular):
                outcome = self._minimise(criterion, paused, tolerance, slack)
        if outcome is None:
            self.trusts_laplace, point = False, self._first_point(criterion, paused)
            if self.likelihood.spread:  # a working model cannot choose it
                self.likelihood.spread, criterion = None, self.criterion(False)
                near = self.likelihood.expand(self.near.coef, self.family, "observed", self.near)
                point = criterion.evaluate(criterion.start(), near)
            outcome = self._settle_on_working_models(criterion, point)
        mode = outcome.point.mode
        self.rho, self.near, self.family = mode.penalty.rho, mode.at, mode.at.family
        return outcome

    def _minimise(
        self, criterion: Criterion, paused: Outcome[Point] | None, tolerance: float, slack: float
    ) -> Outcome[Point]:
        # The first point is handed over and not kept, since its factor may be very large.
        first, count = [self._first_point(criterion, paused)], self.likelihood.survey.count
        lower, upper = self._box(criterion.free_shape)
        # Rounding in the gradient and in the score grows with the number of rows.
        tolerance += 2e-10 * count
        noise = 2e-6 + 1e-12 * count
        size = first[0].mode.factor.size
        if size > 2000 or criterion.is_rough(first[0]):
            # A large penalty is known so closely that its gradient is a needlessly strict test.
            # Up to 2,000 coefficients another step is cheap, and the bound falls faster.
            negligible = 5e-11 * size**2 * min(size / 2000, 1) + 2e-9 * count
            slack = max(slack, np.clip(negligible, 1e-7, 1e-2))
        wary = criterion if isinstance(self.family, LinkFamily) else Wary(criterion, first[0].x)
        return minimise(
            wary, first.pop(), lower, upper, tolerance, noise, self.report, slack, paused
        )

    def _settle_on_working_models(self, criterion: Criterion, point: Point) -> Outcome[Point]:
        """Choose ρ for the working model with positive definite weights, refit, and repeat.

        Later steps are damped, against cycling. The fit that is returned has the observed Hessian.
        """
        trace, settled = [], False
        for iteration in range(40):
            mode = point.mode
            at = self.likelihood.expand(mode.at.coef, self.family, "expected", mode.at)
            working = self.likelihood.quadratic(at)
            near = working.expand(at.coef, self.family, None, at)
            search = replace(self, likelihood=working, near=near, rho=mode.penalty.rho)
            search.trusts_laplace = True
            found = search.optimise(False, 1e-3)
            first_score, first_gradient = (
                found.trace[0] if found.trace else (found.point.score, 0.0)
            )
            trace.append((float(point.score), first_gradient))
            if settled := first_score - found.point.score < 1e-3:
                break
            step = (found.point.x - point.x) / (1 + iteration // 5)
            point = criterion.evaluate(point.x + step, mode.at)
        converged = settled and not is_nearly_singular(point.mode)
        reason = f"the working models {'settled' if converged else 'gave no sound fit'}"
        return replace(found, point=point, converged=converged, reason=reason, trace=trace)

    def _first_point(self, criterion: Criterion, paused: Outcome[Point] | None) -> Point:
        """The start, made smoother until its score is finite: GCV needs an edf below n."""
        if paused:
            point = paused.point
        else:
            point = criterion.evaluate(criterion.start(), self.near, self.penalty)
        for _ in range(10):
            if np.isfinite(point.score) or not self.free.any():
                break
            point = criterion.evaluate(point.x + 2, point.mode.at)
        return point

    def _box(self, free_shape: bool) -> tuple[Array, Array]:
        """The least and greatest values of the free ρ and shapes."""
        n_shapes = self._n_shapes if free_shape else 0
        least_rho, greatest_rho = self.bounds
        least_shape, greatest_shape = self.family.shape_bounds
        lower = np.r_[least_rho[self.free], [least_shape] * n_shapes]
        upper = np.r_[greatest_rho[self.free], [greatest_shape] * n_shapes]
        return lower, upper

    def run(self, slack: float = 0.0, restart: bool = True) -> Outcome[Point]:
        """Optimise, alternating with what equations fix: `df=`, Pearson's θ, or a spread's pull.

        With `slack` it stops about that far above the least score, and can be run again.
        Otherwise it also looks for lower valleys, if it may `restart`.
        """
        has_shapes = bool(self._n_shapes)
        by_pearson = (
            has_shapes
            and isinstance(self.family, HasPearsonShape)
            and (self.method == "GCV" or self.family.shape_by_pearson)
        )
        coordinates = self.likelihood.coordinates
        targets = [place for place, term in enumerate(coordinates.terms) if term.df is not None]
        for place in targets:
            self.free &= ~scaled_by_df(coordinates, place)
        if targets:
            self._meet_df(targets, strict=False)
        if self._needs_pull and self.likelihood.pull is None:
            self._set_pull(None, self.rho)
        for _ in range(40):
            outcome = self.optimise(has_shapes and not by_pearson, slack=slack)
            moves = []
            if self._needs_pull:
                moves.append(self._meet_pull(outcome.point.mode))
            if targets:
                moves.append(self._meet_df(targets, strict=True))
            if by_pearson:
                moves.append(self._meet_pearson(outcome.point))
            if slack or max(moves, default=0) < 2e-4:
                self.paused = outcome if slack and outcome.converged and not moves else None
                is_final = restart and self.trusts_laplace and not (slack or moves)
                return self._best_of_restarts(outcome) if is_final else outcome
        return replace(
            outcome,
            converged=False,
            reason="df=, Pearson's rule for θ or the spread did not settle",
        )

    def _best_of_restarts(self, outcome: Outcome[Point]) -> Outcome[Point]:
        """Search again from wherever a lower valley may be, for as long as that gains."""
        free_shape = bool(self._n_shapes)
        criterion = self.criterion(free_shape)
        starts = [
            *distant_starts(criterion, self.typical),
            *other_starts(criterion, outcome, self.typical),
            *mirrored_starts(criterion, outcome),
        ]
        for _ in range(12):
            if not starts:
                break
            rival = replace(self, rho=starts.pop(), likelihood=copy.copy(self.likelihood))
            try:
                found = rival.optimise(free_shape)
            except GeogamError:  # no worse than not having looked
                continue
            if (
                found.converged
                and rival.trusts_laplace
                and found.point.score < outcome.point.score - 1e-3
            ):
                found.trace[:0] = outcome.trace
                outcome = found
                self.rho, self.near, self.family = rival.rho, rival.near, rival.family
                starts += other_starts(self.criterion(free_shape), outcome, self.typical)
        return outcome

    def _meet_df(self, targets: list[int], strict: bool) -> float:
        """Give each of these terms its `df=`, in turn. Returns the largest change in ρ."""
        before, gram = self.rho, self.near.gram
        if self.family.needs_fisher_weights:
            gram = self.likelihood.expand(self.near.coef, self.family, "expected", self.near).gram
        for place in targets:
            self.rho = DfEquation(self.likelihood, gram, place).solve(self.rho, self.bounds, strict)
        return float(np.abs(self.rho - before).max())

    def _meet_pearson(self, point: Point) -> float:
        """Set the shape by Pearson's rule. Returns the change in it."""
        shape = pearson_shape(self.likelihood, self.family, point.mode)
        move = abs(shape - self.family.shapes[0])
        self.family = self.family.with_shapes(np.array([shape]))
        return move
