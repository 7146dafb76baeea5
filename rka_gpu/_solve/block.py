"""The `Block`, which is what the core and the loops around it work on, and how to divide one into parts.

A *system* is one matrix of a batch, and a *target* is one column of its b. The *core* is the plain least-squares solver
of `core.py`. Constrained and robust fits call it repeatedly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._inputs.matrix import Matrix
from .._monitor import Monitor
from .._result import Status
from .._solution import ALL, Index, Solution
from ..backends.base import Array, Host, on_gpu
from ..backends.interface import Backend
from .kept import Kept
from .weights import with_weights

#: On the host, the most entries of an array with one for each row and target. It bounds the memory of a block.
BLOCK_ENTRIES = 1 << 21
#: On a device, such an array may take this share of the free memory.
_DEVICE_SHARE = 1 / 48
#: However much of a device's memory is free, such an array takes no more than this.
_MAX_DEVICE_BYTES = 512 << 20


def block_entries(space: Backend) -> int:
    """Return the most entries that an array should have if it can be worked on in parts."""
    if space.xp is np:
        return BLOCK_ENTRIES
    return int(min(_DEVICE_SHARE * space.spare_bytes(), _MAX_DEVICE_BYTES) / 8)  # a double has 8 bytes


def pick(array: Array | None, systems: Index, targets: Index, backend: Backend) -> Array:
    """Return the part of a (…, B, length, k) array for some systems and targets, or None if the array is None.

    An axis of length 1 is shared, and stays as it is.
    """
    for axis, index in ((-3, systems), (-1, targets)):
        if array is None or index is ALL or array.shape[axis] == 1:
            continue
        if isinstance(index, slice):
            later_axes = [ALL] * (-1 - axis)
            array = array[(..., index, *later_axes)]
        else:
            array = array.take(backend.put(index) if on_gpu(array) else index, axis)
    return array


@dataclass(frozen=True)
class Block:
    """Some targets of some systems, on the back end.

    For B systems with k targets each, the problem is to minimise Σ weights_i |b_i − A_i x|² + ‖damp ∘ x‖² within the
    box. All is in the caller's units. The last three axes of an array are the systems, the rows or columns of A, and
    the targets. In all but b, an axis of length 1 is shared. A missing datum has a weight of zero.
    """

    matrix: Matrix  # without weights or damping
    b: Array  # (B, m, k)
    weights: Array | None  # (B, m, k), in double precision
    damp: Host  # (B, n, k)
    box: Host | None  # (2, B, n, k): the lower and the upper bounds
    x0: Array | None  # (B, n, k)
    #: (B, k): the number of each solution in the whole call, for the callback and the progress bar. None without them.
    places: Host | None

    dtype: np.dtype  # of x
    site: Backend  # where x is wanted
    tol: float | None
    q: int | None  # the rows that a Kaczmarz iteration averages, if the caller has chosen that
    kept: Kept  # what has been built for this A, with these weights and this damping
    #: Raises if an entry of b, the weights or x0 is not valid, and names it. It is slow, so it is called on suspicion.
    refuse: Callable[[], None]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of x: (B, n, k)."""
        return len(self.b), self.matrix.n, self.b.shape[2]

    @property
    def targets_share_weights(self) -> bool:
        return self.weights is None or self.weights.shape[2] == 1

    @property
    def targets_are_alike(self) -> bool:
        """Whether a system's targets share their weights and their damping, and so one factorisation."""
        return self.targets_share_weights and self.damp.shape[2] == 1

    def blank(self, status: Status) -> Solution:
        """Return a solution of this block's shape, with the given status and NaN for x."""
        return Solution.blank(self.site, self.shape, self.dtype, status)

    def _with_arrays(self, change: Callable[[Any], Any], **others: Any) -> Block:
        """Return a copy with `change` applied to each of its arrays, and the `others` among its fields replaced."""
        # `change` wants three axes, and `places` has two.
        places = None if self.places is None else change(self.places[:, None, :])[:, 0]
        arrays = {name: change(getattr(self, name)) for name in ("b", "weights", "damp", "box", "x0")}
        return replace(self, places=places, **arrays, **others)

    def part(self, systems: Index, targets: Index) -> Block:
        """Return the block of the given targets of the given systems."""
        matrix, kept, backend = self.matrix, self.kept, self.matrix.backend
        if systems is not ALL and len(self.b) > 1:
            matrix = matrix.part(np.arange(len(self.b))[systems])
            kept = Kept(kept.seed)
        elif targets is not ALL and not self.targets_are_alike:
            kept = kept.afresh()
        return self._with_arrays(lambda array: pick(array, systems, targets, backend), matrix=matrix, kept=kept)

    def with_more_targets(self, b: Array) -> Block:
        """Return a block with further targets, which start from zero and are not reported to the caller.

        All targets have to be alike, and have no box.
        """
        systems, n, count = self.shape
        padding = ((0, 0), (0, 0), (0, b.shape[2]))
        places = None if self.places is None else np.pad(self.places, padding[1:], constant_values=-1)
        x0 = None if self.x0 is None else np.pad(np.broadcast_to(self.x0, (systems, n, count)), padding)
        return replace(self, b=np.concatenate([self.b, b], axis=2), x0=x0, places=places)

    def with_first_damp(self) -> Block:
        """Return a block in which all targets share the damping of the first."""
        return replace(self, damp=self.damp[:, :, :1])

    def as_batch(self) -> Block:
        """Return the targets of one system as a batch of systems that share A, and have one target each."""
        matrix = self.matrix.reweighted(None)
        matrix.batch = self.b.shape[2]
        matrix.origin = matrix.origin or self.matrix
        return self._with_arrays(
            lambda array: None if array is None else array.swapaxes(-3, -1),
            matrix=matrix,
            kept=self.kept.afresh(),
        )

    def weighted(self) -> Matrix:
        """Return A with the block's weights and damping. Its targets have to be alike."""
        if self.kept.weighted is None:
            matrix, weights, systems = self.matrix, self.weights, len(self.damp)
            # Systems that share an A but not a damping need a factor each, and only weights make them count as several.
            if systems > matrix.op.count(weights):
                weights = matrix.xp.ones((1, 1, 1)) if weights is None else weights
                weights = np.broadcast_to(weights, self.b[..., :1].shape)
            if weights is not None:
                matrix = with_weights(matrix, matrix.backend.put(weights[:, :, 0]), self.refuse)
            self.kept.weighted = matrix.with_damping(self.damp[:, :, 0])
        return self.kept.weighted.counting(self.matrix.tally)


#: A function that solves a block: least squares, or a loop around it.
Fit = Callable[[Block, Monitor], Solution]


def in_parts(
    block: Block, monitor: Monitor, parts: Iterable[tuple[Index, Index]], fit: Fit, found: Solution | None = None
) -> Solution:
    """Fit parts of a block one after another, and return the whole solution. A part is some systems and targets.

    The results replace those in `found`, if that is given. Once the call has been halted, the remaining parts keep what
    they have, or NaN. Without `found`, the first part is fitted even then.
    """
    begun = found is not None
    found = found or block.blank(Status.PASS_LIMIT)
    for systems, targets in monitor.slowest_of(parts):
        if begun and monitor.halted:
            found.mark(systems, targets, monitor.halted)
        else:
            found.put(block.matrix.space, systems, targets, fit(block.part(systems, targets), monitor))
        begun = True
    return found
