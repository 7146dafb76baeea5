"""Algorithm 1 of Moorman, Tu, Molitor and Needell, *Randomized Kaczmarz with Averaging* (arXiv:2002.04126).

    for k = 0, 1, …
        τ ← q rows, drawn independently from the distribution
        x ← x + (1 / q) Σ over i in τ of w_i (b_i − A_i x) A_iᴴ / ‖A_i‖²

`iterate` is that loop, and the reference for the kernels that run it in one call. The rest of this package makes its
arguments: `sampling` draws the rows, and `scheme` chooses the weights w_i and their relaxation α.

With momentum, x also coasts on by β (x − x_before), and the residuals are those of a point y a little way ahead.
Without it, y is x. `momentum` chooses β.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import LOOK_AHEAD, TIED, Array, Iterates, Keep, Momentum, pick
from ..backends.interface import Backend, Step

#: `run` on some matrix, or what does the same with momentum.
Method = Callable[[Array, Array, Step, Keep], Iterates]


def iterate(A: Matrix, x: Array, draws: Array, step: Step, keep: Keep) -> Iterates:
    """One iteration for each row of the (B, iterations, q) draws. The step's weights are w_i / (α ‖A_i‖²)."""
    space, alpha_over_q = A.space, A.space.put(step.gain[:, :, None])
    weights, precondition, clip = _weighting(A, len(x), step), _preconditioning(space, step), _clipping(space, step)
    tail_sum, history = space.xp.zeros_like(x), space.xp.empty((len(keep.recorded), *x.shape), x.dtype)
    beta, y = (space.put(step.momentum.beta[:, :, None]), step.momentum.y) if step.momentum else (None, x)

    for k in range(draws.shape[1]):
        tau = space.put(draws[:, k])
        projections = A.sweep(y, step.b, weights(y, tau), tau).gradient  # Σ weights_i (b_i − A_i y) A_iᴴ
        move = alpha_over_q * precondition(projections, y)
        if beta is None:
            x = y = clip(x + move)
        else:
            before, x = x, clip(x + (y - x) / LOOK_AHEAD + move)
            y = x + LOOK_AHEAD * beta * (x - before)

        if k >= keep.tail_from:
            tail_sum += x
        if k in keep.recorded:
            history[keep.recorded.index(k)] = x
    return Iterates(x, tail_sum, history, y)


def run(A: Matrix, x: Array, draws: Array, step: Step, keep: Keep) -> Iterates:
    """`iterate`, by the back end's kernel if it has one for these arguments."""
    if step.sieve and x.shape[1] > 1:  # each right-hand side keeps other rows
        parts = (run(A, x[:, c : c + 1], draws, _column(A, step, c), keep) for c in range(x.shape[1]))
        return Iterates._make(np.concatenate(arrays, axis=-2) for arrays in zip(*parts, strict=True))
    passes = A.passes + draws.shape[1] * draws.shape[2] / A.m
    iterates = A.iterate(x, draws, step, keep) or iterate(A, x, draws, step, keep)
    A.passes = passes
    return iterates


def stage(momentum: bool) -> str:
    """Its name in `Result.method`."""
    return "rka with momentum" if momentum else "rka"


def _weighting(A: Matrix, systems: int, step: Step) -> Callable[[Array, Array], Array | None]:
    """The rows' weights at an x. They are the step's own, unless its sieve leaves out rows that lie far off."""
    if (sieve := step.sieve) is None:
        return lambda x, tau: step.weights
    weights, each_system = A.xp.zeros((systems, A.op.m)), A.xp.arange(systems)[:, None]

    def sifted(x: Array, tau: Array) -> Array:
        distances, mine = A.distances(x, step.b, sieve.inverse_squares, tau), A.mine(tau)
        near = distances <= TIED * np.partition(distances, sieve.rank, axis=1)[:, sieve.rank, None]
        factors = near * (near.shape[1] / np.maximum(near.sum(axis=1, keepdims=True), 1))
        factors = A.backend.put(factors[tau >= 0][None] if A.group.distributed else factors)
        weights[each_system, mine] = factors if step.weights is None else factors * pick(step.weights, mine, A.xp)
        return weights

    return sifted


def _preconditioning(space: Backend, step: Step) -> Callable[[Array, Array], Array]:
    """What `solve` adds to the paper's sum: damping, forcing and a preconditioner. `rka` only undoes its scaling."""
    scale, damp = space.put(step.scale[:, None, :]), space.put(step.damp[:, None, None])

    def precondition(total: Array, x: Array) -> Array:
        total = total - damp * (damp * x) + (0 if step.forcing is None else step.forcing)
        return scale * (scale * total) if step.factor is None else -step.factor.sweep(total, None, None).gradient

    return precondition


def _clipping(space: Backend, step: Step) -> Callable[[Array], Array]:
    bounds = None if step.bounds is None else space.put(step.bounds)
    return lambda x: x if bounds is None else np.clip(x, *bounds)


def _column(A: Matrix, step: Step, c: int) -> Step:
    """The step for right-hand side c alone."""
    assert step.b is not None
    one, gain = slice(c, c + 1), np.broadcast_to(step.gain, (len(step.gain), step.b.shape[2]))
    bounds = None if step.bounds is None else step.bounds[:, :, one]
    momentum = step.momentum and Momentum(step.momentum.beta[:, one], step.momentum.y[:, one])
    return replace(step, b=A.backend.put(step.b[:, :, one]), gain=gain[:, one], bounds=bounds, momentum=momentum)
