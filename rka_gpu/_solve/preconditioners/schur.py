"""The sparse Gram matrix by block elimination: for tables of dummy variables, nested categories and networks.

Each *round* of `_sparse/elimination.py` takes a Schur complement, until what is left, the *core*, fits a dense factor.
The pivots show the rank and the null space, so nothing has to be probed. The error bound is that of a dense Gram
matrix, but with the norm of the inverse estimated from random vectors.

A complex A does without this preconditioner. So do MPI ranks, which would have to agree on each pivot.

G is the Gram matrix of A with unit columns, and a *block* is a set of columns that one round eliminates.
An *offer* names a *price*: the predicted seconds to finish the call with this preconditioner. A *preparation* is work
that has to come first.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._kaczmarz.sampling import Stream, generator
from ..._sparse import elimination, ordering, pivoted
from ...backends.base import Array, Host
from ...backends.interface import Backend
from ...backends.linalg import EPS, ratio
from .. import host_costs, precise, sparse_gram
from ..error_bound import Conditioning, ErrorBound
from ..factorization import WORST_OVER_LIKELY, Factorization, exact_error
from ..factors.inverse import LARGEST_DEFECT, shows_rank
from ..rank import echelon
from ..rank.cut import NullSpace, hides_rank, safe_singular_value
from ..rank.null_space import SparseNullSpace
from ..rank.probe import NULL
from ..situation import Offer, Preparation, Situation
from ..sparse_gram import SparseGram

#: The number of passes over A that follow the factor, for the null space and in the loop.
_SWEEPS = 6
#: The number of calls to the back end that follow the factor.
_CALLS = 10
#: A Schur complement may have this share of A's entries. So may the null vectors.
_ROOM_SHARE = 0.5
#: Either may have this many entries, however small A is.
_ROOM_ENTRIES = 1 << 23
#: A column is taken to depend on others once its pivot is below this. A has to confirm that.
_LEAST_PIVOT = 1e-10
#: The rounds leave about this many columns of a network for each diagonal of its band.
_CORE_PER_DIAGONAL = 1.2
#: A graph is taken for a mesh if its band's width is within this many times n^⅔, which is that of a cubic grid.
_MESH_WIDTH = 1.5
#: The rounds eliminate about this share of the columns of a mesh.
_ELIMINATED_OF_A_MESH = 0.75
#: That share falls in proportion where a column of the mesh has more entries than this.
_MESH_DEGREE = 7
#: A network's core may turn out this many times smaller than its band suggests.
_CORE_DOUBT = 2
#: Only the rounds can show so small a core. That gamble is priced at this many times their own price.
_ODDS_AGAINST = 6
#: The trace of the inverse is estimated from this many random vectors.
_PROBES = 16
#: The trace exceeds its estimate by this factor with probability 10⁻⁶.
_TRACE_MARGIN = 11.5
#: Damping that the factor omits may add this share to the eigenvalues, summed over them all.
_MOST_OMITTED = 0.2
#: No larger share of a null vector is taken for a rounding error on a guess.
_LARGEST_NOISE = 1e-7


@dataclass
class _Kept:
    """How far the work on this A has got."""

    rounds: list[elimination.Round] | None = None
    core: Any = None  # the sparse core, until it is factored
    built: Factorization | None = None
    failed: bool = False


def offers(situation: Situation) -> Iterator[Offer | Preparation]:
    """Yield the next step for a real, sparse A: forming the Gram matrix, eliminating blocks, or factoring the core."""
    matrix, costs = situation.run.matrix, situation.costs
    if not matrix.sparse or matrix.op.work.kind == "c" or matrix.group.distributed:
        return
    kept = situation.kept(_Kept)
    if kept.failed:
        return
    if kept.built:
        yield Offer("schur", 2 * costs.bare_step, 0, lambda: kept.built)
        return
    if precise.suits(situation.run.rhs):  # a small system
        return

    loop = _SWEEPS * costs.bare_step + _CALLS * costs.speeds.call
    gram = sparse_gram.formed(situation)
    if gram is None:
        odds = 1 if sparse_gram.is_unbanded(situation) else np.inf  # a band has no large block, so price it out
        yield from sparse_gram.preparations(
            situation, "schur", lambda entries, _: odds * situation.amortised(host_costs.one_round(entries, 0)) + loop
        )
    elif kept.rounds is None:
        seconds = situation.amortised(_eliminating_seconds(situation, gram))
        if seconds < np.inf:
            yield Preparation("schur", seconds + loop, _SWEEPS, partial(_eliminate, situation, gram, kept))
    else:
        seconds = situation.amortised(_core_seconds(situation, kept.core.shape[0]))
        if seconds < np.inf:
            yield Offer("schur", seconds + loop, _SWEEPS - 2, partial(_build, situation, gram, kept))


def _core_seconds(situation: Situation, n: float) -> float:
    """Return the price of the dense factor of a core with n columns. It is infinite if that does not fit."""
    return host_costs.dense_factor(n) if n * n <= ordering.most_fill(situation.run.matrix.entries) else np.inf


def _eliminating_seconds(situation: Situation, gram: SparseGram) -> float:
    """Return the likely price of the rounds and of the core's factor.

    The first block bounds the core. Where that leaves much, the band suggests what further rounds will leave.
    """
    G = gram.G
    n = G.shape[0]
    core = float(n)  # its number of columns
    all_rounds = host_costs.all_rounds(G.nnz)
    with_one_round = np.inf
    if sparse_gram.is_unbanded(situation):
        core -= gram.block.sum()
        one_round = host_costs.one_round(G.nnz, elimination.product_terms(G, gram.block))
        with_one_round = one_round + _core_seconds(situation, core)
    if with_one_round <= all_rounds:
        return with_one_round

    if gram.band.width <= _MESH_WIDTH * n ** (2 / 3):
        eliminated = _ELIMINATED_OF_A_MESH * min(_MESH_DEGREE * n / G.nnz, 1)
        return min(with_one_round, all_rounds + _core_seconds(situation, (1 - eliminated) * core))

    core = min(_CORE_PER_DIAGONAL * gram.band.width, core)
    worth_a_try = _core_seconds(situation, core / _CORE_DOUBT) < np.inf and core < n / 2
    gamble = _ODDS_AGAINST * all_rounds if worth_a_try else np.inf
    return min(with_one_round, all_rounds + min(_core_seconds(situation, core), gamble))


def _room(situation: Situation) -> float:
    """Return how many entries a Schur complement, or the null vectors, may have."""
    return max(_ROOM_SHARE * situation.run.matrix.entries, _ROOM_ENTRIES)


def _least_pivot(situation: Situation, gram: SparseGram) -> float:
    """Return the pivot below which a column counts as dependent.

    Errors in the Gram matrix raise a dependent column's pivot by at most about m times their size.
    """
    return max(_LEAST_PIVOT, gram.rounding * situation.run.matrix.m)


def _eliminate(situation: Situation, gram: SparseGram, kept: _Kept) -> None:
    """Run the rounds, and keep them and their core. Slight damping is left out, for the loop to supply."""
    damp = situation.inner_damp
    scale = ratio(1.0, situation.column_norms[0])
    G = gram.plus((situation.run.matrix.column_damp[0] * scale) ** 2) if damp else gram.G
    kept.rounds, kept.core = elimination.eliminate(G, gram.block, _least_pivot(situation, gram), _room(situation))


@dataclass(frozen=True)
class _Inverse:
    """The factor's solve, for scaled (1, k, n) vectors of `space`. The dependent columns get zeros."""

    space: Backend
    factor: elimination.BlockFactor

    def __call__(self, scaled: Array) -> Array:
        return self.space.put(self.factor.solve(self.space.get(scaled)[0].T).T[None])


