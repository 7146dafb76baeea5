"""The inner loops of matrix products: packing rows of A into panels, and multiplying panels in registers.

BLAS is as quick on wide matrices, but its threads divide tall, narrow products poorly. It would also need a copy of
each block to weigh, scale or narrow it, and a second read of A for the sweep. Here packing does all that on the way
into cache, from either order of A.

A *panel* is as many columns as fill a vector register, which is `width` of them. In a packed array, entry j of row r is
at (j // width) * panel_stride + r * row_stride + j % width. A *tile* is the piece of a product that is summed in
registers. As it is packed, a row is multiplied by its *root*, √weight, and each column by its `scale`.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import data_pointer, helper
from .vector import F64, I64, LANES, VECTOR, ZERO, Emitter

#: The rows in a product's tile.
HEIGHT = LANES
#: The most vectors in a row of a tile. A full tile then takes three quarters of the registers.
VECTORS = 3
#: The columns in a *strip*, which is as wide as a full tile of doubles.
STRIP = VECTORS * LANES
#: Scaled entries below this become zero in single precision. Their products would be subnormal, and very slow.
_NEGLIGIBLE = 2.0**-60


def _pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Return an intrinsic's arguments, with each array replaced by the pointer to its data."""
    return [
        data_pointer(context, builder, kind, arg) if isinstance(kind, types.Array) else arg
        for kind, arg in zip(signature.args, args, strict=True)
    ]


def _width(element: Any) -> int:
    """Return how many numbers of this LLVM type fill a vector register."""
    return LANES if element == F64 else 2 * LANES


@intrinsic
def width_of(typer: Any, packed: Any) -> Any:
    """Return how many of the array's entries fill a vector register. This is a constant, so dividing by it is cheap."""
    return types.intp(packed), lambda context, *_: I64(_width(context.get_data_type(packed.dtype)))


def _pack(emit: Emitter, vector: Any, packed: Any, element: Any, row_at: Any, j: Any, panel_stride: Any) -> None:
    """Store a vector of doubles at column j of the packed row that starts at `row_at`, narrowed to `element`."""
    b = emit.builder
    width = I64(_width(element))
    if element != F64:
        size = emit.call(f"llvm.fabs.v{LANES}f64", VECTOR, vector)
        negligible = b.fcmp_ordered("<", size, ir.Constant(VECTOR, [_NEGLIGIBLE] * LANES))
        vector = b.fptrunc(b.select(negligible, ZERO, vector), ir.VectorType(element, LANES))
    panel_at = b.mul(b.udiv(j, width), panel_stride)
    column_at = b.add(panel_at, b.urem(j, width))
    emit.store(vector, packed, b.add(row_at, column_at))


