"""Refinement where an n × n factor is out of reach."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._inputs.matrix import Matrix
from ..backends.base import Host
from ..backends.linalg import ratio
from .attempt import Attempt
from .directions import Directions
from .gauge import Gauge
from .probe import probe, probe_subset
from .refine import refine
from .setup import Setup


def _column_norms(matrix: Matrix, setup: Setup) -> Host:
    if setup.column_norms is None:
        scan = matrix.norms(by_column=True)
        setup.column_norms = np.hypot(np.sqrt(scan.column_squares) / scan.scale, matrix.damp[:, None])
    return setup.column_norms


def _diagonal_gauge(matrix: Matrix, norms: Host, *, scaled: bool) -> Gauge:
    """A gauge with a guessed slack: it says when to stop and look, and proves nothing."""
    if not scaled:
        norms = (norms > 0) * norms.max(axis=1, keepdims=True)
    one = np.ones((1, 1))
    return Gauge(norms, None, 16 * one, one, np.sqrt(matrix.n) * one, one < 0, one < 0, coarse=not scaled)


def refine_with_probe(attempt: Attempt, setup: Setup, patience: float) -> None:
    """Stage 2 with only the column norms to precondition it, and a probe to prove the result.

    Scaling the columns, or starting from x0, leaves the row space. That is harmless at full rank, and
    otherwise the work is done again without either.
    """
    matrix = attempt.matrix
    if not attempt.affords(2):
        return
    norms = _column_norms(matrix, setup)
    damped = (matrix.damp[:, None] > 1e-6 * norms.max(axis=1, keepdims=True)).all()
    by_column = _diagonal_gauge(matrix, norms, scaled=True)
    if setup.conditioning is None and matrix.batch is None:
        setup.conditioning = probe_subset(attempt, by_column, setup.seed)
    conditioning = setup.conditioning
    singular = not damped and (matrix.m < matrix.n or (conditioning is not None and conditioning.singular))
    uneven = (ratio(norms.max(axis=1, keepdims=True), norms) > 4).any()
    search = by_column if (uneven or conditioning) and not singular else _diagonal_gauge(matrix, norms, scaled=False)
    if singular and not attempt.in_row_space:
        attempt.restart(np.zeros_like(attempt.x))
    if (attempt.x * (norms == 0)[:, None, :]).any():
        attempt.move(attempt.x * (norms > 0)[:, None, :])
    attempt.in_row_space &= search is not by_column

    def finish(slack: Host | float, coarse: bool) -> None:
        proved = np.ones((1, 1), bool)
        slack = slack * np.ones((1, 1))
        gauge = replace(by_column, slack=slack, likely=np.sqrt(slack), proved=proved, plausible=proved, coarse=coarse)
        refine(attempt, gauge, Directions(search.precondition), patience)

    if conditioning is None:
        refine(attempt, replace(search, coarse=True), Directions(search.precondition), patience)
        attempt.converged &= attempt.in_row_space or damped
        if attempt.done:
            return
        by_damping = ratio(norms.max(axis=1, keepdims=True), matrix.damp[:, None])  # σ is at least damp
        if damped and (by_damping.max() < 100 or matrix.m < matrix.n or matrix.batch is not None):
            return finish(by_damping, False)
        if matrix.batch is not None or (conditioning := probe(attempt, by_column, setup.seed, patience)) is None:
            return
        setup.conditioning = conditioning
        if conditioning.singular and not attempt.in_row_space:
            return refine_with_probe(attempt, setup, patience)
    finish(conditioning.slack, conditioning.singular)


def refine_unproved(attempt: Attempt, setup: Setup) -> None:
    """Plain conjugate gradients, for when there are too few passes to factor. Only the residual is evidence."""
    gauge = _diagonal_gauge(attempt.matrix, _column_norms(attempt.matrix, setup), scaled=False)
    refine(attempt, gauge, Directions(gauge.precondition))
    attempt.converged &= attempt.in_row_space
