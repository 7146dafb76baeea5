"""What the benchmarks share: made-up problems, timing, and reporting. Each problem is returned as (A, b)."""

from __future__ import annotations

import argparse
import os
import statistics
import time
import tracemalloc
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

from examples.ct import phantom
from rka_gpu import tomography
from rka_gpu.backends import AUTO_VARIABLE

#: The (m, n) on which the kernels are timed: middling, short and long rows, in 0.8 to 1.6 GB.
SHAPES = [(200_000, 500), (1_000_000, 100), (100_000, 2000)]
#: Threads draw a matrix in blocks of about this size, each from a stream of its own.
_BLOCK_ENTRIES = 1 << 22


def planted(
    m: int, n: int, condition: float = 1, noise: float = 0, k: int = 0, dtype: Any = np.float64
) -> tuple[Any, Any]:
    """Return Gaussian rows A, whose singular values fall geometrically by about `condition`, and b = A x + noise.

    x is random, and `noise` is relative to the size of A x. b is (m, k), or a vector if k is 0.
    """
    rng = np.random.default_rng(0)
    A = np.empty((m, n), dtype)
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    mix = (np.geomspace(1, 1 / condition, n)[:, None] * rotation).astype(dtype)

    def fill(block: Any, own: np.random.Generator) -> None:
        rows = own.standard_normal(block.shape, dtype)
        block[...] = rows @ mix if condition > 1 else rows

    blocks = np.array_split(A, 1 + A.size // _BLOCK_ENTRIES)
    with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(fill, blocks, rng.spawn(len(blocks))))
    fit = A @ rng.standard_normal((n, k) if k else n, dtype)
    return A, fit + float(noise * fit.std()) * rng.standard_normal(fit.shape, dtype)


def batch(systems: int, m: int, n: int, dtype: Any = np.float64, singular: bool = False) -> tuple[Any, Any]:
    """Return a batch of Gaussian systems with 10% noise. If `singular`, the last column is the sum of the first two."""
    A, b = planted(systems * m, n, noise=0.1, dtype=dtype)
    if singular:
        A[:, -1] = A[:, 0] + A[:, 1]
    return A.reshape(systems, m, n), b.reshape(systems, m)


def sparse_system(m: int, n: int, per_row: int, noise: float) -> tuple[Any, Any]:
    """Return a CSR matrix with `per_row` normal entries at random places in each row, and b with relative `noise`."""
    rng = np.random.default_rng(0)
    columns = rng.integers(n, size=m * per_row, dtype=np.int32)
    starts = np.arange(m + 1, dtype=np.int32) * per_row
    A = scipy.sparse.csr_array((rng.standard_normal(m * per_row), columns, starts), shape=(m, n))
    A.sum_duplicates()
    fit = A @ rng.standard_normal(n)
    return A, fit + noise * np.linalg.norm(fit) / np.sqrt(m) * rng.standard_normal(m)


def scanned(size: int, views: int) -> tuple[Any, Any]:
    """Return a parallel-beam CT scan of a square phantom, and its sinogram without noise."""
    A = tomography.parallel_beam(size, np.linspace(0, np.pi, views, endpoint=False), 3 * size // 2)
    return A, A @ phantom(size).ravel()


def _differences(n: int) -> Any:
    """Return the (n − 1, n) matrix of first differences."""
    return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))


def smoothing(n: int) -> tuple[Any, Any]:
    """Return a Whittaker smoother: noisy values, and a penalty on their second differences."""
    A = scipy.sparse.vstack([scipy.sparse.eye_array(n), 100 * _differences(n - 1) @ _differences(n)], format="csr")
    return A, np.pad(np.random.default_rng(0).standard_normal(n).cumsum(), (0, n - 2))


def slopes(side: int) -> tuple[Any, Any]:
    """Return a system for the heights on a square grid, given noisy differences of neighbours. The mean is free."""
    pair = _differences(side), scipy.sparse.eye_array(side)
    A = scipy.sparse.vstack([scipy.sparse.kron(*pair, "csr"), scipy.sparse.kron(*pair[::-1], "csr")], format="csr")
    return A, np.random.default_rng(0).standard_normal(A.shape[0])


def workers_and_firms(workers: int, firms: int, years: int = 3) -> tuple[Any, Any]:
    """Return the dummies of a panel, in which a tenth of the rows are at a random firm and not the worker's own."""
    rng = np.random.default_rng(0)
    m = workers * years
    has_moved = rng.random(m) < 0.1
    other_firm = rng.integers(firms, size=m)
    own_firm = rng.integers(firms, size=workers).repeat(years)
    firm = np.where(has_moved, other_firm, own_firm)
    columns = np.column_stack([np.arange(m) // years, workers + firm]).ravel()
    A = scipy.sparse.csr_array((np.ones(2 * m), columns, 2 * np.arange(m + 1)), (m, workers + firms))
    return A, rng.standard_normal(m)


def timed(call: Callable[[], Any], repeats: int = 5, budget: float = 3.0) -> tuple[float, Any]:
    """Return the median seconds of up to `repeats` calls after a first one, and the last call's answer.

    Calls stop once they have taken `budget` seconds. A first call that takes twice that is the only one, and counts.
    """
    times: list[float] = []
    while len(times) <= repeats and (sum(times) < budget or (len(times) == 1 and times[0] < 2 * budget)):
        if not times or times[-1] > 0.02:
            time.sleep(0.2)  # let the last contestant's threads fall asleep
        started = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:] or times), answer


def duration(seconds: float) -> str:
    """Return a time as text with three digits, in seconds or milliseconds."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def peak_bytes() -> int:
    """Return the peak resident memory of this process. It needs Linux."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def traced_bytes(call: Callable[[], Any]) -> int:
    """Make the call, and return its peak memory in NumPy's arrays and Python's objects, as `tracemalloc` sees it."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Run the parts of a benchmark that the command line names, or all of them. "auto" then means the CPU kernels."""
    os.environ.setdefault(AUTO_VARIABLE, "cpu")
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(named), help=", ".join(named))
    for name in parser.parse_args().parts:
        named[name]()
