"""Values to JSON and back. Arrays and stored objects are held apart, and named by number."""

from __future__ import annotations

import datetime
import re
import zipfile
import zoneinfo
from collections import deque
from collections.abc import Callable, Set, ValuesView
from decimal import Decimal
from typing import TypeAlias, TypedDict, cast
from uuid import UUID

import numpy as np
import pandas as pd
from scipy import sparse

from geogam.errors import GeogamError
from geogam.storage import registry
from geogam.utils.arrays import Array

Json: TypeAlias = "bool | int | float | str | list[Json] | dict[str, Json] | None"


Record = TypedDict("Record", {"class": str, "fields": dict[str, Json]})

_KNOWN_BY_TEXT: dict[str, type] = {"decimal": Decimal, "uuid": UUID, "complex": complex}

_WORTH_HALVING = 1000


class Writer:
    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.objects: list[Record] = []
        self.seen: dict[int, int] = {}

    def encode(self, value: object) -> Json:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if registry.record_name(value):
            return {"object": self._object(value)}
        kind, parts = self._take_apart(value)
        return {kind: self.encode(parts)}

    def _object(self, value: object) -> int:
        if id(value) not in self.seen:
            name, fields = registry.take_apart(value)
            encoded = {key: self.encode(own) for key, own in fields.items()}
            self.seen[id(value)] = len(self.objects)
            self.objects.append({"class": name, "fields": encoded})
        return self.seen[id(value)]

    def _take_apart(self, value: object) -> tuple[str, object]:
        if isinstance(value, np.ndarray) and value.dtype.kind not in "OT":
            self.arrays.append(value)
            return "array", len(self.arrays) - 1
        for take_apart in (_container_parts, _pandas_parts, _scalar_parts):
            if found := take_apart(value):
                return found
        if hasattr(value, "__array__") and np.ndim(values := np.asarray(value)) == 1:
            return self._take_apart(values)  # another library's vector
        raise GeogamError(
            f"A value of type {type(value).__name__} cannot be saved. Keep labels, constants and "
            "the fields of your own smooths to numbers, text, dates and arrays."
        )


def _container_parts(value: object) -> tuple[str, object] | None:
    if isinstance(value, np.ndarray):
        return "objects", [list(value.ravel()), list(value.shape)]
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        if rows.nnz > _WORTH_HALVING and (half := _upper_half(rows)) is not None:
            return "symmetric", half
        return "sparse", [rows.data, rows.indices, rows.indptr, list(rows.shape)]
    if isinstance(value, dict):
        return "dict", [[key, item] for key, item in value.items()]
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, Set):
        return "set", sorted(value, key=repr)
    if isinstance(value, range):
        return "steps", [value.start, value.stop, value.step]
    if isinstance(value, ValuesView | deque):
        return "tuple", list(value)
    if isinstance(value, slice):
        return "slice", [value.start, value.stop]
    return None


def _upper_half(matrix: sparse.csr_array) -> sparse.csr_array | None:
    """If the matrix is exactly symmetric, with the zeros that it stores."""
    turned = matrix.T.tocsr()
    if not all(
        np.array_equal(getattr(matrix, k), getattr(turned, k))
        for k in ("indptr", "indices", "data")
    ):
        return None
    return sparse.csr_array(sparse.triu(matrix, format="csr"))


def _whole(half: sparse.csr_array) -> sparse.csr_array:
    upper = half.tocoo()
    below = upper.row != upper.col
    places = np.r_[upper.row, upper.col[below]], np.r_[upper.col, upper.row[below]]
    return sparse.csr_array((np.r_[upper.data, upper.data[below]], places), half.shape)


def _pandas_parts(value: object) -> tuple[str, object] | None:
    if isinstance(value, pd.Categorical):
        return "factor", [np.asarray(value.codes), value.categories, bool(value.ordered)]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "values", pd.Index(value)
    if isinstance(value, pd.Series):
        return "series", [value.array, value.index, value.name]
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.MultiIndex):
        return "levels", [value.get_level_values(i) for i in range(value.nlevels)]
    if isinstance(value, pd.CategoricalIndex):
        return "index", [value.array, value.name]
    if isinstance(value, pd.DatetimeIndex) and value.tz is not None:
        return "zoned index", [value.tz_convert(None), value.tz]
    if isinstance(value, pd.Index):
        plain = isinstance(value.dtype, np.dtype) and value.dtype.kind != "O"
        return "index", [value.to_numpy() if plain else list(value), value.name]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, pd.Period):
        return "period", [value.ordinal, value.freqstr]
    return ("float", "nan") if value is pd.NA or value is pd.NaT else None


