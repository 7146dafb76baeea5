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

    return ThreadpoolController().select(user_api="blas").lib_controllers


class _OneThread:
    """The setting belongs to the process. One thread at a time sets it, and the same thread puts it back."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.before: list[tuple[Any, int]] = []

    def restore(self) -> None:
        while self.before:
            library, threads = self.before[-1]
            library.set_num_threads(threads)
            self.before.pop()

    def after_fork(self) -> None:
        """The thread that held the limit is not in the child."""
        self.lock = threading.Lock()
        self.restore()

    @contextmanager
    def scope(self) -> Iterator[None]:
        if not (lock := self.lock).acquire(blocking=False):
            yield
            return
        try:
            for library in _libraries("scipy.linalg" in sys.modules):
                self.before.append((library, library.num_threads))
                library.set_num_threads(1)
            yield
        finally:
            self.restore()
            lock.release()


_ONE_THREAD, _ANY_THREADS = _OneThread(), nullcontext()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_ONE_THREAD.after_fork)


def threads_for(flops: float, threaded: bool = True) -> AbstractContextManager[None]:
    """The scope of BLAS or LAPACK calls of about that many flops. If they are many small ones, no threads pay."""
    return _ANY_THREADS if flops <= _LEAST_THREADED or (threaded and flops >= _WORTH_THREADS) else _ONE_THREAD.scope()
