"""Flexible conjugate gradients on H d = g, with H = AᴴA + damp² and a preconditioner M.

`loop.py` and `rank/probe.py` use them in two ways: one step along a suggested direction, or many steps in one call.
There are (B, k) vectors g, for B systems with k each, and each has its own iteration.
"""

from __future__ import annotations

import numpy as np

from .._monitor import Monitor
from ..backends import conjugate
from ..backends.base import Array, Host
from ..backends.conjugate import Descent
from ..backends.interface import Later
from ..backends.linalg import EPS, norm
from .costs import Costs

#: A call of `descend` takes at least this many steps, unless a limit or a callback prevents it.
_MIN_STEPS = 16
#: Its steps should last this many times the fixed cost of a call, so that this cost does not matter.
_WORK_OVER_OVERHEAD = 200
#: If the caller wants to check on the steps sooner, they last at least this many times the fixed cost of a call.
_MIN_WORK_OVER_OVERHEAD = 20
#: A call is planned to last no longer than this, so that `time_limit` and Ctrl-C are heard.
_MAX_CALL_SECONDS = 1.0
#: Directions are no longer conjugate once the true gradient differs from the updated one by this share.
_MAX_GRADIENT_DRIFT = 1e-3
#: The sums of a product with Aᴴ are not compensated. In a column with no zeros they err by up to this many eps √m.
_LONG_SUM_ERROR = 32


def deepest_cut(m: int) -> float:
    """Return the least share of a gradient that the steps can aim to leave, which is what their rounding errors add.

    If the m-row A is singular, conjugate gradients diverge when they aim lower than this.
    """
    return _LONG_SUM_ERROR * EPS * m**0.5


class ConjugateGradients:
    """An iteration that builds a correction d with H d = gradient. `damp` is the matrix's, or one for each vector.

    The host does not wait for the steps. Each call of `step` or `descend` has to be followed by `fetch`, which
    counts them.
    """

    def __init__(self, monitor: Monitor, gradient: Array, damp: Host | None = None) -> None:
        self.monitor, self.matrix, self.shape = monitor, monitor.matrix, gradient.shape[:2]
        self.state = Descent.start(self.matrix.space.xp, gradient)
        self.steps = 0
        self.damp = np.broadcast_to(self.matrix.damp[:, None] if damp is None else damp, self.shape)
        self._drop, self._reach, self._direction_at_zero = np.zeros((3, *self.shape))
        self._trace: Later | None = None  # gives the coefficients of the steps that `fetch` has yet to count

    def step(self, direction: Array, active: Host) -> None:
        """Take one step for the active (B, k) vectors, along the part of `direction` that is conjugate to the last."""
        chosen = None if active.all() else self.matrix.space.put(active)
        self.state, trace = conjugate.step(self.state, direction, chosen, self.matrix.product(self.damp))
        self._trace = self.matrix.space.later(lambda: trace)

    def descend(self, diagonal: Array, cuts: Host, costs: Costs, wanted: float = np.inf) -> None:
        """Take many steps with a diagonal M, until each √(gᴴM g) has fallen to its share in `cuts`, or a check is due.

        `wanted` is the number of steps after which the caller would like to check. It is ignored on a GPU.
        """
        monitor = self.monitor
        step_seconds = costs.fused_step(self.shape[1])
        overhead = costs.speeds.call / step_seconds  # the fixed cost of a call, in steps
        wanted = wanted if self.matrix.xp is np else np.inf
        steps = min(_WORK_OVER_OVERHEAD * overhead, wanted)
        steps = max(steps, _MIN_WORK_OVER_OVERHEAD * overhead, _MIN_STEPS, self.steps / 2)  # calls grow as steps mount
        steps = min(steps, _MAX_CALL_SECONDS / step_seconds)
        passes_left = monitor.max_passes - self.matrix.passes - 1  # a step reads A once, and so does the last check
        count = 1 if monitor.watched else max(int(min(steps, passes_left)), 1)  # a callback hears of every step
        self.state, self._trace = self.matrix.descend(self.state, diagonal, self.damp, cuts, count)

    def fetch(self, *figures: Array) -> list[Host]:
        """Return the given arrays on the host, in the same wait that brings `steps`, `drop` and `reach` up to date."""
        fetched = self.matrix.space.fetch(*figures)
        if self._trace is not None:
            betas, alphas, slopes = self._trace()  # a direction is p = M g + β p, its step α p, and its slope pᴴg
            self._trace = None
            self.steps += len(slopes)
            self.monitor.iterations += len(slopes)
            self._drop = self._drop + (alphas * slopes).sum(axis=0)
            # The direction, like the error, is a polynomial in M H. Follow that polynomial's value at zero.
            for beta, alpha in zip(betas, alphas, strict=True):
                self._direction_at_zero = 1 + beta * self._direction_at_zero
                self._reach = self._reach + alpha * self._direction_at_zero
        return fetched

    @property
    def drop(self) -> Host:
        """The amount by which the squared residual norm has fallen."""
        return self._drop

    @property
    def reach(self) -> Host:
        """The value −P′(0), where the steps have multiplied the error by the polynomial P(M H)."""
        return self._reach

    def rebase(self, gradient: Array, scale: Array) -> None:
        """Go on from the true gradient at the corrected point, with a new correction that starts at zero.

        The last direction is kept unless the updated gradient has strayed from the true one, when both are scaled.
        """
        state = self.state
        close = norm((gradient - state.gradient) * scale) <= _MAX_GRADIENT_DRIFT * norm(gradient * scale)
        zero = self.matrix.space.xp.zeros_like(gradient)
        # A curvature of zero makes the next step ignore the last direction.
        self.state = state._replace(correction=zero, gradient=gradient, curvature=state.curvature * close)

    def keep(self, vectors: slice) -> None:
        """Keep only the given vectors, and drop the others."""
        self.state = Descent._make(part[:, vectors] for part in self.state)
        self.damp = self.damp[:, vectors]
        self._drop = self._drop[:, vectors]
        self._reach = self._reach[:, vectors]
        self._direction_at_zero = self._direction_at_zero[:, vectors]
        self.shape = self.damp.shape
