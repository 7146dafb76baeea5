"""A caller's object that gives rows when it is sliced, behind as much of an array's interface as streaming needs.

Such a source is an h5py dataset, a zarr or dask array, or a class that computes its rows. A *chunk* is the source's own
unit of storage. A *block* is what a pass reads at once: whole chunks, up to `base.MAPPED_PIECE_BYTES` or one chunk.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from . import base
from .base import Host, stored_dtype

#: A block is at most this share of A, unless one chunk is more.
_LARGEST_SHARE = 1 / 8
#: A chunk beyond this size is read in parts.
_LARGEST_CHUNK_BYTES = 128 << 20
#: The nominal bytes that a source gives in a second, by which the planner prices a pass.
SOURCE_BYTES = 5e8
#: The nominal overhead of one read, as the bytes that would take as long.
_READ_BYTES = 64 << 10
#: These libraries give a new array for each read. Any other source may fill the same buffer again, so it is copied.
_FRESH_BLOCKS = ("h5py", "zarr")


def _chunk_edges(source: Any, m: int) -> Host | None:
    """Return the rows at which the chunks of h5py, zarr or dask start, followed by m; or None if there are none."""
    chunks = getattr(source, "chunks", None)
    rows = chunks[0] if isinstance(chunks, tuple | list) and chunks else None
    if isinstance(rows, tuple) and sum(rows) == m:
        return np.unique(np.cumsum((0, *rows)))
    return np.append(np.arange(0, m, rows), m) if isinstance(rows, int | np.integer) and rows > 0 else None


class RowSource:
    """A source that is read in blocks, of which the last is kept. `convert(name, rows)` makes an array of a read."""

    def __init__(self, source: Any, convert: Callable[[str, Any], Any]) -> None:
        self.source, self._convert = source, convert
        self.dtype = stored_dtype(np.dtype(source.dtype))
        self.shape: tuple[int, ...] = tuple(map(int, source.shape))
        m, n = self.shape
        row_bytes = n * self.dtype.itemsize
        edges = self._chunk_edges = _chunk_edges(source, m)
        #: The start, the stop and the rows of the last block that was read.
        self._kept = (0, 0, np.empty(0))
        #: Listed rows up to this far apart share a read, since the rows between cost less than another read.
        self._gap = _READ_BYTES // row_bytes + 1
        #: The cost of reaching one listed row, in bytes: a read's overhead, and the row's whole chunk.
        self.seek_bytes = _READ_BYTES + (0 if edges is None else row_bytes * m / (len(edges) - 1))

        height = max(int(min(base.MAPPED_PIECE_BYTES / row_bytes, _LARGEST_SHARE * m)), 1)
        tallest = max(_LARGEST_CHUNK_BYTES // row_bytes, 1)
        blocks = [0]
        while blocks[-1] < m:
            start = blocks[-1]
            stop = min(start + height, m)
            if edges is not None:  # the last edge within that height, or else the next one
                last = edges[np.searchsorted(edges, stop, "right") - 1]
                following = edges[np.searchsorted(edges, stop)]
                stop = int(last if last > start else min(following, start + tallest))
            blocks.append(stop)
        self._block_edges = np.array(blocks)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": (0, 0, np.empty(0))}

    def read(self, start: int, stop: int) -> Host:
        """Read rows start … stop − 1 as a C-ordered array. Raise an error for a wrong shape or too wide a dtype."""
        name = f"A[{start}:{stop}]"
        wanted = (stop - start, self.shape[-1])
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
        """Return a block's start, stop and rows, reading it unless it is the one that is kept."""
        start, stop = self._block_edges[number : number + 2].tolist()
        kept = self._kept
        if kept[:2] != (start, stop):
            self._kept = kept = 0, 0, np.empty(0)  # free the last block before reading the next
            self._kept = kept = start, stop, self.read(start, stop)
        return kept

    def __getitem__(self, key: Any) -> Any:
        """Return a batch of one for `[None]`, and consecutive rows of that batch for `[:, span]`."""
        if key is None:
            batch = copy.copy(self)
            batch.shape = (1, *self.shape)
            return batch
        span = key[1]
        first, last = np.searchsorted(self._block_edges, [span.start, span.stop - 1], "right") - 1
        if first == last:
            start, _, block = self._block(first)
            return block[None, span.start - start : span.stop - start]
        out = np.empty((1, span.stop - span.start, self.shape[-1]), self.dtype)
        for start, stop in pairwise([span.start, *self._block_edges[first + 1 : last + 1].tolist(), span.stop]):
            out[:, start - span.start : stop - span.start] = self[:, start:stop]
        return out

    def spans(self, most: int) -> list[slice]:
        """Return the slices of the blocks, each cut into parts of at most `most` rows."""
        blocks = pairwise(self._block_edges.tolist())
        return [slice(at, min(at + most, stop)) for start, stop in blocks for at in range(start, stop, most)]

    def pick(self, rows: Host) -> Host:
        """Return the (1, count) listed rows, which must be sorted. Rows in one chunk, or close by, share a read."""
        out = np.empty((1, rows.shape[1], self.shape[-1]), self.dtype)
        rows = rows[0]
        apart = np.diff(rows) > self._gap  # whether each row and the next need separate reads
        if self._chunk_edges is not None:  # rows in one chunk share a read, and near ones do so across one edge too
            edges_between = np.diff(np.searchsorted(self._chunk_edges, rows, "right"))
            apart = edges_between > np.where(apart, 0, 1)
        apart |= np.diff(np.searchsorted(self._block_edges, rows, "right")) > 0  # no read goes beyond a block
        for low, high in pairwise([0, *(np.flatnonzero(apart) + 1).tolist(), len(rows)]):
            out[0, low:high] = self.read(int(rows[low]), int(rows[high - 1]) + 1)[rows[low:high] - rows[low]]
        return out
