"""The Gram matrix of all rows and its inverse Cholesky factor, at any scale of the columns."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends.base import SAFE, Array
from ...backends.interface import Later
from ...backends.linalg import power_of_two
from ..situation import Situation
from .inverse import Evenness, Factor, Scaled, appraise, evenness, frobenius, has_full_rank, unit_diagonal


def _form(situation: Situation, single: bool) -> tuple[Array, Array]:
    """The Gram matrix and its columns' scale. A `Solver` sweeps apart, so that its calls agree."""
    run, matrix = situation.run, situation.run.matrix
    scale = 1 / power_of_two(situation.survey.bound.norms) if single and situation.survey else np.ones((1, matrix.n))
    if situation.setup.reused or run.evaluated:
        return matrix.gram(scale, single=single)[0], scale
    return run.sweep_with_gram(scale, single), scale


class Attempt(NamedTuple):
    formed: tuple[Array, Array]
    scaled: Scaled
    evenness: Evenness
    correlation: Later
    factor: Factor | None


def _attempt(matrix: Matrix, formed: tuple[Array, Array], error: float) -> Attempt:
    scaled = unit_diagonal(matrix, *formed)
    even, correlation = evenness(matrix, scaled.norms), matrix.space.later(lambda: (frobenius(scaled.G),))
    half = matrix.space.inverse_cholesky(scaled.G)
    found = matrix.group.from_first(None if half is None else appraise(matrix, half, scaled.norms))
    return Attempt(
        formed,
        scaled,
        even,
        correlation,
        found if found and has_full_rank(matrix, found.amplification, error) else None,
    )


def factored(situation: Situation, single: bool, error: float) -> Attempt | None:
    """Once more with the columns scaled, if their squares were out of range."""
    run, matrix, formed = situation.run, situation.run.matrix, _form(situation, single)
    squares = formed[0].diagonal(0, 1, 2).real
    extremes, attempt = matrix.space.later(lambda: (squares.min(), squares.max())), _attempt(matrix, formed, error)
    if run.evaluated:
        run.evaluate()
    least, most = extremes()
    if SAFE**-2 < least <= most < SAFE**2:  # which a zero column fails too
        return attempt
    if single or not run.affords(3):
        return None
    scale = matrix.norms(by_column=True).scale
    return _attempt(matrix, (matrix.gram(scale)[0], scale), error) if (scale != 1).any() else attempt
