"""The rows of A that one MPI rank holds: their numbering, and reductions of arrays with a value for each row.

A *draw* is an (L, count) array of row numbers. With several ranks, each has its own version of a draw, in which its
rows are numbered from 0 and the rows of other ranks are −1. L is the number of different matrices in a batch of B
systems: B, or 1 if they share A.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..backends.base import Array, Host, Reduction
from ..backends.interface import Later, Operator
from ..backends.reference import HOST
from . import arrays
from .group import Group
from .labels import Labels

#: The longest distance between two columns of a row is estimated from this many evenly spaced rows.
_SAMPLED_ROWS = 256


def _extent(op: Operator) -> tuple[Array]:
    """Return [Σ (entries in a row)², about the longest distance between two columns of a row], as one array."""
    if not (op.sparse and op.entries):
        return (np.array([float(op.m) * op.n**2, op.n if op.m else 0]),)
    if not op.stored:  # take the rows to be equally long, and full if the operator cannot give them
        squared_lengths = float(op.entries) ** 2 / op.m if op.has_rows else float(op.m) * op.n**2
        return (np.array([squared_lengths, op.n]),)
    starts, indices = op.A.indptr, op.A.indices
    xp = np if isinstance(starts, np.ndarray) else op.backend.xp
    lengths = xp.subtract(starts[1:], starts[:-1], dtype=float)
    stride = -(-op.m // _SAMPLED_ROWS)  # rounded up
    rows = xp.arange(0, op.m, stride)
    last_entries = starts.take(rows + 1) - 1
    first_entries = starts.take(rows)
    last_columns = indices.take(xp.clip(last_entries, 0, op.entries - 1))
    first_columns = indices.take(xp.clip(first_entries, 0, op.entries - 1))
    reaches = (last_columns - first_columns) * (lengths.take(rows) > 0)  # zero for an empty row
    lengths *= lengths
    return (xp.stack([lengths.sum(), reaches.max()]),)


def _over_ranks(group: Group, values: Host, how: Reduction) -> Host:
    """Combine the ranks' results of a `SUM`, `MAX` or `LEAST`. The last gives 0 if no rank had a nonzero entry."""
    if how != Reduction.LEAST:
        return group.max(values) if how == Reduction.MAX else group.sum(values)[0]
    least = -group.max(-values)
    return np.where(least == np.inf, 0, least)


class Shard:
    """This rank's rows, `op`, within the whole A. `heights` is the number of rows on each rank."""

    def __init__(self, op: Operator, group: Group, heights: list[int]) -> None:
        self.op, self.group, self.backend, self.xp = op, group, op.backend, op.backend.xp
        #: The rows on all ranks. This rank has `op.m` of them, from `first_row` on.
        self.m = sum(heights)
        self.first_row = sum(heights[: group.rank])
        #: The back end of x and the preconditioners. With several ranks it is the host, so that all round alike.
        self.space = HOST if group.distributed else op.backend
        #: The number of systems, or None if the caller's A is a single matrix.
        self.batch: int | None = None
        self.labels = Labels()
        #: A function that gives `_extent`, for the planner. From a GPU the result arrives with the first wait.
        self.extent = op.backend.later(partial(_extent, op))

    def per_row(self, name: str, given: Any) -> Array:
        """Check an argument that has a non-negative number for each row, and return it as (L, m) on the back end."""
        self.labels.compare_rows(name, given)
        array = arrays.usable_on(self.backend, name, arrays.adopt(name, given))
        arrays.require_real(name, array)
        shapes = [(self.op.m,)] + ([] if self.batch is None else [(self.batch, self.op.m)])
        if array.shape not in shapes:
            raise ValueError(f"{name} must have shape {' or '.join(map(str, shapes))}, not {array.shape}")
        values = arrays.widened(self.backend, array, np.float64).reshape(-1 if self.op.m else 1, self.op.m)
        high, low = self.extremes(values)
        if not ((high < np.inf) & (low >= 0)).all():
            arrays.require_not_negative(name, self.backend.get(array))
        return values

    def extremes(self, values: Array) -> tuple[Host, Host]:
        """Return each system's largest and least entry of an (L, m) array, on this rank alone. NaN spreads."""
        reduced = (self.backend.reduce(values[:, :, None], how)[:, 0] for how in (Reduction.MAX, Reduction.MIN))
        high, low = self.backend.fetch(*reduced)
        return high, low

    def figures(self, sums: Sequence[Array] = (), maxima: Sequence[Array] = (), minima: Sequence[Array] = ()) -> Later:
        """Return a function that gives the sums, maxima and minima of non-negative (L, m) arrays over all ranks' rows.

        It gives one (L,) result for each array, in that order. A minimum ignores zeros, unless all entries are zero.
        """
        kinds = [Reduction.SUM] * len(sums) + [Reduction.MAX] * len(maxima) + [Reduction.LEAST] * len(minima)
        backend, group = self.backend, self.group  # so that a shard can keep the result without a cycle

        def reduced() -> Iterator[Array]:
            for values, how in zip([*sums, *maxima, *minima], kinds, strict=True):
                yield backend.reduce(values[:, :, None], how)[:, 0]

        def combined(local: Later) -> list[Host]:
            return [_over_ranks(group, values, how) for values, how in zip(local(), kinds, strict=True)]

        return partial(combined, backend.later(reduced))

    def total(self, per_row: Array) -> Host:
        """Return the (L,) sums of an (L, m) array over all ranks' rows."""
        return self.figures(sums=[per_row])()[0]

    def largest(self, per_row: Array) -> Host:
        """Return the (L,) maxima of a non-negative (L, m) array over all ranks' rows."""
        return self.figures(maxima=[per_row])()[0]

    def mine(self, rows: Array) -> Array:
        """Return the rows of a draw that this rank holds."""
        return self.backend.put(rows[rows >= 0][None]) if self.group.distributed else rows

    def subset(self, key: int, count: int) -> Array:
        """Return the numbers of at most `count` distinct rows, spread evenly over the whole A, on `space`.

        `key` seeds the random choice.
        """
        return self.space.subset(key, self.m, min(count, self.m))

    def place(self, rows: Array) -> Array:
        """Return row numbers of the whole A as this rank's version of a draw."""
        if not self.group.distributed:
            return self.backend.put(rows)
        local = rows - self.first_row
        return np.where((local >= 0) & (local < self.op.m), local, -1)

    def whole(self, local: Array, rows: Array | None = None) -> Host:
        """Return a value for every row of the whole A, or of the draw `rows`, on the host.

        `local` is (B, count), and has the values for the rows that this rank holds.
        """
        local = self.backend.get(local)
        if not self.group.distributed:
            return local
        if rows is None:
            return np.concatenate(self.group.share(local), axis=1)
        figures = np.zeros(rows.shape)
        figures[rows >= 0] = local[0]
        return self.group.sum(figures)[0]
