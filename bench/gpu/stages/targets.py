"""One matrix with weights for each of many targets, against PyTorch's batched Cholesky factors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from rka_gpu import solve

from ...race import AGREEMENT
from ...targets import made_up
from ..clock import timed
from ..peers import upload
from ..stage import Row, Stage, attempt, verdict

_SHAPE = 288, 97, 19_400


def _torch(arrays: tuple[Any, ...], x: Any, ours: float, rehearsal: bool) -> Row:
    """The normal equations, with no refinement and no rank. A rehearsal has PyTorch on the host."""
    import torch

    A, b, weights = (torch.as_tensor(array, device="cpu" if rehearsal else "cuda") for array in arrays)

    def fit() -> Any:
        weighted = A.T * weights.T[:, None]
        return torch.cholesky_solve(weighted @ b.T[..., None], torch.linalg.cholesky(weighted @ A))[..., 0].T

    seconds, theirs = timed(fit, 1 if rehearsal else 7)
    gap = float(np.linalg.norm(arrays[0] @ (theirs.cpu().numpy() - x)) / np.linalg.norm(arrays[1]))
    outcome = "agrees" if gap <= AGREEMENT[x.dtype.char] else "inaccurate"
    return {"outcome": outcome, "gap": gap, "measured": {"seconds": seconds, "over_ours": seconds / ours}}


def _race(dtype: Any, rehearsal: bool) -> Row:
    arrays = tuple(array.astype(dtype) for array in made_up(*((20, 3, 9) if rehearsal else _SHAPE), gaps=0))
    (A, b, weights), few = map(upload, arrays), slice(9)
    seconds, result = timed(partial(solve, A, b, sample_weight=weights, backend="cuda"), 1 if rehearsal else 7)
    x, expected = (
        result.x.get(),
        solve(arrays[0], arrays[1][:, few], sample_weight=arrays[2][:, few], backend="numpy").x,
    )
    right = result.converged.all() and abs(x[:, few] - expected).max() <= AGREEMENT[x.dtype.char] * abs(expected).max()
    row = {
        "outcome": verdict(right),
        "A_on": "device",
        "shape": b.shape,
        "dtype": x.dtype.name,
        "method": result.method,
    }
    peer = attempt(partial(_torch, arrays, x, seconds, rehearsal))
    return row | {"measured": {"seconds": seconds}, "peers": {"torch Cholesky": peer}}


def run(stage: Stage) -> None:
    for dtype in (np.float32, np.float64):
        stage.do(f"weighted targets, {dtype.__name__}", partial(_race, dtype, stage.rehearsal))
