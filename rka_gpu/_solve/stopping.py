"""When to stop. Every test works on (B, k) figures on the host, and none of them moves x."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..backends.base import Host
from ..backends.linalg import EPS
from .error_bound import HIDDEN_IN_NORM, Conditioning

#: A correction that is known to within this many times the attainable measure cannot be improved on.
_NEAR_ATTAINABLE = 4
#: A residual within this many eps of its terms is zero. Terms beyond this many times b do not count: an x that is
#: far too large would otherwise excuse its own residual.
_EXACT_FIT, _MOST_CANCELLED = 4, 100
#: Rounding x moves it by at most this many eps.
_ROUNDING_OF_X = 2
#: A residual norm that is deduced, and not computed, has its square right to this share, or to the result's eps.
_DEDUCED_RESIDUAL = 1e-10
#: Conjugate gradients are believed without a sweep if rounding can explain only this share of the goal, and if
#: the residual has kept this share of its norm, so that its recursion has not cancelled.
_BELIEVED_DRIFT, _BELIEVED_RESIDUAL = 0.01, 0.1
#: A system is given up after this many rounds in which its measure did not halve.
_MOST_STALLS = 3


def exact_fit(eps: float, size: Host | float, b_norm: Host) -> Host:
    """The largest residual norm that is zero, for all that rounding lets one tell."""
    return _EXACT_FIT * eps * (np.minimum(size, _MOST_CANCELLED * b_norm) + b_norm)


class Reading(NamedTuple):
    """The figures for x that the tests need."""

    objective: Host
    peak: Host
    measure: Host
    size: Host
    step_size: Host  # that of the preconditioned gradient; infinite if it says nothing about the error of x


class Verdict(NamedTuple):
    error: Host  # a bound on ‖A(x − x*)‖
    estimate: Host  # the same, but taking `slack` on trust
    converged: Host
    at_limit: Host  # rounding allows no better x
    explained: Host  # rounding alone could cause this measure
    hidden: Host  # the error that rounding can hide in the measure


@dataclass(frozen=True)
class Criterion:
    """The promise of one call, as a bound of this conditioning can verify it."""

    conditioning: Conditioning
    b_norm: Host
    tol: float | None
    eps: float  # of the result's dtype

    @property
    def goal(self) -> Host:
        return (self.tol or 0.0) * self.b_norm

    @property
    def trusted(self) -> Host | bool:
        return self.conditioning.plausible if self.tol is None else self.conditioning.proved

    @property
    def aim_eps(self) -> float:
        """The precision to work to. An explicit tol may ask for more than the result's dtype usually gives."""
        return self.eps if self.tol is None else EPS

    def judge(self, reading: Reading, uncertainty: Host | float) -> Verdict:
        """`uncertainty` is how far, in the measure, the last correction may have been from the true one."""
        known, (objective, peak, measure, size, step_size) = self.conditioning, reading
        in_residual, in_measure = known.hidden(size, self.b_norm, peak)
        by_residual = objective * (1 + HIDDEN_IN_NORM) + in_residual
        estimate = np.fmin(known.slack * measure + in_measure, by_residual)
        error = estimate if known.plausible is True else np.where(known.plausible, estimate, by_residual)

        # x is as good as it gets if the measure is at the level of rounding. So it is if rounding x and this sweep
        # explains the measure, and the last correction was solved for to that level, or the next would be too small.
        attainable = known.attainable(self.aim_eps, size, objective)
        explained = measure <= in_measure / known.likely + (_ROUNDING_OF_X * self.eps * known.stretch) * size
        settled = (uncertainty <= _NEAR_ATTAINABLE * attainable) | (
            step_size <= known.attainable_step(self.aim_eps, size)
        )
        at_limit = (measure <= attainable) | (explained & settled)
        converged = at_limit & (self.trusted | self.fits_exactly(reading)) if self.tol is None else error <= self.goal
        return Verdict(error, estimate, converged, at_limit, explained, in_measure)

    def fits_exactly(self, reading: Reading) -> Host:
        return reading.objective <= exact_fit(self.eps, reading.size, self.b_norm)

    def as_by_qr(self, reading: Reading, uncertainty: Host) -> Host:
        """Whether x keeps the promise. The loop aims lower for the sake of light rows, and may stall short of that."""
        plain = replace(self, conditioning=replace(self.conditioning, evenness=1.0))
        return plain.judge(reading, uncertainty).converged

    def after_negligible_step(self, before: Reading, verdict: Verdict, uncertainty: Host, done: Host) -> Host | None:
        """The error bound, if every correction was at the level of rounding, which no sweep could see."""
        if self.tol is not None or self.eps > EPS or not (done | verdict.explained).all():
            return None
        known = self.conditioning
        if not (done | (self.trusted & (uncertainty <= known.attainable(EPS, before.size, before.objective)))).all():
            return None
        return verdict.error + known.hidden(before.size, self.b_norm, before.peak)[0]

    def after_exact_step(
        self, before: Reading, size: Host, uncertainty: Host, worst: Host, residual: Host
    ) -> tuple[Host, Host]:
        """For x plus a correction that needed no line search: its error bound, and whether it has converged.

        `uncertainty` is the correction's likely error, and `worst` a bound on it. `residual` is the residual norm
        that follows from Pythagoras, which has to be accurate as well.
        """
        known = self.conditioning
        error = known.slack * worst + known.hidden(np.maximum(size, before.size), self.b_norm, before.peak)[1]
        doubt = 2 * uncertainty * before.measure + error**2 + 4 * EPS * before.objective**2
        sound = self.trusted & (doubt <= max(_DEDUCED_RESIDUAL, self.eps) * residual**2)
        if self.tol is not None:
            return error, sound & (error <= self.goal)
        noise = known.attainable(EPS, before.size, before.objective) / _NEAR_ATTAINABLE
        return error, sound & (np.maximum(uncertainty, noise) <= known.attainable(self.eps, size, residual))

    def after_recursion(self, start: Reading, measure: Host, largest: Host, objective: Host) -> Host | None:
        """The error bound, if the figures that conjugate gradients updated prove tol without another sweep."""
        known = self.conditioning
        drift = (
            known.hidden(start.size, self.b_norm, start.peak)[1]
            + known.hidden(largest, self.b_norm, start.objective)[1]
        )
        error = known.slack * measure + drift
        believed = (drift <= _BELIEVED_DRIFT * self.goal) & (objective >= _BELIEVED_RESIDUAL * start.objective)
        return error if (known.proved & believed & (error <= self.goal)).all() else None


class Stalls:
    """Counts the rounds without progress."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.count, self._lowest = np.zeros(shape, int), np.full(shape, np.inf)

    def give_up(self, measure: Host) -> Host:
        self.count += ~(measure < 0.5 * self._lowest)
        self._lowest = np.fmin(self._lowest, measure)
        return self.count > _MOST_STALLS
