"""What the directions that were taken for null could add to the fit.

`error_estimate` has to cover that. And if b plainly depends on them, they were no rounding errors, and x is not called
converged unless the caller chose the cut. The *gain* is the norm of what they would add to Ax.

A singular value above the arithmetic's noise shows in the factor, and the gradient gives its gain. A smaller one is
told from an exact zero only by a product in extra precision, which a small system gets (`precise.suits`). In a larger
system it counts as zero, unless b depends on it in a sample of rows.

Singular values are those of A with unit columns, and the *cut* is the level up to which they were dropped. Shapes are
for B systems with k right-hand sides each, and L different matrices.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kaczmarz.sampling import Stream, generator
from ...backends.base import Array, Host
from ...backends.interface import Backend
from ...backends.linalg import EPS, adjoint, norm, ratio, times
from .. import precise
from ..factorization import Factorization
from ..factors.inverse import ILL_CONDITIONED
from ..run import Run
from .cut import Dropped, NullSpace, resolution

#: A product in extra precision tells singular values above this from zero.
RESOLVED = 4e-3 * EPS
#: The error of such a product, as a share of the least singular value that it resolves.
BLUR = 0.1
#: Rows are looked at again with equal weight if one is below this share of another.
_UNEVEN = 1e-2
#: A Gram matrix resolves singular values down to this share of the largest.
_SQUARED_RESOLUTION = 1e-7
#: b depends on the directions if chance would explain as much of the residual only this rarely.
_CHANCE = 1e-6
#: Rounding the entries can follow a discrete covariate, and so explain a little of b by more than chance. A direction
#: that rounding could have made has to explain this share of the residual's square too.
LARGE_SHARE = 0.25
#: A gain within this many times the cut, or eps, of the terms in Ax is what rounding b would cause.
NEGLIGIBLE = 16
#: A sample has two rows for each column and this many more, which leaves the F test its degrees of freedom.
_SPARE_ROWS = 256
#: A sample of up to this many entries costs next to nothing, and is taken whatever the conditioning.
_CHEAP_ENTRIES = 1 << 13


class _Gain(NamedTuple):
    """What some dropped directions could add to the fit."""

    likely: Host  # (B, k): an estimate
    most: Host  # (B, k): a bound
    directions: Host  # (L, 1): how many of them are not null


def _gain_by_gradient(run: Run, factorization: Factorization, dropped: Dropped) -> _Gain:
    """Return the gain of the dropped singular values that the factor resolves, from the gradient at x."""
    now = run.evaluate()
    bound = factorization.bound
    measure, size = run.space.fetch(norm(times(dropped.inverse, now.gradient)), bound.size(run.x))
    known = replace(bound.conditioning, amplification=dropped.amplification)
    _, hidden_by_rounding = known.hidden(size, run.rhs.b_norm, now.peak)
    most = known.slack * measure + hidden_by_rounding
    return _Gain(measure * (dropped.directions > 0), most * (dropped.directions > 0), dropped.directions)


def _orthogonal_part(space: Backend, kept: Array, images: Array) -> Array:
    """Return the columns of `images` less their part in the span of `kept`, whose nonzero columns are independent."""
    # Make the columns of `kept` orthonormal. Rows of the identity keep the QR factor invertible at zero columns.
    kept = ratio(kept, norm(kept.swapaxes(1, 2))[:, None, :])
    for_zero_columns = space.xp.eye(kept.shape[2], dtype=kept.dtype) * (norm(kept.swapaxes(1, 2)) == 0)[:, None, :]
    kept = kept @ space.invert_triangle(space.triangle(iter([for_zero_columns, kept])))
    for _ in range(3):  # each projection removes what rounding left of the last
        images = images - kept @ (adjoint(kept) @ images)
    return images


def _resolved_svd(space: Backend, images: Array) -> tuple[Array, Array]:
    """Return σ and Vᴴ of the SVD of `images`, by their Gram matrix. Singular values that are not resolved are zero."""
    squares, Vh = space.right_singular(np.nan_to_num(adjoint(images) @ images))
    sigma = np.sqrt(squares)
    return sigma * (sigma > np.maximum(RESOLVED, _SQUARED_RESOLUTION * sigma[:, :1])), Vh


def has_exact_null_space(space: Backend, rows: Array, kept: Array, null: Array) -> bool:
    """Return whether (1, m, n) rows with unit columns take the (1, count, n) `null` vectors to zero, not just nearly.

    The columns of `kept` span the other directions, in which the vectors' own rounding errors lie.
    """
    images = space.precise_product(rows, ratio(null, norm(null)[:, :, None]).swapaxes(1, 2))
    largest = norm(_orthogonal_part(space, rows @ kept, images).swapaxes(1, 2)).max()
    return bool(space.get(largest) <= RESOLVED)


def _null_vectors(run: Run, factorization: Factorization, null_space: NullSpace, seed: int) -> Array:
    """Return null vectors v of the factorization as (L, count, n) rows, with ‖Dv‖ = 1 for the column norms D."""
    matrix, null = run.matrix, null_space.basis
    assert null is not None and factorization.rank is not None
    if null_space.spans_rows:  # a few random null vectors reach all that the others would
        shape = len(null), matrix.m - int(factorization.rank.min()) + 2, matrix.n
        random = run.space.put(generator(seed, Stream.PROBE).standard_normal(shape).astype(null.dtype))
        null = null_space.null_part(null_space.null_part(random)).conj()  # projected twice, for accuracy
    elif null_space.metric is not None:
        null = null / null_space.metric
    return ratio(null.conj(), factorization.bound.size(null)[:, :, None])


def _gain_by_rows(run: Run, factorization: Factorization, null: Array) -> _Gain:
    """Return the gain of the `null` vectors in a small system, from their products with A in extra precision.

    Only the part of those products that the kept directions cannot make counts.
    """
    matrix, space, bound = run.matrix, run.space, factorization.bound
    assert bound.factor is not None
    rows = matrix.op.gather(space.xp.arange(matrix.m), None)
    roots = 1.0 if matrix.weights is None else np.sqrt(matrix.weights)[:, :, None]
    images = space.precise_product(rows, null.swapaxes(1, 2)) * roots
    residual_norm = run.evaluate().residual
    kept = (rows * roots) @ adjoint(bound.factor)
    row_norms = norm(ratio(rows * roots, bound.norms[:, None, :]))
    residuals = (run.rhs.b - rows @ run.x.swapaxes(1, 2)) * roots
    if matrix.damp_shares is None:
        new = _orthogonal_part(space, kept, images)
    else:  # no one figure says how much the damping hides, so it joins the rows

        def with_damping_rows(products: Array, vectors: Array) -> Array:
            damp = space.put(matrix.column_damp[:, :, None])
            return np.concatenate([products, damp * vectors.swapaxes(1, 2)], axis=1)

        new = _orthogonal_part(space, with_damping_rows(kept, bound.factor.conj()), with_damping_rows(images, null))
        residuals = with_damping_rows(residuals, -run.x)

    # The gain is the norm of the residual's projection on the new directions.
    sigma, Vh = _resolved_svd(space, new)
    gradients = adjoint(new) @ residuals
    extremes = matrix.figures(maxima=[row_norms], minima=[row_norms])
    # `blur` is the least resolvable singular value over the least resolved one, and `count` is how many are resolved.
    gain, count, blur, largest_sigma, norms = space.fetch(
        norm(ratio(Vh @ gradients, sigma[:, :, None]).swapaxes(1, 2)),
        (sigma > 0).sum(axis=1, keepdims=True),
        ratio(RESOLVED, sigma).max(axis=1, keepdims=True),
        np.maximum(sigma[:, :1], RESOLVED),
        bound.norms,
    )
    most = gain + BLUR * blur * residual_norm

    # A direction that only light rows see is too small to be resolved, unless all rows get equal weight.
    longest, shortest = extremes()
    if matrix.damp_shares is None and (shortest < _UNEVEN * longest).any():
        even = ratio(matrix.m**-0.5, row_norms)[:, :, None]
        even_sigma = _resolved_svd(space, _orthogonal_part(space, kept * even, images * even))[0]
        even_count = space.get((even_sigma > 0).sum(axis=1))
        most = np.where(even_count[:, None] > count, residual_norm, most)

    # Damping that exceeds a singular value shrinks its gain.
    left_by_damping = np.fmin(largest_sigma / matrix.least_damping(norms), 1) if matrix.damp_shares is None else 1.0
    return _Gain(gain * left_by_damping, most * left_by_damping, count)


def _f_test(share: Host, freedom: Host, directions: Host, candidate: Host) -> Host:
    """Return for which candidates the directions explain a larger `share` of the residual's square than chance would.

    `directions` and `freedom` are the degrees of freedom of what they explain and of what is left.
    """
    candidate = candidate & (freedom > 0) & (directions > 0)
    if not candidate.any():
        return candidate
    from scipy.special import betainc

    p_value = betainc(np.maximum(freedom, 1) / 2, np.maximum(directions, 1) / 2, 1 - share.clip(0, 1))
    return candidate & (p_value < _CHANCE)


def _needed(run: Run, gain: _Gain, rank: Host, least_share: Host | float, floor: Host) -> Host:
    """Return which solutions need the dropped directions.

    The gain has to exceed `floor`, to explain over `least_share` of the residual's square, and to pass the F test.
    """
    share = ratio(gain.likely, run.evaluate().objective) ** 2
    freedom = run.matrix.m - rank[:, None] - gain.directions
    return _f_test(share, freedom, gain.directions, (gain.likely > floor) & (share > least_share))


def _needed_by_sample(run: Run, factorization: Factorization, null: Array, count: int, floor: Host) -> Host:
    """Return which solutions of a large system need the `null` vectors, to judge by `count` of this process's rows."""
    matrix, space, factor = run.matrix, run.space, factorization.bound.factor
    assert factor is not None
    drawn = matrix.backend.subset(count, matrix.op.m, count)
    roots = matrix.xp.ones((1, count, 1)) if matrix.weights is None else np.sqrt(matrix.weights[:, drawn, None])
    rows, b, roots = map(space.put, (matrix.op.gather(drawn, None), run.rhs.b[:, drawn], roots))
    kept = space.basis((rows * roots) @ adjoint(factor))
    new = space.precise_product(rows, null.swapaxes(1, 2)) * roots
    residual = (b - rows @ run.x.swapaxes(1, 2)) * roots
    for _ in range(2):  # project the kept directions out twice, for accuracy
        new = new - kept @ (adjoint(kept) @ new)
        residual = residual - kept @ (adjoint(kept) @ residual)

    stretch = (matrix.m / count) ** 0.5  # from a norm over the sample to one over all rows
    sigma, Vh = _resolved_svd(space, stretch * new)
    gain, residual_norm, sigma, norms = space.fetch(
        stretch * norm(ratio(Vh @ (adjoint(stretch * new) @ residual), sigma[:, :, None]).swapaxes(1, 2)),
        stretch * norm(residual.swapaxes(1, 2)),
        sigma,
        factorization.bound.norms,
    )
    share = ratio(gain, residual_norm) ** 2
    directions = (sigma > 0).sum(axis=1, keepdims=True)
    not_by_rounding = (share > LARGE_SHARE) | (sigma[:, :1] > resolution(matrix))
    matters = (gain > floor) & (sigma[:, :1] > matrix.least_damping(norms))
    return _f_test(share, count - factor.shape[1] - directions, directions, not_by_rounding & matters)


