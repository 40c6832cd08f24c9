"""A spread that is estimated with the smoothing parameters, and not with the other coefficients.

At the joint mode of all the coefficients a variance is RSS/n, too small by the share edf/n. The
mean then follows the data more closely, and beside a field the two can run on until the variance is
zero. The remedy is REML's: integrate the mean out first (Smyth & Verbyla 1999).

So the spread's parametric coefficients are *held*. The inner problem takes them as given, and they
follow ρ among the outer parameters as θ, which is in the units of the spread's linear predictor.

Any smooths of the spread have too many coefficients for that. Integrating adds log|H|/2 to what
they should minimise, so the inner problem gets a quadratic in that term's place, the `Pull`. The
search is repeated with a new one until it settles.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geogam.algebra.parts import PIN, entries_of
from geogam.design.coordinates import Coordinates
from geogam.families.abilities import HasSpread
from geogam.families.base import Family
from geogam.utils.arrays import Array, Matrix, dense

_AMPLE_ROWS = 10
"""For each of the mean's coefficients. With more, the joint mode's sd is at most 5% too small and
mostly 1%, and a pull, which takes several searches, is not worth its time."""


@dataclass(frozen=True)
class Pull:
    """c′d + d′Qd/2, for the move d of a spread's smooths from `centre`.

    c is the slope of log|H|/2. A row of leverage h curves that by the share h(1 − h) of its
    information on the spread, and Q stands for this. Without it the inner problem would have no
    minimum once the leverages passed ½.
    """

    centre: Array
    slope: Array
    curvature: Matrix

    @classmethod
    def of(
        cls, own: Array, centre: Array, slope: Array, information: Matrix, leverage: float
    ) -> Pull:
        """`own` marks the coefficients. The mean `leverage` is doubled, as the rows' differ."""
        curvature, share = information.copy(), min(2 * leverage, 0.25)
        if sparse.issparse(curvature):
            rows, columns, _ = entries_of(curvature)
            curvature.data *= share * (own[rows] & own[columns])
        else:
            curvature *= share * np.outer(own, own)
        return cls(centre, slope * own, curvature)

    def gradient(self, coef: Array) -> Array:
        return self.slope + self.curvature @ (coef - self.centre)

    def value(self, coef: Array) -> float:
        return float((self.slope + self.gradient(coef)) @ (coef - self.centre)) / 2

    def added_to(self, gram: Matrix) -> Matrix:
        """A sparse X′WX keeps its pattern, zeros and all."""
        if not sparse.issparse(gram):
            return gram + self.curvature
        total = gram.copy()
        total.data += self.curvature.data
        return total


@dataclass(frozen=True)
class HeldSpread:
    own: slice
    """The held coefficients."""
    unit: float
    """∂b/∂θ. The parametric columns are orthonormal, so it is √n."""
    is_constant: bool
    smooths: Array
    """Marks the spread's other coefficients."""
    pull: Pull | None = None

    @classmethod
    def of(cls, family: Family, coordinates: Coordinates, count: int) -> HeldSpread | None:
        """A spread is held beside a field, or if it is constant and the family has a twin.

        That is decided by the layout alone, so a test's null model is fitted as its full one is.
        """
        if not isinstance(family, HasSpread) or family.joint_mode:
            return None
        spreads, layout = family.spread_predictors, coordinates.layout
        is_spread = np.isin(layout.owners, spreads)
        columns = np.flatnonzero(is_spread[: len(layout.kept)])
        if not len(columns):
            return None
        is_constant = bool(is_spread.sum() == 1)
        has_field = any(own.is_field and own.predictor not in spreads for own in layout.bases)
        if not (has_field or (is_constant and family.has_twin)):
            return None
        has_smooths = is_spread.sum() > len(columns)
        if has_smooths and count > _AMPLE_ROWS * np.count_nonzero(layout.owners == 0):
            return None
        own = slice(int(columns[0]), int(columns[-1]) + 1)
        smooths = np.any([coordinates.of_predictor(spread)[0] for spread in spreads], axis=0)
        smooths[own] = False
        return cls(own, float(np.sqrt(count)), is_constant, smooths)

    @property
    def size(self) -> int:
        return self.own.stop - self.own.start

    @property
    def pin_logdet(self) -> float:
        """What the pin adds to log|H|."""
        return self.size * float(np.log(PIN))

    def values(self, coef: Array) -> Array:
        """θ."""
        return coef[self.own] / self.unit

    def moved_to(self, coef: Array, values: Array) -> Array:
        moved = coef.copy()
        moved[self.own] = values * self.unit
        return moved

    def columns(self, gram: Matrix) -> Array:
        """∂g/∂θ for the loss's gradient g, (p, s)."""
        return dense(gram[self.own]).T * self.unit
