"""The other solvers on a CPU, each with its best fair settings."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.optimize import nnls
from scipy.sparse.linalg import LinearOperator, lsmr, splu

Call = Callable[[], Any]
#: An answer's error, divided by the error that is wanted.
Miss = Callable[[Any], float]
#: Seconds after which an iterative peer is cut off, and reported with the error that it has reached.
PATIENCE = 4.0
#: A well-connected sparse matrix with more columns than this would take hours to factor.
_MOST_FACTORED = 20_000


def _inverse(gram: Any, scale: Any) -> Callable[[Any], Any]:
    if scipy.sparse.issparse(gram):
        shifted = gram * scale * scale[:, None] + 1e-12 * scipy.sparse.eye_array(len(scale))
        return splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    try:
        factor = np.linalg.cholesky(gram * np.outer(scale, scale))
    except np.linalg.LinAlgError:
        factor = np.linalg.cholesky(gram * np.outer(scale, scale) + 1e-12 * np.eye(len(gram)))
    return partial(scipy.linalg.cho_solve, (factor, True), check_finite=False)


def refined_cholesky(A: Any, b: Any) -> Any:
    """Normal equations with unit columns, a tiny ridge if they are singular, and refinement until it settles."""
    gram = A.T @ A
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), np.finfo(gram.dtype).tiny), dtype=float)
    inverse = _inverse(gram, scale)
    scale = scale.reshape(-1, *[1] * (b.ndim - 1))
    settled, scaled_x, residual = np.sqrt(np.finfo(A.dtype).eps), np.zeros(1), b
    for _ in range(10):
        correction = inverse(scale * (A.T @ residual))
        scaled_x = scaled_x + correction
        if np.linalg.norm(correction) <= settled * np.linalg.norm(scaled_x):
            break
        residual = b - A @ (scale * scaled_x).astype(A.dtype)
    return scale * scaled_x


def batched_normal_equations(A: Any, b: Any) -> Any:
    """With one refinement."""
    gram, x, residual = A.mT @ A, np.zeros(1), b[..., None]
    for last in (False, True):
        x = x + np.linalg.solve(gram, A.mT @ residual)
        residual = residual if last else residual - A @ x
    return np.squeeze(x, -1)


def fewest_iterations(run: Callable[[int], Any], miss: Miss, patience: float = PATIENCE, first: int = 4) -> int:
    """Just those that reach the goal, to within 5%: as if the solver knew when to stop.

    If the goal is out of reach, those that came closest.
    """
    low, high, closest = 0, first, (np.inf, first)
    while True:
        started = time.perf_counter()
        closest = min(closest, (miss(run(high)), high))
        if closest[0] <= 1:
            break
        if time.perf_counter() - started > patience / 2:
            return closest[1]
        low, high = high, 2 * high
    while high - low > max(1, high // 20):
        middle = (low + high) // 2
        low, high = (low, middle) if miss(run(middle)) <= 1 else (middle, high)
    return high


def _column_squares(A: Any) -> Any:
    return np.bincount(A.indices, A.data**2) if scipy.sparse.issparse(A) else np.einsum("ij,ij->j", A, A)


def scaled_lsmr(A: Any, b: Any, miss: Miss, scaled: bool) -> Call:
    """LSMR with no stopping test of its own, no copy of Aᵀ, and unit columns if that helps."""

    def run(iterations: int) -> Any:
        scale = 1 / np.sqrt(_column_squares(A)) if scaled else A.dtype.type(1)
        operator = LinearOperator(A.shape, lambda x: A @ (scale * x), lambda r: scale * (A.T @ r), dtype=A.dtype)
        return scale * lsmr(operator, b, atol=0, btol=0, conlim=0, maxiter=iterations)[0]

    return partial(run, fewest_iterations(run, miss))


def each_nnls(pairs: list[tuple[Any, Any]]) -> list[float]:
    """The residual norms."""
    return [nnls(A, b, maxiter=50 * A.shape[1])[1] for A, b in pairs]


def on_cpu(A: Any, b: Any, miss: Miss, scaled: bool) -> dict[str, Call]:
    if A.ndim == 3:
        return {"batched normal equations": partial(batched_normal_equations, A, b)}
    peers = {"lsmr": scaled_lsmr(A, b, miss, scaled)} if b.ndim == 1 else {}
    fills_in = scipy.sparse.issparse(A) and A.shape[1] > _MOST_FACTORED and A.nnz > 100 * A.shape[1]
    return peers if fills_in else {"refined Cholesky": partial(refined_cholesky, A, b), **peers}
