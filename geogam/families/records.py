"""Families whose response is a record of several numbers, such as a time and whether it was seen.

Such a response is a structured array, with one record a row. It can be indexed like any other, and
arithmetic on it fails, so no layer can take it for a number by mistake.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geogam.errors import GeogamError, listing
from geogam.families.link_family import LinkFamily
from geogam.utils.arrays import Array


@dataclass
class GivenResponse:
    """The left side of a formula, on complete rows."""

    name: str
    values: Array
    """(n,) or (n, columns). `Surv()` gives the entry, and the least and the greatest time."""
    is_from_surv: bool
    weights: Array | None
    strata: Array
    offset: Array
    index: pd.Index

    def refuse(self, bad: Array, fault: str, remedy: str) -> None:
        if bad.any():
            raise GeogamError(
                f"{self.name} has {fault} in {bad.sum():,} row(s), at index "
                f"{listing(self.index[bad])}. {remedy}"
            )


class HasRecords(LinkFamily):
    """A subclass gives `read`, and the methods of `Family` that take a response."""

    scale_known = True

    def read(self, given: GivenResponse) -> tuple[Array, Array]:
        """The records, and the rows' weights."""
        raise NotImplementedError

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        return 0.0

    def saturated_rows(self, y: Array, weights: Array, scale: float) -> Array:
        return np.zeros(len(y))

    def definite_weights_at(self, y: Array, eta: Array) -> Array:
        return np.abs(self.derivatives(y, eta, 2)[0])

    def definite_weights_slope_at(self, y: Array, eta: Array) -> Array:
        second, third = self.derivatives(y, eta, 2, 3)
        return np.sign(second) * third

    @property
    def needs_fisher_weights(self) -> bool:
        """The expected weights would depend on how the censoring came about."""
        return False


def records(**fields: Array) -> Array:
    """A structured array of floats."""
    found = np.empty(len(next(iter(fields.values()))), [(name, float) for name in fields])
    for name, values in fields.items():
        found[name] = values
    return found
