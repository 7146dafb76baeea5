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
    """Return the Gram matrix of A · diag(scale), and that scale.

    In single precision the columns are scaled to about unit length, by their norms in the planner's sample of rows.
    The same pass also gives the gradient at x, if that is still wanted. A `Solver` takes it in a pass of its own, so
    that its first call agrees with the later ones.
    """
    run, matrix = situation.run, situation.run.matrix
    scale = 1 / power_of_two(situation.survey.bound.norms) if single and situation.survey else np.ones((1, matrix.n))
    if situation.setup.reused or run.evaluated:
        return matrix.gram(scale, single=single)[0], scale
    return run.sweep_with_gram(scale, single), scale


class Attempt(NamedTuple):
    """A Gram matrix, and what came of factoring it."""

    formed: tuple[Array, Array]  # the Gram matrix of A · diag(scale), and that scale
    scaled: Scaled  # the same with the damping, and with a unit diagonal
    evenness: Evenness
    correlation: Later  # fetches the Frobenius norm of the scaled matrix, when it is called
    factor: Factor | None  # None unless it proves the damped A to have full rank


def _attempt(matrix: Matrix, formed: tuple[Array, Array], error: float) -> Attempt:
    """Scale and factor a Gram matrix that has the given likely error."""
    scaled = unit_diagonal(matrix, *formed)
    even = evenness(matrix, scaled.norms)
    correlation = matrix.space.later(lambda: (frobenius(scaled.G),))
    half = matrix.space.inverse_cholesky(scaled.G)
    found = matrix.group.from_first(None if half is None else appraise(matrix, half, scaled.norms))
    factor = found if found and has_full_rank(matrix, found.amplification, error) else None
    return Attempt(formed, scaled, even, correlation, factor)


def factored(situation: Situation, single: bool, error: float) -> Attempt | None:
    """Form and factor the Gram matrix, which has the given likely error, in single or double precision.

    If the columns' squares were out of range, do so again with the columns scaled. Return None instead in single
    precision, or if too few passes are left.
    """
    run, matrix = situation.run, situation.run.matrix
    formed = _form(situation, single)
    squares = formed[0].diagonal(0, 1, 2).real
    extremes = matrix.space.later(lambda: (squares.min(), squares.max()))  # they arrive with the factor's figures
    attempt = _attempt(matrix, formed, error)
    if run.evaluated:
        run.evaluate()  # this raises if A is not finite
    least, most = extremes()
    if SAFE**-2 < least <= most < SAFE**2:  # a zero column fails this test too
        return attempt
    if single or not run.affords(3):
        return None
    scale = matrix.norms(by_column=True).scale
    return _attempt(matrix, (matrix.gram(scale)[0], scale), error) if (scale != 1).any() else attempt
