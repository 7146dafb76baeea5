"""The factor of some of A's rows, and the first look at A that a few of them give.

AᴴA is at least the Gram matrix of any subset of its rows. That bound is loose by m / rows, which costs about one
more step, but it is a proof: rows that the subset misses can only help. And if Ax = b has a solution, the subset
has the same one, at any conditioning.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ..._inputs.matrix import SAFE, Matrix
from ..._kaczmarz.sampling import Stream, generator, subset
from ...backends.base import Array, Host
from ...backends.linalg import norm, power_of_two, ratio, times
from ..bounds import Conditioning
from ..rank import qr_rounding
from ..sampled import WATCHED_ROWS, cheapest_loop, uniform_draws, watch_of
from ..situation import Offer, Situation
from . import factors
from .base import Preconditioner

#: The survey takes this share of the rows, within these limits for each column; but enough to meet rare values.
_SURVEY_SHARE, _FEWEST, _MOST, _ENOUGH = 1 / 32, 2, 4, 1024
#: A narrow A gets up to this share of its rows, whose Gram matrix costs next to nothing beside a sweep.
_FREE_SHARE = 1 / 256
#: Each size of sample is this many times the one before, up to this share of the rows.
_GROWTH, _LARGEST_SHARE = 2, 0.5
#: A QR factorisation copies its rows, and takes at most this many times the survey's.
_MOST_COPIED = 4
#: Other rows, whose leverage shows how well the survey stands for them.
_HELD_OUT = 64
#: Steps on the survey's own rows, each of which gains what its factor's rounding allows.
_MOST_STEPS = 4
#: Another follows if the last cut the residual by what rounding allows, or by this much.
_WEAKEST_GAIN = 0.01
#: The calls that a survey makes beside its factorisation.
_SURVEY_CALLS = 25
#: Rounding in a QR factor stretches no vector by more than this.
_QR_SLACK = 1.5


def survey_rows(matrix: Matrix) -> int:
    """0 if A is no matter for a sample."""
    m, n = matrix.m, matrix.n
    count = int(max(min(max(_SURVEY_SHARE * m, _FEWEST * n), _MOST * n), _ENOUGH, m * min(_FREE_SHARE, _MOST / n)))
    return count * (count <= _LARGEST_SHARE * matrix.m and not matrix.sparse and matrix.batch is None)


def survey_seconds(situation: Situation) -> float:
    costs, count = situation.costs, survey_rows(situation.run.matrix)
    looks = costs.sweep(count) + costs.apply + costs.sweep(WATCHED_ROWS) + _SURVEY_CALLS * costs.speeds.call
    return situation.shared(costs.cholesky(count, False)) + looks


def _rows(situation: Situation, count: int) -> Host:
    return subset(situation.run.matrix.m, count, generator(situation.setup.seed, Stream.SAMPLE))


def _distortion(matrix: Matrix, count: int, leverage: float) -> float:
    """The spread of the singular values of A Qᴴ, which is also the contraction of a step."""
    return float(min(np.sqrt(leverage / count * (1 - count / matrix.m)), 0.95))


def _factor(situation: Situation, count: int, precision: str) -> Preconditioner | None:
    """`precision` is "single" or "double" for a Cholesky factor, or "qr". None if the sample may be singular."""
    matrix, survey = situation.run.matrix, situation.survey
    rows, stretch, scale = _rows(situation, count), matrix.m / count, np.ones((1, matrix.n))
    if precision == "qr":
        R, norms = factors.triangle(matrix, matrix.sample(rows))
        half, amplification, full = factors.invert_triangle(matrix, R, qr_rounding(matrix.n))
        found, slack = (half, amplification) if full.all() else None, _QR_SLACK
    else:
        if precision == "single" and survey:
            scale = 1 / power_of_two(matrix.space.get(survey.bound.norms))
        gram, _ = matrix.gram(scale, matrix.place(rows[None]), single=precision == "single")
        G, norms = factors.unit_diagonal(matrix, gram, scale, stretch)
        error, in_range = factors.gram_error(matrix, precision == "single"), ((norms > 1 / SAFE) & (norms < SAFE)).all()
        found = factors.invert_gram(matrix, G, error) if in_range else None
        if survey is None:  # a sample that is singular, as one of dummy variables often is, has no QR factor either
            ill = found is None and in_range and factors.split_columns(matrix, G, error) is None
            situation.setup.built["ill-conditioned"] = matrix.group.from_first(ill)
        slack = 1 / np.sqrt(1 - np.max(factors.defect(error, found[1]))) if found else 0
    found, slack, norms = matrix.group.from_first((found, slack, norms))
    if found is None or not norms.all():
        return None
    half, amplification = found
    conditioning = Conditioning(matrix.m, matrix.n, amplification, slack * np.sqrt(stretch))
    bound = factors.error_bound(
        matrix, half, norms, replace(conditioning, evenness=factors.evenness(matrix, norms, amplification))
    )
    leverage = survey.leverage if survey else _leverage(situation, bound.factor, count)
    distortion = _distortion(matrix, count, leverage)
    return Preconditioner(
        "sample",
        bound,
        distortion,
        draws=uniform_draws,
        distortion=distortion,
        leverage=leverage,
        seed=situation.setup.seed,
    )


def _leverage(situation: Situation, Q: Array, count: int) -> float:
    """The root mean square of m ‖A_i Qᴴ‖² over other rows, squared, over n; less what a small sample adds to it."""
    matrix = situation.run.matrix
    rows = matrix.gather(subset(matrix.m, _HELD_OUT, generator(situation.setup.seed, Stream.LEVERAGE)))
    scores = matrix.m * (1 - matrix.n / count) * matrix.space.get(norm(times(Q, rows.conj()))) ** 2
    first, second = matrix.group.sum(np.array([scores.sum(), (scores**2).sum()]))[0] / min(_HELD_OUT, matrix.m)
    return float(np.clip(np.nan_to_num(second / min(max(first, 1), matrix.n), nan=np.inf), 1, matrix.m))


def _fit(situation: Situation, factor: Preconditioner, count: int, x: Array) -> Array:
    """x after a step to the sample's own least-squares solution."""
    run, matrix = situation.run, situation.run.matrix
    sweep = matrix.sweep(x, run.problem.b, matrix.weights, matrix.place(_rows(situation, count)[None]))
    return x + factor.apply(matrix.damped(x, sweep._replace(gradient=sweep.gradient * (matrix.m / count)))[0])


