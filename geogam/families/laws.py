"""The whole distribution of each row's response, as predictions and checks use it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from geogam.utils.arrays import Array


class Law(Protocol):
    def cdf(self, y: Array) -> tuple[Array, Array]:
        """P(Y < y) and P(Y ≤ y)."""

    def quantile(self, share: Array) -> Array:
        """The least y with P(Y ≤ y) ≥ `share`."""

    def sample(self, random: np.random.Generator) -> Array:
        """One response for each row."""


class Frozen(Protocol):
    """The part of a frozen SciPy distribution that is needed."""

    def mean(self) -> Array: ...

    def var(self) -> Array: ...

    def cdf(self, y: Array) -> Array: ...

    def ppf(self, share: Array) -> Array: ...


@dataclass
class FrozenLaw:
    """The `Law` of a frozen distribution whose parameters have some `shape`."""

    frozen: Frozen
    shape: tuple[int, ...]

    def cdf(self, y: Array) -> tuple[Array, Array]:
        return self.frozen.cdf(np.nextafter(y, -np.inf)), self.frozen.cdf(y)

    def quantile(self, share: Array) -> Array:
        return self.frozen.ppf(share)

    def sample(self, random: np.random.Generator) -> Array:
        return self.frozen.ppf(random.uniform(1e-16, 1, self.shape))
