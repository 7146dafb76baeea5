"""One small A that many targets share, in a basis in which it is well conditioned.

The core's factorization gives that basis. With P for the products of pairs of A's columns in it, the Gram matrices of
all targets are the one matrix product Pᵀ W.

Arrays have the targets on their last axis. x is in units that give A's columns a length of about 1.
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

#: A is shared if it has at most this many entries.
_MOST_ENTRIES = 1 << 22
#: And if it has at most this many columns.
_MOST_COLUMNS = 256
#: The basis repays its cost from this many targets on.
_FEWEST_TARGETS = 8
#: The passes that the basis and a fit may take.
_MOST_PASSES = 16
#: P is held if it has at most this many entries, or no more than a GPU's `block_entries`.
_HELD_ENTRIES = 1 << 23
#: The entries of one array of a tile of targets. More leave a core's cache, and with fewer, threads queue for Python.
_TILE_ENTRIES = 1 << 17
#: And those of the tile's Gram matrices.
_GRAM_ENTRIES = 1 << 20
#: Threads share this many tiles between two looks at the call's limits.
_TILES_A_WAVE = 8
#: P pays once there is a target for this many columns.
_COLUMNS_A_TARGET = 4
#: With this many targets it pays however many columns there are.
_ENOUGH_TARGETS = 8
#: In the factor's basis the eigenvalues are near 1 or near 0, and those above this are the former.
_SPANNING = 0.1
#: A target's substitutions read its factor at most this many times, if it does not fit in shared memory.
_SUBSTITUTION_READS = 24


@dataclass(frozen=True)
class Design:
    """A with its columns scaled, and a basis of the directions that x may have."""

    space: Backend
    scale: Host  # (n, 1): the powers of two that A's columns were multiplied by
    rows: Array  # (m, n)
    basis: Array  # (n, rank)
    amplification: float  # ‖basis‖
    _filling: threading.Lock = field(default_factory=threading.Lock, repr=False)

    def unwhitened(self) -> Design:
        """This design with the unit vectors as its basis, so that a bound's huge weight stays on the diagonal."""
        return replace(self, basis=self.space.xp.eye(len(self.scale)), amplification=1.0)

    @property
    def tile(self) -> int:
        """The targets to work on at once: those that fit in a core's cache, or in one launch on a GPU."""
        (m, n), pairs = self.rows.shape, len(self._pairs[0])
        if self.space.xp is not np:
            gram = Effort(bytes=8 * m, operations=m * max(pairs, n))
            factor = Effort(
                bytes=8 * (n**3 / 3 + _SUBSTITUTION_READS * pairs), operations=(n + _SUBSTITUTION_READS) * pairs
            )
            return self.space.per_launch(gram.plus(factor))
        if not self._holds_table:  # a tile forms P anew, which many targets have to share
            return max(block_entries(self.space) // max(m, 2 * pairs), 8)
        return max(min(_TILE_ENTRIES // m, _GRAM_ENTRIES // pairs) // 8 * 8, 8)

    @property
    def _holds_table(self) -> bool:
        return len(self.rows) * len(self._pairs[0]) <= max(_HELD_ENTRIES, block_entries(self.space))

    def waves(self, count: int) -> Iterator[slice]:
        """Spans of that many targets, each of which is some tiles."""
        return spans(count, self.tile * (_TILES_A_WAVE if self.space.xp is np else 1))

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        left, right = np.tril_indices(self.basis.shape[1])
        return self.space.put(left), self.space.put(right)

    @cached_property
    def _diagonal(self) -> Array:
        return self.space.put(np.arange(1, self.basis.shape[1] + 1).cumsum() - 1)

    def _products(self, rows: Array) -> Array:
        """P, for those rows in the basis."""
        columns, (left, right) = self.space.put(rows.T), self._pairs
        products = columns[left]
        products *= columns[right]
        return products

    @cached_property
    def _whitened(self) -> Array:
        return self.rows @ self.basis

    @cached_property
    def _tables(self) -> dict[np.dtype, Array]:
        """P for all rows, in each precision that has been asked for."""
        return {}

    @cached_property
    def _table_of_ridge(self) -> Array:
        return self._products(self.basis)

    def grams(self, weights: Array, ridge: Array | None, precision: type = np.float64) -> Array:
        """AᵀWA + diag(ridge) in the basis, packed, for (m, t or 1) weights and an (n, t or 1) ridge.

        The products are formed in that precision, and the result is in double.
        """
        grams = self._weighted_squares(*(each.astype(precision, copy=False) for each in (self._whitened, weights)))
        return grams.astype(float, copy=False) if ridge is None else grams + self._table_of_ridge @ ridge

    def _weighted_squares(self, U: Array, weights: Array) -> Array:
        """UᵀWU for each target. A few targets scale copies of U. More of them share P, which is held if it is small."""
        (m, rank), count, (left, right) = U.shape, weights.shape[1], self._pairs
        entries, is_held = block_entries(self.space), self._holds_table
        if is_held and count >= min(rank / _COLUMNS_A_TARGET, _ENOUGH_TARGETS):
            with self._filling:  # the threads of a wave all want P at once
                if U.dtype not in self._tables:
                    self._tables[U.dtype] = self._products(U)
            return self._tables[U.dtype] @ weights
        if not is_held and count >= rank:
            parts = (self._products(U[rows]) @ weights[rows] for rows in spans(m, entries // len(left)))
            return reduce(np.add, parts)
        copies = (U.T * weights.T[some, None, :] for some in spans(count, entries // U.size))
        return np.concatenate([(each @ U)[:, left, right].T for each in copies], axis=1)

    def diagonals(self, grams: Array) -> Array:
        return grams[self._diagonal]

    def step(self, factors: Array, gradients: Array) -> tuple[Array, Array]:
        """For (…, n, t) gradients: Newton's steps, and the squares of their lengths in the Gram matrix's norm."""
        vectors = self.basis.T @ gradients
        steps, squares = self.space.substitute(factors, vectors.reshape(-1, *vectors.shape[-2:]))
        return self.basis @ steps.reshape(vectors.shape), squares.reshape(*vectors.shape[:-2], -1)


class _Kept(NamedTuple):
    """A design, and the rows and the damping that it was made for."""

    counted: Host
    damp: Host
    design: Design | None


def design_of(block: Block, monitor: Monitor) -> Design | None:
    """The design for the targets of one system. None if they do not suit one, or if A's rank is in any doubt."""
    matrix, (_, n, count), weights = block.matrix, block.shape, block.weights
    small = matrix.m * n <= _MOST_ENTRIES and n <= _MOST_COLUMNS and matrix.has_room_for_copy
    if not small or count < _FEWEST_TARGETS or block.dtype.kind == "c" or matrix.group.distributed:
        return None
    if not monitor.affords(_MOST_PASSES):
        return None
    counted, weight = (
        (np.ones((1, matrix.m)), 1.0) if weights is None else matrix.space.fetch(weights.any(axis=2), weights.mean())
    )
    typical = np.hypot.reduce(block.damp, axis=2, keepdims=True) / np.sqrt(block.damp.shape[2] * weight)
    damp, kept = power_of_two(typical) * (typical > 0), block.kept.of_rows.get(_Kept)
    if kept is None or not (np.array_equal(kept.counted, counted) and np.array_equal(kept.damp, damp)):
        rows = None if counted.all() else matrix.space.put(1.0 * counted[:, :, None])
        one = replace(block, b=block.b[:, :, :1], weights=rows, damp=damp, kept=block.kept.afresh(reused=True))
        kept = block.kept.of_rows[_Kept] = _Kept(counted, damp, _design(one, monitor))
    design = kept.design
    # The basis of a singular A is at right angles to the null space, which only one damping for all columns suits.
    return None if design and design.basis.shape[1] < n and block.damp.shape[1] > 1 else design


def _design(block: Block, monitor: Monitor) -> Design | None:
    """For a block with one target, whose weights are 1 in the rows that count for any."""
    found, matrix, space = core.factorization(block, monitor), block.weighted(), block.matrix.space
    bound, null_space, known = found.bound, found.null_space, found.bound.conditioning
    clear = np.all(known.proved & known.plausible & found.least_norm) and found.dropped is None
    if not clear or bound.factor is None or not np.max(known.amplification) * LIGHT < 1:
        return None
    unit = matrix.weight_unit[0]
    scale = 1 / power_of_two(space.get(bound.norms).T * unit)
    rows = matrix.gather(space.xp.arange(matrix.m))[0] * space.put(scale.T * unit)
    vectors = bound.factor if null_space is None else null_space.remove(bound.factor)
    basis = space.get(vectors)[0].T / scale / unit

    # The factor is only as exact as a preconditioner has to be, and has rows to spare if A is singular.
    whitened, damped = rows @ space.put(basis), block.damp[0] * scale * basis
    squares, eigenvectors = np.linalg.eigh(space.get(whitened.T @ whitened) + damped.T @ damped)
    spanning = squares > _SPANNING
    basis = basis @ (eigenvectors[:, spanning] / np.sqrt(squares[spanning]))
    if not spanning.any():
        return None
    design = Design(space, scale, rows, space.put(basis), float(np.linalg.norm(basis, 2)))
    if null_space is not None and null_space.basis is not None:
        random = generator(block.kept.seed, Stream.PROBE).standard_normal((1, PROBES, matrix.n)) * scale.T
        null = null_space.null_part(null_space.null_part(space.put(random))) / space.put(scale.T)
        if not has_exact_null_space(space, rows[None], design.basis[None], null):
            return None
    return design
