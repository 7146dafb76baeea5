"""The predicted seconds of the orderings and factorisations in `_sparse/`.

They run on the host, so the prices are the same on all back ends. Throughout, `entries` are those of the sparse Gram
matrix, `width` is its mean bandwidth, and the *fill* is the number of entries in its Cholesky factor L. A *round*
of block elimination removes a set of columns whose block of the Gram matrix is diagonal, by one Schur complement.
"""

from __future__ import annotations

from .._sparse.ordering import Order

#: A quick machine may beat a price by this factor.
OVERPRICED = 3
#: Seconds for each entry of the Gram matrix, to assemble it and find a diagonal block or a band.
ANALYSIS = 1e-7
#: Seconds for each entry of the Gram matrix, to order it by minimum degree.
_ORDERING_PER_ENTRY = 4e-7
#: Seconds for each unit of the squared bandwidth, with which minimum degree slows down on a well-connected graph.
_ORDERING_PER_SQUARED_WIDTH = 2e-7
#: SuperLU's seconds for each entry of L in a factorisation.
_FACTOR_PER_ENTRY = 1.5e-7
#: SuperLU's seconds for each flop of a factorisation.
_FACTOR_PER_FLOP = 2e-10
#: SuperLU's seconds for each entry of L in a solve.
_SOLVE_PER_ENTRY = 1.2e-8
#: A solve takes as long again for this many further right-hand sides.
_VECTORS_PER_SOLVE = 8
#: LAPACK factors a band in this share of SuperLU's time.
_BANDED_SHARE = 0.15
#: The fixed seconds of one round of block elimination.
_ROUND_OVERHEAD = 1e-3
#: A round's seconds for each entry of the matrix.
_ROUND_PER_ENTRY = 4e-8
#: A round's seconds for each term of the product that forms the Schur complement.
_ROUND_PER_TERM = 3e-9
#: The fixed seconds of all the rounds that a network or a mesh takes.
_ALL_ROUNDS_OVERHEAD = 8e-3
#: The seconds of all those rounds for each entry of the matrix.
_ALL_ROUNDS_PER_ENTRY = 4e-7
#: Seconds for each flop of a dense factorisation.
_DENSE_PER_FLOP = 4.5e-11
#: Seconds for each entry of a dense factor.
_DENSE_PER_ENTRY = 1.5e-8
#: Until it is known, the fill is taken to be that of a flat grid: this many times the Gram matrix's entries.
_USUAL_FILL = 5
#: Each entry of that guessed fill is taken to cost this many flops.
_USUAL_FLOPS_PER_ENTRY = 100


def guessed_order(entries: float, width: float) -> Order:
    """Guess the fill and the flops of a minimum-degree order. About `width` last columns fill in wholly."""
    fill = _USUAL_FILL * entries
    return Order(None, fill=fill + width**2 / 2, flops=_USUAL_FLOPS_PER_ENTRY * fill + width**3 / 3)


def ordering(entries: float, width: float) -> float:
    """Return the seconds to find a minimum-degree order."""
    return _ORDERING_PER_ENTRY * entries + _ORDERING_PER_SQUARED_WIDTH * width**2


def sparse_factor(order: Order, n: int) -> float:
    """Return the seconds to factor an n × n matrix in the given order of elimination."""
    storing = _FACTOR_PER_ENTRY * (order.fill + 2 * n)  # a column costs as much as two entries
    if order.band:
        return _BANDED_SHARE * (storing + _FACTOR_PER_FLOP * 2 * order.flops)
    return storing + _FACTOR_PER_FLOP * order.flops


def sparse_solve(order: Order, n: int, k: int) -> float:
    """Return the seconds to solve for k right-hand sides with a sparse or banded factor."""
    fill = order.fill * (_BANDED_SHARE**0.5 if order.band else 1)
    return (1 + (k - 1) / _VECTORS_PER_SOLVE) * _SOLVE_PER_ENTRY * (fill + 4 * n)  # a column costs four entries


def one_round(entries: float, terms: float) -> float:
    """Return the seconds of one round of block elimination, whose product has the given number of terms."""
    return _ROUND_OVERHEAD + _ROUND_PER_ENTRY * entries + _ROUND_PER_TERM * terms


def all_rounds(entries: float) -> float:
    """Return the seconds of all the rounds of block elimination on a network or a mesh."""
    return _ALL_ROUNDS_OVERHEAD + _ALL_ROUNDS_PER_ENTRY * entries


def dense_factor(n: float) -> float:
    """Return the seconds of a dense Cholesky factorisation of order n."""
    return _DENSE_PER_FLOP * n**3 / 3 + _DENSE_PER_ENTRY * n * n
