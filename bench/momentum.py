"""What momentum and an automatic q gain: python -m bench.momentum [iterations cost race automatic]

The dense problems have Gaussian rows whose singular values fall geometrically. Each part gets `run`, which is `rka`
with the seed and the back end set.
"""

from __future__ import annotations

import argparse
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rka_gpu import ConvergenceWarning, rka, solve

from .common import duration, planted, scanned, sparse_system, timed

#: The rows of an iteration, where iterations are counted.
_Q = 1024
#: Iterations are counted until x has this relative error.
_ERROR = 1e-6
#: The `tol` of the runs that are timed.
_TOL = 1e-8
#: Enough iterations for any run here, so that only `tol` ends it.
_UNLIMITED = 10**9
#: A search for the best q ends once a q has taken this many times the best time.
_FAR_WORSE = 1.6


def _error(x: Any, solution: Any) -> Any:
    """Return the relative error of x, or of each row of a history of x."""
    return np.linalg.norm(x - solution, axis=-1) / np.linalg.norm(solution)


def iterations(run: Callable[..., Any]) -> None:
    """Print the iterations to `_ERROR`, and the error that is left under noise, without and with momentum."""
    print(f"q = {_Q}: iterations to an error of {_ERROR:g}; and with 10% noise, the error after 1,000, half averaged")
    for n, condition in ((100, 1), (100, 30), (100, 100), (200, 30), (500, 30)):
        A, b = planted(200_000, n, condition)
        solution = solve(A, b).x
        noisy = planted(200_000, n, condition, 0.1)[1]
        fit = solve(A, noisy).x
        counts, errors = [], []
        for momentum in (False, True):
            every, most = (1, 2000) if momentum or condition == 1 else (16, 10 * condition**2)
            history = run(A, b, q=_Q, momentum=momentum, iterations=most, record_every=every).history
            counts.append(every * int(np.flatnonzero(_error(history, solution) <= _ERROR)[0]))
            errors.append(_error(run(A, noisy, q=_Q, momentum=momentum, iterations=1000, average_from=500).x, fit))
        print(
            f"n = {n}, condition {condition:3}: {counts[0]:6,} -> {counts[1]:5,}, {counts[0] / counts[1]:4.1f}x;",
            end=" ",
        )
        print(f"{errors[0]:.4f} -> {errors[1]:.4f}, {errors[0] / errors[1]:4.1f}x", flush=True)


def cost(run: Callable[..., Any]) -> None:
    """Print the time of an iteration with momentum over that of one without.

    Each time is the difference of two runs that are 2,000 iterations apart, so the set-up cancels.
    """
    A, b = planted(100_000, 500, 30)

    def seconds(q: int, momentum: bool, count: int) -> float:
        started = time.perf_counter()
        run(A, b, q=q, momentum=momentum, iterations=count)
        return time.perf_counter() - started

    for q in (64, 256, 1024):
        rounds = [[seconds(q, m, 2016) - seconds(q, m, 16) for m in (False, True)] for _ in range(11)]
        ratio = statistics.median(ours / plain for plain, ours in rounds)
        print(f"n = 500, q = {q}: an iteration with momentum takes {ratio:.2f} times as long", flush=True)


def _best(call: Callable[..., Any], start: int) -> tuple[float, int]:
    """Return the least time over q, and the q that has it, by doubling and halving from `start`."""
    times: dict[int, float] = {}
    for factor in (2, 0.5):
        q = start
        while q >= 1:
            times[q] = times.get(q) or timed(partial(call, q=q), 3)[0]
            if times[q] > _FAR_WORSE * min(times.values()) or not start / 16 < q < 16 * start:
                break
            q = int(q * factor)
    return min((seconds, q) for q, seconds in times.items())


def race(run: Callable[..., Any]) -> None:
    """Print the time to `_TOL` with momentum, against the plain method at its default q and at its best."""
    call = partial(run, *planted(200_000, 200, 100), tol=_TOL)
    call(momentum=True)  # compile
    ours, result = timed(partial(call, momentum=True))
    assert result.converged
    plain = timed(partial(call, iterations=_UNLIMITED))[0]
    best, q = _best(partial(call, iterations=_UNLIMITED), 16)
    print(f"200,000 x 200, condition 100, tol = {_TOL:g}: {duration(ours)} with momentum, at q = {result.q}")
    print(f"without: {plain / ours:.1f} times that at the default q, and {best / ours:.1f} at its best, {q}")


def _positive(m: int, n: int, per_row: int) -> tuple[Any, Any]:
    """Return a consistent sparse system with positive entries."""
    A = abs(sparse_system(m, n, per_row, 0)[0])
    return A, A @ np.random.default_rng(0).standard_normal(n)


def automatic(run: Callable[..., Any]) -> None:
    """Print the time with `q="auto"` over that with the best q within a factor of 16."""
    problems: dict[str, tuple[Callable[[], tuple[Any, Any]], dict[str, Any]]] = {
        "100,000 x 20": (partial(planted, 100_000, 20), {}),
        "50,000 x 100, condition 30": (partial(planted, 50_000, 100, 30), {}),
        "50,000 x 500, condition 10": (partial(planted, 50_000, 500, 10), {}),
        "20,000 x 2,000": (partial(planted, 20_000, 2000), {}),
        "sparse, 200,000 x 5,000": (partial(sparse_system, 200_000, 5000, 10, 0), {}),
        "the same, positive, 40 a row": (partial(_positive, 200_000, 5000, 40), {}),
        "sparse, 4,000,000 x 400,000": (partial(sparse_system, 4_000_000, 400_000, 5, 0), {"tol": 1e-4}),
        "CT, 128 x 128, x >= 0": (partial(scanned, 128, 180), {"tol": 3e-3, "bounds": (0, None)}),
    }
    for title, (problem, options) in problems.items():
        A, b = problem()
        for momentum in (False, True):
            call = partial(run, A, b, momentum=momentum, iterations=_UNLIMITED, **{"tol": _TOL} | options)
            call(q="auto", iterations=8, tol=None)  # compile
            ours, result = timed(partial(call, q="auto"), 3)
            best, q = _best(call, result.q)
            print(f"{title:30} momentum {momentum!s:5} q = {result.q:7,} {duration(ours):>8}", end=" ")
            print(f"{ours / best:.2f} times that of q = {q:,}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (iterations, cost, race, automatic)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--backend", default="cpu")
    arguments = parser.parse_args()
    warnings.simplefilter("error", ConvergenceWarning)
    for name in arguments.parts:
        parts[name](partial(rka, seed=0, backend=arguments.backend))
