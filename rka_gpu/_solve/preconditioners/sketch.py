"""The QR factor of a sketch: a random mix of all rows, which misses none however uneven they are."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._inputs.budget import SKETCH_ENTRIES
from ..._inputs.matrix import Matrix
from ..._kaczmarz.sampling import Distribution, Stream, generator, key
from ...backends.base import BANDS, Array
from ...backends.linalg import EPS, adjoint_times, ratio
from ..bounds import ErrorBound
from ..costs import steps
from ..rank import qr_rounding
from ..run import Run
from ..sampled import Loop, cheapest_loop
from ..situation import Offer, Setup, Situation
from .base import Preconditioner
from .triangles import invert_at_rank, triangle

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


def _height(matrix: Matrix) -> int:
    least = (_SPARSE_HEIGHT if matrix.sparse else _DENSE_HEIGHT) * matrix.n
    return max(least, min(SKETCH_ENTRIES // matrix.n, _CHEAP_HEIGHT)) // BANDS * BANDS


def offers(situation: Situation) -> Iterator[Offer]:
    run, costs, setup = situation.run, situation.costs, situation.setup
    matrix, height = run.matrix, _height(run.matrix)
    if matrix.has_room_for_factor and matrix.m > 2 * height and (matrix.rcond or 0) <= _LARGEST_RCOND:
        seconds = situation.build_price("sketch", costs.sketch(height) + costs.qr(height) + situation.rank_price)
        distortion = (matrix.n / height) ** 0.5
        loop = Loop(costs.step * (1 + steps(situation.error, situation.target(_SLACK), distortion)), 0)
        if seconds + costs.step < situation.cheapest:
            leverage = situation.build_price("leverage", costs.sweep(k=_PROBES) + costs.sweep(k=1))
            loop = cheapest_loop(situation, situation.error, _SLACK, distortion, matrix.n, setup=leverage)
        build = partial(setup.once, "sketch", partial(_build, matrix, setup))
        yield Offer("sketch", None, seconds + loop.seconds, 0 if "sketch" in setup.built else 3, build, loop.start_rows)


def _build(matrix: Matrix, setup: Setup) -> Preconditioner:
    height, n = _height(matrix), matrix.n
    factor = triangle(matrix, matrix.sketch(key(setup.seed, Stream.SKETCH), height))
    rounding = qr_rounding(n) + EPS * np.sqrt(BANDS * matrix.m / height)  # each entry is a sum of that many
    found, distortion = invert_at_rank(matrix, factor, rounding, _SLACK), np.sqrt(n / height)
    draws = partial(_draws, setup, found.bound)
    return found.preconditioner("sketch", distortion, draws=draws, distortion=distortion, leverage=n, seed=setup.seed)


def _draws(setup: Setup, bound: ErrorBound, run: Run) -> tuple[Distribution, Array] | None:
    if "leverage" not in setup.built and not run.monitor.affords(6):
        return None
    return setup.once("leverage", partial(_by_leverage, run, bound, setup.seed))


def _by_leverage(run: Run, bound: ErrorBound, seed: int) -> tuple[Distribution, Array]:
    """One pass: ‖A_i Qᴴ‖² is estimated from the products with a few random vectors."""
    matrix, Q = run.matrix, bound.factor
    assert Q is not None
    probes = generator(seed, Stream.LEVERAGE).standard_normal((len(Q), _PROBES, Q.shape[1]))
    energies = matrix.row_energies(adjoint_times(Q, run.space.put(probes.astype(Q.dtype))))
    shares = matrix.backend.put(ratio(1 - _UNIFORM_SHARE, matrix.total(energies))[:, None])
    p = energies * shares + _UNIFORM_SHARE / matrix.m
    return Distribution(matrix, p), 1 / p if matrix.weights is None else matrix.weights / p
