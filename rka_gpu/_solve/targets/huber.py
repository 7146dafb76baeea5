"""Huber's loss without bounds or constraints, by Newton's method.

The loss is quadratic once it is known which rows are outliers, so a few steps end at the minimum. Outliers add no
curvature. Giving them some, as reweighted least squares does, makes a step safe, so that is done while steps fail.
"""

from __future__ import annotations

import numpy as np

from ...backends.base import DEPENDENT
from ...backends.linalg import EPS
from .base import Block, Proof, sums
from .design import Design

_MOST_STEPS = 40
#: The outliers' share of a reweighted step's curvature falls by this factor with each step that gains.
_FADING = 0.03
#: It ends once Newton's step is this share of the clipped residual, or within this many eps of the fit.
_SETTLED, _ROUNDING = 1e-13, 16


def minimise(design: Design, f_scale: float, block: Block) -> Proof:
    """The gap is infinite where the steps ran out."""
    space, xp, (m, t) = design.space, design.space.xp, block.b.shape
    b, weights = space.put(block.b), space.put(block.weights)
    factors = space.factor_packed(design.grams(np.broadcast_to(weights, (m, t))), DEPENDENT)
    x = design.step(factors, design.gradient(weights * b, None))[0]
    found, places = Proof._make([x.copy(), *xp.full((3, t), np.inf), xp.zeros(t)]), np.arange(t)
    caution, before = xp.ones(t), xp.full(t, np.inf)
    for steps in range(_MOST_STEPS):
        design.steps.add(steps + 1)
        fit = design.rows @ x
        r = b - fit
        clipped = np.clip(r, -f_scale, f_scale)
        force, inside = weights * clipped, clipped == r
        objective = sums(force, r) - (scatter := sums(force, clipped)) / 2 + design.penalty(x) / 2
        caution, before = np.where(objective <= before, _FADING * caution, 1), np.fmin(before, objective)
        curvature = np.maximum(abs(r), f_scale)
        np.divide(caution * f_scale, curvature, out=curvature)
        np.maximum(curvature, inside, out=curvature)
        curvature *= weights
        step, measure = design.step(space.factor_packed(design.grams(curvature), DEPENDENT), design.gradient(force, x))

        noise = (_ROUNDING * EPS) ** 2 * sums(curvature * fit, fit)
        if (done := space.get(measure <= _SETTLED**2 * scatter + noise)).any():
            # The forces are a dual solution, but for the gradient. The residual limits the distance to x*.
            squares = sums(weights * r, r)
            gap = 2 * np.sqrt(measure * (squares + design.penalty(x)))
            figures = x, squares, np.fmin(gap, objective), objective, 2 * np.sqrt(noise * squares) + noise
            at, chosen, left = map(space.put, (places[done], np.flatnonzero(done), np.flatnonzero(~done)))
            for whole, part in zip(found, figures, strict=True):
                whole[..., at] = part[..., chosen]
            if done.all():
                break
            weights = weights if weights.shape[1] < len(done) else weights.take(left, axis=1)
            b, x, step, caution, before = (part.take(left, axis=-1) for part in (b, x, step, caution, before))
            places = places[~done]
        x = x + step
    return found
