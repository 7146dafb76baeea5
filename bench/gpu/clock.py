"""Timing work on the GPU, and the copy that other rates are held against."""

from __future__ import annotations

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np


def timed(call: Callable[[], Any], repeats: int = 7, budget: float = 0.5, warm: bool = False) -> tuple[float, Any]:
    """Return the median seconds until the device has finished a call, over up to `repeats`, and the last answer.

    One call is made beforehand, since it may compile, unless all is known to be `warm`. Once one call has been timed,
    no other is begun beyond `budget` seconds.
    """
    import cupy

    wait = cupy.cuda.Device().synchronize
    times: list[float] = []
    if not warm:
        call()
    while len(times) < repeats and sum(times) < budget:
        wait()
        started = time.perf_counter()
        answer = call()
        wait()
        times.append(time.perf_counter() - started)
    return statistics.median(times), answer


def filled(shape: tuple[int, int], dtype: Any) -> Any:
    """Return a device matrix of normal numbers, in which a few thousand rows repeat. Zeros would run too quickly."""
    import cupy

    rows = np.random.default_rng(0).standard_normal((min(shape[0], 4096), shape[1]), dtype)
    return cupy.asarray(rows).take(cupy.arange(shape[0]) % len(rows), axis=0)


def large_bytes(rehearsal: bool) -> int:
    """Return the size of an array that takes far longer to read than a launch does, and is far beyond the L2 cache."""
    import cupy

    return 1 << 18 if rehearsal else min(4 << 30, cupy.cuda.Device().mem_info[1] // 8)


def copy_rate(rehearsal: bool) -> float:
    """Return the bandwidth of a copy within the device, in bytes read and written a second."""
    source = filled((large_bytes(rehearsal) // 4096, 512), np.float64)
    target = source.copy()
    return 2 * source.nbytes / timed(lambda: target.data.copy_from_device_async(source.data, source.nbytes))[0]
