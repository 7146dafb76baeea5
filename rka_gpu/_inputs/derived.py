"""Matrices that are made from another, in the form that it has: dense, sparse, streamed or an operator.

A matrix in memory is copied. A single streamed matrix, or an operator, is wrapped so that it still need not be stored.
The exception is `adjoint_of`, which reads either one whole.

A has the shape (L, m, n), where L is the number of different matrices in a batch. A *rank* is an MPI process, which
holds some of A's rows. A sweep at x = 0 gives the gradient Aᴴb, and so serves here as the product with Aᴴ.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..backends.base import Access, Array, Host
from ..backends.interface import Operator
from ..backends.linalg import adjoint
from ..backends.linear_operator import Products
from ..backends.row_source import RowSource
from . import arrays, loading
from .budget import working_bytes
from .matrix import Matrix


def in_place_of(matrix: Matrix, other: Matrix) -> Matrix:
    """Return `other`, made to stand in for `matrix`: it gets the facts about the caller's A, and shares the tally."""
    other.batch, other.lead = matrix.batch, matrix.lead
    other.entry_eps, other.rcond = matrix.entry_eps, matrix.rcond
    other.export, other.labels = matrix.export, matrix.labels
    other.remedy, other.tally = matrix.remedy, matrix.tally
    return other


def placed_like(matrix: Matrix, A: Any) -> Matrix:
    """Return the `Matrix` of this rank's rows A, on the back end of `matrix` and to be used in its place."""
    # If `matrix` did not fit on the GPU, its back end wraps the GPU's own, on which the new matrix may yet fit.
    backend = getattr(matrix.backend, "gpu", matrix.backend)
    reserve = partial(working_bytes, None, factored=True)
    return in_place_of(matrix, loading.place(A, backend, matrix.group, reserve, Access.MANY_CALLS))


def adjoint_of(matrix: Matrix, roots: Array | None = None) -> Matrix:
    """Return Aᴴ for a matrix on one process, without its weights.

    The rows of a dense A are first multiplied by the (L, 1, m) `roots` of weights, if those are given. Without them, a
    real, dense A in host memory is not copied.
    """
    op = matrix.op
    if op.sparse and op.stored:
        return placed_like(matrix, arrays.to_host(matrix.source).conj(copy=False).T.tocsr())
    is_array = op.stored and isinstance(op.A, matrix.xp.ndarray)
    rows = adjoint(op.A if is_array else op.dense_rows(slice(0, op.m)))
    rows = rows if roots is None else rows * roots
    # Only the host's real kernels read a transposed view as it is. Others would put it in row order for each pass.
    as_it_is = op.work.kind != "c" and not matrix.on_cuda
    return placed_like(matrix, rows if as_it_is else matrix.backend.put(rows))


class _Rows:
    """A matrix whose rows are made on demand, by `read(span)`."""

    def __init__(self, shape: tuple[int, int], dtype: np.dtype, read: Callable[[slice], Host]) -> None:
        self.shape, self.dtype, self._read = shape, dtype, read

    def __getitem__(self, span: slice) -> Host:
        return self._read(span)


def _streamed(shape: tuple[int, int], dtype: np.dtype, read: Callable[[slice], Host]) -> RowSource:
    """Return a streamed matrix whose rows are made by `read(span)`."""
    return RowSource(_Rows(shape, dtype, read), lambda name, block: block)


def without_rows(matrix: Matrix, counted: Array) -> Matrix:
    """Return a stored matrix with zeros in each row that the (L, m) mask `counted` leaves out, even if it held NaN."""
    op, get = matrix.op, matrix.backend.get
    if op.sparse:
        A = arrays.to_host(matrix.source)
        data = np.where(get(counted)[0].repeat(np.diff(A.indptr)), A.data[: A.nnz], 0)
        return placed_like(matrix, type(A)((data, A.indices[: A.nnz], A.indptr), A.shape))
    if op.streamed and op.count(counted) == 1:
        kept = get(counted)[0, :, None]
        rows = _streamed(op.shape, op.dtype, lambda span: np.where(kept[span], op.A[:, span][0], 0))
        return placed_like(matrix, rows)
    if op.streamed:
        return placed_like(matrix, np.where(get(counted)[:, :, None], op.A[:, 0 : op.m], 0))
    A = np.where(counted[:, :, None], op.A, 0)
    return placed_like(matrix, A[0] if len(A) == 1 else A)


