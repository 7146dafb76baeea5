"""Getting A onto the GPU: whole, or in pieces that are copied while the one before is in use."""

from __future__ import annotations

import importlib
import os
import weakref
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base import Array, Host, is_sparse, spans, stored_dtype

UPLOAD_BYTES = 64 << 20
#: One core copies into pinned memory far more slowly than the bus takes it from there. So up to this many threads
#: share a piece, if each gets this many bytes.
_STAGING_THREADS, _THREAD_BYTES = min(os.cpu_count() or 1, 16), 2 << 20


@dataclass
class DeviceCsr:
    """The three arrays of a CSR matrix. Unlike CuPy's own class, it needs no cuSPARSE."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int]
    format = "csr"

    @property
    def dtype(self) -> np.dtype:
        return self.data.dtype

    @property
    def nnz(self) -> int:
        return self.data.size


def _parts(A: Any) -> list[tuple[Any, np.dtype]]:
    """A's arrays, each with the dtype that the kernels read it in."""
    if not is_sparse(A):
        return [(A, stored_dtype(A.dtype))]
    index = np.result_type(A.indices.dtype, A.indptr.dtype)
    return [(A.data, stored_dtype(A.dtype)), (A.indices, index), (A.indptr, index)]


def size(A: Any) -> int:
    """The bytes that A takes on the device."""
    return sum(array.size * dtype.itemsize for array, dtype in _parts(A))


def _assemble(A: Any, arrays: list[Array]) -> Any:
    return DeviceCsr(arrays[0], arrays[1], arrays[2], A.shape) if is_sparse(A) else arrays[0]


def _stage(pool: ThreadPoolExecutor, pinned: Host, source: Host) -> None:
    """pinned[...] = source, in parts along the first axis that has some. NumPy releases the GIL while it copies."""
    parts = min(_STAGING_THREADS, pinned.nbytes // _THREAD_BYTES)
    if parts < 2:
        pinned[...] = source
    elif len(pinned) == 1:
        _stage(pool, pinned[0], source[0])
    else:
        list(
            pool.map(lambda span: pinned.__setitem__(span, source[span]), spans(len(pinned), -(-len(pinned) // parts)))
        )


class Upload:
    """A host array on its way to the device: through two pinned buffers in turn, on a stream of its own.

    It goes in pieces along the first axis, or the second of one system. So a change of order or dtype never copies all
    of it on the host.
    """

    def __init__(self, cupy: Any, source: Host, dtype: np.dtype) -> None:
        self.cupy, self.source, self.target = cupy, source, cupy.empty(source.shape, dtype)
        alone = len(source) == 1 < source.ndim
        self._from: Host = source[0] if alone else source
        self._to = self.target[0] if alone else self.target
        self._arrived = 0
        self.height = max(UPLOAD_BYTES * len(self._to) // self.target.nbytes, 1)
        self._buffers: list[tuple[Host, Any]] = []
        self._copier, self._pool = cupy.cuda.Stream(non_blocking=True), ThreadPoolExecutor(_STAGING_THREADS)
        self._copier.wait_event(cupy.cuda.get_current_stream().record())  # the target's last user is done with it
        weakref.finalize(self, _release, self._copier, self._buffers, self.target).atexit = False

    @property
    def done(self) -> bool:
        return self._arrived == len(self._to)

    def through(self, stop: float = np.inf) -> None:
        """Copy that far. What the current stream gets next waits for it, and the host does not."""
        while self._arrived < min(stop, len(self._to)):
            span = slice(self._arrived, min(self._arrived + self.height, len(self._to)))
            if len(self._buffers) < 2:
                shape = (self.height, *self._to.shape[1:])
                pinned = importlib.import_module("cupyx").empty_pinned(shape, self._to.dtype)
            else:
                pinned, emptied = self._buffers.pop(0)
                emptied.synchronize()
            piece = pinned[: span.stop - span.start]
            _stage(self._pool, piece, self._from[span])
            self._to[span].set(piece, stream=self._copier)
            self._buffers.append((pinned, self._copier.record()))
            self.cupy.cuda.get_current_stream().wait_event(self._buffers[-1][1])
            self._arrived = span.stop
            if self.done:
                self._pool.shutdown()
                _release(self._copier, self._buffers)


def _release(copier: Any, buffers: list[Any], *held: Any) -> None:
    copier.synchronize()  # before any memory goes back to its pool
    buffers.clear()


def _upload(cupy: Any, array: Host, dtype: np.dtype) -> Array:
    if array.size * dtype.itemsize <= UPLOAD_BYTES:
        return cupy.asarray(np.ascontiguousarray(array, dtype))  # which is pinned on the way
    upload = Upload(cupy, array, dtype)
    upload.through()
    return upload.target


def _readable(array: Array, dtype: np.dtype) -> bool:
    """Whether the kernels can use a device array in place: any strides will do between rows and systems."""
    whole_steps = all(step % array.itemsize == 0 for step in (*array.strides, array.data.ptr))
    return array.dtype == dtype and whole_steps and (array.shape[-1] == 1 or array.strides[-1] == array.itemsize)


def resident(cupy: Any, A: Any) -> Any:
    """A on the current device, copied only if it has to be."""
    arrays = []
    for array, dtype in _parts(A):
        if isinstance(array, np.ndarray):
            arrays.append(_upload(cupy, array, dtype))
        else:
            arrays.append(array if _readable(array, dtype) else array.astype(dtype, order="C"))
    return _assemble(A, arrays)


@dataclass
class _Slot:
    """Pinned and device buffers for one piece, and the event that marks the end of its copy."""

    buffers: dict[int, tuple[Array, Array]] = field(default_factory=dict)
    copied: Any = None
    piece: Any = None

    def fill(self, cupy: Any, cupyx: Any, piece: Any, copier: Any, pool: ThreadPoolExecutor) -> None:
        if self.copied is not None:
            self.copied.synchronize()  # the pinned buffers are free again
        staged = []
        for number, (array, dtype) in enumerate(_parts(piece)):
            held = self.buffers.get(number)
            if held is None or held[0].size < array.size or held[0].dtype != dtype:
                length = max(array.size, 1)
                held = self.buffers[number] = cupyx.empty_pinned(length, dtype), cupy.empty(length, dtype)
            pinned, device = (buffer[: array.size].reshape(array.shape) for buffer in held)
            _stage(pool, pinned, array)
            staged.append((pinned, device))
        copier.wait_event(cupy.cuda.get_current_stream().record())  # kernels are done with the device buffers
        for pinned, device in staged:
            device.set(pinned, stream=copier)
        self.copied, self.piece = copier.record(), _assemble(piece, [device for _, device in staged])

    def ready(self, cupy: Any) -> Any:
        cupy.cuda.get_current_stream().wait_event(self.copied)
        return self.piece


def prefetched(cupy: Any, cupyx: Any, pieces: Iterator[Any]) -> Iterator[Any]:
    """Each host piece on the device. The next one's copy, on a stream of its own, is already under way."""
    copier, pool = cupy.cuda.Stream(non_blocking=True), ThreadPoolExecutor(_STAGING_THREADS)
    current, following = _Slot(), _Slot()
    try:
        for piece in pieces:
            following.fill(cupy, cupyx, piece, copier, pool)
            if current.piece is not None:
                yield current.ready(cupy)
            current, following = following, current
        yield current.ready(cupy)
    finally:
        pool.shutdown()
        copier.synchronize()  # before the buffers go back to their pools
