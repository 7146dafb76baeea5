"""The CPU kernel of the active-set method for least squares within a box. `backends/active_set.py` explains the method.

A *programme* is one such problem: minimise ‖residual − M (x − x₀)‖ within the box, where M is r × n. A variable is
either *free* or held where it is, and a column's *slope* is its product with the residual. The *tableau* S is
Qᵀ[M, residual], where the orthogonal Q makes the p free columns an upper *triangle*. If some rows are *heavy*, or far
larger than others, `S.variance` tracks the variance of each entry's rounding error. Otherwise it is empty.

A *slot* is one thread's workspace, which takes one programme after another. All its state is in arrays, so a call can
stop after any step, and the next goes on from there. Threads take *tickets*, which are numbered pieces of the work.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..active_set import DOUBT, FITTED, SPOILT, STEPS_A_VARIABLE, SUSPECT, TINY, BoxProblems, Minimisers
from ..linalg import EPS
from . import team
from .buffers import given, padded, private, threads_for
from .jit import TAKEN, U, fetch_add, helper, inlined, kernel
from .tableau import Tableau, at, fill, rotate, slopes_at
from .vector import LANES

# The positions in a slot's state.
_PROGRAMME = 0  # the number of its programme, or −1 if it has to take a new run of them
_FREE = 1  # the number of columns in the triangle
_NEXT = 2  # the next column to look at while the tableau is built; 0 asks for a rebuild
_SETTLED = 3  # whether x is at the minimum over the free variables
_DROPPED = 4  # whether a column has been dropped since the tableau was built
_STEPS = 5  # the steps taken on this programme

# The positions in a programme's figures, which `Minimisers` describes.
_FINISHED = 0
_AMPLIFICATION = 1  # held as its square
_FORGONE = 2

#: A call returns to Python after its steps have covered this many entries, which takes some hundredths of a second.
_CALL_ENTRIES = 100_000_000
#: Threads beyond the first may together have this much memory for their tableaux.
_MOST_BYTES = 2 << 30
#: Problems are taken in runs of at most this many, so that two threads do not write to neighbouring results.
_RUN = 16


class _Variables(NamedTuple):
    """One programme's variables, and the state of the method on it."""

    x: Any
    lower: Any
    upper: Any
    scale: Any  # the factors that give M's columns unit length
    is_free: Any  # a flag for each variable
    free: Any  # the free columns, in the order of their pivots
    offsets: Any  # where each free column starts in the tableau
    z: Any  # the result of `_back_substitute`
    slopes: Any  # each column's product with the residual
    state: Any  # the slot's counters and flags, at the positions above
    figures: Any  # the programme's results apart from x, at the positions above
    cut: float  # the tolerance for a dependent column
    floor: float  # a residual norm that is as good as zero


class _Remainder(NamedTuple):
    """The part of a column that is orthogonal to the free columns."""

    length: float
    slope: float  # its product with the residual
    error: float  # the rounding error of its entries, in units of eps
    doubt: float  # the rounding error of the slope, in units of eps
    forgone: float  # how far the entries that count as zero would have moved the fit, with a sign
    zeroed: bool  # whether a heavy row's entry was taken for zero


@helper
def _back_substitute(S: Tableau, V: _Variables, p: int, column: int) -> float:
    """Set V.z to the combination of the p free columns that is nearest to `column`, and return ‖z‖².

    The back substitution keeps two sums, `even` and `odd`, whose additions can overlap.
    """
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
    """Return the part of column j that is orthogonal to the free columns, and leave its entries in S.u.

    Entries within their rounding error count as zero, so a dependent column has length 0.
    """
    p = V.state[_FREE]
    zeroed = False
    error = np.sqrt(1 + (_back_substitute(S, V, p, j) if V.cut else 0.0))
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
                errors += variance
                doubt += np.sqrt(variance) * abs(residual)
            else:
                noise_squares += entry * entry
                noise_slope += entry * residual
                entry = 0.0
                zeroed |= variance != 0 and residual != 0
        S.u[U(i)] = entry
        squares += entry * entry
        slope += entry * residual
    if len(S.variance):
        error = np.sqrt(errors)
    elif not np.sqrt(squares) > V.cut * error:
        noise_squares = squares
        noise_slope = slope
        squares = 0.0
    forgone = noise_slope / np.sqrt(noise_squares) if noise_squares else 0.0
    return _Remainder(np.sqrt(squares), slope, error, doubt, forgone, zeroed)


