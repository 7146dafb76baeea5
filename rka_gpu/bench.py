"""Threads against throughput: how fast the RKA kernel runs for each q. ``rka-gpu bench`` calls this.

A report is a dictionary that maps onto JSON. docs/performance.md lists its fields.
"""

from __future__ import annotations

import json
import os
import platform
import time
from collections.abc import Callable, Iterable
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from . import __version__, _checks, _figures, _nvml, _verify
from ._files import replacing
from ._group import Group
from ._matrix import Matrix
from ._sampling import longest_chunk
from ._scheme import Scheme
from .backends.base import Host, Keep, Step, spans
from .backends.numpy import NumpyBackend

__all__ = ["plot", "run", "save", "table"]

_FORMAT_VERSION = 1
_SECONDS_PER_REPEAT = 0.05
#: The search for the iterations to a given error gives up after this many rows per column, plus 40 steps.
_SEARCH_ROWS = 400
_NOTHING = Keep(1 << 62)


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
    m, n, repeats = (_checks.integer(*pair, 1) for pair in (("m", m), ("n", n), ("repeats", repeats)))
    qs = [_checks.integer("qs", q, 1) for q in (2 ** np.arange(17) if qs is None else qs)]
    error, seed = _checks.number("error", error), _checks.integer("seed", seed, 0)
    if np.dtype(dtype).char not in "fdFD":
        raise ValueError(f"dtype must be float32, float64, complex64 or complex128, not {dtype}")
    if not qs or m < n:
        raise ValueError("qs is empty" if m >= n else f"m must be at least n, not {m} < {n}")
    # A small matrix first: it checks the back end, and its time is that of compiling or loading the kernels.
    started = time.perf_counter()
    warm = _Subject(4, 2, dtype, backend, seed)
    limits = _thread_limits(warm.matrix.backend_name, threads)
    with warm.matrix.backend.active():
        warm.verify(warm.step(2), 2)
    compile_seconds = time.perf_counter() - started

    subject = _Subject(m, n, dtype, backend, seed)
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
                    before = nvml and nvml.energy(handle)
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
    names = (
        [line for line in info.read_text().splitlines() if line.startswith("model name")]
        if info.exists()
        else []
    )
    return f"{names[0].partition(':')[2].strip() if names else platform.machine()}, {os.cpu_count()} cores"


