"""One-variable bases, all held the same way: as piecewise polynomials."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import factorial, perm

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from geogam.errors import GeogamError
from geogam.smooths.base import Smoother
from geogam.smooths.building import MAX_BASIS
from geogam.storage.registry import stored
from geogam.utils.arrays import Array

_gauss_rule = cache(np.polynomial.legendre.leggauss)
_FEW_PIECES = 40


def _powers(distance: Array, count: int) -> Array:
    """(count, n): 1, d, d² and so on."""
    powers = np.empty((count, len(distance)))
    powers[0] = 1
    for power in range(1, count):
        np.multiply(powers[power - 1], distance, out=powers[power])
    return powers


def _piece_by_piece(u: Array, breaks: Array, table: Array) -> Array:
    """For few pieces: the points of each are put together, and take one dense product."""
    piece = (u >= breaks[1:-1, None]).sum(axis=0, dtype=np.uint8)
    order = np.argsort(piece, kind="stable")
    ends = np.searchsorted(piece, np.arange(len(breaks), dtype=np.uint8), sorter=order)
    powers = _powers(u[order] - breaks[:-1].repeat(np.diff(ends)), len(table))
    values = np.empty((table.shape[2], len(u)))
    for number, own in enumerate(map(slice, ends[:-1].tolist(), ends[1:].tolist())):
        np.matmul(table[:, number].T, powers[:, own], out=values[:, own])
    places = np.empty_like(order)
    places[order] = np.arange(len(u))
    return values.take(places, axis=1).T


def _point_by_point(u: Array, breaks: Array, table: Array) -> Array:
    """Each point has the powers of its distance into its piece, as a row of a sparse matrix."""
    count, pieces, size = table.shape
    piece = np.searchsorted(breaks[1:-1], u, side="right").astype(np.int32)
    powers = _powers(u - breaks[piece], count).T.ravel()
    columns = (piece + pieces * np.arange(count, dtype=np.int32)[:, None]).T.ravel()
    starts = np.arange(0, len(powers) + 1, count, dtype=np.int32)
    rows = sparse.csr_array((powers, columns, starts), (len(u), count * pieces))
    return rows @ table.reshape(-1, size)


@stored("curves")
@dataclass(eq=False)
class Curves:
    """Piecewise polynomials in u = (x - low) / span, linear beyond their ends or periodic."""

    low: float
    span: float
    breaks: Array
    coefficients: Array  # (degree + 1, pieces, size), highest power first
    periodic: bool = False

    @classmethod
    def sample(
        cls,
        spline: Callable[[Array, int], Array],
        degree: int,
        breaks: Array,
        low: float,
        span: float,
        periodic: bool = False,
    ) -> Curves:
        """Tabulate `spline(u, derivative)`, whose derivatives are continuous from the right."""
        taylor = np.stack([spline(breaks, order) / factorial(order) for order in range(degree + 1)])
        if periodic:
            return cls(low, span, breaks, taylor[::-1, :-1].copy(), True)
        before = np.zeros_like(taylor[:, :1])
        before[0], before[1] = taylor[0, 0] - taylor[1, 0], taylor[1, 0]
        taylor[2:, -1] = 0
        ends = np.concatenate([breaks[:1] - 1, breaks[:-1], breaks[-1] + np.array([1e-15, 1])])
        return cls(low, span, ends, np.concatenate([before, taylor], axis=1)[::-1].copy())

    def __call__(self, x: Array, order: int = 0) -> Array:
        values = self._at((x - self.low) / self.span, order)
        return values / self.span**order if order else values

    def _at(self, u: Array, order: int) -> Array:
        breaks, (terms, pieces, size) = self.breaks, self.coefficients.shape
        flat = np.ravel(u)
        if self.periodic:
            flat = breaks[0] + (flat - breaks[0]) % (breaks[-1] - breaks[0])
        factors = [perm(power, order) for power in range(terms)]
        # The derivative's own coefficients, lowest power first.
        table = (self.coefficients[::-1].T * factors).T[-max(terms - order, 1) :]
        evaluate = _piece_by_piece if pieces <= _FEW_PIECES else _point_by_point
        return evaluate(flat, breaks, np.ascontiguousarray(table)).reshape(*np.shape(u), size)

    def roughness(self, order: int = 2) -> Array:
        """∫ f⁽ᵒʳᵈᵉʳ⁾(u)² du between the ends, as a quadratic form; exact by Gauss quadrature."""
        breaks = self.breaks if self.periodic else self.breaks[1:-1]
        nodes, weights = _gauss_rule(len(self.coefficients))
        half = np.diff(breaks)[:, None] / 2
        values = self._at((breaks[:-1, None] + half * (1 + nodes)).ravel(), order)
        return (values.T * (half * weights).ravel()) @ values


@dataclass(eq=False)
class Curve(Smoother):
    """A smooth of one variable with one penalty."""

    curves: Curves
    penalty: Array
    flat: Array

    one_variable = True

    def periodic(self) -> list[bool]:
        return [self.curves.periodic]

    def basis(self, *columns: Array) -> Array:
        return self.curves(columns[0])

    def derivative(self, order: int, x: Array, span: float) -> Array:
        return self.curves(x, order)

    def penalties(self) -> list[Array]:
        return [self.penalty]

    def null_space(self) -> Array:
        return self.flat


def checked_knots(knots: ArrayLike | None, least: int) -> Array:
    """The user's knots, sorted."""
    try:
        values = np.sort(np.asarray(knots, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    is_list = values.ndim == 1 and least <= len(values) <= MAX_BASIS
    if not (is_list and np.isfinite(values).all() and np.diff(values).all()):
        raise GeogamError(f"knots= must be {least} to {MAX_BASIS:,} distinct, finite numbers.")
    return values


def quantiles(ordered: Array, shares: Array) -> Array:
    """Quantiles of sorted values, by linear interpolation."""
    position = shares * (len(ordered) - 1)
    below = np.minimum(position.astype(int), len(ordered) - 2)
    return ordered[below] + (position - below) * (ordered[below + 1] - ordered[below])


def shrunk(penalty: Array, flat: Array, shares: Array) -> Array:
    """Penalise the null space `flat` too, by shares of the smallest positive eigenvalue."""
    directions = np.linalg.qr(flat)[0]
    smallest = np.linalg.eigvalsh(penalty)[flat.shape[1]]
    return penalty + smallest * (directions * shares) @ directions.T