@intrinsic
def pack_row(
    typer: Any, values: Any, offset: Any, n: Any, root: Any, scale: Any, packed: Any, row_at: Any, panel_stride: Any
) -> Any:
    """Pack root · scale · values[offset : offset + n], followed by zeros to the end of a vector."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, target = (context.get_data_type(array.dtype) for array in (values, packed))
        row, offset, n, root, scales, out, row_at, panel_stride = _pointers(context, builder, signature, args)
        emit = Emitter(builder)
        row = builder.gep(row, [offset])
        roots = emit.splat(root)

        def visit(j: Any, mask: Any) -> None:
            weighted = builder.fmul(emit.load(row, j, mask, source), roots)
            vector = builder.fmul(weighted, emit.load(scales, j))
            _pack(emit, vector, out, target, row_at, j, panel_stride)

        emit.along(n, visit)

    return types.void(values, types.intp, types.intp, types.float64, scale, packed, types.intp, types.intp), generate


def _transposed(emit: Emitter, vectors: list[Any]) -> list[Any]:
    """Transpose the square matrix whose rows are the vectors. Each round swaps the off-diagonal blocks of one size."""
    for size in (1 << level for level in range(LANES.bit_length() - 1)):
        low = [LANES + lane - size if lane & size else lane for lane in range(LANES)]
        high = [position + size for position in low]
        vectors = [emit.shuffle(vectors[i & ~size], high if i & size else low, vectors[i | size]) for i in range(LANES)]
    return vectors


@intrinsic
def pack_columns(
    typer: Any, values: Any, offsets: Any, j: Any, count: Any, roots: Any, scale: Any, packed: Any, row_stride: Any,
    panel_stride: Any,
) -> Any:  # fmt: skip
    """Pack `count` rows of the columns j … j + LANES − 1, which start at offsets[j], offsets[j + 1], … of `values`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        source, target = (context.get_data_type(array.dtype) for array in (values, packed))
        first, starts, j, count, weights, scales, out, row_stride, panel_stride = _pointers(
            context, builder, signature, args
        )
        b = builder
        emit = Emitter(builder)
        columns = [b.gep(first, [b.load(b.gep(starts, [b.add(j, I64(c))]))]) for c in range(LANES)]
        factors = emit.load(scales, j)

        def visit(r: Any, mask: Any) -> None:
            root = emit.load(weights, r)
            rows = _transposed(emit, [b.fmul(emit.load(column, r, mask, source), root) for column in columns])
            for i, row in enumerate(rows):
                _pack(emit, b.fmul(row, factors), out, target, b.mul(b.add(r, I64(i)), row_stride), j, panel_stride)

        emit.along(count, visit)

    index = types.intp
    return types.void(values, offsets, index, index, roots, scale, packed, index, index), generate


@intrinsic
def nonzeros(typer: Any, packed: Any, at: Any) -> Any:
    """Return a mask with a bit for each entry of the vector at packed[at], set unless that entry is zero."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        element = context.get_data_type(packed.dtype)
        kind = ir.VectorType(element, _width(element))
        pointer, position = _pointers(context, builder, signature, args)
        vector = builder.load(Emitter(builder).address(pointer, position, kind), align=1)
        flags = builder.fcmp_unordered("!=", vector, ir.Constant(kind, [0.0] * kind.count))
        return builder.zext(builder.bitcast(flags, ir.IntType(kind.count)), I64)

    return types.int64(packed, types.intp), generate


@intrinsic
def weigh(
    typer: Any, b: Any, places: Any, weights: Any, count: Any, column: Any, used: Any, pairs: Any, strip: Any,
    squares: Any, fourth_powers: Any,
) -> Any:  # fmt: skip
    """Turn a (count, STRIP) strip of Ax into w r = weights · (b − Ax), of which the first `used` columns count.

    Row i of the strip belongs to the flat b from places[i] + column on. Σ w|r|² and Σ (w|r|²)² are added to `squares`
    and `fourth_powers`, from `column` on. With `pairs`, two lanes are one complex number.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rhs, starts, w, count, column, used, pairs, out, *moments = _pointers(context, builder, signature, args)
        emit = Emitter(builder)

        def visit(j: Any, mask: Any) -> None:
            at = builder.add(column, j)
            sums = [cgutils.alloca_once_value(builder, ZERO) for _ in moments]
            with cgutils.for_range(builder, count) as loop:
                row = builder.gep(rhs, [builder.load(builder.gep(starts, [loop.index]))])
                place = builder.add(builder.mul(loop.index, I64(STRIP)), j)
                emit.prefetch(builder.gep(row, [builder.add(at, I64(STRIP))]))
                residual = builder.fsub(emit.load(row, at, mask), emit.load(out, place, mask))
                weighted = builder.fmul(residual, emit.splat(builder.load(builder.gep(w, [loop.index]))))
                emit.store(weighted, out, place)
                square = builder.fmul(weighted, residual)
                partner = builder.select(pairs, emit.shuffle(square, [lane ^ 1 for lane in range(LANES)]), ZERO)
                builder.store(builder.fadd(builder.load(sums[0]), square), sums[0])
                # With pairs, the two lanes together add (re² + im²)².
                builder.store(emit.fma(square, builder.fadd(square, partner), builder.load(sums[1])), sums[1])
            for total, cell in zip(moments, sums, strict=True):
                emit.store(builder.fadd(emit.load(total, at, mask), builder.load(cell)), total, at, mask)

        emit.along(used, visit)

    index = types.intp
    return types.void(b, places, weights, index, index, index, types.boolean, strip, squares, fourth_powers), generate


