"""How a block's threads and shared memory cover a matrix. Mirrors the structs in kernels/."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base import work_dtype
from .source import Width

WARP = 32
MAX_THREADS = 256
_RHS_GROUP_BYTES, _LOADS = 32, 4
#: Shared memory for a block: less than any device grants unasked. Some, like the T4, need less still to fit two.
_SHARED_BYTES = 44 << 10
_SUMS_BYTES = 8 << 10
_MOST_TILE_ROWS = 128
#: What a lane holds of x where there is one right-hand side, as in kernels/registers.cuh.
HELD_BYTES = 128
STAGED_BYTES = HELD_BYTES * MAX_THREADS


def _struct(wide: str, narrow: str) -> np.dtype:
    return np.dtype([(name, np.int64) for name in wide.split()] + [(name, np.int32) for name in narrow.split()])


LAYOUT = _struct(
    "m n row_stride system_stride",
    "wide_indices lanes slices tile_rows packed stage_pitch ids_at dots_at squares_at sums_at",
)
SCHEDULE = _struct(
    "q first_stage last_stage tail_from record_from record_every rows_stride b_stride weights_stride"
    " sieve_rank sieve_stride lag",
    "k parts copies fold",
)


def record(struct: np.dtype, **fields: int) -> Any:
    """A struct that CuPy passes by value."""
    assert struct.names is not None
    return np.array([tuple(fields[name] for name in struct.names)], struct)


def power_above(value: float) -> int:
    return 1 << max(int(np.ceil(value)) - 1, 0).bit_length()


class Shape(NamedTuple):
    """What the layout depends on."""

    m: int
    n: int
    dtype: np.dtype
    row_entries: float
    sparse: bool
    row_stride: int = 0
    system_stride: int = 0
    address: int = 0
    wide_indices: bool = False
    computed: bool = False

    @property
    def packed(self) -> bool:
        """Whether every row can be loaded 128 bits at a time."""
        lengths = (self.n, self.row_stride, self.system_stride)
        return not self.sparse and self.address % 16 == 0 and all(x * self.dtype.itemsize % 16 == 0 for x in lengths)


def width(shape: Shape, threads: int, shared_limit: int) -> Width | None:
    """For one right-hand side. None unless a block can hold a row in its registers."""
    lanes = power_above(shape.n * work_dtype(shape.dtype).itemsize / HELD_BYTES)
    fits = not shape.sparse and lanes <= threads and shared_limit >= STAGED_BYTES
    return Width(lanes, shape.packed) if fits else None


class Tiling(NamedTuple):
    layout: Any
    shared_bytes: int
    lanes: int
    tile_rows: int
    width: Width | None = None


def tiling(shape: Shape, threads: int, shared_limit: int, k: int, sums: int) -> Tiling:
    """The layout for k right-hand sides, with room for `sums` arrays (k, n) if they are small."""
    item, work, n = shape.dtype.itemsize, work_dtype(shape.dtype).itemsize, shape.n
    packed = shape.packed
    if shape.sparse:
        lanes = min(power_above(shape.row_entries / 2), WARP)
    else:  # enough lanes to load a row in one round
        lanes = min(power_above(n * item / (16 if packed else item) / _LOADS), threads)
    lanes = max(lanes, 2)
    slices = max(1, min(WARP, threads // power_above(n)))

    vectors, warps = min(k, _RHS_GROUP_BYTES // work), -(-lanes // WARP)
    per_row = 8 + vectors * (warps * work + 8)
    sums_bytes = sums * k * n * work
    nearby = not shape.sparse and 0 < sums_bytes <= min(_SUMS_BYTES, shared_limit // 4)
    room = min(shared_limit, _SHARED_BYTES) - sums_bytes * nearby - 64
    staged = not shape.sparse and n * item + per_row <= room
    tile_rows = min(room // (per_row + n * item * staged), _MOST_TILE_ROWS if staged or shape.sparse else 4)
    groups = threads // lanes
    if tile_rows > groups:  # whole rounds, so that no group idles
        tile_rows -= tile_rows % groups

    sizes = [
        n * item * staged * tile_rows,
        8 * tile_rows,
        vectors * warps * work * tile_rows,
        vectors * 8 * tile_rows,
    ]
    ids_at, dots_at, squares_at, sums_at = np.cumsum([-(-size // 16) * 16 for size in sizes]).tolist()
    layout = record(
        LAYOUT, m=shape.m, n=n, row_stride=shape.row_stride, system_stride=shape.system_stride,
        wide_indices=shape.wide_indices, lanes=lanes, slices=slices, tile_rows=tile_rows, packed=packed,
        stage_pitch=n * staged, ids_at=ids_at, dots_at=dots_at, squares_at=squares_at,
        sums_at=sums_at if nearby else -1,
    )  # fmt: skip
    return Tiling(layout, sums_at + sums_bytes * nearby, lanes, tile_rows)


def held(plan: Tiling, shape: Shape, threads: int, shared_limit: int) -> Tiling:
    """That plan for one right-hand side, with the rows in registers if they fit."""
    found = width(shape, threads, shared_limit)
    return Tiling(plan.layout, STAGED_BYTES, found.lanes, threads // found.lanes, found) if found else plan


def stride(array: Any) -> np.int64:
    """The distance between systems in a C-ordered array; 0 if they all share it."""
    return np.int64(0 if array is None or array.shape[0] == 1 else array.size // array.shape[0])
