"""Huber's loss without bounds, by Newton's method.

An *outlier* is a row whose residual r is beyond the threshold `f_scale`. The loss is quadratic once it is known which
rows those are, so a few steps end at the minimum. Outliers add no curvature. Giving them some, as reweighted least
squares does, makes a step safe. The `blend` is the share of that curvature which the outliers get. It fades while the
steps gain, and a step that fails is followed by a fully reweighted one.

A *lane* is one right-hand side of one system, and arrays have the lanes on their last axis.
"""

from __future__ import annotations

import numpy as np

from ...backends.base import Array
from ...backends.linalg import EPS, column_norms, ratio
from .lanes import Lanes
from .method import Method, Point

#: A lane gives up after this many steps, and is left to the interior-point method if it is not proved.
_MOST_STEPS = 40
#: The outliers' share of a reweighted step's curvature falls by this factor with each step that gains.
_FADING = 0.03
#: A step has gained unless the objective has risen by this share, which rounding cannot explain.
_NO_RISE = 1e-12
#: A lane finishes once Newton's step is this share of the clipped residuals.
_SETTLED = 1e-13
#: A lane also finishes once the step is within this many eps of the terms in the fit.
_ROUNDING = 16
#: The share of the gradient that an iterative inverse may leave. Each step is then an improvement by about as much.
_ACCURACY = 1e-3


class Newton(Method):
    """Newton's method for Huber's loss, safeguarded by reweighted least squares."""

    stage = "newton"
    passes_a_step = 4
    stiff = False

    def __init__(self, lanes: Lanes, x: Array) -> None:
        super().__init__(lanes, x)
        self._x = x
        self._blend = self.space.xp.ones(x.shape[1])
        self._least_objective = self.space.xp.full(x.shape[1], np.inf)

    def step(self) -> None:
        """Take one full step in each lane, and finish the lanes whose step was negligible."""
        lanes, x, f_scale = self.lanes, self._x, self.lanes.f_scale
        assert f_scale is not None
        fit = lanes.times(x)
        residuals = lanes.b - fit
        clipped = np.clip(residuals, -f_scale, f_scale)
        u = lanes.weights * clipped  # the dual variables: the slopes of the rows' losses
        clipped_squares = lanes.inner(u, clipped)
        objective = lanes.inner(u, residuals) - clipped_squares / 2 + lanes.penalty(x)
        blend = np.where(objective <= self._least_objective * (1 + _NO_RISE), _FADING * self._blend, 1)

        # An inlier has a curvature of 1, and an outlier of blend · f_scale / |r|.
        curvature = np.maximum(abs(residuals), f_scale)
        np.divide(blend * f_scale, curvature, out=curvature)
        np.maximum(curvature, clipped == residuals, out=curvature)  # raises the inliers' to 1
        curvature *= lanes.weights
        x_norm = column_norms(x)
        misfit = lanes.norms(residuals)
        ridge = lanes.regularised(lanes.norms(u) + EPS * x_norm, x_norm + misfit)
        step = lanes.newton(curvature, ridge, _ACCURACY)(lanes.gradient(u, x, ridge), lanes.infeasibility(x))

        # After the step, the dual variables balance, whatever rounding has done to the residuals.
        change = lanes.rows.times(step)
        dual_step = curvature * change
        decrement = lanes.inner(dual_step, change) + 2 * lanes.penalty(step)  # the square of Newton's decrement

        # A lane goes on while the decrement is above `aim`, which allows for rounding in the terms of the fit Ax.
        fit_squares = lanes.inner(curvature * fit, fit)
        x_squares = x_norm**2 * lanes.inner(curvature, lanes.present) / lanes.count
        terms = np.maximum(fit_squares, x_squares)
        aim = _SETTLED**2 * (clipped_squares + lanes.penalty(x)) + (_ROUNDING * EPS) ** 2 * terms
        going, estimates = self.space.fetch(decrement > aim, np.sqrt(ratio(decrement, objective)))

        x = x + step
        self.steps += 1
        self.record(np.isfinite(estimates), Point(x, u - dual_step, 0 * x), estimates)
        going = going & (self.steps < _MOST_STEPS)
        state = x, blend, np.fmin(self._least_objective, objective)
        self._x, self._blend, self._least_objective = self.continue_with(going, state)
