"""Checks of single arguments, whose errors name the argument and what it may be."""

from __future__ import annotations

import numbers
from collections.abc import Collection
from typing import Any, TypeAlias, TypeVar

import numpy as np

from geogam.errors import GeogamError, listing, suggestion

Unchecked: TypeAlias = Any
"""An argument just as the user gave it. Whatever finally uses it checks it."""

_Choice = TypeVar("_Choice")


def one_of(name: str, value: Unchecked, allowed: Collection[_Choice]) -> _Choice:
    """Return `value` if it is allowed."""
    is_scalar = isinstance(value, str | numbers.Number | np.bool_ | None)
    if not (is_scalar and value in allowed):
        raise GeogamError(
            f"{name}={value!r} is not available; use one of {listing(allowed, 30)}."
            + suggestion(value, allowed)
        )
    return value


def whole_number(name: str, value: Unchecked, low: int, high: int) -> int:
    """Return `value` as an int if it is a whole number within the limits."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and value == int(value)):
        raise GeogamError(f"{name}={value!r} must be a whole number from {low} to {high:,}.")
    return int(value)


def number_between(name: str, value: Unchecked, low: float, high: float = float("inf")) -> float:
    """Return `value` as a float if it lies strictly between the limits."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low < value < high):
        upper = f" and below {high:g}" if high < float("inf") else ""
        raise GeogamError(f"{name}={value!r} must be a number above {low:g}{upper}.")
    return float(value)


def seed_sequence(seed: Unchecked) -> np.random.SeedSequence:
    try:
        return np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise GeogamError(f"seed={seed!r} must be a whole number, zero or more, or None.") from None


def true_or_false(name: str, value: object) -> bool:
    return bool(one_of(name, value, (True, False)))


def side_stream(random: np.random.Generator, *key: int) -> np.random.Generator:
    """A stream that is fixed by another's seed and a key, whatever has been drawn from that one."""
    seed = random.bit_generator.seed_seq
    assert isinstance(seed, np.random.SeedSequence)
    return np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=key))