@inlined
def _add(S: Tableau, V: _Variables, j: int, remainder: _Remainder) -> None:
    """Free column j, whose remainder is in S.u, and rotate it into the triangle."""
    p = V.state[_FREE]
    # With heavy rows, what was taken for zero counts as error, so that a dependent column loses the same entries.
    for i in range(p, S.r if len(S.variance) else 0):
        S.variance[at(S, i, j)] += (2 * (S.T[at(S, i, j)] - S.u[U(i)]) / V.cut) ** 2
    rotate(S, p, S.r, j)
    V.free[p] = j
    V.offsets[p] = at(S, 0, j)
    V.is_free[j] = True
    V.state[_FREE] = p + 1
    V.state[_SETTLED] = False
    V.figures[_AMPLIFICATION] += (remainder.error / remainder.length) ** 2


@inlined
def _drop(S: Tableau, V: _Variables, place: int) -> None:
    """Drop the free column at `place` from the triangle, and restore the triangle by rotations.

    If a pivot may be mere rounding error, ask for the tableau to be rebuilt instead.
    """
    V.is_free[V.free[place]] = False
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
    """Move x towards the minimum over the free variables. If a variable meets its bound first, stop and drop it."""
    p = V.state[_FREE]
    length = 1.0
    place = -1
    bound_met = 0.0
    _back_substitute(S, V, p, S.n)
    for i in range(p):
        j = U(V.free[i])
        step = V.z[i] = V.z[i] * V.scale[j]
        edge = V.lower[j] if step < 0 else V.upper[j]
        if step != 0 and (edge - V.x[j]) / step < length:
            length, place, bound_met = (edge - V.x[j]) / step, i, edge
    for i in range(p):
        j = U(V.free[i])
        V.x[j] = bound_met if i == place else min(max(V.x[j] + length * V.z[i], V.lower[j]), V.upper[j])
        S.T[at(S, i, S.n)] *= 1 - length
    V.state[_SETTLED] = place < 0
    if place >= 0:
        _drop(S, V, place)


@inlined
def _inward(V: _Variables, slope: float, j: int) -> float:
    """Return the slope along the better of the directions in which the box lets x[j] move."""
    upward = slope if V.x[U(j)] < V.upper[U(j)] else -np.inf
    downward = -slope if V.x[U(j)] > V.lower[U(j)] else -np.inf
    return max(upward, downward)


@inlined
def _free_one(S: Tableau, V: _Variables) -> bool:
    """Free the steepest column that improves the fit, or ask for a rebuild. Return whether there is more to do."""
    p = V.state[_FREE]
    heavy = len(S.variance) > 0
    slopes = V.slopes
    V.figures[_FORGONE] = 0.0
    for i in range(p, S.r if heavy else 0):  # zero the residuals that are only rounding error
        above_rounding = S.T[at(S, i, S.n)] ** 2 > FITTED**2 * S.variance[at(S, i, S.n)]
        S.T[at(S, i, S.n)] *= above_rounding
    if not slopes_at(S, p, slopes) > V.floor:
        return False
    for j in range(S.n):
        slopes[U(j)] = -np.inf if V.is_free[U(j)] else _inward(V, slopes[U(j)], j)
    while True:  # try the columns from the steepest on; with heavy rows any slope may be wrong, so try all
        j = -1
        steepest = -np.inf if heavy else 0.0
        for other in range(S.n):
            if slopes[U(other)] > steepest:
                j, steepest = other, slopes[U(other)]
        if j < 0:
            return False
        remainder = _remainder(S, V, j)
        slopes[j] = -np.inf
        # A drop mixes heavy rows into light ones, so an entry may be taken for zero only in a fresh tableau.
        if remainder.length and remainder.zeroed and V.state[_DROPPED]:
            V.state[_NEXT] = 0
            return True
        inward = _inward(V, remainder.slope, j)
        if remainder.length and inward > (-DOUBT if heavy else EPS) * remainder.doubt:
            _add(S, V, j, remainder)
            # Set the pivot row's residual from the slope, so that rounding cannot reverse the step. A column whose
            # slope does not point inwards is freed where it is.
            S.T[at(S, p, S.n)] = remainder.slope / S.T[at(S, p, j)] * (inward > 0)
            return True
        V.figures[_FORGONE] = max(V.figures[_FORGONE], _inward(V, remainder.forgone, j))


@inlined
def _load(S: Tableau, V: _Variables, P: Any, g: int, system: int) -> bool:
    """Fill the tableau of programme g at the current x, with no column yet in the triangle.

    Return whether the fit is spoilt: rows are heavy, and the residual has grown by more than rounding explains.
    """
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
        before += P.residual[g, i] ** 2
        after += S.T[at(S, i, S.n)] ** 2
        variance += terms**2
    V.state[_FREE] = V.state[_SETTLED] = V.state[_DROPPED] = 0
    V.figures[_AMPLIFICATION] = 0
    return np.sqrt(after) - np.sqrt(before) > SPOILT * np.sqrt(variance)


