"""`Surv()`, which says between which times each row's event happened."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geogam.errors import GeogamError, listing
from geogam.formula.operators import in_days
from geogam.tables.columns import as_numbers, kind_of, typed
from geogam.utils.arguments import one_of
from geogam.utils.arrays import Array

_TYPES = ("right", "left", "counting", "interval", "interval2")


def surv(
    time: ArrayLike,
    time2: ArrayLike | None = None,
    event: ArrayLike | None = None,
    type: str | None = None,
    *,
    _state: dict[str, bool],
) -> Array:
    """Three columns: when the row entered, and the least and the greatest time of its event.

    The arguments are those of R's function. Without an entry the first column is −∞, and an open
    bound is infinite. `_state` keeps how the events were coded.
    """
    type = type or ("right" if time2 is None or event is None else "counting")
    if one_of("Surv: type", type, _TYPES) in ("right", "left") and event is None:
        time2, event = None, time2
    has_two_times = type not in ("right", "left")
    if (time2 is None) == has_two_times or (
        has_two_times and (event is None) != (type == "interval2")
    ):
        raise GeogamError(
            "Write Surv(time, event), Surv(start, stop, event), or Surv(lower, upper, "
            "type='interval2')."
        )
    first, never = _times(time), np.inf
    second, entry = first if time2 is None else _times(time2), np.full(len(first), -never)
    if type == "interval2":
        gaps = np.where(np.isnan(first) & np.isnan(second), np.nan, never)
        lower, upper = (
            np.where(np.isnan(first), -gaps, first),
            np.where(np.isnan(second), gaps, second),
        )
        return np.column_stack([entry, lower, upper])
    if type == "interval":  # 0 is right censored, 1 exact, 2 left censored and 3 an interval
        codes = _coded(_times(event), (0, 1, 2, 3))
        upper = np.select([codes == 0, codes == 3, codes > 0], [never, second, first], np.nan)
        return np.column_stack([entry, np.where(codes == 2, -never, first), upper])
    happened = np.ones(len(first)) if event is None else _events(event, _state)
    other = np.select(
        [happened == 1, happened == 0], [second, -never if type == "left" else never], np.nan
    )
    bounds = (other, second) if type == "left" else (second, other)
    return np.column_stack([first if type == "counting" else entry, *bounds])


def _times(values: object) -> Array:
    name = str(getattr(values, "name", None) or "Surv()'s time")
    return as_numbers(in_days(typed(values, name)), name)


def _events(values: ArrayLike, state: dict[str, bool]) -> Array:
    """One for an event. As in R, it may be coded 0 and 1, or 1 and 2, or be the second of a
    categorical's two levels.
    """
    column = typed(values, "Surv()'s event")
    if isinstance(column.dtype, pd.CategoricalDtype) and len(column.cat.categories) == 2:
        return np.where(column.isna(), np.nan, column.cat.codes)
    if kind_of(column) in ("text", "category"):
        found = column.dropna().unique()
        raise GeogamError(
            f"Surv()'s event holds labels ({listing(found)}). Say which is the event, as in "
            f"Surv(time, status == {listing(found[-1:])})."
        )
    codes = column.to_numpy(dtype=float, na_value=np.nan)
    from_one = state.setdefault("from one", bool((codes == 2).any() and not (codes == 0).any()))
    return _coded(codes, (1, 2) if from_one else (0, 1)) - from_one


def _coded(codes: Array, allowed: tuple[int, ...]) -> Array:
    if len(strays := np.setdiff1d(codes[~np.isnan(codes)], allowed)):
        raise GeogamError(
            f"Surv()'s event must be coded {listing(allowed)}, but it also has {strays[0]:g}. Say "
            "which is the event, as in Surv(time, status == 1)."
        )
    return codes
