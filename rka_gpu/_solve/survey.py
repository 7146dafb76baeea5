"""The first look at A: a factor of a few rows, and the solution on them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends.linalg import ratio
from .epochs import WATCHED_ROWS, watch_of
from .factors.inverse import gram_error
from .factors.of_sample import Sampled, factor_of, fit_to, survey_rows
from .situation import Situation, Start

#: Steps on the survey's own rows, each of which gains what its factor's rounding allows.
_MOST_STEPS = 4
#: Another follows if the last cut the residual by what rounding allows, or by this much.
_WEAKEST_GAIN = 0.01
#: The calls that a survey makes beside its factorisation.
_SURVEY_CALLS = 25


@dataclass
class _Kept:
    squared: Sampled | None = None
    by_qr: Sampled | None = None


def survey_seconds(situation: Situation) -> float:
    costs, count = situation.costs, survey_rows(situation.run.matrix)
    looks = costs.sweep(count) + costs.apply + costs.sweep(WATCHED_ROWS) + _SURVEY_CALLS * costs.speeds.call
    return situation.shared(costs.cholesky(count, False)) + looks


def take_survey(
    situation: Situation, spare_seconds: Callable[[Situation], float], squared: bool = True
) -> Start | None:
    """Factor a few rows and solve on them. That shows the conditioning and the noise, and gives x its start.

    Where their Gram matrix is too ill-conditioned, or they are not to be `squared`, a QR factor is tried if it takes
    no more than the spare seconds.
    """
    run, setup, matrix = situation.run, situation.setup, situation.run.matrix
    count, kept, found = survey_rows(matrix), situation.kept(_Kept), Sampled(None, ill_conditioned=True)
    if squared:
        found = kept.squared = kept.squared or factor_of(situation, count, "double")
    if found.ill_conditioned:
        situation.ill_conditioned = True
        if situation.shared(situation.costs.qr(count)) <= spare_seconds(situation):
            found = kept.by_qr = kept.by_qr or factor_of(situation, count, "qr")
    if (survey := found.factor) is None:
        return None
    run.monitor.enter("sample")
    amplification = float(np.max(survey.bound.conditioning.amplification))
    situation.survey, situation.leverage, situation.ill_conditioned = survey, survey.leverage, False
    inflation = 1 / (1 - matrix.n / count + matrix.n / matrix.m)  # of the mean inverse eigenvalue, by sampling alone
    situation.amplification = amplification / inflation**0.5

    watch, x, left = watch_of(run, setup.seed), run.zero, run.rhs.b_norm
    gain = min(gram_error(matrix, False) * amplification**2, _WEAKEST_GAIN)
    at_start = run.space.later(lambda: (watch(run.x),))
    for _ in range(_MOST_STEPS):
        x, before = fit_to(situation, count, x, survey), left
        left = run.space.get(watch(x))
        if not (left < gain * before).any() or not run.monitor.affords(2):  # what is left is not the factor's fault
            break
    (given,) = at_start()
    # Where a few other rows outweigh the whole sample, its solution can be far off in ways that the watch misses.
    better = left * max(survey.leverage / count, 1) < given
    start = run.where(better, x, run.x)
    situation.noise = float(ratio(np.where(better, left, given), run.rhs.b_norm).max())
    situation.error = situation.noise * min(survey.distortion / np.sqrt(1 - matrix.n / count), 1)
    situation.warm = start is not x and not (better | (given >= run.rhs.b_norm)).all()
    return Start(start)
