"""What the loop needs of a preconditioner."""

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
_EXACT = 1e-3
#: The slack that tells when to stop and look, where none is proved.
GUESSED_SLACK = 16.0
#: Damping of this share of the largest column norm gives a good bound by itself.
STRONG_DAMPING = 0.01


def exact_error(error: float, amplification: float) -> float:
    """A sparse factor's `gram_error`: 0 if its steps need a line search."""
    return error * (error * amplification**2 < _EXACT)


@dataclass(frozen=True)
class Factorization:
    """M ≈ (AᴴA + damp²)⁻¹, and the bound that proves a result."""

    stage: str  # in `Result.method`
    bound: ErrorBound
    #: The factor by which a step should cut the error.
    contraction: float
    #: The square root of M, as a (L, 1, n) diagonal; None for the bound's own QᴴQ.
    diagonal: Array | None = None
    #: If the steps omit the damping, or filter it: the share of the error that they may leave for that reason.
    omitted: float = 0.0
    #: If M is the inverse but for rounding: the likely relative error of the Gram matrix, or of the columns of A,
    #: that it inverts exactly.
    gram_error: float = 0.0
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
    #: For each system, whether they are kept out of it at all. If not, x is only a good fit.
    least_norm: Host | bool = True
    rank_known: bool = True
    #: That of each system, and −1 where the damping made it needless to find out.
    rank: Host | None = None
    dropped: Dropped | None = None
    keeps_row_space: bool = False

    #: For RKA on A Qᴴ: how to draw rows and weigh them, the spread √(n / rows) of the singular values, the mean
    #: leverage that the draws meet, and their seed.
    draws: Callable[[Run], tuple[Distribution, Array] | None] | None = None
    distortion: float = 0.0
    leverage: float = 0.0
    seed: int = 0

    @property
    def exact(self) -> bool:
        """Whether the preconditioned gradient needs no line search."""
        return bool(self.gram_error or self.column_error)

    def apply(self, gradient: Array) -> Array:
        if self.diagonal is None:
            return self.bound.step(gradient)
        return self.diagonal * (self.diagonal * gradient)

    def confined(self, step: Array) -> Array:
        return (
            self.null_space.remove(self.null_space.remove(step)) if self.enters_null_space and self.null_space else step
        )

    def step_error(self, measure: Host, step_size: Host) -> tuple[Host, Host]:
        """How far an exact step is from the true correction, in the measure: likely, and at worst."""
        amplification = self.bound.conditioning.amplification
        by_columns, by_gram = (
            (amplification * self.column_error + self.omitted) * measure,
            (amplification * self.gram_error) * step_size,
        )
        return by_columns + self.correlation * by_gram, WORST_OVER_LIKELY * (by_columns + by_gram)
