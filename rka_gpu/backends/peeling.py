"""Peeling a real, sparse, semidefinite matrix: eliminating at once columns that meet few others, and not each other.

A few such rounds leave a small, well-connected core of a network. SuperLU takes several times as long to order it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .linalg import Host, ratio
from .semidefinite import Split, above

#: A round draws on this share of the columns, the sparsest, and on none that meets more than the second share.
_SPARSEST, FULLEST = 0.6, 1 / 8
#: It looks this many times for columns that meet no chosen one.
_LOOKS = 3
#: It costs as much as this many flops of a dense factor for each entry, and this many in all.
_FLOPS_AN_ENTRY, _FLOPS_A_ROUND = 500, 2.5e7
#: The rounds end once one would take less than this share of the columns.
_LEAST_SHARE = 0.02


class Round(NamedTuple):
    """The inverse is diag(inside) + E R⁻¹ Eᵀ, where R is what the round leaves."""

    inside: Host
    E: Any
    dependent: Host  # the columns that earlier rounds left nothing of


def _apart(S: Any, random: np.random.Generator) -> Host:
    """Sparse columns of which no two meet. Among neighbours the sparsest wins."""
    n, counts = S.shape[0], np.diff(S.indptr)
    places = counts.astype(np.int64) * n + random.permutation(n)
    chosen = counts == 0
    free = ~chosen & (counts <= min(np.quantile(counts, _SPARSEST), FULLEST * n + 1))
    for _ in range(_LOOKS):
        if not len(columns := np.flatnonzero(free)):
            break
        rows, rivals = S[columns], np.where(free, places, np.iinfo(np.int64).max)
        won = columns[np.minimum.reduceat(rivals.take(rows.indices), rows.indptr[:-1]) >= places[columns]]
        chosen[won], free[won], free[S[won].indices] = True, False, False
    return chosen


def _eliminated(S: Any, chosen: Host, least: float) -> tuple[Round, Any]:
    from scipy.sparse import diags_array, eye_array, hstack, vstack

    first, rest, diagonal = np.flatnonzero(chosen), np.flatnonzero(~chosen), S.diagonal()
    inside = ratio(1.0 * (chosen & (diagonal > least)), diagonal)
    roots = diags_array(np.sqrt(inside[first]))
    half = roots @ S[first][:, rest]
    places = np.where(chosen, np.cumsum(chosen), len(first) + np.cumsum(~chosen)) - 1
    E = vstack([-roots @ half, same := eye_array(len(rest), format="csr")], format="csr")[places]
    # One product is quicker than a difference, and is symmetric too: each sum has its terms in the same order.
    left = hstack([S[rest][:, rest], -half.T.tocsr()], format="csr") @ vstack([same, half], format="csr")
    return Round(inside, E, first[inside[first] == 0]), left


def peel(S: Any, least: float, room: float) -> tuple[list[Round], Any]:
    """The rounds that pay, and what they leave, within `room` entries. Columns with pivots below `least` depend."""
    rounds: list[Round] = []
    random = np.random.default_rng(0)
    while True:
        n, chosen = S.shape[0], _apart(S, random)
        chosen[0] &= not chosen.all()
        count, fill = chosen.sum(), np.square(np.diff(S.indptr)[chosen], dtype=float).sum()
        pays = count >= _LEAST_SHARE * n and float(count) * n * n >= _FLOPS_AN_ENTRY * S.nnz + _FLOPS_A_ROUND
        if not pays or min(S.nnz + fill, n * n) > room:
            return rounds, S
        done, S = _eliminated(S, chosen, least)
        rounds.append(done)


class Peeled(NamedTuple):
    """A `Split` of a matrix: any rounds, and that of the core which they leave."""

    rounds: Sequence[Round]
    core: Split

    @property
    def size(self) -> int:
        return len(self.rounds[0].inside if self.rounds else self.core.null)

    @property
    def nullity(self) -> int:
        return self.core.null.shape[1] + sum(len(each.dependent) for each in self.rounds)

    def solve(self, vectors: Host) -> Host:
        if not self.rounds:
            return self.core.solve(vectors)
        inside, E, _ = self.rounds[0]
        return inside[:, None] * vectors + E @ Peeled(self.rounds[1:], self.core).solve(E.T @ vectors)

    def null(self, cut: float, room: float) -> Any:
        """After rounds they are CSR, without their entries up to `cut`, and None if more than `room` are left."""
        from scipy.sparse import csr_array, eye_array, hstack

        Z = csr_array(above(self.core.null, cut)) if self.rounds else self.core.null
        for _, E, dependent in self.rounds[::-1]:
            Z = hstack([above(E @ Z, cut), eye_array(E.shape[0], format="csr")[:, dependent]], format="csr")
            if Z.nnz > room:
                return None
        return Z
