"""Threads: ours over blocks of rows, and the BLAS library's over large matrices."""

from __future__ import annotations

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from geogam.errors import GeogamError
from geogam.utils.progress import tick
from geogam.utils.scratch import empty_pools

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_WORTH_THREADS = 1500
"""Below this order threads gain little on idle cores, and lose a great deal on busy ones."""
_IN_WORKER = contextvars.ContextVar("in a worker thread", default=False)
_IS_OVERLAPPING = contextvars.ContextVar("among tasks that overlap", default=False)


def _threads_without_blas() -> int:
    """What the usual variables allow, or else every core: for a BLAS that cannot be asked, such as
    Apple's Accelerate.
    """
    for name in ("OPENBLAS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS", "OMP_NUM_THREADS"):
        if (value := os.environ.get(name, "")).isdecimal() and int(value):
            return int(value)
    return cpu_count()


def cpu_count() -> int:
    import joblib  # slow to import, and seldom needed

    return int(joblib.cpu_count())


class _Blas:
    """Holds BLAS to one thread for as long as any caller, in any thread, asks for that.

    NumPy and SciPy each bring a pool of BLAS threads, and the idle pool's spinning can slow a mix
    of their calls several times over. So fits run single-threaded, except for large single calls.
    """

    def __init__(self) -> None:
        self.controller = ThreadpoolController().select(user_api="blas")
        self.lock, self.holders = threading.Lock(), 0
        self.restore: Callable[[], object] = lambda: None
        self.allowed = 1

    @property
    def is_alone(self) -> bool:
        """Whether only one thread is allowed, as far as is known."""
        return self.holders > 0 and self.allowed == 1

    @contextmanager
    def single(self) -> Iterator[int]:
        with self.lock:
            if self.holders == 0:
                counts = [library.num_threads for library in self.controller.lib_controllers]
                self.allowed = max(counts) if counts else _threads_without_blas()
                self.restore = self.controller.limit(limits=1).restore_original_limits
            self.holders += 1
        try:
            yield self.allowed
        finally:
            with self.lock:
                self.holders -= 1
                if self.holders == 0:
                    self.restore()
                    empty_pools()


_blas = cache(_Blas)


@contextmanager
def numerics() -> Iterator[None]:
    """Use one BLAS thread, and silence floating-point warnings: the code checks its own values."""
    try:
        with np.errstate(all="ignore"), _blas().single():
            yield
    except MemoryError as error:
        raise GeogamError(
            f"This needs more memory than the machine has free ({error}). Ask for "
            "fewer rows, draws or coefficients, or fit from a file with bam()."
        ) from None


@contextmanager
def large_algebra(size: float) -> Iterator[None]:
    """Inside `numerics`, give BLAS its threads back for a matrix operation of this order."""
    blas = _blas()
    if size < _WORTH_THREADS or not blas.holders or _IN_WORKER.get() or _IS_OVERLAPPING.get():
        yield
        return
    with blas.controller.limit(limits=blas.allowed):
        yield


def in_threads(
    function: Callable[[_Item], _Result], items: Sequence[_Item], worthwhile: bool = True
) -> Iterator[_Result]:
    """Map in order, on as many threads as are allowed, up to 8."""
    if len(items) < 2 or not worthwhile or _IN_WORKER.get() or _blas().is_alone:
        for item in items:
            yield function(item)
            if not _IN_WORKER.get():
                tick()
        return
    context = contextvars.copy_context()
    context.run(_IN_WORKER.set, True)
    with _blas().single() as allowed, ThreadPoolExecutor(min(allowed, 8)) as pool:
        # Only a few results are made ahead of their use, since each may be large.
        ahead: deque[Future[_Result]] = deque()
        for item in items:
            ahead.append(pool.submit(context.copy().run, function, item))
            if len(ahead) > 2 * min(allowed, 8):
                yield ahead.popleft().result()
                tick()
        while ahead:
            yield ahead.popleft().result()
            tick()


def _cores() -> int:
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


class Tasks:
    """Starts work on a thread of its own, or without a `pool` does it at once."""

    def __init__(self, pool: ThreadPoolExecutor | None) -> None:
        self._pool = pool

    def start(self, work: Callable[[], _Result]) -> Callable[[], _Result]:
        """Returns a function that waits for the result."""
        if self._pool is None:
            result = work()
            return lambda: result
        return self._pool.submit(contextvars.copy_context().run, work).result


@contextmanager
def overlapping(worthwhile: bool = True) -> Iterator[Tasks]:
    """Run a few tasks beside a block of code, so that they fill the gaps in its use of the cores.

    Each may use `in_threads` in full. So they run in turn if the user has limited the threads.
    """
    with _blas().single() as allowed:
        if not worthwhile or allowed < max(min(_cores(), 16), 2) or _IN_WORKER.get():
            yield Tasks(None)
            return
        token = _IS_OVERLAPPING.set(True)
        try:
            with ThreadPoolExecutor() as pool:
                yield Tasks(pool)
        finally:
            _IS_OVERLAPPING.reset(token)