def take_survey(situation: Situation, spare_seconds: Callable[[Situation], float]) -> None:
    """Factor a few rows and solve on them. That shows the conditioning and the noise, and gives x its start.

    Where their Gram matrix is too ill-conditioned, a QR factor is tried if it takes no more than the spare seconds.
    """
    run, setup, matrix = situation.run, situation.setup, situation.run.matrix
    count = survey_rows(matrix)
    survey = setup.once("survey", partial(_factor, situation, count, "double"))
    if setup.built["ill-conditioned"]:
        situation.ill_conditioned = True
        if situation.shared(situation.costs.qr(count)) <= spare_seconds(situation):
            survey = setup.once("survey by qr", partial(_factor, situation, count, "qr"))
    if survey is None:
        return
    run.monitor.enter("sample")
    amplification = float(np.max(survey.bound.conditioning.amplification))
    situation.survey, situation.leverage, situation.ill_conditioned = survey, survey.leverage, False
    situation.amplification = amplification * np.sqrt(
        1 - matrix.n / count + matrix.n / matrix.m
    )  # a sample inflates it

    watch, x, left = watch_of(run, setup.seed), run.zero, run.problem.b_norm
    gain = min(factors.gram_error(matrix, False) * amplification**2, _WEAKEST_GAIN)
    for _ in range(_MOST_STEPS):
        x, before = _fit(situation, survey, count, x), left
        left = watch(x)
        if not (left < gain * before).any() or not run.monitor.affords(2):  # what is left is not the factor's fault
            break
    given = watch(run.x)
    # Where a few other rows outweigh the whole sample, its solution can be far off in ways that the watch misses.
    better = left * max(survey.leverage / count, 1) < given
    run.move(run.where(better, x, run.x))
    run.in_row_space = False
    situation.noise = float(ratio(np.where(better, left, given), run.problem.b_norm).max())
    situation.error = situation.noise * min(survey.distortion / np.sqrt(1 - matrix.n / count), 1)
    situation.warm = run.x is not x and not (better | (given >= run.problem.b_norm)).all()


def offers(situation: Situation) -> Iterator[Offer]:
    run, costs, survey = situation.run, situation.costs, situation.survey
    if survey is None:
        return
    matrix, first = run.matrix, survey_rows(run.matrix)
    precision = next(
        (
            name
            for name in ("single", "double")
            if factors.defect(factors.gram_error(matrix, name == "single"), situation.amplification)
            < factors.LARGEST_DEFECT / 2
        ),
        "qr",
    )
    count = first
    while count <= _LARGEST_SHARE * matrix.m:
        contraction = _distortion(matrix, count, situation.leverage)
        start, seconds = min(situation.error, situation.noise * contraction), 0.0
        if count > first:
            factor = costs.qr(count) if precision == "qr" else costs.cholesky(count, precision == "single")
            seconds = situation.build_price(("sample", count), factor) + costs.sweep(count)
        loop = cheapest_loop(situation, start, (matrix.m / count) ** 0.5, contraction, situation.leverage)
        if precision != "qr" or count <= _MOST_COPIED * first:
            build, passes = partial(_build, situation, count, precision), 2 * count / matrix.m * (count > first)
            yield Offer("sample", count, seconds + loop.seconds, passes, build, loop.start_rows)
        count *= _GROWTH


def _build(situation: Situation, count: int, precision: str) -> Preconditioner | None:
    run = situation.run
    if count == survey_rows(run.matrix):
        return situation.survey
    factor = situation.setup.once(("sample", count), partial(_factor, situation, count, precision))
    if factor and not situation.warm and not run.evaluated:
        run.move(_fit(situation, factor, count, run.x))
        situation.error = situation.noise * factor.distortion
    return factor
