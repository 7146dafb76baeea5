"""A dense system with the same residual norm as A's at every x, for the active-set method.

It consists of A's weighted rows, or of their QR factor with Qᵀb beside it. The rows are *graded* if some are far
lighter than others, by their weights or across a gap in size; slight damping counts as light rows too. One factor would
then lose the light rows in the rounding errors of the heavy ones. So each *band* of rows of about one size gets a
factor of its own, and the rows are sorted, heaviest first.

Shapes are for B systems with k right-hand sides each, and r rows. L is B, or 1 if the systems share A.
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
_BAND_BITS = 10
#: Rows stand above a gap if the next in size is below this share of their norm.
_GAP = 0.03
#: Damping below this share of every row and column only picks among the best fits. It is raised to that share, at
#: which its square does not underflow.
_LEAST_DAMPING = 1e-100
#: A block has at least this many rows for each column, since the factor so far is factored again with it.
_ROWS_A_COLUMN = 4
#: A block of fewer entries does not repay the call of a kernel.
_LONG_BLOCK = 30_000


class Band(NamedTuple):
    """Some rows of the dense system, with their right-hand sides."""

    rows: Array  # (L, r, n)
    right: Array  # (B, r, k)
    factored: bool  # whether these are R and Qᵀb, and not the rows themselves


class Reduced(NamedTuple):
    """A dense system for which ‖c − M x‖ is the residual norm at x, with the damping term."""

    M: Array  # (L, r, n)
    c: Array  # (B, k, r)
    norms: Array  # (L, n): those of M's columns
    #: (L, r, n): the size that each entry's rounding error is in proportion to. None unless some rows are light.
    terms: Array | None
    #: (L, 1, r): true for the rows that come from A, and false for those of the damping. None if there is no damping.
    data_rows: Array | None
    #: (L, 1): the least ratio of a column's damping to its norm; 0 if some of A's own rows are light.
    damping: Host


def _blocks(run: Run, listed: Array | None, chosen: Array | None) -> Iterator[tuple[Array, Array]]:
    """Yield this rank's weighted rows with their b, in blocks: all rows, or the `listed` ones.

    Rows are zero for the systems in which the (L, m) mask `chosen` is false.
    """
    matrix, op, (systems, k, n) = run.matrix, run.matrix.op, run.rhs.shape
    row_bytes = 8 * (matrix.systems * n + systems * k)
    height = max(block_bytes(matrix.backend) // row_bytes, _ROWS_A_COLUMN * n)
    for span in spans(op.m if listed is None else len(listed), height):
        numbers = matrix.xp.arange(span.start, span.stop) if listed is None else listed[span]
        at = span if listed is None else numbers
        rows = op.block(span, numbers, matrix.weights) if listed is None else op.gather(numbers, matrix.weights)
        right = run.rhs.b[:, at]
        if matrix.weights is not None:
            right = right * np.sqrt(matrix.weights[:, at, None])
        if chosen is None:
            yield rows, right
        else:
            yield rows * chosen[:, at, None], right * chosen[:, at, None]


def _in_time(run: Run, blocks: Iterator[tuple[Array, Array]]) -> Iterator[tuple[Array, Array]]:
    """Yield the blocks. Raise TimeoutError if the time is up before any but the first."""
    for number, block in enumerate(blocks):
        if number and run.monitor.late():
            raise TimeoutError
        yield block


def _joined(parts: list[Array]) -> Array:
    """Return the (L, rows, columns) arrays one below the other. A single one is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _shortened(backend: Backend, block: Array) -> Array:
    """Return the R factor of a long, narrow block, and any other block as it is.

    A back end's own kernel factors such a block several times as quickly as a library does.
    """
    if block.shape[2] > NARROW or block.size < _LONG_BLOCK:
        return block
    return backend.operator(block).triangle(None, np.ones((1, block.shape[2])))


def _factored(backend: Backend, blocks: Iterator[tuple[Array, Array]], n: int, beside: bool) -> Band:
    """Return the blocks' QR factor as a band: R with Qᵀb, and below them a zero row with the norm of the rest of b.

    With `beside`, [A, b] is factored as one matrix. For many right-hand sides, it is quicker to form Q.
    """
    if beside:
        R = backend.triangle(_shortened(backend, np.concatenate(block, axis=2)) for block in blocks)
        rest = norm(R[:, n:, n:].swapaxes(1, 2))
        R, c = R[:, :n, :n], R[:, :n, n:]
    else:
        R = c = rest = None
        for rows, right in blocks:
            if R is not None:
                rows, right = _joined([R, rows]), _joined([c, right])
            Q = backend.basis(rows)
            with threads_for(4.0 * right.size * n):  # the flops
                R = np.triu(adjoint(Q) @ rows)
                c = adjoint(Q) @ right
                left = norm((right - Q @ c).swapaxes(1, 2))
            rest = left if rest is None else np.hypot(rest, left)
    assert R is not None and rest is not None
    return Band(_joined([R, backend.xp.zeros((len(R), 1, n))]), _joined([c, rest[:, None]]), True)


