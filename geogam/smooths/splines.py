"""Regression splines of one variable: cubic, cyclic, P-, B- and truncated-line."""

from __future__ import annotations

from typing import Self

import numpy as np
import scipy
from numpy.typing import ArrayLike

from geogam.errors import GeogamError
from geogam.smooths.base import built_in
from geogam.smooths.building import MAX_BASIS, basis_size, sorted_distinct
from geogam.smooths.piecewise import Curve, Curves, checked_knots, quantiles, shrunk
from geogam.utils.arguments import number_between, whole_number
from geogam.utils.arrays import Array
from geogam.utils.notes import warn


def _knots_through(distinct: Array, k: int | None, knots: ArrayLike | None, least: int) -> Array:
    if knots is None:
        return quantiles(distinct, np.linspace(0, 1, basis_size(k, 10, least, len(distinct))))
    knots = checked_knots(knots, least)
    if k is not None and k != len(knots):
        raise GeogamError(f"k={k}, but {len(knots)} knots are given. Leave k out.")
    return knots


def interior_knots(distinct: Array, count: int, knots: ArrayLike | None = None) -> Array:
    """The user's knots, or `count` at even quantiles, as shares of the data's range."""
    if knots is None:
        knots = quantiles(distinct, np.arange(1, count + 1) / (count + 1))
    else:
        knots = checked_knots(knots, 1)
        if knots[0] <= distinct[0] or knots[-1] >= distinct[-1]:
            raise GeogamError(f"knots= must lie between {distinct[0]:g} and {distinct[-1]:g}.")
    return (knots - distinct[0]) / (distinct[-1] - distinct[0])


def b_splines(knots: Array, degree: int, low: float, span: float) -> tuple[Curves, Array]:
    """The B-splines on a full knot sequence, and the coefficients of 1, u, ..., u^degree."""
    spline = scipy.interpolate.BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    breaks = knots[degree : len(knots) - degree]
    # Marsden's identity: the elementary symmetric polynomials of each function's inner knots.
    inner = np.lib.stride_tricks.sliding_window_view(knots[1:-1], degree)
    symmetric = np.array([np.poly(-window) for window in inner])
    return Curves.sample(spline, degree, breaks, low, span), symmetric / np.poly(-np.ones(degree))


def clamped(interior: Array, degree: int) -> Array:
    return np.r_[np.zeros(degree + 1), interior, np.ones(degree + 1)]


def _natural_cubics(knots: Array) -> tuple[list[Array], Array]:
    """The natural cubic splines that are one at a knot and zero at the others.

    Returns their derivatives of orders 0 to 3 just right of each knot, and their ∫f″². The second
    derivatives δ at the inner knots solve Bδ = Dβ, for the values β (Green & Silverman 1994, §2.1).
    """
    gaps, values = np.diff(knots), np.eye(len(knots))
    chords = (values[1:] - values[:-1]) / gaps[:, None]
    kinks, beside = chords[1:] - chords[:-1], np.diag(gaps[1:-1] / 6, 1)
    slopes, bends, thirds = np.zeros((3, *values.shape))
    bends[1:-1] = np.linalg.solve(np.diag((gaps[:-1] + gaps[1:]) / 3) + beside + beside.T, kinks)
    slopes[:-1] = chords - gaps[:, None] * (2 * bends[:-1] + bends[1:]) / 6
    slopes[-1] = chords[-1] + gaps[-1] * bends[-2] / 6
    thirds[:-1] = (bends[1:] - bends[:-1]) / gaps[:, None]
    penalty = kinks.T @ bends[1:-1]
    return [values, slopes, bends, thirds], (penalty + penalty.T) / 2


@built_in("cr")
class CubicRegression(Curve):
    """A natural cubic spline whose coefficients are its values at the knots."""

    ignored = ("m",)

    @classmethod
    def build(cls, x: Array, *, k: int | None = None, knots: ArrayLike | None = None) -> Self:
        knots = _knots_through(sorted_distinct(x), k, knots, 3)
        low, span = knots[0], knots[-1] - knots[0]
        unit = (knots - low) / span
        taylor, penalty = _natural_cubics(unit)
        curves = Curves.sample(lambda _, order: taylor[order], 3, unit, low, span)
        return cls(curves, penalty, np.vander(unit, 2, increasing=True))


