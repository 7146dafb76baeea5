"""Launching the CPU kernels that read A in any of its layouts: dividing their work, and making their buffers.

A *sweep* is one read of A that gives the gradient Aᴴ(w r), and the *moments* Σ w|r|² and Σ (w|r|²)² of the residual r.
The rows of each system are divided into *parts*, each with sums of its own. Work is counted in entries of A, at about a
nanosecond each. A *block* is the rows that a kernel holds in cache at once. Matrix products cut their columns into
*strips*, which are three vector registers wide. `Operator` says what the primitives return.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base import FEW_VECTORS, NARROW, Augmented, Fits, Gram, Host, Sweep, spans
from ..interface import Operator
from . import batch, products, project, team
from .buffers import frozen, given, padded, private, spare, threads_for
from .panels import STRIP
from .products import DEPTH, Packing, Strips
from .project import Sums
from .simd import TILE_ROWS
from .storage import Columns, Rows
from .task import Scratch, Task
from .vector import LANES

#: The most work for each thread in one call of a kernel, so that it returns to Python in time for Ctrl-C.
CALL_WORK = 300_000_000
#: The work of a row, apart from its entries.
_ROW_WORK = 16
#: A sparse entry is this many times the work of a dense one.
_SPARSE_ENTRY_WORK = 3
#: A system is divided into at most this many parts for each thread.
_MOST_PARTS_A_THREAD = 4
#: A spare part has to bring this much work for each entry of the sums that it needs.
_WORK_A_SUM = 2048
#: A block in row order has at most this many tiles of `TILE_ROWS` rows.
_MOST_TILES = 8
#: A block of rows of this size stays in L1 between its two uses.
_BLOCK_BYTES = 8_192
#: A block of rows in column order of this size stays in L2, beside the next block.
_COLUMN_BLOCK_BYTES = 256 << 10
#: A block in column order has at least this many rows, so that each column of it is worth a prefetch.
_SHORTEST_COLUMN = 128
#: A block in column order has at most this many rows, since they are summed without compensation.
_LONGEST_COLUMN = 512
#: A dense row with at most one nonzero entry in this many is added to a Gram matrix faster entry by entry.
_SPARSE_SHARE = 14
#: With many right-hand sides, one thread works on at most this much of the gradient at a time, or on one strip.
_GRADIENT_BYTES = 2 << 20
#: One thread works on at most this many strips of right-hand sides at a time.
_MOST_STRIPS = 32


def _column_block(row_bytes: int) -> int:
    """Return the rows in a block of a matrix in column order. That is a power of two, and a multiple of `DEPTH`."""
    rows = min(max(_COLUMN_BLOCK_BYTES // row_bytes, _SHORTEST_COLUMN), _LONGEST_COLUMN)
    return 1 << (rows.bit_length() - 1)


def task_of(
    dtype: Any,
    rows: Host | None = None,
    b: Host | None = None,
    weights: Host | None = None,
    energies: Host | None = None,
) -> Task:
    """Return the `Task` of all systems, with b in the given dtype. An argument that is None becomes an empty array."""
    energies = np.empty((1, 0)) if energies is None else energies
    return Task(
        given(rows, np.int64, 2), given(b, dtype, 3), given(weights, np.float64, 2), energies, 0, 0.0, 0.0, 0, 0
    )


class Launcher:
    """Launches the kernels for one operator, whose matrix they see as `storage`."""

    def __init__(self, op: Operator, storage: Any) -> None:
        self.storage, self.A = storage, op.A
        self.m, self.n = op.m, op.n
        self.dtype, self.work_dtype = op.dtype, op.work  # of A's entries, and of the arithmetic
        self.sparse, self.entries = op.sparse, op.entries
        #: The work of one row in a sweep with one vector.
        self.row_work = op.entries / op.m * (_SPARSE_ENTRY_WORK if op.sparse else 1) + _ROW_WORK
        terms_per_column = 32 if op.n <= NARROW else 64
        rows_per_term = max(1, op.m * op.n // max(op.entries, op.m))  # a sparse column misses most rows
        #: The rows that a sweep sums without compensation: a few dozen terms for each column.
        self.period = terms_per_column * rows_per_term

    def split(self, systems: int, rows: int, work: float, result: int = 0) -> tuple[int, int, Iterator[slice]]:
        """Return the number of threads, the parts for each system, and the row ranges of successive calls of a kernel.

        `work` is for one row. Spare parts even out a thread that starts late, but each part needs sums of its own:
        `result` numbers, or n by default.
        """
        threads = threads_for(systems * rows * work)
        affordable = int(rows * work / (threads * _WORK_A_SUM * (result or self.n)))
        tickets = threads * max(1, min(_MOST_PARTS_A_THREAD, affordable))
        parts = 1 if threads == 1 else -(-tickets // systems)
        if result:  # the parts' results together stay below the size of A
            parts = max(1, min(parts, rows * self.n // result))
        rows_per_call = int(threads * CALL_WORK / (systems * work))
        return threads, parts, spans(rows, rows_per_call)

    def task(self, rows: Host | None, b: Host | None, weights: Host | None, energies: Host | None = None) -> Task:
        return task_of(self.work_dtype, rows, b, weights, energies)

    def scratch(self, threads: int, k: int, dtype: Any = None) -> Scratch:
        """Return each thread's working space for k vectors. The lengths of its arrays set the size of a block."""
        row_bytes = self.n * self.dtype.itemsize
        rows = 0
        dtype = dtype or self.work_dtype
        tiles = _MOST_TILES if k > 1 else max(1, min(_BLOCK_BYTES // (TILE_ROWS * row_bytes), _MOST_TILES))
        lines = TILE_ROWS * tiles  # the contiguous lines of a block: its rows, or in column order its columns
        if isinstance(self.storage, Columns):
            lines = padded(self.n, TILE_ROWS)
            rows = _column_block(row_bytes)
        offsets = np.zeros((threads, 2 * lines + 16), np.int64)  # two blocks, and a gap between threads
        scalars = np.zeros((threads, k + spare(lines), lines), dtype)
        return Scratch(offsets, scalars, private(threads, (k, rows), dtype))

    @staticmethod
    def _prepare_sweep(x: Host, threads: int, parts: int) -> tuple[Host, Sums]:
        """Return x laid out as the kernels read it, and the zeroed sums for a sweep at x."""
        systems, k, n = x.shape
        if n >= 64:  # loads that straddle cache lines cost double
            unaligned = x
            x = private(systems, (k, padded(n)), x.dtype)
            x[:, :, :n] = unaligned
        totals = np.zeros((2, systems, parts, k, n), x.dtype)
        moments = np.zeros((systems, parts, 2, k if parts == 1 else k + 8))  # with a cache line between parts
        recent = private(threads, (k + spare(n), padded(n)), x.dtype)
        return np.require(x, None, ["C", "W"]), Sums(totals, moments, recent)

    def _finish_sweep(self, sums: Sums) -> Sweep:
        """Add up the parts of a sweep.

        Where rows are sorted, the parts of a gradient cancel, so those of a dense A are added in extended precision.
        """
        _, _, parts, k, _ = sums.totals.shape
        moments = sums.moments.sum(axis=1)
        wide = self.work_dtype if self.sparse or parts == 1 else np.result_type(self.work_dtype, np.longdouble)
        gradient = sums.totals.sum(axis=(0, 2), dtype=wide).astype(self.work_dtype, copy=False)
        return Sweep(gradient, moments[:, 0, :k], moments[:, 1, :k])

    def sweep(
        self, x: Host, b: Host | None, weights: Host | None, rows: Host | None, energies: Host | None = None
    ) -> Sweep:
        """Sweep all rows or the listed ones. If `energies` is given, fill it in place of forming the gradient."""
        systems, k, _ = x.shape
        count = self.m if rows is None else rows.shape[1]
        if k > FEW_VECTORS and not self.sparse and energies is None:
            return self._sweep_by_products(x, b, weights, rows, count)
        threads, parts, calls = self.split(systems, count, self.row_work * (1 + k // 4))
        task = self.task(rows, b, weights, energies)
        scratch = self.scratch(threads, k)
        x, sums = self._prepare_sweep(x, threads, parts)
        period = max(scratch.residuals.shape[2], self.period)
        for call in calls:
            team.run(project.sweep, threads, self.storage, task, call.start, call.stop, period, x, sums, scratch)
        return self._finish_sweep(sums)

    def real_storage(self) -> tuple[Any, int]:
        """Return the storage in which each complex column is two real ones, and its number of columns."""
        if self.work_dtype.kind != "c":
            return self.storage, self.n
        first, row_stride, system_stride = self.storage
        return Rows(first.view(first.real.dtype), 2 * row_stride, 2 * system_stride), 2 * self.n

    @staticmethod
    def _as_complex(real: Host) -> Host:
        """Return the complex AᴴB, from the real product in which each complex column is two real ones."""
        re_re, re_im = real[:, ::2, ::2], real[:, ::2, 1::2]
        im_re, im_im = real[:, 1::2, ::2], real[:, 1::2, 1::2]
        return re_re + im_im + 1j * (re_im - im_re)

    @staticmethod
    def _packing(threads: int, n: int, entries: int, dtype: Any) -> Packing:
        """Return each thread's space for a packed block of `entries` numbers, from a matrix with n columns."""
        starts = np.zeros((threads, padded(n, 16)), np.int64)
        most = n // _SPARSE_SHARE  # the nonzero entries of a row that counts as sparse
        listed_rows = DEPTH if most >= 4 else 0  # a narrow A is not searched for sparse blocks
        listed = np.zeros((threads, listed_rows, most + 1), np.int64)
        return Packing(private(threads, (entries,), dtype), np.ones((threads, DEPTH)), starts, listed)

    def gram(
        self, weights: Host | None, scale: Host, rows: Host | None, single: bool, x: Host | None, b: Host | None
    ) -> Gram:
        """Form the Gram matrix of a dense A. The sweep at x shares its read of A if x is real and has few vectors."""
        systems = max(len(array) for array in (self.A, weights, scale) if array is not None)
        storage, n = self.real_storage()
        count = self.m if rows is None else rows.shape[1]
        per_lane = 2 if single else 1  # a register holds twice as many floats as doubles
        strip = STRIP * per_lane
        pitch = padded(n, LANES * per_lane)
        strips = -(-n // strip)
        scales = np.zeros((len(scale), pitch))
        scales[:, :n] = scale.repeat(n // self.n, axis=1)
        row_work = n * (1 + n / (8 * LANES)) + _ROW_WORK
        threads, parts, calls = self.split(systems, count, row_work, n * n // 2)
        # A wide Gram matrix may round more, since its factorisation does too.
        compensated = not single and count > parts * DEPTH * max(products.PLAIN_BLOCKS, n // 4)
        stacked_rows = strips * (strips + 1) // 2 * strip  # the upper triangle's strips lie one below the other
        grams = private(systems, (parts, 3 if compensated else 2, stacked_rows, strip), "d")
        packing = self._packing(threads, n, (DEPTH + 1) * pitch, "f" if single else "d")

        fused = x is not None and len(x) == systems and x.shape[1] <= FEW_VECTORS and self.work_dtype.kind != "c"
        task = self.task(rows, None, weights)._replace(b=given(b if fused else None, np.float64, 3))
        kernel_x, sums = self._prepare_sweep(x if x is not None and fused else np.empty((0, 0, 1)), threads, parts)
        scratch = self.scratch(threads, kernel_x.shape[1], np.float64)
        period = max(scratch.residuals.shape[2], DEPTH)
        arguments = n, scales, grams, packing, period, kernel_x, sums, scratch
        for call in calls:
            team.run(products.gram, threads, storage, task, call.start, call.stop, *arguments)

        whole = np.empty((systems, n, n))
        team.run(products.unfold, threads_for(4 * grams.size), grams.reshape(systems, -1, *grams.shape[3:]), whole)
        sweep = None
        if x is not None:
            sweep = self._finish_sweep(sums) if fused else self.sweep(x, b, weights, rows)
        reads = 1 if x is None or fused else 2
        return Gram(self._as_complex(whole) if self.work_dtype.kind == "c" else whole, sweep, reads)

    def _sweep_by_products(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None, count: int) -> Sweep:
        """Sweep `count` dense rows for many right-hand sides, as two matrix products."""
        storage, n = self.real_storage()
        systems = len(x)
        is_complex = self.work_dtype.kind == "c"
        k = 2 * x.shape[1] if is_complex else x.shape[1]  # the real right-hand sides
        columns = x.swapaxes(1, 2)
        if is_complex:  # rows 2j and 2j + 1 multiply the real and the imaginary part of column j
            columns = np.ascontiguousarray(np.stack([columns, 1j * columns], axis=2))
            columns = columns.view("d").reshape(systems, n, k)
        x_is_zero = not (columns[:, :, 0].any() or columns.any())  # the first column usually settles it
        columns = frozen(np.empty((0, 0, 0)) if x_is_zero else np.ascontiguousarray(columns))

        # The right-hand sides are divided into equal ranges of `strips_held` strips.
        height = padded(n, LANES)
        strips_held = max(1, min(-(-k // STRIP), _GRADIENT_BYTES // (8 * height * STRIP), _MOST_STRIPS))
        ranges = -(-k // (strips_held * STRIP))
        strips_held = -(-k // (ranges * STRIP))
        row_work = (n + 8) * (1 + 2 * strips_held)
        threads, parts, calls = self.split(systems * ranges, count, row_work, n * strips_held * STRIP)
        pitch = padded(n, 16) + 8  # an odd number of cache lines, so that rows spread over the cache's sets
        strips = Strips(
            x=private(threads, (strips_held * height, STRIP), "d"),
            sums=private(threads, (3, strips_held * height, STRIP), "d"),
            residuals=private(threads, (DEPTH, STRIP), "d"),
            weights=private(threads, (DEPTH,), "d"),
            places=np.zeros((threads, DEPTH), "i8"),
        )
        gradients = np.zeros((systems, parts, n, k))
        moments = np.zeros((systems, parts, 2, k))
        b = np.zeros((1, 1, k)) if b is None else np.ascontiguousarray(b).view(np.float64)
        task = self.task(rows, None, weights)._replace(b=frozen(b))
        packing = self._packing(threads, n, DEPTH * pitch, "d")
        arguments = columns, is_complex, np.ones(pitch), gradients, moments, packing, strips
        for call in calls:
            team.run(products.sweep, threads, storage, task, call.start, call.stop, *arguments)

        gradient, moments = (sums[:, 0] if parts == 1 else sums.sum(axis=1) for sums in (gradients, moments))
        if is_complex:
            gradient = self._as_complex(gradient)
            moments = moments[:, :, ::2] + moments[:, :, 1::2]
        return Sweep(gradient.swapaxes(1, 2), moments[:, 0], moments[:, 1])

    def _each_small(self, kernel: Any, systems: int, k: int, *arguments: Any) -> None:
        """Run a kernel of `batch` on all systems, each with k right-hand sides."""
        m, n = self.m, self.n
        work = (m + n) * (n + 8) * (n / 8 + 2 * k)  # of one system: its factor, and then its k solutions
        threads = threads_for(systems * work)
        tile = private(threads, (n + 2, padded(m, 16)), self.work_dtype)
        factor = private(threads, (n + 8, n), self.work_dtype)
        roots = np.ones((threads, padded(m, 16)))
        norms = np.empty((threads, n + 16))
        workspace = batch.Workspace(tile, factor, roots, norms)
        for call in spans(systems, int(threads * CALL_WORK / work)):
            team.run(kernel, threads, call.start, call.stop, frozen(self.A), *arguments, workspace)

    def solve_small(self, b: Host, weights: Host | None, damp: Host, single: bool) -> Fits:
        systems, _, k = b.shape
        x = np.empty((systems, k, self.n), self.work_dtype)
        evidence = np.empty((len(Fits._fields) - 1, systems, k))
        inputs = given(b, self.work_dtype, 3), given(weights, np.float64, 2), given(damp, np.float64, 2)
        self._each_small(batch.solve_small, systems, k, *inputs, single, x, evidence)
        return Fits(x, *evidence)

    def solve_augmented(self, b: Host | None, g: Host, damp: Host, single: bool) -> Augmented:
        systems, k, n = g.shape
        dtype = self.work_dtype
        vectors = (np.empty((systems, k, length), dtype) for length in (n, self.m, n))
        out = Augmented._make([*vectors, np.empty((systems, n)), np.empty((systems, 1))])
        inputs = given(b, dtype, 3), given(g, dtype, 3), given(damp, np.float64, 2)
        self._each_small(batch.solve_augmented, systems, k, *inputs, single, out)
        return out
