"""The two inner loops over dense rows, written as explicit LLVM vector code.

The auto-vectoriser stops at 256 bits, cannot interleave prefetches, and leaves a scalar tail on every row.
Here a tile of `TILE_ROWS` rows meets one or several vectors at full width, with a masked tail. Entries are
widened to double precision as they are loaded; complex ones are pairs of lanes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import data_pointer

_FEATURES = config.CPU_FEATURES if config.CPU_FEATURES is not None else binding.get_host_cpu_features().flatten()
LANES = 8 if "+avx512f" in _FEATURES else 4
TILE_ROWS = 4
#: Right-hand sides per tile: as many as leave the tile's sums in registers.
TILE_VECTORS = LANES // 2

_I32, _I64, _F64 = ir.IntType(32), ir.IntType(64), ir.DoubleType()
_BYTES = ir.IntType(8).as_pointer()
_VECTOR = ir.VectorType(_F64, LANES)
_ZERO = ir.Constant(_VECTOR, [0.0] * LANES)
_CONJUGATE = ir.Constant(_VECTOR, [1.0, -1.0] * (LANES // 2))


def _call(builder: Any, name: str, result: Any, *args: Any, **flags: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args, **flags)


def _prefetch(builder: Any, pointer: Any) -> None:
    read, into_l2, data = _I32(0), _I32(2), _I32(1)
    _call(builder, "llvm.prefetch.p0", ir.VoidType(), builder.bitcast(pointer, _BYTES), read, into_l2, data)


@intrinsic
def prefetch(typer: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of a C-ordered array's flat element `index`, which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _prefetch(builder, builder.gep(data_pointer(context, builder, array, args[0]), [args[1]]))

    return types.void(array, types.intp), generate


class _Tile:
    """Emits the pieces that both loops share. See `_tile_intrinsic` for the arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any, count: int) -> None:
        self.builder = b = builder
        values, offsets, vectors, scalars = (
            context.make_array(signature.args[i])(context, b, args[i]) for i in range(4)
        )
        row, ahead, first = args[4:]
        dtype = signature.args[0].dtype
        self.complex = isinstance(dtype, types.Complex)
        real = context.get_data_type(dtype.underlying_float if self.complex else dtype)

        def row_pointer(position: Any, i: int) -> Any:
            offset = b.load(b.gep(offsets.data, [b.add(position, _I64(i))]))
            return b.bitcast(b.gep(values.data, [offset]), real.as_pointer())

        def line(array: Any, c: int, column: Any) -> Any:
            start = b.mul(b.add(first, _I64(c)), b.extract_value(array.shape, 1))
            return b.bitcast(b.gep(array.data, [b.add(start, column)]), _F64.as_pointer())

        self.real, self.parts = real, 2 if self.complex else 1
        self.rows = [row_pointer(row, i) for i in range(TILE_ROWS)]
        self.upcoming = [row_pointer(ahead, i) for i in range(TILE_ROWS // 2)]
        self.vectors = [line(vectors, c, _I64(0)) for c in range(count)]
        self.scalars = [line(scalars, c, row) for c in range(count)]
        self.length = b.mul(b.extract_value(values.shape, 0), _I64(self.parts))

    def scalar(self, c: int, i: int, part: int) -> Any:
        return self.builder.gep(self.scalars[c], [_I64(i * self.parts + part)])

    def shuffle(self, vector: Any, order: list[int]) -> Any:
        return self.builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_I32, LANES), order))

    def splat(self, value: Any) -> Any:
        empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, value, _I32(0)), [0] * LANES)

    def swap(self, vector: Any) -> Any:
        return self.shuffle(vector, [lane ^ 1 for lane in range(LANES)])

    def fma(self, u: Any, v: Any, total: Any) -> Any:
        return _call(self.builder, f"llvm.fmuladd.v{LANES}f64", _VECTOR, u, v, total)

    def total(self, vector: Any) -> Any:
        name = f"llvm.vector.reduce.fadd.v{LANES}f64"
        return _call(self.builder, name, _F64, _F64(-0.0), vector, fastmath=("reassoc",))

    def load(self, pointer: Any, j: Any, mask: Any, element: Any = _F64) -> Any:
        b, kind = self.builder, ir.VectorType(element, LANES)
        address = b.bitcast(b.gep(pointer, [j]), kind.as_pointer())
        if mask is None:
            vector = b.load(address, align=1)
        else:
            name = f"llvm.masked.load.v{LANES}{element.intrinsic_name}.p0"
            vector = _call(b, name, kind, address, _I32(1), mask, ir.Constant(kind, [0.0] * LANES))
        return vector if element == _F64 else b.fpext(vector, _VECTOR)

    def store(self, vector: Any, pointer: Any, j: Any, mask: Any) -> None:
        b = self.builder
        address = b.bitcast(b.gep(pointer, [j]), _VECTOR.as_pointer())
        if mask is None:
            b.store(vector, address, align=1)
        else:
            _call(b, f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), vector, address, _I32(1), mask)

    def along_rows(self, body: Callable[[list[Any], Any, Any], None]) -> None:
        """Emit body(entries of each row, position, mask) for every vector of columns."""
        b = self.builder

        def visit(j: Any, mask: Any) -> None:
            for pointer in self.upcoming:
                _prefetch(b, b.gep(pointer, [j]))
            body([self.load(pointer, j, mask, self.real) for pointer in self.rows], j, mask)

        whole = b.and_(self.length, _I64(-LANES))
        with cgutils.for_range_slice(b, _I64(0), whole, _I64(LANES)) as (j, _):
            visit(j, None)
        with b.if_then(b.icmp_signed("<", whole, self.length)):
            lanes = ir.Constant(ir.VectorType(_I64, LANES), list(range(LANES)))
            visit(whole, b.icmp_signed("<", lanes, self.splat(b.sub(self.length, whole))))


