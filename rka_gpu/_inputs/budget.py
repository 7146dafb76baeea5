"""The memory that a call needs beside A, and whether there is room for a dense factor.

A is m × n, and has k right-hand sides. A *dense factor* is a preconditioner such as the R of a QR factorisation. Apart
from A, a solve holds O(m k + n²) numbers with a dense factor, O(n k + m²) with the factor of a wide A, and O((m + n) k)
with none. If A and that much more do not fit on a GPU, a host A stays on the host and is *streamed*: read in pieces.

In this module `entries` counts stored entries, and `itemsize` is the bytes of one in double precision.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..backends.base import is_sparse

#: Arrays of length m: weights, norms, probabilities, their table, and CuPy's temporaries while those are made.
_ARRAYS_PER_ROW = 12
#: b, and its copy while it is rescaled or widened.
_COPIES_OF_B = 2
#: Arrays of x's size in a sweep (one read of A) or an iteration, apart from the partial sums of its thread blocks.
_COPIES_OF_X = 24
#: No grid has more thread blocks than this. The partial sums of each take two copies of x.
_MOST_BLOCKS = 512
#: n × n arrays on a GPU: a sketch or a sample of up to 16 n rows, and the copies that CuPy makes as it factors one.
_FACTOR_COPIES = 32
#: n × n arrays that a dense factor and its copies take on the host.
_FACTOR_COPIES_ON_HOST = 12
#: A dense factor that is larger than A may take this much memory with its copies. For a real A that allows n ≤ 9,459.
#: The active-set method has the same limit.
_MOST_FACTOR_BYTES = 8 << 30
#: A narrow A may get a sketch of this many entries.
SKETCH_ENTRIES = 1 << 17
#: The active-set method holds its matrix, the sizes of its errors, a tableau for each, and copies while it makes them.
_TABLEAU_COPIES = 6
#: Vectors that are swept along with x for a sparse A, to bound the error.
_PROBES = 3
#: Up to this many entries, a source of rows is read once and held, and a problem may be swept in extra precision.
SMALL_ENTRIES = 1 << 17
#: Arrays of that small size that a sweep in extra precision holds.
_EXTRA_PRECISION_COPIES = 10
#: An allowance for small arrays, whose sizes CuPy rounds up.
_FIXED_BYTES = 64 << 10
#: The size of a real number in double precision.
_DOUBLE_BYTES = 8


def _factor_is_reserved(n: int, entries: int) -> bool:
    """Return whether `working_bytes` counts the dense factor of a sparse A: it is small, or no larger than A."""
    return n * n <= max(entries, SMALL_ENTRIES)


def has_room_for_factor(n: int, itemsize: int, entries: int, spare_bytes: Callable[[], float]) -> bool:
    """Return whether a sparse A may get a dense n × n factor: room was reserved for it, or enough is free."""
    if _factor_is_reserved(n, entries):
        return True
    size = n * n * itemsize
    return _FACTOR_COPIES_ON_HOST * size <= _MOST_FACTOR_BYTES and _FACTOR_COPIES * size <= spare_bytes()


def has_room_beside_stream(n: int, itemsize: int, entries: int) -> bool:
    """Return whether a streamed dense A may get a dense factor.

    Such an A need not fit in memory, so the factor with its copies may exceed A only up to `_MOST_FACTOR_BYTES`.
    """
    m = entries // n
    factor_bytes = _FACTOR_COPIES_ON_HOST * n * min(n, m) * itemsize
    return factor_bytes <= max(entries * itemsize, _MOST_FACTOR_BYTES)


def has_room_for_tableau(entries: int, spare_bytes: Callable[[], float]) -> bool:
    """Return whether the active-set method fits in memory, for a dense matrix of that many entries."""
    return _TABLEAU_COPIES * _DOUBLE_BYTES * entries <= min(_MOST_FACTOR_BYTES, spare_bytes())


def working_bytes(b: Any, A: Any, *, factored: bool) -> int:
    """Return the device memory that a call needs beside A, for the adopted b and A.

    A b of None is not known yet, and counts as one real column. `factored` says whether A may get a dense factor.
    """
    systems = math.prod(A.shape[:-2])
    m, n = A.shape[-2:]
    k = 1 if b is None else max(b.size // max(systems * m, 1), 1)
    is_complex = A.dtype.kind == "c" or (b is not None and b.dtype.kind == "c")
    itemsize = 2 * _DOUBLE_BYTES if is_complex else _DOUBLE_BYTES
    sparse = is_sparse(A)

    # `blocks`, `vectors` and `numbers` are for one system. The bound on `blocks` keeps their sums about as small as A.
    blocks = 0 if sparse else min(max(_MOST_BLOCKS // systems, 1), m // (2 * k) + 1)
    vectors = k + _PROBES if sparse else k
    numbers = _COPIES_OF_B * m * k + (_COPIES_OF_X + 2 * blocks) * vectors * n
    if factored and (not sparse or _factor_is_reserved(n, A.nnz)):
        numbers += _FACTOR_COPIES * n * min(m, n)
        numbers += min(m * n // 2, SKETCH_ENTRIES)
        numbers += _EXTRA_PRECISION_COPIES * min(m * n * k, SMALL_ENTRIES // systems)
    return systems * (numbers * itemsize + _ARRAYS_PER_ROW * _DOUBLE_BYTES * m) + _FIXED_BYTES
