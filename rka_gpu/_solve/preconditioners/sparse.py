"""The sparse Cholesky factor of the Gram matrix: for chains, grids and networks, on which iterating is slow.

It is bought in stages, each of which sharpens the price of the rest: the Gram matrix, an order of elimination, and
the factor. So nothing large is allocated before its size is known. The Gram matrix is shifted by its own rounding
error, so that a singular one has a factor too; the probes then find what the shift hides.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._inputs.matrix import Matrix
from ...backends import cholesky
from ...backends.base import Array, Host
from ...backends.linalg import EPS, ratio
from ...backends.pairs import MOST_COLUMNS
from .. import probe
from ..bounds import Conditioning, ErrorBound
from ..evidence import Inquiry
from ..rank import NullSpace
from ..situation import Offer, Situation
from . import complement, fill, patience
from .base import Preconditioner, exact_error
from .splitting import Shifted

#: At best, this many rows share a pair of columns, and a column meets this many others that matter.
_SHARED, _USUAL_DEGREE = 16, 7
#: Once its degree has been seen, at least this share of that matters.
_MATTERING = 0.5
#: If rows reach over more than one in this many columns, the Gram matrix is formed at odds of one in the second number;
#: unless no more than the third can meet in a column, on average.
_FAR, _ODDS_AGAINST, _THIN = 8, 4, 16
#: The solves, the sweeps and the calls that the probes and the loop take with a factor.
_SOLVES, _SWEEPS, _CALLS = 10, 12, 80
#: A graph is flat if the square of its band's width is within this many times n.
_FLAT = 2
#: For any other graph the guess at the fill is a lower bound, and the price is this many times higher.
_UNSURE = 2
#: The Gram matrix may have this share of A's entries, or this many.
_GRAM_SHARE, _GRAM_ENTRIES = 0.3, 1 << 24
#: It is not begun if this many of its rows foretell this many times too many entries.
_SAMPLED_COLUMNS, _HOPELESS = 8, 4
#: The shift, in eps times the Gram matrix's largest row sum.
_SHIFT = 16
#: The probes take two or three steps, and one more for each singular value that the shift hides.
_MOST_STEPS = 200


def _factor_seconds(situation: Situation, order: cholesky.Order) -> float:
    costs, n = situation.costs, situation.run.matrix.n
    loop = _SOLVES * fill.solve_seconds(order, n, costs.k) + _SWEEPS * costs.bare_step + _CALLS * costs.speeds.call
    return situation.shared(fill.factor_seconds(order, n)) + loop


def _by_degree_seconds(situation: Situation, entries: float, width: float) -> float:
    ordering = situation.shared(fill.order_seconds(entries, width))
    return ordering + _factor_seconds(situation, fill.guessed(entries, width))


def _most_entries(situation: Situation) -> float:
    (pairs, reach), matrix = situation.profile, situation.run.matrix
    return min(2 * (pairs - matrix.entries) + matrix.n, matrix.n * (2.0 * reach + 1))


def _unformed_seconds(situation: Situation) -> float:
    """Rows often share their pairs, so this is the price of the best case, until some rows show a worse one."""
    matrix, (pairs, reach), n = situation.run.matrix, situation.profile, situation.run.matrix.n
    seen = n * situation.setup.built.get("degree", 0)
    entries = min(most := _most_entries(situation), max(matrix.entries, pairs / _SHARED, seen))
    band = cholesky.Order(None, n * (reach + 1.0), n * (reach + 1.0) ** 2, reach + 1)
    meshed = min(entries, max(_USUAL_DEGREE * n, _MATTERING * seen))
    rest = min(_factor_seconds(situation, band), _by_degree_seconds(situation, meshed, min(reach, n**0.5)))
    forming = situation.shared(situation.costs.pairs(pairs) + fill.BY_BAND * entries)
    if not _FAR * reach > n:
        return forming + rest
    if most <= _THIN * n:  # its band will tell both the fill and the steps, which makes it worth a stall of the probes
        return forming + min(rest, patience.steps_seconds(situation, patience.USUAL_STEPS))
    return forming + max(rest, _ODDS_AGAINST * forming)


def offers(situation: Situation) -> Iterator[Offer]:
    matrix, built, once = situation.run.matrix, situation.setup.built, situation.setup.once
    if not matrix.sparse or not 1 < matrix.n <= MOST_COLUMNS or not (situation.iterates or "sparse gram" in built):
        return
    if built.get("complement") and "schur" not in built and complement.next_stage(situation):
        return  # that is what this factor would begin with
    if situation.beyond_probes and ("sparse gram" in built or not complement.takes_gram(situation)):
        return  # only the Gram matrix is of use then, to be peeled
    most, n = fill.most(matrix.entries), matrix.n

    def stage(name: str, seconds: float, passes: float, build: Callable[[], Any]) -> Offer:
        return Offer(
            name,
            None,
            seconds,
            passes,
            lambda: found if isinstance(found := once(name, build), Preconditioner) else None,
        )

    if "sparse gram" not in built:
        seconds = _unformed_seconds(situation)
        yield Offer("sparse gram", None, seconds, 2 + _SWEEPS, partial(_begin, situation, seconds))
    elif gram := built["sparse gram"]:
        orders = [order for order in (gram.band, built.get("order")) if order and order.fill <= most]
        flat = gram.band.fill <= most and gram.width**2 <= _FLAT * n and not cholesky.dense_columns(gram.S).any()
        if flat:  # the band already bounds the fill, and a separate order would only cost time
            orders.append(fill.guessed(gram.S.nnz, gram.width))
        prices = [(_factor_seconds(situation, order), number) for number, order in enumerate(orders)]
        if prices:
            seconds, number = min(prices)
            seconds = _factor_seconds(situation, cholesky.Order(None, 0, 0)) if built.get("cholesky") else seconds
            yield stage("cholesky", seconds, _SWEEPS, partial(_build, situation, gram, orders[number]))
        if not flat and "order" not in built and "cholesky" not in built:
            flops = 1e10 * fill.order_seconds(gram.S.nnz, gram.width)
            order = partial(cholesky.by_degree, gram.S, most, matrix.space.compiled(cholesky.count_fill), flops)
            yield stage("order", _UNSURE * _by_degree_seconds(situation, gram.S.nnz, gram.width), _SWEEPS, order)


def _usual_degree(matrix: Matrix, scale: Host) -> float:
    """The median number of entries in a few rows of the Gram matrix, which one sweep gives."""
    columns = (2 * np.arange(_SAMPLED_COLUMNS) + 1) * matrix.n // (2 * _SAMPLED_COLUMNS)
    units = np.zeros((1, _SAMPLED_COLUMNS, matrix.n), matrix.op.work)
    units[0, np.arange(_SAMPLED_COLUMNS), columns] = scale[0, columns]
    rows = matrix.sweep(matrix.space.put(units), None, matrix.weights).gradient
    return float(np.median(np.count_nonzero(matrix.space.get(rows), axis=2)))


def _begin(situation: Situation, quoted: float) -> None:
    """Form the Gram matrix, unless a few of its rows show that another offer is cheaper. This one then stays open."""
    matrix, setup, possible = situation.run.matrix, situation.setup, _most_entries(situation)
    most = max(_GRAM_SHARE * matrix.entries, _GRAM_ENTRIES)
    if possible > (_THIN * matrix.n if _FAR * situation.profile.reach > matrix.n else _HOPELESS * most):
        degree = setup.once("degree", lambda: _usual_degree(matrix, ratio(1.0, situation.damped_norms)))
        if degree * matrix.n > _HOPELESS * most:
            setup.built["sparse gram"] = None
        elif _unformed_seconds(situation) > max(quoted, situation.patience * situation.costs.bare_step):
            situation.reopened["sparse gram"] = None
            return
    setup.once("sparse gram", partial(_gram, situation, most))


def _gram(situation: Situation, most: float) -> Shifted | None:
    matrix, norms = situation.run.matrix, situation.damped_norms
    G = matrix.sparse_gram(scale := ratio(1.0, norms), most)
    if G is None or not np.isfinite(G.data).all():
        return None
    sizes = type(G)((abs(G.data), G.indices, G.indptr), G.shape)  # abs(G) would sort and copy the indices
    shift = _SHIFT * EPS * max((sizes @ np.ones(matrix.n)).max(), 1)
    return Shifted.of(G, shift, np.where(norms > 0, (matrix.damp[0] * scale) ** 2, 1)[0])


@dataclass(frozen=True)
class _Inverse:
    """The factor's solve on arrays of `space`, between two projections if there is a null space."""

    matrix: Matrix
    factor: Callable[[Host], Host]
    clear: Callable[[Array], Array] | None = None

    def __call__(self, scaled: Array) -> Array:
        space, clear = self.matrix.space, self.clear or (lambda v: v)
        return clear(space.put(self.matrix.group.from_first(self.factor(space.get(clear(scaled))[0]))[None]))


