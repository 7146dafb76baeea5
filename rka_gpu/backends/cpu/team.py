"""The threads that run a kernel.

A kernel splits its work into a fixed list of numbered pieces, its *tickets*, and each thread takes the next one until
none is left. Results depend on the split alone, not on which threads turned up, so a busy pool slows a call but cannot
change or block it. Numba's own pools are not used: none that is always present survives both ``fork`` and calls from
several Python threads.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Any

import numba
import numpy as np

from .jit import FINISHED
from .tiers import NotCompiledError

_limit: ContextVar[int | None] = ContextVar("threads", default=None)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(os.cpu_count() or 1, 4), "rka_gpu")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def size() -> int:
    """Return how many threads a call may use: the limit of `limited_to`, or else Numba's number of threads.

    NUMBA_NUM_THREADS and `numba.set_num_threads` set Numba's number.
    """
    if limit := _limit.get():
        return limit
    try:
        numba.threading_layer()
    except ValueError:  # Numba's pool has not started, so nobody has resized it; `get_num_threads` would start it
        return int(numba.config.NUMBA_NUM_THREADS)
    return int(numba.get_num_threads())


@contextmanager
def limited_to(threads: int | None) -> Iterator[None]:
    """Use this many threads within the scope. None stands for Numba's number."""
    token = _limit.set(threads)
    try:
        yield
    finally:
        _limit.reset(token)


def run(kernel: Callable[..., None], threads: int, *args: Any) -> None:
    """Call kernel(worker, counters, *args) on this thread and on up to threads − 1 others.

    `worker` numbers the threads from 0, and `counters` is the shared array from which they take tickets. Raise
    `NotCompiledError` if no thread could run the kernel.
    """
    counters = np.zeros(2 * FINISHED, np.int64)
    if threads == 1:
        return kernel(0, counters, *args)
    jobs = []
    held = [counters, *args]  # cleared below: a cancelled job stays in the queue, and must not keep the arrays
    pool = _pool()
    try:
        for worker in range(1, threads):  # the context tells each thread whether it may compile
            jobs.append(pool.submit(copy_context().run, lambda worker: kernel(worker, *held), worker))
    except RuntimeError:  # no new threads, as at interpreter exit: this one takes all tickets
        pass
    except BaseException:  # Ctrl-C can leave a new thread unknown to the pool, and exit would wait for it
        _pool.cache_clear()
        pool.shutdown(wait=False)
        raise
    try:
        kernel(0, counters, *args)
        ran = True
    except NotCompiledError:
        ran = False
    # Another call may compile the kernel at any moment, so some threads can miss it while others take all tickets.
    for future in jobs:
        if not future.cancel():
            with suppress(NotCompiledError):
                future.result()
                ran = True
    held.clear()
    if not ran:
        raise NotCompiledError


def each(work: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    """Return [work(item) for item in items], computed on several threads. Stop at the first error, and raise it."""
    results: list[Any] = [None] * len(items)
    errors: list[BaseException] = []
    tickets = iter(range(len(items)))

    def take_turns(worker: int, counters: Any) -> None:
        try:
            while not errors and (ticket := next(tickets, None)) is not None:
                results[ticket] = work(items[ticket])
        except BaseException as error:
            errors.append(error)

    run(take_turns, min(size(), len(items)))
    if errors:
        raise errors[0]
    return results
