"""The sparse Gram matrix by block elimination: for tables of dummy variables, and for networks.

`_sparse.elimination` takes Schur complements until what is left fits a dense factor. The pivots show the rank and the
null space, so nothing has to be probed. Ranks would have to agree on each pivot, so they do without it.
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
from ..rank.cut import NullSpace, hides_rank, least_proved
from ..rank.null_space import SparseNullSpace
from ..rank.probe import NULL
from ..situation import Offer, Preparation, Situation
from ..sparse_gram import SparseGram

#: The sweeps and the calls that follow the factor: for the null space, and in the loop.
_SWEEPS, _CALLS = 6, 10
#: A Schur complement may have this share of A's entries, or this many. So may the null vectors.
_SHARE, _ENTRIES = 0.5, 1 << 23
#: A column is taken to depend on others once its pivot is below this. A has to confirm that.
_LEAST_PIVOT = 1e-10
#: The rounds leave about this many columns of a network for each diagonal of its band.
_CORE = 1.2
#: They take this share of a mesh whose columns have up to this many entries, and less of one whose columns have more.
_TAKEN_OF_A_MESH, _MESH_DEGREE = 0.75, 7
#: A network's core may turn out this many times smaller. The rounds show that, at odds of one in the second number.
_DOUBT, _ODDS_AGAINST = 2, 6
#: A graph is taken for a mesh if its band's width is within this many times n^⅔.
_SOLID = 1.5
#: The trace of the inverse is estimated from this many random vectors. It exceeds the estimate by the second figure
#: with probability 10⁻⁶.
_PROBES, _UNDERRATED = 16, 11.5
#: Damping that the factor omits may add this share to the eigenvalues, summed over them all.
_MOST_OMITTED = 0.2
#: No larger share of a null vector is taken for a rounding error on a guess.
_LARGEST_NOISE = 1e-7


@dataclass
class _Kept:
    rounds: list[elimination.Round] | None = None
    core: Any = None
    built: Factorization | None = None
    failed: bool = False


def offers(situation: Situation) -> Iterator[Offer | Preparation]:
    matrix, costs = situation.run.matrix, situation.costs
    if (
        not matrix.sparse
        or matrix.op.work.kind == "c"
        or matrix.group.distributed
        or (kept := situation.kept(_Kept)).failed
    ):
        return
    loop = _SWEEPS * costs.bare_step + _CALLS * costs.speeds.call
    if kept.built:
        yield Offer("schur", 2 * costs.bare_step, 0, lambda: kept.built)
    elif precise.suits(situation.run.rhs):
        return
    elif (gram := sparse_gram.formed(situation)) is None:
        odds = 1 if sparse_gram.is_unbanded(situation) else np.inf  # a band has no large block
        yield from sparse_gram.study(
            situation, "schur", lambda entries, _: odds * situation.shared(host_costs.one_round(entries, 0)) + loop
        )
    elif kept.rounds is None:
        if (seconds := situation.shared(_eliminating_seconds(situation, gram))) < np.inf:
            yield Preparation("schur", seconds + loop, _SWEEPS, partial(_eliminate, situation, gram, kept))
    elif (seconds := situation.shared(_core_seconds(situation, kept.core.shape[0]))) < np.inf:
        yield Offer("schur", seconds + loop, _SWEEPS - 2, partial(_build, situation, gram, kept))


def _core_seconds(situation: Situation, n: float) -> float:
    return host_costs.dense_factor(n) if n * n <= ordering.most_fill(situation.run.matrix.entries) else np.inf


def _eliminating_seconds(situation: Situation, gram: SparseGram) -> float:
    """The first block bounds the core. Where that leaves much, the band suggests what further rounds will leave."""
    G, n, core = gram.G, gram.G.shape[0], float(gram.G.shape[0])
    rounds, by_block = host_costs.all_rounds(G.nnz), np.inf
    if sparse_gram.is_unbanded(situation):
        core -= gram.block.sum()
        by_block = host_costs.one_round(G.nnz, elimination.products(G, gram.block)) + _core_seconds(situation, core)
    if by_block <= rounds:
        return by_block
    if gram.band.width <= _SOLID * n ** (2 / 3):
        taken = _TAKEN_OF_A_MESH * min(_MESH_DEGREE * n / G.nnz, 1)
        return min(by_block, rounds + _core_seconds(situation, (1 - taken) * core))
    core = min(_CORE * gram.band.width, core)
    worth_a_try = _core_seconds(situation, core / _DOUBT) < np.inf and core < n / 2
    return min(
        by_block, rounds + min(_core_seconds(situation, core), _ODDS_AGAINST * rounds if worth_a_try else np.inf)
    )


def _room(situation: Situation) -> float:
    return max(_SHARE * situation.run.matrix.entries, _ENTRIES)


def _least_pivot(situation: Situation, gram: SparseGram) -> float:
    """Errors in the Gram matrix raise a dependent column's pivot by at most about m times their size."""
    return max(_LEAST_PIVOT, gram.rounding * situation.run.matrix.m)


