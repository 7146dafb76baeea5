"""Many small quadratic programmes at once: the d between two limits that minimises ½ ‖R d‖² + ½ δ² ‖d‖² − gᵀd.

It is an active-set method that stays feasible and never goes uphill, and so it ends. It frees and fixes many variables
in a step where that pays. Each programme is a row of the (count, n) arrays.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...backends.base import Array, Host
from ...backends.interface import Backend
from ...backends.linalg import EPS, adjoint, inner, norm, surely_none, times

#: The shares of a Newton step at which its projection onto the box is tried.
_SHARES = (1.0, 0.25)
#: A multiplier within this many eps of ‖d‖ is zero.
_NOISE = 8
#: Sets of up to this many variables are told apart by one exact double.
_CODED = 52
#: Rounding could make it cycle, so it takes at most this many steps for each variable.
_STEPS_A_VARIABLE = 20


def _each(M: Array, v: Array) -> Array:
    """One matrix for all rows of v, or one for each."""
    return times(M, v[None])[0] if len(M) == 1 else times(M, v[:, None])[:, 0]


@dataclass(frozen=True)
class Quadratic:
    space: Backend
    R: Array  # (1 or count, rows, n), with unit columns
    delta: float  # positive if R is singular
    G: Array | None  # RᵀR + δ², if that has a Cholesky factor despite rounding

    def of(self, programmes: Array) -> Quadratic:
        if len(self.R) == 1:
            return self
        return replace(self, R=self.R.take(programmes, 0), G=None if self.G is None else self.G.take(programmes, 0))

    def _push(self, d: Array) -> Array:
        if self.G is not None:
            return _each(self.G, d)
        return _each(adjoint(self.R), _each(self.R, d)) + self.delta**2 * d

    def _gain(self, slope: Array, move: Array) -> Array:
        return inner(slope, move) - inner(self._push(move), move) / 2

    def _inverses(self, fixed: Array) -> Array:
        """Q, with QᵀQ the inverse on the free variables."""
        space, free = self.space, ~fixed[:, None, :]
        below = np.where(free, self.delta, 1.0) * space.xp.eye(fixed.shape[1])
        return adjoint(space.invert_triangle(space.triangle(iter([np.concatenate([self.R * free, below], axis=1)]))))

    def _newton(self, slope: Array, fixed: Array) -> Array:
        space, (count, n) = self.space, fixed.shape
        if self.G is not None:
            return space.solve_free(self.G, ~fixed, slope)
        if len(self.R) == 1 < count and n <= _CODED:  # those with the same free variables share a factor
            codes, kinds = np.unique(space.get(fixed) @ 2.0 ** np.arange(n), return_inverse=True)
            Q = self._inverses(space.put(codes.astype(np.int64)[:, None] >> np.arange(n) & 1 == 1))
            Q = Q if len(Q) == 1 else space.put(Q).take(space.put(kinds), axis=0)
        else:
            Q = self._inverses(fixed)
        return _each(adjoint(Q), _each(Q, slope * ~fixed)) * ~fixed

    def _step(self, d: Array, slope: Array, low: Array, high: Array, fixed: Array) -> tuple[Array, Array, Array, Array]:
        """The next d, the variables that it fixes, whether a limit cut it short, and what it gains."""
        step = self._newton(slope, fixed)
        edge = np.where(step < 0, low, high)
        reach = np.where(step != 0, (edge - d) / step, np.inf)
        length = np.minimum(self.space.put(reach.T).min(axis=0), 1)  # NumPy is slow along short rows
        blocked, gain = length < 1, (length - length**2 / 2) * inner(slope, step)
        if surely_none(blocked):
            return np.clip(d + step, low, high), reach < 0, blocked, gain
        for share in _SHARES:
            further = self._gain(slope, np.clip(d + share * step, low, high) - d)
            better = (share > length) & (further > gain)
            length, gain = np.where(better, share, length), np.where(better, further, gain)
        met = reach <= length[:, None]
        return np.where(met, edge, np.clip(d + length[:, None] * step, low, high)), met, blocked, gain

    def minimise(self, g: Array, low: Array, high: Array, fixed: Array, late: Callable[[], bool]) -> Array:
        """From d = 0, where the `fixed` variables are at a limit. If it is `late`, it returns what it has."""
        space, model, (count, n) = self.space, self, g.shape
        answer, d, slope, gained = space.xp.zeros(g.shape), space.xp.zeros(g.shape), g, space.xp.full(count, np.inf)
        places: Host = np.arange(count)
        for _ in range(_STEPS_A_VARIABLE * (n + 5)):
            d, met, blocked, gain = model._step(d, slope, low, high, fixed)
            slope, noise = g - model._push(d), _NOISE * EPS * norm(d)
            # At the minimum over the free variables, those that want to leave their limit are freed.
            freed = fixed & (abs(slope) > noise[:, None]) & (d != np.where(slope > 0, high, low)) & ~blocked[:, None]
            going = blocked | (freed.any(axis=1) & (gained + gain > noise**2))
            fixed, gained = (fixed | met) & ~freed, np.where(blocked, gained + gain, 0)
            left = np.flatnonzero(space.get(going))
            if not len(left) or late():
                break
            if len(left) < len(places):
                answer[space.put(places)], places, kept = d, places[left], space.put(left)
                d, slope, g, low, high, fixed, gained = (
                    array.take(kept, axis=0) for array in (d, slope, g, low, high, fixed, gained)
                )
                model = model.of(kept)
        answer[space.put(places)] = d
        return answer
