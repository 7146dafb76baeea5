"""Block elimination in a real, sparse, semidefinite matrix, such as the Gram matrix of a table of dummy variables.

A block is a set of columns of which no two share an entry, as the levels of one factor do not. With the block first,

    S = [D  B]    and    S⁻¹ = [D⁻¹ 0] + E (C − BᵀD⁻¹B)⁻¹ Eᵀ,    E = [−D⁻¹B]
        [Bᵀ C]                 [0   0]                               [  I  ]

where D is diagonal. So a round takes only sparse products, and the next round does the same to the Schur complement
C − BᵀD⁻¹B. What the rounds leave is the core, which gets a dense factor.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends.linalg import Host, ratio
from .pivoted import PivotedFactor, above

#: A column that meets more than this share of the others is eliminated sooner in the dense core.
_FULLEST = 1 / 8
#: The steps of the balancing, and the rounds of Luby's algorithm.
_BALANCING_STEPS, _LUBY_ROUNDS = 6, 3
#: A round costs as much as this many flops of a dense factor for each entry, and this many in all.
_FLOPS_AN_ENTRY, _FLOPS_A_ROUND = 500, 2.5e7
#: The rounds end once one would take less than this share of the columns.
_LEAST_SHARE = 0.02


class Round(NamedTuple):
    inverse_diagonal: Host  # D⁻¹ in the block, and 0 elsewhere
    E: Any
    dependent: Host  # the block's columns that earlier rounds left nothing of


def _preference(S: Any, random: np.random.Generator) -> Host:
    """The scaling that would make the graph of S doubly stochastic, after a few of Sinkhorn's steps.

    It is large for a column with few neighbours. Where two factors cross, it also grows on the one with more levels,
    so that the block is all of that factor and not a poor mix of both.
    """
    n = S.shape[0]
    graph = type(S)((1.0 * (S.indices != np.arange(n).repeat(np.diff(S.indptr))), S.indices, S.indptr), S.shape)
    scaling = np.ones(n)
    for _ in range(_BALANCING_STEPS):
        scaling = np.sqrt(ratio(scaling, graph @ scaling))
    return scaling * random.uniform(1, 1.1, n)  # which breaks ties


def block_of(S: Any) -> Host:
    """A mask of many columns of a CSR matrix, no two of which meet: an independent set, by Luby's algorithm."""
    counts, preference = np.diff(S.indptr), _preference(S, np.random.default_rng(0))
    block = counts == 0
    free = ~block & (counts <= _FULLEST * len(counts) + 1)
    for _ in range(_LUBY_ROUNDS):
        if not len(columns := np.flatnonzero(free)):
            break
        rows, rivals = S[columns], np.where(free, preference, -1.0)
        won = columns[np.maximum.reduceat(rivals.take(rows.indices), rows.indptr[:-1]) <= preference[columns]]
        block[won], free[won], free[S[won].indices] = True, False, False
    block[0] &= not block.all()
    return block


def products(S: Any, block: Host) -> float:
    """The terms of BᵀD⁻¹B."""
    return float(np.square(np.diff(S.indptr)[block], dtype=float).sum())


def _round(S: Any, block: Host, least: float) -> tuple[Round, Any]:
    from scipy.sparse import diags_array, eye_array, hstack, vstack

    first, rest, diagonal = np.flatnonzero(block), np.flatnonzero(~block), S.diagonal()
    inverse_diagonal = ratio(1.0 * (block & (diagonal > least)), diagonal)
    roots = diags_array(np.sqrt(inverse_diagonal[first]))
    half, identity = roots @ S[first][:, rest], eye_array(len(rest), format="csr")
    places = np.where(block, np.cumsum(block), len(first) + np.cumsum(~block)) - 1
    E = vstack([-roots @ half, identity], format="csr")[places]
    # One product is quicker than a difference, and is symmetric too: each sum has its terms in the same order.
    complement = hstack([S[rest][:, rest], -half.T.tocsr()], format="csr") @ vstack([identity, half], format="csr")
    return Round(inverse_diagonal, E, first[inverse_diagonal[first] == 0]), complement


def eliminate(S: Any, block: Host, least: float, room: float) -> tuple[list[Round], Any]:
    """The rounds that pay, from that block on, and the core, within `room` entries. Pivots below `least` count as 0."""
    rounds: list[Round] = []
    while True:
        n, count = S.shape[0], float(block.sum())
        pays = count >= _LEAST_SHARE * n and count * n * n >= _FLOPS_AN_ENTRY * S.nnz + _FLOPS_A_ROUND
        if not pays or min(S.nnz + products(S, block), (n - count) ** 2) > room:
            return rounds, S
        done, S = _round(S, block, least)
        rounds.append(done)
        if S.shape[0] ** 3 < _FLOPS_A_ROUND:
            return rounds, S
        block = block_of(S)


class BlockFactor(NamedTuple):
    """A factor that shows the rank: any rounds, and the factor of their core."""

    rounds: Sequence[Round]
    core: PivotedFactor

    @property
    def nullity(self) -> int:
        return self.core.null.shape[1] + sum(len(each.dependent) for each in self.rounds)

    def solve(self, vectors: Host) -> Host:
        """The inverse on the independent columns, for (n, count) vectors. The other columns get zeros."""
        if not self.rounds:
            return self.core.solve(vectors)
        inverse_diagonal, E, _ = self.rounds[0]
        return inverse_diagonal[:, None] * vectors + E @ BlockFactor(self.rounds[1:], self.core).solve(E.T @ vectors)

    def null_vectors(self, cut: float, room: float) -> Any:
        """(n, nullity). After rounds they are CSR, without their entries up to `cut`; None beyond `room` entries."""
        from scipy.sparse import csr_array, eye_array, hstack

        Z = csr_array(above(self.core.null, cut)) if self.rounds else self.core.null
        for _, E, dependent in self.rounds[::-1]:
            Z = above(E @ Z, cut)
            if len(dependent):
                Z = hstack([Z, eye_array(E.shape[0], format="csr")[:, dependent]], format="csr")
            if Z.nnz > room:
                return None
        return Z
