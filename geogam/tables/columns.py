"""The few types that a column can have, whichever library or file it came from."""

from __future__ import annotations

import datetime
import decimal
import numbers
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Literal, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd
import shapely

from geogam.errors import GeogamError, listing
from geogam.tables.misread import are_codes, refuse_disguises
from geogam.tables.times import as_times, to_days
from geogam.utils.arrays import Array

Kind: TypeAlias = Literal[
    "number", "duration", "time", "category", "text", "geometry", "matrix", "other"
]
DATES = "dates"
"""The key in `Series.attrs` of times that were given as dates, and so are dates as levels."""
_KINDS_OF_DTYPE: dict[str, Kind] = {**dict.fromkeys("biuf", "number"), "m": "duration", "M": "time"}


def typed(values: object, name: str) -> pd.Series:
    """A vector of any library as a pandas column, numbered from 0, in one of the plain types.

    Those are NumPy's numbers, durations and times (nullable for whole numbers and truth values with
    gaps), zoned times, periods, categoricals, text, geometries, and a matrix's rows as lists or
    arrays.
    """
    column = _as_series(values)
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        is_exact = column.dtype.kind in "biu"
        column = column.astype(object) if is_exact else column.array.__arrow_array__().to_pandas()
    if column.dtype == object:
        column = _from_objects(column, name)
    if column.dtype.kind in "biuf" and not isinstance(column.dtype, np.dtype):
        if column.dtype.kind == "f":
            return pd.Series(column.to_numpy(column.dtype.numpy_dtype, na_value=np.nan))
        return column if column.hasnans else column.astype(column.dtype.numpy_dtype)
    return column


def _as_series(values: object) -> pd.Series:
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if isinstance(values, np.ndarray | pd.DataFrame) and values.ndim == 2:
        return pd.Series(list(np.asarray(values)), dtype=object)
    if isinstance(values, np.ndarray | list | tuple | pd.Index):
        return pd.Series(values)
    series = nw.from_native(values, series_only=True, pass_through=True)
    return _from_narwhals(series) if isinstance(series, nw.Series) else pd.Series(values)


def _from_narwhals(series: nw.Series) -> pd.Series:
    """Only Arrow's own columns go through Arrow, which polars users need not have."""
    dtype = series.dtype
    if series.implementation is nw.Implementation.PYARROW:
        return pd.Series(pd.arrays.ArrowExtensionArray(series.to_native()))
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), list(dtype.categories)))
    if isinstance(dtype, nw.Categorical):
        return pd.Series(pd.Categorical(series.to_list()))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_nested():
        return pd.Series(series.to_list(), dtype=object)
    return pd.Series(series.to_numpy())


def _from_objects(column: pd.Series, name: str) -> pd.Series:
    known = column.dropna()
    classes = set(map(type, known))

    def all_are(*allowed: type) -> bool:
        return all(issubclass(found, allowed) for found in classes)

    if classes and all_are(bool, np.bool_):
        return column.astype("boolean")
    if classes and all_are(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(column)
    if classes and all_are(numbers.Integral) and known.abs().max() < 2**63:
        return column.astype("Int64")
    if classes and all_are(numbers.Integral):  # identifiers, which floats would merge
        return column
    if all_are(numbers.Real, decimal.Decimal):
        return known.astype(float).reindex(column.index)
    if all_are(pd.Period):
        return pd.Series(pd.array(column.to_numpy()))
    if all_are(datetime.date, np.datetime64):
        column = as_times(column, name)
        column.attrs[DATES] = classes == {datetime.date}
    return column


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
    if kind_of(column) in ("geometry", "other"):
        held = "geometries" if kind_of(column) == "geometry" else f"{column.dtype} values"
        raise GeogamError(f"{name} holds {held}. Use real numbers or labels.")
    try:
        return pd.Categorical(column.dt.date if column.attrs.get(DATES) else column)
    except TypeError:
        raise GeogamError(f"{name} holds lists or other objects. Use numbers or labels.") from None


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
        for missed in np.flatnonzero(places < 0):
            places[missed] = spelled.get(_spelling(labels[missed]), -1)
    return places


def _spelling(label: Hashable) -> str:
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    if isinstance(label, datetime.date):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    return unicodedata.normalize("NFC", str(label))


def stacked(blocks: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Blocks of rows as one table. A categorical stays one, whatever levels each block has."""
    blocks = [block for block in blocks if len(block)] or blocks[:1]
    dtypes = {}
    for name in blocks[0].columns:
        own = [block[name].dtype for block in blocks]
        if all(isinstance(dtype, pd.CategoricalDtype) for dtype in own):
            levels = own[0].categories.append([dtype.categories for dtype in own[1:]]).unique()
            if all(dtype.categories.is_monotonic_increasing for dtype in own):
                levels = pd.Categorical(levels).categories
            dtypes[name] = pd.CategoricalDtype(levels, own[0].ordered)
    return pd.concat([block.astype(dtypes) for block in blocks])
