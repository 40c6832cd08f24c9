"""Bernstein polynomials on triangles (Lai & Schumaker 2007, ch. 2)."""

from __future__ import annotations

from functools import cache
from math import comb, factorial, prod

import numpy as np

from geogam.mesh.outline import cross
from geogam.utils.arrays import Array


@cache
def exponents(degree: int) -> list[tuple[int, int, int]]:
    """All (i, j, k) with i + j + k = degree, in the order the polynomials are numbered."""
    return [
        (i, j, degree - i - j) for i in range(degree, -1, -1) for j in range(degree - i, -1, -1)
    ]


def numbers(degree: int, powers: Array) -> Array:
    """The position in `exponents(degree)` of each (..., 3) triple."""
    rest = degree - powers[..., 0]
    return rest * (rest + 1) // 2 + powers[..., 2]


def gradients(corners: Array) -> Array:
    """The gradients of the barycentric coordinates: (triangles, 3, 2)."""
    facing = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    twice_area = cross(facing[:, 0], facing[:, 1])
    return np.stack([-facing[..., 1], facing[..., 0]], axis=2) / twice_area[:, None, None]


def barycentric(origin: Array, slopes: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Coordinates of (t, B) points in t triangles, from their first corners and `gradients`."""
    dx, dy = x - origin[:, :1], y - origin[:, 1:]
    second = slopes[:, 1, :1] * dx + slopes[:, 1, 1:] * dy
    third = slopes[:, 2, :1] * dx + slopes[:, 2, 1:] * dy
    return 1 - second - third, second, third


def polynomials(degree: int, coordinates: tuple[Array, Array, Array]) -> Array:
    """B_ijk = d!/(i! j! k!) b1^i b2^j b3^k at (t, B) points: (t, polynomials, B)."""
    powers = []
    for coordinate in coordinates:
        powers.append([np.ones_like(coordinate)])
        for _ in range(degree):
            powers[-1].append(powers[-1][-1] * coordinate)
    tiles, width = coordinates[0].shape
    values = np.empty((tiles, len(exponents(degree)), width))
    for place, (i, j, k) in enumerate(exponents(degree)):
        np.multiply(
            _multinomial((i, j, k)) * powers[0][i] * powers[1][j], powers[2][k], values[:, place]
        )
    return values


def _multinomial(powers: tuple[int, ...]) -> int:
    return factorial(sum(powers)) // prod(map(factorial, powers))


def _mass(degree: int) -> Array:
    """The integrals of products of Bernstein polynomials over a triangle of area one."""
    products = [
        [
            _multinomial(left) * _multinomial(right) / _multinomial(tuple(np.add(left, right)))
            for right in exponents(degree)
        ]
        for left in exponents(degree)
    ]
    return np.array(products) / comb(2 * degree + 2, 2)


def _derivative(degree: int, slopes: Array) -> Array:
    """Map coefficients to a directional derivative's: (t, lower polynomials, polynomials)."""
    lower = np.array(exponents(degree - 1))
    matrix = np.zeros((len(slopes), len(lower), len(exponents(degree))))
    for corner, step in enumerate(np.eye(3, dtype=int)):
        matrix[:, np.arange(len(lower)), numbers(degree, lower + step)] = slopes[:, corner, None]
    return degree * matrix


def derivative_roots(degree: int, corners: Array, order: int) -> Array:
    """Matrices R_a with (R_a c)·(R_b c) = ∫ f_a f_b exactly, on each triangle.

    a runs over the derivatives of one order: f; f_x, f_y; or f_xx, f_xy, f_yy. The shape is
    (derivatives, triangles, rows, polynomials).
    """
    if degree < order:
        return np.zeros((order + 1, len(corners), 1, len(exponents(degree))))
    along = np.moveaxis(gradients(corners), 2, 0)
    areas = cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]) / 2
    mass_root = np.linalg.cholesky(_mass(degree - order)).T * np.sqrt(areas)[:, None, None]
    roots = []
    for in_y in range(order + 1):
        root = mass_root
        for step in range(order):
            root = root @ _derivative(degree - order + step + 1, along[int(step < in_y)])
        roots.append(root)
    return np.array(roots)
