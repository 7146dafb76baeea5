"""The arguments of one call of `solve`, read once.

For each target (a column of b) of each system (a matrix of the batch), the problem is to

    minimise  Σ w_i ρ(b_i − A_i x) + ‖damp ∘ x‖²    with  lower ≤ x ≤ upper  and  C x = d.

The loss ρ is the square, unless the caller chooses another.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._inputs import arrays, box, checks, containers, damping, labels
from .._inputs.layout import Layout, of_weights
from .._inputs.matrix import Matrix
from .._inputs.memory import require_memory
from .._inputs.per_row import PerRow
from .._inputs.right_sides import read_start
from ..backends.base import Array, Host, work_dtype
from . import block
from .equalities import Equalities
from .kept import Kept
from .loss import Loss
from .system import System

#: The reads of A that a call may make if `max_passes` is not given.
_DEFAULT_MAX_PASSES = 10_000
#: A b that is not in memory is read in blocks only if a block has this many targets to share the work on A.
_MIN_BLOCK_TARGETS = 256
#: Below this many bytes, no call is checked against the free memory.
_UNCHECKED_BYTES = 1 << 30


@dataclass(frozen=True)
class Problem:
    """The checked arguments of a call. Arrays have the shapes in `Block`, but b and the weights are not yet read."""

    system: System
    matrix: Matrix  # without weights or damping
    kept: Kept
    layout: Layout

    b: PerRow
    b_dtype: np.dtype  # the working dtype of b, which stays complex even if bounds make x real
    weights: PerRow | None
    #: Whether a NaN in b is a gap, which is left out, and not an error.
    omit: bool
    #: (systems, m): the rows of A that have a NaN, and so are gaps for all targets.
    missing_rows: Array | None
    damp: Host
    box: Host | None  # the lower and the upper bounds
    equalities: Equalities | None
    loss: Loss | None  # None for least squares

    x0: Array | None  # in the caller's shape
    tol: float | None
    q: int | None
    max_passes: float
    time_limit: float

    #: Whether each target has weights or gaps of its own, on any MPI rank.
    each_has_weights: bool
    #: Whether any MPI rank has weights.
    has_weights: bool

    @property
    def targets_differ(self) -> bool:
        """Whether each target has its own weights, gaps or damping."""
        return self.each_has_weights or self.damp.shape[2] > 1

    @property
    def makes_x_real(self) -> bool:
        """Whether bounds ask for a real x of a complex system."""
        return self.b_dtype.kind != self.layout.dtype.kind

    @property
    def may_lack_data(self) -> bool:
        """Whether a target whose weights are all zero gets `NO_DATA`. In plain least squares it gets x = 0."""
        return self.each_has_weights or self.loss is not None or self.equalities is not None

    @property
    def in_blocks(self) -> bool:
        """Whether the targets go a block at a time, so that memory does not grow with their number."""
        return self.may_lack_data or _is_long_stream(self.b.array, self.matrix.m)

    @property
    def refuse(self) -> Callable[[], None]:
        """A function that raises for an invalid entry of b, the weights or x0; see `Block.refuse`.

        Runs keep it, so it must not hold what they have built.
        """
        return partial(_require_valid, self.b, self.weights, self.x0)


def _require_valid(b: PerRow, weights: PerRow | None, x0: Array | None) -> None:
    """Raise ValueError, and name the entry, if b, the weights or x0 have an invalid one."""
    b.require_valid(signed=True)
    if weights is not None:
        weights.require_valid(signed=False)
    if x0 is not None:
        arrays.require_finite("x0", arrays.to_host(x0))


def _is_long_stream(b: Any, m: int) -> bool:
    """Return whether b is read lazily, is larger than a block, and has columns short enough for many to share one."""
    return _MIN_BLOCK_TARGETS * m <= block.BLOCK_ENTRIES < math.prod(b.shape) and containers.is_lazy(b)


def _adopt_unless_lazy(name: str, value: Any, omit: bool) -> Any:
    """Return an argument as an array, or as it is if it is a matrix that can be read a few columns at a time."""
    lazy = containers.is_lazy(value) and len(value.shape) == 2
    return value if lazy else arrays.adopt(name, containers.masked_as_nan(value, omit))


def _read_weights(system: System, matrix: Matrix, layout: Layout, given: Any, omit: bool) -> PerRow | None:
    """Check the shape of `sample_weight`, and align it with b. Return None if there are no weights."""
    if given is None:
        return None
    matrix.labels.compare_rows("sample_weight", given)
    weights = _adopt_unless_lazy("sample_weight", given, omit)
    arrays.require_real("sample_weight", weights)
    shape, m = tuple(weights.shape), system.shape[-2]
    if len(shape) < 2 and shape != (m,):
        raise ValueError(f"sample_weight must have shape ({m},), not {shape}")
    if given is system.sample_weight and system.reused:  # a `Solver`'s weights go with A's rows, whatever b is
        aligned = (*shape, *(1 for _ in layout.columns))
    elif shape == (m, 1) and not layout.lead + layout.columns:
        aligned = (m,)
    else:
        aligned = of_weights(shape, layout.lead, m, layout.columns)
    return PerRow.of("sample_weight", weights, aligned, layout, omit)


def _read_box(matrix: Matrix, layout: Layout, bounds: Any) -> Host | None:
    """Return the lower and the upper bounds in one array, or None if no bound is finite."""
    limits = box.read(matrix, layout, bounds)
    if limits is None or np.isinf(limits).all():
        return None
    if matrix.rcond is not None:
        raise ValueError("rcond confines x to some directions, and bounds to a box; pass only one of them, or use damp")
    return limits


def _require_room(layout: Layout, m: int, b: Any) -> None:
    """Raise unless b, x and the figures fit in memory. A batch can be broadcast to any size, but these cannot."""
    count = math.prod(layout.grid)
    is_broadcast = math.prod(b.shape) != count * m or 0 in getattr(b, "strides", ())
    copied = m if is_broadcast else 0
    size = 8 * count * (layout.n + 4 + copied)  # for each target, in doubles: x, four figures, and any copy of b
    if size > _UNCHECKED_BYTES:
        require_memory(size, f"solving for an x of shape {layout.x_shape}, which A and b broadcast to,")


def read(
    system: System, b: Any, *, tol: Any = None, x0: Any = None, bounds: Any = None, damp: Any = None,
    sample_weight: Any = None, nan_policy: Any = "raise", loss: Any = "linear", f_scale: Any = 1.0,
    quantile: Any = None, constraints: Any = None, q: Any = None, max_passes: Any = None, time_limit: Any = None,
) -> Problem:  # fmt: skip
    """Check the arguments of `solve`, and put A on its back end.

    A `damp` or `sample_weight` here replaces the system's own.
    """
    group, m = system.group, system.shape[-2]
    omit = checks.choice("nan_policy", nan_policy, ("raise", "omit")) == "omit"
    loss = Loss.read(loss, f_scale, quantile)
    tol = None if tol is None else checks.number("tol", tol)
    q = None if q is None else checks.integer("q", q, 1)
    max_passes = _DEFAULT_MAX_PASSES if max_passes is None else checks.number("max_passes", max_passes, infinite=True)
    time_limit = np.inf if time_limit is None else checks.number("time_limit", time_limit, zero=True, infinite=True)
    group.require_same(tol=tol, q=q, max_passes=max_passes, nan_policy=omit, loss=loss)
    overrides_system = damp is not None or any(group.share(sample_weight is not None))
    damp = system.damp if damp is None else damping.read(damp)
    sample_weight = system.sample_weight if sample_weight is None else sample_weight

    opened = _adopt_unless_lazy("b", b, omit)
    # A plain problem is sure to be solved in one run, with all of b at once.
    plain = not omit and loss is None and constraints is None and not arrays.shape_of(damp)
    plain = plain and len(arrays.shape_of(sample_weight)) < 2 and not _is_long_stream(opened, m)
    placed = system.place(opened, whole=all(group.share(plain)))
    with placed.matrix.active():
        placed = placed.without_missing_rows if omit else placed
        matrix = placed.matrix
        layout = Layout.of(matrix, system.shape, b, opened)
        if system.intercept is not None:  # x is in double precision, or the intercept could not cancel large terms
            layout = replace(layout, dtype=work_dtype(layout.dtype))
        b_dtype = work_dtype(layout.dtype)
        makes_x_real = bounds is not None and b_dtype.kind == "c"
        if makes_x_real:
            layout = replace(layout, dtype=np.finfo(layout.dtype).dtype)  # the real dtype of that precision
        _require_room(layout, m, opened)

        weights = _read_weights(system, matrix, layout, sample_weight, omit)
        labels.compare_targets("sample_weight", sample_weight, b)
        matrix.labels.compare_columns("damp", system.given_damp)
        limits = _read_box(matrix, layout, bounds)
        x0 = read_start(matrix, layout, x0)
        if x0 is not None:
            layout.like_x("x0", x0)  # which raises now if its shape is wrong
        damp = damping.folded(damp, layout)
        equalities = Equalities.read(constraints, matrix, limits)
        if (loss is not None or equalities is not None) and (b_dtype.kind == "c" or system.rcond is not None):
            raise ValueError("loss and constraints need a real system, and cannot be combined with rcond")

        kept = placed.for_real_x if makes_x_real else placed.kept
        return Problem(
            system=system,
            matrix=matrix,
            kept=kept.afresh() if overrides_system else kept.for_damping(damp),
            layout=layout,
            b=PerRow.of("b", opened, tuple(opened.shape), layout, omit),
            b_dtype=b_dtype,
            weights=weights,
            omit=omit,
            missing_rows=placed.missing,
            damp=damp,
            box=limits,
            equalities=equalities,
            loss=loss,
            x0=x0,
            tol=tol,
            q=q,
            max_passes=max_passes,
            time_limit=time_limit,
            each_has_weights=omit or any(group.share(weights is not None and weights.has_targets)),
            has_weights=any(group.share(weights is not None)),
        )
