"""The other solvers on a CPU, each with its best fair settings. None proves its error or finds the least-norm x.

- Cholesky solves the normal equations with unit columns, adds a tiny ridge if they are singular, and refines until the
  correction is negligible. SuperLU factors sparse ones, unless the factor would fill in.
- A batch gets NumPy's batched solve of the normal equations, refined once.
- LSMR runs exactly the iterations that reach the goal, with no stopping test, as if it knew the solution. It takes one
  right-hand side only.
- Non-negative fits get a loop over SciPy's `nnls`.
"""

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

#: A peer that is ready to be timed. It returns x.
Call = Callable[[], Any]
#: A function that returns an x's error divided by the error that is wanted. The goal is reached at 1 or below.
Miss = Callable[[Any], float]
#: Seconds after which an iterative peer is cut off, and reported with the error that it has reached.
PATIENCE = 4.0
#: A well-connected sparse matrix with more columns than this would take hours to factor.
_MOST_FACTORED = 20_000


def _inverse(gram: Any, scale: Any) -> Callable[[Any], Any]:
    """Factor the Gram matrix, with its rows and columns multiplied by `scale`. Return a function that solves by it."""
    if scipy.sparse.issparse(gram):
        shifted = gram * scale * scale[:, None] + 1e-12 * scipy.sparse.eye_array(len(scale))
        return splu(shifted.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve
    try:
        factor = np.linalg.cholesky(gram * np.outer(scale, scale))
    except np.linalg.LinAlgError:
        factor = np.linalg.cholesky(gram * np.outer(scale, scale) + 1e-12 * np.eye(len(gram)))
    return partial(scipy.linalg.cho_solve, (factor, True), check_finite=False)


def refined_cholesky(A: Any, b: Any) -> Any:
    """Return x from the normal equations with unit columns, refined until the correction is below √eps of x."""
    gram = A.T @ A
    scale = 1 / np.sqrt(np.maximum(gram.diagonal(), np.finfo(gram.dtype).tiny), dtype=float)
    inverse = _inverse(gram, scale)
    scale = scale.reshape(-1, *[1] * (b.ndim - 1))
    settled = np.sqrt(np.finfo(A.dtype).eps)
    scaled_x, residual = np.zeros(1), b
    for _ in range(10):
        correction = inverse(scale * (A.T @ residual))
        scaled_x = scaled_x + correction
        if np.linalg.norm(correction) <= settled * np.linalg.norm(scaled_x):
            break
        residual = b - A @ (scale * scaled_x).astype(A.dtype)
    return scale * scaled_x


def batched_normal_equations(A: Any, b: Any) -> Any:
    """Return x for a batch of systems from their normal equations, refined once."""
    gram = A.mT @ A
    x, residual = np.zeros(1), b[..., None]
    for last in (False, True):
        x = x + np.linalg.solve(gram, A.mT @ residual)
        residual = residual if last else residual - A @ x
    return np.squeeze(x, -1)


def fewest_iterations(run: Callable[[int], Any], miss: Miss, patience: float = PATIENCE, first: int = 4) -> int:
    """Return the fewest iterations with which `run` reaches the goal, to within 5%, by doubling and then bisecting.

    If a run takes half of `patience` without reaching the goal, return the number of iterations that came closest.
    """
    low, high = 0, first
    closest = np.inf, first  # the least miss so far, and its iterations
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
    """Return a call of LSMR for just the iterations that it needs, with no copy of Aᵀ, and unit columns if `scaled`."""

    def run(iterations: int) -> Any:
        scale = 1 / np.sqrt(_column_squares(A)) if scaled else A.dtype.type(1)
        operator = LinearOperator(A.shape, lambda x: A @ (scale * x), lambda r: scale * (A.T @ r), dtype=A.dtype)
        return scale * lsmr(operator, b, atol=0, btol=0, conlim=0, maxiter=iterations)[0]

    return partial(run, fewest_iterations(run, miss))


def each_nnls(pairs: list[tuple[Any, Any]]) -> list[float]:
    """Solve each (A, b) with x ≥ 0, and return the residual norms."""
    return [nnls(A, b, maxiter=50 * A.shape[1])[1] for A, b in pairs]


def on_cpu(A: Any, b: Any, miss: Miss, scaled: bool) -> dict[str, Call]:
    """Return the peers that take this system, by name. `scaled` gives LSMR unit columns."""
    if A.ndim == 3:
        return {"batched normal equations": partial(batched_normal_equations, A, b)}
    peers = {"lsmr": scaled_lsmr(A, b, miss, scaled)} if b.ndim == 1 else {}
    fills_in = scipy.sparse.issparse(A) and A.shape[1] > _MOST_FACTORED and A.nnz > 100 * A.shape[1]
    return peers if fills_in else {"refined Cholesky": partial(refined_cholesky, A, b), **peers}
