"""Keeping BLAS to one thread for small work.

After a threaded call, BLAS's threads spin for about a tenth of a second, and take the cores from the next sweep.
That costs more than they save on anything but a large factorisation.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

#: Below the first of these flops BLAS starts no threads, and above the second they are worth their spinning.
_LEAST_THREADED, _WORTH_THREADS = 1e5, 4e9


class _Limit:
    """The setting belongs to the process, so the first call to need it sets it, and the last one puts it back."""

    def __init__(self) -> None:
        self.lock, self.holders = threading.Lock(), 0
        self.libraries: list[Any] | None = None
        self.with_scipy = False
        self.before: list[tuple[Any, int]] = []

    def acquire(self) -> None:
        with self.lock:
            if self.libraries is None or self.with_scipy != ("scipy.linalg" in sys.modules):  # it brings its own BLAS
                self.with_scipy = "scipy.linalg" in sys.modules
                from threadpoolctl import ThreadpoolController

                self.libraries = ThreadpoolController().select(user_api="blas").lib_controllers
            if not self.holders:
                self.before = [(library, library.num_threads) for library in self.libraries]
                for library in self.libraries:
                    library.set_num_threads(1)
            self.holders += 1

    def release(self) -> None:
        with self.lock:
            self.holders -= 1
            if not self.holders:
                for library, threads in self.before:
                    library.set_num_threads(threads)

    def after_fork(self) -> None:
        """The threads that held the limit, or its lock, are not in the child."""
        self.lock = threading.Lock()
        if self.holders:
            self.holders = 1
            self.release()


_limit = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_limit.after_fork)


@contextmanager
def threads_for(flops: float, threaded: bool = True) -> Iterator[None]:
    """The scope of BLAS or LAPACK calls of about that many flops. If they are many small ones, no threads pay."""
    if flops <= _LEAST_THREADED or (threaded and flops >= _WORTH_THREADS):
        yield
        return
    _limit.acquire()
    try:
        yield
    finally:
        _limit.release()
