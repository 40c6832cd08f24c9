"""The penalty S ⊗ Q of a smooth repeated in each period. Its determinant comes from S and Q."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from geogam.algebra.pattern import Pattern
from geogam.design.penalties import Penalty, PenaltyValue, WeightedPenalty
from geogam.errors import GeogamError
from geogam.kernels.periods import Periods
from geogam.smooths.forms import CORRELATION
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property

FIRST_LOGIT = 0.7
"""Where the search starts: fields usually persist."""
_STEP = 1e-4


@stored("separable penalty")
@dataclass(eq=False)
class SeparablePenalty(Penalty):
    """The parameters are those of `space`, and then the periods' correlation if it is estimated."""

    space: WeightedPenalty
    periods: Periods

    @property
    def roles(self) -> list[str]:
        return self.space.roles + [CORRELATION] * self.periods.parameters

    @property
    def reach(self) -> Array:
        own = np.array([self.periods.steps.bounds]) - FIRST_LOGIT
        return np.vstack([self.space.reach, own[: self.periods.parameters]])

    @cached_property
    def _entries(self) -> tuple[Pattern, Array, Array]:
        """The product's pattern, and which entries of S and Q each of its own multiplies."""
        count, spatial = self.periods.size, self.space.pattern
        apart = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
        linked = apart <= (self.periods.over != "iid")
        # The entries are numbered from one, so that none is dropped as a zero.
        numbered = spatial.matrix(np.arange(spatial.count) + 1.0)
        of_space = sparse.kron(numbered, sparse.csr_array(linked * 1.0), "csr")
        numbers = sparse.csr_array(linked * (np.arange(count**2) + 1.0).reshape(count, count))
        of_time = sparse.kron(spatial.matrix(np.ones(spatial.count)), numbers, "csr")
        places = []
        for product in (of_space, of_time):
            product.eliminate_zeros()
            product.sum_duplicates()
            places.append(product.data.astype(np.intp) - 1)
        return Pattern(of_space), *places  # type: ignore[return-value]

    def product(self, spatial: Matrix, temporal: Array) -> Matrix:
        pattern, of_space, of_time = self._entries
        return pattern.matrix(spatial.data.take(of_space) * temporal.take(of_time))

    def diagonals(self) -> Array:
        temporal = np.diag(self.periods.precision(np.zeros(1)))
        return np.pad(
            np.kron(self.space.diagonals(), temporal), [(0, self.periods.parameters), (0, 0)]
        )

    def at(self, rho: Array) -> PenaltyValue:
        return _SeparableValue(self, rho)

    def beyond(self, count: int) -> tuple[Penalty, Array]:
        raise GeogamError(
            "A field over periods has no unpenalised part. Test it with null='zero' by bootstrap."
        )


class _SeparableValue(PenaltyValue):
    """With m functions and T periods, log|S ⊗ Q| is T log|S| + m log|Q|. Q is small, and its
    derivatives are central differences.
    """

    def __init__(self, penalty: SeparablePenalty, rho: Array) -> None:
        self.penalty, logits = penalty, rho[penalty.space.count :]
        self.space = penalty.space.at(rho[: penalty.space.count])
        below, self.time, above = (
            penalty.periods.precision(logits + s) for s in (-_STEP, 0, _STEP)
        )
        self.time_slopes = [(above - below) / (2 * _STEP)] * len(logits)
        self.time_curves = [(above + below - 2 * self.time) / _STEP**2] * len(logits)
        self.functions, self.periods = self.space.matrix.shape[0], len(self.time)
        self.matrix = penalty.product(self.space.matrix, self.time)
        self.first = [
            *(penalty.product(part, self.time) for part in self.space.first),
            *(penalty.product(self.space.matrix, slope) for slope in self.time_slopes),
        ]

    @cached_property
    def second(self) -> dict[tuple[int, int], Matrix]:
        product, last = self.penalty.product, len(self.space.first)
        found = {pair: product(part, self.time) for pair, part in self.space.second.items()}
        for slope, curve in zip(self.time_slopes, self.time_curves):
            found |= {(j, last): product(part, slope) for j, part in enumerate(self.space.first)}
            found[last, last] = product(self.space.matrix, curve)
        return found

    @cached_property
    def logdet(self) -> float:
        return self.periods * self.space.logdet + self.functions * np.linalg.slogdet(self.time)[1]

    @cached_property
    def logdet_gradient(self) -> Array:
        traces = [np.trace(np.linalg.solve(self.time, slope)) for slope in self.time_slopes]
        return np.r_[self.periods * self.space.logdet_gradient, self.functions * np.array(traces)]

    @cached_property
    def logdet_hessian(self) -> Array:
        blocks = [self.periods * self.space.logdet_hessian]
        for slope, curve in zip(self.time_slopes, self.time_curves):
            share, bend = np.linalg.solve(self.time, slope), np.linalg.solve(self.time, curve)
            blocks.append(self.functions * np.trace(bend - share @ share))
        return linalg.block_diag(*blocks)

    def inverse_products(self, coef: Array) -> Array:
        images = [(part @ coef).reshape(self.functions, self.periods) for part in self.first]
        solved = [np.linalg.solve(self.time, self.space.solve(image).T).T for image in images]
        return np.array([[np.vdot(one, other) for one in images] for other in solved])

    def release(self) -> None:
        self.space.release()
