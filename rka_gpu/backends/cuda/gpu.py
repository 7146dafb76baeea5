"""One GPU: its memory, its compiled kernels, and the primitives that need no matrix.

An *SM* is one of the GPU's multiprocessors. A *lane* is one of the threads that share a row.
"""

from __future__ import annotations

import importlib
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..base import (
    Array,
    Effort,
    Host,
    Reduction,
    Speeds,
    join_parts,
    of_systems,
    on_gpu,
    spans,
    work_dtype,
)
from ..interface import Later
from ..philox import column_bits
from . import effort, pointwise, source
from .cub import without_cub
from .layout import MAX_THREADS, REDUCTION_BYTES, WARP, power_above, stride
from .libraries import Libraries

#: The share of the free memory that a call plans with. The rest is for rounding and gaps in CuPy's pool.
_USABLE_SHARE = 0.8
#: The entries that each thread of a reduction should have, before another block is worth its launch.
_REDUCED_BY_A_THREAD = 8
#: The share of a card's peak rates to expect. Like all its nominal speeds, this is reasoned and not measured.
_EFFICIENCY = 0.8
#: The most flops a second that latency is taken to allow a factorisation.
_MOST_LAPACK_FLOPS = 5e11
#: The nominal time that Python takes to launch a primitive and read its result.
_CALL_SECONDS = 1e-4
#: The rows that each group of lanes should get in an iteration, so that they outweigh its two grid barriers.
_BUSY_ROUNDS = 8
#: The nominal time for an iteration's two grid barriers, the latency of its first rows, and adding up its blocks' sums.
_ITERATION_SECONDS = 8e-6
#: The compute capabilities, those of the A100 and the H100, whose matrix units double the rate of products in float64.
_DOUBLE_MATRIX_UNITS = (80, 90)
#: cuSOLVER's `gesvd` is reported to take about as long as this many times n³ flops of a factorisation.
_SINGULAR_FLOPS = 80
#: A display's driver ends a kernel after two seconds. No launch should last over half a second, so each is planned for
#: half of that by the card's nominal rates.
LAUNCH_SECONDS = 0.25
#: An item counts as at least this share of a launch, so that even an empty one gives a number.
_LEAST_SHARE = 1e-15
#: A kernel that strides over the grid gets at most this many blocks for each SM.
_MOST_BLOCKS_AN_SM = 32
#: The reduction that joins the partial results of each of these. The others join their own.
_JOINED_BY = {Reduction.SQUARES: Reduction.SUM, Reduction.PEAK: Reduction.MAX}


class _Download:
    """Arrays on their way to pinned host memory.

    Calling it returns them. If they have not arrived, it first waits for all the work that is queued.
    """

    def __init__(self, backend: Gpu, arrays: Iterable[Array]) -> None:
        def start(array: Array) -> Host:
            return array.get(out=backend.cupyx.empty_pinned(array.shape, array.dtype), blocking=False)

        self._arrays = [start(array) if on_gpu(array) else array for array in arrays]
        self._stream = backend.xp.cuda.get_current_stream()
        self._copied = self._stream.record()
        # The pinned memory must not go back to its pool while a copy is in flight.
        weakref.finalize(self, lambda copied, held: copied.synchronize(), self._copied, self._arrays).atexit = False

    def __call__(self) -> list[Host]:
        if not self._copied.done:
            self._stream.synchronize()
        return self._arrays


