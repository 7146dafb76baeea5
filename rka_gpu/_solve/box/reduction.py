"""A dense system with the same residual norm as A's at every x: its weighted rows, or their QR factor with b beside it.

Where some rows are far heavier than others, each band of rows of about one size gets a factor of its own.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._inputs.matrix import Matrix, Norms
from ...backends.base import NARROW, Array, Host, spans
from ...backends.blas_threads import threads_for
from ...backends.interface import Backend, block_bytes
from ...backends.linalg import adjoint, norm, ratio
from ..factors.triangles import require_in_range
from ..rank.cut import DAMPED_AMPLIFICATION
from ..rank.graded import LIGHT, LIGHT_IF_SMALL
from ..run import Run

#: The squared norms of a band's rows are within this many bits of each other.
_BITS = 10
#: Rows stand above a gap if the next is below this share of their size.
_GAP = 0.03
#: Damping below this share of every row and column only picks among the best fits. It is raised to that share, at
#: which its square does not underflow.
_LEAST_DAMPING = 1e-100
#: A block has at least this many rows for each column, since the factor so far is factored again with it.
_ROWS_A_COLUMN = 4
#: A block of fewer entries does not repay the call of a kernel.
_LONG_BLOCK = 30_000


class Band(NamedTuple):
    rows: Array  # (L, r, n)
    right: Array  # (B, r, k)
    factored: bool


class Reduced(NamedTuple):
    """‖c − M x‖ is the objective, and its entries in A's rows give the residual norm."""

    M: Array  # (L, r, n)
    c: Array  # (B, k, r)
    norms: Array  # (L, n): those of M's columns
    terms: Array | None  # see `Programmes`
    undamped: Array | None  # (L, 1, r): true for those rows; None if there are no others
    #: (L, 1): the least share of a column that the damping has; 0 if some of A's own rows are light.
    damping: Host


