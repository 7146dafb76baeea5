"""The factor of some of A's rows.

AᴴA is at least the Gram matrix of any subset of its rows. That bound is loose by m / rows, which costs about one
more step, but it is a proof: rows that the subset misses can only help. And if Ax = b has a solution, the subset
has the same one, at any conditioning.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..._inputs.matrix import Matrix
from ..._kaczmarz.sampling import Stream, key
from ...backends.base import SAFE, Array
from ...backends.linalg import norm, power_of_two, ratio, times
from ...backends.primitives import Later
from ..rank import hides_rank, qr_rounding
from ..sampled import cheapest_loop, uniform_draws
from ..situation import Offer, Situation
from . import factors, triangles
from .base import Preconditioner
from .householder import SLACK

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
#: A precision is offered if the survey's estimate of the defect leaves this much room.
_HOPEFUL_DEFECT = factors.LARGEST_DEFECT / 2


def survey_rows(matrix: Matrix) -> int:
    """0 if A is no matter for a sample."""
    m, n = matrix.m, matrix.n
    count = int(max(min(max(_SURVEY_SHARE * m, _FEWEST * n), _MOST * n), _ENOUGH, m * min(_FREE_SHARE, _MOST / n)))
    return count * (count <= _LARGEST_SHARE * matrix.m and not matrix.sparse and matrix.batch is None)


def _rows(situation: Situation, count: int) -> Array:
    setup, matrix = situation.setup, situation.run.matrix
    return setup.once(("rows", count), lambda: matrix.subset(key(setup.seed, Stream.SAMPLE), count))


def _distortion(matrix: Matrix, count: int, leverage: float) -> float:
    """The spread of the singular values of A Qᴴ, which is also the contraction of a step."""
    return float(min(np.sqrt(leverage / count * (1 - count / matrix.m)), 0.95))


def _triangle(matrix: Matrix, copy: Matrix) -> tuple[Array, Array]:
    """The QR factor of the copied rows and the damping, with unit columns, and their norms. It takes no wait."""
    rows, space = copy.op.A, matrix.space
    peaks = matrix.group.max(abs(rows).max(axis=1) if rows.size else np.zeros((1, matrix.n)))
    scale = 1 / power_of_two(peaks)
    R, damp = copy.triangle(scale), space.put(matrix.damp[:, None])
    D = np.hypot(norm(R.swapaxes(1, 2)) / scale, damp)
    R = ratio(R, (D * scale)[:, None, :])
    if matrix.damp.any():
        R = space.triangle(iter([R, ratio(damp, D)[:, None, :] * space.xp.eye(matrix.n, dtype=R.dtype)]))
    return R, D


def _inverse(situation: Situation, count: int, precision: str) -> tuple[Array | None, Array, Array]:
    """Q D if there is one, D, and the Gram matrix with a unit diagonal if one was formed."""
    matrix, survey, rows = situation.run.matrix, situation.survey, _rows(situation, count)
    if precision == "qr":
        R, D = _triangle(matrix, matrix.sample(rows))
        return triangles.inverse(matrix, R), D, None
    scale = 1 / power_of_two(survey.bound.norms) if precision == "single" and survey else np.ones((1, matrix.n))
    gram, _ = matrix.gram(scale, matrix.place(rows[None]), single=precision == "single")
    G, D = factors.unit_diagonal(matrix, gram, scale, matrix.m / count)
    return matrix.space.inverse_cholesky(G), D, G


def factor_of(situation: Situation, count: int, precision: str) -> Preconditioner | None:
    """`precision` is "single" or "double" for a Cholesky factor, or "qr". None if the sample may be singular."""
    matrix, survey, space = situation.run.matrix, situation.survey, situation.run.space
    (half, D, G), error = _inverse(situation, count, precision), factors.gram_error(matrix, precision == "single")
    half, D = matrix.group.from_first((half, D))
    evenness, found = factors.evenness(matrix, D), None
    if half is not None:
        leverage = (lambda: survey.leverage) if survey else _leverage(situation, half, D, count)
        found = factors.appraise(matrix, half, D)
    if precision == "qr":
        sound, slack = bool(found and triangles.full(matrix, found, qr_rounding(matrix.n)).all()), SLACK
    else:
        norms = found.norms if found else space.get(D)
        in_range = ((norms > 1 / SAFE) & (norms < SAFE)).all()
        sound = bool(in_range and found and factors.has_full_rank(matrix, found.amplification, error))
        if survey is None:  # a sample that is singular, as one of dummy variables often is, has no QR factor either
            ill = not sound and in_range and factors.split_columns(matrix, G, error) is None
            situation.setup.built["ill-conditioned"] = matrix.group.from_first(ill)
        slack = 1 / np.sqrt(1 - np.max(factors.defect(error, found.amplification))) if found and sound else 0
    sound, found, slack = matrix.group.from_first((sound, found, slack))
    if (
        not (sound and found and np.isfinite(found.norms).all() and found.norms.all())
        or hides_rank(matrix, found.rank, found.amplification).any()
    ):
        return None
    bound, mean_leverage = found.bound(matrix, slack * np.sqrt(matrix.m / count), evenness), leverage()
    distortion = _distortion(matrix, count, mean_leverage)
    return Preconditioner(
        "sample", bound, distortion, rank=found.rank, draws=uniform_draws, distortion=distortion,
        leverage=mean_leverage, seed=situation.setup.seed,
    )  # fmt: skip


def _leverage(situation: Situation, half: Array, D: Array, count: int) -> Callable[[], float]:
    """The mean square of the leverages m ‖A_i Qᴴ‖² of other rows, over their mean, less what a sample adds to them."""
    matrix = situation.run.matrix

    def moments() -> tuple[Array, Array]:
        rows = matrix.gather(matrix.subset(key(situation.setup.seed, Stream.LEVERAGE), _HELD_OUT))
        scores = matrix.m * (1 - matrix.n / count) * norm(times(half, rows.conj() * ratio(1.0, D)[:, None, :])) ** 2
        return scores.sum(), (scores * scores).sum()

    def leverage(sums: Later) -> float:
        first, second = matrix.group.sum(np.array(sums()))[0] / min(_HELD_OUT, matrix.m)
        return float(np.clip(np.nan_to_num(second / min(max(first, 1), matrix.n), nan=np.inf), 1, matrix.m))

    return partial(leverage, matrix.space.later(moments))


def fit_to(situation: Situation, factor: Preconditioner, count: int, x: Array) -> Array:
    """x after a step to the sample's own least-squares solution."""
    run, matrix = situation.run, situation.run.matrix
    sweep = matrix.sweep(x, run.problem.b, matrix.weights, matrix.place(_rows(situation, count)[None]))
    return x + factor.apply(matrix.damped(x, sweep.gradient * (matrix.m / count)))


