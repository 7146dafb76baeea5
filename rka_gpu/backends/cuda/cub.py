"""Keeping CuPy from compiling CUB's block reductions for the small sums and maxima of a call.

NVRTC takes seconds for each of those, and a fraction of a second for CuPy's plain reduction. They are only quicker on
long arrays, which go through `rka_reduce` or through CUB's device-wide routines, and those are compiled already.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar


class _Setting:
    """CuPy's list of accelerators, which holds for the process. The first call empties it; the last restores it."""

    lock = threading.Lock()
    calls = 0
    accelerators: ClassVar[list[Any]] = []


@contextmanager
def without_cub() -> Iterator[None]:
    """Within this context, CuPy's reductions use no accelerator that has to be compiled."""
    import cupy

    with _Setting.lock:
        if not _Setting.calls:
            _Setting.accelerators = cupy._core.get_reduction_accelerators()
            cupy._core.set_reduction_accelerators([])
        _Setting.calls += 1
    try:
        yield
    finally:
        with _Setting.lock:
            _Setting.calls -= 1
            if not _Setting.calls:
                cupy._core.set_reduction_accelerators(_Setting.accelerators)
