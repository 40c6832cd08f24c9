"""Cholesky factors of the penalised Hessian H = G + S, and traces with its inverse V."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from geogam.arrays import Array, Matrix, chunks
from geogam.design.penalties import times
from geogam.engine.penalty import Part
from geogam.parallel import large_algebra


class Factor:
    """Construction raises `numpy.linalg.LinAlgError` unless H is positive definite."""

    logdet: float

    def solve(self, values: Array) -> Array:
        raise NotImplementedError

    def inverse(self) -> Array:
        """V in full."""
        raise NotImplementedError

    def selected(self, less: Array | None = None) -> Matrix:
        """V - U U' for U = `less`, at least wherever H can be non-zero."""
        raise NotImplementedError

    def sandwich(self, part: Part) -> Matrix:
        """V A V for a part A, at least wherever H can be non-zero."""
        raise NotImplementedError

    def pair_traces(self, parts: list[Part], selected: Matrix) -> Array:
        """tr(V A_j V A_k) for all pairs of parts."""
        raise NotImplementedError


Factoriser = Callable[[Matrix], Factor]


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, which is overwritten."""
    with large_algebra(len(matrix)):
        lower, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed or not np.isfinite(np.diag(lower)).all():
        raise np.linalg.LinAlgError("not positive definite")
    return lower


def cholesky_inverse(lower: Array) -> Array:
    with large_algebra(len(lower)):
        inverse = lapack.dpotri(lower, lower=1)[0].T
    for part in chunks(len(inverse), 128):
        inverse[part.stop :, part] = inverse[part, part.stop :].T
        inverse[part, part] += np.triu(inverse[part, part], 1).T
    return inverse


def crossed_traces(parts: list[Part], left: list[Array], right: list[Array]) -> Array:
    """tr(A_j L A_k R), symmetric in j and k, from the non-zero rows of each A_j L and A_k R."""
    traces = np.empty((len(parts), len(parts)))
    for j, (one, _) in enumerate(parts):
        for k, (other, _) in enumerate(parts[: j + 1]):
            traces[j, k] = traces[k, j] = np.einsum("ij,ji", left[j][:, other], right[k][:, one])
    return traces


class DenseFactor(Factor):
    def __init__(self, matrix: Array) -> None:
        self.lower = cholesky(matrix)
        self.logdet = 2 * float(np.log(np.diag(self.lower)).sum())

    def solve(self, values: Array) -> Array:
        return lapack.dpotrs(self.lower, values, lower=1)[0] if values.size else values

    @cached_property
    def _inverse(self) -> Array:
        return cholesky_inverse(self.lower)

    def inverse(self) -> Array:
        return self._inverse

    def selected(self, less: Array | None = None) -> Array:
        return self._inverse if less is None else self._inverse - less @ less.T

    def sandwich(self, part: Part) -> Array:
        own, matrix = part
        image = times(matrix, self._inverse[own])
        with large_algebra(len(image)):
            return self._inverse[:, own] @ image

    def pair_traces(self, parts: list[Part], selected: Array) -> Array:
        images = [times(part, selected[own]) for own, part in parts]
        return crossed_traces(parts, images, images)
