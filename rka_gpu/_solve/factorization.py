"""What the loop needs of a preconditioner.

The *loop* is the iterative refinement of `loop.py`. For the gradient g, the *measure* is ‖Q g‖, where the map Q has
QᴴQ ≈ (AᴴA + damp²)⁻¹. The *slack* times the measure bounds the error of the fit. The *amplification* is ‖Q D‖_F for the
column norms D, and estimates the condition number. RKA is the averaged Kaczmarz iteration of `epochs.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._kaczmarz.sampling import Distribution
from ..backends.base import Array, Host
from .error_bound import ErrorBound
from .rank.cut import Dropped, NullSpace
from .rank.null_space import SparseNullSpace
from .run import Run

#: A bound on a factor's rounding errors is this many times their likely size.
WORST_OVER_LIKELY = 32
#: A step needs no line search if it leaves at most this share of the error.
_MAX_EXACT_CONTRACTION = 1e-3
#: The slack that is assumed where none is proved. It only tells when to stop and check.
GUESSED_SLACK = 16.0
#: Damping of this share of the largest column norm gives a good bound by itself.
STRONG_DAMPING = 0.01


def exact_error(error: float, amplification: float) -> float:
    """Return a sparse factor's `gram_error`: the given error, or 0 if it is so large that steps need a line search."""
    return error if error * amplification**2 < _MAX_EXACT_CONTRACTION else 0.0


@dataclass(frozen=True)
class Factorization:
    """A preconditioner M ≈ (AᴴA + damp²)⁻¹, the bound that proves a result, and what it has shown of the rank."""

    stage: str  # its name in `Result.method`
    bound: ErrorBound
    #: The share of the error that a step is expected to leave.
    contraction: float
    #: The square root of M, as a (systems, 1, n) diagonal. With None, M is the bound's own QᴴQ.
    diagonal: Array | None = None
    #: The share of the error that a step may leave because it omits the damping, or only approximates it.
    omitted: float = 0.0
    #: If M is the exact inverse of a perturbed Gram matrix, the likely relative size of that perturbation; else 0.
    gram_error: float = 0.0
    #: If M is exact for an A with perturbed columns, the likely relative size of that perturbation; else 0.
    column_error: float = 0.0
    #: The root mean square of the Gram matrix's entries, with its diagonal scaled to 1. Small ones round less.
    correlation: float = 1.0
    #: Whether no other preconditioner's bound could be much tighter.
    conclusive: bool = False
    #: Whether it is made and applied on the host, whatever the back end.
    on_host: bool = False

    #: The directions that x must have no part in. If they are unknown, x has to stay a combination of rows.
    null_space: NullSpace | SparseNullSpace | None = None
    #: Whether steps enter that null space, and have to be brought back.
    enters_null_space: bool = False
    #: For each system, whether x is kept out of the null space at all. If not, x is only a good fit.
    least_norm: Host | bool = True
    #: Whether the null space is known, or does not matter. If not, only a combination of rows can converge.
    rank_known: bool = True
    #: The rank of each system, and −1 where the damping made it needless to find out.
    rank: Host | None = None
    #: The directions that the decision on the rank has dropped, although they may not be exactly null.
    dropped: Dropped | None = None
    #: Whether steps keep x a combination of rows, if it starts as one.
    keeps_row_space: bool = False

    #: A function that gives the distribution and the weights of the rows for RKA on A Qᴴ. None rules RKA out.
    draws: Callable[[Run], tuple[Distribution, Array] | None] | None = None
    #: The spread of the singular values of A Qᴴ around 1, which is about √(n / rows factored).
    distortion: float = 0.0
    #: The mean of a drawn row's leverage over its probability. It is n if all rows are alike.
    leverage: float = 0.0
    #: The seed of those draws.
    seed: int = 0

    @property
    def exact(self) -> bool:
        """Whether the preconditioned gradient needs no line search."""
        return bool(self.gram_error or self.column_error)

    def apply(self, gradient: Array) -> Array:
        """Return M g."""
        if self.diagonal is None:
            return self.bound.step(gradient)
        return self.diagonal * (self.diagonal * gradient)

    def confined(self, step: Array) -> Array:
        """Return the step with the null space projected out, twice for accuracy, if steps can enter it."""
        if self.enters_null_space and self.null_space:
            return self.null_space.remove(self.null_space.remove(step))
        return step

    def step_error(self, measure: Host, step_size: Host) -> tuple[Host, Host]:
        """Return how far an exact step is from the true correction, in the measure: the likely error, and a bound.

        `measure` is that of the gradient, and `step_size` is ‖D d‖ for the step d.
        """
        amplification = self.bound.conditioning.amplification
        by_columns = (amplification * self.column_error + self.omitted) * measure
        by_gram = (amplification * self.gram_error) * step_size
        likely = by_columns + self.correlation * by_gram
        return likely, WORST_OVER_LIKELY * (by_columns + by_gram)