def _build(situation: Situation, gram: SparseGram, kept: _Kept) -> Factorization | None:
    """Factor the core, and keep the whole factor or the fact that it has failed."""
    core = pivoted.factor(kept.core.toarray(), _least_pivot(situation, gram))
    kept.built = _certified(situation, elimination.BlockFactor(kept.rounds or [], core), gram.rounding)
    kept.failed = kept.built is None
    kept.core = None
    return kept.built


def _certified(situation: Situation, factor: elimination.BlockFactor, rounding: float) -> Factorization | None:
    """Return the factor with its error bound, rank and null space, or None unless rounding leaves all three clear.

    `rounding` is the error of the scaled Gram matrix.
    """
    run, matrix = situation.run, situation.run.matrix
    norms, damp = situation.column_norms, situation.inner_damp
    scale = ratio(1.0, norms[0])
    random = generator(situation.setup.seed, Stream.PROBE)

    def estimate_trace(weights: Host | float) -> float:
        """Return Hutchinson's estimate of the trace of W G⁻¹ W, for the diagonal W of the weights."""
        probes = (random.standard_normal((matrix.n, _PROBES)).T * weights).T
        return float((probes * factor.solve(probes)).sum()) / _PROBES

    # Rounding must not have moved an eigenvalue by much, and none may be small enough to count as zero.
    trace = estimate_trace(1.0)
    error = 2 * rounding + EPS * (8 + matrix.n / 32)  # of the sums and the factor, at worst
    defect = error * _TRACE_MARGIN * trace  # a bound on the share by which an eigenvalue has moved
    inverse_sigma = np.sqrt(1 + _TRACE_MARGIN * abs(trace))  # a bound on 1 / σ for the least singular value
    if not (0 <= defect <= LARGEST_DEFECT and inverse_sigma * safe_singular_value(matrix) < 1):
        return None

    amplification = np.sqrt(2 * trace)  # a generous estimate of ‖G^−½‖_F, which is about the condition number
    nullity = factor.nullity
    rank_shows = shows_rank(inverse_sigma, damp * scale.max(), shortest=1.0)  # strong damping would hide the rank
    rank = np.array([np.count_nonzero(scale) - nullity if rank_shows else -1])
    # The shares that the omitted damping would add to the eigenvalues, summed over them all.
    omitted = estimate_trace(situation.omitted_damp * scale) if situation.omitted_damp else 0.0
    if hides_rank(matrix, rank, amplification).any() or (nullity and damp) or omitted > _MOST_OMITTED:
        return None

    null_space: NullSpace | SparseNullSpace | None = NullSpace.of(run.space, norms, None)
    likely_error = error / WORST_OVER_LIKELY
    if nullity:
        dependence = echelon.Dependence(
            vectors=partial(factor.null_vectors, room=_room(situation)),
            solve=factor.solve,
            likely=min(error * trace, _LARGEST_NOISE),
            noise=NULL * inverse_sigma,
        )
        found = echelon.null_space(run, dependence, scale, random)
        if found is None:
            return None
        null_space, disturbance = found
        likely_error = likely_error + disturbance

    conditioning = Conditioning(matrix.m, matrix.n, amplification, slack=(1 - defect) ** -0.5)
    return Factorization(
        "schur",
        ErrorBound(run.space.put(norms), None, conditioning, _Inverse(run.space, factor)),
        contraction=0.0,
        gram_error=exact_error(likely_error, amplification),
        conclusive=True,
        on_host=True,
        null_space=null_space,
        enters_null_space=bool(nullity),
        rank=rank,
        omitted=omitted,
    )
