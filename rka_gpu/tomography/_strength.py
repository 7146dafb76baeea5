"""The strength of total variation: its unit, the search for it, and the last fit with the one that was found.

The *strength* is the factor on total variation in the objective, and a *round* is some iterations at one strength.

The search starts too strong, and halves the strength in each round of one continuous run. A few rays are held out of
the run, which ends when a weaker strength no longer predicts them better. That is cross-validation. The missing rays
would show as cracks in the image, so they rejoin for a last round.

Throughout, a `regularization` of None is to be chosen, 0 means early stopping without total variation, and a positive
number is the caller's.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends.base import Array, Host
from ..backends.linalg import ratio
from ._iteration import Budget, Iteration, round_length
from ._scan import HELD_OUT_SHARE, Scan, Slices, put_slices, take_slices

#: This factor makes the `regularization` that usual scans need come out near 1.
_UNIT = 1e-5
#: The best strength is 0.4 to 2.5 times the noise that the rays bring to a voxel. The search starts at this multiple.
_FIRST_PER_NOISE = 5
#: The noise is taken to be at least this share of a typical ray, since voxels model no real object better than that.
_MIN_NOISE = 0.005
#: For Gaussian noise of standard deviation 1, this is the mean of √|d|, where d is a second difference.
_MEAN_ROOT = 1.287
#: The first round is longer by this factor, since it starts from nothing.
_FIRST_ROUND = 1.5
#: The search halves the strength at most this often. By then it has no more effect on the image.
_MAX_HALVINGS = 12
#: The search also ends when a round changes the image by less than this share of its standard deviation, as it does
#: if the data have no noise.
_NO_CHANGE = 0.001
#: An image is clearly better if its squared held-out residual is below this share of the last image's.
_CLEAR_GAIN = 0.85
#: The residual must still fall when the last change is extrapolated by this share, since an image lags its strength.
_EXTRAPOLATION = 0.25
#: Voxels miss an object's edges alike in all views, so a weak strength fits that error as moiré, and the held-out rays
#: share it. That can set in below a `regularization` of 1, and below this share of the noise that reaches a voxel.
_MOIRE_BELOW = 0.5
#: Where moiré can set in, an image is better only if its squared held-out residual is below this share of the last's.
_GAIN_OVER_MOIRE = 0.92
#: At a strength that the caller has set, the run ends when a round changes the image by less than this share. The image
#: is then within about 2% of the minimiser, or within 10% for a narrow range of angles.
_SETTLED = 0.002
#: A run at the caller's strength gives up after this many rounds.
_MAX_ROUNDS = 40
#: A run without total variation has at most this many rounds, of which the last has about 400 iterations.
_MAX_PLAIN_ROUNDS = 20
#: Without total variation, only stopping early keeps the noise out. So the first round has just this many iterations.
_FIRST_PLAIN_ROUND = 3
#: Each round without total variation is longer than the last by this factor.
_PLAIN_GROWTH = 1.3


class Fit(NamedTuple):
    """The best images of a run that has held some rays out."""

    x: Array  # (k, n)
    strength: Host  # (k,)
    residuals: Array  # (k, held): the weighted residuals of the held-out rays
    round: Host  # (k,): the number of the round that gave each image


def unit_of_strength(scan: Scan, b: Array, weights: Array) -> Host:
    """Return each slice's strength for a `regularization` of 1. Rays that miss the image must have no weight.

    With it the objective is, but for a factor, ½ ‖b − A x‖² / ‖b‖² + `_UNIT` · regularization · mean(N ‖∇x‖ / μ). N is
    the image's longest side, and μ = ‖b‖ / ‖A 1‖ is its typical value. Neither term changes with the scale of b or of
    the weights, with the number of views, or with the fineness of the grid.
    """
    b_squares = scan.sums(weights * b * b)
    length_squares = scan.sums(weights * scan.lengths**2)  # ‖A 1‖²
    return _UNIT * max(scan.shape) / scan.n * np.sqrt(b_squares * length_squares)


def first_strength(scan: Scan, b: Array, weights: Array) -> Host:
    """Return the strength with which each slice's search starts, which is above the best one.

    A ray brings a voxel its weight times its residual, so it is the noise of that product which counts. Second
    differences along the detector estimate it, and the mean of their square roots is robust to edges.
    """
    by_view = scan.as_sinograms(weights)
    # A second difference gets the least weight of its three rays.
    triple_weights = np.minimum(np.minimum(by_view[..., 2:], by_view[..., :-2]), by_view[..., 1:-1])
    roughness = scan.sums(np.sqrt(triple_weights * abs(np.diff(scan.as_sinograms(b), 2))))
    weighted_noise = ratio(roughness / _MEAN_ROOT, scan.sums(triple_weights > 0)) ** 2
    typical_ray = np.sqrt(scan.sums((weights * b) ** 2) / scan.sums(weights > 0))
    rays_per_voxel = scan.sums((weights > 0) * scan.lengths) / scan.n
    return _FIRST_PER_NOISE * np.maximum(weighted_noise, _MIN_NOISE * typical_ray) * np.sqrt(rays_per_voxel)


def _plain_rounds() -> list[int]:
    """Return the number of iterations in each round of a run without total variation."""
    return [round(_FIRST_PLAIN_ROUND * _PLAIN_GROWTH**number) for number in range(_MAX_PLAIN_ROUNDS)]


def _rounds(scan: Scan, slices: Slices, regularization: float | None) -> list[tuple[Host, int]]:
    """Return the schedule of a search: for each round, the slices' strengths and the number of iterations."""
    if regularization == 0:
        return [(np.zeros(len(slices.b)), iterations) for iterations in _plain_rounds()]
    strengths = [slices.first_strength / 2**halvings for halvings in range(_MAX_HALVINGS + 1)]
    if regularization is not None:
        wanted = regularization * slices.unit_of_strength
        strengths = [np.maximum(strength, wanted) for strength in strengths if (strength > wanted).any()] + [wanted]
    lengths = [round(_FIRST_ROUND * round_length(scan))] + [round_length(scan)] * (len(strengths) - 1)
    return list(zip(strengths, lengths, strict=True))


