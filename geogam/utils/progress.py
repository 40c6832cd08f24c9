"""Progress bars for long work."""

from __future__ import annotations

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_PROGRESS_DELAY = 2.0


class Bar:
    """It appears only once the work has taken a while."""

    def __init__(self, description: str, total: int | None) -> None:
        self._description, self._total = description, total
        self._done, self._due = 0, time.monotonic() + _PROGRESS_DELAY
        self._shown: tqdm | None = None
        self._lock = threading.Lock()

    def update(self, steps: int = 1) -> None:
        with self._lock:
            self._advance(steps)

    def _advance(self, steps: int) -> None:
        self._done += steps
        if self._shown is not None:
            self._shown.update(steps)
        elif time.monotonic() >= self._due:
            from tqdm import tqdm

            self._shown = tqdm(
                desc=self._description,
                total=self._total,
                initial=self._done,
                leave=False,
                unit=" steps",
                mininterval=0.5,
            )

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()


_OPEN: ContextVar[Bar | None] = ContextVar("the innermost bar", default=None)


@contextmanager
def progress(description: str, total: int | None = None) -> Iterator[Bar]:
    bar = Bar(description, total)
    token = _OPEN.set(bar)
    try:
        yield bar
    finally:
        _OPEN.reset(token)
        bar.close()


@contextmanager
def working_on(description: str) -> Iterator[None]:
    """A bar with no total, unless one is open already. `tick` moves it."""
    if _OPEN.get() is not None:
        yield
        return
    with progress(description):
        yield


def tick() -> None:
    """Say that a block of rows or a factorisation is done. A bar with a total is only redrawn."""
    if (bar := _OPEN.get()) is not None:
        bar.update(int(bar._total is None))
