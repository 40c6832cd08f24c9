"""Progress bars for long work."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

_PROGRESS_DELAY = 5.0


@contextmanager
def progress(
    description: str, total: int | None = None, delay: float | None = None
) -> Iterator[tqdm]:
    """A progress bar that appears only once the work has taken a few seconds."""
    delay = _PROGRESS_DELAY if delay is None else delay
    with tqdm(
        desc=description, total=total, delay=delay, leave=False, unit=" steps", mininterval=0.5
    ) as bar:
        yield bar
