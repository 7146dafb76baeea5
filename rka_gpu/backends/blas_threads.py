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

#: Below the first of these flops BLAS starts no threads, and above the second they are worth their spinning.
_LEAST_THREADED, _WORTH_THREADS = 1e5, 4e9


@cache
def _libraries(with_scipy: bool) -> Any:
    """SciPy brings its own BLAS, so they are looked for again once it has been imported."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The setting belongs to the process. One thread at a time sets it, and the same thread puts it back."""

    lock = threading.Lock()
    held: Any = None

    @classmethod
    def after_fork(cls) -> None:
        """The thread that held the limit is not in the child."""
        cls.lock, held, cls.held = threading.Lock(), cls.held, None
        if held is not None:
            with held:
                pass


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_Limit.after_fork)


def threads_for(flops: float, threaded: bool = True) -> AbstractContextManager[None]:
    """The scope of BLAS or LAPACK calls of about that many flops. If they are many small ones, no threads pay."""
    return nullcontext() if flops <= _LEAST_THREADED or (threaded and flops >= _WORTH_THREADS) else _one_thread()


@contextmanager
def _one_thread() -> Iterator[None]:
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
