"""Which class each kind of saved record is read into, and the passage between the two."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

from geogam.errors import GeogamError, listing
from geogam.storage.schemas import (
    EARLY_BASES,
    FORMAT_VERSION,
    SCHEMAS,
    USERS_RECORD,
    Field,
    fields_of,
)
from geogam.storage.types import ANYTHING, Context

_Class = TypeVar("_Class", bound=type)
_RECORDS: dict[str, tuple[type, dict[str, Field]]] = {}
_NAMES: dict[type, str] = {}


def stored(name: str, unsaved: Collection[str] = ()) -> Callable[[_Class], _Class]:
    """Read and write a dataclass as the record `name`, whose schema must cover all its fields but
    the `unsaved` ones. A method `after_loading` may work those out.
    """

    def mark(cls: _Class) -> _Class:
        own = {field.name for field in dataclasses.fields(cls)} - set(unsaved)
        fields = fields_of(SCHEMAS[name])
        if unmatched := own ^ {field.attribute or key for key, field in fields.items()}:
            raise TypeError(
                f"{cls.__name__} and the schema of {name!r} differ in {listing(sorted(unmatched))}."
                " See geogam/storage/schemas.py."
            )
        _RECORDS[name], _NAMES[cls] = (cls, fields), name
        return cls

    return mark


def stored_for_user(basis: str, cls: type) -> None:
    """A user's smooth has no schema. It is saved by its fields' names, apart from our records."""
    fields = {field.name: Field(ANYTHING) for field in dataclasses.fields(cls)}
    _RECORDS[USERS_RECORD + basis], _NAMES[cls] = (cls, fields), USERS_RECORD + basis


def record_name(value: object) -> str | None:
    """None for a value that is not saved as a record."""
    return _NAMES.get(type(value))


def take_apart(value: object) -> tuple[str, dict[str, object]]:
    """The record's name, and its values by their keys in the file."""
    name = _NAMES[type(value)]
    fields = _RECORDS[name][1]
    return name, {key: getattr(value, own.attribute or key) for key, own in fields.items()}


def put_together(name: str, values: Mapping[str, object], version: int) -> object:
    """The object that a record of some format `version` describes. Its class is never called."""
    basis = name.removeprefix("smooth ")
    if basis != name and version < EARLY_BASES.get(basis, 4):
        own = put_together(USERS_RECORD + basis, values, version)
        return put_together("user's smooth", {"smooth": own}, version)
    if name not in _RECORDS:
        raise GeogamError(
            f"The file holds a {name.replace(USERS_RECORD, 'smooth ')!r}, which is not known here. "
            "If it is your own smooth, register it before loading."
        )
    cls, fields = _RECORDS[name]
    expected = {key for key, field in fields.items() if field.since <= version}
    if name in SCHEMAS and (strays := set(values) - expected):
        raise ValueError(f"a {name!r} of format {version} has no {listing(sorted(strays))}")
    if lacking := expected - set(values):
        raise ValueError(f"a {name!r} lacks {listing(sorted(lacking))}")
    instance: object = object.__new__(cls)
    context = Context(record_name)
    for key, field in fields.items():
        value = values[key] if key in expected else copy.deepcopy(field.before)
        if field.upgrade is not None and version < FORMAT_VERSION:
            value = field.upgrade(value)
        if not field.type.accepts(value, context):
            raise ValueError(f"the {key!r} of a {name!r} is not {field.type.description}")
        object.__setattr__(instance, field.attribute or key, value)
    if name in SCHEMAS and hasattr(instance, "after_loading"):
        instance.after_loading()
    return instance
