"""Turning a gradient into a bound on the error, and knowing what rounding allows.

With H = AᴴA + damp² and g the gradient at x, the error ‖A(x − x*)‖ is at most ‖H^(−½) g‖. A small ‖g‖ alone proves
nothing. An `ErrorBound` has a map Q and a number, the *slack*, with H⁺ ⪯ slack² QᴴQ. So the error is at most
slack ‖Q g‖.

Throughout, the *measure* is ‖Q g‖. The *size* of x is ‖Dx‖ for the column norms D, which is about the size of the terms
that cancel in Ax. A is m × n, r is the residual, and L is the number of different matrices in a batch.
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
#: A bound on the rounding error of a residual, in eps of its terms. It is 16 times the typical error.
HIDDEN_IN_RESIDUAL = 4
#: A bound on the rounding error of a compensated sum over the rows, in eps. It is 8 times the typical error.
_HIDDEN_IN_SUM = 2
#: A bound on the relative error of a norm, whose squares are summed without compensation.
HIDDEN_IN_NORM = 1e-9
#: One run of conjugate gradients is not trusted to cut the measure below this share.
_DEEPEST_CUT = 1e-13
#: The rounding error of D⁻¹ g for a sparse A, in eps ‖r‖. Its sums run long in a column with no zeros.
_SPARSE_SUMS = 4.0

#: An (L, 1) array with a number for each system, or one number for all.
Figure = Host | float


def qr_growth(n: int) -> float:
    """Return the ratio of a QR solve's errors in Ax to one product's, as LAPACK shows it. Each reflection adds some."""
    return 1 + n**0.5 / 5


@dataclass(frozen=True)
class Conditioning:
    """What is known of Q, and of the rounding errors that it magnifies."""

    m: int
    n: int
    amplification: Figure  # ‖Q D‖_F, by which Q magnifies rounding errors in g
    slack: Figure  # a bound on the ratio of the error to the measure
    likely: Figure = 1.0  # the ratio of the error to the measure that is to be expected
    #: Whether `slack` is proved.
    proved: Host | bool = True
    #: Whether `slack` at least holds to the precision of A's dtype.
    plausible: Host | bool = True
    #: A typical row's norm over the mean one. A few huge rows do not spoil the others' digits.
    evenness: Figure = 1.0
    #: Whether sums are uncompensated, or the iteration must stay clear of their errors for another reason.
    coarse: bool = False
    #: About the most that the measure changes when Dx moves by a unit vector.
    stretch: float = 1.0
    #: Lower limits on the coefficients in `attainable`: that of the size of x, and that of the residual.
    least: tuple[Figure, Figure] = (0.0, 0.0)

    def attainable(self, eps: float, size: Host, residual: Host) -> Host:
        """Return the measure at which x is as accurate as a QR solve in the precision `eps` would leave it.

        Of the errors in Ax, a share √(n/m) reaches the fit, and none below eps ‖Dx‖ matters to x. Those in
        Aᴴr are random, with a size of eps ‖r‖ / √m in each scaled column.
        """
        by_size, by_residual = self._attainable_coefficients
        return eps * (by_size * size + by_residual * residual)

    @cached_property
    def _attainable_coefficients(self) -> tuple[Figure, Figure]:
        """The coefficients of the size of x and of the residual norm in `attainable`."""
        rounding = _TYPICAL_ROUNDING * self.evenness
        well_conditioned = np.minimum(ratio(self.n**0.5, self.amplification * self.likely), 1)
        # If A is well conditioned, that share would ask for more digits than x has.
        share = np.maximum(rounding * min(self.n / self.m, 1) ** 0.5, well_conditioned)
        by_residual = self.amplification * (1 if self.coarse else rounding / self.m**0.5)
        return np.maximum(share / self.likely, self.least[0]), np.maximum(by_residual, self.least[1])

    def attainable_step(self, eps: float, size: Host) -> Host:
        """Return the size of the error in x that a QR solve's errors in Ax alone would cause."""
        growth = qr_growth(self.n) * self.evenness * self.amplification / np.sqrt(self.m)
        return eps * np.maximum(growth, 1) * size

    def drift(self, measure: Host) -> Host:
        """Return how far conjugate gradients stray, in the measure, while they remove an error of the given measure.

        Their rounding errors average out over the rows, unless a few huge ones carry the error.
        """
        averaging = np.maximum(self.evenness * np.sqrt(self.m), 1)
        return measure * np.maximum(_TYPICAL_ROUNDING * EPS * self.amplification / averaging, _DEEPEST_CUT)

    def hidden(self, size: Host, b_norm: Host, peak: Host) -> tuple[Host, Host]:
        """Return generous bounds on the error that rounding can hide in a computed residual, and in the measure.

        `peak` is the residual's 4-norm, or a bound on it.
        """
        in_residual = HIDDEN_IN_RESIDUAL * EPS * (size + b_norm)
        in_gradient = (_HIDDEN_IN_SUM * EPS * self.slack * self.amplification) * peak
        return in_residual, in_residual + in_gradient


