"""Least squares for each target: by the Cholesky factor of its own Gram matrix, and one step from the true residual.

That settles the targets whose weights leave A well conditioned. The others go to the ordinary `solve` as a batch, which
finds their ranks and their x of least norm.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._monitor import CODE
from ..._result import Status
from ...backends.base import SAFE, Array, Host, spans
from ...backends.interface import Backend
from ...backends.linalg import EPS, power_of_two, ratio
from ..costs import PROBES
from ..error_bound import Conditioning
from ..rank.graded import LIGHT
from .base import Block, Fit, Solve, sums
from .design import Design, column_norms, row_space

#: A dense A of up to this many entries and columns is shared by its targets, if there are this many.
MOST_ENTRIES, MOST_COLUMNS, _FEWEST_TARGETS = 1 << 22, 256, 8
#: Three random vectors understate a norm by this factor with a probability of 10⁻⁶.
_UNDERSTATED = 100
#: A pivot is at least this share of its diagonal entry, which a settled target is far above.
_FLOOR = 1e-14
#: The entries of the weighted copies of A that one batch of the ordinary `solve` stands for.
_BATCH_ENTRIES = 1 << 21


class Goal(NamedTuple):
    damp: float
    tol: float | None
    cut: float  # singular values above this share of the largest count, whatever the rule for the rank
    eps: float  # of x's dtype
    seed: int


class _Shared(NamedTuple):
    design: Design
    norms: Array  # (n, 1): those of the damped columns, at a weight of 1
    amplification: float  # ‖D basis‖


class Squares:
    """For an A in any form that `solve` takes. `setup` is that for A alone, with no damping and no limits."""

    def __init__(self, space: Backend, A: Any, goal: Goal, solve: Solve, setup: Solve, kept: dict[Any, Any]) -> None:
        self.space, self.A, self.goal, self.solve, self._setup, self._kept = space, A, goal, solve, setup, kept
        self._dense = isinstance(A, space.xp.ndarray) and A.size <= MOST_ENTRIES and A.shape[1] <= MOST_COLUMNS
        self.stages: list[str] = []

    def _shared(self, block: Block) -> _Shared | None:
        """The basis allows for the damping at a typical weight."""
        weight = float(power_of_two(self.space.get(block.weights.mean()))) if self.goal.damp else 1.0
        if weight not in self._kept:
            rows, damping = self.space.get(self.A), self.goal.damp**2
            self._kept.clear()
            self._kept[weight] = None
            if (basis := row_space(rows, damping / weight, self._setup)) is not None:
                norms = np.hypot(column_norms(rows.astype(float)), np.sqrt(damping / weight))[:, None]
                design = Design(self.space, self.space.cast(self.A, float), basis, damping)
                if (amplification := np.linalg.norm(norms * basis, 2)) * LIGHT < 1:
                    self._kept[weight] = _Shared(design, self.space.put(norms), float(amplification))
        return self._kept[weight]

    def _tile(self, shared: _Shared, probes: Array, block: Block) -> tuple[Array, ...]:
        design, (b, weights, _), space = shared.design, block, self.space
        grams, forces = design.grams(weights), weights * b
        traces, b_squares = design.traces(grams), sums(forces, b)
        factors = space.factor_packed(grams, _FLOOR)
        x = design.step(factors, design.gradient(forces, None))[0]
        residuals = design.rows @ x
        np.subtract(b, residuals, out=residuals)
        np.multiply(weights, residuals, out=forces)
        step, measure = design.step(factors, design.gradient(forces, x))
        inverse = space.substitute(factors, np.broadcast_to(probes, (*probes.shape[:2], b.shape[1])))[1].mean(axis=0)
        x += step
        terms = x * shared.norms
        return x, traces, inverse, b_squares, sums(forces, residuals), measure, sums(terms, terms)

    def _by_grams(self, shared: _Shared, block: Block) -> tuple[Fit, Host]:
        """And which targets it has settled."""
        space, goal, (m, t), (n, rank) = self.space, self.goal, block.b.shape, shared.design.basis.shape
        probes = space.put(np.random.default_rng(goal.seed).standard_normal((PROBES, rank, 1)))
        tiles = space.each(partial(self._tile, shared, probes), [block.of(s) for s in spans(t, shared.design.tile)])
        x, *figures = (np.concatenate(parts, axis=-1) for parts in zip(*tiles, strict=True))
        root, inverse, b_norm, residual, measure, size = map(np.sqrt, space.fetch(*figures))

        # The trace bounds the largest eigenvalue, so these overstate the condition numbers: in the basis, and of A.
        own, size = root * inverse, root * size
        whole, objective = own * shared.amplification, np.hypot(residual, np.fmin(size, b_norm) * bool(goal.damp))
        defect = EPS * (own**2 * np.sqrt(m) / rank + whole)
        hidden = Conditioning(m, n, whole, 1.0).hidden(size, b_norm, objective)[1]
        error = ratio(hidden + _UNDERSTATED**2 * defect * measure + goal.eps * size * (goal.eps > EPS), b_norm)
        settled = (_UNDERSTATED**2 * defect < 0.25) & (own * LIGHT < 1) & (whole * goal.cut < 1)
        settled &= (defect * measure <= EPS * (size + b_norm)) & (error <= (goal.tol or np.inf))
        limits = np.finfo(np.float32 if goal.eps > EPS else float)
        peak, b_peak = space.fetch(abs(x).max(axis=0), abs(block.b).max(axis=0) if not b_norm.all() else x[0] + np.nan)
        in_range = (b_norm > 1 / SAFE) & (peak < limits.max) & (peak > limits.tiny) | (b_peak == 0)
        settled &= in_range & (root > 1 / SAFE) & (root < SAFE) & (b_norm < SAFE)
        codes, ranks = np.full(t, CODE[Status.CONVERGED]), np.full(t, -1 if goal.damp else rank, np.int32)
        return Fit(x, codes, residual, error, ranks), settled

    def _by_solve(self, block: Block, start: Array | None) -> Fit:
        """One ordinary call: for targets that share their weights, or as a batch."""
        b, weights, bounds = block
        if weights.shape[1] == 1:
            result = self.solve(self.A, b, weights[:, 0], bounds, start)
            x = result.x
        else:
            A, sides = (
                np.broadcast_to(self.A, (b.shape[1], *self.A.shape)),
                None if bounds is None else bounds.swapaxes(1, 2),
            )
            result = self.solve(A, b.T, weights.T, sides, None if start is None else start.T)
            x = result.x.T
        self.stages += result.method.split(" + ")
        return Fit.of(self.space, result, x)

    def fit(self, block: Block, start: Array | None = None) -> Fit:
        (m, t), n, space = block.b.shape, self.A.shape[1], self.space
        if block.weights.shape[1] == 1:
            return self._by_solve(block, start)
        dtype, shared = np.result_type(self.A.dtype, block.b.dtype, float), None
        if self._dense and block.bounds is None and dtype.kind == "f" and t >= _FEWEST_TARGETS:
            shared = self._shared(block)
        if shared:
            self.stages.append("weighted grams")
            fit, settled = self._by_grams(shared, block)
        else:
            fit, settled = Fit.blank(space, n, t, dtype, Status.PASS_LIMIT), np.zeros(t, bool)
        rest = np.flatnonzero(~settled)
        for span in spans(len(rest), _BATCH_ENTRIES // (m * n) if self._dense else 1):
            chosen = space.put(rest[span])
            fit.take(space, rest[span], self._by_solve(block.of(chosen), None if start is None else start[:, chosen]))
        return fit
