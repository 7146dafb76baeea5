"""Turning a gradient into a bound on the error, and knowing what rounding allows.

With H = AᴴA + damp² and g the gradient at x, the error of the fit is at most ‖H^(−½) g‖. A small ‖g‖ alone
proves nothing. A bound holds a map Q with H⁺ ⪯ slack² QᴴQ, so that the error is at most slack ‖Q g‖.
Throughout, the *measure* is ‖Q g‖, and the *size* of x is ‖Dx‖, for the column norms D: that of the terms which
cancel in Ax.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..backends.base import Array, Host
from ..backends.linalg import EPS, adjoint_times, inner, norm, ratio, times

#: The root mean square of a rounding error, relative to eps.
_TYPICAL_ROUNDING = 0.25
#: Bounds on what rounding can hide in a residual and in a compensated sum, in eps: 16 and 8 times the typical.
HIDDEN_IN_RESIDUAL, _HIDDEN_IN_SUM = 4, 2
#: And on the relative error of a norm, whose squares are summed without compensation.
HIDDEN_IN_NORM = 1e-9
#: One run of conjugate gradients is not trusted to cut the measure by more than this.
_DEEPEST_CUT = 1e-13
#: The error of a sparse sweep's scaled gradient, in eps times the residual. Its sums run long in a full column.
_SPARSE_SUMS = 4.0

Figure = Host | float  # for each system, (L, 1); or for all


def qr_growth(n: int) -> float:
    """A QR solve's errors in Ax over those of one product, as LAPACK shows them: each reflection adds some."""
    return 1 + n**0.5 / 5


@dataclass(frozen=True)
class Conditioning:
    """What is known of Q, and of the rounding errors that it magnifies."""

    m: int
    n: int
    amplification: Figure  # ‖Q D‖_F, by which Q magnifies rounding errors in g
    slack: Figure  # the proved ratio of the error to the measure
    likely: Figure = 1.0  # and the one to expect
    #: Whether `slack` is proved, and whether it at least holds to the precision of A's dtype.
    proved: Host | bool = True
    plausible: Host | bool = True
    #: A typical row's norm over the mean one. A few huge rows do not spoil the others' digits.
    evenness: Figure = 1.0
    #: Whether sums are uncompensated, or the iteration must stay clear of their errors for another reason.
    coarse: bool = False
    #: About the most that the measure changes when Dx moves by a unit vector.
    stretch: float = 1.0
    #: What `attainable` grants in eps, at least: for the size of x, and for the residual.
    least: tuple[Figure, Figure] = (0.0, 0.0)

    def attainable(self, eps: float, size: Host, residual: Host) -> Host:
        """The measure at which x is as accurate as a QR solve in that precision leaves it.

        Of the errors in Ax, a share √(n/m) reaches the fit, and none below eps ‖Dx‖ matters to x. Those in
        Aᴴr are random, with a size of eps ‖r‖ / √m in each scaled column.
        """
        by_size, by_residual = self._attainable
        return eps * (by_size * size + by_residual * residual)

    @cached_property
    def _attainable(self) -> tuple[Figure, Figure]:
        rounding = _TYPICAL_ROUNDING * self.evenness
        well_conditioned = np.minimum(ratio(self.n**0.5, self.amplification * self.likely), 1)
        share = np.maximum(rounding * min(self.n / self.m, 1) ** 0.5, well_conditioned)
        by_residual = self.amplification * (1 if self.coarse else rounding / self.m**0.5)
        return np.maximum(share / self.likely, self.least[0]), np.maximum(by_residual, self.least[1])

    def attainable_step(self, eps: float, size: Host) -> Host:
        """The size of the error in x that a QR solve's errors in Ax alone cause."""
        return eps * np.maximum(qr_growth(self.n) * self.evenness * self.amplification / np.sqrt(self.m), 1) * size

    def drift(self, measure: Host) -> Host:
        """How far conjugate gradients stray while they remove an error of this measure.

        Their rounding errors average out over the rows, unless a few huge ones carry the error.
        """
        averaging = np.maximum(self.evenness * np.sqrt(self.m), 1)
        return measure * np.maximum(_TYPICAL_ROUNDING * EPS * self.amplification / averaging, _DEEPEST_CUT)

    def hidden(self, size: Host, b_norm: Host, peak: Host) -> tuple[Host, Host]:
        """Generous bounds on the error that rounding can hide in a computed residual, and in the measure."""
        in_residual = HIDDEN_IN_RESIDUAL * EPS * (size + b_norm)
        return in_residual, in_residual + (_HIDDEN_IN_SUM * EPS * self.slack * self.amplification) * peak


def of_scaling(m: int, n: int, slack: Figure, proved: bool = True, coarse: bool = False) -> Conditioning:
    """For Q = D⁻¹, with 1 / slack below the nonzero singular values of the scaled A.

    Each digit costs many steps here, so the aim is where a QR solve's error in x lies, and no lower.
    """
    likely, least = np.sqrt(slack) if proved else 1.0, (np.minimum(qr_growth(n) / slack, 1) * proved, _SPARSE_SUMS)
    return Conditioning(m, n, np.sqrt(n), slack, likely, proved, proved, coarse=coarse, stretch=n, least=least)


@dataclass(frozen=True)
class ErrorBound:
    """Q and D, as arrays of the matrix's `space`."""

    norms: Array  # (L, n): D
    factor: Array | None  # (L, r, n): Q; None stands for D⁻¹, or for `inverse`
    conditioning: Conditioning
    #: D QᴴQ D, where Q itself is not at hand.
    inverse: Callable[[Array], Array] | None = None
    #: What takes the null space out of D⁻¹ g. Rounding puts a little there, which no step could remove.
    clear: Callable[[Array], Array] | None = None

    @cached_property
    def _scale(self) -> Array:
        return ratio(1.0, self.norms[:, None, :])

    def cleared(self, gradient: Array) -> Array:
        return gradient if self.clear is None else self.clear(gradient * self._scale) * self.norms[:, None, :]

    def step(self, gradient: Array) -> Array:
        """QᴴQ g"""
        return self._applied(gradient)[0]

    def _applied(self, gradient: Array) -> tuple[Array, Array]:
        if self.factor is not None:
            return adjoint_times(self.factor, half := times(self.factor, gradient)), half
        scaled = gradient * self._scale
        return (scaled if self.inverse is None else self.inverse(scaled)) * self._scale, scaled

    def read(self, gradient: Array) -> tuple[Array, Array, Array]:
        """QᴴQ g, the measure, and the step's size as an estimate of that of the error in x: infinite for a diagonal."""
        step, half = self._applied(gradient)
        measure = norm(half) if self.inverse is None else np.sqrt(abs(inner(gradient, step)))
        diagonal = self.factor is None and self.inverse is None
        return step, measure, measure + np.inf if diagonal else self.size(step)

    def size(self, x: Array) -> Array:
        return norm(x * self.norms[:, None, :])
