"""Non-negative least squares against a loop over SciPy's `nnls`: python -m bench.race bounds

Each shape is run with four kinds of A: uniform entries, normal entries, overlapping bumps and exponential decays.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from rka_gpu import solve

from . import peers, tables
from .common import duration, planted, timed

#: A function that returns A and b.
Problem = Callable[[], tuple[Any, Any]]

#: The goal for one system: at most this many times `nnls`'s time, plus `_FIXED_SECONDS`.
_MAX_SLOWDOWN = 3
#: The allowance for the fixed cost of a call in Python.
_FIXED_SECONDS = 1e-3
#: The goal for many systems: at least this many times as quick as the loop over `nnls`.
_MIN_SPEEDUP = 1.5
#: A call is short, about a millisecond, if A's entries times the right-hand sides are fewer than this.
_SHORT_ENTRIES = 300_000
#: A short call is repeated this often, for a steady median.
_SHORT_REPEATS = 101
#: The (m, n) of the problems with one right-hand side.
_SHAPES = (
    (20, 5), (2000, 5), (100_000, 5), (100, 100), (5000, 20), (100_000, 50), (20, 2000), (30, 700), (200, 500),
    (150, 1200), (1000, 1000), (20_000, 300), (500, 2000), (4000, 2000),
)  # fmt: skip
#: The (m, n, k) of the problems with k right-hand sides.
_MANY = (
    (20, 5, 100), (200, 10, 100), (50, 20, 100), (20, 5, 1000), (48, 60, 100), (300, 100, 100), (10_000, 5, 100),
    (20, 2000, 100), (200, 500, 100), (200, 10, 20_000),
)  # fmt: skip


def made_up(kind: str, m: int, n: int, k: int) -> tuple[Any, Any]:
    """Return an (m, n) A and an (m, k) b of one kind.

    "uniform" and "normal" have random entries in both. "bumps" and "decays" have an ill-conditioned kernel for A, and
    b is a positive combination of a few of its columns, with 1% noise.
    """
    rng = np.random.default_rng(0)
    if kind in ("uniform", "normal"):
        draw = rng.random if kind == "uniform" else rng.standard_normal
        return draw((m, n)), draw((m, k))
    t = np.linspace(0, 1, m)[:, None]
    exponents = -200 * (t - np.linspace(0, 1, n)) ** 2 if kind == "bumps" else -t / np.geomspace(0.003, 1, n)
    A = np.exp(exponents)
    x = rng.random((n, k))
    is_used = rng.random((n, k)) < max(0.05, 3 / n)
    fit = A @ (x * is_used)
    return A, fit + 0.01 * fit.mean() * rng.standard_normal((m, k))


def _batch() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    return rng.standard_normal((10_000, 200, 10)), rng.standard_normal((10_000, 200))


def _problems() -> Iterator[tuple[str, Problem]]:
    """Yield each problem with its title."""
    for shape in (*((m, n, 1) for m, n in _SHAPES), *_MANY):
        for kind in ("uniform", "normal", "bumps", "decays"):
            yield kind, partial(made_up, kind, *shape)
    yield "a batch", _batch
    yield "condition 1e6", partial(planted, 100_000, 200, 1e6, 0.1)
    yield "diamonds", tables.diamonds


def pairs(A: Any, b: Any) -> list[tuple[Any, Any]]:
    """Return the (matrix, vector) pairs that `nnls` takes: one for each system of a batch, or for each column of b."""
    if A.ndim == 3:
        return list(zip(A, b, strict=True))
    return [(A, column) for column in np.ascontiguousarray(np.atleast_2d(b.T))]


def bounds(backend: str) -> None:
    """Print our time on each problem, `nnls`'s over ours, and whether the goal is missed."""
    solve(*made_up("uniform", *_SHAPES[0], 1), bounds=(0, None), backend=backend)  # compile
    for title, problem in _problems():
        A, b = problem()
        repeats = _SHORT_REPEATS if A.size * max(b.size // len(b), 1) < _SHORT_ENTRIES else 5
        ours, result = timed(partial(solve, A, b, bounds=(0, None), seed=0, backend=backend), repeats)
        systems = pairs(A, b)
        theirs, residuals = timed(partial(peers.each_nnls, systems), repeats)
        assert np.all(result.converged) and np.allclose(result.residual_norm, residuals, 1e-9, 1e-12 * abs(b).max())
        goal = _MAX_SLOWDOWN * theirs + _FIXED_SECONDS if len(systems) == 1 else theirs / _MIN_SPEEDUP
        shape = " x ".join(f"{length:,}" for length in A.shape[-2:])
        print(
            f"{title:14} {shape:16} {len(systems):6,} {duration(ours):>8}  {result.method:18}",
            f"nnls {theirs / ours:5.2f}x",
            "" if ours <= goal else "misses the target",
            flush=True,
        )
