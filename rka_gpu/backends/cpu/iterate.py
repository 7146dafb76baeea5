"""The CPU kernel for RKA, which runs many iterations of `Step` in one call.

An iteration on the q drawn rows i is::

    v = Σ weights_i (b_i − A_i y) A_iᴴ + forcing − damp² y
    x ← clip(x + β (x − x_before) + gain · M v)
    y ← x + LOOK_AHEAD β (x − x_before)

The preconditioner M is QᴴQ if there is a *factor* Q, and scale² otherwise. There are B systems with k right-hand sides
each, and an axis of length L may instead have length 1, which all systems share.

An iteration has two to four *phases*, such as projecting onto the drawn rows and updating x. A *stage* is one phase of
one iteration. It is divided into *parts*, and all of them finish before the next stage starts. A *sieve* keeps only the
drawn rows that lie nearest to x. An empty array stands for an argument that is absent.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base import LOOK_AHEAD, TIED, Host, Iterates, Keep
from ..interface import Step
from .buffers import frozen, given
from .jit import FINISHED, TAKEN, claim, fetch_add, helper, inlined, kernel, load_acquire, next_ticket, share, wait_for
from .project import project
from .storage import Rows
from .task import Scratch, Task, of_system, of_worker

#: x is updated in runs of this many entries, which stay in L1 from one loop to the next.
_COLUMNS_A_RUN = 512


class State(NamedTuple):
    """The iterates, and what is kept of them."""

    x: Any  # (B, k, n)
    y: Any  # the point that is projected onto the rows: x itself, unless there is momentum
    tail_sum: Any  # (B, k, n)
    tail_from: int  # the first iteration that joins the tail sum
    history: Any  # (records, B, k, n)
    record_from: int
    record_every: int


class Update(NamedTuple):
    """The arrays of a `Step`."""

    gains: Any  # (B, k)
    betas: Any  # (B, k)
    scales: Any  # (L, 1)
    damps: Any  # (L,)
    forcing: Any  # (B, k, n): a constant term of v
    bounds: Any  # (2, B, k, n or 1)
    factor: Rows  # Q of the preconditioner M = QᴴQ
    factor_rows: int  # 0 if there is no factor
    inverse_squares: Any  # (L, m): 1 / ‖A_i‖², for a sieve
    sieve_rank: int  # the place, from 0 in rising order, of the farthest row that a sieve keeps; −1 without a sieve


class Partials(NamedTuple):
    """The partial sums of each team, which is the set of threads that work on one system."""

    parts: Any  # (teams, parts, k, padded n)
    deltas: Any  # (teams, k, n): the sum of the parts
    distances: Any  # (teams, q), for a sieve
    moments: Any  # (threads, 2, k), which nothing reads
    claims: Any  # see `claim`


def prepared(x: Host, step: Step, keep: Keep, work: Any) -> tuple[Iterates, State, Update]:
    """Return the arrays of dtype `work` that the kernels fill, and the `State` and `Update` that they take."""
    factor: Any = step.factor
    history = np.empty((len(keep.recorded), *x.shape), work)
    x = np.array(x, work, order="C")
    momentum = step.momentum
    y = np.array(momentum.y, work, order="C") if momentum else x
    out = Iterates(x, np.zeros(x.shape, work), history, y)
    state = State(x, y, out.tail_sum, keep.tail_from, history, keep.recorded.start, keep.recorded.step)
    update = Update(
        given(np.broadcast_to(step.gain, x.shape[:2]), np.float64, 2),
        given(momentum.beta if momentum else np.empty((0, 0)), np.float64, 2),
        given(step.scale, np.float64, 2),
        given(step.damp, np.float64, 1),
        given(np.empty((0, 0, 0)) if step.forcing is None else step.forcing, work, 3),
        given(np.empty((0, 0, 0, 0)) if step.bounds is None else step.bounds, np.float64, 4),
        factor.storage if factor else Rows(frozen(np.empty(0, work)), 0, 0),
        factor.m if factor else 0,
        given(step.sieve and step.sieve.inverse_squares, np.float64, 2),
        step.sieve.rank if step.sieve else -1,
    )
    return out, state, update


@helper
def _sum_partials(partials: Any, delta: Any, low: int, high: int) -> None:
    """Set columns low … high − 1 of delta to the sum of the partial sums, in a fixed order. Zero the partial sums."""
    for c in range(len(delta)):
        total = delta[c, low:high]
        for part in range(len(partials)):
            terms = partials[part, c, low:high]
            for j in range(len(total)):
                total[j] = terms[j] + total[j] if part else terms[j]
                terms[j] = 0


@inlined
def _clipped(value: Any, lower: float, upper: float) -> Any:
    if value.real < lower:
        return lower
    return upper if value.real > upper else value


@helper
def _update_columns(
    s: int, iteration: int, low: int, high: int, phase: int, delta: Any, state: State, update: Update
) -> None:
    """Update columns low … high − 1 of system s by the formulas above, and add them to the tail sum and the history.

    In phase 1, `delta` holds the summed projections, and becomes v. If there is a factor, x waits for phase 3, in which
    `delta` holds −M v.
    """
    xs, ys, tail_sum, tail_from, history, record_from, record_every = state
    gains, betas, scales, damps, forcing, bounds, _, factor_rows, _, _ = update
    damp = damps[s % len(damps)]
    scale = scales[s % len(scales), 0]
    for c in range(len(delta)):
        x = xs[s, c, low:high]
        y = ys[s, c, low:high]
        v = delta[c, low:high]
        gain = gains[s, c]
        if phase == 1:
            if len(forcing):
                terms = forcing[s, c, low:high]
                for j in range(len(x)):
                    v[j] += terms[j]
            if damp:
                for j in range(len(x)):
                    v[j] -= damp * (damp * y[j])
            if factor_rows:
                continue
        if len(betas):  # add the momentum to x, and keep the old x in y until the step is taken
            for j in range(len(x)):
                x[j], y[j] = x[j] + (y[j] - x[j]) * (1 / LOOK_AHEAD), x[j]
        if phase == 1:
            for j in range(len(x)):
                x[j] += gain * (scale * (scale * v[j]))
        else:
            for j in range(len(x)):
                x[j] -= gain * v[j]
        if bounds.shape[3] == 1:
            least, most = bounds[0, s, c, 0], bounds[1, s, c, 0]
            for j in range(len(x)):
                x[j] = _clipped(x[j], least, most)
        elif len(bounds):
            lower, upper = bounds[0, s, c, low:high], bounds[1, s, c, low:high]
            for j in range(len(x)):
                x[j] = _clipped(x[j], lower[j], upper[j])
        if len(betas):
            ahead = LOOK_AHEAD * betas[s, c]
            for j in range(len(x)):
                y[j] = x[j] + ahead * (x[j] - y[j])
        if iteration >= tail_from:
            tail = tail_sum[s, c, low:high]
            for j in range(len(x)):
                tail[j] += x[j]
        if len(history) and iteration >= record_from and (iteration - record_from) % record_every == 0:
            record = history[(iteration - record_from) // record_every, s, c, low:high]
            for j in range(len(x)):
                record[j] = x[j]


@helper
def _phases(update: Update) -> int:
    """Return the number of phases in an iteration."""
    if update.factor_rows:
        return 4
    return 3 if update.sieve_rank >= 0 else 2


@helper
def _sieve_cut(distances: Any, sieve_rank: int) -> tuple[float, float]:
    """Return the largest squared distance that passes a sieve, and the multiplier for the rows that pass.

    The distance of rank `sieve_rank` is found bit by bit, since non-negative doubles are ordered like their bits.
    """
    bits = distances.view(np.uint64)
    found = np.uint64(0)
    for bit in range(62, -1, -1):
        trial = found | np.uint64(1) << np.uint64(bit)
        below = 0
        for i in range(len(bits)):
            below += bits[i] < trial
        found = trial if below <= sieve_rank else found
    cut = TIED * np.uint64(found).view(np.float64)
    near = 0
    for i in range(len(distances)):
        near += distances[i] <= cut
    return cut, len(distances) / max(near, 1)


@helper
def _stage(
    A: Any, task: Task, s: int, q: int, stage: int, part: int, gap: int, state: State, update: Update, sums: Partials,
    team: int, moments: Any, scratch: Scratch,
) -> None:  # fmt: skip
    """Do one part of one stage of system s. The phases are numbered as follows.

    - −1, only with a sieve: measure the squared distance to each drawn row.
    - 0: project onto the drawn rows.
    - 1: add up the parts, and update x unless there is a factor.
    - 2, only with a factor Q: project onto Q's rows, which gives −QᴴQ v.
    - 3, only with a factor: add up the parts, and update x.

    Prefetching skips `gap` drawn rows after this part, which belong to other threads.
    """
    x = state.y[s]
    factor_rows = update.factor_rows
    partials = sums.parts[team]
    sieved = update.sieve_rank >= 0
    iteration = stage // _phases(update)
    phase = stage % _phases(update) - sieved
    parts = len(partials)
    partial = partials[part, : len(x)]
    delta = sums.deltas[team, : len(x)]
    if phase <= 0:
        low, high = share(q, part, parts)
        rows = task.rows[iteration * q :]
        distances = sums.distances[team]
        weights = update.inverse_squares[s % len(update.inverse_squares)] if phase else task.weights
        cut, rescale = _sieve_cut(distances, update.sieve_rank) if sieved and phase == 0 else (0.0, 0.0)
        drawn_task = Task(rows, task.b, weights, distances, gap, cut, rescale, 0, 0)
        project(A, s, drawn_task, low, high, len(rows), x, partial, moments, scratch)
    elif phase == 2:
        low, high = share(factor_rows, part, parts)
        factor_task = Task(task.rows[:0], task.b[:0], task.weights[:0], task.energies, 0, 0.0, 0.0, 0, 0)
        project(update.factor, s, factor_task, low, high, factor_rows, delta, partial, moments, scratch)
    else:
        low, high = share(x.shape[1], part, parts)
        for first in range(low, high, _COLUMNS_A_RUN):
            _sum_partials(partials, delta, first, min(first + _COLUMNS_A_RUN, high))
            _update_columns(s, iteration, first, min(first + _COLUMNS_A_RUN, high), phase, delta, state, update)


@kernel
def advance(worker: int, counters: Any, iteration: int, parts: int, delta: Any, state: State, update: Update) -> None:
    """Update x of a single system from its summed (k, n) projections in `delta`, and leave `delta` zero."""
    while True:
        part = fetch_add(counters, TAKEN)
        if part >= parts:
            return
        low, high = share(delta.shape[1], part, parts)
        for first in range(low, high, _COLUMNS_A_RUN):
            _update_columns(0, iteration, first, min(first + _COLUMNS_A_RUN, high), 1, delta, state, update)
            for c in range(len(delta)):
                used = delta[c, first : min(first + _COLUMNS_A_RUN, high)]
                for j in range(len(used)):
                    used[j] = 0


@kernel
def iterate(
    worker: int, counters: Any, A: Any, tasks: Task, q: int, state: State, update: Update, sums: Partials,
    scratches: Scratch,
) -> None:  # fmt: skip
    """Run one iteration for each q listed rows.

    With one part, each thread takes whole systems. With several parts, there is only one system. In each stage a thread
    takes its own parts, whose rows it has prefetched, and then any that are left. The next stage starts once all are
    finished, so threads never leave the kernel between iterations.
    """
    parts = sums.parts.shape[1]
    scratch = of_worker(scratches, worker)
    moments = sums.moments[worker]
    stages = tasks.rows.shape[1] // q * _phases(update)
    team = 0 if parts > 1 else worker
    first, last = share(parts, worker, len(sums.moments)) if parts > 1 else (0, 1)  # this thread's own parts
    gap = q - (q * last // parts - q * first // parts)  # the rows of an iteration that belong to other threads
    s = 0 if parts > 1 else next_ticket(counters, -1, len(state.x))
    while s < len(state.x):
        task = of_system(tasks, s, 0, 0)
        for stage in range(load_acquire(counters, FINISHED) // parts, stages):  # a late thread skips finished stages
            wait_for(counters, stage * parts * (parts > 1))
            for turn in range(parts):
                # After its own parts, a thread goes backwards through those of the others.
                part = first + turn if turn < last - first else (first - 1 - turn + last - first) % parts
                if parts == 1 or claim(sums.claims, part, stage):
                    ahead = gap * (part == last - 1)
                    _stage(A, task, s, q, stage, part, ahead, state, update, sums, team, moments, scratch)
                    if parts > 1:
                        fetch_add(counters, FINISHED)
        s = 1 if parts > 1 else next_ticket(counters, s, len(state.x))
