"""Averaged Kaczmarz steps on whole views, with momentum and total variation. That is the method of ordered subsets.

For each slice it minimises ½ Σ_i weights_i (b_i − A_i x)² + strength · TV(x) within the bounds:

    for each subset τ of the views in turn
        v ← y + steps ∘ Σ over i in τ of weights_i (b_i − A_i y) A_iᵀ
        x ← the proximal step of total variation at v, within the bounds
        y ← x + β (x − x_before)

Random rays cover the image unevenly, and leave streaks that take passes to fade. Whole views cover it smoothly, so that
each voxel can have a long step of its own.

A *pass* traces all rays forward and back once. A *round* is a run of iterations at one strength, and its result is the
mean of its later iterates. The *settling time* is the number of iterations that the finest detail needs to converge.
A voxel's *curvature* is its row sum of AᵀWA, for some rays and their weights W. `scan.lengths` holds the row sums of A.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..backends.base import Array, Host
from ..backends.linalg import ratio
from ..backends.variation import Images
from ._scan import Scan, Slices, take_slices

#: The momentum is β = 1 − this / the settling time, so the finest detail is a little underdamped.
_FRICTION = 0.8
#: After t iterations β is at most t / (t + this), as in Nesterov's method.
_RAMP = 5
#: A round lasts this many settling times, in which the finest detail follows a change of the strength.
_SETTLING_TIMES = 2.5
#: A round has at least this many iterations, which a small image from few views needs.
_SHORTEST_ROUND = 30
#: Uneven weights lengthen the rounds by at most this factor, which bounds the time.
MAX_STRETCH = 8
#: A round may take this share of the passes that are left, so that a tight limit shortens all rounds.
_SHARE_OF_BUDGET = 1 / 6
#: This share of a tight limit on the passes is kept for the round in which the held-out rays rejoin.
_KEPT_SHARE = 0.25
#: Views whose lengths are within this factor are tied, so that rounding picks the same one on every back end.
_TIED = 0.999


@dataclass
class Budget:
    """The passes that some slices have taken, and their limit. Tracing all rays there and back is one pass."""

    limit: float
    report: Callable[[float], None]  # called with the passes so far, after each round
    passes: float = 0.0
    shortened: bool = False  # whether the limit has shortened a round

    def allow(self, iterations: int, subsets: int, share: float) -> int:
        """Return how many of the `iterations` fit in a `share` of the passes left, and count them as taken.

        At least one is allowed. A pass has `subsets` iterations.
        """
        allowed = max(int(min(iterations, share * (self.limit - self.passes) * subsets)), 1)
        self.shortened |= allowed < iterations
        self.passes += allowed / subsets
        return allowed

    def is_spent(self, subsets: int) -> bool:
        """Return whether the limit has shortened a round, and the passes left have to be kept for the last one."""
        return self.shortened and self.passes + max(1 / subsets, _KEPT_SHARE * self.limit) >= self.limit


def _settling_time(scan: Scan) -> float:
    """Return the settling time. Under momentum it is about the square root of the condition number.

    In an image N voxels wide, the finest detail has about 1 / N of the curvature of the coarsest. Uneven weights slow
    convergence by the further factor `scan.stretch`.
    """
    return min(scan.stretch, MAX_STRETCH) * max(scan.shape) ** 0.5


def _final_beta(scan: Scan) -> float:
    """Return the momentum β that holds once the ramp is over."""
    return 1 - _FRICTION / _settling_time(scan)


def round_length(scan: Scan) -> int:
    """Return the number of iterations in a round: two passes at least, since the last half is averaged."""
    return max(round(_SETTLING_TIMES * _settling_time(scan)), _SHORTEST_ROUND, 2 * len(scan.subsets))


def _least_curvature(scan: Scan, weights: Array) -> Host:
    """Return, for each slice, the curvature that one view gives a voxel if momentum repeats its step for a pass.

    No step may exceed its reciprocal. It is found for the view with the longest rays, under the largest weights.
    """
    view_lengths = scan.sums(scan.as_sinograms(scan.lengths[None])[0])[scan.views]  # summed over each view's rays
    longest = np.flatnonzero(view_lengths > _TIED * view_lengths.max())[:1]
    rows = scan.rays_of(scan.backend.put(scan.views[longest]))
    largest_weights = scan.as_sinograms(weights).max(axis=1).reshape(len(weights), -1)  # of each pixel, in any view
    curvature = scan.tracer.backward(largest_weights * scan.lengths[rows], rows)
    # Weighting the mean by the curvature itself leaves out the voxels that the view does not see.
    mean_curvature = ratio(scan.sums(curvature**2), scan.sums(curvature))
    repeats = sum(_final_beta(scan) ** t for t in range(len(scan.subsets)))
    return np.where(mean_curvature > 0, repeats * mean_curvature, 1)


def step_sizes(scan: Scan, weights: Array, budget: Budget) -> Array:
    """Return each voxel's step as (k, n): one over the largest curvature that any subset gives it.

    No entry of A is negative, so the diagonal matrix of the row sums of AᵀWA is an upper bound on AᵀWA. No curvature
    counts as less than `_least_curvature`.
    """
    curvature = scan.per_slice(_least_curvature(scan, weights)).repeat(scan.n, axis=1)
    for views in scan.subsets:
        rows = scan.rays_of(views)
        np.maximum(curvature, scan.tracer.backward(weights[:, rows] * scan.lengths[rows], rows), out=curvature)
    budget.passes += 0.5  # the rays were only traced back
    return 1 / curvature


class Iteration:
    """The state of a run on some slices, which `run` advances a round at a time.

    It starts from zero, or from a copy of the (k, n) images `start`. With `hold_out`, the held-out rays get no weight.
    """

    def __init__(
        self, scan: Scan, slices: Slices, budget: Budget, *, start: Array | None = None, hold_out: bool = False
    ) -> None:
        self.scan, self.slices, self.budget = scan, slices, budget
        x = scan.xp.zeros_like(slices.steps) if start is None else start.copy()
        self._images = Images.at(scan.xp, x, len(scan.shape), slices.steps, slices.bounds)
        self._done = 0  # iterations so far
        self._weights = slices.weights.copy() if hold_out else slices.weights
        if hold_out:
            self._weights[:, scan.held] = 0

    def run(self, strength: Host, iterations: int, share: float = _SHARE_OF_BUDGET) -> Array:
        """Take a round with each slice's own strength, and return the mean of its later iterates.

        The mean spans whole passes where it can, so that every view counts the same. The next round overwrites it.
        The round takes at most a `share` of the passes that are left.
        """
        scan, images = self.scan, self._images
        subsets = len(scan.subsets)
        iterations = self.budget.allow(iterations, subsets, share)
        passes_averaged = max(iterations // (2 * subsets), 1)
        tail = min(passes_averaged * subsets, iterations)
        subset_strength = scan.per_slice(strength / subsets)[:, 0]  # each subset bears its share of the penalty
        final_beta = _final_beta(scan)
        images.tail_sum.fill(0)
        for left in range(iterations, 0, -1):
            rows = scan.rays_of(scan.subsets[self._done % subsets])
            self._done += 1
            beta = min(self._done / (self._done + _RAMP), final_beta)
            scan.tracer.add_projections(images.y, self.slices.b, self._weights, rows, images.projections)
            scan.backend.proximal_step(images, scan.shape, subset_strength, beta, in_tail=left <= tail)
        self.budget.report(self.budget.passes)
        return np.divide(images.tail_sum, tail, out=images.tail_sum)

    def keep_slices(self, chosen: Host) -> None:
        """Drop all slices but those whose numbers are listed."""
        if len(chosen) < len(self._weights):
            self.slices = take_slices(self.slices, chosen)
            self._images = take_slices(self._images, chosen)
            self._weights = self._weights[chosen]
