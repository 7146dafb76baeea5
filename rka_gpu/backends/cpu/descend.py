"""The CPU kernel for conjugate gradients on a sparse matrix, which takes many steps in one call.

`backends/conjugate.py` defines the method, for H = AᴴWA + damp² and a diagonal preconditioner M. A step has three
*phases*: move along the last direction d, choose a new one, and *sweep* through A to multiply it by H. A *stage* is one
phase of one step, and is divided into *parts* of the columns or rows. The k vectors come in *groups*: of one if A is
`Csr`, and of four interleaved ones if it is `Quads`.

With z = M · gradient, each step adds up four sums: the *turn* −(H d)ᴴz for the last d, the *measure* gradientᴴz, and
for the new d the *slope* dᴴgradient and the *curvature* dᴴH d. The new d is z + (turn / last curvature) d, and the
length of the move along it is slope / curvature.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..base import Host
from ..conjugate import Descent, Sum, Trace
from . import quads, team
from .buffers import affordable_parts, given, padded, partial_sums, threads_for
from .jit import FINISHED, U, claim, fetch_add, helper, kernel, load_acquire, reduction, share, wait_for
from .project import project
from .quads import load, real_product, store
from .storage import Csr
from .task import Scratch, Task, of_system, of_worker
from .vector import prefetch

#: The members of `Sum`, as plain integers for the kernel.
_TURN, _MEASURE, _SLOPE, _CURVATURE = map(int, Sum)
#: This many entries of the direction stay in L2.
_CACHED = 1 << 16
#: Work, in entries of A, that repays threads meeting three times in a step.
_STEP_WORK = 40_000


class SparseMatrix(NamedTuple):
    """A sparse matrix and its weights, as `run` takes them."""

    storage: Any
    task: Task
    scratch: Callable[[int], Scratch]  # for that many threads
    work: float  # of a sweep with one vector
    entries: int


class Vectors(NamedTuple):
    """The vectors of a `Descent`, in groups, and each part's share of the product with the direction."""

    correction: Any  # (groups, n · width): the sum of the moves so far
    gradient: Any
    direction: Any
    gradient_change: Any  # −H d
    partials: Any  # (parts, groups, n · width)


class Figures(NamedTuple):
    """The preconditioner, and the numbers that belong to each of the k vectors."""

    diagonal: Any  # (n,): M
    ridges: Any  # (k,): damp²
    cuts: Any  # (k,): a vector stops once the root of its measure has fallen to this share of its first value
    #: (steps + 2, parts, 4, padded k): row t has the four sums of step t, and row 0 only the curvature on entry.
    sums: Any
    #: (threads, 4, padded k). The first two rows take the coefficients that a phase works out from the sums. A sweep
    #: adds its rows' curvature to the third, and the fourth is not read.
    factors: Any


@helper
def _total(sums: Any, row: int, kind: int, c: int) -> float:
    """Return one `Sum` of vector c, in one row of `sums`, added over the parts."""
    total = 0.0
    for part in range(sums.shape[1]):
        total += sums[row, part, kind, c]
    return total


@helper
def _quotient(top: float, bottom: float) -> float:
    return top / bottom if bottom != 0 else 0.0


@reduction
def _move(A: Any, v: Vectors, f: Figures, g: int, low: int, high: int, moved: bool, lengths: Any, sums: Any) -> None:
    """Update columns low … high − 1 of group g, and add to the sums that the next direction depends on.

    If `moved`, first take the step of these `lengths` along the direction whose sweep is in `v.partials`.
    """
    correction = v.correction[g]
    gradient = v.gradient[g]
    direction = v.direction[g]
    gradient_change = v.gradient_change[g]
    length = load(A, lengths, g)
    ridge = load(A, f.ridges, g)
    turn = load(A, sums[_TURN], g)
    measure = load(A, sums[_MEASURE], g)
    for part in range(1, len(v.partials) if moved else 0):
        first = v.partials[0, g]
        other = v.partials[part, g]
        for j in range(low, high):
            store(first, j, load(A, first, j) + load(A, other, j))
    first = v.partials[0, g]
    for j in range(low, high if moved else low):
        along = load(A, direction, j)
        change = load(A, first, j) - ridge * along
        store(gradient_change, j, change)
        store(correction, j, load(A, correction, j) + length * along)
        store(gradient, j, load(A, gradient, j) + length * change)
    for j in range(low, high):
        suggested = f.diagonal[U(j)] * load(A, gradient, j)
        turn = turn + real_product(load(A, gradient_change, j), suggested)
        measure = measure + real_product(load(A, gradient, j), suggested)
    store(sums[_TURN], g, turn)
    store(sums[_MEASURE], g, measure)


@reduction
def _new_direction(A: Any, v: Vectors, f: Figures, g: int, low: int, high: int, factors: Any, sums: Any) -> None:
    """Set columns low … high − 1 of group g's new direction, and add to its slope and to the damping's curvature.

    factors[0] multiplies M · gradient, and factors[1] the old direction. Both are 0 for a vector that has stopped.
    """
    gradient = v.gradient[g]
    direction = v.direction[g]
    active = load(A, factors[0], g)
    kept = load(A, factors[1], g)
    slope, squares = load(A, sums[_SLOPE], g), load(A, sums[_CURVATURE], g)
    for j in range(low, high):
        along = active * (f.diagonal[U(j)] * load(A, gradient, j)) + kept * load(A, direction, j)
        store(direction, j, along)
        slope = slope + real_product(along, load(A, gradient, j))
        squares = squares + real_product(along, load(A, f.ridges, g) * along)
    store(sums[_SLOPE], g, slope)
    store(sums[_CURVATURE], g, squares)


