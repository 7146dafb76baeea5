"""The search for a large null space: each way of spanning it with the probes at hand, and then more probes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ...backends.base import Host
from . import pieces
from .null_space import Source, SparseNullSpace

#: Vectors with errors beyond this show nothing for sure.
_MOST_NOISE = 1e-4
#: Vectors are drawn for this many times the estimated dimension, and a few more.
_SURPLUS, _SPARE = 1.25, 3
#: No more are drawn than this, nor than fill this many entries, or twice as many as A has.
_MOST_VECTORS, _MOST_ENTRIES = 512, 1 << 24

#: From scaled null vectors and a bound on their errors: the null space, or how many vectors it would take.
Way = Callable[[Host, float], SparseNullSpace | float]


class Spanned(NamedTuple):
    null_space: SparseNullSpace | None  # None if it is too large, or unclear
    involved: Host  # (n,): the columns that take part in it
    #: If more vectors were not drawn: how many it would take, and for how many there is room.
    wanted: float = np.inf
    capacity: float = np.inf

    @property
    def too_large(self) -> bool:
        """Even if the estimate is off."""
        return self.wanted > 2 * self.capacity


class Search:
    """From scaled null vectors and a bound on their errors. It can be left and taken up again."""

    def __init__(self, source: Source, vectors: Host, noise: float) -> None:
        self.source, self.involved = source, abs(vectors).max(axis=0) > noise
        self._vectors, self._noise = vectors * self.involved, noise
        #: For each way that has fallen short, the vectors that it would take.
        self._wanted: dict[Way, float] = {}

    def _by_pieces(self, division: pieces.Division) -> Way:
        """It reads no rows, so all ranks take the first one's outcome."""
        source = self.source
        return lambda vectors, noise: source.matrix.group.from_first(pieces.span(source, division, vectors, noise))

    def _ways(self) -> Iterator[Way]:
        """From the cheapest on. Each looks at A only once its turn has come."""
        matrix, involved = self.source.matrix, self.involved
        yield self._by_pieces(pieces.whole(involved))
        yield self._by_pieces(pieces.components(matrix, involved))
        if division := pieces.without_hubs(matrix, involved):
            yield self._by_pieces(division)

    def _try(self) -> SparseNullSpace | None:
        """At first every way, and later those that were not far behind the best."""
        least = min(self._wanted.values(), default=np.inf)
        ways = [way for way, wanted in self._wanted.items() if wanted <= 2 * max(least, len(self._vectors))]
        self._wanted = {}
        for way in ways or self._ways():
            if isinstance(found := way(self._vectors, self._noise), SparseNullSpace):
                return found
            self._wanted[way] = found if self.source.orthogonal or found == np.inf else 2 * len(self._vectors)
        return None

    def pursue(self, most: float) -> Spanned:
        """It draws vectors if no more than that many should be needed."""
        matrix = self.source.matrix
        capacity = min(_MOST_VECTORS, max(_MOST_ENTRIES, 2 * matrix.entries) / matrix.n)
        room = min(most, capacity)
        while self._noise < _MOST_NOISE and self.involved.any():
            if found := self._try():
                return Spanned(found, self.involved)
            if (needed := max(min(self._wanted.values()), len(self._vectors) + 1)) > room:
                return Spanned(None, self.involved, needed, capacity)
            drawn = self.source.more(max(int(min(_SURPLUS * needed, room)) - len(self._vectors), 1) + _SPARE)
            if drawn is None:
                break
            self._vectors = np.concatenate([self._vectors, drawn[0] * self.involved])
            self._noise = max(self._noise, drawn[1])
        return Spanned(None, self.involved)
