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
from ..backends.linalg import EPS
from .attempt import Attempt
from .conjugate import ConjugateGradients
from .gauge import Gauge

_RISK = 1e-6
_SUBSET_ROWS_PER_COLUMN, _STRETCHES, _SUBSET_STEPS = 6, 256, 45


class Conditioning(NamedTuple):
    slack: float  # 1 / σ, for the smallest nonzero singular value of the scaled matrix
    singular: bool


def probe_subset(attempt: Attempt, gauge: Gauge, seed: int) -> Conditioning | None:
    """A few passes' try on some rows of a tall A. Their singular values are smaller, so a bound holds for A."""
    m, length = attempt.matrix.m, _SUBSET_ROWS_PER_COLUMN * attempt.matrix.n // _STRETCHES + 1
    share = length * _STRETCHES / m
    if share > 1 / 3 or not attempt.monitor.affords(4 * _SUBSET_STEPS * share):
        return None
    rows = (np.arange(_STRETCHES)[:, None] * (m // _STRETCHES) + np.arange(length)).reshape(1, -1)
    found = probe(attempt, gauge, seed, _SUBSET_STEPS * share, attempt.matrix.place(rows))
    return None if found is None or found.singular else found


def probe(attempt: Attempt, gauge: Gauge, seed: int, patience: float, rows: Array | None = None) -> Conditioning | None:
    """None if `patience` passes, or the call's limits, were not enough."""
    matrix, monitor = attempt.matrix, attempt.monitor
    monitor.enter("probe")
    z = gauge.apply(generator(seed, Stream.PROBE).standard_normal((1, 1, matrix.n)).astype(matrix.op.work))
    slope, last_pass, active = 0.0, matrix.passes + patience, np.ones((1, 1), bool)

    def may_go_on() -> bool:
        monitor.report(attempt.x, attempt.error)
        return matrix.passes < last_pass and attempt.affords(1)

    while may_go_on():
        gradient, fit = matrix.curvature(z, rows)
        size = gauge.size(z).item()
        if fit.item() <= 32 * EPS * size:  # what is left of z is a null vector, to rounding
            return Conditioning(max(np.sqrt(slope / 0.75), 1.0), True)
        solver, aim, weight = (
            ConjugateGradients(matrix, gradient, rows),
            1e-10 * gauge.measure(gradient).item(),
            0.0,
        )
        while gauge.measure(solver.gradient).item() > aim and may_go_on():
            length, beta = solver.step(gauge.precondition(solver.gradient), active)
            weight = 1 + beta.real.item() * weight  # the direction's polynomial at zero
            slope += length.real.item() * weight
            if gauge.size(z + solver.correction).item() <= _RISK / 4:
                return Conditioning(np.sqrt(slope / 0.75), False)
        z = z + solver.correction
    return None
