"""The penalty λ Q(ρ) of an autoregression over periods, where Q has three diagonals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy
from scipy import sparse

from geogam.design.penalties import Penalty, PenaltyValue
from geogam.design.separable import FIRST_LOGIT
from geogam.kernels.periods import Periods
from geogam.smooths.forms import BENDING, CORRELATION
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix

_STEP = 1e-4


@stored("serial penalty")
@dataclass(eq=False)
class SerialPenalty(Penalty):
    """The parameters are log λ, and then the correlation if it is estimated."""

    periods: Periods

    @property
    def roles(self) -> list[str]:
        return [BENDING] + [CORRELATION] * self.periods.parameters

    @property
    def reach(self) -> Array:
        return np.array([(-25, 25), np.array(self.periods.steps.bounds) - FIRST_LOGIT])[
            : self.count
        ]

    def diagonals(self) -> Array:
        diagonal = self.periods.sparse_precision(np.full(1, FIRST_LOGIT)).diagonal()
        return np.outer([1, 0][: self.count], diagonal)

    def at(self, rho: Array) -> PenaltyValue:
        return _SerialValue(self.periods, rho)


class _SerialValue(PenaltyValue):
    """Q is D′D for a triangular D. Derivatives in the correlation are central differences."""

    def __init__(self, periods: Periods, rho: Array) -> None:
        around, count = [rho[1:] + step for step in (-_STEP, 0, _STEP)], len(rho)
        below, self.matrix, above = (
            periods.sparse_precision(own) * np.exp(rho[0]) for own in around
        )
        slope, self.curve = self.matrix.copy(), self.matrix.copy()
        slope.data = (above.data - below.data) / (2 * _STEP)
        self.curve.data = (above.data + below.data - 2 * self.matrix.data) / _STEP**2
        self.first = [self.matrix, slope][:count]
        self.root = periods.innovations(rho[1:]) * np.exp(rho[0] / 2)
        logs = np.array([2 * np.log(periods.innovations(own).diagonal()).sum() for own in around])
        self.logdet = periods.size * rho[0] + logs[1]
        self.logdet_gradient = np.array([periods.size, (logs[2] - logs[0]) / (2 * _STEP)])[:count]
        self.logdet_hessian = np.diag([0, logs @ [1, -2, 1] / _STEP**2][:count])

    @property
    def second(self) -> dict[tuple[int, int], Matrix]:
        found = {(0, 0): self.matrix}
        return found | {(0, 1): self.first[1], (1, 1): self.curve} if self.first[1:] else found

    def inverse_products(self, coef: Array) -> Array:
        products = np.column_stack([part @ coef for part in self.first])
        halves = scipy.sparse.linalg.spsolve(sparse.csc_array(self.root.T), products).reshape(
            products.shape
        )
        return halves.T @ halves
