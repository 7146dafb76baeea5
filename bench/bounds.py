"""Non-negative least squares against a loop over SciPy's `nnls`: python -m bench.race bounds"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from rka_gpu import solve

from . import peers, tables
from .common import duration, planted, timed

Problem = Callable[[], tuple[Any, Any]]

#: One system may take this many times `nnls`'s time, and these seconds. Many have to be this many times as quick.
_TIMES, _SECONDS, _MANY_TIMES = 3, 1e-3, 1.5
#: Calls on fewer entries take about a millisecond, and a steady median needs this many.
_SHORT_ENTRIES, _SHORT_REPEATS = 300_000, 101
_SHAPES = (
    (20, 5), (2000, 5), (100_000, 5), (100, 100), (5000, 20), (100_000, 50), (20, 2000), (30, 700), (200, 500),
    (150, 1200), (1000, 1000), (20_000, 300), (500, 2000), (4000, 2000),
)  # fmt: skip
_MANY = (
    (20, 5, 100), (200, 10, 100), (50, 20, 100), (20, 5, 1000), (48, 60, 100), (300, 100, 100), (10_000, 5, 100),
    (20, 2000, 100), (200, 500, 100), (200, 10, 20_000),
)  # fmt: skip


def made_up(kind: str, m: int, n: int, k: int) -> tuple[Any, Any]:
    """Random entries and a random b; or an ill-conditioned kernel, and b from a few of its columns, with 1% noise."""
    rng, t = np.random.default_rng(0), np.linspace(0, 1, m)[:, None]
    if kind in ("uniform", "normal"):
        draw = rng.random if kind == "uniform" else rng.standard_normal
        return draw((m, n)), draw((m, k))
    A = np.exp(-200 * (t - np.linspace(0, 1, n)) ** 2 if kind == "bumps" else -t / np.geomspace(0.003, 1, n))
    fit = A @ (rng.random((n, k)) * (rng.random((n, k)) < max(0.05, 3 / n)))
    return A, fit + 0.01 * fit.mean() * rng.standard_normal((m, k))


def _batch() -> tuple[Any, Any]:
    rng = np.random.default_rng(0)
    return rng.standard_normal((10_000, 200, 10)), rng.standard_normal((10_000, 200))


def _problems() -> Iterator[tuple[str, Problem]]:
    for shape in (*((m, n, 1) for m, n in _SHAPES), *_MANY):
        for kind in ("uniform", "normal", "bumps", "decays"):
            yield kind, partial(made_up, kind, *shape)
    yield "a batch", _batch
    yield "condition 1e6", partial(planted, 100_000, 200, 1e6, 0.1)
    yield "diamonds", tables.diamonds


def pairs(A: Any, b: Any) -> list[tuple[Any, Any]]:
    """What `nnls` gets."""
    return list(zip(A, b, strict=True)) if A.ndim == 3 else [(A, c) for c in np.ascontiguousarray(np.atleast_2d(b.T))]


def bounds(backend: str) -> None:
    solve(*made_up("uniform", *_SHAPES[0], 1), bounds=(0, None), backend=backend)  # compile
    for title, problem in _problems():
        A, b = problem()
        repeats = _SHORT_REPEATS if A.size * max(b.size // len(b), 1) < _SHORT_ENTRIES else 5
        ours, result = timed(partial(solve, A, b, bounds=(0, None), seed=0, backend=backend), repeats)
        theirs, residuals = timed(partial(peers.each_nnls, each := pairs(A, b)), repeats)
        assert np.all(result.converged) and np.allclose(result.residual_norm, residuals, 1e-9, 1e-12 * abs(b).max())
        met = ours <= (_TIMES * theirs + _SECONDS if len(each) == 1 else theirs / _MANY_TIMES)
        shape = " x ".join(f"{length:,}" for length in A.shape[-2:])
        print(
            f"{title:14} {shape:16} {len(each):6,} {duration(ours):>8}  {result.method:18} nnls {theirs / ours:5.2f}x",
            "" if met else "misses the target",
            flush=True,
        )
