"""Gaussian models whose errors have a Matérn covariance within each period (Fang & Chan).

For given covariance parameters the rows are whitened, which leaves an ordinary quadratic problem
for the engine. The parameters are then chosen by the same Newton method as ρ, with the average
information matrix as their Hessian.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import cho_solve
from scipy.spatial.distance import squareform

from geogam.algebra.factor import Factoriser, cholesky, cholesky_inverse
from geogam.arrays import Array
from geogam.engine.criteria import Point, coefficient_slopes
from geogam.engine.laplace import Restricted
from geogam.engine.likelihood import Expansion
from geogam.engine.newton import Outcome, difference_hessian, minimise
from geogam.engine.search import TOLERANCE, Search
from geogam.matern import matern_correlation
from geogam.mesh.sites import distances

PARAMETERS = ["sigma2", "nu", "range", "nugget"]
_NU_LIMITS = (0.1, 20.0)


@dataclass
class Design:
    """Periods that have the same sites, and so share one Cholesky factor."""

    sites: Array
    rows: Array  # (sites, periods)
    apart: Array  # condensed distances

    def covariance(self, parameters: Array) -> Array:
        sigma2, nu, range_, nugget = parameters
        if sigma2 == 0 or range_ == 0:
            return (sigma2 + nugget) * np.eye(len(self.sites))
        matrix = squareform(sigma2 * matern_correlation(self.apart / range_, nu))
        np.fill_diagonal(matrix, sigma2 * (1 + 1e-10) + nugget)
        return matrix


def group_rows(sites: Array, periods: Array) -> list[Array]:
    """Row numbers as (sites, periods), one array for each distinct set of sites."""
    order = np.lexsort((sites[:, 1], sites[:, 0], periods))
    alike: dict[bytes, list[Array]] = {}
    for rows in np.split(order, np.flatnonzero(np.diff(periods[order])) + 1):
        alike.setdefault(sites[rows].tobytes(), []).append(rows)
    return [np.column_stack(rows) for rows in alike.values()]


def make_designs(sites: Array, groups: list[Array], distance: str) -> list[Design]:
    own = [sites[rows[:, 0]] for rows in groups]
    apart = (squareform(distances(at, at, distance), checks=False) for at in own)
    return list(map(Design, own, groups, apart))


@dataclass
class _Point:
    x: Array
    score: float
    inner: Point | None = None
    search: Search | None = None
    lowers: list[Array] | None = None
    solved: Array | None = None


class _Unintegrated(Restricted):
    """The penalised likelihood itself: the paper's ML step for the covariance."""

    _integrated = 0

    def _log_determinants(self, mode: object) -> tuple[float, None]:
        return 0.0, None


