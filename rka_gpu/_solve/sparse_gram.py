"""The sparse Gram matrix of A, with unit columns, and what its graph shows. The direct methods start from it.

Nothing large is allocated before its size is known: the rows' lengths bound it, and one sweep gives a few of its rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._sparse import elimination, ordering
from ..backends.base import Host
from ..backends.linalg import EPS, ratio
from ..backends.pairs import MOST_COLUMNS
from . import host_costs
from .situation import Preparation, Situation

#: At best, this many rows share a pair of columns.
_SHARED = 16
#: A is unbanded if its rows reach over more than one in this many columns. Its factor may then fill in, so the Gram
#: matrix is formed at odds of one in the second number, once that takes more than the third number of calls. Nested
#: factors make elimination a fair bet.
_UNBANDED, _ODDS_AGAINST, _FEW_CALLS = 8, 4, 100
#: The Gram matrix is thin if no more than this many columns can meet in one, on average.
_THIN = 16
#: It may have this share of A's entries, or this many.
_SHARE, _ENTRIES = 0.3, 1 << 24
#: It is not begun if this many of its rows foretell this many times too many entries.
_SAMPLED_COLUMNS, _HOPELESS = 8, 4
#: Its rounding error, and that of its factor, in eps times its largest row sum.
_ROUNDING = 16
#: The passes that forming it takes, and that a direct method needs after that.
_PASSES = 14


@dataclass
class SparseGram:
    G: Any  # CSR, with a 1 on the diagonal for a zero column, and without the damping
    rounding: float

    def plus(self, diagonal: Host | float) -> Any:
        from scipy.sparse import diags_array

        return (self.G + diags_array(np.broadcast_to(diagonal, self.G.shape[0]))).tocsr()

    @cached_property
    def band(self) -> ordering.Band:
        return ordering.by_band(self.G)

    @cached_property
    def block(self) -> Host:
        """The columns that a first round of elimination would take."""
        return elimination.block_of(self.G)


@dataclass
class _Kept:
    degree: float | None = None  # the median number of entries in a few of its rows
    gram: SparseGram | None = None
    failed: bool = False


def formed(situation: Situation) -> SparseGram | None:
    return situation.kept(_Kept).gram


def is_unbanded(situation: Situation) -> bool:
    return _UNBANDED * situation.profile.reach > situation.run.matrix.n


def _most_entries(situation: Situation) -> float:
    (pairs, reach), matrix = situation.profile, situation.run.matrix
    return min(2 * (pairs - matrix.entries) + matrix.n, matrix.n * (2.0 * reach + 1))


def study(situation: Situation, name: str, rest: Callable[[float, float], float]) -> Iterator[Preparation]:
    """The next step towards the Gram matrix, for the offer of that name, at the price of the best case.

    `rest` prices what follows, from the fewest entries that it is likely to have, and those that its rows have shown.
    """
    matrix, costs, kept = situation.run.matrix, situation.costs, situation.kept(_Kept)
    if kept.failed or not 1 < matrix.n <= MOST_COLUMNS:
        return
    possible, seen, pairs = _most_entries(situation), matrix.n * (kept.degree or 0), situation.profile.pairs
    entries, room = min(possible, max(matrix.entries, pairs / _SHARED, seen)), max(_SHARE * matrix.entries, _ENTRIES)
    forming, after = situation.shared(costs.pairs(pairs) + host_costs.ANALYSIS * entries), rest(entries, seen)
    doubtful = possible > _HOPELESS * room
    if is_unbanded(situation) and possible <= _THIN * matrix.n:
        after = min(after, costs.iterating())  # its band tells both the fill and the steps, so it is never a waste
    elif is_unbanded(situation) and not situation.nested and forming > _FEW_CALLS * costs.speeds.call:
        after, doubtful = max(after, _ODDS_AGAINST * forming), True
    step = _sample_degree if doubtful and kept.degree is None else _form
    yield Preparation(name, forming + after, _PASSES, partial(step, situation, room))


def _sample_degree(situation: Situation, room: float) -> None:
    matrix, kept = situation.run.matrix, situation.kept(_Kept)
    columns = (2 * np.arange(_SAMPLED_COLUMNS) + 1) * matrix.n // (2 * _SAMPLED_COLUMNS)
    units = np.zeros((1, _SAMPLED_COLUMNS, matrix.n), matrix.op.work)
    units[0, np.arange(_SAMPLED_COLUMNS), columns] = ratio(1.0, situation.column_norms[0, columns])
    rows = matrix.sweep(matrix.space.put(units), None, matrix.weights).gradient
    kept.degree = float(np.median(np.count_nonzero(matrix.space.get(rows), axis=2)))
    kept.failed = kept.degree * matrix.n > _HOPELESS * room


def _form(situation: Situation, room: float) -> None:
    matrix, kept = situation.run.matrix, situation.kept(_Kept)
    G = matrix.sparse_gram(ratio(1.0, situation.column_norms), room)
    kept.failed = G is None or not np.isfinite(G.data).all()
    if not kept.failed:
        sizes = type(G)((abs(G.data), G.indices, G.indptr), G.shape)  # abs(G) would sort and copy the indices
        kept.gram = gram = SparseGram(G, _ROUNDING * EPS * max((sizes @ np.ones(matrix.n)).max(), 1))
        if (empty := G.diagonal() == 0).any():
            gram.G = gram.plus(1.0 * empty)
