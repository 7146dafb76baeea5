"""The Gram matrix with a block of columns eliminated, such as the dummies of the factor with the most levels.

The factor of what is left, the Schur complement S, shows the rank and the null space. So nothing has to be probed.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._kaczmarz.sampling import Stream, generator
from ...backends.base import Array, Host
from ...backends.linalg import EPS, ratio
from ...backends.primitives import Backend
from .. import echelon, precise
from ..bounds import Conditioning, ErrorBound
from ..null_space import SparseNullSpace
from ..probe import NULL
from ..rank import NullSpace, hides_rank, least_proved
from ..situation import PASSES_FOR_A_COPY, Offer, Situation
from .base import WORST_OVER_LIKELY, Preconditioner, exact_error
from .complement import next_stage
from .factors import LARGEST_DEFECT
from .splitting import Factored, room

#: The passes of all that follows the copy of A: E, S twice, and the null space.
_PASSES = 6
#: It goes on without asking the planner while its price stays within this many times the quote, or this many calls.
_OVERRUN, _FEW_CALLS = 1.5, 100
#: The trace of S⁻¹ is estimated from this many random vectors. It exceeds that so many times with probability 10⁻⁶.
_PROBES, _UNDERRATED = 16, 11.5
#: Damping that the factor omits may add this share to the eigenvalues, summed over them all.
_MOST_OMITTED = 0.2
#: No larger share of a null vector is taken for a rounding error on a guess.
_LARGEST_NOISE = 1e-7


def offers(situation: Situation) -> Iterator[Offer]:
    run, built = situation.run, situation.setup.built
    if "schur" in built:
        if built["schur"]:
            yield Offer("schur", None, 2 * situation.costs.bare_step, 0, lambda: built["schur"])
    elif run.matrix.sparse and not precise.suits(run.problem) and (stage := next_stage(situation)):
        passes = PASSES_FOR_A_COPY if stage.key == "reduced" else _PASSES
        yield Offer("schur", None, stage.seconds, passes, partial(_advance, situation, stage.seconds))


def _advance(situation: Situation, quoted: float) -> Preconditioner | None:
    """From stage to stage. If the rest turns out dearer than another offer, this one stays open."""
    costs, setup = situation.costs, situation.setup
    rival = situation.patience * costs.bare_step if situation.patience < np.inf else 0.0
    while stage := next_stage(situation):
        if stage.seconds > max(rival, _OVERRUN * quoted, _FEW_CALLS * costs.speeds.call):
            situation.reopened["schur"] = None
            return None
        if stage.key == "split":
            return setup.once("schur", lambda: (factored := stage.build()) and _build(situation, factored))
        setup.once(stage.key, stage.build)
        situation.run.monitor.check()
        if not situation.run.affords(_PASSES - 2):
            return None
    return None


@dataclass(frozen=True)
class _Inverse:
    """On scaled vectors of `space`. The dependent columns get zeros."""

    space: Backend
    inside: Host
    E: Any
    transposed: Any
    solve: Callable[[Host], Host]

    def __call__(self, scaled: Array) -> Array:
        return self.space.put(self.on_host(self.space.get(scaled)))

    def on_host(self, scaled: Host) -> Host:
        return self.inside * scaled + (self.E @ self.solve(self.transposed @ scaled[0].T)).T


def _build(situation: Situation, factored: Factored) -> Preconditioner | None:
    run, norms, built = situation.run, situation.column_norms, situation.setup.built
    split, solve, size = factored.split, factored.split.solve, factored.split.size
    matrix, scale, reduced = run.matrix, ratio(1.0, norms[0]), built.get("reduced")
    (E, inside, *_), explained, _ = built["extension"]
    block, stretch = (len(reduced.sizes), 1 + reduced.longest_row) if reduced else (0, 1)  # ‖E‖², at most
    nullity = matrix.n - block - size + split.nullity
    random = generator(situation.setup.seed, Stream.PROBE)
    probes = random.standard_normal((size, _PROBES))
    trace = float((probes * solve(probes)).sum()) / _PROBES
    error = factored.error + EPS * (8 * stretch + size / 32)  # of S and its factor, at worst
    defect, steepest = error * _UNDERRATED * trace, np.sqrt(1 + _UNDERRATED * stretch * trace)  # 1 / σ, at most
    if not (0 <= defect <= LARGEST_DEFECT and steepest * least_proved(matrix) < 1):
        return None

    amplification, damp = np.sqrt(block + 2 * stretch * trace), situation.inner_damp
    rank = np.array([np.count_nonzero(scale) - nullity if steepest * damp * scale.max() < 0.7 else -1])
    inverse, omitted = _Inverse(run.space, inside, E, E.T, solve), 0.0
    if situation.omitted_damp:
        probes = random.standard_normal((1, _PROBES, matrix.n)) * (situation.omitted_damp * scale)
        omitted = float((probes * inverse.on_host(probes)).sum()) / _PROBES
    if hides_rank(matrix, rank, amplification).any() or (nullity and damp) or omitted > _MOST_OMITTED:
        return None
    null_space: NullSpace | SparseNullSpace | None = NullSpace.of(run.space, norms, None)
    likely = error / WORST_OVER_LIKELY
    if nullity:
        Z = split.null(noise := NULL * steepest, room(situation))
        dependence = echelon.Dependence(E, Z, solve, min(error * trace, _LARGEST_NOISE), noise, explained)
        if Z is None or (found := echelon.null_space(run, dependence, scale, random)) is None:
            return None
        null_space, likely = found[0], likely + found[1]
    conditioning = Conditioning(matrix.m, matrix.n, amplification, (1 - defect) ** -0.5)
    gram_error = exact_error(likely, amplification)
    return Preconditioner(
        "schur", ErrorBound(run.space.put(norms), None, conditioning, inverse), 0.0, gram_error=gram_error,
        conclusive=True, null_space=null_space, strays=bool(nullity), rank=rank, omitted=omitted,
    )  # fmt: skip
