"""The spline-backfitted local-linear (SBL) estimator and its band (Yu et al. 2020, §3-4).

Every other term is held at its spline estimate while this one is refitted by local likelihood
with the biweight kernel. The variable is scaled to [0, 1] throughout.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeGuard

import numpy as np
from scipy import sparse

from geogam.design.blocks import ExplicitDesign
from geogam.design.terms import Term
from geogam.families.base import Family
from geogam.families.link_family import LinkFamily
from geogam.formula.variables import Frame
from geogam.model.state import FittedModel
from geogam.utils.arrays import Array, Matrix, dense, evenly_thinned
from geogam.utils.caching import cached_property

_MIN_DISTINCT = 12
_TIE = 1e-3
"""Values closer than this share of the range count as one."""
_EXACT_ROWS = 5000
_BINS = 2048
_ABSORBING_ROWS, _LEAST_SEEN = 60_000, 8
_LOG_CONSTANT = np.log(np.sqrt(3) / (2 * np.pi))
_BANDWIDTHS = (0.01, 0.3)
"""Beyond 0.3 the band's critical value would start to rise with the bandwidth."""


def has_local_fits(family: Family) -> TypeGuard[LinkFamily]:
    """Whether local scoring finds one optimum: the family has one mean, and a convex loss."""
    return isinstance(family, LinkFamily) and family.is_convex and family.has_plain_response


def unsuitable(model: FittedModel, term: Term) -> str | None:
    """Why the estimator does not apply to a kind of term or fit, or None if it does."""
    keys, smooth = term.basis.keys, term.basis.smooth
    if len(keys) > 1 or smooth.random or model.recipe.variables[keys[0]].kind == "factor":
        return "it is not a smooth of one numeric variable"
    if term.basis.period_key:
        return "it has an effect for each period"
    if term.basis.summed:
        return "it is summed over a matrix"
    if any(smooth.periodic()):
        return "it is cyclic"
    if not has_local_fits(model.estimate.family):
        return f"the family is {model.estimate.family.name}"
    if model.pattern is not None or model.observations.frame.as_areas is not None:
        return "the data are a point pattern, or sums over areas"
    if model.correlation is not None:
        return "the errors are correlated"
    return "bam() kept only a sample of the rows" if model.sampled else None


def _biweight(u: Array) -> Array:
    return 15 / 16 * np.maximum(1 - u * u, 0) ** 2


@dataclass
class WorkingRows:
    """Each row's score and Fisher information for its linear predictor."""

    model: FittedModel
    family: LinkFamily
    score: Array
    information: Array

    @classmethod
    def of(cls, model: FittedModel) -> WorkingRows:
        rows, family = model.observations, model.estimate.family
        assert has_local_fits(family)
        score = -rows.weights * family.derivatives(rows.y, model.eta, 1)[0][0]
        information = rows.weights * family.definite_weights_at(rows.y, model.eta)[0, 0]
        return cls(model, family, score, information)

    @cached_property
    def sample(self) -> Array:
        """The rows from which to find what the other terms absorb, an average over many."""
        count = len(self.score)
        if count <= _ABSORBING_ROWS:
            return np.arange(count)
        return np.sort(np.random.default_rng(0).choice(count, _ABSORBING_ROWS, replace=False))

    @cached_property
    def design(self) -> ExplicitDesign:
        return ExplicitDesign(self.model.layout, self.model.observations.frame.take(self.sample))


@dataclass
class _Windows:
    """Each pair of a point and a row in its window, with their distance and kernel weight."""

    point: Array
    row: Array
    gap: Array
    kernel: Array

    def line(self, weights: Array, values: Array) -> tuple[Array, Array, Array]:
        """Each window's level and slope for `values` / `weights`, and each value's influence."""
        point, gap = self.point, self.gap
        s0, s1, s2, t0, t1 = (
            np.bincount(point, self.kernel * v)
            for v in (weights, weights * gap, weights * gap**2, values, values * gap)
        )
        determinant = s0 * s2 - s1 * s1
        influence = self.kernel * (s2[point] - s1[point] * gap) / determinant[point]
        return (s2 * t0 - s1 * t1) / determinant, (s0 * t1 - s1 * t0) / determinant, influence


def _without_near_ties(ordered: Array) -> Array:
    kept, place = [], 0
    while place < len(ordered):
        kept.append(ordered[place])
        place = int(np.searchsorted(ordered, kept[-1] + _TIE, side="right"))
    return np.array(kept)


