"""What the directions that were taken for null could add to the fit.

`error_estimate` has to cover that. And if b plainly depends on them, they were no rounding errors, and x is not called
converged unless the caller chose the cut.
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

#: A precise product tells singular values above this from zero, and errs by this share of it.
RESOLVED, BLUR = 4e-3 * EPS, 0.1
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
#: A sample has two rows for each column, and this many more. One of this many entries costs next to nothing.
_SPARE_ROWS, _CHEAP_ENTRIES = 256, 1 << 13


class _Gain(NamedTuple):
    likely: Host  # (B, k)
    most: Host
    directions: Host  # (L, 1): how many are not null


def _by_gradient(run: Run, factorization: Factorization, dropped: Dropped) -> _Gain:
    """For singular values that the factor resolves."""
    now, bound = run.evaluate(), factorization.bound
    measure, size = run.space.fetch(norm(times(dropped.inverse, now.gradient)), bound.size(run.x))
    known = replace(bound.conditioning, amplification=dropped.amplification)
    most = known.slack * measure + known.hidden(size, run.rhs.b_norm, now.peak)[1]
    return _Gain(measure * (dropped.directions > 0), most * (dropped.directions > 0), dropped.directions)


def _beyond(space: Backend, kept: Array, images: Array) -> Array:
    """The columns of `images`, less their part in the span of those of `kept`, which need only be independent."""
    kept, size = ratio(kept, norm(kept.swapaxes(1, 2))[:, None, :]), kept.shape[2]
    spare = space.xp.eye(size, dtype=kept.dtype) * (norm(kept.swapaxes(1, 2)) == 0)[:, None, :]
    kept = kept @ space.invert_triangle(space.triangle(iter([spare, kept])))
    for _ in range(3):
        images = images - kept @ (adjoint(kept) @ images)
    return images


def _singular(space: Backend, images: Array) -> tuple[Array, Array]:
    """Their singular values, with zeros for those that are not resolved, and the adjoint of their right vectors."""
    squares, mix = space.right_singular(np.nan_to_num(adjoint(images) @ images))
    sigma = np.sqrt(squares)
    return sigma * (sigma > np.maximum(RESOLVED, _SQUARED_RESOLUTION * sigma[:, :1])), mix


def has_exact_null_space(space: Backend, rows: Array, kept: Array, null: Array) -> bool:
    """Whether (1, m, n) rows with unit columns take the (1, count, n) `null` vectors to zero, and not just nearly.

    The columns of `kept` span the other directions, in which the vectors' own rounding errors lie.
    """
    images = space.precise_product(rows, ratio(null, norm(null)[:, :, None]).swapaxes(1, 2))
    return bool(space.get(norm(_beyond(space, rows @ kept, images).swapaxes(1, 2)).max()) <= RESOLVED)


def _null_vectors(run: Run, factorization: Factorization, null_space: NullSpace, seed: int) -> Array:
    """Each of size 1."""
    matrix, null = run.matrix, null_space.basis
    assert null is not None and factorization.rank is not None
    if null_space.spans_rows:  # a few random null vectors reach all that the others would
        shape = len(null), matrix.m - int(factorization.rank.min()) + 2, matrix.n
        random = run.space.put(generator(seed, Stream.PROBE).standard_normal(shape).astype(null.dtype))
        null = null_space.null_part(null_space.null_part(random)).conj()
    elif null_space.metric is not None:
        null = null / null_space.metric
    return ratio(null.conj(), factorization.bound.size(null)[:, :, None])


def _by_rows(run: Run, factorization: Factorization, null: Array) -> _Gain:
    """For a small system: what A makes of the null vectors in extra precision, less what the other directions can."""
    matrix, space, bound = run.matrix, run.space, factorization.bound
    assert bound.factor is not None
    rows = matrix.op.gather(space.xp.arange(matrix.m), None)
    roots = 1.0 if matrix.weights is None else np.sqrt(matrix.weights)[:, :, None]
    images, residual = space.precise_product(rows, null.swapaxes(1, 2)) * roots, run.evaluate().residual
    kept, sizes = (rows * roots) @ adjoint(bound.factor), norm(ratio(rows * roots, bound.norms[:, None, :]))
    residuals = (run.rhs.b - rows @ run.x.swapaxes(1, 2)) * roots
    if matrix.profile is None:
        new = _beyond(space, kept, images)
    else:  # no one figure says how much the damping hides, so it joins the rows

        def damped(products: Array, vectors: Array) -> Array:
            return np.concatenate(
                [products, space.put(matrix.column_damp[:, :, None]) * vectors.swapaxes(1, 2)], axis=1
            )

        new = _beyond(space, damped(kept, bound.factor.conj()), damped(images, null))
        residuals = damped(residuals, -run.x)
    sigma, mix = _singular(space, new)
    pulls = adjoint(new) @ residuals
    extremes = matrix.figures(maxima=[sizes], minima=[sizes])
    gain, count, blur, largest, norms = space.fetch(
        norm(ratio(mix @ pulls, sigma[:, :, None]).swapaxes(1, 2)),
        (sigma > 0).sum(axis=1, keepdims=True),
        ratio(RESOLVED, sigma).max(axis=1, keepdims=True),
        np.maximum(sigma[:, :1], RESOLVED),
        bound.norms,
    )
    most, (longest, shortest) = gain + BLUR * blur * residual, extremes()

    if (
        matrix.profile is None and (shortest < _UNEVEN * longest).any()
    ):  # what only light rows see is too small for that
        even = ratio(matrix.m**-0.5, sizes)[:, :, None]
        inexact = space.get((_singular(space, _beyond(space, kept * even, images * even))[0] > 0).sum(axis=1))
        most = np.where(inexact[:, None] > count, residual, most)
    felt = np.fmin(largest / matrix.least_damping(norms), 1) if matrix.profile is None else 1.0  # despite the damping
    return _Gain(gain * felt, most * felt, count)


def _beyond_chance(share: Host, freedom: Host, directions: Host, candidate: Host) -> Host:
    """An F test, on the share of the residual's square that the directions explain."""
    candidate = candidate & (freedom > 0) & (directions > 0)
    if not candidate.any():
        return candidate
    from scipy.special import betainc

    return candidate & (
        betainc(np.maximum(freedom, 1) / 2, np.maximum(directions, 1) / 2, 1 - share.clip(0, 1)) < _CHANCE
    )


