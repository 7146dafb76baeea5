"""The bytes and the operations that each kernel asks of a GPU, by which `Gpu.per_launch` cuts work into launches.

A display's driver ends a kernel that runs too long; see `gpu.LAUNCH_SECONDS`. So passes are cut by rows, batches by
systems, and RKA and conjugate gradients by iterations, with no wait in between. Two kinds of work are not cut: kernels
that touch each number of an array only a few times, and library calls on n × n matrices.

These are upper estimates: a load counts even if a cache should serve it. A test holds them against the counts of the
tests' stand-in for the driver. The small numbers in the formulas are rough counts of a kernel's loads and operations.
`lanes` is the number of threads that share a row, and k the number of right-hand sides. A *sweep* is one read of A, for
the residual and the gradient.
"""

from __future__ import annotations

import numpy as np

from ..base import BANDS, Array, Effort, work_dtype
from .layout import HELD_BYTES, MAX_THREADS, WARP, Shape

#: A scattered load or an atomic moves a whole sector of memory.
_SECTOR_BYTES = 32
#: A square root or a division takes about this many operations in double precision.
_ROOT_OPERATIONS = 16
#: The effort of working out one entry of a *ray*, which is a row of a tomographic matrix.
_RAY_ENTRY = Effort(bytes=16, operations=24)
#: The effort in which each lane finds where a ray runs, before its first entry.
_RAY_START = Effort(bytes=200, operations=240)
#: The operations for an entry of a ray that a lane follows there and back.
_TRACED_OPERATIONS = 12
#: The operations that each lane of a row spends on adding up one product across the lanes, and on its residual.
_LANE_OPERATIONS = 12
#: At least this many right-hand sides share one read of a sparse row; see `RHS_GROUP` in kernels/tiles.cuh.
_SHARING_A_READ = 2

#: The effort of RKA for each entry of a dense A, roughly.
DRAWN_ENTRY = Effort(bytes=8, operations=4)
#: The effort of a step of the active-set method for each entry of its tableau, which it reads twice and writes once.
TABLEAU_ENTRY = Effort(bytes=24, operations=6)
#: The effort of updating one entry of x in a step of RKA or of conjugate gradients.
UPDATE = Effort(bytes=160, operations=40)
#: The effort of writing, reading, adding and clearing one block's partial sum for an entry of x.
_PARTIAL_SUM = Effort(bytes=48, operations=8)
#: The effort of a block in an iteration, however few rows it has: each lane loads and adds up all that it holds.
_BLOCK_ITERATION = Effort(bytes=2 * HELD_BYTES, operations=2 * HELD_BYTES).times(MAX_THREADS)


def real_products(dtype: np.dtype) -> int:
    """Return how many real multiply-adds make one of that dtype."""
    return 4 if dtype.kind == "c" else 1


def _read(shape: Shape, lanes: int) -> Effort:
    """Return the effort of loading one row and widening it, or of working it out if it is a ray."""
    if shape.computed:
        return _RAY_ENTRY.times(shape.row_entries).plus(_RAY_START.times(lanes))
    entry_bytes = shape.dtype.itemsize + (8 if shape.sparse else 0)  # with its column index
    moved = shape.row_entries * entry_bytes + _SECTOR_BYTES * lanes
    return Effort(moved, shape.row_entries * real_products(shape.dtype))


