"""The factor of a uniform sample of rows: for a consistent system at any conditioning, a loose tol, or a large n.

The sample is the planner's first one, the *survey*, or a larger one. `factors/of_sample.py` has its error bound.
An *offer* names a *price*: the predicted seconds to finish the call with this preconditioner.
"""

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
#: A Gram matrix is used only if the survey suggests that rounding will move its eigenvalues by less than this share.
_HOPEFUL_DEFECT = LARGEST_DEFECT / 2


@dataclass
class _Kept:
    """The factors by their number of rows, for later calls on the same A. None marks one that has failed."""

    built: dict[int, Factorization | None] = field(default_factory=dict)


def _precision(situation: Situation) -> str:
    """Return the cheapest way of factoring that the conditioning allows: "single", "double" or "qr"."""
    for name in ("single", "double"):
        if defect(gram_error(situation.run.matrix, name == "single"), situation.amplification) < _HOPEFUL_DEFECT:
            return name
    return "qr"


def offers(situation: Situation) -> Iterator[Offer]:
    """Yield an offer for the survey's factor, if there is one, and for each larger size of sample."""
    if situation.survey is None:
        return
    matrix, costs = situation.run.matrix, situation.costs
    precision = _precision(situation)
    count = first = survey_rows(matrix)
    while count <= LARGEST_SHARE * matrix.m and (precision != "qr" or count <= _MOST_COPIED * first):
        contraction = distortion_of(matrix, count, situation.leverage)  # the share of the error that a step leaves
        error = min(situation.error, situation.noise * contraction)  # that of the sample's own solution, over ‖b‖
        slack = (matrix.m / count) ** 0.5  # by which the bound overstates the error
        loop = cheapest_loop(situation, error, slack, contraction, situation.leverage)
        offer = Offer("sample", loop.seconds, 0, lambda: situation.survey, variant=count, start_rows=loop.start_rows)
        if count > first:  # a larger sample has yet to be factored, and x to be fitted to it
            factoring = costs.qr(count) if precision == "qr" else costs.cholesky(count, precision == "single")
            seconds = situation.amortised(factoring + costs.choose(count), count in situation.kept(_Kept).built)
            offer = offer._replace(
                seconds=seconds + costs.sweep(count) + loop.seconds,
                passes=2 * count / matrix.m,
                build=partial(_build, situation, count, precision),
                start=partial(fit_to, situation, count, situation.run.x),
            )
        yield offer
        count *= _GROWTH


def _build(situation: Situation, count: int, precision: str) -> Factorization | None:
    """Return the factor of `count` rows, which is built once; or None if those rows may be singular."""
    built = situation.kept(_Kept).built
    if count not in built:
        built[count] = factor_of(situation, count, precision).factor
    return built[count]