@built_in("cs")
class ShrunkCubic(CubicRegression):
    """`cr` whose straight lines are lightly penalised too."""

    @classmethod
    def build(cls, x: Array, *, k: int | None = None, knots: ArrayLike | None = None) -> Self:
        full = CubicRegression.build(x, k=k, knots=knots)
        return cls(
            full.curves, shrunk(full.penalty, full.flat, np.array([0.01, 0.1])), full.flat[:, :0]
        )


@built_in("cc")
class CyclicCubic(Curve):
    """A cubic spline whose ends join smoothly. Two knots give just the ends of the period."""

    ignored = ("m",)

    @classmethod
    def build(cls, x: Array, *, k: int | None = None, knots: ArrayLike | None = None) -> Self:
        if knots is not None and np.size(knots) == 2:
            low, high = checked_knots(knots, 2)
            wrapped = np.where((x < low) | (x > high), low + (x - low) % (high - low), x)
            x, knots = np.r_[low, high, wrapped], None
        knots = _knots_through(sorted_distinct(x), k, knots, 4)
        unit, values = (knots - knots[0]) / np.ptp(knots), np.eye(len(knots) - 1)
        spline = scipy.interpolate.CubicSpline(
            unit, np.vstack([values, values[:1]]), bc_type="periodic"
        )
        curves = Curves.sample(spline, 3, unit, knots[0], np.ptp(knots), periodic=True)
        return cls(curves, curves.roughness(), np.ones((len(values), 1)))


def _orders(m: ArrayLike | None, default: tuple[int, int]) -> tuple[float, float]:
    orders = np.atleast_1d(default if m is None else m).tolist()
    if len(orders) not in (1, 2):
        raise GeogamError(f"m={m!r} must be one number or two.")
    first, second = (
        usual if own != own else own for own, usual in zip([orders[0], orders[-1]], default)
    )
    return first, second


def _even_b_splines(
    x: Array, k: int | None, knots: ArrayLike | None, degree: int, order: int
) -> tuple[Curves, Array]:
    """`knots` is the two ends, or the whole sequence of k + degree + 1."""
    distinct = sorted_distinct(x)
    low, high = distinct[[0, -1]]
    whole = knots is not None and np.size(knots) != 2
    if whole:
        knots = checked_knots(knots, 2 * degree + 2)
        if k is not None and len(knots) != k + degree + 1:
            raise GeogamError(f"k={k} needs {k + degree + 1} knots, or just the two ends.")
        k, low, high = len(knots) - degree - 1, knots[degree], knots[-degree - 1]
    elif knots is not None:
        low, high = checked_knots(knots, 2)
    k = basis_size(k, 10, max(degree, order) + 1, len(distinct), strict=False)
    if distinct[0] < low or distinct[-1] > high:
        raise GeogamError(f"The knots span {low:g} to {high:g}. Widen them to cover the data.")
    if whole:
        return b_splines((knots - low) / (high - low), degree, low, high - low)
    unit = np.arange(-degree, k + 1) / (k - degree)
    return b_splines(unit, degree, low - 0.001 * (high - low), 1.002 * (high - low))


@built_in("ps")
class PSpline(Curve):
    """B-splines of degree m[0] + 1 on even knots, with a difference penalty of order m[1]."""

    outlier_limit = 1e6

    @classmethod
    def build(
        cls,
        x: Array,
        *,
        k: int | None = None,
        m: ArrayLike | None = None,
        knots: ArrayLike | None = None,
    ) -> Self:
        first, second = _orders(m, (2, 2))
        degree, order = whole_number("m", first, 0, 6) + 1, whole_number("m", second, 0, 6)
        curves, powers = _even_b_splines(x, k, knots, degree, order)
        differences = np.diff(np.eye(len(powers)), order, axis=0)
        flat = np.vander(np.linspace(0, 1, len(powers)), order, increasing=True)
        return cls(curves, differences.T @ differences, flat)


