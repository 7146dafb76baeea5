"""RKA with momentum on whole views, which is the method of ordered subsets.

Random rays cover the image unevenly, and leave streaks that take passes to fade. A view covers it smoothly. Lemma 1
holds for views as it does for rows, with a view's largest eigenvalue in place of a row's squared norm. As in SART, each
ray is weighted by one over its length, so that all settle equally soon.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._inputs.matrix import Matrix
from .._inputs.right_sides import RightSides
from .._kaczmarz import algorithm1
from .._kaczmarz.lanes import idle_rows
from .._kaczmarz.momentum import tuned
from .._kaczmarz.sampling import longest_chunk
from .._kaczmarz.spectrum import Spectrum
from ..backends.base import Array, Host, Keep, Momentum, spans
from ..backends.interface import Step
from ..backends.rays import Rays

#: An iteration takes this many views, or more if the back end would be idle. The second number show the spectrum.
_VIEWS, _MEASURED_VIEWS = 6, 4
#: Each image is the mean of this many iterates, or of this share of all so far.
_SHORTEST, _GROWTH = 4, 0.2
_GOLDEN = (5**0.5 - 1) / 2


def by_angle(rays: Rays) -> Host:
    """The numbers of the views in the order of their central rays' angles about z, whatever order they came in."""
    first, down, across, source = rays.views.swapaxes(0, 1)
    middle = first + (rays.detector[0] - 1) / 2 * down + (rays.detector[1] - 1) / 2 * across
    _, y, x = (rays.divergent * middle - source).T
    angles = np.arctan2(y, x) % np.pi  # opposite views see nearly the same
    return np.lexsort([*rays.views.reshape(len(angles), -1).T, angles])


class _Order:
    """Each pass has every view once, and successive ones are far apart. The `views` are sorted `by_angle`."""

    def __init__(self, matrix: Matrix, views: Host) -> None:
        self._matrix, self._views, self._pixels = matrix, views, matrix.m // len(views)
        self._ranks = (np.arange(len(views)) * _GOLDEN % 1).argsort().argsort()

    def rows(self, start: int, count: int) -> Array:
        """Those of that many views, as (count, pixels)."""
        passes, places = np.divmod(np.arange(start, start + count), len(self._views))
        views = self._matrix.backend.put(self._views[(self._ranks[places] + passes) % len(self._views)])
        return views[:, None] * self._pixels + self._matrix.xp.arange(self._pixels)


def _spectrum(matrix: Matrix, weights: Array, order: _Order) -> Spectrum:
    """For each view V, no entry of W V Vᵀ is negative, so its largest row sum bounds its eigenvalues."""
    ones, get, peaks = matrix.xp.ones((1, 1, matrix.n)), matrix.backend.get, []
    for rows in order.rows(0, _MEASURED_VIEWS):
        coverage = matrix.sweep(ones, None, weights, rows[None]).gradient
        peaks.append((np.sqrt(matrix.distances(coverage, None, None, rows[None])) * get(weights[:, rows])).max())
    high = np.full(1, max(peaks))
    if not high.all():
        raise ValueError("A has too few rays that meet the image; check center and spacing")
    return Spectrum.of(np.zeros(1), high, high, high, high, matrix.n, np.inf)


def images_of(
    rhs: RightSides, views: Host, bounds: Array | None, held: Array, present: Array | None, max_passes: float
) -> Iterator[Array]:
    """Means of successive iterates, on the rays that are `present` and not held out. β is for an s_min of zero."""
    matrix, k, pixels = rhs.matrix, rhs.shape[1], rhs.matrix.m // len(views)
    order, weights = _Order(matrix, views), matrix.row_energies(matrix.xp.ones((1, 1, matrix.n)))
    np.power(np.maximum(weights, 1, out=weights), -0.5, out=weights)
    spectrum = _spectrum(matrix, weights, order)
    weights[:, held] = 0
    if present is not None:
        weights *= present
    group = min(round(np.hypot(_VIEWS, idle_rows(matrix, 1, k, momentum=True) / pixels)), len(views))
    x = y = matrix.xp.zeros(rhs.shape)
    done = 0
    while True:
        left = np.ceil((max_passes - matrix.passes) * len(views) / group)
        count, total = max(int(min(max(_GROWTH * done, _SHORTEST), left)), 1), 0.0
        alpha, beta = tuned(group, spectrum, spectrum.low, done + count)
        step = Step(rhs.b, weights, alpha / group, np.ones((1, 1)), np.zeros(1), bounds=bounds)
        for span in spans(count, longest_chunk(matrix, x.shape, group * pixels)):
            rows = order.rows((done + span.start) * group, (span.stop - span.start) * group)
            step = replace(step, momentum=Momentum(beta.repeat(k, axis=1), y))
            x, tail_sum, _, y = algorithm1.run(matrix, x, rows.reshape(1, -1, group * pixels), step, Keep(0))
            total += tail_sum
        done, total = done + count, total / count
        yield total
