"""The CPU kernel of the active-set method. `backends/active_set.py` explains it, with the same names.

A slot works on one programme after another. All its state is in arrays, so a call can stop after any step, and the
next goes on from there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..active_set import DOUBT, FITTED, SPOILT, STEPS_A_VARIABLE, SUSPECT, TINY, Minimisers, Programmes
from ..linalg import EPS
from . import team
from .buffers import given, padded, private, threads_for
from .jit import TAKEN, U, fetch_add, helper, inlined, kernel
from .tableau import Tableau, at, fill, rotate, slopes_at
from .vector import LANES

#: A slot's state: its programme, or −1; the free columns; the next column to look at while the tableau is built;
#: whether x is at the minimum over the free variables; whether a column has been dropped since; and the steps so far.
_PROGRAMME, _FREE, _NEXT, _SETTLED, _DROPPED, _STEPS = range(6)
#: The figures of a programme, as in `Minimisers`.
_FINISHED, _AMPLIFICATION, _FORGONE = range(3)
#: A call returns to Python after its steps have covered this many entries, which takes some hundredths of a second.
_CALL_ENTRIES = 100_000_000
#: Threads beyond the first may have this much memory for their tableaux.
_MOST_BYTES = 2 << 30
#: Programmes are taken in runs of at most this many, so that two threads do not write to neighbouring results.
_RUN = 16


class _Variables(NamedTuple):
    x: Any
    lower: Any
    upper: Any
    scale: Any
    chosen: Any  # whether each is free
    free: Any  # in the order of their pivots
    offsets: Any  # of those columns in the tableau
    z: Any
    slopes: Any
    state: Any
    figures: Any
    cut: float
    floor: float


class _Remainder(NamedTuple):
    length: float
    slope: float
    error: float
    doubt: float
    forgone: float
    zeroed: bool


@helper
def _solve(S: Tableau, V: _Variables, p: int, column: int) -> float:
    """Into z. Returns ‖z‖²."""
    T = S.T
    z = V.z
    offsets = V.offsets
    squares = 0.0
    for i in range(p - 1, -1, -1):
        row = U(i * LANES)
        even = T[at(S, i, column)]
        odd = 0.0
        for f in range(p - 1, i + 1, -2):
            even -= T[row + U(offsets[U(f)])] * z[U(f)]
            odd -= T[row + U(offsets[U(f - 1)])] * z[U(f - 1)]
        if (p - i) % 2 == 0:
            even -= T[row + U(offsets[U(i + 1)])] * z[U(i + 1)]
        z[U(i)] = (even + odd) / T[row + U(offsets[U(i)])]
        squares += z[U(i)] ** 2
    return squares


@helper
def _remainder(S: Tableau, V: _Variables, j: int) -> _Remainder:
    """Its entries go to u."""
    p = V.state[_FREE]
    zeroed = False
    error = np.sqrt(1 + (_solve(S, V, p, j) if V.cut else 0.0))
    squares = slope = errors = doubt = noise_squares = noise_slope = 0.0
    for i in range(p, S.r):
        entry = S.T[at(S, i, j)]
        residual = S.T[at(S, i, S.n)]
        entry = entry if abs(entry) > TINY else 0.0
        if not len(S.variance):
            doubt += abs(entry * residual)
        elif entry != 0 or residual != 0:
            variance = S.variance[at(S, i, j)]
            for f in range(p):
                variance += S.variance[U(i * LANES + V.offsets[U(f)])] * V.z[U(f)] ** 2
            if abs(entry) > V.cut * np.sqrt(variance):
                errors = errors + variance
                doubt = doubt + np.sqrt(variance) * abs(residual)
            else:
                noise_squares = noise_squares + entry * entry
                noise_slope = noise_slope + entry * residual
                entry = 0.0
                zeroed |= variance != 0 and residual != 0
        S.u[U(i)] = entry
        squares = squares + entry * entry
        slope = slope + entry * residual
    if len(S.variance):
        error = np.sqrt(errors)
    elif not np.sqrt(squares) > V.cut * error:
        noise_squares = squares
        noise_slope = slope
        squares = 0.0
    forgone = noise_slope / np.sqrt(noise_squares) if noise_squares else 0.0
    return _Remainder(np.sqrt(squares), slope, error, doubt, forgone, zeroed)


@inlined
def _add(S: Tableau, V: _Variables, j: int, left: _Remainder) -> None:
    p = V.state[_FREE]
    for i in range(p, S.r if len(S.variance) else 0):
        S.variance[at(S, i, j)] += (2 * (S.T[at(S, i, j)] - S.u[U(i)]) / V.cut) ** 2
    rotate(S, p, S.r, j)
    V.free[p] = j
    V.offsets[p] = at(S, 0, j)
    V.chosen[j] = True
    V.state[_FREE] = p + 1
    V.state[_SETTLED] = False
    V.figures[_AMPLIFICATION] += (left.error / left.length) ** 2


@inlined
def _drop(S: Tableau, V: _Variables, place: int) -> None:
    V.chosen[V.free[place]] = False
    V.state[_DROPPED] = True
    V.state[_FREE] -= 1
    for i in range(place, V.state[_FREE]):
        j = V.free[i] = V.free[i + 1]
        V.offsets[i] = V.offsets[i + 1]
        upper = S.T[at(S, i, j)]
        if len(S.variance) and upper**2 < max(V.cut, SUSPECT) ** 2 * S.variance[at(S, i, j)]:
            V.state[_NEXT] = 0
            return
        S.u[i] = upper if abs(upper) > TINY else 0.0
        S.u[i + 1] = S.T[at(S, i + 1, j)]
        rotate(S, i, i + 2, j)


@inlined
def _move(S: Tableau, V: _Variables) -> None:
    p = V.state[_FREE]
    length = 1.0
    place = -1
    met = 0.0
    _solve(S, V, p, S.n)
    for i in range(p):
        j = U(V.free[i])
        step = V.z[i] = V.z[i] * V.scale[j]
        edge = V.lower[j] if step < 0 else V.upper[j]
        if step != 0 and (edge - V.x[j]) / step < length:
            length, place, met = (edge - V.x[j]) / step, i, edge
    for i in range(p):
        j = U(V.free[i])
        V.x[j] = met if i == place else min(max(V.x[j] + length * V.z[i], V.lower[j]), V.upper[j])
        S.T[at(S, i, S.n)] *= 1 - length
    V.state[_SETTLED] = place < 0
    if place >= 0:
        _drop(S, V, place)


@inlined
def _inward(V: _Variables, slope: float, j: int) -> float:
    return max(slope if V.x[U(j)] < V.upper[U(j)] else -np.inf, -slope if V.x[U(j)] > V.lower[U(j)] else -np.inf)


@inlined
def _free_one(S: Tableau, V: _Variables) -> bool:
    p = V.state[_FREE]
    heavy = len(S.variance) > 0
    slopes = V.slopes
    V.figures[_FORGONE] = 0.0
    for i in range(p, S.r if heavy else 0):
        S.T[at(S, i, S.n)] *= S.T[at(S, i, S.n)] ** 2 > FITTED**2 * S.variance[at(S, i, S.n)]
    if not slopes_at(S, p, slopes) > V.floor:
        return False
    for j in range(S.n):
        slopes[U(j)] = -np.inf if V.chosen[U(j)] else _inward(V, slopes[U(j)], j)
    while True:
        j = -1
        steepest = -np.inf if heavy else 0.0
        for other in range(S.n):
            if slopes[U(other)] > steepest:
                j, steepest = other, slopes[U(other)]
        if j < 0:
            return False
        left = _remainder(S, V, j)
        slopes[j] = -np.inf
        if left.length and left.zeroed and V.state[_DROPPED]:
            V.state[_NEXT] = 0
            return True
        inward = _inward(V, left.slope, j)
        if left.length and inward > (-DOUBT if heavy else EPS) * left.doubt:
            _add(S, V, j, left)
            S.T[at(S, p, S.n)] = left.slope / S.T[at(S, p, j)] * (inward > 0)
            return True
        V.figures[_FORGONE] = max(V.figures[_FORGONE], _inward(V, left.forgone, j))


@inlined
def _load(S: Tableau, V: _Variables, P: Any, g: int, system: int) -> bool:
    """Returns whether the fit is spoilt."""
    fill(S, S.T, P.M[system], V.scale, False)
    if len(S.variance):
        fill(S, S.variance, P.terms[system], V.scale, True)
    for i in range(S.r):
        S.T[at(S, i, S.n)] = P.residual[g, i]
    for j in range(S.n if V.state[_STEPS] else 0):
        moved = (V.x[j] - P.start[g, j]) / V.scale[j] if V.scale[j] else 0.0
        for i in range(S.r if moved else 0):
            S.T[at(S, i, S.n)] -= S.T[at(S, i, j)] * moved
    before = after = variance = 0.0
    for i in range(S.r if len(S.variance) else 0):
        terms = abs(S.T[at(S, i, S.n)])
        for j in range(S.n):
            terms += P.terms[system, i, U(j)] * max(abs(V.x[U(j)]), abs(P.start[g, U(j)]))
        S.variance[at(S, i, S.n)] = terms * terms
        before = before + P.residual[g, i] ** 2
        after = after + S.T[at(S, i, S.n)] ** 2
        variance = variance + terms**2
    V.state[_FREE] = V.state[_SETTLED] = V.state[_DROPPED] = 0
    V.figures[_AMPLIFICATION] = 0
    return np.sqrt(after) - np.sqrt(before) > SPOILT * np.sqrt(variance)


@inlined
def _advance(S: Tableau, V: _Variables, P: Programmes, g: int, system: int, steps: int) -> int:
    """Returns the steps that are left. If there are any, the programme is over."""
    state = V.state
    while steps > 0 and state[_STEPS] < STEPS_A_VARIABLE * (S.n + 1):
        j = state[_NEXT]
        if j == 0 and _load(S, V, P, g, system):
            break
        if j < S.n:
            state[_NEXT] += 1
            if V.chosen[j]:
                left = _remainder(S, V, j)
                V.chosen[j] = False
                steps = steps - 1
                if left.length:
                    _add(S, V, j, left)
        elif not state[_SETTLED]:
            _move(S, V)
            state[_STEPS] = state[_STEPS] + 1
            steps = steps - 1
        elif not _free_one(S, V):
            V.figures[_FINISHED] = 1
            break
    return steps


class _Slots(NamedTuple):
    tableaux: Any  # (slots, 1 or 2, entries)
    integers: Any  # (slots, 4, room): the state, and `rows`, `free` and `offsets`
    reals: Any  # (slots, 4, room): `u`, `cosines`, `z` and `slopes`
    taken: Any  # (1,): runs of programmes


@kernel
def _run(worker: int, counters: Any, P: Programmes, x: Any, figures: Any, slots: _Slots, steps: int) -> None:
    """The programmes' (B, k) are one axis here, `free` is kept up to date, and `terms` has no rows if it is absent."""
    count = len(x)
    systems, r, n = P.M.shape
    run = min(max(count // 64, 1), _RUN)
    pitch = slots.tableaux.shape[2] // (n // LANES + 1)
    while True:
        slot = fetch_add(counters, TAKEN)
        left = steps
        if slot >= len(slots.tableaux):
            return
        tableaux = slots.tableaux[slot]
        integers = slots.integers[slot]
        reals = slots.reals[slot]
        state = integers[0]
        variance = tableaux[-1][: tableaux.shape[1] * (len(tableaux) - 1)]
        S = Tableau(tableaux[0], variance, r, n, pitch, integers[1], reals[0], reals[1])
        while left > 0:
            if state[_PROGRAMME] < 0:
                state[_PROGRAMME] = fetch_add(slots.taken, 0) * run
            g = state[_PROGRAMME]
            if g >= count:
                break
            if P.floor[g] < np.inf:
                system = g // (count // systems)
                V = _Variables(
                    x[g], P.lower[g], P.upper[g], P.scale[system], P.free[g], integers[2], integers[3], reals[2],
                    reals[3], state, figures[g], P.cut, P.floor[g],
                )  # fmt: skip
                left = _advance(S, V, P, g, system, left)
            if left > 0:
                state[_PROGRAMME] = g + 1 if (g + 1) % run else -1
                state[_NEXT] = 0
                state[_STEPS] = 0


def minimise(P: Programmes, late: Callable[[], bool]) -> Minimisers:
    _, r, n = P.M.shape
    count = P.floor.size
    layers = 1 + (P.terms is not None)
    entries = (n // LANES + 1) * (r | 1) * LANES  # odd, to spread over the cache
    step = layers * (r + 16) * (n + 32)
    threads = min(threads_for(count * step * min(r, n) / 4), count, 1 + _MOST_BYTES // (8 * layers * entries))
    room = padded(max(r, n + 1) + 16)
    integers = np.zeros((threads, 4, room), np.int64)
    reals = np.empty((threads, 4, room))
    integers[:, 0, _PROGRAMME] = -1
    slots = _Slots(private(threads, (layers, entries), float), integers, reals, np.zeros(1, np.int64))
    start, lower, upper, residual = (
        given(v.reshape(count, -1), float, 2) for v in (P.start, P.lower, P.upper, P.residual)
    )
    M = given(P.M, float, 3)
    scale = given(P.scale, float, 2)
    terms = given(P.terms, float, 3)
    floor = P.floor.flatten()
    flat = Programmes(M, scale, terms, P.cut, start, lower, upper, P.free.reshape(count, n).copy(), residual, floor)
    x = np.array(P.start, order="C")
    figures = np.zeros((*P.floor.shape, 3))
    while True:
        team.run(_run, threads, flat, x.reshape(count, n), figures.reshape(-1, 3), slots, _CALL_ENTRIES // step + 1)
        if integers[:, 0, _PROGRAMME].min() >= count or late():
            return Minimisers(x, figures[..., _FINISHED], np.sqrt(figures[..., _AMPLIFICATION]), figures[..., _FORGONE])
