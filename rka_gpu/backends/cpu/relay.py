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
from .task import Task, row_at, upcoming, weigh
from .vector import I64, LANES, ZERO, Emitter, prefetch

_LINE_BYTES = 64
#: Consecutive rows are a stream that the processor follows by itself, so they are asked for only this far ahead.
_LEAD_BYTES = 512
#: How many more rows ahead their pages are looked up.
PAGES_AHEAD = 12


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
def _later(A: Any, system: int, task: Task, position: int, stop: int, limit: int) -> int:
    """Its offset. The row after next is asked for early, so that its page is found by the time it is prefetched."""
    soon = task.rows[U(upcoming(position, stop, task.gap, limit))]
    prefetch(task.b, soon)
    prefetch(task.weights, soon)
    prefetch(A.first, locate(A, system, task.rows[U(upcoming(position + PAGES_AHEAD, stop, task.gap, limit))]))
    return locate(A, system, soon)


@inlined
def _factor(product: float, position: int, stop: int, task: Task) -> tuple[float, float]:
    return weigh(product, row_at(task, position), position, 0, task) if position < stop else (0.0, 0.0)


def _real(
    A: Any, system: int, task: Task, start: int, stop: int, limit: int, ahead: int, x: Any, gradient: Any, sums: Any
) -> bool:  # fmt: skip
    last, squares, fourths = stop - 1, 0.0, 0.0
    offset, lead = locate(A, system, row_at(task, start)), _LEAD_BYTES // A.first.itemsize
    before, factors = (offset, offset, offset, offset), (0.0, 0.0, 0.0, 0.0)
    for i in range(start, stop + TILE_ROWS, TILE_ROWS):
        now = (
            locate(A, system, row_at(task, min(i, last))), locate(A, system, row_at(task, min(i + 1, last))),
            locate(A, system, row_at(task, min(i + 2, last))), locate(A, system, row_at(task, min(i + 3, last))),
        )  # fmt: skip
        soon = (
            _later(A, system, task, i + ahead, stop, limit), _later(A, system, task, i + ahead + 1, stop, limit),
            _later(A, system, task, i + ahead + 2, stop, limit), _later(A, system, task, i + ahead + 3, stop, limit),
        ) if len(task.rows) else (now[0] + lead, now[1] + lead, now[2] + lead, now[3] + lead)  # fmt: skip
        p = _relay(A.first, x, gradient, now, before, factors, soon)
        (f0, s0), (f1, s1) = _factor(p[0], i, stop, task), _factor(p[1], i + 1, stop, task)
        (f2, s2), (f3, s3) = _factor(p[2], i + 2, stop, task), _factor(p[3], i + 3, stop, task)
        before, factors = now, (f0, f1, f2, f3)
        squares += s0 + s1 + s2 + s3
        fourths += s0 * s0 + s1 * s1 + s2 * s2 + s3 * s3
    sums[0, 0] += squares
    sums[1, 0] += fourths
    return True


def relayed(A: Any, *args: Any) -> bool:
    """`project`, prefetching listed rows that many `ahead`. Returns false, and does nothing, if A is complex."""
    raise TypeError("only compiled kernels can call this")


@overload(relayed, jit_options=OPTIONS, strict=False)
def _choose(A: Any, *args: Any) -> Any:
    return _real if isinstance(A.types[0].dtype, types.Float) else lambda A, *args: False
