"""Array types and small array helpers that every layer uses."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A dense array or a SciPy sparse array."""
_Result = TypeVar("_Result")


def dense(matrix: Matrix) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def chunks(count: int, size: int) -> Iterator[slice]:
    """Cut `range(count)` into near-equal slices of at most `size`."""
    parts = max(1, -(-count // max(1, size)))
    for part in range(parts):
        yield slice(count * part // parts, count * (part + 1) // parts)


def row_dots(left: Array, right: Array) -> Array:
    return np.einsum("ij,ij->i", left, right)


def central_differences(function: Callable[[Array], Array], at: Array, steps: Array) -> Array:
    """A row-wise function's derivatives in each of K variables; all three arrays are (K, n)."""
    moves = np.eye(len(steps))[..., None] * steps
    return np.array([function(at + move) - function(at - move) for move in moves]) / (2 * steps)


def remembering_the_last(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """A function of some arrays that is not worked out again while they stay the same."""
    memory: list[tuple[tuple[Array, ...], _Result]] = []

    def remembered(*arrays: Array) -> _Result:
        for known, result in list(memory):
            if all(map(np.array_equal, known, arrays)):
                return result
        result = function(*arrays)
        memory[:] = [(arrays, result)]
        return result

    return remembered


def evenly_thinned(values: Array, limit: int) -> Array:
    """Keep at most `limit` entries at even steps, the first and last included."""
    if len(values) <= limit:
        return values
    return values[np.linspace(0, len(values) - 1, limit).round().astype(int)]


def covariance_root(covariance: Array) -> Array:
    """Return L with L L' equal to a positive semi-definite matrix."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.maximum(np.diag(covariance), np.finfo(float).tiny))
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        vectors *= scale[:, None]
        return vectors * np.sqrt(np.maximum(values, 0))
