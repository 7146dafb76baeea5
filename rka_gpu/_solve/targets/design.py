"""What the targets share: a basis in which A is well conditioned, and the products of pairs of its columns.

With P for those products, the Gram matrices of all targets are the one matrix product Pᵀ W.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from ...backends.base import Array, Effort, Host
from ...backends.interface import Backend
from ...backends.linalg import ratio
from .base import Solve, sums

#: Beyond this size, P is not held, and each target gets a product of its own.
_MOST_TABLE_BYTES = 64 << 20
#: The entries of one array of a tile, and of its Gram matrices, that stay in a core's cache.
_TILE_ENTRIES, _GRAM_ENTRIES = 1 << 16, 1 << 20


class Design:
    """x = `basis` z, for dense rows. The objective has Σ damping_j x_j² in it, for one number or n."""

    def __init__(self, space: Backend, rows: Array, basis: Host, damping: Host | float) -> None:
        self.space, self.rows, self.basis, self._damped = space, rows, space.put(basis), bool(np.any(damping))
        self.damping = space.put(damping[:, None]) if isinstance(damping, np.ndarray) else damping
        #: The numbers of steps that the fits on it have reached.
        self.steps: set[int] = set()
        self._whitened, pairs = rows @ self.basis, np.tril_indices(basis.shape[1])
        self._left, self._right, self._diagonal = map(space.put, (*pairs, np.flatnonzero(pairs[0] == pairs[1])))
        self._ridge = space.put((damping * basis.T @ basis)[pairs][:, None]) if self._damped else None

    @property
    def tile(self) -> int:
        """The targets to work on at once: those that fit in a core's cache, or in one launch on a GPU."""
        (m, n), pairs = self._whitened.shape, len(self._left)
        if self.space.xp is not np:
            gram = Effort(bytes=8 * m, operations=m * max(pairs, self.rows.shape[1]))
            factor = Effort(bytes=8 * (n**3 / 4 + 8 * pairs), operations=n * pairs)  # with its substitutions
            return self.space.per_launch(gram.plus(factor))
        return max(min(_TILE_ENTRIES // m, _GRAM_ENTRIES // pairs) // 8 * 8, 8)

    @cached_property
    def _table(self) -> Array:
        columns = self.space.put(self._whitened.T)
        return columns[self._left] * columns[self._right]

    def grams(self, weights: Array) -> Array:
        """Packed, for (m, t) weights."""
        U = self._whitened
        if 8 * len(U) * len(self._left) <= _MOST_TABLE_BYTES and 4 * weights.shape[1] >= min(U.shape[1], 32):
            grams = self._table @ weights
        else:
            grams = np.stack([((U.T * w) @ U)[self._left, self._right] for w in weights.T], axis=1)
        if self._ridge is not None:
            grams += self._ridge
        return grams

    def traces(self, grams: Array) -> Array:
        return grams[self._diagonal].sum(axis=0)

    def gradient(self, forces: Array, x: Array | None) -> Array:
        """In the coordinates of the basis, from the rows' own products."""
        total = self.rows.T @ forces
        return self.basis.T @ (total - self.damping * x if self._damped and x is not None else total)

    def penalty(self, x: Array) -> Array:
        return sums(self.damping * x, x) if self._damped else 0.0

    def step(self, factors: Array, gradient: Array) -> tuple[Array, Array]:
        """Newton's step for x, and the square of its length in the Gram matrix's norm."""
        z, squares = self.space.substitute(factors, gradient[None])
        return self.basis @ z[0], squares[0]


def column_norms(rows: Host) -> Host:
    peaks = abs(rows).max(axis=0)
    return np.linalg.norm(ratio(rows, peaks), axis=0) * peaks


def row_space(rows: Host, damping: float, solve: Solve) -> Host | None:
    """Vectors that span the rows' space, and that the rows with their damping map to orthonormal ones.

    The ordinary `solve` decides the rank, and gives them their least norm. None if it is in doubt, or finds none.
    """
    wide = rows.astype(float)
    U = np.linalg.svd(ratio(wide, column_norms(wide)), full_matrices=False)[0]
    rank = solve(rows, U[:, 0]).rank
    if not rank or not np.all((found := solve(rows, U[:, :rank])).converged):
        return None
    R: Any = np.linalg.qr(np.vstack([wide @ found.x, np.sqrt(damping) * found.x]), "r")
    return np.linalg.solve(R.T, found.x.T).T
