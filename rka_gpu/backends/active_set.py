"""The active-set method for least squares within a box: what it takes and gives, and the reference for the kernels.

It is Lawson and Hanson's NNLS with two-sided bounds (Stark and Parker, *Bounded-variable least-squares*, 1995). The
tableau is Qᵀ[M, residual], for an orthogonal Q that makes the free columns upper triangular. Givens rotations keep it
so as columns are freed and dropped. A column that depends on the free ones is never freed, so at most rank(M) are
free. Every step stays in the box and improves the fit.

Where some rows are far heavier than others, what rounding leaves of a heavy row would outweigh the light ones. The
variance of each entry's rounding error then follows it through the tableau, and an entry below its error is zero.
That is exact if the rows come heaviest first, since a row is mixed only with those above it. A drop mixes them
otherwise, so the tableau is made anew before any further entry is taken for zero.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .linalg import EPS, Array, Host

#: Rounding could make the method cycle, so a run takes at most this many steps for each variable.
STEPS_A_VARIABLE = 40
#: With heavy rows, the sign of a slope is in doubt within this share of its terms.
DOUBT = 16 * EPS
#: And a row's residual is zero within this share of its terms, or the steps would chase its rounding error.
FITTED = 4 * EPS
#: Where dependence is not exact, the zeros spoil the fit. A run is given up once that exceeds this share of the terms.
SPOILT = 1e3 * EPS
#: A drop has no time to find how far the free columns magnify an entry's error. It suspects any below this share.
SUSPECT = 1e-10
#: Smaller entries are zero, since their squares would underflow.
TINY = 1e-150


class Programmes(NamedTuple):
    """For each of (B, k) vectors x₀: minimise ‖residual − M (x − x₀)‖ with lower ≤ x ≤ upper. All is real."""

    M: Array  # (L, r, n)
    scale: Array  # (L, n): it gives M's columns unit length
    #: (L, r, n): the size that each entry's rounding error is in proportion to. None unless rows are heavy.
    terms: Array | None
    #: A column depends on the free ones if what they leave of it is below this share of the terms that cancel.
    cut: float
    start: Array  # (B, k, n): x₀, within the box
    lower: Array
    upper: Array
    free: Array  # (B, k, n): the columns to free before the first step
    residual: Array  # (B, k, r)
    floor: Array  # (B, k): a residual norm that is as good as zero. Infinity skips the programme


class Minimisers(NamedTuple):
    """Figures are (B, k)."""

    x: Array
    finished: Array  # 1 where x is the minimiser, and 0 where the steps or the time ran out, or the fit was spoilt
    amplification: Array  # of rounding errors, by the inverse of the free columns' factor
    forgone: Array  # the most that a column which was taken for dependent would have moved the fit


class _Remainder(NamedTuple):
    """What the free columns leave of another."""

    entries: Host
    length: float
    error: float  # of the entries, in eps
    doubt: float  # of the slope, likewise
    forgone: float  # signed
    zeroed: bool  # whether a heavy row's entry was taken for zero


class _Tableau:
    def __init__(self, given: Programmes, at: tuple[int, ...]) -> None:
        self.given, self.at, self.system = given, at, at[0] % len(given.M)
        self.scale, self.cut, self.heavy = given.scale[self.system], given.cut, given.terms is not None
        self.x, self.lower, self.upper = given.start[at].copy(), given.lower[at], given.upper[at]
        self.free: list[int] = np.flatnonzero(given.free[at]).tolist()
        self.amplification = self.forgone = 0.0
        self.variance, self.spoilt = np.zeros(0), False
        self.build()

    def build(self) -> None:
        """At x, for the columns that are free."""
        given, M = self.given, self.given.M[self.system]
        self.T = np.column_stack([M * self.scale, given.residual[self.at] - M @ (self.x - given.start[self.at])])
        if given.terms is not None:
            terms, sizes = given.terms[self.system], np.maximum(abs(self.x), abs(given.start[self.at]))
            self.variance = np.column_stack([terms * self.scale, abs(self.T[:, -1]) + terms @ sizes]) ** 2
            rise = np.linalg.norm(self.T[:, -1]) - np.linalg.norm(given.residual[self.at])
            self.spoilt = rise > SPOILT * np.sqrt(self.variance[:, -1].sum())
        wanted, self.free, self.dropped, self.amplification = sorted(self.free), [], False, 0.0
        for j in wanted:
            if (left := self._remainder(j)).length:
                self._add(j, left)

    def _solve(self, column: int) -> Host:
        """The combination of free columns that is nearest to that one."""
        from scipy.linalg import solve_triangular

        top = self.T[: len(self.free)]
        return solve_triangular(top[:, self.free], top[:, column], check_finite=False) if self.free else np.zeros(0)

    def _remainder(self, j: int) -> _Remainder:
        p, z = len(self.free), self._solve(j) if self.cut else np.zeros(len(self.free))
        entries, residual = self.T[p:, j] * (abs(self.T[p:, j]) > TINY), self.T[p:, -1]
        if self.heavy:
            errors = np.sqrt(self.variance[p:, j] + self.variance[p:, self.free] @ z**2)
            real = abs(entries) > self.cut * errors
            errors, zeroed = errors * real, errors * ~real
            error, doubt = np.sqrt(errors @ errors), errors @ abs(residual)
        else:
            error, doubt, zeroed = np.sqrt(1 + z @ z), abs(entries) @ abs(residual), np.zeros(len(entries))
            real = np.linalg.norm(entries) > self.cut * error
        noise, entries = entries * ~real, entries * real
        forgone = noise @ residual / (np.linalg.norm(noise) or 1)
        return _Remainder(entries, float(np.linalg.norm(entries)), error, doubt, forgone, (zeroed * residual).any())

    def _rotate(self, first: int, v: Host, j: int) -> None:
        """Gather column j, whose entries from row `first` on are v, into that row.

        The first row with an entry moves to the top. Each later one is then rotated with it, in order.
        """
        lead, last = np.flatnonzero(v)[[0, -1]]
        for array in (self.T, self.variance)[: 1 + self.heavy]:
            array[first : first + lead + 1] = np.roll(array[first : first + lead + 1], 1, axis=0)
        rows, v = np.r_[first, first + lead + 1 : first + last + 1], v[lead : last + 1, None]
        lengths = np.hypot.accumulate(abs(v))
        u, shares = v / lengths[-1], lengths / lengths[-1]
        cosines, sines = lengths[:-1] / lengths[1:], v[1:] / lengths[1:]
        pivot = np.cumsum(u * self.T[rows], axis=0) / shares  # as it is after each rotation
        self.T[rows] = np.vstack([pivot[-1], cosines * self.T[rows[1:]] - sines * pivot[:-1]])
        self.T[first, j], self.T[first + 1 :, j] = lengths[-1, 0], 0
        if self.heavy:
            pivot = np.cumsum(u**2 * self.variance[rows], axis=0) / shares**2
            gathered = np.maximum(pivot[-1], self.T[first] ** 2)  # it rounds in proportion to its sums
            self.variance[rows] = np.vstack([gathered, cosines**2 * self.variance[rows[1:]] + sines**2 * pivot[:-1]])

    def _add(self, j: int, left: _Remainder) -> None:
        p = len(self.free)
        if self.heavy:  # a column that depends on this one has to lose the same entries
            self.variance[p:, j] += (2 * (self.T[p:, j] - left.entries) / self.cut) ** 2
        self._rotate(p, left.entries, j)
        self.free.append(j)
        self.amplification = np.hypot(self.amplification, left.error / left.length)

    def _drop(self, place: int) -> None:
        del self.free[place]
        self.dropped = True
        for i, j in enumerate(self.free[place:], place):
            if self.heavy and self.T[i, j] ** 2 < max(self.cut, SUSPECT) ** 2 * self.variance[i, j]:
                return self.build()
            self._rotate(i, self.T[i : i + 2, j] * (abs(self.T[i : i + 2, j]) > [TINY, 0]), j)

    def move(self) -> bool:
        """Towards the minimum over the free variables. Returns whether x got there, and met no bound."""
        free, step = self.free, self._solve(-1) * self.scale[self.free]
        edge = np.where(step < 0, self.lower[free], self.upper[free])
        reach = np.divide(edge - self.x[free], step, out=np.full(len(free), np.inf), where=step != 0)
        length = reach.min(initial=1)
        self.x[free] = np.clip(self.x[free] + length * step, self.lower[free], self.upper[free])
        self.T[: len(free), -1] *= 1 - length
        if length < 1:
            place = int(reach.argmin())
            self.x[free[place]] = edge[place]
            self._drop(place)
        return not length < 1

    def _inward(self, slope: Host | float, j: int | slice) -> Host:
        """The slope along the better of the directions that the box allows."""
        up, down = self.x[j] < self.upper[j], self.x[j] > self.lower[j]
        return np.maximum(np.where(up, slope, -np.inf), np.where(down, -slope, -np.inf))

    def free_one(self, floor: float) -> bool:
        """The steepest column that improves the fit. Returns whether there is more to do.

        With heavy rows, any slope may be their rounding error, so all columns are examined. One whose slope stays in
        doubt is freed where it is, so that the light rows decide the next slopes.
        """
        p, self.forgone = len(self.free), 0.0
        residual = self.T[p:, -1]
        if self.heavy:
            residual *= residual**2 > FITTED**2 * self.variance[p:, -1]
        if not np.linalg.norm(residual) > floor:
            return False
        slopes = self._inward(residual @ self.T[p:, :-1], slice(None))
        slopes[self.free] = -np.inf
        for j in np.argsort(-slopes, kind="stable")[: np.count_nonzero(slopes > (-np.inf if self.heavy else 0))]:
            left = self._remainder(j)
            if left.length and left.zeroed and self.dropped:
                self.build()
                return True
            inward = self._inward(slope := left.entries @ residual, j)
            if left.length and inward > (-DOUBT if self.heavy else EPS) * left.doubt:
                self._add(int(j), left)
                self.T[p, -1] = slope / self.T[p, j] * (inward > 0)  # so that rounding cannot turn the step round
                return True
            self.forgone = max(self.forgone, float(self._inward(left.forgone, j)))
        return False


def minimise(given: Programmes, late: Callable[[], bool]) -> Minimisers:
    found = Minimisers(given.start.copy(), *np.zeros((3, *given.floor.shape)))
    for at in map(tuple, np.argwhere(given.floor < np.inf)):
        tableau = _Tableau(given, at)
        for step in range(STEPS_A_VARIABLE * (len(tableau.x) + 1)):
            found.finished[at] = tableau.move() and not (tableau.spoilt or tableau.free_one(given.floor[at]))
            if found.finished[at] or tableau.spoilt or (step and late()):
                break
        found.x[at], found.amplification[at], found.forgone[at] = tableau.x, tableau.amplification, tableau.forgone
        if late():
            break
    return found