def projection(shape: Shape, lanes: int, k: int) -> Effort:
    """Return the effort of one row of a sweep or of an iteration, with k right-hand sides."""
    work_bytes = work_dtype(shape.dtype).itemsize
    if shape.sparse:
        entries = shape.row_entries
        reads = 2 * -(-k // _SHARING_A_READ)  # for the product with x, and again for the sums
        moved = 2 * _SECTOR_BYTES * entries  # x is gathered, and the sums are scattered
    else:  # a lane that holds a row in its registers works on all of them, however short the row is
        entries = max(2 * shape.n, HELD_BYTES / work_bytes)
        reads = 1
        moved = work_bytes * shape.n  # of x
    per_rhs = Effort(moved + _SECTOR_BYTES, real_products(shape.dtype) * (2 * entries + lanes * _LANE_OPERATIONS))
    return _read(shape, lanes).times(reads).plus(per_rhs.times(k))


def traced_ray(entries: float) -> Effort:
    """Return the effort of following a ray with that many entries there and back: a gather, and then a scatter."""
    return _RAY_START.plus(Effort(2 * _SECTOR_BYTES, _TRACED_OPERATIONS).times(entries))


def update(n: int, k: int, blocks: int, partial_sums: int) -> Effort:
    """Return the effort of one system's iteration apart from its rows, with `partial_sums` for each entry of x."""
    entry = UPDATE.plus(_PARTIAL_SUM.times(partial_sums))
    return entry.times(n).plus(_BLOCK_ITERATION.times(blocks)).times(k)


def scan(shape: Shape, lanes: int) -> Effort:
    """Return the effort of one row of `Operator.scan`, for A's norms. Each entry loads its scale and takes a root."""
    entry = Effort(_SECTOR_BYTES * (3 if shape.sparse else 1), _ROOT_OPERATIONS + 8 * real_products(shape.dtype))
    return _read(shape, lanes).times(2).plus(entry.times(shape.row_entries + lanes))


def sketch(shape: Shape, lanes: int) -> Effort:
    """Return the effort of adding one row to each band of a sketch."""
    entry = Effort(_SECTOR_BYTES if shape.sparse else 8, _ROOT_OPERATIONS)
    return _read(shape, lanes).plus(entry.times(shape.row_entries + lanes)).times(BANDS)


def triangle(shape: Shape, threads: int) -> Effort:
    """Return the effort of one row of a QR factorisation. Every thread of the block finds each column's length."""
    entry = Effort(work_dtype(shape.dtype).itemsize, real_products(shape.dtype))
    column = entry.times(2 * (shape.n + threads)).plus(Effort(0, _ROOT_OPERATIONS))
    return _read(shape, 1).plus(column.times(shape.n))


def pairs(shape: Shape, lanes: int) -> Effort:
    """Return the effort of a row's products in a Gram matrix. All ordered pairs count, to allow for long rows."""
    pair = Effort(3 * _SECTOR_BYTES, 12 * real_products(shape.dtype))
    return pair.times(shape.row_entries * (shape.row_entries + lanes)).plus(Effort(0, lanes * _ROOT_OPERATIONS))


def small_solve(shape: Shape, threads: int, k: int) -> Effort:
    """Return the effort of one small system: its Gram matrix and inverse factor, and a few products for each of k."""
    m, n = shape.m, shape.n
    work_bytes = work_dtype(shape.dtype).itemsize
    factoring = n * (m * (n + _ROOT_OPERATIONS) + n * n + threads * _ROOT_OPERATIONS)
    per_rhs = 8 * n * (m + n + threads) + 8 * (m + threads) * _ROOT_OPERATIONS
    return Effort(work_bytes * m * (2 * n + 2 * k), real_products(shape.dtype) * (factoring + k * per_rhs))


def householder(matrices: Array) -> Effort:
    """Return the effort of one of a batch of QR factorisations, with its Q. Every warp finds each column's length."""
    _, m, n = matrices.shape
    warps = MAX_THREADS // WARP
    height = m + 4 * WARP  # adding up across a warp is as dear as a few rows a lane
    reflections = Effort(2 * matrices.itemsize, real_products(matrices.dtype)).times(3 * n * height)
    lengths = Effort(2 * matrices.itemsize, _ROOT_OPERATIONS).times(warps * height)
    return reflections.plus(lengths).times(min(m, n))


def precise_entry(rows: Array) -> Effort:
    """Return the effort of one entry of a product with these rows, in twice the precision of a double."""
    return Effort(2 * rows.itemsize, 12 * real_products(rows.dtype)).times(rows.shape[-1])


def product(dtype: np.dtype, rows: int, n: int, k: int) -> Effort:
    """Return the effort of UᴴV by cuBLAS, for (rows, n) and (rows, k). Single precision is taken to be no quicker."""
    return Effort(dtype.itemsize * rows * (n + k), real_products(dtype) * rows * n * k)
