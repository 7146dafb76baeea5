"""`solve` against the peers: python -m bench.race [--backend cuda] [RACE ...]

Each line has our time, and each peer's over ours. Times are medians of warm calls, set-up included. The goal for a peer
is a fit A x within `tol` ‖b‖ of ours, or `AGREEMENT` ‖b‖ if there is no `tol`. One that misses it is marked †.
`peers.py` and `gpu/peers.py` describe the peers.
"""

from __future__ import annotations

import argparse
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from rka_gpu import solve
from rka_gpu._inputs.arrays import to_host

from . import peers, tables
from .bounds import bounds
from .common import batch, duration, planted, slopes, smoothing, sparse_system, timed
from .gpu import clock
from .gpu import peers as gpu_peers

#: How close two fits must be, as a share of ‖b‖, where no tol is given, by the dtype's character: float64 and float32.
#: QR would come a hundred times closer.
AGREEMENT = {"d": 1e-11, "f": 1e-5}


def race(title: str, A: Any, b: Any, backend: str, tol: float | None = None, scaled: bool = False) -> None:
    """Time `solve` and each peer on one system, and print a line. `scaled` gives the CPU's LSMR unit columns."""
    system = (gpu_peers.upload(A), gpu_peers.upload(b)) if backend == "cuda" else (A, b)
    reference = to_host(solve(*system, seed=1, backend=backend).x)

    def miss(x: Any) -> float:
        gap = (to_host(x) - reference).astype(A.dtype)
        fit = A @ (gap[..., None] if A.ndim == 3 else gap)
        return float(np.linalg.norm(fit) / np.linalg.norm(b)) / (tol or AGREEMENT[A.dtype.char])

    def on_gpu(set_up: Callable[[], gpu_peers.Solver]) -> tuple[float, Any]:
        return clock.timed(partial(set_up(), *system))

    if backend == "cuda":
        others = {name: partial(on_gpu, set_up) for name, set_up in gpu_peers.contestants(*system, miss).items()}
    else:
        others = {name: partial(timed, call) for name, call in peers.on_cpu(A, b, miss, scaled).items()}
    timer = clock.timed if backend == "cuda" else timed
    ours, result = timer(partial(solve, *system, tol=tol, seed=0, backend=backend))
    assert np.all(result.converged) and miss(result.x) <= 1
    ratios = []
    for name, measure in others.items():
        try:
            seconds, x = measure()
            ratios.append(f"{name} {seconds / ours:.2f}x{'†' * (not miss(x) <= 1)}")
        except Exception as error:
            ratios.append(f"{name} fails ({type(error).__name__})")
    shape = " x ".join(f"{length:,}" for length in A.shape)
    print(
        f"{title:28} {shape:20} {duration(ours):>8} {result.passes:5.1f} passes  {result.method:24}",
        "; ".join(ratios),
        flush=True,
    )


def real(backend: str) -> None:
    """Race on the dense real tables."""
    for table in tables.TABLES:
        A, b = table()
        race(table.__name__, A, b, backend, scaled=True)


def effects(backend: str) -> None:
    """Race on the sparse real tables, which have fixed effects."""
    for table in tables.SPARSE_TABLES:
        A, b = table()
        race(table.__name__, A, b, backend, scaled=True)


def dense(backend: str) -> None:
    """Race on 200,000 x 500 Gaussian rows, at three condition numbers, with and without noise."""
    for condition in (1, 1e3, 1e7):
        for noise in (0, 0.1):
            race(f"condition {condition:.0e}, noise {noise}", *planted(200_000, 500, condition, noise), backend)


def shapes(backend: str) -> None:
    """Race on other shapes, at condition number 30 and 10% noise, and on a batch."""
    for title, m, n, options in (
        ("narrow", 3_000_000, 16, {}),
        ("wide", 40_000, 2000, {}),
        ("twice as tall as wide", 2000, 1000, {}),
        ("float32", 500_000, 200, {"dtype": np.float32}),
        ("64 right-hand sides", 100_000, 200, {"k": 64}),
        ("small", 100, 10, {}),
    ):
        race(title, *planted(m, n, 30, 0.1, **options), backend)
    race("a batch", *batch(100_000, 64, 8), backend)


def tolerances(backend: str) -> None:
    """Race to `tol=1e-8` without noise, and print what a loose `tol` saves with noise."""
    for condition in (1, 1e3, 1e5):
        race(f"condition {condition:.0e}, tol 1e-8", *planted(200_000, 500, condition), backend, 1e-8)
    A, b = planted(200_000, 500, 1e3, 0.1)
    rounds = [
        [timed(partial(solve, A, b, tol=tol, seed=0, backend=backend), 2)[0] for tol in (1e-2, None)] for _ in range(3)
    ]
    share = np.median([loose / full for loose, full in rounds])
    print(f"condition 1e3, noise 0.1: tol=1e-2 takes {share:.2f} of the default's time")


def sparse(backend: str) -> None:
    """Race on made-up sparse systems: ten scattered entries a row, a smoother, and a grid."""
    for noise in (0, 0.1):
        race(f"scattered, noise {noise}", *sparse_system(2_000_000, 50_000, 10, noise), backend)
    race("smoothing", *smoothing(200_000), backend, scaled=True)
    race("slopes on a grid", *slopes(300), backend, scaled=True)


def memory(backend: str) -> None:
    """Print the peak memory for 10,000,000 x 1,000,000 with three entries a row, scattered or as dummies.

    The `cpu` back end makes a sorted copy of dummies.
    """
    A, b = sparse_system(10_000_000, 1_000_000, 3, 0.1)
    levels = np.random.default_rng(0).integers([0, 800_000, 950_000], [800_000, 950_000, 10**6], (len(b), 3), np.int32)
    dummies = scipy.sparse.csr_array((np.ones(levels.size), levels.ravel(), 3 * np.arange(len(b) + 1, dtype=np.int32)))
    for name, M in (("scattered", A), ("three factors", dummies)):
        tracemalloc.start()
        result = solve(M, b, seed=0, backend=backend)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        size = M.data.nbytes + M.indices.nbytes + M.indptr.nbytes
        print(f"{name}: host memory beyond A is {peak / size:.2f} times A's\n{result}")


#: The races that the command line can name. Each takes the name of a back end.
RACES: dict[str, Callable[[str], None]] = {
    run.__name__: run for run in (real, effects, dense, shapes, tolerances, sparse, bounds, memory)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("races", nargs="*", metavar="RACE", help=f"default: all of {', '.join(RACES)}")
    parser.add_argument("--backend", default="cpu", choices=["cpu", "cuda"])
    arguments = parser.parse_args()
    for chosen in [RACES[name] for name in arguments.races or RACES]:
        chosen(arguments.backend)
