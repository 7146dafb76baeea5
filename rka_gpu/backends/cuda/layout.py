"""How a block's threads and shared memory cover a matrix. This mirrors the structs in kernels/.

The *lanes* of a row are the threads that share it: part of a warp, a warp or several. There are two layouts.

- With one right-hand side and dense rows of up to 4,096 entries (2,048 if complex), each lane keeps a few columns in
  registers. See kernels/registers.cuh.
- Otherwise a block takes a *tile* of rows at a time, and *stages* them: it copies them to shared memory. A row that
  does not fit there is read again through L2, so n has no limit. See kernels/tiles.cuh.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base import work_dtype
from .source import Width

#: The threads of a warp.
WARP = 32
#: The threads of a block, as in kernels/types.cuh.
MAX_THREADS = 256
#: The bytes of right-hand sides that a thread keeps in registers, as `RHS_GROUP` in kernels/tiles.cuh.
_RHS_GROUP_BYTES = 32
#: The loads that a lane has in flight, as `LOADS` in kernels/tiles.cuh.
_LOADS = 4
#: Shared memory for a block: below every device's default limit. A T4 needs less to run two blocks at once.
_SHARED_BYTES = 44 << 10
#: A block's sums are kept in shared memory up to this size. Larger ones would take too much from the tile.
_SUMS_BYTES = 8 << 10
#: The most rows in a tile, however short they are.
_MOST_TILE_ROWS = 128
#: The rows in a tile if they are too long to stage. They are few, so that the second read finds them in L2.
_REREAD_TILE_ROWS = 4
#: The bytes of x that a lane keeps in registers if there is one right-hand side, as `HELD` in kernels/registers.cuh.
HELD_BYTES = 128
#: The shared memory through which such lanes add up their sums.
REDUCTION_BYTES = HELD_BYTES * MAX_THREADS


def _struct(wide: str, narrow: str) -> np.dtype:
    """Return the dtype of a C struct with the 64-bit fields named in `wide`, and then the 32-bit ones in `narrow`."""
    return np.dtype([(name, np.int64) for name in wide.split()] + [(name, np.int32) for name in narrow.split()])


#: `Layout` in kernels/types.cuh.
LAYOUT = _struct(
    "m n row_stride system_stride",
    "wide_indices lanes slices tile_rows packed stage_pitch ids_at dots_at squares_at sums_at",
)
#: `Schedule` in kernels/iterate.cu.
SCHEDULE = _struct(
    "q first_stage last_stage tail_from record_from record_every rows_stride b_stride weights_stride"
    " sieve_rank sieve_stride lag",
    "k parts copies fold",
)


def record(struct: np.dtype, **fields: int) -> Any:
    """Return a struct with these fields, in the form that CuPy passes to a kernel by value."""
    assert struct.names is not None
    return np.array([tuple(fields[name] for name in struct.names)], struct)


def power_above(value: float) -> int:
    """Return the least power of two that is at least `value`, and at least 1."""
    return 1 << max(int(np.ceil(value)) - 1, 0).bit_length()


class Shape(NamedTuple):
    """The facts about a matrix that its layout depends on."""

    m: int
    n: int
    dtype: np.dtype
    row_entries: float  # the mean number of entries in a row
    sparse: bool
    row_stride: int = 0  # in entries
    system_stride: int = 0  # in entries; 0 for a single system
    address: int = 0  # of the first entry
    wide_indices: bool = False  # whether the CSR indices have 64 bits
    computed: bool = False  # whether the rows are rays, which the lanes work out

    @property
    def packed(self) -> bool:
        """Whether every row can be loaded 128 bits at a time."""
        lengths = (self.n, self.row_stride, self.system_stride)
        return not self.sparse and self.address % 16 == 0 and all(x * self.dtype.itemsize % 16 == 0 for x in lengths)


def register_variant(shape: Shape, threads: int, shared_limit: int) -> Width | None:
    """Return the variant of the kernels that holds such rows in registers, or None if a block cannot hold one."""
    lanes = power_above(shape.n * work_dtype(shape.dtype).itemsize / HELD_BYTES)
    fits = not shape.sparse and lanes <= threads and shared_limit >= REDUCTION_BYTES
    return Width(lanes, shape.packed) if fits else None


class Tiling(NamedTuple):
    """The plan by which a kernel's blocks cover the rows of a matrix."""

    layout: Any  # the `LAYOUT` record for the kernel
    shared_bytes: int
    lanes: int
    tile_rows: int
    width: Width | None = None  # the variant of the kernel, if it holds rows in registers