@inlined
def _advance(S: Tableau, V: _Variables, P: BoxProblems, g: int, system: int, steps: int) -> int:
    """Take up to `steps` steps on programme g, and return how many are left. If any are, the programme is over."""
    state = V.state
    while steps > 0 and state[_STEPS] < STEPS_A_VARIABLE * (S.n + 1):
        j = state[_NEXT]
        if j == 0 and _load(S, V, P, g, system):
            break
        if j < S.n:  # the tableau is being built: put column j in the triangle if it is free and independent
            state[_NEXT] += 1
            if V.is_free[j]:
                remainder = _remainder(S, V, j)
                V.is_free[j] = False
                steps -= 1
                if remainder.length:
                    _add(S, V, j, remainder)
        elif not state[_SETTLED]:
            _move(S, V)
            state[_STEPS] += 1
            steps -= 1
        elif not _free_one(S, V):
            V.figures[_FINISHED] = 1
            break
    return steps


class _Slots(NamedTuple):
    """The arrays of all slots."""

    tableaux: Any  # (slots, 1 or 2, entries)
    integers: Any  # (slots, 4, room): the state, and `rows`, `free` and `offsets`
    reals: Any  # (slots, 4, room): `u`, `cosines`, `z` and `slopes`
    taken: Any  # (1,): how many runs of programmes have been taken


@kernel
def _run(worker: int, counters: Any, P: BoxProblems, x: Any, figures: Any, slots: _Slots, steps: int) -> None:
    """Take up to `steps` steps in each slot. A ticket is one slot.

    All programmes lie on one axis here, `P.free` is kept up to date, and `P.terms` has no rows if it is absent.
    """
    count = len(x)
    systems, r, n = P.M.shape
    run = min(max(count // 64, 1), _RUN)
    pitch = slots.tableaux.shape[2] // (n // LANES + 1)
    while True:
        slot = fetch_add(counters, TAKEN)
        steps_left = steps
        if slot >= len(slots.tableaux):
            return
        tableaux = slots.tableaux[slot]
        integers = slots.integers[slot]
        reals = slots.reals[slot]
        state = integers[0]
        variance = tableaux[-1][: tableaux.shape[1] * (len(tableaux) - 1)]  # empty unless rows are heavy
        S = Tableau(tableaux[0], variance, r, n, pitch, integers[1], reals[0], reals[1])
        while steps_left > 0:
            if state[_PROGRAMME] < 0:
                state[_PROGRAMME] = fetch_add(slots.taken, 0) * run
            g = state[_PROGRAMME]
            if g >= count:
                break
            if P.floor[g] < np.inf:  # an infinite floor skips the programme
                system = g // (count // systems)
                V = _Variables(
                    x[g], P.lower[g], P.upper[g], P.scale[system], P.free[g], integers[2], integers[3], reals[2],
                    reals[3], state, figures[g], P.cut, P.floor[g],
                )  # fmt: skip
                steps_left = _advance(S, V, P, g, system, steps_left)
            if steps_left > 0:
                state[_PROGRAMME] = g + 1 if (g + 1) % run else -1
                state[_NEXT] = 0
                state[_STEPS] = 0


def minimise(P: BoxProblems, late: Callable[[], bool]) -> Minimisers:
    """Solve all programmes. If `late()` turns true between calls of the kernel, return the x reached so far."""
    _, r, n = P.M.shape
    count = P.floor.size
    layers = 1 if P.terms is None else 2  # the tableau, and with heavy rows its variances
    entries = (n // LANES + 1) * (r | 1) * LANES  # an odd number of rows spreads the strips over the cache
    step_entries = layers * (r + 16) * (n + 32)  # the margins stand for a step's fixed costs
    work = count * step_entries * min(r, n) / 4
    most_tableaux = 1 + _MOST_BYTES // (8 * layers * entries)
    threads = min(threads_for(work), count, most_tableaux)
    room = padded(max(r, n + 1) + 16)  # for a row or a column, and a gap before the next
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
    flat = BoxProblems(M, scale, terms, P.cut, start, lower, upper, P.free.reshape(count, n).copy(), residual, floor)
    x = np.array(P.start, order="C")
    figures = np.zeros((*P.floor.shape, 3))
    steps_per_call = _CALL_ENTRIES // step_entries + 1
    while True:
        team.run(_run, threads, flat, x.reshape(count, n), figures.reshape(-1, 3), slots, steps_per_call)
        if integers[:, 0, _PROGRAMME].min() >= count or late():
            return Minimisers(x, figures[..., _FINISHED], np.sqrt(figures[..., _AMPLIFICATION]), figures[..., _FORGONE])