def _sample_size(run: Run, factorization: Factorization, null_space: NullSpace) -> int:
    """Return how many rows to sample in a large system, or 0 for no sample.

    Only a tall A with no rcond is sampled: if that costs little, or if A is ill-conditioned apart from its null space,
    as raw polynomials are.
    """
    matrix = run.matrix
    count = 2 * matrix.n + _SPARE_ROWS
    suspect = np.max(factorization.bound.conditioning.amplification) > ILL_CONDITIONED**2
    worthwhile = suspect or matrix.systems * count * matrix.n <= _CHEAP_ENTRIES
    tall = not null_space.spans_rows and factorization.bound.factor is not None and matrix.m > matrix.n
    return count if worthwhile and tall and matrix.rcond is None else 0


def allow_for_dropped(run: Run, factorization: Factorization, seed: int) -> None:
    """Add the gain of the dropped directions to the run's error bound.

    Unless the caller gave an rcond, also withdraw `converged` where b depends on them, or they exceed an explicit tol.
    """
    null_space, dropped, rank = factorization.null_space, factorization.dropped, factorization.rank
    if not isinstance(null_space, NullSpace) or null_space.basis is None or rank is None or rank.min() < 0:
        return
    small = precise.suits(run.rhs) and rank.min() < run.matrix.m
    sample_size = 0 if small else _sample_size(run, factorization, null_space)
    if not (small or dropped or sample_size):
        return

    now = run.evaluate()
    size = run.space.later(lambda: (factorization.bound.size(run.x),))  # it arrives with the gains' own figures
    by_gradient = _gain_by_gradient(run, factorization, dropped) if dropped else None
    by_rows = _gain_by_rows(run, factorization, _null_vectors(run, factorization, null_space, seed)) if small else None
    # A gain below this floor is what rounding b would cause.
    floor = NEGLIGIBLE * np.maximum(run.rhs.eps, dropped.cut if dropped else 0) * (size()[0] + run.rhs.b_norm)

    # Bounds on the gain of the singular values that the factor resolves, and on that of the smaller ones.
    resolved = unresolved = np.zeros(run.error.shape)
    needed = np.zeros(run.error.shape, bool)
    if dropped and by_gradient:
        resolved = by_gradient.most
        needed = _needed(run, by_gradient, rank, LARGE_SHARE * dropped.by_rounding, floor)
    if by_rows:
        unresolved = by_rows.most
        needed = needed | _needed(run, by_rows, rank, LARGE_SHARE, floor)
    if sample_size:
        count = min(sample_size, run.matrix.op.m)
        needed_here = np.zeros_like(needed)
        if count > run.matrix.n:
            null = _null_vectors(run, factorization, null_space, seed)
            needed_here = _needed_by_sample(run, factorization, null, count, floor)
        needed_anywhere = np.any(run.matrix.group.share(needed_here), axis=0)  # on any process
        unresolved = needed_anywhere * now.objective  # a sample bounds no gain, but the residual does
        needed = needed | needed_anywhere

    # The error of the fit never exceeds the residual, so a residual within tol stands whatever was dropped.
    by_residual = np.maximum(run.error, run.residual_bound(now.objective))
    run.error = np.fmin(np.maximum(run.error, resolved), by_residual)
    if run.matrix.rcond is None:
        run.converged = run.converged & (~needed if run.tol is None else run.error <= run.goal)
        run.converged &= ~needed | (by_residual <= run.goal)
        run.rank_in_doubt |= bool((~run.converged & (needed | (resolved > 0))).any())
    # tol refers to the solution in which singular values at the level of double rounding are zero.
    covered = np.fmin(run.error + unresolved, by_residual)
    run.error = np.where(run.converged & (covered > run.goal), run.error, covered) if run.tol else covered
