"""Time `rka` to a solution of one consistent system: with and without momentum, at its automatic q and at others.

It is also run with nothing set, when it has to decide for itself that x has settled.
"""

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

#: The shape of A.
_SHAPE = (500_000, 512)
#: The condition number of A.
_CONDITION = 30
#: A run ends at this relative residual.
_TOL = 1e-8
#: The error of x that a run with nothing set has to stay within, where there is no noise.
_SETTLED = 1e-5
#: The values of q, by whether there is momentum. Without it, any of them needs about 8,000 iterations, so the largest
#: is left out.
_QS = {True: (256, 1024, 4096, 16_384, 65_536), False: (256, 1024, 4096, 16_384)}


def _to_tolerance(A: Any, b: Any, q: int | str, momentum: bool, repeats: int) -> Row:
    """Time a run to `_TOL`, and check its residual with CuPy's own product."""
    call = partial(rka, A, b, q=q, momentum=momentum, tol=_TOL, iterations=100_000, seed=0, backend="cuda")
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        seconds, result = timed(call, repeats)
    right = float(((A @ result.x - b) ** 2).sum() / (b**2).sum()) <= (1.01 * _TOL) ** 2
    facts = {"momentum": momentum, "automatic": q == "auto", "q": result.q, "iterations": result.iterations}
    measured = {"seconds": seconds, "seconds_an_iteration": seconds / result.iterations}
    return {"outcome": verdict(right), "shape": A.shape, **facts, "measured": measured}


def _with_nothing_set(A: Any, b: Any, repeats: int) -> Row:
    """Time an open-ended run, which has to settle near the least-squares solution without a warning."""
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        seconds, result = timed(partial(rka, A, b, seed=0, backend="cuda"), repeats)
    x = solve(A, b, backend="cuda").x
    error = float(np.linalg.norm(result.x - x) / np.linalg.norm(x))
    facts = {"shape": A.shape, "q": result.q, "iterations": result.iterations, "error": error}
    return {"outcome": verdict(error <= _SETTLED), **facts, "measured": {"seconds": seconds}}


def run(stage: Stage) -> None:
    A, b = map(upload, planted(200, 4, 3) if stage.rehearsal else planted(*_SHAPE, _CONDITION))
    repeats = 1 if stage.rehearsal else 3
    stage.do("with nothing set", partial(_with_nothing_set, A, b, repeats))
    for momentum, qs in _QS.items():
        for q in list[int | str](["auto", *((32,) if stage.rehearsal else qs)]):
            name = f"{'with' if momentum else 'without'} momentum, q = {q}"
            stage.do(name, partial(_to_tolerance, A, b, q, momentum, repeats))
