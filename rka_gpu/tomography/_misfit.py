"""Judge whether an image explains its data. If not, the geometry may be wrong, or the data not line integrals.

The test finds angles in degrees, a transposed sinogram, wild rays, and a centre that is off by 1.5% of the detector's
width, or by 3% for an object wider than the detector. Smaller errors can pass, and so can the blur of a narrow range of
angles.
"""

from __future__ import annotations

import numpy as np

from ..backends.base import Array, Host
from ..backends.linalg import ratio
from ._scan import Scan, Slices

#: Rays this many detectors apart have nearly independent noise, even behind a scintillator that blurs.
_DETECTOR_LAG = 3
#: Views are compared with the next two by angle, since in a full turn one of those looks from the other side.
_VIEW_LAGS = (1, 2)
#: Total variation itself leaves the residuals of a noisy scan correlated, but by less than this.
_USUAL_CORRELATION = 0.1
#: A correlation or a brightness counts only beyond this many standard deviations of chance.
_BEYOND_CHANCE = 3
#: A ray whose residual is over this many times the root mean square of all is an outlier, and does not count as noise.
_OUTLIER = 10
#: An image may leave this share of its data unexplained. Beam hardening in a sound scan leaves about a third of that.
_MAX_UNEXPLAINED = 0.02
#: The limit is lower for a *relaxed* image, with margins or negative values, since those hide much of a wrong centre.
_MAX_UNEXPLAINED_IF_RELAXED = 0.008
#: Counts in air exceed the mean of all by this factor at least, even behind a faint object.
_BRIGHTER_IN_AIR = 1.02
#: A slice is mere air if its norm is below this share of a typical slice's.
_AIR = 0.5

#: The end of every warning about data that are not explained.
_CAUSES = (
    "Likely causes are a wrong center, spacing or distance; angles in degrees, or in another order than the views; a"
    " transposed sinogram; counts in place of −log(counts / flat field); bad pixels that are not masked; detail finer"
    " than the voxels; or bounds or a regularization that are too tight"
)


def unexplained(scan: Scan, slices: Slices, x: Array) -> Host:
    """Return the weighted norm of the part of each slice's residual that is not noise.

    It consists of the outliers, and of what nearby rays have in common. The latter is the sum of the products of
    neighbouring residuals, in which independent noise cancels.
    """
    residuals = scan.as_sinograms(scan.residuals(slices, x))[:, scan.views]
    ray_counts = scan.sums(slices.weights > 0)
    squares = scan.sums(residuals**2)
    limits = scan.per_slice(_OUTLIER * np.sqrt(squares / ray_counts))[:, :, None, None]
    outlier_squares = scan.sums(np.where(abs(residuals) > limits, residuals, 0) ** 2)

    # An edge that is sharper than a voxel leaves a residual that alternates along the detector, alike in all views.
    # That is no fault of the geometry, so it is smoothed away before views are compared.
    smoothed = (residuals[..., 2:] + residuals[..., 1:-1] + residuals[..., :-2]) / 3
    pairs = [(residuals[..., _DETECTOR_LAG:], residuals[..., :-_DETECTOR_LAG])]
    pairs += [(smoothed[:, lag:], smoothed[:, :-lag]) for lag in _VIEW_LAGS]
    in_common = np.max([scan.sums(one * other) for one, other in pairs], axis=0)
    by_chance = (_USUAL_CORRELATION + _BEYOND_CHANCE / np.sqrt(ray_counts)) * squares
    return np.sqrt(np.maximum(in_common - by_chance, 0) + outlier_squares)


def look_like_counts(scan: Scan, b: Array, weights: Array) -> Host:
    """Return a mask of the slices that are steadily further from zero at the detector's two ends than on average.

    That is true of photon counts, and of their logarithm without a flat field. A hollow object that is wider than the
    detector can explain such data, so the residual need not reveal them.
    """
    found = []
    for means, squares in zip(scan.profiles(b, weights), scan.profiles(b * b, weights), strict=True):
        at_ends = means[[0, -1]].mean()
        mean = means.mean()
        spread = np.sqrt(max(squares[[0, -1]].mean() - at_ends**2, 0))
        found.append(np.sign(mean) * at_ends - _BEYOND_CHANCE * spread > _BRIGHTER_IN_AIR * abs(mean))
    return np.array(found)


def name_slices(failed: Host) -> str:
    """Return a phrase that names the slices of a mask, for a warning. It is empty if there is only one slice."""
    if failed.size <= 1:
        return ""
    return f" in {failed.sum()} of {failed.size} slices, of which the first is {failed.argmax()}"


def complaint(unexplained: Host, norms: Host, relaxed: Host, like_counts: Host) -> str | None:
    """Return the warning about slices whose data are not explained, or None if there are no such slices.

    Each argument has an entry for each slice, and `norms` are those of the data. A slice fainter than the median is
    judged against the median's norm, since one of mere air has nothing but errors to explain.
    """
    typical = np.median(norms)
    shares = ratio(unexplained, np.maximum(norms, typical))
    are_counts = like_counts & (norms > _AIR * typical)
    miss_too_much = shares > np.where(relaxed, _MAX_UNEXPLAINED_IF_RELAXED, _MAX_UNEXPLAINED)
    if are_counts.any():
        failed = are_counts
        finding = "they are largest at the detector's ends, which only a hollow object as wide as it would give"
    elif miss_too_much.any():
        failed = miss_too_much
        finding = f"the image misses {shares[failed].max():.1%} of them, beyond their noise"
    else:
        return None
    return f"the data are not explained{name_slices(failed)}: {finding}. {_CAUSES}"
