"""The QR factor of A itself: for when squaring would lose the answer or the rank, and A is too short to sketch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.linalg import EPS
from ..factorization import Factorization
from ..factors.triangles import SLACK, invert_at_rank, triangle
from ..rank.cut import qr_rounding
from ..situation import Offer, Situation

#: The likely error of the factor, as that of the columns of which it is the exact one.
_COLUMN_ERROR = 16 * EPS
#: Beyond this amplification a step needs a line search.
_MOST_EXACT = 1e9
#: The amplification to price, where the survey showed only that it is large.
_DOUBTED = 1e8


@dataclass
class _Kept:
    built: Factorization | None = None


def offers(situation: Situation) -> Iterator[Offer]:
    matrix, costs = situation.run.matrix, situation.costs
    if matrix.has_room_for_factor:
        amplification = situation.amplification or (_DOUBTED if situation.ill_conditioned else matrix.n)
        loop, from_zero = situation.exact_loop(_COLUMN_ERROR * amplification)
        kept = situation.kept(_Kept)
        seconds = situation.shared(costs.qr(matrix.m) + situation.rank_price, bool(kept.built)) + loop
        yield Offer("qr", seconds, 0 if kept.built else 3, partial(_build, matrix, kept), from_zero=from_zero)


def _build(matrix: Matrix, kept: _Kept) -> Factorization:
    if kept.built is None:
        found = invert_at_rank(matrix, triangle(matrix, matrix), qr_rounding(matrix.n), SLACK)
        projected = found.null_space is not None and found.null_space.basis is not None
        exact = not projected and np.max(found.bound.conditioning.amplification) < _MOST_EXACT
        kept.built = found.factorization("qr", 0.0, column_error=_COLUMN_ERROR * exact)
    return kept.built
