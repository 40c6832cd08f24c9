"""A curve for each level of a factor: random ones ("fs"), or departures that sum to zero ("sz")."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from geogam.errors import GeogamError, suggestion
from geogam.smooths.base import REGISTRY, Smoother, built_in
from geogam.smooths.building import penalty_scale, typical_rows
from geogam.smooths.factors import require_few
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array, Matrix
from geogam.utils.caching import cached_property

_INNER_BASES = ("tp", "ts", "cr", "cs", "cc", "ps", "cp", "bs", "ds", "gp")
_MOST_PENALTIES = 100


def _inner_smooth(numbers: Sequence[Array], xt: object, **options: ArrayLike | None) -> Smoother:
    """The basis that every level has."""
    if isinstance(xt, Mapping):
        for key in set(xt) - {"bs"}:
            raise GeogamError(
                f"xt= has the key {key!r}; only 'bs' is known.{suggestion(key, ['bs'])}"
            )
        xt = xt.get("bs", "tp")
    kind = REGISTRY[one_of("xt", xt[0] if isinstance(xt, list) else xt, _INNER_BASES)]
    if len(numbers) > 1 and kind.one_variable:
        raise GeogamError(f"xt={xt!r} is for one variable. Use 'tp' for {len(numbers)}.")
    given = {
        n: value for n, value in options.items() if value is not None and n not in kind.ignored
    }
    return kind.build(*numbers, **given)


@built_in("fs")
@dataclass(eq=False)
class FactorSmooth(Smoother):
    """A random curve for each level of the last variable, all sharing their smoothing parameters.

    One penalty is on wiggliness, and one on each unpenalised direction.
    """

    inner: Smoother
    transform: Array
    diagonals: Array
    levels: int

    centred = False
    random = True
    per_level = True

    @classmethod
    def roles(cls, count: int) -> list[str]:
        return [*["number"] * (count - 1), "factor"]

    @classmethod
    def build(
        cls,
        *columns: Array | pd.Categorical,
        k: int | None = None,
        m: ArrayLike | None = None,
        xt: object = "tp",
        knots: ArrayLike | None = None,
    ) -> Self:
        if len(columns) < 2:
            raise GeogamError("Give a numeric variable and a factor: s(x, group, bs='fs').")
        numbers, levels = columns[:-1], len(pd.Categorical(columns[-1]).categories)
        inner = _inner_smooth(numbers, xt, k=k, m=m, knots=knots)
        require_few(inner.size * levels)
        basis, flat = inner.basis(*typical_rows(numbers)), inner.null_space()
        # Orthonormal over the data, with the unpenalised directions first and the penalty diagonal.
        ordered = np.hstack([flat, linalg.null_space(flat.T) if flat.size else np.eye(inner.size)])
        triangle = np.linalg.qr(basis @ ordered, mode="r") / np.sqrt(len(basis))
        if len(basis) < inner.size or np.linalg.cond(triangle) > 1e10:
            raise GeogamError("The data do not determine a basis this large. Lower k.")
        transform, free = ordered @ linalg.inv(triangle), flat.shape[1]
        if free > 1 and np.abs(flat[0]).max() > 0:
            # As in mgcv, the first unpenalised function is the first basis function's projection.
            shares = (basis @ transform[:, :free]).T @ basis
            transform[:, :free] = transform[:, :free] @ np.linalg.qr(shares)[0]
        wiggly = transform[:, free:]
        values, vectors = linalg.eigh(wiggly.T @ inner.penalties()[0] @ wiggly)
        transform[:, free:] = wiggly @ vectors
        diagonals = np.vstack([np.r_[np.zeros(free), values], np.eye(free, inner.size)])
        return cls(inner, transform, diagonals, levels)

    @cached_property
    def table(self) -> Array:
        return np.arange(self.levels * len(self.transform)).reshape(self.levels, -1)

    def locate(self, *columns: Array) -> Array:
        return columns[-1]

    def values(self, cells: Array, *columns: Array) -> Array:
        basis = self.inner.basis(*(column.ravel() for column in columns[:-1])) @ self.transform
        return basis.reshape(*columns[0].shape, -1).transpose(0, 2, 1)

    def penalties(self) -> list[Matrix]:
        return [
            sparse.diags_array(np.tile(row, self.levels), format="csr") for row in self.diagonals
        ]

    def null_space(self) -> Array:
        return np.zeros((self.table.size, 0))

    def periodic(self) -> list[bool]:
        return [*self.inner.periodic(), False]


@built_in("sz")
@dataclass(eq=False)
class Departures(Smoother):
    """A curve for each combination of levels, summing to zero over each factor at every x.

    They are the departures from a main effect. Each has its own smoothing parameter, unless
    `shared`.
    """

    inner: Smoother
    counts: list[int]
    """The number of levels of each variable; 0 for a numeric one."""
    shared: bool
    weight: float
    """What puts one curve's penalty on mgcv's scale."""

    centred = False
    natural_penalty = True
    per_level = True

    @classmethod
    def roles(cls, count: int) -> list[str]:
        return ["labels"] * count

    @classmethod
    def build(
        cls,
        *columns: Array | pd.Categorical,
        k: int | None = None,
        m: ArrayLike | None = None,
        xt: object = "tp",
        knots: ArrayLike | None = None,
        shared: bool = False,
    ) -> Self:
        counts = [len(c.categories) if isinstance(c, pd.Categorical) else 0 for c in columns]
        if all(counts) or max(counts) < 2 or 1 in counts:
            raise GeogamError(
                "Give a numeric variable and a factor of two or more levels: s(group, x, bs='sz'). "
                "Wrap numeric codes in factor()."
            )
        numbers = [column for column, count in zip(columns, counts) if not count]
        inner = _inner_smooth(numbers, xt, k=k, m=m, knots=knots)
        weight = penalty_scale(inner.basis(*typical_rows(numbers)), inner.penalties()[0])
        smooth = cls(inner, counts, shared, weight)
        curves = prod(filter(None, counts))
        if curves * smooth.inner.size > 4000 or (curves > _MOST_PENALTIES and not shared):
            raise GeogamError(
                f"It has {curves:,} curves of {smooth.inner.size} coefficients; the limit is 4,000 "
                f"coefficients, and {_MOST_PENALTIES} curves without id=. Use bs='fs'."
            )
        return smooth

    @cached_property
    def _contrasts(self) -> Array:
        """(combinations of levels, free curves): the last level is minus the sum of the others."""
        each = [np.vstack([np.eye(n - 1), -np.ones(n - 1)]) for n in self.counts if n]
        return reduce(np.kron, each)

    @property
    def size(self) -> int:
        return self._contrasts.shape[1] * self.inner.size

    def basis(self, *columns: Array) -> Array:
        codes = [column for column, count in zip(columns, self.counts) if count]
        mixture = self._contrasts[np.ravel_multi_index(codes, list(filter(None, self.counts)))]
        inner = self.inner.basis(*(c for c, count in zip(columns, self.counts) if not count))
        return (mixture[:, :, None] * inner[:, None, :]).reshape(len(inner), -1)

    def penalties(self) -> list[Matrix]:
        groups = [self._contrasts] if self.shared else self._contrasts[:, None]
        penalty = self.weight * self.inner.penalties()[0]
        return [sparse.kron(rows.T @ rows, penalty, "csr") for rows in groups]

    def null_space(self) -> Array:
        return np.kron(np.eye(self._contrasts.shape[1]), self.inner.null_space())

    def periodic(self) -> list[bool]:
        own = iter(self.inner.periodic())
        return [not count and next(own, False) for count in self.counts]
