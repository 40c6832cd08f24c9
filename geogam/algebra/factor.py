"""The Cholesky factor of a positive definite matrix H, and traces with its inverse V."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.linalg import blas, lapack

from geogam.algebra.parts import Part, add_parts, inner, symmetric_times, times
from geogam.algebra.pattern import Pattern
from geogam.utils.arrays import Array, Matrix, chunks
from geogam.utils.caching import cached_property
from geogam.utils.parallel import large_algebra


class Factor:
    """Construction raises `numpy.linalg.LinAlgError` unless H is positive definite."""

    size: int
    logdet: float
    is_dense = False
    """Whether V is held in full, so that `inverse` and products with it cost little."""

    def set_aside(self) -> None:
        """Say that it will probably not be used again. A very large one then frees its memory."""

    def solve(self, values: Array) -> Array:
        """V v, for a vector or for each column."""
        raise NotImplementedError

    def rough_solve(self, vector: Array) -> Array:
        """V v by the quickest way, which may lose some digits."""
        return self.solve(vector)

    def root_times(self, values: Array) -> Array:
        """R z for a matrix R with R R' = V, which turns standard normal z into draws."""
        raise NotImplementedError

    def inverse(self) -> Array:
        """V in full."""
        raise NotImplementedError

    def selected(self, downdate: Array | None = None) -> Matrix:
        """V - U U' for U = `downdate`, (p, q), at least wherever H can be non-zero."""
        raise NotImplementedError

    def sandwich(self, part: Part) -> Matrix:
        """V A V for a part A, at least wherever H can be non-zero."""
        raise NotImplementedError

    def trace(self, part: Part, matrix: Matrix) -> float:
        """tr(A M), for an M from `selected` or `sandwich`."""
        raise NotImplementedError

    def is_costly(self, part: Part) -> bool:
        """Whether `pair_traces` needs further factorisations for this part."""
        return False

    def pair_traces(
        self, parts: list[Part], downdate: Array | None = None, skip: Array | None = None
    ) -> Array:
        """tr(M A_j M A_k) for M = V - U U', but for pairs of costly parts marked in `skip`."""
        raise NotImplementedError


class Factoriser:
    """Factors matrices of one structure. This one is for dense matrices."""

    pattern: Pattern | None = None
    """The entries that a matrix must be given on; None if it is to be dense."""

    @property
    def is_sparse(self) -> bool:
        return self.pattern is not None

    def operations(self, size: int) -> float:
        """The floating-point operations of factoring one matrix of this order."""
        return size**3 / 3

    def solves_in_one_factorisation(self, size: int) -> float:
        """How many solves for one vector take as long."""
        return size / 100

    def __call__(self, gram: Matrix, parts: list[Part]) -> Factor:
        """The factor of `gram` plus the parts."""
        return DenseFactor(add_parts(gram, parts))

    def with_ridge(self, gram: Matrix, parts: list[Part]) -> Factor:
        """The same, after inflating the diagonal by the least that overcomes rounding."""
        with suppress(np.linalg.LinAlgError):
            return self(gram, parts)
        diagonal = np.array(gram.diagonal())
        for own, part in parts:
            diagonal[own] += part if part.ndim == 1 else part.diagonal()
        for ridge in (1e-13, 1e-11, 1e-9, 1e-6, 1e-3):
            with suppress(np.linalg.LinAlgError):
                return self(gram, [*parts, (slice(0, len(diagonal)), ridge * diagonal)])
        raise np.linalg.LinAlgError("not positive definite")


def cholesky(matrix: Array) -> Array:
    """The lower factor of a symmetric matrix, which is overwritten."""
    with large_algebra(len(matrix)):
        lower, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if failed or not np.isfinite(lower.trace()):
        raise np.linalg.LinAlgError("not positive definite")
    return lower


def cholesky_inverse(lower: Array) -> Array:
    with large_algebra(len(lower)):
        inverse = lapack.dpotri(lower, lower=1)[0].T
    for part in chunks(len(inverse), 128):
        inverse[part.stop :, part] = inverse[part, part.stop :].T
        block = inverse[part, part]
        block += block.T
        np.einsum("ii->i", block)[:] /= 2
    return inverse


def crossed_traces(parts: list[Part], left: list[Array], right: list[Array]) -> Array:
    """tr(A_j L A_k R), symmetric in j and k, from the non-zero rows of each A_j L and A_k R."""
    traces = np.empty((len(parts), len(parts)))
    for j, (one, _) in enumerate(parts):
        for k, (other, _) in enumerate(parts[: j + 1]):
            traces[j, k] = traces[k, j] = np.einsum("ij,ji", left[j][:, other], right[k][:, one])
    return traces


class DenseFactor(Factor):
    is_dense = True

    def __init__(self, matrix: Array) -> None:
        self.size, self.lower = len(matrix), cholesky(matrix)
        self.logdet = 2 * float(np.log(self.lower.diagonal()).sum())

    def solve(self, values: Array) -> Array:
        if values.ndim == 1 and self.size > 200:  # LAPACK would treat it as a matrix, and be slow
            half = blas.dtrsv(self.lower, values, lower=1)
            return blas.dtrsv(self.lower, half, lower=1, trans=1, overwrite_x=1)
        return lapack.dpotrs(self.lower, values, lower=1)[0] if values.size else values

    def rough_solve(self, vector: Array) -> Array:
        if "_inverse" in vars(self):  # one pass over a triangle, where a solve makes two
            return symmetric_times(self._inverse, vector)
        return self.solve(vector)

    def root_times(self, values: Array) -> Array:
        return lapack.dtrtrs(self.lower, values, lower=1, trans=1)[0]

    @cached_property
    def _inverse(self) -> Array:
        return cholesky_inverse(self.lower)

    def inverse(self) -> Array:
        return self._inverse

    def selected(self, downdate: Array | None = None) -> Array:
        return self._inverse if downdate is None else self._inverse - downdate @ downdate.T

    def sandwich(self, part: Part) -> Array:
        own, matrix = part
        product = times(matrix, self._inverse[own])
        with large_algebra(len(product)):
            return self._inverse[:, own] @ product

    def trace(self, part: Part, matrix: Array) -> float:
        return inner(part[1], matrix[part[0], part[0]])

    def pair_traces(
        self, parts: list[Part], downdate: Array | None = None, skip: Array | None = None
    ) -> Array:
        selected = self.selected(downdate)
        if all(part.ndim == 1 for _, part in parts):  # then it is a_j′ (M ∘ M) a_k
            diagonals, unit = np.zeros((len(parts), self.size)), selected.trace() or 1.0
            for diagonal, (own, part) in zip(diagonals, parts):
                diagonal[own] = part * unit  # so that the squares cannot overflow
            return diagonals @ (selected / unit) ** 2 @ diagonals.T
        products = [times(part, selected[own]) for own, part in parts]
        return crossed_traces(parts, products, products)
