"""The dense Cholesky factor with pivoting, which reveals the rank of a semidefinite matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backends.blas_threads import threads_for
from ..backends.linalg import Host, interruptibly

#: Each entry of a triangular solve counts as at least this many flops when its threads are chosen. OpenBLAS shares out
#: a solve from 1024 entries on, however small the triangle is.
_LEAST_FLOPS_AN_ENTRY = 100


class PivotedFactor(NamedTuple):
    """The factor of a semidefinite matrix, as a solve and a basis of the null space."""

    #: Solves on the independent columns, for (n, count) vectors. The dependent columns get zeros.
    solve: Callable[[Host], Host]
    #: (n, nullity): the coefficients of each dependent column less its fit by the independent ones.
    null: Host


def drop_small(Z: Any, cut: float) -> Any:
    """Return Z without its entries of magnitude up to `cut`. A sparse Z is changed in place."""
    if isinstance(Z, np.ndarray):
        return Z * (abs(Z) > cut)
    Z.data *= abs(Z.data) > cut
    Z.eliminate_zeros()
    return Z


def _solve_lower(L: Host, vectors: Host, transposed: bool) -> Host:
    """Solve with the lower triangle L, or with its transpose. The (n, count) vectors may be overwritten.

    This avoids `trtrs`, for which OpenBLAS wakes its threads at any size.
    """
    from scipy.linalg.blas import dtrsm, dtrsv

    if vectors.shape[1] == 1:  # `trsm` would copy the triangle first
        return dtrsv(L, vectors[:, 0], lower=True, trans=transposed, overwrite_x=True)[:, None]
    with threads_for(max(len(L), _LEAST_FLOPS_AN_ENTRY) * vectors.size):
        return dtrsm(1.0, L, vectors, lower=True, trans_a=transposed, overwrite_b=True)


def _pivoted_solve(L: Host, order: Host, rank: int, vectors: Host) -> Host:
    """Solve on the columns `order[:rank]`, by forward and back substitution. The other columns get zeros."""
    forward = _solve_lower(L, vectors.take(order, axis=0), transposed=False)
    forward[rank:] = 0
    solved = np.empty(vectors.shape)
    solved[order] = _solve_lower(L, forward, transposed=True)
    return solved


def factor(S: Host, least_pivot: float) -> PivotedFactor:
    """Factor a real semidefinite S from its upper triangle, and overwrite S.

    A column whose pivot is below `least_pivot` counts as dependent.
    """
    from scipy.linalg.lapack import dpstrf

    def compute() -> PivotedFactor:
        L, order, rank, _ = dpstrf(S.T, least_pivot, lower=True, overwrite_a=True)
        order = order - 1  # LAPACK counts from 1
        rank = rank if L[0, 0] ** 2 > least_pivot else 0  # LAPACK does not test the first pivot

        # With an identity in place of L's trailing block, the solution of Lᵀ Z = [0; I] spans the null space.
        null = np.empty((len(S), len(S) - rank))
        units = np.eye(len(S), len(S) - rank, -rank, order="F")
        L[rank:, rank:] = units[rank:]
        null[order] = _solve_lower(L, units, transposed=True)
        return PivotedFactor(partial(_pivoted_solve, L, order, rank), null)

    return interruptibly(len(S) ** 3 / 3, compute)
