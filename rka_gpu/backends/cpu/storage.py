"""The layouts in which the CPU kernels see a matrix. The layout's type picks the code at compile time.

An *offset* stands for a row: it is where a dense row starts, or the number of a sparse one. `offsets` holds those of a
block of rows, followed by those of the next block, which is prefetched. A *tile* is `TILE_ROWS` rows of a block.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from .jit import OPTIONS, inlined
from .simd import TILE_ROWS, TILE_VECTORS, axpys_many, axpys_one, dots_many, dots_one

Implementation = Callable[..., Any] | None


class Rows(NamedTuple):
    """A dense matrix whose rows are contiguous. Strides are in elements."""

    first: Any  # row 0 of system 0
    row_stride: int
    system_stride: int


class Csr(NamedTuple):
    """A sparse matrix in compressed rows. Row i has the entries from starts[i] up to starts[i + 1]."""

    values: Any
    indices: Any
    starts: Any


class Quads(NamedTuple):
    """A real `Csr` whose rows are read in order, and multiplied by vectors that are interleaved in fours."""

    values: Any
    indices: Any
    starts: Any


class Columns(NamedTuple):
    """A real dense matrix whose columns are contiguous. Kernels read consecutive rows of it, never listed ones."""

    first: Any  # column 0 of system 0
    column_stride: int
    system_stride: int
    n: int


def by_storage(
    rows: Implementation,
    csr: Implementation,
    columns: Implementation = None,
    quads: Implementation = None,
    inline: bool = True,
) -> Any:
    """Return a function for kernels that runs the implementation for the layout of its first argument."""

    def any_of_them(A: Any, *args: Any) -> Any:
        raise TypeError("only compiled kernels can call this")

    @overload(any_of_them, jit_options={**OPTIONS, "forceinline": inline}, strict=False)
    def choose(A: Any, *args: Any) -> Any:
        return {Rows: rows, Csr: csr, Columns: columns, Quads: quads}[A.instance_class]

    return any_of_them


def _dense_locate(A: Any, system: int, row: int) -> int:
    return row * A.row_stride + system * A.system_stride


def _sparse_locate(A: Any, system: int, row: int) -> int:
    return row


def _dense_extent(A: Any, offset: int) -> tuple[int, int]:
    return offset, len(A.first)


def _sparse_extent(A: Any, offset: int) -> tuple[Any, Any]:
    return np.int64(A.starts[offset]), np.int64(A.starts[offset + 1] - A.starts[offset])


def _dense_entry(A: Any, start: int, position: int) -> tuple[Any, Any]:
    # The unsigned index wraps around for rows that lie before the first one. The factor 1 widens the value.
    return np.uint64(position), A.first[np.uint64(start + position)] * np.float64(1)


def _sparse_entry(A: Any, start: int, position: int) -> tuple[Any, Any]:
    at = np.uint64(start + position)
    return np.uint64(A.indices[at]), A.values[at] * np.float64(1)


def _tiled(one: Any, many: Any, ahead: int) -> Callable[..., None]:
    """Return a loop over tiles of dense rows, from the intrinsics for `one` vector and for `many`.

    Each tile prefetches two rows of the matching tile in the next block, from row `ahead` of that tile on. So `dots`
    and `axpys` each prefetch half of the next block.
    """

    def loop(A: Any, offsets: Any, count: int, vectors: Any, scalars: Any) -> None:
        first = 0
        groups = max(len(vectors) // TILE_VECTORS, 1)
        while first < len(vectors):
            several = len(vectors) - first >= TILE_VECTORS
            for row in range(0, count, TILE_ROWS):
                # The groups of vectors take turns to prefetch, so that memory is busy throughout.
                my_turn = groups == 1 or row // TILE_ROWS % groups == first // TILE_VECTORS
                upcoming = count + row + ahead if my_turn else row
                if several:
                    many(A.first, offsets, vectors, scalars, row, upcoming, first)
                else:
                    one(A.first, offsets, vectors, scalars, row, upcoming, first)
            first += TILE_VECTORS if several else 1

    return loop


def _sparse_axpys(A: Any, offsets: Any, count: int, vectors: Any, scalars: Any) -> None:
    values, indices, starts = A
    for c in range(len(vectors)):
        total = vectors[c]
        for row in range(count):
            scalar = scalars[c, row]
            for at in range(np.uint64(starts[offsets[row]]), np.uint64(starts[offsets[row] + 1])):
                total[np.uint64(indices[at])] += scalar * values[at].conjugate()


#: locate(A, system, row) returns the offset of a row.
locate = by_storage(_dense_locate, _sparse_locate)
#: extent(A, offset) returns the start of a row, and its number of entries.
extent = by_storage(_dense_extent, _sparse_extent)
#: entry(A, start, position) returns the column of one entry of a row, and its value in double precision.
entry = by_storage(_dense_entry, _sparse_entry)
#: scalars[c, i] = A_i · vectors[c] for the first `count` offsets, a multiple of TILE_ROWS. Dense only.
dots = inlined(_tiled(dots_one, dots_many, 0))
#: vectors[c] += Σ_i scalars[c, i] · conj(A_i) over the first `count` offsets, for dense or sparse rows.
axpys = by_storage(_tiled(axpys_one, axpys_many, TILE_ROWS // 2), _sparse_axpys)
