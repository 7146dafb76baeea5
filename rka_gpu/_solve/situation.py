"""What the planner knows when it prices a preconditioner, and the form of an offer.

A *price* is a predicted time in seconds. A *sweep* is one read of A that yields the residual norm and the gradient. The
*survey* is the solution on a sample of rows. *Probes* are random vectors that conjugate gradients drive towards Az = 0,
to reveal the null space and the smallest singular values.
"""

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
_SHARE_SAVED_AT_ZERO = 0.4
#: A residual norm below this share of the last step cannot be deduced by Pythagoras' theorem, and needs a sweep.
_MIN_DEDUCIBLE_RESIDUAL = 1e-3
#: The plan aims at this share of the error that the loop accepts.
_TARGET_MARGIN = 0.7
#: A factor that takes no more seconds than this is worth having for the rank alone.
CHEAP_FACTOR = 0.4
#: Damping is slight, and sparse preconditioners omit it, up to this share of the shortest column's norm.
_SLIGHT_DAMPING = 1e-3


def _instance(states: dict[type, Any], kind: type[T]) -> T:
    """Return the instance of a class that `states` holds. It is made on first use."""
    if kind not in states:
        states[kind] = kind()
    return states[kind]


@dataclass
class Setup:
    """What is known of A, and what has been built for it. It serves every right-hand side, and a `Solver` keeps it."""

    seed: int
    reused: bool  # whether it will serve several runs
    column_norms: Host | None = None  # (L, n), without the damping
    profile: Profile | None = None
    #: Whether there is a preconditioner whose bound no other could much improve on.
    conclusive: bool = False
    #: Whether probes have met a null space that is too large for any probes to span.
    beyond_probes: bool = False
    #: The preconditioner with which the last call converged, if the set-up is reused.
    last: Factorization | None = None
    #: What each module has built, by the class that it keeps it in.
    states: dict[type, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "last": None}  # `last` is only a shortcut, which the next call sets again

    def kept(self, kind: type[T]) -> T:
        """Return the one instance of a class for this A. Each module keeps what it has built in a class of its own."""
        return _instance(self.states, kind)

    def unbuilt(self) -> Setup:
        """Return a set-up with the same column norms and profile, but nothing built."""
        return Setup(self.seed, self.reused, self.column_norms, self.profile)


class Start(NamedTuple):
    """An x that came as a by-product of other work. The planner goes on from it."""

    x: Array
    uncertainty: Host | None = None  # see `Run.uncertainty`


class Offer(NamedTuple):
    """A preconditioner, and the price of finishing the call with it."""

    name: str  # once one offer of a name has been tried, the others are not
    seconds: float
    passes: float  # the reads of A before the first step
    build: Callable[[], Factorization | None]  # returns None if A turns out not to suit it
    variant: Hashable = None  # tells offers of one name apart
    #: Whether the loop should start from zero, and not from the survey's x.
    from_zero: bool = False
    #: A function that computes a start for x from the built factorisation.
    start: Callable[[Factorization], Array] | None = None
    #: The rows over which RKA should average to improve the start; 0 for none.
    start_rows: int = 0
    #: Whether all its work is sweeps, which keep to the call's limits.
    interruptible: bool = False
    #: Whether the offer stays available even after it has been tried.
    lasting: bool = False


class Preparation(NamedTuple):
    """Work that has to come before the offer of the same name, and sharpens its price. The planner then asks again."""

    name: str
    seconds: float  # to the end of the call
    passes: float
    carry_out: Callable[[], Start | None]
    interruptible: bool = False


