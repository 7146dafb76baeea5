"""The device memory that a call needs beside A. If both do not fit, a host A stays on the host."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..backends.base import is_sparse

#: Arrays of length m: weights, norms, probabilities, their table, and CuPy's temporaries while those are made.
_PER_ROW = 12
#: b, and its copy while it is rescaled or widened.
_COPIES_OF_B = 2
#: Arrays of x's size in a sweep or an iteration, apart from the partial sums of its blocks.
_COPIES_OF_X = 24
#: Each block's partial sums take two copies of x, and no grid has more blocks than this.
_MOST_BLOCKS = 512
#: n × n arrays: a sketch or a sample of up to 16 n rows, and the copies that CuPy makes as it factors one.
_FACTORS = 32
#: A narrow A may get a sketch of this many entries.
SKETCH_ENTRIES = 1 << 17
#: A dense factor that is larger than A may take this much memory, with its copies; on the host they are fewer.
_MOST_FACTOR_BYTES, _FACTORS_ON_THE_HOST = 8 << 30, 12
#: The active-set method holds its matrix, the sizes of its errors, a tableau for each, and copies while it makes them.
_TABLEAUX = 6
#: Vectors that share the sweeps of a sparse A, for the proof.
_PROBES = 3
#: A problem of up to this many entries may be held in several parts, for extra precision.
SMALL_ENTRIES, _PARTS = 1 << 17, 10
#: For small arrays, which CuPy rounds up.
_FIXED_BYTES = 64 << 10


def _reserved(n: int, entries: int) -> bool:
    """Whether room is kept for the dense factor of a sparse matrix. A larger one has to find its own."""
    return n * n <= max(entries, SMALL_ENTRIES)


def has_room_for_factor(n: int, item: int, entries: int, spare_bytes: Callable[[], float]) -> bool:
    size = n * n * item
    return _reserved(n, entries) or (
        _FACTORS_ON_THE_HOST * size <= _MOST_FACTOR_BYTES and _FACTORS * size <= spare_bytes()
    )


def has_room_beside_stream(n: int, item: int, entries: int) -> bool:
    """A streamed A need not fit in memory, so a factor with its copies is no larger than A, or than the limit."""
    return _FACTORS_ON_THE_HOST * n * min(n, entries // n) * item <= max(entries * item, _MOST_FACTOR_BYTES)


def has_room_for_tableau(entries: int, spare_bytes: Callable[[], float]) -> bool:
    """For the active-set method on a dense matrix of that many entries."""
    return _TABLEAUX * 8 * entries <= min(_MOST_FACTOR_BYTES, spare_bytes())


def working_bytes(b: Any, A: Any, *, factored: bool) -> int:
    """For the adopted arrays. b may be None if it is not known yet; one real column is then assumed."""
    systems, (m, n) = math.prod(A.shape[:-2]), A.shape[-2:]
    k = 1 if b is None else max(b.size // max(systems * m, 1), 1)
    item = 16 if A.dtype.kind == "c" or (b is not None and b.dtype.kind == "c") else 8
    partial_sums = 2 * min(max(_MOST_BLOCKS // systems, 1), m // (2 * k) + 1) * (not is_sparse(A))
    entries = _COPIES_OF_B * m * k + (_COPIES_OF_X + partial_sums) * (k + _PROBES * is_sparse(A)) * n
    if factored and (not is_sparse(A) or _reserved(n, A.nnz)):
        entries += (
            _FACTORS * n * min(m, n)
            + min(m * n // 2, SKETCH_ENTRIES)
            + _PARTS * min(m * n * k, SMALL_ENTRIES // systems)
        )
    return systems * (entries * item + _PER_ROW * 8 * m) + _FIXED_BYTES