class Backfit:
    """Above 5,000 rows the data are binned, and one scoring step is taken from the spline fit."""

    def __init__(self, model: FittedModel, term: Term, working: WorkingRows) -> None:
        frame = model.observations.frame
        by = term.basis.multiplier(frame)
        by = np.ones(frame.size) if by is None else by.astype(float)
        self.model, self.term, self.working = model, term, working
        self.rows = np.flatnonzero(by * working.information != 0)
        self.by, x = by[self.rows], frame[term.basis.keys[0]][self.rows]
        self.low, self.span = (float(x.min()), float(np.ptp(x))) if len(x) else (0.0, 0.0)
        self.u: Array = (x - self.low) / (self.span or 1)
        self.counts: Array = np.ones(len(x))
        self.score = working.score[self.rows] * self.by
        self.information = working.information[self.rows] * self.by**2
        self.groups = np.arange(len(x))
        if len(x) > _EXACT_ROWS:
            bins = (self.u * _BINS).astype(int)
            self.groups = (np.cumsum(np.bincount(bins) > 0) - 1)[bins]
            sums = [
                np.bincount(bins, v)
                for v in (self.counts, self.score, self.information, self.information * self.u)
            ]
            self.counts, self.score, self.information, moment = (
                total[sums[0] > 0] for total in sums
            )
            self.u = moment / self.information
        self.distinct = _without_near_ties(np.sort(self.u))
        self.widened = 0.0

    def shortage(self) -> str | None:
        """What these data lack for local fits, if anything."""
        if len(self.distinct) < _MIN_DISTINCT:
            return f"{len(self.distinct)} distinct values are too few for local fits"
        model, family = self.model, self.working.family
        if family.discrete:
            # A fifth of the rows with under two events between them have no normal approximation.
            rows = evenly_thinned(self.rows, _ABSORBING_ROWS)
            events = model.observations.weights[rows] * family.variance(model.means[rows])
            order = np.argsort(model.observations.frame[self.term.basis.keys[0]][rows])
            fewest = min(events[part].sum() for part in np.array_split(order, 5))
            if fewest * len(self.rows) / len(rows) < 2:
                return "events are too rare for local fits"
        return None

    def basis(self, u: Array, deriv: int = 0) -> Array:
        frame = Frame({self.term.basis.keys[0]: self.low + self.span * u}, len(u))
        return self.model.term_matrix(self.term, frame, deriv) * self.span**deriv

    def _pilot(self, u: Array, deriv: int = 0) -> Array:
        return self.basis(u, deriv) @ self.model.estimate.coef[self.model.numbers(self.term)]

    @cached_property
    def rows_basis(self) -> Array:
        """The spline's basis at each row or bin."""
        return self.basis(self.u)

    @cached_property
    def _sums(self) -> tuple[Array, Matrix]:
        """W X times `by`, added up within each bin."""
        is_sampled = np.zeros(len(self.working.score), dtype=bool)
        is_sampled[self.working.sample] = True
        seen, count = np.flatnonzero(is_sampled[self.rows]), len(self.u)
        values = self.by * self.working.information[self.rows]
        factors, rest = np.ones(count), np.zeros(0, dtype=int)
        if not is_sampled.all():
            # Each bin's sample is scaled up to the whole bin. One with few takes all its own rows.
            is_thin = np.bincount(self.groups[seen], minlength=count) < _LEAST_SEEN
            shares = np.bincount(self.groups[seen], values[seen] * self.by[seen], count)
            factors = np.where(is_thin, 0, self.information / np.where(is_thin, 1, shares))
            rest = np.flatnonzero(is_thin[self.groups])

        def summed(
            own: Array, weights: Array, places: Array, design: ExplicitDesign
        ) -> tuple[Array, Matrix]:
            members = sparse.csc_array((weights, (self.groups[own], places)), (count, len(design)))
            return design.premultiplied(members, np.ones((1, len(design))))

        places = np.searchsorted(self.working.sample, self.rows[seen])
        head, local = summed(
            seen, values[seen] * factors[self.groups[seen]], places, self.working.design
        )
        if len(rest):
            frame = self.model.observations.frame.take(self.rows[rest])
            more = summed(
                rest, values[rest], np.arange(len(rest)), ExplicitDesign(self.model.layout, frame)
            )
            head, local = head + more[0], None if local is None else local + more[1]
        is_full = local is not None and local.nnz > np.prod(local.shape) / 4
        return head, local.toarray() if is_full else local

    def absorbed(self, weights: Matrix) -> Array:
        """L X, on the model's coefficients, for some `weights`."""
        head, local = self._sums
        raw = (
            weights @ head if local is None else np.hstack([weights @ head, dense(weights @ local)])
        )
        return self.model.coordinates.from_raw(raw.T).T

    def plug_in_bandwidth(self) -> float:
        """[35 ∫ρ⁻¹ / (n ∫β″² f)]^(1/5) (log n)^(-1/4), where ρ is the information of one row."""
        count = self.counts.sum()
        shares = self.counts / count
        spread = np.sqrt(shares @ (self.u - shares @ self.u) ** 2)
        thumb, grid = max(2.78 * spread * count**-0.2, 0.02), np.linspace(0, 1, 101)
        kernel = _biweight((grid[:, None] - self.u) / thumb)
        near, informed = kernel @ self.counts, kernel @ self.information
        noise = self.model.estimate.scale * np.mean(near[near > 0] / informed[near > 0])
        curvature = shares @ self._pilot(self.u, 2) ** 2
        if curvature < 1e-12 * noise:  # piecewise linear bases have their curvature in kinks
            coarse = np.linspace(0, 1, 21)
            curvature = (
                shares @ np.interp(self.u, coarse[1:-1], np.diff(self._pilot(coarse), 2) * 400) ** 2
            )
        optimal = (35 * noise / (count * max(curvature, 1e-12 * noise))) ** 0.2
        return float(np.clip(optimal * np.log(count) ** -0.25, *_BANDWIDTHS))

    def _reach(self, points: Array, bandwidth: float) -> Array:
        """The bandwidth, widened where a window would hold under 20 rows or 4 distinct values."""
        ordered = np.sort(self.u.repeat(np.minimum(self.counts, 20).astype(int)))
        needed = np.zeros(len(points))
        for values, count in ((ordered, min(20, len(ordered))), (self.distinct, 4)):
            starts = np.clip(
                np.searchsorted(values, points)[:, None] - np.arange(count + 1),
                0,
                len(values) - count,
            )
            spans = np.maximum(
                points[:, None] - values[starts], values[starts + count - 1] - points[:, None]
            )
            needed = np.maximum(needed, 1.25 * spans.min(axis=1))
        self.widened = float(np.mean(needed > bandwidth))
        return np.maximum(needed, bandwidth)

    def _windows(self, x: Array, bandwidth: float) -> _Windows:
        points = (x - self.low) / self.span
        reach = self._reach(points, bandwidth)
        point, row = np.nonzero(np.abs(self.u - points[:, None]) < reach[:, None])
        gap = self.u[row] - points[point]
        return _Windows(point, row, gap, _biweight(gap / reach[point]))

    def weights(self, x: Array, bandwidth: float) -> Matrix:
        """A, such that the local-linear fit to working responses z is A (information × z)."""
        windows = self._windows(x, bandwidth)
        information = self.information[windows.row]
        influence = windows.line(information, information)[2]
        return sparse.csr_array((influence, (windows.point, windows.row)), (len(x), len(self.u)))

    def estimate(self, x: Array, bandwidth: float) -> tuple[Array, Array]:
        """The estimate, and its standard error if the other terms were known.

        That variance is the local fit's exact one. Inside the range it tends to the paper's
        ∫K² / (n h ρ f), and it stays right at the ends and beside ties.
        """
        windows = self._windows(x, bandwidth)
        point, row, gap = windows.point, windows.row, windows.gap
        information, pilot = self.information[row], self._pilot(self.u)[row]
        level, slope, influence = windows.line(information, information * pilot + self.score[row])
        se = np.sqrt(self.model.estimate.scale * np.bincount(point, influence**2 * information))
        family, data = self.working.family, self.model.observations
        if len(self.rows) > _EXACT_ROWS or family.is_linear:
            return level, se
        one_step, at, by = level, self.rows[row], self.by[row]
        for _ in range(12):
            eta = self.model.eta[0, at] + by * (level[point] + slope[point] * gap - pilot)
            mu, weights = family.link_function.inverse(eta), data.weights[at] * by
            score = -weights * family.slopes(data.y[at], eta, mu, 1)[0]
            rise, tilt, _ = windows.line(weights * by * family.information(eta, mu), score)
            level, slope = level + rise, slope + tilt
            if not (np.abs(rise) > 1e-4 * se).any():
                break
        # A window without a finite optimum, such as one of all zeros, keeps the first step.
        settled = (np.abs(rise) < 0.05 * se) & (np.abs(level - one_step) < 3 * se)
        return np.where(settled, level, one_step), se


def critical_value(bandwidth: float, level: float) -> float:
    """The paper's, from the extreme-value limit as the bandwidth shrinks."""
    a = np.sqrt(-2 * np.log(bandwidth))
    return float(a + (_LOG_CONSTANT - np.log(-np.log(level) / 2)) / a)


def band_p_value(bandwidth: float, largest: float) -> float:
    """The α whose critical value is the largest standardised estimate."""
    a = np.sqrt(-2 * np.log(bandwidth))
    return float(-np.expm1(-2 * np.exp(_LOG_CONSTANT - a * (largest - a))))
