"""How a smooth describes a penalty made of several sparse matrices: S(ρ) = Σ w_m(ρ) A_m."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Self

import numpy as np
from scipy import linalg

from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix

# The roles of the parameters ρ. All but the UNSCALED are the logs of smoothing parameters.
BENDING = "bending"
"""A smooth's ordinary wiggliness."""
SELECT = "select"
"""The ridge that `select=True` adds."""
TENSION = "tension"
"""A surface's squared gradient."""
LEVELS = "levels"
"""The departures of a mesh's separate pieces from their common level."""
DECAY = "decay"
"""A Matérn field's squared value, which sets its range."""
STRETCH = "stretch"
"""One of the two entries (a, b) of an anisotropic surface's log metric."""
CORRELATION = "rho"
"""The correlation between a space-time field's periods, on an unbounded scale."""
INDEPENDENT = "independent"
"""The part of a field on regions that neighbours do not share."""
ROLES = [BENDING, SELECT, TENSION, LEVELS, DECAY, INDEPENDENT, STRETCH, CORRELATION]
UNSCALED = (STRETCH, CORRELATION)

GRADIENT_FACTORS, BENDING_FACTORS = (1, 2, 3), (4, 5, 6, 7, 8, 9)
"""Places in `stretch_factors`."""
_STEP = 1e-4


def metric(stretch: Array) -> Array:
    """M = exp [[a, b], [b, −a]], which has determinant one and is smooth through isotropy."""
    a, b = stretch
    size = np.hypot(a, b)
    return np.cosh(size) * np.eye(2) + np.array([[a, b], [b, -a]]) * (
        np.sinh(size) / size if size else 1.0
    )


def stretch_factors(stretch: Array) -> Array:
    """One, then the coefficients of the energies under the metric M.

    ∇f′M∇f has terms in f_x², 2 f_x f_y and f_y². For the matrix H of second derivatives,
    tr(MHMH) has terms in f_xx², 2 f_xx f_xy, 2 f_xx f_yy, f_xy², 2 f_xy f_yy and f_yy².
    """
    (p, q), (_, r) = metric(stretch)
    return np.array([1, p, q, r, p * p, 2 * p * q, q * q, 2 * (p * r + q * q), 2 * q * r, r * r])


@stored("weighting")
@dataclass(eq=False)
class Weighting:
    """w_m(ρ) = exp(loadings[m] · ρ), times the stretch factor numbered `factors[m]`, if any.

    Each row of `loadings` sums to one, so raising every smoothing parameter alike scales S.
    """

    loadings: Array
    roles: list[str]
    factors: Array | None = None

    @property
    def _stretching(self) -> Array:
        return np.array(self.roles) == STRETCH

    def weights(self, rho: Array) -> Array:
        weights = np.exp(self.loadings @ rho)
        if self.factors is None:
            return weights
        return weights * stretch_factors(rho[self._stretching])[self.factors]

    def slopes(self, rho: Array) -> Array:
        """∂w/∂ρ_j, as rows. Those in the stretch are central differences."""
        slopes = self.loadings.T * self.weights(rho)
        for j in np.flatnonzero(self._stretching):
            step = _STEP * np.eye(len(rho))[j]
            slopes[j] = (self.weights(rho + step) - self.weights(rho - step)) / (2 * _STEP)
        return slopes

    def curves(self, rho: Array) -> dict[tuple[int, int], Array]:
        """∂²w/∂ρ_j∂ρ_k, for j <= k."""
        slopes, curves = self.slopes(rho), {}
        for j, k in combinations_with_replacement(range(len(rho)), 2):
            curves[j, k] = self.loadings[:, j] * slopes[k]
            if self.roles[j] == STRETCH:
                step = _STEP * np.eye(len(rho))[j]
                curves[j, k] = (self.slopes(rho + step) - self.slopes(rho - step))[k] / (2 * _STEP)
        return curves

    def of_parts(self, kept: Array) -> tuple[Weighting, Array]:
        """The weighting of some of the matrices, and which parameters it still has."""
        used = self.loadings[kept].any(axis=0) | self._stretching
        roles = [role for role, use in zip(self.roles, used) if use]
        factors = None if self.factors is None else self.factors[kept]
        return Weighting(self.loadings[kept][:, used], roles, factors), used


@dataclass
class Energy:
    """The matrices A_m of a penalty and their weights, on a basis's own coefficients."""

    parts: list[Matrix]
    weighting: Weighting
    sp: Array
    """Each parameter's fixed value, or -1 where it is estimated."""
    as_roots: bool = False
    """Whether each part is a root R, and `weighting` has a row for each row of each R."""

    @classmethod
    def single(cls, matrix: Matrix, role: str = BENDING, sp: float = -1.0) -> Self:
        """λ `matrix`."""
        return cls([matrix], Weighting(np.ones((1, 1)), [role]), np.array([sp]))

    def plus(self, other: Energy) -> Self:
        """The sum of two penalties, with the parameters in the order of `ROLES`."""
        sides = self.weighting, other.weighting
        roles = [role for side in sides for role in side.roles]
        order = np.argsort([ROLES.index(role) for role in roles], kind="stable")
        factors = np.concatenate(
            [np.zeros(len(s.loadings), int) if s.factors is None else s.factors for s in sides]
        )
        weighting = Weighting(
            linalg.block_diag(*(side.loadings for side in sides))[:, order],
            [roles[place] for place in order],
            factors if factors.any() else None,
        )
        sp = np.r_[self.sp, other.sp][order]
        return replace(self, parts=self.parts + other.parts, weighting=weighting, sp=sp)


@dataclass
class PenaltyForm:
    """A penalty, and the null space of its roughness."""

    energy: Energy
    null_space: Array
    """Columns that span the functions with no bending energy, such as planes. They get
    coefficients of their own, so that a huge bending weight cannot leak onto them by rounding."""
    is_fixed: Array
    """Which of those are fixed effects. One that has some other energy is there twice, as a fixed
    effect and as a random one. That is how a random field gets an unpenalised mean."""
    ridge: Callable[[], Energy] | None
    """Makes a positive definite penalty, as `select=True` adds; None if there is one."""
