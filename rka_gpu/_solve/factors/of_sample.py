"""The factor of some of A's rows.

AᴴA is at least the Gram matrix of any subset of its rows. That is loose by m / rows, so the error bound overstates the
error by a *slack* of √(m / rows), which costs about one more step. But it is a proof: rows that the subset misses can
only help. And if Ax = b has a solution, the subset has the same one, at any conditioning.

The *survey* is the first and smallest sample, from which the planner learns the conditioning. D holds the column norms,
and QᴴQ inverts the sample's Gram matrix, scaled up to stand for all rows. `half` is Q D.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ..._kaczmarz.sampling import Stream, key
from ...backends.base import SAFE, Array
from ...backends.interface import Later
from ...backends.linalg import norm, power_of_two, ratio, times
from ..epochs import uniform_draws
from ..factorization import Factorization
from ..rank.cut import hides_rank, qr_rounding
from ..situation import Situation
from . import inverse, triangles

#: The survey takes this share of the rows, within the limits below.
_SURVEY_SHARE = 1 / 32
#: The survey takes at least this many rows for each column.
_FEWEST_PER_COLUMN = 2
#: The survey takes at most this many rows for each column, unless A is narrow.
_MOST_PER_COLUMN = 4
#: The survey takes at least this many rows, which is enough to meet rare values.
_ENOUGH = 1024
#: A narrow A gets up to this share of its rows, whose Gram matrix costs next to nothing beside a pass over A.
_FREE_SHARE = 1 / 256
#: A sample has at most this share of the rows.
LARGEST_SHARE = 0.5
#: The number of other rows whose leverage shows how well the survey stands for them.
_HELD_OUT = 64
#: No sample is taken to spread the singular values by more than this, so that a step always counts as progress.
_MOST_DISTORTION = 0.95


class Sampled(NamedTuple):
    """What came of factoring a sample."""

    factor: Factorization | None  # None if the sample may be singular
    #: For a survey: whether that is because its rows were too ill-conditioned to square.
    ill_conditioned: bool


@dataclass
class _Kept:
    """The row indices of each sample, by its size, for later calls on the same A."""

    rows: dict[int, Array] = field(default_factory=dict)


def survey_rows(matrix: Matrix) -> int:
    """Return the survey's number of rows. It is 0 if A is too short, sparse or a batch, or if no factor would fit."""
    m, n = matrix.m, matrix.n
    usual = min(max(_SURVEY_SHARE * m, _FEWEST_PER_COLUMN * n), _MOST_PER_COLUMN * n)
    free = m * min(_FREE_SHARE, _MOST_PER_COLUMN / n)  # their Gram matrix takes a few flops for each entry of A
    count = int(max(usual, _ENOUGH, free))
    dense = not matrix.sparse and matrix.has_room_for_factor
    return count if count <= LARGEST_SHARE * matrix.m and dense and matrix.batch is None else 0


def _rows(situation: Situation, count: int) -> Array:
    """Return the indices of the sample of `count` rows, which is drawn once."""
    rows = situation.kept(_Kept).rows
    if count not in rows:
        rows[count] = situation.run.matrix.subset(key(situation.setup.seed, Stream.SAMPLE), count)
    return rows[count]


def distortion_of(matrix: Matrix, count: int, leverage: float) -> float:
    """Return the spread of the singular values of A Qᴴ for a sample of `count` rows: about √(n / count).

    A step cuts the error by that factor. `leverage` is n if all rows are alike, and more if they are not.
    """
    return float(min(np.sqrt(leverage / count * (1 - count / matrix.m)), _MOST_DISTORTION))


def _triangle(matrix: Matrix, copy: Matrix) -> tuple[Array, Array]:
    """Return the QR factor of the copied rows and the damping, with unit columns, and D. Do not wait for the device."""
    rows, space = copy.op.A, matrix.space
    peaks = matrix.group.max(abs(rows).max(axis=1) if rows.size else np.zeros((1, matrix.n)))
    scale = 1 / power_of_two(peaks)
    R = copy.triangle(scale)
    damp = space.put(matrix.column_damp)
    D = np.hypot(norm(R.swapaxes(1, 2)) / scale, damp)
    R = ratio(R, (D * scale)[:, None, :])
    if matrix.damp.any():
        R = space.triangle(iter([R, ratio(damp, D)[:, None, :] * space.xp.eye(matrix.n, dtype=R.dtype)]))
    return R, D