@dataclass
class Situation:
    """What the planner has learnt so far in one run. Preconditioners read it to price their offers."""

    run: Run
    setup: Setup
    costs: Costs
    #: Whether to leave out all factors, because the caller has a better one to fall back on.
    only_iterate: bool = False
    #: The names of the offers that have been taken.
    tried: list[str] = field(default_factory=list)
    #: An estimate of ‖A(x − x*)‖ / ‖b‖. It is 1 until a sample shows more.
    error: float = 1.0
    #: An estimate of ‖b − Ax*‖ / ‖b‖. It is 1 until a sample shows more.
    noise: float = 1.0
    #: The factor of the survey's rows, if there is one.
    survey: Factorization | None = None
    #: m Σ h² / Σ h for the rows' leverages h. It is n if all rows are alike, and more if they are not.
    leverage: float = 0.0
    #: An estimate of the Frobenius norm of the pseudo-inverse of A with unit columns; 0 if there is none.
    amplification: float = 0.0
    #: Whether the survey's rows were too ill-conditioned for a Gram matrix, and showed no more than that.
    ill_conditioned: bool = False
    #: Whether x is better than a sample's solution, being the caller's or the loop's.
    warm: bool = False
    #: Whether a dense Gram matrix in double precision has been tried.
    gram_tried: bool = False
    #: Whether probes have met a null space that a few of them do not span. Nested categories are the usual cause.
    large_null_space: bool = False
    #: The price of the best offer so far. One that costs more just to build need not be priced with care.
    cheapest: float = np.inf
    #: The steps after which the next offer would have been the cheaper.
    step_budget: float = np.inf
    _states: dict[type, Any] = field(default_factory=dict)

    def kept(self, kind: type[T]) -> T:
        """Return the one instance of a class for this A, which a `Solver` keeps between calls."""
        return self.setup.kept(kind)

    def of_this_call(self, kind: type[T]) -> T:
        """Return the one instance of a class for this call."""
        return _instance(self._states, kind)

    @property
    def _undamped_norms(self) -> Host:
        if self.setup.column_norms is None:
            self.setup.column_norms = self.run.matrix.column_norms()
        return self.setup.column_norms

    @cached_property
    def damped_norms(self) -> Host:
        """The (L, n) column norms of A with all of its damping."""
        damp = self.run.matrix.column_damp
        return np.hypot(self._undamped_norms, damp) if damp.any() else self._undamped_norms

    @cached_property
    def omitted_damp(self) -> float:
        """The damping that sparse preconditioners leave out, and only the true sweeps see: all of it if slight, or 0.

        Slight damping would turn a null space into many tiny singular values. Leaving it out needs one damping for all
        columns, since only then is x at right angles to the null space.
        """
        matrix, norms = self.run.matrix, self._undamped_norms
        if matrix.damp_shares is not None or not matrix.sparse:
            return 0.0
        shortest = norms.min(where=norms > 0, initial=np.inf)
        slight = matrix.damp[0] <= _SLIGHT_DAMPING * shortest < np.inf
        return float(matrix.damp[0]) if slight else 0.0

    @property
    def inner_damp(self) -> float:
        """The damping that sparse preconditioners include: all of it, unless it is slight; see `omitted_damp`."""
        return float(self.run.matrix.damp[0]) - self.omitted_damp

    @property
    def column_norms(self) -> Host:
        """The (L, n) column norms of A with `inner_damp`."""
        return self._undamped_norms if self.omitted_damp else self.damped_norms

    @property
    def profile(self) -> Profile:
        """The sparsity of A: the terms in its Gram matrix, and how far apart the columns of a row lie."""
        self.setup.profile = self.setup.profile or profile(self.run.matrix)
        return self.setup.profile

    @property
    def iteration_competes(self) -> bool:
        """Whether methods with no dense factor compete, as they may for a sparse A.

        If A may be rank deficient, a cheap QR factor is taken regardless: it finds the rank, and keeps all digits of x.
        """
        return self.run.matrix.sparse and (self.cheapest > CHEAP_FACTOR or not self.may_be_rank_deficient)

    @property
    def may_be_rank_deficient(self) -> bool:
        """Whether A is wide, or its Gram matrix has been tried and has not ended the run."""
        return self.gram_tried or self.run.matrix.m < self.run.matrix.n

    @property
    def rank_price(self) -> float:
        """The price of the singular values that a QR factor is expected to need for the rank, or 0.

        A wide A needs them. So, as a rule, does one whose Gram matrix has failed, unless a survey has shown full rank.
        """
        return self.costs.singular_values() if self.may_be_rank_deficient and self.survey is None else 0.0

    @property
    def spare_passes(self) -> float:
        """The passes that the present offer may take: half of those left, or infinity if no other can follow."""
        if self.step_budget < np.inf:
            return (self.run.monitor.max_passes - self.run.matrix.passes) / 2
        return np.inf

    def amortised(self, seconds: float, built: bool = False) -> float:
        """Return this call's share of the price of something that is kept. It is free if it has been `built`."""
        calls = _CALLS_OF_A_SOLVER if self.setup.reused else 1
        return 0.0 if built else seconds / calls

    def price_of_exact_loop(self, contraction: float) -> tuple[float, bool]:
        """Return the price of the loop with a factor of all rows, and whether it had better start from zero.

        `contraction` is the share of the error that one step leaves.
        """

        def sweeps(error: float) -> float:
            """Return the sweeps that it takes to remove this error, which is a share of ‖b‖."""
            needed = max(steps(error, self.target(), contraction), 1)
            if needed == 1 and self.noise < _MIN_DEDUCIBLE_RESIDUAL * error:
                return 2  # the residual after the one step is too small to deduce, so a sweep has to measure it
            return needed

        from_zero = not self.warm and self.costs.k > FEW_VECTORS and sweeps(1.0) <= sweeps(self.error)
        count = sweeps(1.0) - _SHARE_SAVED_AT_ZERO if from_zero else sweeps(self.error)
        return self.costs.step * count, from_zero

    def target(self, slack: float = 1.0) -> float:
        """Return the error, as a share of ‖b‖, at which the loop will stop.

        `slack` is the factor by which the preconditioner's bound may overstate the error.
        """
        run = self.run
        if run.tol is None:
            # The goal is the error of a QR solve, which has one part from the size of x and one from the residual.
            # This is a forecast of `Conditioning.attainable`, which the loop applies once those two are known.
            m, n = run.matrix.m, run.matrix.n
            amplification = self.amplification or n**0.5
            by_size = max(n**0.5 / amplification, qr_growth(n) * min(n / m, 1) ** 0.5)
            by_residual = self.noise * amplification / 4 / m**0.5
            return run.rhs.eps * (_TARGET_MARGIN * by_size + by_residual)
        # A residual below tol proves the result by itself, with no slack.
        wanted = run.tol if self.noise <= run.tol else run.tol / slack
        return max(wanted, _TARGET_MARGIN * EPS)
