"""A scan on the CPU. Products and RKA make each row as they go; all else goes by stored pieces."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..base import MAPPED_PIECE_BYTES, TIED, Host, Iterates, Keep, Scan, Sweep, spans
from ..interface import Backend, Step
from ..rays import Rays
from ..streamed import StreamedOperator
from . import iterate, slabs, team
from .buffers import frozen, given, private, threads_for
from .quads import WIDTH

#: A box takes about this many bytes, and holds from the second to the third number of slabs.
_BOX_BYTES, _SHALLOWEST, _DEEPEST = 512 << 10, 8, 64
#: A call takes at least this many rays, and so many that their entries are this many times the voxels that it copies.
_FEWEST_RAYS, _ENTRIES_A_VOXEL = 1 << 15, 32


class _Traced(NamedTuple):
    lines: Host
    places: Host  # of each ray among the lines
    ends: Host  # of each main axis's lines


class RayOperator(StreamedOperator):
    streamed, direct = False, True

    def __init__(self, backend: Backend, A: Rays) -> None:
        super().__init__(backend, A, MAPPED_PIECE_BYTES // 8)

    def _trace(self, rows: Host) -> _Traced:
        rays, traced = (
            self.A,
            _Traced(np.empty((len(rows), slabs.LINE)), np.empty(len(rows), np.int64), np.zeros(3, np.int64)),
        )
        slabs.trace(
            given(rays.views, float, 3),
            rays.volume,
            *rays.detector,
            float(rays.divergent),
            given(rows, np.int64, 1),
            *traced,
        )
        return traced

    def _project(self, traced: _Traced, volumes: Host, values: Host | None, squared: bool = False) -> Host:
        """The (rays, k) products with the volumes. Given such `values`, it adds the adjoint's to the volumes."""
        rays, (lines, places, ends), k, adjoint = self.A, traced, len(volumes), values is not None
        width, threads = WIDTH if k > 1 else 1, threads_for(k * (len(lines) * self.entries / self.m + self.n))
        sums = np.zeros((1 if adjoint else threads, -(-k // width), len(lines), width))
        for group in range(sums.shape[1] if values is not None else 0):
            chosen = np.asarray(values)[:, group * width : (group + 1) * width]
            sums[0, group, places, : chosen.shape[1]] = chosen
        options = [flag or None for flag in (adjoint, rays.flat, k > 1, squared)]
        for main, (first, last) in enumerate(zip([0, *ends[:2]], ends, strict=True)):
            if first < last:
                room = [
                    1 if rays.flat and axis == 0 else size + 2 * slabs.BORDER for axis, size in enumerate(rays.volume)
                ]
                fitting = _BOX_BYTES * room[main] // (8 * width * math.prod(room))
                room[main] = min(max(fitting, _SHALLOWEST), _DEEPEST, -(-rays.volume[main] // threads))
                team.run(
                    slabs.project, threads, volumes if adjoint else given(volumes, float, 2), rays.volume, tuple(room),
                    main, frozen(lines[first:last]), sums.reshape(*sums.shape[:2], -1), int(first),
                    private(threads, (width * math.prod(room),), float), *options,
                )  # fmt: skip
        return volumes if adjoint else sums.sum(axis=0).swapaxes(0, 1)[places].reshape(len(lines), -1)[:, :k]

    def _bundles(self, rows: Host | None) -> Iterator[tuple[slice, Host | slice, _Traced]]:
        """Through all rays or the listed ones: their positions, their rows and their lines."""
        size = max(_FEWEST_RAYS, min(_ENTRIES_A_VOXEL * self.n * self.m // self.entries, 8 * _FEWEST_RAYS))
        for span in spans(self.m if rows is None else rows.shape[1], size):
            listed = np.arange(span.start, span.stop) if rows is None else rows[0, span]
            yield span, span if rows is None else listed, self._trace(listed)

    def forward(self, x: Host) -> Host:
        """A times (k, n) vectors, as (m, k)."""
        out = np.empty((self.m, len(x)))
        for span, _, traced in self._bundles(None):
            out[span] = self._project(traced, x, None)
        return out

    def backward(self, values: Host) -> Host:
        """Aᵀ times (m, k) values, as (k, n)."""
        out = np.zeros((values.shape[1], self.n))
        for span, _, traced in self._bundles(None):
            self._project(traced, out, values[span])
        return out

    def _residuals(
        self, x: Host, b: Host | None, weights: Host | None, rows: Host | slice, traced: _Traced
    ) -> tuple[Host, Host]:
        """The weighted ones, and their weighted squares."""
        residuals = (0 if b is None else b[0, rows]) - self._project(traced, x[0], None)
        weighted = residuals if weights is None else residuals * weights[0, rows, None]
        return weighted, weighted * residuals

    def sweep(self, x: Host, b: Host | None, weights: Host | None, rows: Host | None = None) -> Sweep:
        x, gradient, moments = np.ascontiguousarray(x), np.zeros(x.shape), np.zeros((2, *x.shape[:2]))
        for _, listed, traced in self._bundles(rows):
            weighted, squares = self._residuals(x, b, weights, listed, traced)
            moments[:, 0] += squares.sum(axis=0), (squares * squares).sum(axis=0)
            self._project(traced, gradient[0], weighted)
        return Sweep(gradient, *moments)

    def row_energies(self, x: Host, weights: Host | None, b: Host | None = None, rows: Host | None = None) -> Host:
        x, energies = np.ascontiguousarray(x), np.empty((1, self.m if rows is None else rows.shape[1]))
        for span, listed, traced in self._bundles(rows):
            energies[0, span] = self._residuals(x, b, weights, listed, traced)[1].sum(axis=1)
        return energies

    def row_squares(self) -> Host:
        ones, squares = np.ones((1, self.n)), np.empty((1, self.m))
        for span, _, traced in self._bundles(None):
            squares[0, span] = self._project(traced, ones, None, squared=True)[:, 0]
        return squares

    def scan(self, weights: Host | None, scale: Host) -> Scan:
        scan, scales = Scan(np.empty((1, self.m)), np.zeros((1, self.n)), np.zeros((1, self.n))), scale * scale
        for span, _, traced in self._bundles(None):
            w = np.ones((len(traced.lines), 1)) if weights is None else weights[0, span, None]
            scan.row_squares[0, span] = (w * self._project(traced, scales, None, squared=True))[:, 0]
            self._project(traced, scan.column_squares, w, squared=True)
            self._project(traced, scan.column_magnitudes, np.sqrt(w))
        return scan._replace(column_squares=scan.column_squares * scales)

    def iterate(self, x: Host, rows: Host, step: Step, keep: Keep) -> Iterates | None:
        """An iteration takes milliseconds, so Python can run the loop."""
        if step.factor is not None:
            return None
        (out, state, update), delta = iterate.prepared(x, step, keep, self.work), np.zeros(x.shape[1:])
        threads = threads_for(4 * x.size)
        for iteration, listed in enumerate(rows[0]):
            traced = self._trace(listed)
            if sieve := step.sieve:
                residuals = self._residuals(out.y, step.b, None, listed, traced)[0]
                distances = residuals[:, 0] ** 2 * sieve.inverse_squares[0, listed]
                near = distances <= TIED * np.partition(distances, sieve.rank)[sieve.rank]
                factors = near * (len(near) / max(near.sum(), 1))
                weighted = residuals * (factors * (1 if step.weights is None else step.weights[0, listed]))[:, None]
            else:
                weighted = self._residuals(out.y, step.b, step.weights, listed, traced)[0]
            self._project(traced, delta, weighted)
            team.run(iterate.advance, threads, iteration, threads, delta, state, update)
        return out
