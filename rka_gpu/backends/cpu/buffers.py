"""Arrays as the CPU kernels take them, and how many threads some work is worth."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from ..base import Host
from . import team

#: Work is counted in entries of A, at about a nanosecond each. This much repays waking a thread.
WAKE_WORK = 200_000
_LINE = 64


def threads_for(work: float) -> int:
    return 1 if work < 2 * WAKE_WORK else min(team.size(), int(work // WAKE_WORK))


def affordable_parts(threads: int, entries: int, sums: int) -> int:
    """Each part has that many sums of its own, and together those stay near the size of a sparse A."""
    return min(threads, max(2, entries // (2 * sums)))


def frozen(array: Host) -> Host:
    """A read-only view. Numba would compile again for each mix of writable and read-only arguments."""
    view = array.view()
    view.flags.writeable = False
    return view


@cache
def _absent(dtype: Any, ndim: int) -> Host:
    return frozen(np.empty((1,) + (0,) * (ndim - 1), dtype))


def given(array: Host | None, dtype: Any, ndim: int) -> Host:
    """An input for a kernel, where an absent one is a single system with no rows."""
    return _absent(dtype, ndim) if array is None else frozen(np.ascontiguousarray(array, dtype))


def private(threads: int, shape: tuple[int, ...], dtype: Any) -> Host:
    """Zeroed scratch for each thread, aligned to a cache line."""
    if math.prod(shape) < 64:  # too small for alignment to repay its set-up
        return np.zeros((threads, *shape), dtype)
    size = threads * math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _LINE
    return raw[start : start + size].view(dtype).reshape(threads, *shape)


def partial_sums(threads: int, like: Host) -> Host:
    """Such vectors for each thread, with a gap: the first and the last column of a sparse A are often both full."""
    return private(threads, (len(like), padded(like.shape[1]) + 4 * _LINE // like.itemsize), like.dtype)


def padded(n: int, multiple: int = 8) -> int:
    """By default, a length at which each of several vectors starts on a cache line."""
    return -(-n // multiple) * multiple


def spare(n: int) -> int:
    """Unused vectors of length n that keep two threads' sums out of each other's cache lines."""
    return -(-16 // n) if n < 1024 else 0
