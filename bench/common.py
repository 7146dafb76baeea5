"""What the benchmarks share: made-up problems, timing, and reporting."""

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

SHAPES = [(200_000, 500), (1_000_000, 100), (100_000, 2000)]
#: Threads draw a matrix in blocks of about this size, each from a stream of its own.
_BLOCK_ENTRIES = 1 << 22


def planted(
    m: int, n: int, condition: float = 1, noise: float = 0, k: int = 0, dtype: Any = np.float64
) -> tuple[Any, Any]:
    """Gaussian rows with geometric singular values, and b with that share of noise; k columns of it, if not 0."""
    rng, A = np.random.default_rng(0), np.empty((m, n), dtype)
    mix = (np.geomspace(1, 1 / condition, n)[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0]).astype(dtype)

    def fill(block: Any, own: np.random.Generator) -> None:
        rows = own.standard_normal(block.shape, dtype)
        block[...] = rows @ mix if condition > 1 else rows

    blocks = np.array_split(A, 1 + A.size // _BLOCK_ENTRIES)
    with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(fill, blocks, rng.spawn(len(blocks))))
    fit = A @ rng.standard_normal((n, k) if k else n, dtype)
    return A, fit + float(noise * fit.std()) * rng.standard_normal(fit.shape, dtype)


def batch(systems: int, m: int, n: int, dtype: Any = np.float64, singular: bool = False) -> tuple[Any, Any]:
    """Gaussian systems with 10% noise. If they are `singular`, the last column is the sum of the first two."""
    A, b = planted(systems * m, n, noise=0.1, dtype=dtype)
    if singular:
        A[:, -1] = A[:, 0] + A[:, 1]
    return A.reshape(systems, m, n), b.reshape(systems, m)


def sparse_system(m: int, n: int, per_row: int, noise: float) -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    columns, starts = (
        rng.integers(n, size=m * per_row, dtype=np.int32),
        np.arange(m + 1, dtype=np.int32) * per_row,
    )
    A = scipy.sparse.csr_array((rng.standard_normal(m * per_row), columns, starts), shape=(m, n))
    A.sum_duplicates()
    fit = A @ rng.standard_normal(n)
    return A, fit + noise * np.linalg.norm(fit) / np.sqrt(m) * rng.standard_normal(m)


def scanned(size: int, views: int) -> tuple[Any, Any]:
    """A parallel-beam CT scan."""
    A = tomography.parallel_beam(size, np.linspace(0, np.pi, views, endpoint=False), 3 * size // 2)
    return A, A @ phantom(size).ravel()


def _differences(n: int) -> Any:
    return scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))


def smoothing(n: int) -> tuple[Any, Any]:
    """A Whittaker smoother: noisy values, and a penalty on their second differences."""
    A = scipy.sparse.vstack([scipy.sparse.eye_array(n), 100 * _differences(n - 1) @ _differences(n)], format="csr")
    return A, np.pad(np.random.default_rng(0).standard_normal(n).cumsum(), (0, n - 2))


def slopes(side: int) -> tuple[Any, Any]:
    """Heights on a square grid from noisy differences of neighbours, which leave their mean open."""
    pair = _differences(side), scipy.sparse.eye_array(side)
    A = scipy.sparse.vstack([scipy.sparse.kron(*pair, "csr"), scipy.sparse.kron(*pair[::-1], "csr")], format="csr")
    return A, np.random.default_rng(0).standard_normal(A.shape[0])


def workers_and_firms(workers: int, firms: int, years: int = 3) -> tuple[Any, Any]:
    """The dummies of a panel, in which a tenth of the rows are at another firm than the worker's own."""
    rng, m = np.random.default_rng(0), workers * years
    firm = np.where(rng.random(m) < 0.1, rng.integers(firms, size=m), rng.integers(firms, size=workers).repeat(years))
    columns = np.column_stack([np.arange(m) // years, workers + firm]).ravel()
    A = scipy.sparse.csr_array((np.ones(2 * m), columns, 2 * np.arange(m + 1)), (m, workers + firms))
    return A, rng.standard_normal(m)


def timed(call: Callable[[], Any], repeats: int = 5, budget: float = 3.0) -> tuple[float, Any]:
    """The median seconds of warm calls, and the answer. A call that takes the whole budget runs once."""
    times: list[float] = []
    while len(times) <= repeats and (sum(times) < budget or (len(times) == 1 and times[0] < 2 * budget)):
        if not times or times[-1] > 0.02:
            time.sleep(0.2)  # let the last contestant's threads fall asleep
        started = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:] or times), answer


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def peak_bytes() -> int:
    """The most memory that this process has held."""
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def traced_bytes(call: Callable[[], Any]) -> int:
    """The most memory that a call has in NumPy's arrays and Python's objects at once."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """The command line of a benchmark: the names of some of its parts, or none for all. It times the CPU kernels."""
    os.environ.setdefault(AUTO_VARIABLE, "cpu")
    named, parser = {part.__name__: part for part in parts}, argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(named), help=", ".join(named))
    for name in parser.parse_args().parts:
        named[name]()
