"""The QR factor of A itself: for when squaring would lose the answer or the rank, and A is too short to sketch.

That is the case for a narrow or nearly square A, and for a wide one with dependent rows. The factor is Householder's,
so its error bound always holds.

An *offer* names a *price*: the predicted seconds to finish the call with this preconditioner.
"""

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

#: The likely backward error of the factor, relative to each column of A.
_COLUMN_ERROR = 16 * EPS
#: Beyond this amplification, which is about the scaled condition number, a step needs a line search.
_MOST_EXACT = 1e9
#: The amplification to price, where a sample of rows showed only that it is large.
_ASSUMED_AMPLIFICATION = 1e8
#: The passes over A that are set aside for its column norms and its factor.
_PASSES = 3


@dataclass
class _Kept:
    """The factor, for later calls on the same A."""

    built: Factorization | None = None


def offers(situation: Situation) -> Iterator[Offer]:
    """Yield the offer of a QR factor, if there is room for one."""
    matrix, costs = situation.run.matrix, situation.costs
    if not matrix.has_room_for_factor:
        return
    amplification = situation.amplification or (_ASSUMED_AMPLIFICATION if situation.ill_conditioned else matrix.n)
    loop_seconds, from_zero = situation.price_of_exact_loop(_COLUMN_ERROR * amplification)
    kept = situation.kept(_Kept)
    seconds = situation.amortised(costs.qr(matrix.m) + situation.rank_price, bool(kept.built)) + loop_seconds
    passes = 0 if kept.built else _PASSES
    yield Offer("qr", seconds, passes, partial(_build, matrix, kept), from_zero=from_zero)


def _build(matrix: Matrix, kept: _Kept) -> Factorization:
    """Factor A and decide its rank, unless that was done before."""
    if kept.built is None:
        found = invert_at_rank(matrix, triangle(matrix, matrix), qr_rounding(matrix.n), SLACK)
        projected = found.null_space is not None and found.null_space.basis is not None
        exact = not projected and np.max(found.bound.conditioning.amplification) < _MOST_EXACT
        column_error = _COLUMN_ERROR if exact else 0.0  # 0 claims no exactness, so that steps get a line search
        kept.built = found.factorization("qr", contraction=0.0, column_error=column_error)
    return kept.built