def _thread_limits(backend: str, threads: Iterable[int] | None) -> list[Any]:
    if backend != "cpu":
        if threads is not None:
            raise ValueError(f"threads applies to the cpu back end, not to {backend}")
        return [None]
    from .backends.cpu import team

    limits = sorted({1, max(team.size() // 2, 1), team.size()}) if threads is None else list(threads)
    if not limits:
        raise ValueError("threads is empty")
    return [_checks.integer("threads", limit, 1) for limit in limits]


def _limited_to(threads: int | None) -> Any:
    if threads is None:
        return nullcontext()
    from .backends.cpu import team

    return team.limited_to(threads)


class _Subject:
    """A system on a back end, with the set-up that `rka` would do already done."""

    def __init__(self, m: int, n: int, dtype: Any, backend: str, seed: int) -> None:
        rng, self.seed, self.drawn = np.random.default_rng(seed), seed, 0
        self.A = np.empty((m, n), dtype)
        self.solution = _verify.normal(rng, n, np.result_type(dtype, float))
        self.host_b = np.empty((1, m, 1), self.solution.dtype)
        for span in spans(m, 2**22 // n):
            self.A[span] = _verify.normal(rng, self.A[span].shape, dtype)
            self.host_b[0, span, 0] = self.A[span] @ self.solution
        self.zero = np.zeros_like(self.solution)[None, None]
        started = time.perf_counter()
        self.matrix = Matrix.load(self.A, backend, Group(), {})
        with self.matrix.backend.active():
            self.b = self.matrix.backend.put(self.host_b)
            self.matrix.backend.get(self.b[:, :1])  # wait for the copies
            self.transfer_seconds = time.perf_counter() - started
            if self.matrix.streamed:
                raise ValueError(f"m and n are too large: {self.A.nbytes:,} bytes do not fit on the GPU")
            self.scheme = Scheme(self.matrix, "row-norm", None)

    def step(self, q: int) -> Step:
        gain = self.scheme.alpha("auto", q, self.seed) / q
        return Step(self.b, self.scheme.factors, gain, self.scheme.norms.scale, np.zeros(1))

    def draw(self, iterations: int, q: int) -> Any:
        """Fresh rows each time, so that no run finds its rows in cache."""
        self.drawn += iterations * q
        rows = self.scheme.distribution.draw(
            self.matrix, self.seed, 1, self.drawn - iterations * q, iterations * q
        )
        return rows.reshape(1, iterations, q)

    def verify(self, step: Step, q: int) -> None:
        get, rows = self.matrix.backend.get, self.draw(max(2, min(2048 // q, 16)), q)
        found = self.matrix.iterate(self.zero, rows, step, _NOTHING).x
        on_host = Step(self.host_b, get(step.weights), step.gain, step.scale, step.damp)
        expected = NumpyBackend().operator(self.A[None]).iterate(self.zero, get(rows), on_host, _NOTHING).x
        if not _verify.agrees(found, expected):
            raise RuntimeError(
                f"the {self.matrix.backend_name} back end disagrees with the reference at q = {q}"
            )

    def seconds(self, work: Callable[[], Any]) -> float:
        """By events on a GPU, and by the clock elsewhere."""
        if self.matrix.backend_name != "cuda":
            started = time.perf_counter()
            work()
            return time.perf_counter() - started
        cuda = self.matrix.xp.cuda
        start = cuda.get_current_stream().record()
        work()
        end = cuda.get_current_stream().record()
        end.synchronize()
        return float(cuda.get_elapsed_time(start, end)) / 1000

    def bandwidth(self, repeats: int) -> float:
        """GB/s of ``A @ x`` in NumPy or CuPy."""
        backend = self.matrix.backend
        A, x = self.matrix.op.A[0], backend.put(self.solution.astype(self.A.dtype))
        times = [self.seconds(lambda: A @ x) for _ in range(repeats + 1)][1:]
        time.sleep(0.2)  # BLAS's threads spin for a while after a call
        return self.A.nbytes / float(np.median(times)) / 1e9

    def iterations_to(self, error: float, step: Step, q: int) -> int | None:
        n, x, done = self.matrix.n, self.zero, 0
        chunk = min(max(n // q, 1), 256)
        while done < _SEARCH_ROWS * n // q + 40:
            x, _, history = self.matrix.iterate(x, self.draw(chunk, q), step, Keep(chunk, range(chunk)))
            close = np.linalg.norm(history[:, 0, 0] - self.solution, axis=1) <= error * np.linalg.norm(
                self.solution
            )
            if close.any():
                return done + int(close.argmax()) + 1
            done += chunk
        return None

    def iteration_times(self, step: Step, q: int, repeats: int) -> tuple[Host, int]:
        """Seconds per iteration in each repeat, and the rows read in all."""
        longest, before = longest_chunk(self.matrix, self.zero.shape, q), self.drawn

        def timed(iterations: int) -> float:
            def work() -> None:
                for span in spans(iterations, longest):
                    self.matrix.iterate(self.zero, self.draw(span.stop - span.start, q), step, _NOTHING)

            return self.seconds(work) / iterations

        iterations = max(1, int(_SECONDS_PER_REPEAT / timed(max(1, min(4096 // q, 256)))))
        return np.array([timed(iterations) for _ in range(repeats)]), self.drawn - before


def table(report: dict[str, Any]) -> str:
    """The report as text."""

    def cell(value: float | None, layout: str, unit: float = 1) -> str:
        return "-" if value is None else format(value * unit, layout)

    rows = [
        ["q", "threads", "iterations/s", "rows/s", "GB/s", "of A @ x", "spread", f"ms to {report['error']:g}"]
    ]
    rows[0] += ["SM MHz", "W", "nJ/row"] * ("gpu" in report["points"][0])
    for p in report["points"]:
        rows.append(
            [str(p["q"]), cell(p["threads"], "d"), f"{p['iterations_per_s']:,.0f}", f"{p['rows_per_s']:,.0f}"]
        )
        rows[-1] += [f"{p['gb_per_s']:.2f}", f"{p['bandwidth_share']:.0%}", f"{p['spread']:.0%}"]
        rows[-1].append(cell(p["seconds_to_error"], ".2f", 1e3))
        if gpu := p.get("gpu"):
            rows[-1] += [
                cell(gpu["sm_mhz"], "d"),
                cell(gpu["watts"], ".0f"),
                cell(gpu["joules_per_row"], ".0f", 1e9),
            ]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    best = report["best_q"]
    return "\n".join([
        f"{report['m']:,} x {report['n']:,} {report['dtype']}, back end {report['backend']}, {report['hardware']}",
        f"A @ x: {report['bandwidth_gb_per_s']:.1f} GB/s. Not in the timings: compilation "
        f"{report['compile_seconds']:.2f} s, transfer {report['transfer_seconds']:.2f} s.",
        *("  ".join(map(str.rjust, row, widths)) for row in rows),
        f"Best q: {best}" if best else "No q reached the error; raise it, or make m larger.",
    ])  # fmt: skip


def save(report: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Write the report as JSON."""
    with replacing(Path(path)) as file:
        file.write(json.dumps(report, indent=1).encode() + b"\n")


def plot(report: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Draw throughput and time to solution against q. Needs Matplotlib."""
    with _figures.figure(Path(path), 2) as (speed, duration):
        for limit in dict.fromkeys(point["threads"] for point in report["points"]):
            points = [point for point in report["points"] if point["threads"] == limit]
            qs, rates = [p["q"] for p in points], np.array([p["gb_per_s"] for p in points])
            label = report["backend"] if limit is None else f"{limit} thread{'s' * (limit > 1)}"
            speed.errorbar(qs, rates, rates * [p["spread"] / 2 for p in points], marker="o", label=label)
            duration.plot(qs, [1e3 * (p["seconds_to_error"] or np.nan) for p in points], marker="o")
        speed.axhline(report["bandwidth_gb_per_s"], color="grey", linestyle="--", label="A @ x")
        speed.set(xscale="log", xlabel="q", ylabel="GB/s of A", ylim=(0, None))
        duration.set(xscale="log", xlabel="q", ylabel=f"ms to an error of {report['error']:g}")
        duration.set_yscale("log" if report["best_q"] else "linear")
        speed.legend()
        speed.figure.suptitle(f"{report['m']:,} × {report['n']:,} {report['dtype']} on {report['hardware']}")
