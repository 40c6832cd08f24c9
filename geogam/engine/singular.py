"""Notice when Laplace's score is falling only because the Hessian is becoming singular.

A loss that is not convex, such as a mixture's, can have a minimum that vanishes as a penalty is
relaxed. Just before it does, log|H| goes to −∞, which draws the search in, and a term's degrees of
freedom go there too. The approximation means nothing in such a place.
"""

from __future__ import annotations

from dataclasses import dataclass

from geogam.engine.criteria import Criterion, Point
from geogam.engine.pirls import Mode
from geogam.utils.arrays import Array

_ABSURD_EDF = -2.0


class NearlySingular(Exception):
    """The search has moved to where the score cannot be trusted."""


def is_nearly_singular(mode: Mode) -> bool:
    """Whether some penalty's coefficients have an absurd edf: their number less tr(V S)."""
    factor = mode.factor
    return any(
        own.stop - own.start - factor.trace((own, matrix), factor.selected()) < _ABSURD_EDF
        for own, matrix in mode.penalty.blocks
    )


@dataclass
class Wary:
    """A criterion that raises `NearlySingular` at any such point after the `first`."""

    criterion: Criterion
    first: Array
    """Its x."""

    def evaluate(self, x: Array, near: Point) -> Point:
        return self.criterion.evaluate(x, near)

    def rough_weights(self, point: Point) -> Array | None:
        return self.criterion.rough_weights(point)

    def derivatives(self, point: Point) -> tuple[Array, Array | None]:
        if point.x is not self.first and is_nearly_singular(point.mode):
            raise NearlySingular
        return self.criterion.derivatives(point)
