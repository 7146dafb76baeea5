"""The benchmark of ``rka-gpu bench``: how fast RKA runs, and how soon it reaches a given error, for each q.

`run` returns a report: a dictionary that maps onto JSON, with a *point* for each q (the rows in an iteration) and limit
on the threads. Each point is checked against the NumPy reference before it is timed. Its time to the error is the
iterations that reached the error, times the median time of one iteration.

`_systems.py` makes the system, `_subject.py` times RKA on it, and `_report.py` presents the report.
"""

from __future__ import annotations

import os
import platform
import time
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__, _nvml
from .._inputs import checks
from .._inputs.loading import timed_backend
from .._kaczmarz.tuning import check_momentum
from . import _systems
from ._report import Point, plot, quickest, save, table, too_noisy
from ._subject import Subject, Trial

__all__ = ["plot", "run", "save", "table"]

#: The report's field `version`, by which a reader of stored reports knows their layout.
_FORMAT_VERSION = 1


def run(
    m: int = 100_000,
    n: int = 500,
    *,
    dtype: Any = "float64",
    condition: float = 1.0,
    matrix: Any = None,
    momentum: bool | float = False,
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
    condition : float
        The factor by which the singular values of the made-up A fall.
    matrix : array, sparse matrix or path, optional
        An A of your own, in place of one made from `m`, `n`, `dtype` and `condition`.
    momentum : bool or float
        Also time `rka`'s `momentum`.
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
    error = checks.number("error", error)
    seed = checks.integer("seed", seed, 0)
    if np.dtype(dtype).char not in "fdFD":
        raise ValueError(f"dtype must be float32, float64, complex64 or complex128, not {dtype}")
    condition = checks.number("condition", condition)
    momentum = check_momentum(momentum, "auto")
    if condition < 1 or (condition > 1 and matrix is not None):
        clash = " with a matrix" if condition > 1 else ""
        raise ValueError(f"condition must be at least 1, and is for a made-up A, not {condition}{clash}")
    if not qs:
        raise ValueError("qs is empty")
    if m < n and matrix is None:
        raise ValueError(f"m must be at least n, not {m} < {n}")
    backend = timed_backend(backend, {"matrix": matrix})
    given = None if matrix is None else _systems.on_matrix(matrix, backend, seed)

    # A small matrix first: it checks the back end, and its time is that of compiling or loading the kernels.
    started = time.perf_counter()
    warm = Subject(_systems.made_up(4, 2, given.A.dtype if given else dtype, 1, seed), backend, seed)
    limits = _thread_limits(warm.matrix.backend_name, threads)
    with warm.matrix.backend.active(), np.errstate(all="ignore"):
        Trial(warm, 2, False).verify()
    compile_seconds = time.perf_counter() - started

    with np.errstate(all="ignore"):
        subject = Subject(given or _systems.made_up(m, n, dtype, condition, seed), backend, seed)
    device = getattr(subject.matrix.backend, "device", None)
    with (
        subject.matrix.backend.active(),
        _nvml.opened() if device else nullcontext() as nvml,
        np.errstate(all="ignore"),
    ):
        meter = (nvml, nvml.handle(device.pci_bus_id)) if nvml and device else None
        bandwidth = subject.bandwidth(repeats)
        points: list[Point] = []
        with_momentum: list[Point] = []
        for q in qs:  # the two methods take turns, so that a drift of the machine's speed meets both
            points += _points(Trial(subject, q, False), limits, error, repeats, bandwidth, meter)
            if momentum:
                with_momentum += _points(Trial(subject, q, momentum), limits, error, repeats, bandwidth, meter)
    best, best_with_momentum = quickest(points), quickest(with_momentum)
    return {
        "version": _FORMAT_VERSION,
        "rka_gpu": __version__,
        "backend": subject.matrix.backend_name,
        "hardware": (points[0]["gpu"]["name"] or "GPU of unknown name") if device else _processor(),
        "m": subject.matrix.m,
        "n": subject.matrix.n,
        "dtype": subject.A.dtype.name,
        "condition": None if given else condition,
        "momentum": momentum,
        "error": error,
        "repeats": repeats,
        "compile_seconds": compile_seconds,
        "transfer_seconds": subject.transfer_seconds,
        "bandwidth_gb_per_s": bandwidth,
        "best_q": best and best["q"],
        "best_q_with_momentum": best_with_momentum and best_with_momentum["q"],
        "too_noisy": too_noisy(points) or too_noisy(with_momentum),
        "points": points,
        "points_with_momentum": with_momentum,
    }


def _points(
    trial: Trial, limits: list[int | None], error: float, repeats: int, bandwidth: float, meter: Any
) -> Iterator[Point]:
    """Yield the trial's point for each limit on the threads. `meter` is (NVML, the GPU's handle), or None."""
    needed = trial.iterations_to(error)
    nvml, handle = meter or (None, None)
    for limit in limits:
        with _limited_to(limit):
            trial.verify()
            joules_before = nvml.energy(handle) if nvml else None
            drawn_before = trial.drawn
            times = trial.iteration_times(repeats)
        rate = 1 / float(np.median(times))
        gb_per_s = rate * trial.q * trial.subject.bytes / trial.matrix.m / 1e9
        point = {
            "q": trial.q,
            "threads": limit,
            "iterations_per_s": rate,
            "rows_per_s": rate * trial.q,
            "gb_per_s": gb_per_s,
            "bandwidth_share": gb_per_s / bandwidth,
            "spread": float(np.ptp(times)) * rate,  # the range of the times over their median
            "iterations_to_error": needed,
            "seconds_to_error": None if needed is None else needed / rate,
        }
        if nvml:
            joules_after = nvml.energy(handle)
            joules_per_row = None
            if joules_before is not None and joules_after is not None:
                joules_per_row = (joules_after - joules_before) / (trial.drawn - drawn_before)
            point["gpu"] = nvml.describe(handle) | {"joules_per_row": joules_per_row}
        yield point | {"iterations_in_theory": trial.iterations_in_theory(error)}


def _processor() -> str:
    """Return the CPU's model and its number of cores."""
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    model = names[0].partition(":")[2].strip() if names else platform.machine()
    return f"{model}, {os.cpu_count()} cores"


def _thread_limits(backend: str, threads: Iterable[int] | None) -> list[int | None]:
    """Return the checked limits on the threads, or [None] for a back end that has no such limit."""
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
    """Return a context in which the cpu back end uses at most that many threads. None sets no limit."""
    if threads is None:
        return nullcontext()
    from ..backends.cpu import team

    return team.limited_to(threads)
