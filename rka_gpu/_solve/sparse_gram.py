"""The sparse Gram matrix of A with unit columns, and what its graph shows. The sparse direct methods start from it.

Nothing large is allocated before its size is known. The lengths of A's rows bound that size, and one sweep (a read of
A) gives a few rows of the Gram matrix, which predict it.

A *term* of the Gram matrix is the product of a pair of entries in one row of A. The *reach* of the rows is the longest
distance between two columns of one. A *price* is a predicted time, and an *offer* is a preconditioner with its price.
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

#: At best this many rows share a pair of columns, so the Gram matrix has at least one entry for this many terms.
_MAX_ROWS_PER_PAIR = 16
#: A is unbanded if its rows reach over more than one in this many columns. Its factor may then fill in.
_UNBANDED = 8
#: For an unbanded A, the work that follows the Gram matrix is priced at no less than this many times forming it.
_UNBANDED_MARKUP = 4
#: That least price does not apply if forming the Gram matrix takes no more than this many calls of the back end.
_NEGLIGIBLE_CALLS = 100
#: The Gram matrix is thin if it can have no more than this many entries in a row, on average.
_THIN_ROW_ENTRIES = 16
#: A large Gram matrix may have at most this share of A's entries.
_MAX_SHARE_OF_A = 0.3
#: The Gram matrix may always have this many entries, however few A has.
_ENTRIES = 1 << 24
#: The rows of the Gram matrix that one sweep computes to predict its size.
_SAMPLED_COLUMNS = 8
#: The Gram matrix is not begun if those rows predict this many times more entries than it may have.
_HOPELESS_EXCESS = 4
#: The rounding error of the Gram matrix and of its factor, in eps times its largest absolute row sum.
_ROUNDING = 16
#: The passes that forming the Gram matrix takes, together with those that a direct method needs after that.
_PASSES = 14


@dataclass
class SparseGram:
    """The scaled Gram matrix, on the host."""

    G: Any  # CSR, with a 1 on the diagonal for a zero column, and without the damping
    rounding: float  # a bound on the rounding error of G and of its factor

    def plus(self, diagonal: Host | float) -> Any:
        """Return G plus a diagonal, as a CSR array."""
        from scipy.sparse import diags_array

        return (self.G + diags_array(np.broadcast_to(diagonal, self.G.shape[0]))).tocsr()

    @cached_property
    def band(self) -> ordering.Band:
        """An order of the columns that gives G a narrow band."""
        return ordering.by_band(self.G)

    @cached_property
    def block(self) -> Host:
        """A set of columns whose block of G is diagonal, which block elimination would take first."""
        return elimination.block_of(self.G)


@dataclass
class _Kept:
    """What is known of the Gram matrix of this A."""

    degree: float | None = None  # the median number of entries in a few of its rows
    gram: SparseGram | None = None
    failed: bool = False


def formed(situation: Situation) -> SparseGram | None:
    """Return the Gram matrix, or None if it has not been formed."""
    return situation.kept(_Kept).gram


def is_unbanded(situation: Situation) -> bool:
    """Return whether the entries of A's rows lie too far apart for a banded factor."""
    return _UNBANDED * situation.profile.reach > situation.run.matrix.n


def _max_entries(situation: Situation) -> float:
    """Return an upper bound on the entries of the Gram matrix, from the lengths and the reach of A's rows."""
    pairs, reach = situation.profile
    matrix = situation.run.matrix
    by_terms = 2 * (pairs - matrix.entries) + matrix.n  # each term off the diagonal could make two entries
    by_band = matrix.n * (2.0 * reach + 1)
    return min(by_terms, by_band)


def preparations(situation: Situation, name: str, rest: Callable[[float, float], float]) -> Iterator[Preparation]:
    """Yield the next step towards the Gram matrix, for the named offer, at the price of the best case.

    Yield nothing if the Gram matrix cannot be formed. `rest` prices the work that follows it. Its arguments are the
    fewest entries that the Gram matrix is likely to have, and the entries that its sampled rows predict, or 0.
    """
    matrix, costs, kept = situation.run.matrix, situation.costs, situation.kept(_Kept)
    if kept.failed or not 1 < matrix.n <= MOST_COLUMNS:
        return
    possible = _max_entries(situation)
    predicted = matrix.n * (kept.degree or 0)
    pairs = situation.profile.pairs
    entries = min(possible, max(matrix.entries, pairs / _MAX_ROWS_PER_PAIR, predicted))
    room = max(_MAX_SHARE_OF_A * matrix.entries, _ENTRIES)
    forming = situation.amortised(costs.pairs(pairs) + host_costs.ANALYSIS * entries)
    after = rest(entries, predicted)

    doubtful = possible > _HOPELESS_EXCESS * room  # whether to sample a few rows before forming all
    if is_unbanded(situation) and possible <= _THIN_ROW_ENTRIES * matrix.n:
        after = min(after, costs.iterating())  # its band predicts both a factor's fill and an iteration's steps
    elif is_unbanded(situation) and not situation.large_null_space and forming > _NEGLIGIBLE_CALLS * costs.speeds.call:
        # The factor may fill in. Elimination is a fair bet only where a large null space suggests nested categories.
        after = max(after, _UNBANDED_MARKUP * forming)
        doubtful = True
    step = _sample_degree if doubtful and kept.degree is None else _form
    yield Preparation(name, forming + after, _PASSES, partial(step, situation, room))


def _sample_degree(situation: Situation, room: float) -> None:
    """Count the entries in a few rows of the Gram matrix. Give it up if they predict far more than `room` in all."""
    matrix, kept = situation.run.matrix, situation.kept(_Kept)
    columns = (2 * np.arange(_SAMPLED_COLUMNS) + 1) * matrix.n // (2 * _SAMPLED_COLUMNS)
    units = np.zeros((1, _SAMPLED_COLUMNS, matrix.n), matrix.op.work)
    units[0, np.arange(_SAMPLED_COLUMNS), columns] = ratio(1.0, situation.column_norms[0, columns])
    rows = matrix.sweep(matrix.space.put(units), None, matrix.weights).gradient
    kept.degree = float(np.median(np.count_nonzero(matrix.space.get(rows), axis=2)))
    kept.failed = kept.degree * matrix.n > _HOPELESS_EXCESS * room


def _form(situation: Situation, room: float) -> None:
    """Form and keep the Gram matrix. Record a failure if it has more than `room` entries, or is not finite."""
    matrix, kept = situation.run.matrix, situation.kept(_Kept)
    G = matrix.sparse_gram(ratio(1.0, situation.column_norms), room)
    kept.failed = G is None or not np.isfinite(G.data).all()
    if not kept.failed:
        sizes = type(G)((abs(G.data), G.indices, G.indptr), G.shape)  # abs(G) would sort and copy the indices
        largest_row_sum = (sizes @ np.ones(matrix.n)).max()
        kept.gram = gram = SparseGram(G, _ROUNDING * EPS * max(largest_row_sum, 1))
        empty = G.diagonal() == 0
        if empty.any():
            gram.G = gram.plus(1.0 * empty)
