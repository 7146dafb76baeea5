"""A caller's object that gives rows when it is sliced, behind as much of an array's interface as streaming needs."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from . import base
from .base import Host, stored_dtype

#: A block is at most this share of A, unless one chunk is more. A chunk beyond these bytes is read in parts.
_LARGEST_SHARE, _LARGEST_CHUNK_BYTES = 1 / 8, 128 << 20
#: For the planner, and nominal: the bytes that a source gives in a second, and those that a read costs as much as.
SOURCE_BYTES, _READ_BYTES = 5e8, 64 << 10
#: These libraries give a new array for each read. Any other source may fill the same buffer again, so it is copied.
_FRESH_BLOCKS = ("h5py", "zarr")


def _chunk_edges(source: Any, m: int) -> Host | None:
    """The rows at which chunks start, and m: from the `chunks` of h5py, zarr or dask."""
    chunks = getattr(source, "chunks", None)
    rows = chunks[0] if isinstance(chunks, tuple | list) and chunks else None
    if isinstance(rows, tuple) and sum(rows) == m:
        return np.unique(np.cumsum((0, *rows)))
    return np.append(np.arange(0, m, rows), m) if isinstance(rows, int | np.integer) and rows > 0 else None


class RowSource:
    """It is read in blocks of whole chunks, of which the last is kept. `convert` makes a NumPy array of one."""

    def __init__(self, source: Any, convert: Callable[[str, Any], Any]) -> None:
        self.source, self._convert, self.dtype = source, convert, stored_dtype(np.dtype(source.dtype))
        self.shape: tuple[int, ...] = tuple(map(int, source.shape))
        (m, n), self._kept = self.shape, (0, 0, np.empty(0))
        row_bytes, edges = n * self.dtype.itemsize, _chunk_edges(source, m)
        height = max(int(min(base.MAPPED_PIECE_BYTES / row_bytes, _LARGEST_SHARE * m)), 1)
        self._chunks, self._gap = edges, _READ_BYTES // row_bytes + 1
        #: What it costs to reach one listed row.
        self.seek_bytes = _READ_BYTES + (0 if edges is None else row_bytes * m / (len(edges) - 1))
        blocks, tallest = [0], max(_LARGEST_CHUNK_BYTES // row_bytes, 1)
        while (start := blocks[-1]) < m:
            stop = min(start + height, m)
            if edges is not None:  # the last edge within that height, or else the next one
                last, following = edges[np.searchsorted(edges, stop, "right") - 1], edges[np.searchsorted(edges, stop)]
                stop = int(last if last > start else min(following, start + tallest))
            blocks.append(stop)
        self._blocks = np.array(blocks)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": (0, 0, np.empty(0))}

    def read(self, start: int, stop: int) -> Host:
        name, wanted = f"A[{start}:{stop}]", (stop - start, self.shape[-1])
        block = self._convert(name if start else "A", self.source[start:stop])
        if not isinstance(block, np.ndarray):
            block = block.toarray() if base.is_sparse(block) else block
            block = block.get() if base.on_gpu(block) else block
        if block.shape != wanted:
            raise ValueError(f"{name} must have shape {wanted}, since A.shape is {self.shape[-2:]}, not {block.shape}")
        if not np.can_cast(block.dtype, self.dtype):
            raise TypeError(f"{name} is {block.dtype}, which A.dtype, {self.source.dtype}, cannot hold")
        is_fresh = type(self.source).__module__.partition(".")[0] in _FRESH_BLOCKS
        return np.array(block, self.dtype, order="C", copy=None if is_fresh else True)

    def _block(self, number: int) -> tuple[int, int, Host]:
        (start, stop), kept = self._blocks[number : number + 2].tolist(), self._kept
        if kept[:2] != (start, stop):
            self._kept = kept = 0, 0, np.empty(0)
            self._kept = kept = start, stop, self.read(start, stop)
        return kept

    def __getitem__(self, key: Any) -> Any:
        """`[None]` makes it a batch of one, and `[:, span]` gives consecutive rows of that."""
        if key is None:
            batch = copy.copy(self)
            batch.shape = (1, *self.shape)
            return batch
        span = key[1]
        first, last = np.searchsorted(self._blocks, [span.start, span.stop - 1], "right") - 1
        if first == last:
            start, _, block = self._block(first)
            return block[None, span.start - start : span.stop - start]
        out = np.empty((1, span.stop - span.start, self.shape[-1]), self.dtype)
        for start, stop in pairwise([span.start, *self._blocks[first + 1 : last + 1].tolist(), span.stop]):
            out[:, start - span.start : stop - span.start] = self[:, start:stop]
        return out

    def spans(self, most: int) -> list[slice]:
        """Its blocks, in parts of at most that many rows."""
        blocks = pairwise(self._blocks.tolist())
        return [slice(at, min(at + most, stop)) for start, stop in blocks for at in range(start, stop, most)]

    def pick(self, rows: Host) -> Host:
        """For (1, count) rows in order. Those in one chunk, or close together, share a read."""
        rows, out = rows[0], np.empty((1, rows.shape[1], self.shape[-1]), self.dtype)
        apart = np.diff(rows) > self._gap
        if self._chunks is not None:
            apart = np.diff(np.searchsorted(self._chunks, rows, "right")) > (np.diff(rows) <= self._gap)
        apart |= np.diff(np.searchsorted(self._blocks, rows, "right")) > 0
        for low, high in pairwise([0, *(np.flatnonzero(apart) + 1).tolist(), len(rows)]):
            out[0, low:high] = self.read(int(rows[low]), int(rows[high - 1]) + 1)[rows[low:high] - rows[low]]
        return out
