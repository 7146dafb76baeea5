"""A direct solve in which every row keeps its digits, however much the rows differ in size.

Rows of about one size form a *band*, and are factored together with b beside them. A band's *level* is the binary
exponent of that size. The rank is that of all the bands at equal weight.

From the heaviest on, each band then adds only directions that it really has: what rounding leaves of a heavy row that
repeats another would otherwise outweigh the light rows. Sorted rows and pivoted columns make each step stable row by
row (A. J. Cox and N. J. Higham, *Stability of Householder QR factorization for weighted least squares problems*, 1998).

It runs on the host. Throughout, `scale` holds a power of two for each column, by which that column is multiplied.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..._inputs.matrix import Matrix
from ..._inputs.right_sides import RightSides
from ...backends.base import Host, spans
from ...backends.linalg import adjoint, interruptibly, norm, power_of_two, ratio, right_singular, stack_triangle
from ...backends.reference import HOST
from .cut import Cut, decide, metric_of, pad_to_square, qr_rounding, truncates

T = TypeVar("T")
#: Returns whether the call's time is up.
Late = Callable[[], bool]

#: A band's rows are within this many bits of each other.
_BITS = 4
#: A is read in dense blocks of about this many entries. The sample that scales the columns has an eighth as many.
_BLOCK_ENTRIES = 1 << 20
#: The number of alternating steps, on the rows and on the columns, that find the columns' scale.
_SCALING_STEPS = 12
#: No scale or level has a larger exponent, so that its reciprocal is in range too.
_MAX_EXPONENT = 1020


class Solution(NamedTuple):
    """The solution of one system, for k right-hand sides."""

    x: Host  # (k, n)
    #: (k,): the size of what cancels in Ax. Bands in which b is zero, such as constraints, are left out.
    terms: Host
    rank: int
    proved: bool  # whether the rank holds for the stored numbers
    plausible: bool  # whether it holds to the precision of their dtype


def _timed(items: Iterable[T], late: Late) -> Iterator[T]:
    """Yield the items, but raise TimeoutError as soon as the time is up."""
    for item in items:
        if late():
            raise TimeoutError
        yield item


def _column_scale(matrix: Matrix) -> Host:
    """Return a power of two for each column, by Curtis and Reid's scaling of a sample of rows.

    That fits the logarithms of the entries, so the rows' own sizes have no effect on it.
    """
    rows = np.unique(np.linspace(0, matrix.m - 1, max(_BLOCK_ENTRIES // 8 // matrix.n, 2)).astype(np.int64))
    sizes = abs(np.concatenate(matrix.group.share(matrix.local_sample(rows)[0])))
    present = sizes > 0
    logs = np.log2(np.where(present, sizes, 1))
    by_column = np.zeros(matrix.n)
    for _ in range(_SCALING_STEPS):
        by_row = ratio(((logs - by_column) * present).sum(axis=1), present.sum(axis=1))
        by_column = ratio(((logs - by_row[:, None]) * present).sum(axis=0), present.sum(axis=0))
    return np.exp2(-np.round(by_column.clip(-_MAX_EXPONENT, _MAX_EXPONENT)))


def _add_rows(bands: dict[int, Host], level: int, rows: Host, n: int) -> None:
    """Update the triangular factor of one band with more rows, and keep its first n rows."""
    stacked = np.concatenate([bands[level], rows]) if level in bands else rows
    bands[level] = stack_triangle(None, stacked[None])[0, :n]


def _sort_into(bands: dict[int, Host], rows: Host, b: Host, late: Late) -> None:
    """Add each row that is not zero to the band of its size."""
    peaks = abs(rows).max(axis=1)
    levels = np.frexp(peaks)[1].clip(-_MAX_EXPONENT, _MAX_EXPONENT) // _BITS * _BITS
    for level in _timed(np.unique(levels[peaks > 0]).tolist(), late):
        chosen = (levels == level) & (peaks > 0)
        _add_rows(bands, level, np.hstack([rows[chosen] * 2.0**-level, b[chosen]]), rows.shape[1])


def _bands(rhs: RightSides, scale: Host, late: Late) -> dict[int, Host]:
    """Return, for each level from the heaviest on, the first n rows of the QR factor of [A scale / 2^level, b]."""
    matrix, n, get = rhs.matrix, rhs.matrix.n, rhs.matrix.backend.get
    bands: dict[int, Host] = {}
    for span in spans(matrix.op.m, max(_BLOCK_ENTRIES // (n + rhs.shape[1]), 2 * n)):
        rows = get(matrix.op.gather(matrix.backend.put(np.arange(span.start, span.stop)), matrix.weights))[0] * scale
        b = get(rhs.b[0, span]) * (1 if matrix.weights is None else np.sqrt(get(matrix.weights[0, span, None])))
        _sort_into(bands, rows, b, late)
    if matrix.group.distributed:
        shards = matrix.group.share(bands)
        bands = {}
        for level, rows in (item for shard in shards for item in shard.items()):
            _add_rows(bands, level, rows, n)
    return dict(sorted(bands.items(), reverse=True))


def _nested_basis(bands: list[Host], late: Late) -> tuple[Host, list[int]]:
    """Return a unitary matrix that rotates the bands into a staircase, and the width of each step.

    A band and all heavier ones lie in the span of as many leading columns as the band's width says.
    """
    stacks = [bands[0]]  # the factor of each band together with all heavier ones
    for band in bands[1:-1]:
        stacks.append(stack_triangle(None, np.concatenate([stacks[-1], band])[None])[0])
    size = bands[0].shape[1]
    rotation = np.eye(size, dtype=bands[0].dtype)
    widths = [size]
    # From the lightest, so that errors in a span do not add up. A band adds no more directions than it has rows.
    for stack, lighter in _timed(zip(stacks[::-1], bands[:0:-1], strict=False), late):
        width = widths[0]
        inside = np.pad(stack @ rotation[:, :width], ((0, max(width - len(stack), 0)), (0, 0)))
        sigma, vectors = (part[0] for part in right_singular(inside[None]))
        rotation[:, :width] = rotation[:, :width] @ adjoint(vectors)
        rank = int((sigma > qr_rounding(size) * sigma[0]).sum())
        widths.insert(0, max(rank, width - len(lighter), 1))
    return rotation, widths


def _least_squares(blocks: list[tuple[Host, Host]], late: Late) -> Host:
    """Return the least-squares solution for blocks of (rows, right-hand sides), by QR with sorted rows and pivoting.

    No block has fewer columns than the one before it. The columns that a block lacks are zero.
    """
    from scipy.linalg import qr_multiply, solve_triangular

    R, c = blocks[0][0][:0], blocks[0][1][:0]  # the factor and its right-hand sides so far, with no rows yet
    for rows, right in _timed(blocks, late):
        stacked = np.concatenate([np.pad(R, ((0, 0), (0, rows.shape[1] - R.shape[1]))), rows])
        order = np.argsort(-abs(stacked).max(axis=1), kind="stable")
        sorted_right = np.concatenate([c, right])[order]
        factor = partial(qr_multiply, stacked[order], sorted_right.T, "right", pivoting=True, conjugate=True)
        c, upper, pivots = interruptibly(4.0 * stacked.size * stacked.shape[1], factor)
        R, c = upper[:, np.argsort(pivots)], c.T
    return solve_triangular(upper, c, check_finite=False)[np.argsort(pivots)]


def _terms(bands: dict[int, Host], scaled: Host) -> Host:
    """Return the largest entry of |A| |x| in the bands where b is not zero, from the (n, k) x / scale."""
    n = len(scaled)
    by_band = [
        2.0**level * (abs(band[:, :n]) @ abs(scaled)).max(axis=0) * band[:, n:].any(axis=0)
        for level, band in bands.items()
    ]
    return np.max(by_band, axis=0)


def _from_bands(rhs: RightSides, matrix: Matrix, bands: dict[int, Host], scale: Host, late: Late) -> Solution | None:
    """Return the solution for the bands with the damping of `matrix`, or None if a number is out of range."""
    n = matrix.n

    # Decide the rank, with all bands at equal weight.
    R = stack_triangle(None, np.concatenate([band[:, :n] for band in bands.values()])[None])
    if not np.isfinite(R).all():
        return None
    unit = power_of_two(abs(R).max(axis=1))  # so that no square overflows
    lengths = norm((R / unit).swapaxes(1, 2)) * unit
    R = pad_to_square(ratio(R, lengths), np)
    norms = lengths / scale
    if R.shape[1] == n and not norms.all():  # unit columns stand for the zero ones
        R = stack_triangle(R, np.diag(1.0 * (norms[0] == 0))[None])
    cut = Cut.of(matrix, qr_rounding(n) * len(bands) ** 0.5, norms)._replace(damping=np.zeros((1, 1)))
    if cut.explicit:  # the caller's rcond refers to A, and not to its bands at equal weight
        cut = cut._replace(rcond=0.0)
    metric = metric_of(matrix, norms)
    decision = decide(HOST, R, norms if metric is None else norms / metric, cut)

    # Take coordinates in the kept directions. `spanned` maps them to the scaled x, and `to_x` to the x of least norm.
    kept = np.flatnonzero(decision.kept[0])
    spanned = adjoint(decision.vectors[0, kept]) * (norms[0, :, None] > 0)
    to_x = adjoint(decision.half[0, kept] * decision.sigma[0, kept, None] * ratio(1.0, norms))
    if not norms.all():  # the unit columns that stood for zero ones have no part in x
        mix = adjoint(right_singular(spanned[None])[1][0, : decision.rank[0]])
        spanned, to_x = spanned @ mix, to_x @ mix

    # Rotate those coordinates, so that each band has exact zeros beyond its own width.
    reduced = [ratio(band[:, :n], lengths) @ spanned for band in bands.values()]
    rotation, widths = _nested_basis(reduced, late)
    blocks = [
        2.0**level * (rows @ rotation[:, :width]) for level, rows, width in zip(bands, reduced, widths, strict=True)
    ]
    if matrix.damp[0]:
        blocks.append(matrix.column_damp.T * (to_x @ rotation))

    # Rotations mix large entries of x into small ones. At full rank, a step of refinement restores their digits.
    x = np.zeros((n, rhs.shape[1]), matrix.op.work)
    solves = 2 if decision.rank[0] == n else 1
    for _ in range(solves):
        residuals = [band[:, n:] - 2.0**level * (band[:, :n] @ (x / scale[:, None])) for level, band in bands.items()]
        if matrix.damp[0]:
            residuals.append(-matrix.column_damp.T * x)
        if not all(np.isfinite(block).all() for block in blocks + residuals):
            return None
        x = x + to_x @ (rotation @ _least_squares(list(zip(blocks, residuals, strict=True)), late))
    if not np.isfinite(x).all():
        return None
    proved, plausible, _ = decision.trust()
    terms = _terms(bands, x / scale[:, None])
    return Solution(x.T, terms, int(decision.rank[0]), bool(proved[0]), bool(plausible[0]))


def damping_joins_bands(matrix: Matrix) -> bool:
    """Return whether the damping is sorted into the bands. Dampings that differ by column are heavy and light rows."""
    return matrix.damp_shares is not None and not truncates(matrix)


def _with_damping_as_rows(rhs: RightSides, bands: dict[int, Host], scale: Host, late: Late) -> Solution | None:
    """Return the solution with a row for each column's damping among the bands. Its rank is not that of A."""
    matrix = rhs.matrix
    bands = dict(bands)
    rows = np.diag(matrix.column_damp[0] * scale).astype(matrix.op.work)
    _sort_into(bands, rows, np.zeros((matrix.n, rhs.shape[1])), late)
    undamped = matrix.with_damping(np.zeros((1, 1)))
    undamped.damp_shares = None
    return _from_bands(rhs, undamped, dict(sorted(bands.items(), reverse=True)), scale, late)


def solve(rhs: RightSides, late: Late) -> Solution | None:
    """Solve one system, or return None if x is out of range. The caller still has to check x against A.

    One scale for each column has to suit all bands, which it cannot if they decay at very different rates.
    Raise TimeoutError between two factorisations if the time is up.
    """
    scale = _column_scale(rhs.matrix)
    bands = _bands(rhs, scale, late)
    try:
        found = _from_bands(rhs, rhs.matrix, bands, scale, late)
        if found is None or not damping_joins_bands(rhs.matrix):
            return found
        as_rows = _with_damping_as_rows(rhs, bands, scale, late)
        return None if as_rows is None else found._replace(x=as_rows.x, terms=as_rows.terms)
    except np.linalg.LinAlgError:  # a band has underflowed
        return None
