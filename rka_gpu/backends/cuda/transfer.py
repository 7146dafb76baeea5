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

#: An array of more than this size is uploaded in pieces of about this size.
UPLOAD_BYTES = 64 << 20
#: One core fills pinned memory far more slowly than the bus empties it, so up to this many threads share a piece.
_STAGING_THREADS = min(os.cpu_count() or 1, 16)
#: The least that each of those threads should have to copy.
_THREAD_BYTES = 2 << 20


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
    """Return A's one dense or three CSR arrays, each with the dtype that the kernels read it in."""
    if not is_sparse(A):
        return [(A, stored_dtype(A.dtype))]
    index = np.result_type(A.indices.dtype, A.indptr.dtype)
    return [(A.data, stored_dtype(A.dtype)), (A.indices, index), (A.indptr, index)]


def size(A: Any) -> int:
    """Return the bytes that A takes on the device."""
    return sum(array.size * dtype.itemsize for array, dtype in _parts(A))


def _assemble(A: Any, arrays: list[Array]) -> Any:
    """Return the device's matrix that is made of `arrays`, the copies of A's `_parts`."""
    return DeviceCsr(arrays[0], arrays[1], arrays[2], A.shape) if is_sparse(A) else arrays[0]


def _stage(pool: ThreadPoolExecutor, pinned: Host, source: Host) -> None:
    """Copy `source` into pinned memory, on several threads if it is large. NumPy releases the GIL while it copies."""
    threads = min(_STAGING_THREADS, pinned.nbytes // _THREAD_BYTES)
    if threads < 2:
        pinned[...] = source
    elif len(pinned) == 1:
        _stage(pool, pinned[0], source[0])
    else:
        shares = spans(len(pinned), -(-len(pinned) // threads))
        list(pool.map(lambda span: pinned.__setitem__(span, source[span]), shares))


class Upload:
    """A host array on its way to the device: through two pinned buffers in turn, on a stream of its own.

    It goes in pieces along the first axis, or along the second if the first has length 1. So a change of order or dtype
    never copies all of it on the host.
    """

    def __init__(self, cupy: Any, source: Host, dtype: np.dtype) -> None:
        self.cupy, self.source = cupy, source
        self.target = cupy.empty(source.shape, dtype)
        alone = source.ndim > 1 and len(source) == 1
        self._from: Host = source[0] if alone else source
        self._to = self.target[0] if alone else self.target
        self._arrived = 0
        #: The length of a piece along the axis that is cut.
        self.height = max(UPLOAD_BYTES * len(self._to) // self.target.nbytes, 1)
        #: Each pinned buffer, with the event that marks the end of its last copy.
        self._buffers: list[tuple[Host, Any]] = []
        self._copier = cupy.cuda.Stream(non_blocking=True)
        self._pool = ThreadPoolExecutor(_STAGING_THREADS)
        self._copier.wait_event(cupy.cuda.get_current_stream().record())  # the target's last user is done with it
        weakref.finalize(self, _release, self._copier, self._buffers, self.target).atexit = False

    @property
    def done(self) -> bool:
        """Whether the copies of all pieces have been queued."""
        return self._arrived == len(self._to)

    def through(self, stop: float = np.inf) -> None:
        """Queue the copies up to index `stop`, or all. Later work on the current stream waits for them."""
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
    """Wait for the copies, and give up the pinned buffers. `held` are arrays that have to live until then."""
    copier.synchronize()  # before any memory goes back to its pool
    buffers.clear()


def _upload(cupy: Any, array: Host, dtype: np.dtype) -> Array:
    """Return a C-ordered copy of a host array on the device, in that dtype."""
    if array.size * dtype.itemsize <= UPLOAD_BYTES:
        return cupy.asarray(np.ascontiguousarray(array, dtype))  # which is pinned on the way
    upload = Upload(cupy, array, dtype)
    upload.through()
    return upload.target


def _readable(array: Array, dtype: np.dtype) -> bool:
    """Return whether the kernels can use a device array in place. Any strides will do between rows and systems."""
    whole_steps = all(step % array.itemsize == 0 for step in (*array.strides, array.data.ptr))
    contiguous_rows = array.shape[-1] == 1 or array.strides[-1] == array.itemsize
    return array.dtype == dtype and whole_steps and contiguous_rows


def resident(cupy: Any, A: Any) -> Any:
    """Return A on the current device, copied only if it has to be."""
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
        """Start to copy a host piece into this slot, on the stream `copier`, once its last piece is done with."""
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
        self.copied = copier.record()
        self.piece = _assemble(piece, [device for _, device in staged])

    def ready(self, cupy: Any) -> Any:
        """Return the piece on the device, and make the current stream wait for its copy."""
        cupy.cuda.get_current_stream().wait_event(self.copied)
        return self.piece


def prefetched(cupy: Any, cupyx: Any, pieces: Iterator[Any]) -> Iterator[Any]:
    """Yield each host piece on the device, with the next one's copy already under way on a stream of its own."""
    copier = cupy.cuda.Stream(non_blocking=True)
    pool = ThreadPoolExecutor(_STAGING_THREADS)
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
