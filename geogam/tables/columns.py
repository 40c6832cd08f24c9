"""The few types that a column can have, whichever library or file it came from."""

from __future__ import annotations

import datetime
import decimal
import numbers
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError, listing
from geogam.tables.libraries import EXACT_FLOATS, as_series, whole_numbers
from geogam.tables.misread import are_codes, are_long_numbers, refuse_disguises
from geogam.tables.times import ISO, are_dates, as_times, to_days
from geogam.utils.arrays import Array
from geogam.utils.notes import warn

Kind: TypeAlias = Literal[
    "number", "duration", "time", "category", "text", "geometry", "matrix", "other"
]
_KINDS_OF_DTYPE: dict[str, Kind] = {**dict.fromkeys("biuf", "number"), "m": "duration", "M": "time"}


def typed(values: object, name: str) -> pd.Series:
    """A vector of any library as a pandas column, numbered from 0, in one of the plain types.

    Those are floats, 64-bit whole numbers and truth values (both nullable if they have gaps),
    durations, times, periods, categoricals, text, geometries, and a matrix's rows as lists or
    arrays. A date is its midnight. Whole numbers beyond 64 bits stay Python's.
    """
    column = as_series(values)
    if column.dtype == object:
        column = _from_objects(column, name)
    dtype = column.dtype
    if dtype.kind not in "biuf" or dtype in (np.float64, np.float32, np.int64, np.bool_):
        return column
    plain = dtype if isinstance(dtype, np.dtype) else dtype.numpy_dtype
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(np.promote_types(plain, np.float32), na_value=np.nan))
    if dtype.kind == "b":
        return column if column.hasnans else column.astype(bool)
    return whole_numbers(column.to_numpy(plain, na_value=0), column.isna().to_numpy())


