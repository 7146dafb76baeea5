"""Clearing null vectors, and the rows of a wide factor, of rounding errors, and making orthonormal bases of them.

The rank is found with the columns scaled to unit length, but x has the least norm in the caller's units. Rounding
leaves a trace of every column in a computed null vector, and undoing the scaling could make the trace of a short column
its main part. So the vectors are first separated by Gauss-Jordan elimination, with the pivots in the short columns, and
entries at the level of rounding become exact zeros.

Vectors are the rows of (L, count, n) arrays, for L systems.
"""

from __future__ import annotations

import numpy as np

from ...backends.base import Array, Host, spans
from ...backends.interface import Backend
from ...backends.linalg import adjoint, adjoint_times, interruptibly, norm, ratio, times

#: Columns are *graded* if their norms are further apart than this. Undoing the scaling then magnifies rounding errors.
GRADED = 100.0
#: A column takes part in a null vector if it has this share of it, however close the next singular value is.
SURELY_INVOLVED = 1e-3
#: The refinement steps in `_restrict_to_columns`. Each cuts the error by about eps times the condition number.
_REFINEMENT_STEPS = 3
#: This many vectors are separated from each other at a time, and then from the rest by a matrix product.
_PANEL_ROWS = 32


def unit_rows(rows: Array) -> Array:
    """Return the rows scaled to unit length. Zero rows stay zero."""
    rows = ratio(rows, abs(rows).max(axis=2, keepdims=True))  # so that no square underflows
    return ratio(rows, norm(rows)[:, :, None])


def clean_null_vectors(
    space: Backend, R: Array, vectors: Array, is_null: Host, cut: Host, noise: Host, least_kept: Host
) -> Array:
    """Return the conjugated null vectors of a square R, with exact zeros in the columns that take no part in them.

    `vectors` is Vᴴ of the SVD of R, and `is_null` marks its rows whose singular values are below `cut`. `least_kept` is
    the least of the other singular values, and `noise` is the size of an entry that rounding can have made.
    """
    count = max(int(is_null.sum(axis=1).max()), 1)
    found = (vectors * space.put(is_null)[:, :, None])[:, ::-1][:, :count]  # they are the last rows of Vᴴ
    # A small gap to the next singular value magnifies the errors of a singular vector.
    least_part = np.clip(noise / least_kept[:, None], noise, SURELY_INVOLVED)
    involved = norm(found.swapaxes(1, 2)) > space.put(least_part)
    cleaned = _restrict_to_columns(space, R, found, involved)
    still_null = (norm(times(R, cleaned.conj())) <= space.put(cut) * norm(cleaned)).all(axis=1)
    return separate(np.where(still_null[:, None, None], cleaned, found), space.put(noise))


def _restrict_to_columns(space: Backend, R: Array, found: Array, involved: Array) -> Array:
    """Return null vectors of R's `involved` columns alone, from those `found` for all columns. Both are conjugated.

    Each is cut down to a z on those columns, and gets the c that minimises ‖R (z + c)‖² + ‖Zᴴc‖², where Z holds them
    all. That problem has full rank, so a QR factor solves it, at a fraction of the price of more singular vectors.
    """
    R = R * involved[:, None, :]
    found = found * involved[:, None, :]
    others = ~involved[:, :, None] * space.xp.eye(R.shape[2], dtype=R.dtype)  # these rows hold c at zero elsewhere
    inverse = space.invert_triangle(space.triangle(iter([np.concatenate([R, others, found], axis=1)])))
    z = found.conj()
    for _ in range(_REFINEMENT_STEPS):
        z = z - times(inverse, adjoint_times(inverse, adjoint_times(R, times(R, z))))
    return z.conj() * involved[:, None, :]


