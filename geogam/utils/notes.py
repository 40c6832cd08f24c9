"""Remarks on a fit: kept as its notes, and issued as warnings where they need attention."""

from __future__ import annotations

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from geogam.errors import GeogamError, GeogamWarning

PACKAGE_FOLDER = str(Path(__file__).parents[1]) + os.sep
_CONTEXTLIB = contextlib.__file__
_NOTES: ContextVar[list[tuple[str, bool]] | None] = ContextVar("notes", default=None)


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
