"""`AR1`: errors that are correlated in time, and their estimation."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve_triangular

from geogam.correlated.base import Correlation, occam_factor
from geogam.design.blocks import ExplicitDesign, Observations
from geogam.design.matrix import RawSquare
from geogam.engine.estimate import Estimate, finish
from geogam.engine.likelihood import Expansion, Likelihood
from geogam.engine.newton import Outcome
from geogam.engine.search import Search
from geogam.errors import GeogamError
from geogam.families.base import Family
from geogam.formula.syntax import quoted
from geogam.formula.variables import Frame
from geogam.kernels.periods import LARGEST_LOGIT, Steps
from geogam.smooths.base import plain
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between
from geogam.utils.arrays import Array, Matrix
from geogam.utils.notes import about, note

_FIRST_LOGITS = np.array([-1.0, 0.0, 0.5, 1.0, 2.0])
_STEP = 0.02
_PLACE = "(place in series)"


@stored("ar1 errors")
@dataclass(init=False, repr=False, eq=False)
class AR1(Correlation):
    """Gaussian errors whose correlation is ρ to the power of the steps of time between them.

    Parameters
    ----------
    time : str, optional
        The column of times. A step is the shortest gap between them, or the median gap if the
        others are not its multiples. Without it, the rows are one step apart, in their order.
    by : str, optional
        A column whose values mark independent series.
    rho : float, optional
        Estimated along with the smoothing parameters, unless it is given.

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

    name = "AR1"
    distance = "planar"

    def __init__(
        self, time: str | None = None, by: str | None = None, rho: float | None = None
    ) -> None:
        if not all(isinstance(name, str | None) for name in (time, by)):
            raise GeogamError("AR1() takes column names, as in AR1('day', by='station').")
        self.time, self.by, self.error, self.variance = time, by, np.nan, np.nan
        self.rho = None if rho is None else number_between("rho", rho, -1, 1)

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

    def marked(self, frame: Frame) -> Frame:
        """With no time, number the rows of each series, so that a dropped one leaves its gap."""
        if self.time is not None:
            return frame
        series = self._series(frame)
        places = pd.Series(series).groupby(series).cumcount().to_numpy(float)
        return replace(frame, columns=frame.columns | {_PLACE: places})

    def _times(self, frame: Frame) -> Array:
        return plain(frame[_PLACE if self.time is None else quoted(self.time)])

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
            Steps.between(gaps).remark()

    def _innovations(self, links: tuple[Array, Array, Array], size: int, rho: float) -> Matrix:
        """The matrix that takes e_t to (e_t − a e_(t−1)) / √(1 − a²), for a = ρ^steps."""
        later, earlier, gaps = links
        carried, diagonal = Steps.between(gaps).decay(rho, gaps), np.ones(size)
        diagonal[later] = (1 - carried**2) ** -0.5
        below = sparse.csr_array((-carried * diagonal[later], (later, earlier)), (size, size))
        return sparse.csr_array(below + sparse.diags_array(diagonal))

    def whitening(self, frame: Frame) -> Matrix:
        return self._innovations(self._links(frame), frame.size, self.rho or 0) / np.sqrt(
            self.variance
        )

    def draw(self, frame: Frame, count: int, random: np.random.Generator) -> Array:
        time = self._times(frame)
        order = np.argsort(time, kind="stable")
        lower = sparse.csr_matrix(self.whitening(frame)[order][:, order])
        return spsolve_triangular(lower, random.standard_normal((frame.size, count)))[
            np.argsort(order)
        ]

    def fit(
        self, search: Search, independent: Outcome, rows: Observations
    ) -> tuple[Estimate, Self]:
        """ρ minimises the score with the smoothing parameters chosen anew at each value. GCV cannot
        compare two values, so there REML does.
        """
        links, fitted = self._links(rows.frame), copy.copy(self)
        steps, size = Steps.between(links[2]), rows.frame.size
        problem = _Whitened(search, rows, self._innovations(links, size, 0.5))

        def profile(logit: float) -> float:
            trial = problem.search(self._innovations(links, size, steps.correlation(logit)))
            trial.method = "REML" if trial.method == "GCV" else trial.method
            return trial.run(restart=False).point.score

        information = np.zeros((0, 0))
        if self.rho is None:
            best = _FIRST_LOGITS[np.argmin(list(map(profile, _FIRST_LOGITS)))]
            bounds = (
                best - 1 if best > -1 else -LARGEST_LOGIT,
                best + 1 if best < 2 else LARGEST_LOGIT,
            )
            found = optimize.minimize_scalar(profile, bounds=bounds, options={"xatol": 1e-4})
            bend = (profile(found.x - _STEP) + profile(found.x + _STEP) - 2 * found.fun) / _STEP**2
            fitted.rho, information = steps.correlation(found.x), np.array([[bend]])
            if abs(found.x) > LARGEST_LOGIT - 0.01 or bend < 1e-2:
                note("AR1: rho reached a boundary or is not determined, and has no standard error.")
            else:
                slope = (steps.correlation(found.x + 1e-6) - fitted.rho) / 1e-6
                fitted.error = slope / np.sqrt(bend)
        final = problem.search(self._innovations(links, size, fitted.rho or 0))
        estimate = finish(final, final.run())
        estimate.extra_parameters += len(information)
        estimate.log_evidence += occam_factor(information, np.zeros(len(information)))
        fitted.variance = estimate.scale
        return estimate, fitted


class _Whitened:
    """The least-squares problem once the rows have been multiplied by a sparse matrix."""

    def __init__(self, search: Search, rows: Observations, example: Matrix) -> None:
        """`example` has an entry wherever any of the matrices will."""
        self.start, old = search, search.likelihood
        root = sparse.diags_array(np.sqrt(rows.weights))
        design = ExplicitDesign(old.coordinates.layout, rows.frame)
        head, local = design.whole()
        self.head = root @ head
        self.local = None if local is None else sparse.csr_array(root @ local)
        self.residual = root @ (
            rows.y - (rows.offset + design.times(old.coordinates.to_raw(search.near.coef)))[0]
        )
        survey = old.survey
        if self.local is not None:
            reach = abs(example) @ abs(self.local)
            survey = replace(survey, pattern=survey.pattern + reach.T @ reach)
        self.likelihood = Likelihood(old.rows, old.coordinates, survey)

    def search(self, matrix: Matrix) -> Search:
        head, residual = matrix @ self.head, matrix @ self.residual
        square = RawSquare(head.T @ head, np.zeros((0, head.shape[1])), None)
        right = residual @ head
        if self.local is not None:
            local = matrix @ self.local
            square = RawSquare(square.dense, local.T @ head, sparse.csr_array(local.T @ local))
            right = np.r_[right, residual @ local]
        start, gradient = self.start, -self.likelihood.coordinates.from_raw(right)
        gram = self.likelihood.gram_of(square)
        centre = Expansion(
            start.near.coef, start.family, residual @ residual / 2, gradient, gram, "observed"
        )
        likelihood = self.likelihood.quadratic(centre, np.log(matrix.diagonal()).sum())
        # Independent errors made the smooths too rough, so they start from typical values.
        rho = np.where(start.free, np.clip(start.rho, start.typical, start.typical + 3), start.rho)
        return replace(start, likelihood=likelihood, near=centre, rho=rho, free=start.free.copy())
