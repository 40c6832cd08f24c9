"""Draws of a Gaussian Matérn field, without ever holding its whole covariance matrix."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from geogam.utils.arrays import Array, chunks

MOST_EXACT = 20_000
"""An exact draw at n points takes 2 n² bytes and n³/3 operations. Above this, waves are summed."""
_ONE_TILE = 1500
_TILE = 500
_WAVES = 2000


def correlated(covariance: Callable[[slice, slice], Array], normals: Array) -> Array:
    """L @ normals, where L L′ is the matrix whose blocks are `covariance(rows, columns)`.

    The Cholesky factor L is made a column of tiles at a time. A tile is kept only until its row is
    finished, so at most a quarter of the matrix is held at once.
    """
    count = len(normals)
    parts = list(chunks(count, count if count <= _ONE_TILE else _TILE))
    tiles: dict[int, list[Array]] = {number: [] for number in range(len(parts))}
    result = np.zeros_like(normals)
    for number, columns in enumerate(parts):
        finished = tiles.pop(number)
        diagonal = np.linalg.cholesky(_less(covariance(columns, columns), finished, finished))
        result[columns] += diagonal @ normals[columns]
        for later, own in tiles.items():
            rest = _less(covariance(parts[later], columns), own, finished)
            own.append(solve_triangular(diagonal, rest.T, lower=True, check_finite=False).T)
            result[parts[later]] += own[-1] @ normals[columns]
    return result


def _less(block: Array, left: list[Array], right: list[Array]) -> Array:
    """What the earlier columns of L leave of a block of the covariance."""
    for one, other in zip(left, right):
        block -= one @ other.T
    return block


def sum_of_waves(scaled: Array, nu: float, rho: float, random: np.random.Generator) -> Array:
    """A field of unit variance at points (periods, sites, 2), given in units of its range.

    Each wave's frequency is drawn from the Matérn spectral density, which is a bivariate t, so the
    covariance is the Matérn's. Its amplitudes are correlated by `rho` from one period to the next.
    """
    frequencies = random.standard_normal((2, _WAVES)) / np.sqrt(random.chisquare(2 * nu, _WAVES))
    amplitudes, field = random.standard_normal((2, _WAVES)), np.empty(scaled.shape[:2])
    for period, points in enumerate(scaled):
        size, shift = np.hypot(*amplitudes), np.arctan2(*amplitudes)
        for rows in chunks(len(points), 1000):
            field[period, rows] = np.cos(points[rows] @ frequencies + shift) @ size
        amplitudes = rho * amplitudes + np.sqrt(1 - rho**2) * random.standard_normal((2, _WAVES))
    return field / np.sqrt(_WAVES)
