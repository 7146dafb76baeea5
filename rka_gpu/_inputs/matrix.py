"""A as the algorithms see it: weighted, damped, and whole even if its rows are spread over ranks.

This is the only layer that calls the back ends' primitives. It adds up their results over the ranks and
counts the rows that they read.
"""

from __future__ import annotations

import copy
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..backends import conjugate, pairs, reference
from ..backends.base import (
    BANDS,
    SAFE,
    Array,
    Fits,
    Gram,
    Host,
    Iterates,
    Keep,
    Scan,
    Speeds,
    Sweep,
    of_systems,
    on_gpu,
)
from ..backends.conjugate import Descent, Product
from ..backends.interface import Later, Operator, Step
from ..backends.linalg import power_of_two, ratio, stack_triangle
from . import containers
from .budget import has_room_beside_stream, has_room_for_factor
from .group import Group
from .shard import Shard


class Norms(NamedTuple):
    """A scan, and the powers of two by which its columns were scaled to keep the squares in range."""

    scale: Host  # (L, n)
    row_squares: Array  # (L, m)
    column_squares: Host  # (L, n)


@dataclass
class Tally:
    """The rows that a call has read, over m. All matrices that are made from one share it."""

    passes: float = 0.0


class Matrix(Shard):
    """The rows √weights · A, with damp · I below them."""

    def __init__(self, op: Operator, group: Group, heights: list[int], entries: int) -> None:
        super().__init__(op, group, heights)
        self.n, self.entries = op.n, entries
        self.sparse, self.streamed, self.direct = op.sparse, op.streamed, op.direct
        self.gram_runs, self.has_rows, self.has_room_for_copy = op.gram_runs, op.has_rows, op.has_room_for_copy
        #: If A, on some rank, is a `RowSource`: the bytes that it costs to reach a listed row.
        self.seek_bytes: float = getattr(op.A, "seek_bytes", 0)
        self.backend_name = op.backend.name
        self.export: Any = None
        self.source: Any = None  # the caller's A
        self.remedy = ""  # for a lack of device memory
        self.weights: Array | None = None
        self.weight_unit = np.ones(1)  # the caller's √weights are this much larger than ours
        #: (L,): the largest damping of any column.
        self.damp = np.zeros(1)
        #: (L, n): each column's share of that damping. None if all columns have all of it.
        self.profile: Host | None = None
        #: (L, k): the largest damping for each right-hand side, if those differ. `damp` is then the least of them.
        self.target_damp: Host | None = None
        self.rcond: float | None = None
        #: The rounding error of the caller's entries, which a copy in double precision inherits.
        self.entry_eps = float(np.finfo(op.dtype).eps)
        #: For errors: the leading dimensions of the caller's A; and its matrix, if this one was made from that.
        self.lead: tuple[int, ...] = ()
        self.origin: Matrix | None = None
        self.tally = Tally()
        #: The sum of the rows' squares, and the least that is not zero; once this call has found them.
        self.row_figures: Later | None = None
        self._spread: Array | None = None

    @property
    def passes(self) -> float:
        return self.tally.passes

    @passes.setter
    def passes(self, count: float) -> None:
        self.tally.passes = count

    @property
    def on_cuda(self) -> bool:
        return self.backend_name == "cuda"

    def active(self) -> AbstractContextManager[Any]:
        return self.backend.active(self.remedy)

    def ran_on(self) -> str:
        """The back end that the result of the active call reports: that of the first rank with rows."""
        return next(name for rows, name in self.group.share((self.op.m, self.backend.ran_on())) if rows)

    def crowds_out(self, reserve: int) -> bool:
        """Whether, on some rank, the device's copy of a host A leaves less than `reserve` bytes."""
        with self.active():
            return any(self.group.share(not on_gpu(self.source) and reserve > self.backend.spare_bytes()))

    def counting(self, tally: Tally) -> Matrix:
        """A view of this matrix whose passes are counted in `tally`."""
        other = copy.copy(self)
        other.tally = tally
        return other

    def reweighted(self, weights: Array | None) -> Matrix:
        """A view of this matrix with other (L, m) weights, which are neither checked nor scaled."""
        other = copy.copy(self)
        other.weights, other.row_figures, other._spread = weights, None, None
        return other

    @property
    def systems(self) -> int:
        """How many different matrices there are: 1 for a broadcast batch."""
        return self.op.count(self.weights)

    @property
    def has_room_for_factor(self) -> bool:
        """Whether the n × n arrays of a dense factor are no larger than A, or else fit in memory."""
        if not self.has_room_for_copy:
            return False
        if self.streamed and not self.sparse:
            return has_room_beside_stream(self.n, self.op.work.itemsize, self.entries)
        return not self.sparse or has_room_for_factor(
            self.n, self.op.work.itemsize, self.entries, self.space.spare_bytes
        )

    @cached_property
    def speeds(self) -> Speeds:
        """Those of the rank with the most rows, for all ranks together."""
        height, _, own = max(self.group.share((self.op.m, self.group.rank, self.backend.speeds())))
        ranks = self.m / height
        return own._replace(
            bytes=own.bytes * ranks, double=own.double * ranks, single=own.single * ranks, row=own.row / ranks
        )

    def weighted(self, weights: Array, largest: Host) -> Matrix:
        """A view of this matrix with the caller's (L, m) weights, scaled by each system's `largest` on any rank."""
        weight_unit = power_of_two(np.sqrt(self.group.max(largest)))
        unit = self.backend.put(weight_unit[:, None])
        other = self.reweighted(*self.backend.pointwise(lambda weights, unit: [weights / unit / unit], weights, unit))
        other.weight_unit = weight_unit
        return other

    def with_damping(self, damp: Host) -> Matrix:
        """A view of this matrix with the caller's damping: (L, n), or (L, 1) for all columns."""
        other, largest = copy.copy(self), damp.max(axis=1, keepdims=True)
        other.damp = largest[:, 0] / self.weight_unit
        if damp.shape[1] > 1 and (damp < largest).any():
            shares = np.where(largest > 0, ratio(damp, largest), 1)
            other.profile = np.broadcast_to(shares, (len(other.damp), self.n))
        return other

    @property
    def column_damp(self) -> Host:
        """The damping of each column, as (L, n), or as (L, 1) if all have the same."""
        return self.damp[:, None] if self.profile is None else self.damp[:, None] * self.profile

    def with_target_damp(self, target_damp: Host) -> Matrix:
        """A view of this matrix with that (L, k) damping for each right-hand side; see `factors/filtered.py`."""
        other = copy.copy(self)
        other.target_damp = target_damp
        return other

    @property
    def entry_damp(self) -> Host:
        """The damping of each entry of x, as (L, k, n). Any axis along which it is the same has a length of 1."""
        largest = self.damp[:, None, None] if self.target_damp is None else self.target_damp[:, :, None]
        return largest if self.profile is None else largest * self.profile[:, None, :]

    def least_damping(self, norms: Host) -> Host:
        """The least ratio of a nonzero column's damping to its norm, as (L, 1). It is 0 if a column is free."""
        if self.profile is None:
            return ratio(self.damp[:, None], norms.max(axis=1, keepdims=True))
        shares = np.where(norms > 0, ratio(self.column_damp, norms), np.inf).min(axis=1, keepdims=True)
        return np.where(shares < np.inf, shares, 0)

    def _local(self, x: Array) -> Array:
        """x where this rank's rows are."""
        return x if self.xp is np else self.backend.put(x)

    def _summed(self, *arrays: Array, once: bool = False) -> tuple[Array, ...]:
        """Over the ranks, as arrays of `space`."""
        return self.group.sum(*self.backend.fetch(*arrays), once=once) if self.group.distributed else arrays

    def _count(self, rows: Array | None, reads: int = 1) -> Array | None:
        """Count a read of all rows or of the listed ones, and return those of them that are held here."""
        self.passes += reads * (1 if rows is None else rows.shape[1] / self.m)
        return None if rows is None else self.mine(rows)

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        """The back end's sweep over all ranks, with the given weights and no damping."""
        rows = self._count(rows)
        if not (self.op.m if rows is None else rows.size):
            return Sweep(*self._summed(np.zeros_like(x), np.zeros(x.shape[:2]), np.zeros(x.shape[:2])))
        return Sweep(*self._summed(*self.op.sweep(self._local(x), b, weights, rows)))

    def times(self, x: Array) -> Array:
        """This rank's rows, without their weights, times (B, n, k) vectors of `space`."""
        self.passes += 1
        if not self.op.m:
            return np.zeros((len(x), 0, x.shape[2]))
        return self.space.put(self.op.times(self._local(x)))

    def gram(
        self, scale: Array, rows: Array | None = None, *, single: bool = False, at: tuple[Array, Array] | None = None
    ) -> tuple[Array, Sweep | None]:
        """The weighted Gram matrix with its columns scaled. The sweep `at` an (x, b) shares its read of A."""
        rows, (x, b) = self._count(rows), at or (None, None)
        if not (self.op.m if rows is None else rows.size):
            nothing = None if x is None else Sweep(np.zeros_like(x), np.zeros(x.shape[:2]), np.zeros(x.shape[:2]))
            local = Gram(np.zeros((1, self.n, self.n), self.op.work), nothing, 1)
        else:
            local = self.op.gram(self.weights, scale, rows, single, None if x is None else self._local(x), b)
        self.passes += max(self.group.share(local.reads)) - 1
        return self._summed(local.matrix, once=True)[0], local.sweep and Sweep(*self._summed(*local.sweep))

    def solve_small(self, b: Array, single: bool) -> Fits:
        self.passes += 1
        return self.op.solve_small(b, self.weights, self.column_damp, single)

    def sparse_gram(self, scale: Host, most: float) -> Any:
        """The same on the host as a CSR array, for one system; None if it has more than about `most` entries."""
        self.passes += 1
        shards = self.group.share([self.op.sparse_gram(self.weights, scale, most)] if self.op.m else [])
        return pairs.added((part for shard in shards for part in shard), most)

    def product(self, damp: Host) -> Product:
        """The product with H = AᴴA + damp², for the (B, k) largest `damp`. On one process it does not wait."""

        def sweep(direction: Array) -> tuple[Array, Array]:
            if self.group.distributed:
                return self.sweep(direction, None, self.weights)[:2]
            self.passes += 1
            return self.op.sweep(direction, None, self.weights)[:2]

        shares = 1.0 if self.profile is None else self.profile[:, None, :]
        return conjugate.product(sweep, damp[:, :, None] * shares, self.space.put)

    def descend(self, state: Descent, diagonal: Array, damp: Host, cuts: Host, steps: int) -> tuple[Descent, Later]:
        """Up to that many steps of conjugate gradients; see `Operator.descend`. Read the trace once, to count them."""
        if self.group.distributed or self.profile is not None:  # the kernels have one damping for all columns
            state, trace = conjugate.descend(state, diagonal, self.space.put(cuts), steps, self.product(damp))
            return state, self.space.later(lambda: trace)
        state, arriving = self.op.descend(state, self.weights, diagonal, damp, cuts, steps)

        def counted() -> list[Host]:
            self.passes += len((parts := arriving())[0])
            return parts

        return state, counted

    @property
    def pairs_pay(self) -> bool:
        return self.sparse and all(self.group.share(not self.op.m or self.op.pairs_pay))

    def damped(self, x: Array, gradient: Array) -> Array:
        """A weighted sweep's gradient at x, with the damping rows added."""
        if not (entry_damp := self.entry_damp).any():
            return gradient
        damp = self.space.put(entry_damp)
        return gradient - damp * (damp * x)

    def iterate(self, x: Array, rows: Array, step: Step, keep: Keep) -> Iterates | None:
        """The back end's kernel for Algorithm 1. Ranks have none, since they add up their sums in every iteration."""
        return None if self.group.distributed else self.op.iterate(self._local(x), rows, step, keep)

    def distances(self, x: Array, b: Array | None, inverse_squares: Array, rows: Array | None = None) -> Host:
        """The squared distances of x from all rows or the listed ones, for one right-hand side."""
        mine = self._count(rows)
        if not (self.op.m if mine is None else mine.size):
            return self.whole(np.zeros((1, 0)), rows)
        return self.whole(self.op.row_energies(self._local(x), inverse_squares, b, mine), rows)

    def row_energies(self, x: Array) -> Array:
        self.passes += 1
        return self.op.row_energies(self._local(x), self.weights)

    def gather(self, rows: Array) -> Array:
        """Those of the given rows that this rank holds, weighted, as a dense (L, count, n) array of `space`."""
        local = self._count(self.place(rows[None]))
        if local is None or not local.size:
            return np.empty((self.systems, 0, self.n), self.op.work)
        dense = self.op.gather(local[0], self.weights)
        return self.backend.get(dense) if self.group.distributed else dense

    def local_sample(self, rows: Host) -> Host:
        return self.space.get(self.gather(rows))

    def spread_rows(self, count: int) -> Array:
        """`gather` for rows at equal distances from the first to the last. A call reads them once."""
        if self._spread is None:
            count = min(count, self.m)
            self._spread = self.gather(self.space.xp.arange(count) * (self.m - 1) // max(count - 1, 1))
        return self._spread

    def _stand_in(self, rows: Array, group: Group, heights: list[int]) -> Matrix:
        """Other dense rows, of `space`, in place of A's."""
        backend = self.space if rows.shape[1] else reference.NumpyBackend()
        return Matrix(backend.operator(rows), group, heights, sum(heights) * self.n)

    def sample(self, rows: Array) -> Matrix:
        """A copy of the given weighted rows, scaled to stand for all."""
        local = self.gather(rows) * np.sqrt(self.m / len(rows))
        return self._stand_in(local, self.group, self.group.share(local.shape[1]))

    def part(self, systems: Host) -> Matrix:
        """A copy of some systems of a batch. An A that they share is not copied."""
        placed = self.backend.put(systems)
        part = self.reweighted(of_systems(self.weights, placed))
        part.op = self.op if self.op.systems == 1 else self.op.part(placed)
        part.batch, part.origin = len(systems), self.origin or self
        part.weight_unit, part.damp = of_systems(self.weight_unit, systems), of_systems(self.damp, systems)
        part.profile = of_systems(self.profile, systems)
        return part

    def scan(self, scale: Host) -> Scan:
        self.passes += 1
        scan = self.op.scan(self.weights, scale)
        self.row_figures = self.figures(sums=[scan.row_squares], minima=[scan.row_squares])
        return Scan(scan.row_squares, *self.group.sum(*self.backend.fetch(*scan[1:])))

    def row_terms(self, scale: Array) -> Array:
        """A scan's row squares alone, with no wait."""
        self.passes += 1
        return self.op.scan(self.weights, scale).row_squares

    def norms(self, *, by_column: bool, source: Matrix | None = None) -> Norms:
        """Row and column norms at any scale of A. Raises if A, or its `source`, is not finite.

        Without `by_column` all columns of a system share one scale.
        """
        scale = np.ones((1, self.n))
        scan = self.scan(scale)
        size = scan.column_magnitudes
        if not np.isfinite(size).all():
            (source or self).require_finite()
        if not by_column:
            size = np.broadcast_to(size.max(axis=1, keepdims=True), size.shape)
        if size.max() > SAFE or ((size < 1 / SAFE) & (size > 0)).any():
            scale = 1 / power_of_two(size)
            scan = self.scan(scale)
        return Norms(scale, scan.row_squares, scan.column_squares)

    def row_norms(self) -> tuple[Host, Array, Host]:
        """For an A without weights: the (L, 1) scale and the row squares of `norms`, and the sum of those."""
        self.passes += 1
        scale, total = np.ones((1, 1)), self.total(squares := self.op.row_squares())
        if not ((total > SAFE**-2) & (total < SAFE**2)).all():
            scale, squares, _ = self.norms(by_column=False)
            total = self.total(squares)
        return scale[:, :1], squares, total

    def column_norms(self, rows: Matrix | None = None) -> Host:
        """Those of the weighted A without its damping, or as other `rows` that stand for A's show them."""
        scan = (rows or self).norms(by_column=True, source=self)
        return np.sqrt(scan.column_squares) / scan.scale

    def require_finite(self, name: str = "A") -> None:
        """Find and name a non-finite entry. Only call this on a hint of one: it costs a pass."""
        if self.origin is not None:
            return self.origin.counting(self.tally).require_finite(name)
        self.passes += 1
        bad = ~(self.op.scan(None, np.zeros((1, self.n))).row_squares == 0)  # 0 · inf is NaN
        if bad.any():
            system, row = containers.first_true(bad)
            values = self.backend.get(self.op.gather(self.backend.put(np.array([row], np.int64)), None))[system, 0]
            (column,) = containers.first_true(~np.isfinite(values))
            index = (*np.unravel_index(system, self.lead), row, column)
            raise containers.not_finite(name, index, values[column])
        self.group.share(None)  # where it lies on another rank, its error arrives here

    def sketch(self, key: int, height: int) -> Matrix:
        """A (height, n) mix of all weighted rows that keeps ‖Ax‖ roughly, whole on every rank."""
        self.passes += 1
        rows = self.xp.zeros((self.systems, height, self.n), self.op.work)
        self.op.sketch(rows, key, self.first_row, self.weights)
        (rows,) = self._summed(rows, once=True)
        rows *= BANDS**-0.5  # each row went in that many times
        return self._stand_in(rows, Group(), [height])

    def triangle(self, scale: Host) -> Array:
        """R of the QR factorisation of the weighted rows with their columns scaled."""
        self.passes += 1
        if not self.group.distributed:
            return self.op.triangle(self.weights, scale)
        mine = np.zeros((min(self.m, self.n), self.n), self.op.work)
        if self.op.m:
            R = self.backend.get(self.op.triangle(self.weights, scale))[0]
            mine[: len(R)] = R
        return stack_triangle(None, self.group.gather(mine[None]).reshape(1, -1, self.n))
