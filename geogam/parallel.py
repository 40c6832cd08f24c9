"""Threads: ours over blocks of rows, and the BLAS library's over large matrices."""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

_Item, _Result = TypeVar("_Item"), TypeVar("_Result")


class _Blas:
    """Holds BLAS to one thread for as long as any caller, in any thread, asks for that."""

    def __init__(self) -> None:
        self.controller = ThreadpoolController().select(user_api="blas")
        self.lock, self.holders = threading.Lock(), 0
        self.limiter: Any = None
        self.allowed = 1

    @contextmanager
    def single(self) -> Iterator[int]:
        with self.lock:
            if self.holders == 0:
                counts = [library.num_threads for library in self.controller.lib_controllers]
                self.allowed, self.limiter = max(counts, default=1), self.controller.limit(limits=1)
            self.holders += 1
        try:
            yield self.allowed
        finally:
            with self.lock:
                self.holders -= 1
                if self.holders == 0:
                    self.limiter.restore_original_limits()


_blas = cache(_Blas)


def single_threaded_blas() -> Any:
    """A context for many small products, which BLAS threads only slow down."""
    return _blas().single()


def in_threads(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """Map in order, on as many threads as BLAS is allowed, up to 8."""
    if len(items) < 2:
        yield from map(function, items)
        return
    context = contextvars.copy_context()
    with single_threaded_blas() as allowed, ThreadPoolExecutor(min(allowed, 8)) as pool:
        yield from pool.map(lambda item: context.copy().run(function, item), items)
