"""What the planner knows when it prices a preconditioner, and the form of an offer."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._inputs.pattern import Profile, profile
from ..backends.base import FEW_VECTORS, Host
from ..backends.conjugate import Reduced
from ..backends.linalg import EPS, ratio
from .bounds import qr_growth
from .costs import Costs, steps
from .preconditioners.base import Preconditioner
from .run import Run

T = TypeVar("T")

#: A `Solver` is expected to serve this many calls, which share the cost of a factor.
_CALLS_OF_A_SOLVER = 4
#: The share of a sweep with many right-hand sides that is saved at x = 0, where Ax is known.
_FREE_AT_ZERO = 0.4
#: A residual that is less than this share of the last step cannot be deduced from it.
_DEDUCIBLE = 1e-3
#: The plan aims at this share of the error that the loop accepts.
_MARGIN = 0.7
#: Seconds.
_CHEAP_FACTOR = 0.4
#: Damping is slight up to this share of the shortest column.
_SLIGHT = 1e-3
#: With fewer passes left, eliminating columns would take more than it saves.
PASSES_FOR_A_COPY = 20


@dataclass
class Setup:
    """What has been built for A. It serves every right-hand side, and a `Solver` keeps it."""

    seed: int
    reused: bool
    built: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, key: Hashable, build: Callable[[], T]) -> T:
        if key not in self.built:
            self.built[key] = build()
        return self.built[key]


class Offer(NamedTuple):
    """A way to finish the call."""

    name: str  # once one offer of a name has been tried, the others are not
    variant: Hashable
    seconds: float
    passes: float  # before the first step
    build: Callable[[], Preconditioner | None]  # None if A turns out not to suit it
    start_rows: int = 0  # that RKA should average over before the loop
    from_zero: bool = False  # whether to drop the survey's x


@dataclass
class Situation:
    run: Run
    setup: Setup
    costs: Costs
    tried: list[str] = field(default_factory=list)
    #: Estimates, as shares of ‖b‖, of the error of x and of the residual. Until a sample shows more, they are 1.
    error: float = 1.0
    noise: float = 1.0
    #: The factor of a first few rows, if there is one, and what those rows showed.
    survey: Preconditioner | None = None
    #: The mean leverage of a row, weighted by itself: n if all rows are alike, and more if they are not.
    leverage: float = 0.0
    #: An estimate of ‖Q D‖_F for the whole of A; 0 if there is none.
    amplification: float = 0.0
    #: Whether the survey's rows were too ill-conditioned to square, and showed no more than that.
    ill_conditioned: bool = False
    #: Whether x is better than a sample's solution, being the caller's or the loop's.
    warm: bool = False
    #: The probes of column scaling, while they are unfinished.
    inquiry: Any = None
    #: The offers that were left for cheaper ones, each with the price of the rest unless that is worked out anew.
    reopened: dict[str, float | None] = field(default_factory=dict)
    #: The price of the best offer so far. One that costs more just to build need not be priced with care.
    cheapest: float = np.inf
    #: The steps after which the next offer would have been the cheaper.
    patience: float = np.inf

    @property
    def _undamped_norms(self) -> Host:
        return self.setup.once("column norms", self.run.matrix.column_norms)

    @cached_property
    def damped_norms(self) -> Host:
        damp = self.run.matrix.damp
        return np.hypot(self._undamped_norms, damp[:, None]) if damp.any() else self._undamped_norms

    @cached_property
    def omitted_damp(self) -> float:
        """Slight damping is left to the true sweeps. It would turn a null space into many tiny singular values."""
        matrix, norms = self.run.matrix, self._undamped_norms
        slight = matrix.sparse and matrix.damp[0] <= _SLIGHT * norms.min(where=norms > 0, initial=np.inf) < np.inf
        return float(matrix.damp[0]) if slight else 0.0

    @property
    def inner_damp(self) -> float:
        """That of the elimination, and of the steps that go with the probes."""
        return float(self.run.matrix.damp[0]) - self.omitted_damp

    @property
    def column_norms(self) -> Host:
        """With that damping."""
        return self._undamped_norms if self.omitted_damp else self.damped_norms

    @property
    def profile(self) -> Profile:
        return self.setup.once("profile", lambda: profile(self.run.matrix))

    @property
    def beyond_probes(self) -> bool:
        """Whether the probes of column scaling have met a null space that is too large for any probes to span."""
        spanned = (evidence := self.setup.built.get("evidence")) and evidence.spanned
        return bool(spanned and not spanned.null_space and spanned.too_large)

    @property
    def reduced(self) -> Reduced | None:
        """A without a block of columns that can be eliminated, if it has one and the passes allow for the copy."""
        matrix = self.run.matrix
        if not matrix.block_width or not self.run.monitor.affords(PASSES_FOR_A_COPY):
            return None
        return self.setup.once("reduced", lambda: matrix.reduced(ratio(1.0, self.column_norms), self.inner_damp))

    @property
    def iterates(self) -> bool:
        """Whether methods with no dense factor compete. Once a dense Gram matrix has failed, a cheap QR factor is
        taken regardless: it finds the rank, and keeps all digits of x.
        """
        return self.run.matrix.sparse and (self.cheapest > _CHEAP_FACTOR or not self.doubtful)

    @property
    def doubtful(self) -> bool:
        return "gram" in self.tried or self.run.matrix.m < self.run.matrix.n

    @property
    def rank_price(self) -> float:
        """That of the singular values beside a QR factor. A wide A needs them. So, as a rule, does one whose Gram
        matrix has failed, unless a survey has shown its rank to be full.
        """
        return self.costs.singular_values() if self.doubtful and self.survey is None else 0.0

    @property
    def spare_passes(self) -> float:
        """What the present offer may take. If there is a next one, that needs passes too."""
        return (self.run.monitor.max_passes - self.run.matrix.passes) / 2 if self.patience < np.inf else np.inf

    def shared(self, seconds: float) -> float:
        """This call's share of the price of something that is kept."""
        return seconds / (_CALLS_OF_A_SOLVER if self.setup.reused else 1)

    def build_price(self, key: Hashable, seconds: float) -> float:
        return 0.0 if key in self.setup.built else self.shared(seconds)

    def exact_loop(self, contraction: float) -> tuple[float, bool]:
        """The price of the loop with a factor of all rows, and whether it had better start from zero."""

        def sweeps(error: float) -> float:
            """The last step needs no sweep of its own, unless it leaves too small a residual to deduce."""
            needed = max(steps(error, self.target(), contraction), 1)
            return needed + (needed == 1 and self.noise < _DEDUCIBLE * error)

        from_zero = not self.warm and self.costs.k > FEW_VECTORS and sweeps(1.0) <= sweeps(self.error)
        return self.costs.step * (sweeps(1.0) - _FREE_AT_ZERO if from_zero else sweeps(self.error)), from_zero

    def target(self, slack: float = 1.0) -> float:
        """The error, as a share of ‖b‖, at which a bound with that slack will let the loop stop."""
        run = self.run
        if run.tol is None:  # see `Conditioning.attainable` and `attainable_step`
            (m, n), amplification = (run.matrix.m, run.matrix.n), self.amplification or run.matrix.n**0.5
            by_size = max(n**0.5 / amplification, qr_growth(n) * min(n / m, 1) ** 0.5)
            return run.problem.eps * (_MARGIN * by_size + self.noise * amplification / 4 / m**0.5)
        return max(run.tol if self.noise <= run.tol else run.tol / slack, _MARGIN * EPS)
