"""A Matérn field on a bounded domain, with a sparse precision (Lindgren, Rue & Lindström 2011)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from geogam.errors import GeogamError
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.base import Logs
from geogam.smooths.forms import BENDING, DECAY, Energy, PenaltyForm, Weighting
from geogam.smooths.surface import ESTIMATE, Surface, checked_space
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between, one_of, true_or_false
from geogam.utils.arrays import Array


@stored("matern field")
@dataclass(eq=False)
class MaternField(Surface):
    """The penalty λ (E₂ + 2κ²E₁ + κ⁴E₀), where E_m is the energy of the derivatives of order m.

    Away from the coast that is the precision of a Matérn field with ν = 1, range 1/κ and
    variance φ / (4πλκ²). The parameters are log λ and, unless the range is given, log λκ⁴.
    """

    range: float | None

    nests_in = ("te", "ti", "st")

    @classmethod
    def build(  # type: ignore[override]
        cls,
        x: Array,
        y: Array,
        *,
        tri: Triangulation,
        nu: float = 1,
        range: float | str | None = None,
        anisotropy: bool = False,
    ) -> Self:
        if number_between("nu", nu, 0) != 1:
            raise GeogamError(
                f"On a mesh nu is 1, not {nu:g}. For other values leave out the mesh."
            )
        if isinstance(range, str):
            range = one_of("range", range, ESTIMATE) and None
        return cls(
            checked_space(x, y, tri, None, None),
            None if range is None else number_between("range", range, 0),
            anisotropy=true_or_false("anisotropy", anisotropy),
        )

    @property
    def needs_form(self) -> bool:
        return True

    def penalty_form(self) -> PenaltyForm:
        (bending, one), (gradient, other) = self._energy_parts(2), self._energy_parts(1)
        squares = sparse.csr_array(self.space.energy_of(0))
        parts = [*bending, *(2 * part for part in gradient), squares]
        halves = np.repeat([0, 0.5, 1], [len(bending), len(gradient), 1])  # powers of κ⁴
        loadings, roles = np.column_stack([1 - halves, halves]), [BENDING, DECAY]
        if self.range is not None:
            parts = [part / self.range ** (4 * power) for part, power in zip(parts, halves)]
            loadings, roles = np.ones((len(parts), 1)), [BENDING]
        energy = Energy(parts, Weighting(loadings, roles), np.full(len(roles), -1.0))
        free = np.arange(self.space.flat.shape[1]) == 0
        return PenaltyForm(self._stretched(energy, [*one, *other, 0]), self.space.flat, free, None)

    def hyperparameters(self, logs: Logs, scale: float) -> dict[str, float]:
        weight = next(logs[BENDING])
        reach = self.range or np.exp((weight - next(logs[DECAY])) / 4)
        sd = reach * np.sqrt(scale / (4 * np.pi)) * np.exp(-weight / 2)
        return {"range": reach, "sd": sd} | self._direction(logs)
