"""The stages in which the Schur complement is formed. Each one sharpens the price of the rest.

It is dense if it is small. If the rows of each eliminated column reach few other columns, it may be sparse instead.
With no block to eliminate it is the whole sparse Gram matrix, once that has been formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...backends import cholesky, peeling, semidefinite
from ...backends.base import Host
from ...backends.conjugate import Extension, Reduced
from ...backends.linalg import EPS, ratio
from ..situation import Situation
from . import fill, splitting
from .splitting import LEAST_PIVOT, Factored, Shifted, Stage

#: The sweeps and the calls that all stages take, beside the products and the factor.
_SWEEPS, _CALLS = 6, 10
#: A product of two entries costs as much as this many bytes, and an entry of a dense S the second number.
_PRODUCT_BYTES, _ENTRY_BYTES = 16, 300
#: Seconds to sum, sort and order an entry of a sparse S.
_FORMED = 2.5e-7
#: This many rows of S show what share it has of the entries that it could. That is seldom below the second number.
_SAMPLED_ROWS, _LEAST_SHARE = 16, 0.05
#: Before E shows them, its products are taken to be this many times fewer than they could be.
_REPEATED = 4
#: With more columns than this, those that the block explains are left out of S. Its price is worked out with care
#: from these seconds on.
_FEW_COLUMNS, _WORTH_A_LOOK = 200, 0.005
#: The rounding error of a sparse S.
_SHIFT = 32 * EPS


class Extended(NamedTuple):
    extension: Extension
    #: A sparse (n, count) matrix with a scaled null vector for each column that the block explains, and S leaves out.
    explained: Any = None
    #: S, if it is the whole Gram matrix.
    whole: Shifted | None = None


def _dense_seconds(situation: Situation, n: int, products: float) -> float:
    costs, speeds = situation.costs, situation.costs.speeds
    forming = (_PRODUCT_BYTES * products + _ENTRY_BYTES * n * n) / speeds.bytes + n**3 / 3 / speeds.double
    fits = 2 * n * n <= fill.most(situation.run.matrix.entries)  # with the tables that it is summed in
    return situation.shared(forming) + 4 * n * n * costs.k / speeds.double if fits else np.inf


def _hoped_seconds(situation: Situation, n: int, products: float, entries: float, core: int = 0) -> float:
    """For a sparse S that is not formed yet. Its factor is hoped to be thin, but for a dense core."""
    costs, entries = situation.costs, min(entries, n * n)
    forming = costs.pairs(products) + _FORMED * entries + _CALLS * costs.speeds.call
    rest = fill.PEELED * entries + fill.dense_seconds(core) if core else 0.0
    return situation.shared(forming + rest) + splitting.sparse_seconds(situation, n, cholesky.Order(None, 4 * n, 0))


def _most_degrees(E: Any) -> Host:
    """The entries in each row of S, at most."""
    lengths = np.diff(E.indptr)
    return np.minimum(np.bincount(E.indices, lengths.repeat(lengths), E.shape[1]), E.shape[1])


def _share_of(E: Any, most: Host) -> float:
    """The share of those that S has, as a few of its rows show it."""
    ends = np.cumsum(most)
    rows = np.searchsorted(ends, (np.arange(_SAMPLED_ROWS) + 0.5) * ends[-1] / _SAMPLED_ROWS)
    return float(np.mean(ratio(np.diff((E[:, rows].T.tocsr() @ E).indptr), most[rows])))


def _sparse_seconds(situation: Situation, E: Any, products: float, rival: float) -> float:
    """The same once E is known. It looks no closer than it takes to tell whether that beats the rival price."""
    n, once = E.shape[1], situation.setup.once
    if rival < _WORTH_A_LOOK:
        return _hoped_seconds(situation, n, products, products)

    def seconds(share: float) -> float:
        core = np.count_nonzero(most * share**0.5 >= peeling.FULLEST * np.arange(1, n + 1))
        entries = share * most.sum()
        return _hoped_seconds(situation, n, products, entries, core) if entries <= splitting.room(situation) else np.inf

    unsorted = once("most degrees", partial(_most_degrees, E))
    most = np.sort(unsorted)[::-1]
    at_best = seconds(_LEAST_SHARE)
    return at_best if at_best > rival else seconds(once("share of degrees", partial(_share_of, E, unsorted)))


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
    kept = (np.bincount(E.indices, signs * E.data**2, len(scale)) > LEAST_PIVOT) | (scale == 0)  # S's diagonal
    kept[0] |= not kept.any()
    if kept.all():
        return Extended(whole)
    return Extended(Extension(E[:, np.flatnonzero(kept)], inside, scale[kept], kept), E[:, np.flatnonzero(~kept)])


def _split_dense(situation: Situation, reduced: Reduced, extension: Extension) -> Factored:
    situation.run.matrix.passes += 1
    S = reduced.complement(extension)
    S.reshape(-1)[:: len(S) + 1] += _ridge(situation, extension)
    return Factored(semidefinite.of_dense(S, LEAST_PIVOT), EPS * situation.run.matrix.entries / 512)


def _form_sparse(situation: Situation, reduced: Reduced, extension: Extension) -> Shifted | None:
    matrix, (E, inside, scale, kept), block = situation.run.matrix, extension, reduced.block
    matrix.passes += 1
    operator = matrix.backend.operator
    whole = operator(reduced.rest(kept)).sparse_gram(None, scale[None], splitting.room(situation))
    weights, ones = ratio(1.0, inside[None, block]), np.ones((1, len(scale)))
    entries, starts = slice(E.indptr[block.start], E.indptr[block.stop]), E.indptr[block.start : block.stop + 1]
    C = type(E)((E.data[entries], E.indices[entries], starts - starts[0]), (len(starts) - 1, len(scale)))  # no copy
    explained = operator(C).sparse_gram(weights, ones, splitting.room(situation))
    if whole is None or explained is None:
        return None
    return Shifted.of(whole - explained, _SHIFT, _ridge(situation, extension))


def _extend_by_nothing(situation: Situation, gram: Shifted) -> Extended:
    """The Gram matrix has all of the damping, in its entries and in its scale."""
    from scipy.sparse import diags_array

    norms = situation.column_norms[0]
    scale = ratio(norms > 0, situation.damped_norms[0])
    if situation.omitted_damp:
        gram = Shifted.of(gram.unshifted(), gram.shift, -((situation.omitted_damp * scale) ** 2))
    return Extended(Extension(diags_array(norms * scale, format="csr"), 0 * scale, scale), whole=gram)


def takes_gram(situation: Situation) -> bool:
    """Whether a sparse Gram matrix would be split. Ranks would have to agree on each pivot, so they do without."""
    matrix = situation.run.matrix
    return matrix.op.work.kind == "f" and not matrix.group.distributed and not situation.setup.built.get("reduced")


def _whole_stages(situation: Situation) -> Iterator[Stage]:
    """Unless peeling pays, probes find the null space sooner than a second factor would."""
    built = situation.setup.built
    if "extension" in built:
        yield from splitting.stages(situation, built["extension"].whole, as_it_stands=False)
    elif gram := built.get("sparse gram"):
        seconds = splitting.peeled_seconds(situation, gram)
        yield Stage(seconds, "extension", partial(_extend_by_nothing, situation, gram))


def _stages(situation: Situation) -> Iterator[Stage]:
    matrix, built = situation.run.matrix, situation.setup.built
    if "reduced" not in built and matrix.block_width:
        n = matrix.n - matrix.block_width
        seconds = min(_dense_seconds(situation, n, 0), _hoped_seconds(situation, n, 0, 0))
        yield Stage(seconds, "reduced", lambda: situation.reduced)
    elif takes_gram(situation):
        yield from _whole_stages(situation)
    if not (reduced := built.get("reduced")):
        return
    n, rows = matrix.n - len(reduced.sizes), float(reduced.sizes.sum()) * (reduced.longest_row + 1) / 2
    if "extension" not in built:
        products = rows + float(np.square(np.minimum(reduced.sizes, n), dtype=float).sum()) / 2 / _REPEATED
        seconds = min(_dense_seconds(situation, n, rows), _hoped_seconds(situation, n, products, products / 2))
        if seconds > _WORTH_A_LOOK and _nests(situation, reduced):
            seconds = min(seconds, _dense_seconds(situation, _FEW_COLUMNS, rows))
        yield Stage(seconds, "extension", partial(_extend, situation, reduced))
        return
    extension = built["extension"].extension
    n = len(extension.scale)
    products = rows + float(np.square(np.diff(extension.E.indptr), dtype=float).sum()) / 2
    dense = _dense_seconds(situation, n, products)
    yield Stage(dense, "split", partial(_split_dense, situation, reduced, extension))
    if "complement" not in built:
        seconds = _sparse_seconds(situation, extension.E, products, dense)
        yield Stage(seconds, "complement", partial(_form_sparse, situation, reduced, extension))
    elif built["complement"]:
        yield from splitting.stages(situation, built["complement"])


def next_stage(situation: Situation) -> Stage | None:
    """The one on the cheapest way to a `Factored`, whose key is "split". None if there is no way."""
    costs, stage = situation.costs, min(_stages(situation), key=lambda stage: stage.seconds, default=None)
    if stage is None or stage.seconds == np.inf:
        return None
    around = situation.shared(_SWEEPS * costs.sweep(k=1) + _CALLS * costs.speeds.call) + 2 * costs.bare_step
    return stage._replace(seconds=stage.seconds + around)
