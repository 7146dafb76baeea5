"""The QR factor of a sketch: a random mix of all rows, which misses none however uneven they are."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..._inputs.budget import SKETCH_ENTRIES
from ..._inputs.matrix import Matrix
from ..._kaczmarz.sampling import Distribution, Stream, generator, key
from ...backends.base import BANDS, Array
from ...backends.linalg import EPS, adjoint_times, ratio
from ..costs import steps
from ..epochs import Loop, cheapest_loop
from ..error_bound import ErrorBound
from ..factorization import Factorization
from ..factors.triangles import invert_at_rank, triangle
from ..rank.cut import qr_rounding
from ..run import Run
from ..situation import Offer, Situation

#: No vector is stretched more than this by the sketch; about 1 + √(n / height) is usual.
_SLACK = 2.0
#: Rows of the sketch for each column. Those of a sparse A are dear, since they are dense.
_DENSE_HEIGHT, _SPARSE_HEIGHT = 8, 4
#: A narrow sketch is made taller, up to this many rows, since that costs next to nothing.
_CHEAP_HEIGHT = 2048
#: A sketch blurs the singular values, which shows if a cut above this goes through the midst of them.
_LARGEST_RCOND = 1e-12
#: Random vectors that estimate each row's leverage.
_PROBES = 8
#: The share of draws that is uniform, which bounds the weight of a row whose estimate is too low.
_UNIFORM_SHARE = 0.2


@dataclass
class _Leverages:
    """What RKA draws from, and the rows' weights under it. They cost a pass, so they wait until they are used."""

    found: tuple[Distribution, Array] | None = None

    def draws(self, bound: ErrorBound, seed: int, run: Run) -> tuple[Distribution, Array] | None:
        if self.found is None and run.monitor.affords(6):
            self.found = _by_leverage(run, bound, seed)
        return self.found


@dataclass
class _Kept:
    built: Factorization | None = None
    leverages: _Leverages = field(default_factory=_Leverages)


def _height(matrix: Matrix) -> int:
    least = (_SPARSE_HEIGHT if matrix.sparse else _DENSE_HEIGHT) * matrix.n
    return max(least, min(SKETCH_ENTRIES // matrix.n, _CHEAP_HEIGHT)) // BANDS * BANDS


def offers(situation: Situation) -> Iterator[Offer]:
    run, costs, kept = situation.run, situation.costs, situation.kept(_Kept)
    matrix, height = run.matrix, _height(run.matrix)
    if matrix.has_room_for_factor and matrix.m > 2 * height and (matrix.rcond or 0) <= _LARGEST_RCOND:
        seconds = situation.shared(costs.sketch(height) + costs.qr(height) + situation.rank_price, bool(kept.built))
        distortion = (matrix.n / height) ** 0.5
        loop = Loop(costs.step * (1 + steps(situation.error, situation.target(_SLACK), distortion)), 0)
        if seconds + costs.step < situation.cheapest:
            leverage = situation.shared(costs.sweep(k=_PROBES) + costs.sweep(k=1), bool(kept.leverages.found))
            loop = cheapest_loop(situation, situation.error, _SLACK, distortion, matrix.n, setup=leverage)
        build = partial(_build, matrix, kept, situation.setup.seed)
        yield Offer("sketch", seconds + loop.seconds, 0 if kept.built else 3, build, start_rows=loop.start_rows)


def _build(matrix: Matrix, kept: _Kept, seed: int) -> Factorization:
    if kept.built is None:
        height, n = _height(matrix), matrix.n
        factor = triangle(matrix, matrix.sketch(key(seed, Stream.SKETCH), height))
        rounding = qr_rounding(n) + EPS * np.sqrt(BANDS * matrix.m / height)  # each entry is a sum of that many
        found, distortion = invert_at_rank(matrix, factor, rounding, _SLACK), np.sqrt(n / height)
        draws = partial(kept.leverages.draws, found.bound, seed)
        kept.built = found.factorization(
            "sketch", distortion, draws=draws, distortion=distortion, leverage=n, seed=seed
        )
    return kept.built


def _by_leverage(run: Run, bound: ErrorBound, seed: int) -> tuple[Distribution, Array]:
    """One pass: ‖A_i Qᴴ‖² is estimated from the products with a few random vectors."""
    matrix, Q = run.matrix, bound.factor
    assert Q is not None
    probes = generator(seed, Stream.LEVERAGE).standard_normal((len(Q), _PROBES, Q.shape[1]))
    energies = matrix.row_energies(adjoint_times(Q, run.space.put(probes.astype(Q.dtype))))
    shares = matrix.backend.put(ratio(1 - _UNIFORM_SHARE, matrix.total(energies))[:, None])
    p = energies * shares + _UNIFORM_SHARE / matrix.m
    return Distribution(matrix, p), 1 / p if matrix.weights is None else matrix.weights / p