def _eliminate(situation: Situation, gram: SparseGram, kept: _Kept) -> None:
    damp, scale = situation.inner_damp, ratio(1.0, situation.column_norms[0])
    G = gram.plus((situation.run.matrix.column_damp[0] * scale) ** 2) if damp else gram.G
    kept.rounds, kept.core = elimination.eliminate(G, gram.block, _least_pivot(situation, gram), _room(situation))


@dataclass(frozen=True)
class _Inverse:
    """On scaled vectors of `space`. The dependent columns get zeros."""

    space: Backend
    factor: elimination.BlockFactor

    def __call__(self, scaled: Array) -> Array:
        return self.space.put(self.factor.solve(self.space.get(scaled)[0].T).T[None])


def _build(situation: Situation, gram: SparseGram, kept: _Kept) -> Factorization | None:
    core = pivoted.factor(kept.core.toarray(), _least_pivot(situation, gram))
    kept.built = _certified(situation, elimination.BlockFactor(kept.rounds or [], core), gram.rounding)
    kept.failed, kept.core = kept.built is None, None
    return kept.built


def _certified(situation: Situation, factor: elimination.BlockFactor, rounding: float) -> Factorization | None:
    """The factor with its bound, its rank and its null space. None unless rounding leaves all three clear."""
    run, matrix, norms, damp = situation.run, situation.run.matrix, situation.column_norms, situation.inner_damp
    scale, random = ratio(1.0, norms[0]), generator(situation.setup.seed, Stream.PROBE)

    def trace_with(weights: Host | float) -> float:
        probes = (random.standard_normal((matrix.n, _PROBES)).T * weights).T
        return float((probes * factor.solve(probes)).sum()) / _PROBES

    trace, error = trace_with(1.0), 2 * rounding + EPS * (8 + matrix.n / 32)  # of the sums and the factor, at worst
    defect, steepest = error * _UNDERRATED * trace, np.sqrt(1 + _UNDERRATED * abs(trace))  # 1 / σ, at most
    if not (0 <= defect <= LARGEST_DEFECT and steepest * least_proved(matrix) < 1):
        return None
    amplification, nullity = np.sqrt(2 * trace), factor.nullity
    rank = np.array([np.count_nonzero(scale) - nullity if shows_rank(steepest, damp * scale.max(), 1.0) else -1])
    omitted = trace_with(situation.omitted_damp * scale) if situation.omitted_damp else 0.0
    if hides_rank(matrix, rank, amplification).any() or (nullity and damp) or omitted > _MOST_OMITTED:
        return None
    null_space: NullSpace | SparseNullSpace | None = NullSpace.of(run.space, norms, None)
    likely = error / WORST_OVER_LIKELY
    if nullity:
        vectors = partial(factor.null_vectors, room=_room(situation))
        dependence = echelon.Dependence(vectors, factor.solve, min(error * trace, _LARGEST_NOISE), NULL * steepest)
        if (found := echelon.null_space(run, dependence, scale, random)) is None:
            return None
        null_space, likely = found[0], likely + found[1]
    conditioning = Conditioning(matrix.m, matrix.n, amplification, (1 - defect) ** -0.5)
    return Factorization(
        "schur", ErrorBound(run.space.put(norms), None, conditioning, _Inverse(run.space, factor)), 0.0,
        gram_error=exact_error(likely, amplification), conclusive=True, on_host=True, null_space=null_space,
        enters_null_space=bool(nullity), rank=rank, omitted=omitted,
    )  # fmt: skip
