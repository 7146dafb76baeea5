"""A sparse matrix on the GPU: the primitives that only it has."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import pairs
from ..base import Array, Host
from ..conjugate import Descent, Sum, Trace
from ..interface import Later, put_scale
from . import effort
from .operator import CudaOperator, i32, i64

#: The hash table of a Gram matrix may take this share of the free memory. Its used slots are copied once more.
_TABLE_SHARE = 0.4


class SparseOperator(CudaOperator):
    """A CSR matrix on the GPU, with kernels for conjugate gradients and for its Gram matrix."""

    def descend(
        self, state: Descent, weights: Array | None, diagonal: Array, damp: Host, cuts: Host, steps: int
    ) -> tuple[Descent, Later]:
        """Take the steps of conjugate gradients, in one launch unless that would last too long.

        Return the new state, and a function that gives the `Trace`. The host waits for the GPU only if that is called.
        """
        backend = self.backend
        k = cuts.shape[1]
        plan = self._tiling(k)
        kernel = self._kernel("rka_descend")
        rows = max(self.m, self.n // 8)  # a wide A needs blocks for its vectors too, so 8 columns count as a row
        blocks = self._blocks_per_system(kernel, plan.shared_bytes, 1, rows, plan.tile_rows)
        one_step = self.row_effort(k).times(self.m).plus(effort.UPDATE.times(k * self.n))
        if backend.launches_for(one_step, blocks) > 1:  # too long, so it needs a product with A that can be cut
            return super().descend(state, weights, diagonal, damp, cuts, steps)
        stages = 3 * steps + 1  # a step moves, turns and multiplies by A; one more move ends the last
        kernel, launches = self._split_stages(kernel, blocks, stages, 3 * backend.per_launch(one_step, blocks))

        vectors = backend.put(self.xp.concatenate(state[:4]))  # all but the curvature
        sums = self.xp.zeros((steps + 2, len(Sum), k))
        sums[0, Sum.CURVATURE] = state.curvature[0]
        inputs = plan.layout, weights, backend.put(diagonal), backend.put(np.concatenate([damp**2, cuts])), i32(k)
        curvature = self.xp.empty((1, k))
        outputs = vectors, curvature, sums, self.xp.zeros((blocks, 2, k))
        for launch in launches:
            args = (*self._arrays, *inputs, i32(launch.start), i32(launch.stop), *outputs)
            kernel((blocks,), (backend.threads,), args, shared_mem=plan.shared_bytes)
        arriving = backend.later(lambda: (sums,))
        return Descent._make([*vectors[:, None], curvature]), lambda: list(Trace.of(*arriving()))

    def _add_pairs(self, weights: Array | None, scale: Array, table: Array, full: Array | None) -> None:
        """Add the product of each pair of entries in a row to the Gram matrix in `table`.

        That is a hash table, and `full` is set if it overflows. If `full` is None, it is a dense (n, n, 2) array
        whose upper triangle gets the sums and their rounding errors.
        """
        backend, lanes = self.backend, self._lanes
        scales = put_scale(backend, scale)
        for span, piece in self._launches(effort.pairs(self._shape, lanes)):
            args = piece._tiling().layout, self._rows_of(weights, span), scales, i64(len(table)), i32(pairs.TRIES)
            backend.launch_flat(self._kernel("rka_pairs"), piece.m * lanes, *piece._arrays, *args, table, full)

    def _paired_gram(self, weights: Array | None, scale: Array) -> Array:
        """Return the Gram matrix as a dense (n, n) array. It stays on the device, so there is no wait."""
        table = self.xp.zeros((self.n, self.n, 2), self.work)
        self._add_pairs(weights, scale, table, None)
        upper = table[:, :, 0] + table[:, :, 1]
        return upper + self.xp.triu(upper, 1).conj().T

    def sparse_gram(self, weights: Array | None, scale: Host, most: float) -> Any:
        """Sum the Gram matrix in a hash table on the GPU. Return it as a SciPy array, or None if it is too large."""
        backend = self.backend
        room = _TABLE_SHARE * backend.spare_bytes() / (3 * self.work.itemsize)  # in slots: a key, a sum and its error

        def fill(capacity: int) -> Host | None:
            """Return the used slots of a table of that size, or None if it overflows or does not fit in memory."""
            if capacity > room:
                return None
            table = self.xp.zeros((capacity, 3), self.work)
            full = self.xp.zeros(1, np.int32)
            self._add_pairs(weights, scale, table, full)
            return None if backend.get(full)[0] else backend.get(table.take(self.xp.flatnonzero(table[:, 0] != 0), 0))

        return pairs.summed(self.n, self.m, self.entries, most, fill)
