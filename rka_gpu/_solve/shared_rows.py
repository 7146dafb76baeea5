"""Least squares for many targets with their own weights or damping, on one small A.

Each target gets a Cholesky factor in the basis of a `Design`. That settles those whose weights leave A well
conditioned. No rank is decided here: any doubt leaves a target to the core.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from .._kaczmarz.sampling import Stream, generator
from .._monitor import CODE, Monitor
from .._result import Status
from .._solution import ALL, Solution
from ..backends.base import SAFE, Array, Host, spans
from ..backends.linalg import EPS, column_inner, ratio
from .block import Block, in_parts
from .costs import PROBES
from .design import Design, design_of
from .error_bound import Conditioning
from .rank.cut import least_proved
from .rank.graded import LIGHT

#: The steps from the true residual that a Gram matrix of each precision needs.
_STEPS: dict[type, int] = {np.float64: 1, np.float32: 2}
#: A step moves about this many arrays with an entry for each row.
_ARRAYS_A_STEP = 8
#: Three random vectors understate a norm by this factor with a probability of 10⁻⁶.
_UNDERSTATED = 100
#: A pivot is at least this share of its diagonal entry, which a settled target is far above.
_FLOOR = 1e-14
#: The bound holds only while a step surely leaves less than this share of the error.
_MOST_DEFECT = 0.25


def least_squares(block: Block, monitor: Monitor) -> Solution | None:
    """Fit the targets of one system, if they suit a design. Those that it does not settle have not converged."""
    if block.box is not None or (design := design_of(block, monitor)) is None:
        return None
    return fit(design, block, monitor)


def fit(design: Design, block: Block, monitor: Monitor) -> Solution:
    """`least_squares` with a design that is at hand. What single precision does not settle is fitted in double."""
    monitor.enter("weighted grams")
    count, wave = block.shape[2], partial(_wave, design)
    waves = ((ALL, span) for span in design.waves(count))
    affords_both = monitor.affords(_passes(np.float32) + _passes(np.float64))
    if not (affords_both and _single_precision_pays(design, block)):
        return in_parts(block, monitor, waves, partial(wave, np.float64))
    found = in_parts(block, monitor, waves, partial(wave, np.float32))
    rest = np.flatnonzero(~found.converged[0])
    again = ((ALL, rest[span]) for span in design.waves(len(rest)))
    return in_parts(block, monitor, again, partial(wave, np.float64), found)


def _passes(precision: type) -> int:
    """A fit reads the rows for its Gram matrix and its first gradient, and twice for each step."""
    return 2 + 2 * _STEPS[precision]


def _single_precision_pays(design: Design, block: Block) -> bool:
    """Whether Gram matrices in single precision save a target more time than its second step and the conversions."""
    if block.targets_share_weights:
        return False
    speeds, m, rank = design.space.speeds(), len(design.rows), design.basis.shape[1]
    saved = m * rank**2 * (1 / speeds.double - 1 / speeds.single)
    two_products, converting = 4 * m * rank / speeds.double, 16 * rank**2 / speeds.bytes
    return saved > two_products + converting + 8 * m * _ARRAYS_A_STEP / speeds.bytes


class _Tile(NamedTuple):
    """The fits of some targets. All but x are sums of squares."""

    x: Array
    trace: Array  # of the Gram matrix
    inverse_trace: Array  # an estimate, from random vectors
    inverse_squares: Array  # ‖G⁻¹‖_F² for the Gram matrix G, from the same vectors
    b: Array
    residual: Array
    measure: Array  # of the last step
    size: Array  # of x


def _tile(design: Design, precision: type, probes: Array, block: Block) -> _Tile:
    """Cholesky's solution of the normal equations, and then steps from the true residual."""
    space, rows, b = design.space, design.rows, design.space.cast(block.b[0], float)
    weights = space.xp.ones((len(b), 1)) if block.weights is None else block.weights[0]
    ridge = space.put((block.damp[0] * design.scale) ** 2) if block.damp.any() else None
    grams, weighted = design.grams(weights, ridge, precision), weights * b
    grams = space.put(np.broadcast_to(grams, (len(grams), b.shape[1])))
    diagonals, b_squares = design.diagonals(grams), column_inner(weighted, b)
    factors = space.factor_packed(grams, _FLOOR)
    x = design.step(factors, rows.T @ weighted)[0]
    for _ in range(_STEPS[precision]):
        residuals = rows @ x
        np.subtract(b, residuals, out=residuals)
        np.multiply(weights, residuals, out=weighted)
        gradient = rows.T @ weighted if ridge is None else rows.T @ weighted - ridge * x
        step, measure = design.step(factors, gradient)
        x += step
    probed, squares = space.substitute(factors, np.broadcast_to(probes, (*probes.shape[:2], b.shape[1])))
    inverse_trace = np.where(diagonals.all(axis=0), squares.mean(axis=0), np.inf)  # the factor passes over a zero pivot
    trace, residual = diagonals.sum(axis=0), column_inner(weighted, residuals)
    inverse_squares = np.square(probed).sum(axis=1).mean(axis=0)
    return _Tile(x, trace, inverse_trace, inverse_squares, b_squares, residual, measure, column_inner(x, x))


