"""Sparse Cholesky factors on the host, by LAPACK for a band and else by SuperLU: orders, their fill, and solves."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .blas_threads import threads_for
from .linalg import Host, interruptibly

#: No pivoting; and no padded supernodes, which on these matrices cost more time than they save.
_SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}, "relax": 1}
#: Panels of this many columns pay once an entry of L takes this many flops.
_PANEL, _PANEL_FLOPS = 16, 150
#: A column with this many times √n entries is eliminated last. It would make minimum degree take quadratic time.
_DENSE = 10
#: Beyond this many diagonals, a band takes far more memory than a better order would.
_WIDEST_BAND = 1024
#: SuperLU takes about as long for an entry as LAPACK does for this many flops.
_FLOPS_AN_ENTRY = 2000


class Order(NamedTuple):
    columns: Host | None  # None leaves it to minimum degree, and then the figures are guesses
    fill: float  # the entries of L, at most
    flops: float
    band: int = 0  # the diagonals that hold them, if L is stored as a band


def count_fill(
    starts: Any, indices: Any, order: Any, place: Any, most: float, parent: Any, seen: Any, counts: Any
) -> bool:
    """The entries in each column of L, by walking each row's subtree of the elimination tree. False beyond `most`.

    `parent` starts at −1, and `counts` at 1. A back end with a compiler compiles this.
    """
    total = 0
    for i in range(len(order)):
        seen[i] = i
        for at in range(starts[order[i]], starts[order[i] + 1]):
            j = place[indices[at]]
            while j < i and seen[j] != i:
                seen[j] = i
                counts[j] += 1
                total += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if total > most:
            return False
    return True


def _places(order: Host) -> Host:
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return place


def dense_columns(G: Any) -> Host:
    return np.diff(G.indptr) > _DENSE * G.shape[0] ** 0.5


def _dense_last(G: Any, arrange: Callable[[Any], Host]) -> Host:
    dense = dense_columns(G)
    if not dense.any() or dense.all():
        return arrange(G).astype(np.int64)
    rest = np.flatnonzero(~dense)
    return np.concatenate([rest[arrange(G[rest][:, rest])], np.flatnonzero(dense)])


def by_band(G: Any) -> tuple[Order, float, int]:
    """The reverse Cuthill-McKee order, with its envelope as the fill; the band's mean width; and its longest block.

    The columns stay as they are if that gives a narrower band, as it does for a product of splines, or a full one.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = place = np.arange(G.shape[0])
    widths = place + 1.0 - np.minimum.reduceat(G.indices, G.indptr[:-1])
    if widths.max() > G.nnz / len(order):
        other = _dense_last(G, lambda G: reverse_cuthill_mckee(G, symmetric_mode=True))
        placed = _places(other)
        narrowed = placed + 1.0 - np.minimum.reduceat(placed.take(G.indices), G.indptr[:-1])
        if not (widths.max() < narrowed.max() and widths.sum() < narrowed.sum()):
            order, place, widths = other, placed, narrowed
    heights = np.cumsum(np.bincount((place + 1 - widths).astype(np.int64), minlength=len(order)) - 1) + 1.0
    longest = int(np.diff(np.flatnonzero(heights == 1), prepend=-1).max())
    if (band := int(widths.max())) <= min(_WIDEST_BAND, 4 * widths.mean()):
        return Order(order, band * len(order), band**2 * len(order), band), widths.mean(), longest
    return Order(order, widths.sum(), (heights * heights).sum()), widths.mean(), longest


def _counted(G: Any, order: Host, most: float, count: Callable[..., bool]) -> Order | None:
    counts, parents, seen = np.ones(len(order)), np.full(len(order), -1), np.full(len(order), -1)
    if not count(G.indptr, G.indices, order, _places(order), float(most), parents, seen, counts):
        return None
    return Order(order, counts.sum(), (counts * counts).sum())


def sparsest_first(G: Any, most: float, count: Callable[..., bool]) -> Order | None:
    """Like `by_degree`, but by the degrees at the start. That suits leaves on a few hubs, where the other is slow."""
    return _counted(G, np.argsort(np.diff(G.indptr), kind="stable").astype(np.int64), most, count)


def by_degree(G: Any, most: float, count: Callable[..., bool], flops: float) -> Order | None:
    """The minimum degree order, with its exact fill; None if that is more than `most`. `count` is `count_fill`."""
    from scipy.sparse.linalg import spilu

    def arrange(G: Any) -> Host:
        """SciPy only gives the order with a factor, so this asks for one that drops every entry."""
        pattern = type(G)((np.ones(G.nnz), G.indices.copy(), G.indptr), G.shape).T  # SuperLU's caller sorts them
        diagonal = pattern.indices == np.repeat(np.arange(G.shape[0], dtype=np.int32), np.diff(G.indptr))
        pattern.data[diagonal] = G.shape[0]
        return _places(spilu(pattern, np.inf, 1, permc_spec="MMD_AT_PLUS_A", panel_size=1, **_SYMMETRIC).perm_c)

    return _counted(G, interruptibly(flops, lambda: _dense_last(G, arrange)), most, count)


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
    LU = splu(permuted, "MMD_AT_PLUS_A" if place is None else "NATURAL", panel_size=panel, **_SYMMETRIC)
    return _Factored(LU.solve, lambda: LU.U.diagonal()[LU.perm_c])


class Factor:
    """Solves with a Hermitian G, for (k, n) right-hand sides. A copy factors G again: SuperLU cannot be pickled."""

    def __init__(self, G: Any, order: Order) -> None:
        self._G, self._order, self._place = G, order, None if order.columns is None else _places(order.columns)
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