def _needed(run: Run, gain: _Gain, rank: Host, least_share: Host | float, floor: Host) -> Host:
    share, freedom = ratio(gain.likely, run.evaluate().objective) ** 2, run.matrix.m - rank[:, None] - gain.directions
    return _beyond_chance(share, freedom, gain.directions, (gain.likely > floor) & (share > least_share))


def _needed_by_sample(run: Run, factorization: Factorization, null: Array, count: int, floor: Host) -> Host:
    """For a large system, the same on that many of this rank's rows."""
    matrix, space, factor = run.matrix, run.space, factorization.bound.factor
    assert factor is not None
    drawn = matrix.backend.subset(count, matrix.op.m, count)
    roots = matrix.xp.ones((1, count, 1)) if matrix.weights is None else np.sqrt(matrix.weights[:, drawn, None])
    rows, b, roots = map(space.put, (matrix.op.gather(drawn, None), run.rhs.b[:, drawn], roots))
    kept = space.basis((rows * roots) @ adjoint(factor))
    both = space.precise_product(rows, null.swapaxes(1, 2)) * roots, (b - rows @ run.x.swapaxes(1, 2)) * roots
    for _ in range(2):
        new, residual = both = tuple(part - kept @ (adjoint(kept) @ part) for part in both)
    stretch = (matrix.m / count) ** 0.5
    sigma, mix = _singular(space, stretch * new)
    gain, total, sigma, norms = space.fetch(
        stretch * norm(ratio(mix @ (adjoint(stretch * new) @ residual), sigma[:, :, None]).swapaxes(1, 2)),
        stretch * norm(residual.swapaxes(1, 2)), sigma, factorization.bound.norms,
    )  # fmt: skip
    share, directions = ratio(gain, total) ** 2, (sigma > 0).sum(axis=1, keepdims=True)
    real = (share > LARGE_SHARE) | (sigma[:, :1] > resolution(matrix))  # rounding the entries cannot have made it
    felt = (gain > floor) & (sigma[:, :1] > matrix.least_damping(norms))
    return _beyond_chance(share, count - factor.shape[1] - directions, directions, real & felt)


