"""All of a model's penalties together, at one value of the log smoothing parameters ρ."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from geogam.arrays import Array, Matrix
from geogam.design.penalties import Penalty, times

Part = tuple[slice, Matrix]
"""A matrix that acts on some of the coefficients."""


class TotalPenalty:
    def __init__(self, penalties: list[tuple[slice, Penalty]], rho: Array) -> None:
        self.rho = rho
        self.blocks: list[Part] = []
        self.first: list[Part] = []
        self.second: dict[tuple[int, int], Part] = {}
        self.logdet = 0.0
        self.logdet_gradient = np.zeros(len(rho))
        self.logdet_hessian = np.zeros((len(rho), len(rho)))
        for own, penalty in penalties:
            at = slice(len(self.first), len(self.first) + penalty.count)
            value = penalty.at(rho[at])
            self.blocks.append((own, value.matrix))
            self.first += [(own, part) for part in value.first]
            for (j, k), part in value.second.items():
                self.second[at.start + j, at.start + k] = (own, part)
            self.logdet += value.logdet
            self.logdet_gradient[at] = value.logdet_gradient
            self.logdet_hessian[at, at] = value.logdet_hessian

    def times(self, values: Array) -> Array:
        """S times a vector or a matrix."""
        product = np.zeros_like(values)
        for own, matrix in self.blocks:
            product[own] = times(matrix, values[own])
        return product

    def slopes_times(self, coef: Array) -> Array:
        """The columns (∂S/∂ρ_j) b."""
        product = np.zeros((len(coef), len(self.first)))
        for j, (own, matrix) in enumerate(self.first):
            product[own, j] = times(matrix, coef[own])
        return product


def add_parts(matrix: Matrix, parts: list[Part], factor: float = 1.0) -> Matrix:
    """A new matrix, dense or sparse as the given one is, with `factor` times each part added."""
    if sparse.issparse(matrix):
        found = []
        for own, part in parts:
            entries = sparse.coo_array(sparse.diags_array(part) if part.ndim == 1 else part)
            found.append((factor * entries.data, entries.row + own.start, entries.col + own.start))
        values, rows, columns = map(np.concatenate, zip(*found))
        return matrix + sparse.csr_array((values, (rows, columns)), matrix.shape)
    total = matrix.copy()
    for own, part in parts:
        if part.ndim == 1:
            np.einsum("ii->i", total)[own] += factor * part
        elif sparse.issparse(part):
            entries = part.tocoo()
            total[own, own][entries.row, entries.col] += factor * entries.data
        else:
            total[own, own] += factor * part
    return total
