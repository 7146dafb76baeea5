"""Huber's loss without bounds, by Newton's method.

The loss is quadratic once it is known which rows are outliers, so a few steps end at the minimum. Outliers add no
curvature. Giving them some, as reweighted least squares does, makes a step safe, so that is done while steps fail.
The `blend` is the share of that curvature which the outliers get.
"""

from __future__ import annotations

import numpy as np

from ...backends.base import Array
from ...backends.linalg import EPS, column_norms, ratio
from .lanes import Lanes
from .method import Method, Point

_MOST_STEPS = 40
#: The outliers' share of a reweighted step's curvature falls by this factor with each step that gains.
_FADING = 0.03
#: A step has gained unless the objective has risen by this share, which rounding cannot explain.
_NO_RISE = 1e-12
#: It ends once Newton's step is this share of the clipped residuals.
_SETTLED = 1e-13
#: It also ends once the step is within this many eps of the terms in the fit.
_ROUNDING = 16
#: The share of the gradient that an iterative inverse may leave. Each step is then an improvement by about as much.
_ACCURACY = 1e-3


class Newton(Method):
    stage, passes_a_step, stiff = "newton", 4, False

    def __init__(self, lanes: Lanes, x: Array) -> None:
        super().__init__(lanes, x)
        self._x, self._blend = x, self.space.xp.ones(x.shape[1])
        self._least = self.space.xp.full(x.shape[1], np.inf)

    def step(self) -> None:
        lanes, x, f_scale = self.lanes, self._x, self.lanes.f_scale
        assert f_scale is not None
        fit = lanes.times(x)
        residuals = lanes.b - fit
        clipped = np.clip(residuals, -f_scale, f_scale)
        u = lanes.weights * clipped
        clipped_squares = lanes.total(u, clipped)
        objective = lanes.total(u, residuals) - clipped_squares / 2 + lanes.penalty(x)
        blend = np.where(objective <= self._least * (1 + _NO_RISE), _FADING * self._blend, 1)

        curvature = np.maximum(abs(residuals), f_scale)
        np.divide(blend * f_scale, curvature, out=curvature)
        np.maximum(curvature, clipped == residuals, out=curvature)
        curvature *= lanes.weights
        length, misfit = column_norms(x), lanes.norms(residuals)
        ridge = lanes.regularised(lanes.norms(u) + EPS * length, length + misfit)
        step = lanes.newton(curvature, ridge, _ACCURACY)(lanes.gradient(u, x, ridge), lanes.infeasibility(x))

        # After the step, the dual variables balance, whatever rounding has done to the residuals.
        change = lanes.rows.times(step)
        dual_step = curvature * change
        measure = lanes.total(dual_step, change) + 2 * lanes.penalty(step)
        terms = np.maximum(
            lanes.total(curvature * fit, fit), length**2 * lanes.total(curvature, lanes.present) / lanes.count
        )
        aim = _SETTLED**2 * (clipped_squares + lanes.penalty(x)) + (_ROUNDING * EPS) ** 2 * terms
        going, estimates = self.space.fetch(measure > aim, np.sqrt(ratio(measure, objective)))
        x, self.steps = x + step, self.steps + 1
        self.record(np.isfinite(estimates), Point(x, u - dual_step, 0 * x), estimates)
        going = going & (self.steps < _MOST_STEPS)
        self._x, self._blend, self._least = self.go_on(going, (x, blend, np.fmin(self._least, objective)))
