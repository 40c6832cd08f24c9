"""The saved-file format: a zip of one JSON document and plain NumPy arrays.

Only dataclasses marked with `stored` can be written or read. Reading sets their fields and
calls no code that the file chooses.
"""

from __future__ import annotations

import dataclasses
import datetime
import json
import re
import zipfile
import zoneinfo
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from geogam.arrays import Array
from geogam.errors import GeogamError
from geogam.paths import PathLike, existing, replacing

FORMAT_VERSION = 3
_DOCUMENT = "geogam.json"
_CLASSES: dict[str, type] = {}
_NAMES: dict[type, str] = {}
_Class = TypeVar("_Class", bound=type)


def stored(name: str) -> Callable[[_Class], _Class]:
    """Allow a dataclass in saved files. Its `name` and field names become part of the format.

    A field added later has the metadata `{"since": version}`, and older files get its default,
    or the metadata's `"before"` if there is one.
    """

    def mark(cls: _Class) -> _Class:
        _CLASSES[name], _NAMES[cls] = cls, name
        return cls

    return mark


def _fields(cls: type) -> list[dataclasses.Field[object]]:
    return [field for field in dataclasses.fields(cls) if field.metadata.get("stored", True)]


def _default(field: dataclasses.Field[object]) -> object:
    if "before" in field.metadata:
        return field.metadata["before"]
    return (
        field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
    )


class _Writer:
    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.objects: list[dict[str, Any]] = []
        self.seen: dict[int, int] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if type(value) in _NAMES:
            return {"object": self._object(value)}
        kind, parts = self._take_apart(value)
        return {kind: self.encode(parts)}

    def _object(self, value: Any) -> int:
        if id(value) not in self.seen:
            fields = {f.name: self.encode(getattr(value, f.name)) for f in _fields(type(value))}
            self.seen[id(value)] = len(self.objects)
            self.objects.append({"class": _NAMES[type(value)], "fields": fields})
        return self.seen[id(value)]

    def _take_apart(self, value: Any) -> tuple[str, Any]:
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            self.arrays.append(value)
            return "array", len(self.arrays) - 1
        if sparse.issparse(value):
            value = sparse.csr_array(value)
            return "sparse", [value.data, value.indices, value.indptr, list(value.shape)]
        if isinstance(value, dict):
            return "dict", [[key, item] for key, item in value.items()]
        if isinstance(value, tuple):
            return "tuple", list(value)
        if isinstance(value, slice):
            return "slice", [value.start, value.stop]
        if isinstance(value, pd.Categorical):
            return "factor", [np.asarray(value.codes), value.categories, bool(value.ordered)]
        if isinstance(value, pd.RangeIndex):
            return "range", [value.start, value.stop, value.step, value.name]
        if isinstance(value, pd.MultiIndex):
            return "levels", [value.get_level_values(i) for i in range(value.nlevels)]
        if isinstance(value, pd.DatetimeIndex) and value.tz is not None:
            return "zoned index", [value.tz_convert(None), value.tz]
        if isinstance(value, datetime.tzinfo):
            return "zone", _zone_name(value)
        if isinstance(value, datetime.timedelta):
            return "duration", pd.Timedelta(value).isoformat()
        if isinstance(value, pd.Index):
            plain = isinstance(value.dtype, np.dtype) and value.dtype.kind != "O"
            return "index", [value.to_numpy() if plain else list(value), value.name]
        if isinstance(value, pd.Interval):
            return "interval", [value.left, value.right, value.closed]
        if isinstance(value, pd.Period):
            return "period", [value.ordinal, value.freqstr]
        if isinstance(value, datetime.date):
            return "time" if isinstance(value, datetime.datetime) else "date", value.isoformat()
        if value is pd.NA or value is pd.NaT:
            return "float", "nan"
        raise GeogamError(
            f"A value of type {type(value).__name__} cannot be saved. Keep labels, constants and "
            "the fields of your own smooths to numbers, text, dates and arrays."
        )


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


_REBUILD: dict[str, Callable[[Any], Any]] = {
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
}


def _checked_sparse(data: Array, indices: Array, indptr: Array, shape: list[int]) -> Any:
    matrix = sparse.csr_array((data, indices, indptr), shape=tuple(shape))
    matrix.check_format(full_check=True)
    return matrix


class _Reader:
    def __init__(self, archive: zipfile.ZipFile, version: int) -> None:
        self.archive, self.version = archive, version
        self.objects: list[Any] = []

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, parts),) = value.items()
        if kind == "object":
            return self.objects[parts]
        if kind == "array":
            with self.archive.open(f"{int(parts)}.npy") as member:
                return np.lib.format.read_array(member, allow_pickle=False)
        return _REBUILD[kind](self.decode(parts))

    def add_object(self, record: dict[str, Any]) -> None:
        cls = _CLASSES.get(record["class"])
        if cls is None:
            raise GeogamError(
                f"The file holds a {record['class']!r}, which is not known here. If it is your "
                "own smooth, register it before loading."
            )
        instance: Any = object.__new__(cls)
        for field in _fields(cls):
            is_newer = field.metadata.get("since", 0) > self.version
            value = _default(field) if is_newer else self.decode(record["fields"][field.name])
            object.__setattr__(instance, field.name, value)
        self.objects.append(instance)


def write(value: Any, path: PathLike) -> None:
    """Write `value` so that `path` holds either its old content or the whole new file."""
    writer = _Writer()
    root = writer.encode(value)
    document = {"version": FORMAT_VERSION, "objects": writer.objects, "root": root}
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_DOCUMENT, json.dumps(document), zipfile.ZIP_DEFLATED)
        for number, array in enumerate(writer.arrays):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


@contextmanager
def blaming_damage(path: PathLike) -> Iterator[None]:
    """A damaged file can make a reader fail in any way at all. Report each as damage."""
    try:
        yield
    except GeogamError:
        raise
    except Exception as error:
        raise GeogamError(
            f"{path} is truncated, damaged or not a geogam file ({error}). Save it again."
        ) from None


def read(path: PathLike) -> Any:
    """Read what `write` wrote, once every checksum is seen to be right."""
    with blaming_damage(path), zipfile.ZipFile(existing(path)) as archive:
        if (member := archive.testzip()) is not None:
            raise zipfile.BadZipFile(f"the checksum of {member} is wrong")
        document = json.loads(archive.read(_DOCUMENT))
        if document["version"] > FORMAT_VERSION:
            raise GeogamError(
                f"{path} was saved in format {document['version']} by a newer geogam; this one "
                f"reads up to format {FORMAT_VERSION}. Upgrade geogam."
            )
        reader = _Reader(archive, document["version"])
        for record in document["objects"]:
            reader.add_object(record)
        return reader.decode(document["root"])