def _predicts_better(scan: Scan, slices: Slices, new: Fit, old: Fit) -> Host:
    """Return a mask of the slices whose new image predicts the held-out rays better than their old one.

    Either the residual has fallen clearly, or it would go on falling on the line from old through new. The second test
    does not depend on how much of the residual is noise. It passes if the held-out rays see no change, as with an
    object so small that they all miss it. Where moiré can set in, it also needs the gain `_GAIN_OVER_MOIRE`.
    """
    change = old.residuals - new.residuals
    new_squares = scan.sums(new.residuals**2)
    old_squares = scan.sums(old.residuals**2)
    still_falling = scan.sums((new.residuals - _EXTRAPOLATION * change) * change) >= 0
    # The held-out rays give an estimate of the noise that all rays together bring to a voxel.
    at_voxels = slices.weights[:, scan.held] * scan.lengths[scan.held] * new.residuals**2
    noise = np.sqrt(scan.sums(at_voxels) / (HELD_OUT_SHARE * scan.n))
    may_be_moire = (new.strength > 0) & (new.strength < np.minimum(_MOIRE_BELOW * noise, slices.unit_of_strength))
    still_falling &= ~may_be_moire | (new_squares <= _GAIN_OVER_MOIRE * old_squares)
    return still_falling | (new_squares < _CLEAR_GAIN * old_squares)


def _goes_on(scan: Scan, slices: Slices, new: Fit, old: Fit, regularization: float | None) -> Host:
    """Return a mask of the slices that accept the new image and stay in the search.

    If the caller has set the strength, a slice stays for as long as its strength is still coming down to that value.
    """
    if regularization:
        return new.strength < old.strength
    spread = scan.sums(new.x**2) - scan.sums(new.x) ** 2 / scan.n  # Σ (x − its mean)²
    is_better = _predicts_better(scan, slices, new, old)
    has_changed = scan.sums((new.x - old.x) ** 2) > _NO_CHANGE**2 * spread
    return is_better & has_changed


def search(scan: Scan, slices: Slices, regularization: float | None, budget: Budget) -> Fit:
    """Run without the held-out rays until each slice's image has stopped getting better, and return the best ones."""
    iteration = Iteration(scan, slices, budget, hold_out=True)
    active = np.arange(len(slices.b))
    for number, (strength, iterations) in enumerate(_rounds(scan, slices, regularization)):
        x = iteration.run(strength[active], iterations)
        new = Fit(x, strength[active], scan.residuals(iteration.slices, x, scan.held), np.full(len(x), number))
        if number == 0:
            best = new._replace(x=x.copy())
        else:
            better = _goes_on(scan, iteration.slices, new, take_slices(best, active), regularization)
            put_slices(best, active[better], take_slices(new, np.flatnonzero(better)))
            active = active[better]
            iteration.keep_slices(np.flatnonzero(better))
        if not active.size or budget.is_spent(len(scan.subsets)):
            break
    return best


def refit_with_all_rays(
    scan: Scan, slices: Slices, fit: Fit, regularization: float | None, budget: Budget
) -> tuple[Array, Host]:
    """Return the (k, n) images once the held-out rays have rejoined, and a mask of those that failed to settle.

    The images may overwrite those of the fit. Only a run at a positive given strength has to settle. A run without
    total variation has to be repeated, so it keeps the fit's images if the limit on the passes does not allow that.
    """
    if regularization:
        return _run_until_settled(scan, slices, fit.x, regularization * slices.unit_of_strength, budget)
    if regularization is None:
        images = Iteration(scan, slices, budget, start=fit.x).run(fit.strength, round_length(scan), share=1)
    else:
        images = fit.x if budget.shortened else _rerun_to_best_round(scan, slices, fit, budget)
    return images, np.zeros(len(images), bool)


def _run_until_settled(scan: Scan, slices: Slices, images: Array, strength: Host, budget: Budget) -> tuple[Array, Host]:
    """Take rounds until the images stop changing. Return them, updated in place, and a mask of those still changing."""
    iteration = Iteration(scan, slices, budget, start=images)
    active = np.arange(len(images))
    for _ in range(_MAX_ROUNDS):
        x = iteration.run(strength[active], round_length(scan), share=1)
        moving = np.flatnonzero(scan.sums((x - images[active]) ** 2) > _SETTLED**2 * scan.sums(x * x))
        images[active] = x
        active = active[moving]
        iteration.keep_slices(moving)
        if not active.size or budget.is_spent(len(scan.subsets)):
            break
    return images, np.isin(np.arange(len(images)), active)


def _rerun_to_best_round(scan: Scan, slices: Slices, fit: Fit, budget: Budget) -> Array:
    """Repeat a run without total variation as far as each slice's best round, since going on would let noise in."""
    iteration = Iteration(scan, slices, budget)
    images = fit.x
    for number, iterations in enumerate(_plain_rounds()[: fit.round.max() + 1]):
        x = iteration.run(fit.strength, iterations)
        if budget.shortened:
            break
        finished = np.flatnonzero(fit.round == number)
        images[finished] = x[finished]
    return images
