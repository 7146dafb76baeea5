"""cuBLAS and cuSOLVER. CuPy would wait to learn of a failed factorisation, so here that shows as NaN."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import linalg
from ..linalg import Array, adjoint, norm
from ..primitives import Backend

#: A factorisation has failed if it misses an identity by this share.
_FAILED = 1e-8
_LETTERS = {"f": "s", "d": "d", "F": "c", "D": "z"}


def _each(routine: Callable[..., Array], *stacks: Array) -> Array:
    """CuPy's batched routines are for many small matrices, and slow on one large one."""
    return routine(*(stack[0] for stack in stacks))[None] if len(stacks[0]) == 1 else routine(*stacks)


class Libraries(Backend):
    cupyx: Any

    def run_products(self, U: Array, V: Array) -> Array:
        """UᴴV for each of (runs, rows, ·) blocks. CuPy's `matmul` would first copy the transposes."""
        U, V, cublas = self.put(U), self.put(V), importlib.import_module("cupy_backends.cuda.libs.cublas")
        (runs, rows, n), k = U.shape, V.shape[2]
        out, one, zero = self.xp.empty((runs, n, k), U.dtype), np.ones(1, U.dtype), np.zeros(1, U.dtype)
        multiply = getattr(cublas, _LETTERS[U.dtype.char] + "gemmStridedBatched")
        multiply(  # in column order, this is V times the adjoint of U
            self.xp.cuda.device.get_cublas_handle(), cublas.CUBLAS_OP_N, cublas.CUBLAS_OP_C, k, n, rows,
            one.ctypes.data, V.data.ptr, k, rows * k, U.data.ptr, n, rows * n,
            zero.ctypes.data, out.data.ptr, k, n * k, runs,
        )  # fmt: skip
        return out

    def _invert(self, T: Array, lower: bool) -> Array:
        solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        identity = self.xp.broadcast_to(self.xp.eye(T.shape[1], dtype=T.dtype), T.shape)
        return _each(partial(solve, lower=lower), T, identity)

    def invert_triangle(self, R: Array) -> Array:
        return self._invert(R, lower=False)

    def inverse_cholesky(self, G: Array) -> Array | None:
        """Whatever a failure leaves in its row, that cannot both have a positive pivot and give G's diagonal."""
        with self.cupyx.errstate(linalg="ignore"):
            L = _each(self.xp.linalg.cholesky, G)
        pivots, lengths = L.diagonal(0, 1, 2).real, np.sqrt(G.diagonal(0, 1, 2).real)
        sound = (pivots > 0) & (abs(norm(L) - lengths) < _FAILED * lengths)
        return self._invert(L, lower=True) * np.where(sound, 1.0, np.nan)[:, :, None]

    def triangle(self, blocks: Iterator[Array]) -> Array:
        R = None
        for block in blocks:
            R = self.xp.linalg.qr(block if R is None else self.xp.concatenate([R, block], axis=1), mode="r")
        return R

    def basis(self, M: Array) -> Array:
        return _each(lambda M: self.xp.linalg.qr(M)[0], M)

    def right_singular(self, M: Array) -> tuple[Array, Array]:
        """cuSOLVER would take a batch one system at a time, with a wait for each. That is left to the host."""
        if len(M) > 1:
            sigma, vectors = map(self.put, linalg.right_singular(self.get(M)))
            return sigma, vectors
        _, sigma, vectors = (part[None] for part in self.xp.linalg.svd(M[0], full_matrices=False))
        sound = abs(norm((M @ adjoint(vectors)).swapaxes(1, 2)) - sigma) <= _FAILED * sigma[:, :1]
        return np.where(sound, sigma, np.nan), self.put(vectors)
