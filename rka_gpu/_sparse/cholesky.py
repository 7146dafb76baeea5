"""Sparse Cholesky factors on the host, by LAPACK for a band and else by SuperLU."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..backends.blas_threads import threads_for
from ..backends.linalg import Host, interruptibly
from .ordering import SYMMETRIC, Order, places

#: Panels of this many columns pay once an entry of L takes this many flops.
_PANEL, _PANEL_FLOPS = 16, 150
#: SuperLU takes about as long for an entry as LAPACK does for this many flops.
_FLOPS_AN_ENTRY = 2000


class _Factored(NamedTuple):
    solve: Callable[[Host], Host]
    pivots: Callable[[], Host]


def _tridiagonal(band: Host) -> _Factored:
    """A real one. The routines for any band would call BLAS for each column."""
    from scipy.linalg.lapack import dpttrf, dpttrs

    pivots, below, failed = dpttrf(band[0], band[1, :-1])
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return _Factored(lambda columns: dpttrs(pivots, below, columns)[0], lambda: pivots)


def _banded(G: Any, order: Order, place: Host) -> _Factored:
    from scipy.linalg import cho_solve_banded, cholesky_banded

    rows, columns = np.repeat(place, np.diff(G.indptr)), place[G.indices]
    band, lower = np.zeros((order.band, len(place)), G.dtype, order="F"), np.flatnonzero(rows >= columns)
    band[(rows - columns)[lower], columns[lower]] = G.data[lower]
    if order.band == 2 and G.dtype == np.float64:
        return _tridiagonal(band)
    L = cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)
    return _Factored(partial(cho_solve_banded, (L, True), check_finite=False), lambda: L[0] ** 2)


def _general(G: Any, order: Order, place: Host | None) -> _Factored:
    from scipy.sparse import csc_array
    from scipy.sparse.linalg import splu

    rows = G if place is None else G[order.columns]
    indices = rows.indices.copy() if place is None else place.astype(rows.indices.dtype)[rows.indices]
    permuted = csc_array((np.conj(rows.data), indices, rows.indptr), G.shape)
    panel = _PANEL if order.flops > _PANEL_FLOPS * order.fill else 1
    LU = splu(permuted, "MMD_AT_PLUS_A" if place is None else "NATURAL", panel_size=panel, **SYMMETRIC)
    return _Factored(LU.solve, lambda: LU.U.diagonal()[LU.perm_c])


class Factor:
    """Solves with a Hermitian G, for (k, n) right-hand sides. A copy factors G again: SuperLU cannot be pickled."""

    def __init__(self, G: Any, order: Order) -> None:
        self._G, self._order, self._place = G, order, None if order.columns is None else places(order.columns)
        self._moved = self._place is not None and bool((self._place[1:] < self._place[:-1]).any())
        method: Callable[..., Any] = _banded if order.band else _general
        flops = order.flops + _FLOPS_AN_ENTRY * order.fill * (not order.band)
        self._inverse, self._pivots = interruptibly(flops, partial(method, G, order, self._place), threaded=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Factor, (self._G, self._order)

    def pivots(self) -> Host:
        """What was left of each column's diagonal entry when its turn came."""
        return self._pivots().real if self._place is None else self._pivots().real[self._place]

    def __call__(self, vectors: Host) -> Host:
        with threads_for(np.inf, threaded=False):
            if self._order.columns is None or self._place is None or not self._moved:
                return self._inverse(vectors.T).T
            return self._inverse(vectors.take(self._order.columns, axis=1).T).T.take(self._place, axis=1)


def factor(G: Any, order: Order) -> Factor | None:
    """None if a pivot fails."""
    try:
        return Factor(G, order)
    except (RuntimeError, np.linalg.LinAlgError):
        return None
