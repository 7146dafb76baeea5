"""Threads against throughput: how fast the RKA kernel runs for each q. ``rka-gpu bench`` calls this.

A report is a dictionary that maps onto JSON. docs/performance.md lists its fields.
"""

from __future__ import annotations

import os
import platform
import time
from collections.abc import Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, _nvml
from .._inputs import checks
from ._report import plot, save, table
from ._subject import Subject

__all__ = ["plot", "run", "save", "table"]

_FORMAT_VERSION = 1


def run(
    m: int = 100_000,
    n: int = 500,
    *,
    dtype: Any = "float64",
    backend: str = "auto",
    qs: Iterable[int] | None = None,
    threads: Iterable[int] | None = None,
    error: float = 1e-6,
    repeats: int = 5,
    seed: int = 0,
) -> dict[str, Any]:
    """Time Algorithm 1, draws included, on a consistent Gaussian m × n system.

    Parameters
    ----------
    qs : integers, optional
        Default: 1, 2, 4, … 65,536.
    threads : integers, optional
        Thread limits for the ``cpu`` back end. Default: one, half of them, and all.
    error : float
        The relative error of x at which the time to solution is taken.
    repeats : int
        Timed runs for each point. The report has their median and spread.
    """
    m, n, repeats = (checks.integer(*pair, 1) for pair in (("m", m), ("n", n), ("repeats", repeats)))
    qs = [checks.integer("qs", q, 1) for q in (2 ** np.arange(17) if qs is None else qs)]
    error, seed = checks.number("error", error), checks.integer("seed", seed, 0)
    if np.dtype(dtype).char not in "fdFD":
        raise ValueError(f"dtype must be float32, float64, complex64 or complex128, not {dtype}")
    if not qs or m < n:
        raise ValueError("qs is empty" if m >= n else f"m must be at least n, not {m} < {n}")
    # A small matrix first: it checks the back end, and its time is that of compiling or loading the kernels.
    started = time.perf_counter()
    warm = Subject(4, 2, dtype, backend, seed)
    limits = _thread_limits(warm.matrix.backend_name, threads)
    with warm.matrix.backend.active():
        warm.verify(warm.step(2), 2)
    compile_seconds = time.perf_counter() - started

    subject = Subject(m, n, dtype, backend, seed)
    device = getattr(subject.matrix.backend, "device", None)
    with (
        subject.matrix.backend.active(),
        _nvml.opened() if device else nullcontext() as nvml,
        np.errstate(all="ignore"),
    ):
        handle = nvml and device and nvml.handle(device.pci_bus_id)
        bandwidth, points = subject.bandwidth(repeats), []
        for q in qs:
            step = subject.step(q)
            needed = subject.iterations_to(error, step, q)
            for limit in limits:
                with _limited_to(limit):
                    subject.verify(step, q)
                    before = nvml.energy(handle) if nvml else None
                    times, rows = subject.iteration_times(step, q, repeats)
                rate = 1 / float(np.median(times))
                speed = rate * q * n * subject.A.itemsize / 1e9
                point = {
                    "q": q,
                    "threads": limit,
                    "iterations_per_s": rate,
                    "rows_per_s": rate * q,
                    "gb_per_s": speed,
                    "bandwidth_share": speed / bandwidth,
                    "spread": float(np.ptp(times)) * rate,
                    "iterations_to_error": needed,
                    "seconds_to_error": None if needed is None else needed / rate,
                }
                if nvml:
                    after = nvml.energy(handle)
                    used = None if before is None or after is None else (after - before) / rows
                    point["gpu"] = nvml.describe(handle) | {"joules_per_row": used}
                points.append(point)
    reached = [point for point in points if point["seconds_to_error"] is not None]
    return {
        "version": _FORMAT_VERSION,
        "rka_gpu": __version__,
        "backend": subject.matrix.backend_name,
        "hardware": (points[0]["gpu"]["name"] or "GPU of unknown name") if device else _processor(),
        "m": m,
        "n": n,
        "dtype": np.dtype(dtype).name,
        "error": error,
        "repeats": repeats,
        "compile_seconds": compile_seconds,
        "transfer_seconds": subject.transfer_seconds,
        "bandwidth_gb_per_s": bandwidth,
        "best_q": min(reached, key=lambda point: point["seconds_to_error"])["q"] if reached else None,
        "points": points,
    }


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    return f"{names[0].partition(':')[2].strip() if names else platform.machine()}, {os.cpu_count()} cores"


def _thread_limits(backend: str, threads: Iterable[int] | None) -> list[Any]:
    if backend != "cpu":
        if threads is not None:
            raise ValueError(f"threads applies to the cpu back end, not to {backend}")
        return [None]
    from ..backends.cpu import team

    limits = sorted({1, max(team.size() // 2, 1), team.size()}) if threads is None else list(threads)
    if not limits:
        raise ValueError("threads is empty")
    return [checks.integer("threads", limit, 1) for limit in limits]


def _limited_to(threads: int | None) -> Any:
    if threads is None:
        return nullcontext()
    from ..backends.cpu import team

    return team.limited_to(threads)