def _errors(design: Design, precision: type, block: Block, fits: _Tile) -> tuple[Host, Host]:
    """From the figures of some fits, on the host: bounds on ‖A(x − x*)‖ / ‖b‖, and whether the fits are settled.

    The error has three parts. A step with the computed factor leaves a share `defect` of the error before it, which is
    about the step's length. Rounding hides some error from any gradient. And x is rounded to the caller's dtype.
    """
    m, (n, rank), eps = block.matrix.m, design.basis.shape, np.finfo(block.dtype).eps
    b_norm, residual, last_step = np.sqrt(fits.b), np.sqrt(fits.residual), np.sqrt(fits.measure)

    # The trace bounds the largest eigenvalue, so these overstate ‖A‖ ‖x‖ and the condition numbers.
    terms = np.sqrt(fits.trace) * np.sqrt(fits.size)
    condition_in_basis = np.sqrt(fits.trace) * np.sqrt(fits.inverse_trace)
    condition = condition_in_basis * design.amplification

    # An entry of G is off by up to √m eps of a typical diagonal one, and G⁻¹ magnifies that.
    of_gram = np.finfo(precision).eps * np.sqrt(m) * fits.trace / rank * np.sqrt(fits.inverse_squares)
    defect = of_gram + EPS * condition
    most_defect = _UNDERSTATED * defect

    penalty = np.where(block.damp[0].any(axis=0), np.fmin(terms, b_norm), 0)
    _, hidden = Conditioning(m, n, condition, 1.0).hidden(terms, b_norm, np.hypot(residual, penalty))
    error = ratio(hidden + most_defect * last_step + (eps * terms if eps > EPS else 0), b_norm)

    full_rank = (condition_in_basis * LIGHT < 1) & (condition * least_proved(block.matrix) < 1)
    accurate = (defect * last_step <= EPS * (terms + b_norm)) & (error <= (block.tol or np.inf))
    # Products that underflow in that precision must not add up to an eps of the trace.
    in_range = fits.trace > m * rank * np.finfo(precision).tiny / EPS
    return error, full_rank & accurate & in_range & (most_defect < _MOST_DEFECT)


def _wave(design: Design, precision: type, block: Block, monitor: Monitor) -> Solution:
    """The fits of a few tiles, which threads share."""
    space, count, rank = design.space, block.shape[2], design.basis.shape[1]
    probes = space.put(generator(block.kept.seed, Stream.PROBE).standard_normal((PROBES, rank, 1)))
    parts = [block.part(ALL, span) for span in spans(count, design.tile)]
    tiles = space.each(partial(_tile, design, precision, probes), parts)
    scaled, *squares = tiles[0] if len(tiles) == 1 else (np.hstack(figures) for figures in zip(*tiles, strict=True))
    x, limits = scaled * space.put(design.scale), np.finfo(block.dtype)
    *squares, peak = space.fetch(*squares, abs(x).max(axis=0))
    fits = _Tile(scaled, *squares)
    block.matrix.passes += _passes(precision)

    error, settled = _errors(design, precision, block, fits)
    zero = np.zeros(count, bool) if fits.b.all() else ~space.get(block.b[0].any(axis=0))
    settled &= _is_safe(fits.trace) & (zero | (_is_safe(fits.b) & (peak < limits.max) & (peak > limits.tiny)))
    monitor.tell(block.places, lambda: space.get(x)[None], lambda: error[None])
    codes = np.where(settled, CODE[Status.CONVERGED], CODE[Status.PRECISION_LIMIT])
    return Solution.of(x[None], codes[None], np.sqrt(fits.residual)[None], error[None], rank)


def _is_safe(squares: Host) -> Host:
    """Whether sums of squares are far from overflow and underflow."""
    return (squares > SAFE**-2) & (squares < SAFE**2)
