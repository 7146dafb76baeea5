"""The survey, which is the planner's first look at A: a factor of a sample of rows, and the solution on those rows.

It shows the *noise*, which is the least residual norm over ‖b‖, and the *amplification*, which estimates the condition
number. Residuals are estimated from another, fixed sample of `WATCHED_ROWS` rows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends.linalg import ratio
from .epochs import WATCHED_ROWS, residual_estimator
from .factors.inverse import gram_error
from .factors.of_sample import Sampled, factor_of, fit_to, survey_rows
from .situation import Situation, Start

#: The most steps of iterative refinement on the sample's rows. Each gains what the factor's rounding allows.
_MAX_STEPS = 4
#: Another step follows only if the last left no more of the residual than rounding explains, and under this share.
_WEAKEST_CONTRACTION = 0.01
#: The calls of the back end that a survey makes beside its factorisation.
_SURVEY_CALLS = 25


@dataclass
class _Kept:
    """The factors of the sample that have been computed for this A."""

    by_gram: Sampled | None = None
    by_qr: Sampled | None = None


def survey_seconds(situation: Situation) -> float:
    """Return the predicted time of a survey."""
    costs = situation.costs
    count = survey_rows(situation.run.matrix)
    solving = costs.sweep(count) + costs.apply + costs.sweep(WATCHED_ROWS) + _SURVEY_CALLS * costs.speeds.call
    return situation.amortised(costs.cholesky(count, single=False)) + solving


def take_survey(
    situation: Situation, spare_seconds: Callable[[Situation], float], by_gram: bool = True
) -> Start | None:
    """Factor a sample of rows and solve on them. Record the conditioning and the noise in the situation.

    Return a start for x, or None if the sample has no usable factor. If its Gram matrix is too ill-conditioned, or
    `by_gram` is false, a QR factor is tried, provided that it takes no longer than `spare_seconds` returns.
    """
    run, setup, matrix = situation.run, situation.setup, situation.run.matrix
    count = survey_rows(matrix)
    kept = situation.kept(_Kept)
    sampled = Sampled(None, ill_conditioned=True)
    if by_gram:
        sampled = kept.by_gram = kept.by_gram or factor_of(situation, count, "double")
    if sampled.ill_conditioned:
        situation.ill_conditioned = True
        if situation.amortised(situation.costs.qr(count)) <= spare_seconds(situation):
            sampled = kept.by_qr = kept.by_qr or factor_of(situation, count, "qr")
    survey = sampled.factor
    if survey is None:
        return None

    run.monitor.enter("sample")
    amplification = float(np.max(survey.bound.conditioning.amplification))
    situation.survey, situation.leverage, situation.ill_conditioned = survey, survey.leverage, False
    # Sampling alone inflates the mean inverse eigenvalue of the Gram matrix by this much.
    inflation = 1 / (1 - matrix.n / count + matrix.n / matrix.m)
    situation.amplification = amplification / inflation**0.5

    estimate_residual = residual_estimator(run, setup.seed)
    x, residual = run.zero, run.rhs.b_norm
    contraction = min(gram_error(matrix, single=False) * amplification**2, _WEAKEST_CONTRACTION)
    # This is the residual at the x that the run came with. Asked for here, it costs no wait of its own on a GPU.
    fetch_initial = run.space.later(lambda: (estimate_residual(run.x),))
    for _ in range(_MAX_STEPS):
        previous = residual
        x = fit_to(situation, count, x, survey)
        residual = run.space.get(estimate_residual(x))
        # A residual that falls more slowly is not due to the factor's rounding, so refinement would not remove it.
        if not (residual < contraction * previous).any() or not run.monitor.affords(2):
            break

    (initial,) = fetch_initial()
    # Where a few other rows outweigh the whole sample, its solution can be far off in ways that the estimate misses.
    better = residual * max(survey.leverage / count, 1) < initial
    start = run.where(better, x, run.x)
    situation.noise = float(ratio(np.where(better, residual, initial), run.rhs.b_norm).max())
    # The sample's solution has taken up a share of the noise, which is about √(n / count).
    situation.error = situation.noise * min(survey.distortion / np.sqrt(1 - matrix.n / count), 1)
    # The start is warm if some solution keeps the x that it came with, and that fits better than zero.
    situation.warm = start is not x and not (better | (initial >= run.rhs.b_norm)).all()
    return Start(start)
