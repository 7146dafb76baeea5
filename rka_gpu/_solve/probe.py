"""A lower bound on the smallest singular value of a matrix that is too large to factor.

Conjugate gradients on Az = 0 take a Gaussian z₀ to p(H) z₀, for a polynomial p with p(0) = 1 and positive
roots. So p(λ) ≥ 1 − sλ near zero, where s = −p′(0). Except with probability `_RISK`, z₀ has a component
above `_RISK` along the lowest eigenvector. Once ‖z‖ ≤ _RISK / 4 we thus have p(λ) ≤ 1/4, or λ ≥ 3 / 4s.
Unlike the iteration on b, this cannot overlook a direction because b barely excites it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._kaczmarz.sampling import Stream, generator
from ..backends.base import Array
from ..backends.linalg import EPS, norm
from .bounds import ErrorBound
from .conjugate import ConjugateGradients
from .run import Run

_RISK = 1e-6
#: The subset has this many rows for each column, in this many stretches, and gets this many steps. It is worth
#: trying only if it is at most this share of A.
_SUBSET_ROWS_PER_COLUMN, _STRETCHES, _SUBSET_STEPS, _LARGEST_SUBSET = 6, 256, 45, 1 / 3
#: A vector whose product with A is within this many eps of its size is a null vector.
_NULL = 32
#: Conjugate gradients start afresh from the true gradient once they have cut it by this much.
_RESTART = 1e-10


class Probed(NamedTuple):
    slack: float  # 1 / σ, for the smallest nonzero singular value of the scaled matrix
    singular: bool


def probe_subset(run: Run, scaling: ErrorBound, seed: int) -> Probed | None:
    """A few passes' try on some rows of a tall A. Their singular values are smaller, so a bound holds for A."""
    m, length = run.matrix.m, _SUBSET_ROWS_PER_COLUMN * run.matrix.n // _STRETCHES + 1
    share = length * _STRETCHES / m
    if share > _LARGEST_SUBSET or not run.monitor.affords(4 * _SUBSET_STEPS * share):
        return None
    rows = (np.arange(_STRETCHES)[:, None] * (m // _STRETCHES) + np.arange(length)).reshape(1, -1)
    found = probe(run, scaling, seed, _SUBSET_STEPS * share, run.matrix.place(rows))
    return None if found is None or found.singular else found


def probe(run: Run, scaling: ErrorBound, seed: int, patience: float, rows: Array | None = None) -> Probed | None:
    """None if `patience` passes, or the call's limits, were not enough."""
    matrix, monitor = run.matrix, run.monitor
    monitor.enter("probe")
    start = generator(seed, Stream.PROBE).standard_normal((1, 1, matrix.n)).astype(matrix.op.work)
    z = scaling.half(run.space.put(start))
    slope, last_pass, active = 0.0, matrix.passes + patience, np.ones((1, 1), bool)

    def may_go_on() -> bool:
        monitor.report(run.x, run.error)
        return matrix.passes < last_pass and run.affords(1)

    while may_go_on():
        gradient, fit = matrix.curvature(z, rows)
        if fit.item() <= _NULL * EPS * scaling.size(z).item():
            return Probed(max(np.sqrt(slope / 0.75), 1.0), True)
        solver, half, weight = ConjugateGradients(matrix, gradient, rows), scaling.half(gradient), 0.0
        aim = _RESTART * norm(half).item()
        while norm(half).item() > aim and may_go_on():
            length, beta = solver.step(scaling.whole(half), active)
            weight = 1 + (0 if beta is None else beta.item().real) * weight  # the direction's polynomial at zero
            slope, half = slope + length.item().real * weight, scaling.half(solver.gradient)
            if scaling.size(z + solver.correction).item() <= _RISK / 4:
                return Probed(np.sqrt(slope / 0.75), False)
        z = z + solver.correction
    return None