def _build(situation: Situation, gram: Shifted, order: cholesky.Order) -> Preconditioner | None:
    run, norms = situation.run, situation.damped_norms
    matrix, factor = run.matrix, cholesky.factor(gram.S, order)
    if any(matrix.group.share(factor is None)) or factor is None:
        return None
    run.monitor.enter("sparse gram")
    scale, inverse = run.space.put(ratio(1.0, norms)[:, None, :]), _Inverse(matrix, factor)

    def precondition(gradient: Array) -> Array:
        return scale * inverse(scale * gradient)

    inquiry = Inquiry(situation, norms, precondition, (gram.shift / 2) ** 0.5)
    evidence = inquiry.pursue(np.inf, _MOST_STEPS, lambda involved: np.inf)
    if evidence is None or (evidence.spanned and not evidence.spanned.null_space):
        return None
    null_space, error = evidence.spanned and evidence.spanned.null_space, gram.shift
    if evidence.spanned and null_space:
        inverse, involved = _Inverse(matrix, factor, null_space.clear), norms[0, evidence.spanned.involved]
        error += probe.NULL * involved.max() / involved.min()  # removing the null part of a step disturbs the fit
    amplification = 2 * probe.amplification(run, precondition, scale, inquiry.draw(probe.PROBES))
    if not evidence._replace(slack=evidence.slack * amplification).clears_cut(run):
        return None
    conditioning = Conditioning(matrix.m, matrix.n, amplification, 2 * evidence.slack)
    return Preconditioner(
        "sparse gram", ErrorBound(run.space.put(norms), None, conditioning, inverse), 0.0,
        gram_error=exact_error(error, amplification), conclusive=True,
        null_space=null_space or NullSpace.of(run.space, norms, None), strays=bool(null_space), rank=evidence.rank,
    )  # fmt: skip
