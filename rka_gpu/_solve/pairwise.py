"""Null vectors that two factors show by themselves, with no solve.

Take a set of their levels that rows link to no others. Its dummies of the one factor add up to its dummies of the
other. Such vectors are the whole null space of nested factors, interactions and gravity models, or nearly so.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._inputs import factors
from ..backends.base import Host
from ..backends.blas_threads import threads_for
from ..backends.linalg import interruptibly, ratio
from . import bases, spanning
from .null_space import LEAST_PART, Source, SparseNullSpace


class Known(NamedTuple):
    """Bases of a part of the null space: as it is, and with the columns scaled."""

    basis: Any
    scaled: Any


def _bases(source: Source, rows: Any) -> Known | None:
    matrix, norms = source.matrix, ratio(1.0, source.scale)
    if not rows.nnz or (rows := spanning.independent(matrix, rows, norms)) is None:
        return None
    plain, scaled = spanning.of_rows(matrix, rows), spanning.of_rows(matrix, rows, norms)
    return plain and scaled and Known(plain.basis, scaled.basis)


def known(source: Source) -> Known | None:
    """None if there are none, or if a sweep does not confirm them."""
    matrix = source.matrix
    if len(ranges := factors.ranges(matrix)) < 2:
        return None
    found = matrix.group.from_first(_bases(source, factors.cancelling(matrix, ranges)))
    return found if found and source.is_null(partial(bases.within, found.scaled)) else None


def completed(source: Source, part: Known, vectors: Host, noise: float) -> SparseNullSpace | float:
    """With what random null vectors add to it. If they are too few to show all of that: how many it takes."""
    flops = 8.0 * vectors.size * len(vectors)
    with threads_for(flops, threaded=False):
        rest = bases.without(part.scaled, bases.without(part.scaled, vectors.T))
    left, sigma, _ = interruptibly(flops, partial(np.linalg.svd, rest, full_matrices=False))
    involved = abs(rest).max(axis=1) > noise
    count = int((sigma > max(noise * len(vectors) ** 0.5, LEAST_PART)).sum()) * involved.any()
    if count == len(vectors):
        return max(float((sigma**2).mean()), count)
    rows, (basis, scaled) = left[:, :count].T * involved, part
    if count:
        basis, scaled = bases.with_rest(basis, rows, source.scale * involved, noise), bases.Stacked(scaled, rows)
    return SparseNullSpace.of(source.matrix.space, source.scale > 0, basis, scaled)