def _blocks(run: Run, listed: Array | None, chosen: Array | None) -> Iterator[tuple[Array, Array]]:
    """This rank's weighted rows and their b: all, or the listed ones. Those that are not `chosen` are zero."""
    matrix, op, (systems, k, n) = run.matrix, run.matrix.op, run.rhs.shape
    height = max(block_bytes(matrix.backend) // (8 * (matrix.systems * n + systems * k)), _ROWS_A_COLUMN * n)
    for span in spans(op.m if listed is None else len(listed), height):
        numbers = matrix.xp.arange(span.start, span.stop) if listed is None else listed[span]
        at = span if listed is None else numbers
        rows = op.block(span, numbers, matrix.weights) if listed is None else op.gather(numbers, matrix.weights)
        right = run.rhs.b[:, at]
        if matrix.weights is not None:
            right = right * np.sqrt(matrix.weights[:, at, None])
        yield (rows, right) if chosen is None else (rows * chosen[:, at, None], right * chosen[:, at, None])


def _in_time(run: Run, blocks: Iterator[tuple[Array, Array]]) -> Iterator[tuple[Array, Array]]:
    for number, block in enumerate(blocks):
        if number and run.monitor.late():
            raise TimeoutError
        yield block


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _shortened(backend: Backend, block: Array) -> Array:
    """A back end's own kernel factors a long, narrow block several times as quickly as a library does."""
    if block.shape[2] > NARROW or block.size < _LONG_BLOCK:
        return block
    return backend.operator(block).triangle(None, np.ones((1, block.shape[2])))


def _factored(backend: Backend, blocks: Iterator[tuple[Array, Array]], n: int, beside: bool) -> Band:
    """R and Qᵀb, above a zero row that holds the norm of the rest of b.

    A few right-hand sides are factored `beside` A. For many, it is quicker to form Q.
    """
    if beside:
        R = backend.triangle(_shortened(backend, np.concatenate(block, axis=2)) for block in blocks)
        R, c, rest = R[:, :n, :n], R[:, :n, n:], norm(R[:, n:, n:].swapaxes(1, 2))
    else:
        R = c = rest = None
        for rows, right in blocks:
            if R is not None:
                rows, right = _joined([R, rows]), _joined([c, right])
            Q = backend.basis(rows)
            with threads_for(4.0 * right.size * n):
                R, c = np.triu(adjoint(Q) @ rows), adjoint(Q) @ right
                left = norm((right - Q @ c).swapaxes(1, 2))
            rest = left if rest is None else np.hypot(rest, left)
    assert R is not None and rest is not None
    return Band(_joined([R, backend.xp.zeros((len(R), 1, n))]), _joined([c, rest[:, None]]), True)


def _band(run: Run, scale: Host, factor: bool, chosen: Array | None = None) -> Band:
    """Of all this rank's rows, or of the (L, m) chosen ones. `scale` keeps the columns' squares in range."""
    matrix, (systems, k, n) = run.matrix, run.rhs.shape
    listed = None if chosen is None else np.flatnonzero(chosen.any(axis=0))
    blocks = _blocks(run, listed, chosen)
    if not factor or (matrix.op.m if listed is None else len(listed)) <= n:
        rows, right = map(list, zip(*blocks, strict=True))
        return Band(_joined(rows), _joined(right), False)
    blocks = _in_time(run, blocks)
    beside = matrix.systems == systems and k <= n
    if (scale == 1).all():
        return _factored(matrix.backend, blocks, n, beside)
    columns = matrix.backend.put(scale[:, None, :])
    band = _factored(matrix.backend, ((rows * columns, right) for rows, right in blocks), n, beside)
    return band._replace(rows=band.rows / columns)


def _bands(run: Run, scan: Norms, factor: bool, graded: bool) -> list[Band]:
    matrix = run.matrix
    if not matrix.op.m:
        bands = []
    elif factor and (graded or not scan.row_squares.all()):  # b may be huge in a zero row, so those are a band too
        levels = np.where(scan.row_squares > 0, np.frexp(scan.row_squares)[1] // _BITS * graded, np.iinfo(np.int32).min)
        bands = [
            _band(run, scan.scale, True, levels == level)
            for level in np.unique(matrix.backend.get(levels)).tolist()[::-1]
        ]
    else:
        bands = [_band(run, scan.scale, factor)]
    matrix.passes += 1
    if not matrix.group.distributed:
        return bands
    fetched = [Band(matrix.backend.get(band.rows), matrix.backend.get(band.right), band.factored) for band in bands]
    return [band for shard in matrix.group.share(fetched) for band in shard]


def _terms(band: Band, norms: Array) -> Array:
    """A factor's rounding errors are in proportion to its columns."""
    if not band.factored:
        return abs(band.rows)
    lengths = norm(ratio(band.rows, norms[:, None, :]).swapaxes(1, 2)) * norms
    return lengths[:, None, :] * band.rows.any(axis=1, keepdims=True) + 0 * band.rows


def _set_apart(matrix: Matrix, squares: Array) -> bool:
    """Whether heavy rows are so by their weights, or stand above a gap. Those of a kernel merely decay to nothing."""
    if matrix.weights is not None:
        most, least = matrix.figures(maxima=[matrix.weights], minima=[matrix.weights])()
        if (least < LIGHT_IF_SMALL**2 * most).any():
            return True
    rising = np.sort(matrix.whole(squares), axis=1)
    below, above = rising[:, :-1], rising[:, 1:]
    return bool(((below > 0) & (below < _GAP**2 * above) & (above > LIGHT**2 * rising[:, -1:])).any())


def reduce(run: Run, factor: bool) -> Reduced:
    """In two passes. Raises `TimeoutError` if the time is up before a block is factored."""
    matrix, space, (systems, k, n) = run.matrix, run.space, run.rhs.shape
    scan = matrix.norms(by_column=True)
    norms = np.sqrt(scan.column_squares) / scan.scale
    require_in_range(norms)
    most, least = matrix.figures(maxima=[scan.row_squares], minima=[scan.row_squares])()
    heavy = bool((least < LIGHT_IF_SMALL**2 * most).any()) and _set_apart(run.matrix, scan.row_squares)
    bands = _bands(run, scan, factor, heavy)
    data_rows = sum(band.rows.shape[1] for band in bands)
    damping = np.zeros((1, 1))
    if matrix.damp.any():
        shortest = np.minimum(np.where(norms > 0, norms, np.inf).min(axis=1), np.sqrt(least) / scan.scale.max(axis=1))
        damp = np.maximum(matrix.column_damp, _LEAST_DAMPING * shortest[:, None]) * (matrix.column_damp > 0)
        damping = matrix.least_damping(norms) * (not heavy)
        slight = (damp > 0) & (damp * DAMPED_AMPLIFICATION < norms)
        norms, heavy = np.hypot(norms, damp), heavy or bool(slight.any())
        bands.append(Band(space.put(damp[:, None]) * space.xp.eye(n), space.xp.zeros((systems, n, k)), False))
    D, c = space.put(norms), space.put(_joined([band.right for band in bands]).swapaxes(1, 2))
    M = space.put(_joined([band.rows for band in bands]))
    undamped = (space.xp.arange(M.shape[1]) < data_rows)[None, None] if M.shape[1] > data_rows else None
    if not heavy:
        return Reduced(M, c, D, None, undamped, damping)
    terms = _joined([_terms(band, D) for band in bands])
    order = np.argsort(-terms.max(axis=2), axis=1, kind="stable")  # the heaviest first
    M, terms = (np.take_along_axis(rows, order[:, :, None], axis=1) for rows in (M, terms))
    c = np.take_along_axis(c, order[:, None, :], axis=2)
    return Reduced(M, c, D, terms, None if undamped is None else order[:, None, :] < data_rows, damping)
