"""The other solvers, each with its best fair settings. Each returns a call that solves from scratch."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, lsmr, lsqr

Call = Callable[[], Any]
#: An answer's error, divided by the error that is wanted.
Miss = Callable[[Any], float]
#: Seconds after which an iterative peer is cut off, and reported with the error that it has reached.
PATIENCE = 10.0


def normal_equations(A: Any, b: Any) -> Any:
    gram = (A.T @ A).toarray() if scipy.sparse.issparse(A) else A.T @ A
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram, overwrite_a=True, check_finite=False), A.T @ b)


def fewest_iterations(run: Callable[[int], Any], miss: Miss, first: int = 4) -> Call:
    """A run of just the iterations that reach the goal, to within 5%: as if it knew when to stop.

    If the goal is out of reach, the run that came closest.
    """
    low, high, closest = 0, first, (np.inf, first)
    while True:
        started = time.perf_counter()
        closest = min(closest, (miss(run(high)), high))
        if closest[0] <= 1:
            break
        if time.perf_counter() - started > PATIENCE / 2:
            return partial(run, closest[1])
        low, high = high, 2 * high
    while high - low > max(1, high // 20):
        middle = (low + high) // 2
        low, high = (low, middle) if miss(run(middle)) <= 1 else (middle, high)
    return partial(run, high)


def krylov(method: Any, A: Any, b: Any, miss: Miss, scaled: bool = False) -> Call:
    """LSQR or LSMR with no stopping test of its own, no copy of Aᵀ, and unit columns if that helps."""

    def run(iterations: int) -> Any:
        scale = 1 / np.sqrt(np.einsum("ij,ij->j", A, A)) if scaled else 1.0
        operator = LinearOperator(A.shape, lambda x: A @ (scale * x), lambda r: scale * (A.T @ r), dtype=float)
        limit = {"iter_lim" if method is lsqr else "maxiter": iterations}
        return scale * method(operator, b, atol=0, btol=0, conlim=0, **limit)[0]

    return fewest_iterations(run, miss)


def kaczmarz_algorithms(A: Any, b: Any, miss: Miss) -> Call:
    """Uniform sampling is its quickest rule, and tol=None skips its residual check in every iteration."""
    import kaczmarz

    return fewest_iterations(
        lambda rows: kaczmarz.UniformRandom.solve(A, b, tol=None, maxiter=rows), miss, 16 * A.shape[1]
    )


def on_cpu(A: Any, b: Any, miss: Miss, scaled: bool, consistent: bool) -> dict[str, Call]:
    peers = {method.__name__: krylov(method, A, b, miss, scaled) for method in (lsqr, lsmr)}
    if not scipy.sparse.issparse(A):
        peers |= {
            "numpy.linalg.lstsq": lambda: np.linalg.lstsq(A, b)[0],
            "Cholesky": lambda: normal_equations(A, b),
        }
        if consistent:  # it does not converge otherwise
            peers["kaczmarz-algorithms"] = kaczmarz_algorithms(A, b, miss)
    return peers


def on_gpu(A: Any, b: Any, miss: Miss) -> dict[str, Call]:
    """For device arrays. Each call ends by fetching x, which waits for the GPU."""
    import cupy
    import cupyx
    from cupyx.scipy.linalg import solve_triangular
    from cupyx.scipy.sparse.linalg import lsmr as device_lsmr

    def cholesky() -> Any:
        with cupyx.errstate(linalg="raise"):
            lower = cupy.linalg.cholesky(A.T @ A)
        return solve_triangular(lower.T, solve_triangular(lower, A.T @ b, lower=True)).get()

    peers = {
        "CuPy lsmr": fewest_iterations(lambda k: device_lsmr(A, b, atol=0, btol=0, conlim=0, maxiter=k)[0].get(), miss)
    }
    if isinstance(A, cupy.ndarray):
        peers |= {
            "CuPy lstsq": lambda: cupy.linalg.lstsq(A, b, rcond=None)[0].get(),
            "CuPy Cholesky": cholesky,
        }
    return peers
