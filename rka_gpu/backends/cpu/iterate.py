"""The CPU kernel for RKA: many iterations in one call. An empty array stands for an argument that is absent."""

from __future__ import annotations

from typing import Any, NamedTuple

from .jit import FINISHED, TAKEN, fetch_add, helper, kernel, next_ticket, share, wait_for
from .project import Scratch, Task, of_system, of_worker, project
from .storage import Rows


class State(NamedTuple):
    x: Any  # (B, k, n)
    tail_sum: Any  # (B, k, n)
    tail_from: int
    history: Any  # (records, B, k, n)
    record_from: int
    record_every: int


class Update(NamedTuple):
    """The arrays of a `Step`."""

    gains: Any  # (L,)
    scales: Any  # (L, n)
    damps: Any  # (L,)
    forcing: Any  # (B, k, n)
    bounds: Any  # (2, B, k, n)
    factor: Rows
    rank: int  # the factor's rows; 0 if there is none


class Partials(NamedTuple):
    """The sums of a team: the threads that work on one system."""

    parts: Any  # (teams, parts, k, padded n)
    deltas: Any  # (teams, k, n)
    moments: Any  # (threads, 2, k), which nothing reads


@helper
def _collect(partials: Any, delta: Any, low: int, high: int) -> None:
    """delta = the sum of the partial sums, in a fixed order, which are left zero."""
    for c in range(len(delta)):
        total = delta[c, low:high]
        for part in range(len(partials)):
            terms = partials[part, c, low:high]
            for j in range(len(total)):
                total[j] = terms[j] + total[j] if part else terms[j]
                terms[j] = 0


@helper
def _advance(s: int, iteration: int, low: int, high: int, phase: int, delta: Any, state: State, update: Update) -> None:
    """Columns low … high − 1 of `Step`, from the summed projections (phase 1) or from −M v (phase 3)."""
    xs, tail_sum, tail_from, history, record_from, record_every = state
    gains, scales, damps, forcing, bounds, _, rank = update
    gain, damp, scale = gains[s % len(gains)], damps[s % len(damps)], scales[s % len(scales), low:high]
    for c in range(len(delta)):
        x, v = xs[s, c, low:high], delta[c, low:high]
        if phase == 1:
            if len(forcing):
                push = forcing[s, c, low:high]
                for j in range(len(x)):
                    v[j] += push[j]
            if damp:
                for j in range(len(x)):
                    v[j] -= damp * (damp * x[j])
            if rank:
                continue
            for j in range(len(x)):
                x[j] += gain * (scale[j] * (scale[j] * v[j]))
        else:
            for j in range(len(x)):
                x[j] -= gain * v[j]
        if len(bounds):
            lower, upper = bounds[0, s, c, low:high], bounds[1, s, c, low:high]
            for j in range(len(x)):
                x[j] = lower[j] if x[j].real < lower[j] else upper[j] if x[j].real > upper[j] else x[j]
        if iteration >= tail_from:
            tail = tail_sum[s, c, low:high]
            for j in range(len(x)):
                tail[j] += x[j]
        if len(history) and iteration >= record_from and (iteration - record_from) % record_every == 0:
            record = history[(iteration - record_from) // record_every, s, c, low:high]
            for j in range(len(x)):
                record[j] = x[j]


@kernel
def iterate(
    worker: int, counters: Any, A: Any, tasks: Task, q: int, state: State, update: Update, sums: Partials,
    scratches: Scratch,
) -> None:  # fmt: skip
    """Many iterations, each in phases: project, advance, and with a factor, project on it and advance.

    With one part, a ticket is a whole system. With several, there is one system and a ticket is one part
    of one phase; it starts once the phase before is finished, so threads never leave between iterations.
    """
    x, partials, rank, moments = state.x, sums.parts, update.rank, sums.moments[worker]
    parts, scratch = partials.shape[1], of_worker(scratches, worker)
    phases = 4 if rank else 2
    stages = tasks.rows.shape[1] // q * phases
    ticket, tickets = -1, stages * parts if parts > 1 else len(x)
    while True:
        ticket = fetch_add(counters, TAKEN) if parts > 1 else next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        if parts > 1:
            s, team, part, first, last = 0, 0, ticket % parts, ticket // parts, ticket // parts + 1
            wait_for(counters, first * parts)
        else:
            s, team, part, first, last = ticket, worker, 0, 0, stages
        task = of_system(tasks, s)
        partial, delta = partials[team, part, : x.shape[1]], sums.deltas[team, : x.shape[1]]
        for stage in range(first, last):
            iteration, phase = stage // phases, stage % phases
            if phase == 0:
                low, high = share(q, part, parts)
                project(
                    A,
                    s,
                    task,
                    iteration * q + low,
                    iteration * q + high,
                    len(task.rows),
                    x[s],
                    partial,
                    moments,
                    scratch,
                )
            elif phase == 2:
                low, high = share(rank, part, parts)
                bare = Task(task.rows[:0], task.b[:0], task.weights[:0], task.energies)
                project(update.factor, s, bare, low, high, rank, delta, partial, moments, scratch)
            else:
                low, high = share(x.shape[2], part, parts)
                _collect(partials[team], delta, low, high)
                _advance(s, iteration, low, high, phase, delta, state, update)
        fetch_add(counters, FINISHED)
