"""Some targets of some systems, on the back end: what the core and the loops around it work on."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._inputs import derived
from .._inputs.matrix import Matrix
from .._monitor import Monitor
from .._result import Status
from .._solution import ALL, Index, Solution
from ..backends.base import Array, Host, on_gpu
from ..backends.interface import Backend
from .situation import Setup

#: The entries of an array with one for each row and target, on the host.
BLOCK_ENTRIES = 1 << 21
#: On a device such an array takes this share of the free memory.
_DEVICE_SHARE = 1 / 48
#: But it takes no more than this.
_MOST_DEVICE_BYTES = 512 << 20
#: A row is huge if its squares add up to more than this, as those of the largest float32 do.
_HUGE = 1e70


def block_entries(space: Backend) -> int:
    """The most entries that an array should have if it can be worked on in parts."""
    return BLOCK_ENTRIES if space.xp is np else int(min(_DEVICE_SHARE * space.spare_bytes(), _MOST_DEVICE_BYTES) / 8)


@dataclass
class Kept:
    """What has been built for one A with one set of weights and one damping. If it is `reused`, several runs use it.

    Whatever changes a block's weights or damping has to start `afresh`.
    """

    seed: int
    reused: bool = False
    #: What holds for that A whatever the weights, by the class of the module that keeps it.
    of_rows: dict[type, Any] = field(default_factory=dict)
    weighted: Matrix | None = None
    damp: Host | None = None
    setup: Setup = field(init=False)

    def __post_init__(self) -> None:
        self.setup = Setup(self.seed, self.reused)

    def __del__(self) -> None:
        """What has been built refers back to the set-up, and that cycle would hold its memory until a collection."""
        self.setup.states.clear()

    def afresh(self, reused: bool = False) -> Kept:
        """One for the same A that has only what holds whatever the weights and the damping are."""
        return Kept(self.seed, reused, self.of_rows)

    def for_damping(self, damp: Host) -> Kept:
        """This one, unless it has served another damping. How a batch's `damp` is read depends on the shape of b."""
        if self.damp is None:
            self.damp = damp
            return self
        return self if np.array_equal(self.damp, damp) else self.afresh()


def pick(array: Array | None, systems: Index, targets: Index, backend: Backend) -> Array:
    """The part of an optional (…, B, length, k) array for those systems and targets. A shared axis stays as it is."""
    for axis, index in ((-3, systems), (-1, targets)):
        if array is None or index is ALL or array.shape[axis] == 1:
            continue
        if isinstance(index, slice):
            array = array[(..., index, *[ALL] * (-1 - axis))]
        else:
            array = array.take(backend.put(index) if on_gpu(array) else index, axis)
    return array


