"""Sparse Cholesky factors G = L Lᴴ on the host, by LAPACK for a band and else by SuperLU."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backends.blas_threads import threads_for
from ..backends.linalg import Host, interruptibly
from .ordering import SUPERLU_OPTIONS, Order, inverse_permutation

#: The number of columns in a SuperLU panel, where panels pay.
_PANEL_WIDTH = 16
#: Panels pay once an entry of L takes this many flops on average.
_PANEL_FLOPS = 150
#: SuperLU takes about as long for an entry of L as LAPACK does for this many flops.
_FLOPS_AN_ENTRY = 2000


class _Factored(NamedTuple):
    """A function that solves for (n, k) right-hand sides, and one that returns the pivots, for the permuted matrix."""

    solve: Callable[[Host], Host]
    pivots: Callable[[], Host]


def _tridiagonal(band: Host) -> _Factored:
    """Factor a real tridiagonal matrix. The routines for a general band would call BLAS for each column."""
    from scipy.linalg.lapack import dpttrf, dpttrs

    pivots, subdiagonal, failed = dpttrf(band[0], band[1, :-1])
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return _Factored(lambda columns: dpttrs(pivots, subdiagonal, columns)[0], lambda: pivots)


def _banded(G: Any, order: Order, place: Host) -> _Factored:
    """Factor G as a band, by LAPACK. Row and column j move to position `place[j]`."""
    from scipy.linalg import cho_solve_banded, cholesky_banded

    rows = np.repeat(place, np.diff(G.indptr))
    columns = place[G.indices]
    band = np.zeros((order.band, len(place)), G.dtype, order="F")
    lower = np.flatnonzero(rows >= columns)
    band[(rows - columns)[lower], columns[lower]] = G.data[lower]
    if order.band == 2 and G.dtype == np.float64:
        return _tridiagonal(band)
    L = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    return _Factored(partial(cho_solve_banded, (L, True), check_finite=False), lambda: L[0] ** 2)


def _by_superlu(G: Any, order: Order, place: Host | None) -> _Factored:
    """Factor G by SuperLU, with row and column j at position `place[j]`. If that is None, SuperLU picks the order."""
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    rows = G if place is None else G[order.columns]
    indices = rows.indices.copy() if place is None else place.astype(rows.indices.dtype)[rows.indices]
    permuted = csc_array((np.conj(rows.data), indices, rows.indptr), G.shape)  # CSR, read as CSC, is the transpose
    panel = _PANEL_WIDTH if order.flops > _PANEL_FLOPS * order.fill else 1
    LU = splu(permuted, "MMD_AT_PLUS_A" if place is None else "NATURAL", panel_size=panel, **SUPERLU_OPTIONS)
    return _Factored(LU.solve, lambda: LU.U.diagonal()[LU.perm_c])


class Factor:
    """The factor of a Hermitian, positive definite CSR matrix G. Call it to solve for (k, n) right-hand sides.

    A copy factors G again, since SuperLU's objects cannot be pickled.
    """

    def __init__(self, G: Any, order: Order) -> None:
        self._G, self._order = G, order
        self._place = None if order.columns is None else inverse_permutation(order.columns)
        #: Whether the order moves any column, so that vectors have to be permuted.
        self._permuted = self._place is not None and bool((self._place[1:] < self._place[:-1]).any())
        method: Callable[..., Any] = _banded if order.band else _by_superlu
        flops = order.flops if order.band else order.flops + _FLOPS_AN_ENTRY * order.fill
        self._solve, self._pivots = interruptibly(flops, partial(method, G, order, self._place), threaded=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Factor, (self._G, self._order)

    def pivots(self) -> Host:
        """Return each column's pivot: what was left of its diagonal entry when the column was eliminated."""
        return self._pivots().real if self._place is None else self._pivots().real[self._place]

    def __call__(self, vectors: Host) -> Host:
        with threads_for(np.inf, threaded=False):  # many small calls, for which one BLAS thread is best
            if self._order.columns is None or self._place is None or not self._permuted:
                return self._solve(vectors.T).T
            return self._solve(vectors.take(self._order.columns, axis=1).T).T.take(self._place, axis=1)


def factor(G: Any, order: Order) -> Factor | None:
    """Return the factor of G in the given order, or None if the factorisation breaks down at a pivot."""
    try:
        return Factor(G, order)
    except (RuntimeError, np.linalg.LinAlgError):
        return None
