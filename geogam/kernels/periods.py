"""Dependence between periods: first-order autoregression, a random walk, or none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from geogam.errors import GeogamError
from geogam.storage.registry import stored
from geogam.utils.arrays import Array
from geogam.utils.notes import note

KINDS = ("ar1", "iid", "rw")
LARGEST_LOGIT = 4.0
"""How far the unbounded form of ρ may go: to ρ = 0.9993."""


@stored("time steps")
@dataclass(frozen=True)
class Steps:
    """The interval of time over which a correlation ρ is stated."""

    length: float
    whole: bool
    """Whether every gap is a whole number of steps, so that ρ can be negative."""

    @classmethod
    def between(cls, gaps: Array) -> Self:
        """The shortest gap if the others are its multiples, and otherwise the median one."""
        gaps = gaps if len(gaps) else np.ones(1)
        whole = _are_whole(gaps / gaps.min())
        return cls(float(gaps.min() if whole else np.median(gaps)), whole)

    def remark(self) -> None:
        if abs(self.length - 1) > 1e-9:
            note(f"rho is the correlation between times {self.length:.6g} apart.")

    def correlation(self, logit: float) -> float:
        """ρ from its unbounded form."""
        return float(np.tanh(logit) if self.whole else (1 + np.tanh(logit)) / 2)

    def decay(self, rho: float, gaps: Array) -> Array:
        """ρ to the power of each gap's number of steps."""
        counts = np.abs(gaps) / self.length
        if rho < 0 and not _are_whole(counts):
            raise GeogamError(
                f"With rho={rho:.3g}, below zero, times must be whole steps of {self.length:g} "
                f"apart."
            )
        return rho ** (counts.round() if rho < 0 else counts)


def _are_whole(counts: Array) -> bool:
    return bool(np.allclose(counts, counts.round(), rtol=0, atol=1e-4))


def covariance(kind: str, steps: Steps, rho: float, times: Array, first: float) -> Array:
    """Between some times. A walk has variance one at the `first`, and adds one with each step."""
    if kind == "rw":
        since = (times - first) / steps.length
        shared = np.minimum.outer(np.abs(since), np.abs(since))
        return 1 + shared * (np.multiply.outer(since, since) > 0)
    return steps.decay(rho if kind == "ar1" else 0.0, np.subtract.outer(times, times))


def precision(kind: str, steps: Steps, rho: float, times: Array) -> Array:
    """The inverse of `covariance` at sorted times: D′ diag(1/v) D, where D x holds the innovations
    x_t − a_t x_(t−1) and v their variances.
    """
    gaps = np.diff(times)
    carried = (
        np.ones(len(gaps)) if kind == "rw" else steps.decay(rho if kind == "ar1" else 0.0, gaps)
    )
    variances = np.r_[1, gaps / steps.length if kind == "rw" else 1 - carried**2]
    innovations = np.eye(len(times)) - np.diag(carried, -1)
    return innovations.T @ (innovations / variances[:, None])
