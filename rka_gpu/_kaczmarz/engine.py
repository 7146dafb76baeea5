"""RKA as the stages run it: a sampled step on the problem itself, or on its correction."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._solve.attempt import Attempt
from ..backends.base import Host, Keep, Step, spans
from .sampling import Distribution, longest_chunk


@dataclass
class Engine:
    """`step` has no right-hand side. Its weights make Σ weights_i A_iᴴA_i over q draws estimate q AᴴA."""

    attempt: Attempt
    distribution: Distribution
    step: Step
    q: int
    alpha: Host
    key: int
    _drawn: int = field(default=0, init=False)

    def passes(self, iterations: int) -> float:
        return iterations * self.q / self.attempt.matrix.m

    def fit(self, x: Host, iterations: int, burn_in: int) -> Host:
        """Iterate on Ax = b, and return the mean of the iterates after `burn_in`."""
        return self._run(x, replace(self.step, b=self.attempt.problem.b), iterations, burn_in)

    def correct(self, gradient: Host, start: Host, iterations: int, burn_in: int) -> Host:
        """Iterate on AᴴA d = gradient. That system is consistent, so noise in b sets no horizon."""
        return self._run(start, replace(self.step, forcing=self.q * gradient), iterations, burn_in)

    def _run(self, x: Host, step: Step, iterations: int, burn_in: int) -> Host:
        attempt, matrix = self.attempt, self.attempt.matrix
        attempt.q, attempt.alpha = self.q, self.alpha
        total = np.zeros_like(x)
        for span in spans(iterations, longest_chunk(matrix, x.shape, self.q)):
            count = (span.stop - span.start) * self.q
            rows = self.distribution.draw(matrix, self.key, len(x), self._drawn, count)
            self._drawn += count
            x, tail_sum, _ = matrix.iterate(x, rows.reshape(len(x), -1, self.q), step, Keep(burn_in).within(span))
            total += tail_sum
        attempt.monitor.iterations += iterations
        return total / (iterations - burn_in)
