"""Time a batch of small systems on the device, with each option of `solve` that takes a loop of its own.

The options are gaps, a damp for each column, equalities, robust losses, and bounds on complex systems; the transposed
batch is run too. The first few systems are checked against `backend="numpy"`.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

from rka_gpu import solve

from ..clock import timed
from ..peers import upload
from ..stage import Row, Stage, verdict

#: The shape of A, as (systems, m, n).
_SHAPE = 20_000, 64, 8
#: The reference solves this many of the systems too.
_COMPARED = 4
#: Our x has to agree with the reference's to this share of its largest entry.
_AGREEMENT = 1e-8


def _options(n: int) -> dict[str, dict[str, Any]]:
    """Return the keyword arguments of `solve` for each option, by name."""
    total = LinearConstraint(np.ones(n), 1, 1)
    return {
        "gaps": {"nan_policy": "omit"},
        "a damp for each column": {"damp": np.arange(float(n))},
        "equalities": {"constraints": total},
        "equalities and bounds": {"constraints": total, "bounds": (0, None)},
        "huber": {"loss": "huber"},
        "l1": {"loss": "l1"},
        "a quantile": {"loss": "quantile", "quantile": 0.9},
    }


def _row(A: Any, b: Any, options: dict[str, Any], repeats: int) -> Row:
    """Time one option, and compare the first systems with the reference. With gaps, a fifth of b is made NaN."""
    if "nan_policy" in options:
        b = np.where(np.random.default_rng(1).random(b.shape) < 0.2, np.nan, b)
    seconds, result = timed(partial(solve, upload(A), upload(b), backend="cuda", **options), repeats)
    expected = solve(A[:_COMPARED], b[:_COMPARED], backend="numpy", **options).x
    gap = float(abs(result.x[:_COMPARED].get() - expected).max() / abs(expected).max())
    row = {"outcome": verdict(result.converged.all() and gap <= _AGREEMENT), "shape": A.shape, "gap": gap}
    return row | {"method": result.method, "passes": result.passes, "measured": {"seconds": seconds}}


def run(stage: Stage) -> None:
    rng = np.random.default_rng(0)
    shape = (_COMPARED, 12, 2) if stage.rehearsal else _SHAPE
    A = rng.standard_normal(shape)
    b = A.sum(axis=2) + rng.standard_t(2, shape[:2])
    repeats = 1 if stage.rehearsal else 3
    for name, options in _options(shape[2]).items():
        stage.do(f"a batch with {name}", partial(_row, A, b, options, repeats))
    stage.do("a wide batch", partial(_row, A.mT.copy(), b[:, : shape[2]].copy(), {}, repeats))
    stage.do("a complex batch with bounds", partial(_row, A + 1j * A[::-1], b, {"bounds": (0, None)}, repeats))
