"""Checking the weights of A's rows, and applying them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._inputs import derived
from .._inputs.matrix import Matrix
from ..backends.base import Array

#: A row is huge if its squares add up to more than this, as those of the largest float32 do.
_HUGE_ROW_SQUARE = 1e70


def already_checked() -> None:
    """Do nothing. This serves as `refuse` for entries that are known to be valid."""


def with_weights(matrix: Matrix, weights: Array, refuse: Callable[[], None]) -> Matrix:
    """Return the matrix with (systems, m) weights. Call `refuse`, which raises, if one is negative or not finite.

    A row of weight zero may hold a huge no-data value, whose products would overflow before the weight could cancel
    them. Such rows are set to zero. Looking for them takes a read of A.
    """
    largest, least = matrix.extremes(weights)
    if not ((largest < np.inf) & (least >= 0)).all():
        refuse()
    op, group = matrix.op, matrix.group
    has_zero_weight = not least.all()
    may_have_huge = op.stored and has_zero_weight and not op.largest_row_square <= _HUGE_ROW_SQUARE  # or NaN
    has_huge = may_have_huge and bool(((weights == 0) & (op.row_squares() > _HUGE_ROW_SQUARE)).any())
    if any(group.share(has_huge)):
        matrix.require_finite()  # clearing a row must not hide an infinite entry
        cleared = derived.without_rows(matrix, weights > 0)
        cleared.origin = matrix.origin or matrix
        matrix = cleared
    return matrix.weighted(matrix.backend.put(weights), largest)
