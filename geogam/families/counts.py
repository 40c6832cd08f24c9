"""The Poisson and negative binomial laws by their upper tails, which are accurate in any limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from geogam.utils.arrays import Array

_DOUBLINGS = 53
"""Beyond 2⁵³, floating-point numbers are no longer every whole number."""


@dataclass
class CountLaw:
    """Poisson, or with `theta` negative binomial. The methods are named as SciPy's are.

    SciPy's own quantiles of these can abort the interpreter at extreme parameters, which posterior
    draws reach.
    """

    mu: Array
    theta: Array | None = None

    def mean(self) -> Array:
        return self.mu

    def var(self) -> Array:
        return self.mu if self.theta is None else self.mu + self.mu**2 / self.theta

    def sf(self, y: Array) -> Array:
        """P(Y > y)."""
        above = np.floor(np.maximum(y, 0)) + 1
        if self.theta is None:
            tail = scipy.special.gammainc(above, self.mu)
        else:
            tail = scipy.special.betainc(above, self.theta, self.mu / (self.mu + self.theta))
        return np.where(y < 0, 1, tail)

    def isf(self, share: Array) -> Array:
        """The least count that is exceeded with probability `share` or less, by bisection."""
        is_known = np.isfinite(self.sf(0 * share))
        low, high = np.full(is_known.shape, -1.0), np.zeros(is_known.shape)
        for _ in range(_DOUBLINGS):
            if not (is_short := self.sf(high) > share).any():
                break
            low, high = np.where(is_short, high, low), np.where(is_short, 2 * high + 1, high)
        while (high - low > 1).any():
            middle = np.ceil(low + (high - low) / 2)
            is_short = (self.sf(middle) > share) & (middle < high)
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return np.where(is_known, high, np.nan)
