"""What goes into the fit of some targets, and what comes out."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._monitor import CODE
from ..._result import Result, Status
from ...backends.base import Array, Host
from ...backends.interface import Backend

#: The ordinary `solve`, for (A, b, weights, bounds, x0), with the call's other arguments and no warning.
Solve = Callable[..., Result]


class Block(NamedTuple):
    """Gaps are zeros of weight zero."""

    b: Array  # (m, t)
    weights: Array  # (m, t); or (m, 1) if the targets share them
    bounds: Array | None  # (2, n, t)

    def of(self, chosen: Any) -> Block:
        weights = self.weights if self.weights.shape[1] < self.b.shape[1] else self.weights[:, chosen]
        return Block(self.b[:, chosen], weights, None if self.bounds is None else self.bounds[:, :, chosen])


class Proof(NamedTuple):
    """A robust fit and its figures, as arrays of the back end."""

    x: Array
    squares: Array  # of the weighted residual
    gap: Array
    objective: Array
    rounding: Array  # the part of the gap that it explains


class Fit(NamedTuple):
    """Figures are (t,), and on the host."""

    x: Array  # (n, t)
    codes: Host  # of the status
    residual: Host
    error: Host  # as `Result.error_estimate`
    rank: Host  # or −1

    @classmethod
    def blank(cls, space: Backend, n: int, t: int, dtype: Any, status: Status) -> Fit:
        figures = np.full(t, CODE[status]), np.full(t, np.nan), np.full(t, np.nan), np.full(t, -1, np.int32)
        return cls(space.xp.full((n, t), np.nan, dtype), *figures)

    @classmethod
    def of(cls, space: Backend, result: Result, x: Array) -> Fit:
        """`x` is the result's, as (n, t)."""
        codes = np.zeros(x.shape[1], np.int8)
        for at in np.flatnonzero(~np.ravel(result.converged)):
            codes[at] = CODE[np.ravel(np.array(result.status, object))[at]]
        rank = np.broadcast_to(-1 if result.rank is None else result.rank, codes.shape).copy()
        return cls(space.put(x), codes, np.ravel(result.residual_norm), np.ravel(result.error_estimate), rank)

    def take(self, space: Backend, places: slice | Host, part: Fit) -> None:
        """Those targets get the part's results."""
        at = places if isinstance(places, slice) or isinstance(self.x, np.ndarray) else space.put(places)
        self.x[:, at] = space.cast(space.get(part.x) if isinstance(self.x, np.ndarray) else part.x, self.x.dtype)
        for own, figures in zip(self[1:], part[1:], strict=True):
            own[places] = figures


def sums(u: Array, v: Array) -> Array:
    """Σ u v down the columns."""
    return np.einsum("it,it->t", u, v) if isinstance(u, np.ndarray) and u.shape == v.shape else (u * v).sum(axis=0)