def _inverted(situation: Situation, count: int, precision: str) -> tuple[Array | None, Array, Array]:
    """Return Q D, D and the Gram matrix with a unit diagonal, for the sample of `count` rows.

    Q D is None if the Cholesky factorisation fails. With a QR factor, the Gram matrix is None.
    """
    matrix, survey = situation.run.matrix, situation.survey
    rows = _rows(situation, count)
    if precision == "qr":
        R, D = _triangle(matrix, matrix.sample(rows))
        return triangles.inverse(matrix, R), D, None
    scale = 1 / power_of_two(survey.bound.norms) if precision == "single" and survey else np.ones((1, matrix.n))
    gram, _ = matrix.gram(scale, matrix.place(rows[None]), single=precision == "single")
    G, D = inverse.unit_diagonal(matrix, gram, scale, matrix.m / count)
    return matrix.space.inverse_cholesky(G), D, G


def factor_of(situation: Situation, count: int, precision: str) -> Sampled:
    """Factor a sample of `count` rows. `precision` is "single" or "double" for a Cholesky factor, or else "qr"."""
    matrix, survey, space = situation.run.matrix, situation.survey, situation.run.space
    half, D, G = _inverted(situation, count, precision)
    half, D = matrix.group.from_first((half, D))
    evenness = inverse.evenness(matrix, D)
    found = None
    if half is not None:
        # A function, whose figures arrive with those of `appraise`. A later sample takes the survey's value.
        leverage = (lambda: survey.leverage) if survey else _leverage(situation, half, D, count)
        found = inverse.appraise(matrix, half, D)

    # The factor is sound if it proves the sample to have full rank.
    ill_conditioned = False
    if precision == "qr":
        sound = bool(found and triangles.proves_full_rank(matrix, found, qr_rounding(matrix.n)).all())
        slack = triangles.SLACK
    else:
        error = inverse.gram_error(matrix, precision == "single")
        norms = found.norms if found else space.get(D)
        in_range = ((norms > 1 / SAFE) & (norms < SAFE)).all()
        sound = bool(in_range and found and inverse.has_full_rank(matrix, found.amplification, error))
        if survey is None:  # a singular sample, as one of dummy variables often is, does not count: QR would fail too
            ill_conditioned = not sound and bool(in_range) and inverse.split_columns(matrix, G, error) is None
        slack = 1 / np.sqrt(1 - np.max(inverse.defect(error, found.amplification))) if found and sound else 0
    sound, found, slack, ill_conditioned = matrix.group.from_first((sound, found, slack, ill_conditioned))
    if not (sound and found and np.isfinite(found.norms).all() and found.norms.all()):
        return Sampled(None, ill_conditioned)
    if hides_rank(matrix, found.rank, found.amplification).any():
        return Sampled(None, ill_conditioned)

    bound = found.bound(matrix, slack * np.sqrt(matrix.m / count), evenness)
    mean_leverage = leverage()
    distortion = distortion_of(matrix, count, mean_leverage)
    factor = Factorization(
        "sample",
        bound,
        contraction=distortion,
        rank=found.rank,
        draws=uniform_draws,
        distortion=distortion,
        leverage=mean_leverage,
        seed=situation.setup.seed,
    )
    return Sampled(factor, ill_conditioned=False)


def _leverage(situation: Situation, half: Array, D: Array, count: int) -> Callable[[], float]:
    """Return a function that gives the mean square of the leverages m ‖A_i Qᴴ‖² over their mean.

    They are those of other random rows, less the inflation by 1 / (1 − n / count) that any sample causes.
    """
    matrix = situation.run.matrix

    def moments() -> tuple[Array, Array]:
        """Return the sum of the leverages of this process's held-out rows, and that of their squares."""
        rows = matrix.gather(matrix.subset(key(situation.setup.seed, Stream.LEVERAGE), _HELD_OUT))
        scores = matrix.m * (1 - matrix.n / count) * norm(times(half, rows.conj() * ratio(1.0, D)[:, None, :])) ** 2
        return scores.sum(), (scores * scores).sum()

    def leverage(sums: Later) -> float:
        first, second = matrix.group.sum(np.array(sums()))[0] / min(_HELD_OUT, matrix.m)
        mean = min(max(first, 1), matrix.n)  # the true mean is n
        return float(np.clip(np.nan_to_num(second / mean, nan=np.inf), 1, matrix.m))

    return partial(leverage, matrix.space.later(moments))


def fit_to(situation: Situation, count: int, x: Array, factor: Factorization) -> Array:
    """Return x after one step towards the least-squares solution of the sample of `count` rows, with its factor."""
    run, matrix = situation.run, situation.run.matrix
    sweep = matrix.sweep(x, run.rhs.b, matrix.weights, matrix.place(_rows(situation, count)[None]))
    return x + factor.apply(matrix.damped(x, sweep.gradient * (matrix.m / count)))
