"""This rank's rows among all ranks': their numbers, and arrays with a figure for each."""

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

#: Rows whose reach stands for all.
_SAMPLED_ROWS = 256


def _extent(op: Operator) -> tuple[Array]:
    """The sum of the squares of the rows' lengths, and about the longest distance between two columns of a row."""
    if not (op.sparse and op.entries):
        return (np.array([float(op.m) * op.n**2, op.n * bool(op.m)]),)
    if not op.stored:
        return (np.array([float(op.entries) ** 2 / op.m if op.has_rows else float(op.m) * op.n**2, op.n]),)
    starts, indices = op.A.indptr, op.A.indices
    xp = np if isinstance(starts, np.ndarray) else op.backend.xp
    lengths, rows = xp.subtract(starts[1:], starts[:-1], dtype=float), xp.arange(0, op.m, -(-op.m // _SAMPLED_ROWS))
    ends = (indices.take(xp.clip(at, 0, op.entries - 1)) for at in (starts.take(rows + 1) - 1, starts.take(rows)))
    reaches = (next(ends) - next(ends)) * (lengths.take(rows) > 0)
    lengths *= lengths
    return (xp.stack([lengths.sum(), reaches.max()]),)


def _over_ranks(group: Group, values: Host, how: Reduction) -> Host:
    if how != Reduction.LEAST:
        return group.max(values) if how == Reduction.MAX else group.sum(values)[0]
    least = -group.max(-values)
    return np.where(least == np.inf, 0, least)


class Shard:
    def __init__(self, op: Operator, group: Group, heights: list[int]) -> None:
        self.op, self.group, self.backend, self.xp = op, group, op.backend, op.backend.xp
        self.m, self.first_row = sum(heights), sum(heights[: group.rank])
        #: Where x and the factors live. Ranks may differ in their back ends, and must take the very same steps.
        self.space = HOST if group.distributed else op.backend
        self.batch: int | None = None
        self.labels = Labels()
        #: For the planner. From a GPU it arrives with the first wait.
        self.extent = op.backend.later(partial(_extent, op))

    def per_row(self, name: str, given: Any) -> Array:
        """The caller's non-negative number for each row, as an (L, m) array of the back end."""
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
        """The largest and the least of this rank's entries of an (L, m) array, for each system. NaN spreads."""
        reduced = (self.backend.reduce(values[:, :, None], how)[:, 0] for how in (Reduction.MAX, Reduction.MIN))
        high, low = self.backend.fetch(*reduced)
        return high, low

    def figures(self, sums: Sequence[Array] = (), maxima: Sequence[Array] = (), minima: Sequence[Array] = ()) -> Later:
        """Over all rows of (L, m) arrays that are not negative. Minima pass over zeros, unless there is no more."""
        kinds = [Reduction.SUM] * len(sums) + [Reduction.MAX] * len(maxima) + [Reduction.LEAST] * len(minima)
        backend, group = self.backend, self.group  # so that a shard can keep the result without a cycle

        def reduced() -> Iterator[Array]:
            for values, how in zip([*sums, *maxima, *minima], kinds, strict=True):
                yield backend.reduce(values[:, :, None], how)[:, 0]

        def combined(local: Later) -> list[Host]:
            return [_over_ranks(group, values, how) for values, how in zip(local(), kinds, strict=True)]

        return partial(combined, backend.later(reduced))

    def total(self, per_row: Array) -> Host:
        return self.figures(sums=[per_row])()[0]

    def largest(self, per_row: Array) -> Host:
        return self.figures(maxima=[per_row])()[0]

    def mine(self, rows: Array) -> Array:
        """Of a draw over all ranks' rows, the ones held here. Others' rows are drawn as −1."""
        return self.backend.put(rows[rows >= 0][None]) if self.group.distributed else rows

    def subset(self, key: int, count: int) -> Array:
        """At most that many distinct rows, evenly spread, as an array of `space`."""
        return self.space.subset(key, self.m, min(count, self.m))

    def place(self, rows: Array) -> Array:
        """Row numbers of the whole A in the form of a draw."""
        if not self.group.distributed:
            return self.backend.put(rows)
        local = rows - self.first_row
        return np.where((local >= 0) & (local < self.op.m), local, -1)

    def whole(self, local: Array, rows: Array | None = None) -> Host:
        """From this rank's (B, count) figures for all rows, or for its share of the listed ones: those of all ranks."""
        local = self.backend.get(local)
        if not self.group.distributed:
            return local
        if rows is None:
            return np.concatenate(self.group.share(local), axis=1)
        figures = np.zeros(rows.shape)
        figures[rows >= 0] = local[0]
        return self.group.sum(figures)[0]