class CorrelatedProblem:
    """The parameters are the free ρ, then the logs of the free σ², ν, range √ν and nugget."""

    def __init__(
        self,
        search: Search,
        matrix: Array,
        residual: Array,
        designs: list[Design],
        fixed: Array,
        unit: float,
    ) -> None:
        """`search` has fitted independent errors of variance `unit`, leaving `residual`.

        The rows of `matrix` and `residual` are multiplied by the roots of the weights. `fixed`
        is NaN for the covariance parameters to estimate.
        """
        self.search, self.designs, self.fixed, self.unit = search, designs, fixed, unit
        self.data, self.coef = np.column_stack([matrix, residual]), search.near.coef
        self.rho, self.free_rho, self.method = search.rho, search.free, search.method
        self.free = np.isnan(fixed)
        apart = np.concatenate([design.apart[design.apart > 0] for design in designs])
        self.widest, self.spacing = (
            apart.max(),
            np.quantile(apart, min(0.5, len(residual) / len(apart) / 20)),
        )
        limits = [(1e-7, 1e4), _NU_LIMITS, (self.spacing / self.widest / 50, 10), (1e-8, 100)]
        self.limits = np.log(limits)[self.free].T

    def parameters(self, x: Array) -> Array:
        values = np.ones(4)
        values[self.free] = np.exp(x[len(x) - self.free.sum() :])
        values = np.where(self.free, values * [self.unit, 1, self.widest, self.unit], self.fixed)
        values[2] /= np.sqrt(values[1]) if self.free[2] else 1
        return values

    def whitened(self, parameters: Array) -> tuple[Search, list[Array], Array]:
        """The search for these parameters, the Cholesky factors, and C⁻¹ [X r] for C = Σ / unit."""
        lowers = [cholesky(design.covariance(parameters) / self.unit) for design in self.designs]
        solved = self._solve(lowers, self.data)
        products = self.data.T @ solved
        products = (products + products.T) / 2
        logdet = sum(
            d.rows.shape[1] * np.log(np.diag(lower)).sum() for d, lower in zip(self.designs, lowers)
        )
        family, gram = self.search.family, products[:-1, :-1].copy()
        centre = Expansion(
            self.coef, family, products[-1, -1] / 2, -products[-1, :-1], gram, "observed"
        )
        likelihood = self.search.likelihood.quadratic(centre, -logdet)
        likelihood.factoriser = Factoriser()
        search = replace(self.search, likelihood=likelihood, near=centre, scale=self.unit)
        return replace(search, rho=self.rho, free=self.free_rho.copy()), lowers, solved

    def _solve(self, lowers: list[Array], values: Array) -> Array:
        solved = np.empty_like(values)
        for design, lower in zip(self.designs, lowers):
            block = values[design.rows]
            flat = cho_solve((lower, True), block.reshape(len(lower), -1), check_finite=False)
            solved[design.rows] = flat.reshape(block.shape)
        return solved

    def _criterion(self, search: Search) -> Restricted:
        criterion = replace(search, method="ML" if self.method == "ML" else "REML").criterion(False)
        assert isinstance(criterion, Restricted)
        criterion.exact = True
        if self.method == "penalised":
            return _Unintegrated(
                **{name: getattr(criterion, name) for name in criterion.__dataclass_fields__}
            )
        return criterion

    def evaluate(self, x: Array, near: object) -> _Point:
        try:
            search, lowers, solved = self.whitened(self.parameters(x))
        except np.linalg.LinAlgError:
            return _Point(x, np.inf)
        inner = self._criterion(search).evaluate(x[: self.free_rho.sum()], search.near)
        return _Point(x, inner.score, inner, search, lowers, solved)

    def is_rough(self, point: _Point) -> bool:
        return False

    def _slopes(self, design: Design, x: Array) -> list[Array]:
        """∂C/∂x for each free covariance parameter."""
        parameters, slopes = self.parameters(x), []
        for step, name in zip(np.eye(len(x))[-self.free.sum() :], np.array(PARAMETERS)[self.free]):
            if name == "sigma2":
                slopes.append(design.covariance(parameters * [1, 1, 1, 0]))
            elif name == "nugget":
                slopes.append(parameters[3] * np.eye(len(design.sites)))
            else:
                below, above = (
                    design.covariance(self.parameters(x + t * step)) for t in (-1e-3, 1e-3)
                )
                slopes.append((above - below) / 2e-3)
        return [slope / self.unit for slope in slopes]

    def derivatives(self, point: _Point) -> tuple[Array, Array]:
        assert point.inner and point.search and point.lowers and point.solved is not None
        mode, count = point.inner.mode, int(self.free.sum())
        rho_gradient, rho_hessian = np.zeros(0), np.zeros((0, 0))
        if self.free_rho.any():
            rho_gradient, rho_hessian = self._criterion(point.search).derivatives(point.inner)
        if not count:
            return rho_gradient, rho_hessian
        precision = 1 / (self.unit * self.search.gamma)
        weighted = point.solved[:, :-1]
        residual = point.solved[:, -1] - weighted @ (mode.at.coef - self.coef)
        spread = weighted @ mode.factor.selected(point.inner.less) * (self.method != "penalised")
        gradient, moved = np.zeros(count), np.empty((len(residual), count))
        for design, lower in zip(self.designs, point.lowers):
            own, size = residual[design.rows], len(lower)
            inner = (
                design.rows.shape[1] * cholesky_inverse(lower) / self.search.gamma
                - own @ own.T * precision
            )
            inner -= (
                spread[design.rows].reshape(size, -1) @ weighted[design.rows].reshape(size, -1).T
            )
            for j, slope in enumerate(self._slopes(design, point.x)):
                gradient[j] += np.vdot(slope, inner) / 2
                moved[design.rows, j] = slope @ own
        projected = weighted.T @ moved
        information = moved.T @ self._solve(point.lowers, moved) - projected.T @ mode.factor.solve(
            projected
        )
        pooling = self.search.likelihood.coordinates.pooling(self.free_rho)
        cross = projected.T @ coefficient_slopes(mode) @ pooling * precision / 2
        own_block = information * precision / 2 + np.diag(np.minimum(np.abs(gradient), 1))
        return np.r_[rho_gradient, gradient], np.block([[rho_hessian, cross.T], [cross, own_block]])

    def _minimise(self, point: _Point) -> Outcome:
        search = self.search
        lower, upper = (
            np.r_[b[self.free_rho], limit] for b, limit in zip(search.bounds, self.limits)
        )
        return minimise(self, point, lower, upper, 5 * TOLERANCE, 1e-5, search.report)

    def _starts(self) -> list[_Point]:
        reaches = np.geomspace(self.spacing / self.widest, 0.4, 4) if self.free[2] else [1]
        guesses = (np.log([0.8, 1, reach, 0.3])[self.free] for reach in reaches)
        return [self.evaluate(np.r_[self.rho[self.free_rho], guess], None) for guess in guesses]

    def solve(self, covariance_method: str) -> Outcome:
        """Minimise jointly, or alternate with GCV or `df=` for ρ as in the paper's §3.2."""
        search = self.search
        typical = search.typical
        self.rho = np.where(search.free, np.clip(self.rho, typical, typical + 3), self.rho)
        if search.method == "GCV":
            self.free_rho = np.zeros_like(search.free)
            self.method = "REML" if covariance_method == "REML" else "penalised"
        outcome = self._minimise(min(self._starts(), key=lambda point: point.score))
        if search.method != "GCV" and all(
            t.df is None for t in search.likelihood.coordinates.terms
        ):
            return outcome
        for sweep in range(60):
            before = outcome.point
            inner = replace(
                before.search, rho=before.inner.mode.penalty.rho, free=search.free.copy()
            )
            if search.method == "GCV":
                inner.scale = None
            # Early on, a value on the flat part of the score is drawn back in so that it can move.
            inner.rho = np.where(
                search.free & (sweep < 3), np.minimum(inner.rho, typical + 6), inner.rho
            )
            inner.run()
            self.rho = inner.rho if sweep < 20 else (self.rho + inner.rho) / 2
            x = np.r_[self.rho[self.free_rho], before.x[self.free_rho.sum() :]]
            outcome = self._minimise(self.evaluate(x, None))
            change = np.abs(
                self.parameters(outcome.point.x) / self.parameters(before.x).clip(1e-300) - 1
            )
            moved = np.abs(self.rho - before.inner.mode.penalty.rho).max(initial=0)
            if change[self.free].max(initial=0) < 1e-4 or moved < 1e-3:
                return outcome
        return replace(
            outcome, converged=False, reason="the smoothing and covariance did not settle"
        )

    def information(self, point: _Point) -> Array:
        """The observed information of the free covariance parameters, with ρ profiled out."""
        gradient, hessian = self.derivatives(point)
        own = np.arange(len(gradient)) >= self.free_rho.sum()
        columns = (
            difference_hessian(self, point, gradient, own) if own.any() else np.zeros((len(own), 0))
        )
        inverse = (
            np.linalg.pinv(hessian[np.ix_(~own, ~own)], 1e-8, hermitian=True)
            if not own.all()
            else np.zeros((0, 0))
        )
        information = columns[own] - columns[~own].T @ inverse @ columns[~own]
        return (information + information.T) / 2
