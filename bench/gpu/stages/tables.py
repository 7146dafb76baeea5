"""`solve` and `rka` on real tables, against the reference."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rka_gpu import rka, solve

from .. import problems
from ..peers import as_columns
from ..stage import Row, Stage, verdict

#: How close the fits must be, as a share of ‖b‖; the solutions, of which some are ill-conditioned; and RKA's iterates.
_FIT, _SOLUTION, _ITERATE = 1e-11, 1e-7, 1e-9


def _distance(x: Any, reference: Any) -> float:
    return float(np.linalg.norm(x - reference) / np.linalg.norm(reference))


def _compare(problem: problems.Problem) -> Row:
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
