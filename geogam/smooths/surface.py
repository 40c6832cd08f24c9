"""Bivariate penalised splines on a triangulation (Yu et al. 2020), with tension."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import ClassVar, Self

import numpy as np
from scipy import sparse

from geogam.errors import GeogamError
from geogam.mesh.sites import require_planar_spread
from geogam.mesh.spaces import SplineSpace, bernstein_space, clough_tocher_space
from geogam.mesh.triangulation import (
    Triangulation,
    chart_of,
    nearest_inside,
    pieces,
    submesh,
    triangle_areas,
)
from geogam.smooths import forms
from geogam.smooths.base import Logs, Smoother, built_in
from geogam.smooths.forms import Energy, PenaltyForm, Weighting
from geogam.utils.arguments import number_between, one_of, true_or_false, whole_number
from geogam.utils.arrays import Array, Matrix
from geogam.utils.notes import warn

MAX_DEGREE = 9
ESTIMATE = ("REML", "estimate")
"""The values of an option that ask for it to be estimated."""


@lru_cache(maxsize=2)
def _space(mesh: Triangulation, degree: int | None, smoothness: int) -> SplineSpace:
    if degree is None:
        return clough_tocher_space(mesh)
    return bernstein_space(mesh, degree, smoothness)


def checked_space(
    x: Array, y: Array, tri: Triangulation, d: int | None, r: int | None
) -> SplineSpace:
    """The space that `d=` and `r=` ask for, on the pieces of the mesh that hold data."""
    if r is not None:
        r = whole_number("r", r, 0, MAX_DEGREE - 2 if d is None else MAX_DEGREE - 1)
        d = r + 2 if d is None else d
    if d is not None:
        d = whole_number("d", d, 1, MAX_DEGREE)
        r = whole_number("r", min(1, d - 1) if r is None else r, 0, d - 1)
    require_planar_spread(*chart_of(tri).flattened(x, y))
    piece = pieces(tri)
    if piece.max() > 0:
        occupied = np.unique(piece[tri.locate(x, y)])
        if empty := piece.max() + 1 - len(occupied):
            warn(
                f"{empty} of the mesh's {piece.max() + 1} separate pieces hold no data. They "
                "are left out, and predictions there are NaN."
            )
            tri = submesh(tri, np.isin(piece, occupied))
    return _space(tri, d, r)


def read_tension(tension: float | str | None) -> float:
    """The value of `tension=` as a weight, or -1 if it is to be estimated."""
    if tension is None or tension is True:
        return -1.0
    if isinstance(tension, str):
        return -float(bool(one_of("tension", tension, ESTIMATE)))
    if np.ndim(tension) == 0 and tension == 0:
        return 0.0
    try:
        return number_between("tension", tension, 0)
    except GeogamError:
        raise GeogamError(
            f"tension={tension!r} must be a number, zero or more, or 'REML' to estimate it."
        ) from None


@built_in("bps")
@dataclass(eq=False)
class Surface(Smoother):
    """Piecewise polynomials on a mesh, penalised over the mesh alone by

        λ₂ ∫ (f_xx² + 2 f_xy² + f_yy²) + λ₁ ∫ |∇f|² + λ₀ Σ_pieces mean (f − μ)².

    λ₁ is the tension. The last sum is there only under tension and with several pieces, whose
    levels it draws towards a free common one, μ.
    """

    space: SplineSpace
    tension: float = field(default=0.0, kw_only=True)
    """λ₁, or -1 if it is estimated."""
    anisotropy: bool = field(default=False, kw_only=True)

    natural_penalty = True
    spatial = is_meshed = True
    nests_in: ClassVar[tuple[str, ...]] = ("te", "ti", "st", "ad")

    @classmethod
    def build(
        cls,
        x: Array,
        y: Array,
        *,
        tri: Triangulation,
        d: int | None = None,
        r: int | None = None,
        tension: float | str | None = None,
        anisotropy: bool = False,
    ) -> Self:
        surface = cls(
            checked_space(x, y, tri, d, r),
            tension=read_tension(tension),
            anisotropy=true_or_false("anisotropy", anisotropy),
        )
        if surface.needs_form and surface.space.degree == 1:
            raise GeogamError("With d=1 nothing bends, so tension= and anisotropy= do not apply.")
        return surface

    @property
    def size(self) -> int:
        return self.space.dimension

    @property
    def table(self) -> Array:
        return self.space.triangle_table

    @property
    def mix(self) -> Array | None:
        return self.space.mix

    def locate(self, *columns: Array) -> Array:
        mesh, (x, y) = self.space.mesh, columns
        found = mesh.locate(x, y)
        # A site that rounding put just inside one mesh of a domain can be just outside the next.
        if (missed := found < 0).any():
            found[missed] = mesh.locate(*nearest_inside(mesh, x[missed], y[missed]))
        return found

    def values(self, cells: Array, *columns: Array) -> Array:
        return self.space.values(cells, *columns)

    def penalties(self) -> list[Matrix]:
        return [self.space.energy]

    def null_space(self) -> Array:
        return self.space.flat

    def meshes(self) -> list[tuple[int, Triangulation]]:
        return [(0, self.space.mesh)]

    @property
    def needs_form(self) -> bool:
        return bool(self.tension) or self.anisotropy

    @property
    def _has_levels(self) -> bool:
        return bool(self.tension and pieces(self.space.mesh).any())

    def penalty_form(self) -> PenaltyForm:
        mesh, null_space = self.space.mesh, self.space.flat
        energy, areas, piece = self._derivative_energies(), triangle_areas(mesh), pieces(mesh)
        if self._has_levels:
            energy = energy.plus(self._mean_squares(forms.LEVELS, np.bincount(piece, areas)[piece]))
        free = np.arange(null_space.shape[1]) < (1 if self.tension else np.inf)
        whole = np.full(len(areas), areas.sum())
        return PenaltyForm(
            energy, null_space, free, lambda: self._mean_squares(forms.SELECT, whole)
        )

    def _energy_parts(self, order: int) -> tuple[list[Matrix], tuple[int, ...]]:
        """The matrices of an energy, and the stretch factor that goes with each."""
        if not self.anisotropy:
            energy = self.space.energy if order == 2 else self.space.energy_of(1)
            return [sparse.csr_array(energy)], (0,)
        factors = forms.BENDING_FACTORS if order == 2 else forms.GRADIENT_FACTORS
        return list(map(sparse.csr_array, self.space.energy_terms(order))), factors

    def _stretched(self, energy: Energy, factors: list[int]) -> Energy:
        """Add the two parameters of the metric, if there is one."""
        if not self.anisotropy:
            return energy
        weighting = Weighting(
            np.pad(energy.weighting.loadings, [(0, 0), (0, 2)]),
            [*energy.weighting.roles, forms.STRETCH, forms.STRETCH],
            np.array(factors),
        )
        return replace(energy, weighting=weighting, sp=np.r_[energy.sp, -1, -1])

    def _derivative_energies(self) -> Energy:
        count = 1 + bool(self.tension)
        found = [self._energy_parts(order) for order in (2, 1)[:count]]
        loadings = np.eye(count).repeat([len(parts) for parts, _ in found], axis=0)
        energy = Energy(
            [part for parts, _ in found for part in parts],
            Weighting(loadings, [forms.BENDING, forms.TENSION][:count]),
            np.array([-1.0, self.tension][:count]),
        )
        return self._stretched(energy, [factor for _, factors in found for factor in factors])

    def _mean_squares(self, role: str, areas: Array) -> Energy:
        """∫ f², with each triangle's share divided by the area given for it."""
        return Energy.single(sparse.csr_array(self.space.energy_of(0, 1 / areas)), role)

    def hyperparameters(self, logs: Logs, scale: float) -> dict[str, float]:
        found = super().hyperparameters(logs, scale)
        if self.tension:
            found["tension"] = np.exp(next(logs[forms.TENSION]))
        if self._has_levels:
            found["level_sd"] = np.sqrt(scale) * np.exp(-next(logs[forms.LEVELS]) / 2)
        return found | self._direction(logs)

    def _direction(self, logs: Logs) -> dict[str, float]:
        """The direction of slowest change, in degrees anticlockwise from the first coordinate's
        axis, and how many times longer features are along it than across it.
        """
        if not self.anisotropy:
            return {}
        a, b = next(logs[forms.STRETCH]), next(logs[forms.STRETCH])
        return {"angle": np.degrees(np.arctan2(b, a)) / 2 % 180, "ratio": np.exp(np.hypot(a, b))}
