"""Low-rank smooths made of a kernel's leading eigenvectors: Duchon, Gaussian process, sphere.

Each is Σ_j w_j K(x, x_j) plus an unpenalised trend, with the penalty w′Kw, cut down to k functions
as a thin plate regression spline is (Wood 2003).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import factorial
from typing import Self

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import linalg

from geogam.errors import GeogamError
from geogam.kernels.matern import matern_correlation
from geogam.mesh.sites import bounding_box, could_be_degrees, embed
from geogam.smooths.base import Smoother, built_in
from geogam.smooths.building import basis_size, typical_rows
from geogam.smooths.thinplate import (
    knot_sites,
    leading_eigenvectors,
    monomials,
    polyharmonic,
    truncate,
)
from geogam.utils.arguments import number_between, one_of, whole_number
from geogam.utils.arrays import Array, chunks

_WIGGLY = (10, 30, 100, 100, 100)
"""The default number of penalised functions, for one variable and up."""


@dataclass(eq=False)
class Radial(Smoother):
    knots: Array
    """As `points` gives them."""
    weights: Array
    penalty: Array
    centre: Array
    extent: float

    outlier_limit = 3e3
    thins_knots = True

    def points(self, sites: Array) -> Array:
        return (sites - self.centre) / self.extent

    def kernel(self, left: Array, right: Array) -> Array:
        raise NotImplementedError

    def trend(self, points: Array) -> Array:
        raise NotImplementedError

    def basis(self, *columns: Array) -> Array:
        points = self.points(np.column_stack(columns))
        parts = chunks(len(points), 100_000 // len(self.knots))
        wiggly = [self.kernel(points[part], self.knots) @ self.weights for part in parts]
        return np.hstack([np.vstack(wiggly), self.trend(points)])

    def penalties(self) -> list[Array]:
        return [self.penalty]

    def null_space(self) -> Array:
        return np.eye(len(self.penalty))[:, self.weights.shape[1] :]

    def _truncate(self, k: int) -> tuple[Array, Array]:
        """The weights and the penalty. A spline's weights are orthogonal to its trend."""
        return truncate(self.kernel(self.knots, self.knots).dot, self.trend(self.knots), k, None)[
            :2
        ]

    def _through(self, sites: Array, columns: Sequence[Array], k: int | None, wiggly: int) -> Self:
        """The smooth with knots at some sites, and functions of unit size over the data."""
        smooth = replace(self, knots=self.points(sites))
        free = smooth.trend(smooth.knots[:1]).shape[1]
        weights, penalty = smooth._truncate(basis_size(k, free + wiggly, free + 1, len(sites)))
        smooth = replace(smooth, weights=weights, penalty=penalty)
        sizes = np.sqrt((smooth.basis(*typical_rows(columns)) ** 2).mean(axis=0))
        sizes[-free:] = 1
        return replace(
            smooth, weights=weights / sizes[:-free], penalty=penalty / np.outer(sizes, sizes)
        )


def _unbuilt(columns: Sequence[Array]) -> tuple[Array, Array, Array, Array, float]:
    """The common fields, before there are knots."""
    whole_number("the number of variables", len(columns), 1, len(_WIGGLY))
    centre = np.array([column.mean() for column in columns])
    return np.zeros(0), np.zeros(0), np.zeros(0), centre, max(map(np.ptp, columns)) or 1.0


def _settings(m: ArrayLike | None, defaults: list[float]) -> list[float]:
    """The entries of `m=`, with the defaults for those that are left out or NA."""
    try:
        given = np.atleast_1d(np.asarray([] if m is None else m, dtype=float)).tolist()
    except (TypeError, ValueError):
        given = [*defaults, 0]
    if len(given) > len(defaults):
        raise GeogamError(f"m={m!r} must be at most {len(defaults)} numbers.")
    return [
        own if own == own else usual
        for own, usual in zip([*given, *defaults[len(given) :]], defaults)
    ]


@built_in("ds")
@dataclass(eq=False)
class Duchon(Radial):
    """Duchon's (1977) splines. With m = (m, s), the penalty is on derivatives of order m, with
    frequency τ weighted by |τ|^(2s), and the kernel is r^(2m + 2s − d) in d variables.
    """

    order: int
    power: int

    @classmethod
    def build(
        cls,
        *columns: Array,
        k: int | None = None,
        m: ArrayLike | None = None,
        knots: ArrayLike | None = None,
    ) -> Self:
        dimension, (order, shift) = len(columns), _settings(m, [2, np.nan])
        order = whole_number("m", order, 1, 4)
        least = max(dimension / 2 + 0.5 - order, 0.5 - dimension / 2)
        if np.isnan(shift):
            shift = max(least, 0)
        if not (least <= shift < dimension / 2 and 2 * shift == round(2 * shift)):
            raise GeogamError(
                f"With m={order} and {dimension} variable(s), the second entry of m= must be a "
                f"multiple of 0.5 from {least:g} to {dimension / 2 - 0.5:g}, not {shift:g}."
            )
        smooth = cls(*_unbuilt(columns), order, round(2 * (order + shift)) - dimension)
        return smooth._through(knot_sites(columns, knots), columns, k, _WIGGLY[dimension - 1])

    def kernel(self, left: Array, right: Array) -> Array:
        return polyharmonic(left, right, self.power)

    def trend(self, points: Array) -> Array:
        return monomials(points, self.order)


