"""Symmetric matrices that act on some of the coefficients: dense, sparse or diagonal.

A one-dimensional array stands for a diagonal matrix.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import blas

from geogam.utils.arrays import Array, Matrix

Part = tuple[slice, Matrix]
"""The coefficients that a matrix acts on, and the matrix."""
PIN = 1e40


def times(matrix: Matrix, values: Array) -> Array:
    """A v, for a vector or for each column."""
    return (matrix * values.T).T if matrix.ndim == 1 else matrix @ values


def symmetric_times(matrix: Matrix, vector: Array) -> Array:
    """A v. Only one triangle of a dense A is read, which takes half the time."""
    if sparse.issparse(matrix):
        return matrix @ vector
    return blas.dsymv(1.0, matrix.T if matrix.flags.c_contiguous else matrix, vector)


def inner(matrix: Matrix, symmetric: Matrix) -> float:
    """tr(A M)."""
    if matrix.ndim == 1:
        return float(matrix @ symmetric.diagonal())
    if not sparse.issparse(matrix):
        return float(np.einsum("ij,ij", matrix, symmetric))
    rows, columns, values = entries_of(matrix)
    return float(values @ symmetric[rows, columns]) if len(values) else 0.0


def entries_of(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The rows, columns and values that a matrix stores, zeros included."""
    if matrix.ndim == 1:
        return np.arange(len(matrix)), np.arange(len(matrix)), matrix
    if not sparse.issparse(matrix):
        rows, columns = np.indices(matrix.shape).reshape(2, -1)
        return rows, columns, matrix.ravel()
    matrix = matrix.tocsr()
    return np.arange(matrix.shape[0]).repeat(np.diff(matrix.indptr)), matrix.indices, matrix.data


def add_parts(matrix: Array, parts: list[Part], factor: float = 1.0) -> Array:
    """A copy of a dense matrix, with `factor` times each part added."""
    total = matrix.copy()
    diagonal = np.einsum("ii->i", total)
    for own, part in parts:
        if part.ndim == 1:
            diagonal[own] += factor * part
        elif sparse.issparse(part):
            rows, columns, values = entries_of(part)
            total[own, own][rows, columns] += factor * values
        else:
            total[own, own] += factor * part
    return total


def pin(own: slice) -> Part:
    """Added to H, this takes some coefficients out of every solve and every trace."""
    return own, np.full(own.stop - own.start, PIN)
