"""The CPU kernel that draws rows, by inverting the table of their cumulative weights.

A draw's *target* is a uniform random share of the total weight, and its row is the first whose entry is above that. A
long table is out of cache, so a draw should touch it once. The total weight is cut into equal *cells*, and a small
*guide* leads from the target's cell to a *block* of the table. Interpolation then leads to a *window* of a few entries.
Only where the window misses is the block bisected.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .buffers import padded
from .jit import U, data_pointer, helper, kernel, next_ticket
from .random import shuffle, uniform
from .vector import F64, I64, Emitter, prefetch

#: The draws that a thread takes on at a time.
_DRAWS_PER_TICKET = 4096
#: Searches that advance together, so that their cache misses overlap.
_SEARCHES = 128
#: The entries of the table that are compared with a target at once.
_WINDOW = 8
#: A block costs a cache miss when the guide is built, which this many draws repay.
_DRAWS_PER_BLOCK = 32
#: With this many cells for each block, few cells hold the ends of two blocks.
_CELLS_PER_BLOCK = 2


class Workspace(NamedTuple):
    """Working space for the searches. The kernel gets each array with a leading axis of threads."""

    edges: Any  # (blocks + 1,): the weight before each block, and the total
    guide: Any  # (cells,): the block in which each cell starts
    targets: Any  # (_SEARCHES,)
    firsts: Any  # (_SEARCHES,): each search's block, and later the row at which that block starts
    missed: Any  # (_SEARCHES,): whether each window missed, and later the list of those that did


def plan_search(threads: int, count: int, m: int) -> tuple[int, int, Workspace]:
    """Return the rows in a block, the cells in the guide, and the working space, for `count` draws from m rows."""
    block = max(_WINDOW, m // max(count // _DRAWS_PER_BLOCK, 1))
    blocks = -(-m // block)
    cells = 1 << (_CELLS_PER_BLOCK * blocks).bit_length()  # a power of two scales a uniform without rounding
    workspace = Workspace(
        edges=np.empty((threads, padded(blocks + 1)), "f8"),
        guide=np.empty((threads, padded(cells, 16)), "i4"),
        targets=np.empty((threads, _SEARCHES), "f8"),
        firsts=np.empty((threads, _SEARCHES), "i8"),
        missed=np.empty((threads, _SEARCHES), "i8"),
    )
    return block, cells, workspace


@intrinsic
def _count_at_most(typer: Any, table: Any, first: Any, target: Any) -> Any:
    """Return how many of the `_WINDOW` entries from table[first] on are at most the target."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit = Emitter(builder)
        bits = ir.IntType(_WINDOW)
        address = emit.address(data_pointer(context, builder, table, args[0]), args[1], ir.VectorType(F64, _WINDOW))
        below = builder.fcmp_ordered("<=", builder.load(address, align=1), emit.splat(args[2], _WINDOW))
        return builder.ctpop(builder.zext(builder.bitcast(below, bits), I64))

    return types.int64(table, types.intp, types.float64), generate


@helper
def _build_guide(table: Any, block: int, cells: int, workspace: Workspace) -> None:
    """Fill in the edges of the table's blocks, and the guide that leads from cells to blocks."""
    edges = workspace.edges
    guide = workspace.guide
    m = len(table)
    blocks = (m + block - 1) // block
    total = table[m - 1]
    at = 0
    edges[0] = 0
    for i in range(1, blocks + 1):
        edges[i] = table[U(min(i * block, m) - 1)]
    for cell in range(cells):
        while at < blocks - 1 and edges[U(at + 1)] <= cell / cells * total:
            at += 1
        guide[cell] = at


@helper
def _bisect(table: Any, length: int, count: int, targets: Any, firsts: Any) -> None:
    """Advance each of the first `count` of `firsts` to the first entry above its target, by bisection without branches.

    That entry has to be among the `length` entries from where the search starts.
    """
    while length > 1:
        half = length // 2
        for t in range(count):
            firsts[t] += half * (table[U(firsts[t] + half - 1)] <= targets[t])
        length -= half


@helper
def _search(table: Any, block: int, cells: int, found: Any, workspace: Workspace) -> None:
    """Fill `found` with the rows for the uniform numbers in `workspace.targets`, which are overwritten."""
    edges, guide, targets, firsts, missed = workspace
    m = len(table)
    last = (m - 1) // block
    block = min(block, m)
    total = table[m - 1]
    misses = 0
    # Look up each target's block in the guide.
    for t in range(len(found)):
        at = np.int64(guide[U(np.int64(targets[t] * cells))])
        target = targets[t] * total
        targets[t] = target
        firsts[t] = at + ((edges[U(at + 1)] <= target) & (at < last))
    # Interpolate within the block, and prefetch the window there.
    for t in range(len(found)):
        at, target = firsts[t], targets[t]
        while edges[U(at + 1)] <= target and at < last:
            at += 1
        within = (target - edges[U(at)]) / (edges[U(at + 1)] - edges[U(at)])
        centre = at * block + int(within * block + 0.5)
        guess = max(min(centre - _WINDOW // 2, m - _WINDOW), 0)
        prefetch(table, guess)
        prefetch(table, guess + _WINDOW - 1)
        firsts[t] = min(at * block, m - block)
        found[t] = guess
    # A window misses if none or all of its entries are at most the target.
    for t in range(len(found)):
        below = _count_at_most(table, found[t], targets[t]) if m >= _WINDOW else 0
        found[t] += below
        missed[t] = below & (_WINDOW - 1) == 0
    # Move the misses to the front, and bisect their blocks.
    for t in range(len(found)):
        if missed[t]:
            missed[U(misses)], targets[U(misses)], firsts[U(misses)] = t, targets[t], firsts[t]
            misses += 1
    _bisect(table, block, misses, targets, firsts)
    for i in range(misses):
        found[U(missed[i])] = firsts[i]


@kernel
def draw(
    worker: int, counters: Any, key: Any, start: int, m: int, shuffled: bool, bits: int, tables: Any, rows: Any,
    block: int, cells: int, shared: Workspace,
) -> None:  # fmt: skip
    """Fill the (systems, count) array `rows` with the draws from number `start` on. Empty tables mean uniform draws.

    If they are `shuffled`, each m draws in turn have one target in each of m equal intervals. `bits` is for `shuffle`.
    """
    systems, count = rows.shape
    edges, guide, targets, firsts, missed = shared
    workspace = Workspace(edges[worker], guide[worker], targets[worker], firsts[worker], missed[worker])
    per_system = (count + _DRAWS_PER_TICKET - 1) // _DRAWS_PER_TICKET
    uniforms = workspace.targets
    ticket = -1
    tickets = systems * per_system
    guided = -1  # the table for which the guide was built
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s = ticket // per_system
        low = ticket % per_system * _DRAWS_PER_TICKET
        table = tables[s % len(tables)]
        if len(table) and guided != s % len(tables):
            _build_guide(table, block, cells, workspace)
            guided = s % len(tables)
        for first in range(low, min(low + _DRAWS_PER_TICKET, count), _SEARCHES):
            found = rows[s, first : first + _SEARCHES]
            if shuffled:
                fractions = uniforms[: len(uniforms) * (len(table) > 0)]  # needed only to search a table
                shuffle(key, s, start + first, m, bits, found, fractions)
            for t in range(0 if shuffled else len(found)):
                uniforms[t] = uniform(key, U(s), U(start + first + t))
            if len(table):
                _search(table, block, cells, found, workspace)
            for t in range(0 if len(table) or shuffled else len(found)):
                found[t] = int(uniforms[t] * m)
