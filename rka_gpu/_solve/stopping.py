"""When to stop. Every test works on (systems, right-hand sides) arrays, and none of them moves x.

The *measure* is ‖Q g‖ for the gradient g, where QᴴQ ≈ (AᴴA + damp²)⁻¹. The *slack* times the measure bounds the error
‖A(x − x*)‖. The *attainable* measure is the one that a QR solve's rounding errors would leave. The *size* of x is ‖Dx‖
for the column norms D. A *sweep* is a read of A that computes g from the true residual.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..backends.base import Host
from ..backends.linalg import EPS
from .error_bound import HIDDEN_IN_NORM, Conditioning

#: A correction that is known to within this many times the attainable measure cannot be improved on.
_NEAR_ATTAINABLE = 4
#: A residual counts as zero within this many eps of the terms that cancel in it: ‖b‖ and the size of x.
_EXACT_FIT_EPS = 4
#: Terms of Ax beyond this many times ‖b‖ do not count in that test, or a huge x would excuse its own residual.
_MAX_CANCELLATION = 100
#: Rounding x moves it by at most this many eps.
_ROUNDING_OF_X = 2
#: A residual norm that is deduced, and not computed, has its square right to this share, or to the result's eps.
_DEDUCED_RESIDUAL_ERROR = 1e-10
#: Conjugate gradients are believed without a sweep only if rounding can explain at most this share of the goal.
_MAX_BELIEVED_DRIFT = 0.01
#: They are also believed only if the residual has kept this share of its norm, so that its recursion has not cancelled.
_MIN_BELIEVED_RESIDUAL = 0.1
#: A solution is given up after more than this many rounds in which its measure did not halve.
_MAX_STALLS = 3


def exact_fit(eps: float, size: Host | float, b_norm: Host) -> Host:
    """Return the largest residual norm that rounding cannot tell from zero, for an x of the given size."""
    return _EXACT_FIT_EPS * eps * (np.minimum(size, _MAX_CANCELLATION * b_norm) + b_norm)


class Reading(NamedTuple):
    """The figures for x that the tests need."""

    objective: Host  # √(‖b − Ax‖² + ‖damp ∘ x‖²)
    peak: Host  # the residual's 4-norm, or a bound on it
    measure: Host  # ‖Q g‖
    size: Host  # ‖Dx‖
    step_size: Host  # ‖D QᴴQ g‖; infinite if that step says nothing about the error of x


class Verdict(NamedTuple):
    """What the stopping test concludes about each solution."""

    error: Host  # a bound on ‖A(x − x*)‖
    estimate: Host  # that bound, if the preconditioner's `slack` is taken on trust
    converged: Host
    at_limit: Host  # whether rounding allows no better x
    explained: Host  # whether rounding alone could cause the measure
    hidden: Host  # the error that rounding can hide in the measure


@dataclass(frozen=True)
class Criterion:
    """The stopping test of one call: x meets `tol`, or without one is as accurate as a QR solve would leave it."""

    conditioning: Conditioning
    b_norm: Host
    tol: float | None
    eps: float  # of the result's dtype

    @property
    def goal(self) -> Host:
        """The errors ‖A(x − x*)‖ that `tol` allows. They are zero if there is no `tol`."""
        return (self.tol or 0.0) * self.b_norm

    @property
    def trusted(self) -> Host | bool:
        """Whether the preconditioner's bound may be relied on. A `tol` needs it to be proved."""
        return self.conditioning.plausible if self.tol is None else self.conditioning.proved

    @property
    def aim_eps(self) -> float:
        """The precision to work to. An explicit tol may ask for more than the result's dtype usually gives."""
        return self.eps if self.tol is None else EPS

    def judge(self, reading: Reading, uncertainty: Host | float) -> Verdict:
        """Bound the error of x, and decide whether it has converged.

        `uncertainty` is how far, in the measure, the last correction may have been from the true one.
        """
        conditioning = self.conditioning
        objective, peak, measure, size, step_size = reading
        in_residual, in_measure = conditioning.hidden(size, self.b_norm, peak)
        by_residual = objective * (1 + HIDDEN_IN_NORM) + in_residual
        estimate = np.fmin(conditioning.slack * measure + in_measure, by_residual)
        error = estimate if conditioning.plausible is True else np.where(conditioning.plausible, estimate, by_residual)

        # x is as good as it gets in two cases. Either its measure is down to `attainable`.
        # Or the rounding of x and of the sweep explains the measure, and no correction would help: the last was
        # accurate, or the next would be negligible.
        attainable = conditioning.attainable(self.aim_eps, size, objective)
        rounding_of_x = _ROUNDING_OF_X * self.eps * conditioning.stretch
        explained = measure <= in_measure / conditioning.likely + rounding_of_x * size
        last_was_exact = uncertainty <= _NEAR_ATTAINABLE * attainable
        next_is_negligible = step_size <= conditioning.attainable_step(self.aim_eps, size)
        settled = last_was_exact | next_is_negligible
        at_limit = (measure <= attainable) | (explained & settled)
        converged = at_limit & (self.trusted | self.fits_exactly(reading)) if self.tol is None else error <= self.goal
        return Verdict(error, estimate, converged, at_limit, explained, in_measure)

    def fits_exactly(self, reading: Reading) -> Host:
        """Return where the residual is zero but for rounding."""
        return reading.objective <= exact_fit(self.eps, reading.size, self.b_norm)

    def is_as_accurate_as_qr(self, reading: Reading, uncertainty: Host) -> Host:
        """Return where x has converged by the standard of a plain QR solve.

        The loop aims lower for the sake of rows that are far smaller than the rest, and may stall short of that aim.
        An `evenness` of 1 takes all rows to be alike.
        """
        plain = replace(self, conditioning=replace(self.conditioning, evenness=1.0))
        return plain.judge(reading, uncertainty).converged

    def after_negligible_step(self, before: Reading, verdict: Verdict, uncertainty: Host, done: Host) -> Host | None:
        """Return the error bound after a correction that was too small for any sweep to see, or else None.

        All solutions that are not yet `done` need such a correction, in double precision and with no `tol`.
        """
        if self.tol is not None or self.eps > EPS or not (done | verdict.explained).all():
            return None
        conditioning = self.conditioning
        accurate = self.trusted & (uncertainty <= conditioning.attainable(EPS, before.size, before.objective))
        if not (done | accurate).all():
            return None
        in_residual, _ = conditioning.hidden(before.size, self.b_norm, before.peak)
        return verdict.error + in_residual

    def after_exact_step(
        self, before: Reading, size: Host, uncertainty: Host, worst: Host, residual: Host
    ) -> tuple[Host, Host]:
        """Return the error bound of x plus a correction that needed no line search, and whether it has converged.

        `uncertainty` is the correction's likely error, and `worst` a bound on it. `residual` is the residual norm that
        follows from Pythagoras' theorem, which has to be accurate as well.
        """
        conditioning = self.conditioning
        _, in_measure = conditioning.hidden(np.maximum(size, before.size), self.b_norm, before.peak)
        error = conditioning.slack * worst + in_measure
        # The squared residual is objective² − measure², and this bounds the error of that difference.
        residual_square_error = 2 * uncertainty * before.measure + error**2 + 4 * EPS * before.objective**2
        sound = self.trusted & (residual_square_error <= max(_DEDUCED_RESIDUAL_ERROR, self.eps) * residual**2)
        if self.tol is not None:
            return error, sound & (error <= self.goal)
        # The correction is also no better than the rounding errors of the sweep that it came from.
        noise = conditioning.attainable(EPS, before.size, before.objective) / _NEAR_ATTAINABLE
        return error, sound & (np.maximum(uncertainty, noise) <= conditioning.attainable(self.eps, size, residual))

    def after_recursion(self, start: Reading, measure: Host, largest: Host, objective: Host) -> Host | None:
        """Return the error bound if the figures that conjugate gradients updated prove `tol`, or else None.

        `largest` is the greatest size that x had during the steps.
        """
        conditioning = self.conditioning
        _, in_first_sweep = conditioning.hidden(start.size, self.b_norm, start.peak)
        _, in_steps = conditioning.hidden(largest, self.b_norm, start.objective)
        drift = in_first_sweep + in_steps
        error = conditioning.slack * measure + drift
        believed = (drift <= _MAX_BELIEVED_DRIFT * self.goal) & (objective >= _MIN_BELIEVED_RESIDUAL * start.objective)
        return error if (conditioning.proved & believed & (error <= self.goal)).all() else None


class Stalls:
    """A count, for each solution, of the rounds of the loop that have failed to halve its lowest measure."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count = np.zeros(shape, int)
        self._lowest = np.full(shape, np.inf)

    def give_up(self, measure: Host) -> Host:
        """Record a round's measures, and return which solutions have stalled too often."""
        self.count += ~(measure < 0.5 * self._lowest)
        self._lowest = np.fmin(self._lowest, measure)
        return self.count > _MAX_STALLS
