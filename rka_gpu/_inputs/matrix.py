"""A as the algorithms see it: weighted, damped, and whole even if its rows are spread over ranks.

This is the only layer that calls the back ends' primitives. It adds up their results over the ranks and
counts the rows that they read.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from .. import backends
from ..backends import numpy as reference
from ..backends.base import (
    BANDS,
    Array,
    Backend,
    Host,
    Iterates,
    Keep,
    Operator,
    Reduction,
    Scan,
    Step,
    Sweep,
    is_sparse,
    stored_dtype,
)
from ..backends.linalg import norm, power_of_two, stack_triangle
from ..backends.streamed import StreamedOperator
from . import arrays
from .group import Group

#: Magnitudes within this factor of 1 can be squared and summed without overflow or underflow.
_SAFE = 2.0**200


class Norms(NamedTuple):
    """A scan, and the powers of two by which its columns were scaled to keep the squares in range."""

    scale: Host  # (L, n)
    row_squares: Array  # (L, m)
    column_squares: Host  # (L, n)


def _check_shape(A: Any, group: Group) -> None:
    if A.ndim not in (2, 3):
        raise ValueError(f"A must have shape (m, n) or (B, m, n), not {A.shape}")
    if A.ndim == 3 and group.distributed:
        raise ValueError("A is a batch, and comm shares the rows of one system; give each rank its own batch")
    if 0 in (A.shape[-1:] if group.distributed else A.shape):
        raise ValueError(f"A is empty: its shape is {A.shape}")


def _operator(backend: Backend, A: Any, reserve: int) -> Operator:
    if not is_sparse(A):
        A = A[None] if A.ndim == 2 else A[:1] if A.strides[0] == 0 else A
    return backends.place(backend, A if backend.name == "cuda" else arrays.to_host(A), reserve)


def _no_reserve(A: Any) -> int:
    return 0


class Matrix:
    """The rows √weights · A, with damp · I below them."""

    def __init__(self, op: Operator, group: Group, heights: list[int], entries: int) -> None:
        self.op, self.group, self.backend, self.xp = op, group, op.backend, op.backend.xp
        self.m, self.n, self.entries = sum(heights), op.n, entries
        self.first_row = sum(heights[: group.rank])
        self.sparse, self.streamed = op.sparse, isinstance(op, StreamedOperator)
        self.backend_name = op.backend.name
        self.batch: int | None = None
        self.export: Any = None
        self.source: Any = None  # the caller's A
        self.remedy = ""  # for a lack of device memory
        self.weights: Array | None = None
        self.weight_unit = np.ones(1)  # the caller's √weights are this much larger than ours
        self.damp = np.zeros(1)
        self.passes = 0.0

    @classmethod
    def load(
        cls,
        given: Any,
        backend_name: str,
        group: Group,
        others: dict[str, Any],
        reserve: Callable[[Any], int] = _no_reserve,
    ) -> Matrix:
        """Check the caller's A and hand it to a back end.

        `others` are arrays that may pick the GPU. `reserve(A)` is the memory that the call will need beside A.
        """
        A = arrays.adopt("A", given, sparse=True)
        _check_shape(A, group)
        backend = backends.select(backend_name, {"A": A, **others}, group.local_rank if group.distributed else None)
        (m, n), entries = A.shape[-2:], int(A.nnz) if is_sparse(A) else A.shape[-2] * A.shape[-1]
        group.require_same(**{"the number of columns of A": n})
        shards = group.share((m, entries, is_sparse(A), stored_dtype(A.dtype), backend.name))
        held = [shard for shard in shards if shard[0]]
        if not held:
            raise ValueError("A is empty on every rank of comm")
        if len({shard[3] for shard in held}) > 1:
            raise TypeError("A must have the same dtype on every rank of comm")
        remedy = "pass A as a host array" if arrays.on_gpu(A) else ""
        with backend.active(remedy):
            # The reference handles a rank with no rows, so that no kernel has to.
            empty = np.empty((1, 0, n), held[0][3])
            op = _operator(backend, A, reserve(A)) if m else reference.NumpyBackend().operator(empty)
        matrix = cls(op, group, [shard[0] for shard in shards], sum(shard[1] for shard in shards))
        matrix.sparse, matrix.backend_name = any(shard[2] for shard in held), held[0][4]
        matrix.batch = A.shape[0] if A.ndim == 3 else None
        matrix.export, matrix.source, matrix.remedy = arrays.exporter(given, A), A, remedy
        return matrix

    def active(self) -> AbstractContextManager[Any]:
        return self.backend.active(self.remedy)

    def crowds_out(self, reserve: int) -> bool:
        """Whether, on some rank, the device's copy of a host A leaves less than `reserve` bytes."""
        with self.active():
            return any(self.group.share(not arrays.on_gpu(self.source) and reserve > self.backend.spare_bytes()))

    def fresh(self) -> Matrix:
        """The same matrix with its own count of passes, for one call."""
        other = copy.copy(self)
        other.passes = 0.0
        return other

    @property
    def systems(self) -> int:
        """How many different matrices there are: 1 for a broadcast batch."""
        return self.op.count(self.weights)

    def per_row(self, name: str, given: Any) -> Array:
        """The caller's non-negative number for each row, as an (L, m) array of the back end."""
        array = self.backend.accept(name, arrays.adopt(name, given))
        arrays.require_real(name, array)
        shapes = [(self.op.m,)] + ([] if self.batch is None else [(self.batch, self.op.m)])
        if array.shape not in shapes:
            raise ValueError(f"{name} must have shape {' or '.join(map(str, shapes))}, not {array.shape}")
        values = self.backend.widen(array, np.float64).reshape(-1 if self.op.m else 1, self.op.m, 1)
        high, low = (self.backend.reduce(v, Reduction.MAX) for v in (values, -values))
        if not (high < np.inf).all() or low.any():
            array = self.backend.get(array)
            arrays.require_finite(name, array)
            raise ValueError(f"{name}{arrays.position(arrays.first_true(array < 0))} is negative")
        return values[:, :, 0]

    def total(self, per_row: Array) -> Host:
        """The sum over all rows of an (L, m) array."""
        return self.group.sum(self.backend.reduce(per_row[:, :, None], Reduction.SUM)[:, 0])[0]

    def largest(self, per_row: Array) -> Host:
        """The maximum over all rows of a non-negative (L, m) array."""
        return self.group.max(self.backend.reduce(per_row[:, :, None], Reduction.MAX)[:, 0])

    def weigh(self, sample_weight: Any, damp: float) -> None:
        if any(self.group.share(sample_weight is not None)):
            weights = self.per_row("sample_weight", np.ones(self.op.m) if sample_weight is None else sample_weight)
            self.weight_unit = power_of_two(np.sqrt(self.largest(weights)))
            unit = self.backend.put(self.weight_unit[:, None])
            self.weights = weights / unit / unit
        self.damp = damp / self.weight_unit

    def mine(self, rows: Array) -> Array:
        """Of a draw over all ranks' rows, the ones held here. Others' rows are drawn as −1."""
        return self.backend.put(rows[rows >= 0][None]) if self.group.distributed else rows

    def place(self, rows: Host) -> Array:
        """Row numbers of the whole A in the form of a draw."""
        if not self.group.distributed:
            return self.backend.put(rows)
        local = rows - self.first_row
        return np.where((local >= 0) & (local < self.op.m), local, -1)

    def sweep(self, x: Host, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        """The back end's sweep over all ranks, with the given weights and no damping."""
        self.passes += 1 if rows is None else rows.shape[1] / self.m
        rows = None if rows is None else self.mine(rows)
        local = (
            reference.add_sweeps(x, ()) if rows is not None and not rows.size else self.op.sweep(x, b, weights, rows)
        )
        return Sweep(*self.group.sum(*local))

    def curvature(self, direction: Host, rows: Array | None = None) -> tuple[Host, Host]:
        """−H d and (dᴴH d)^½, for H = AᴴA + damp², on all rows or the listed ones."""
        return self.damped(direction, self.sweep(direction, None, self.weights, rows))

    def damped(self, x: Host, sweep: Sweep) -> tuple[Host, Host]:
        """The gradient and residual norm of a weighted sweep at x, with the damping rows added."""
        if not self.damp.any():
            return sweep.gradient, np.sqrt(sweep.squares)
        damp = self.damp[:, None, None]
        return sweep.gradient - damp * (damp * x), np.hypot(np.sqrt(sweep.squares), norm(damp * x))

    def iterate(self, x: Host, rows: Array, step: Step, keep: Keep) -> Iterates:
        if self.group.distributed:  # one reduction an iteration
            return reference.iterate(
                x,
                rows.shape[1],
                lambda x, k: self.sweep(x, step.b, step.weights, rows[:, k]).gradient,
                step,
                keep,
            )
        self.passes += rows.shape[1] * rows.shape[2] / self.m
        return self.op.iterate(x, rows, step, keep)

    def row_energies(self, x: Host) -> Array:
        self.passes += 1
        return self.op.row_energies(x, self.weights)

    def local_sample(self, rows: Host) -> Host:
        """Those of the given rows that this rank holds, weighted, as a dense (L, count, n) host array."""
        self.passes += len(rows) / self.m
        local = self.mine(self.place(rows[None]))[0]
        if not local.size:
            return np.empty((self.systems, 0, self.n), self.op.work)
        return self.backend.get(self.op.gather(local, self.weights))

    def _scan(self, scale: Host) -> Scan:
        self.passes += 1
        scan = self.op.scan(self.weights, scale)
        return Scan(scan.row_squares, *self.group.sum(*scan[1:]))

    def norms(self, *, by_column: bool, source: Matrix | None = None) -> Norms:
        """Row and column norms at any scale of A. Raises if A, or its `source`, is not finite.

        Without `by_column` all columns of a system share one scale.
        """
        scale = np.ones((1, self.n))
        scan = self._scan(scale)
        size = scan.column_magnitudes
        if not np.isfinite(size).all():
            (source or self).require_finite()
        if not by_column:
            size = np.broadcast_to(size.max(axis=1, keepdims=True), size.shape)
        if size.max() > _SAFE or ((size < 1 / _SAFE) & (size > 0)).any():
            scale = 1 / power_of_two(size)
            scan = self._scan(scale)
        return Norms(scale, scan.row_squares, scan.column_squares)

    def require_finite(self) -> None:
        """Find and name a non-finite entry. Only call this on a hint of one: it costs a pass."""
        self.passes += 1
        bad = ~(self.op.scan(None, np.zeros((1, self.n))).row_squares == 0)  # 0 · inf is NaN
        if bad.any():
            system, row = arrays.first_true(bad)
            values = self.backend.get(self.op.gather(self.backend.put(np.array([row], np.int64)), None))[system, 0]
            (column,) = arrays.first_true(~np.isfinite(values))
            index = (row, column) if self.batch is None else (system, row, column)
            raise ValueError(f"A{arrays.position(index)} is {values[column]}; every entry must be finite")
        self.group.share(None)  # where it lies on another rank, its error arrives here

    def sketch(self, key: int, height: int) -> Matrix:
        """A (height, n) mix of all weighted rows that keeps ‖Ax‖ roughly, whole on every rank."""
        self.passes += 1
        rows = self.xp.zeros((self.systems, height, self.n), self.op.work)
        self.op.sketch(rows, key, self.first_row, self.weights)
        if self.group.distributed:
            rows = self.backend.put(self.group.sum(self.backend.get(rows), once=True)[0])
        rows *= BANDS**-0.5  # each row went in that many times
        return Matrix(self.backend.operator(rows), Group(), [height], height * self.n)

    def triangle(self, scale: Host) -> Host:
        """R of the QR factorisation of the weighted rows with their columns scaled."""
        self.passes += 1
        if not self.group.distributed:
            return self.op.triangle(self.weights, scale)
        mine = np.zeros((min(self.m, self.n), self.n), self.op.work)
        if self.op.m:
            R = self.op.triangle(self.weights, scale)[0]
            mine[: len(R)] = R
        return stack_triangle(None, self.group.gather(mine[None]).reshape(1, -1, self.n))
