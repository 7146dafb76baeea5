"""Orders of elimination for a sparse Cholesky factor, and the fill that each leads to."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..backends.linalg import Host, interruptibly

#: SuperLU's options: no pivoting; and no padded supernodes, which on these matrices cost more time than they save.
SYMMETRIC = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}, "relax": 1}
#: A column with this many times √n entries is eliminated last. It would make minimum degree take quadratic time.
_DENSE = 10
#: Beyond this many diagonals, a band takes far more memory than a better order would.
_WIDEST_BAND = 1024
#: A factor may have this share of A's entries, or this many.
_FILL_SHARE, _FILL_ENTRIES = 0.5, 1 << 26
#: About what Python takes to count the fill that each entry of a Gram matrix leads to.
_INTERPRETED_SECONDS = 1e-5


def most_fill(entries: int) -> float:
    """The entries that a factor may have, for those of A."""
    return max(_FILL_SHARE * entries, _FILL_ENTRIES)


class Order(NamedTuple):
    columns: Host | None  # None leaves it to minimum degree, and then the figures are guesses
    fill: float  # the entries of L, at most
    flops: float
    band: int = 0  # the diagonals that hold them, if L is stored as a band


class Band(NamedTuple):
    order: Order  # with its envelope as the fill
    width: float  # on average
    longest: int  # the most columns that are linked, as far as the band shows


def _count_fill(
    starts: Any, indices: Any, order: Any, place: Any, most: float, parent: Any, seen: Any, counts: Any
) -> bool:
    """The entries in each column of L, by walking each row's subtree of the elimination tree. False beyond `most`.

    `parent` starts at −1, and `counts` at 1.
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
    """`_count_fill` as a kernel, where Numba is at hand and compiling pays."""
    try:
        from ..backends.cpu import jit, tiers
    except ImportError:
        return _count_fill
    compiled = jit.kernel(_count_fill)

    def count(starts: Any, indices: Any, *others: Any) -> bool:
        kernel, interpreted = (partial(function, starts, indices, *others) for function in (compiled, _count_fill))
        return tiers.kernel_or_reference("fill", kernel, interpreted, len(indices) * _INTERPRETED_SECONDS)

    return count


def places(order: Host) -> Host:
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


def by_band(G: Any) -> Band:
    """By the reverse Cuthill-McKee order.

    The columns stay as they are if that gives a narrower band, as it does for a product of splines, or a full one.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    order = place = np.arange(G.shape[0])
    widths = place + 1.0 - np.minimum.reduceat(G.indices, G.indptr[:-1])
    if widths.max() > G.nnz / len(order):
        other = _dense_last(G, lambda G: reverse_cuthill_mckee(G, symmetric_mode=True))
        placed = places(other)
        narrowed = placed + 1.0 - np.minimum.reduceat(placed.take(G.indices), G.indptr[:-1])
        if not (widths.max() < narrowed.max() and widths.sum() < narrowed.sum()):
            order, place, widths = other, placed, narrowed
    heights = np.cumsum(np.bincount((place + 1 - widths).astype(np.int64), minlength=len(order)) - 1) + 1.0
    longest = int(np.diff(np.flatnonzero(heights == 1), prepend=-1).max())
    if (band := int(widths.max())) <= min(_WIDEST_BAND, 4 * widths.mean()):
        return Band(Order(order, band * len(order), band**2 * len(order), band), widths.mean(), longest)
    return Band(Order(order, widths.sum(), (heights * heights).sum()), widths.mean(), longest)


def _counted(G: Any, order: Host, most: float) -> Order | None:
    counts, parents, seen = np.ones(len(order)), np.full(len(order), -1), np.full(len(order), -1)
    if not _compiled_count()(G.indptr, G.indices, order, places(order), float(most), parents, seen, counts):
        return None
    return Order(order, counts.sum(), (counts * counts).sum())


def sparsest_first(G: Any, most: float) -> Order | None:
    """Like `by_degree`, but by the degrees at the start. That suits leaves on a few hubs, where the other is slow."""
    return _counted(G, np.argsort(np.diff(G.indptr), kind="stable").astype(np.int64), most)


def by_degree(G: Any, most: float, flops: float) -> Order | None:
    """The minimum degree order, with its exact fill; None if that is more than `most`."""
    from scipy.sparse.linalg import spilu

    def arrange(G: Any) -> Host:
        """SciPy only gives the order with a factor, so this asks for one that drops every entry."""
        pattern = type(G)((np.ones(G.nnz), G.indices.copy(), G.indptr), G.shape).T  # SuperLU's caller sorts them
        diagonal = pattern.indices == np.repeat(np.arange(G.shape[0], dtype=np.int32), np.diff(G.indptr))
        pattern.data[diagonal] = G.shape[0]
        return places(spilu(pattern, np.inf, 1, permc_spec="MMD_AT_PLUS_A", panel_size=1, **SYMMETRIC).perm_c)

    return _counted(G, interruptibly(flops, lambda: _dense_last(G, arrange)), most)
