"""Solve a large, noisy, ill-conditioned system beside numpy.linalg.lstsq."""

from __future__ import annotations

import argparse
import time

import numpy as np

from .. import solve
from .._inputs.loading import timed_backend
from ..backends.base import Host

#: The condition number of the made-up A.
_CONDITION = 1e6
#: The norm of the noise in b, as a share of the norm of A x.
_NOISE = 0.1


def describe(parser: argparse.ArgumentParser) -> None:
    """Add the options of `rka-gpu demo` to its parser."""
    parser.add_argument("--rows", type=int, default=200_000, help="of the made-up system; default: 200000")
    parser.add_argument("--columns", type=int, default=200, help="default: 200")


def _made_up_system(half: int, n: int) -> tuple[Host, Host, Host]:
    """Return an A of 2 `half` rows and n columns, a noisy b, and their exact least-squares solution x.

    Each row occurs twice, with opposite noise. So the noise is orthogonal to the range of A, and does not move x.
    """
    rng = np.random.default_rng(0)
    singular_values = np.geomspace(1, 1 / _CONDITION, n)
    mix = singular_values[:, None] * np.linalg.qr(rng.standard_normal((n, n)))[0]
    A = np.tile(rng.standard_normal((half, n)) @ mix, (2, 1))
    x = rng.standard_normal(n)
    fit = A @ x
    noise = rng.standard_normal(half)
    noise *= _NOISE * np.linalg.norm(fit[:half]) / np.linalg.norm(noise)
    return A, fit + np.concatenate([noise, -noise]), x


def run(arguments: argparse.Namespace) -> int:
    """Print the time and the error of both solvers. Return 0 if `solve` converged, and else 1."""
    half, n = arguments.rows // 2, arguments.columns
    if not half >= n >= 1:
        raise ValueError("--columns must be at least 1, and --rows at least twice that")
    print(
        f"A {2 * half:,} x {n} system with condition number {_CONDITION:.0e} and {_NOISE:.0%} noise.",
        flush=True,
    )
    A, b, x = _made_up_system(half, n)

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
        error = np.linalg.norm(answer - x) / np.linalg.norm(x)
        print(f"  {name:30} time {seconds:6.2f} s   error of x {error:.1e}")
    print(f"{result.status.name}: {result.method}, {result.passes:.1f} passes over A.")
    return 0 if result.converged else 1
