"""What the Schur complement should cost, dense or sparse, before it is formed."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ...backends import cholesky, peeling
from ...backends.base import Host
from ...backends.linalg import ratio
from ..situation import Situation
from . import fill, splitting

#: A product of two entries costs as much as this many bytes, and an entry of a dense S the second number.
_PRODUCT_BYTES, _ENTRY_BYTES = 16, 300
#: Seconds to sum, sort and order an entry of a sparse S.
_FORMED = 2.5e-7
#: This many rows of S show what share it has of the entries that it could. That is seldom below the second number.
_SAMPLED_ROWS, _LEAST_SHARE = 16, 0.05
#: The calls that it takes to form.
_CALLS = 10
#: A price is worked out with care from these seconds on.
WORTH_A_LOOK = 0.005


def dense_seconds(situation: Situation, n: int, products: float) -> float:
    costs, speeds = situation.costs, situation.costs.speeds
    forming = (_PRODUCT_BYTES * products + _ENTRY_BYTES * n * n) / speeds.bytes + n**3 / 3 / speeds.lapack
    fits = 2 * n * n <= fill.most(situation.run.matrix.entries)  # with the tables that it is summed in
    return situation.shared(forming) + 4 * n * n * costs.k / speeds.double if fits else np.inf


def hoped_seconds(situation: Situation, n: int, products: float, entries: float, core: int = 0) -> float:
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


def sparse_seconds(situation: Situation, E: Any, products: float, rival: float) -> float:
    """The same once E is known. It looks no closer than it takes to tell whether that beats the rival price."""
    n, once = E.shape[1], situation.setup.once
    if rival < WORTH_A_LOOK:
        return hoped_seconds(situation, n, products, products)
    if (forming := hoped_seconds(situation, n, products, 0)) > rival:
        return forming

    def seconds(share: float) -> float:
        core = int(np.count_nonzero(most * share**0.5 >= peeling.FULLEST * np.arange(1, n + 1)))
        entries = share * most.sum()
        return hoped_seconds(situation, n, products, entries, core) if entries <= splitting.room(situation) else np.inf

    unsorted = once("most degrees", partial(_most_degrees, E))
    most = once("sorted degrees", lambda: np.sort(unsorted)[::-1])
    at_best = seconds(_LEAST_SHARE)
    return at_best if at_best > rival else seconds(once("share of degrees", partial(_share_of, E, unsorted)))
