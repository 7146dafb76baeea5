"""The sparse Cholesky factor of the Gram matrix: for chains, splines, grids and networks, on which iterating is slow.

The Gram matrix is shifted by its own rounding error, so that a singular one has a factor too. The random probes of
`rank/probe.py` then give the error bound, and find what the shift hides.

The *fill* is the number of entries in the factor. A row's *reach* is how far apart its columns lie.
An *offer* names a *price*: the predicted seconds to finish the call with this preconditioner. A *preparation* is work
that has to come first.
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

#: The best case that is priced has this many entries in a column of the Gram matrix that add to the fill.
_USUAL_DEGREE = 7
#: At least this share of the entries that sampled rows of the Gram matrix have shown are taken to add to the fill.
_FILLING_SHARE = 0.5
#: The number of solves with the factor that the probes and the loop are priced at.
_SOLVES = 10
#: The number of passes over A that they are priced at.
_SWEEPS = 12
#: The number of calls to the back end that they are priced at.
_CALLS = 80
#: A graph is flat, like a planar grid, if the square of its band's width is within this many times n.
_FLAT = 2
#: For any other graph the guess at the fill is a lower bound, and the price is this many times higher.
_UNSURE = 2
#: The most steps for the probes. They take two or three, and one more for each singular value that the shift hides.
_MOST_STEPS = 200
#: The flops in a predicted second, which tell whether an ordering runs so long that it has to allow for Ctrl-C.
_FLOPS_A_SECOND = 1e10


@dataclass
class _Kept:
    """How far the work on this A has got."""

    ordered: bool = False  # whether minimum degree has been run
    order: Order | None = None  # by minimum degree; None if its fill does not fit
    built: Factorization | None = None
    failed: bool = False


def _factor_seconds(situation: Situation, order: Order) -> float:
    """Return the price of factoring in the given order, and of the probes and the loop after that."""
    costs, n = situation.costs, situation.run.matrix.n
    loop = _SOLVES * host_costs.sparse_solve(order, n, costs.k) + _SWEEPS * costs.bare_step + _CALLS * costs.speeds.call
    return situation.amortised(host_costs.sparse_factor(order, n)) + loop


def _by_degree_seconds(situation: Situation, entries: float, width: float) -> float:
    """Guess the price with a minimum degree order, from the Gram matrix's entries and the mean width of its band."""
    seconds = situation.amortised(host_costs.ordering(entries, width))
    return seconds + _factor_seconds(situation, host_costs.guessed_order(entries, width))


def _best_case_seconds(situation: Situation, entries: float, seen: float) -> float:
    """Return the price before the Gram matrix is formed: that for a band as wide as the rows reach, or for a flat grid.

    The Gram matrix is likely to have at least `entries` entries, and a few of its rows have suggested `seen`.
    """
    reach, n = situation.profile.reach, situation.run.matrix.n
    band = Order(None, fill=n * (reach + 1.0), flops=n * (reach + 1.0) ** 2, band=reach + 1)
    grid_entries = min(entries, max(_USUAL_DEGREE * n, _FILLING_SHARE * seen))
    return min(_factor_seconds(situation, band), _by_degree_seconds(situation, grid_entries, min(reach, n**0.5)))


def offers(situation: Situation) -> Iterator[Offer | Preparation]:
    """Yield the next step for a sparse A: forming the Gram matrix, ordering it, or factoring it."""
    if not situation.run.matrix.sparse:
        return
    kept = situation.kept(_Kept)
    if kept.failed or situation.setup.beyond_probes:
        return
    if kept.built:
        no_work = Order(None, fill=0, flops=0)
        yield Offer("cholesky", _factor_seconds(situation, no_work), _SWEEPS, lambda: kept.built)
    elif gram := sparse_gram.formed(situation):
        yield from _offers_by_order(situation, gram, kept)
    elif situation.iteration_competes:
        yield from sparse_gram.preparations(situation, "cholesky", partial(_best_case_seconds, situation))


