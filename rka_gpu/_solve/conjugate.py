"""Conjugate gradients as the loop and the probe use them: a step along a suggestion, or many steps in one call."""

from __future__ import annotations

import numpy as np

from .._monitor import Monitor
from ..backends import conjugate
from ..backends.base import Array, Host
from ..backends.conjugate import Descent
from ..backends.interface import Later
from ..backends.linalg import EPS, norm
from .costs import Costs

#: A call takes at least this many steps, and enough of them to last this many times the call's own cost.
_FEWEST_STEPS, _CALLS = 16, 200
#: This many times will do if the caller wants to look sooner.
_FEWEST_CALLS = 20
#: But it lasts no longer than this, so that `time_limit` and Ctrl-C are heard.
_LONGEST_SECONDS = 1.0
#: Directions are no longer conjugate once the gradient changes by this share.
_STRAYED = 1e-3
#: A product's sums are plain, so in a full column they err by up to this many eps √m.
_LONG_SUMS = 32


def deepest_cut(m: int) -> float:
    """The share of a gradient that the steps' own errors add. If A is singular, they diverge if they aim lower."""
    return _LONG_SUMS * EPS * m**0.5


class ConjugateGradients:
    """Builds a correction d with (AᴴA + damp²) d = gradient. `damp` is the matrix's, or one for each vector.

    Steps are not waited for. Each call of `step` or `descend` has to be followed by `fetch`, which counts them.
    """

    def __init__(self, monitor: Monitor, gradient: Array, damp: Host | None = None) -> None:
        self.monitor, self.matrix, self.shape = monitor, monitor.matrix, gradient.shape[:2]
        self.state, self.steps = Descent.start(self.matrix.space.xp, gradient), 0
        self.damp = np.broadcast_to(self.matrix.damp[:, None] if damp is None else damp, self.shape)
        self._drop, self._reach, self._weight = np.zeros((3, *self.shape))
        self._trace: Later | None = None

    def step(self, direction: Array, active: Host) -> None:
        chosen = None if active.all() else self.matrix.space.put(active)
        self.state, trace = conjugate.step(self.state, direction, chosen, self.matrix.product(self.damp))
        self._trace = self.matrix.space.later(lambda: trace)

    def descend(self, diagonal: Array, cuts: Host, costs: Costs, wanted: float = np.inf) -> None:
        """Steps with a diagonal M, until each measure has fallen to its share of `cuts`, or it is time to look.

        The caller would like to look after the `wanted` steps. A GPU is not stopped for that.
        """
        monitor, seconds = self.monitor, costs.fused_step(self.shape[1])
        a_call, wanted = costs.speeds.call / seconds, wanted if self.matrix.xp is np else np.inf
        steps = max(min(_CALLS * a_call, wanted), _FEWEST_CALLS * a_call, _FEWEST_STEPS, self.steps / 2)
        steps = min(steps, _LONGEST_SECONDS / seconds)
        left = monitor.max_passes - self.matrix.passes - 1
        count = 1 if monitor.watched else max(int(min(steps, left)), 1)
        self.state, self._trace = self.matrix.descend(self.state, diagonal, self.damp, cuts, count)

    def fetch(self, *figures: Array) -> list[Host]:
        """Those figures on the host, in the same wait that brings `steps`, `drop` and `reach` up to date."""
        fetched = self.matrix.space.fetch(*figures)
        if self._trace is not None:
            (shares, lengths, slopes), self._trace = self._trace(), None
            self.steps += len(slopes)
            self.monitor.iterations += len(slopes)
            self._drop = self._drop + (lengths * slopes).sum(axis=0)
            for share, length in zip(shares, lengths, strict=True):
                self._weight = 1 + share * self._weight  # the direction's polynomial at zero
                self._reach = self._reach + length * self._weight
        return fetched

    @property
    def drop(self) -> Host:
        """By how much the squared residual norm has fallen."""
        return self._drop

    @property
    def reach(self) -> Host:
        """−p′(0), where the steps have multiplied the error by the polynomial p(M H)."""
        return self._reach

    def rebase(self, gradient: Array, scale: Array) -> None:
        """Go on from the true gradient at the corrected point.

        The last direction is kept unless the recursion has strayed from that gradient, in a norm with that scale.
        """
        state = self.state
        close = norm((gradient - state.gradient) * scale) <= _STRAYED * norm(gradient * scale)
        zero = self.matrix.space.xp.zeros_like(gradient)
        self.state = state._replace(correction=zero, gradient=gradient, curvature=state.curvature * close)

    def keep(self, vectors: slice) -> None:
        """Drop the other vectors."""
        self.state, self.damp = Descent._make(part[:, vectors] for part in self.state), self.damp[:, vectors]
        self._drop, self._reach, self._weight = (part[:, vectors] for part in (self._drop, self._reach, self._weight))
        self.shape = self.damp.shape