class Gpu(Libraries):
    """The back end for one GPU, apart from its operators. `Backend` says what each primitive returns.

    All work goes to the current stream of `device`.
    """

    name = "cuda"
    chunk_rows = 1 << 22
    run_rows_a_column = 8

    def __init__(self, cupy: Any, index: int) -> None:
        self.xp, self.cupyx = cupy, importlib.import_module("cupyx")
        self.device = cupy.cuda.Device(index)
        limits = self.device.attributes
        self.threads = MAX_THREADS
        half_an_sm = limits["MaxSharedMemoryPerMultiprocessor"] // 2 - limits.get("ReservedSharedMemoryPerBlock", 0)
        #: The shared memory that a block may use, so that two fit on an SM.
        self.shared_limit: int = min(limits["MaxSharedMemoryPerBlock"], half_an_sm)
        self.processors: int = limits["MultiProcessorCount"]
        #: Whether the blocks of a grid can meet at a barrier.
        self.cooperative = bool(limits["CooperativeLaunch"])
        self._kernels: dict[Any, Any] = {}
        self._capability = int(self.device.compute_capability)
        self._speeds = self._nominal_speeds()
        self.chunk_entries = self.per_launch(effort.DRAWN_ENTRY)

    def speeds(self) -> Speeds:
        matrix_units = 2 if self._capability in _DOUBLE_MATRIX_UNITS else 1
        return self._speeds._replace(double=self._speeds.double * matrix_units)

    def launches_for(self, work: Effort, blocks: int | None = None) -> float:
        """Return the nominal time for `work`, as a multiple of `LAUNCH_SECONDS`."""
        share = 1 if blocks is None else min(blocks / self.processors, 1)  # of the SMs that are at work
        flops = 2 * work.operations  # a multiply-add is two
        seconds = max(work.bytes / self._speeds.bytes, flops / self._speeds.double)
        return seconds / share / LAUNCH_SECONDS

    def per_launch(self, item: Effort, blocks: int | None = None) -> int:
        """Return how many items of this effort a launch may take, at least one, on `blocks` or the whole card."""
        return max(int(1 / max(self.launches_for(item, blocks), _LEAST_SHARE)), 1)

    def _nominal_speeds(self) -> Speeds:
        """Return the peak rates from the card's attributes, less what good code loses, and without matrix units."""
        card = self.device.attributes
        cores = 64 if self._capability <= 80 else 128  # of an SM; each does two flops a cycle. Clocks are in kHz
        single = _EFFICIENCY * 2 * cores * self.processors * 1e3 * card.get("ClockRate", 1_500_000)
        double = single / card.get("SingleToDoublePrecisionPerfRatio", 32)
        # Memory makes two transfers a cycle, and the bus's width is in bits.
        memory = _EFFICIENCY * 2e3 * card.get("MemoryClockRate", 5_000_000) * card["GlobalMemoryBusWidth"] / 8
        return Speeds(
            bytes=memory,
            double=double,
            single=single,
            lapack=min(double / 4, _MOST_LAPACK_FLOPS),
            row=0,
            call=_CALL_SECONDS,
            busy_entries=_BUSY_ROUNDS * self.processors * REDUCTION_BYTES / 8,
            iteration=_ITERATION_SECONDS,
            singular=_SINGULAR_FLOPS,
        )

    @contextmanager
    def active(self, remedy: str = "") -> Iterator[None]:
        """Make this GPU current, and turn running out of its memory into a MemoryError that names the remedies."""
        with self.device, without_cub():
            try:
                yield
            except self.xp.cuda.memory.OutOfMemoryError as error:
                limited = self.xp.get_default_memory_pool().get_limit()
                remedies = "free some", limited and "raise the limit on CuPy's pool", remedy, "or use backend='cpu'"
                raise MemoryError(
                    f"GPU {self.device.id} is out of memory: {error._size:,} more bytes are needed and "
                    f"{self._free_bytes():,} are free; {', '.join(filter(None, remedies))}"
                ) from error

    def try_libraries(self) -> None:
        """Use NVRTC, CuPy's own kernels, cuSOLVER and cuBLAS once, so that a missing one shows before any work."""
        with self.active():
            self.get(self.draw(0, 1, 0, WARP, 2, None, False) + 1)  # the sum is for CuPy's own kernels
            self.invert_triangle(self.triangle(iter([self.put(np.eye(2)[None])])))

    def _free_bytes(self) -> int:
        """Return the memory that is free on the device or in CuPy's pool, within any limit on that pool."""
        pool = self.xp.get_default_memory_pool()
        free = self.device.mem_info[0] + pool.free_bytes()
        return max(int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free), 0)

    def spare_bytes(self) -> float:
        return _USABLE_SHARE * self._free_bytes()

    def kernel(
        self, name: str, dtype: np.dtype | None = None, sparse: bool = False, variant: source.Variant = None
    ) -> Any:
        """Return the kernel of that name for a dtype, a storage and a variant. It is compiled on its first use."""
        key = (name, dtype, sparse, variant)
        if key not in self._kernels:
            options = source.options(np.dtype(np.float64) if dtype is None else dtype, sparse)
            code = source.text(source.directory(), variant)
            self._kernels[key] = self.xp.RawKernel(code, name, options)
        return self._kernels[key]

    @staticmethod
    def cooperatively(kernel: Any) -> Any:
        """Return a function that launches the kernel so that its blocks can meet at a barrier.

        A `RawKernel` that is made for this would, in CuPy 14.0, be compiled a second time and need CUDA's linker.
        """
        return partial(kernel.kernel, enable_cooperative_groups=True)

    def resident_blocks(self, kernel: Any, shared_bytes: int) -> int:
        """Return how many blocks run at once. CuPy would shrink a larger cooperative grid with only a warning."""
        occupancy = self.xp.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
        return self.processors * int(occupancy(kernel.kernel.ptr, self.threads, shared_bytes))

    def launch_flat(self, kernel: Any, threads: int, *args: Any) -> None:
        """Launch a kernel that strides over the grid and has work for that many threads."""
        blocks = min(-(-threads // self.threads), _MOST_BLOCKS_AN_SM * self.processors)
        kernel((blocks,), (self.threads,), args)

    def put(self, array: Array) -> Array:
        if isinstance(array, np.ndarray):
            return self.xp.asarray(np.ascontiguousarray(array))
        return self.xp.ascontiguousarray(array)

    def fetch(self, *arrays: Array) -> list[Host]:
        return self.later(lambda: arrays)()

    def later(self, figures: Callable[[], Iterable[Array]]) -> Later:
        arrays = list(figures())
        return _Download(self, arrays) if any(map(on_gpu, arrays)) else lambda: arrays

    def pointwise(self, formula: Callable[..., Iterable[Any]], *arrays: Array) -> list[Any]:
        return pointwise.run(self.xp, self.put, formula, arrays)

    def cast(self, array: Array, dtype: Any) -> Array:
        """Convert to or from single precision by our own kernels, which keep subnormal numbers."""
        from_single = array.dtype.char in "fF"  # float32 or complex64
        if not on_gpu(array) or array.dtype == dtype or not (from_single or np.dtype(dtype).char in "fF"):
            return super().cast(array, dtype)
        given = self.put(array)
        out = self.xp.empty(array.shape, work_dtype(array.dtype) if from_single else dtype)
        reals, results = (each.view(each.real.dtype) for each in (given, out))
        kernel = self.kernel("rka_widen" if from_single else "rka_narrow")
        self.launch_flat(kernel, reals.size, reals, np.int64(reals.size), results)
        return super().cast(out, dtype)

    def fold(self, partials: Array) -> Array:
        """Return the compensated sum of a (systems, copies, width) array over its copies."""
        reals = partials.view(np.float64)
        systems, copies, width = reals.shape
        out = self.xp.empty((systems, width))
        sizes = np.int64(systems), np.int32(copies), np.int64(width)
        self.launch_flat(self.kernel("rka_fold"), out.size, reals, *sizes, out)
        return out.view(partials.dtype)

    def householder(self, M: Array, with_basis: bool) -> tuple[Array | None, Array]:
        """Return Q, or None unless `with_basis`, and R of each of a batch of matrices, with a block for each."""
        systems, m, n = M.shape
        R = self.xp.zeros((systems, min(m, n), n), M.dtype)
        Q = self.xp.zeros((systems, min(m, n), m), M.dtype) if with_basis else None  # transposed
        columns = M.swapaxes(1, 2).copy()
        kernel = self.kernel("rka_householder", M.dtype)
        for some in spans(systems, max(self.per_launch(effort.householder(M)), self.processors)):
            args = columns[some], np.int32(m), np.int32(n), R[some], None if Q is None else Q[some]
            kernel((some.stop - some.start,), (min(WARP * n, self.threads),), args)
        return None if Q is None else Q.swapaxes(1, 2), R

    def precise_product(self, rows: Array, columns: Array) -> Array:
        """Return rows @ columns, summed in twice the precision of a double."""
        rows, vectors = self.put(rows), self.put(columns.swapaxes(1, 2))
        out = self.xp.empty((max(len(rows), len(vectors)), rows.shape[1], vectors.shape[1]), rows.dtype)
        kernel = self.kernel("rka_precise_product", rows.dtype)
        entry = effort.precise_entry(rows)

        def launch(left: Array, right: Array, part: Array) -> None:
            sizes = map(np.int64, (*part.shape, rows.shape[2]))
            self.launch_flat(kernel, part.size, left, stride(left), right, stride(right), *sizes, part)

        if len(out) == 1:  # one system is cut by rows, and a batch by systems
            for some in spans(out.shape[1], self.per_launch(entry.times(out.shape[2]))):
                launch(rows[:, some], vectors, out[:, some])
        else:
            for some in spans(len(out), self.per_launch(entry.times(out[0].size))):
                launch(of_systems(rows, some), of_systems(vectors, some), out[some])
        return out

    def reduce(self, values: Array, how: Reduction, weights: Array | None = None) -> Array:
        """Reduce (B, m, k) values down their rows: in parts that fill the card, and then over those parts."""
        parts = self._reduce_parts(self.put(values).view(np.float64), how, weights, 2 * self.processors)
        if parts.shape[1] > 1:
            parts = self._reduce_parts(parts, _JOINED_BY.get(how, how), None, 1)
        return join_parts(parts[:, 0], how, values.dtype)

    def _reduce_parts(self, values: Array, how: Reduction, weights: Array | None, blocks: int) -> Array:
        """Reduce the rows in enough parts to make about `blocks` blocks, and return (systems, parts, width)."""
        _, m, width = values.shape
        systems = max(len(values), 1 if weights is None else len(weights))
        lanes = min(power_above(width), self.threads)
        tiles = systems * -(-width // lanes)  # the blocks for one part, each on `lanes` adjacent columns
        worthwhile = m * lanes // (_REDUCED_BY_A_THREAD * self.threads)
        parts = max(1, min(-(-blocks // tiles), worthwhile))
        out = self.xp.empty((systems, parts, width))
        sizes = stride(values), np.int64(m), np.int64(width), *map(np.int32, (how, lanes, parts))
        self.kernel("rka_reduce")((tiles * parts,), (self.threads,), (values, *sizes, weights, stride(weights), out))
        return out

    def draw(
        self, key: int, systems: int, start: int, count: int, m: int, table: Array | None, shuffled: bool
    ) -> Array:
        rows = self.xp.empty((systems, count), np.int64)
        sizes = map(np.int64, (systems, start, count, m, column_bits(m) if shuffled else -1))  # −1: independent draws
        self.launch_flat(self.kernel("rka_draw"), rows.size, np.uint64(key), *sizes, table, stride(table), rows)
        return rows

    def subset(self, key: int, m: int, count: int) -> Array:
        rows = self.xp.empty(count, np.int64)
        self.launch_flat(self.kernel("rka_subset"), count, np.uint64(key), np.int64(count), np.int64(m), rows)
        return rows
