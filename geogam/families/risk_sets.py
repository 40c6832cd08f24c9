"""Who is at risk at each event, as a linear map R from the rows to the events.

Every sum in Cox's partial likelihood is R v or R′g, and each costs one cumulative sum. Here an
"event" is one factor of that likelihood: a distinct time in a stratum under Breslow's rule for
ties, and each tied row in turn under Efron's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property


class Runs:
    """Cumulative sums that start again with each run of equal labels.

    Runs of like length are padded into one array. Subtracting one long cumulative sum from itself
    would lose the small sums at a run's end.
    """

    def __init__(self, labels: Array) -> None:
        self.starts = np.flatnonzero(np.r_[True, np.diff(labels) != 0])
        self.lengths = np.diff(np.r_[self.starts, len(labels)])
        classes = np.ceil(np.log2(self.lengths))
        self._padded = []
        for own in (classes == size for size in np.unique(classes)):
            steps = np.arange(self.lengths[own].max())
            places = self.starts[own, None] + steps
            self._padded.append(np.where(steps < self.lengths[own, None], places, len(labels)))

    def cumsum(self, values: Array, backward: bool = False) -> Array:
        order = slice(None, None, -1 if backward else 1)
        if len(self.starts) == 1:
            return values[order].cumsum(axis=0)[order]
        values = np.concatenate([values, np.zeros_like(values[:1])])
        sums = np.empty_like(values)
        for places in self._padded:
            sums[places[:, order]] = values[places[:, order]].cumsum(axis=1)
        return sums[:-1]


class RiskSets:
    """`y` has each row's `start`, `stop`, `event` and `stratum`. A row is at risk at the distinct
    times numbered from its `first` to its `last`, which are sorted by stratum and then by time.
    """

    def __init__(self, y: Array, weights: Array, by_efron: bool) -> None:
        self.weights, self.by_efron = weights, by_efron
        self.row_strata = np.unique(y["stratum"], return_inverse=True)[1]
        self.event_rows = np.flatnonzero((y["event"] > 0) & (weights > 0))
        clock = np.unique(y["stop"][self.event_rows])

        def keys(times: Array) -> Array:
            """One number that orders strata, and times within them."""
            return self.row_strata * (len(clock) + 1) + np.searchsorted(clock, times, "right")

        stops = keys(y["stop"])
        distinct, self.event_times = np.unique(stops[self.event_rows], return_inverse=True)
        self.strata, ticks = np.divmod(distinct, len(clock) + 1)
        self.times, self.runs = clock[ticks - 1], Runs(self.strata)
        self.first = np.searchsorted(distinct, keys(y["start"]), "right")
        self.last = np.searchsorted(distinct, stops, "right") - 1

        ties = np.bincount(self.event_times)
        self.time_weights = np.bincount(self.event_times, weights[self.event_rows])
        self.time_of = np.arange(len(ties)).repeat(ties if by_efron else 1)
        """Each event's distinct time."""
        self.counts = (self.time_weights / (ties if by_efron else 1))[self.time_of]
        """Each event's weight, d."""
        self._has_ties = len(self.time_of) > len(ties)
        ranks = np.arange(len(self.time_of)) - np.searchsorted(self.time_of, self.time_of)
        self._gone = ranks / ties[self.time_of]
        """The share of its tied rows that have left the risk set before each event."""

    @cached_property
    def _steps(self) -> Matrix:
        """Backward in time, a row joins at its last time and leaves after its first."""
        rows = np.flatnonzero(self.first <= self.last)
        late = rows[~np.isin(self.first[rows], self.runs.starts)]
        signs = np.r_[np.ones(len(rows)), -np.ones(len(late))]
        places = np.r_[self.last[rows], self.first[late] - 1], np.r_[rows, late]
        return sparse.csr_array((signs, places), (len(self.times), len(self.weights)))

    @cached_property
    def _tied(self) -> Matrix:
        places = self.event_times, self.event_rows
        return sparse.csr_array((np.ones(len(self.event_rows)), places), self._steps.shape)

    def sums(self, values: Array) -> Array:
        """R v: for each event, the sum of some rows' values over those at risk."""
        sums = self.runs.cumsum(self._steps @ values, backward=True)
        if not self._has_ties:
            return sums
        return sums[self.time_of] - times_rows(self._gone, (self._tied @ values)[self.time_of])

    def by_time(self, values: Array) -> Array:
        """Some events' values, added up for each distinct time."""
        if not self._has_ties:
            return values
        return np.add.reduceat(values, np.flatnonzero(self._gone == 0), axis=0)

    def spread(self, values: Array) -> Array:
        """R′g: for each row, the sum of some events' values over those that it was at risk for."""
        found = self._steps.T @ self.runs.cumsum(self.by_time(values))
        if self._has_ties:
            found -= self._tied.T @ self.by_time(times_rows(self._gone, values))
        return found


