"""Least squares for many targets (columns of b) with their own weights or damping, on one small A.

A `Design` has a basis in which the unweighted A is well conditioned. Each target gets a Cholesky factor of its Gram
matrix G in that basis. One step of iterative refinement follows, or two if G is in single precision. Three random
vectors estimate the conditioning for the error bound. That *settles* (solves and proves) the targets whose weights
leave A well conditioned. No rank is decided here: any doubt leaves a target to `core.py`.

A *tile* is the targets that one thread or launch works on, and a *wave* is the tiles between two checks of the limits.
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
from .rank.cut import safe_singular_value
from .rank.graded import LIGHT

#: The steps from the true residual that a Gram matrix of each precision needs.
_STEPS: dict[type, int] = {np.float64: 1, np.float32: 2}
#: A step moves about this many arrays with an entry for each row.
_ARRAYS_PER_STEP = 8
#: Three random vectors understate a norm by this factor with a probability of 10⁻⁶.
_MAX_UNDERESTIMATE = 100
#: A pivot is raised to this share of its diagonal entry. Those of a settled target are far above it.
_PIVOT_FLOOR = 1e-14
#: The bound holds only while a step surely leaves less than this share of the error.
_MAX_DEFECT = 0.25


def least_squares(block: Block, monitor: Monitor) -> Solution | None:
    """Fit the targets of one system, or return None if they do not suit a design. Unsettled ones do not converge."""
    design = design_of(block, monitor) if block.box is None else None
    return None if design is None else fit(design, block, monitor)


def fit(design: Design, block: Block, monitor: Monitor) -> Solution:
    """Fit the targets with a given design. Those that single precision does not settle are fitted again in double."""
    monitor.enter("weighted grams")
    in_single = partial(_fit_wave, design, np.float32)
    in_double = partial(_fit_wave, design, np.float64)
    waves = ((ALL, span) for span in design.waves(block.shape[2]))
    affords_both = monitor.affords(_passes(np.float32) + _passes(np.float64))
    if not (affords_both and _single_precision_pays(design, block)):
        return in_parts(block, monitor, waves, in_double)
    found = in_parts(block, monitor, waves, in_single)
    rest = np.flatnonzero(~found.converged[0])
    again = ((ALL, rest[span]) for span in design.waves(len(rest)))
    return in_parts(block, monitor, again, in_double, found)


def _passes(precision: type) -> int:
    """Return the reads of A in a fit: one for the Gram matrix, one for the first gradient, and two for each step."""
    return 2 + 2 * _STEPS[precision]


def _single_precision_pays(design: Design, block: Block) -> bool:
    """Return whether a Gram matrix in single precision saves more time than a second step and the conversions take."""
    if block.targets_share_weights:
        return False
    speeds = design.space.speeds()
    m, rank = len(design.rows), design.basis.shape[1]
    # These are seconds for one target. `speeds` has flops and bytes a second, and a double has 8 bytes.
    saved = m * rank**2 * (1 / speeds.double - 1 / speeds.single)
    two_products = 4 * m * rank / speeds.double
    converting = 16 * rank**2 / speeds.bytes
    moving = 8 * m * _ARRAYS_PER_STEP / speeds.bytes
    return saved > two_products + converting + moving


class _TileFits(NamedTuple):
    """The fits of some targets, and the figures that judge them. Each figure is a sum of squares."""

    x: Array
    trace: Array  # of the Gram matrix G
    inverse_trace: Array  # an estimate of the trace of G⁻¹, from random vectors
    inverse_squares: Array  # an estimate of ‖G⁻¹‖_F², from the same vectors
    b: Array  # ‖b‖², weighted
    residual: Array  # ‖b − Ax‖² before the last step, weighted
    measure: Array  # the squared length of the last step, in the norm of G
    size: Array  # ‖x‖²


def _fit_tile(design: Design, precision: type, probes: Array, block: Block) -> _TileFits:
    """Solve the normal equations of a tile of targets by Cholesky factors, and refine x from the true residual."""
    space, rows = design.space, design.rows
    b = space.cast(block.b[0], float)
    weights = space.xp.ones((len(b), 1)) if block.weights is None else block.weights[0]
    ridge = space.put((block.damp[0] * design.scale) ** 2) if block.damp.any() else None
    grams = design.grams(weights, ridge, precision)
    weighted = weights * b
    grams = space.put(np.broadcast_to(grams, (len(grams), b.shape[1])))
    diagonals = design.diagonals(grams)
    b_squares = column_inner(weighted, b)
    factors = space.factor_packed(grams, _PIVOT_FLOOR)

    x = design.step(factors, rows.T @ weighted)[0]
    for _ in range(_STEPS[precision]):
        residuals = rows @ x  # the next two lines work in place, to stay in cache
        np.subtract(b, residuals, out=residuals)
        np.multiply(weights, residuals, out=weighted)
        gradient = rows.T @ weighted if ridge is None else rows.T @ weighted - ridge * x
        step, measure = design.step(factors, gradient)
        x += step

    probed, squares = space.substitute(factors, np.broadcast_to(probes, (*probes.shape[:2], b.shape[1])))
    inverse_trace = np.where(diagonals.all(axis=0), squares.mean(axis=0), np.inf)  # the factor passes over a zero pivot
    trace = diagonals.sum(axis=0)
    residual = column_inner(weighted, residuals)
    inverse_squares = np.square(probed).sum(axis=1).mean(axis=0)
    return _TileFits(x, trace, inverse_trace, inverse_squares, b_squares, residual, measure, column_inner(x, x))


def _error_bounds(design: Design, precision: type, block: Block, fits: _TileFits) -> tuple[Host, Host]:
    """Return bounds on ‖A(x − x*)‖ / ‖b‖, and whether the fits are settled, from their figures on the host.

    The error has three parts. A step with the computed factor leaves a share `defect` of the error before it, which is
    about the step's length. Rounding hides some error from any gradient. And x is rounded to the caller's dtype.
    """
    m = block.matrix.m
    n, rank = design.basis.shape
    eps = np.finfo(block.dtype).eps
    b_norm, residual, last_step = np.sqrt(fits.b), np.sqrt(fits.residual), np.sqrt(fits.measure)

    # The trace bounds the largest eigenvalue, so these overstate ‖A‖ ‖x‖ and the condition numbers.
    terms = np.sqrt(fits.trace) * np.sqrt(fits.size)
    condition_in_basis = np.sqrt(fits.trace) * np.sqrt(fits.inverse_trace)
    condition = condition_in_basis * design.amplification

    # An entry of G is off by up to √m eps of a typical diagonal one, and G⁻¹ magnifies that.
    of_gram = np.finfo(precision).eps * np.sqrt(m) * fits.trace / rank * np.sqrt(fits.inverse_squares)
    defect = of_gram + EPS * condition
    worst_defect = _MAX_UNDERESTIMATE * defect

    # The damping's rows add ‖damp ∘ x‖ to the residual. The lesser of `terms` and ‖b‖ stands for it.
    penalty = np.where(block.damp[0].any(axis=0), np.fmin(terms, b_norm), 0)
    conditioning = Conditioning(m, n, amplification=condition, slack=1.0)
    _, hidden = conditioning.hidden(terms, b_norm, np.hypot(residual, penalty))
    rounding_of_x = eps * terms if eps > EPS else 0
    error = ratio(hidden + worst_defect * last_step + rounding_of_x, b_norm)

    full_rank = (condition_in_basis * LIGHT < 1) & (condition * safe_singular_value(block.matrix) < 1)
    accurate = (defect * last_step <= EPS * (terms + b_norm)) & (error <= (block.tol or np.inf))
    # Products that underflow in that precision must not add up to an eps of the trace.
    in_range = fits.trace > m * rank * np.finfo(precision).tiny / EPS
    return error, full_rank & accurate & in_range & (worst_defect < _MAX_DEFECT)


def _fit_wave(design: Design, precision: type, block: Block, monitor: Monitor) -> Solution:
    """Fit and judge a wave of targets, whose tiles the threads share."""
    space, count, rank = design.space, block.shape[2], design.basis.shape[1]
    probes = space.put(generator(block.kept.seed, Stream.PROBE).standard_normal((PROBES, rank, 1)))
    parts = [block.part(ALL, span) for span in spans(count, design.tile)]
    tiles = space.each(partial(_fit_tile, design, precision, probes), parts)
    joined = tiles[0] if len(tiles) == 1 else (np.hstack(figures) for figures in zip(*tiles, strict=True))
    scaled, *squares = joined  # the fields of `_TileFits`, whose x is in the design's units
    x = scaled * space.put(design.scale)
    *squares, peak = space.fetch(*squares, abs(x).max(axis=0))
    fits = _TileFits(scaled, *squares)
    block.matrix.passes += _passes(precision)

    error, settled = _error_bounds(design, precision, block, fits)
    # A ‖b‖² of zero may have underflowed, so b itself is then looked at.
    b_is_zero = np.zeros(count, bool) if fits.b.all() else ~space.get(block.b[0].any(axis=0))
    limits = np.finfo(block.dtype)
    in_range = _is_safe(fits.b) & (peak < limits.max) & (peak > limits.tiny)
    settled &= _is_safe(fits.trace) & (b_is_zero | in_range)
    monitor.tell(block.places, lambda: space.get(x)[None], lambda: error[None])
    codes = np.where(settled, CODE[Status.CONVERGED], CODE[Status.PRECISION_LIMIT])
    return Solution.of(x[None], codes[None], np.sqrt(fits.residual)[None], error[None], rank)


def _is_safe(squares: Host) -> Host:
    """Return where sums of squares are far from overflow and underflow."""
    return (squares > SAFE**-2) & (squares < SAFE**2)
