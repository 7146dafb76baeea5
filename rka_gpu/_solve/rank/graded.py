"""Whether heavy rows hide light ones.

A direction is only null, or weak, if it is so in every row, beside that row's own entries. Norms over all rows cannot
tell, and neither can a gradient: the heavy rows' rounding errors swamp all that the light rows add to it.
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

#: A row is light below this share of the heaviest, and a direction is weak beyond the reciprocal amplification.
LIGHT = 1e-5
#: The same for a small system, where the remedy costs little.
LIGHT_IF_SMALL = 3e-3
#: A row feels a weak direction if this share of its terms does not cancel. For a null vector it takes the second
#: share, and the third number of eps.
_FELT, _FELT_NULL, _FELT_EPS = 1e-3, 1e-6, 1e3
#: In centred data a few rows are small by chance, and keep the rounding errors that all rows have. They are no more
#: than this share of the rows, and their errors are within this factor of the others', which exceed this many eps.
_BY_CHANCE, _ALIKE, _MEASURABLE = 0.01, 30, 2
#: A column takes part in a null vector, or in a weak direction, with these shares of the largest part.
_IN_NULL_VECTOR, _IN_WEAK_DIRECTION = 1e-9, 1e-3
#: Unless it has been scanned anyway, an A of more entries than this is judged by its weights, and by this many rows.
_SCANNED_ENTRIES, _SAMPLED_ROWS = 1 << 20, 128
#: Where the rank is unknown, a row below this many eps of A may have been overlooked.
_OVERLOOKED = 64
#: With more columns than this a second solve is dear. It is spared where x is likely to be right to this share.
_FEW_COLUMNS, _GOOD_ENOUGH = 256, 1e-6
#: A sparse A is made dense, a block at a time, if that takes no longer than this.
_LONGEST_SECONDS = 120


class _Hiding(NamedTuple):
    """For each system, whether light rows feel a null direction, and whether a weak one."""

    in_null: Host
    in_weak: Host


def felt_null(matrix: Matrix) -> float:
    """A row feels a null vector if this share of its terms does not cancel."""
    return max(_FELT_NULL, _FELT_EPS * matrix.entry_eps)


@dataclass
class _Kept:
    lightest: float = 0.0
    #: By the offer, and by whether it had weak directions.
    hiding: dict[tuple[str, bool], _Hiding] = field(default_factory=dict)


def _lightest(situation: Situation, norms: Array) -> float:
    """The least norm of a nonzero row, over that of A; 0 if no row may be read to find out."""
    matrix, monitor = situation.run.matrix, situation.run.monitor
    if matrix.row_figures is None and matrix.entries * matrix.systems <= _SCANNED_ENTRIES and monitor.affords(2):
        matrix.norms(by_column=False)
    if matrix.row_figures is not None:
        total, least = matrix.row_figures()
        return float(np.sqrt(ratio(least, total).min()))
    spare = (monitor.max_passes - matrix.passes) * matrix.m / 2
    if not (count := int(min(_SAMPLED_ROWS, _SCANNED_ENTRIES / matrix.n + 1, spare))) > 0:
        return 0.0
    weights = None if matrix.weights is None else matrix.figures(minima=[matrix.weights])
    rows = matrix.gather(matrix.subset(key(situation.setup.seed, Stream.WATCHED_ROWS), count))
    total = norm(ratio(norms, norms.max(axis=1, keepdims=True))) * norms.max(axis=1)
    shares = norm(ratio(rows, total[:, None, None]))
    least = min(matrix.group.share(float(np.where(shares > 0, shares, 1).min()) if shares.size else 1.0))
    return min(least, np.sqrt(weights()[0].min() / matrix.m)) if weights else least


def _light(situation: Situation) -> float:
    return LIGHT_IF_SMALL if precise.suits(situation.run.rhs) else LIGHT


def _known_lightest(situation: Situation, norms: Array) -> float:
    kept = situation.kept(_Kept)
    kept.lightest = kept.lightest or _lightest(situation, norms)
    return kept.lightest


def has_light_rows(situation: Situation, norms: Array) -> bool:
    return _known_lightest(situation, norms) <= _light(situation)


def _felt_by_light_rows(situation: Situation, direction: Array, norms: Array, share: float, felt: float) -> Host:
    matrix, parts = situation.run.matrix, abs(direction[:, 0]) * norms
    largest = parts.max(axis=1, keepdims=True)
    terms = matrix.row_terms(ratio(abs(direction[:, 0]), largest) * (parts > share * largest))
    sums = matrix.row_energies(ratio(direction, largest[:, :, None]))
    light = (terms > 0) & (terms < matrix.backend.put(_light(situation) ** 2 * matrix.largest(terms)[:, None]))
    feeling = 1.0 * (light & (sums > felt**2 * terms))
    counted = feeling  # a row that is light by its weight is not so by chance
    if matrix.weights is not None:
        counted = feeling * (1 + matrix.m * (matrix.weights < _light(situation) ** 2))
    count, whole, all_terms, most = matrix.figures(sums=[counted, sums, terms], maxima=[feeling * sums])()
    alike = (most < _ALIKE**2 * whole / matrix.m) & (most > whole / matrix.m / _ALIKE**2)
    by_chance = alike & (count <= _BY_CHANCE * matrix.m) & (whole > (_MEASURABLE * EPS) ** 2 * all_terms)
    return (count > 0) & ~by_chance


def _good_enough(run: Run, bound: ErrorBound) -> bool:
    """Whether x has converged, and the errors of a sweep leave it many digits even so."""
    if not run.done or run.tol is not None:
        return run.done
    size, known = run.space.get(bound.size(run.x)), bound.conditioning
    error = known.attainable_step(EPS, size) + EPS * known.amplification**2 * run.evaluate().objective
    return bool(run.matrix.group.from_first((error <= _GOOD_ENOUGH * size).all()))


def _weak(situation: Situation, factorization: Factorization) -> Host:
    """For each system, whether it has weak directions that are worth a second solve if light rows feel them."""
    run, bound, dropped = situation.run, factorization.bound, factorization.dropped
    weak = factorization.diagonal is None and np.max(bound.conditioning.amplification) * _light(situation) > 1
    if not weak or (run.matrix.n > _FEW_COLUMNS and _good_enough(run, bound)):
        return np.zeros(1, bool)
    return dropped.directions[:, 0] == 0 if dropped and truncates(run.matrix) else np.ones(1, bool)


def _hiding(situation: Situation, factorization: Factorization, wanted: Host) -> _Hiding | None:
    """None if there may be such rows, and no way to find out. Weak directions are tested where that is `wanted`."""
    run, bound, null_space = situation.run, factorization.bound, factorization.null_space
    known, cut, nowhere = bound.conditioning, truncates(run.matrix), _Hiding(*np.zeros((2, 1), bool))
    singular = null_space is not None and null_space.basis is not None and not cut
    weak = bool(wanted.any())
    in_question = (singular or weak) if factorization.rank_known else not cut
    if not in_question:
        return nowhere
    lightest = _known_lightest(situation, bound.norms)
    if not factorization.rank_known:
        return None if lightest < _OVERLOOKED * (EPS if np.all(known.proved) else run.rhs.eps) else nowhere
    if lightest > _light(situation):
        return nowhere
    if not run.affords(2 * (singular + weak) + 1):
        return None
    norms, (in_null, in_weak) = bound.norms, nowhere
    random = generator(situation.setup.seed, Stream.PROBE).standard_normal((len(norms), 1, run.matrix.n))
    random = run.space.put(random.astype(run.matrix.op.work))
    if singular and null_space:
        direction = null_space.null_part(null_space.null_part(ratio(random, norms[:, None, :])))
        in_null = _felt_by_light_rows(situation, direction, norms, _IN_NULL_VECTOR, felt_null(run.matrix))
    if weak:
        direction = bound.step(random * norms[:, None, :])
        in_weak = wanted & _felt_by_light_rows(situation, direction, norms, _IN_WEAK_DIRECTION, _FELT)
    return _Hiding(in_null, in_weak)


def resolve_light_rows(situation: Situation, factorization: Factorization) -> bool:
    """Solve again where heavy rows hide light ones. Returns whether they do, so that no other offer would help."""
    run, matrix, known = situation.run, situation.run.matrix, situation.kept(_Kept).hiding
    weak = _weak(situation, factorization)
    key = situation.tried[-1], bool(weak.any())
    if (hiding := known.get(key) or _hiding(situation, factorization, weak)) is not None:
        known[key] = hiding
    in_null, in_weak = hiding or np.ones((2, 1), bool)
    if not (doubtful := in_null | in_weak).any():
        return False
    affordable = matrix.has_room_for_factor and (not matrix.sparse or situation.costs.staircase() < _LONGEST_SECONDS)
    if affordable and run.affords(2):
        try:
            doubtful = second_solve.replace(run, doubtful, in_null, factorization)
            run.rank_in_doubt |= bool(doubtful.any())
        except TimeoutError:
            run.monitor.check()
    else:
        run.rows_in_doubt = not affordable and run.tol is None
    run.rank = np.where(doubtful, -1, run.rank)
    if run.tol is None:
        run.converged &= ~doubtful[:, None]
    return True
