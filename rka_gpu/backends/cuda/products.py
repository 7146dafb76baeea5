"""Products UᴴV of tall matrices, by cuBLAS.

One product over all rows would leave most of the GPU idle, and its rounding error would grow with their number. So the
rows are cut into runs, one batched call multiplies them all, and `rka_fold` adds the runs up with compensation.
"""

from __future__ import annotations

import importlib
import math

import numpy as np

from ..base import Array, spans, work_dtype
from . import effort
from .gpu import Gpu

#: The prefix of a BLAS routine for each dtype's character.
_LETTERS = {"f": "s", "d": "d", "F": "c", "D": "z"}
#: This many separate sums are enough to keep all threads of a device busy.
_FOLDED_ENTRIES = 1 << 16
#: A Gram matrix is formed in up to this many panels of columns. More would save few flops: eight leave 9/16 of them.
_MOST_PANELS = 8
#: A panel reads the columns to its right again, so its width is a multiple of this, for arithmetic to outweigh that.
_PANEL_WIDTH = 64


def readable(M: Array) -> bool:
    """Return whether cuBLAS can read the rows of a matrix where they are."""
    return bool(M.strides[-1] == M.itemsize and M.shape[-1] <= M.strides[-2] // M.itemsize < 2**31)


def _multiply_runs(backend: Gpu, U: Array, V: Array, run: int, out: Array) -> None:
    """Write UᴴV over run r of the rows into row r of `out`. CuPy's `matmul` would first copy the transposes."""
    cublas = importlib.import_module("cupy_backends.cuda.libs.cublas")
    multiply = getattr(cublas, _LETTERS[U.dtype.char] + "gemmStridedBatched")
    rows, n = U.shape
    k = V.shape[1]
    one, zero = np.ones(1, U.dtype), np.zeros(1, U.dtype)
    u_pitch, v_pitch, out_pitch = (max(M.strides[0] // M.itemsize, M.shape[1]) for M in (U, V, out))
    whole, rest = divmod(rows, run)
    batches = spans(whole, backend.per_launch(effort.product(U.dtype, run, n, k)))
    calls = [(runs.start, runs.stop - runs.start, run) for runs in batches]  # the first run, their number, their rows
    for first, count, length in [*calls, (whole, 1, rest)]:
        if length:
            multiply(  # in column order, this is V times the adjoint of U
                backend.xp.cuda.device.get_cublas_handle(), cublas.CUBLAS_OP_N, cublas.CUBLAS_OP_C, k, n, length,
                one.ctypes.data, V[first * run :].data.ptr, v_pitch, run * v_pitch,
                U[first * run :].data.ptr, u_pitch, run * u_pitch,
                zero.ctypes.data, out[first:].data.ptr, k, out_pitch, count,
            )  # fmt: skip


def adjoint_products(backend: Gpu, pairs: list[tuple[Array, Array]], run: int) -> list[Array]:
    """Return UᴴV in double precision for each pair (U, V). All are `readable`, and alike in rows and dtype."""
    edges = np.cumsum([0, *(U.shape[1] * V.shape[1] for U, V in pairs)]).tolist()
    places = list(map(slice, edges, edges[1:]))  # of each pair's product, in one flat row
    first = pairs[0][0]
    rows, dtype = first.shape[0], first.dtype
    runs = -(-rows // run)
    # Small products have too few entries to keep the device busy, so they are added up in several groups first.
    groups = max(min(_FOLDED_ENTRIES // edges[-1], math.isqrt(runs)), 1)
    parts = backend.xp.empty((-(-runs // groups) * groups, edges[-1]), dtype)
    parts[runs:].fill(0)  # the padding to whole groups
    for (U, V), place in zip(pairs, places, strict=True):
        _multiply_runs(backend, U, V, run, parts[:, place])
    total = backend.fold(backend.cast(parts, work_dtype(dtype)).reshape(1, len(parts) // groups, -1))
    if groups > 1:
        total = backend.fold(total.reshape(1, groups, -1))
    return [total[0, place].reshape(U.shape[1], V.shape[1]) for (U, V), place in zip(pairs, places, strict=True)]


def gram(backend: Gpu, M: Array, run: int) -> Array:
    """Return MᴴM, multiplying only the panels on and above the diagonal."""
    xp, n = backend.xp, M.shape[1]
    # One run of a panel has to fit in a launch. Each further column of it adds operations, and hardly any loads.
    widest = backend.per_launch(effort.product(M.dtype, min(run, len(M)), 1, n)._replace(bytes=0))
    width = _PANEL_WIDTH * -(-n // (_PANEL_WIDTH * _MOST_PANELS))
    panels = list(spans(n, min(width, widest)))
    products = adjoint_products(backend, [(M[:, panel], M[:, panel.start :]) for panel in panels], run)
    if len(panels) == 1:
        return products[0]
    upper = xp.empty((n, n), products[0].dtype)
    for panel, product in zip(panels, products, strict=True):
        upper[panel, panel.start :] = product
    return xp.where(xp.tri(n, k=-1, dtype=bool), upper.conj().T, upper)
