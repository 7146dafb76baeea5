"""The other solvers on a GPU. Each takes CuPy arrays and returns x as one, without waiting for it.

- The normal equations in CuPy, for dense systems and batches: unit columns, Cholesky, a tiny ridge if that fails, and
  refinement until it settles.
- `torch.linalg.lstsq`, for dense systems and batches: QR, which assumes full rank.
- `cupy.linalg.lstsq`, for one dense system: an SVD.
- CuPy's `lsmr`, for one right-hand side: unit columns, and just the iterations that reach our fit.
- One GEMM and a batched Cholesky factor, in CuPy and in PyTorch, for many weighted targets.

PyTorch cannot use the stand-in driver, so in a rehearsal its peers run `on_host`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..peers import Miss, fewest_iterations

#: A function of (A, b) that returns x.
Solver = Callable[[Any, Any], Any]

#: Seconds after which LSMR is cut off, and reported with the error that it has reached.
_PATIENCE = 0.4


def upload(array: Any) -> Any:
    """Return a NumPy array or a CSR matrix as its CuPy counterpart."""
    import cupy
    import cupyx.scipy.sparse

    if not scipy.sparse.issparse(array):
        return cupy.asarray(array)
    indices = (cupy.asarray(part, np.int32) for part in (array.indices, array.indptr))  # with which cuSPARSE is quicker
    return cupyx.scipy.sparse.csr_matrix((cupy.asarray(array.data), *indices), array.shape)


def as_columns(A: Any, v: Any) -> Any:
    """Return an x or a b with a last axis for the right-hand sides, adding one if it has none."""
    return v[..., None] if v.ndim < A.ndim else v


def _shaped_for(b: Any, A: Any, x: Any) -> Any:
    """Return x without its last axis if b has none for the right-hand sides, which undoes `as_columns`."""
    return x[..., 0] if b.ndim < A.ndim else x


def torch_lstsq(A: Any, b: Any, on_host: bool = False) -> Any:
    """Return x by PyTorch's QR solve."""
    import cupy
    import torch

    tensors = (torch.from_dlpack(array.get() if on_host else array) for array in (A, as_columns(A, b)))
    x = torch.linalg.lstsq(*tensors, driver="gels").solution
    return _shaped_for(b, A, cupy.asarray(x.numpy()) if on_host else cupy.from_dlpack(x))


def cupy_lstsq(A: Any, b: Any) -> Any:
    """Return x by CuPy's SVD."""
    import cupy

    return cupy.linalg.lstsq(A, b, rcond=None)[0]


def refined_normal_equations(A: Any, b: Any) -> Any:
    """Return x from the normal equations with unit columns, refined until the correction is below √eps of x."""
    import cupy
    import cupyx
    from cupyx.scipy.linalg import solve_triangular

    At = A.swapaxes(-1, -2)
    B = as_columns(A, b)
    limits = np.finfo(A.dtype)
    gram = At @ A
    scale = 1 / cupy.sqrt(cupy.maximum(gram.diagonal(0, -2, -1), limits.tiny))[..., None]
    gram = gram * scale * scale.swapaxes(-1, -2)
    with cupyx.errstate(linalg="raise"):
        try:
            lower = cupy.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            lower = cupy.linalg.cholesky(gram + max(1e-12, 100 * limits.eps) * cupy.eye(A.shape[-1], dtype=A.dtype))
    scaled_x, residual = 0, B
    for _ in range(10):
        half = solve_triangular(lower, scale * (At @ residual), lower=True)
        correction = solve_triangular(lower.swapaxes(-1, -2), half)
        scaled_x = scaled_x + correction
        if cupy.linalg.norm(correction) <= np.sqrt(limits.eps) * cupy.linalg.norm(scaled_x):
            break
        residual = B - A @ (scale * scaled_x)
    return _shaped_for(b, A, scale * scaled_x)


def _weighted_normal_equations(A: Any, b: Any, weights: Any) -> tuple[Any, Any]:
    """Return all targets' (k, n, n) Gram matrices, by one product, and their (k, n, 1) right-hand sides."""
    m, n = A.shape
    pairs = (A[:, :, None] * A[:, None, :]).reshape(m, n * n)
    return (weights.T @ pairs).reshape(-1, n, n), ((weights * b).T @ A)[:, :, None]


def cupy_weighted_targets(A: Any, b: Any, weights: Any) -> Any:
    """Fit each column of b under its own weights, by one GEMM and `potrfBatched`, with no refinement and no rank."""
    import cupy
    from cupyx.scipy.linalg import solve_triangular

    grams, right = _weighted_normal_equations(A, b, weights)
    lower = cupy.linalg.cholesky(grams)
    return solve_triangular(lower, solve_triangular(lower, right, lower=True), trans="T", lower=True)[:, :, 0].T


def torch_weighted_targets(A: Any, b: Any, weights: Any, on_host: bool = False) -> Any:
    """Do what `cupy_weighted_targets` does, in PyTorch."""
    import cupy
    import torch

    tensors = (torch.from_dlpack(array.get() if on_host else array) for array in (A, b, weights))
    grams, right = _weighted_normal_equations(*tensors)
    x = torch.cholesky_solve(right, torch.linalg.cholesky_ex(grams).L)[:, :, 0].T
    return cupy.asarray(x.numpy()) if on_host else cupy.from_dlpack(x)


def scaled_lsmr(A: Any, b: Any, iterations: int) -> Any:
    """Return x after exactly `iterations` of LSMR, with unit columns and with products in A's precision."""
    import cupy
    from cupyx.scipy.sparse.linalg import LinearOperator, lsmr

    dense = isinstance(A, cupy.ndarray)
    At = A.T
    squares = (A * A).sum(axis=0) if dense else cupy.bincount(A.indices, A.data**2, A.shape[1])
    scale = 1 / cupy.sqrt(cupy.where(squares > 0, squares, 1))
    operator = LinearOperator(
        A.shape, lambda x: A @ (scale * x).astype(A.dtype), lambda r: scale * (At @ r.astype(A.dtype)), dtype=A.dtype
    )
    return scale * lsmr(operator, b, atol=0, btol=0, conlim=0, maxiter=iterations)[0]


def _tuned_lsmr(A: Any, b: Any, miss: Miss) -> Solver:
    """Return LSMR with the fewest iterations that reach the goal on this system."""
    scaled_lsmr(A, b, 2)  # which compiles
    return partial(scaled_lsmr, iterations=fewest_iterations(partial(scaled_lsmr, A, b), miss, _PATIENCE))


def contestants(A: Any, b: Any, miss: Miss, rehearsal: bool = False) -> dict[str, Callable[[], Solver]]:
    """Return, by name, a function that sets up each peer that takes this device system. The set-up may fail too."""
    import cupy

    found: dict[str, Callable[[], Solver]] = {}
    if isinstance(A, cupy.ndarray):
        found["normal equations"] = lambda: refined_normal_equations
        found["torch lstsq"] = lambda: partial(torch_lstsq, on_host=rehearsal)
        if A.ndim == 2:
            found["CuPy lstsq"] = lambda: cupy_lstsq
    if b.ndim == 1:
        found["CuPy lsmr"] = partial(_tuned_lsmr, A, b, miss)
    return found
