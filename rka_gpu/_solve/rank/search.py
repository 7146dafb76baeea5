"""The search for a basis of a large null space, from random vectors in it.

Each vector is the outcome of a *probe*, which costs about as much as a solve. It is *scaled*: a null vector of A with
unit columns.

Each *way* divides the columns into pieces for `pieces.span`: all in one, by connected components, or by the components
that are left without a few dense columns. If no way succeeds with the vectors at hand, more are drawn.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...backends.base import Host
from . import pieces
from .null_space import Source, SparseNullSpace

#: Vectors with errors beyond this show nothing for sure.
_MOST_NOISE = 1e-4
#: Draw this many times the estimated number of vectors, in case the estimate is low.
_SURPLUS = 1.25
#: Draw this many vectors more, since they have to outnumber the dimension to show that they span it.
_SPARE_VECTORS = 3
#: A null space that needs more vectors than this is given up, since each vector costs a probe.
_MOST_VECTORS = 512
#: The vectors may fill this many entries, or twice as many as A has.
_MOST_ENTRIES = 1 << 24

#: A function of scaled null vectors and a bound on their errors. It returns the null space, or how many it would need.
Way = Callable[[Host, float], SparseNullSpace | float]


class Spanned(NamedTuple):
    """The outcome of a search."""

    null_space: SparseNullSpace | None  # None if it is too large, or unclear
    involved: Host  # (n,): a mask of the columns that take part in it
    #: How many vectors it would take, if the search stopped because it was not allowed so many.
    wanted: float = np.inf
    #: For how many vectors there is room in that case.
    capacity: float = np.inf

    @property
    def too_large(self) -> bool:
        """True if the vectors would not fit even if their estimated number is twice too high."""
        return self.wanted > 2 * self.capacity


class Search:
    """A search that starts from (count, n) scaled null vectors and a bound on their errors. It can be resumed."""

    def __init__(self, source: Source, vectors: Host, noise: float) -> None:
        self.source = source
        self.involved = abs(vectors).max(axis=0) > noise
        self._vectors = vectors * self.involved
        self._noise = noise
        #: For each way that has fallen short, how many vectors it would take.
        self._wanted: dict[Way, float] = {}

    def _by_pieces(self, division: pieces.Division) -> Way:
        """Return the way for this division. It reads no rows, so all MPI ranks take the first one's outcome."""
        source = self.source
        return lambda vectors, noise: source.matrix.group.from_first(pieces.span(source, division, vectors, noise))

    def _ways(self) -> Iterator[Way]:
        """Yield the ways, from the cheapest on. Each looks at A only once its turn has come."""
        matrix, involved = self.source.matrix, self.involved
        yield self._by_pieces(pieces.whole(involved))
        yield self._by_pieces(pieces.components(matrix, involved))
        if division := pieces.without_hubs(matrix, involved):
            yield self._by_pieces(division)

    def _try(self) -> SparseNullSpace | None:
        """Return the null space if some way spans it with the vectors at hand, and else None.

        The first call tries every way. Later calls try only the ways that were not far behind the best.
        """
        least = min(self._wanted.values(), default=np.inf)
        ways = [way for way, wanted in self._wanted.items() if wanted <= 2 * max(least, len(self._vectors))]
        self._wanted = {}
        for way in ways or self._ways():
            found = way(self._vectors, self._noise)
            if isinstance(found, SparseNullSpace):
                return found
            believable = self.source.orthogonal or found == np.inf  # oblique projections spoil the estimate
            self._wanted[way] = found if believable else 2 * len(self._vectors)
        return None

    def pursue(self, most: float) -> Spanned:
        """Search until the null space is spanned, or until it seems to need more than `most` vectors."""
        matrix = self.source.matrix
        capacity = min(_MOST_VECTORS, max(_MOST_ENTRIES, 2 * matrix.entries) / matrix.n)
        room = min(most, capacity)
        while self._noise < _MOST_NOISE and self.involved.any():
            if found := self._try():
                return Spanned(found, self.involved)
            needed = max(min(self._wanted.values()), len(self._vectors) + 1)
            if needed > room:
                return Spanned(None, self.involved, needed, capacity)
            missing = int(min(_SURPLUS * needed, room)) - len(self._vectors)
            drawn = self.source.more(max(missing, 1) + _SPARE_VECTORS)
            if drawn is None:
                break
            vectors, noise = drawn
            self._vectors = np.concatenate([self._vectors, vectors * self.involved])
            self._noise = max(self._noise, noise)
        return Spanned(None, self.involved)
