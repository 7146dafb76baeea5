"""Absolute deviations and quantiles on a tall A, by the preprocessing of Portnoy and Koenker (Stat. Sci. 12(4), 1997).

A fit to a sample shows on which side of the true fit most rows lie. The loss is linear on each side, so those rows can
be replaced by their weighted mean. Only the rows near the fit remain. That smaller objective is never above the true
one, and equals it wherever no row has changed sides. So its minimiser and its proof then hold for all rows.

A *block* is the problem that is being fitted, and its *targets* are its right-hand sides.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._inputs import derived, loading
from ..._inputs.matrix import Tally
from ..._kaczmarz.sampling import Stream, key
from ..._monitor import Monitor
from ..._result import Status
from ..._solution import ALL, Solution
from ...backends.base import Array
from ...backends.linalg import ratio
from ..block import Block, Fit
from ..kept import Kept

#: Below this many rows, the second fit costs more in calls than it saves in work.
_FEWEST_ROWS = 20_000
#: Rows within about this many standard errors of the sample's fit are kept.
_STANDARD_ERRORS = 3
#: This many rows are kept for each row of the sample, at which their total is least; see `_sample_size`.
_KEPT_PER_SAMPLED = 2
#: Screening saves little if it has to fit more than this share of the rows.
_LARGEST_SHARE = 0.5
#: Rows that have changed sides join the kept ones at most this many times, before all rows are fitted after all.
_ROUNDS = 4
#: A round takes a pass over A for the means and one for the residuals, and reads the kept rows.
_PASSES_A_ROUND = 3


def _sample_size(m: int, n: int) -> int:
    """Return the size s of the sample for which the two fits have the fewest rows in all.

    The sample leaves `_STANDARD_ERRORS` m √(n / s) rows in doubt. Their sum with s is least where they number 2 s.
    """
    return int((_STANDARD_ERRORS * m * n**0.5 / _KEPT_PER_SAMPLED) ** (2 / 3))


def pays(block: Block, monitor: Monitor) -> bool:
    """Return whether to screen the block's rows. It has to be one tall, dense system on one process.

    A callback rules screening out, since that expects to hear of every step.
    """
    matrix = block.matrix
    is_one_dense_system = block.shape[0] == 1 and not (matrix.sparse or matrix.group.distributed)
    fitted = (1 + _KEPT_PER_SAMPLED) * _sample_size(matrix.m, matrix.n)
    is_tall = matrix.m >= max(_FEWEST_ROWS, fitted / _LARGEST_SHARE)
    return is_one_dense_system and is_tall and not monitor.watched and monitor.affords(_PASSES_A_ROUND * (_ROUNDS + 1))


def _on_rows(fit: Fit, block: Block, monitor: Monitor, A: Array, b: Array, weights: Array) -> Solution:
    """Fit the block's one target to the given A, b and weights. Those rows are few, so their passes do not count."""
    matrix = derived.in_place_of(block.matrix, loading.of_operator(block.matrix.space.operator(A), block.matrix.group))
    matrix = matrix.counting(Tally())
    own = Monitor(monitor.layout, matrix, monitor.started, time_limit=monitor.time_limit)
    rows = {"b": b[None, :, None], "weights": weights[None, :, None]}
    found = fit(replace(block, matrix=matrix, kept=Kept(block.kept.seed), places=None, **rows), own)
    monitor.iterations += own.iterations
    for stage in own.stages:
        monitor.enter(stage)
    return found


def _of_one_target(fit: Fit, block: Block, monitor: Monitor) -> Solution | None:
    """Return the proved fit of the block's one target, or None if screening fails and all rows have to be fitted."""
    matrix, xp = block.matrix, block.matrix.xp
    b = block.b[0, :, 0]
    weights = xp.ones(matrix.m) if block.weights is None else block.weights[0, :, 0]

    # Fit a sample. A row's side is +1 if it lies well above that fit, −1 if well below, and 0 if it is to be kept.
    size = _sample_size(matrix.m, matrix.n)
    sample = matrix.subset(key(block.kept.seed, Stream.SAMPLE), size)
    rows = matrix.gather(sample)
    if not np.isfinite(rows).all() or not weights[sample].any():
        return None
    first = _on_rows(fit, block, monitor, rows, b[sample], weights[sample] * (matrix.m / size))
    residuals = b - matrix.times(first.x)[0, :, 0]
    if not np.isfinite(residuals).all():
        return None
    distances = matrix.space.get(abs(residuals[sample][weights[sample] > 0]))
    band = np.quantile(distances, _KEPT_PER_SAMPLED * size / matrix.m)
    sides = np.sign(residuals) * (abs(residuals) > band) * (weights > 0)

    for _ in range(_ROUNDS):
        kept = np.flatnonzero((sides == 0) & (weights > 0))
        if len(kept) > _LARGEST_SHARE * matrix.m:
            break
        # Each side becomes one row: its weighted mean, with its total weight.
        shares = np.stack([sides > 0, sides < 0], axis=1) * weights[:, None]
        totals = shares.sum(axis=0)
        shares = ratio(shares, totals)
        # At x = 0, a sweep's gradient is Aᵀ times its right-hand sides.
        means = matrix.sweep(xp.zeros((1, 2, matrix.n)), shares[None], None).gradient
        A = np.concatenate([matrix.gather(kept), means], axis=1)
        found = _on_rows(fit, block, monitor, A, np.append(b[kept], b @ shares), np.append(weights[kept], totals))
        if not found.converged.all():
            break
        crossed = sides * (b - matrix.times(found.x)[0, :, 0]) < 0
        if not crossed.any():
            return found
        sides = sides * ~crossed
    return None


def fit(of_rows: Fit, block: Block, monitor: Monitor) -> Solution:
    """Run the fit `of_rows` on the screened rows of each target, or on all rows where screening fails.

    The block has to be in double precision.
    """
    monitor.enter("screening")
    found, left = block.blank(Status.PASS_LIMIT), []
    for target in monitor.slowest_of(range(block.shape[2])):
        one = slice(target, target + 1)
        monitor.check()
        proved = None if monitor.halted else _of_one_target(of_rows, block.part(ALL, one), monitor)
        if proved:
            found.put(block.matrix.space, ALL, one, proved)
        else:
            left.append(target)
    if left:
        found.put(block.matrix.space, ALL, np.array(left), of_rows(block.part(ALL, np.array(left)), monitor))
    return found
