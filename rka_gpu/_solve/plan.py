"""Which stages run, and in what order. Each is paid for only when the ones before it fall short."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from .._kaczmarz.engine import Engine
from ..backends.base import NARROW
from . import precise
from .attempt import Attempt
from .directions import Directions, epoch_contraction, epoch_rows
from .factor import Factor, factor_flops, factorize, sketch_height
from .leverage import estimate_leverage, leverage_engine
from .pilot import pilot_gauge, pilot_rows
from .plain import run_plain, uniform_engine
from .refine import refine
from .setup import Setup
from .unfactored import refine_unproved, refine_with_probe

#: Smaller matrices are factored in less time than it takes to set up sampling.
_SMALL_ENTRIES = 1 << 16
#: A sparse matrix whose factor costs less than this is factored at once.
_CHEAP_FLOPS = 4e9
#: About what the preconditioned stage costs, in passes, apart from the factorisation itself.
_PRECONDITIONED_PASSES = 25


def run(attempt: Attempt, setup: Setup) -> None:
    matrix = attempt.matrix
    if not attempt.problem.b_norm.any():
        attempt.restart(np.zeros_like(attempt.x))
        attempt.converged = attempt.evaluate().objective == 0
        return
    attempt.monitor.check()
    flops = factor_flops(matrix)
    if setup.factor is None and (matrix.batch is None or flops == np.inf):
        _without_factor(attempt, setup, flops)
    if attempt.done or flops == np.inf:
        return
    if setup.factor is None and attempt.affords(4):
        setup.factor = factorize(matrix, setup.seed)
        attempt.monitor.check()
    if setup.factor is not None:
        _with_factor(attempt, setup, setup.factor)
    elif attempt.monitor.affords(4):
        refine_unproved(attempt, setup)


def _without_factor(attempt: Attempt, setup: Setup, flops: float) -> None:
    """Stages 1 and 2, for no longer than the factor would take."""
    matrix = attempt.matrix
    pass_flops = 20 * ((3 if matrix.sparse else 1) * matrix.entries + 200_000)
    patience = _PRECONDITIONED_PASSES + flops / pass_flops
    engine = None
    tall = matrix.batch is None and matrix.m >= 4 * matrix.n and matrix.entries >= _SMALL_ENTRIES
    if tall:
        engine = run_plain(attempt, setup.seed, min(patience / 4, 12 + 100 * matrix.n / matrix.m))
    if attempt.done:
        return
    if flops == np.inf or (matrix.sparse and flops > _CHEAP_FLOPS):
        refine_with_probe(attempt, setup, patience)
    elif tall and not matrix.sparse and (engine or matrix.n > NARROW):
        _with_pilot(attempt, setup, engine, patience)


def _with_pilot(attempt: Attempt, setup: Setup, engine: Engine | None, patience: float) -> None:
    matrix = attempt.matrix
    if not setup.pilot_tried and attempt.affords(pilot_rows(matrix) / matrix.m):
        setup.pilot, setup.pilot_tried = matrix.group.from_first(pilot_gauge(matrix, setup.seed)), True
    gauge = setup.pilot
    if gauge is None:
        return
    # Norms from a sample are noisy, so they are used only if they really differ.
    scaled = gauge.norms.max() > 1.5 * gauge.norms.min()
    scale = 1 / (gauge.norms if scaled else np.full_like(gauge.norms, gauge.norms.mean()))
    iterations = 0 if engine is None else epoch_rows(matrix) // 2 // engine.q
    if engine and not scaled and iterations >= 16 and attempt.affords(engine.passes(iterations)):
        attempt.move(engine.fit(attempt.x, iterations, 0))  # averaging shrinks the horizon
    directions = Directions(
        lambda gradient: scale * (scale * gradient),
        lambda: uniform_engine(attempt, setup.seed, scale) if attempt.monitor.affords(3) else None,
        epoch_contraction=1.0 if matrix.group.distributed else epoch_contraction(matrix),
    )
    refine(attempt, gauge, directions, patience)


def _with_factor(attempt: Attempt, setup: Setup, factor: Factor) -> None:
    """Stage 3. It starts again from x0, so a `Solver` gives the same x whether or not it has the factor yet."""
    matrix = attempt.matrix
    attempt.monitor.enter("sketch" if sketch_height(matrix) < matrix.m else "factor A")
    if attempt.monitor.halted is not None:
        return
    attempt.restart(factor.least_norm(factor.least_norm(attempt.x0)) if attempt.x0.any() else attempt.x0)

    def make_engine() -> Engine | None:
        if setup.leverage is None and attempt.monitor.affords(6):
            setup.leverage = estimate_leverage(matrix, factor, setup.seed)
        return leverage_engine(attempt, factor, setup.leverage, setup.seed) if setup.leverage else None

    # Each iteration of an epoch applies the whole factor, so A has to be much larger than that.
    sampled = factor.distortion > 0 and matrix.entries > 100 * matrix.n**2
    directions = Directions(
        factor.gauge.precondition,
        make_engine if sampled else None,
        factor.distortion,
        epoch_contraction(matrix),
    )
    directions.exact = not factor.distortion and factor.basis is None and factor.gauge.spread.max() < 1e9
    if not attempt.x.any() and (engine := directions.engine()):
        iterations = 2 * max(epoch_rows(matrix) // engine.q, 4)
        if attempt.monitor.affords(engine.passes(iterations) + 3):
            attempt.move(engine.fit(attempt.x, iterations, iterations // 2))
    gauge = factor.gauge
    if gauge.spread.max() > 100 * np.sqrt(matrix.n) and precise.is_affordable(attempt.problem):
        attempt.sweep_at = partial(precise.precise_sweep, attempt.problem, gauge.norms)
        gauge = replace(gauge, grade=gauge.grade / 1000)
    if directions.exact and not attempt.x.any() and attempt.affords(1):
        attempt.move(gauge.precondition(attempt.sweep_at(attempt.x).gradient))
    refine(attempt, gauge, directions, 16 * _PRECONDITIONED_PASSES)
