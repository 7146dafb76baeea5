"""Steps with a dense factor R: each is the exact minimum, over the box, of the model that R gives of the fit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...backends.base import Array, Host, spans
from ...backends.interface import block_bytes
from ...backends.linalg import EPS, adjoint, adjoint_times, ratio, times
from ..error_bound import ErrorBound
from ..factors import of_gram, triangles
from ..factors.inverse import appraise, defect, gram_error
from ..rank.cut import project, qr_rounding
from ..situation import Situation
from .base import Box
from .quadratic import Quadratic

#: A sparse or wide A gets a dense factor if making one takes no longer than this. A step may make dozens.
_FACTOR_SECONDS = 0.1
#: The QR factor of a sparse A makes its rows dense, and may take this long.
_QR_SECONDS = 3
#: Up to this amplification, the Gram matrix is the model.
_MOST_SQUARED = 1e5
#: For a singular A, δ starts at this share of the least nonzero singular value. It falls by the second figure in each
#: round, down to the third times the root of the share that is unexplained. Below that, the gradient's rounding errors
#: would drive x along the null space.
_FIRST_DELTA, _SHRINK, _LEAST_DELTA = 1e-3, 0.1, 1e-7
#: The factors that are held at once fill this many of the back end's blocks.
_FACTOR_BLOCKS = 2


class Model(NamedTuple):
    stage: str
    R: Array  # RᵀR is AᵀA + damp², with the columns scaled
    bound: ErrorBound
    amplification: float
    row_space: Array | None  # orthonormal rows, if R is singular

    @property
    def singular(self) -> bool:
        return self.row_space is not None


@dataclass
class _Kept:
    model: Model | None = None


def suits(situation: Situation) -> bool:
    matrix = situation.run.matrix
    cheap = matrix.has_room_for_factor and matrix.n**3 <= _FACTOR_SECONDS * matrix.speeds.lapack
    return cheap or matrix.batch is not None or (not matrix.sparse and matrix.m >= matrix.n)


def _by_gram(situation: Situation) -> Model | None:
    matrix, error = situation.run.matrix, gram_error(situation.run.matrix, False)
    attempt = of_gram.factored(situation, False, error) if matrix.m >= matrix.n else None
    if attempt is None or (found := attempt.factor) is None or not found.amplification.max() < _MOST_SQUARED:
        return None
    bound = found.bound(matrix, 1 / np.sqrt(1 - defect(error, found.amplification)), attempt.evenness)
    R = matrix.space.put(matrix.space.invert_triangle(adjoint(found.half)))
    return Model("gram", R, bound, float(found.amplification.max()), None)


def _by_qr(situation: Situation) -> Model:
    """The damping counts as rows, and only what arithmetic cannot tell from zero is null: x has no norm to keep low."""
    matrix, space, rounding = situation.run.matrix, situation.run.space, qr_rounding(situation.run.matrix.n)
    R, norms = triangles.completed(matrix, triangles.triangle(matrix, matrix), matrix.damp)
    found, rows = appraise(matrix, triangles.inverse(matrix, R), space.put(norms)), None
    if not triangles.full(matrix, found, rounding).all():
        sigma, vectors = space.right_singular(R)
        kept = (sigma > rounding * sigma[:, :1])[:, :, None]
        found = appraise(matrix, ratio(vectors, sigma[:, :, None] * kept), found.D)
        rows = vectors * kept if R.shape[1] < matrix.n or not kept.all() else None
    bound = found.bound(matrix, triangles.SLACK, lambda factor: 1.0)
    return Model("qr", space.put(R), bound, float(found.amplification.max()), rows)


def model(situation: Situation) -> Model | None:
    """None if the passes do not suffice, or it would take too long."""
    run, kept = situation.run, situation.kept(_Kept)
    too_dear = run.matrix.sparse and situation.costs.qr(run.matrix.m) > _QR_SECONDS
    for passes, build in ((3, _by_gram), (4, _by_qr))[: 2 - too_dear]:
        if not kept.model and run.affords(passes):
            kept.model = run.matrix.group.from_first(build(situation))
    return kept.model


class Factored:
    def __init__(self, situation: Situation, found: Model, box: Box) -> None:
        self.run, self.model, self.box, self.bound = situation.run, found, box, found.bound
        self._delta = found.singular * _FIRST_DELTA / max(found.amplification, 1)
        self._least_delta = found.singular * _LEAST_DELTA
        self._D, self._rounds = found.bound.norms[:, None, :], 0
        self._scale, self.exact = ratio(1.0, self._D), found.amplification < _MOST_SQUARED and not found.singular

    @cached_property
    def _gram(self) -> Array:
        return adjoint(self.model.R) @ self.model.R

    def _minimise(self, active: Host, *arrays: Array) -> Array:
        space, (_, k, n), R = self.run.space, arrays[0].shape, self.model.R
        delta = max(self._delta * _SHRINK**self._rounds, self._least_delta)
        squared = delta * _MOST_SQUARED >= 1 if delta else self.exact
        whole = Quadratic(space, R, delta, self._gram + delta**2 * space.xp.eye(n) if squared else None)
        d, chosen, rows = space.xp.zeros((active.size, n)), np.flatnonzero(active), [a.reshape(-1, n) for a in arrays]
        for span in spans(
            len(chosen), int(min(_FACTOR_BLOCKS * block_bytes(space), space.spare_bytes() / 16) / (8 * n * n))
        ):
            places = space.put(chosen[span])
            g, low, high, fixed = map(partial(np.take, indices=places, axis=0), rows)
            d[places] = whole.of(places // k).minimise(g, low, high, fixed, self.run.monitor.late)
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
        return g * self._D, project(g, self.model.row_space, onto=False) if self.model.singular else None

    def advance(self, x: Array, active: Host, unexplained: Host) -> Array:
        self._least_delta = self.model.singular * _LEAST_DELTA * float(unexplained[active].max().clip(EPS, 1)) ** 0.5
        d, (lower, upper) = self._d, self.box
        moved = np.where(d == self._low, lower, np.where(d == self._high, upper, self.box.clip(x + d * self._scale)))
        return np.where(abs(d) > 0, moved, x)
