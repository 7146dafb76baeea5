"""The CPU kernel that draws rows, by inverting their cumulative table.

A long table is out of cache, so a draw should touch it once. A small chart leads to a block of the table, and
interpolation to a window in that block. Only where the window misses is the block bisected.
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

_DRAWS_PER_TICKET = 4096
#: Searches that advance together, so that their cache misses overlap.
_SEARCHES = 128
#: The entries of the table that are compared with a target at once.
_WINDOW = 8
#: A block costs the chart a cache miss, which this many draws repay.
_DRAWS_PER_BLOCK = 32
#: With this many cells of equal mass for each block, few cells hold the ends of two.
_CELLS_PER_BLOCK = 2


class Room(NamedTuple):
    """The kernel gets each array with a leading axis of threads."""

    edges: Any  # (blocks + 1,): the mass before each block, and the total
    guide: Any  # (cells,): the block in which each cell starts
    targets: Any  # (_SEARCHES,), as are the others
    firsts: Any
    missed: Any


def rooms(threads: int, count: int, m: int) -> tuple[int, int, Room]:
    """For that many draws from a table of m: the rows of a block, the cells of the guide, and the room."""
    block = max(_WINDOW, m // max(count // _DRAWS_PER_BLOCK, 1))
    blocks = -(-m // block)
    cells = 1 << (_CELLS_PER_BLOCK * blocks).bit_length()  # a power of two scales a uniform without rounding
    sizes = (padded(blocks + 1), "f8"), (padded(cells, 16), "i4"), (_SEARCHES, "f8"), *[(_SEARCHES, "i8")] * 2
    return block, cells, Room._make(np.empty((threads, size), kind) for size, kind in sizes)


@intrinsic
def _reached(typer: Any, table: Any, first: Any, target: Any) -> Any:
    """How many entries of the window from `first` on are at most the target."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit = Emitter(builder)
        bits = ir.IntType(_WINDOW)
        address = emit.address(data_pointer(context, builder, table, args[0]), args[1], ir.VectorType(F64, _WINDOW))
        below = builder.fcmp_ordered("<=", builder.load(address, align=1), emit.splat(args[2], _WINDOW))
        return builder.ctpop(builder.zext(builder.bitcast(below, bits), I64))

    return types.int64(table, types.intp, types.float64), generate


@helper
def _chart(table: Any, block: int, cells: int, room: Room) -> None:
    edges = room.edges
    guide = room.guide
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
    """Move that many `firsts`, without branches, to the first entry above each target, which is within that length."""
    while length > 1:
        half = length // 2
        for t in range(count):
            firsts[t] += half * (table[U(firsts[t] + half - 1)] <= targets[t])
        length -= half


@helper
def _search(table: Any, block: int, cells: int, found: Any, room: Room) -> None:
    """The rows for the uniforms in `targets`: each is the first whose entry is above that share of the total."""
    edges, guide, targets, firsts, missed = room
    m = len(table)
    block, last, total, misses = min(block, m), (m - 1) // block, table[m - 1], 0
    for t in range(len(found)):
        at = np.int64(guide[U(np.int64(targets[t] * cells))])
        target = targets[t] * total
        targets[t] = target
        firsts[t] = at + ((edges[U(at + 1)] <= target) & (at < last))
    for t in range(len(found)):
        at, target = firsts[t], targets[t]
        while edges[U(at + 1)] <= target and at < last:
            at += 1
        within = (target - edges[U(at)]) / (edges[U(at + 1)] - edges[U(at)])
        guess = max(min(at * block + int(within * block + 0.5) - _WINDOW // 2, m - _WINDOW), 0)
        prefetch(table, guess)
        prefetch(table, guess + _WINDOW - 1)
        firsts[t] = min(at * block, m - block)
        found[t] = guess
    for t in range(len(found)):
        below = _reached(table, found[t], targets[t]) if m >= _WINDOW else 0
        found[t] += below
        missed[t] = below & (_WINDOW - 1) == 0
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
    block: int, cells: int, shared: Room,
) -> None:  # fmt: skip
    """Fill the (systems, count) rows. Tables without entries stand for uniform draws."""
    systems, count = rows.shape
    edges, guide, targets, firsts, missed = shared
    room = Room(edges[worker], guide[worker], targets[worker], firsts[worker], missed[worker])
    per_system = (count + _DRAWS_PER_TICKET - 1) // _DRAWS_PER_TICKET
    uniforms = room.targets
    ticket = -1
    tickets = systems * per_system
    charted = -1
    while True:
        ticket = next_ticket(counters, ticket, tickets)
        if ticket >= tickets:
            return
        s = ticket // per_system
        low = ticket % per_system * _DRAWS_PER_TICKET
        table = tables[s % len(tables)]
        if len(table) and charted != s % len(tables):
            _chart(table, block, cells, room)
            charted = s % len(tables)
        for first in range(low, min(low + _DRAWS_PER_TICKET, count), _SEARCHES):
            found = rows[s, first : first + _SEARCHES]
            if shuffled:
                shuffle(key, s, start + first, m, bits, found, uniforms[: len(uniforms) * (len(table) > 0)])
            for t in range(0 if shuffled else len(found)):
                uniforms[t] = uniform(key, U(s), U(start + first + t))
            if len(table):
                _search(table, block, cells, found, room)
            for t in range(0 if len(table) or shuffled else len(found)):
                found[t] = int(uniforms[t] * m)
