"""The CPU kernels that read A in any of its layouts, with their work divided and their buffers made."""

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

# Work is counted in entries of A, at about a nanosecond each.
CALL_WORK = 300_000_000  # returns to Python in time for Ctrl-C
_ROW_WORK = 16  # the cost of a row apart from its entries
_BLOCK_BYTES = 8_192  # rows that stay in L1 between their two uses
_COLUMN_BLOCK_BYTES = 256 << 10  # rows in column order that stay in L2, beside the next block
_SHORTEST_COLUMN, _LONGEST_COLUMN = 128, 512  # of such a block: worth a prefetch, and summed without compensation
_SPARSE_SHARE = 14  # a row with one nonzero entry in this many is squared sooner entry by entry
_GRADIENT_BYTES, _MOST_STRIPS = 2 << 20, 32  # the part of a wide gradient that one ticket works on


def _column_block(row_bytes: int) -> int:
    """A power of two, and so a multiple of `DEPTH`."""
    rows = min(max(_COLUMN_BLOCK_BYTES // row_bytes, _SHORTEST_COLUMN), _LONGEST_COLUMN)
    return 1 << (rows.bit_length() - 1)


def task_of(
    work: Any,
    rows: Host | None = None,
    b: Host | None = None,
    weights: Host | None = None,
    energies: Host | None = None,
) -> Task:
    energies = np.empty((1, 0)) if energies is None else energies
    return Task(given(rows, np.int64, 2), given(b, work, 3), given(weights, np.float64, 2), energies, 0, 0.0, 0.0, 0, 0)


class Launcher:
    """For one operator, whose matrix the kernels see as `storage`."""

    def __init__(self, op: Operator, storage: Any) -> None:
        self.storage, self.A, self.m, self.n, self.dtype, self.work = storage, op.A, op.m, op.n, op.dtype, op.work
        self.sparse, self.entries = op.sparse, op.entries
        self.row_work = op.entries / op.m * (3 if op.sparse else 1) + _ROW_WORK
        #: The rows that a sweep sums without compensation: a few dozen terms for each column.
        self.period = (32 if op.n <= NARROW else 64) * max(1, op.m * op.n // max(op.entries, op.m))

    def split(self, systems: int, rows: int, work: float, result: int = 0) -> tuple[int, int, Iterator[slice]]:
        """Threads, parts per system, and the row ranges of successive calls, for `work` per row.

        Spare parts even out a thread that starts late, but each has its own `result` entries; n by default.
        """
        threads = threads_for(systems * rows * work)
        tickets = threads * max(1, min(4, int(rows * work / (threads * 2048 * (result or self.n)))))
        parts = 1 if threads == 1 else -(-tickets // systems)
        if result:  # and together those stay below the size of A
            parts = max(1, min(parts, rows * self.n // result))
        return threads, parts, spans(rows, int(threads * CALL_WORK / (systems * work)))

    def task(self, rows: Host | None, b: Host | None, weights: Host | None, energies: Host | None = None) -> Task:
        return task_of(self.work, rows, b, weights, energies)

    def scratch(self, threads: int, k: int, dtype: Any = None) -> Scratch:
        """Its arrays' lengths set the size of a block."""
        row_bytes = self.n * self.dtype.itemsize
        rows = 0
        dtype = dtype or self.work
        lines = TILE_ROWS * (8 if k > 1 else max(1, min(_BLOCK_BYTES // (TILE_ROWS * row_bytes), 8)))
        if isinstance(self.storage, Columns):
            lines = padded(self.n, TILE_ROWS)
            rows = _column_block(row_bytes)
        offsets = np.zeros((threads, 2 * lines + 16), np.int64)
        scalars = np.zeros((threads, k + spare(lines), lines), dtype)
        return Scratch(offsets, scalars, private(threads, (k, rows), dtype))

    @staticmethod
    def _sums(x: Host, threads: int, parts: int) -> tuple[Host, Sums]:
        """x as the kernels read it, and the sums of a sweep."""
        systems, k, n = x.shape
        if n >= 64:  # loads that straddle cache lines cost double
            x, unaligned = private(systems, (k, padded(n)), x.dtype), x
            x[:, :, :n] = unaligned
        totals = np.zeros((2, systems, parts, k, n), x.dtype)
        moments = np.zeros((systems, parts, 2, k if parts == 1 else k + 8))
        recent = private(threads, (k + spare(n), padded(n)), x.dtype)
        return np.require(x, None, ["C", "W"]), Sums(totals, moments, recent)

    def _swept(self, sums: Sums) -> Sweep:
        """Where rows are sorted, the parts of a gradient cancel, so dense ones add up in extended precision."""
        _, _, parts, k, _ = sums.totals.shape
        moments = sums.moments.sum(axis=1)
        wide = self.work if self.sparse or parts == 1 else np.result_type(self.work, np.longdouble)
        return Sweep(
            sums.totals.sum(axis=(0, 2), dtype=wide).astype(self.work, copy=False), moments[:, 0, :k], moments[:, 1, :k]
        )

    def sweep(
        self, x: Host, b: Host | None, weights: Host | None, rows: Host | None, energies: Host | None = None
    ) -> Sweep:
        systems, k, _ = x.shape
        count = self.m if rows is None else rows.shape[1]
        if k > FEW_VECTORS and not self.sparse and energies is None:
            return self._sweep_by_products(x, b, weights, rows, count)
        threads, parts, calls = self.split(systems, count, self.row_work * (1 + k // 4))
        task = self.task(rows, b, weights, energies)
        scratch = self.scratch(threads, k)
        x, sums = self._sums(x, threads, parts)
        period = max(scratch.residuals.shape[2], self.period)
        for call in calls:
            team.run(project.sweep, threads, self.storage, task, call.start, call.stop, period, x, sums, scratch)
        return self._swept(sums)

    def real(self) -> tuple[Any, int]:
        """The matrix with each complex column as two real ones, and its number of columns."""
        if self.work.kind != "c":
            return self.storage, self.n
        first, row_stride, system_stride = self.storage
        return Rows(first.view(first.real.dtype), 2 * row_stride, 2 * system_stride), 2 * self.n

    @staticmethod
    def _joined(parts: Host) -> Host:
        """AᴴB from the product of the matrices in which each complex column is two real ones."""
        return parts[:, ::2, ::2] + parts[:, 1::2, 1::2] + 1j * (parts[:, ::2, 1::2] - parts[:, 1::2, ::2])

    @staticmethod
    def _packing(threads: int, n: int, entries: int, dtype: Any) -> Packing:
        starts = np.zeros((threads, padded(n, 16)), np.int64)
        most = n // _SPARSE_SHARE
        listed = np.zeros((threads, DEPTH * (most >= 4), most + 1), np.int64)
        return Packing(private(threads, (entries,), dtype), np.ones((threads, DEPTH)), starts, listed)

    def gram(
        self, weights: Host | None, scale: Host, rows: Host | None, single: bool, x: Host | None, b: Host | None
    ) -> Gram:
        systems = max(len(array) for array in (self.A, weights, scale) if array is not None)
        storage, n = self.real()
        count = self.m if rows is None else rows.shape[1]
        strip = STRIP * (1 + single)
        pitch = padded(n, LANES * (1 + single))
        strips = -(-n // strip)
        scales = np.zeros((len(scale), pitch))
        scales[:, :n] = scale.repeat(n // self.n, axis=1)
        threads, parts, calls = self.split(systems, count, n * (1 + n / (8 * LANES)) + _ROW_WORK, n * n // 2)
        # A wide Gram matrix may round more, since its factorisation does too.
        compensated = not single and count > parts * DEPTH * max(products.PLAIN_BLOCKS, n // 4)
        grams = private(systems, (parts, 3 if compensated else 2, strips * (strips + 1) // 2 * strip, strip), "d")
        packing = self._packing(threads, n, (DEPTH + 1) * pitch, "f" if single else "d")

        fused = x is not None and len(x) == systems and x.shape[1] <= FEW_VECTORS and self.work.kind != "c"
        task = self.task(rows, None, weights)._replace(b=given(b if fused else None, np.float64, 3))
        at, sums = self._sums(x if x is not None and fused else np.empty((0, 0, 1)), threads, parts)
        scratch = self.scratch(threads, at.shape[1], np.float64)
        arguments = n, scales, grams, packing, max(scratch.residuals.shape[2], DEPTH), at, sums, scratch
        for call in calls:
            team.run(products.gram, threads, storage, task, call.start, call.stop, *arguments)

        whole = np.empty((systems, n, n))
        team.run(products.unfold, threads_for(4 * grams.size), grams.reshape(systems, -1, *grams.shape[3:]), whole)
        sweep = None if x is None else self._swept(sums) if fused else self.sweep(x, b, weights, rows)
        return Gram(self._joined(whole) if self.work.kind == "c" else whole, sweep, 1 + (x is not None and not fused))

    def _sweep_by_products(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None, count: int) -> Sweep:
        storage, n = self.real()
        systems = len(x)
        pairs = self.work.kind == "c"
        k = x.shape[1] * (1 + pairs)
        columns = x.swapaxes(1, 2)
        if pairs:  # rows 2j and 2j + 1 multiply the real and the imaginary part of column j
            columns = np.ascontiguousarray(np.stack([columns, 1j * columns], axis=2)).view("d").reshape(systems, n, k)
        zero = not (columns[:, :, 0].any() or columns.any())
        columns = frozen(np.empty((0, 0, 0)) if zero else np.ascontiguousarray(columns))

        height = padded(n, LANES)
        held = max(1, min(-(-k // STRIP), _GRADIENT_BYTES // (8 * height * STRIP), _MOST_STRIPS))
        ranges = -(-k // (held * STRIP))
        held = -(-k // (ranges * STRIP))  # in equal ranges
        threads, parts, calls = self.split(systems * ranges, count, (n + 8) * (1 + 2 * held), n * held * STRIP)
        pitch = padded(n, 16) + 8  # an odd number of cache lines, so that rows spread over the cache's sets
        shapes = (held * height, STRIP), (3, held * height, STRIP), (DEPTH, STRIP), (DEPTH,)
        strips = Strips._make([*(private(threads, shape, "d") for shape in shapes), np.zeros((threads, DEPTH), "i8")])
        gradients = np.zeros((systems, parts, n, k))
        moments = np.zeros((systems, parts, 2, k))
        b = np.zeros((1, 1, k)) if b is None else np.ascontiguousarray(b).view(np.float64)
        task = self.task(rows, None, weights)._replace(b=frozen(b))
        packing = self._packing(threads, n, DEPTH * pitch, "d")
        arguments = columns, pairs, np.ones(pitch), gradients, moments, packing, strips
        for call in calls:
            team.run(products.sweep, threads, storage, task, call.start, call.stop, *arguments)

        gradient, moments = (sums[:, 0] if parts == 1 else sums.sum(axis=1) for sums in (gradients, moments))
        if pairs:
            gradient = self._joined(gradient)
            moments = moments[:, :, ::2] + moments[:, :, 1::2]
        return Sweep(gradient.swapaxes(1, 2), moments[:, 0], moments[:, 1])

    def _each_small(self, kernel: Any, systems: int, k: int, *arguments: Any) -> None:
        """Run a kernel of `batch` on all systems."""
        m, n = self.m, self.n
        work = (m + n) * (n + 8) * (n / 8 + 2 * k)
        threads = threads_for(systems * work)
        tile = private(threads, (n + 2, padded(m, 16)), self.work)
        factor = private(threads, (n + 8, n), self.work)
        workspace = batch.Workspace(tile, factor, np.ones((threads, padded(m, 16))), np.empty((threads, n + 16)))
        for call in spans(systems, int(threads * CALL_WORK / work)):
            team.run(kernel, threads, call.start, call.stop, frozen(self.A), *arguments, workspace)

    def solve_small(self, b: Host, weights: Host | None, damp: Host, single: bool) -> Fits:
        systems, _, k = b.shape
        x = np.empty((systems, k, self.n), self.work)
        evidence = np.empty((len(Fits._fields) - 1, systems, k))
        inputs = given(b, self.work, 3), given(weights, np.float64, 2), given(damp, np.float64, 2)
        self._each_small(batch.solve_small, systems, k, *inputs, single, x, evidence)
        return Fits(x, *evidence)

    def solve_augmented(self, b: Host | None, g: Host, damp: Host, single: bool) -> Augmented:
        systems, k, n = g.shape
        work = self.work
        vectors = (np.empty((systems, k, length), work) for length in (n, self.m, n))
        out = Augmented._make([*vectors, np.empty((systems, n)), np.empty((systems, 1))])
        inputs = given(b, work, 3), given(g, work, 3), given(damp, np.float64, 2)
        self._each_small(batch.solve_augmented, systems, k, *inputs, single, out)
        return out
