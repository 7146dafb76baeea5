"""One small A that many targets (columns of b) share, in a basis in which it is well conditioned.

The factorisation of `core.py` gives that basis once, and a `Solver` keeps it. A times the basis is the *whitened* A,
whose columns are orthonormal but for the damping. Let the *table* P hold the products of pairs of those columns, and W
the targets' weights. Then the Gram matrices of all targets are one matrix product, Pᵀ W. They are *packed*: only their
lower triangles are stored.

A *tile* is the targets that one thread or one launch works on at once, and a *wave* is the tiles between two checks of
the call's limits. Arrays have t targets on their last axis. x is in units that give A's columns a length of about 1.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from .._kaczmarz.sampling import Stream, generator
from .._monitor import Monitor
from ..backends.base import Array, Effort, Host, spans
from ..backends.interface import Backend
from ..backends.linalg import power_of_two
from . import core
from .block import Block, block_entries
from .costs import PROBES
from .rank.dropped import has_exact_null_space
from .rank.graded import LIGHT

#: A design holds dense copies of A, so A may have at most this many entries.
_MAX_ENTRIES = 1 << 22
#: A may have at most this many columns, since each target has a Gram matrix of that order.
_MAX_COLUMNS = 256
#: The basis repays its cost from this many targets on.
_MIN_TARGETS = 8
#: The reads of A that the basis and a fit may take.
_MAX_PASSES = 16
#: P is held if it has at most this many entries, or no more than a GPU's `block_entries`.
_MAX_TABLE_ENTRIES = 1 << 23
#: The entries of one array of a tile of targets. More leave a core's cache, and with fewer, threads queue for Python.
_TILE_ENTRIES = 1 << 17
#: On the host, a tile has at least this many targets. One that fits a cache has a multiple of this.
_MIN_TILE = 8
#: The most entries in all the Gram matrices of a tile.
_TILE_GRAM_ENTRIES = 1 << 20
#: Threads share this many tiles between two checks of the call's limits.
_TILES_PER_WAVE = 8
#: P pays once there is a target for this many columns.
_COLUMNS_PER_TARGET = 4
#: With this many targets, P pays however many columns there are.
_ENOUGH_TARGETS = 8
#: In the factor's basis, the Gram matrix has eigenvalues near 1 and near 0. This threshold tells them apart.
_MIN_SPANNING_EIGENVALUE = 0.1
#: A target's substitutions read its factor at most this many times, if it does not fit in shared memory.
_SUBSTITUTION_READS = 24


@dataclass(frozen=True)
class Design:
    """A with its columns scaled, and a basis of the directions that x may have."""

    space: Backend
    scale: Host  # (n, 1): the powers of two that A's columns were multiplied by
    rows: Array  # (m, n): the scaled A
    basis: Array  # (n, rank)
    amplification: float  # ‖basis‖₂
    _table_lock: threading.Lock = field(default_factory=threading.Lock, repr=False)

    def unwhitened(self) -> Design:
        """Return this design in the basis of unit vectors. A huge ridge on an entry of x then stays on the diagonal."""
        return replace(self, basis=self.space.xp.eye(len(self.scale)), amplification=1.0)

    @property
    def tile(self) -> int:
        """The number of targets to work on at once: as many as fit in a core's cache, or in one launch on a GPU."""
        m, n = self.rows.shape
        pairs = len(self._pairs[0])
        if self.space.xp is not np:  # what one target asks of a GPU, at 8 bytes an entry
            gram = Effort(bytes=8 * m, operations=m * max(pairs, n))
            factor = Effort(
                bytes=8 * (n**3 / 3 + _SUBSTITUTION_READS * pairs), operations=(n + _SUBSTITUTION_READS) * pairs
            )
            return self.space.per_launch(gram.plus(factor))
        if not self._holds_table:  # a tile forms P anew, which many targets have to share
            return max(block_entries(self.space) // max(m, 2 * pairs), _MIN_TILE)
        in_cache = min(_TILE_ENTRIES // m, _TILE_GRAM_ENTRIES // pairs)
        return max(in_cache // _MIN_TILE * _MIN_TILE, _MIN_TILE)

    @property
    def _holds_table(self) -> bool:
        """Whether P is small enough to keep."""
        return len(self.rows) * len(self._pairs[0]) <= max(_MAX_TABLE_ENTRIES, block_entries(self.space))

    def waves(self, count: int) -> Iterator[slice]:
        """Return slices that divide `count` targets into waves."""
        return spans(count, self.tile * (_TILES_PER_WAVE if self.space.xp is np else 1))

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """The row and the column of each entry of a packed matrix."""
        left, right = np.tril_indices(self.basis.shape[1])
        return self.space.put(left), self.space.put(right)

    @cached_property
    def _diagonal(self) -> Array:
        """The positions of the diagonal entries in a packed matrix."""
        return self.space.put(np.arange(1, self.basis.shape[1] + 1).cumsum() - 1)

    def _products(self, rows: Array) -> Array:
        """Return Pᵀ for the given rows: the product of each pair of their columns, as (pairs, rows)."""
        columns = self.space.put(rows.T)
        left, right = self._pairs
        products = columns[left]
        products *= columns[right]
        return products

    @cached_property
    def _whitened(self) -> Array:
        """The scaled A times the basis, as (m, rank)."""
        return self.rows @ self.basis

    @cached_property
    def _tables(self) -> dict[np.dtype, Array]:
        """Pᵀ for all rows, in each precision that has been asked for."""
        return {}

    @cached_property
    def _ridge_table(self) -> Array:
        """The matrix that takes the diagonal of a ridge to its packed matrix in the basis."""
        return self._products(self.basis)

    def grams(self, weights: Array, ridge: Array | None, precision: type = np.float64) -> Array:
        """Return AᵀWA + diag(ridge) in the basis, packed, for (m, t or 1) weights and an (n, t or 1) ridge.

        The products are formed in the given precision, and the result is in double.
        """
        grams = self._weighted_grams(*(each.astype(precision, copy=False) for each in (self._whitened, weights)))
        return grams.astype(float, copy=False) if ridge is None else grams + self._ridge_table @ ridge

    def _weighted_grams(self, U: Array, weights: Array) -> Array:
        """Return UᵀWU for each target, packed. U is the whitened A. A few targets scale copies of it; more share P."""
        m, rank = U.shape
        count = weights.shape[1]
        left, right = self._pairs
        entries = block_entries(self.space)
        is_held = self._holds_table
        if is_held and count >= min(rank / _COLUMNS_PER_TARGET, _ENOUGH_TARGETS):
            with self._table_lock:  # the threads of a wave all want P at once
                if U.dtype not in self._tables:
                    self._tables[U.dtype] = self._products(U)
            return self._tables[U.dtype] @ weights
        if not is_held and count >= rank:  # P is formed anew, a few rows at a time
            parts = (self._products(U[rows]) @ weights[rows] for rows in spans(m, entries // len(left)))
            return reduce(np.add, parts)
        copies = (U.T * weights.T[some, None, :] for some in spans(count, entries // U.size))
        return np.concatenate([(each @ U)[:, left, right].T for each in copies], axis=1)

    def diagonals(self, grams: Array) -> Array:
        """Return the (rank, t) diagonals of packed matrices."""
        return grams[self._diagonal]

    def step(self, factors: Array, gradients: Array) -> tuple[Array, Array]:
        """Return Newton's steps for (…, n, t) gradients, and their squared lengths in the Gram matrix's norm.

        `factors` are the Cholesky factors of the targets' `grams`, from `Backend.factor_packed`.
        """
        vectors = self.basis.T @ gradients
        steps, squares = self.space.substitute(factors, vectors.reshape(-1, *vectors.shape[-2:]))
        return self.basis @ steps.reshape(vectors.shape), squares.reshape(*vectors.shape[:-2], -1)


class _Kept(NamedTuple):
    """A design, and the rows and the damping that it was made for."""

    used_rows: Host  # (1, m): whether each row has a weight for any target
    damp: Host
    design: Design | None


def design_of(block: Block, monitor: Monitor) -> Design | None:
    """Return the design for the targets of one system, or None if they do not suit one or A's rank is in doubt."""
    matrix, weights = block.matrix, block.weights
    _, n, count = block.shape
    small = matrix.m * n <= _MAX_ENTRIES and n <= _MAX_COLUMNS and matrix.has_room_for_copy
    if not small or count < _MIN_TARGETS or block.dtype.kind == "c" or matrix.group.distributed:
        return None
    if not monitor.affords(_MAX_PASSES):
        return None

    used_rows, mean_weight = (
        (np.ones((1, matrix.m)), 1.0) if weights is None else matrix.space.fetch(weights.any(axis=2), weights.mean())
    )
    # The basis is made for a typical damping. That is rounded to a power of two, so that similar blocks share a design.
    typical = np.hypot.reduce(block.damp, axis=2, keepdims=True) / np.sqrt(block.damp.shape[2] * mean_weight)
    damp = power_of_two(typical) * (typical > 0)
    kept = block.kept.of_rows.get(_Kept)
    if kept is None or not (np.array_equal(kept.used_rows, used_rows) and np.array_equal(kept.damp, damp)):
        rows = None if used_rows.all() else matrix.space.put(1.0 * used_rows[:, :, None])
        one = replace(block, b=block.b[:, :, :1], weights=rows, damp=damp, kept=block.kept.afresh(reused=True))
        kept = block.kept.of_rows[_Kept] = _Kept(used_rows, damp, _build_design(one, monitor))
    design = kept.design
    # The basis of a singular A is at right angles to the null space. So is x, if all columns share one damping.
    return None if design and design.basis.shape[1] < n and block.damp.shape[1] > 1 else design


def _build_design(block: Block, monitor: Monitor) -> Design | None:
    """Build a design from the core's factorisation. Return None if A is ill-conditioned, or its rank is in doubt.

    The block has one target, whose weight is 1 in each row that any of the caller's targets uses.
    """
    found = core.factorization(block, monitor)
    matrix, space = block.weighted(), block.matrix.space
    bound, null_space, conditioning = found.bound, found.null_space, found.bound.conditioning
    clear = np.all(conditioning.proved & conditioning.plausible & found.least_norm) and found.dropped is None
    # The amplification estimates the condition number of A with unit columns.
    if not clear or bound.factor is None or not np.max(conditioning.amplification) * LIGHT < 1:
        return None

    unit = matrix.weight_unit[0]  # the weighted rows have been divided by this power of two
    scale = 1 / power_of_two(space.get(bound.norms).T * unit)
    rows = matrix.gather(space.xp.arange(matrix.m))[0] * space.put(scale.T * unit)
    vectors = bound.factor if null_space is None else null_space.remove(bound.factor)
    basis = space.get(vectors)[0].T / scale / unit

    # The factor is only as exact as a preconditioner has to be, and has rows to spare if A is singular.
    # An eigendecomposition makes the basis orthonormal under the damped A, and drops the spare directions.
    whitened = rows @ space.put(basis)
    damped = block.damp[0] * scale * basis
    eigenvalues, eigenvectors = np.linalg.eigh(space.get(whitened.T @ whitened) + damped.T @ damped)
    spanning = eigenvalues > _MIN_SPANNING_EIGENVALUE
    basis = basis @ (eigenvectors[:, spanning] / np.sqrt(eigenvalues[spanning]))
    if not spanning.any():
        return None
    design = Design(space, scale, rows, space.put(basis), float(np.linalg.norm(basis, 2)))
    if null_space is not None and null_space.basis is not None:  # test it on a few random null vectors
        random = generator(block.kept.seed, Stream.PROBE).standard_normal((1, PROBES, matrix.n)) * scale.T
        # The second projection removes the rounding errors of the first.
        null = null_space.null_part(null_space.null_part(space.put(random))) / space.put(scale.T)
        if not has_exact_null_space(space, rows[None], design.basis[None], null):
            return None
    return design
