"""All of a model's penalties together, at one value of their parameters ρ."""

from __future__ import annotations

import numpy as np

from geogam.algebra.parts import Part, times
from geogam.design.penalties import Penalty, PenaltyValue
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property


class TotalPenalty:
    """`blocks` make up S, and `first` holds ∂S/∂ρ_j."""

    def __init__(
        self, penalties: list[tuple[slice, Penalty]], rho: Array, near: TotalPenalty | None = None
    ) -> None:
        """A penalty whose ρ is the same in `near` keeps what has been worked out for it there."""
        self.rho = rho
        self.blocks: list[Part] = []
        self.first: list[Part] = []
        self.values: list[tuple[slice, slice, PenaltyValue]] = []
        """Each penalty's coefficients, parameters and value."""
        is_same = [False] * len(rho) if near is None else (near.rho == rho).tolist()
        for number, (own, penalty) in enumerate(penalties):
            at = slice(len(self.first), len(self.first) + penalty.count)
            value = near.values[number][2] if near and all(is_same[at]) else penalty.at(rho[at])
            self.values.append((own, at, value))
            self.blocks.append((own, value.matrix))
            self.first += [(own, part) for part in value.first]

    @property
    def logdet(self) -> float:
        return sum(value.logdet for *_, value in self.values)

    @property
    def logdet_gradient(self) -> Array:
        return np.concatenate([np.zeros(0), *(value.logdet_gradient for *_, value in self.values)])

    @cached_property
    def _diagonal(self) -> tuple[int, Array] | None:
        """If S is diagonal, the first coefficient that it penalises and its entries from there."""
        if not self.blocks or any(matrix.ndim > 1 for _, matrix in self.blocks):
            return None
        first = min(own.start for own, _ in self.blocks)
        diagonal = np.zeros(max(own.stop for own, _ in self.blocks) - first)
        for own, matrix in self.blocks:
            diagonal[own.start - first : own.stop - first] = matrix
        return first, diagonal

    def times(self, values: Array) -> Array:
        """S times a vector or a matrix."""
        if self._diagonal is not None:
            (first, diagonal), product = self._diagonal, np.zeros(values.shape)
            own = slice(first, first + len(diagonal))
            product[own] = times(diagonal, values[own])
            return product
        product = np.zeros(values.shape)
        for own, matrix in self.blocks:
            product[own] = times(matrix, values[own])
        return product

    def slopes_times(self, coef: Array) -> Array:
        """The columns (∂S/∂ρ_j) b."""
        product = np.zeros((len(coef), len(self.first)))
        for j, (own, matrix) in enumerate(self.first):
            product[own, j] = times(matrix, coef[own])
        return product
