"""A direct solve in which every row keeps its digits, however much the rows differ in size.

Rows of about one size are factored together, with b beside them. The rank is that of all these bands at equal weight.
From the heaviest on, each band then adds only directions that it really has: what rounding leaves of a heavy row that
repeats another would otherwise outweigh the light rows. Sorted rows and pivoted columns make each step stable row by
row (A. J. Cox and N. J. Higham, *Stability of Householder QR factorization for weighted least squares problems*, 1998).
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
from .cut import Cut, decide, metric_of, qr_rounding, squared_up, truncates

T = TypeVar("T")
Late = Callable[[], bool]

#: A band's rows are within this many bits of each other.
_BITS = 4
#: The entries of a block of rows, and of the sample that sets the columns' scale in this many rounds.
_BLOCK_ENTRIES, _ROUNDS = 1 << 20, 12
#: No scale or level has a larger exponent, so that its reciprocal is in range too.
_WIDEST = 1020


class Solution(NamedTuple):
    x: Host  # (k, n)
    #: (k,): the size of what cancels in Ax. Bands in which b is zero, such as constraints, are left out.
    terms: Host
    rank: int
    #: Whether the rank holds for the stored numbers, and whether it holds for their dtype.
    proved: bool
    plausible: bool


def _timed(items: Iterable[T], late: Late) -> Iterator[T]:
    for item in items:
        if late():
            raise TimeoutError
        yield item


def _column_scale(matrix: Matrix) -> Host:
    """Curtis and Reid's scaling, by the logarithms of the entries. The rows' own sizes have no effect on it."""
    rows = np.unique(np.linspace(0, matrix.m - 1, max(_BLOCK_ENTRIES // 8 // matrix.n, 2)).astype(np.int64))
    sizes = abs(np.concatenate(matrix.group.share(matrix.local_sample(rows)[0])))
    present, logs, columns = sizes > 0, np.log2(np.where(sizes > 0, sizes, 1)), np.zeros(matrix.n)
    for _ in range(_ROUNDS):
        by_row = ratio(((logs - columns) * present).sum(axis=1), present.sum(axis=1))
        columns = ratio(((logs - by_row[:, None]) * present).sum(axis=0), present.sum(axis=0))
    return np.exp2(-np.round(columns.clip(-_WIDEST, _WIDEST)))


def _add_rows(bands: dict[int, Host], level: int, rows: Host, n: int) -> None:
    stacked = np.concatenate([bands[level], rows]) if level in bands else rows
    bands[level] = stack_triangle(None, stacked[None])[0, :n]


def _sort_into(bands: dict[int, Host], rows: Host, b: Host, late: Late) -> None:
    """Add each row that is not zero to the band of its size."""
    peaks = abs(rows).max(axis=1)
    levels = np.frexp(peaks)[1].clip(-_WIDEST, _WIDEST) // _BITS * _BITS
    for level in _timed(np.unique(levels[peaks > 0]).tolist(), late):
        chosen = (levels == level) & (peaks > 0)
        _add_rows(bands, level, np.hstack([rows[chosen] * 2.0**-level, b[chosen]]), rows.shape[1])


def _bands(rhs: RightSides, scale: Host, late: Late) -> dict[int, Host]:
    """For each level, the first n rows of the QR factor of [A scale / 2^level, b]. The heaviest comes first."""
    matrix, n, get = rhs.matrix, rhs.matrix.n, rhs.matrix.backend.get
    bands: dict[int, Host] = {}
    for span in spans(matrix.op.m, max(_BLOCK_ENTRIES // (n + rhs.shape[1]), 2 * n)):
        rows = get(matrix.op.gather(matrix.backend.put(np.arange(span.start, span.stop)), matrix.weights))[0] * scale
        b = get(rhs.b[0, span]) * (1 if matrix.weights is None else np.sqrt(get(matrix.weights[0, span, None])))
        _sort_into(bands, rows, b, late)
    if matrix.group.distributed:
        shards, bands = matrix.group.share(bands), {}
        for level, rows in (item for shard in shards for item in shard.items()):
            _add_rows(bands, level, rows, n)
    return dict(sorted(bands.items(), reverse=True))


def _steps(bands: list[Host], late: Late) -> tuple[Host, list[int]]:
    """Orthonormal columns, and how many of the first ones span each band together with the heavier ones."""
    stacks = [bands[0]]
    for band in bands[1:-1]:
        stacks.append(stack_triangle(None, np.concatenate([stacks[-1], band])[None])[0])
    size = bands[0].shape[1]
    turn, widths = np.eye(size, dtype=bands[0].dtype), [size]
    # From the lightest, so that errors in a span do not add up. A band adds no more directions than it has rows.
    for stack, lighter in _timed(zip(stacks[::-1], bands[:0:-1], strict=False), late):
        width = widths[0]
        inside = np.pad(stack @ turn[:, :width], ((0, max(width - len(stack), 0)), (0, 0)))
        sigma, vectors = (part[0] for part in right_singular(inside[None]))
        turn[:, :width] = turn[:, :width] @ adjoint(vectors)
        widths.insert(0, max(int((sigma > qr_rounding(size) * sigma[0]).sum()), width - len(lighter), 1))
    return turn, widths


def _least_squares(steps: list[tuple[Host, Host]], late: Late) -> Host:
    """For blocks of rows and their right-hand sides. No block has fewer columns than the one before it."""
    from scipy.linalg import qr_multiply, solve_triangular

    R, c = steps[0][0][:0], steps[0][1][:0]
    for rows, right in _timed(steps, late):
        stacked = np.concatenate([np.pad(R, ((0, 0), (0, rows.shape[1] - R.shape[1]))), rows])
        order = np.argsort(-abs(stacked).max(axis=1), kind="stable")
        factor = partial(qr_multiply, stacked[order], np.concatenate([c, right])[order].T, "right", True, True)
        c, upper, pivots = interruptibly(4.0 * stacked.size * stacked.shape[1], factor)
        R, c = upper[:, np.argsort(pivots)], c.T
    return solve_triangular(upper, c, check_finite=False)[np.argsort(pivots)]


def _terms(bands: dict[int, Host], scaled: Host) -> Host:
    n = len(scaled)
    by_band = [
        2.0**level * (abs(band[:, :n]) @ abs(scaled)).max(axis=0) * band[:, n:].any(axis=0)
        for level, band in bands.items()
    ]
    return np.max(by_band, axis=0)


def _from_bands(rhs: RightSides, matrix: Matrix, bands: dict[int, Host], scale: Host, late: Late) -> Solution | None:
    """The solution for those bands, with that matrix's damping."""
    n = matrix.n
    R = stack_triangle(None, np.concatenate([band[:, :n] for band in bands.values()])[None])
    if not np.isfinite(R).all():
        return None
    unit = power_of_two(abs(R).max(axis=1))
    lengths = norm((R / unit).swapaxes(1, 2)) * unit
    R, norms = squared_up(ratio(R, lengths), np), lengths / scale
    if R.shape[1] == n and not norms.all():
        R = stack_triangle(R, np.diag(1.0 * (norms[0] == 0))[None])
    cut = Cut.of(matrix, qr_rounding(n) * len(bands) ** 0.5, norms)._replace(damping=np.zeros((1, 1)))
    metric = metric_of(matrix, norms)
    found = decide(HOST, R, norms if metric is None else norms / metric, cut._replace(rcond=0.0) if cut.chosen else cut)

    rows = np.flatnonzero(found.kept[0])
    spanned = adjoint(found.vectors[0, rows]) * (norms[0, :, None] > 0)
    to_x = adjoint(found.half[0, rows] * found.sigma[0, rows, None] * ratio(1.0, norms))
    if not norms.all():  # the unit columns that stood for zero ones have no part in x
        mix = adjoint(right_singular(spanned[None])[1][0, : found.rank[0]])
        spanned, to_x = spanned @ mix, to_x @ mix
    turned = [ratio(band[:, :n], lengths) @ spanned for band in bands.values()]
    turn, widths = _steps(turned, late)
    steps = [2.0**level * (rows @ turn[:, :width]) for level, rows, width in zip(bands, turned, widths, strict=True)]
    steps += [matrix.column_damp.T * (to_x @ turn)] * bool(matrix.damp[0])
    x = np.zeros((n, rhs.shape[1]), matrix.op.work)
    # The turns mix large entries of x into small ones. A second solve, for the residual, gives those their digits back.
    for _ in range(1 + (found.rank[0] == n)):
        rights = [band[:, n:] - 2.0**level * (band[:, :n] @ (x / scale[:, None])) for level, band in bands.items()]
        rights += [-matrix.column_damp.T * x] * bool(matrix.damp[0])
        if not all(np.isfinite(block).all() for block in steps + rights):
            return None
        x = x + to_x @ (turn @ _least_squares(list(zip(steps, rights, strict=True)), late))
    if not np.isfinite(x).all():
        return None
    proved, plausible, _ = found.trust()
    return Solution(x.T, _terms(bands, x / scale[:, None]), int(found.rank[0]), bool(proved[0]), bool(plausible[0]))


