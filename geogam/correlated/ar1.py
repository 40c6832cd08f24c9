"""`AR1`: errors that are correlated in time, and their estimation."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import pandas as pd
import scipy
from scipy import sparse

from geogam.correlated.base import Correlation, occam_factor
from geogam.correlated.whitened import WholeDesign
from geogam.design.blocks import Observations
from geogam.engine.estimate import Estimate, finish
from geogam.engine.likelihood import Expansion, Likelihood
from geogam.engine.newton import Outcome
from geogam.engine.search import Search
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.formula.syntax import quoted
from geogam.formula.variables import Frame, Variable
from geogam.kernels.steps import Calendar, Steps
from geogam.kernels.time_variable import Time
from geogam.smooths.building import plain
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between
from geogam.utils.arrays import Array, Matrix
from geogam.utils.notes import about, note

_FIRST_TRIES = np.array([-1.0, 0.0, 0.5, 1.0, 2.0])
"""Values of the unbounded form of ρ."""
_STEP = 0.02
_PLACE = "(place in series)"


@stored("ar1 errors")
@dataclass(init=False, repr=False, eq=False)
class AR1(Correlation):
    """Gaussian errors whose correlation is ρ to the power of the steps of time between them.

    Parameters
    ----------
    time : str, optional
        The column of times: numbers, dates, or a factor of periods. Without it, the rows are one
        step apart, in their order.
    by : str, optional
        A column whose values mark independent series.
    rho : float, optional
        Estimated along with the smoothing parameters, unless it is given.
    step : float, optional
        The time over which the correlation is ρ, in days for dates. By default it is the shortest
        common gap if all are its multiples, and otherwise the median gap.

    Examples
    --------
    >>> from geogam import AR1, datasets, gam
    >>> fit = gam("grain ~ s(y)", datasets.wheat().data, correlation=AR1("y", by="x"))
    >>> bool(fit.correlation.params["rho"] > 0.3)
    True
    """

    time: str | None
    by: str | None
    rho: float | None
    error: float
    variance: float
    step: float | None
    """As given, or as a factor's levels have it."""
    calendar: Calendar | None
    is_estimated: bool
    legacy: bool
    """Whether it was fitted before format 4, and must keep that rule for its step."""

    name = "AR1"

    def __init__(
        self,
        time: str | None = None,
        by: str | None = None,
        rho: float | None = None,
        *,
        step: float | None = None,
    ) -> None:
        if not all(isinstance(name, str | None) for name in (time, by)):
            raise GeogamError("AR1() takes column names, as in AR1('day', by='station').")
        self.time, self.by, self.error, self.variance = time, by, np.nan, np.nan
        self.rho = None if rho is None else number_between("rho", rho, -1, 1)
        self.step = None if step is None else number_between("step", step, 0)
        self.calendar, self.is_estimated, self.legacy = None, False, False

    def __repr__(self) -> str:
        return f"AR1({self.time!r}, by={self.by!r}, rho={self.rho and round(self.rho, 4)})"

    @property
    def params(self) -> pd.Series:
        """The correlation ρ, on `fit.correlation`.

        Returns
        -------
        pandas.Series

        Examples
        --------
        >>> from geogam import AR1, datasets, gam
        >>> fit = gam("grain ~ y", datasets.wheat().data, correlation=AR1("y", by="x"))
        >>> fit.correlation.params.round(1).to_dict()
        {'rho': 0.5}
        """
        return pd.Series({"rho": self.rho}, dtype=float)

    @property
    def se(self) -> pd.Series:
        """The standard error of ρ.

        Returns
        -------
        pandas.Series
            NaN if ρ was given.

        Examples
        --------
        >>> from geogam import AR1, datasets, gam
        >>> fit = gam("grain ~ y", datasets.wheat().data, correlation=AR1("y", by="x"))
        >>> fit.correlation.se.round(2).to_dict()
        {'rho': 0.04}
        """
        return pd.Series({"rho": self.error})

    @property
    def _instead(self) -> str:
        return f"s({self.time or 'time'})"

    def roles(self) -> dict[str, str]:
        time = {} if self.time is None else {quoted(self.time): "any"}
        return time | ({} if self.by is None else {f"factor({quoted(self.by)})": "factor"})

    def placed(self, frame: Frame, variables: Mapping[str, Variable]) -> tuple[Self, Frame]:
        """With no time, the rows of each series are numbered, so a dropped one leaves its gap."""
        errors = copy.copy(self)
        errors.error, errors.is_estimated, errors.legacy = np.nan, False, False  # if reused
        if self.time is None:
            series = self._series(frame)
            places = pd.Series(series).groupby(series).cumcount().to_numpy(float)
        elif frame[key := quoted(self.time)].ndim > 1:
            raise GeogamError(f"AR1: {self.time} is a matrix. Give one time for each row.")
        else:
            with about("AR1"):
                time = Time.read(variables[key], frame[key], self.step)
            errors.step, errors.calendar = time.step, time.calendar
            places = np.nan_to_num(time.counts)  # a row with no time is dropped for that
        return errors, replace(frame, columns=frame.columns | {_PLACE: places})

    def _times(self, frame: Frame) -> Array:
        return plain(frame[quoted(self.time) if self.legacy and self.time else _PLACE])

    def _steps(self, gaps: Array) -> Steps:
        return Steps.before_format_4(gaps) if self.legacy else Steps.between(gaps, self.step)

    @property
    def total_variance(self) -> float:
        return self.variance

    def unfitted(self) -> Self:
        other = copy.copy(self)
        if self.is_estimated or np.isfinite(self.error):
            other.rho, other.error = None, np.nan
        return other

    def _series(self, frame: Frame) -> Array:
        if self.by is None:
            return np.zeros(frame.size)
        return plain(frame[f"factor({quoted(self.by)})"])

    def _links(self, frame: Frame) -> tuple[Array, Array, Array]:
        """Each row that has one before it in its series, that row, and the time between them."""
        time = self._times(frame)
        series = self._series(frame)
        order = np.lexsort((time, series))
        follows = np.diff(series[order]) == 0
        later, earlier = order[1:][follows], order[:-1][follows]
        return later, earlier, (time[later] - time[earlier]) * 1.0

    def check(self, observations: Observations, family: Family) -> None:
        super().check(observations, family)
        gaps = self._links(observations.frame)[2]
        if not (len(gaps) and gaps.all()):
            raise GeogamError(
                f"AR1 needs series of two or more rows, with each {self.time or 'time'} once in a "
                "series. Name the column that tells them apart with by=."
            )
        with about("AR1"):
            self._steps(gaps).remark(gaps, self.calendar, self.rho is not None and not self.step)

    def _innovations(
        self, links: tuple[Array, Array, Array], steps: Steps, size: int, rho: float
    ) -> Matrix:
        """The matrix that takes e_t to (e_t − a e_(t−1)) / √(1 − a²), for a = ρ^steps."""
        later, earlier, gaps = links
        carried, diagonal = steps.decay(rho, gaps), np.ones(size)
        diagonal[later] = (1 - carried**2) ** -0.5
        below = sparse.csr_array((-carried * diagonal[later], (later, earlier)), (size, size))
        return sparse.csr_array(below + sparse.diags_array(diagonal))

    def whitening(self, frame: Frame) -> Matrix:
        links = self._links(frame)
        innovations = self._innovations(links, self._steps(links[2]), frame.size, self.rho or 0)
        return innovations / np.sqrt(self.variance)

    def draw(self, frame: Frame, count: int, random: np.random.Generator) -> Array:
        time = self._times(frame)
        order = np.argsort(time, kind="stable")
        lower = sparse.csr_matrix(self.whitening(frame)[order][:, order])
        return scipy.sparse.linalg.spsolve_triangular(
            lower, random.standard_normal((frame.size, count))
        )[np.argsort(order)]

    def fit(
        self, search: Search, independent: Outcome, rows: Observations
    ) -> tuple[Estimate, Self]:
        """ρ minimises the score with the smoothing parameters chosen anew at each value. GCV cannot
        compare two values, so there REML does.
        """
        links, fitted = self._links(rows.frame), copy.copy(self)
        steps = self._steps(links[2])
        innovations = partial(self._innovations, links, steps, rows.frame.size)
        problem = _Whitened(search, rows, innovations(0.5))

        def profile(unbounded: float) -> float:
            trial = problem.search(innovations(steps.correlation(unbounded)))
            trial.method = "REML" if trial.method == "GCV" else trial.method
            return trial.run(restart=False).point.score

        information = np.zeros((0, 0))
        if self.rho is None:
            best, bend, is_interior = _minimum(profile, steps)
            fitted.rho, fitted.is_estimated = steps.correlation(best), True
            information = np.array([[bend]])
            if is_interior and bend >= 1e-2:
                slope = (steps.correlation(best + 1e-6) - fitted.rho) / 1e-6
                fitted.error = slope / np.sqrt(bend)
            else:
                why = " It cannot be negative, as some gaps are not whole steps."
                note(
                    "AR1: rho reached a boundary or is not determined, and has no standard error."
                    + why * (not steps.whole and best < 0)
                )
        final = problem.search(innovations(fitted.rho or 0))
        estimate = finish(final, final.run())
        estimate.extra_parameters += len(information)
        estimate.log_evidence += occam_factor(information, np.zeros(len(information)))
        fitted.variance = estimate.scale
        return estimate, fitted


