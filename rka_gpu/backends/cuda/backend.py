"""One GPU: its memory, its compiled kernels, and the primitives that need no matrix."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from ..base import Array, Host, Reduction, Speeds, in_column_order, is_sparse, join_parts, on_gpu, work_dtype
from ..primitives import Backend, Operator
from ..streamed import StreamedOperator
from . import source, transfer
from .layout import MAX_THREADS, WARP, power_above
from .offload import OffloadedOperator
from .operator import CudaOperator, stride
from .sparse import SparseOperator

#: The share of the free memory that a call plans with. The rest is for rounding and gaps in CuPy's pool.
_USABLE_SHARE = 0.8
#: A block of rows for cuSOLVER or cuBLAS takes this share of the free memory: CuPy copies it many times.
_BLOCK_SHARE = 1 / 12
_LARGEST_BLOCK_BYTES = 1 << 30
#: The entries that each thread of a reduction should have, before another block is worth its launch.
_REDUCED_BY_A_THREAD = 8
#: A device matrix in column order is put in row order in pieces of at most this size.
_COLUMN_PIECE_BYTES = 256 << 20
#: For the planner, and reasoned rather than measured: the share of the peak to expect, what latency lets a
#: factorisation reach, and the time that Python takes to launch a primitive and read its result.
_EFFICIENCY, _MOST_LAPACK_FLOPS, _CALL_SECONDS = 0.8, 5e11, 1e-4


class ColumnOperator(StreamedOperator):
    """A device matrix in column order, which the kernels see in pieces."""

    streamed = False


class CudaBackend(Backend):
    """All work goes to the current stream of `device`."""

    name = "cuda"
    chunk_rows = 1 << 22
    chunk_entries = 10_000_000_000

    def __init__(self, cupy: Any, index: int) -> None:
        self.xp, self.cupyx = cupy, importlib.import_module("cupyx")
        self.device = cupy.cuda.Device(index)
        limits = self.device.attributes
        self.threads = MAX_THREADS
        half_an_sm = limits["MaxSharedMemoryPerMultiprocessor"] // 2 - limits.get("ReservedSharedMemoryPerBlock", 0)
        self.shared_limit: int = min(limits["MaxSharedMemoryPerBlock"], half_an_sm)
        self.processors: int = limits["MultiProcessorCount"]
        self.cooperative = bool(limits["CooperativeLaunch"])
        self._kernels: dict[Any, Any] = {}

    def speeds(self) -> Speeds:
        """Peak figures from the card's attributes, less what good code loses."""
        card = self.device.attributes
        lanes = 64 if int(self.device.compute_capability) <= 80 else 128
        single = _EFFICIENCY * 2 * lanes * self.processors * 1e3 * card.get("ClockRate", 1_500_000)
        double = single / card.get("SingleToDoublePrecisionPerfRatio", 32)
        memory = _EFFICIENCY * 2e3 * card.get("MemoryClockRate", 5_000_000) * card["GlobalMemoryBusWidth"] / 8
        # A general product does twice the work that a Gram matrix needs.
        return Speeds(memory, double / 2, single / 2, min(double / 4, _MOST_LAPACK_FLOPS), row=0, call=_CALL_SECONDS)

    @contextmanager
    def active(self, remedy: str = "") -> Iterator[None]:
        with self.device:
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
            self.get(self.draw(0, 1, 0, WARP, 2, None) + 1)
            self.invert_triangle(self.triangle(iter([self.put(np.eye(2)[None])])))

    def _free_bytes(self) -> int:
        pool = self.xp.get_default_memory_pool()
        free = self.device.mem_info[0] + pool.free_bytes()
        return max(int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free), 0)

    def spare_bytes(self) -> float:
        return _USABLE_SHARE * self._free_bytes()

    def block_bytes(self) -> int:
        return int(min(self.spare_bytes() * _BLOCK_SHARE, _LARGEST_BLOCK_BYTES))

    def kernel(self, name: str, dtype: np.dtype | None = None, sparse: bool = False, cooperative: bool = False) -> Any:
        key = (name, dtype, sparse, cooperative)
        if key not in self._kernels:
            options = source.options(np.dtype(np.float64) if dtype is None else dtype, sparse)
            code = source.text(source.directory())
            self._kernels[key] = self.xp.RawKernel(code, name, options, enable_cooperative_groups=cooperative)
        return self._kernels[key]

    def resident_blocks(self, kernel: Any, shared_bytes: int) -> int:
        """How many blocks run at once. CuPy would shrink a larger cooperative grid with only a warning."""
        occupancy = self.xp.cuda.driver.occupancyMaxActiveBlocksPerMultiprocessor
        return self.processors * int(occupancy(kernel.kernel.ptr, self.threads, shared_bytes))

    def launch_flat(self, kernel: Any, threads: int, *args: Any) -> None:
        """Launch a kernel that strides over the grid and has work for that many threads."""
        blocks = min(-(-threads // self.threads), 32 * self.processors)
        kernel((blocks,), (self.threads,), args)

    def put(self, array: Array) -> Array:
        if isinstance(array, np.ndarray):
            return self.xp.asarray(np.ascontiguousarray(array))
        return self.xp.ascontiguousarray(array)

    def fetch(self, *arrays: Array) -> list[Host]:
        copies = {
            place: array.get(out=self.cupyx.empty_pinned(array.shape, array.dtype), blocking=False)
            for place, array in enumerate(arrays)
            if not isinstance(array, np.ndarray)
        }
        if copies:
            self.xp.cuda.get_current_stream().synchronize()
        return [copies[place].copy() if place in copies else array for place, array in enumerate(arrays)]

    def accept(self, name: str, array: Array) -> Array:
        if not isinstance(array, np.ndarray) and array.device.id != self.device.id:
            raise ValueError(
                f"{name} is on GPU {array.device.id} and A is on GPU {self.device.id}; move them to one device"
            )
        return array

    def widen(self, array: Array, dtype: Any) -> Array:
        if not isinstance(array, np.ndarray) and array.dtype.char in "fF":
            narrow, array = self.put(array).view(np.float32), self.xp.empty(array.shape, work_dtype(array.dtype))
            wide = array.view(np.float64)
            self.launch_flat(self.kernel("rka_widen"), wide.size, narrow, np.int64(wide.size), wide)
        return super().widen(array, dtype)

    def reduce(self, values: Array, how: Reduction, weights: Array | None = None) -> Host:
        return join_parts(self.get(self.reduced(values, how, weights)), how, values.dtype)

    def reduced(self, values: Array, how: Reduction, weights: Array | None = None) -> Array:
        """`reduce` with its results left on the device, and those of real and imaginary parts apart."""
        parts = self._reduce_parts(self.put(values).view(np.float64), how, weights, 2 * self.processors)
        if parts.shape[1] > 1:
            parts = self._reduce_parts(parts, Reduction(how % 2), None, 1)
        return parts[:, 0]

    def _reduce_parts(self, values: Array, how: Reduction, weights: Array | None, blocks: int) -> Array:
        """(systems, parts, width) results, in enough parts to make about that many blocks."""
        (_, m, width), systems = values.shape, max(len(values), 1 if weights is None else len(weights))
        lanes = min(power_above(width), self.threads)
        tiles = systems * -(-width // lanes)
        parts = max(1, min(-(-blocks // tiles), m * lanes // (_REDUCED_BY_A_THREAD * self.threads)))
        out = self.xp.empty((systems, parts, width))
        sizes = stride(values), np.int64(m), np.int64(width), *map(np.int32, (how, lanes, parts))
        self.kernel("rka_reduce")((tiles * parts,), (self.threads,), (values, *sizes, weights, stride(weights), out))
        return out

    def offloaded(self, A: Any, reserve: int) -> Operator | None:
        on_host = isinstance(A.data if is_sparse(A) else A, np.ndarray)
        return OffloadedOperator(self, A) if on_host and transfer.size(A) + reserve > self.spare_bytes() else None

    def in_place(self, A: Any) -> Operator:
        if on_gpu(A) and in_column_order(A):
            return ColumnOperator(self, A, min(self.block_bytes(), _COLUMN_PIECE_BYTES))
        return self.operator(A)

    def operator(self, A: Any) -> Operator:
        return (SparseOperator if is_sparse(A) else CudaOperator)(self, transfer.resident(self.xp, A))

    def fill_counter(self) -> Callable[..., bool]:
        return importlib.import_module("..cpu", __package__).CpuBackend().fill_counter()

    def draw(self, key: int, systems: int, start: int, count: int, m: int, table: Array | None) -> Array:
        rows = self.xp.empty((systems, count), np.int64)
        sizes = map(np.int64, (systems, start, count, m))
        self.launch_flat(self.kernel("rka_draw"), rows.size, np.uint64(key), *sizes, table, stride(table), rows)
        return rows

    def _each(self, routine: Callable[..., Array], *stacks: Array) -> Array:
        """CuPy's batched routines are for many small matrices, and slow on one large one."""
        return routine(*(stack[0] for stack in stacks))[None] if len(stacks[0]) == 1 else routine(*stacks)

    def _invert(self, T: Array, lower: bool) -> Array:
        solve = importlib.import_module("cupyx.scipy.linalg").solve_triangular
        identity = self.xp.broadcast_to(self.xp.eye(T.shape[1], dtype=T.dtype), T.shape)
        return self._each(partial(solve, lower=lower), T, identity)

    def invert_triangle(self, R: Array) -> Array:
        return self._invert(R, lower=False)

    def inverse_cholesky(self, G: Array) -> Array | None:
        try:
            with self.cupyx.errstate(linalg="raise"):  # cuSOLVER's failures are silent by default
                return self._invert(self._each(self.xp.linalg.cholesky, G), lower=True)
        except np.linalg.LinAlgError:
            return None

    def triangle(self, blocks: Iterator[Array]) -> Array:
        R = None
        with self.cupyx.errstate(linalg="raise"):
            for block in blocks:
                R = self.xp.linalg.qr(block if R is None else self.xp.concatenate([R, block], axis=1), mode="r")
        return R
