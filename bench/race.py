"""Whole calls against the peers: python -m bench.race [--backend cuda] [RACE ...]

Each line has a solver's time, that time over ours, and its errors against the known x*.
"""

from __future__ import annotations

import argparse
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import lsqr

from rka_gpu import solve
from rka_gpu._inputs.arrays import to_host

from . import peers, tables
from .common import SHAPES, duration, gaussian, planted, sparse_system, timed


def report(title: str, contestants: dict[str, peers.Call], errors: Callable[[Any], str]) -> None:
    print(f"\n{title}", flush=True)
    ours = 0.0
    next(iter(contestants.values()))()  # compile
    for name, call in contestants.items():
        try:
            seconds, answer = timed(call)
        except np.linalg.LinAlgError:
            print(f"  {name:22} fails")
            continue
        ours = ours or seconds
        notes = f"  {answer.method}, {answer.passes:.1f} passes" if hasattr(answer, "method") else ""
        x = to_host(getattr(answer, "x", answer))
        print(f"  {name:22} {duration(seconds):>9} {seconds / ours:7.2f}x  {errors(x)}{notes}", flush=True)


def race(title: str, A: Any, b: Any, x: Any, tol: float | None, backend: str, scaled: bool = False) -> None:
    def fit_error(found: Any) -> float:
        return float(np.linalg.norm(A @ (found - x)) / np.linalg.norm(b))

    def miss(found: Any) -> float:
        return fit_error(found) / (tol or 1e-12)

    if backend == "cuda":
        import cupy
        import cupyx.scipy.sparse

        on_device = (
            cupyx.scipy.sparse.csr_matrix(A) if scipy.sparse.issparse(A) else cupy.asarray(A),
            cupy.asarray(b),
        )
        system, others = on_device, peers.on_gpu(*on_device, miss)
    else:
        consistent = np.linalg.norm(b - A @ x) < 1e-12 * np.linalg.norm(b)
        system, others = (A, b), peers.on_cpu(A, b, miss, scaled, bool(consistent))
    ours = {"rka_gpu.solve": partial(solve, *system, tol=tol, seed=0, backend=backend)}
    errors = "fit {:.0e}, x {:.0e}".format
    report(
        title,
        ours | others,
        lambda found: errors(fit_error(found), np.linalg.norm(found - x) / np.linalg.norm(x)),
    )


def dense(m: int, n: int, backend: str) -> None:
    race(f"{m:,} x {n}, consistent, tol 1e-8", *gaussian(m, n, 0), 1e-8, backend)
    race(f"{m:,} x {n}, 10% noise, tol 1e-8", *gaussian(m, n, 0.1), 1e-8, backend)
    race(f"{m:,} x {n}, condition 1e7, 10% noise, default tol", *planted(m, n, 1e7, 0.1), None, backend)


def regressions(backend: str) -> None:
    for table in (tables.diamonds, tables.flights):
        A, b = table()
        x = scipy.linalg.lstsq(A, b, cond=1e-12, lapack_driver="gelsy")[0]
        race(
            f"{table.__name__}, {A.shape[0]:,} x {A.shape[1]}, default tol",
            A,
            b,
            x,
            None,
            backend,
            scaled=True,
        )


def small(backend: str) -> None:
    race("100 x 10, 10% noise, default tol", *gaussian(100, 10, 0.1), None, backend)


def batch(backend: str) -> None:
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((10_000, 200, 10)), rng.standard_normal((10_000, 200))
    contestants: dict[str, peers.Call] = {
        "rka_gpu.solve": partial(solve, A, b, seed=0, backend=backend),
        "loop over lstsq": lambda: np.array([np.linalg.lstsq(*system)[0] for system in zip(A, b, strict=True)]),
        "batched normal eqs": lambda: np.linalg.solve(A.mT @ A, A.mT @ b[:, :, None])[:, :, 0],
    }
    x = contestants["loop over lstsq"]()
    report(
        "10,000 systems of 200 x 10, against lstsq's x",
        contestants,
        lambda found: f"x {abs(found - x).max():.0e}",
    )


def columns(backend: str) -> None:
    A, _, _ = planted(*SHAPES[0])
    rng = np.random.default_rng(1)
    fits = A @ rng.standard_normal((A.shape[1], 32))
    for noise in (0, 0.1):
        B = fits + noise * fits.std() * rng.standard_normal(fits.shape)
        X = np.linalg.solve(A.T @ A, A.T @ B)
        calls = {f"k = {k}": partial(solve, A, B[:, :k].copy(), tol=1e-8, seed=0, backend=backend) for k in (1, 32)}
        errors = partial(lambda X, found: f"x {abs(found - X[:, : found.shape[1]]).max():.0e}", X)
        report(f"right-hand sides at 200,000 x 500, {noise:.0%} noise, tol 1e-8", dict(calls), errors)


def sparse(backend: str) -> None:
    for noise in (0, 0.1):
        A, b = sparse_system(2_000_000, 50_000, 10, noise)
        x = lsqr(A, b, atol=1e-15, btol=1e-15)[0]
        race(
            f"sparse 2,000,000 x 50,000, 10 entries a row, {noise:.0%} noise, tol 1e-8",
            A,
            b,
            x,
            1e-8,
            backend,
        )
        tracemalloc.start()
        solve(A, b, tol=1e-8, seed=0, backend=backend)
        size = A.data.nbytes + A.indices.nbytes + A.indptr.nbytes
        print(f"  host memory beyond A: {tracemalloc.get_traced_memory()[1] / size:.2f} times A's")
        tracemalloc.stop()


def tomography(backend: str) -> None:
    from .ct import contestants

    calls, error = contestants(backend)
    report("CT, 128 x 128 pixels, 180 views, 2% noise, to an image error of 0.15", calls, error)


RACES: dict[str, Callable[[str], None]] = {
    **{f"{m}x{n}": partial(dense, m, n) for m, n in SHAPES},
    **{run.__name__: run for run in (regressions, small, batch, columns, sparse, tomography)},
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", metavar="RACE", help=f"default: all of {', '.join(RACES)}")
    parser.add_argument("--backend", default="cpu", choices=["cpu", "cuda"])
    arguments = parser.parse_args()
    for chosen in [RACES[name] for name in arguments.races or RACES]:
        chosen(arguments.backend)
