"""The test of whether heavy rows hide light ones.

A direction is only null, or weak, if it is so in every row, beside that row's own entries. Norms over all rows cannot
tell, and neither can a gradient: the heavy rows' rounding errors swamp all that the light rows add to it.

A *light* row is far shorter than the heaviest, and a *weak* direction has a tiny singular value. A row *feels* a
direction if its terms do not cancel on it. Where A is singular or ill-conditioned and has light rows, two passes test
whether they feel a random null vector, and two more a random weak direction. If so, `second_solve.py` solves again.

The *amplification* of a factor estimates the condition number of A with unit columns.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix
from ..._kaczmarz.sampling import Stream, generator, key
from ...backends.base import Array, Host
from ...backends.linalg import EPS, norm, ratio
from .. import precise
from ..error_bound import ErrorBound
from ..factorization import Factorization
from ..run import Run
from ..situation import Situation
from . import second_solve
from .cut import truncates

#: A row is light below this share of the heaviest. A has weak directions if the amplification exceeds 1 / this.
LIGHT = 1e-5
#: The share below which a row is light in a small system, where the remedy costs little.
LIGHT_IF_SMALL = 3e-3
#: A row feels a weak direction if this share of its terms does not cancel.
_FELT_WEAK = 1e-3
#: A row feels a null vector if this share of its terms does not cancel.
_FELT_NULL = 1e-6
#: That share is at least this many eps of A's dtype, so that the rounding of the entries is not felt.
_FELT_EPS = 1e3
#: In centred data a few rows are small by chance, and seem to feel a direction because they keep the rounding errors
#: that all rows have. Up to this share of the rows may be put down to that.
_BY_CHANCE = 0.01
#: The products of rows that are small by chance are within this factor of the typical row's.
_ALIKE = 30
#: That comparison counts only if the typical row's product exceeds this many eps of its terms.
_MEASURABLE = 2
#: A column takes part in a null vector if it has this share of the largest part.
_IN_NULL_VECTOR = 1e-9
#: A column takes part in a weak direction if it has this share of the largest part.
_IN_WEAK_DIRECTION = 1e-3
#: An A of more entries than this is not scanned just to find light rows. Its weights and a sample are looked at.
_SCANNED_ENTRIES = 1 << 20
#: The most rows in that sample.
_SAMPLED_ROWS = 128
#: Where the rank is unknown, a row below this many eps of ‖A‖_F may have been overlooked.
_OVERLOOKED = 64
#: With more columns than this a second solve is dear, and weak directions alone do not justify it if x is good enough.
_FEW_COLUMNS = 256
#: x is good enough if it is likely to be right to this share, as in a smoother with a stiff penalty.
_GOOD_ENOUGH = 1e-6
#: The second solve makes a sparse A dense, a block at a time. It is skipped if that would take more seconds than this,
#: as it does from about 3,000 columns on.
_LONGEST_SECONDS = 120


class _Hiding(NamedTuple):
    """Masks of the systems in which light rows feel a null direction, and in which they feel a weak one."""

    in_null: Host
    in_weak: Host


def felt_null(matrix: Matrix) -> float:
    """Return the share of a row's terms that has to be left uncancelled for the row to feel a null vector."""
    return max(_FELT_NULL, _FELT_EPS * matrix.entry_eps)


@dataclass
class _Kept:
    """What the tests have shown, for later calls on the same A."""

    lightest: float = 0.0  # 0 until it is known
    #: The key is the preconditioner's name, and whether weak directions were tested.
    hiding: dict[tuple[str, bool], _Hiding] = field(default_factory=dict)


