"""Choose the smoothing parameters and the family's shape."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

from geogam.algebra.frontal import SparseFactoriser
from geogam.arrays import Array, Matrix, dense
from geogam.design.coordinates import Coordinates
from geogam.design.penalties import DiagonalPenalty
from geogam.design.separable import FIRST_LOGIT
from geogam.engine import passes
from geogam.engine.criteria import Criterion, Point
from geogam.engine.gcv import PredictionError, total_edf
from geogam.engine.laplace import Marginal, Restricted
from geogam.engine.likelihood import Expansion, Likelihood
from geogam.engine.newton import Outcome, minimise
from geogam.engine.pirls import descend, factor_with_ridge, objective, with_fisher_weights
from geogam.engine.restarts import distant_starts, mirrored_starts, other_starts
from geogam.engine.total_penalty import TotalPenalty
from geogam.errors import GeogamError
from geogam.families.base import Family

CRITERIA: dict[str, type[Criterion]] = {"REML": Restricted, "ML": Marginal, "GCV": PredictionError}
TOLERANCE = 1e-4


def typical_rho(coordinates: Coordinates, gram: Matrix) -> Array:
    """Log smoothing parameters that leave each term a moderate share of its freedom."""
    diagonal, grid, found = gram.diagonal(), np.linspace(0, 1, 48), [np.zeros(0)]
    for own, penalty in coordinates.penalties:
        parts, data = (
            penalty.diagonals(),
            np.maximum(diagonal[own], 1e-12 * diagonal[own].max() + 1e-300),
        )
        diagonal_penalty = isinstance(penalty, DiagonalPenalty)
        for part in parts:
            share = coordinates.typical_shares[len(found) - 1]
            if diagonal_penalty:
                share = np.clip(3 / np.sqrt(len(data)), 0.15, 0.5)
            logs = np.log(data[part > 0] / part[part > 0]) if part.any() else np.zeros(1)
            used = np.flatnonzero(part > 0)
            small = diagonal_penalty and 1 < len(used) <= 300
            if small and np.diff(np.sort(np.log(part[used]))).min() < 1e-7:
                # Tied penalties fix no axes, so only eigenvalues give the same start in any units.
                block = dense(gram[own, own])[np.ix_(used, used)] / np.sqrt(
                    np.outer(part[used], part[used])
                )
                values = np.linalg.eigvalsh(block)
                logs = np.log(np.maximum(values, 1e-12 * values[-1] + 1e-300))
            trial = logs.min() - 3 + (np.ptp(logs) + 6) * grid
            left = (1 / (1 + np.exp(np.minimum(trial[:, None] - logs, 100)))).mean(axis=1)
            found.append(np.interp([-share], -left, trial))
    return np.concatenate(found) * coordinates.scaling + FIRST_LOGIT * coordinates.correlations


@dataclass
class Search:
    """One model's outer problem. `rho` holds the fixed values and the starting ones."""

    likelihood: Likelihood
    family: Family
    method: str
    gamma: float
    rho: Array
    free: Array
    typical: Array
    near: Expansion
    scale: float | None
    report: Callable[[], Any] = lambda: None
    penalty: TotalPenalty | None = None
    """The last one that was used."""
    paused: Outcome | None = field(default=None, init=False)
    """Where `run` stopped, if it was given slack."""

    @classmethod
    def begin(
        cls,
        likelihood: Likelihood,
        family: Family,
        method: str,
        gamma: float,
        rho: Array | None = None,
        report: Callable[[], Any] = lambda: None,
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
        free = (sp < 0) & coordinates.leads
        search = cls(
            likelihood,
            family,
            method,
            gamma,
            coordinates.linked(first),
            free,
            typical,
            working,
            family.known_scale,
            report,
        )
        is_sparse = isinstance(likelihood.factoriser, SparseFactoriser)
        if family.is_linear:
            search._become_quadratic()
        else:
            search._take_first_step(level)
            if likelihood.survey.count > 20_000 and (search._rows_dominate or is_sparse):
                search._iterate_working_model()
        return search

    @property
    def bounds(self) -> Array:
        """The least and greatest values of each ρ."""
        reaches = [penalty.reach for _, penalty in self.likelihood.coordinates.penalties]
        return self.typical + np.vstack([np.zeros((0, 2)), *reaches]).T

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
        coef = factor_with_ridge(self.likelihood, self.near.gram, penalty).solve(
            -self.near.gradient
        )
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
                canonical = self.family.link == self.family.canonical
                self.near = replace(at, curvature="observed" if canonical else None)
                return
        raise GeogamError(
            f"No starting values give valid means under the {self.family.link} link. Keep the "
            f"intercept, or use the {self.family.safest_link} link."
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
            self.rho, self.near, self.penalty = mode.penalty.rho, at, mode.penalty
            if gain < settled * (self.scale or 2 * at.loss / self.likelihood.survey.count):
                return

    def criterion(self, free_shape: bool) -> Criterion:
        kind = CRITERIA[self.method]
        return kind(
            self.likelihood, self.family, self.rho, self.free, free_shape, self.gamma, self.scale
        )

    def optimise(
        self, free_shape: bool, tolerance: float = TOLERANCE, slack: float = 0.0
    ) -> Outcome:
        """Minimise the criterion, and move this search to the optimum."""
        criterion, count = self.criterion(free_shape), self.likelihood.survey.count
        paused, self.paused = self.paused, None
        if paused and not np.array_equal(paused.point.x, criterion.start()):
            paused = None
        if paused:
            point = paused.point
        else:
            point = criterion.evaluate(criterion.start(), self.near, self.penalty)
        for _ in range(10):
            if np.isfinite(point.score) or not self.free.any():
                break
            point = criterion.evaluate(point.x + 2, point.mode.at)  # GCV needs edf below n
        lower, upper = (
            np.r_[bound[self.free], [limit] * len(self.family.shapes) * free_shape]
            for bound, limit in zip(self.bounds, self.family.shape_bounds)
        )
        tolerance, noise = tolerance + 2e-10 * count, 2e-6 + 1e-12 * count
        if criterion.is_rough(point):
            # A large penalty is known so closely that its gradient is a needlessly strict test.
            slack = max(
                slack, np.clip(5e-11 * point.mode.factor.size**2 + 2e-9 * count, 1e-7, 1e-2)
            )
        outcome = minimise(
            criterion, point, lower, upper, tolerance, noise, self.report, slack, paused
        )
        mode = outcome.point.mode
        self.rho, self.near, self.family = mode.penalty.rho, mode.at, mode.at.family
        return outcome

    def run(self, slack: float = 0.0, restart: bool = True) -> Outcome:
        """Optimise, alternating with any parameters that equations fix: `df=`, or Pearson's θ.

        With `slack` it stops about that far above the least score, and can be run again.
        Otherwise it also looks for lower valleys, if it may `restart`.
        """
        has_shapes = bool(len(self.family.shapes))
        by_pearson = has_shapes and (self.method == "GCV" or self.family.shape_by_pearson)
        coordinates = self.likelihood.coordinates
        targets = [place for place, term in enumerate(coordinates.terms) if term.df is not None]
        for place in targets:
            self.free &= ~self._scaled_by_df(place)
        if targets:
            self._meet_df(targets, False)
        for _ in range(40):
            outcome = self.optimise(has_shapes and not by_pearson, slack=slack)
            moves = [self._meet_df(targets, True)] if targets else []
            moves += [self._meet_pearson(outcome.point)] if by_pearson else []
            if slack or max(moves, default=0) < 2e-4:
                self.paused = outcome if slack and outcome.converged and not moves else None
                is_final = restart and not (slack or moves)
                return self._best_of_restarts(outcome) if is_final else outcome
        return replace(
            outcome, converged=False, reason="df= or Pearson's rule for θ did not settle"
        )

    def _best_of_restarts(self, outcome: Outcome) -> Outcome:
        """Search again from wherever a lower valley may be, for as long as that gains."""
        free_shape = bool(len(self.family.shapes))
        criterion = self.criterion(free_shape)
        starts = [
            *distant_starts(criterion, self.typical),
            *other_starts(criterion, outcome, self.typical),
            *mirrored_starts(criterion, outcome),
        ]
        for _ in range(12):
            if not starts:
                break
            rival = replace(self, rho=starts.pop())
            found = rival.optimise(free_shape)
            if found.converged and found.point.score < outcome.point.score - 1e-3:
                found.trace[:0] = outcome.trace
                outcome = found
                self.rho, self.near, self.family = rival.rho, rival.near, rival.family
                starts += other_starts(self.criterion(free_shape), outcome, self.typical)
        return outcome

    def _scaled_by_df(self, place: int) -> Array:
        """The smoothing parameters of a term that its options have not fixed."""
        coordinates, marks = self.likelihood.coordinates, np.zeros(len(self.rho), dtype=bool)
        marks[coordinates.sp_slices[place]] = coordinates.terms[place].sp < 0
        return marks & coordinates.scaling

    def _meet_df(self, targets: list[int], strict: bool) -> float:
        """Scale each term's smoothing parameters to give its df in the working model."""
        coordinates, before = self.likelihood.coordinates, self.rho
        gram = self.near.gram
        if self.family.needs_fisher_weights:
            gram = self.likelihood.expand(self.near.coef, self.family, "expected", self.near).gram
        for place in targets:
            term, own = coordinates.terms[place], coordinates.columns[place]
            direction = self._scaled_by_df(place) * 1.0

            def excess(
                shift: float, term: Any = term, own: slice = own, direction: Array = direction
            ) -> float:
                penalty = self._penalty(self.rho + shift * direction)
                factor = factor_with_ridge(self.likelihood, gram, penalty)
                inside = [(at, s) for at, s in penalty.blocks if own.start <= at.start < own.stop]
                return term.size - sum(factor.trace(s, factor.selected()) for s in inside) - term.df

            ends = [(bound - self.rho) @ direction / direction.sum() for bound in self.bounds]
            here = excess(0.0)
            end = ends[int(here > 0)]
            reach = next(
                (r for r in (*np.sign(end) * np.array([0.1, 3.0]), end) if excess(r) * here <= 0),
                None,
            )
            if reach is None and strict and abs(excess(end)) > 1e-3:
                low, high = (excess(limit) + (term.df or 0) for limit in ends[::-1])
                raise GeogamError(
                    f"{term.label}: df={term.df:g} is out of reach; this term can have from "
                    f"{abs(low):.2f} to {high:.2f}. Change df, or the basis size."
                )
            shift = end if reach is None else optimize.brentq(excess, 0, reach, xtol=1e-6)
            self.rho = self.rho + shift * direction
        return float(np.abs(self.rho - before).max())

    def _meet_pearson(self, point: Point) -> float:
        """Set the shape so that Pearson's statistic equals the residual degrees of freedom."""
        likelihood, at = self.likelihood, point.mode.at
        freedom = likelihood.survey.count - total_edf(with_fisher_weights(likelihood, point.mode))
        work = partial(passes.goodness, raw=likelihood.coordinates.to_raw(at.coef), raw_step=None)

        def excess(shape: float) -> float:
            return (
                likelihood.rows.total(
                    partial(work, family=self.family.with_shapes(np.array([shape])))
                )[1]
                - freedom
            )

        low, high = self.family.shape_bounds
        shape = (
            high
            if excess(high) <= 0
            else low
            if excess(low) >= 0
            else optimize.brentq(excess, low, high, xtol=1e-7)
        )
        move = abs(shape - self.family.shapes[0])
        self.family = self.family.with_shapes(np.array([shape]))
        return move
