"""Whether an image explains its data. If not, the scan is probably stated wrongly, or they are no line integrals."""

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
#: A ray whose residual is over this many times the root mean square of all is an outlier, and no noise.
_OUTLIER = 10
#: An image may leave this share of its data unexplained. Beam hardening in a sound scan leaves about a third of that.
_MOST_UNEXPLAINED = 0.02
#: Margins and negative values can also make up for much of a wrong centre, so with those the share is this.
_MOST_UNEXPLAINED_IF_RELAXED = 0.008
#: Counts in air exceed the mean of all by this factor at least, even behind a faint object.
_BRIGHTER_IN_AIR = 1.02
#: A slice is mere air if its norm is below this share of a typical slice's.
_AIR = 0.5

_CAUSES = (
    "Likely causes are a wrong center, spacing or distance; angles in degrees, or in another order than the views; a"
    " transposed sinogram; counts in place of −log(counts / flat field); bad pixels that are not masked; detail finer"
    " than the voxels; or bounds or a regularization that are too tight"
)


def unexplained(scan: Scan, slices: Slices, x: Array) -> Host:
    """Return the weighted norm of the part of each slice's residual that is not noise.

    That is the outliers, and the part which nearby rays have in common. Noise cancels in the sum of their products.
    """
    residuals = scan.as_sinograms(scan.residuals(slices, x))[:, scan.views]
    rays, squares = scan.sums(slices.weights > 0), scan.sums(residuals**2)
    limits = scan.per_slice(_OUTLIER * np.sqrt(squares / rays))[:, :, None, None]
    of_outliers = scan.sums(np.where(abs(residuals) > limits, residuals, 0) ** 2)

    # An edge that is sharper than a voxel leaves a residual that alternates along the detector, alike in all views.
    smoothed = (residuals[..., 2:] + residuals[..., 1:-1] + residuals[..., :-2]) / 3
    pairs = [(residuals[..., _DETECTOR_LAG:], residuals[..., :-_DETECTOR_LAG])]
    pairs += [(smoothed[:, lag:], smoothed[:, :-lag]) for lag in _VIEW_LAGS]
    in_common = np.max([scan.sums(one * other) for one, other in pairs], axis=0)
    by_chance = (_USUAL_CORRELATION + _BEYOND_CHANCE / np.sqrt(rays)) * squares
    return np.sqrt(np.maximum(in_common - by_chance, 0) + of_outliers)


def look_like_counts(scan: Scan, b: Array, weights: Array) -> Host:
    """Which slices are steadily further from zero at both ends of the detector than on average.

    Counts are, and so is their logarithm without a flat field. A hollow object that is wider than the detector can
    explain such data, so the residual need not show them.
    """
    found = []
    for means, squares in zip(scan.profiles(b, weights), scan.profiles(b * b, weights), strict=True):
        at_ends, mean = means[[0, -1]].mean(), means.mean()
        spread = np.sqrt(max(squares[[0, -1]].mean() - at_ends**2, 0))
        found.append(np.sign(mean) * at_ends - _BEYOND_CHANCE * spread > _BRIGHTER_IN_AIR * abs(mean))
    return np.array(found)


def which(failed: Host) -> str:
    """Name the slices of a mask, for a message about a stack."""
    return f" in {failed.sum()} of {failed.size} slices, of which the first is {failed.argmax()}" * (failed.size > 1)


def complaint(unexplained: Host, norms: Host, relaxed: Host, like_counts: Host) -> str | None:
    """Return a warning about slices with those unexplained norms and those norms of their data, if they need one.

    A slice of mere air is judged by the stack's typical slice, since it has nothing but errors to explain.
    """
    typical = np.median(norms)
    shares = ratio(unexplained, np.maximum(norms, typical))
    if (failed := like_counts & (norms > _AIR * typical)).any():
        finding = "they are largest at the detector's ends, which only a hollow object as wide as it would give"
    elif (failed := shares > np.where(relaxed, _MOST_UNEXPLAINED_IF_RELAXED, _MOST_UNEXPLAINED)).any():
        finding = f"the image misses {shares[failed].max():.1%} of them, beyond their noise"
    else:
        return None
    return f"the data are not explained{which(failed)}: {finding}. {_CAUSES}"