def _from_objects(column: pd.Series, name: str) -> pd.Series:
    known = column.dropna()
    classes = set(map(type, known))

    def all_are(*allowed: type) -> bool:
        return all(issubclass(found, allowed) for found in classes)

    if not classes:
        return pd.Series(np.full(len(column), np.nan))
    if all_are(bool, np.bool_):
        return column.astype("boolean")
    if all_are(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(column)
    if all_are(numbers.Integral) or (all_are(decimal.Decimal) and all(map(_has_no_point, known))):
        return _from_integers(list(map(int, known))).set_axis(known.index).reindex(column.index)
    if all_are(numbers.Real, decimal.Decimal):
        return known.astype(float).reindex(column.index)
    if all_are(pd.Period):
        return pd.Series(pd.array(column.to_numpy()))
    if classes == {datetime.date}:
        codes, dates = pd.factorize(column)
        return pd.Series(np.array([*dates, "NaT"], "datetime64[D]")[codes])
    return as_times(column, name) if all_are(datetime.date, np.datetime64) else column


def _has_no_point(number: decimal.Decimal) -> bool:
    return number.same_quantum(1)


def _from_integers(integers: list[int]) -> pd.Series:
    """In the first type that holds them all and has room for gaps."""
    for dtype in (np.int64, np.uint64):
        with suppress(OverflowError):
            return pd.Series(pd.array(np.array(integers, dtype)))
    return pd.Series(integers, dtype=object)


def with_room_for_gaps(column: pd.Series) -> pd.Series:
    """A column that a join can add missing values to, without turning it into floats."""
    return column.convert_dtypes() if column.dtype.kind in "biu" else column


def warn_of_rounded_labels(column: pd.Series, name: str) -> None:
    """NumPy's whole numbers cannot have gaps, so identifiers with one may have become floats."""
    if column.dtype.kind == "f" and column.hasnans and column.abs().max() >= EXACT_FLOATS:
        warn(
            f"{name} holds floats too large to keep every digit, so distinct labels may have "
            "merged. Read it as text, or with pandas' dtype 'Int64'."
        )


def spelled_numbers(column: pd.Series) -> pd.Series:
    """Text that is all digits, such as "07", as whole numbers; any other column as it is."""
    if kind_of(column) != "text" or not are_codes(column[:100].dropna()):
        return column
    places, codes = pd.factorize(column)
    if not are_codes(codes):
        return column
    return typed(_from_integers(list(map(int, codes))).reindex(places), str(column.name))


def kind_of(column: pd.Series) -> Kind:
    """What a `typed` column holds."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(dtype, pd.PeriodDtype):
        return "time"
    if dtype.kind in _KINDS_OF_DTYPE:
        return _KINDS_OF_DTYPE[dtype.kind]
    first = column.first_valid_index()
    if dtype.name == "geometry" or isinstance(column.get(first), shapely.Geometry):
        return "geometry"
    if isinstance(column.get(first), np.ndarray | list):
        return "matrix"
    content = pd.api.types.infer_dtype(column)
    return "number" if content == "integer" else "other" if content == "complex" else "text"


def as_numbers(column: pd.Series, name: str) -> Array:
    """A `typed` column as floats, with durations in days."""
    kind = kind_of(column)
    if kind == "duration":
        return to_days(column)
    if kind != "number":
        values = pd.Index(column.dropna().astype(object).drop_duplicates().tolist())
        if len(values) and not (pd.api.types.is_numeric_dtype(values) or are_codes(values)):
            refuse_disguises(name, values, numbers_needed=True)
            raise GeogamError(f"{name} must hold numbers, not {listing(values, 3)}.")
        return column.dropna().astype(object).astype(float).reindex(column.index).to_numpy()
    return column.to_numpy(dtype=float, na_value=np.nan)


def as_matrix(column: pd.Series, name: str) -> Array:
    """A column of rows as a matrix. A missing row is all NaN."""
    known = column.notna().to_numpy()
    try:
        rows = np.array(column[known].tolist(), dtype=float)
    except (TypeError, ValueError):
        rows = np.zeros(0)
    if rows.ndim != 2:
        raise GeogamError(f"{name} holds lists, which must all be equally many numbers.")
    matrix = np.full((len(column), rows.shape[1]), np.nan)
    matrix[known] = rows
    return matrix


def as_labels(column: pd.Series, name: str) -> pd.Categorical:
    """A `typed` column as a factor with the levels it has, sorted unless they had an order."""
    kind = kind_of(column)
    if kind in ("geometry", "other"):
        held = "geometries" if kind == "geometry" else f"{column.dtype} values"
        raise GeogamError(f"{name} holds {held}. Use real numbers or labels.")
    try:
        factor = pd.Categorical(column)
    except TypeError:
        raise GeogamError(f"{name} holds lists or other objects. Use numbers or labels.") from None
    levels = factor.categories
    if kind == "text" and are_long_numbers(levels):  # as a text file gives identifiers
        return factor.reorder_categories(sorted(levels, key=int))
    if levels.dtype.kind not in "biuM":
        return factor
    plain = typed(levels, name)
    levels = pd.Index(plain.dt.date if are_dates(plain) else plain)
    return pd.Categorical.from_codes(factor.codes, levels, factor.ordered)


def places_among(labels: Iterable[Hashable], levels: Sequence[Hashable]) -> Array:
    """Where each label stands among the levels, or -1.

    A label that is not there as it is may be there in another type, as files and libraries change
    them: 12 and "12", a date and its midnight, an accent joined to its letter or apart.
    """
    exact = {level: place for place, level in enumerate(levels)}
    labels = list(labels)
    places = np.array([exact.get(label, -1) for label in labels], dtype=np.int64)
    if (places < 0).any():
        spellings = pd.Series(range(len(levels)), [_spelling(level) for level in levels])
        spelled = spellings[~spellings.index.duplicated(keep=False)].to_dict()
        are_floats = all(isinstance(level, float) for level in levels)
        for missed in np.flatnonzero(places < 0):
            word = _spelling(labels[missed])
            places[missed] = spelled.get(word, -1)
            if places[missed] < 0 and word.removeprefix("-").isdecimal():
                # "07" is the number 7, and a level that is a float has lost its last digits.
                places[missed] = exact.get(float(word) if are_floats else int(word), -1)
    return places


def _spelling(label: Hashable) -> str:
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    if isinstance(label, datetime.date) or (isinstance(label, str) and ISO.fullmatch(label)):
        with suppress(ValueError):
            label = pd.Timestamp(label)
    return unicodedata.normalize("NFC", str(label)).replace(" 00:00:00", "")


def stacked(blocks: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Blocks of rows as one table, with the types that it would have had as one block."""
    blocks = [block for block in blocks if len(block)] or blocks[:1]
    common = {name: _common_type([block[name] for block in blocks]) for name in blocks[0].columns}
    dtypes = {name: dtype for name, dtype in common.items() if dtype is not None}
    return pd.concat([block.astype(dtypes) for block in blocks])


def _common_type(parts: list[pd.Series]) -> pd.CategoricalDtype | type[object] | None:
    """The type for the parts of a column, or None if joining them as they are loses nothing."""
    own = [part.dtype for part in parts]
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in own):
        levels = own[0].categories.append([dtype.categories for dtype in own[1:]]).unique()
        if all(dtype.categories.is_monotonic_increasing for dtype in own):
            levels = pd.Categorical(levels).categories
        return pd.CategoricalDtype(levels, own[0].ordered)
    # Signed beside unsigned would become floats, and so would either beside a part of only gaps.
    kinds = {part.dtype.kind for part in parts}
    if kinds in ({"i", "u"}, {"i", "f"}, {"u", "f"}, {"i", "u", "f"}):
        has_floats = any(part.dtype.kind == "f" and part.notna().any() for part in parts)
        return None if has_floats else object
    return None
