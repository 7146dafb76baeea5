"""What the planner knows when it prices a preconditioner, and the form of an offer."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._inputs.pattern import Profile, profile
from ..backends.base import FEW_VECTORS, Array, Host
from ..backends.linalg import EPS
from .costs import Costs, steps
from .error_bound import qr_growth
from .factorization import Factorization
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
#: A factor that takes no more seconds than this is worth having for the rank alone.
CHEAP_FACTOR = 0.4
#: Damping is slight up to this share of the shortest column.
_SLIGHT = 1e-3


def _instance(states: dict[type, Any], kind: type[T]) -> T:
    if kind not in states:
        states[kind] = kind()
    return states[kind]


@dataclass
class Setup:
    """What is known of A, and what has been built for it. It serves every right-hand side, and a `Solver` keeps it."""

    seed: int
    reused: bool
    column_norms: Host | None = None
    profile: Profile | None = None
    #: Whether there is a preconditioner whose bound no other could much improve on.
    conclusive: bool = False
    #: Whether probes have met a null space that is too large for any probes to span.
    beyond_probes: bool = False
    #: If it is reused: the preconditioner with which the last call converged.
    last: Factorization | None = None
    #: See `kept`.
    states: dict[type, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "last": None}  # which may hold a sparse factor, and that cannot be pickled

    def kept(self, kind: type[T]) -> T:
        """The one instance of that class for this A. Each module keeps what it has built in a class of its own."""
        return _instance(self.states, kind)

    def unbuilt(self) -> Setup:
        return Setup(self.seed, self.reused, self.column_norms, self.profile)


class Start(NamedTuple):
    """An x that came as a by-product. The planner goes on from it."""

    x: Array
    uncertainty: Host | None = None  # see `Run.uncertainty`


class Offer(NamedTuple):
    """A preconditioner, and the price of finishing the call with it."""

    name: str  # once one offer of a name has been tried, the others are not
    seconds: float
    passes: float  # before the first step
    build: Callable[[], Factorization | None]  # None if A turns out not to suit it
    variant: Hashable = None
    #: How to start: from zero, and not from the survey's x; from the x that this gives; by RKA over that many rows.
    from_zero: bool = False
    start: Callable[[Factorization], Array] | None = None
    start_rows: int = 0
    #: Whether all its work is sweeps, which keep to the call's limits.
    interruptible: bool = False
    #: Whether it stands even if it has been tried.
    lasting: bool = False


class Preparation(NamedTuple):
    """Work that has to come before the offer of that name, and sharpens its price. The planner then asks again."""

    name: str
    seconds: float  # to the end of the call
    passes: float
    carry_out: Callable[[], Start | None]
    interruptible: bool = False


@dataclass
class Situation:
    run: Run
    setup: Setup
    costs: Costs
    #: Whether to leave out all factors, because the caller has a better one to fall back on.
    only_iterate: bool = False
    tried: list[str] = field(default_factory=list)
    #: Estimates, as shares of ‖b‖, of the error of x and of the residual. Until a sample shows more, they are 1.
    error: float = 1.0
    noise: float = 1.0
    #: The factor of a first few rows, if there is one, and what those rows showed.
    survey: Factorization | None = None
    #: The mean leverage of a row, weighted by itself: n if all rows are alike, and more if they are not.
    leverage: float = 0.0
    #: An estimate of ‖Q D‖_F for the whole of A; 0 if there is none.
    amplification: float = 0.0
    #: Whether the survey's rows were too ill-conditioned to square, and showed no more than that.
    ill_conditioned: bool = False
    #: Whether x is better than a sample's solution, being the caller's or the loop's.
    warm: bool = False
    #: Whether a dense Gram matrix in double precision has had its turn.
    squared: bool = False
    #: Whether probes have met a null space that a few of them do not span. Nested factors are the usual cause.
    nested: bool = False
    #: The price of the best offer so far. One that costs more just to build need not be priced with care.
    cheapest: float = np.inf
    #: The steps after which the next offer would have been the cheaper.
    step_budget: float = np.inf
    _states: dict[type, Any] = field(default_factory=dict)

    def kept(self, kind: type[T]) -> T:
        return self.setup.kept(kind)

    def of_this_call(self, kind: type[T]) -> T:
        """The one instance of that class for this call."""
        return _instance(self._states, kind)

    @property
    def _undamped_norms(self) -> Host:
        if self.setup.column_norms is None:
            self.setup.column_norms = self.run.matrix.column_norms()
        return self.setup.column_norms

    @cached_property
    def damped_norms(self) -> Host:
        damp = self.run.matrix.column_damp
        return np.hypot(self._undamped_norms, damp) if damp.any() else self._undamped_norms

    @cached_property
    def omitted_damp(self) -> float:
        """Slight damping is left to the true sweeps. It would turn a null space into many tiny singular values.

        That needs one damping for all columns, since only then is x at right angles to the null space.
        """
        matrix, norms = self.run.matrix, self._undamped_norms
        if matrix.profile is not None:
            return 0.0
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
        self.setup.profile = self.setup.profile or profile(self.run.matrix)
        return self.setup.profile

    @property
    def iterates(self) -> bool:
        """Whether methods with no dense factor compete. Once a dense Gram matrix has failed, a cheap QR factor is
        taken regardless: it finds the rank, and keeps all digits of x.
        """
        return self.run.matrix.sparse and (self.cheapest > CHEAP_FACTOR or not self.doubtful)

    @property
    def doubtful(self) -> bool:
        return self.squared or self.run.matrix.m < self.run.matrix.n

    @property
    def rank_price(self) -> float:
        """That of the singular values beside a QR factor. A wide A needs them. So, as a rule, does one whose Gram
        matrix has failed, unless a survey has shown its rank to be full.
        """
        return self.costs.singular_values() if self.doubtful and self.survey is None else 0.0

    @property
    def spare_passes(self) -> float:
        """What the present offer may take. If there is a next one, that needs passes too."""
        return (self.run.monitor.max_passes - self.run.matrix.passes) / 2 if self.step_budget < np.inf else np.inf

    def shared(self, seconds: float, built: bool = False) -> float:
        """This call's share of the price of something that is kept."""
        return 0.0 if built else seconds / (_CALLS_OF_A_SOLVER if self.setup.reused else 1)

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
            return run.rhs.eps * (_MARGIN * by_size + self.noise * amplification / 4 / m**0.5)
        return max(run.tol if self.noise <= run.tol else run.tol / slack, _MARGIN * EPS)
