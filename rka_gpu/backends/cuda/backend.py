"""One GPU: its memory, its compiled kernels, and the primitives that need no matrix."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..base import Array, Backend, Host, Operator, is_sparse, stored_dtype
from . import source, transfer
from .layout import MAX_THREADS, WARP
from .operator import CudaOperator, stride


class CudaBackend(Backend):
    """All work goes to the current stream of `device`."""

    name = "cuda"
    chunk_rows = 1 << 22
    chunk_entries = 10_000_000_000

    def __init__(self, cupy: Any, index: int) -> None:
        self.xp, self.cupyx = cupy, importlib.import_module("cupyx")
        self.device = cupy.cuda.Device(index)
        limits = self.device.attributes
        self.threads: int = min(MAX_THREADS, limits["MaxThreadsPerBlock"])
        self.shared_limit: int = limits["MaxSharedMemoryPerBlock"]
        self.processors: int = limits["MultiProcessorCount"]
        self.cooperative = bool(limits["CooperativeLaunch"])
        self._kernels: dict[Any, Any] = {}

    @contextmanager
    def active(self) -> Iterator[None]:
        with self.device:
            try:
                yield
            except self.xp.cuda.memory.OutOfMemoryError as error:
                raise MemoryError(
                    f"GPU {self.device.id} is out of memory: {error._size:,} more bytes are needed and "
                    f"{self.free_bytes():,} are free; free some, pass A as a host array, or use backend='cpu'"
                ) from error

    def try_libraries(self) -> None:
        """Use NVRTC, CuPy's own kernels and cuSOLVER once, so that a missing one shows before any work."""
        with self.active():
            self.get(self.draw(0, 1, 0, WARP, 2, None) + 1)
            self.triangle(iter([self.put(np.eye(2)[None])]))

    def free_bytes(self) -> int:
        pool = self.xp.get_default_memory_pool()
        free = self.device.mem_info[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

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

    def accept(self, name: str, array: Array) -> Array:
        if not isinstance(array, np.ndarray) and array.device.id != self.device.id:
            raise ValueError(
                f"{name} is on GPU {array.device.id} and A is on GPU {self.device.id}; move them to one device"
            )
        return array

    def stream_bytes(self, A: Any) -> int | None:
        if not isinstance(A.data if is_sparse(A) else A, np.ndarray):
            return None
        item, (m, n) = stored_dtype(A.dtype).itemsize, A.shape[-2:]
        size = A.nnz * (item + A.indices.itemsize) + 8 * m if is_sparse(A) else A.size * item
        free = self.free_bytes()
        vectors = 64 * (m if is_sparse(A) else A.size // n)
        return None if size + vectors <= 0.8 * free else max(min(free // 12, 256 << 20), 1)

    def stream(self, pieces: Iterator[Any]) -> Iterator[Operator]:
        return (CudaOperator(self, piece) for piece in transfer.prefetched(self.xp, self.cupyx, pieces))

    def operator(self, A: Any) -> Operator:
        return CudaOperator(self, transfer.resident(self.xp, A))

    def draw(self, key: int, systems: int, start: int, count: int, m: int, table: Array | None) -> Array:
        rows = self.xp.empty((systems, count), np.int64)
        sizes = map(np.int64, (systems, start, count, m))
        self.launch_flat(self.kernel("rka_draw"), rows.size, np.uint64(key), *sizes, table, stride(table), rows)
        return rows

    def triangle(self, blocks: Iterator[Array]) -> Host:
        R = None
        with self.cupyx.errstate(linalg="raise"):  # cuSOLVER's failures are silent by default
            for block in blocks:
                R = self.xp.linalg.qr(block if R is None else self.xp.concatenate([R, block], axis=1), mode="r")
        return self.get(R)
