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
#: A correlation counts only beyond this many standard errors.
_STANDARD_ERRORS = 3
#: An image may leave this share of its data unexplained. Beam hardening in a sound scan leaves about a third of that.
_MOST_UNEXPLAINED = 0.02

_CAUSES = (
    "Likely causes are a wrong center, spacing or distance; angles in degrees, or in another order than the views; a"
    " transposed sinogram; counts in place of −log(counts / flat field); or bounds or a regularization that are too"
    " tight"
)


def unexplained(scan: Scan, slices: Slices, x: Array) -> Host:
    """Return the weighted norm of the part of each slice's residual that is not noise.

    That is the part which nearby rays have in common. Noise cancels in the sum of their products.
    """
    residuals = scan.as_sinograms(scan.residuals(slices, x))[:, scan.views]
    pairs = [(residuals[..., _DETECTOR_LAG:], residuals[..., :-_DETECTOR_LAG])]
    pairs += [(residuals[:, lag:], residuals[:, :-lag]) for lag in _VIEW_LAGS]
    in_common = np.max([scan.sums(one * other) for one, other in pairs], axis=0)
    by_chance = _USUAL_CORRELATION + _STANDARD_ERRORS / np.sqrt(scan.sums(slices.weights > 0))
    return np.sqrt(np.maximum(in_common - by_chance * scan.sums(residuals**2), 0))


def look_like_counts(scan: Scan, b: Array, weights: Array) -> Host:
    """Which slices are steadily brighter at both ends of the detector than on average, as counts are in air.

    An object that is wider than the detector, and hollow, can explain such data, so the residual need not show them.
    """
    ends, present = (scan.as_sinograms(values)[..., [0, -1]] for values in (b, weights > 0))
    count = scan.sums(present)
    at_ends = ratio(scan.sums(ends), count)
    spread = np.sqrt(np.maximum(ratio(scan.sums(ends**2), count) - at_ends**2, 0))
    mean = scan.sums(b) / scan.sums(weights > 0)
    return (mean > 0) & (at_ends - 2 * spread > (1 + _MOST_UNEXPLAINED) * mean)


def complaint(unexplained: Host, norms: Host, like_counts: Host) -> str | None:
    """Return a warning about slices with those unexplained norms and those norms of their data, if they need one.

    A slice of mere air is judged by the stack's typical slice, since it has nothing but errors to explain.
    """
    yardsticks = np.maximum(norms, np.median(norms))
    shares, like_counts = ratio(unexplained, yardsticks), like_counts & (2 * norms > yardsticks)
    if (failed := like_counts).any():
        finding = "they are brightest at the detector's ends, which only a hollow object wider than it would give"
    elif (failed := shares > _MOST_UNEXPLAINED).any():
        finding = f"{shares.max():.0%} of them is left beside the noise"
    else:
        return None
    where = f" in {failed.sum()} of {failed.size} slices, from slice {failed.argmax()} on" if failed.size > 1 else ""
    return f"the data are not explained{where}: {finding}. {_CAUSES}"
