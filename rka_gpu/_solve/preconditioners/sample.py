"""The factor of a uniform sample of rows: the survey's own, or a larger one. `factors.of_sample` has its bound."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from ..epochs import cheapest_loop
from ..factorization import Factorization
from ..factors.inverse import LARGEST_DEFECT, defect, gram_error
from ..factors.of_sample import LARGEST_SHARE, distortion_of, factor_of, fit_to, survey_rows
from ..situation import Offer, Situation

#: Each size of sample is this many times the one before.
_GROWTH = 2
#: A QR factorisation copies its rows, and takes at most this many times the survey's.
_MOST_COPIED = 4
#: A precision is offered if the survey's estimate of the defect leaves this much room.
_HOPEFUL_DEFECT = LARGEST_DEFECT / 2


@dataclass
class _Kept:
    #: By the number of rows; None for one that has failed.
    built: dict[int, Factorization | None] = field(default_factory=dict)


def _precision(situation: Situation) -> str:
    for name in ("single", "double"):
        if defect(gram_error(situation.run.matrix, name == "single"), situation.amplification) < _HOPEFUL_DEFECT:
            return name
    return "qr"


def offers(situation: Situation) -> Iterator[Offer]:
    if situation.survey is None:
        return
    matrix, costs, precision = situation.run.matrix, situation.costs, _precision(situation)
    count = first = survey_rows(matrix)
    while count <= LARGEST_SHARE * matrix.m and (precision != "qr" or count <= _MOST_COPIED * first):
        contraction = distortion_of(matrix, count, situation.leverage)
        error = min(situation.error, situation.noise * contraction)
        loop = cheapest_loop(situation, error, (matrix.m / count) ** 0.5, contraction, situation.leverage)
        offer = Offer("sample", loop.seconds, 0, lambda: situation.survey, count, start_rows=loop.start_rows)
        if count > first:
            factor = costs.qr(count) if precision == "qr" else costs.cholesky(count, precision == "single")
            seconds = situation.shared(factor + costs.choose(count), count in situation.kept(_Kept).built)
            offer = offer._replace(
                seconds=seconds + costs.sweep(count) + loop.seconds,
                passes=2 * count / matrix.m,
                build=partial(_build, situation, count, precision),
                start=partial(fit_to, situation, count, situation.run.x),
            )
        yield offer
        count *= _GROWTH


def _build(situation: Situation, count: int, precision: str) -> Factorization | None:
    built = situation.kept(_Kept).built
    if count not in built:
        built[count] = factor_of(situation, count, precision).factor
    return built[count]
