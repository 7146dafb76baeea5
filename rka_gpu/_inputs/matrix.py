"""A as the algorithms see it: weighted, damped, and whole even if its rows are spread over ranks.

The algorithms call the back ends' primitives through a `Matrix`. It adds up their results over the ranks and
counts the rows that they read: a *pass* is m of them. A *sweep* is one read that gives the residual's norm and the
gradient at x. A *scan* is one read that gives the norms of the rows and columns. *Drawn* rows are an (L, count) array
of row numbers, in which the rows of other ranks are −1. A *rank* is always an MPI process.

Weights are (L, m), x is (B, k, n) and b is (B, m, k), where L is 1 if the B systems share a matrix. A, b and the
weights are on `backend`. x and the preconditioners' factors are on `space`: the same back end, or the host if there
are several ranks.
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
    """The squared norms of the rows and columns of √weights · A · diag(scale)."""

    scale: Host  # (L, n): powers of two that keep the squares in range
    row_squares: Array  # (L, m)
    column_squares: Host  # (L, n)


@dataclass
class Tally:
    """The number of passes that a call has made. A matrix shares its tally with all that are made from it."""

    passes: float = 0.0


class Matrix(Shard):
    """The rows √weights · A, with damp · I below them."""

    def __init__(self, op: Operator, group: Group, heights: list[int], entries: int) -> None:
        super().__init__(op, group, heights)
        self.n, self.entries = op.n, entries
        # `Operator` describes these six. With several ranks, `loading.of_operator` makes them the same on all.
        self.sparse, self.streamed, self.direct = op.sparse, op.streamed, op.direct
        self.gram_runs, self.has_rows, self.has_room_for_copy = op.gram_runs, op.has_rows, op.has_room_for_copy
        #: If A, on some rank, is a `RowSource`: the bytes that it costs to reach a listed row.
        self.seek_bytes: float = getattr(op.A, "seek_bytes", 0)
        self.backend_name = op.backend.name
        self.export: Any = None  # the `Exporter` to the caller's kind of array, or None if x stays NumPy's
        self.source: Any = None  # the caller's A, adopted
        self.remedy = ""  # what the caller could change, should the device run out of memory
        self.weights: Array | None = None
        self.weight_unit = np.ones(1)  # the caller's √weights are this much larger than ours
        #: (L,): the largest damping of any column.
        self.damp = np.zeros(1)
        #: (L, n): each column's share of that damping. None if all columns have all of it.
        self.damp_shares: Host | None = None
        #: (L, k): the largest damping for each right-hand side, if those differ. `damp` is then the least of them.
        self.target_damp: Host | None = None
        self.rcond: float | None = None  # the caller's, if one was given
        #: The rounding error of the caller's entries, which a copy in double precision inherits.
        self.entry_eps = float(np.finfo(op.dtype).eps)
        #: The leading dimensions of the caller's A, with which an error names an entry.
        self.lead: tuple[int, ...] = ()
        #: The matrix that this one was made from, if an entry that is not finite should be looked for there.
        self.origin: Matrix | None = None
        self.tally = Tally()
        #: A function that gives the sum of the rows' squared norms and the least nonzero one. None until a scan.
        self.row_figures: Later | None = None
        self._spread: Array | None = None  # the result of `spread_rows`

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
        """Return the back end's context, within which all work on this matrix has to be done."""
        return self.backend.active(self.remedy)

    def ran_on(self) -> str:
        """Return the back end that the result of the active call reports: that of the first rank with rows."""
        return next(name for rows, name in self.group.share((self.op.m, self.backend.ran_on())) if rows)

    def crowds_out(self, reserve: int) -> bool:
        """Return whether, on some rank, the device's copy of a host A leaves less than `reserve` bytes."""
        with self.active():
            return any(self.group.share(not on_gpu(self.source) and reserve > self.backend.spare_bytes()))

    def counting(self, tally: Tally) -> Matrix:
        """Return a view of this matrix whose passes are counted in `tally`."""
        other = copy.copy(self)
        other.tally = tally
        return other

    def reweighted(self, weights: Array | None) -> Matrix:
        """Return a view of this matrix with other (L, m) weights, which are neither checked nor scaled."""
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
        itemsize = self.op.work.itemsize
        if self.sparse:
            return has_room_for_factor(self.n, itemsize, self.entries, self.space.spare_bytes)
        return not self.streamed or has_room_beside_stream(self.n, itemsize, self.entries)

    @cached_property
    def speeds(self) -> Speeds:
        """The nominal speeds of all ranks together, for which the rank with the most rows sets the pace."""
        height, _, own = max(self.group.share((self.op.m, self.group.rank, self.backend.speeds())))
        speedup = self.m / height
        return own._replace(
            bytes=own.bytes * speedup, double=own.double * speedup, single=own.single * speedup, row=own.row / speedup
        )

    def weighted(self, weights: Array, largest: Host) -> Matrix:
        """Return a view of this matrix with the caller's (L, m) weights, scaled by a power of two to at most 1.

        `largest` is each system's largest weight on this rank.
        """
        weight_unit = power_of_two(np.sqrt(self.group.max(largest)))
        unit = self.backend.put(weight_unit[:, None])
        other = self.reweighted(*self.backend.pointwise(lambda weights, unit: [weights / unit / unit], weights, unit))
        other.weight_unit = weight_unit
        return other

    def with_damping(self, damp: Host) -> Matrix:
        """Return a view of this matrix with the caller's damping: (L, n), or (L, 1) for all columns."""
        other = copy.copy(self)
        largest = damp.max(axis=1, keepdims=True)
        other.damp = largest[:, 0] / self.weight_unit
        if damp.shape[1] > 1 and (damp < largest).any():
            shares = np.where(largest > 0, ratio(damp, largest), 1)
            other.damp_shares = np.broadcast_to(shares, (len(other.damp), self.n))
        return other

    @property
    def column_damp(self) -> Host:
        """The damping of each column, as (L, n), or as (L, 1) if all have the same."""
        return self.damp[:, None] if self.damp_shares is None else self.damp[:, None] * self.damp_shares

    def with_target_damp(self, target_damp: Host) -> Matrix:
        """Return a view of this matrix with an (L, k) damping for each right-hand side."""
        other = copy.copy(self)
        other.target_damp = target_damp
        return other

    @property
    def entry_damp(self) -> Host:
        """The damping of each entry of x, as (L, k, n). Any axis along which it is the same has a length of 1."""
        largest = self.damp[:, None, None] if self.target_damp is None else self.target_damp[:, :, None]
        return largest if self.damp_shares is None else largest * self.damp_shares[:, None, :]

    def least_damping(self, norms: Host) -> Host:
        """Return the least ratio of a nonzero column's damping to its norm, as (L, 1), given the (L, n) `norms`."""
        if self.damp_shares is None:
            return ratio(self.damp[:, None], norms.max(axis=1, keepdims=True))
        least = np.where(norms > 0, ratio(self.column_damp, norms), np.inf).min(axis=1, keepdims=True)
        return np.where(least < np.inf, least, 0)

    def _on_backend(self, x: Array) -> Array:
        """Return an array of `space` on the back end that holds this rank's rows."""
        return x if self.xp is np else self.backend.put(x)

    def _sum_ranks(self, *arrays: Array, once: bool = False) -> tuple[Array, ...]:
        """Return each array of the back end summed over the ranks, on `space`."""
        return self.group.sum(*self.backend.fetch(*arrays), once=once) if self.group.distributed else arrays

    def _count_read(self, rows: Array | None, reads: int = 1) -> Array | None:
        """Count a read of all rows or of the listed ones, and return the listed ones that this rank holds."""
        self.passes += reads * (1 if rows is None else rows.shape[1] / self.m)
        return None if rows is None else self.mine(rows)

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        """Return the sweep at x over all rows or the drawn ones, with these weights and no damping. No b means zero."""
        rows = self._count_read(rows)
        if not (self.op.m if rows is None else rows.size):
            return Sweep(*self._sum_ranks(np.zeros_like(x), np.zeros(x.shape[:2]), np.zeros(x.shape[:2])))
        return Sweep(*self._sum_ranks(*self.op.sweep(self._on_backend(x), b, weights, rows)))

    def times(self, x: Array) -> Array:
        """Return Ax for this rank's rows, without their weights, and a (B, n, k) x. Both x and Ax are on `space`."""
        self.passes += 1
        if not self.op.m:
            return np.zeros((len(x), 0, x.shape[2]))
        return self.space.put(self.op.times(self._on_backend(x)))

    def gram(
        self, scale: Array, rows: Array | None = None, *, single: bool = False, at: tuple[Array, Array] | None = None
    ) -> tuple[Array, Sweep | None]:
        """Return the Gram matrix of √weights · A · diag(scale), over all rows or the drawn ones, and a sweep.

        The sweep is `at` an (x, b), and shares the read of A if it can. It is None without `at`. With `single`, the
        products of the Gram matrix are in single precision.
        """
        rows = self._count_read(rows)
        x, b = at or (None, None)
        if not (self.op.m if rows is None else rows.size):
            nothing = None if x is None else Sweep(np.zeros_like(x), np.zeros(x.shape[:2]), np.zeros(x.shape[:2]))
            local = Gram(np.zeros((1, self.n, self.n), self.op.work), nothing, 1)
        else:
            local = self.op.gram(self.weights, scale, rows, single, None if x is None else self._on_backend(x), b)
        self.passes += max(self.group.share(local.reads)) - 1  # the first read has been counted
        (gram,) = self._sum_ranks(local.matrix, once=True)
        sweep = None if local.sweep is None else Sweep(*self._sum_ranks(*local.sweep))
        return gram, sweep

    def solve_small(self, b: Array, single: bool) -> Fits:
        """Solve each small, weighted and damped system in one fused call; see `Operator.solve_small`."""
        self.passes += 1
        return self.op.solve_small(b, self.weights, self.column_damp, single)

    def sparse_gram(self, scale: Host, most: float) -> Any:
        """Return one system's `gram` as a CSR array on the host, or None if it has more than about `most` entries."""
        self.passes += 1
        shards = self.group.share([self.op.sparse_gram(self.weights, scale, most)] if self.op.m else [])
        return pairs.added((part for shard in shards for part in shard), most)

    def product(self, damp: Host) -> Product:
        """Return a function that multiplies by Aᴴ diag(weights) A + damp².

        `damp` is (B, k): the largest damping of any column, for each solution. On one process, the function does not
        wait for the device.
        """

        def sweep(direction: Array) -> tuple[Array, Array]:
            if self.group.distributed:
                return self.sweep(direction, None, self.weights)[:2]
            self.passes += 1
            return self.op.sweep(direction, None, self.weights)[:2]

        shares = 1.0 if self.damp_shares is None else self.damp_shares[:, None, :]
        return conjugate.product(sweep, damp[:, :, None] * shares, self.space.put)

    def descend(self, state: Descent, diagonal: Array, damp: Host, cuts: Host, steps: int) -> tuple[Descent, Later]:
        """Take up to `steps` steps of conjugate gradients, with the preconditioner diag(`diagonal`).

        A solution stops once its preconditioned gradient has fallen by its factor in `cuts`. Return the new state, and
        a function that gives the steps' coefficients, as in `Trace`. Call it exactly once: it may count the passes.
        """
        if self.group.distributed or self.damp_shares is not None:  # the kernels have one damping for all columns
            state, trace = conjugate.descend(state, diagonal, self.space.put(cuts), steps, self.product(damp))
            return state, self.space.later(lambda: trace)
        state, arriving = self.op.descend(state, self.weights, diagonal, damp, cuts, steps)

        def counted() -> list[Host]:
            parts = arriving()
            self.passes += len(parts[0])  # one for each step that was taken
            return parts

        return state, counted

    @property
    def pairs_pay(self) -> bool:
        """Whether, on all ranks, a sparse A's Gram matrix is formed sooner from pairs of entries than dense blocks."""
        return self.sparse and all(self.group.share(not self.op.m or self.op.pairs_pay))

    def damped(self, x: Array, gradient: Array) -> Array:
        """Return a sweep's gradient at x with the damping rows added: gradient − damp² x."""
        entry_damp = self.entry_damp
        if not entry_damp.any():
            return gradient
        damp = self.space.put(entry_damp)
        return gradient - damp * (damp * x)

    def iterate(self, x: Array, rows: Array, step: Step, keep: Keep) -> Iterates | None:
        """Run the back end's kernel for RKA iterations on the drawn rows. Return None if there is no such kernel.

        There is none for several ranks, since they have to add up their steps in every iteration.
        """
        return None if self.group.distributed else self.op.iterate(self._on_backend(x), rows, step, keep)

    def distances(self, x: Array, b: Array | None, inverse_squares: Array, rows: Array | None = None) -> Host:
        """Return the squared distance of x from each hyperplane A_i x = b_i, or each drawn one.

        `inverse_squares` holds 1 / ‖A_i‖² for each of this rank's rows. k has to be 1.
        """
        mine = self._count_read(rows)
        if not (self.op.m if mine is None else mine.size):
            return self.whole(np.zeros((1, 0)), rows)
        return self.whole(self.op.row_energies(self._on_backend(x), inverse_squares, b, mine), rows)

    def row_energies(self, x: Array) -> Array:
        """Return weights_i |A_i x|², summed over the k solutions, for each of this rank's rows, as (B, m)."""
        self.passes += 1
        return self.op.row_energies(self._on_backend(x), self.weights)

    def gather(self, rows: Array) -> Array:
        """Return the listed rows of √weights · A that this rank holds, as a dense (L, count, n) array on `space`."""
        local = self._count_read(self.place(rows[None]))
        if local is None or not local.size:
            return np.empty((self.systems, 0, self.n), self.op.work)
        dense = self.op.gather(local[0], self.weights)
        return self.backend.get(dense) if self.group.distributed else dense

    def local_sample(self, rows: Host) -> Host:
        """Return the listed rows of √weights · A that this rank holds, on the host."""
        return self.space.get(self.gather(rows))

    def spread_rows(self, count: int) -> Array:
        """Gather `count` rows, equally spaced from the first to the last. Later calls return the same rows."""
        if self._spread is None:
            count = min(count, self.m)
            self._spread = self.gather(self.space.xp.arange(count) * (self.m - 1) // max(count - 1, 1))
        return self._spread

    def _of_dense_rows(self, rows: Array, group: Group, heights: list[int]) -> Matrix:
        """Return a new `Matrix` of dense (L, count, n) rows on `space`. It has no weights, and its own tally."""
        backend = self.space if rows.shape[1] else reference.NumpyBackend()
        return Matrix(backend.operator(rows), group, heights, sum(heights) * self.n)

    def sample(self, rows: Array) -> Matrix:
        """Return a copy of the listed weighted rows, scaled so that its Gram matrix estimates that of all rows."""
        local = self.gather(rows) * np.sqrt(self.m / len(rows))
        return self._of_dense_rows(local, self.group, self.group.share(local.shape[1]))

    def part(self, systems: Host) -> Matrix:
        """Return a copy of the listed systems of a batch. An A that they share is not copied."""
        placed = self.backend.put(systems)
        part = self.reweighted(of_systems(self.weights, placed))
        part.op = self.op if self.op.systems == 1 else self.op.part(placed)
        part.batch = len(systems)
        part.origin = self.origin or self
        part.weight_unit = of_systems(self.weight_unit, systems)
        part.damp = of_systems(self.damp, systems)
        part.damp_shares = of_systems(self.damp_shares, systems)
        return part

    def scan(self, scale: Host) -> Scan:
        """Return the `Scan` of √weights · A: the sums of this rank's rows, and of the whole columns on the host."""
        self.passes += 1
        scan = self.op.scan(self.weights, scale)
        self.row_figures = self.figures(sums=[scan.row_squares], minima=[scan.row_squares])
        return Scan(scan.row_squares, *self.group.sum(*self.backend.fetch(*scan[1:])))

    def scaled_row_squares(self, scale: Array) -> Array:
        """Return the squared norms of this rank's rows of √weights · A · diag(scale), without waiting for a device."""
        self.passes += 1
        return self.op.scan(self.weights, scale).row_squares

    def norms(self, *, by_column: bool, source: Matrix | None = None) -> Norms:
        """Return the squared norms of the rows and columns, scaling the columns if they would overflow or underflow.

        Without `by_column`, all columns of a system share one scale. Raise ValueError for an entry that is not finite,
        which is looked for in `source` if these rows were made from that.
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
        """Return an (L, 1) scale, the squared row norms of scale · A, and their (L,) sums, for an unweighted A."""
        self.passes += 1
        scale = np.ones((1, 1))
        squares = self.op.row_squares()
        total = self.total(squares)
        if not ((total > SAFE**-2) & (total < SAFE**2)).all():
            scale, squares, _ = self.norms(by_column=False)
            total = self.total(squares)
        return scale[:, :1], squares, total

    def column_norms(self, rows: Matrix | None = None) -> Host:
        """Return the (L, n) column norms of √weights · A, or estimate them from `rows`: a sample or a sketch of it."""
        scan = (rows or self).norms(by_column=True, source=self)
        return np.sqrt(scan.column_squares) / scan.scale

    def require_finite(self, name: str = "A") -> None:
        """Raise ValueError, naming the entry, if one is not finite. This costs a pass, so call it only on suspicion."""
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
        self.group.share(None)  # if the entry is on another rank, that rank's error is raised here

    def sketch(self, key: int, height: int) -> Matrix:
        """Return a random (height, n) sketch S √weights A, which roughly preserves ‖Ax‖. Each rank gets all of it."""
        self.passes += 1
        rows = self.xp.zeros((self.systems, height, self.n), self.op.work)
        self.op.sketch(rows, key, self.first_row, self.weights)
        (rows,) = self._sum_ranks(rows, once=True)
        rows *= BANDS**-0.5  # each row of A was added to `BANDS` rows of the sketch
        return self._of_dense_rows(rows, Group(), [height])

    def triangle(self, scale: Host) -> Array:
        """Return R of the QR factorisation of √weights · A · diag(scale)."""
        self.passes += 1
        if not self.group.distributed:
            return self.op.triangle(self.weights, scale)
        mine = np.zeros((min(self.m, self.n), self.n), self.op.work)
        if self.op.m:
            R = self.backend.get(self.op.triangle(self.weights, scale))[0]
            mine[: len(R)] = R
        # The ranks' triangles are stacked and factored again.
        return stack_triangle(None, self.group.gather(mine[None]).reshape(1, -1, self.n))
