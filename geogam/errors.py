"""The errors and warnings geogam raises, and helpers that word them."""

from __future__ import annotations

import contextlib
import difflib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

PACKAGE_FOLDER = str(Path(__file__).parent) + os.sep
_CONTEXTLIB = contextlib.__file__
_NOTES: ContextVar[list[tuple[str, bool]] | None] = ContextVar("notes", default=None)


class GeogamError(ValueError):
    """Bad input. The message names the term, column or value, and the remedy."""


class GeogamWarning(UserWarning):
    """The result stands, but something about it needs the user's attention."""


def note(message: str, warning: bool = False) -> None:
    """Pass a remark to whoever is `collecting_notes`; with no collector, only warnings show."""
    notes = _NOTES.get()
    if notes is not None:
        notes.append((message, warning))
    elif warning:
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith((PACKAGE_FOLDER, _CONTEXTLIB)):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, GeogamWarning, stacklevel=level)


def warn(message: str) -> None:
    """Note something that the user should also see at once, as a `GeogamWarning`."""
    note(message, warning=True)


@contextlib.contextmanager
def collecting_notes() -> Iterator[list[tuple[str, bool]]]:
    """Hold back notes and warnings as (message, is a warning) pairs."""
    notes: list[tuple[str, bool]] = []
    token = _NOTES.set(notes)
    try:
        yield notes
    finally:
        _NOTES.reset(token)


@contextlib.contextmanager
def recording_notes() -> Iterator[list[str]]:
    """Fill a list with the distinct notes from a block of code, and then issue its warnings."""
    messages: list[str] = []
    with collecting_notes() as notes:
        yield messages
    for message, warning in dict.fromkeys(notes):
        messages.append(message)
        note(message, warning)


@contextlib.contextmanager
def about(subject: str) -> Iterator[None]:
    """Name the subject, such as a term, in the errors and notes from a block of code."""
    try:
        with collecting_notes() as notes:
            yield
    except GeogamError as error:
        raise GeogamError(f"{subject}: {error}") from None
    for message, warning in notes:
        note(f"{subject}: {message}", warning)


def suggestion(name: object, candidates: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest candidate, or nothing."""
    lowered = {str(candidate).lower(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    return f" Did you mean {lowered[close[0]]!r}?" if close else ""


def listing(values: Iterable[object], limit: int = 8) -> str:
    """Quote the first few values."""
    shown = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more


def one_of(name: str, value: Any, allowed: Collection[Any]) -> Any:
    """Return `value` if it is allowed."""
    if not isinstance(value, str | numbers.Number | np.bool_ | None) or value not in allowed:
        raise GeogamError(
            f"{name}={value!r} is not available; use one of {listing(allowed, 30)}."
            + suggestion(value, allowed)
        )
    return value


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    """Return `value` as an int if it is a whole number within the limits."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low <= value <= high and value == int(value)):
        raise GeogamError(f"{name}={value!r} must be a whole number from {low} to {high:,}.")
    return int(value)


def number_between(name: str, value: Any, low: float, high: float = float("inf")) -> float:
    """Return `value` as a float if it lies strictly between the limits."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and low < value < high):
        upper = f" and below {high:g}" if high < float("inf") else ""
        raise GeogamError(f"{name}={value!r} must be a number above {low:g}{upper}.")
    return float(value)


def seed_sequence(seed: Any) -> np.random.SeedSequence:
    try:
        return np.random.SeedSequence(seed)
    except (TypeError, ValueError):
        raise GeogamError(f"seed={seed!r} must be a whole number, zero or more, or None.") from None
