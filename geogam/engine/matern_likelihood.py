"""Gaussian models whose errors have a Matérn covariance within each period (Fang & Chan).

For given covariance parameters the rows are whitened, which leaves an ordinary quadratic problem
for the engine. The parameters are then chosen by the same Newton method as ρ, with the average
information matrix as their Hessian.

The notation is in `geogam.engine`. Here the errors have covariance Σ = φC, for a fixed `unit` φ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy.linalg import cho_solve

from geogam.algebra.factor import Factoriser, cholesky, cholesky_inverse
from geogam.engine.criteria import Point, coefficient_slopes
from geogam.engine.laplace import Marginal, Restricted
from geogam.engine.likelihood import Expansion
from geogam.engine.newton import Outcome, difference_hessian, minimise
from geogam.engine.pirls import Mode
from geogam.engine.search import TOLERANCE, Search
from geogam.kernels.matern import matern_correlation
from geogam.mesh.sites import distances
from geogam.utils.arrays import Array

PARAMETERS = ["sigma2", "nu", "range", "nugget"]
_NU_LIMITS = (0.1, 20.0)


@dataclass
class Design:
    """Periods that have the same sites, and so share one Cholesky factor."""

    sites: Array
    rows: Array  # (sites, periods)
    apart: Array  # condensed distances

    def covariance(self, parameters: Array) -> Array:
        """Σ for one period: σ² Matérn(distance/range; ν) + nugget I, (sites, sites)."""
        sigma2, nu, range_, nugget = parameters
        if sigma2 == 0 or range_ == 0:
            return (sigma2 + nugget) * np.eye(len(self.sites))
        matrix = scipy.spatial.distance.squareform(
            sigma2 * matern_correlation(self.apart / range_, nu)
        )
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
    apart = (
        scipy.spatial.distance.squareform(distances(at, at, distance), checks=False) for at in own
    )
    return list(map(Design, own, groups, apart))


@dataclass
class _Point:
    """Only `x` and an infinite `score` are present where C is not positive definite."""

    x: Array
    score: float
    inner: Point | None = None
    """The fit to the whitened rows."""
    search: Search | None = None
    lowers: list[Array] | None = None
    """The Cholesky factor of C for each design."""
    solved: Array | None = None
    """C⁻¹[X r], (n, p + 1), where r is the residual under independent errors."""


class _Unintegrated(Restricted):
    """The penalised likelihood itself: the paper's ML step for the covariance."""

    _integrated = 0

    def _log_determinants(self, mode: Mode) -> tuple[float, None]:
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
        self.search = search
        self.designs = designs
        self.fixed = fixed
        self.unit = unit
        self.data = np.column_stack([matrix, residual])
        self.coef = search.near.coef
        self.rho = search.rho
        self.free_rho = search.free
        self.method = search.method
        self.free = np.isnan(fixed)
        apart = np.concatenate([design.apart[design.apart > 0] for design in designs])
        self.widest = apart.max()
        self.spacing = np.quantile(apart, min(0.5, len(residual) / len(apart) / 20))
        limits = [(1e-7, 1e4), _NU_LIMITS, (self.spacing / self.widest / 50, 10), (1e-8, 100)]
        self.limits = np.log(limits)[self.free].T

    def parameters(self, x: Array) -> Array:
        """σ², ν, the range and the nugget, in the data's units."""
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
        half_logdet = sum(
            design.rows.shape[1] * np.log(np.diag(lower)).sum()
            for design, lower in zip(self.designs, lowers)
        )
        loss = products[-1, -1] / 2  # r′C⁻¹r/2
        gradient = -products[-1, :-1]  # −X′C⁻¹r
        gram = products[:-1, :-1].copy()  # X′C⁻¹X
        centre = Expansion(self.coef, self.search.family, loss, gradient, gram, "observed")
        likelihood = self.search.likelihood.quadratic(centre, -half_logdet)
        likelihood.factoriser = Factoriser()
        search = replace(self.search, likelihood=likelihood, near=centre, scale=self.unit)
        return replace(search, rho=self.rho, free=self.free_rho.copy()), lowers, solved

    def _solve(self, lowers: list[Array], values: Array) -> Array:
        """C⁻¹ times each column."""
        solved = np.empty_like(values)
        for design, lower in zip(self.designs, lowers):
            block = values[design.rows]
            flat = cho_solve((lower, True), block.reshape(len(lower), -1), check_finite=False)
            solved[design.rows] = flat.reshape(block.shape)
        return solved

    def _criterion(self, search: Search) -> Restricted:
        kinds: dict[str, type[Restricted]] = {"ML": Marginal, "penalised": _Unintegrated}
        return kinds.get(self.method, Restricted)(
            likelihood=search.likelihood,
            family=search.family,
            rho=search.rho,
            free=search.free,
            free_shape=False,
            gamma=search.gamma,
            scale=search.scale,
            exact=True,
        )

    def evaluate(self, x: Array, near: object) -> _Point:
        try:
            search, lowers, solved = self.whitened(self.parameters(x))
        except np.linalg.LinAlgError:
            return _Point(x, np.inf)
        inner = self._criterion(search).evaluate(x[: self.free_rho.sum()], search.near)
        return _Point(x, inner.score, inner, search, lowers, solved)

    def rough_weights(self, point: _Point) -> None:
        return None

    def _covariance_slopes(self, design: Design, x: Array) -> list[Array]:
        """∂C/∂x for each free covariance parameter."""
        parameters, slopes = self.parameters(x), []
        for step, name in zip(np.eye(len(x))[-self.free.sum() :], np.array(PARAMETERS)[self.free]):
            if name == "sigma2":
                slopes.append(design.covariance(parameters * [1, 1, 1, 0]))
            elif name == "nugget":
                slopes.append(parameters[3] * np.eye(len(design.sites)))
            else:
                below = design.covariance(self.parameters(x - 1e-3 * step))
                above = design.covariance(self.parameters(x + 1e-3 * step))
                slopes.append((above - below) / 2e-3)
        return [slope / self.unit for slope in slopes]

    def derivatives(self, point: _Point) -> tuple[Array, Array]:
        """The gradient and an approximate Hessian, in the free ρ and then the covariance's x."""
        assert point.inner and point.search
        rho_gradient, rho_hessian = np.zeros(0), np.zeros((0, 0))
        if self.free_rho.any():
            rho_gradient, rho_hessian = self._criterion(point.search).derivatives(point.inner)
        if not self.free.any():
            return rho_gradient, rho_hessian
        gradient, variates = self._covariance_gradient(point)
        information, with_rho = self._average_information(point, variates)
        # Where a parameter is fading out the information vanishes; the curvature is the gradient.
        hessian = information + np.diag(np.minimum(np.abs(gradient), 1))
        whole = np.block([[rho_hessian, with_rho.T], [with_rho, hessian]])
        return np.r_[rho_gradient, gradient], whole

    def _covariance_gradient(self, point: _Point) -> tuple[Array, Array]:
        """The gradient in the k free covariance parameters, and the columns C_j a, (n, k).

        With C_j = ∂C/∂x_j, a = C⁻¹(y − Xb), and M as in `geogam.engine.laplace`, it is

            tr(C_j (C⁻¹/γ − aa′/(γφ) − C⁻¹X M X′C⁻¹))/2.

        The last term comes from log|H|, which the penalised likelihood lacks.
        """
        assert point.inner and point.lowers and point.solved is not None
        mode, gamma = point.inner.mode, self.search.gamma
        precision = 1 / (self.unit * gamma)
        solved_x = point.solved[:, :-1]
        solved_residual = point.solved[:, -1] - solved_x @ (mode.at.coef - self.coef)
        has_logdet = self.method != "penalised"
        solved_x_m = solved_x @ mode.factor.selected(point.inner.downdate) * has_logdet
        gradient = np.zeros(self.free.sum())
        variates = np.empty((len(solved_residual), len(gradient)))
        for design, lower in zip(self.designs, point.lowers):
            rows = design.rows
            sites, periods = rows.shape
            residuals = solved_residual[rows]
            # The bracket of the equation, summed over the periods that share these sites.
            bracket = periods * cholesky_inverse(lower) / gamma
            bracket -= residuals @ residuals.T * precision
            bracket -= solved_x_m[rows].reshape(sites, -1) @ solved_x[rows].reshape(sites, -1).T
            for j, slope in enumerate(self._covariance_slopes(design, point.x)):
                gradient[j] += np.vdot(slope, bracket) / 2
                variates[rows, j] = slope @ residuals
        return gradient, variates

    def _average_information(self, point: _Point, variates: Array) -> tuple[Array, Array]:
        """Among the covariance parameters, (k, k), and between them and the free ρ.

        For the columns Z = `variates`, these are Z′(C⁻¹ − C⁻¹X V X′C⁻¹)Z/(2γφ) and
        Z′C⁻¹X (∂b/∂ρ)/(2γφ) (Gilmour, Thompson & Cullis 1995).
        """
        assert point.inner and point.lowers and point.solved is not None
        mode = point.inner.mode
        precision = 1 / (self.unit * self.search.gamma)
        projected = point.solved[:, :-1].T @ variates
        information = variates.T @ self._solve(point.lowers, variates)
        information -= projected.T @ mode.factor.solve(projected)
        pooling = self.search.likelihood.coordinates.pooling(self.free_rho)
        with_rho = projected.T @ coefficient_slopes(mode) @ pooling
        return information * precision / 2, with_rho * precision / 2

    def _minimise(self, point: _Point) -> Outcome[_Point]:
        lower, upper = np.hstack([self.search.bounds[:, self.free_rho], self.limits])
        return minimise(self, point, lower, upper, 5 * TOLERANCE, 1e-5, self.search.report)

    def _starts(self) -> list[_Point]:
        """Points with ranges from the sites' spacing up to 0.4 of their extent."""
        ranges = np.geomspace(self.spacing / self.widest, 0.4, 4) if self.free[2] else [1]
        guesses = (np.log([0.8, 1, range_, 0.3])[self.free] for range_ in ranges)
        return [self.evaluate(np.r_[self.rho[self.free_rho], guess], None) for guess in guesses]

    def solve(self, covariance_method: str) -> Outcome[_Point]:
        """Minimise jointly, or alternate with GCV or `df=` for ρ as in the paper's §3.2."""
        search = self.search
        typical = search.typical
        self.rho = np.where(search.free, np.clip(self.rho, typical, typical + 3), self.rho)
        if search.method == "GCV":
            self.free_rho = np.zeros_like(search.free)
            self.method = "REML" if covariance_method == "REML" else "penalised"
        outcome = self._minimise(min(self._starts(), key=lambda point: point.score))
        has_df = any(term.df is not None for term in search.likelihood.coordinates.terms)
        return self._alternate(outcome) if search.method == "GCV" or has_df else outcome

    def _alternate(self, outcome: Outcome[_Point]) -> Outcome[_Point]:
        """Choose ρ for the covariance, then the covariance for ρ, until either stops moving."""
        for sweep in range(60):
            before = outcome.point
            assert before.inner and before.search
            rho_before = before.inner.mode.penalty.rho
            chosen = self._choose_rho(before.search, rho_before, is_early=sweep < 3)
            self.rho = chosen if sweep < 20 else (self.rho + chosen) / 2
            x = np.r_[self.rho[self.free_rho], before.x[self.free_rho.sum() :]]
            outcome = self._minimise(self.evaluate(x, None))
            ratios = self.parameters(outcome.point.x) / self.parameters(before.x).clip(1e-300)
            covariance_change = np.abs(ratios - 1)[self.free].max(initial=0)
            rho_change = np.abs(self.rho - rho_before).max(initial=0)
            if covariance_change < 1e-4 or rho_change < 1e-3:
                return outcome
        reason = "the smoothing and covariance did not settle"
        return replace(outcome, converged=False, reason=reason)

    def _choose_rho(self, whitened: Search, rho: Array, is_early: bool) -> Array:
        """The ρ that the model's own method gives on the whitened rows, starting from `rho`."""
        free = self.search.free
        # Early on, a value on the flat part of the score is drawn back in so that it can move.
        rho = np.where(free & is_early, np.minimum(rho, self.search.typical + 6), rho)
        search = replace(whitened, rho=rho, free=free.copy())
        if search.method == "GCV":
            search.scale = None
        search.run()
        return search.rho

    def information(self, point: _Point) -> Array:
        """The observed information of the free covariance parameters, with ρ profiled out.

        That is the Schur complement H_cc − H_cρ H_ρρ⁺ H_ρc, with the columns for c by differences.
        """
        gradient, hessian = self.derivatives(point)
        is_rho = np.arange(len(gradient)) < self.free_rho.sum()
        columns, inverse = np.zeros((len(gradient), 0)), np.zeros((0, 0))
        if not is_rho.all():
            columns = difference_hessian(self, point, gradient, ~is_rho)
        if is_rho.any():
            inverse = np.linalg.pinv(hessian[np.ix_(is_rho, is_rho)], 1e-8, hermitian=True)
        information = columns[~is_rho] - columns[is_rho].T @ inverse @ columns[is_rho]
        return (information + information.T) / 2