def tiling(shape: Shape, threads: int, shared_limit: int, k: int, sum_arrays: int) -> Tiling:
    """Return the plan by tiles for k right-hand sides.

    The kernel adds up `sum_arrays` arrays of shape (k, n). They are in shared memory if A is dense and they are small.
    """
    n, packed = shape.n, shape.packed
    item_bytes, work_bytes = shape.dtype.itemsize, work_dtype(shape.dtype).itemsize
    if shape.sparse:  # about two entries for each lane, within one warp
        lanes = min(power_above(shape.row_entries / 2), WARP)
    else:  # enough lanes to load a row in one round
        load_bytes = 16 if packed else item_bytes
        lanes = min(power_above(n * item_bytes / load_bytes / _LOADS), threads)
    lanes = max(lanes, 2)
    slices = max(1, min(WARP, threads // power_above(n)))  # the threads that share a column

    # For each row of a tile, shared memory holds its 8-byte index (at `ids_at`), and a copy of it if it is dense and
    # fits. For each vector it also holds a dot product from each warp (`dots_at`), and an 8-byte square (`squares_at`).
    vectors = min(k, _RHS_GROUP_BYTES // work_bytes)
    warps = -(-lanes // WARP)
    per_row = 8 + vectors * (warps * work_bytes + 8)
    sums_bytes = sum_arrays * k * n * work_bytes
    sums_shared = not shape.sparse and 0 < sums_bytes <= min(_SUMS_BYTES, shared_limit // 4)
    shared_sums_bytes = sums_bytes if sums_shared else 0
    room = min(shared_limit, _SHARED_BYTES) - shared_sums_bytes - 4 * 16  # four arrays are padded to 16
    staged = not shape.sparse and n * item_bytes + per_row <= room
    copy_bytes = n * item_bytes if staged else 0
    tile_rows = min(room // (per_row + copy_bytes), _MOST_TILE_ROWS if staged or shape.sparse else _REREAD_TILE_ROWS)
    groups = threads // lanes
    if tile_rows > groups:  # whole rounds, so that no group idles
        tile_rows -= tile_rows % groups

    sizes = [copy_bytes * tile_rows, 8 * tile_rows, vectors * warps * work_bytes * tile_rows, vectors * 8 * tile_rows]
    ids_at, dots_at, squares_at, sums_at = np.cumsum([-(-size // 16) * 16 for size in sizes]).tolist()
    layout = record(
        LAYOUT, m=shape.m, n=n, row_stride=shape.row_stride, system_stride=shape.system_stride,
        wide_indices=shape.wide_indices, lanes=lanes, slices=slices, tile_rows=tile_rows, packed=packed,
        stage_pitch=n if staged else 0, ids_at=ids_at, dots_at=dots_at, squares_at=squares_at,
        sums_at=sums_at if sums_shared else -1,
    )  # fmt: skip
    return Tiling(layout, sums_at + shared_sums_bytes, lanes, tile_rows)


def in_registers(plan: Tiling, shape: Shape, threads: int, shared_limit: int) -> Tiling:
    """Return the plan for one right-hand side with the rows in registers if they fit, and otherwise `plan`."""
    found = register_variant(shape, threads, shared_limit)
    return Tiling(plan.layout, REDUCTION_BYTES, found.lanes, threads // found.lanes, found) if found else plan


def stride(array: Any) -> np.int64:
    """Return the entries from one system to the next in a C-ordered array: 0 if they all share it, or it is None."""
    return np.int64(0 if array is None or array.shape[0] == 1 else array.size // array.shape[0])
