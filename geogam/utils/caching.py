"""A cached property for objects that threads share."""

from __future__ import annotations

import functools
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Self, TypeVar

_Value = TypeVar("_Value")


class _OncePerObject(functools.cached_property[_Value]):  # noqa: TID251
    """A thread waits for another that is working out the same object's value, and for no other.

    Python 3.11's own makes all the objects of a class take turns, so that two blocks' designs are
    never built at once. Later versions have no lock, and every thread may do the same dear work.
    """

    def __init__(self, function: Callable[..., _Value]) -> None:
        super().__init__(function)
        self._locks: dict[int, threading.RLock] = {}

    def __get__(self, instance: object, owner: type | None = None) -> Self | _Value:  # type: ignore[override]
        if instance is None:
            return self
        values, name = vars(instance), str(self.attrname)
        with self._locks.setdefault(id(instance), threading.RLock()):
            try:
                if name in values:
                    return values[name]
                return values.setdefault(name, self.func(instance))
            finally:
                self._locks.pop(id(instance), None)


if TYPE_CHECKING:
    from functools import cached_property  # noqa: TID251
else:
    cached_property = _OncePerObject

__all__ = ["cached_property"]
