"""The dense Cholesky factor with pivoting, which passes over the columns which depend on others."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backends.blas_threads import threads_for
from ..backends.linalg import Host, interruptibly

#: OpenBLAS shares out a triangular solve from 1024 entries on, however small the triangle is.
_LEAST_FLOPS_AN_ENTRY = 100


class PivotedFactor(NamedTuple):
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


def factor(S: Host, least: float) -> PivotedFactor:
    """From the upper triangle of a real matrix, which it overwrites. Columns with pivots below `least` depend."""
    from scipy.linalg.lapack import dpstrf

    def split() -> PivotedFactor:
        L, order, rank, _ = dpstrf(S.T, least, lower=True, overwrite_a=True)
        order, rank = order - 1, rank * int(L[0, 0] ** 2 > least)  # LAPACK does not test the first pivot
        null, units = np.empty((len(S), len(S) - rank)), np.eye(len(S), len(S) - rank, -rank, order="F")
        L[rank:, rank:] = units[rank:]
        null[order] = _by_triangle(L, units, True)
        return PivotedFactor(partial(_pivoted_solve, L, order, rank), null)

    return interruptibly(len(S) ** 3 / 3, split)
