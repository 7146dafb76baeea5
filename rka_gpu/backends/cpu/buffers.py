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
#: The bytes in a cache line.
_CACHE_LINE = 64


def threads_for(work: float) -> int:
    """Return how many threads the work is worth. Work is counted in entries of A."""
    return 1 if work < 2 * WAKE_WORK else min(team.size(), int(work // WAKE_WORK))


def affordable_parts(threads: int, entries: int, sums: int) -> int:
    """Return how many parts to split a sparse A into, if each part needs `sums` numbers of its own.

    There is at most one part for each thread. Beyond two, their sums together take at most half of A's `entries`.
    """
    return min(threads, max(2, entries // (2 * sums)))


def frozen(array: Host) -> Host:
    """Return a read-only view. Numba would compile again for each mix of writable and read-only arguments."""
    view = array.view()
    view.flags.writeable = False
    return view


@cache
def _absent(dtype: Any, ndim: int) -> Host:
    """Return the read-only array of shape (1, 0, …, 0) that stands for an argument of None."""
    return frozen(np.empty((1,) + (0,) * (ndim - 1), dtype))


def given(array: Host | None, dtype: Any, ndim: int) -> Host:
    """Return an input for a kernel, contiguous and read-only. None becomes a single system with no rows."""
    return _absent(dtype, ndim) if array is None else frozen(np.ascontiguousarray(array, dtype))


def private(threads: int, shape: tuple[int, ...], dtype: Any) -> Host:
    """Return a zeroed (threads, *shape) array. Unless it is tiny, it starts on a cache line."""
    if math.prod(shape) < 64:  # too small for alignment to repay its set-up
        return np.zeros((threads, *shape), dtype)
    size = threads * math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(threads, *shape)


def partial_sums(threads: int, like: Host) -> Host:
    """Return zeroed vectors like the rows of `like` for each thread, with a gap after each vector.

    The first and the last column of a sparse A are often both full, so without the gap threads would share cache lines.
    """
    gap = 4 * _CACHE_LINE // like.itemsize
    return private(threads, (len(like), padded(like.shape[1]) + gap), like.dtype)


def padded(n: int, multiple: int = 8) -> int:
    """Round n up to a multiple. By default, vectors of doubles of that length fill whole cache lines."""
    return -(-n // multiple) * multiple


def spare(n: int) -> int:
    """Return how many unused vectors of length n keep two threads' sums out of each other's cache lines.

    They cover two lines of doubles. Long vectors get none, since so little of them could be shared.
    """
    return -(-16 // n) if n < 1024 else 0
