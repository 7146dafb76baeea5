"""The QR factor of a sketch: for a tall, ill-conditioned A with uneven rows.

A sketch has a few rows for each column. They are random sums of all of A's rows, and so miss none, however uneven those
are. Its *height* is its number of rows. QᴴQ is the inverse of its Gram matrix, and row i of A has the *leverage*
‖A_i Qᴴ‖², by which randomized Kaczmarz with averaging (RKA) may draw rows.

An *offer* names a *price*: the predicted seconds to finish the call with this preconditioner.
"""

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

#: The error bound holds unless the sketch stretches some Ax by more than this. About 1 + √(n / height) is usual.
_SLACK = 2.0
#: The sketch of a dense A has this many rows for each column. A step cuts the error by about √(n / height).
_DENSE_HEIGHT = 8
#: The sketch of a sparse A has only this many, since its rows are dense and so are dear beside A's.
_SPARSE_HEIGHT = 4
#: A narrow sketch is made taller, up to this many rows, since that costs next to nothing.
_CHEAP_HEIGHT = 2048
#: No sketch is offered for a larger rcond. It blurs the singular values, which shows if rcond falls among them.
_LARGEST_RCOND = 1e-12
#: The number of random vectors that estimate each row's leverage.
_PROBES = 8
#: The share of draws that is uniform, which bounds the weight of a row whose estimate is too low.
_UNIFORM_SHARE = 0.2
#: The passes over A that are set aside for the sketch and its factor.
_PASSES = 3
#: The leverages are sought only if this many passes are left.
_LEVERAGE_PASSES = 6


@dataclass
class _Leverages:
    """The probabilities with which RKA draws rows, and the rows' weights. They cost a pass, so are found on demand."""

    found: tuple[Distribution, Array] | None = None

    def draws(self, bound: ErrorBound, seed: int, run: Run) -> tuple[Distribution, Array] | None:
        """Return the distribution and the weights, or None if too few passes are left to find them."""
        if self.found is None and run.monitor.affords(_LEVERAGE_PASSES):
            self.found = _by_leverage(run, bound, seed)
        return self.found


@dataclass
class _Kept:
    """The factor and the leverages, for later calls on the same A."""

    built: Factorization | None = None
    leverages: _Leverages = field(default_factory=_Leverages)


def _height(matrix: Matrix) -> int:
    """Return the number of rows of the sketch, as a multiple of the `BANDS` rows that each row of A is added to."""
    least = (_SPARSE_HEIGHT if matrix.sparse else _DENSE_HEIGHT) * matrix.n
    return max(least, min(SKETCH_ENTRIES // matrix.n, _CHEAP_HEIGHT)) // BANDS * BANDS


def offers(situation: Situation) -> Iterator[Offer]:
    """Yield the offer of a sketch, if A has over twice as many rows, its factor fits, and any rcond is tiny."""
    matrix, costs = situation.run.matrix, situation.costs
    kept = situation.kept(_Kept)
    height = _height(matrix)
    if not (matrix.has_room_for_factor and matrix.m > 2 * height and (matrix.rcond or 0) <= _LARGEST_RCOND):
        return
    seconds = situation.amortised(costs.sketch(height) + costs.qr(height) + situation.rank_price, bool(kept.built))
    distortion = (matrix.n / height) ** 0.5  # the share of the error that a step leaves
    loop = Loop(costs.step * (1 + steps(situation.error, situation.target(_SLACK), distortion)), start_rows=0)
    if seconds + costs.step < situation.cheapest:  # the offer may win, so price the loop with RKA too
        leverage_seconds = situation.amortised(costs.sweep(k=_PROBES) + costs.sweep(k=1), bool(kept.leverages.found))
        loop = cheapest_loop(situation, situation.error, _SLACK, distortion, matrix.n, setup=leverage_seconds)
    build = partial(_build, matrix, kept, situation.setup.seed)
    passes = 0 if kept.built else _PASSES
    yield Offer("sketch", seconds + loop.seconds, passes, build, start_rows=loop.start_rows)


def _build(matrix: Matrix, kept: _Kept, seed: int) -> Factorization:
    """Sketch A, factor the sketch and decide its rank, unless that was done before."""
    if kept.built is None:
        n = matrix.n
        height = _height(matrix)
        factor = triangle(matrix, matrix.sketch(key(seed, Stream.SKETCH), height))
        terms = BANDS * matrix.m / height  # in each entry of the sketch
        rounding = qr_rounding(n) + EPS * np.sqrt(terms)
        found = invert_at_rank(matrix, factor, rounding, _SLACK)
        distortion = np.sqrt(n / height)
        draws = partial(kept.leverages.draws, found.bound, seed)
        kept.built = found.factorization(
            "sketch", contraction=distortion, draws=draws, distortion=distortion, leverage=n, seed=seed
        )
    return kept.built


def _by_leverage(run: Run, bound: ErrorBound, seed: int) -> tuple[Distribution, Array]:
    """Return a distribution that mostly follows the rows' leverages, and the weights that keep its draws unbiased.

    The leverages ‖A_i Qᴴ‖² are estimated in one pass, from the products with a few random vectors.
    """
    matrix, Q = run.matrix, bound.factor
    assert Q is not None
    probes = generator(seed, Stream.LEVERAGE).standard_normal((len(Q), _PROBES, Q.shape[1]))
    energies = matrix.row_energies(adjoint_times(Q, run.space.put(probes.astype(Q.dtype))))
    shares = matrix.backend.put(ratio(1 - _UNIFORM_SHARE, matrix.total(energies))[:, None])
    p = energies * shares + _UNIFORM_SHARE / matrix.m
    return Distribution(matrix, p), 1 / p if matrix.weights is None else matrix.weights / p
