"""`Matern`: spatially correlated errors, and their estimation."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from geogam.correlated.base import Correlation, occam_factor
from geogam.design.blocks import Observations
from geogam.engine.estimate import Estimate, finish
from geogam.engine.matern_likelihood import (
    PARAMETERS,
    CorrelatedProblem,
    Design,
    group_rows,
    make_designs,
)
from geogam.engine.newton import Outcome
from geogam.engine.search import Search
from geogam.errors import GeogamError, listing
from geogam.families.base import Family
from geogam.formula.syntax import quoted
from geogam.formula.variables import Frame
from geogam.kernels.matern import MAX_SMOOTHNESS, matern_correlation
from geogam.mesh.sites import DISTANCES, embed, refuse_antimeridian
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between, one_of
from geogam.utils.arrays import Array, Matrix
from geogam.utils.notes import note

MAX_SITES = 6000


@stored("matern errors")
@dataclass(init=False, repr=False, eq=False)
class Matern(Correlation):
    """Gaussian errors with covariance σ² R(distance / range; ν) + nugget, within each period.

    Parameters
    ----------
    x, y : str
        The columns of coordinates, or `x` alone a column of points.
    by : str, optional
        The column of periods, between which errors are independent.
    nu, range, sigma2 : float, optional
        Each is estimated unless it is given.
    nugget : bool or float
        True to estimate it, False for none, or a variance.
    distance : {"planar", "great_circle"}
        The second takes degrees, and gives the range in kilometres.
    estimate : {"REML", "ML"}
        How the covariance is fitted under `method="GCV"`.

    Examples
    --------
    >>> from geogam import Matern, datasets, gam
    >>> data = datasets.matern_errors(sites=30, periods=4)
    >>> fit = gam("y ~ east + north", data, correlation=Matern("east", "north", "year", nu=2))
    >>> fit.predict(data[:3], kriging=True).shape
    (3,)
    """

    x: str
    y: str
    by: str | None
    fixed: Array
    distance: str
    estimate: str
    values: Array | None
    errors: Array | None

    name = "Matern"
    is_spatial = True

    def __init__(
        self,
        x: str,
        y: str | None = None,
        by: str | None = None,
        nu: float | None = None,
        nugget: bool | float = True,
        *,
        range: float | None = None,
        sigma2: float | None = None,
        distance: str = "planar",
        estimate: str = "REML",
    ) -> None:
        if y is None:
            x, y = f"{x}.x", f"{x}.y"
        if not all(isinstance(name, str) for name in (x, y, "" if by is None else by)):
            raise GeogamError("Matern() takes column names, as in Matern('x', 'y', by='year').")
        self.x, self.y, self.by = x, y, by
        given = [sigma2, nu, range, None if nugget is True else nugget]
        limits = [np.inf, MAX_SMOOTHNESS, np.inf, np.inf]
        self.fixed = np.array(
            [
                np.nan
                if value is None
                else 0.0
                if name == "nugget" and value == 0
                else number_between(name, value, 0, limit)
                for name, value, limit in zip(PARAMETERS, given, limits)
            ]
        )
        self.distance = one_of("distance", distance, DISTANCES)
        self.estimate = one_of("estimate", estimate, ("REML", "ML"))
        self.values = self.errors = None

    def __repr__(self) -> str:
        values = self.fixed if self.values is None else self.values
        shown = [
            f"{name}={value:.4g}" for name, value in zip(PARAMETERS, values) if np.isfinite(value)
        ]
        return f"Matern({', '.join([repr(self.x), repr(self.y), f'by={self.by!r}', *shown])})"

    @property
    def params(self) -> pd.Series:
        """The covariance's parameters, on `fit.correlation`.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> from geogam import Matern, datasets, gam
        >>> data = datasets.matern_errors(sites=30, periods=4)
        >>> fit = gam("y ~ east + north", data, correlation=Matern("east", "north", "year", nu=2))
        >>> fit.correlation.params.index.tolist()
        ['sigma2', 'nu', 'range', 'nugget']
        """
        return pd.Series(self.fixed if self.values is None else self.values, PARAMETERS, copy=True)

    @property
    def se(self) -> pd.Series:
        """The standard errors of `params`.

        Returns
        -------
        pandas.Series
            NaN for a parameter that was given, or is at a limit.

        Examples
        --------
        >>> from geogam import Matern, datasets, gam
        >>> data = datasets.matern_errors(sites=30, periods=4)
        >>> fit = gam("y ~ east + north", data, correlation=Matern("east", "north", "year", nu=2))
        >>> float(fit.correlation.se["nu"])
        nan
        """
        return pd.Series(np.nan if self.errors is None else self.errors, PARAMETERS, copy=True)

    @property
    def keys(self) -> list[str]:
        return [quoted(self.x), quoted(self.y)]

    @property
    def period_key(self) -> str | None:
        return None if self.by is None else f"factor({quoted(self.by)})"

    def roles(self) -> dict[str, str]:
        return dict.fromkeys(self.keys, "number") | (
            {self.period_key: "factor"} if self.period_key else {}
        )

    def sites(self, frame: Frame) -> Array:
        return np.column_stack([frame[key] for key in self.keys])

    def designs(self, frame: Frame) -> list[Design]:
        sites = self.sites(frame)
        groups = group_rows(sites, self.periods(frame))
        if sum(len(rows) ** 2 for rows in groups) > MAX_SITES**2:
            raise GeogamError(
                f"Matern: the largest period has {max(map(len, groups)):,} rows, and the "
                "covariance matrices would not fit in memory; the limit is one block of "
                f"{MAX_SITES:,}, or several as large in all. Use the low-rank term "
                f"matern({self.x}, {self.y}) instead."
            )
        return make_designs(sites, groups, self.distance)

    @property
    def _instead(self) -> str:
        return f"matern({self.x}, {self.y})"

    def check(self, observations: Observations, family: Family) -> None:
        super().check(observations, family)
        sites = self.sites(observations.frame)
        embed(sites, self.distance)
        if self.distance == "planar":
            refuse_antimeridian(*sites.T)
        designs = self.designs(observations.frame)
        if not any(design.apart.any() for design in designs):
            raise GeogamError("Matern: no period has two distinct sites. Check x, y and by.")
        if self.fixed[3] == 0 and not all(design.apart.all() for design in designs):
            raise GeogamError(
                "Matern: some sites repeat within a period, which needs a nugget. Use nugget=True, "
                "or name the period with by=."
            )

    def fit(
        self, search: Search, independent: Outcome, rows: Observations
    ) -> tuple[Estimate, Matern]:
        return _fit(search, independent, rows, self, self.designs(rows.frame))

    @property
    def total_variance(self) -> float:
        assert self.values is not None
        return float(self.values[0] + self.values[3])

    def unfitted(self) -> Matern:
        other = copy.copy(self)
        other.values = other.errors = None
        return other

    def _roots(self, frame: Frame) -> list[tuple[Array, Array]]:
        """The rows of each design, and the Cholesky factor of their covariance."""
        assert self.values is not None
        designs = self.designs(frame)
        return [(own.rows, np.linalg.cholesky(own.covariance(self.values))) for own in designs]

    def whitening(self, frame: Frame) -> Matrix:
        blocks, order = [], []
        for rows, lower in self._roots(frame):
            blocks += [linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)] * rows.shape[
                1
            ]
            order.append(rows.T.ravel())
        back = np.argsort(np.concatenate(order))
        return sparse.csr_array(sparse.block_diag(blocks))[back][:, back]

    def whiten(self, frame: Frame, residuals: Array, scale: float) -> Array:
        whitened = np.empty_like(residuals)
        for rows, lower in self._roots(frame):
            whitened[rows] = linalg.solve_triangular(lower, residuals[rows], lower=True)
        return whitened

    def draw(self, frame: Frame, count: int, random: np.random.Generator) -> Array:
        draws = np.empty((frame.size, count))
        for rows, lower in self._roots(frame):
            draws[rows] = np.tensordot(lower, random.standard_normal((*rows.shape, count)), 1)
        return draws

    def shared_variance(self, distances: Array) -> Array:
        assert self.values is not None
        sigma2, nu, reach, _ = self.values
        return (
            sigma2 * matern_correlation(distances / reach, nu)
            if sigma2 and reach
            else 0 * distances
        )


def _fit(
    search: Search,
    independent: Outcome,
    observations: Observations,
    errors: Matern,
    designs: list[Design],
) -> tuple[Estimate, Matern]:
    coordinates = search.likelihood.coordinates
    plain, root = finish(search, independent), np.sqrt(observations.weights)
    matrix = coordinates.matrix(coordinates.layout.design(observations.frame)[0]) * root[:, None]
    residual = (observations.y - observations.offset[0]) * root - matrix @ search.near.coef
    unit = plain.scale if search.method == "GCV" else float(np.exp(independent.point.log_scale))
    problem = CorrelatedProblem(search, matrix, residual, designs, errors.fixed, unit)
    outcome = problem.solve(errors.estimate)
    fitted, free = copy.copy(errors), problem.free
    values, information = problem.parameters(outcome.point.x), problem.information(outcome.point)
    estimate = _finish(problem, outcome, values)

    scale_is_free = free[0] and (free[3] or errors.fixed[3] == 0)
    strongest = (
        max(np.triu(design.covariance(values), 1).max() for design in designs) / estimate.scale
    )
    no_gain = search.method != "GCV" and estimate.score > plain.score - 1e-3
    if scale_is_free and (free[2] or free[3]) and (no_gain or strongest < 1e-3):
        note(
            "The errors show no spatial correlation: the Matérn covariance is at its boundary, "
            "and the fit is the independent one."
        )
        boundary = [0, np.nan, np.nan, unit] if free[3] else [unit, np.nan, 0, 0]
        fitted.values, fitted.errors = np.where(free, boundary, errors.fixed), np.full(4, np.nan)
        return plain, fitted

    logs = outcome.point.x[len(outcome.point.x) - free.sum() :]
    interior = (np.abs(logs - problem.limits).min(axis=0) > 1e-6) & (np.diag(information) > 5e-3)
    if not interior.all():
        note(
            f"Matern: {listing(np.array(PARAMETERS)[free][~interior])} reached a boundary or is "
            "not determined, and has no standard error."
        )
    fitted.values, fitted.errors = values, _standard_errors(values, free, interior, information)
    estimate.extra_parameters = int(free.sum())
    estimate.log_evidence += occam_factor(
        information, np.array([1.0, 0, 0, 1])[free] * scale_is_free
    )
    if estimate.log_evidence < plain.log_evidence:
        note(
            "The evidence favours independent errors: the Matérn covariance is close to its "
            "boundary of no correlation."
        )
    return estimate, fitted


def _finish(problem: CorrelatedProblem, outcome: Outcome, values: Array) -> Estimate:
    """Refit with the total variance as the scale, so that `sp` and `scale` mean what they usually
    do.
    """
    rho, total = outcome.point.inner.mode.penalty.rho, values[0] + values[3]
    unit = problem.unit
    problem.rho, problem.unit = rho + np.log(total / unit), total
    search = problem.whitened(values)[0]
    search.free, problem.unit = problem.search.free, unit
    criterion = replace(search, scale=None if search.method == "GCV" else total).criterion(False)
    point = criterion.evaluate(criterion.start(), search.near)
    nothing = np.zeros(0), np.zeros((0, 0))
    gradient, hessian = criterion.derivatives(point) if search.free.any() else nothing
    estimate = finish(search, replace(outcome, point=point, gradient=gradient, hessian=hessian))
    estimate.score = criterion.reported(point)
    return estimate


def _standard_errors(values: Array, free: Array, interior: Array, information: Array) -> Array:
    jacobian = np.diag(values)
    jacobian[2, 1] = -values[2] / 2 * free[2]  # the search's third parameter is range √ν
    used = np.flatnonzero(free)[interior]
    eigenvalues, vectors = np.linalg.eigh(information[np.ix_(interior, interior)])
    errors = np.full(4, np.nan)
    root = jacobian[np.ix_(used, used)] @ vectors / np.sqrt(np.maximum(eigenvalues, 1e-8))
    errors[used] = np.linalg.norm(root, axis=1)
    return errors
