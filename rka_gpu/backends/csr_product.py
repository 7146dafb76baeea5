"""The product of a CSR matrix and vectors in double precision, on the host or on a GPU."""

from __future__ import annotations

import sys
from functools import cache
from typing import Any

from .base import Array, on_gpu


@cache
def _sparse_kernel() -> Any:
    """Return the CuPy kernel for the product, in which a thread takes one row and one vector."""
    arguments = "raw T data, raw I indices, raw J starts, raw int64 rows, raw X x, int64 k"
    body = """
        y = X(0);
        for (long long at = starts[rows[i / k]]; at < starts[rows[i / k] + 1]; at++)
            y += X(data[at]) * x[indices[at] * k + i % k];
    """
    return sys.modules["cupy"].ElementwiseKernel(arguments, "X y", body, "sparse_times")


def sparse_times(backend: Any, A: Any, rows: slice | Array, x: Array) -> Array:
    """Return some rows of a CSR matrix times (n, k) vectors in double precision, as an array of the back end."""
    if not on_gpu(A.data):
        whole = isinstance(rows, slice) and rows.stop - rows.start == A.shape[0]
        return backend.put((A if whole else A[backend.get(rows)]) @ backend.get(x))
    rows = backend.xp.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
    out = backend.xp.empty((len(rows), x.shape[1]), x.dtype)
    return _sparse_kernel()(A.data, A.indices, A.indptr, rows, backend.put(x), x.shape[1], out)
