"""The types that a saved record's fields may have. They are checked as a file is read."""

from __future__ import annotations

import datetime
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse


@dataclass
class Context:
    """What is known while one record is checked."""

    record_name: Callable[[object], str | None]
    lengths: dict[str, int] = field(default_factory=dict)
    """Axes that have the same name within a record must have the same length."""

    def has_shape(self, shape: tuple[int, ...], axes: tuple[str | int, ...]) -> bool:
        return len(shape) == len(axes) and all(
            length == (axis if isinstance(axis, int) else self.lengths.setdefault(axis, length))
            for length, axis in zip(shape, axes)
            if axis != "*"
        )


@dataclass(frozen=True)
class Type:
    description: str
    accepts: Callable[[object, Context], bool]

    def __or__(self, other: Type) -> Type:
        return Type(
            f"{self.description} or {other.description}",
            lambda value, context: self.accepts(value, context) or other.accepts(value, context),
        )


def instance(description: str, *classes: type) -> Type:
    return Type(description, lambda value, _: isinstance(value, classes))


def one_of(*allowed: str | int) -> Type:
    return Type(
        f"one of {', '.join(map(repr, allowed))}",
        lambda value, _: type(value) is type(allowed[0]) and value in allowed,
    )


def whole(least: int = 0, most: int = 2**62) -> Type:
    return Type(
        f"a whole number from {least}" + f" to {most}" * (most < 2**62),
        lambda value, _: type(value) is int and least <= value <= most,
    )


def _is_number(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind == "f"
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**62)


def between(low: float, high: float = np.inf) -> Type:
    """A finite number from `low` to `high`."""

    def accepts(value: object, _: Context) -> bool:
        number = np.asarray(value if _is_number(value) else np.nan)
        return bool(np.isfinite(number) and low <= number <= high)

    return Type(f"a number from {low:g} to {high:g}", accepts)


def _array(name: str, kinds: str, axes: tuple[str | int, ...]) -> Type:
    def accepts(value: object, context: Context) -> bool:
        if not isinstance(value, np.ndarray):
            return False
        return value.dtype.kind in kinds and context.has_shape(value.shape, axes)

    return Type(f"an array of {name} with the axes {axes}", accepts)


def numbers(*axes: str | int) -> Type:
    """Each axis is a length, a name for one, or "*" for any."""
    return _array("numbers", "fiu", axes)


def integers(*axes: str | int) -> Type:
    return _array("whole numbers", "iu", axes)


def flags(*axes: str | int) -> Type:
    return _array("truth values", "b", axes)


def records(axis: str) -> Type:
    """A structured array of floats."""
    array = _array("records", "V", (axis,))

    def accepts(value: object, context: Context) -> bool:
        fields = getattr(getattr(value, "dtype", None), "fields", None) or {}
        return {own[0].kind for own in fields.values()} == {"f"} and array.accepts(value, context)

    return Type(array.description, accepts)


def sparse_matrix(*axes: str | int) -> Type:
    return Type(
        f"a sparse matrix with the axes {axes}",
        lambda value, context: (
            isinstance(value, sparse.csr_array) and context.has_shape(value.shape, axes)
        ),
    )


def matrix(*axes: str | int) -> Type:
    """Dense or sparse."""
    return numbers(*axes) | sparse_matrix(*axes)


def list_of(item: Type, axis: str | int = "*") -> Type:
    def accepts(value: object, context: Context) -> bool:
        if not isinstance(value, list | tuple):
            return False
        is_whole = context.has_shape((len(value),), (axis,))
        return is_whole and all(item.accepts(own, context) for own in value)

    return Type(f"a list of ({item.description})", accepts)


def by_name(item: Type) -> Type:
    """A dict with text for keys."""
    return Type(
        f"a dict of ({item.description})",
        lambda value, context: (
            isinstance(value, dict)
            and all(
                isinstance(key, str) and item.accepts(own, context) for key, own in value.items()
            )
        ),
    )


def record(*names: str, description: str | None = None) -> Type:
    """Another record, of one of these kinds."""
    return Type(
        description or " or ".join(f"a {name!r} record" for name in names),
        lambda value, context: context.record_name(value) in names,
    )


ANYTHING = Type("anything", lambda *_: True)
NONE = instance("nothing", type(None))
TEXT = instance("text", str)
FLAG = Type("true or false", lambda value, _: type(value) in (bool, int) and value in (0, 1))
NUMBER = Type("a number", lambda value, _: _is_number(value))
FINITE, POSITIVE = between(-np.inf), between(1e-300)
WHOLE = whole()
INDEX = instance("an index", pd.Index)
LABEL = Type("a label", lambda value, _: pd.api.types.is_hashable(value))
ZONE = instance("a time zone", datetime.tzinfo) | NONE
