"""The active-set method for least squares within a box: what it takes and gives, and the reference for the kernels.

It is Lawson and Hanson's NNLS with two-sided bounds (Stark and Parker, *Bounded-variable least-squares*, 1995). A
variable is either *free* or held where it is, and is *dropped* from the free set when it meets a bound. A column's
*slope* is its inner product with the residual. The *tableau* is Qᵀ[M, residual], for an orthogonal Q that makes the
free columns upper triangular. Givens rotations keep it so as columns are freed and dropped. A column that depends on
the free ones is never freed, so at most rank(M) are free. Every step stays in the box and improves the fit.

The *terms* of a computed number are the size of what was added up to give it. Its rounding error is in proportion.

Where some rows are *heavy*, or far longer than the others, what rounding leaves of them would outweigh the light ones.
The variance of each entry's rounding error then follows it through the tableau, and an entry below its error is zero.
That is exact if the rows come heaviest first, since a row is mixed only with those above it. A drop mixes them in
another order, so the tableau is made anew before any further entry is taken for zero.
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
#: With heavy rows, a residual is zero within this share of its terms, or the steps would chase its rounding error.
FITTED = 4 * EPS
#: Where dependence is not exact, taking entries for zero spoils the fit. A run is given up once the residual norm has
#: risen by this share of its terms.
SPOILT = 1e3 * EPS
#: A drop does not work out how far the free columns magnify an entry's error. It rebuilds the tableau if it meets an
#: entry below this share of its terms.
SUSPECT = 1e-10
#: Smaller entries are zero, since their squares would underflow.
TINY = 1e-150


class BoxProblems(NamedTuple):
    """Real problems: minimise ‖residual − M (x − x₀)‖ subject to lower ≤ x ≤ upper.

    There are B systems with k right-hand sides each. L is B, or 1 if they share M.
    """

    M: Array  # (L, r, n)
    scale: Array  # (L, n): the factors that give M's columns unit length
    #: (L, r, n): the size that each entry's rounding error is in proportion to. None unless rows are heavy.
    terms: Array | None
    #: A column depends on the free ones if what they leave of it is below this share of the terms that cancel.
    cut: float
    start: Array  # (B, k, n): x₀, within the box
    lower: Array  # (B, k, n)
    upper: Array  # (B, k, n)
    free: Array  # (B, k, n): the columns to free before the first step
    residual: Array  # (B, k, r)
    floor: Array  # (B, k): a residual norm that is as good as zero. Infinity skips the problem


class Minimisers(NamedTuple):
    """The solutions of `BoxProblems`. x is (B, k, n), and the other fields are (B, k)."""

    x: Array
    finished: Array  # 1 where x is the minimiser, and 0 where the steps or the time ran out, or the fit was spoilt
    amplification: Array  # how far the inverse of the free columns' factor magnifies rounding errors
    forgone: Array  # the most that a column which was taken for dependent would have moved the fit


class _Remainder(NamedTuple):
    """The part of a column that is orthogonal to the free columns."""

    entries: Host  # in the rows below the triangle, with rounding noise set to zero
    length: float  # the norm of the entries; 0 for a dependent column
    error: float  # the norm of their rounding errors, in units of eps
    doubt: float  # the rounding error of the slope, in units of eps
    forgone: float  # the residual's signed component along the entries that were set to zero
    zeroed: bool  # whether a heavy row's entry was taken for zero


class _Tableau:
    """The state of the method on the problem `at` = (system, right-hand side). `free` is in the order of pivots."""

    def __init__(self, given: BoxProblems, at: tuple[int, ...]) -> None:
        self.given, self.at, self.cut = given, at, given.cut
        self.system = at[0] % len(given.M)
        self.scale = given.scale[self.system]
        self.heavy = given.terms is not None
        self.x = given.start[at].copy()
        self.lower, self.upper = given.lower[at], given.upper[at]
        self.free: list[int] = np.flatnonzero(given.free[at]).tolist()
        self.amplification = self.forgone = 0.0
        self.variance = np.zeros(0)  # with heavy rows, that of each entry's rounding error, in units of eps²
        self.spoilt = False
        self.build()

    def build(self) -> None:
        """Make the tableau T afresh at the current x, and free again each free column that is independent."""
        given, M = self.given, self.given.M[self.system]
        start, start_residual = given.start[self.at], given.residual[self.at]
        self.T = np.column_stack([M * self.scale, start_residual - M @ (self.x - start)])
        if given.terms is not None:
            terms = given.terms[self.system]
            sizes = np.maximum(abs(self.x), abs(start))
            self.variance = np.column_stack([terms * self.scale, abs(self.T[:, -1]) + terms @ sizes]) ** 2
            rise = np.linalg.norm(self.T[:, -1]) - np.linalg.norm(start_residual)
            self.spoilt = rise > SPOILT * np.sqrt(self.variance[:, -1].sum())

        wanted = sorted(self.free)
        self.free = []
        self.dropped = False  # whether a column has been dropped since the tableau was built
        self.amplification = 0.0
        for j in wanted:
            remainder = self._remainder(j)
            if remainder.length:
                self._add(j, remainder)

    def _solve(self, column: int) -> Host:
        """Return the coefficients of the least-squares fit of a column of the tableau by the free columns."""
        from scipy.linalg import solve_triangular

        top = self.T[: len(self.free)]
        return solve_triangular(top[:, self.free], top[:, column], check_finite=False) if self.free else np.zeros(0)

    def _remainder(self, j: int) -> _Remainder:
        """Return the part of column j that is orthogonal to the free columns, less what is only rounding noise."""
        p = len(self.free)
        z = self._solve(j) if self.cut else np.zeros(p)  # the free columns' errors enter with these coefficients
        entries = self.T[p:, j] * (abs(self.T[p:, j]) > TINY)
        residual = self.T[p:, -1]
        if self.heavy:  # each entry is held against its own error
            errors = np.sqrt(self.variance[p:, j] + self.variance[p:, self.free] @ z**2)
            significant = abs(entries) > self.cut * errors
            errors, zeroed = errors * significant, errors * ~significant
            error = np.sqrt(errors @ errors)
            doubt = errors @ abs(residual)
        else:  # the entries stand or fall together
            error = np.sqrt(1 + z @ z)
            doubt = abs(entries) @ abs(residual)
            zeroed = np.zeros(len(entries))
            significant = np.linalg.norm(entries) > self.cut * error
        noise, entries = entries * ~significant, entries * significant
        forgone = noise @ residual / (np.linalg.norm(noise) or 1)
        return _Remainder(entries, float(np.linalg.norm(entries)), error, doubt, forgone, (zeroed * residual).any())

    def _rotate(self, first: int, v: Host, j: int) -> None:
        """Apply the Givens rotations that make column j zero below row `first`. v holds its entries from there on.

        The first row with an entry moves to the top. Each later one is then rotated with the top row, in order.
        """
        lead, last = np.flatnonzero(v)[[0, -1]]
        for array in (self.T, self.variance) if self.heavy else (self.T,):
            array[first : first + lead + 1] = np.roll(array[first : first + lead + 1], 1, axis=0)
        rows = np.r_[first, first + lead + 1 : first + last + 1]
        v = v[lead : last + 1, None]

        # Running sums apply all the rotations at once.
        lengths = np.hypot.accumulate(abs(v))
        u, shares = v / lengths[-1], lengths / lengths[-1]
        cosines, sines = lengths[:-1] / lengths[1:], v[1:] / lengths[1:]
        pivot = np.cumsum(u * self.T[rows], axis=0) / shares  # the top row after each rotation
        self.T[rows] = np.vstack([pivot[-1], cosines * self.T[rows[1:]] - sines * pivot[:-1]])
        self.T[first, j], self.T[first + 1 :, j] = lengths[-1, 0], 0
        if self.heavy:  # the same for the variances, with squared coefficients
            pivot = np.cumsum(u**2 * self.variance[rows], axis=0) / shares**2
            gathered = np.maximum(pivot[-1], self.T[first] ** 2)  # the top row rounds in proportion to its sums
            self.variance[rows] = np.vstack([gathered, cosines**2 * self.variance[rows[1:]] + sines**2 * pivot[:-1]])

    def _add(self, j: int, remainder: _Remainder) -> None:
        """Free column j, which becomes the last column of the triangle."""
        p = len(self.free)
        if self.heavy:
            # A column that depends on this one has to lose the same entries, so raise their errors to cover them.
            self.variance[p:, j] += (2 * (self.T[p:, j] - remainder.entries) / self.cut) ** 2
        self._rotate(p, remainder.entries, j)
        self.free.append(j)
        self.amplification = np.hypot(self.amplification, remainder.error / remainder.length)

    def _drop(self, place: int) -> None:
        """Remove the column at `place` from the free set, and make the later ones triangular again."""
        del self.free[place]
        self.dropped = True
        for i, j in enumerate(self.free[place:], place):
            if self.heavy and self.T[i, j] ** 2 < max(self.cut, SUSPECT) ** 2 * self.variance[i, j]:
                return self.build()
            pair = self.T[i : i + 2, j]  # the new diagonal entry, which may count as zero, and the old one below it
            self._rotate(i, pair * (abs(pair) > [TINY, 0]), j)

    def move(self) -> bool:
        """Move x towards the minimum over the free variables. Return True if it arrives, and False at a bound."""
        free = self.free
        step = self._solve(-1) * self.scale[free]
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
        """Return the slope of variables j along the better of the directions that the box allows."""
        upward = np.where(self.x[j] < self.upper[j], slope, -np.inf)
        downward = np.where(self.x[j] > self.lower[j], -slope, -np.inf)
        return np.maximum(upward, downward)

    def free_one(self, floor: float) -> bool:
        """Free the steepest column that improves the fit. Return False if there is none, or the fit is at `floor`.

        If the tableau has to be made anew first, do only that, and return True.

        With heavy rows, any slope may be their rounding error, so all columns are examined. One whose slope stays in
        doubt is freed where it is, so that the light rows decide the next slopes.
        """
        p = len(self.free)
        self.forgone = 0.0
        residual = self.T[p:, -1]
        if self.heavy:
            residual *= residual**2 > FITTED**2 * self.variance[p:, -1]
        if not np.linalg.norm(residual) > floor:
            return False

        slopes = self._inward(residual @ self.T[p:, :-1], slice(None))
        slopes[self.free] = -np.inf
        candidates = np.count_nonzero(slopes > (-np.inf if self.heavy else 0))
        for j in np.argsort(-slopes, kind="stable")[:candidates]:
            remainder = self._remainder(j)
            if remainder.length and remainder.zeroed and self.dropped:
                self.build()
                return True
            slope = remainder.entries @ residual
            inward = self._inward(slope, j)
            if remainder.length and inward > (-DOUBT if self.heavy else EPS) * remainder.doubt:
                self._add(int(j), remainder)
                # Take the residual's new entry from the slope, so that rounding cannot turn the step round.
                self.T[p, -1] = slope / self.T[p, j] if inward > 0 else 0
                return True
            self.forgone = max(self.forgone, float(self._inward(remainder.forgone, j)))
        return False


def minimise(given: BoxProblems, late: Callable[[], bool]) -> Minimisers:
    """Solve each problem in turn. Once `late()` says that the time is up, return the x reached so far."""
    found = Minimisers(given.start.copy(), *np.zeros((3, *given.floor.shape)))
    for at in map(tuple, np.argwhere(given.floor < np.inf)):
        tableau = _Tableau(given, at)
        for step in range(STEPS_A_VARIABLE * (len(tableau.x) + 1)):
            met_no_bound = tableau.move()
            if met_no_bound and not tableau.spoilt:
                found.finished[at] = not tableau.free_one(given.floor[at])
            if found.finished[at] or tableau.spoilt or (step and late()):
                break
        found.x[at], found.amplification[at], found.forgone[at] = tableau.x, tableau.amplification, tableau.forgone
        if late():
            break
    return found
