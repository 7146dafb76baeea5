"""RKA as `solve` borrows it: averaged steps on the problem itself, or on its correction."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .._monitor import Monitor
from ..backends.base import Array, Host, Keep, spans
from ..backends.interface import Step
from ..backends.linalg import norm, power_of_two, times
from . import iteration
from .choice_of_q import best_q, idle_rows
from .momentum import Accelerated, contraction, tuned
from .sampling import Distribution, Stream, filling_q, generator, key, longest_chunk
from .spectrum import Spectrum, ritz_values, stable_alpha

#: With one column this much larger than most, RKA without column scaling is not worth trying.
_UNEVEN = 30
#: The rows, and at most the entries, that show how long rows are.
_MEASURED_ROWS, _MEASURED_ENTRIES = 256, 1 << 18
#: Of those, about this many are multiplied by each other.
_PAIRED_ROWS = 48
#: To fill a device, an iteration takes up to this share of the rows.
_LARGEST_SHARE = 1 / 128
#: Lanczos steps on the mean step, and the margin for an eigenvalue that they have not quite reached.
_LANCZOS_STEPS, _LANCZOS_MARGIN = 6, 1.1
#: In a sparse sample a column has one entry or so, and those differ this many times more by chance.
_SCATTER = 10
#: Momentum has to promise this gain, since the promise leaves out the noise of the draws and the choosing of β.
_LEAST_GAIN = 1.5


@dataclass
class Engine:
    """`step` has no right-hand side. Its weights make Σ weights_i A_iᴴA_i over q draws estimate q AᴴA."""

    monitor: Monitor
    distribution: Distribution
    step: Step
    q: int
    alpha: Host
    key: int
    accelerated: Accelerated | None = None
    _drawn: int = field(default=0, init=False)

    def passes(self, iterations: int) -> float:
        return iterations * self.q / self.monitor.matrix.m

    def fit(self, x: Array, iterations: int, burn_in: int) -> Array:
        """Iterate on Ax = b, and return the mean of the iterates after `burn_in`."""
        self.monitor.enter(iteration.stage(self.accelerated is not None))
        return self._run(x, replace(self.step, b=self.monitor.rhs.b), iterations, burn_in)

    def correct(self, gradient: Array, start: Array, iterations: int, burn_in: int) -> Array:
        """Iterate on AᴴA d = gradient. That system is consistent, so noise in b sets no horizon."""
        self.monitor.enter("rka epochs")
        return self._run(start, replace(self.step, forcing=self.q * gradient), iterations, burn_in)

    def _run(self, x: Array, step: Step, iterations: int, burn_in: int) -> Array:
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


def _pair_sums(rows: Array) -> Array:
    """Estimates of (Σ σ²)² and Σ σ⁴, from the products of pairs of rows. Their ratio is n if all σ are alike."""
    rows = rows[:: max(len(rows) // _PAIRED_ROWS, 1)]
    if not len(rows):
        return np.zeros(2)
    products = abs(times(rows[None], rows[None].conj())[0])
    apart, lengths = 1 - np.identity(len(rows), like=rows), products.diagonal()
    return np.stack([(lengths * lengths[:, None] * apart).sum(), (products * products * apart).sum()])


def _rows_a_digit(monitor: Monitor, q: int, alpha: Host, beta: Host | float, s_min: Host) -> float:
    """The time in which the error should fall by a factor of e, in rows. It is infinite if s_min is zero."""
    idle = idle_rows(monitor.matrix, 1, monitor.rhs.shape[1], bool(np.any(beta)))
    rate = -np.log(contraction(alpha, beta, s_min)).item()
    return (q + idle) / rate if rate > 0 else np.inf


def uniform_engine(monitor: Monitor, given_q: int | None, seed: int, least_rank: float) -> Engine | None:
    """Algorithm 1, tuned on a sample, and with momentum if that is cheaper; None if the sample gives no hope.

    Draws are uniform and the weights are coupled, so the row norms cancel and A needs no scan first. Its progress
    goes with the effective rank of A, which has to be at least `least_rank`.
    """
    matrix, (m, n) = monitor.matrix, (monitor.matrix.m, monitor.matrix.n)
    group, space = matrix.group, matrix.space
    q = given_q or filling_q(matrix, max(256, 2 * n if group.distributed else n // 2), _LARGEST_SHARE * m)
    few = matrix.subset(key(seed, Stream.MEASURED_ROWS), max(16, min(_MEASURED_ROWS, _MEASURED_ENTRIES // n)))
    rows = matrix.gather(few)[0]
    sizes = group.max(abs(rows).max(axis=0) if len(rows) else np.zeros(n))
    unit = 1 / power_of_two(sizes.max())
    squares = norm(rows * unit) ** 2 if len(rows) else np.zeros(1)
    look = space.later(lambda: (sizes, squares.max(keepdims=True), squares.sum(keepdims=True)))
    pairs = space.later(lambda: (_pair_sums(rows * unit),))

    sample = matrix.subset(key(seed, Stream.SPECTRUM), max(512, min(4 * q, 2 * n)))
    placed, ridge = matrix.place(sample[None]), (float(matrix.damp[0]) * unit) ** 2 / m

    def mean_step(v: Array) -> Array:
        """(AᴴA + damp²) v / m, for the scaled A."""
        return ridge * v - unit * matrix.sweep(unit * v, None, matrix.weights, placed).gradient / len(sample)

    start = generator(seed, Stream.SPECTRUM).standard_normal((1, 1, n)).astype(matrix.op.work)
    ritz = ritz_values(space, mean_step, start, _LANCZOS_STEPS)

    peaks, heaviest, total = look()
    usual = _SCATTER * np.median(peaks[peaks > 0]) if matrix.sparse and peaks.any() else np.median(peaks)
    if peaks.max() > _UNEVEN * usual > 0:
        return None
    heaviest = group.max(heaviest)
    if not 0 < heaviest[0] < np.inf or (least_rank and np.divide(*group.sum(*pairs())[0]) < least_rank):
        return None
    (low, high), mean_square = ritz(), group.sum(total)[0] / len(few)
    spectrum = Spectrum.of(low, high, _LANCZOS_MARGIN * high, heaviest, mean_square, n, len(sample))
    distribution, gain, accelerated = Distribution(matrix), stable_alpha(q, spectrum), None

    lanes = given_q or best_q(matrix, spectrum, 1, monitor.rhs.shape[1], momentum=True)
    coasting = _rows_a_digit(monitor, lanes, *tuned(lanes, spectrum, spectrum.least), spectrum.least)
    if _LEAST_GAIN * coasting < _rows_a_digit(monitor, q, gain, 0.0, spectrum.least):
        accelerated = Accelerated(matrix, spectrum, lanes, distribution, seed)
        q, gain = lanes, accelerated.alpha
    scale = np.full((1, 1), 1 / power_of_two(peaks.max()))
    step = Step(None, matrix.weights, gain / q, scale, matrix.damp * np.sqrt(q / m))
    alpha = gain[0] * mean_square  # in the paper's scaling
    return Engine(monitor, distribution, step, q, alpha, key(seed, Stream.ROWS), accelerated)
