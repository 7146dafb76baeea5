"""The stages in which the Schur complement is formed. Each one sharpens the price of the rest.

It is dense if it is small. If the rows of each eliminated column reach few other columns, it may be sparse instead.
With no block to eliminate it is the whole sparse Gram matrix, once that has been formed.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...backends import peeling, semidefinite
from ...backends.base import Host
from ...backends.conjugate import Extension, Reduced
from ...backends.linalg import EPS, ratio
from ..situation import Situation
from . import forecast, splitting
from .splitting import LEAST_PIVOT, Factored, Shifted, Stage

#: The sweeps and the calls that all stages take, beside the products and the factor.
_SWEEPS, _CALLS = 6, 10
#: Before E shows them, its products are taken to be this many times fewer than they could be.
_REPEATED = 4
#: With more columns than this, those that the block explains are left out of S.
_FEW_COLUMNS = 200
#: The rounding error of a sparse S.
_SHIFT = 32 * EPS


class Extended(NamedTuple):
    extension: Extension
    #: A sparse (n, count) matrix with a scaled null vector for each column that the block explains, and S leaves out.
    explained: Any = None
    #: S, if it is the whole Gram matrix.
    whole: Shifted | None = None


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
    return Factored(peeling.Peeled((), semidefinite.of_dense(S, LEAST_PIVOT)), EPS * situation.run.matrix.entries / 512)


def _form_sparse(situation: Situation, reduced: Reduced, extension: Extension) -> Shifted | None:
    matrix, (E, inside, scale, kept) = situation.run.matrix, extension
    matrix.passes += 1
    operator = matrix.backend.operator
    whole = operator(reduced.rest(kept)).sparse_gram(None, scale[None], splitting.room(situation))
    explained = operator(E).sparse_gram(ratio(1.0, inside[None]), np.ones((1, len(scale))), splitting.room(situation))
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
        seconds = min(forecast.dense_seconds(situation, n, 0), forecast.hoped_seconds(situation, n, 0, 0))
        yield Stage(seconds, "reduced", lambda: situation.reduced)
    elif takes_gram(situation):
        yield from _whole_stages(situation)
    if not (reduced := built.get("reduced")):
        return
    n, rows = matrix.n - len(reduced.sizes), float(reduced.sizes.sum()) * (reduced.longest_row + 1) / 2
    if "extension" not in built:
        products = rows + float(np.square(np.minimum(reduced.sizes, n), dtype=float).sum()) / 2 / _REPEATED
        sparse = forecast.hoped_seconds(situation, n, products, products / 2)
        seconds = min(forecast.dense_seconds(situation, n, rows), sparse)
        if seconds > forecast.WORTH_A_LOOK and _nests(situation, reduced):
            seconds = min(seconds, forecast.dense_seconds(situation, _FEW_COLUMNS, rows))
        yield Stage(seconds, "extension", partial(_extend, situation, reduced))
        return
    extension = built["extension"].extension
    n = len(extension.scale)
    products = rows + float(np.square(np.diff(extension.E.indptr), dtype=float).sum()) / 2
    dense = forecast.dense_seconds(situation, n, products)
    yield Stage(dense, "split", partial(_split_dense, situation, reduced, extension))
    if "complement" not in built:
        seconds = forecast.sparse_seconds(situation, extension.E, products, dense)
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
