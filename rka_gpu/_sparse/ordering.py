"""Orders of elimination for a sparse Cholesky factor, and the fill that each leads to.

G is a symmetric CSR matrix with no empty row. The *fill* is the number of entries in its Cholesky factor L. The
*envelope* holds each row of G from its first entry to the diagonal, and contains L.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..backends.linalg import Host, interruptibly

#: SuperLU's options: no pivoting; and no padded supernodes, which on these matrices cost more time than they save.
SUPERLU_OPTIONS = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}, "relax": 1}
#: A column with this many times √n entries is eliminated last. It would make minimum degree take quadratic time.
_DENSE_DEGREE = 10
#: Beyond this many diagonals, a band takes far more memory than a better order would.
_WIDEST_BAND = 1024
#: A band is stored only if it is at most this many times as wide as the mean row of the envelope.
_BAND_OVER_ENVELOPE = 4
#: A factor may have this share of A's entries, so that its memory stays in proportion to A's.
_FILL_SHARE = 0.5
#: A factor may have this many entries, however small A is.
_FILL_ENTRIES = 1 << 26
#: About how many seconds `_count_fill` takes for each entry of G if it is not compiled.
_INTERPRETED_SECONDS = 1e-5


def most_fill(entries: int) -> float:
    """Return how many entries a factor may have, if A has this many."""
    return max(_FILL_SHARE * entries, _FILL_ENTRIES)


class Order(NamedTuple):
    """An order of elimination, and the cost of the factor in that order."""

    columns: Host | None  # None leaves the order to SuperLU's minimum degree, and then the figures are guesses
    fill: float  # the entries of L, at most
    flops: float
    band: int = 0  # the number of diagonals if L is stored as a band, and else 0


class Band(NamedTuple):
    """An order that keeps the entries near the diagonal, and what it shows of the graph."""

    order: Order  # its fill is the size of the band, or of the envelope
    width: float  # the mean width of a row of the envelope
    longest: int  # the size of the largest diagonal block, which bounds that of any connected component


def _count_fill(
    starts: Any, indices: Any, order: Any, place: Any, most: float, parent: Any, seen: Any, counts: Any
) -> bool:
    """Count the entries of each column of L into `counts`, by walking each row's subtree of the elimination tree.

    `starts` and `indices` are G's CSR arrays, and `place` is the inverse of `order`. `parent` has to start at −1, and
    `counts` at 1. Return False as soon as the total exceeds `most`.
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


@cache
def _compiled_count() -> Callable[..., bool]:
    """Return a version of `_count_fill` that runs compiled where Numba is at hand and compiling pays."""
    try:
        from ..backends.cpu import jit, tiers
    except ImportError:
        return _count_fill
    compiled = jit.kernel(_count_fill)

    def count(starts: Any, indices: Any, *others: Any) -> bool:
        kernel, interpreted = (partial(function, starts, indices, *others) for function in (compiled, _count_fill))
        return tiers.kernel_or_reference("fill", kernel, interpreted, len(indices) * _INTERPRETED_SECONDS)

    return count


def inverse_permutation(order: Host) -> Host:
    """Return the position of each index in `order`."""
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    return place


def dense_columns(G: Any) -> Host:
    """Return a mask of the columns that are so full that they are eliminated last."""
    return np.diff(G.indptr) > _DENSE_DEGREE * G.shape[0] ** 0.5


def _dense_last(G: Any, arrange: Callable[[Any], Host]) -> Host:
    """Return the order that `arrange` gives to G without its dense columns, followed by the dense columns."""
    dense = dense_columns(G)
    if not dense.any() or dense.all():
        return arrange(G).astype(np.int64)
    rest = np.flatnonzero(~dense)
    return np.concatenate([rest[arrange(G[rest][:, rest])], np.flatnonzero(dense)])


def by_band(G: Any) -> Band:
    """Return the reverse Cuthill-McKee order, or the given order if that is narrower, as for a product of splines.

    The given order also stays if its band is already full.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = place = np.arange(G.shape[0])
    # A row's width runs from its first entry to the diagonal.
    widths = place + 1.0 - np.minimum.reduceat(G.indices, G.indptr[:-1])
    if widths.max() > G.nnz / len(order):
        rcm_order = _dense_last(G, lambda G: reverse_cuthill_mckee(G, symmetric_mode=True))
        rcm_place = inverse_permutation(rcm_order)
        rcm_widths = rcm_place + 1.0 - np.minimum.reduceat(rcm_place.take(G.indices), G.indptr[:-1])
        if not (widths.max() < rcm_widths.max() and widths.sum() < rcm_widths.sum()):
            order, place, widths = rcm_order, rcm_place, rcm_widths

    # A column's height is its number of entries in the envelope. A height of 1 ends a diagonal block.
    heights = np.cumsum(np.bincount((place + 1 - widths).astype(np.int64), minlength=len(order)) - 1) + 1.0
    longest = int(np.diff(np.flatnonzero(heights == 1), prepend=-1).max())
    band = int(widths.max())
    if band <= min(_WIDEST_BAND, _BAND_OVER_ENVELOPE * widths.mean()):
        return Band(Order(order, band * len(order), band**2 * len(order), band), widths.mean(), longest)
    return Band(Order(order, widths.sum(), (heights * heights).sum()), widths.mean(), longest)


def _with_fill(G: Any, order: Host, most: float) -> Order | None:
    """Return the order with its exact fill and flops, or None if the fill exceeds `most`."""
    counts = np.ones(len(order))
    parents = np.full(len(order), -1)
    seen = np.full(len(order), -1)
    if not _compiled_count()(
        G.indptr, G.indices, order, inverse_permutation(order), float(most), parents, seen, counts
    ):
        return None
    return Order(order, counts.sum(), (counts * counts).sum())


def sparsest_first(G: Any, most: float) -> Order | None:
    """Return the order of the columns' initial degrees, or None if its fill exceeds `most`.

    This suits a graph with many leaves on a few hubs, on which minimum degree is slow.
    """
    return _with_fill(G, np.argsort(np.diff(G.indptr), kind="stable").astype(np.int64), most)


def by_degree(G: Any, most: float, flops: float) -> Order | None:
    """Return the minimum degree order, or None if its fill exceeds `most`. Finding it takes about `flops` flops."""
    from scipy.sparse.linalg import spilu

    def arrange(G: Any) -> Host:
        """Return SuperLU's order. SciPy only gives it with a factor, so ask for one that drops every entry."""
        pattern = type(G)((np.ones(G.nnz), G.indices.copy(), G.indptr), G.shape).T  # `spilu` sorts indices in place
        diagonal = pattern.indices == np.repeat(np.arange(G.shape[0], dtype=np.int32), np.diff(G.indptr))
        pattern.data[diagonal] = G.shape[0]
        incomplete = spilu(pattern, np.inf, 1, permc_spec="MMD_AT_PLUS_A", panel_size=1, **SUPERLU_OPTIONS)
        return inverse_permutation(incomplete.perm_c)

    return _with_fill(G, interruptibly(flops, lambda: _dense_last(G, arrange)), most)
