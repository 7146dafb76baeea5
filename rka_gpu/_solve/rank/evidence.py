"""What random probes prove for a preconditioner M that proves nothing itself: an error bound, and the null space.

A *probe* is a random vector that `probe.py` drives towards Az = 0. The first few give the bound. If they end as null
vectors, `search.py` spans the null space with them, and asks for more if need be. *Scaled* vectors refer to A with unit
columns.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kaczmarz.sampling import Stream, generator
from ...backends.base import Array, Host, spans
from ...backends.linalg import EPS, norm, ratio
from ..costs import PROBES
from ..run import Run
from ..situation import Situation
from .cut import rcond_of
from .null_space import Source
from .probe import Probe, Probed, group_width
from .search import Search, Spanned

#: Damping of this share of a typical column's norm is probed with A. Less would only blur A's own null space.
_FELT_DAMPING = 1e-4
#: Later probes may take this many times the steps of the first.
_LATER_STEPS = 3
#: Later probes may also take this many steps more.
_SPARE_STEPS = 20


class Evidence(NamedTuple):
    """What the probes have shown."""

    slack: float  # a bound on 1 / σ, for the smallest nonzero singular value σ of A M^½
    spanned: Spanned | None  # None if the rank is full, but for zero columns
    rank: Host | None  # None if the damping hides it, and −1 if the null space was not spanned

    def clears_cut(self, run: Run) -> bool:
        """Return whether all nonzero singular values are surely above rcond · σ_max. If not, put the rank in doubt.

        Probes cannot drop a singular value that is not null. So an rcond above σ / √n needs a dense factor.
        """
        clear = self.slack * rcond_of(run.matrix) * run.matrix.n**0.5 < 1
        run.rank_in_doubt |= not clear
        return clear


class Probes:
    """The probes of one preconditioner.

    `precondition` applies M. None stands for the scaling of the columns by their (1, n) `norms`, and x then shares the
    probes' sweeps. `least_sigma` is the smallest singular value of M^−½, with the columns scaled.
    """

    def __init__(
        self,
        situation: Situation,
        norms: Host,
        precondition: Callable[[Array], Array] | None = None,
        least_sigma: float = 1.0,
    ) -> None:
        self.situation, self.norms, self.precondition = situation, norms[0], precondition
        self.least_sigma = least_sigma
        run = situation.run
        self.random = generator(situation.setup.seed, Stream.PROBE)
        self.scale = run.space.put(ratio(1.0, norms)[:, None, :])
        x_damp = situation.inner_damp if precondition is None else float(run.matrix.damp[0])
        damp = x_damp if run.matrix.rcond is None else 0.0  # an rcond refers to the undamped A
        # The norms include the damping, so a typical column is sought among those that it does not dominate.
        felt = damp and damp > _FELT_DAMPING * np.median(norms[norms > 2 * damp].tolist() or [0])
        #: The damping of the probes' steps. It is 0 if one damping for all columns is too slight to be felt.
        self.damp = damp if felt or run.matrix.damp_shares is not None else 0.0
        self._search: Search | None = None
        #: The count of passes at which later probes give up.
        self._last_pass = np.inf
        #: Whether the null vectors involve columns with dampings of their own, so that x is not orthogonal to them.
        self.misleading = False
        self.first = self._probe(PROBES, x_damp if precondition is None else None)

    def draw(self, count: int) -> Host:
        """Return (count, n) Gaussian numbers."""
        return self.random.standard_normal((count, len(self.norms)))

    def _probe(self, count: int, x_damp: float | None = None) -> Probe:
        """Start `count` new probes. If `x_damp` is given, x iterates beside them with that damping."""
        run, costs = self.situation.run, self.situation.costs
        return Probe(
            run, costs, self.scale, self.draw(count), x_damp=x_damp, damp=self.damp, precondition=self.precondition
        )

    def _vectors(self, found: Probed) -> tuple[Host, float]:
        """Return the scaled null vectors that the probes ended as, and a generous bound on the error of any entry."""
        assert found.null is not None
        error = found.slack * found.fit
        if self.precondition is not None:
            error /= self.least_sigma
            if not (abs(found.null).max(axis=0) > error).all():  # one solve with M gives a tighter bound
                step = self.situation.run.space.get(norm(ratio(self.precondition(found.gradient), self.scale))).max()
                error = min(error, 2 * found.slack**2 * step)
        return found.null, error + 16 * EPS * norm(found.null).max()

    def _more(self, count: int) -> tuple[Host, float] | None:
        """Return at least `count` more null vectors and a bound on their errors, or None if the probes give none."""
        matrix = self.situation.run.matrix
        rounded_up = -(-count // 4) * 4  # to a multiple of four, as `group_width` is
        parts = []
        for group in spans(rounded_up, group_width(matrix)):
            steps = min(_LATER_STEPS * self.first.steps + _SPARE_STEPS, self._last_pass - matrix.passes)
            found = self._probe(group.stop - group.start).pursue(np.inf, steps)
            if found is None or found.null is None:
                return None
            parts.append(self._vectors(found))
        return np.concatenate([vectors for vectors, _ in parts]), max(error for _, error in parts)

    def pursue(self, step_budget: float, most_steps: float, most_vectors: Callable[[Host], float]) -> Evidence | None:
        """Run or resume the probes, and span any null space. Return None if they are unfinished or `misleading`.

        `step_budget` and `most_steps` limit the first probes, as in `Probe.pursue`. `most_vectors` takes the mask of
        the columns in the null space, and returns how many probes may be spent on spanning it.
        """
        found = self.first.found or self.first.pursue(step_budget, most_steps)
        if found is None:
            return None
        matrix = self.situation.run.matrix
        scale = ratio(1.0, self.norms)
        spanned = None
        rank = np.array([np.count_nonzero(scale)])
        if found.null is not None:
            self._last_pass = matrix.passes + self.situation.spare_passes
            if self._search is None:
                orthogonal = not (self.precondition and matrix.damp.any())
                source = Source(matrix, scale, self._more, orthogonal)
                self._search = Search(source, *self._vectors(found))
            if matrix.damp_shares is not None and matrix.damp_shares[0, self._search.involved].any():
                self.misleading = True
                return None
            spanned = self._search.pursue(most_vectors(self._search.involved))
            rank = matrix.n - spanned.null_space.dimension if spanned.null_space else np.full(1, -1)
        return Evidence(found.slack, spanned, None if self.damp else rank)
