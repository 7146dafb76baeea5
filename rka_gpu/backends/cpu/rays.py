"""The operator for a tomographic scan on the CPU, whose rows are rays.

Sweeps, norms and RKA compute each row as they go, for a *bundle* of rays at a time. All other primitives work on stored
pieces of the matrix. There is one system, with k images. The primitive `scan` is not the tomographic scan: it finds the
sums of squares and of magnitudes along the rows and columns.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..base import MAPPED_PIECE_BYTES, TIED, Host, Iterates, Keep, Scan, Sweep
from ..interface import Backend, Step
from ..rays import Rays
from ..streamed import StreamedOperator
from . import iterate, team
from .buffers import threads_for
from .tracer import CpuTracer, Traced


class RayOperator(StreamedOperator):
    """A scan as a matrix that is never stored whole. `Operator` defines its primitives."""

    streamed = False  # no piece comes from slower memory
    direct = True  # any listed ray can be traced by itself

    def __init__(self, backend: Backend, A: Rays) -> None:
        super().__init__(backend, A, MAPPED_PIECE_BYTES // 8)
        self._tracer = CpuTracer(A)

    def _bundles(self, rows: Host | None = None) -> Iterator[tuple[slice, Host | slice, Traced]]:
        """Yield all rays or the listed ones in bundles: each one's place in the list, ray numbers, and geometry."""
        return self._tracer.bundles(None if rows is None else rows[0])

    def _residuals(
        self, x: Host, b: Host | None, weights: Host | None, rows: Host | slice, traced: Traced
    ) -> tuple[Host, Host]:
        """Return the (k, rays) weighted residuals, and their weighted squares."""
        residuals = (0 if b is None else b[0, rows].T) - self._tracer.project(traced, x[0])
        weighted = residuals if weights is None else residuals * weights[0, rows]
        return weighted, weighted * residuals

    def sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None = None) -> Sweep:
        x = np.ascontiguousarray(x)
        gradient = np.zeros(x.shape)
        moments = np.zeros((2, *x.shape[:2]))
        for _, listed, traced in self._bundles(rows):
            weighted, squares = self._residuals(x, b, weights, listed, traced)
            moments[:, 0] += squares.sum(axis=1), (squares * squares).sum(axis=1)
            self._tracer.back_project(traced, weighted, gradient[0])
        return Sweep(gradient, *moments)

    def row_energies(self, x: Host, weights: Host | None, b: Host | None = None, rows: Host | None = None) -> Host:
        x = np.ascontiguousarray(x)
        energies = np.empty((1, self.m if rows is None else rows.shape[1]))
        for span, listed, traced in self._bundles(rows):
            energies[0, span] = self._residuals(x, b, weights, listed, traced)[1].sum(axis=0)
        return energies

    def row_squares(self) -> Host:
        ones = np.ones((1, self.n))
        squares = np.empty((1, self.m))
        for span, _, traced in self._bundles():
            squares[:, span] = self._tracer.project(traced, ones, squared=True)
        return squares

    def scan(self, weights: Host | None, scale: Host) -> Scan:
        scan = Scan(np.empty((1, self.m)), np.zeros((1, self.n)), np.zeros((1, self.n)))
        scales = scale * scale
        for span, _, traced in self._bundles():
            w = np.ones((1, len(traced.lines))) if weights is None else weights[:1, span]
            scan.row_squares[:, span] = w * self._tracer.project(traced, scales, squared=True)
            self._tracer.back_project(traced, w, scan.column_squares, squared=True)
            self._tracer.back_project(traced, np.sqrt(w), scan.column_magnitudes)
        return scan._replace(column_squares=scan.column_squares * scales)

    def iterate(self, x: Host, rows: Host, step: Step, keep: Keep) -> Iterates | None:
        """Run RKA with the loop in Python, since an iteration takes milliseconds.

        Return None if the step has a preconditioner's factor, for which there is no kernel here.
        """
        if step.factor is not None:
            return None
        out, state, update = iterate.prepared(x, step, keep, self.work)
        delta = np.zeros(x.shape[1:])
        threads = threads_for(4 * x.size)
        for iteration, listed in enumerate(rows[0]):
            traced = self._tracer.trace(listed)
            sieve = step.sieve
            if sieve:  # keep only the rows nearest to y, and scale up their sum
                residuals = self._residuals(out.y, step.b, None, listed, traced)[0]
                distances = residuals[0] ** 2 * sieve.inverse_squares[0, listed]
                near = distances <= TIED * np.partition(distances, sieve.rank)[sieve.rank]
                multipliers = near * (len(near) / max(near.sum(), 1))
                weighted = residuals * (multipliers * (1 if step.weights is None else step.weights[0, listed]))
            else:
                weighted = self._residuals(out.y, step.b, step.weights, listed, traced)[0]
            self._tracer.back_project(traced, weighted, delta)
            team.run(iterate.advance, threads, iteration, threads, delta, state, update)
        return out
