"""Priors on the penalties' parameters ρ. Minus their log is added to the score."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from geogam.design.coordinates import Coordinates
from geogam.utils.arrays import Array

_FLAT_FOR = 8.0
"""How far below its typical ρ a penalty's prior stays flat in the standard deviation."""


@dataclass(frozen=True)
class Prior:
    """The cost ρ′Pρ/2 + Σ w_j log cosh((ρ_j − c_j)/2).

    The first part draws a term's local penalties towards their common value (Krivobokova,
    Crainiceanu & Kauermann 2008). The second is there only when ρ is to be integrated over. It is a
    half-Cauchy prior on each penalty's standard deviation exp(−ρ/2) (Gelman 2006): flat up to
    about 50 times its typical value. A prior flat in ρ would put all its weight on the plateau
    where the term has vanished. The levels of islands may be told by no data at all, so theirs is
    flat only up to its typical value, which is already a weak penalty.
    """

    precision: Array
    """P, (m, m)."""
    centres: Array
    weights: Array
    """w. A term's local penalties share one unit of it."""

    @classmethod
    def of(cls, coordinates: Coordinates, free: Array, typical: Array | None) -> Prior:
        precision, weights = np.zeros((len(free), len(free))), free * float(typical is not None)
        for term, own in zip(coordinates.terms, coordinates.sp_slices):
            count, sd = term.basis.smooth.local_weights() if len(term.sp) else (0, None)
            if not count:
                continue
            local = own.start + np.flatnonzero(free[own][:count])
            weights[local] /= max(len(local), 1)
            if sd is not None and len(local):
                precision[np.ix_(local, local)] = (np.eye(len(local)) - 1 / len(local)) / sd**2
        if typical is None:
            return cls(precision, np.zeros(len(free)), weights)
        flat_for = _FLAT_FOR * (coordinates.scaling & ~coordinates.sets_levels)
        return cls(precision, typical - flat_for, weights)

    def cost(self, rho: Array) -> float:
        half = (rho - self.centres) / 2
        return float(rho @ self.precision @ rho / 2 + self.weights @ np.logaddexp(half, -half))

    def gradient(self, rho: Array) -> Array:
        return self.precision @ rho + self.weights * np.tanh((rho - self.centres) / 2) / 2

    def hessian(self, rho: Array) -> Array:
        return self.precision + np.diag(self.weights / np.cosh((rho - self.centres) / 2) ** 2 / 4)
