"""Cholesky factors on the host that pass over the columns which depend on others."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from . import cholesky
from .blas_threads import threads_for
from .linalg import Host, interruptibly

#: OpenBLAS shares out a triangular solve from 1024 entries on, however small the triangle is.
_LEAST_FLOPS_AN_ENTRY = 100


class Split(NamedTuple):
    #: The inverse on the independent columns, for (n, count) vectors. The others get zeros.
    solve: Callable[[Host], Host]
    #: (n, dependent): each dependent column, less its fit by the independent ones.
    null: Host


def above(Z: Any, cut: float) -> Any:
    """A dense or sparse array without its entries up to that size. It may overwrite it."""
    if isinstance(Z, np.ndarray):
        return Z * (abs(Z) > cut)
    Z.data *= abs(Z.data) > cut
    Z.eliminate_zeros()
    return Z


def _by_triangle(L: Host, vectors: Host, transposed: bool) -> Host:
    """Not by `trtrs`, for which OpenBLAS wakes its threads at any size. It may overwrite the vectors."""
    from scipy.linalg.blas import dtrsm, dtrsv

    if vectors.shape[1] == 1:  # `trsm` would copy the triangle first
        return dtrsv(L, vectors[:, 0], lower=True, trans=transposed, overwrite_x=True)[:, None]
    with threads_for(max(len(L), _LEAST_FLOPS_AN_ENTRY) * vectors.size):
        return dtrsm(1.0, L, vectors, lower=True, trans_a=transposed, overwrite_b=True)


def _pivoted_solve(L: Host, order: Host, rank: int, vectors: Host) -> Host:
    half, solved = _by_triangle(L, vectors.take(order, axis=0), False), np.empty(vectors.shape)
    half[rank:] = 0
    solved[order] = _by_triangle(L, half, True)
    return solved


def of_dense(S: Host, least: float) -> Split:
    """From the upper triangle of a real matrix, which it overwrites. Columns with pivots below `least` depend."""
    from scipy.linalg.lapack import dpstrf

    def split() -> Split:
        L, order, rank, _ = dpstrf(S.T, least, lower=True, overwrite_a=True)
        order, rank = order - 1, rank * int(L[0, 0] ** 2 > least)  # LAPACK does not test the first pivot
        null, units = np.empty((len(S), len(S) - rank)), np.eye(len(S), len(S) - rank, -rank, order="F")
        L[rank:, rank:] = units[rank:]
        null[order] = _by_triangle(L, units, True)
        return Split(partial(_pivoted_solve, L, order, rank), null)

    return interruptibly(len(S) ** 3 / 3, split)


def _masked_solve(factor: cholesky.Factor, kept: Host, vectors: Host) -> Host:
    return factor(vectors.T * kept).T


def of_sparse(S: Any, order: cholesky.Order, shift: float, least: float, room: float) -> Split | None:
    """The same for a CSR matrix with `shift` on its diagonal. None if the null vectors exceed `room` entries."""
    if (factor := cholesky.factor(S, order)) is None:
        return None
    kept = factor.pivots() > least
    dependent = np.flatnonzero(~kept)
    if len(dependent) * len(kept) > room:
        return None
    if len(dependent):
        rest, rows = S.copy(), np.arange(len(kept)).repeat(np.diff(S.indptr))
        rest.data = np.where(kept[rows] & kept[S.indices], S.data - shift * (rows == S.indices), rows == S.indices)
        if (factor := cholesky.factor(rest, order)) is None or not (factor.pivots() > 0).all():
            return None
    solve = partial(_masked_solve, factor, kept)
    null = -solve(S[dependent].toarray().T) if len(dependent) else np.empty((len(kept), 0))
    null[dependent, np.arange(len(dependent))] = 1
    return Split(solve, null)