def _scalar_parts(value: object) -> tuple[str, object] | None:
    if isinstance(value, np.generic):
        return "scalar", np.array([value])
    if isinstance(value, datetime.tzinfo):
        return "zone", _zone_name(value)
    if isinstance(value, datetime.timedelta):
        return "duration", pd.Timedelta(value).to_timedelta64()
    if isinstance(value, datetime.datetime) and value.tzinfo is not None:
        return "zoned time", [value.isoformat(), value.tzinfo]
    if isinstance(value, datetime.date):
        return "time" if isinstance(value, datetime.datetime) else "date", value.isoformat()
    if isinstance(value, datetime.time):
        return "time of day", value.isoformat()
    if isinstance(value, bytes):
        return "bytes", value.hex()
    kinds = (kind for kind, cls in _KNOWN_BY_TEXT.items() if isinstance(value, cls))
    return next(((kind, str(value)) for kind in kinds), None)


def _zone_name(zone: datetime.tzinfo) -> str:
    """A fixed offset such as "UTC+01:00", or a name in the time zone database."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    name = re.sub(r"^tzfile\('(?:.*zoneinfo/)?(.*)'\)$", r"\1", str(zone))  # dateutil's spelling
    if name not in zoneinfo.available_timezones():
        raise GeogamError(
            f"The time zone {zone!r} has no name, and cannot be saved. Convert the times with "
            ".tz_convert('Region/City')."
        )
    return name


_REBUILD: dict[str, Callable[..., object]] = {
    "float": float,
    "sparse": lambda parts: _checked_sparse(*parts),
    "dict": dict,
    "tuple": tuple,
    "slice": lambda parts: slice(*parts),
    "factor": lambda parts: pd.Categorical.from_codes(parts[0], parts[1], ordered=parts[2]),
    "range": lambda parts: pd.RangeIndex(*parts[:3], name=parts[3]),
    "levels": pd.MultiIndex.from_arrays,
    "index": lambda parts: pd.Index(parts[0], name=parts[1], tupleize_cols=False),
    "interval": lambda parts: pd.Interval(*parts),
    "period": lambda parts: pd.Period(ordinal=parts[0], freq=parts[1]),
    "time": pd.Timestamp,
    "duration": pd.Timedelta,
    "zone": lambda name: pd.DatetimeTZDtype(tz=name).tz,
    "zoned index": lambda parts: parts[0].tz_localize("UTC").tz_convert(parts[1]),
    "date": datetime.date.fromisoformat,
    # Since format 4
    "objects": lambda parts: np.fromiter(parts[0], object).reshape(parts[1]),
    "set": frozenset,
    "steps": lambda parts: range(*parts),
    "values": lambda index: index.array,
    "series": lambda parts: pd.Series(parts[0], parts[1], name=parts[2]),
    "scalar": lambda array: array[0],
    "zoned time": lambda parts: pd.Timestamp(parts[0]).tz_convert(parts[1]),
    "time of day": datetime.time.fromisoformat,
    "bytes": bytes.fromhex,
    **_KNOWN_BY_TEXT,
    # Since format 9
    "symmetric": _whole,
}


def _checked_sparse(
    data: Array, indices: Array, indptr: Array, shape: list[int]
) -> sparse.csr_array:
    matrix = sparse.csr_array((data, indices, indptr), shape=tuple(shape))
    matrix.check_format(full_check=True)
    return matrix


class Reader:
    def __init__(self, archive: zipfile.ZipFile, version: int) -> None:
        self.archive, self.version = archive, version
        self.objects: list[object] = []

    def decode(self, value: Json) -> object:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, parts),) = value.items()
        if kind == "object":
            if not (type(parts) is int and 0 <= parts < len(self.objects)):
                raise ValueError(f"it refers to a record {parts!r} that is not before it")
            return self.objects[parts]
        if kind == "array":
            with self.archive.open(f"{int(cast(int, parts))}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        return _REBUILD[kind](self.decode(parts))

    def add_object(self, record: Record) -> None:
        fields = {key: self.decode(value) for key, value in record["fields"].items()}
        self.objects.append(registry.put_together(record["class"], fields, self.version))