def _lightest(situation: Situation, norms: Array) -> float:
    """Return the least norm of a nonzero row over ‖A‖_F, or 0 if the call's limits allow no row to be read.

    For a large A this is an estimate, from the weights and a sample of rows. `norms` are those of the columns.
    """
    matrix, monitor = situation.run.matrix, situation.run.monitor
    if matrix.row_figures is None and matrix.entries * matrix.systems <= _SCANNED_ENTRIES and monitor.affords(2):
        matrix.norms(by_column=False)  # this scan sets `row_figures`
    if matrix.row_figures is not None:
        total, least = matrix.row_figures()
        return float(np.sqrt(ratio(least, total).min()))

    spare_rows = (monitor.max_passes - matrix.passes) * matrix.m / 2  # half of those that may still be read
    count = int(min(_SAMPLED_ROWS, _SCANNED_ENTRIES / matrix.n + 1, spare_rows))
    if not count > 0:
        return 0.0
    least_weight = None if matrix.weights is None else matrix.figures(minima=[matrix.weights])
    rows = matrix.gather(matrix.subset(key(situation.setup.seed, Stream.WATCHED_ROWS), count))
    total = norm(ratio(norms, norms.max(axis=1, keepdims=True))) * norms.max(axis=1)  # ‖A‖_F, with no overflow
    shares = norm(ratio(rows, total[:, None, None]))
    least = min(matrix.group.share(float(np.where(shares > 0, shares, 1).min()) if shares.size else 1.0))
    return min(least, np.sqrt(least_weight()[0].min() / matrix.m)) if least_weight else least


def _light_share(situation: Situation) -> float:
    """Return the share of the heaviest row below which a row is light."""
    return LIGHT_IF_SMALL if precise.suits(situation.run.rhs) else LIGHT


def _known_lightest(situation: Situation, norms: Array) -> float:
    """Return `_lightest`, which is worked out once for each A."""
    kept = situation.kept(_Kept)
    kept.lightest = kept.lightest or _lightest(situation, norms)
    return kept.lightest


def has_light_rows(situation: Situation, norms: Array) -> bool:
    """Return whether A may have light rows. `norms` are those of its columns."""
    return _known_lightest(situation, norms) <= _light_share(situation)


def _felt_by_light_rows(situation: Situation, direction: Array, norms: Array, least_part: float, felt: float) -> Host:
    """Return, for each system, whether a light row feels the (L, 1, n) direction v. This takes two passes.

    Row i does if |A_i v| exceeds the share `felt` of the norm of its terms A_ij v_j. Only columns with more than the
    share `least_part` of the largest |v_j| norms_j count among those terms.
    """
    matrix = situation.run.matrix
    parts = abs(direction[:, 0]) * norms
    largest = parts.max(axis=1, keepdims=True)
    # Both are squares: Σ_j |A_ij v_j|² and |A_i v|².
    terms = matrix.scaled_row_squares(ratio(abs(direction[:, 0]), largest) * (parts > least_part * largest))
    products = matrix.row_energies(ratio(direction, largest[:, :, None]))
    light = (terms > 0) & (terms < matrix.backend.put(_light_share(situation) ** 2 * matrix.largest(terms)[:, None]))
    feeling = 1.0 * (light & (products > felt**2 * terms))

    counted = feeling
    if matrix.weights is not None:  # a row that is light by its weight is not so by chance, and counts as many
        counted = feeling * (1 + matrix.m * (matrix.weights < _light_share(situation) ** 2))

    # A few rows that feel v, with products like those of all the others, are put down to chance.
    figures = matrix.figures(sums=[counted, products, terms], maxima=[feeling * products])
    count, all_products, all_terms, most_felt = figures()
    alike = (most_felt < _ALIKE**2 * all_products / matrix.m) & (most_felt > all_products / matrix.m / _ALIKE**2)
    measurable = all_products > (_MEASURABLE * EPS) ** 2 * all_terms
    by_chance = alike & (count <= _BY_CHANCE * matrix.m) & measurable
    return (count > 0) & ~by_chance


def _good_enough(run: Run, bound: ErrorBound) -> bool:
    """Return whether x has met its tol; or has converged without one, and keeps many digits despite rounding errors."""
    if not run.done or run.tol is not None:
        return run.done
    size = run.space.get(bound.size(run.x))
    known = bound.conditioning
    # The usual estimate of the error in x: one term in the condition number, and one in its square times the residual.
    error = known.attainable_step(EPS, size) + EPS * known.amplification**2 * run.evaluate().objective
    return bool(run.matrix.group.from_first((error <= _GOOD_ENOUGH * size).all()))


