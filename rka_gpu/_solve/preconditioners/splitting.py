"""The stages in which a sparse Gram matrix or Schur complement is split into independent and dependent columns.

It is factored as it stands, or peeled first. Each stage sharpens the price of the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...backends import cholesky, peeling, semidefinite
from ..situation import Situation
from . import fill

#: The solves of a call, counting the probes of the trace.
_SOLVES = 5
#: A sparse matrix here may have this share of A's entries, or this many. So may its null vectors.
_SHARE, _ENTRIES = 0.5, 1 << 23
#: A column is taken to depend on others once its pivot is below this. A has to confirm that.
LEAST_PIVOT = 1e-10
#: Peeling leaves about this many columns of a network for each diagonal of its band, and this share of a mesh.
_CORE, _CORE_OF_A_MESH = 1.2, 0.25
#: A network's core may turn out this many times smaller. Peeling shows that, and is bought at odds of one in so many.
_DOUBT, _ODDS_AGAINST = 2, 6
#: A graph is taken for a mesh if its band's width is within this many times n^⅔.
_SOLID = 1.5


class Stage(NamedTuple):
    seconds: float  # to the end of the call
    key: str  # in `Setup.built`
    build: Callable[[], Any]


class Factored(NamedTuple):
    split: peeling.Peeled
    error: float  # what summing the matrix's products, and shifting it, add to its errors at worst


class Shifted(NamedTuple):
    """A CSR matrix with its rounding error added to the diagonal, so that a singular one has a factor too."""

    S: Any
    shift: float
    band: cholesky.Order
    width: float
    longest: int  # the most columns that are linked, as far as the band shows
    #: Those that left it of a larger one.
    rounds: Sequence[peeling.Round] = ()

    @classmethod
    def of(cls, S: Any, shift: float, ridge: Any = 0.0) -> Shifted:
        from scipy.sparse import diags_array

        S = (S + diags_array(np.broadcast_to(ridge + shift, S.shape[0]))).tocsr()
        if not (diagonal := S.diagonal()).all():  # the shift has cancelled an error, and orders need every row
            S = (S + diags_array(shift * (diagonal == 0))).tocsr()
        return cls(S, shift, *cholesky.by_band(S))

    def unshifted(self) -> Any:
        from scipy.sparse import eye_array

        return self.S - self.shift * eye_array(self.S.shape[0], format="csr")


def room(situation: Situation) -> float:
    return max(_SHARE * situation.run.matrix.entries, _ENTRIES)


def sparse_seconds(situation: Situation, n: int, order: cholesky.Order) -> float:
    """It is factored twice: to find the dependent columns, and without them."""
    seconds = situation.shared(2 * fill.factor_seconds(order, n))
    return seconds + _SOLVES * fill.solve_seconds(order, n, situation.costs.k)


def _dense_seconds(situation: Situation, n: float) -> float:
    fits = n * n <= fill.most(situation.run.matrix.entries)
    return situation.shared(fill.dense_seconds(n)) if fits else np.inf


def peeled_seconds(situation: Situation, formed: Shifted) -> float:
    n, peel = formed.S.shape[0], situation.shared(fill.peel_seconds(formed.S.nnz))
    if formed.width <= _SOLID * n ** (2 / 3):
        return peel + _dense_seconds(situation, _CORE_OF_A_MESH * n)
    core = min(_CORE * formed.width, n)
    worth_a_try = _dense_seconds(situation, core / _DOUBT) < np.inf and core < n / 2
    return peel + min(_dense_seconds(situation, core), _ODDS_AGAINST * peel if worth_a_try else np.inf)


def _least_pivot(situation: Situation, formed: Shifted) -> float:
    """Errors of the shift's size raise a dependent column's pivot by at most about m times as much."""
    return max(LEAST_PIVOT, formed.shift * situation.run.matrix.m)


def _peel(situation: Situation, formed: Shifted) -> Shifted:
    rounds, core = peeling.peel(formed.unshifted(), _least_pivot(situation, formed), room(situation))
    return Shifted.of(core, formed.shift)._replace(rounds=rounds)


def _split(situation: Situation, formed: Shifted, order: cholesky.Order | None) -> Factored | None:
    """Densely if there is no order."""
    least = _least_pivot(situation, formed)
    if order is None:
        split: semidefinite.Split | None = semidefinite.of_dense(formed.unshifted().toarray(), least)
    else:
        split = semidefinite.of_sparse(formed.S, order, formed.shift, least, room(situation))
    return split and Factored(peeling.Peeled(formed.rounds, split), 2 * formed.shift)


def stages(situation: Situation, formed: Shifted, as_it_stands: bool = True) -> Iterator[Stage]:
    """The last one has the key "split", and builds a `Factored`."""
    matrix, built = situation.run.matrix, situation.setup.built
    if "peeled" in built:
        formed = built["peeled"]
        yield Stage(_dense_seconds(situation, formed.S.shape[0]), "split", partial(_split, situation, formed, None))
    else:
        yield Stage(peeled_seconds(situation, formed), "peeled", partial(_peel, situation, formed))
        if not as_it_stands:
            return
    S, n, most = formed.S, formed.S.shape[0], fill.most(matrix.entries)
    for order in (formed.band, built.get(key := f"order of {n} columns")):
        if order and order.fill <= most:
            yield Stage(sparse_seconds(situation, n, order), "split", partial(_split, situation, formed, order))
    if key not in built:
        seconds = fill.order_seconds(S.nnz, formed.width)
        rest = sparse_seconds(situation, n, fill.guessed(S.nnz / 4, formed.width))
        by_degree = partial(cholesky.by_degree, S, most, matrix.space.compiled(cholesky.count_fill), 1e10 * seconds)
        yield Stage(situation.shared(seconds) + rest, key, by_degree)
