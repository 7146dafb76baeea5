"""The operators for a matrix in host memory, in row order or in column order. `Operator` defines their primitives.

Each method chooses the number of threads, makes the buffers and runs a kernel. Work is counted in entries of A, whereas
`self.work` is the dtype of the arithmetic. A *part* is a range of rows with sums of its own.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base import BANDS, Augmented, Fits, Gram, Host, Iterates, Keep, Scan, Sweep, spans
from ..interface import Backend, Operator, Step
from ..linalg import stack_triangle
from ..reference import NumpyOperator
from ..streamed import StreamedOperator
from . import iterate, random, survey, team
from .buffers import frozen, given, padded, private, spare, threads_for
from .launch import Launcher
from .products import DEPTH
from .storage import Columns, Csr, Rows

#: This much work in an iteration repays the two synchronisations that one more thread needs.
PHASE_WORK = 8_192
#: An A of more than this size does not stay in cache, so each drawn row comes from memory.
_CACHED_BYTES = 32 << 20
#: The extra work of a drawn row that comes from memory.
_MISS_WORK = 48
#: The kernels for small systems take those of up to this size in double precision, which stay in L2.
_SMALL_BYTES = 256 << 10
#: Rows of a matrix in column order are put in row order in pieces of this size.
_PIECE_BYTES = 4 << 20


def _row_major(A: Host, dtype: np.dtype) -> Host:
    """Return A with contiguous rows of the given dtype, copied only if it has to be.

    The kernels take any strides between rows and between systems.
    """
    whole_steps = all(stride % A.itemsize == 0 for stride in A.strides)
    contiguous_rows = A.shape[2] == 1 or A.strides[2] == A.itemsize
    if A.dtype == dtype and A.flags.aligned and whole_steps and contiguous_rows:
        return A
    copy = np.empty(A.shape, dtype)
    for span in spans(A.shape[1], max(2**15 // A.shape[2], 64)):  # a transpose is quicker in cached pieces
        copy[:, span] = A[:, span]
    return copy


class _Compiled(Operator):
    """The primitives that are the same for row order and for column order."""

    launcher: Launcher
    small_bytes = _SMALL_BYTES
    gram_runs = (DEPTH, DEPTH)

    def solve_small(self, b: Host, weights: Host | None, damp: Host, single: bool) -> Fits:
        return self.launcher.solve_small(b, weights, damp, single)

    def solve_augmented(self, b: Host | None, g: Host, damp: Host, single: bool) -> Augmented:
        return self.launcher.solve_augmented(b, g, damp, single)

    def gather(self, rows: Host, weights: Host | None) -> Host:
        return NumpyOperator(self.backend, self.A).gather(rows, weights)


class CpuOperator(_Compiled):
    """A matrix whose rows are contiguous: dense, or in compressed sparse rows."""

    def __init__(self, backend: Backend, A: Any) -> None:
        super().__init__(backend, A)
        if self.sparse:
            index = np.result_type(A.indices, A.indptr)
            arrays = ((A.data, self.dtype), (A.indices, index), (A.indptr, index))
            self.storage: Any = Csr(*(frozen(np.require(array, kind, ["C", "A"])) for array, kind in arrays))
        else:
            self.A = A = _row_major(np.asarray(A), self.dtype)
            system_stride = A.strides[0] // A.itemsize if self.systems > 1 else 0
            self.storage = Rows(frozen(A[0, 0]), A.strides[1] // A.itemsize, system_stride)
        self.launcher = Launcher(self, self.storage)

    def scan(self, weights: Host | None, scale: Host) -> Scan:
        systems = self.count(weights)
        threads, parts, calls = self.launcher.split(systems, self.m, self.launcher.row_work)
        row_squares = np.empty((systems, self.m))
        gap = 16 if parts > 1 else 0  # keeps the parts out of each other's cache lines
        columns = np.zeros((2, systems, parts, self.n + gap))
        inputs = given(weights, np.float64, 2), given(scale, np.float64, 2)
        for call in calls:
            team.run(survey.scan, threads, self.storage, call.start, call.stop, *inputs, row_squares, columns)
        return Scan(row_squares, *columns.sum(axis=2)[:, :, : self.n])

    def row_squares(self) -> Host:
        if self.sparse:
            return super().row_squares()
        storage = self.launcher.real_storage()[0]
        out = np.empty((self.systems, self.m))
        threads, parts, calls = self.launcher.split(self.systems, self.m, self.launcher.row_work)
        for call in calls:
            team.run(survey.row_squares, threads, storage, call.start, call.stop, parts, out)
        return out

    def sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None = None) -> Sweep:
        return self.launcher.sweep(x, b, weights, rows)

    def gram(
        self, weights: Host | None, scale: Host, rows: Host | None, single: bool, x: Host | None, b: Host | None
    ) -> Gram:
        return (super().gram if self.sparse else self.launcher.gram)(weights, scale, rows, single, x, b)

    def row_energies(self, x: Host, weights: Host | None, b: Host | None = None, rows: Host | None = None) -> Host:
        energies = np.zeros((len(x), self.m if rows is None else rows.shape[1]))
        self.launcher.sweep(x, b, weights, rows, energies)
        return energies

    def iterate(self, x: Host, rows: Host, step: Step, keep: Keep) -> Iterates:
        """Run all iterations in one call. Threads take whole systems of a batch, or share the rows of a single one."""
        systems, k, n = x.shape
        _, iterations, q = rows.shape
        miss_work = _MISS_WORK if self.entries * self.dtype.itemsize > _CACHED_BYTES else 0
        work = q * (self.launcher.row_work * (1 + k // 4) + miss_work)
        threads = threads_for(systems * iterations * work)
        parts = 1
        if systems == 1:  # each part also passes a vector of length n to the other cores
            affordable = int(work / (PHASE_WORK + 2 * k * n))
            threads = max(1, min(threads, affordable))
            # Long iterations get spare parts, so that a slow core does not hold up the others.
            parts_per_thread = max(1, min(4, affordable // (12 * threads)))
            parts = 1 if threads == 1 else threads * parts_per_thread
        teams = threads if parts == 1 else 1  # a team is the threads that work on one system

        out, state, update = iterate.prepared(x, step, keep, self.work)
        sums = iterate.Partials(
            parts=private(teams, (parts, k + spare(n), padded(n)), self.work),
            deltas=private(teams, (k + spare(n), n), self.work),
            distances=np.zeros((teams, q if step.sieve else 0)),
            moments=np.zeros((threads, 2, k + 8)),
            claims=np.zeros((parts, 16), np.int64),
        )
        task = self.launcher.task(rows.reshape(len(rows), -1), step.b, step.weights)
        scratch = self.launcher.scratch(threads, k)
        team.run(iterate.iterate, threads, self.storage, task, q, state, update, sums, scratch)
        return out

    def sketch(self, out: Host, key: int, first_row: int, weights: Host | None) -> None:
        threads, parts, calls = self.launcher.split(len(out), self.m, BANDS * self.launcher.row_work)
        offsets = np.zeros((threads, 4 * random.RUNS), np.int64)
        signs = np.zeros((threads, 2, 16), self.work)
        # The kernel adds conjugated rows, as a projection does.
        if self.work.kind == "c":
            np.conjugate(out, out=out)
        try:
            for call in calls:
                team.run(
                    random.sketch, threads, self.storage, call.start, call.stop, first_row, np.uint64(key),
                    given(weights, np.float64, 2), out, min(parts, threads), offsets, signs,
                )  # fmt: skip
        finally:  # if the kernel is not compiled, the reference goes on with the same array
            if self.work.kind == "c":
                np.conjugate(out, out=out)

    def triangle(self, weights: Host | None, scale: Host) -> Host:
        """Return R of the QR factorisation. For a narrow A, factor each part of the rows, and then the stacked Rs."""
        systems, n = self.count(weights), self.n
        if not self._is_narrow(systems):
            return super().triangle(weights, scale)
        threads, parts, calls = self.launcher.split(systems, self.m, self.launcher.row_work * (2 + n // 8))
        Rs = np.zeros((systems, parts, n, n), self.work)
        tile_rows = 208 if n <= 16 else 144  # the rows that are folded into R at once
        tiles = private(threads, (n, tile_rows), self.work)
        inputs = given(weights, np.float64, 2), given(scale, np.float64, 2)
        for call in calls:
            team.run(survey.triangle, threads, self.storage, call.start, call.stop, *inputs, Rs, tiles)
        return Rs[:, 0] if parts == 1 else stack_triangle(None, Rs.reshape(systems, parts * n, n))


class ColumnOperator(_Compiled, StreamedOperator):
    """A dense matrix in column order.

    A sweep or a Gram matrix over all rows of a real one reads it in place, as do the kernels for small systems. The
    other kernels get pieces that are copied into row order.
    """

    streamed = False  # it is read in pieces, but from the host's own memory

    def __init__(self, backend: Backend, A: Host) -> None:
        super().__init__(backend, A, _PIECE_BYTES)
        system_stride, _, column_stride = (stride // A.itemsize for stride in A.strides)
        storage = Columns(frozen(self.A[0, :, 0]), column_stride, system_stride if self.systems > 1 else 0, self.n)
        self.launcher = Launcher(self, storage)

    def _pick(self, rows: Host) -> Host:
        """Return a copy of the listed rows, in row order. `rows` is (systems or 1, count)."""
        out = np.empty((max(len(rows), self.systems), rows.shape[1], self.n), self.dtype)
        threads = threads_for(10 * out.size)
        team.run(survey.gather_columns, threads, self.launcher.storage, given(rows, np.int64, 2), out)
        return out

    def _by_pieces(self, rows: Host | None) -> bool:
        """Return whether the kernels cannot read A in place, because rows are listed or A is complex."""
        return rows is not None or self.work.kind == "c"

    def sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None = None) -> Sweep:
        return (super().sweep if self._by_pieces(rows) else self.launcher.sweep)(x, b, weights, rows)

    def gram(
        self, weights: Host | None, scale: Host, rows: Host | None, single: bool, x: Host | None, b: Host | None
    ) -> Gram:
        return (super().gram if self._by_pieces(rows) else self.launcher.gram)(weights, scale, rows, single, x, b)
