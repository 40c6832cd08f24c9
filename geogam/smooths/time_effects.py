"""An effect for each period, which follows an autoregression or a random walk."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from geogam.kernels.periods import Periods
from geogam.kernels.steps import Calendar
from geogam.smooths.base import Logs, Smoother, built_in
from geogam.smooths.building import MAX_LEVELS, plain
from geogam.smooths.forms import BENDING, CORRELATION
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property


@dataclass(eq=False)
class TimeEffect(Smoother):
    periods: Periods

    natural_penalty = True
    nests_in = ()
    ignored = ("k", "m")

    @classmethod
    def roles(cls, count: int) -> list[str]:
        return ["period"] * count

    @classmethod
    def parameters(cls) -> list[inspect.Parameter]:
        """The calendar is found from the data."""
        return [own for own in super().parameters() if own.name != "calendar"]

    @property
    def size(self) -> int:
        return self.periods.size

    @property
    def has_levels(self) -> bool:
        return True

    def time_axis(self) -> Periods:
        return self.periods

    def with_time_axis(self, periods: Periods) -> Self:
        return replace(self, periods=periods)

    @cached_property
    def table(self) -> Array:
        return np.arange(self.size)[:, None]

    def locate(self, *columns: Array) -> Array:
        period = self.periods.locate(columns[0])
        assert period.min(initial=0) >= 0, "the effect has not been extended to these times"
        return period

    def values(self, cells: Array, *columns: Array) -> Array:
        return np.ones(columns[0].shape)[:, None, :]


@built_in("ar1")
@dataclass(eq=False)
class Autoregression(TimeEffect):
    """Effects with the mean zero, one `sd`, and the correlation ρ^h at h steps apart."""

    centred = False
    random = True

    @classmethod
    def build(
        cls,
        time: Array | pd.Categorical,
        *,
        rho: float | None = None,
        step: float | None = None,
        calendar: Calendar | None = None,
    ) -> Self:
        return cls(Periods.of(plain(time), "ar1", rho, step, calendar, MAX_LEVELS))

    @property
    def vanishes_for_new_levels(self) -> bool:
        """A new period is forecast."""
        return False

    def penalties(self) -> list[Matrix]:
        return [self.periods.sparse_precision(np.zeros(1))]

    def null_space(self) -> Array:
        return np.zeros((self.size, 0))

    def hyperparameters(self, logs: Logs, scale: float) -> dict[str, float]:
        sd = np.sqrt(scale) * np.exp(-next(logs[BENDING]) / 2)
        return {"sd": sd, "rho": self.periods.correlation(np.array(list(logs[CORRELATION])))}


@built_in("rw")
@dataclass(eq=False)
class RandomWalk(TimeEffect):
    """Effects whose changes are independent, with the `sd` over one step. Their level is free."""

    @classmethod
    def build(
        cls,
        time: Array | pd.Categorical,
        *,
        step: float | None = None,
        calendar: Calendar | None = None,
    ) -> Self:
        return cls(Periods.of(plain(time), "rw", None, step, calendar, MAX_LEVELS))

    def penalties(self) -> list[Matrix]:
        changes = self.periods.innovations(np.zeros(0))[1:]
        return [sparse.csr_array(changes.T @ changes)]

    def null_space(self) -> Array:
        return np.ones((self.size, 1))

    def hyperparameters(self, logs: Logs, scale: float) -> dict[str, float]:
        weight = next(logs[BENDING], None)
        return {} if weight is None else {"sd": np.sqrt(scale) * np.exp(-weight / 2)}
