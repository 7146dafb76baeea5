"""RKA as a building block of `solve`: averaged steps on the problem itself, or on the equations for a correction.

The *mean step* is the matrix that an iteration applies to the error on average, and s_min is its least eigenvalue.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._monitor import Monitor
from ..backends.base import Array, Host, Keep, spans
from ..backends.interface import Step
from ..backends.linalg import norm, power_of_two, times
from . import iteration
from .choice_of_q import best_q, overhead_in_rows
from .momentum import Accelerated, alpha_and_beta, contraction
from .sampling import Distribution, Stream, filling_q, generator, key, longest_chunk
from .spectrum import Spectrum, ritz_values, stable_alpha

#: With one column this much larger than most, RKA without column scaling is not worth trying.
_UNEVEN = 30
#: In a sparse sample a column has about one entry, so columns may differ by this factor more through chance alone.
_SCATTER = 10
#: The number of rows that are sampled to show the sizes of rows and columns.
_MEASURED_ROWS = 256
#: That sample is dense, so a wide A gives fewer rows, with about this many entries in all.
_MEASURED_ENTRIES = 1 << 18
#: However wide A is, that sample has this many rows.
_FEWEST_MEASURED_ROWS = 16
#: The least default q without momentum.
_LEAST_Q = 256
#: The spectrum is estimated from at least this many rows.
_FEWEST_SPECTRUM_ROWS = 512
#: About this many sampled rows are multiplied by each other, to estimate the effective rank.
_PAIRED_ROWS = 48
#: To fill a device, an iteration takes up to this share of the rows.
_LARGEST_SHARE = 1 / 128
#: The Lanczos steps that estimate the extreme eigenvalues of the mean step.
_LANCZOS_STEPS = 6
#: The largest Ritz value is raised by this factor, since so few steps do not quite reach the eigenvalue.
_LANCZOS_MARGIN = 1.1
#: Momentum has to promise this speed-up, since the promise leaves out the noise of the draws and the choosing of β.
_LEAST_SPEED_UP = 1.5


@dataclass
class Engine:
    """A tuned RKA iteration on one system, which `solve` runs in rounds."""

    monitor: Monitor
    distribution: Distribution
    #: The step to repeat. It has no right-hand side: `fit` and `correct` each supply their own.
    step: Step
    q: int
    #: The relaxation in the paper's scaling, for the `Result`. The iteration takes its gain from `step`.
    alpha: Host
    #: The key of the random stream. Each call goes on in it where the last one ended.
    key: int
    #: None for RKA without momentum.
    accelerated: Accelerated | None = None
    _drawn: int = field(default=0, init=False)

    def passes(self, iterations: int) -> float:
        """Return the rows that so many iterations read, as a multiple of m."""
        return iterations * self.q / self.monitor.matrix.m

    def fit(self, x: Array, iterations: int, burn_in: int) -> Array:
        """Iterate on Ax = b, and return the mean of the iterates after `burn_in`."""
        self.monitor.enter(iteration.stage(self.accelerated is not None))
        return self._run(x, replace(self.step, b=self.monitor.rhs.b), iterations, burn_in)

    def correct(self, gradient: Array, start: Array, iterations: int, burn_in: int) -> Array:
        """Iterate on AᴴA d = gradient, and return the mean of the iterates after `burn_in`.

        That system is consistent, so the noise in b does not limit the accuracy of d. The step's weights have to make
        Σ weights_i A_iᴴA_i over q draws an estimate of q AᴴA, which those of `uniform_engine` do not.
        """
        self.monitor.enter("rka epochs")
        return self._run(start, replace(self.step, forcing=self.q * gradient), iterations, burn_in)

    def _run(self, x: Array, step: Step, iterations: int, burn_in: int) -> Array:
        """Repeat `step` from x on fresh draws, and return the mean of the iterates after `burn_in`."""
        monitor, matrix = self.monitor, self.monitor.matrix
        monitor.q, monitor.alpha = self.q, self.alpha
        method = self.accelerated.run if self.accelerated else partial(iteration.run, matrix)
        total = matrix.space.xp.zeros_like(x)
        for span in spans(iterations, longest_chunk(matrix, x.shape, self.q)):
            count = (span.stop - span.start) * self.q
            rows = self.distribution.draw(matrix, self.key, len(x), self._drawn, count)
            self._drawn += count
            draws = rows.reshape(len(x), -1, self.q)
            x, tail_sum, *_ = method(x, draws, step, Keep(burn_in).within(span))
            total += tail_sum
        monitor.iterations += iterations
        return total / (iterations - burn_in)


def _effective_rank_terms(rows: Array) -> Array:
    """Estimate (Σ σ²)² and Σ σ⁴, up to a common factor, from the products of pairs of rows.

    Their ratio is the effective rank, which is n if all singular values σ are alike.
    """
    rows = rows[:: max(len(rows) // _PAIRED_ROWS, 1)]
    if not len(rows):
        return np.zeros(2)
    products = abs(times(rows[None], rows[None].conj())[0])
    off_diagonal = 1 - np.identity(len(rows), like=rows)
    squares = products.diagonal()
    return np.stack([(squares * squares[:, None] * off_diagonal).sum(), (products * products * off_diagonal).sum()])


def _time_per_e_fold(monitor: Monitor, q: int, alpha: Host, beta: Host | float, s_min: Host) -> float:
    """Return the time, counted in rows, for the error to fall by a factor of e. It is infinite if s_min is zero."""
    overhead = overhead_in_rows(monitor.matrix, 1, monitor.rhs.shape[1], bool(np.any(beta)))
    rate = -np.log(contraction(alpha, beta, s_min)).item()
    return (q + overhead) / rate if rate > 0 else np.inf


def uniform_engine(monitor: Monitor, given_q: int | None, seed: int, least_rank: float) -> Engine | None:
    """Return Algorithm 1 tuned on a sample, with momentum if that is quicker; or None if the sample gives no hope.

    Draws are uniform and each row's weight goes with ‖A_i‖², so the row norms cancel and A needs no scan first.
    Progress goes with the effective rank of A, which has to be at least `least_rank`.
    """
    matrix = monitor.matrix
    m, n, group, space = matrix.m, matrix.n, matrix.group, matrix.space
    usual_q = max(_LEAST_Q, 2 * n if group.distributed else n // 2)
    q = given_q or filling_q(matrix, usual_q, _LARGEST_SHARE * m)

    # Measure the rows and the columns on a small sample. The figures reach the host together with the Ritz values.
    count = max(_FEWEST_MEASURED_ROWS, min(_MEASURED_ROWS, _MEASURED_ENTRIES // n))
    measured = matrix.subset(key(seed, Stream.MEASURED_ROWS), count)
    rows = matrix.gather(measured)[0]
    peaks = group.max(abs(rows).max(axis=0) if len(rows) else np.zeros(n))
    scale = 1 / power_of_two(peaks.max())  # keeps the squares of the entries in range
    squares = norm(rows * scale) ** 2 if len(rows) else np.zeros(1)
    fetch_sizes = space.later(lambda: (peaks, squares.max(keepdims=True), squares.sum(keepdims=True)))
    fetch_rank_terms = space.later(lambda: (_effective_rank_terms(rows * scale),))

    # Estimate the spectrum on a larger sample.
    sample = matrix.subset(key(seed, Stream.SPECTRUM), max(_FEWEST_SPECTRUM_ROWS, min(4 * q, 2 * n)))
    placed = matrix.place(sample[None])
    ridge = (float(matrix.damp[0]) * scale) ** 2 / m

    def mean_step(v: Array) -> Array:
        """Estimate (AᴴA + damp²) v / m from the sample, for the scaled A. A sweep with no b gives −AᴴA v."""
        return ridge * v - scale * matrix.sweep(scale * v, None, matrix.weights, placed).gradient / len(sample)

    start = generator(seed, Stream.SPECTRUM).standard_normal((1, 1, n)).astype(matrix.op.work)
    fetch_ritz_values = ritz_values(space, mean_step, start, _LANCZOS_STEPS)

    # Give up if the columns are uneven, if the rows are zero or not finite, or if the effective rank is too low.
    column_peaks, heaviest, total = fetch_sizes()  # the largest and the sum of the squared row norms come last
    if matrix.sparse and column_peaks.any():
        usual_peak = _SCATTER * np.median(column_peaks[column_peaks > 0])
    else:
        usual_peak = np.median(column_peaks)
    if column_peaks.max() > _UNEVEN * usual_peak > 0:
        return None
    heaviest = group.max(heaviest)
    if not 0 < heaviest[0] < np.inf:
        return None
    if least_rank:
        effective_rank = np.divide(*group.sum(*fetch_rank_terms())[0])
        if effective_rank < least_rank:
            return None

    low, high = fetch_ritz_values()
    mean_square = group.sum(total)[0] / len(measured)
    spectrum = Spectrum.of(low, high, _LANCZOS_MARGIN * high, heaviest, mean_square, n, len(sample))
    distribution = Distribution(matrix)
    gain = stable_alpha(q, spectrum)  # α for steps that are not divided by the rows' squared norms

    # Take momentum, with its own q, if it promises to be clearly quicker.
    momentum_q = given_q or best_q(matrix, spectrum, 1, monitor.rhs.shape[1], momentum=True)
    with_momentum = _time_per_e_fold(
        monitor, momentum_q, *alpha_and_beta(momentum_q, spectrum, spectrum.least), spectrum.least
    )
    without_momentum = _time_per_e_fold(monitor, q, gain, 0.0, spectrum.least)
    accelerated = None
    if _LEAST_SPEED_UP * with_momentum < without_momentum:
        accelerated = Accelerated(matrix, spectrum, momentum_q, distribution, seed)
        q, gain = momentum_q, accelerated.alpha

    host_scale = np.full((1, 1), 1 / power_of_two(column_peaks.max()))
    step = Step(None, matrix.weights, gain / q, host_scale, matrix.damp * np.sqrt(q / m))
    alpha = gain[0] * mean_square  # in the paper's scaling
    return Engine(monitor, distribution, step, q, alpha, key(seed, Stream.ROWS), accelerated)