def bands_damping(matrix: Matrix) -> bool:
    """Whether the damping joins the bands. Dampings that differ from column to column are heavy and light rows too."""
    return matrix.profile is not None and not truncates(matrix)


def _with_damping_as_rows(rhs: RightSides, bands: dict[int, Host], scale: Host, late: Late) -> Solution | None:
    """The solution with a row for each column's damping. Its rank is not that of A."""
    matrix, bands = rhs.matrix, dict(bands)
    rows = np.diag(matrix.column_damp[0] * scale).astype(matrix.op.work)
    _sort_into(bands, rows, np.zeros((matrix.n, rhs.shape[1])), late)
    undamped = matrix.with_damping(np.zeros((1, 1)))
    undamped.profile = None
    return _from_bands(rhs, undamped, dict(sorted(bands.items(), reverse=True)), scale, late)


def solve(rhs: RightSides, late: Late) -> Solution | None:
    """For one system. None if x is out of range. Any other still has to be checked against A.

    One scale for each column has to suit all bands, which it cannot if they decay at very different rates.
    Raises `TimeoutError` between two factorisations if it is `late`.
    """
    scale = _column_scale(rhs.matrix)
    bands = _bands(rhs, scale, late)
    try:
        found = _from_bands(rhs, rhs.matrix, bands, scale, late)
        if found is None or not bands_damping(rhs.matrix):
            return found
        as_rows = _with_damping_as_rows(rhs, bands, scale, late)
        return None if as_rows is None else found._replace(x=as_rows.x, terms=as_rows.terms)
    except np.linalg.LinAlgError:  # a band has underflowed
        return None
