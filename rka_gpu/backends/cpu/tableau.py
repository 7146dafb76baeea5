"""Givens rotations of the active-set method's tableau, which is Qᵀ[M, residual]. `backends/active_set.py` explains it.

M is the r × n matrix of a least-squares problem, and Q is the product of the rotations so far. If some rows are
*heavy*, or far larger than others, the variance of each entry's rounding error is rotated along with it.

A tableau is flat. It is cut into strips of `LANES` columns, and each strip holds its rows one after another, so a chain
of rotations reads it from memory once.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .jit import U, helper, inlined
from .register import add_scaled, load, product, splat, store
from .vector import LANES


class Tableau(NamedTuple):
    """A tableau, and the working space for a chain of rotations."""

    T: Any  # r × (n + 1); the last column is the residual
    variance: Any  # of each entry's rounding error, in the same layout; empty unless rows are heavy
    r: int
    n: int
    pitch: int  # the entries from one strip to the next
    rows: Any  # (r,): where in a strip the rows that take part begin
    u: Any  # (r,): a column, and then the sine for each of those rows
    cosines: Any  # (r,)


@inlined
def at(S: Tableau, i: int, j: int) -> Any:
    """Return the flat position of entry (i, j)."""
    return U(j) // U(LANES) * U(S.pitch) + U(i * LANES) + U(j) % U(LANES)


@helper
def fill(S: Tableau, T: Any, M: Any, scale: Any, squared: bool) -> None:
    """Set T to M · diag(scale), or to the squares of those entries, with zeros in the rest of the last strip."""
    whole = S.n // LANES * LANES
    for j in range(0, whole, LANES):
        start = np.int64(at(S, 0, j))
        factors = load(scale, j)
        for i in range(S.r):
            entries = product(load(M, i * S.n + j), factors)
            store(T, start + i * LANES, product(entries, entries) if squared else entries)
    for i in range(S.r):
        store(T, np.int64(at(S, i, whole)), splat(0.0))
        for j in range(whole, S.n):
            entry = M[U(i), U(j)] * scale[U(j)]
            T[at(S, i, j)] = entry * entry if squared else entry


@helper
def slopes_at(S: Tableau, first: int, slopes: Any) -> float:
    """Fill `slopes` with each column's product with the residual, over the rows from `first` on.

    Return the norm of the residual in those rows.
    """
    T = S.T
    rows = S.rows
    u = S.u
    count = 0
    squares = 0.0
    for i in range(first, S.r):  # list the rows whose residual is not zero
        rows[U(count)] = i * LANES
        u[U(count)] = T[at(S, i, S.n)]
        squares += u[U(count)] ** 2
        count += u[U(count)] != 0
    for j in range(0, S.n, LANES):
        start = np.int64(at(S, 0, j))
        a = b = c = d = splat(0.0)  # four sums hide each other's latency
        for i in range(0, count - 3, 4):
            a = add_scaled(a, u[U(i)], load(T, start + rows[U(i)]))
            b = add_scaled(b, u[U(i + 1)], load(T, start + rows[U(i + 1)]))
            c = add_scaled(c, u[U(i + 2)], load(T, start + rows[U(i + 2)]))
            d = add_scaled(d, u[U(i + 3)], load(T, start + rows[U(i + 3)]))
        for i in range(count & -4, count):
            a = add_scaled(a, u[U(i)], load(T, start + rows[U(i)]))
        store(slopes, j, add_scaled(add_scaled(a, 1.0, b), 1.0, add_scaled(c, 1.0, d)))
    return np.sqrt(squares)


@inlined
def _rotate_pair(T: Any, place: int, pivot: Any, cosine: float, sine: float, back: float) -> Any:
    """Rotate the vector at T[place] with the pivot row's vector, and return the new pivot vector.

    `back` is −sine for a rotation. It is +sine for variances, where cosine and sine are squared.
    """
    row = load(T, place)
    store(T, place, add_scaled(product(splat(cosine), row), back, pivot))
    return add_scaled(product(splat(sine), row), cosine, pivot)


@inlined
def _apply_rotations(S: Tableau, T: Any, first: int, count: int, sign: float) -> None:
    """Apply the `count` rotations held in S to T, each between row `first` and one of `S.rows`.

    `sign` is −1 for the tableau, and +1 for its variances. Two strips go together, since each rotation has to wait for
    the one before it.
    """
    rows = S.rows
    cosines = S.cosines
    sines = S.u
    pitch = S.pitch
    top = first * LANES
    for start in range(0, len(T) - pitch, 2 * pitch):
        a, b = load(T, start + top), load(T, start + pitch + top)
        for i in range(count):
            place = start + rows[U(i)]
            cosine = cosines[U(i)]
            sine = sines[U(i)]
            a = _rotate_pair(T, place, a, cosine, sine, sign * sine)
            b = _rotate_pair(T, place + pitch, b, cosine, sine, sign * sine)
        store(T, start + top, a)
        store(T, start + pitch + top, b)
    if (S.n // LANES) % 2 == 0:  # the number of strips is odd, so one is left
        start = len(T) - pitch
        a = load(T, start + top)
        for i in range(count):
            a = _rotate_pair(T, start + rows[U(i)], a, cosines[U(i)], sines[U(i)], sign * sines[U(i)])
        store(T, start + top, a)


@helper
def rotate(S: Tableau, first: int, stop: int, j: int) -> None:
    """Rotate rows first … stop − 1 so that column j, whose entries are in S.u, is zero in all but the first of them.

    While the first row's entry is zero, each rotation is a swap. So the first nonzero row moves to the top, and the
    others keep their order.
    """
    u = S.u
    count = 0
    length = S.u[U(first)]
    squares = length * length
    for i in range(first + 1, stop):
        entry = u[U(i)]
        if entry != 0 or squares == 0:
            squares += entry * entry
            before, length = length, np.sqrt(squares)
            inverse = 1 / length if squares else 0.0
            S.rows[U(count)] = i * LANES
            S.cosines[U(count)] = before * inverse
            u[U(count)] = entry * inverse if squares else 1.0
            count += 1
    _apply_rotations(S, S.T, first, count, -1.0)
    for i in range(first, stop):
        S.T[at(S, i, j)] = 0
    S.T[at(S, first, j)] = length
    if len(S.variance):
        for i in range(count):
            S.cosines[U(i)] = S.cosines[U(i)] ** 2
            u[U(i)] = u[U(i)] ** 2
        _apply_rotations(S, S.variance, first, count, 1.0)
        for c in range(S.n + 1):  # the top row has rounded in proportion to its new entries
            S.variance[at(S, first, c)] = max(S.variance[at(S, first, c)], S.T[at(S, first, c)] ** 2)
