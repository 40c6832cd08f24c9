"""Large work arrays that are used again within one call. Fresh memory can cost more than the
arithmetic that is then done in it.
"""

from __future__ import annotations

import weakref

import numpy as np

from geogam.utils.arrays import Array

_POOLS: weakref.WeakSet[Pool] = weakref.WeakSet()


class Pool:
    """Keeps at most one spare array of one size, until `empty_pools`."""

    def __init__(self, size: int) -> None:
        self.size, self._spare = size, list[Array]()
        self.is_open = False

    def __reduce__(self) -> tuple[type[Pool], tuple[int]]:
        return Pool, (self.size,)

    def take(self) -> Array:
        self.is_open = True
        _POOLS.add(self)
        try:
            return self._spare.pop()
        except IndexError:
            return np.zeros(self.size)

    def give_back(self, array: Array) -> None:
        if self.is_open:
            self._spare[:] = [array]

    def empty(self) -> None:
        self.is_open = False
        self._spare.clear()


def empty_pools() -> None:
    for pool in list(_POOLS):
        pool.empty()
