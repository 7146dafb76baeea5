"""Solve a large, noisy, ill-conditioned system beside numpy.linalg.lstsq."""

from __future__ import annotations

import argparse
import time

import numpy as np

from .. import solve
from .._inputs.loading import timed_backend

_CONDITION, _NOISE = 1e6, 0.1


def describe(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--rows", type=int, default=200_000, help="of the made-up system; default: 200000")
    parser.add_argument("--columns", type=int, default=200, help="default: 200")


def run(arguments: argparse.Namespace) -> int:
    half, n = arguments.rows // 2, arguments.columns
    if not half >= n >= 1:
        raise ValueError("--columns must be at least 1, and --rows at least twice that")
    print(
        f"A {2 * half:,} x {n} system with condition number {_CONDITION:.0e} and {_NOISE:.0%} noise.",
        flush=True,
    )
    rng = np.random.default_rng(0)
    mix = np.geomspace(1, 1 / _CONDITION, n)[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0]
    # Each row occurs twice, with opposite noise. So the planted x is the exact least-squares solution.
    A, x = np.tile(rng.standard_normal((half, n)) @ mix, (2, 1)), rng.standard_normal(n)
    fit, noise = A @ x, rng.standard_normal(half)
    noise *= _NOISE * np.linalg.norm(fit[:half]) / np.linalg.norm(noise)
    b = fit + np.concatenate([noise, -noise])

    started = time.perf_counter()
    backend = timed_backend(arguments.backend, {})
    solve(A, b, seed=0, backend=backend)
    print(
        f"First call, with compiling or loading the kernels: {time.perf_counter() - started:.1f} s",
        flush=True,
    )
    result = solve(A, b, seed=0, backend=backend)
    started = time.perf_counter()
    theirs = np.linalg.lstsq(A, b)[0]
    for name, seconds, answer in (
        (f"rka_gpu.solve, back end {result.backend}", result.elapsed, result.x),
        ("numpy.linalg.lstsq", time.perf_counter() - started, theirs),
    ):
        print(f"  {name:30} time {seconds:6.2f} s   error of x {np.linalg.norm(answer - x) / np.linalg.norm(x):.1e}")
    print(f"{result.status.name}: {result.method}, {result.passes:.1f} passes over A.")
    return 0 if result.converged else 1