class _StackedProducts:
    """The products with [A; rows], for an A that is not stored and some dense rows."""

    def __init__(self, op: Operator, rows: Array) -> None:
        self._op, self._rows = op, rows
        self.shape, self.dtype = (op.m + len(rows), op.n), op.work

    def matvec(self, x: Array) -> Array:
        return np.concatenate([self._op.times(x[None, :, None])[0, :, 0], self._rows @ x])

    def rmatvec(self, y: Array) -> Array:
        op = self._op
        above = op.sweep(op.backend.xp.zeros((1, 1, op.n)), y[None, : op.m, None], None).gradient[0, 0]
        return above + y[op.m :] @ self._rows


def with_rows(matrix: Matrix, rows: Host) -> Matrix:
    """Return [A; rows] in double precision, for a real A and (L, p, n) rows. The first rank gets the new rows."""
    op, backend = matrix.op, matrix.backend
    if matrix.group.rank:
        rows = rows[:, :0]
    if not op.stored:
        A: Any = Products(_StackedProducts(op, backend.put(rows[0])))
        A.device = backend.xp is not np
    elif op.sparse:
        from scipy.sparse import csr_array, vstack

        A = vstack([arrays.to_host(matrix.source), csr_array(rows[0])], format="csr", dtype=op.work)
    elif op.streamed and op.systems == 1:
        A = _streamed((op.m + rows.shape[1], op.n), op.work, partial(_read_stacked, op, rows[0]))
    else:
        A = np.concatenate([op.dense_rows(slice(0, op.m)), backend.put(rows)], axis=1)
        A = A[0] if len(A) == 1 else A
    stacked = placed_like(matrix, A)
    stacked.origin = matrix.origin or matrix
    return stacked


def _read_stacked(op: Operator, below: Host, span: slice) -> Host:
    """Return a span of the rows of [A; below], for a streamed A."""
    parts = [below[max(span.start - op.m, 0) : max(span.stop - op.m, 0)]]
    if span.start < op.m:
        parts.insert(0, op.A[:, span.start : min(span.stop, op.m)][0])
    return np.concatenate(parts)


class _RealProducts:
    """The products with the matrix of `as_real_rows`, for an A that is not stored."""

    def __init__(self, op: Operator) -> None:
        self._op = op
        self.shape, self.dtype = (2 * op.m, op.n), np.dtype(float)

    def matvec(self, x: Array) -> Array:
        op = self._op
        product = op.A.times(x.astype(op.work), False) if isinstance(op.A, Products) else op.times(x[None, :, None])
        return op.backend.put(product).astype(complex).ravel().view(float)  # real and imaginary parts, in turn

    def rmatvec(self, y: Array) -> Array:
        op = self._op
        # The product is the real part of Aᴴ times y's pairs as complex numbers. A real A sees only their real parts.
        values = y.view(complex) if op.work.kind == "c" else op.backend.put(y[::2])
        return op.sweep(op.backend.xp.zeros((1, 1, op.n), op.work), values[None, :, None], None).gradient[0, 0].real


def _real_rows(A: Array) -> Array:
    """Return dense (…, m, n) rows as (…, 2 m, n): the real part of each, and then its imaginary part."""
    return np.stack([A.real, A.imag], axis=-2).reshape(*A.shape[:-2], -1, A.shape[-1])


def _read_real_rows(op: Operator, span: slice) -> Host:
    """Return a span of the rows of `as_real_rows`, for a streamed A."""
    first = span.start // 2
    last = (span.stop + 1) // 2
    return _real_rows(op.A[:, first:last][0])[span.start - 2 * first : span.stop - 2 * first]


def as_real_rows(matrix: Matrix) -> Matrix:
    """Return the matrix whose rows 2 i and 2 i + 1 are the real and the imaginary part of A's row i."""
    op, backend = matrix.op, matrix.backend
    if not op.stored:
        A: Any = Products(_RealProducts(op))
        A.device = backend.xp is not np
    elif op.sparse:
        from scipy.sparse import csr_array, vstack

        whole = arrays.to_host(matrix.source)
        A = csr_array(vstack([whole.real, whole.imag], format="csr"))
        A = A[np.arange(2 * op.m).reshape(2, -1).T.ravel()]  # interleave the two halves
    elif op.streamed and op.systems == 1:
        A = _streamed((2 * op.m, op.n), np.finfo(op.dtype).dtype, partial(_read_real_rows, op))
    else:
        A = _real_rows(op.A[:, 0 : op.m])
        A = A[0] if len(A) == 1 else A
    rows = placed_like(matrix, A)
    rows.origin = matrix.origin or matrix
    return rows
