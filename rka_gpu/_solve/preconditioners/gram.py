"""The Cholesky factor of the whole Gram matrix, in single precision where the conditioning allows.

It only preconditions. Squaring doubles the digits that the conditioning costs, and the true residuals of the loop
win them back.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._inputs.matrix import SAFE
from ...backends.base import PAIRED_SHARE, Array, Host
from ...backends.linalg import adjoint, norm, power_of_two, ratio, times
from ..bounds import Conditioning
from ..rank import NullSpace, full_rank, hides_rank, orthonormal, qr_rounding
from ..situation import Offer, Situation
from .base import WORST_OVER_LIKELY, Preconditioner
from .factors import (
    EVENNESS_ROWS,
    LARGEST_DEFECT,
    Scaled,
    defect,
    error_bound,
    evenness,
    frobenius,
    gram_error,
    invert_gram,
    restricted,
    split_columns,
    unit_diagonal,
)
from .sample import survey_rows

#: With nothing known of A, the price assumes an amplification of this many times √n.
_USUAL_AMPLIFICATION = 10
#: An estimated defect has to be this share of the largest, or less, for the Gram matrix to be worth forming.
_HOPEFUL = 0.9
#: Where the survey casts doubt on the Gram matrix, it is tried at odds of one in this many.
_ODDS_AGAINST = 5
#: Sweeps that may be spent on making the null vectors exact.
_NULL_SWEEPS = 3


def offers(situation: Situation) -> Iterator[Offer]:
    run, costs, setup = situation.run, situation.costs, situation.setup
    matrix = run.matrix
    if matrix.m < matrix.n or not matrix.has_room_for_factor:
        return
    amplification = situation.amplification or _USUAL_AMPLIFICATION * matrix.n**0.5
    for single in (False, True) if situation.survey else (False,):
        error, name = gram_error(matrix, single), "single gram" if single else "gram"
        if defect(error, amplification) > _HOPEFUL * LARGEST_DEFECT:
            if single or situation.leverage < survey_rows(matrix):  # else the survey missed too much to be believed
                continue
            amplification = _USUAL_AMPLIFICATION * matrix.n**0.5
        loop, from_zero = situation.exact_loop(error * amplification**2 / matrix.n**0.5)
        pairs = situation.profile.pairs if matrix.sparse and PAIRED_SHARE * matrix.entries < matrix.m * matrix.n else 0
        forming = costs.cholesky(0 if pairs else matrix.m, single, swept=not setup.reused) + costs.pairs(pairs)
        seconds = situation.build_price(name, forming) + loop
        seconds *= _ODDS_AGAINST if situation.ill_conditioned and name not in setup.built else 1
        passes = 0 if name in setup.built else 1 + matrix.sparse + min(EVENNESS_ROWS / matrix.m, 1)
        build = partial(setup.once, name, partial(_build, situation, single))
        yield Offer(name, None, seconds, passes, build, from_zero=from_zero)


def _form(situation: Situation, single: bool) -> tuple[Array, Host] | None:
    """The Gram matrix and its columns' scale, in the same read of A as the first sweep.

    A `Solver` sweeps apart, so that its calls agree.
    """
    run, matrix = situation.run, situation.run.matrix
    scale = np.ones((1, matrix.n))
    if single and situation.survey:
        scale = 1 / power_of_two(run.space.get(situation.survey.bound.norms))
    fused = not (situation.setup.reused or run.evaluated)
    if fused:
        run.round()
    gram, sweep = matrix.gram(scale, single=single, at=(run.x, run.problem.b) if fused else None)
    run.evaluate(sweep) if sweep else None
    squares = run.space.get(gram.diagonal(0, 1, 2)).real
    if not ((squares > SAFE**-2) & (squares < SAFE**2)).all():  # a zero column, or squares that are out of range
        if single or not run.affords(3):
            return None
        scale = matrix.norms(by_column=True).scale
        if (scale != 1).any():
            gram, _ = matrix.gram(scale)
    return gram, scale


def _in_range(scaled: Scaled) -> bool:
    return bool((np.isfinite(scaled.norms) & np.isfinite(ratio(1.0, scaled.norms))).all())


def _build(situation: Situation, single: bool) -> Preconditioner | None:
    matrix = situation.run.matrix
    formed, error = _form(situation, single), gram_error(matrix, single)
    if formed is None or not _in_range(scaled := unit_diagonal(matrix, *formed)):
        return None
    found, deflated, alone = matrix.group.from_first(invert_gram(matrix, scaled.G, error)), None, len(scaled.G) == 1
    rank = matrix.group.from_first(full_rank(matrix, found[0], scaled.norms)) if found else np.full(1, -1)
    if found is None or hides_rank(matrix, rank, found[1]).any():
        undamped = unit_diagonal(matrix, *formed, damped=False) if matrix.damp.any() else scaled
        deflated = _deflate(situation, undamped, error) if alone and not single and _in_range(undamped) else None
        if not deflated and (single or not alone or matrix.rcond is not None):
            return None
    if deflated:
        (half, basis, worst), norms = deflated, undamped.norms
        null_space, rank = NullSpace.of(matrix.space, norms, basis), (norms > 0).sum(axis=1) - basis.shape[1]
        if matrix.damp.any():
            half, norms = restricted(matrix, half, norms)
        amplification = frobenius(matrix, half)
    elif found:
        (half, amplification), norms = found, scaled.norms
        null_space, worst = NullSpace.of(matrix.space, norms, None), defect(error, amplification)
    else:
        return None
    conditioning = Conditioning(matrix.m, matrix.n, amplification, 1 / np.sqrt(1 - worst))
    bound = error_bound(matrix, half, norms, replace(conditioning, evenness=evenness(matrix, norms, amplification)))
    correlation = frobenius(matrix, scaled.G).max() / matrix.n + np.sqrt(matrix.gram_run / matrix.m)
    preconditioner = Preconditioner(
        "gram", bound, float(np.max(worst)) / WORST_OVER_LIKELY, gram_error=error, correlation=min(correlation, 1.0),
        conclusive=not single, null_space=null_space, rank=rank,
    )  # fmt: skip
    return matrix.group.from_first(preconditioner)


def _deflate(situation: Situation, scaled: Scaled, error: float) -> tuple[Array, Array, Any] | None:
    """Q D, a basis of the null space, and the defect, for one undamped Gram matrix that is singular to rounding.

    None unless the columns split clearly into independent ones and combinations of those. G cannot tell a
    singular value below 1e-7 from zero, so each combination is checked against A itself.
    """
    matrix, space, (G, norms) = situation.run.matrix, situation.run.space, scaled
    split = matrix.group.from_first(split_columns(matrix, G, error))
    if split is None:
        return None
    dependent, half, amplification = split
    unit_vectors = space.put(np.eye(matrix.n, dtype=G.dtype)[None, dependent])
    null = unit_vectors - times(adjoint(half), times(half, times(G, unit_vectors)))  # each less its fit by the others
    null, scale = matrix.group.from_first(null), space.put(ratio(1.0, norms)[:, None, :])
    for _ in range(_NULL_SWEEPS):
        if not situation.run.affords(2):
            return None
        pushback, squares = matrix.product(np.zeros((1, 1)))(null * scale)
        excess = times(half, pushback * scale)
        null = null + times(adjoint(half), excess)
        length, removed, fit = space.fetch(norm(null), norm(excess), np.sqrt(squares))
        # What the independent columns cannot account for; the step has removed the rest, but for the defect.
        left = np.sqrt(np.maximum(fit**2 - removed**2, 0)) + np.sqrt(defect(error, amplification)) * removed
        if (left <= qr_rounding(matrix.n) * length).all():
            break
        if (removed < fit / 2)[left > qr_rounding(matrix.n) * length].any():
            return None
    else:
        return None

    # Rounding leaves a trace of every column in a null vector, and undoing the scaling could make that the main part.
    null, reach = space.fetch(null, norm(half.swapaxes(1, 2)))
    null = null * (abs(null) > qr_rounding(matrix.n) / 4 * length[:, :, None] * reach[:, None, :])
    basis = space.put(orthonormal(null.conj(), ratio(1.0, norms) * null.any(axis=1), np.array([null.shape[1]])))
    along = times(basis.conj(), half * scale)
    # Projection must leave the fit alone, which extreme scales can prevent.
    shares, sizes = space.fetch(norm(along.swapaxes(1, 2)), norm(basis * space.put(norms[:, None, :])))
    disturbance = qr_rounding(matrix.n) * (shares * sizes).sum()
    worst = defect(error, amplification) + 2 * disturbance
    projected = half - times(basis.swapaxes(1, 2), along) * space.put(norms[:, None, :])
    return matrix.group.from_first((projected, basis, worst) if worst.max() <= LARGEST_DEFECT else None)