@built_in("cp")
class CyclicPSpline(Curve):
    """A P-spline whose ends join. `knots` are the ends of the period, or all k + 1."""

    @classmethod
    def build(
        cls,
        x: Array,
        *,
        k: int | None = None,
        m: ArrayLike | None = None,
        knots: ArrayLike | None = None,
    ) -> Self:
        first, second = _orders(m, (2, 2))
        degree, order = whole_number("m", first, 0, 6) + 1, whole_number("m", second, 0, 6)
        distinct = sorted_distinct(x)
        knots = distinct[[0, -1]] if knots is None else checked_knots(knots, 2)
        if len(knots) > 2 and k not in (None, len(knots) - 1):
            raise GeogamError(f"k={k} needs {k + 1} knots, or just the two ends.")  # type: ignore[operator]
        k = basis_size(
            len(knots) - 1 if len(knots) > 2 else k,
            10,
            max(degree, order) + 1,
            len(distinct),
            strict=False,
        )
        unit = (knots - knots[0]) / np.ptp(knots) if len(knots) > 2 else np.linspace(0, 1, k + 1)
        unrolled = np.r_[unit[-degree - 1 : -1] - 1, unit, unit[1 : degree + 1] + 1]
        spline = scipy.interpolate.BSpline(unrolled, np.eye(k)[np.arange(k + degree) % k], degree)
        curves = Curves.sample(spline, degree, unit, knots[0], np.ptp(knots), periodic=True)
        differences = np.linalg.matrix_power(np.roll(np.eye(k), 1, axis=1) - np.eye(k), order)
        return cls(curves, differences.T @ differences, np.ones((k, int(order > 0))))


@built_in("bs")
class DerivativePenalisedB(Curve):
    """B-splines of degree m[0] on even knots, penalising the squared derivative of order m[1]."""

    outlier_limit = 1e6

    @classmethod
    def build(
        cls,
        x: Array,
        *,
        k: int | None = None,
        m: ArrayLike | None = None,
        knots: ArrayLike | None = None,
    ) -> Self:
        first, second = _orders(m, (3, 2))
        degree = whole_number("m", first, 1, 7)
        order = degree - 1 if m is not None and np.size(m) == 1 else second
        order = whole_number("m", order, 0, degree)
        curves, powers = _even_b_splines(x, k, knots, degree, order)
        return cls(curves, curves.roughness(order), powers[:, :order])


@built_in("quantile")
class QuantileB(Curve):
    """Unpenalised B-splines with knots at sample quantiles (Yu et al. 2020, §4.1.1).

    Without k, there are min(⌊c n^(1/(2 degree + 2))⌋, ⌊n/(4 p)⌋) + 1 interior knots, where p is
    the number of such terms in the model.
    """

    penalised = False

    @classmethod
    def build(
        cls,
        x: Array,
        *,
        k: int | None = None,
        degree: int = 3,
        c: float = 2,
        knots: ArrayLike | None = None,
        p: int = 1,
    ) -> Self:
        degree, distinct = whole_number("degree", degree, 1, 7), sorted_distinct(x)
        by_rate = int(number_between("c", c, 0, 100) * len(x) ** (1 / (2 * degree + 2)))
        count = min(by_rate, len(x) // (4 * whole_number("p", p, 1, 1000))) + 1
        count = basis_size(k, count + degree + 1, degree + 1, len(distinct)) - degree - 1
        if knots is None and count:
            found = np.unique(np.quantile(x, np.arange(1, count + 1) / (count + 1)))
            knots = found = found[(found > distinct[0]) & (found < distinct[-1])]
            if len(found) < count:
                warn(f"Tied values leave {len(found)} of the {count} quantile knots distinct.")
        unit = interior_knots(distinct, 0, knots if knots is not None and np.size(knots) else None)
        curves, powers = b_splines(clamped(unit, degree), degree, distinct[0], np.ptp(distinct))
        if degree == 1:
            bends = np.diff(curves.coefficients[0, 1:-1], axis=0)
            return cls(curves, bends.T @ bends, powers)
        return cls(curves, curves.roughness(), powers[:, :2])


@built_in("tl")
class TruncatedLines(Curve):
    """1, x and (x - κ)₊ at k knots, with a ridge on the knots' coefficients (Kammann & Wand)."""

    outlier_limit = 3e4
    natural_penalty = True

    @classmethod
    def build(cls, x: Array, *, k: int | None = None, knots: ArrayLike | None = None) -> Self:
        distinct = sorted_distinct(x)
        basis_size(3, 3, 3, len(distinct))
        k = np.clip(len(distinct) // 4, 1, 35) if k is None else whole_number("k", k, 1, MAX_BASIS)
        unit, span = interior_knots(distinct, k, knots), np.ptp(distinct)
        corners = np.r_[(x.mean() - distinct[0]) / span, unit]

        def lines(u: Array, order: int) -> Array:
            active = u[:, None] >= np.r_[-1, unit]
            slope = span * active * (1 if order else u[:, None] - corners)
            return np.column_stack([np.full(len(u), span * (1.0 - order)), slope])

        curves = Curves.sample(lines, 1, np.r_[0, unit, 1], distinct[0], span)
        return cls(curves, np.diag(np.r_[0.0, 0, np.ones(len(unit))]), np.eye(len(unit) + 2, 2))