@dataclass(frozen=True)
class Block:
    """For B systems with k targets each: minimise Σ weights_i |b_i − A_i x|² + ‖damp ∘ x‖² within the box.

    All is in the caller's units. The last three axes of an array are the systems, the rows or columns of A, and the
    targets. In all but b, an axis of length 1 is shared. A gap is a weight of zero.
    """

    matrix: Matrix  # without weights or damping
    b: Array  # (B, m, k)
    weights: Array | None  # (B, m, k), in double precision
    damp: Host  # (B, n, k)
    box: Host | None  # (2, B, n, k)
    x0: Array | None  # (B, n, k)
    #: (B, k): where the monitor puts each x for the callback.
    places: Host | None

    dtype: np.dtype  # of x
    site: Backend  # where x is wanted
    tol: float | None
    q: int | None
    kept: Kept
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
        """Whether a system's targets share their weights and their damping, and so one factorization."""
        return self.targets_share_weights and self.damp.shape[2] == 1

    def blank(self, status: Status) -> Solution:
        return Solution.blank(self.site, self.shape, self.dtype, status)

    def _with_arrays(self, change: Callable[[Any], Any], **others: Any) -> Block:
        places = None if self.places is None else change(self.places[:, None, :])[:, 0]
        arrays = {name: change(getattr(self, name)) for name in ("b", "weights", "damp", "box", "x0")}
        return replace(self, places=places, **arrays, **others)

    def part(self, systems: Index, targets: Index) -> Block:
        """A block of the given targets of the given systems."""
        matrix, kept, backend = self.matrix, self.kept, self.matrix.backend
        if systems is not ALL and len(self.b) > 1:
            matrix, kept = matrix.part(np.arange(len(self.b))[systems]), Kept(kept.seed)
        elif targets is not ALL and not self.targets_are_alike:
            kept = kept.afresh()
        return self._with_arrays(lambda array: pick(array, systems, targets, backend), matrix=matrix, kept=kept)

    def with_more_targets(self, b: Array) -> Block:
        """Append targets that start from zero, unknown to the caller. All have to be alike, and have no box."""
        (systems, n, count), more = self.shape, ((0, 0), (0, 0), (0, b.shape[2]))
        places = None if self.places is None else np.pad(self.places, more[1:], constant_values=-1)
        x0 = None if self.x0 is None else np.pad(np.broadcast_to(self.x0, (systems, n, count)), more)
        return replace(self, b=np.concatenate([self.b, b], axis=2), x0=x0, places=places)

    def with_first_damp(self) -> Block:
        """For targets that all have the damping of the first."""
        return replace(self, damp=self.damp[:, :, :1])

    def as_batch(self) -> Block:
        """The targets of one system as a batch of systems that share A, and have one target each."""
        matrix = self.matrix.reweighted(None)
        matrix.batch, matrix.origin = self.b.shape[2], matrix.origin or self.matrix
        return self._with_arrays(
            lambda array: None if array is None else array.swapaxes(-3, -1),
            matrix=matrix,
            kept=self.kept.afresh(),
        )

    def weighted(self) -> Matrix:
        """A with the weights and the damping of targets that are alike."""
        if self.kept.weighted is None:
            matrix, weights, systems = self.matrix, self.weights, len(self.damp)
            if systems > matrix.op.count(weights):  # only weights tell the systems of a shared A apart
                weights = np.broadcast_to(
                    matrix.xp.ones((1, 1, 1)) if weights is None else weights, self.b[..., :1].shape
                )
            if weights is not None:
                matrix = with_weights(matrix, matrix.backend.put(weights[:, :, 0]), self.refuse)
            self.kept.weighted = matrix.with_damping(self.damp[:, :, 0])
        return self.kept.weighted.counting(self.matrix.tally)


def already_checked() -> None:
    """`Block.refuse` for entries that are known to be valid."""


def with_weights(matrix: Matrix, weights: Array, refuse: Callable[[], None]) -> Matrix:
    """The matrix with those (L, m) weights, which are checked.

    A row of weight zero may hold a huge no-data value, whose products would overflow before the weight could cancel
    them. Such rows are set to zero. Looking for them takes a read of A.
    """
    largest, least = matrix.extremes(weights)
    if not ((largest < np.inf) & (least >= 0)).all():
        refuse()
    op, group = matrix.op, matrix.group
    huge = op.stored and not least.all() and not op.largest_row_square <= _HUGE
    huge = huge and bool(((weights == 0) & (op.row_squares() > _HUGE)).any())
    if any(group.share(huge)):
        matrix.require_finite()
        cleared = derived.without_rows(matrix, weights > 0)
        matrix, cleared.origin = cleared, matrix.origin or matrix
    return matrix.weighted(matrix.backend.put(weights), largest)


Fit = Callable[[Block, Monitor], Solution]


def in_parts(
    block: Block, monitor: Monitor, parts: Iterable[tuple[Index, Index]], fit: Fit, found: Solution | None = None
) -> Solution:
    """Fit those parts of the systems and the targets one after another, in place of what was `found` for them.

    The first part is fitted even if the call has been halted. Later ones then keep what they have, or NaN.
    """
    found, begun = found or block.blank(Status.PASS_LIMIT), found is not None
    for systems, targets in monitor.slowest_of(parts):
        if begun and monitor.halted:
            found.mark(systems, targets, monitor.halted)
        else:
            found.put(block.matrix.space, systems, targets, fit(block.part(systems, targets), monitor))
        begun = True
    return found
