"""Check `solve` and `rka` on the real tables against `backend="numpy"`.

The fit, x and RKA's iterate have to agree within the limits below, and the rank and `converged` have to be the same.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rka_gpu import rka, solve

from .. import problems
from ..peers import as_columns
from ..stage import Row, Stage, verdict

#: The fits A x have to agree to this share of ‖b‖.
_FIT = 1e-11
#: The solutions have to agree to this relative error. It is looser, since some tables are ill-conditioned.
_SOLUTION = 1e-7
#: RKA's iterates have to agree to this relative error.
_ITERATE = 1e-9


def _distance(x: Any, reference: Any) -> float:
    return float(np.linalg.norm(x - reference) / np.linalg.norm(reference))


def _compare(problem: problems.Problem) -> Row:
    """Solve one table on both back ends, and return the row with the gaps between them."""
    A, b = problem()
    ours, reference = (solve(A, b, seed=0, backend=name) for name in ("cuda", "numpy"))
    iterates = (rka(A, b, q=256, iterations=20, seed=0, backend=name).x for name in ("cuda", "numpy"))
    gaps = {
        "fit": float(np.linalg.norm(A @ as_columns(A, ours.x - reference.x)) / np.linalg.norm(b)),
        "x": _distance(ours.x, reference.x),
        "rka": _distance(*iterates),
    }
    checks = {
        "converged": np.array_equal(ours.converged, reference.converged),
        "rank": ours.rank is None or reference.rank is None or np.array_equal(ours.rank, reference.rank),
        "fit": gaps["fit"] <= _FIT,
        "x": gaps["x"] <= _SOLUTION,
        "rka": gaps["rka"] <= _ITERATE,
    }
    wrong = [name for name, holds in checks.items() if not holds]
    row = {"outcome": verdict(not wrong), "shape": A.shape, "method": ours.method, "passes": ours.passes, "gaps": gaps}
    return row | ({"cause": f"differs in {', '.join(wrong)}"} if wrong else {})


def run(stage: Stage) -> None:
    stage.do_together({name: partial(_compare, problem) for name, problem in problems.real(stage.rehearsal).items()})
