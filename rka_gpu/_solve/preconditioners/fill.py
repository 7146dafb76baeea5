"""What it costs the host to order and factor a sparse Gram matrix, and to solve with the factor."""

from __future__ import annotations

from ...backends.cholesky import Order

#: Nominal seconds: to sort and order an entry of the Gram matrix, by band and by degree; for the square of the band's
#: width, with which minimum degree slows down on a well-connected graph; and in SuperLU, for an entry of L, for a flop,
#: and for an entry in a solve.
BY_BAND, _BY_DEGREE, _BY_WIDTH, _FILL, _FLOP, _SOLVE = 1e-7, 4e-7, 2e-7, 1.5e-7, 2e-10, 1.2e-8
#: The same for all rounds of peeling, and for an entry in them; and in a dense factor, for a flop and for an entry.
_ROUNDS, PEELED, _DENSE_FLOP, _DENSE_ENTRY = 8e-3, 4e-7, 4.5e-11, 1.5e-8
#: LAPACK's share of that time, on a band.
_BANDED = 0.15
#: Until it is known, the fill is taken to be that of a flat grid: this many times the Gram matrix's entries, at this
#: many flops each.
_USUAL_FILL, _USUAL_FLOPS = 5, 100
#: A factor may have this share of A's entries, or this many.
_FILL_SHARE, _FILL_ENTRIES = 0.5, 1 << 26


def most(entries: int) -> float:
    """The entries that a factor may have, for those of A."""
    return max(_FILL_SHARE * entries, _FILL_ENTRIES)


def guessed(entries: float, width: float) -> Order:
    """By degree. The last columns, about as many as the band is wide, fill in wholly."""
    fill = _USUAL_FILL * entries
    return Order(None, fill + width**2 / 2, _USUAL_FLOPS * fill + width**3 / 3)


def order_seconds(entries: float, width: float) -> float:
    return _BY_DEGREE * entries + _BY_WIDTH * width**2


def factor_seconds(order: Order, n: int) -> float:
    if order.band:
        return _BANDED * (_FILL * (order.fill + 2 * n) + _FLOP * 2 * order.flops)
    return _FILL * (order.fill + 2 * n) + _FLOP * order.flops


def peel_seconds(entries: float) -> float:
    return _ROUNDS + PEELED * entries


def dense_seconds(n: float) -> float:
    return _DENSE_FLOP * n**3 / 3 + _DENSE_ENTRY * n * n


def solve_seconds(order: Order, n: int, k: int) -> float:
    return (1 + (k - 1) / 8) * _SOLVE * (order.fill * (_BANDED**0.5 if order.band else 1) + 4 * n)
