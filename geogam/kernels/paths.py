"""Draw periods that were not fitted, so that each is the same whichever others are asked for.

This is Lévy's construction. A time is reached from the fitted ones by steps that double outwards
and then halve, and each time on the way is drawn given the two that enclose it. Those ancestors
depend on the time alone, and each has a key that fixes its random numbers.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geogam.kernels.periods import Periods
from geogam.utils.arrays import Array, covariance_root

_FINEST = 1 / 64
"""In steps. Times closer than this share their ancestors, and are then drawn directly."""
_KEYS_A_STEP = 2**16


def innovation_path(periods: Periods, fitted: Array, unbounded: Array) -> tuple[list[int], Array]:
    """Keys, and L with a column for each: LL′ is the covariance given the `fitted` periods."""
    origin, length = periods.counts[fitted][0], periods.steps.length
    ticks = np.round((periods.counts - origin) / length * _KEYS_A_STEP).astype(np.int64).tolist()
    known = [ticks[place] for place in np.flatnonzero(fitted)]
    depths = {
        node: depth
        for tick in set(ticks) - set(known)
        for depth, node in enumerate(_ancestors(tick, known))
    }
    nodes = sorted(depths, key=lambda node: (depths[node], node))
    times = np.array(known + nodes) / _KEYS_A_STEP * length
    is_known = np.arange(len(times)) < len(known)
    left = replace(periods, times=times, calendar=None).given(is_known, unbounded)[1]
    root = np.zeros((len(times), len(nodes)))
    root[~is_known] = covariance_root(left[np.ix_(~is_known, ~is_known)])
    loadings = root[[(known + nodes).index(tick) for tick in ticks]]
    loadings[np.abs(loadings) < 1e-9] = 0
    used = loadings.any(axis=0)
    return [node % 2**63 for node in np.array(nodes)[used].tolist()], loadings[:, used]


def _ancestors(tick: int, known: list[int]) -> Iterator[int]:
    """The times by which one is reached from the sorted `known` ones, ending with itself."""
    if known[0] < tick < known[-1]:
        place = int(np.searchsorted(known, tick))
        low, high = known[place - 1], known[place]
    else:
        edge, reach = (known[-1], _KEYS_A_STEP) if tick > known[-1] else (known[0], -_KEYS_A_STEP)
        inner = edge
        while abs(reach) < abs(tick - edge):
            yield (inner := edge + reach)
            reach *= 2
        yield edge + reach
        low, high = sorted((inner, edge + reach))
    while tick not in (low, high):
        steps = round((high - low) / _KEYS_A_STEP)
        middle = low + steps // 2 * _KEYS_A_STEP if steps > 1 else (low + high) // 2
        middle = tick if high - low <= _FINEST * _KEYS_A_STEP else middle
        yield middle
        low, high = (low, middle) if tick < middle else (middle, high)
