"""Keeping BLAS to one thread for small work.

After a threaded call, BLAS's threads spin for about a tenth of a second, and take the cores from the next sweep.
That costs more than they save on anything but a large factorisation.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any

#: Up to this many flops BLAS starts no threads, so there is nothing to limit.
_LEAST_THREADED = 1e5
#: From this many flops on, threads save more than their spinning costs.
_WORTH_THREADS = 4e9


@cache
def _libraries(with_scipy: bool) -> Any:
    """Return a controller of the loaded BLAS libraries. SciPy brings its own, so `with_scipy` keys the cache."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The limit on BLAS's threads. It holds for the process, so one thread at a time sets it and puts it back."""

    lock = threading.Lock()
    held: Any = None  # the limiter in force, whose exit restores the setting

    @classmethod
    def after_fork(cls) -> None:
        """Lift the limit in a forked child, which lacks the thread that would have done so."""
        cls.lock = threading.Lock()
        held, cls.held = cls.held, None
        if held is not None:
            with held:  # leaving it restores the setting
                pass


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Limit.after_fork)


def threads_for(flops: float, threaded: bool = True) -> AbstractContextManager[None]:
    """Return the context for BLAS or LAPACK work of about `flops`: one thread, unless more would pay.

    Pass `threaded=False` if the work is many small calls, for which threads never pay.
    """
    threads_pay = threaded and flops >= _WORTH_THREADS
    return nullcontext() if flops <= _LEAST_THREADED or threads_pay else _one_thread()


@contextmanager
def _one_thread() -> Iterator[None]:
    """Hold BLAS to one thread, unless another caller is doing so already."""
    lock = _Limit.lock
    if not lock.acquire(blocking=False):
        yield
        return
    try:
        with _libraries("scipy.linalg" in sys.modules).limit(limits=1) as _Limit.held:
            yield
    finally:
        _Limit.held = None
        lock.release()
