"""A with some rows of the identity below it, in the form that A has: dense, sparse, streamed or an operator."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from ..backends.base import Array, Computed, Host, is_sparse, on_gpu, stored_dtype
from ..backends.linear_operator import Products
from ..backends.row_source import RowSource
from . import arrays


def _unit_rows(columns: Host, n: int, dtype: Any) -> Host:
    return (columns[:, None] == np.arange(n)).astype(dtype)


def extended(array: Array, more: Host, axis: int) -> Array:
    """With those entries after its own along that axis, on its device. They broadcast along the other axes."""
    shape = (*array.shape[:axis], more.shape[axis], *array.shape[axis + 1 :])
    if not on_gpu(array):
        return np.concatenate([array, np.broadcast_to(more, shape)], axis)
    with array.device:
        return np.concatenate([array, np.broadcast_to(sys.modules["cupy"].asarray(more), shape)], axis)


class _Source:
    def __init__(self, A: Any, columns: Host) -> None:
        self._A, self._columns = A, columns
        self.shape, self.dtype = (A.shape[0] + len(columns), A.shape[1]), stored_dtype(A.dtype)

    def __getitem__(self, span: slice) -> Host:
        A, (m, n) = self._A, self._A.shape
        parts = [_unit_rows(self._columns[max(span.start - m, 0) : max(span.stop - m, 0)], n, self.dtype)]
        if span.start < m:
            parts.insert(0, A.read(span.start, min(span.stop, m)) if isinstance(A, RowSource) else A[span])
        return np.concatenate(parts)


class _Operator:
    def __init__(self, A: Products, columns: Host) -> None:
        self._A, self._columns = A, columns
        self.shape, self.dtype = (A.shape[0] + len(columns), A.shape[1]), A.dtype

    def matvec(self, x: Array) -> Host:
        return np.concatenate([arrays.to_host(self._A.times(x, False)), arrays.to_host(x)[self._columns]])

    def rmatvec(self, y: Array) -> Host:
        m = self._A.shape[0]
        x = arrays.to_host(self._A.times(y[:m], True))
        x[self._columns] += arrays.to_host(y[m:])
        return x


def with_unit_rows(given: Any, A: Any, columns: Host) -> Any:
    """A row for each of those columns. `A` is the adopted form of the `given` one, and is copied if it is in memory."""
    n, dtype = A.shape[-1], stored_dtype(A.dtype)
    if isinstance(A, Computed):
        return _Operator(Products(given), columns)
    if isinstance(A, RowSource | np.memmap) and A.ndim == 2:
        return _Source(A, columns)
    if is_sparse(A):
        from scipy.sparse import eye_array, vstack

        return vstack([arrays.to_host(A), eye_array(n, dtype=dtype, format="csr")[columns]], format="csr")
    if A.ndim == 3 and A.strides[0] == 0:
        return np.broadcast_to(whole := with_unit_rows(given, A[0], columns), (len(A), *whole.shape))
    return extended(A, _unit_rows(columns, n, dtype)[(None,) * (A.ndim - 2)], A.ndim - 2)
