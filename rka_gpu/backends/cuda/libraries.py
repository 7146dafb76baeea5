"""Dense factorisations by cuSOLVER and cuBLAS.

To raise an error for a failed one, the host would have to wait for the GPU. So here a failure shows as NaN.
"""

from __future__ import annotations

import importlib
from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .. import linalg
from ..base import Effort
from ..interface import Backend
from ..linalg import Array, adjoint, norm
from . import effort

#: A factorisation has failed if it misses an identity by this share.
_FAILED = 1e-8
#: While cuSOLVER is called for one matrix of a batch, a block of our own QR kernel does about this many multiply-adds.
_WORK_OF_A_CALL = 1e6


def _unbatched_if_one(routine: Callable[..., Array], *stacks: Array) -> Array:
    """Apply a routine to each system. One system is passed as a matrix: batched routines are slow on a large one."""
    return routine(*(stack[0] for stack in stacks))[None] if len(stacks[0]) == 1 else routine(*stacks)


def _one_if_sound(pivots: Array, lengths: Array, squares: Array) -> list[Array]:
    """Return 1 for each row of L with a positive pivot and a length that gives G's diagonal entry, and else NaN."""
    share = lengths / np.sqrt(squares)
    return [np.where((pivots > 0) & (share > 1 - _FAILED) & (share < 1 + _FAILED), 1.0, np.nan)]


class Libraries(Backend):
    """The primitives of a GPU that call NVIDIA's libraries. `Gpu` supplies the rest."""

    cupyx: Any

    @abstractmethod
    def householder(self, M: Array, with_basis: bool) -> tuple[Array | None, Array]:
        """Return Q and R of each of a batch of matrices, by our own kernel. Q is None unless `with_basis`."""

    @abstractmethod
    def launches_for(self, work: Effort, blocks: int | None = None) -> float:
        """Return the time for `work`, as a multiple of the longest launch allowed. Too few `blocks` take longer."""

    def _many_small(self, M: Array) -> bool:
        """Return whether to factor this batch by our own kernel.

        That has to beat CuPy, which calls cuSOLVER for each matrix in turn, and to finish a matrix in one launch.
        """
        systems, m, n = M.shape
        sooner = systems > 1 and m * n * min(m, n) <= systems * _WORK_OF_A_CALL
        return sooner and self.launches_for(effort.householder(M), blocks=1) <= 1

    def _invert(self, T: Array, lower: bool) -> Array:
        """Return the inverses of triangular matrices."""
        solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        identity = self.xp.broadcast_to(self.xp.eye(T.shape[1], dtype=T.dtype), T.shape)
        return _unbatched_if_one(partial(solve, lower=lower), T, identity)

    def invert_triangle(self, R: Array) -> Array:
        return self._invert(R, lower=False)

    def inverse_cholesky(self, G: Array) -> Array | None:
        """Return L⁻¹ with L Lᴴ = G for each system, with NaN in it unless G is positive definite.

        Whatever a failure leaves in its row of L, that row cannot both have a positive pivot and give G's diagonal.
        """
        with self.cupyx.errstate(linalg="ignore"):
            L = _unbatched_if_one(self.xp.linalg.cholesky, G)
        (sound,) = self.pointwise(_one_if_sound, L.diagonal(0, 1, 2).real, norm(L), G.diagonal(0, 1, 2).real)
        return self._invert(L, lower=True) * sound[:, :, None]

    def triangle(self, blocks: Iterator[Array]) -> Array:
        R = None
        for block in blocks:
            M = block if R is None else self.xp.concatenate([R, block], axis=1)
            R = self.householder(M, with_basis=False)[1] if self._many_small(M) else self.xp.linalg.qr(M, mode="r")
        return R

    def basis(self, M: Array) -> Array:
        if self._many_small(M):
            return self.householder(M, with_basis=True)[0]
        return _unbatched_if_one(lambda M: self.xp.linalg.qr(M)[0], M)

    def right_singular(self, M: Array) -> tuple[Array, Array]:
        """Return Σ and Vᴴ of the thin SVD, with NaN for a singular value that ‖M v‖ does not confirm.

        A batch goes to the host, since cuSOLVER would take it one system at a time, with a wait for each.
        """
        if len(M) > 1:
            sigma, vectors = map(self.put, linalg.right_singular(self.get(M)))
            return sigma, vectors
        _, sigma, vectors = (part[None] for part in self.xp.linalg.svd(M[0], full_matrices=False))
        sound = abs(norm((M @ adjoint(vectors)).swapaxes(1, 2)) - sigma) <= _FAILED * sigma[:, :1]
        return np.where(sound, sigma, np.nan), self.put(vectors)