def times_rows(factors: Array, values: Array) -> Array:
    """Each row of a vector or a matrix, times its factor."""
    return (values.T * factors).T


@dataclass
class Hazards:
    """The risk sets at some linear predictors η.

    Event k picks row i with the probability π = w e^η / D_k, where D = R(w e^η). Its baseline
    hazard is h = d/D (Breslow 1974). To keep these finite, η is measured from its greatest in each
    stratum.
    """

    sets: RiskSets
    eta: Array

    @cached_property
    def tops(self) -> Array:
        """For each stratum."""
        tops = np.full(self.sets.row_strata.max() + 1, -np.inf)
        np.maximum.at(tops, self.sets.row_strata, self.eta)
        return tops

    @cached_property
    def _relative(self) -> Array:
        return self.eta - self.tops[self.sets.row_strata]

    @cached_property
    def risks(self) -> Array:
        return self.sets.weights * np.exp(self._relative)

    @cached_property
    def totals(self) -> Array:
        """D."""
        return self.sets.sums(self.risks)

    @cached_property
    def jumps(self) -> Array:
        """h."""
        return self.sets.counts / self.totals

    @cached_property
    def cumulative(self) -> Array:
        """The baseline's cumulative hazard at each distinct time."""
        return self.sets.runs.cumsum(self.sets.by_time(self.jumps))

    @cached_property
    def exposures(self) -> Array:
        """The baseline hazard that each row was exposed to."""
        return np.maximum(self.sets.spread(self.jumps), 0)

    @cached_property
    def expected(self) -> Array:
        """Each row's expected number of events, times its weight."""
        return self.risks * self.exposures

    @property
    def log_likelihood(self) -> float:
        """Σ w δ η − Σ d log D."""
        rows = self.sets.event_rows
        observed = self.sets.weights[rows] @ self._relative[rows]
        return float(observed - self.sets.counts @ np.log(self.totals))

    def means(self, values: Array) -> Array:
        """E_k[v], the mean of some rows' values under each event's π."""
        return times_rows(1 / self.totals, self.sets.sums(times_rows(self.risks, values)))

    def shared_out(self, values: Array) -> Array:
        """Σ_k d_k π_k g_k for each row. X′ times this is Σ d_k E_k[x] g_k."""
        return times_rows(self.risks, self.sets.spread(times_rows(self.jumps, values)))

    def covariances(self, values: Array, factors: Array) -> Array:
        """The derivative of Σ_k d_k E_k[v] g_k in each row's η, for v = `values` and g = `factors`.
        X′ times this is Σ d_k Cov_k(x, v) g_k.
        """
        return values * self.shared_out(factors) - self.shared_out(self.means(values) * factors)

    def concordant_pairs(self) -> tuple[float, float]:
        """Among the pairs of an event and a row that outlasted it, the weight of those in which the
        event had the higher η, with ties as a half; and the weight of them all (Harrell et al.
        1982).
        """
        sets, ranks = self.sets, np.unique(self.eta, return_inverse=True)[1]
        events, last = sets.event_rows, sets.last.copy()
        last[events] -= 1
        rows = np.flatnonzero(sets.first <= last)
        # Going backward in time, rows join and leave, and each event asks about those present.
        places = np.r_[last[rows], sets.first[rows] - 1, sets.event_times]
        order = np.argsort(-places, kind="stable")
        present = np.r_[sets.weights[rows], -sets.weights[rows], np.zeros(len(events))][order]
        asking = np.r_[np.zeros(2 * len(rows)), sets.weights[events]][order]
        ranks = np.r_[ranks[rows], ranks[rows], ranks[events]][order]
        every = float(asking @ present.cumsum())
        lower, higher = (_below(own, present, asking) for own in (ranks, ranks.max() - ranks))
        return (every + lower - higher) / 2, every


def _below(ranks: Array, present: Array, asking: Array) -> float:
    """Σ asking_i present_j over j < i with rank_j < rank_i. Each pair is counted at the highest bit
    in which its ranks differ.
    """
    total = 0.0
    for bit in reversed(range(int(ranks.max()).bit_length())):
        is_high, groups = (ranks >> bit) & 1, ranks >> (bit + 1)
        sums = np.r_[0, (present * (1 - is_high)).cumsum()]
        total += float((asking * is_high) @ (sums[:-1] - sums[np.searchsorted(groups, groups)]))
        order = np.argsort(ranks >> bit, kind="stable")
        ranks, present, asking = ranks[order], present[order], asking[order]
    return total
