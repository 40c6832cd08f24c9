"""Which class each kind of saved record is read into, and the passage between the two."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

from geogam.errors import GeogamError, listing
from geogam.storage.schemas import FORMAT_VERSION, SCHEMAS, Field

_Class = TypeVar("_Class", bound=type)
_RECORDS: dict[str, tuple[type, list[Field]]] = {}
_NAMES: dict[type, str] = {}


def stored(name: str, unsaved: Collection[str] = ()) -> Callable[[_Class], _Class]:
    """Read and write a dataclass as the record `name`, whose schema must cover all its fields but
    the `unsaved` ones. A user's class has no schema, and is saved by its fields' names.
    """

    def mark(cls: _Class) -> _Class:
        own = [field.name for field in dataclasses.fields(cls) if field.name not in unsaved]
        schema = SCHEMAS[name] if cls.__module__.startswith("geogam.") else own
        fields = [Field(entry) if isinstance(entry, str) else entry for entry in schema]
        if unmatched := set(own) ^ {field.attribute or field.key for field in fields}:
            raise TypeError(
                f"{cls.__name__} and the schema of {name!r} differ in {listing(sorted(unmatched))}."
                " See geogam/storage/schemas.py."
            )
        _RECORDS[name], _NAMES[cls] = (cls, fields), name
        return cls

    return mark


def is_stored(value: object) -> bool:
    return type(value) in _NAMES


def take_apart(value: object) -> tuple[str, dict[str, object]]:
    """The record's name, and its values by their keys in the file."""
    name = _NAMES[type(value)]
    return name, {own.key: getattr(value, own.attribute or own.key) for own in _RECORDS[name][1]}


def put_together(name: str, values: Mapping[str, object], version: int) -> object:
    """The object that a record of some format `version` describes. Its class is never called."""
    if name not in _RECORDS:
        raise GeogamError(
            f"The file holds a {name!r}, which is not known here. If it is your own smooth, "
            "register it before loading."
        )
    cls, fields = _RECORDS[name]
    instance: object = object.__new__(cls)
    for field in fields:
        value = values[field.key] if field.since <= version else copy.deepcopy(field.before)
        if field.upgrade is not None and version < FORMAT_VERSION:
            value = field.upgrade(value)
        object.__setattr__(instance, field.attribute or field.key, value)
    return instance
