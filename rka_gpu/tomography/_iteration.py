"""Algorithm 1 on whole views, with momentum and total variation. That is the method of ordered subsets.

For each slice it minimises ½ Σ_i weights_i (b_i − A_i x)² + strength · TV(x) within the bounds:

    for each subset τ of the views in turn
        v ← y + steps ∘ Σ over i in τ of weights_i (b_i − A_i y) A_iᵀ
        x ← the proximal step of total variation at v, where Algorithm 1 would clip
        y ← x + β (x − x_before)

Random rays cover the image unevenly, and leave streaks that take passes to fade. Whole views cover it smoothly, so that
each voxel can have a long step of its own.
"""

from __future__ import annotations

import numpy as np

from ..backends.base import Array, Host
from ..backends.variation import Images
from ._scan import Budget, Scan, Slices, some

#: The finest detail of an image N voxels wide has about 1 / N of the curvature of the coarsest. So the momentum that
#: suits it is β = 1 − this / √N.
_FRICTION = 0.8
#: After t iterations β is at most t / (t + this), as in Nesterov's method.
_RAMP = 5
#: A round has this many times √N iterations, in which that detail follows a change of the strength.
_ROUND_PER_ROOT = 2.5
#: A round has at least this many iterations, which a small image from few views needs.
_SHORTEST_ROUND = 30
#: A round may take this share of the passes that are left, so that a tight limit shortens all rounds.
_SHARE_OF_BUDGET = 1 / 6


def _final_beta(scan: Scan) -> float:
    return 1 - _FRICTION / max(scan.shape) ** 0.5


def round_length(scan: Scan) -> int:
    """The iterations of a round. It has two passes at least, since the last half is averaged."""
    return max(round(_ROUND_PER_ROOT * max(scan.shape) ** 0.5), _SHORTEST_ROUND, 2 * len(scan.subsets))


def step_sizes(scan: Scan, weights: Array, budget: Budget) -> Array:
    """Return each voxel's step as (k, n): one over the largest curvature that any subset gives it.

    No entry of A is negative, so the row sums of AᵀWA bound it as a diagonal matrix.
    """
    tracer, curvature = scan.tracer, scan.xp.zeros((len(weights), scan.n), scan.dtype)
    for views in scan.subsets:
        rows = scan.rays_of(views)
        np.maximum(curvature, tracer.backward(weights[:, rows] * scan.lengths[rows], rows), out=curvature)
    budget.passes += 0.5

    # A voxel that few views see gets no longer a step than one view can bear, when momentum repeats it for a pass.
    fullest = scan.sums(scan.as_sinograms(scan.lengths[None])[0])[scan.views].round(3).argmax()
    rows = scan.rays_of(scan.backend.put(scan.views[fullest : fullest + 1]))
    heaviest = scan.as_sinograms(weights).max(axis=1).reshape(len(weights), -1)
    of_one_view = tracer.backward(heaviest * scan.lengths[rows], rows)
    typical = scan.sums(of_one_view**2) / scan.sums(of_one_view)
    repeats = sum(_final_beta(scan) ** t for t in range(len(scan.subsets)))
    return 1 / np.fmax(curvature, scan.per_slice(np.where(typical > 0, repeats * typical, 1)))


class Iteration:
    """A run on some slices, in rounds. It starts from zero, or from a copy of the (k, n) images `start`."""

    def __init__(
        self, scan: Scan, slices: Slices, budget: Budget, *, start: Array | None = None, hold_out: bool = False
    ) -> None:
        self.scan, self.slices, self.budget = scan, slices, budget
        x = scan.xp.zeros_like(slices.steps) if start is None else start.copy()
        self._images = Images.at(scan.xp, x, len(scan.shape), slices.steps, slices.bounds)
        self._weights, self._done = slices.weights.copy() if hold_out else slices.weights, 0
        if hold_out:
            self._weights[:, scan.held] = 0

    def run(self, strength: Host, iterations: int, share: float = _SHARE_OF_BUDGET) -> Array:
        """Take a round with each slice's own strength, and return the mean of its later iterates.

        They span whole passes where they can, so that every view counts the same. The next round overwrites the mean.
        The round takes at most that `share` of the passes that are left.
        """
        scan, images, subsets = self.scan, self._images, len(self.scan.subsets)
        iterations = self.budget.allow(iterations, subsets, share)
        tail = iterations // 2 // subsets * subsets or min(iterations, subsets)
        of_a_subset, final_beta = scan.per_slice(strength / subsets)[:, 0], _final_beta(scan)
        images.tail_sum.fill(0)
        for left in range(iterations, 0, -1):
            rows = scan.rays_of(scan.subsets[self._done % subsets])
            self._done += 1
            beta = min(self._done / (self._done + _RAMP), final_beta)
            scan.tracer.add_projections(images.y, self.slices.b, self._weights, rows, images.projections)
            scan.backend.proximal_step(images, scan.shape, of_a_subset, beta, in_tail=left <= tail)
        return np.divide(images.tail_sum, tail, out=images.tail_sum)

    def go_on_with(self, chosen: Host) -> None:
        """Drop all slices but those whose numbers are listed."""
        if len(chosen) < len(self._weights):
            self.slices, self._images = some(self.slices, chosen), some(self._images, chosen)
            self._weights = self._weights[chosen]
