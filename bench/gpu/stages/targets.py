"""Time one matrix with many targets (columns of b), each with weights of its own, in both precisions.

The peers are one GEMM and a batched Cholesky factor, in CuPy and in PyTorch.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rka_gpu import solve

from ...race import AGREEMENT
from ...targets import made_up
from ..clock import timed
from ..peers import cupy_weighted_targets, torch_weighted_targets, upload
from ..stage import Row, Stage, attempt, verdict

#: The rows, the columns and the targets.
_SHAPE = 288, 97, 19_400


def _peer(fit: Callable[..., Any], arrays: tuple[Any, ...], x: Any, ours: float, repeats: int) -> Row:
    """Time one peer on the host's (A, b, weights), and compare it with our x and our seconds, `ours`."""
    seconds, theirs = timed(partial(fit, *map(upload, arrays)), repeats)
    gap = float(np.linalg.norm(arrays[0] @ (theirs.get() - x)) / np.linalg.norm(arrays[1]))
    outcome = "agrees" if gap <= AGREEMENT[x.dtype.char] else "inaccurate"
    return {"outcome": outcome, "gap": gap, "measured": {"seconds": seconds, "over_ours": seconds / ours}}


def _race(dtype: Any, rehearsal: bool) -> Row:
    """Time `solve`, check its first targets against the reference, and then time the peers."""
    arrays = tuple(array.astype(dtype) for array in made_up(*((20, 3, 9) if rehearsal else _SHAPE), gaps=0))
    A, b, weights = map(upload, arrays)
    repeats = 1 if rehearsal else 7
    seconds, result = timed(partial(solve, A, b, sample_weight=weights, backend="cuda"), repeats)
    x = result.x.get()
    few = slice(9)
    expected = solve(arrays[0], arrays[1][:, few], sample_weight=arrays[2][:, few], backend="numpy").x
    right = result.converged.all() and abs(x[:, few] - expected).max() <= AGREEMENT[x.dtype.char] * abs(expected).max()
    row = {
        "outcome": verdict(right),
        "A_on": "device",
        "shape": b.shape,
        "dtype": x.dtype.name,
        "method": result.method,
    }
    fits: dict[str, Callable[..., Any]] = {
        "CuPy GEMM and Cholesky": cupy_weighted_targets,
        "torch GEMM and Cholesky": partial(torch_weighted_targets, on_host=rehearsal),
    }
    peers = {name: attempt(partial(_peer, fit, arrays, x, seconds, repeats)) for name, fit in fits.items()}
    return row | {"measured": {"seconds": seconds}, "peers": peers}


def run(stage: Stage) -> None:
    for dtype in (np.float32, np.float64):
        stage.do(f"weighted targets, {dtype.__name__}", partial(_race, dtype, stage.rehearsal))
