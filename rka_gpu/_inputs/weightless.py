"""Rows of weight zero that hold a huge no-data value. Their products overflow before the weight can cancel them."""

from __future__ import annotations

from typing import Any

from ..backends.base import Host, is_sparse, on_gpu
from . import arrays
from .matrix import Matrix

#: A row is huge if its squares add up to more than this, as those of the largest float32 do.
_HUGE = 1e70


class _Cleared:
    """A row source with zeros in place of some rows of a (1, m, n) one."""

    def __init__(self, rows: Any, counted: Host) -> None:
        self._rows, self._counted, self.shape, self.dtype = rows, counted, rows.shape[-2:], rows.dtype

    def __getitem__(self, span: slice) -> Host:
        return self._rows[:, span][0] * self._counted[span, None]


def without_huge_weightless_rows(matrix: Matrix) -> Any:
    """A with zeros in all rows of weight zero; None if none of those is huge, on any rank."""
    if not any(matrix.group.share(matrix.some_weightless)):
        return None
    assert matrix.weights is not None
    A, counted = matrix.source, matrix.weights > 0
    huge = matrix.some_weightless and matrix.op.stored and bool((~counted & (matrix.op.row_squares() > _HUGE)).any())
    if not any(matrix.group.share(huge)):
        return None
    matrix.require_finite()
    if is_sparse(A):
        A = arrays.to_host(A)
        return A.multiply(matrix.backend.get(counted).T).tocsr()
    if matrix.streamed and A.ndim == 2 and not on_gpu(A):
        return _Cleared(matrix.op.A, matrix.backend.get(counted)[0])
    counted = counted if on_gpu(A) else matrix.backend.get(counted)
    return A * (counted[:, :, None] if A.ndim == 3 else counted[0, :, None])
