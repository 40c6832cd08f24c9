"""`values %in% collection`, for a collection from any library."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geogam.errors import GeogamError, listing
from geogam.tables.columns import as_numbers, kind_of, places_among, typed
from geogam.tables.libraries import is_arrow
from geogam.tables.sources import is_table
from geogam.tables.times import as_times, in_zone
from geogam.utils.arrays import Array
from geogam.utils.lazy import nw

_SINGLE_VALUES = (
    *(str, bytes, numbers.Number, np.generic),
    *(datetime.date, datetime.timedelta, pd.Period, pd.Interval),
)
_TRUTH = {"True": 1, "TRUE": 1, "False": 0, "FALSE": 0}


def members_of(collection: object) -> pd.Series:
    """A collection's members as a `typed` column. As in R, a single value is a collection too."""
    members = typed(_as_vector(collection), "The right side of %in%")
    if kind_of(members) == "category":
        members = typed(members.astype(object), "The right side of %in%")
    if members.dtype == object:
        for member in members.dropna():
            if not isinstance(member, _SINGLE_VALUES):
                raise GeogamError(
                    f"The right side of %in% holds a {type(member).__name__}. Give it single "
                    "values: numbers, text or times."
                )
    return members


def _as_vector(collection: object) -> object:
    if isinstance(collection, _SINGLE_VALUES):
        return [collection]
    if isinstance(collection, Mapping):
        raise GeogamError("The right side of %in% is a dict. Give its .keys() or its .values().")
    if isinstance(collection, np.ndarray):
        return collection.ravel()
    library = nw.from_native(collection, series_only=True, pass_through=True)
    if isinstance(library, nw.Series) or is_arrow(collection):
        return collection
    if isinstance(collection, pd.Index | pd.api.extensions.ExtensionArray):
        return collection
    if not is_table(collection):
        if hasattr(collection, "compute"):  # Dask's and xarray's vectors
            computed = collection.compute()
            return computed if isinstance(computed, pd.Series | pd.Index) else np.ravel(computed)
        if isinstance(collection, Collection):
            return list(collection)
    raise GeogamError(
        f"The right side of %in% is a {type(collection).__name__}. Give a collection of values, "
        "such as c('a', 'b'), a list, a set or one column."
    )


def among(values: ArrayLike, collection: object) -> pd.Series | bool:
    """Whether each value is a member. A missing one is only if a member is missing too."""
    column = typed(values if np.ndim(values) else [values], "The left side of %in%")
    members, gaps = members_of(collection), column.isna().to_numpy()
    found = np.zeros(len(column), dtype=bool)
    if members.notna().any() and not gaps.all():
        found = _is_member(column, members.dropna())
    found = np.where(gaps, members.hasnans, found)
    return pd.Series(found) if np.ndim(values) else bool(found[0])


def _is_member(column: pd.Series, members: pd.Series) -> Array:
    if column.dtype.kind == "M":
        members = in_zone(as_times(members, "%in%"), column.dt.tz, "%in%")
    elif column.dtype.kind == "m":
        return np.isin(as_numbers(column, "%in%"), as_numbers(members, "The right side of %in%"))
    elif column.dtype.kind in "biuf":
        members = _as_numbers_like(column, members)
    else:
        codes, labels = pd.factorize(column)
        return (places_among(labels, members.drop_duplicates().tolist()) >= 0)[codes]
    return column.isin(members).to_numpy(dtype=bool)


def _as_numbers_like(column: pd.Series, members: pd.Series) -> Array:
    """The members that a column's type can hold, in that type, so that comparing is exact."""
    if members.dtype.kind not in "biuf":
        members = pd.Series([_number(member) for member in members], dtype=object)
    if column.dtype.kind == "f":
        return members.to_numpy(column.dtype)
    if column.dtype.kind == "b":
        return np.array([truth for truth in (False, True) if (members == int(truth)).any()])
    dtype = np.uint64 if column.dtype.kind == "u" else np.int64
    if members.dtype == dtype:
        return members.to_numpy()
    least, most = np.iinfo(dtype).min, np.iinfo(dtype).max
    return np.array([int(m) for m in members.tolist() if least <= m <= most and m % 1 == 0], dtype)


def _number(member: object) -> float:
    if isinstance(member, int | float):
        return member
    word = str(member)
    try:
        return _TRUTH[word] if word in _TRUTH else int(word) if word.isdecimal() else float(word)
    except ValueError:
        raise GeogamError(
            f"%in% looks for {listing([member])} among numbers, where it cannot be. Give numbers."
        ) from None