def separate(vectors: Array, noise: Array, weights: Array | None = None) -> Array:
    """Return the vectors after Gauss-Jordan elimination, which separates dependencies that share no column.

    The input is overwritten. `noise` is the share of a row's largest entry that rounding can have made: one number for
    each system, or one for each of its columns. Entries up to a quarter of that become zero.

    With the columns' weights, each pivot is the entry that they will make largest. A dependency among long columns then
    has exact zeros in the short ones, and does not hide in the difference of two rows that those dominate. Such pivots
    can be small and magnify the noise, so the rows must be separate already.
    """
    systems = np.arange(len(vectors), like=vectors)
    for span in spans(vectors.shape[1], _PANEL_ROWS):
        panel = vectors[:, span].copy()
        pivots = []
        for row in range(panel.shape[1]):
            sizes = abs(panel[:, row])
            if weights is not None:
                sizes = sizes * weights * (sizes >= SURELY_INVOLVED * sizes.max(axis=1, keepdims=True))
            pivot = sizes.argmax(axis=1)
            pivots.append(pivot)
            pivot_row = ratio(panel[:, row], panel[systems, row, pivot][:, None])
            panel -= panel[systems, :, pivot][:, :, None] * pivot_row[:, None, :]
            panel[:, row] = pivot_row
        if vectors.shape[1] > _PANEL_ROWS:
            multipliers = np.take_along_axis(vectors, np.stack(pivots, axis=1)[:, None], axis=2)
            vectors -= times(panel.swapaxes(1, 2), multipliers)
        vectors[:, span] = panel
    sizes = abs(vectors)
    return vectors * (sizes > noise[:, None, :] / 4 * sizes.max(axis=2, keepdims=True))


def clean_rows(R: Host, norms: Host, noise: float, rank: int) -> Host:
    """Return `rank` rows in echelon form that span the rows of one wide R, followed by zero rows.

    A column that depends on longer ones gets exact zeros below their pivots. Rounding leaves a trace of such a column
    in the later rows, which undoing the scaling could make their main part.
    """
    from scipy.linalg import qr

    weights = norms / norms.max()
    flops = 4.0 * R.size * len(R)
    T, order = interruptibly(flops, lambda: qr(R * weights, mode="r", pivoting=True, check_finite=False))
    T = ratio(T, weights[order])
    T *= np.sqrt(np.cumsum(abs(T[::-1]) ** 2, axis=0))[::-1] > noise  # the norm of each column from this row down
    T = T[np.argsort(~T.any(axis=1), kind="stable")]  # zero rows go last
    T[rank:] = 0
    return T[:, np.argsort(order)]


def orthonormal(space: Backend, rows: Array, weights: Array, count: Host) -> Array:
    """Return orthonormal rows that span the first `count` of rows · diag(weights), followed by zero rows."""
    weighted = rows * ratio(weights, weights.max(axis=1, keepdims=True))[:, None, :]

    # With its largest entries first, a Householder QR keeps the small ones accurate too. The columns in which the rows
    # peak lead the rest, since a reflection leaves rounding errors in its leading column, even where a row had a zero.
    sizes = abs(weighted)
    columns = np.arange(rows.shape[2], like=rows)
    peaks = sizes * (columns == sizes.argmax(axis=2)[:, :, None])
    by_weight = np.argsort(-weights, axis=1, kind="stable")
    by_peak = np.argsort(-np.take_along_axis(peaks.max(axis=1), by_weight, axis=1), axis=1, kind="stable")
    column_order = np.take_along_axis(by_weight, by_peak, axis=1)[:, None, :]
    row_order = np.argsort(-sizes.max(axis=2), axis=1, kind="stable")[:, :, None]

    Q = space.basis(adjoint(np.take_along_axis(np.take_along_axis(weighted, column_order, axis=2), row_order, axis=1)))
    basis = np.take_along_axis(adjoint(Q), np.argsort(column_order, axis=2), axis=2)
    return space.put(basis * space.put(np.arange(rows.shape[1]) < count[:, None])[:, :, None])
