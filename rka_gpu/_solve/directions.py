"""Where refinement steps next: along the preconditioned gradient, or along an RKA epoch's improvement of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._inputs.matrix import Matrix
from .._kaczmarz.engine import Engine
from ..backends.base import Host

#: A step with an epoch takes about this many times as long as one without.
_EPOCH_COST = 1.4


def epoch_rows(matrix: Matrix) -> int:
    """A fifth of the rows, but no more than a direction can profit from."""
    return min(matrix.m // 5, 4000 * matrix.n)


def epoch_contraction(matrix: Matrix) -> float:
    """The factor by which the error should fall along an epoch's direction: its sampling error."""
    return max(1.25 * np.sqrt(matrix.n / max(epoch_rows(matrix), 1)), 0.03)


@dataclass
class Directions:
    """Picks the kind of step that has been contracting the error faster for its cost.

    The contractions start as predictions. A plain one of 0 means that a plain step has to be tried first.
    """

    precondition: Callable[[Host], Host]
    make_engine: Callable[[], Engine | None] | None = None
    plain_contraction: float = 0.0
    epoch_contraction: float = 1.0
    #: Whether `precondition` inverts AᴴA + damp² so well that its result needs no line search.
    exact: bool = False
    _engine: Engine | None = None
    _sampled: bool = False

    def engine(self) -> Engine | None:
        """The engine, if an epoch is the better step now."""
        if self.epoch_contraction ** (1 / _EPOCH_COST) >= min(self.plain_contraction, 0.9):
            return None
        if self.make_engine is not None:
            self._engine, self.make_engine = self.make_engine(), None
        return self._engine

    def suggest(self, gradient: Host) -> Host:
        direction, engine = self.precondition(gradient), self.engine()
        self._sampled = False
        if engine is not None:
            iterations = max(epoch_rows(engine.attempt.matrix) // engine.q, 4)
            if engine.attempt.monitor.affords(engine.passes(iterations) + 2):
                improved = engine.correct(gradient, direction, iterations, max(iterations // 6, 1))
                sane = abs(improved).max(axis=2) <= 1e6 * abs(direction).max(axis=2)
                direction, self._sampled = np.where(sane[:, :, None], improved, direction), True
        return direction

    def observe(self, contraction: float) -> None:
        if self._sampled:
            self.epoch_contraction = np.sqrt(self.epoch_contraction * contraction)
        else:
            self.plain_contraction = np.sqrt((self.plain_contraction or contraction) * contraction)
