"""Take a vector out of any library, as a pandas column, without losing a digit.

Left to themselves, the libraries turn whole numbers with a gap into floats, which merge
identifiers above 2**53.
"""

from __future__ import annotations

import numbers
import sys
from collections.abc import Container
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geogam.utils.arrays import Array
from geogam.utils.lazy import nw

if TYPE_CHECKING:
    import pyarrow

DATES = np.dtype("datetime64[s]")
EXACT_FLOATS = 2**53
"""A float holds every whole number below this."""


def as_series(values: object) -> pd.Series:
    """The values, numbered from 0. Those of Arrow and polars arrive in pandas' own types."""
    if isinstance(values, np.ndarray | pd.DataFrame) and values.ndim == 2:
        return pd.Series(list(np.asarray(values)), dtype=object)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu":
        return whole_numbers(values.filled(0), np.ma.getmaskarray(values))
    if isinstance(values, list | tuple):
        return _from_list(values)
    if is_arrow(values):
        return _from_arrow(values)
    if isinstance(values, pd.Series):
        return _from_pandas(values)
    if isinstance(values, np.ndarray | pd.api.extensions.ExtensionArray):
        return _from_pandas(pd.Series(values))
    series = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(series, nw.Series):
        return _from_narwhals(series)
    return _from_pandas(pd.Series(values))


def from_arrow_batch(batch: pyarrow.RecordBatch, labels: Container[str]) -> pd.DataFrame:
    """The columns that will be the rows' `labels` have the types that pandas gives an index."""
    columns = {
        name: array.to_pandas() if name in labels else _from_arrow(array)
        for name, array in zip(batch.schema.names, batch.columns)
    }
    return pd.DataFrame(columns, pd.RangeIndex(batch.num_rows), copy=False)


def is_arrow(values: object) -> bool:
    """Whether this is one of Arrow's own vectors."""
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(values, arrow.Array | arrow.ChunkedArray)


def whole_numbers(values: Array, gaps: Array | None = None) -> pd.Series:
    """Integers in 64 bits: signed unless they are too large, and nullable if any is missing."""
    is_huge = values.dtype == np.uint64 and values.max(initial=0) >= 2**63
    wide = values if is_huge else values.astype(np.int64, copy=False)
    has_gaps = gaps is not None and gaps.any()
    return pd.Series(pd.arrays.IntegerArray(wide, gaps) if has_gaps else wide, copy=False)


def _from_pandas(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        return _from_arrow(column.array.__arrow_array__())
    index = column.index
    if not (
        isinstance(index, pd.RangeIndex) and (index.start, index.step, index.name) == (0, 1, None)
    ):
        column = column.reset_index(drop=True)
    return column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column


def _from_list(values: list[object] | tuple[object, ...]) -> pd.Series:
    """pandas makes floats of whole numbers with a gap. Here they stay whole."""
    column = pd.Series(values)
    first = column.first_valid_index() if column.dtype.kind == "f" else None
    if first is None or not isinstance(values[first], numbers.Integral):
        return column
    gaps, filled = column.isna().to_numpy(), column.fillna(0).to_numpy()
    if np.abs(filled).max() >= EXACT_FLOATS:
        return pd.Series(values, dtype=object)
    whole = filled.astype(np.int64)
    return whole_numbers(whole, gaps) if gaps.any() and (whole == filled).all() else column


def _from_arrow(array: pyarrow.Array | pyarrow.ChunkedArray) -> pd.Series:
    from pyarrow import types

    if types.is_date(array.type):
        return array.to_pandas(date_as_object=False).astype(DATES).rename(None)
    if not array.null_count or not (types.is_integer(array.type) or types.is_boolean(array.type)):
        return array.to_pandas(date_as_object=False).rename(None)
    gaps = np.asarray(array.is_null())
    if types.is_boolean(array.type):
        return pd.Series(pd.arrays.BooleanArray(np.asarray(array.fill_null(False)), gaps))
    return whole_numbers(np.asarray(array.fill_null(0)), gaps)


def _from_narwhals(series: nw.Series) -> pd.Series:
    """This does not go through Arrow, which polars users need not have."""
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), list(dtype.categories)))
    if isinstance(dtype, nw.Categorical):
        return pd.Series(pd.Categorical(series.to_list()))
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        instants = series.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_nested() or isinstance(dtype, nw.Int128 | nw.UInt128):
        return pd.Series(series.to_list(), dtype=object)
    if dtype.is_integer() and series.null_count():
        return whole_numbers(series.fill_null(0).to_numpy(), series.is_null().to_numpy())
    return pd.Series(series.to_numpy())