@built_in("gp")
@dataclass(eq=False)
class GaussianProcess(Radial):
    """Kriging with a fixed range (Kammann & Wand 2003). m = (model, range, power).

    The models are 1 spherical, 2 power exponential, and 3, 4, 5 Matérn with ν = 1.5, 2.5, 3.5.
    A negative one has a constant mean, where the others have a linear trend.
    """

    model: int
    range: float
    """As a share of `extent`."""
    power: float

    @classmethod
    def build(
        cls,
        *columns: Array,
        k: int | None = None,
        m: ArrayLike | None = None,
        knots: ArrayLike | None = None,
    ) -> Self:
        model, reach, power = _settings(m, [3, -1, 1])
        one_of("the first entry of m", model, [*range(1, 6), *range(-5, 0)])
        common, sites = _unbuilt(columns), knot_sites(columns, knots)
        reach = reach if reach > 0 else scipy.spatial.distance.cdist(sites, sites).max()
        power = number_between("the third entry of m", power, 0, 2 + 1e-12)
        smooth = cls(*common, int(model), reach / common[-1], power)
        wiggly = _WIGGLY[len(columns) - 1] + len(columns) * (model < 0)
        return smooth._through(sites, columns, k, wiggly)

    def kernel(self, left: Array, right: Array) -> Array:
        ratio = scipy.spatial.distance.cdist(left, right) / self.range
        if abs(self.model) == 1:
            return (1 - 1.5 * ratio + 0.5 * ratio**3) * (ratio < 1)
        if abs(self.model) == 2:
            return np.exp(-(ratio**self.power))
        return matern_correlation(ratio, abs(self.model) - 1.5)

    def trend(self, points: Array) -> Array:
        return monomials(points, 2 if self.model > 0 else 1)

    def _truncate(self, k: int) -> tuple[Array, Array]:
        free, kernel = self.trend(self.knots[:1]).shape[1], self.kernel(self.knots, self.knots)
        values, vectors = leading_eigenvectors(kernel.dot, len(kernel), k - free)
        if values.min() < 1e-15 * values.max():
            raise GeogamError(
                "At this range so many functions are lost in rounding. Lower k or the range."
            )
        return vectors, linalg.block_diag(np.diag(values), np.zeros((free, free)))


@built_in("sos")
@dataclass(eq=False)
class SphericalSpline(Radial):
    """A spline on the sphere, of latitude and then longitude in degrees.

    m = 0 penalises the squared Laplacian (Wendelberger 1981), 1 to 4 are Wahba's (1981)
    pseudo-splines, and −1 and −2 are Duchon splines of order 2 and 1 in the space round the sphere.
    """

    order: int

    outlier_limit = np.inf
    on_sphere = True

    @classmethod
    def build(
        cls,
        latitude: Array,
        longitude: Array,
        *,
        k: int | None = None,
        m: int = 0,
        knots: ArrayLike | None = None,
    ) -> Self:
        smooth = cls(*_unbuilt([latitude]), whole_number("m", m, -2, 4))
        sites = knot_sites([latitude, longitude], knots)
        sites = sites[
            np.sort(np.unique(smooth.points(sites).round(10) + 0, axis=0, return_index=True)[1])
        ]
        return smooth._through(sites, [latitude, longitude], k, 46 if m == -1 else 49)

    def points(self, sites: Array) -> Array:
        if not could_be_degrees(sites[:, 1], sites[:, 0]):
            raise GeogamError(
                "bs='sos' takes latitude and then longitude, in degrees, but these span "
                f"{bounding_box(*sites.T)}. Swap the two."
            )
        return embed(sites[:, ::-1], "great_circle")

    def kernel(self, left: Array, right: Array) -> Array:
        if self.order < 0:
            return polyharmonic(left, right, 2 if self.order == -1 else 1)
        haversine = np.minimum(scipy.spatial.distance.cdist(left, right, "sqeuclidean") / 4, 1)
        if self.order == 0:
            return 1 - np.pi**2 / 6 + scipy.special.spence(haversine)
        return (_wahba_integral(haversine, self.order) - 1 / (self.order + 1)) / factorial(
            self.order
        )

    def trend(self, points: Array) -> Array:
        return monomials(points, 2 if self.order == -1 else 1)


def _wahba_integral(haversine: Array, order: int) -> Array:
    """∫₀¹ tᵒʳᵈᵉʳ / √Q dt for Q = t² − 4wt + 4w, where w is the haversine of the angle.

    That is Wahba's q with t = 1 − h. Differentiating tʲ⁻¹√Q gives the recurrence
    j I_j = [tʲ⁻¹√Q]₀¹ + 2w(2j − 1) I_(j−1) − 4w(j − 1) I_(j−2).
    """
    w = np.maximum(haversine, 1e-300)
    before = np.log1p(1 / np.sqrt(w))
    integral = 1 - 2 * np.sqrt(w) + 2 * w * before
    for j in range(2, order + 1):
        before, integral = (
            integral,
            (1 + 2 * w * (2 * j - 1) * integral - 4 * w * (j - 1) * before) / j,
        )
    return integral
