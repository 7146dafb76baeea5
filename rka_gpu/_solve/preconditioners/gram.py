"""The Cholesky factor of the whole Gram matrix, in single precision where the conditioning allows.

It only preconditions. Squaring doubles the digits that the conditioning costs, and the true residuals of the loop
win them back. It suits most dense tables, many right-hand sides, batches, and a sparse A with few columns.

The Gram matrix cannot tell a singular value below 10⁻⁷ from zero. So if it is singular, it only proposes null vectors,
and a pass over A checks them. If they fail, a QR factor and its singular values have to decide the rank.

D holds the column norms, QᴴQ is the inverse of the Gram matrix H, and `half` is Q D. The *amplification* ‖Q D‖_F
estimates the scaled condition number, and the *defect* is ‖I − Q H Qᴴ‖. The *survey* is the planner's sample of rows.
An *offer* names a *price*: the predicted seconds to finish the call with this preconditioner.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ...backends.base import Array, Host
from ...backends.linalg import adjoint, norm, ratio, times
from ..factorization import WORST_OVER_LIKELY, Factorization
from ..factors.inverse import (
    EVENNESS_ROWS,
    LARGEST_DEFECT,
    Factor,
    Scaled,
    appraise,
    defect,
    gram_error,
    restricted,
    split_columns,
    unit_diagonal,
)
from ..factors.of_gram import factored
from ..factors.of_sample import survey_rows
from ..rank.cleaning import GRADED, orthonormal, separate
from ..rank.cut import NullSpace, hides_rank, qr_rounding
from ..situation import Offer, Situation

#: With nothing known of A, the price assumes an amplification of this many times √n.
_USUAL_AMPLIFICATION = 10
#: An estimated defect has to be at most this share of `LARGEST_DEFECT` for the Gram matrix to be worth forming.
_HOPEFUL = 0.9
#: Where a sample of rows was too ill-conditioned to square, the price is this many times higher: it will likely fail.
_ODDS_AGAINST = 5
#: The most passes that are spent on checking and refining the null vectors.
_NULL_SWEEPS = 3


@dataclass
class _Kept:
    """The factors, by whether their precision is single, for later calls on the same A. None marks a failure."""

    built: dict[bool, Factorization | None] = field(default_factory=dict)


def offers(situation: Situation) -> Iterator[Offer]:
    """Yield an offer for each precision in which the factor is likely to be sound. Single precision needs a survey."""
    matrix, costs, setup = situation.run.matrix, situation.costs, situation.setup
    if matrix.m < matrix.n or not matrix.has_room_for_factor:
        return
    amplification = situation.amplification or _USUAL_AMPLIFICATION * matrix.n**0.5
    for single in (False, True) if situation.survey else (False,):
        error = gram_error(matrix, single)
        if defect(error, amplification) > _HOPEFUL * LARGEST_DEFECT:
            if single or situation.leverage < survey_rows(matrix):  # else the survey missed too much to be believed
                continue
            amplification = _USUAL_AMPLIFICATION * matrix.n**0.5
        loop_seconds, from_zero = situation.price_of_exact_loop(error * amplification**2 / matrix.n**0.5)
        pairs = situation.profile.pairs if matrix.pairs_pay else 0  # products of sparse entries, in place of dense rows
        forming = costs.cholesky(0 if pairs else matrix.m, single, swept=not setup.reused) + costs.pairs(pairs)
        built = single in situation.kept(_Kept).built
        seconds = situation.amortised(forming, built) + loop_seconds
        seconds *= _ODDS_AGAINST if situation.ill_conditioned and not built else 1
        reads = 2 if matrix.sparse else 1
        passes = 0 if built else reads + min(EVENNESS_ROWS / matrix.m, 1)
        name = "single gram" if single else "gram"
        yield Offer(name, seconds, passes, partial(_kept_or_built, situation, single), from_zero=from_zero)


def _kept_or_built(situation: Situation, single: bool) -> Factorization | None:
    """Return the factor in this precision, which is built once; or None if it has failed."""
    built = situation.kept(_Kept).built
    situation.gram_tried |= not single
    if single not in built:
        built[single] = _build(situation, single)
    return built[single]


def _build(situation: Situation, single: bool) -> Factorization | None:
    """Form and factor the Gram matrix. Return None if rounding leaves the factor, or a rank that matters, in doubt."""
    matrix = situation.run.matrix
    error = gram_error(matrix, single)
    attempt = factored(situation, single, error)
    if attempt is None:
        return None

    # If the factor has failed, or leaves the rank open, look for a null space and remove it.
    found = attempt.factor
    deflated = None
    if found is None or hides_rank(matrix, found.rank, found.amplification).any():
        one_system = len(attempt.scaled.G) == 1
        undamped = unit_diagonal(matrix, *attempt.formed, damped=False) if matrix.damp.any() else attempt.scaled
        if one_system and not single and matrix.damp_shares is None:
            deflated = _deflate(situation, undamped, error)
        if not deflated and (single or not one_system or matrix.rcond is not None):
            return None
    if deflated:
        found, null_space, worst_defect = deflated
    elif found:
        null_space = NullSpace.of(matrix.space, found.norms, None)
        worst_defect = defect(error, found.amplification)
    if not found or not (np.isfinite(found.norms) & np.isfinite(ratio(1.0, found.norms))).all():
        return None

    typical_entry = attempt.correlation()[0].max() / matrix.n  # the root mean square of the scaled Gram matrix
    correlation = typical_entry + np.sqrt(matrix.gram_runs[single] / matrix.m)
    contraction = float(np.max(worst_defect)) / WORST_OVER_LIKELY  # the share of the error that a step likely leaves
    # The independent columns can be far worse conditioned than A, and their errors outlast the projection.
    inherited_error = contraction / float(found.amplification.max()) if deflated else 0.0
    slack = 1 / np.sqrt(1 - worst_defect)  # the error of the fit is at most slack · ‖Q g‖, for the gradient g
    factorization = Factorization(
        "gram",
        found.bound(matrix, slack, attempt.evenness),
        contraction,
        gram_error=error,
        column_error=inherited_error,
        correlation=min(correlation, 1.0),
        conclusive=not single,
        null_space=null_space,
        rank=found.rank,
    )
    return matrix.group.from_first(factorization)


def _null_vectors(situation: Situation, scaled: Scaled, dependent: Host, half: Array, doubt: float) -> Array | None:
    """Return a scaled null vector for each `dependent` column: that column less its fit by the others.

    `half` is Q D for the others, and `doubt` is the square root of its defect. The vectors are refined against A
    itself. Return None if A does not take them to zero.
    """
    matrix, space = situation.run.matrix, situation.run.space
    G, D = scaled
    unit_vectors = space.xp.eye(matrix.n, dtype=G.dtype).take(space.put(np.flatnonzero(dependent)), axis=0)[None]
    null = matrix.group.from_first(unit_vectors - times(adjoint(half), times(half, times(G, unit_vectors))))
    scale = ratio(1.0, D)[:, None, :]
    rounding = qr_rounding(matrix.n)
    for _ in range(_NULL_SWEEPS):
        if not situation.run.affords(2):
            return None
        gradient_change, squares = matrix.product(np.zeros((1, 1)))(null * scale)  # −AᴴAz and ‖Az‖², with no damping
        excess = times(half, gradient_change * scale)
        null = null + times(adjoint(half), excess)
        length, removed = norm(null), norm(excess)
        # What the independent columns cannot account for; the step has removed the rest, but for the defect.
        left = np.sqrt(np.maximum(squares - removed**2, 0)) + doubt * removed
        not_null = ~(left <= rounding * length)
        # A vector is stuck if the step has removed under half of ‖Az‖.
        unfinished, stuck = space.fetch(not_null.any(), (not_null & ~(4 * removed**2 >= squares)).any())
        if stuck:
            return None
        if not unfinished:
            # Rounding leaves a trace of every column, and undoing the scaling could make that the main part.
            return null * (abs(null) > rounding / 4 * length[:, :, None] * norm(half.swapaxes(1, 2))[:, None, :])
    return None


def _deflate(situation: Situation, scaled: Scaled, error: float) -> tuple[Factor, NullSpace | None, Any] | None:
    """Return the factor, the null space and the defect, for one undamped Gram matrix that is singular to rounding.

    Return None unless the columns split clearly into independent ones and combinations of those.
    """
    matrix, space, D = situation.run.matrix, situation.run.space, scaled.norms
    split = matrix.group.from_first(split_columns(matrix, scaled.G, error))
    if split is None:
        return None
    dependent, half, amplification = split
    scale = ratio(1.0, D)
    doubt = float(np.sqrt(np.max(defect(error, amplification))))
    null = _null_vectors(situation, scaled, dependent, half, doubt)
    if null is None:
        return None

    # An orthonormal basis of the null space of the unscaled A.
    involved = null.any(axis=1)
    weights = scale * involved
    if null.shape[1] > 1 and space.get(weights.max() * (D * involved).max()) > GRADED:
        null = separate(null, qr_rounding(matrix.n) * np.maximum(norm(half.swapaxes(1, 2)), 1), weights)
    basis = orthonormal(space, null.conj(), weights, np.array([null.shape[1]]))

    # Project the inverse away from it. That must leave the fit alone, which extreme scales can prevent.
    along = times(basis.conj(), half * scale[:, None, :])
    # A bound on how far that moves Q D, and a mask of the nonzero columns. Both arrive with the figures of `appraise`.
    figures = space.later(lambda: ((norm(along.swapaxes(1, 2)) * norm(basis * D[:, None, :])).sum(), D > 0))
    projected = half - times(basis.swapaxes(1, 2), along) * D[:, None, :]
    found = appraise(matrix, *(restricted(matrix, projected, D) if matrix.damp.any() else (projected, D)))
    disturbance, nonzero = figures()
    worst_defect = defect(error, amplification) + 2 * qr_rounding(matrix.n) * disturbance
    found = found._replace(rank=nonzero.sum(axis=1) - basis.shape[1])
    sound = worst_defect.max() <= LARGEST_DEFECT
    return matrix.group.from_first((found, NullSpace.of(space, nonzero, basis), worst_defect) if sound else None)