@helper
def _prepare_sweep(direction: Any, partial: Any) -> None:
    """Zero a part's partial sums, and prefetch the direction if it fits in cache.

    Other cores hold these cache lines. They come far sooner in order than as the sweep's indices would ask for them.
    """
    for g in range(len(partial)):
        for j in range(partial.shape[1]):
            partial[g, j] = 0
    for j in range(0, direction.size if direction.size <= _CACHED else 0, 4):
        prefetch(direction, j)


@helper
def _stage(A: Any, task: Task, stage: int, part: int, v: Vectors, f: Figures, factors: Any, scratch: Scratch) -> None:
    """Do one part of one stage, unless all vectors have stopped. Phase 0 moves, 1 chooses a direction, and 2 sweeps."""
    sums = f.sums
    parts = len(v.partials)
    k = len(f.cuts)
    row = stage // 3 + 1
    phase = stage % 3
    low, high = share(len(f.diagonal), part, parts)
    any_active = row == 1 and phase == 0
    for c in range(k):
        if phase == 0:
            curvature = _total(sums, row - 1, _CURVATURE, c)
            factors[0, c] = _quotient(_total(sums, row - 1, _SLOPE, c), curvature)
            any_active = any_active or curvature != 0
        else:
            active = _total(sums, row, _MEASURE, c) > f.cuts[c] ** 2 * _total(sums, 1, _MEASURE, c)
            kept = _quotient(_total(sums, row, _TURN, c), _total(sums, row - 1, _CURVATURE, c))
            factors[0, c] = active
            factors[1, c] = kept if active else 0.0
            factors[2, c] = 0.0
            any_active = any_active or active
    if any_active and phase == 2:
        low, high = share(len(A.starts) - 1, part, parts)
        _prepare_sweep(v.direction, v.partials[part])
        project(A, 0, task, low, high, high, v.direction, v.partials[part], factors[2:], scratch)
        for c in range(k):
            sums[row, part, _CURVATURE, c] += factors[2, c]
    for g in range(len(v.gradient) if any_active and phase < 2 else 0):
        if phase == 0:
            _move(A, v, f, g, low, high, row > 1, factors[0], sums[row, part])
        else:
            _new_direction(A, v, f, g, low, high, factors, sums[row, part])


@kernel
def descend(
    worker: int, counters: Any, A: Any, tasks: Task, v: Vectors, f: Figures, claims: Any, scratches: Scratch
) -> None:
    """Run the stages of all steps, and a last move.

    In each stage a thread takes its own part, whose data are in its cache, and then any that are left.
    """
    task = of_system(tasks, 0, 0, 0)
    scratch = of_worker(scratches, worker)
    parts = len(v.partials)
    for stage in range(load_acquire(counters, FINISHED) // parts, 3 * (len(f.sums) - 2) + 1):
        wait_for(counters, stage * parts)
        for offset in range(parts):
            part = (worker + offset) % parts
            if claim(claims, part, stage):
                _stage(A, task, stage, part, v, f, f.factors[worker], scratch)
                fetch_add(counters, FINISHED)


def run(A: SparseMatrix, state: Descent, diagonal: Host, damp: Host, cuts: Host, steps: int) -> tuple[Descent, Trace]:
    """Take up to `steps` steps from `state`, and return the new state and the trace of the steps."""
    _, k, n = state.gradient.shape
    in_quads = not isinstance(A.storage, Csr)
    work = A.work * (1 + k // 4)
    threads = max(1, min(threads_for(steps * work), int(work / _STEP_WORK)))
    parts = affordable_parts(threads, A.entries, k * n)
    arrays = [quads.interleaved(v[0]) if in_quads else np.array(v[0], order="C") for v in state[:4]]
    width = padded(k, quads.WIDTH if in_quads else 1)
    sums = np.zeros((steps + 2, parts, len(Sum), padded(k)))
    ridges, padded_cuts = np.zeros((2, width))
    sums[0, 0, Sum.CURVATURE, :k] = state.curvature[0]
    ridges[:k] = damp[0] ** 2
    padded_cuts[:k] = cuts[0]
    figures = Figures(given(diagonal[0, 0], "d", 1), ridges, padded_cuts, sums, np.zeros((parts, 4, padded(k) + 8)))
    claims = np.zeros((parts, 16), np.int64)
    team.run(
        descend, parts, A.storage, A.task, Vectors._make([*arrays, partial_sums(parts, arrays[0])]), figures, claims,
        A.scratch(parts),
    )  # fmt: skip
    totals = sums.sum(axis=1)[:, :, :k]
    trace = Trace.of(totals)
    vectors = [(quads.deinterleaved(v, k) if in_quads else v)[None] for v in arrays]
    # NumPy is slow on strided views. It often reads the correction and the gradient, but seldom the other two.
    vectors[:2] = map(np.ascontiguousarray, vectors[:2])
    curvature = totals[len(trace.slope), Sum.CURVATURE][None]
    return Descent._make([*vectors, curvature]), trace
