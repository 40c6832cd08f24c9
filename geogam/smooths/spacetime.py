"""`st`: a random surface, curve or set of effects for each period, all with one penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geogam.errors import GeogamError
from geogam.kernels.periods import Periods
from geogam.kernels.steps import Calendar
from geogam.mesh.triangulation import Triangulation
from geogam.smooths.base import Logs, Smoother
from geogam.smooths.building import plain, typical_rows
from geogam.smooths.forms import CORRELATION, LEVELS, Energy, PenaltyForm
from geogam.storage.registry import stored
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property

MAX_DENSE_SIZE = 300
"""Of a smooth without local functions, whose penalty in each period is a full matrix."""


@stored("space-time field", unsaved=["mean_square"])
@dataclass(eq=False)
class SpaceTime(Smoother):
    """The precision is S ⊗ Q, for the `inner` smooth's penalty S and the periods' precision Q.

    Every function is penalised, so that a period with no data has a distribution: a smooth with a
    null space gets a ridge too. The time is the last variable.
    """

    inner: Smoother
    periods: Periods
    mean_square: Array | None = None
    """X′X/n of an inner basis without local functions, whose coefficients may be in any units."""

    centred = False
    natural_penalty = True
    nests_in = ()

    @classmethod
    def roles(cls, count: int) -> list[str]:
        return ["period"] * count

    @classmethod
    def of(
        cls,
        parts: list[tuple[Smoother, list[Array]]],
        time: Array | pd.Categorical,
        *,
        over: str = "ar1",
        rho: float | None = None,
        step: float | None = None,
        calendar: Calendar | None = None,
    ) -> Self:
        ((inner, columns),) = parts
        smooth = cls(inner, Periods.of(plain(time), over, rho, step, calendar))
        if smooth._inner_table is not None:
            return smooth
        if inner.size > MAX_DENSE_SIZE:
            raise GeogamError(
                f"st() repeats at most {MAX_DENSE_SIZE} functions unless their penalty is sparse, "
                f"and this smooth has {inner.size:,}. Lower k, or use bps() without d= and r=."
            )
        basis = inner.basis(*typical_rows(columns))
        return replace(smooth, mean_square=basis.T @ basis / len(basis))

    @property
    def size(self) -> int:
        return self.inner.size * self.periods.size

    def time_axis(self) -> Periods:
        return self.periods

    def with_time_axis(self, periods: Periods) -> Self:
        return replace(self, periods=periods)

    # A cell is one of the inner smooth's in one period. Without cells of its own, it has just one.

    @property
    def _inner_table(self) -> Array | None:
        return self.inner.table if self.inner.mix is None else None

    @cached_property
    def table(self) -> Array:
        count, table = self.periods.size, self._inner_table
        table = np.arange(self.inner.size)[None] if table is None else table
        return (table[:, None, :] * count + np.arange(count)[:, None]).reshape(-1, table.shape[1])

    def locate(self, *columns: Array) -> Array:
        period = self.periods.locate(columns[-1])
        assert period.min(initial=0) >= 0, "the field has not been extended to these times"
        cell = 0 if self._inner_table is None else self.inner.locate(*columns[:-1])
        return cell * self.periods.size + period

    def values(self, cells: Array, *columns: Array) -> Array:
        if self._inner_table is not None:
            return self.inner.values(cells // self.periods.size, *columns[:-1])
        basis = self.inner.basis(*(column.ravel() for column in columns[:-1]))
        return basis.reshape(*columns[0].shape, -1).transpose(0, 2, 1)

    def penalties(self) -> list[Matrix]:
        every_period = sparse.eye_array(self.periods.size)
        return [sparse.kron(penalty, every_period, "csr") for penalty in self.inner.penalties()]

    def null_space(self) -> Array:
        return np.zeros((self.size, 0))

    @property
    def needs_form(self) -> bool:
        return True

    def penalty_form(self) -> PenaltyForm:
        form = self.inner.penalty_form()
        energy = form.energy
        if form.ridge and form.null_space.size and LEVELS not in energy.weighting.roles:
            ridge = form.ridge()
            if self.mean_square is not None and not energy.as_roots:
                ridge = Energy.single(sparse.csr_array(self.mean_square))
            energy = energy.plus(replace(ridge, weighting=replace(ridge.weighting, roles=[LEVELS])))
        return PenaltyForm(energy, form.null_space, np.zeros_like(form.is_fixed), None)

    def hyperparameters(self, logs: Logs, scale: float) -> dict[str, float]:
        found = self.inner.hyperparameters(logs, scale)
        for level in logs[LEVELS] if self.inner.is_meshed else []:  # a ridge on the mean square
            found["level_sd"] = np.sqrt(scale) * np.exp(-level / 2)
        if self.periods.over == "ar1":
            found["rho"] = self.periods.correlation(np.array(list(logs[CORRELATION])))
        return found

    # In all else it is like the smooth that it repeats.

    def meshes(self) -> list[tuple[int, Triangulation]]:
        return self.inner.meshes()

    def local_weights(self) -> tuple[int, float | None]:
        return self.inner.local_weights()

    def periodic(self) -> list[bool]:
        return self.inner.periodic()

    def polygons(self) -> list[shapely.Geometry]:
        return self.inner.polygons()

    @property
    def polygons_crs(self) -> str | None:
        return self.inner.polygons_crs

    def neighbouring_levels(self) -> Matrix | None:
        return self.inner.neighbouring_levels()

    @property
    def has_levels(self) -> bool:
        return self.inner.has_levels

    @property
    def vanishes_for_new_levels(self) -> bool:
        return self.inner.vanishes_for_new_levels

    @property
    def random(self) -> bool:  # type: ignore[override]
        return self.inner.random

    @property
    def has_curves(self) -> bool:  # type: ignore[override]
        return self.inner.has_curves

    @property
    def is_isotropic(self) -> bool:  # type: ignore[override]
        return self.inner.is_isotropic

    @property
    def on_sphere(self) -> bool:  # type: ignore[override]
        return self.inner.on_sphere

    @property
    def uses_great_circles(self) -> bool:
        return self.inner.uses_great_circles
