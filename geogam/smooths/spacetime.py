"""`st`: a random surface for each period, all with one spatial penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from geogam.errors import GeogamError
from geogam.kernels import periods
from geogam.kernels.periods import Steps
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.base import Logs, Smooth, plain
from geogam.smooths.forms import CORRELATION, LEVELS, PenaltyForm
from geogam.smooths.surface import Surface
from geogam.storage.registry import stored
from geogam.utils.arguments import number_between, one_of
from geogam.utils.arrays import Array, Matrix

MAX_PERIODS = 200


@stored("periods")
@dataclass(eq=False)
class Periods(Smooth):
    """The times that have a field, and how the fields depend on one another. A factor's levels
    are one step apart.
    """

    times: Array
    over: str
    steps: Steps
    rho: float | None
    """None if it is estimated."""

    @classmethod
    def roles(cls, count: int) -> list[str]:
        return ["labels"]

    @classmethod
    def build(
        cls, time: Array | pd.Categorical, *, over: str = "ar1", rho: float | None = None
    ) -> Self:
        over, times = one_of("over", str(over).lower(), periods.KINDS), np.unique(plain(time)) * 1.0
        if not 2 <= len(times) <= MAX_PERIODS:
            raise GeogamError(
                f"The time has {len(times):,} distinct values, and st() needs 2 to {MAX_PERIODS}. "
                "Round it to periods, or use te() for continuous time."
            )
        if rho is not None and over != "ar1":
            raise GeogamError("rho= is for over='ar1'. Leave it out.")
        steps = Steps.between(np.diff(times))
        if over == "ar1":
            steps.remark()
        rho = None if rho is None else number_between("rho", rho, -1 if steps.whole else -1e-300, 1)
        return cls(times, over, steps, rho if over == "ar1" else 0.0)

    @property
    def size(self) -> int:
        return len(self.times)

    @property
    def parameters(self) -> int:
        return int(self.rho is None)

    def correlation(self, logits: Array) -> float:
        return self.steps.correlation(logits[0]) if self.rho is None else self.rho

    def precision(self, logits: Array) -> Array:
        return periods.precision(self.over, self.steps, self.correlation(logits), self.times)

    def locate(self, *columns: Array) -> Array:
        """Each time's period, or -1."""
        nearest = np.searchsorted((self.times[1:] + self.times[:-1]) / 2, columns[0])
        is_there = np.abs(self.times[nearest] - columns[0]) <= 1e-6 * self.steps.length
        return np.where(is_there, nearest, -1)


@stored("space-time field")
@dataclass(eq=False)
class SpaceTime(Smooth):
    """The precision is S ⊗ Q, for a surface's penalty S and the periods' precision Q.

    Every function is penalised, so that a period with no data has a distribution: a `bps` surface
    gets a penalty on its mean square too. Coefficients run through the periods fastest.
    """

    surface: Surface
    periods: Periods

    centred = False
    natural_penalty = True

    @classmethod
    def of(cls, parts: list[tuple[Smooth, list[Array]]]) -> Self:
        (surface, _), (times, _) = parts
        assert isinstance(surface, Surface) and isinstance(times, Periods)
        if surface.mix is not None:
            raise GeogamError("st() needs the default spline space. Leave out d= and r=.")
        return cls(surface, times)

    @property
    def size(self) -> int:
        return self.surface.size * self.periods.size

    @cached_property
    def table(self) -> Array:
        count, table = self.periods.size, self.surface.table
        return (table[:, None, :] * count + np.arange(count)[:, None]).reshape(-1, table.shape[1])

    def locate(self, *columns: Array) -> Array:
        period = self.periods.locate(columns[2])
        assert period.min(initial=0) >= 0, "the field has not been extended to these times"
        return self.surface.locate(*columns[:2]) * self.periods.size + period

    def values(self, cells: Array, *columns: Array) -> Array:
        return self.surface.values(cells // self.periods.size, *columns[:2])

    def penalties(self) -> list[Matrix]:
        return [
            sparse.kron(self.surface.penalties()[0], sparse.eye_array(self.periods.size), "csr")
        ]

    def null_space(self) -> Array:
        return np.zeros((self.size, 0))

    def meshes(self) -> list[tuple[int, Triangulation]]:
        return self.surface.meshes()

    @property
    def period_count(self) -> int:
        return self.periods.size

    def period_of(self, *columns: Array) -> Array:
        return self.periods.locate(columns[2])

    def grid_values(self, place: int) -> Array | None:
        return self.periods.times if place == 2 else None

    @property
    def needs_form(self) -> bool:
        return True

    def penalty_form(self) -> PenaltyForm:
        """That of one period."""
        form = self.surface.penalty_form()
        energy = form.energy
        if form.ridge is not None and LEVELS not in energy.weighting.roles:
            ridge = form.ridge()
            energy = energy.plus(replace(ridge, weighting=replace(ridge.weighting, roles=[LEVELS])))
        return PenaltyForm(energy, form.unbent, np.zeros_like(form.free), None)

    def hyperparameters(self, logs: Logs, scale: float) -> dict[str, float]:
        found = self.surface.hyperparameters(logs, scale)
        for level in logs[LEVELS]:
            found["level_sd"] = np.sqrt(scale) * np.exp(-level / 2)
        if self.periods.over == "ar1":
            found["rho"] = self.periods.correlation(np.array(list(logs[CORRELATION])))
        return found
