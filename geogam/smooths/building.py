"""Steps that many smooths share when they are built from data."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geogam.errors import GeogamError
from geogam.utils.arguments import whole_number
from geogam.utils.arrays import Array, Matrix
from geogam.utils.notes import warn
from geogam.utils.parallel import in_threads

MAX_BASIS = 2000
MAX_LEVELS = 15_000


def plain(column: Array | pd.Categorical) -> Array:
    """Numbers as they are, and a factor as its codes."""
    return column.codes.astype(np.int64) if isinstance(column, pd.Categorical) else column


def typical_rows(columns: Sequence[Array], limit: int = 4000) -> list[Array]:
    """All rows, or an even spread of them together with the extremes."""
    if len(columns[0]) <= limit:
        return list(columns)
    ends = [end(column) for column in columns for end in (np.argmin, np.argmax)]
    rows = np.r_[np.linspace(0, len(columns[0]) - 1, limit).astype(int), ends]
    return [column[rows] for column in columns]


def sorted_distinct(x: Array) -> Array:
    """`np.unique`. The lower and upper halves of a long column are sorted on a thread each."""
    if len(x) < 200_000:
        return np.unique(x)
    ordered, is_low = np.empty(len(x), x.dtype), x < np.median(x[:: len(x) // 1000])
    low, high = np.split(ordered, [np.count_nonzero(is_low)])

    def fill(half: tuple[Array, Array]) -> None:
        x.take(np.flatnonzero(half[0]), out=half[1], mode="clip").sort()

    list(in_threads(fill, [(is_low, low), (~is_low, high)]))
    is_new = ordered[1:] != ordered[:-1]
    return ordered if is_new.all() else ordered[np.r_[True, is_new]]


def penalty_scale(basis: Array, penalty: Matrix) -> float:
    """‖X‖²_∞ / ‖S‖₁, by which mgcv multiplies a penalty."""
    return float(np.abs(basis).sum(axis=1).max() ** 2 / abs(penalty).sum(axis=0).max())


def refuse_far_outlier(column: Array, name: str, limit: float) -> None:
    """Refuse a variable whose few extreme values are over `limit` times the others' range away."""
    if limit == np.inf or len(values := sorted_distinct(column)) < 20:
        return
    few = min(3, len(values) // 20)
    low, high = values[few], values[-few - 1]
    if values[-1] - values[0] > limit * (high - low):
        far = values[-1] if values[-1] - high > low - values[0] else values[0]
        raise GeogamError(
            f"{name} has the value {far:.7g}, while nearly all the others are from {low:.7g} to "
            f"{high:.7g}. Rounding error would spoil this smooth. Correct the value, or transform "
            "the variable."
        )


def basis_size(k: object, default: int, least: int, distinct: int, strict: bool = True) -> int:
    """Check k. Too large a default is lowered; if `strict`, such a k is refused."""
    if distinct < min(least, 3) or (strict and distinct < least):
        raise GeogamError(
            f"There are only {distinct} distinct values, too few for this smooth. Use a parametric "
            "term or factor()."
        )
    if k is None:
        if max(distinct, least) < default:
            warn(
                f"k was lowered from {default} to {max(distinct, least)}: there are only "
                f"{distinct} distinct values."
            )
        return max(min(default, distinct), least)
    k = whole_number("k", k, least, MAX_BASIS)
    if strict and k > distinct:
        raise GeogamError(f"k={k}, but there are only {distinct} distinct values. Lower k.")
    return k


def knot_points(knots: ArrayLike, dimension: int) -> Array:
    try:
        points = np.asarray(knots, dtype=float).reshape(np.shape(knots)[0], dimension)
    except (TypeError, ValueError, IndexError):
        points = np.array([np.nan])
    if not np.isfinite(points).all():
        raise GeogamError(f"knots= must be finite numbers with {dimension} column(s).")
    return points
