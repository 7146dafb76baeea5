"""The time that `rka` takes to a solution for each q, with momentum and without, and the q that it picks itself."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np

from rka_gpu import ConvergenceWarning, rka, solve

from ...common import planted
from ..clock import timed
from ..peers import upload
from ..stage import Row, Stage, verdict

_SHAPE, _CONDITION, _TOL = (500_000, 512), 30, 1e-8
#: The error of x that a run with nothing set has to stay within, where there is no noise.
_SETTLED = 1e-5
#: Algorithm 1 needs about 8,000 iterations at any of these, so it stops short of the largest.
_QS = {True: (256, 1024, 4096, 16_384, 65_536), False: (256, 1024, 4096, 16_384)}


def _solved(A: Any, b: Any, q: int | str, momentum: bool, repeats: int) -> Row:
    call = partial(rka, A, b, q=q, momentum=momentum, tol=_TOL, iterations=100_000, seed=0, backend="cuda")
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        seconds, result = timed(call, repeats)
    right = float(((A @ result.x - b) ** 2).sum() / (b**2).sum()) <= (1.01 * _TOL) ** 2
    facts = {"momentum": momentum, "automatic": q == "auto", "q": result.q, "iterations": result.iterations}
    measured = {"seconds": seconds, "seconds_an_iteration": seconds / result.iterations}
    return {"outcome": verdict(right), "shape": A.shape, **facts, "measured": measured}


def _with_nothing_set(A: Any, b: Any, repeats: int) -> Row:
    """An open-ended run has to settle, without a warning, near the least-squares solution."""
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        seconds, result = timed(partial(rka, A, b, seed=0, backend="cuda"), repeats)
    x = solve(A, b, backend="cuda").x
    error = float(np.linalg.norm(result.x - x) / np.linalg.norm(x))
    facts = {"shape": A.shape, "q": result.q, "iterations": result.iterations, "error": error}
    return {"outcome": verdict(error <= _SETTLED), **facts, "measured": {"seconds": seconds}}


def run(stage: Stage) -> None:
    A, b = map(upload, planted(200, 4, 3) if stage.rehearsal else planted(*_SHAPE, _CONDITION))
    stage.do("with nothing set", partial(_with_nothing_set, A, b, 1 if stage.rehearsal else 3))
    for momentum, qs in _QS.items():
        for q in list[int | str](["auto", *((32,) if stage.rehearsal else qs)]):
            name = f"{'with' if momentum else 'without'} momentum, q = {q}"
            stage.do(name, partial(_solved, A, b, q, momentum, 1 if stage.rehearsal else 3))
