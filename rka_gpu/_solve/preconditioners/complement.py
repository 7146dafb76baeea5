"""The stages in which the Schur complement is formed and factored. Each one sharpens the price of the rest.

It is dense if it is small. If the rows of each eliminated column reach few other columns, it may be sparse instead.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...backends import cholesky, select, semidefinite
from ...backends.base import Host
from ...backends.conjugate import Extension, Reduced
from ...backends.linalg import EPS, ratio
from ..situation import Situation
from . import fill

#: The sweeps and the calls that all stages take, beside the products and the factor.
_SWEEPS, _CALLS = 6, 10
#: A product of two entries costs as much as this many bytes, and an entry of a dense S the second number.
_PRODUCT_BYTES, _ENTRY_BYTES = 16, 300
#: The solves of a call, counting the probes of the trace.
_SOLVES = 5
#: A sparse S may have this share of A's entries, or this many. So may its null vectors.
_SHARE, _ENTRIES = 0.5, 1 << 23
#: Before E shows them, its products are taken to be this many times fewer than they could be.
_REPEATED = 4
#: A column is taken to depend on others once its pivot is below this. A has to confirm that.
_LEAST_PIVOT = 1e-10
#: With more columns than this, those that the block explains are left out of S. Its price allows for that from these
#: seconds on.
_FEW_COLUMNS, _WORTH_A_LOOK = 200, 0.005
#: So that a singular sparse S has a factor too. It raises such a pivot by at most about m times as much.
_SHIFT = 32 * EPS


class Stage(NamedTuple):
    seconds: float  # to the end of the call
    key: str  # in `Setup.built`
    build: Callable[[], Any]


class Factored(NamedTuple):
    split: semidefinite.Split
    error: float  # what summing the products of S, and shifting it, add to its errors at worst


class Extended(NamedTuple):
    extension: Extension
    #: A sparse (n, count) matrix with a scaled null vector for each column that the block explains, and S leaves out.
    explained: Any = None


class _Sparse(NamedTuple):
    S: Any
    band: cholesky.Order
    width: float


def _room(situation: Situation) -> float:
    return max(_SHARE * situation.run.matrix.entries, _ENTRIES)


def _dense_seconds(situation: Situation, n: int, products: float) -> float:
    costs, speeds = situation.costs, situation.costs.speeds
    forming = (_PRODUCT_BYTES * products + _ENTRY_BYTES * n * n) / speeds.bytes + n**3 / 3 / speeds.double
    fits = 2 * n * n <= fill.most(situation.run.matrix.entries)  # with the tables that it is summed in
    return situation.shared(forming) + 4 * n * n * costs.k / speeds.double if fits else np.inf


def _sparse_seconds(situation: Situation, n: int, order: cholesky.Order) -> float:
    """It is factored twice: to find the dependent columns, and without them."""
    seconds = situation.shared(2 * fill.factor_seconds(order, n))
    return seconds + _SOLVES * fill.solve_seconds(order, n, situation.costs.k)


def _hoped_seconds(situation: Situation, n: int, products: float) -> float:
    """For a sparse S that is not formed yet. Each product may make an entry, but the factor is hoped to be thin."""
    costs, entries = situation.costs, min(products, n * n)
    forming = situation.shared(costs.pairs(products) + fill.BY_BAND * entries + _CALLS * costs.speeds.call)
    return forming + _sparse_seconds(situation, n, cholesky.Order(None, 4 * n, 0))


def _ridge(situation: Situation, extension: Extension) -> Host:
    """What the diagonal of S gets for the damping, and for a zero column."""
    return (situation.inner_damp * extension.scale) ** 2 + (extension.scale == 0)


def _nests(situation: Situation, reduced: Reduced) -> bool:
    return situation.run.matrix.n - len(reduced.sizes) > _FEW_COLUMNS and not situation.inner_damp and reduced.nests


def _extend(situation: Situation, reduced: Reduced) -> Extended:
    situation.run.matrix.passes += 1
    E, inside, scale, _ = whole = reduced.extension(ratio(1.0, situation.column_norms[0]))
    if not _nests(situation, reduced):
        return Extended(whole)
    signs = np.where(inside > 0, -ratio(1.0, inside), 1).repeat(np.diff(E.indptr))
    kept = (np.bincount(E.indices, signs * E.data**2, len(scale)) > _LEAST_PIVOT) | (scale == 0)  # S's diagonal
    kept[0] |= not kept.any()
    if kept.all():
        return Extended(whole)
    return Extended(Extension(E[:, np.flatnonzero(kept)], inside, scale[kept], kept), E[:, np.flatnonzero(~kept)])


def _split_dense(situation: Situation, reduced: Reduced, extension: Extension) -> Factored:
    situation.run.matrix.passes += 1
    S = reduced.complement(extension)
    S.reshape(-1)[:: len(S) + 1] += _ridge(situation, extension)
    return Factored(semidefinite.of_dense(S, _LEAST_PIVOT), EPS * situation.run.matrix.entries / 512)


def _form_sparse(situation: Situation, reduced: Reduced, extension: Extension) -> _Sparse | None:
    from scipy.sparse import diags_array

    matrix, (E, inside, scale, kept), block = situation.run.matrix, extension, reduced.block
    matrix.passes += 1
    operator = select("cpu").operator
    whole = operator(reduced.rest(kept)).sparse_gram(None, scale[None], _room(situation))
    weights, ones = ratio(1.0, inside[None, block]), np.ones((1, len(scale)))
    entries, starts = slice(E.indptr[block.start], E.indptr[block.stop]), E.indptr[block.start : block.stop + 1]
    C = type(E)((E.data[entries], E.indices[entries], starts - starts[0]), (len(starts) - 1, len(scale)))  # no copy
    explained = operator(C).sparse_gram(weights, ones, _room(situation))
    if whole is None or explained is None:
        return None
    S = (whole - explained + diags_array(_ridge(situation, extension) + _SHIFT)).tocsr()
    return _Sparse(S, *cholesky.by_band(S)) if np.diff(S.indptr).all() else None


def _split_sparse(situation: Situation, S: Any, order: cholesky.Order) -> Factored | None:
    least = max(_LEAST_PIVOT, _SHIFT * situation.run.matrix.m)
    split = semidefinite.of_sparse(S, order, _SHIFT, least, _room(situation))
    return split and Factored(split, 2 * _SHIFT)


def _sparse_stages(situation: Situation, formed: _Sparse) -> Iterator[Stage]:
    matrix, built, (S, band, width) = situation.run.matrix, situation.setup.built, formed
    n, most = S.shape[0], fill.most(matrix.entries)
    for order in (band, built.get("complement's order")):
        if order and order.fill <= most:
            yield Stage(_sparse_seconds(situation, n, order), "split", partial(_split_sparse, situation, S, order))
    if "complement's order" not in built:
        seconds = fill.order_seconds(S.nnz, width)
        rest = _sparse_seconds(situation, n, fill.guessed(S.nnz / 4, width))
        by_degree = partial(cholesky.by_degree, S, most, matrix.space.fill_counter(), 1e10 * seconds)
        yield Stage(situation.shared(seconds) + rest, "complement's order", by_degree)


def _stages(situation: Situation) -> Iterator[Stage]:
    matrix, built = situation.run.matrix, situation.setup.built
    if "reduced" not in built and situation.eliminator:
        n = matrix.n - situation.eliminator.block_width
        seconds = min(_dense_seconds(situation, n, 0), _hoped_seconds(situation, n, 0))
        yield Stage(seconds, "reduced", situation.eliminate)
    if not (reduced := built.get("reduced")):
        return
    n, rows = matrix.n - len(reduced.sizes), float(reduced.sizes.sum()) * (reduced.longest_row + 1) / 2
    if "extension" not in built:
        products = rows + float(np.square(np.minimum(reduced.sizes, n), dtype=float).sum()) / 2 / _REPEATED
        seconds = min(_dense_seconds(situation, n, rows), _hoped_seconds(situation, n, products))
        if seconds > _WORTH_A_LOOK and _nests(situation, reduced):
            seconds = min(seconds, _dense_seconds(situation, _FEW_COLUMNS, rows))
        yield Stage(seconds, "extension", partial(_extend, situation, reduced))
        return
    extension = built["extension"].extension
    n = len(extension.scale)
    products = rows + float(np.square(np.diff(extension.E.indptr), dtype=float).sum()) / 2
    yield Stage(_dense_seconds(situation, n, products), "split", partial(_split_dense, situation, reduced, extension))
    if "complement" not in built:
        seconds = _hoped_seconds(situation, n, products)
        yield Stage(seconds, "complement", partial(_form_sparse, situation, reduced, extension))
    elif built["complement"]:
        yield from _sparse_stages(situation, built["complement"])


def next_stage(situation: Situation) -> Stage | None:
    """The one on the cheapest way to a `Factored`, whose key is "split". None if there is no way."""
    costs, stage = situation.costs, min(_stages(situation), key=lambda stage: stage.seconds, default=None)
    if stage is None or stage.seconds == np.inf:
        return None
    around = situation.shared(_SWEEPS * costs.sweep(k=1) + _CALLS * costs.speeds.call) + 2 * costs.bare_step
    return stage._replace(seconds=stage.seconds + around)
