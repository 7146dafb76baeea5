"""Small dense linear algebra, batched over the leading dimension.

A function that takes an `Array` works on any back end's arrays. One that takes a `Host` calls LAPACK. In shapes, B
systems have k vectors each, and L is B, or 1 for a matrix that they share.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .blas_threads import threads_for

#: An array of some back end: NumPy's or CuPy's.
Array = Any
#: An array in host memory.
Host = NDArray[Any]
T = TypeVar("T")

EPS = float(np.finfo(np.float64).eps)
#: A LAPACK call of this size returns well within a second.
_QUICK_FLOPS = 4e9
#: From this many columns on, SciPy inverts a Cholesky factor. It is up to twice as quick.
_WORTH_AN_IMPORT = 600
#: A triangle of up to this order is inverted whole, and a larger one by halves.
_LARGEST_LEAF = 32
#: The off-diagonal block of a triangle's inverse, −L₂₂⁻¹ L₂₁ L₁₁⁻¹, is refined if L₂₂⁻¹ L₂₁ has an entry this large.
_MILD_COUPLING = 4
#: A narrow block with fewer entries than this stays in cache, so it needs no QR factorisation in pieces.
_FEW_ENTRIES = 1 << 15


def inner(u: Array, v: Array) -> Array:
    """Return uᴴv along the last axis."""
    if isinstance(u, np.ndarray):
        return np.einsum("...i,...i->...", u.conj(), v)  # with no temporary
    return (u.conj() * v).sum(axis=-1)


def column_inner(u: Array, v: Array) -> Array:
    """Return the inner product of each column of the real matrix u with the same column of v."""
    return np.einsum("it,it->t", u, v) if isinstance(u, np.ndarray) and u.shape == v.shape else (u * v).sum(axis=0)


def column_norms(v: Array) -> Array:
    return np.sqrt(column_inner(v, v))


def norm(v: Array) -> Array:
    """Return the 2-norm along the last axis."""
    return np.sqrt(inner(v, v).real) if isinstance(v, np.ndarray) else _device_norm()(v, axis=-1)


@cache
def _device_norm() -> Any:
    """Return the CuPy kernel for `norm`, which takes one launch and no temporary."""
    square = "norm(complex<double>(v))"
    header = "#include <cupy/complex.cuh>"
    return sys.modules["cupy"].ReductionKernel(
        "T v", "float64 y", square, "a + b", "y = sqrt(a)", "0", "length", preamble=header
    )


def surely_none(mask: Array) -> bool:
    """Return whether no entry of `mask` is true. A device array gives False, since looking would mean a wait."""
    return isinstance(mask, np.ndarray) and not mask.any()


def ratio(top: Any, bottom: Array) -> Array:
    """Return top / bottom, with 0 where bottom is 0."""
    # On a GPU, one kernel serves if both are float64 ("d"). A Python number counts as that.
    if hasattr(bottom, "__cuda_array_interface__") and bottom.dtype == getattr(top, "dtype", "d") == "d":
        return _device_ratio()(top, bottom)
    if not isinstance(top, (float, np.ndarray)) and np.iscomplexobj(top):  # CuPy's division by infinity gives NaN
        return top * (bottom != 0) / np.where(bottom != 0, bottom, 1)
    return top / np.where(bottom != 0, bottom, np.inf)


@cache
def _device_ratio() -> Any:
    """Return the CuPy kernel for `ratio` in float64, which takes one launch where array operations take three."""
    return sys.modules["cupy"].ElementwiseKernel(
        "float64 top, float64 bottom", "float64 y", "y = bottom != 0 ? top / bottom : top * 0", "ratio"
    )


def power_of_two(size: Array) -> Array:
    """Return the power of two next above `size` (1 for 0). Scaling by it is exact."""
    # The limits keep both the result and its reciprocal normal numbers.
    return np.ldexp(1.0, np.maximum(np.frexp(np.minimum(size, 2.0**1020))[1], -1021))


def constant(value: float, shape: tuple[int, ...]) -> Host:
    """Return a read-only array of one value, at a cost that is the same at any size.

    `np.broadcast_to` takes ten times as long.
    """
    return np.ndarray(shape, float, np.float64(value).tobytes(), strides=(0,) * len(shape))


def adjoint(M: Array) -> Array:
    """Return the conjugate transpose of each matrix."""
    return M.conj().swapaxes(-1, -2)


def times(M: Array, v: Array) -> Array:
    """Return (L, r, n) matrices times (B, k, n) vectors, as (B, k, r)."""
    host_flops = 2.0 * v.size * M.shape[1] if isinstance(v, np.ndarray) else 0.0
    with threads_for(host_flops):
        if v.shape[1] > 1 and v.strides[1] < v.strides[2]:  # many right-hand sides stay side by side in memory
            return (M @ v.swapaxes(1, 2)).swapaxes(1, 2)
        if len(M) == 1:
            return (v.reshape(-1, v.shape[2]) @ M[0].T).reshape(*v.shape[:2], M.shape[1])
        return v @ M.swapaxes(1, 2)


def adjoint_times(M: Array, v: Array) -> Array:
    """Return the adjoints of (L, r, n) matrices times (B, k, r) vectors, as (B, k, n)."""
    return times(M.swapaxes(-1, -2), v.conj()).conj()


def interruptibly(flops: float, compute: Callable[[], T], threaded: bool = True) -> T:
    """Run a LAPACK call. A long one runs on another thread, so that Ctrl-C still reaches this one.

    LAPACK cannot be stopped, so an interrupted call runs on, and Python waits for it before it exits. Pass
    `threaded=False` to keep BLAS to one thread, however many `flops` the call takes.
    """
    if flops < _QUICK_FLOPS:
        with threads_for(flops, threaded):
            return compute()
    future: Future[T] = Future()

    def run() -> None:
        try:
            with np.errstate(all="ignore"), threads_for(flops, threaded):
                future.set_result(compute())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run).start()
    return future.result()


def stack_triangle(R: Host | None, block: Host) -> Host:
    """Return the triangular factor of the QR factorisation of [R; block], or of the block alone if R is None."""
    systems, rows, n = block.shape
    above = 0 if R is None else R.shape[1]
    stays_in_cache = n < 64 and rows * n < _FEW_ENTRIES
    if systems > 1 or stays_in_cache or above + rows < n:
        stacked = block if R is None else np.concatenate([R, block], axis=1)
        return interruptibly(
            2.0 * stacked.size * min(stacked.shape[1:]), lambda: np.asarray(np.linalg.qr(stacked, "r"))
        )
    from scipy.linalg import get_lapack_funcs

    # LAPACK's tpqrt factors a triangle on top of a rectangle. It gets the rows in parts, so that each call is short.
    top = np.zeros((n, n), block.dtype if R is None else np.result_type(R, block), order="F")
    (tpqrt,) = get_lapack_funcs(("tpqrt",), (top,))
    if R is not None:
        top[:above] = R[0]
    panel = min(n, 8 if n < 128 else 32)  # its block size. Work within a panel is slow, so a narrow R gets thin ones
    height = max(64, min(1024, int(_QUICK_FLOPS / n**2)))
    for start in range(0, rows, height):
        part = np.array(block[0, start : start + height], top.dtype, order="F")
        with threads_for(2.0 * rows * n * n):
            top, _, _, info = tpqrt(0, panel, top, part, overwrite_a=True, overwrite_b=True)
        if info:
            raise np.linalg.LinAlgError(f"LAPACK tpqrt rejected argument {-info}")
    return top[None]


def right_singular(M: Host) -> tuple[Host, Host]:
    """Return Σ and Vᴴ of the thin SVD of each matrix."""
    return interruptibly(20.0 * M.size * M.shape[1], lambda: np.linalg.svd(M, full_matrices=False))[1:]


def _invert_by_halves(L: Host, inverse: Host) -> None:
    """Write the inverses of the lower triangular L into the zeros of `inverse`, by recursion on 2 × 2 blocks.

    NumPy has no such routine, and importing SciPy's takes longer than most solves.
    """
    n, half = L.shape[-1], L.shape[-1] // 2
    if n <= _LARGEST_LEAF and len(L) > 4 * n:  # many small systems are inverted all at once
        inverse[...] = invert_triangle(L.swapaxes(1, 2)).swapaxes(1, 2)
        return
    if n <= _LARGEST_LEAF:
        inverse[...] = np.linalg.inv(L.swapaxes(1, 2)).swapaxes(1, 2)  # an upper triangle is never pivoted
        return
    top, bottom = inverse[:, :half, :half], inverse[:, half:, half:]
    _invert_by_halves(L[:, :half, :half], top)
    _invert_by_halves(L[:, half:, half:], bottom)
    coupling = -bottom @ L[:, half:, :half]
    corner = inverse[:, half:, :half] = coupling @ top
    if not abs(coupling).max() < _MILD_COUPLING:  # it has magnified the errors of `top`, and each level would again
        inverse[:, half:, :half] += (coupling - corner @ L[:, :half, :half]) @ top


def _inverse_cholesky_by_lapack(G: Host) -> Host:
    """Return L⁻¹ with L Lᴴ = G for one matrix. Raise LinAlgError if G is not positive definite."""
    from scipy.linalg import get_lapack_funcs

    potrf, trtri = get_lapack_funcs(("potrf", "trtri"), (G,))
    upper, failed = potrf(G.T)  # Gᵀ is in LAPACK's column order, and its upper factor is Lᵀ
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return trtri(upper, overwrite_c=True)[0].T


def inverse_cholesky(G: Host) -> Host | None:
    """Return L⁻¹ with L Lᴴ = G for each system, or None unless all are positive definite."""

    def invert() -> Host:
        if len(G) == 1 and G.shape[1] >= _WORTH_AN_IMPORT:
            return _inverse_cholesky_by_lapack(G[0])[None]
        L = np.linalg.cholesky(G)
        inverse = np.zeros_like(G)
        _invert_by_halves(L, inverse)
        return inverse

    try:
        return interruptibly(G.size * G.shape[1], invert)
    except np.linalg.LinAlgError:
        return None


def invert_triangle(R: Host) -> Host:
    """Return the inverses of upper triangular matrices. A singular one gets non-finite entries.

    Each X is solved from R X = I, so that A X has orthonormal columns if A = Q R. LAPACK's `trtri` makes X R − I small
    instead, and R X − I can then be larger by the condition number.
    """
    systems, n, _ = R.shape
    if systems == 1 and not R[0].diagonal().all():
        return np.full_like(R, np.nan)
    if systems == 1:
        return interruptibly(3 * n**3, lambda: np.linalg.inv(R))  # a triangle needs no pivots, so this solves R X = I
    # Back substitution with the systems along the last axis, so that each operation covers all of them.
    rows = np.ascontiguousarray(R.transpose(1, 2, 0))
    inverse = np.zeros_like(rows)
    with np.errstate(all="ignore"):
        for i in reversed(range(n)):
            inverse[i, i:] = -np.einsum("js,jcs->cs", rows[i, i + 1 :], inverse[i + 1 :, i:])
            inverse[i, i] = 1
            inverse[i, i:] /= rows[i, i]
    return inverse.transpose(2, 0, 1)
