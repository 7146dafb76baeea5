"""A loss other than the square: Huber's, absolute deviations, or the pinball loss of a quantile."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._inputs import checks
from ..backends.base import Array

#: The values that the argument `loss` may have.
_NAMES = ("linear", "huber", "l1", "quantile")


class Loss(NamedTuple):
    """The parameters of Huber's loss, or of a piecewise linear one."""

    #: Huber's loss is a square up to this size of residual. None is for a loss that is linear on both sides.
    f_scale: float | None
    #: The slopes of a piecewise linear loss, for positive and for negative residuals.
    slopes: tuple[float, float] = (1.0, 1.0)

    @classmethod
    def read(cls, name: Any, f_scale: Any, quantile: Any) -> Loss | None:
        """Check the arguments of `solve` that choose a loss, and return it. Return None for least squares."""
        name = checks.choice("loss", name, _NAMES)
        f_scale = checks.number("f_scale", f_scale)
        if name == "quantile":
            quantile = 0.5 if quantile is None else checks.number("quantile", quantile, below=1)
            return cls(None, (quantile, 1 - quantile))
        if quantile is not None:
            raise ValueError(f"quantile needs loss='quantile', and loss is {name!r}")
        if name == "linear":
            return None
        return cls(f_scale if name == "huber" else None)


def row_losses(residuals: Array, f_scale: Array | None, slopes: tuple[float, float]) -> Array:
    """Return the loss of each residual. Huber's is halved, so that its largest slope is `f_scale`."""
    if f_scale is None:
        return np.maximum(slopes[0] * residuals, -slopes[1] * residuals)
    sizes = abs(residuals)
    within = np.minimum(sizes, f_scale)
    return within * (sizes - within / 2)
