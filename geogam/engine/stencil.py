"""Central differences in a family's shape parameters."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from geogam.families.base import Family
from geogam.utils.arrays import Array
from geogam.utils.caching import cached_property

STEP = 1e-3


@dataclass
class Stencil:
    """A step down and a step up along each shape, and then along each pair of them together."""

    family: Family

    @property
    def count(self) -> int:
        return len(self.family.shapes)

    @cached_property
    def families(self) -> list[Family]:
        axes = np.eye(self.count)
        moves = [*axes, *(one + other for one, other in combinations(axes, 2))]
        shapes = self.family.shapes
        return [self.family.with_shapes(shapes + s * move) for move in moves for s in (-STEP, STEP)]

    @property
    def axial(self) -> list[Family]:
        """The first of `families`, which are all that `gradient` needs."""
        return self.families[: 2 * self.count]

    def gradient(self, values: Array) -> Array:
        """From values at `families`, along the first axis."""
        values = np.asarray(values)[: 2 * self.count]
        return (values[1::2] - values[::2]) / (2 * STEP)

    def hessian(self, rises: Array) -> Array:
        """From the values at `families`, each less the value at the centre."""
        bends = (rises[::2] + rises[1::2]) / STEP**2
        hessian = np.diag(bends[: self.count])
        for (j, k), bend in zip(combinations(range(self.count), 2), bends[self.count :]):
            hessian[j, k] = hessian[k, j] = (bend - bends[j] - bends[k]) / 2
        return hessian