def of_scaling(m: int, n: int, slack: Figure, proved: bool = True, coarse: bool = False) -> Conditioning:
    """Return the conditioning of Q = D⁻¹, where 1 / slack is below the nonzero singular values of A D⁻¹.

    Each digit costs many steps here, so the aim is where a QR solve's error in x lies, and no lower.
    """
    likely = np.sqrt(slack) if proved else 1.0
    least_by_size = np.minimum(qr_growth(n) / slack, 1) if proved else 0.0
    return Conditioning(
        m, n, amplification=np.sqrt(n), slack=slack, likely=likely, proved=proved, plausible=proved, coarse=coarse,
        stretch=n, least=(least_by_size, _SPARSE_SUMS),
    )  # fmt: skip


@dataclass(frozen=True)
class ErrorBound:
    """The map Q and the column norms D that turn a gradient into a bound. They lie on the back end that holds x."""

    norms: Array  # (L, n): D
    factor: Array | None  # (L, rank, n): Q. With None, `inverse` applies QᴴQ, or else Q is D⁻¹
    conditioning: Conditioning
    #: A function that applies D QᴴQ D, where Q itself is not at hand.
    inverse: Callable[[Array], Array] | None = None
    #: A function that takes the null space out of D⁻¹ g. Rounding puts a little there, which no step could remove.
    clear: Callable[[Array], Array] | None = None

    @cached_property
    def _scale(self) -> Array:
        return ratio(1.0, self.norms[:, None, :])

    def cleared(self, gradient: Array) -> Array:
        """Return the gradient without its part in the null space, if there is a function to remove that."""
        return gradient if self.clear is None else self.clear(gradient * self._scale) * self.norms[:, None, :]

    def step(self, gradient: Array) -> Array:
        """Return the preconditioned gradient QᴴQ g."""
        return self._applied(gradient)[0]

    def _applied(self, gradient: Array) -> tuple[Array, Array]:
        """Return QᴴQ g, and the intermediate vector: Q g with a `factor`, and otherwise D⁻¹ g."""
        if self.factor is not None:
            half = times(self.factor, gradient)
            return adjoint_times(self.factor, half), half
        scaled = gradient * self._scale
        return (scaled if self.inverse is None else self.inverse(scaled)) * self._scale, scaled

    def read(self, gradient: Array) -> tuple[Array, Array, Array]:
        """Return the step QᴴQ g, the measure ‖Q g‖, and the step's size.

        That size estimates the size of the error in x. A diagonal Q gives no such estimate, so it is then infinite.
        """
        step, half = self._applied(gradient)
        measure = norm(half) if self.inverse is None else np.sqrt(abs(inner(gradient, step)))
        is_diagonal = self.factor is None and self.inverse is None
        step_size = measure + np.inf if is_diagonal else self.size(step)  # the sum gives infinity the right shape
        return step, measure, step_size

    def size(self, x: Array) -> Array:
        """Return ‖Dx‖ for each solution."""
        return norm(x * self.norms[:, None, :])
