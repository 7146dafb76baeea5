"""Algorithm 1 in general: on any back end, for batches, and with the options of a `Step`.

`algorithm1.py` has the plain method. The loop here adds four things to it:

- Momentum: x coasts on by β (x − x_before), and the residuals are taken at a point y a little way ahead.
- Bounds: x is clipped after each iteration.
- A sieve, for `quantile`: of the drawn rows, only those whose hyperplanes lie nearest count.
- For `solve`, which runs RKA on its correction: damping, a preconditioner, and a fixed vector that is added to each
  sum, the *forcing*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import LOOK_AHEAD, TIED, Array, Iterates, Keep, Momentum, Sieve, pick
from ..backends.interface import Step

#: A function of (x, draws, step, keep): `run` on one matrix, or the same with β tuned as it goes.
Method = Callable[[Array, Array, Step, Keep], Iterates]


def iterate(A: Matrix, x: Array, draws: Array, step: Step, keep: Keep) -> Iterates:
    """Take one iteration for each q rows in the (B, iterations, q) draws, by array operations.

    The step's weights are w_i / (α ‖A_i‖²), and its gain is α / q.
    """
    space = A.space
    gain = space.put(step.gain[:, :, None])
    scale = space.put(step.scale[:, None, :])
    damp = space.put(step.damp[:, None, None])
    bounds = None if step.bounds is None else space.put(step.bounds)
    beta = space.put(step.momentum.beta[:, :, None]) if step.momentum else None
    weights = A.xp.zeros((len(x), A.op.m)) if step.sieve else step.weights
    tail_sum = space.xp.zeros_like(x)
    history = space.xp.empty((len(keep.recorded), *x.shape), x.dtype)

    y = step.momentum.y if step.momentum else x
    for k in range(draws.shape[1]):
        tau = space.put(draws[:, k])
        if step.sieve:
            _sift(A, y, tau, step, step.sieve, out=weights)
        v = A.sweep(y, step.b, weights, tau).gradient  # Σ weights_i (b_i − A_i y) A_iᴴ
        v = v - damp * (damp * y)  # two products, here and below, since the square alone may be out of range
        if step.forcing is not None:
            v = v + step.forcing
        # Apply the preconditioner. It is scale², or QᴴQ for a factor Q, over which a sweep with b = 0 gives −QᴴQ v.
        v = scale * (scale * v) if step.factor is None else -step.factor.sweep(v, None, None).gradient

        x_before = x
        if beta is not None:
            x = x + (y - x) / LOOK_AHEAD
        x = x + gain * v
        if bounds is not None:
            x = np.clip(x, *bounds)
        y = x if beta is None else x + LOOK_AHEAD * beta * (x - x_before)

        if k >= keep.tail_from:
            tail_sum += x
        if k in keep.recorded:
            history[keep.recorded.index(k)] = x
    return Iterates(x, tail_sum, history, y)


def run(A: Matrix, x: Array, draws: Array, step: Step, keep: Keep) -> Iterates:
    """Do what `iterate` does, in one call of the back end's kernel if it has one for these arguments."""
    if step.sieve and x.shape[1] > 1:  # each right-hand side keeps other rows
        parts = (run(A, x[:, c : c + 1], draws, _step_for_target(A, step, c), keep) for c in range(x.shape[1]))
        return Iterates._make(np.concatenate(arrays, axis=-2) for arrays in zip(*parts, strict=True))
    # Each drawn row counts as read once, whatever either way of iterating has added to the count.
    passes = A.passes + draws.shape[1] * draws.shape[2] / A.m
    iterates = A.iterate(x, draws, step, keep) or iterate(A, x, draws, step, keep)
    A.passes = passes
    return iterates


def stage(momentum: bool) -> str:
    """Return the name that RKA has in `Result.method`."""
    return "rka with momentum" if momentum else "rka"


def _sift(A: Matrix, x: Array, tau: Array, step: Step, sieve: Sieve, out: Array) -> None:
    """Write the weights of the drawn rows into `out`: zero beyond the quantile, and scaled up to make good the rest."""
    distances = A.distances(x, step.b, sieve.inverse_squares, tau)
    cut = np.partition(distances, sieve.rank, axis=1)[:, sieve.rank, None]
    near = distances <= TIED * cut
    kept = np.maximum(near.sum(axis=1, keepdims=True), 1)
    factors = near * (near.shape[1] / kept)
    if A.group.distributed:  # the rows of other ranks are drawn as negative indices
        factors = factors[tau >= 0][None]
    factors = A.backend.put(factors)

    mine = A.mine(tau)
    each_system = A.xp.arange(len(x))[:, None]
    out[each_system, mine] = factors if step.weights is None else factors * pick(step.weights, mine, A.xp)


def _step_for_target(A: Matrix, step: Step, c: int) -> Step:
    """Return the step for right-hand side c alone."""
    assert step.b is not None
    one = slice(c, c + 1)
    gain = np.broadcast_to(step.gain, (len(step.gain), step.b.shape[2]))
    bounds = None if step.bounds is None else step.bounds[:, :, one]
    momentum = step.momentum and Momentum(step.momentum.beta[:, one], step.momentum.y[:, one])
    return replace(step, b=A.backend.put(step.b[:, :, one]), gain=gain[:, one], bounds=bounds, momentum=momentum)