def _minimum(profile: Callable[[float], float], steps: Steps) -> tuple[float, float, bool]:
    """The best unbounded form of ρ, the score's curvature there, and whether it is off the bounds.

    Where some gaps are many steps long, the first tries go on far enough to bridge those.
    """
    lower, upper = steps.bounds
    tries = np.r_[_FIRST_TRIES, np.arange(3, upper - 1.5)]
    best = tries[np.argmin(list(map(profile, tries)))]
    bounds = best - 1 if best > tries[0] else lower, best + 1 if best < tries[-1] else upper
    found = scipy.optimize.minimize_scalar(profile, bounds=bounds, options={"xatol": 1e-4})
    bend = (profile(found.x - _STEP) + profile(found.x + _STEP) - 2 * found.fun) / _STEP**2
    return found.x, bend, lower + 0.01 <= found.x <= upper - 0.01


class _Whitened:
    """The least-squares problem once the rows have been multiplied by a sparse matrix."""

    def __init__(self, search: Search, rows: Observations, example: Matrix) -> None:
        """`example` has an entry wherever any of the matrices will."""
        self.start, old = search, search.likelihood
        self.design = WholeDesign.weighted(old.coordinates.layout, rows)
        fitted = self.design.times(old.coordinates.to_raw(search.near.coef))
        self.residual = np.sqrt(rows.weights) * (rows.y - rows.offset[0]) - fitted
        survey = old.survey
        if self.design.local is not None:
            reach = abs(example) @ abs(self.design.local)
            survey = replace(survey, pattern=survey.pattern + reach.T @ reach)
        self.likelihood = Likelihood(old.rows, old.coordinates, survey)

    def search(self, matrix: Matrix) -> Search:
        start, design, residual = self.start, self.design.after(matrix), matrix @ self.residual
        gradient = -self.likelihood.coordinates.from_raw(design.transposed_times(residual))
        gram = self.likelihood.gram_of(design.squares)
        centre = Expansion(
            start.near.coef, start.family, residual @ residual / 2, gradient, gram, "observed"
        )
        likelihood = self.likelihood.quadratic(centre, np.log(matrix.diagonal()).sum())
        # Independent errors made the smooths too rough, so they start from typical values.
        rho = np.where(start.free, np.clip(start.rho, start.typical, start.typical + 3), start.rho)
        return replace(start, likelihood=likelihood, near=centre, rho=rho, free=start.free.copy())
