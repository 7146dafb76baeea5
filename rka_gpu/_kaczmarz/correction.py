"""The error of an x, estimated by running RKA on its correction.

The correction d = x* − x solves AᴴA d = Aᴴr, and one *sweep*, a read of all rows, gives that gradient. The system is
consistent, so the noise in b does not limit the accuracy of d, and `probe.py` has shown how many iterations it takes.

r is the residual b − Ax. Shapes are for B systems with k right-hand sides each.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._inputs.matrix import Tally
from .._inputs.right_sides import RightSides
from ..backends.base import Array, Host, Sweep
from ..backends.interface import Step
from ..backends.linalg import inner, norm, power_of_two
from .probe import Probe
from .quantile import WithinQuantile
from .scheme import Scheme


class Estimate(NamedTuple):
    """What the correction d shows about each of the (B, k) solutions."""

    error: Host  # ‖d‖ / ‖x‖
    residual: Host  # ‖r‖ / ‖b‖
    removable: Host  # the share of ‖r‖² that the correction would remove


class LastSweep:
    """The unweighted sweep at an x, as a function that remembers its last result: a run and its check both need it."""

    def __init__(self, rhs: RightSides) -> None:
        self._rhs = rhs
        self._last: tuple[Array, Sweep] | None = None

    def __call__(self, x: Array) -> Sweep:
        if self._last is None or self._last[0] is not x:
            self._last = x, self._rhs.matrix.sweep(x, self._rhs.b, None)
        return self._last[1]


class Correction:
    """The estimator of the error for a run that repeats `step` from `start`. It shares the run's `sweep`.

    With a quantile, d is the correction on the rows that are `within` it at x.
    """

    def __init__(
        self, rhs: RightSides, scheme: Scheme, step: Step, probe: Probe, start: Array, sweep: LastSweep,
        within: WithinQuantile | None,
    ) -> None:  # fmt: skip
        self._rhs, self._scheme, self._step, self._probe = rhs, scheme, step, probe
        self._start, self._sweep, self._within = start, sweep, within
        self.eps = rhs.eps
        self._last: tuple[Array, Estimate] | None = None

    def estimate(self, x: Array) -> Estimate:
        """Estimate the error of x, or repeat the last estimate if x is the same array.

        The figures hold only for the systems in which the probe has converged; see `Probe.forgotten`.
        """
        if self._last is None or self._last[0] is not x:
            self._last = x, self._estimate(x)
        return self._last[1]

    def _estimate(self, x: Array) -> Estimate:
        """Solve for the correction d at x, and compare its length with that of x."""
        rhs, space = self._rhs, self._rhs.matrix.space
        if self._within is None:
            d, removable = self._correction(x, slice(None), None)
            residual = np.sqrt(space.get(self._sweep(x).squares)) / rhs.b_norm
        else:
            columns = (slice(c, c + 1) for c in range(x.shape[1]))
            parts = [
                self._correction(x, column, self._within.weights(x[:, column], column.start)) for column in columns
            ]
            d, removable = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
            residual = self._within(x)
        error = self._lengths(d)
        length = self._lengths(x)
        if not rhs.b_norm.all():  # x* is zero there, so only the start gives a scale
            length = np.where(rhs.b_norm == 0, np.maximum(length, self._lengths(self._start)), length)
        if rhs.split:  # the real and the imaginary part are one solution
            error = _complex_lengths(error * rhs.unit)
            length = _complex_lengths(length * rhs.unit)
        return Estimate(np.where(error == 0, 0, error / length), np.nan_to_num(residual), removable)

    def _correction(self, x: Array, columns: slice, counted: Array | None) -> tuple[Array, Host]:
        """Return d for the right-hand sides in `columns`, and the share of ‖r‖² that d removes.

        `counted` has further (B, m) weights for the rows. With None all rows count, and `columns` has to be all.
        """
        scheme, step, matrix = self._scheme, self._step, self._rhs.matrix
        put = matrix.space.put
        # The gradient has to weigh the rows as an iteration does on average.
        if counted is None and scheme.p is None:  # that is 1 / ‖A‖_F² for all, so the run's own sweep serves
            gradient, squares, _ = self._sweep(x)
            weight = 1 / np.maximum(scheme.frobenius_squared, np.finfo(float).tiny)[:, None]
            gradient = gradient * put(weight[:, :, None])
            squares = squares * put(weight)
        else:
            assert step.b is not None
            weights = scheme.mean_step_weights() if counted is None else scheme.mean_step_weights() * counted
            x = put(x[:, columns])
            b = matrix.backend.put(step.b[:, :, columns])
            gradient, squares, _ = matrix.counting(Tally()).sweep(x, b, weights)
        bounds = None if step.bounds is None else put(step.bounds)[:, :, columns] - x  # those on d
        factors = scheme.factors if counted is None else scheme.factors * counted
        d = self._probe.solve_for_correction(replace(step, weights=factors, bounds=bounds), gradient)
        removed, squares = matrix.space.fetch(inner(d, gradient).real, squares)
        return d, removed / squares

    def _lengths(self, vectors: Array) -> Host:
        """Return the (B, k) 2-norms of (B, k, n) vectors, even where their squares would be out of range."""
        space = self._rhs.matrix.space
        unit = power_of_two(space.get(abs(vectors).max(axis=2)))
        return space.get(norm(vectors / space.put(unit[:, :, None]))) * unit


def _complex_lengths(parts: Host) -> Host:
    """Return the norm of each complex solution, in the places of both its real and its imaginary part."""
    return np.hypot(parts[:, ::2], parts[:, 1::2]).repeat(2, axis=1)
