"""The error of an x, estimated by running RKA on its correction.

The correction d = x* − x solves AᴴA d = Aᴴr, and one sweep gives that gradient from all rows. The system is
consistent, so the noise in b sets no horizon for it, and the probe has shown how many iterations it takes.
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
from .quantile import Within
from .scheme import Scheme


class Estimate(NamedTuple):
    """Figures for each of the (B, k) solutions."""

    error: Host  # ‖d‖ / ‖x‖
    residual: Host  # ‖r‖ / ‖b‖
    removable: Host  # the share of ‖r‖² that the correction would remove


class LastSweep:
    """The sweep at an x, without weights. That of the latest x is kept, since a run and its check both need it."""

    def __init__(self, rhs: RightSides) -> None:
        self._problem = rhs
        self._last: tuple[Array, Sweep] | None = None

    def __call__(self, x: Array) -> Sweep:
        if self._last is None or self._last[0] is not x:
            self._last = x, self._problem.matrix.sweep(x, self._problem.b, None)
        return self._last[1]


class Correction:
    """For a run with that `step`, from that `start`. `sweep` is the run's own.

    With a quantile, d is the correction on the rows that are `within` it at x.
    """

    def __init__(
        self, rhs: RightSides, scheme: Scheme, step: Step, probe: Probe, start: Array, sweep: LastSweep,
        within: Within | None,
    ) -> None:  # fmt: skip
        self._problem, self._scheme, self._step, self._probe = rhs, scheme, step, probe
        self._start, self._sweep, self._within, self.eps = start, sweep, within, rhs.eps
        self._last: tuple[Array, Estimate] | None = None

    def estimate(self, x: Array) -> Estimate:
        """It holds for the systems whose start the probe has forgotten. The same x is not estimated twice."""
        if self._last is None or self._last[0] is not x:
            self._last = x, self._estimate(x)
        return self._last[1]

    def _estimate(self, x: Array) -> Estimate:
        rhs, space = self._problem, self._problem.matrix.space
        if self._within is None:
            d, removable = self._on_rows(x, slice(None), None)
            residual = np.sqrt(space.get(self._sweep(x).squares)) / rhs.b_norm
        else:
            columns = (slice(c, c + 1) for c in range(x.shape[1]))
            parts = [self._on_rows(x, column, self._within.weights(x[:, column], column.start)) for column in columns]
            d, removable = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
            residual = self._within(x)
        moved, length = self._lengths(d), self._lengths(x)
        if not rhs.b_norm.all():  # x* is zero there, so only the start gives a scale
            length = np.where(rhs.b_norm == 0, np.maximum(length, self._lengths(self._start)), length)
        if rhs.split:  # the real and the imaginary part are one solution
            moved, length = (_joined(part * rhs.unit) for part in (moved, length))
        return Estimate(np.where(moved == 0, 0, moved / length), np.nan_to_num(residual), removable)

    def _on_rows(self, x: Array, columns: slice, counted: Array | None) -> tuple[Array, Host]:
        """d for those right-hand sides, and the share of ‖r‖² that it removes. `counted` are weights for the rows."""
        scheme, step, matrix = self._scheme, self._step, self._problem.matrix
        put, whole = matrix.space.put, counted is None
        if whole and scheme.p is None:  # the rows pull alike, so the run's own sweep serves
            gradient, squares, _ = self._sweep(x)
            pull = 1 / np.maximum(scheme.frobenius_squared, np.finfo(float).tiny)[:, None]
            gradient, squares = gradient * put(pull[:, :, None]), squares * put(pull)
        else:
            assert step.b is not None
            weights = scheme.pull() if whole else scheme.pull() * counted
            x, b = put(x[:, columns]), matrix.backend.put(step.b[:, :, columns])
            gradient, squares, _ = matrix.counting(Tally()).sweep(x, b, weights)
        bounds = None if step.bounds is None else put(step.bounds)[:, :, columns] - x
        factors = scheme.factors if whole else scheme.factors * counted
        d = self._probe.solution(replace(step, weights=factors, bounds=bounds), gradient)
        removed, squares = matrix.space.fetch(inner(d, gradient).real, squares)
        return d, removed / squares

    def _lengths(self, vectors: Array) -> Host:
        """The 2-norms of (B, k) vectors, even where their squares would be out of range."""
        space = self._problem.matrix.space
        unit = power_of_two(space.get(abs(vectors).max(axis=2)))
        return space.get(norm(vectors / space.put(unit[:, :, None]))) * unit


def _joined(parts: Host) -> Host:
    """The length of each complex solution, in the places of both its real and its imaginary part."""
    return np.hypot(parts[:, ::2], parts[:, 1::2]).repeat(2, axis=1)