def _has_weak_directions(situation: Situation, factorization: Factorization) -> Host:
    """Return, for each system, whether it has weak directions that are worth a second solve if light rows feel them."""
    run, bound, dropped = situation.run, factorization.bound, factorization.dropped
    weak = factorization.diagonal is None and np.max(bound.conditioning.amplification) * _light_share(situation) > 1
    if not weak or (run.matrix.n > _FEW_COLUMNS and _good_enough(run, bound)):
        return np.zeros(1, bool)
    if dropped and truncates(run.matrix):  # leave alone the systems in which the caller's rcond has dropped something
        return dropped.directions[:, 0] == 0
    return np.ones(1, bool)


def _test_light_rows(situation: Situation, factorization: Factorization, test_weak: Host) -> _Hiding | None:
    """Return which directions the light rows feel, or None if they may feel some and there is no way to find out.

    Weak directions are tested in the systems marked in `test_weak`. What the caller's rcond drops stays dropped,
    whichever rows feel it.
    """
    run, bound, null_space = situation.run, factorization.bound, factorization.null_space
    nowhere = _Hiding(*np.zeros((2, 1), bool))
    truncated = truncates(run.matrix)
    singular = null_space is not None and null_space.basis is not None and not truncated
    weak = bool(test_weak.any())
    in_question = (singular or weak) if factorization.rank_known else not truncated
    if not in_question:
        return nowhere
    lightest = _known_lightest(situation, bound.norms)
    if not factorization.rank_known:
        eps = EPS if np.all(bound.conditioning.proved) else run.rhs.eps
        return None if lightest < _OVERLOOKED * eps else nowhere
    if lightest > _light_share(situation):
        return nowhere
    tests = sum([singular, weak])  # of two passes each
    if not run.affords(2 * tests + 1):
        return None

    norms = bound.norms
    in_null, in_weak = nowhere
    random = generator(situation.setup.seed, Stream.PROBE).standard_normal((len(norms), 1, run.matrix.n))
    random = run.space.put(random.astype(run.matrix.op.work))
    if singular and null_space:
        direction = null_space.null_part(null_space.null_part(ratio(random, norms[:, None, :])))  # twice, for accuracy
        in_null = _felt_by_light_rows(situation, direction, norms, _IN_NULL_VECTOR, felt_null(run.matrix))
    if weak:
        direction = bound.step(random * norms[:, None, :])  # a step of inverse iteration brings out the weak directions
        in_weak = test_weak & _felt_by_light_rows(situation, direction, norms, _IN_WEAK_DIRECTION, _FELT_WEAK)
    return _Hiding(in_null, in_weak)


def resolve_light_rows(situation: Situation, factorization: Factorization) -> bool:
    """Solve again where heavy rows hide light ones. Return whether they may, since no other preconditioner then helps.

    Systems that stay in doubt lose their rank and, unless there is a tol, their `converged`.
    """
    run, matrix = situation.run, situation.run.matrix
    outcomes = situation.kept(_Kept).hiding
    weak = _has_weak_directions(situation, factorization)
    test = situation.tried[-1], bool(weak.any())  # the key of `_Kept.hiding`
    hiding = outcomes.get(test) or _test_light_rows(situation, factorization, weak)
    if hiding is not None:
        outcomes[test] = hiding
    in_null, in_weak = hiding or np.ones((2, 1), bool)  # with no outcome, assume the worst
    doubtful = in_null | in_weak
    if not doubtful.any():
        return False

    affordable = matrix.has_room_for_factor and (not matrix.sparse or situation.costs.staircase() < _LONGEST_SECONDS)
    if affordable and run.affords(2):
        try:
            doubtful = second_solve.solve_again(run, doubtful, in_null, factorization)
            run.rank_in_doubt |= bool(doubtful.any())
        except TimeoutError:
            run.monitor.check()
    else:
        run.rows_in_doubt = not affordable and run.tol is None
    run.rank = np.where(doubtful, -1, run.rank)
    if run.tol is None:
        run.converged &= ~doubtful[:, None]
    return True
