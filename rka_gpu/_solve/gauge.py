"""Turning a gradient into a bound on the error, and knowing what rounding allows.

With H = AᴴA + damp² and g the gradient at x, the error of the fit is at most ‖H^(−½) g‖. A small ‖g‖ alone
proves nothing. A gauge holds a map Q with H⁺ ⪯ slack² QᴴQ, so that the error is at most slack ‖Q g‖.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backends.base import Host
from ..backends.linalg import EPS, adjoint_times, norm, ratio, times


@dataclass(frozen=True)
class Gauge:
    norms: Host  # (L, n): D, the column norms
    factor: Host | None  # (L, r, n): Q; None stands for D⁻¹
    slack: Host  # (L, 1): the proved ratio of the error to ‖Q g‖
    likely: Host  # (L, 1): and the one to expect
    spread: Host  # (L, 1): ‖Q D‖_F, by which Q magnifies rounding errors in g
    #: (L, 1): whether `slack` is proved, and whether it at least holds to the precision of A's dtype.
    proved: Host
    plausible: Host
    #: (L, 1): a typical row's norm over the mean one. A few huge rows do not spoil the others' digits.
    grade: Host | float = 1.0
    #: Whether sums are uncompensated, or the iteration must stay clear of their errors for another reason.
    coarse: bool = False

    @property
    def stretch(self) -> float:
        """About the most that ‖Q g‖ changes when Dx moves by a unit vector."""
        return self.norms.shape[1] if self.factor is None else 1

    @cached_property
    def _scale(self) -> Host:
        return ratio(1.0, self.norms[:, None, :])

    def apply(self, gradient: Host) -> Host:
        return gradient * self._scale if self.factor is None else times(self.factor, gradient)

    def measure(self, gradient: Host) -> Host:
        return norm(self.apply(gradient))

    def precondition(self, gradient: Host) -> Host:
        """QᴴQ g"""
        half = self.apply(gradient)
        return self.apply(half) if self.factor is None else adjoint_times(self.factor, half)

    def size(self, x: Host) -> Host:
        """‖Dx‖: the size of the terms that cancel in Ax."""
        return norm(x * self.norms[:, None, :])

    def attainable(self, eps: float, size: Host, residual: Host, m: int) -> Host:
        """The ‖Q g‖ at which x is as accurate as a QR solve in that precision leaves it.

        Of the errors in Ax, a share √(n/m) reaches the fit, and none below eps ‖Dx‖ matters to x. Those in
        Aᴴr are random, with a size of eps ‖r‖ / √m in each scaled column.
        """
        n = self.norms.shape[1]
        well_conditioned = np.minimum(ratio(np.sqrt(n), self.spread * self.likely), 1)
        share = np.maximum(0.25 * self.grade * min(np.sqrt(n / m), 1), well_conditioned)
        noise = residual * (1 if self.coarse else 0.25 * self.grade / np.sqrt(m))
        return eps * (size * share / self.likely + self.spread * noise)

    def drift(self, measure: Host, m: int) -> Host:
        """How far the recursion strays while it removes an error of this measure.

        Its rounding errors average out over the rows, unless a few huge ones carry the error.
        """
        return measure * np.maximum(0.25 * EPS * self.spread / np.maximum(self.grade * np.sqrt(m), 1), 1e-13)

    def hidden(self, size: Host, b_norm: Host, peak: Host) -> tuple[Host, Host]:
        """Generous bounds on the error that rounding can hide in a computed residual, and in Q g."""
        in_residual = 4 * EPS * (size + b_norm)
        return in_residual, in_residual + self.slack * 2 * EPS * self.spread * peak
