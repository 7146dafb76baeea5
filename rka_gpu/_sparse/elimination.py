"""Block elimination in a real, sparse, semidefinite matrix, such as the Gram matrix of a table of dummy variables.

A *block* is a set of columns of which no two share an entry, such as the dummies of one category. With it first,

    S = [D  B]    and    S⁻¹ = [D⁻¹ 0] + E (C − BᵀD⁻¹B)⁻¹ Eᵀ,    E = [−D⁻¹B]
        [Bᵀ C]                 [0   0]                               [  I  ]

where D is diagonal. So a *round*, which eliminates one block, takes only sparse products. The next round does the same
to the Schur complement C − BᵀD⁻¹B. What the rounds leave is the *core*, which gets a dense factor with pivoting.

The block is a large independent set in the graph of S, so the columns may be in any order.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..backends.linalg import Host, ratio
from .pivoted import PivotedFactor, drop_small

#: A column that is adjacent to more than this share of the others joins no block: the dense core eliminates it faster.
_MAX_DEGREE_SHARE = 1 / 8
#: The number of Sinkhorn steps that set the columns' priorities.
_SINKHORN_STEPS = 6
#: The number of iterations of Luby's algorithm. Each one adds columns to the block.
_LUBY_ITERATIONS = 3
#: The cost of a round for each entry of the matrix, in flops of a dense factorisation.
_FLOPS_AN_ENTRY = 500
#: The fixed cost of a round, in flops of a dense factorisation.
_FLOPS_A_ROUND = 2.5e7
#: The rounds end once one would take less than this share of the columns.
_LEAST_SHARE = 0.02


class Round(NamedTuple):
    """The elimination of one block from an n × n matrix, with the columns in their original order."""

    inverse_diagonal: Host  # (n,): D⁻¹ in the block, and 0 elsewhere
    E: Any  # CSR, (n, columns left)
    dependent: Host  # the indices of the block's columns whose pivots have vanished


def _priorities(S: Any, random: np.random.Generator) -> Host:
    """Return each column's priority for the block: Sinkhorn's scaling, which makes the graph of S doubly stochastic.

    The scaling is large for a column with few neighbours. Where two categories cross, it also grows on the one with
    more levels, so that the block is all of that category and not a poor mix of both.
    """
    n = S.shape[0]
    graph = type(S)((1.0 * (S.indices != np.arange(n).repeat(np.diff(S.indptr))), S.indices, S.indptr), S.shape)
    scaling = np.ones(n)
    for _ in range(_SINKHORN_STEPS):
        scaling = np.sqrt(ratio(scaling, graph @ scaling))
    return scaling * random.uniform(1, 1.1, n)  # the noise breaks ties


def block_of(S: Any) -> Host:
    """Return a mask of a large independent set of columns of the CSR matrix S, found by Luby's algorithm."""
    counts = np.diff(S.indptr)
    priority = _priorities(S, np.random.default_rng(0))
    block = counts == 0
    free = ~block & (counts <= _MAX_DEGREE_SHARE * len(counts) + 1)
    for _ in range(_LUBY_ITERATIONS):
        columns = np.flatnonzero(free)
        if not len(columns):
            break
        # A free column joins the block if no free neighbour has a higher priority.
        rows = S[columns]
        rivals = np.where(free, priority, -1.0)
        best_rival = np.maximum.reduceat(rivals.take(rows.indices), rows.indptr[:-1])
        chosen = columns[best_rival <= priority[columns]]
        block[chosen] = True
        free[chosen] = False
        free[S[chosen].indices] = False
    if block.all():  # the core needs a column
        block[0] = False
    return block


def product_terms(S: Any, block: Host) -> float:
    """Return about how many multiplications BᵀD⁻¹B takes, which also bounds its number of entries."""
    return float(np.square(np.diff(S.indptr)[block], dtype=float).sum())


def _round(S: Any, block: Host, least_pivot: float) -> tuple[Round, Any]:
    """Eliminate the columns in the mask `block`. Return the round and the Schur complement."""
    from scipy.sparse import diags_array, eye_array, hstack, vstack

    first, rest = np.flatnonzero(block), np.flatnonzero(~block)
    diagonal = S.diagonal()
    inverse_diagonal = ratio(1.0 * (block & (diagonal > least_pivot)), diagonal)
    roots = diags_array(np.sqrt(inverse_diagonal[first]))
    half = roots @ S[first][:, rest]  # D^−½ B
    identity = eye_array(len(rest), format="csr")
    places = np.where(block, np.cumsum(block), len(first) + np.cumsum(~block)) - 1  # with the block first
    E = vstack([-roots @ half, identity], format="csr")[places]
    # One product is quicker than a difference, and is symmetric too: each sum has its terms in the same order.
    complement = hstack([S[rest][:, rest], -half.T.tocsr()], format="csr") @ vstack([identity, half], format="csr")
    return Round(inverse_diagonal, E, first[inverse_diagonal[first] == 0]), complement


def eliminate(S: Any, block: Host, least_pivot: float, room: float) -> tuple[list[Round], Any]:
    """Eliminate `block`, and then further blocks, while that saves work. Return the rounds and the sparse core.

    No round is begun whose Schur complement could exceed `room` entries. Pivots below `least_pivot` count as zero.
    """
    rounds: list[Round] = []
    while True:
        n, count = S.shape[0], float(block.sum())
        saved_flops = count * n * n  # in the dense factor of the core
        pays = count >= _LEAST_SHARE * n and saved_flops >= _FLOPS_AN_ENTRY * S.nnz + _FLOPS_A_ROUND
        if not pays or min(S.nnz + product_terms(S, block), (n - count) ** 2) > room:
            return rounds, S
        done, S = _round(S, block, least_pivot)
        rounds.append(done)
        if S.shape[0] ** 3 < _FLOPS_A_ROUND:  # no block could pay, so none is sought
            return rounds, S
        block = block_of(S)


class BlockFactor(NamedTuple):
    """A rank-revealing factor: the rounds of elimination, if any, and the dense factor of their core."""

    rounds: Sequence[Round]
    core: PivotedFactor

    @property
    def nullity(self) -> int:
        return self.core.null.shape[1] + sum(len(each.dependent) for each in self.rounds)

    def solve(self, vectors: Host) -> Host:
        """Solve on the independent columns, for (n, count) vectors. The dependent columns get zeros."""
        if not self.rounds:
            return self.core.solve(vectors)
        inverse_diagonal, E, _ = self.rounds[0]
        return inverse_diagonal[:, None] * vectors + E @ BlockFactor(self.rounds[1:], self.core).solve(E.T @ vectors)

    def null_vectors(self, cut: float, room: float) -> Any:
        """Return a basis of the null space as (n, nullity) columns, which are dense if there were no rounds.

        Otherwise they are CSR, and entries up to `cut` are dropped. None means that they exceed `room` entries.
        """
        from scipy.sparse import csr_array, eye_array, hstack

        Z = csr_array(drop_small(self.core.null, cut)) if self.rounds else self.core.null
        for _, E, dependent in self.rounds[::-1]:
            Z = drop_small(E @ Z, cut)
            if len(dependent):
                Z = hstack([Z, eye_array(E.shape[0], format="csr")[:, dependent]], format="csr")
            if Z.nnz > room:
                return None
        return Z
