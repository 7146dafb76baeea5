"""RKA on the preconditioned matrix A Qᴴ, with rows drawn by their estimated leverage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._inputs.matrix import Matrix
from .._kaczmarz.engine import Engine
from .._kaczmarz.sampling import Distribution, Stream, generator, key
from ..backends.base import Array, Operator, Step
from ..backends.linalg import adjoint_times, ratio
from ..backends.numpy import NumpyBackend
from .attempt import Attempt
from .directions import epoch_rows
from .factor import Factor

_PROBES = 8
#: The share of draws that is uniform, which bounds the weight of a row whose estimate is too low.
_UNIFORM_SHARE = 0.2


@dataclass(frozen=True)
class Leverage:
    distribution: Distribution
    weights: Array
    factor: Operator


def estimate_leverage(matrix: Matrix, factor: Factor, seed: int) -> Leverage:
    """One pass: ‖A_i Qᴴ‖² is estimated from the products with a few random vectors."""
    Q = factor.gauge.factor
    assert Q is not None
    probes = generator(seed, Stream.LEVERAGE).standard_normal((len(Q), _PROBES, Q.shape[1]))
    energies = matrix.row_energies(adjoint_times(Q, probes.astype(Q.dtype)))
    total = matrix.total(energies)
    p = energies * matrix.backend.put(ratio(1 - _UNIFORM_SHARE, total)[:, None]) + _UNIFORM_SHARE / matrix.m
    weights = 1 / p if matrix.weights is None else matrix.weights / p
    # Ranks may differ in their back ends, and each has to take the very same step.
    backend = NumpyBackend() if matrix.group.distributed else matrix.backend
    return Leverage(Distribution(matrix, p), weights, backend.operator(Q))


def leverage_engine(attempt: Attempt, factor: Factor, leverage: Leverage, seed: int) -> Engine:
    matrix, n = attempt.matrix, attempt.matrix.n
    # Few, large iterations: each one applies the factor, and over ranks it costs a reduction.
    q = attempt.chosen_q or max(2 * n, epoch_rows(matrix) // (5 if matrix.group.distributed else 12))
    low, high = (1 + factor.distortion) ** -2, (1 - factor.distortion) ** -2
    gain = np.array([1.8 / (low + high + 3 * n / q)])
    step = Step(None, leverage.weights, gain / q, np.ones((1, n)), matrix.damp * np.sqrt(q), leverage.factor)
    return Engine(attempt, leverage.distribution, step, q, gain * n, key(seed, Stream.EPOCHS))