def _tile_product(vectors: int) -> Any:
    """Return the intrinsic behind `add_product` for a tile that is `vectors` vectors wide."""

    @intrinsic
    def product(
        typer: Any, left: Any, left_steps: Any, right: Any, right_steps: Any, depth: Any, out: Any, out_steps: Any
    ) -> Any:
        def generate(context: Any, b: Any, signature: Any, args: Any) -> None:
            emit = Emitter(b)
            element = context.get_data_type(right.dtype)
            lanes = _width(element)
            kind = ir.VectorType(element, lanes)
            u, u_steps, v, v_steps, depth, w, w_steps = _pointers(context, b, signature, args)
            (u_at, u_across, u_down), (v_at, v_across, v_down), (w_at, w_down) = (
                cgutils.unpack_tuple(b, steps) for steps in (u_steps, v_steps, w_steps)
            )

            def spread(pointer: Any, at: Any, step: Any, count: int) -> list[Any]:
                """Return the addresses of `count` entries, `step` apart, from pointer[at] on."""
                return [b.gep(pointer, [b.add(at, b.mul(step, I64(i)))]) for i in range(count)]

            us = spread(u, u_at, u_across, HEIGHT)
            vs = spread(v, v_at, v_across, vectors)
            ws = spread(w, w_at, w_down, HEIGHT)
            sums = [[cgutils.alloca_once_value(b, ir.Constant(kind, [0.0] * lanes)) for _ in vs] for _ in us]
            for row in ws:
                for j in range(0, vectors * lanes, LANES):
                    emit.prefetch(b.gep(row, [I64(j)]))
            with cgutils.for_range(b, depth) as loop:
                loaded = [b.load(emit.address(p, b.mul(loop.index, v_down), kind), align=1) for p in vs]
                for pointer, cells in zip(us, sums, strict=True):
                    factor = emit.splat(b.load(b.gep(pointer, [b.mul(loop.index, u_down)])), lanes)
                    for vector, cell in zip(loaded, cells, strict=True):
                        b.store(emit.fma(factor, vector, b.load(cell)), cell)
            for row, cells in zip(ws, sums, strict=True):
                for j in range(0, vectors * lanes, LANES):
                    part = emit.shuffle(b.load(cells[j // lanes]), list(range(j % lanes, j % lanes + LANES)))
                    part = part if element == F64 else b.fpext(part, VECTOR)
                    emit.store(b.fadd(emit.load(row, I64(j)), part), row, I64(j))

        three, two = types.UniTuple(types.intp, 3), types.UniTuple(types.intp, 2)
        return types.void(left, three, right, three, types.intp, out, two), generate

    return product


_one, _two, _three = map(_tile_product, range(1, VECTORS + 1))


@helper
def add_product(
    vectors: int, left: Any, left_steps: Any, right: Any, right_steps: Any, depth: int, out: Any, out_steps: Any
) -> None:
    """Add Σ_d left[d, i] right[d, j] to out[i, j], for `HEIGHT` values of i and `vectors` vectors of j.

    The sum over `depth` values of d is in the operands' precision, and `out` is double. The steps are flat positions:

    - `left_steps` are the first entry, the stride of i, and the stride of d;
    - `right_steps` are the first entry, the stride from one vector to the next, and the stride of d;
    - `out_steps` are the first entry, and the stride of i.
    """
    if vectors == 3:
        _three(left, left_steps, right, right_steps, depth, out, out_steps)
    elif vectors == 2:
        _two(left, left_steps, right, right_steps, depth, out, out_steps)
    else:
        _one(left, left_steps, right, right_steps, depth, out, out_steps)
