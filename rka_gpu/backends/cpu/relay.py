"""Projecting one real vector onto dense rows, with both inner loops in one.

Rows arrive no faster than they are asked for. So one loop multiplies a tile by x, adds the tile before it to the
gradient, and asks once for each cache line of a later tile. Its sums are those of the loops in `simd`.
"""

from __future__ import annotations

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from .jit import OPTIONS, U, data_pointer, inlined
from .simd import TILE_ROWS
from .storage import locate
from .task import Scratch, Task, row_at, upcoming
from .vector import I64, LANES, ZERO, Emitter, prefetch

_LINE_BYTES = 64
#: Consecutive rows are a stream that the processor follows by itself, so they are asked for only this far ahead.
_LEAD_BYTES = 512
#: Listed rows are asked for this many ahead, and looked up in blocks of this many.
_ROWS_AHEAD, RELAYED_ROWS = 8, 32
#: A row's first line is asked for earlier, so that its page is found in time. A block's at once would stall the core.
_PAGES_AHEAD = 24


@intrinsic
def _relay(typer: Any, values: Any, x: Any, gradient: Any, now: Any, before: Any, factors: Any, soon: Any) -> Any:
    """gradient += Σ factors_i · row before_i. Returns row now_i · x. The rows are tuples of offsets from `values`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit, real = Emitter(b := builder), context.get_data_type(values.dtype)
        first, vector, total = (data_pointer(context, b, signature.args[i], args[i]) for i in range(3))
        length = b.extract_value(context.make_array(values)(context, b, args[0]).shape, 0)
        rows, earlier, later = ([b.gep(first, [at]) for at in cgutils.unpack_tuple(b, args[i])] for i in (3, 4, 6))
        scalars = [emit.splat(factor) for factor in cgutils.unpack_tuple(b, args[5])]
        sums, line = [cgutils.alloca_once_value(b, ZERO) for _ in rows], 8 * _LINE_BYTES // values.dtype.bitwidth

        def visit(j: Any, mask: Any = None) -> None:
            entries, added = emit.load(vector, j, mask), ZERO
            for row, cell in zip(rows, sums, strict=True):
                b.store(emit.fma(emit.load(row, j, mask, real), entries, b.load(cell)), cell)
            for row, scalar in zip(earlier, scalars, strict=True):
                added = emit.fma(emit.load(row, j, mask, real), scalar, added)
            emit.store(b.fadd(emit.load(total, j, mask), added), total, j, mask)

        def ask(j: Any) -> None:
            for row in later:
                emit.prefetch(b.gep(row, [j]))

        whole = b.and_(length, I64(-line))
        with cgutils.for_range_slice(b, I64(0), whole, I64(line)) as (j, _):
            ask(j)
            for step in range(0, line, LANES):
                visit(b.add(j, I64(step)))
        ask(b.sub(length, I64(1)))
        with b.if_then(b.icmp_signed("<", whole, length)):
            ask(whole)
        emit.along(b.sub(length, whole), lambda j, mask: visit(b.add(whole, j), mask))
        return context.make_tuple(b, signature.return_type, [emit.total(b.load(cell)) for cell in sums])

    return types.UniTuple(types.float64, TILE_ROWS)(values, x, gradient, now, before, factors, soon), generate


@inlined
def _look_up(A: Any, system: int, task: Task, first: int, stop: int, limit: int, scratch: Scratch) -> None:
    """The offsets, b and weights of a block, filled up to whole tiles; then the offsets of the listed rows that follow.

    Between two tiles, this would hold up the requests for rows.
    """
    rows, b, weights, offsets, terms = task.rows, task.b, task.weights, scratch.offsets, scratch.terms
    count = min(RELAYED_ROWS, stop - first)
    for r in range(count):
        i = row_at(task, first + r)
        offsets[U(r)] = locate(A, system, i)
        terms[0, U(r)], terms[1, U(r)] = b[U(i), 0] if len(b) else 0.0, weights[U(i)] if len(weights) else 1.0
    for r in range(RELAYED_ROWS if len(rows) else 0):
        soon = rows[U(upcoming(first + count + r, stop, task.gap, limit))]
        offsets[U(count + r)] = locate(A, system, soon)
        prefetch(b, soon)
        prefetch(weights, soon)
    for r in range(count, count + -count % TILE_ROWS):
        offsets[U(r)], terms[0, U(r)], terms[1, U(r)] = offsets[0], 0.0, 0.0


@inlined
def _tile(offsets: Any, r: int, lead: int) -> tuple[int, int, int, int]:
    return offsets[U(r)] + lead, offsets[U(r + 1)] + lead, offsets[U(r + 2)] + lead, offsets[U(r + 3)] + lead


@inlined
def _factor(product: float, r: int, terms: Any) -> tuple[float, float]:
    residual = terms[0, U(r)] - product
    return terms[1, U(r)] * residual, terms[1, U(r)] * residual * residual


def _real(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, x: Any, gradient: Any, sums: Any,
    scratch: Scratch,
) -> bool:  # fmt: skip
    offsets, terms, squares, fourths = scratch.offsets, scratch.terms, 0.0, 0.0
    ahead, lead = (_ROWS_AHEAD, 0) if len(task.rows) else (0, _LEAD_BYTES // A.first.itemsize)
    offset = locate(A, system, row_at(task, start))
    before, factors = (offset, offset, offset, offset), (0.0, 0.0, 0.0, 0.0)
    for first in range(start, stop, RELAYED_ROWS):
        _look_up(A, system, task, first, stop, limit, scratch)
        for r in range(0, min(RELAYED_ROWS, stop - first), TILE_ROWS):
            now = _tile(offsets, r, 0)
            for t in range(TILE_ROWS if ahead else 0):
                prefetch(A.first, offsets[U(r + t + _PAGES_AHEAD)])
            p = _relay(A.first, x, gradient, now, before, factors, _tile(offsets, r + ahead, lead))
            (f0, s0), (f1, s1) = _factor(p[0], r, terms), _factor(p[1], r + 1, terms)
            (f2, s2), (f3, s3) = _factor(p[2], r + 2, terms), _factor(p[3], r + 3, terms)
            before, factors = now, (f0, f1, f2, f3)
            squares += s0 + s1 + s2 + s3
            fourths += s0 * s0 + s1 * s1 + s2 * s2 + s3 * s3
    _relay(A.first, x, gradient, before, before, factors, before)
    sums[0, 0] += squares
    sums[1, 0] += fourths
    return True


def relayed(A: Any, *args: Any) -> bool:
    """`project` for one vector and no energies. Returns false, and does nothing, if A is complex."""
    raise TypeError("only compiled kernels can call this")


@overload(relayed, jit_options=OPTIONS, strict=False)
def _choose(A: Any, *args: Any) -> Any:
    return _real if isinstance(A.types[0].dtype, types.Float) else lambda A, *args: False
