"""Steps with a dense factor R: each is the exact minimum, over the box, of the model that R gives of the fit."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...backends.base import Array, Host, spans
from ...backends.linalg import adjoint, adjoint_times, ratio, times
from ..bounds import ErrorBound
from ..preconditioners import gram, triangles
from ..preconditioners.factors import defect, gram_error
from ..preconditioners.householder import SLACK
from ..rank import qr_rounding
from ..situation import Situation
from .base import Box
from .quadratic import Quadratic

#: A sparse or wide A gets a dense factor if making one takes no longer than this. A step may make dozens.
_FACTOR_SECONDS = 0.1
#: Up to this amplification, the Gram matrix is the model.
_MOST_SQUARED = 1e5
#: For a singular A, δ starts at this share of the least nonzero singular value. It falls by the second figure in each
#: round, down to the third, below which rounding errors would drive x along the null space.
_FIRST_DELTA, _SHRINK, _LEAST_DELTA = 1e-3, 0.1, 1e-7
#: The bytes of the factors that are held at once.
_FACTOR_BYTES = 16 << 20


class Model(NamedTuple):
    stage: str
    R: Array  # RᵀR is AᵀA + damp², with the columns scaled
    bound: ErrorBound
    amplification: float
    singular: bool


def suits(situation: Situation) -> bool:
    matrix = situation.run.matrix
    cheap = matrix.has_room_for_factor and matrix.n**3 <= _FACTOR_SECONDS * matrix.speeds.lapack
    return cheap or matrix.batch is not None or (not matrix.sparse and matrix.m >= matrix.n)


def _by_gram(situation: Situation) -> Model | None:
    matrix, error = situation.run.matrix, gram_error(situation.run.matrix, False)
    attempt = gram.factored(situation, False, error) if matrix.m >= matrix.n else None
    if attempt is None or (found := attempt.factor) is None or not found.amplification.max() < _MOST_SQUARED:
        return None
    bound = found.bound(matrix, 1 / np.sqrt(1 - defect(error, found.amplification)), attempt.evenness)
    R = matrix.space.put(matrix.space.invert_triangle(adjoint(found.half)))
    return Model("gram", R, bound, float(found.amplification.max()), singular=False)


def _by_qr(situation: Situation) -> Model:
    """The damping counts as rows, and only what arithmetic cannot tell from zero is null: x has no norm to keep low."""
    matrix, plain = situation.run.matrix, copy.copy(situation.run.matrix)
    factor = triangles.completed(matrix, triangles.triangle(matrix, matrix), matrix.damp)
    plain.damp, plain.rcond = 0 * matrix.damp, 0.0
    unit = triangles.Triangle(factor.R, 1.0 * (factor.norms > 0))  # so that Q is blind to the scaled null space alone
    bound, _, null_space, _ = triangles.invert_at_rank(plain, unit, qr_rounding(matrix.n), SLACK)
    D, known = matrix.space.put(factor.norms), replace(bound.conditioning, evenness=1.0)
    bound = ErrorBound(D, bound.factor * ratio(1.0, D)[:, None, :], known)
    singular = null_space is not None and null_space.basis is not None
    return Model("factor A", matrix.space.put(factor.R), bound, float(np.max(known.amplification)), singular)


def model(situation: Situation) -> Model | None:
    """None if the passes do not suffice."""
    run, built = situation.run, situation.setup.built
    for passes, build in ((3, _by_gram), (4, _by_qr)):
        if not built.get("bounded") and run.affords(passes):
            built["bounded"] = run.matrix.group.from_first(build(situation))
    return built.get("bounded")


class Factored:
    def __init__(self, situation: Situation, found: Model, box: Box) -> None:
        self.run, self.model, self.box, self.bound = situation.run, found, box, found.bound
        self._delta = found.singular * _FIRST_DELTA / max(found.amplification, 1)
        self._D, self._rounds = found.bound.norms[:, None, :], 0
        self._scale = ratio(1.0, self._D)

    def _late(self) -> bool:
        monitor = self.run.monitor
        return not self.run.matrix.group.distributed and monitor.elapsed > monitor.time_limit

    def _minimise(self, active: Host, *arrays: Array) -> Array:
        space, (_, k, n), R = self.run.space, arrays[0].shape, self.model.R
        delta = max(self._delta * _SHRINK**self._rounds, _LEAST_DELTA * self.model.singular)
        whole = Quadratic(space, R, delta, self.model.amplification < _MOST_SQUARED and not self.model.singular)
        d, chosen, rows = space.xp.zeros((active.size, n)), np.flatnonzero(active), [a.reshape(-1, n) for a in arrays]
        for span in spans(len(chosen), int(min(_FACTOR_BYTES, space.spare_bytes() / 16) / (8 * n * n))):
            places = space.put(chosen[span])
            g, low, high, fixed = map(partial(np.take, indices=places, axis=0), rows)
            d[places] = whole.of(places // k).minimise(g, low, high, fixed, self._late)
        return self.run.matrix.group.from_first(d.reshape(arrays[0].shape))

    def reduce(self, x: Array, gradient: Array, active: Host) -> tuple[Array, Array | None]:
        """The force is that which the bounds would exert after the step."""
        box, R, g = self.box, self.model.R, gradient * self._scale
        self._low, self._high = (np.where(self._D > 0, (side - x) * self._D, 0) for side in box)
        fixed = self._low == self._high  # at first no others, so that the step leads to the free solution
        self._d = self._minimise(active, g, self._low, self._high, fixed | box.holds(x, g) if self._rounds else fixed)
        self._rounds += 1
        push = adjoint_times(R, times(R, self._d))
        g = np.where(box.holds(x, g - push), push, g)
        if not self.model.singular:
            return g * self._D, None
        return g * self._D, g - adjoint_times(R, times(R, self.bound.step(g * self._D) * self._D))

    def advance(self, x: Array, active: Host) -> Array:
        d, (lower, upper) = self._d, self.box
        moved = np.where(d == self._low, lower, np.where(d == self._high, upper, self.box.clip(x + d * self._scale)))
        return np.where(abs(d) > 0, moved, x)
