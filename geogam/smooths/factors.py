"""Independent random effects of factors."""

from __future__ import annotations

from dataclasses import dataclass
from math import prod
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from geogam.errors import GeogamError
from geogam.smooths.base import Smoother, built_in
from geogam.smooths.building import MAX_LEVELS
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property
from geogam.utils.notes import warn


def require_few(count: int) -> None:
    if count > MAX_LEVELS:
        raise GeogamError(
            f"It has {count:,} coefficients; the limit is {MAX_LEVELS:,}. Pool levels."
        )


@built_in("re")
@dataclass(eq=False)
class RandomEffect(Smoother):
    """Independent normal coefficients for the interaction of factors and numeric variables."""

    counts: list[int]
    """The number of levels of each variable; 0 for a numeric one."""

    centred = False
    random = True
    has_curves = False
    ignored = ("k", "m")

    @classmethod
    def roles(cls, count: int) -> list[str]:
        return ["labels"] * count

    @classmethod
    def build(cls, *columns: Array | pd.Categorical) -> Self:
        smooth = cls([len(c.categories) if isinstance(c, pd.Categorical) else 0 for c in columns])
        require_few(smooth.size)
        if not any(smooth.counts) and np.array_equal(columns[0], columns[0].round()):
            warn("The variable is numeric, so this is one random slope. For groups, use factor().")
        return smooth

    @property
    def size(self) -> int:
        return prod(filter(None, self.counts))

    @cached_property
    def table(self) -> Array:
        return np.arange(self.size)[:, None]

    def locate(self, *columns: Array) -> Array:
        cells = np.zeros(len(columns[0]), dtype=int)
        for column, count in list(zip(columns, self.counts))[::-1]:
            cells = cells * count + column if count else cells
        return cells

    def values(self, cells: Array, *columns: Array) -> Array:
        numbers = (column for column, count in zip(columns, self.counts) if not count)
        return prod(numbers, start=np.ones(columns[0].shape))[:, None, :]

    def penalties(self) -> list[Matrix]:
        return [sparse.eye_array(self.size, format="csr")]

    def null_space(self) -> Array:
        return np.zeros((self.size, 0))