def _offers_by_order(situation: Situation, gram: SparseGram, kept: _Kept) -> Iterator[Offer | Preparation]:
    """Yield the factor in the cheapest known order whose fill fits, and the search for a better order if one is due."""
    G = gram.G
    band, width, _ = gram.band  # the order that gives a narrow band, and its mean width
    most_fill = ordering.most_fill(situation.run.matrix.entries)
    orders = [order for order in (band, kept.order) if order and order.fill <= most_fill]
    if band.fill <= most_fill and width**2 <= _FLAT * G.shape[0] and not ordering.dense_columns(G).any():
        orders.append(host_costs.guessed_order(G.nnz, width))  # the band bounds the fill, so no count is needed
    elif not kept.ordered:
        seconds = _UNSURE * _by_degree_seconds(situation, G.nnz, width)
        yield Preparation("cholesky", seconds, _SWEEPS, partial(_find_order, gram, kept, most_fill))
    if orders:
        order = min(orders, key=partial(_factor_seconds, situation))
        build = partial(_build, situation, gram, kept, order)
        yield Offer("cholesky", _factor_seconds(situation, order), _SWEEPS, build)


def _find_order(gram: SparseGram, kept: _Kept, most_fill: float) -> None:
    """Find and keep the minimum degree order."""
    flops = _FLOPS_A_SECOND * host_costs.ordering(gram.G.nnz, gram.band.width)
    kept.order = ordering.by_degree(gram.G, most_fill, flops)
    kept.ordered = True


@dataclass(frozen=True)
class _Inverse:
    """The factor's solve, for scaled (1, k, n) vectors. `clear` projects any null space out, before and after."""

    matrix: Matrix
    factor: Callable[[Host], Host]
    clear: Callable[[Array], Array] | None = None

    def __call__(self, scaled: Array) -> Array:
        space = self.matrix.space
        clear = self.clear or (lambda v: v)
        solved = self.matrix.group.from_first(self.factor(space.get(clear(scaled))[0]))
        return clear(space.put(solved[None]))


def _build(situation: Situation, gram: SparseGram, kept: _Kept, order: Order) -> Factorization | None:
    """Build the factor, and keep it or the fact that it has failed."""
    kept.built = _certified(situation, gram, order)
    kept.failed = kept.built is None
    return kept.built


def _certified(situation: Situation, gram: SparseGram, order: Order) -> Factorization | None:
    """Return the factor with its error bound and null space, or None if it fails or the probes leave those in doubt."""
    run, matrix, norms = situation.run, situation.run.matrix, situation.column_norms
    shift = gram.rounding + ratio(matrix.column_damp[0], norms[0]) ** 2
    factor = cholesky.factor(gram.plus(shift), order)
    if any(matrix.group.share(factor is None)) or factor is None:  # all processes give up together
        return None
    run.monitor.enter("cholesky", on_host=True)
    scale = run.space.put(ratio(1.0, norms)[:, None, :])
    inverse = _Inverse(matrix, factor)

    def precondition(gradient: Array) -> Array:
        return scale * inverse(scale * gradient)

    probes = Probes(situation, norms, precondition, least_sigma=(gram.rounding / 2) ** 0.5)
    evidence = probes.pursue(step_budget=np.inf, most_steps=_MOST_STEPS, most_vectors=lambda involved: np.inf)
    if evidence is None or (evidence.spanned and not evidence.spanned.null_space):
        return None
    null_space = evidence.spanned and evidence.spanned.null_space
    error = gram.rounding
    if evidence.spanned and null_space:
        inverse = _Inverse(matrix, factor, null_space.clear)  # `precondition` follows this change
        involved = norms[0, evidence.spanned.involved]
        error += probe.NULL * involved.max() / involved.min()  # removing the null part of a step disturbs the fit
    # The amplification estimates the scaled condition number. It is a random estimate, doubled for a margin.
    amplification = 2 * probe.amplification(run, precondition, scale, probes.draw(PROBES))
    # The slack bounds 1 / σ for the preconditioned A. Times the amplification, it does so for A with unit columns.
    if not evidence._replace(slack=evidence.slack * amplification).clears_cut(run):
        return None

    conditioning = Conditioning(matrix.m, matrix.n, amplification, slack=2 * evidence.slack)
    return Factorization(
        "cholesky",
        ErrorBound(run.space.put(norms), None, conditioning, inverse),
        contraction=0.0,
        gram_error=exact_error(error, amplification),
        conclusive=True,
        on_host=True,
        null_space=null_space or NullSpace.of(run.space, norms, None),
        enters_null_space=bool(null_space),
        rank=evidence.rank,
    )
