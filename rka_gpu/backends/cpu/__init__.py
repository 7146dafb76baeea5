"""The Numba back end. This module sizes each kernel's work and buffers; the kernels are beside it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from ..base import BANDS, NARROW, Backend, Host, Iterates, Keep, Operator, Scan, Step, Sweep, spans
from ..linalg import stack_triangle
from ..numpy import NumpyOperator
from . import project, random, survey, team
from .simd import TILE_ROWS

# Work is counted in entries of A, at about a nanosecond each.
_WAKE_WORK = 200_000  # repays waking a thread
_PHASE_WORK = 8_192  # repays two threads meeting twice in an iteration
_CALL_WORK = 300_000_000  # returns to Python in time for Ctrl-C
_ROW_WORK = 16  # the cost of a row apart from its entries
_BLOCK_BYTES = 16_384  # rows that stay in L1 between their two uses
_LINE = 64


def _frozen(array: Host) -> Host:
    """A read-only view. Numba would compile again for each mix of writable and read-only arguments."""
    view = array.view()
    view.flags.writeable = False
    return view


@cache
def _absent(dtype: Any, ndim: int) -> Host:
    return _frozen(np.empty((1,) + (0,) * (ndim - 1), dtype))


def _given(array: Host | None, dtype: Any, ndim: int) -> Host:
    """An input for a kernel, where an absent one is a single system with no rows."""
    return _absent(dtype, ndim) if array is None else _frozen(np.ascontiguousarray(array, dtype))


def _private(threads: int, shape: tuple[int, ...], dtype: Any) -> Host:
    """Zeroed scratch for each thread, aligned to a cache line."""
    if shape[-1] < 64:  # too short for alignment to repay its set-up
        return np.zeros((threads, *shape), dtype)
    size = threads * math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + _LINE, np.uint8)
    start = -raw.__array_interface__["data"][0] % _LINE
    return raw[start : start + size].view(dtype).reshape(threads, *shape)


def _padded(n: int) -> int:
    """A length at which each of several vectors starts on a cache line."""
    return -(-n // 8) * 8


def _spare(n: int) -> int:
    """Unused vectors of length n that keep two threads' sums out of each other's cache lines."""
    return -(-16 // n) if n < 1024 else 0


def _threads(work: float) -> int:
    return 1 if work < 2 * _WAKE_WORK else min(team.size(), int(work // _WAKE_WORK))


class CpuBackend(Backend):
    name = "cpu"

    def operator(self, A: Any) -> Operator:
        return CpuOperator(self, A)

    def draw(self, key: int, systems: int, start: int, count: int, m: int, table: Host | None) -> Host:
        rows = np.empty((systems, count), np.int64)
        threads = _threads(rows.size * (4 if table is None else 40))
        scratch = np.empty((threads, random.SEARCHES))
        team.run(random.draw, threads, np.uint64(key), start, m, _given(table, np.float64, 2), rows, scratch)
        return rows


def _row_major(A: Host, dtype: np.dtype) -> Host:
    """A itself if the kernels can read it in place: any strides will do between rows and systems."""
    whole_steps = all(stride % A.itemsize == 0 for stride in A.strides)
    if A.dtype == dtype and A.flags.aligned and whole_steps and (A.shape[2] == 1 or A.strides[2] == A.itemsize):
        return A
    copy = np.empty(A.shape, dtype)
    for span in spans(A.shape[1], max(2**15 // A.shape[2], 64)):  # a transpose is quicker in cached pieces
        copy[:, span] = A[:, span]
    return copy


class CpuOperator(Operator):
    def __init__(self, backend: Backend, A: Any) -> None:
        super().__init__(backend, A)
        if self.sparse:
            index = np.result_type(A.indices, A.indptr)
            arrays = ((A.data, self.dtype), (A.indices, index), (A.indptr, index))
            self.storage: Any = tuple(_frozen(np.require(array, kind, ["C", "A"])) for array, kind in arrays)
        else:
            A = _row_major(np.asarray(A), self.dtype)
            system_stride = A.strides[0] // A.itemsize if self.systems > 1 else 0
            self.storage = (_frozen(A[0, 0]), A.strides[1] // A.itemsize, system_stride)
        self.A = A
        self._row_work = self.entries / self.m * (3 if self.sparse else 1) + _ROW_WORK

    def _split(self, systems: int, rows: int, work: float) -> tuple[int, int, Iterator[slice]]:
        """Threads, parts per system, and the row ranges of successive calls, for `work` per row."""
        threads = _threads(systems * rows * work)
        # Spare tickets even out a thread that starts late, but each one costs a vector of length n.
        tickets = threads * max(1, min(4, int(rows * work / (threads * 2048 * self.n))))
        parts = 1 if threads == 1 else -(-tickets // systems)
        return threads, parts, spans(rows, int(threads * _CALL_WORK / (systems * work)))

    def _block_scratch(self, threads: int, k: int) -> tuple[Host, Host]:
        """The offsets and scalars for one block of rows. Their length sets the block's size."""
        tiles = _BLOCK_BYTES // (TILE_ROWS * self.n * self.dtype.itemsize)
        block = TILE_ROWS * (8 if k > 1 else max(1, min(tiles, 8)))
        return np.zeros((threads, 2 * block + 16), np.int64), np.zeros((threads, k + _spare(block), block), self.work)

    def scan(self, weights: Host | None, scale: Host) -> Scan:
        systems = self.count(weights)
        threads, parts, calls = self._split(systems, self.m, self._row_work)
        row_squares, columns = (
            np.empty((systems, self.m)),
            np.zeros((2, systems, parts, self.n + 16 * (parts > 1))),
        )
        inputs = _given(weights, np.float64, 2), _given(scale, np.float64, 2)
        for call in calls:
            team.run(survey.scan, threads, self.storage, call.start, call.stop, *inputs, row_squares, columns)
        return Scan(row_squares, *columns.sum(axis=2)[:, :, : self.n])

    def _sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None, energies: Host) -> Sweep:
        systems, k, n = x.shape
        count = self.m if rows is None else rows.shape[1]
        threads, parts, calls = self._split(systems, count, self._row_work * (1 + k // 4))
        totals = np.zeros((2, systems, parts, k, n), self.work)
        sums = np.zeros((systems, parts, 2, k if parts == 1 else k + 8))
        period = (32 if n <= NARROW else 64) * max(1, self.m * n // max(self.entries, self.m))
        recent = _private(threads, (k + _spare(n), _padded(n)), self.work)
        inputs = _given(b, self.work, 3), _given(weights, np.float64, 2)
        if n >= 64:  # loads that straddle cache lines cost double
            x, given = _private(systems, (k, _padded(n)), self.work), x
            x[:, :, :n] = given
        x = np.require(x, self.work, ["C", "W"])
        for call in calls:
            team.run(
                project.sweep, threads, self.storage, _given(rows, np.int64, 2), call.start, call.stop, period, x,
                *inputs, totals, sums, energies, recent, *self._block_scratch(threads, k),
            )  # fmt: skip
        sums = sums.sum(axis=1)
        return Sweep(totals.sum(axis=(0, 2)), sums[:, 0, :k], sums[:, 1, :k])

    def sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None = None) -> Sweep:
        return self._sweep(x, b, weights, rows, np.empty((1, 0)))

    def row_energies(self, x: Host, weights: Host | None) -> Host:
        energies = np.zeros((len(x), self.m))
        self._sweep(x, None, weights, None, energies)
        return energies

    def iterate(self, x: Host, rows: Host, step: Step, keep: Keep) -> Iterates:
        systems, k, n = x.shape
        _, iterations, q = rows.shape
        work = q * self._row_work * (1 + k // 4)
        threads = _threads(systems * iterations * work)
        parts = 1
        if systems == 1:  # each part also passes a vector of length n to the other cores
            affordable = int(work / (_PHASE_WORK + 2 * k * n))
            threads = max(1, min(threads, affordable))
            # Long iterations get spare parts, so that a slow core does not hold up the others.
            parts = 1 if threads == 1 else threads * max(1, min(4, affordable // (12 * threads)))
        teams = threads if parts == 1 else 1

        out = Iterates(
            np.array(x, self.work, order="C"),
            np.zeros(x.shape, self.work),
            np.empty((len(keep.recorded), *x.shape), self.work),
        )
        state = (out.x, out.tail_sum, keep.tail_from, out.history, keep.recorded.start, keep.recorded.step)
        update = (
            _given(step.gain, np.float64, 1),
            _given(step.scale, np.float64, 2),
            _given(step.damp, np.float64, 1),
            _given(np.empty((0, 0, 0)) if step.forcing is None else step.forcing, self.work, 3),
            _given(np.empty((0, 0, 0, 0)) if step.bounds is None else step.bounds, np.float64, 4),
            step.factor is not None,
        )
        if isinstance(step.factor, CpuOperator):
            factor, rank = step.factor.storage, step.factor.m
        else:
            factor, rank = (_frozen(np.empty(n, self.work)), 0, 0), 0
        drawn = _given(rows.reshape(len(rows), -1), np.int64, 2)
        inputs = _given(step.b, self.work, 3), _given(step.weights, np.float64, 2)
        scratch = (
            _private(teams, (parts, k + _spare(n), _padded(n)), self.work),
            _private(teams, (k + _spare(n), n), self.work),
            np.zeros((threads, 2, k + 8)),
            np.empty(0),
            *self._block_scratch(threads, k),
        )
        team.run(project.iterate, threads, self.storage, factor, rank, drawn, q, *inputs, state, update, *scratch)
        return out

    def gather(self, rows: Host, weights: Host | None) -> Host:
        return NumpyOperator(self.backend, self.A).gather(rows, weights)

    def sketch(self, out: Host, key: int, first_row: int, weights: Host | None) -> None:
        threads, parts, calls = self._split(len(out), self.m, BANDS * self._row_work)
        offsets, signs = np.zeros((threads, 4 * random.RUNS), np.int64), np.zeros((threads, 2, 16), self.work)
        # The kernel adds conjugated rows, as a projection does.
        if self.work.kind == "c":
            np.conjugate(out, out=out)
        for call in calls:
            team.run(
                random.sketch, threads, self.storage, call.start, call.stop, first_row, np.uint64(key),
                _given(weights, np.float64, 2), out, min(parts, threads), offsets, signs,
            )  # fmt: skip
        if self.work.kind == "c":
            np.conjugate(out, out=out)

    def triangle(self, weights: Host | None, scale: Host) -> Host:
        systems, n = self.count(weights), self.n
        if not self.uses_triangle_kernel(systems):
            return super().triangle(weights, scale)
        threads, parts, calls = self._split(systems, self.m, self._row_work * (2 + n // 8))
        Rs = np.zeros((systems, parts, n, n), self.work)
        tiles = _private(threads, (n, 208 if n <= 16 else 144), self.work)
        inputs = _given(weights, np.float64, 2), _given(scale, np.float64, 2)
        for call in calls:
            team.run(survey.triangle, threads, self.storage, call.start, call.stop, *inputs, Rs, tiles)
        return Rs[:, 0] if parts == 1 else stack_triangle(None, Rs.reshape(systems, parts * n, n))