def _band(run: Run, scale: Host, factor: bool, chosen: Array | None = None) -> Band:
    """Return all this rank's rows, or the (L, m) `chosen` ones, as one band. It is factored if asked, and if tall.

    `scale` keeps the squares of the columns in range.
    """
    matrix, (systems, k, n) = run.matrix, run.rhs.shape
    listed = None if chosen is None else np.flatnonzero(chosen.any(axis=0))
    blocks = _blocks(run, listed, chosen)
    height = matrix.op.m if listed is None else len(listed)
    if not factor or height <= n:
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
    """Return the bands of A's rows, from all ranks, in one pass. Rows that are not factored stay in one band."""
    matrix = run.matrix
    if not matrix.op.m:
        bands = []
    elif factor and (graded or not scan.row_squares.all()):  # b may be huge in a zero row, so those are a band too
        # A row's level is its band. Unless the rows are graded, all but the zero ones have level 0.
        levels = np.frexp(scan.row_squares)[1] // _BAND_BITS * graded
        levels = np.where(scan.row_squares > 0, levels, np.iinfo(np.int32).min)
        heaviest_first = np.unique(matrix.backend.get(levels)).tolist()[::-1]
        bands = [_band(run, scan.scale, True, levels == level) for level in heaviest_first]
    else:
        bands = [_band(run, scan.scale, factor)]
    matrix.passes += 1
    if not matrix.group.distributed:
        return bands
    fetched = [Band(matrix.backend.get(band.rows), matrix.backend.get(band.right), band.factored) for band in bands]
    return [band for shard in matrix.group.share(fetched) for band in shard]


def _entry_terms(band: Band, norms: Array) -> Array:
    """Return the size that the rounding error of each of the band's entries is in proportion to.

    That is the entry itself, or, in a factor, the norm of its column.
    """
    if not band.factored:
        return abs(band.rows)
    # The columns are scaled while their squares are summed, and `0 * rows` gives the result the shape of the band.
    lengths = norm(ratio(band.rows, norms[:, None, :]).swapaxes(1, 2)) * norms
    return lengths[:, None, :] * band.rows.any(axis=1, keepdims=True) + 0 * band.rows


def _heavy_rows_stand_apart(matrix: Matrix, squares: Array) -> bool:
    """Return whether the heavy rows are so by their weights, or stand above a gap. `squares` are the rows' squares.

    Rows that merely decay to nothing, as a kernel matrix's do, are fitted in norm alone.
    """
    if matrix.weights is not None:
        most, least = matrix.figures(maxima=[matrix.weights], minima=[matrix.weights])()
        if (least < LIGHT_IF_SMALL**2 * most).any():
            return True
    rising = np.sort(matrix.whole(squares), axis=1)
    below, above = rising[:, :-1], rising[:, 1:]
    is_gap = (below > 0) & (below < _GAP**2 * above)
    return bool((is_gap & (above > LIGHT**2 * rising[:, -1:])).any())


def reduce_to_dense(run: Run, factor: bool) -> Reduced:
    """Return the run's problem as a dense system, in two passes over A. With `factor`, its rows are QR factors.

    Raise TimeoutError if the time is up before the last block is factored.
    """
    matrix, space, (systems, k, n) = run.matrix, run.space, run.rhs.shape
    scan = matrix.norms(by_column=True)
    norms = np.sqrt(scan.column_squares) / scan.scale
    require_in_range(norms)
    most, least = matrix.figures(maxima=[scan.row_squares], minima=[scan.row_squares])()
    uneven = bool((least < LIGHT_IF_SMALL**2 * most).any())
    graded = uneven and _heavy_rows_stand_apart(matrix, scan.row_squares)
    bands = _bands(run, scan, factor, graded)
    data_height = sum(band.rows.shape[1] for band in bands)

    # The damping is one more band. Where it is slight, its rows are light ones.
    damping = np.zeros((1, 1))
    if matrix.damp.any():
        shortest_column = np.where(norms > 0, norms, np.inf).min(axis=1)
        shortest_row = np.sqrt(least) / scan.scale.max(axis=1)
        least_damp = _LEAST_DAMPING * np.minimum(shortest_column, shortest_row)[:, None]
        damp = np.maximum(matrix.column_damp, least_damp) * (matrix.column_damp > 0)
        damping = matrix.least_damping(norms) * (not graded)
        slight = (damp > 0) & (damp * DAMPED_AMPLIFICATION < norms)
        graded = graded or bool(slight.any())
        norms = np.hypot(norms, damp)
        bands.append(Band(space.put(damp[:, None]) * space.xp.eye(n), space.xp.zeros((systems, n, k)), False))

    D = space.put(norms)
    c = space.put(_joined([band.right for band in bands]).swapaxes(1, 2))
    M = space.put(_joined([band.rows for band in bands]))
    data_rows = (space.xp.arange(M.shape[1]) < data_height)[None, None] if M.shape[1] > data_height else None
    if not graded:
        return Reduced(M, c, D, None, data_rows, damping)

    # The active-set method can follow the rounding errors only if the heaviest rows come first.
    terms = _joined([_entry_terms(band, D) for band in bands])
    order = np.argsort(-terms.max(axis=2), axis=1, kind="stable")
    M, terms = (np.take_along_axis(rows, order[:, :, None], axis=1) for rows in (M, terms))
    c = np.take_along_axis(c, order[:, None, :], axis=2)
    if data_rows is not None:
        data_rows = order[:, None, :] < data_height
    return Reduced(M, c, D, terms, data_rows, damping)
