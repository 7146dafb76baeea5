"""The factor of some of A's rows.

AᴴA is at least the Gram matrix of any subset of its rows. That bound is loose by m / rows, which costs about one
more step, but it is a proof: rows that the subset misses can only help. And if Ax = b has a solution, the subset
has the same one, at any conditioning.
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

#: The survey takes this share of the rows, within these limits for each column; but enough to meet rare values.
_SURVEY_SHARE, _FEWEST, _MOST, _ENOUGH = 1 / 32, 2, 4, 1024
#: A narrow A gets up to this share of its rows, whose Gram matrix costs next to nothing beside a sweep.
_FREE_SHARE = 1 / 256
#: A sample has at most this share of the rows.
LARGEST_SHARE = 0.5
#: Other rows, whose leverage shows how well the survey stands for them.
_HELD_OUT = 64


class Sampled(NamedTuple):
    factor: Factorization | None  # None if the sample may be singular
    #: For a survey: whether that is because its rows were too ill-conditioned to square.
    ill_conditioned: bool


@dataclass
class _Kept:
    rows: dict[int, Array] = field(default_factory=dict)  # by their number


def survey_rows(matrix: Matrix) -> int:
    """0 if A is no matter for a sample."""
    m, n = matrix.m, matrix.n
    count = int(max(min(max(_SURVEY_SHARE * m, _FEWEST * n), _MOST * n), _ENOUGH, m * min(_FREE_SHARE, _MOST / n)))
    dense = not matrix.sparse and matrix.has_room_for_factor
    return count * (count <= LARGEST_SHARE * matrix.m and dense and matrix.batch is None)


def _rows(situation: Situation, count: int) -> Array:
    rows = situation.kept(_Kept).rows
    if count not in rows:
        rows[count] = situation.run.matrix.subset(key(situation.setup.seed, Stream.SAMPLE), count)
    return rows[count]


def distortion_of(matrix: Matrix, count: int, leverage: float) -> float:
    """The spread of the singular values of A Qᴴ, which is also the contraction of a step."""
    return float(min(np.sqrt(leverage / count * (1 - count / matrix.m)), 0.95))


def _triangle(matrix: Matrix, copy: Matrix) -> tuple[Array, Array]:
    """The QR factor of the copied rows and the damping, with unit columns, and their norms. It takes no wait."""
    rows, space = copy.op.A, matrix.space
    peaks = matrix.group.max(abs(rows).max(axis=1) if rows.size else np.zeros((1, matrix.n)))
    scale = 1 / power_of_two(peaks)
    R, damp = copy.triangle(scale), space.put(matrix.column_damp)
    D = np.hypot(norm(R.swapaxes(1, 2)) / scale, damp)
    R = ratio(R, (D * scale)[:, None, :])
    if matrix.damp.any():
        R = space.triangle(iter([R, ratio(damp, D)[:, None, :] * space.xp.eye(matrix.n, dtype=R.dtype)]))
    return R, D


def _inverted(situation: Situation, count: int, precision: str) -> tuple[Array | None, Array, Array]:
    """Q D if there is one, D, and the Gram matrix with a unit diagonal if one was formed."""
    matrix, survey, rows = situation.run.matrix, situation.survey, _rows(situation, count)
    if precision == "qr":
        R, D = _triangle(matrix, matrix.sample(rows))
        return triangles.inverse(matrix, R), D, None
    scale = 1 / power_of_two(survey.bound.norms) if precision == "single" and survey else np.ones((1, matrix.n))
    gram, _ = matrix.gram(scale, matrix.place(rows[None]), single=precision == "single")
    G, D = inverse.unit_diagonal(matrix, gram, scale, matrix.m / count)
    return matrix.space.inverse_cholesky(G), D, G


def factor_of(situation: Situation, count: int, precision: str) -> Sampled:
    """`precision` is "single" or "double" for a Cholesky factor, or "qr"."""
    matrix, survey, space = situation.run.matrix, situation.survey, situation.run.space
    (half, D, G), error = _inverted(situation, count, precision), inverse.gram_error(matrix, precision == "single")
    half, D = matrix.group.from_first((half, D))
    evenness, found, ill = inverse.evenness(matrix, D), None, False
    if half is not None:
        leverage = (lambda: survey.leverage) if survey else _leverage(situation, half, D, count)
        found = inverse.appraise(matrix, half, D)
    if precision == "qr":
        sound, slack = bool(found and triangles.full(matrix, found, qr_rounding(matrix.n)).all()), triangles.SLACK
    else:
        norms = found.norms if found else space.get(D)
        in_range = ((norms > 1 / SAFE) & (norms < SAFE)).all()
        sound = bool(in_range and found and inverse.has_full_rank(matrix, found.amplification, error))
        if survey is None:  # a sample that is singular, as one of dummy variables often is, has no QR factor either
            ill = not sound and bool(in_range) and inverse.split_columns(matrix, G, error) is None
        slack = 1 / np.sqrt(1 - np.max(inverse.defect(error, found.amplification))) if found and sound else 0
    sound, found, slack, ill = matrix.group.from_first((sound, found, slack, ill))
    if (
        not (sound and found and np.isfinite(found.norms).all() and found.norms.all())
        or hides_rank(matrix, found.rank, found.amplification).any()
    ):
        return Sampled(None, ill)
    bound, mean_leverage = found.bound(matrix, slack * np.sqrt(matrix.m / count), evenness), leverage()
    distortion = distortion_of(matrix, count, mean_leverage)
    factor = Factorization(
        "sample", bound, distortion, rank=found.rank, draws=uniform_draws, distortion=distortion,
        leverage=mean_leverage, seed=situation.setup.seed,
    )  # fmt: skip
    return Sampled(factor, False)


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


def fit_to(situation: Situation, count: int, x: Array, factor: Factorization) -> Array:
    """x after a step to the sample's own least-squares solution."""
    run, matrix = situation.run, situation.run.matrix
    sweep = matrix.sweep(x, run.rhs.b, matrix.weights, matrix.place(_rows(situation, count)[None]))
    return x + factor.apply(matrix.damped(x, sweep.gradient * (matrix.m / count)))
