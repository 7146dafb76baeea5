"""The prices of `_sparse`'s work, in nominal seconds. It runs on the host, so they are the same on all back ends."""

from __future__ import annotations

from .._sparse.ordering import Order

#: A quick machine may beat a price by this factor.
OVERPRICED = 3
#: For an entry of the Gram matrix: to assemble it and find a block or a band, and to order it by minimum degree.
ANALYSIS, _BY_DEGREE = 1e-7, 4e-7
#: For the square of the band's width, with which minimum degree slows down on a well-connected graph.
_BY_WIDTH = 2e-7
#: In SuperLU: for an entry of L, for a flop, and for an entry in a solve.
_FILL, _FLOP, _SOLVE = 1.5e-7, 2e-10, 1.2e-8
#: LAPACK's share of that time, on a band.
_BANDED = 0.15
#: A round of block elimination: for itself, for an entry, and for a term of its product.
_ROUND, _ROUND_ENTRY, _ROUND_TERM = 1e-3, 4e-8, 3e-9
#: All the rounds that a network or a mesh takes: for themselves, and for an entry.
_ROUNDS, _ROUNDS_ENTRY = 8e-3, 4e-7
#: A dense factor: for a flop, and for an entry.
_DENSE_FLOP, _DENSE_ENTRY = 4.5e-11, 1.5e-8
#: Until it is known, the fill is taken to be that of a flat grid: this many times the Gram matrix's entries, at this
#: many flops each.
_USUAL_FILL, _USUAL_FLOPS = 5, 100


def guessed_order(entries: float, width: float) -> Order:
    """By degree. The last columns, about as many as the band is wide, fill in wholly."""
    fill = _USUAL_FILL * entries
    return Order(None, fill + width**2 / 2, _USUAL_FLOPS * fill + width**3 / 3)


def ordering(entries: float, width: float) -> float:
    return _BY_DEGREE * entries + _BY_WIDTH * width**2


def sparse_factor(order: Order, n: int) -> float:
    if order.band:
        return _BANDED * (_FILL * (order.fill + 2 * n) + _FLOP * 2 * order.flops)
    return _FILL * (order.fill + 2 * n) + _FLOP * order.flops


def sparse_solve(order: Order, n: int, k: int) -> float:
    return (1 + (k - 1) / 8) * _SOLVE * (order.fill * (_BANDED**0.5 if order.band else 1) + 4 * n)


def one_round(entries: float, terms: float) -> float:
    return _ROUND + _ROUND_ENTRY * entries + _ROUND_TERM * terms


def all_rounds(entries: float) -> float:
    return _ROUNDS + _ROUNDS_ENTRY * entries


def dense_factor(n: float) -> float:
    return _DENSE_FLOP * n**3 / 3 + _DENSE_ENTRY * n * n
