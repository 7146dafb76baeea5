"""The sparse Cholesky factor of the Gram matrix: for chains, grids and networks, on which iterating is slow.

The Gram matrix is shifted by its own rounding error, so that a singular one has a factor too. Probes then find what
the shift hides.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._inputs.matrix import Matrix
from ..._sparse import cholesky, ordering
from ..._sparse.ordering import Order
from ...backends.base import Array, Host
from ...backends.linalg import ratio
from .. import host_costs, sparse_gram
from ..costs import PROBES
from ..error_bound import Conditioning, ErrorBound
from ..factorization import Factorization, exact_error
from ..rank import probe
from ..rank.cut import NullSpace
from ..rank.evidence import Probes
from ..situation import Offer, Preparation, Situation
from ..sparse_gram import SparseGram

#: At best, a column meets this many others that add to the fill; but at least this share of those that it is seen to.
_USUAL_DEGREE, _MATTERING = 7, 0.5
#: The solves, the sweeps and the calls that the probes and the loop take with a factor.
_SOLVES, _SWEEPS, _CALLS = 10, 12, 80
#: A graph is flat if the square of its band's width is within this many times n.
_FLAT = 2
#: For any other graph the guess at the fill is a lower bound, and the price is this many times higher.
_UNSURE = 2
#: The probes take two or three steps, and one more for each singular value that the shift hides.
_MOST_STEPS = 200


@dataclass
class _Kept:
    ordered: bool = False
    order: Order | None = None  # by minimum degree; None if its fill does not fit
    built: Factorization | None = None
    failed: bool = False


def _factor_seconds(situation: Situation, order: Order) -> float:
    costs, n = situation.costs, situation.run.matrix.n
    loop = _SOLVES * host_costs.sparse_solve(order, n, costs.k) + _SWEEPS * costs.bare_step + _CALLS * costs.speeds.call
    return situation.shared(host_costs.sparse_factor(order, n)) + loop


def _by_degree_seconds(situation: Situation, entries: float, width: float) -> float:
    seconds = situation.shared(host_costs.ordering(entries, width))
    return seconds + _factor_seconds(situation, host_costs.guessed_order(entries, width))


def _best_seconds(situation: Situation, entries: float, seen: float) -> float:
    """Before the Gram matrix is formed: the price for a band as wide as the rows reach, or for a flat grid."""
    reach, n = situation.profile.reach, situation.run.matrix.n
    band = Order(None, n * (reach + 1.0), n * (reach + 1.0) ** 2, reach + 1)
    meshed = min(entries, max(_USUAL_DEGREE * n, _MATTERING * seen))
    return min(_factor_seconds(situation, band), _by_degree_seconds(situation, meshed, min(reach, n**0.5)))


def offers(situation: Situation) -> Iterator[Offer | Preparation]:
    matrix = situation.run.matrix
    if not matrix.sparse or (kept := situation.kept(_Kept)).failed or situation.setup.beyond_probes:
        return
    if kept.built:
        yield Offer("cholesky", _factor_seconds(situation, Order(None, 0, 0)), _SWEEPS, lambda: kept.built)
    elif gram := sparse_gram.formed(situation):
        yield from _by_orders(situation, gram, kept)
    elif situation.iterates:
        yield from sparse_gram.study(situation, "cholesky", partial(_best_seconds, situation))


def _by_orders(situation: Situation, gram: SparseGram, kept: _Kept) -> Iterator[Offer | Preparation]:
    (band, width, _), G, most = gram.band, gram.G, ordering.most_fill(situation.run.matrix.entries)
    orders = [order for order in (band, kept.order) if order and order.fill <= most]
    if band.fill <= most and width**2 <= _FLAT * G.shape[0] and not ordering.dense_columns(G).any():
        orders.append(host_costs.guessed_order(G.nnz, width))  # the band bounds the fill, so no count is needed
    elif not kept.ordered:
        seconds = _UNSURE * _by_degree_seconds(situation, G.nnz, width)
        yield Preparation("cholesky", seconds, _SWEEPS, partial(_order, gram, kept, most))
    if orders:
        order = min(orders, key=partial(_factor_seconds, situation))
        yield Offer(
            "cholesky", _factor_seconds(situation, order), _SWEEPS, partial(_build, situation, gram, kept, order)
        )


def _order(gram: SparseGram, kept: _Kept, most: float) -> None:
    flops = 1e10 * host_costs.ordering(gram.G.nnz, gram.band.width)
    kept.order, kept.ordered = ordering.by_degree(gram.G, most, flops), True


@dataclass(frozen=True)
class _Inverse:
    """The factor's solve on arrays of `space`, between two projections if there is a null space."""

    matrix: Matrix
    factor: Callable[[Host], Host]
    clear: Callable[[Array], Array] | None = None

    def __call__(self, scaled: Array) -> Array:
        space, clear = self.matrix.space, self.clear or (lambda v: v)
        return clear(space.put(self.matrix.group.from_first(self.factor(space.get(clear(scaled))[0]))[None]))


def _build(situation: Situation, gram: SparseGram, kept: _Kept, order: Order) -> Factorization | None:
    kept.built = _certified(situation, gram, order)
    kept.failed = kept.built is None
    return kept.built


def _certified(situation: Situation, gram: SparseGram, order: Order) -> Factorization | None:
    """The factor with its bound and its null space. None if it fails, or if the probes cannot span that."""
    run, matrix, norms = situation.run, situation.run.matrix, situation.column_norms
    factor = cholesky.factor(gram.plus(gram.rounding + ratio(matrix.column_damp[0], norms[0]) ** 2), order)
    if any(matrix.group.share(factor is None)) or factor is None:
        return None
    run.monitor.enter("cholesky", on_host=True)
    scale, inverse = run.space.put(ratio(1.0, norms)[:, None, :]), _Inverse(matrix, factor)

    def precondition(gradient: Array) -> Array:
        return scale * inverse(scale * gradient)

    probes = Probes(situation, norms, precondition, (gram.rounding / 2) ** 0.5)
    evidence = probes.pursue(np.inf, _MOST_STEPS, lambda involved: np.inf)
    if evidence is None or (evidence.spanned and not evidence.spanned.null_space):
        return None
    null_space, error = evidence.spanned and evidence.spanned.null_space, gram.rounding
    if evidence.spanned and null_space:
        inverse, involved = _Inverse(matrix, factor, null_space.clear), norms[0, evidence.spanned.involved]
        error += probe.NULL * involved.max() / involved.min()  # removing the null part of a step disturbs the fit
    amplification = 2 * probe.amplification(run, precondition, scale, probes.draw(PROBES))
    if not evidence._replace(slack=evidence.slack * amplification).clears_cut(run):
        return None
    conditioning = Conditioning(matrix.m, matrix.n, amplification, 2 * evidence.slack)
    return Factorization(
        "cholesky", ErrorBound(run.space.put(norms), None, conditioning, inverse), 0.0,
        gram_error=exact_error(error, amplification), conclusive=True, on_host=True,
        null_space=null_space or NullSpace.of(run.space, norms, None), enters_null_space=bool(null_space),
        rank=evidence.rank,
    )  # fmt: skip
