"""The threads that run a kernel.

A kernel splits its work into a fixed list of tickets, and each thread takes the next one until none is left.
Results depend on the split alone, not on which threads turned up, so a busy pool slows a call but cannot
change or block it. Numba's own pools are not used: none that is always present survives both ``fork`` and
calls from several Python threads.
"""

from __future__ import annotations

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.np.ufunc import parallel

from .jit import FINISHED

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


class _Helpers:
    """A pool whose threads keep off the caller's core.

    Linux tends to wake a thread on the core of its waker, and moves it only after some milliseconds. By then a
    short kernel has run on one core.
    """

    def __init__(self) -> None:
        self._ids: list[int] = []
        self._steered: tuple[set[int], int] | None = None
        self._core = getattr(ctypes.PyDLL(None), "sched_getcpu", None) if sys.platform == "linux" else None
        self.pool = ThreadPoolExecutor(
            max(os.cpu_count() or 1, 4), "rka_gpu", initializer=lambda: self._ids.append(threading.get_native_id())
        )

    def steer(self) -> None:
        if self._core is None:
            return
        with suppress(OSError):  # a sandbox may forbid it
            allowed = os.sched_getaffinity(0)
            wanted = allowed - {self._core()} or allowed, len(self._ids)
            if wanted != self._steered:
                self._steered = wanted
                for thread in self._ids:
                    os.sched_setaffinity(thread, wanted[0])


_helpers = cache(_Helpers)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helpers.cache_clear)


def size() -> int:
    """The threads that a call may use: NUMBA_NUM_THREADS, or what numba.set_num_threads chose."""
    if limit := _limit.get():
        return limit
    # Asking Numba would start its pool, which nobody can have resized before it has started.
    started = getattr(parallel, "_is_initialized", False)
    return int(numba.get_num_threads() if started else numba.config.NUMBA_NUM_THREADS)


@contextmanager
def limited_to(threads: int | None) -> Iterator[None]:
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


def run(kernel: Callable[..., None], threads: int, *args: Any) -> None:
    """Call kernel(worker, counters, *args) on this thread and on up to threads − 1 others."""
    counters = np.zeros(2 * FINISHED, np.int64)
    if threads == 1:
        return kernel(0, counters, *args)
    jobs, held = [], [counters, *args]  # a cancelled job stays in the queue, and must not keep the arrays
    _helpers().steer()
    with suppress(RuntimeError):  # no new threads, as at interpreter exit: this one takes all tickets
        for worker in range(1, threads):
            jobs.append(_helpers().pool.submit(lambda worker: kernel(worker, *held), worker))
    kernel(0, counters, *args)
    for future in jobs:
        if not future.cancel():
            future.result()
    held.clear()