def _sampled_rows(run: Run, factorization: Factorization, null_space: NullSpace) -> int:
    """0 unless they cost little, or A is ill-conditioned apart from its null space, as raw polynomials are."""
    matrix, count = run.matrix, 2 * run.matrix.n + _SPARE_ROWS
    suspect = np.max(factorization.bound.conditioning.amplification) > ILL_CONDITIONED**2
    worth = suspect or matrix.systems * count * matrix.n <= _CHEAP_ENTRIES
    tall = not null_space.spans_rows and factorization.bound.factor is not None and matrix.m > matrix.n
    return count * (worth and tall and matrix.rcond is None)


def allow_for_dropped(run: Run, factorization: Factorization, seed: int) -> None:
    null_space, dropped, rank = factorization.null_space, factorization.dropped, factorization.rank
    if not isinstance(null_space, NullSpace) or null_space.basis is None or rank is None or rank.min() < 0:
        return
    small = precise.suits(run.rhs) and rank.min() < run.matrix.m
    sampled = 0 if small else _sampled_rows(run, factorization, null_space)
    if not (small or dropped or sampled):
        return
    now, chosen = run.evaluate(), run.matrix.rcond is not None
    size = run.space.later(lambda: (factorization.bound.size(run.x),))
    by_gradient = _by_gradient(run, factorization, dropped) if dropped else None
    by_rows = _by_rows(run, factorization, _null_vectors(run, factorization, null_space, seed)) if small else None
    floor = NEGLIGIBLE * np.maximum(run.rhs.eps, dropped.cut if dropped else 0) * (size()[0] + run.rhs.b_norm)
    resolved = unresolved = np.zeros(run.error.shape)
    needed = np.zeros(run.error.shape, bool)
    if dropped and by_gradient:
        resolved = by_gradient.most
        needed = _needed(run, by_gradient, rank, LARGE_SHARE * dropped.by_rounding, floor)
    if by_rows:
        unresolved, needed = by_rows.most, needed | _needed(run, by_rows, rank, LARGE_SHARE, floor)
    if sampled:
        count, mine = min(sampled, run.matrix.op.m), np.zeros_like(needed)
        if count > run.matrix.n:
            mine = _needed_by_sample(
                run, factorization, _null_vectors(run, factorization, null_space, seed), count, floor
            )
        found = np.any(run.matrix.group.share(mine), axis=0)
        unresolved, needed = found * now.objective, needed | found

    by_residual = np.maximum(run.error, run.residual_bound(now.objective))
    run.error = np.fmin(np.maximum(run.error, resolved), by_residual)
    if not chosen:
        run.converged = run.converged & (~needed if run.tol is None else run.error <= run.goal)
        run.converged &= ~needed | (by_residual <= run.goal)
        run.rank_in_doubt |= bool((~run.converged & (needed | (resolved > 0))).any())
    # tol refers to the solution in which singular values at the level of double rounding are zero.
    covered = np.fmin(run.error + unresolved, by_residual)
    run.error = np.where(run.converged & (covered > run.goal), run.error, covered) if run.tol else covered
