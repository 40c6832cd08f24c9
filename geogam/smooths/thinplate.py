"""Thin plate regression splines (Wood 2003): a full spline's leading eigenvectors."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import comb, factorial

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import linalg

from geogam.errors import GeogamError
from geogam.mesh.sites import distinct_sites, require_planar_spread
from geogam.smooths.base import Smoother, built_in
from geogam.smooths.building import basis_size, knot_points, typical_rows
from geogam.smooths.piecewise import Curve, Curves, shrunk
from geogam.storage.registry import stored
from geogam.utils.arguments import whole_number
from geogam.utils.arrays import Array, chunks, evenly_thinned

MAX_KNOTS = 2000


def polyharmonic(left: Array, right: Array, power: int) -> Array:
    """± r^power, times log r if the power is even, up to a positive factor."""
    squares, sign = (
        scipy.spatial.distance.cdist(left, right, "sqeuclidean"),
        (-1) ** (power // 2 + 1),
    )
    last = np.sqrt(squares) if power % 2 else np.log(np.maximum(squares, 1e-300))
    return sign * last * squares ** (power // 2)


def _radial(left: Array, right: Array, order: int) -> Array:
    """The thin plate kernel."""
    return polyharmonic(left, right, 2 * order - left.shape[1])


def monomials(points: Array, order: int) -> Array:
    powers = [p for p in itertools.product(range(order), repeat=points.shape[1]) if sum(p) < order]
    powers.sort(key=lambda p: p[::-1])
    return np.column_stack([(points ** np.array(p)).prod(axis=1) for p in powers])


def _cubic_sums(knots: Array, weights: Array, order: int) -> Array:
    """A derivative of Σ w_j |u - u_j|³ just right of each sorted knot, by running sums."""
    u = knots[:, None]
    total = np.zeros_like(weights)
    for power in range(4 - order):
        running = np.cumsum(weights, axis=0)
        total = total * u + comb(3 - order, power) * (2 * running - running[-1])
        weights = weights * -u
    return total * (6 // factorial(3 - order))


def leading_eigenvectors(
    times_kernel: Callable[[Array], Array], count: int, k: int
) -> tuple[Array, Array]:
    """The k eigenvalues of a kernel matrix that are largest in size, rising, and their vectors."""
    if count <= max(60, 3 * k):
        values, vectors = linalg.eigh(times_kernel(np.eye(count)))
    else:
        values, vectors = _lanczos(times_kernel, k, np.zeros((count, 0)))
        is_huge = np.abs(values) > 1e-8 * np.abs(values).max()
        if np.abs(values).min() < 1e-14 * np.abs(values).max():
            # Beside a far outlier's eigenvalues the rest are lost in rounding. Find them apart.
            rest = _lanczos(times_kernel, k - is_huge.sum(), vectors[:, is_huge])
            values[~is_huge], vectors[:, ~is_huge] = rest
    leading = np.argsort(-np.abs(values))[:k]
    leading = leading[np.argsort(values[leading])]
    return values[leading], vectors[:, leading]


def _lanczos(times_kernel: Callable[[Array], Array], k: int, known: Array) -> tuple[Array, Array]:
    """The k leading eigenvalues and vectors, leaving out the `known` vectors."""

    def without_known(vector: Array) -> Array:
        return vector - known @ (known.T @ vector)

    def product(vector: Array) -> Array:
        return without_known(times_kernel(without_known(vector.reshape(-1, 1))))

    operator = scipy.sparse.linalg.LinearOperator((len(known), len(known)), product, dtype=float)
    start = without_known(np.random.default_rng(0).random(len(known)))
    return scipy.sparse.linalg.eigsh(operator, k, v0=start, tol=1e-12)


def truncate(
    times_kernel: Callable[[Array], Array], polynomials: Array, k: int, outlier: str | None
) -> tuple[Array, Array, bool]:
    """Weights on the knots for each wiggly basis function, and the whole basis's penalty.

    A far `outlier` can give the kernel a few huge eigenvalues; the last result says if it did. The
    eigenvectors are then scaled to unit wiggliness before they are mixed, or rounding would drown
    the small ones.
    """
    count, free = polynomials.shape
    values, vectors = leading_eigenvectors(times_kernel, count, k)
    spread = np.abs(values).max() / np.abs(values).min()
    if is_lopsided := bool(outlier and spread > 1e10):
        # Only the natural cubic is restated by its values, which survives a far wider spread.
        if spread > (1e23 if free == 2 else 1e17):
            raise GeogamError(
                f"The value {outlier} is so far from the others that rounding error would spoil a "
                "thin plate basis. Correct it, transform the variable, or use bs='cr'."
            )
        values, vectors = np.sign(values), vectors / np.sqrt(np.abs(values))
    orthogonal = linalg.qr(vectors.T @ polynomials)[0][:, free:][::-1, ::-1][::-1]
    wiggliness = orthogonal.T @ (values[:, None] * orthogonal)
    return vectors @ orthogonal, linalg.block_diag(wiggliness, np.zeros((free, free))), is_lopsided


@stored("thin plate curve")
class ThinPlateCurve(Curve):
    """In one variable a second-order thin plate spline is a natural cubic spline."""


@built_in("tp")
@dataclass(eq=False)
class ThinPlate(Smoother):
    """An isotropic smooth of any number of variables, with a penalty on derivatives of order m."""

    centre: Array
    extent: float
    order: int
    knots: Array
    weights: Array
    scales: Array
    penalty: Array
    flat: Array

    outlier_limit = 3e5
    thins_knots = True

    @classmethod
    def build(
        cls,
        *columns: Array,
        k: int | None = None,
        m: ArrayLike | None = None,
        knots: ArrayLike | None = None,
    ) -> ThinPlate | ThinPlateCurve:
        dimension = whole_number("the number of variables", len(columns), 1, 4)
        order = (
            (dimension + 1) // 2 + 1 if m is None else whole_number("m", m, dimension // 2 + 1, 4)
        )
        free = comb(order + dimension - 1, dimension)
        if dimension == 2:
            require_planar_spread(*columns)
        sites = _distinct(columns) if knots is None else _distinct(knot_points(knots, dimension).T)
        default = free + (8, 27, 100, 100)[dimension - 1]
        k = basis_size(
            min(default, len(sites)) if k is None and knots is not None else k,
            default,
            free + 1,
            len(sites),
        )
        outlier = _far_outlier(sites)
        centre = np.array([column.mean() for column in columns])
        extent = float(np.ptp(sites, axis=0).max())
        sites = (evenly_thinned(sites, MAX_KNOTS) - centre) / extent
        flat, sample = np.eye(k)[:, k - free :], typical_rows(columns)
        if (dimension, order) == (1, 2):
            curves, penalty, is_lopsided = _natural_cubic(
                sites[:, 0], k, centre[0], extent, outlier
            )
            if is_lopsided:
                return _through_values(curves, centre[0] + extent * sites[:, 0])
            scales = np.sqrt((curves(sample[0]) ** 2).mean(axis=0))
            curves = replace(curves, coefficients=curves.coefficients / scales)
            return ThinPlateCurve(curves, penalty / np.outer(scales, scales), flat)
        weights, penalty, _ = truncate(
            _radial(sites, sites, order).dot, monomials(sites, order), k, outlier
        )
        smooth = cls(centre, extent, order, sites, weights, np.ones(k), penalty, flat)
        scales = np.sqrt((smooth.basis(*sample) ** 2).mean(axis=0))
        return replace(smooth, scales=scales, penalty=penalty / np.outer(scales, scales))

    def basis(self, *columns: Array) -> Array:
        points = (np.column_stack(columns) - self.centre) / self.extent
        parts = chunks(len(points), 100_000 // len(self.knots))
        wiggly = [_radial(points[part], self.knots, self.order) @ self.weights for part in parts]
        return np.hstack([np.vstack(wiggly), monomials(points, self.order)]) / self.scales

    def penalties(self) -> list[Array]:
        return [self.penalty]

    def null_space(self) -> Array:
        return self.flat


@built_in("ts")
class ShrunkThinPlate(ThinPlate):
    """`tp` whose null space is lightly penalised too."""

    @classmethod
    def build(
        cls,
        *columns: Array,
        k: int | None = None,
        m: ArrayLike | None = None,
        knots: ArrayLike | None = None,
    ) -> ThinPlate | ThinPlateCurve:
        full = ThinPlate.build(*columns, k=k, m=m, knots=knots)
        penalty = shrunk(full.penalty, full.flat, np.array([0.1]))
        return replace(full, penalty=penalty, flat=full.flat[:, :0])


def _natural_cubic(
    knots: Array, k: int, centre: float, extent: float, outlier: str | None
) -> tuple[Curves, Array, bool]:
    lines = np.column_stack([np.ones(len(knots)), knots])
    weights, penalty, is_lopsided = truncate(lambda v: _cubic_sums(knots, v, 0), lines, k, outlier)

    def spline(_: Array, order: int) -> Array:
        straight = lines if order == 0 else np.zeros_like(lines) + [0, order == 1]
        return np.hstack([_cubic_sums(knots, weights, order), straight])

    return Curves.sample(spline, 3, knots, centre, extent), penalty, is_lopsided


def _through_values(curves: Curves, knots: Array) -> ThinPlateCurve:
    """The same functions, with their values at well-spread knots as coefficients.

    Beside an outlier, that keeps apart the functions that otherwise all peak there.
    """
    sizes = np.ptp(curves(knots[1:-1]), axis=0) + np.abs(curves(knots[[len(knots) // 2]]))[0]
    spanning = linalg.qr(curves(knots) / sizes, mode="economic")[0]
    places = knots[np.sort(linalg.qr(spanning.T, mode="r", pivoting=True)[1][: len(sizes)])]
    values = curves(places)
    curves = replace(
        curves, coefficients=curves.coefficients / sizes @ np.linalg.inv(values / sizes)
    )
    lines = np.vander((places - curves.low) / curves.span, 2, increasing=True)
    return ThinPlateCurve(curves, curves.roughness(), lines)


def _far_outlier(sites: Array) -> str | None:
    """The furthest site, as text, if it is 50 times the extent of the middle nine tenths away."""
    low, middle, high = np.quantile(sites, [0.05, 0.5, 0.95], axis=0, method="nearest")
    gaps = np.abs(sites - middle).max(axis=1)
    if gaps.max() <= 50 * (high - low).max():
        return None
    return ", ".join(f"{value:.7g}" for value in sites[gaps.argmax()])


def knot_sites(columns: Sequence[Array], knots: ArrayLike | None) -> Array:
    """The distinct knots that were given, or else the distinct rows, evenly thinned."""
    sites = _distinct(columns if knots is None else knot_points(knots, len(columns)).T)
    return evenly_thinned(sites, MAX_KNOTS)


def _distinct(columns: Sequence[Array] | Array) -> Array:
    if len(columns) == 1:
        return np.unique(columns[0])[:, None]
    return distinct_sites(np.column_stack(list(columns)))