def offers(situation: Situation) -> Iterator[Offer]:
    run, costs, survey = situation.run, situation.costs, situation.survey
    if survey is None:
        return
    matrix, first = run.matrix, survey_rows(run.matrix)
    precision = "qr"
    for name in ("double", "single"):
        if factors.defect(factors.gram_error(matrix, name == "single"), situation.amplification) < _HOPEFUL_DEFECT:
            precision = name
    count = first
    while count <= _LARGEST_SHARE * matrix.m:
        contraction = _distortion(matrix, count, situation.leverage)
        start, seconds = min(situation.error, situation.noise * contraction), 0.0
        if count > first:
            factor = costs.qr(count) if precision == "qr" else costs.cholesky(count, precision == "single")
            seconds = situation.build_price(("sample", count), factor + costs.choose(count)) + costs.sweep(count)
        loop = cheapest_loop(situation, start, (matrix.m / count) ** 0.5, contraction, situation.leverage)
        if precision != "qr" or count <= _MOST_COPIED * first:
            build, passes = partial(_build, situation, count, precision), 2 * count / matrix.m * (count > first)
            yield Offer("sample", count, seconds + loop.seconds, passes, build, loop.start_rows)
        count *= _GROWTH


def _build(situation: Situation, count: int, precision: str) -> Preconditioner | None:
    run = situation.run
    if count == survey_rows(run.matrix):
        return situation.survey
    factor = situation.setup.once(("sample", count), partial(factor_of, situation, count, precision))
    if factor and not situation.warm and not run.evaluated:
        run.move(fit_to(situation, factor, count, run.x))
        situation.error = situation.noise * factor.distortion
    return factor
