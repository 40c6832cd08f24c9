"""Dependence between periods: first-order autoregression, a random walk, or none."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from geogam.errors import GeogamError
from geogam.kernels.steps import Calendar, Steps
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between, one_of
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property

KINDS = ("ar1", "iid", "rw")
MAX_PERIODS = 200


@stored("periods")
@dataclass(eq=False)
class Periods:
    """The sorted `times` that have a field each, and how the fields depend on one another."""

    times: Array
    over: str
    steps: Steps
    rho: float | None
    """None if it is estimated."""
    calendar: Calendar | None = None
    """Present if `steps` are in its units, and not in those of `times`."""

    @classmethod
    def of(
        cls,
        time: Array,
        over: str = "ar1",
        rho: float | None = None,
        step: float | None = None,
        calendar: Calendar | None = None,
        most: int = MAX_PERIODS,
    ) -> Self:
        over, times = one_of("over", str(over).lower(), KINDS), np.unique(time) * 1.0
        if not 2 <= len(times) <= most:
            term, smooth = ("st()", "te()") if most == MAX_PERIODS else ("this term", "s()")
            raise GeogamError(
                f"The time has {len(times):,} distinct values, and {term} needs 2 to {most:,}. "
                f"Round it to periods, or use {smooth} for continuous time."
            )
        if rho is not None and over != "ar1":
            raise GeogamError("rho= is for over='ar1'. Leave it out.")
        gaps = np.diff(times if calendar is None else calendar.count(times))
        steps = Steps.between(gaps, step)
        if over == "ar1":
            steps.remark(gaps, calendar, rho is not None and step is None)
        rho = None if rho is None else number_between("rho", rho, -1 if steps.whole else -1e-300, 1)
        return cls(times, over, steps, rho if over == "ar1" else 0.0, calendar)

    @property
    def size(self) -> int:
        return len(self.times)

    @property
    def parameters(self) -> int:
        """How many are estimated."""
        return int(self.rho is None)

    def correlation(self, unbounded: Array) -> float:
        """ρ, from the unbounded form of each of the `parameters`."""
        return self.steps.correlation(unbounded[0]) if self.rho is None else self.rho

    @cached_property
    def counts(self) -> Array:
        """The times in the units of the steps."""
        return self.times if self.calendar is None else self.calendar.count(self.times)

    def locate(self, time: Array) -> Array:
        """Each time's period, or -1."""
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, time)
        is_there = np.abs(self.times[nearest] - time) <= 1e-6 * self.steps.length
        return np.where(is_there, nearest, -1)

    def covariance(self, unbounded: Array, first: int = 0) -> Array:
        """A walk has variance one in the period numbered `first`, and adds one with each step."""
        if self.over == "rw":
            since = (self.counts - self.counts[first]) / self.steps.length
            shared = np.minimum.outer(np.abs(since), np.abs(since))
            return 1 + shared * (np.multiply.outer(since, since) > 0)
        gaps = np.subtract.outer(self.counts, self.counts)
        return self.steps.decay(self.correlation(unbounded), gaps)

    def given(self, known: Array, unbounded: Array) -> tuple[Array, Array]:
        """Every period's regression on the `known` ones, and the covariance that it leaves."""
        prior = self.covariance(unbounded, int(known.argmax()))
        weights = np.linalg.solve(prior[np.ix_(known, known)], prior[known]).T
        return weights, (prior - weights @ prior[known]) * np.outer(~known, ~known)

    def innovations(self, unbounded: Array) -> Matrix:
        """D, such that D x holds the innovations x_t − a_t x_(t−1), each over its sd."""
        gaps = np.diff(self.counts)
        if self.over == "rw":
            carried, variances = np.ones(len(gaps)), gaps / self.steps.length
        else:
            carried = self.steps.decay(self.correlation(unbounded), gaps)
            variances = 1 - carried**2
        sd, count = np.sqrt(variances), self.size
        entries = np.r_[1, np.column_stack([-carried / sd, 1 / sd]).ravel()]
        starts = np.r_[0, 1 + 2 * np.arange(count)]
        return sparse.csr_array((entries, np.arange(count).repeat(2)[:-1], starts))

    def sparse_precision(self, unbounded: Array) -> Matrix:
        """D′D, the inverse of `covariance`, with all three diagonals stored even if ρ is zero."""
        entries = self.innovations(unbounded).data
        own, before = entries[::2], np.r_[entries[1::2], 0]
        beside = before[:-1] * own[1:]
        rows = np.column_stack([np.r_[0, beside], own**2 + before**2, np.r_[beside, 0]])
        columns = np.arange(self.size)[:, None] + [-1, 0, 1]
        starts = (3 * np.arange(self.size + 1) - 1).clip(0, rows.size - 2)
        return sparse.csr_array((rows.ravel()[1:-1], columns.ravel()[1:-1], starts))

    def precision(self, unbounded: Array) -> Array:
        return self.sparse_precision(unbounded).toarray()