def _dots(tile: _Tile) -> None:
    """scalars[c, i] = A_i · vectors[c]"""
    b = tile.builder
    pairs = [(c, i) for c in range(len(tile.vectors)) for i in range(TILE_ROWS)]
    sums = {(c, i, part): cgutils.alloca_once_value(b, _ZERO) for c, i in pairs for part in range(tile.parts)}

    def body(entries: list[Any], j: Any, mask: Any) -> None:
        x = [tile.load(pointer, j, mask) for pointer in tile.vectors]
        for (c, i, part), cell in sums.items():
            b.store(tile.fma(entries[i], tile.swap(x[c]) if part else x[c], b.load(cell)), cell)

    tile.along_rows(body)
    for (c, i, part), cell in sums.items():
        lanes = b.fmul(b.load(cell), _CONJUGATE) if tile.complex and part == 0 else b.load(cell)
        b.store(tile.total(lanes), tile.scalar(c, i, part))


def _axpys(tile: _Tile) -> None:
    """vectors[c] += Σ_i scalars[c, i] · conj(A_i)"""
    b = tile.builder
    terms = [(i, part) for i in range(TILE_ROWS) for part in range(tile.parts)]
    factors = [[tile.splat(b.load(tile.scalar(c, *term))) for term in terms] for c in range(len(tile.vectors))]

    def body(entries: list[Any], j: Any, mask: Any) -> None:
        if tile.complex:
            entries = [tile.swap(entries[i]) if part else b.fmul(entries[i], _CONJUGATE) for i, part in terms]
        for pointer, scalars in zip(tile.vectors, factors, strict=True):
            # A lone vector leaves time to sum the tile first, which rounds the running total only once.
            alone, before = len(tile.vectors) == 1, tile.load(pointer, j, mask)
            total = _ZERO if alone else before
            for entry, scalar in zip(entries, scalars, strict=True):
                total = tile.fma(entry, scalar, total)
            tile.store(b.fadd(before, total) if alone else total, pointer, j, mask)

    tile.along_rows(body)


def _tile_intrinsic(emit: Callable[[_Tile], None], count: int) -> Any:
    """An intrinsic (values, offsets, vectors, scalars, row, ahead, first).

    `values` is the matrix's first row, and `offsets` lead from it to other rows. The tile is rows
    offsets[row : row + 4] against vectors[first : first + count]. Rows offsets[ahead : ahead + 2] are
    prefetched on the way, so memory stays busy through both loops.
    """

    @intrinsic
    def tile(
        typer: Any, values: Any, offsets: Any, vectors: Any, scalars: Any, row: Any, ahead: Any, first: Any
    ) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            emit(_Tile(context, builder, signature, args, count))

        return types.void(values, offsets, vectors, scalars, types.intp, types.intp, types.intp), generate

    return tile


dots_one, dots_many = _tile_intrinsic(_dots, 1), _tile_intrinsic(_dots, TILE_VECTORS)
axpys_one, axpys_many = _tile_intrinsic(_axpys, 1), _tile_intrinsic(_axpys, TILE_VECTORS)
