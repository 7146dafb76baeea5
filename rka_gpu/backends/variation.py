"""The step of averaged Kaczmarz (Algorithm 1) with total variation. `proximal_step` is the reference for the kernels.

Once the projections have moved an image to v, the plain algorithm clips v to the bounds. Here it goes to

    argmin over x within the bounds of  ½ Σ_j (x_j − v_j)² / steps_j + strength · Σ_j ‖(∇x)_j‖,

where ∇ takes forward differences, which are zero at the far faces. The dual variable p of that problem has a vector of
length at most `strength` for each voxel, and gives x = clip(v + steps · div p). v changes little between iterations, so
each takes one step of projected ascent on the last p (Beck and Teboulle, IEEE Trans. Image Process. 18(11), 2009).

The plain ascent follows ∇ trial, where the trial image is the x that the last p gives. Where the image is flat, p is
then the integral of x, and under a momentum β the two drive each other into growing waves. This ascent follows
∇(trial − β x), which has the same fixed points. It integrates x at the rate 1 − β, no faster than momentum decays.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .base import Array

#: ‖∇‖² is at most this much for each axis, which limits the step of the ascent.
NORM_AN_AXIS = 4


class Images(NamedTuple):
    """The state of the iteration on k images, all in one precision. The first five arrays are updated in place."""

    x: Array  # (k, n)
    y: Array  # (k, n): where x would coast to, and where the residuals are taken
    projections: Array  # (k, n): Σ weights_i (b_i − A_i y) A_iᵀ, which a step uses up and leaves zero
    tail_sum: Array  # (k, n): the sum of the iterates that are averaged
    dual: Array  # (k, axes, n): p
    steps: Array  # (k, n): each voxel's step size
    bounds: Array  # lower and upper: (k, 2, n), or (k, 2, 1) if all voxels share them

    @classmethod
    def at(cls, xp: Any, x: Array, axes: int, steps: Array, bounds: Array) -> Images:
        """Return the state at rest at x. It holds x itself, and not a copy."""
        dual = xp.zeros((len(x), axes, x.shape[1]), x.dtype)
        return cls(x, x.copy(), xp.zeros_like(x), xp.zeros_like(x), dual, steps, bounds)


def proximal_step(images: Images, shape: tuple[int, ...], strength: Array, beta: float, in_tail: bool) -> None:
    """Advance images of the given shape by one step, in place. With `in_tail`, add the new x to the tail sum."""
    x, y, projections, tail_sum, dual, steps, bounds = images
    axes = range(1, len(shape) + 1)
    p = dual.reshape(len(x), -1, *shape).swapaxes(0, 1)  # a view, as (axes, k, *shape)
    v = y + steps * projections

    def primal() -> Array:
        """Return the image that the current p gives."""
        divergence = np.sum([np.diff(p[axis - 1], axis=axis, prepend=0) for axis in axes], axis=0)
        return np.clip(v + steps * divergence.reshape(x.shape), bounds[:, 0], bounds[:, 1])

    trial = (primal() - beta * x).reshape(p.shape[1:])
    dual_steps = 1 / (NORM_AN_AXIS * len(shape) * steps.reshape(p.shape[1:]))
    for axis in axes:
        p[axis - 1] += dual_steps * np.diff(trial, axis=axis, append=trial.take([-1], axis))
    lengths = np.linalg.norm(dual, axis=1, keepdims=True)
    longest = strength[:, None, None]
    dual *= np.divide(longest, lengths, out=np.ones_like(lengths), where=lengths > longest)

    new = primal()
    y[:] = new + beta * (new - x)
    x[:], projections[:] = new, 0
    if in_tail:
        tail_sum += new
