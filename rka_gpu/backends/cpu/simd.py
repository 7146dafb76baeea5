"""The two inner loops over dense rows, written as explicit LLVM vector code.

The auto-vectoriser stops at 256 bits, cannot interleave prefetches, and leaves a scalar tail on every row.
Here a *tile* of `TILE_ROWS` rows meets one or several vectors of length n, a full register at a time, with a masked
tail. Entries are widened to double precision as they are loaded; complex ones are pairs of lanes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .vector import F64, I64, LANES, VECTOR, ZERO, Emitter

#: The rows in a tile, which share each load of a vector.
TILE_ROWS = 4
#: Right-hand sides per tile: as many as leave the tile's sums in registers.
TILE_VECTORS = LANES // 2

#: Multiplying by this conjugates each complex number in a register.
_CONJUGATE = ir.Constant(VECTOR, [1.0, -1.0] * (LANES // 2))


class _Tile(Emitter):
    """Emits the pieces that both loops share. `_tile_intrinsic` describes the arguments."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any, count: int) -> None:
        super().__init__(builder)
        b = builder
        values, offsets, vectors, scalars = (
            context.make_array(signature.args[i])(context, b, args[i]) for i in range(4)
        )
        row, ahead, first = args[4:]
        dtype = signature.args[0].dtype
        self.complex = isinstance(dtype, types.Complex)
        real = context.get_data_type(dtype.underlying_float if self.complex else dtype)

        def row_pointer(position: Any, i: int) -> Any:
            offset = b.load(b.gep(offsets.data, [b.add(position, I64(i))]))
            return b.bitcast(b.gep(values.data, [offset]), real.as_pointer())

        def line(array: Any, c: int, column: Any) -> Any:
            """Return the address of array[first + c, column], as a pointer to doubles."""
            start = b.mul(b.add(first, I64(c)), b.extract_value(array.shape, 1))
            return b.bitcast(b.gep(array.data, [b.add(start, column)]), F64.as_pointer())

        self.real = real
        self.parts = 2 if self.complex else 1
        self.rows = [row_pointer(row, i) for i in range(TILE_ROWS)]
        self.upcoming = [row_pointer(ahead, i) for i in range(TILE_ROWS // 2)]
        self.vectors = [line(vectors, c, I64(0)) for c in range(count)]
        self.scalars = [line(scalars, c, row) for c in range(count)]
        self.length = b.mul(b.extract_value(values.shape, 0), I64(self.parts))

    def scalar(self, c: int, i: int, part: int) -> Any:
        """Return the address of the real (0) or imaginary (1) part of the scalar for vector c and row i of the tile."""
        return self.builder.gep(self.scalars[c], [I64(i * self.parts + part)])

    def swap(self, register: Any) -> Any:
        """Exchange the real and the imaginary part of each complex number in the register."""
        return self.shuffle(register, [lane ^ 1 for lane in range(LANES)])

    def along_rows(self, body: Callable[[list[Any], Any, Any], None]) -> None:
        """Emit body(entries of each row, position, mask) for every `LANES` doubles along the rows."""
        b = self.builder

        def visit(j: Any, mask: Any) -> None:
            for pointer in self.upcoming:
                self.prefetch(b.gep(pointer, [j]))
            body([self.load(pointer, j, mask, self.real) for pointer in self.rows], j, mask)

        self.along(self.length, visit)


def _dots(tile: _Tile) -> None:
    """Emit scalars[c, i] = A_i · vectors[c].

    For a complex product, part 0 sums re · re − im · im, and part 1 sums re · im + im · re.
    """
    b = tile.builder
    pairs = [(c, i) for c in range(len(tile.vectors)) for i in range(TILE_ROWS)]
    sums = {(c, i, part): cgutils.alloca_once_value(b, ZERO) for c, i in pairs for part in range(tile.parts)}

    def body(entries: list[Any], j: Any, mask: Any) -> None:
        x = [tile.load(pointer, j, mask) for pointer in tile.vectors]
        for (c, i, part), cell in sums.items():
            b.store(tile.fma(entries[i], tile.swap(x[c]) if part else x[c], b.load(cell)), cell)

    tile.along_rows(body)
    for (c, i, part), cell in sums.items():
        lanes = b.fmul(b.load(cell), _CONJUGATE) if tile.complex and part == 0 else b.load(cell)
        b.store(tile.total(lanes), tile.scalar(c, i, part))


def _axpys(tile: _Tile) -> None:
    """Emit vectors[c] += Σ_i scalars[c, i] · conj(A_i)."""
    b = tile.builder
    terms = [(i, part) for i in range(TILE_ROWS) for part in range(tile.parts)]
    factors = [[tile.splat(b.load(tile.scalar(c, *term))) for term in terms] for c in range(len(tile.vectors))]

    def body(entries: list[Any], j: Any, mask: Any) -> None:
        if tile.complex:
            entries = [tile.swap(entries[i]) if part else b.fmul(entries[i], _CONJUGATE) for i, part in terms]
        for pointer, scalars in zip(tile.vectors, factors, strict=True):
            # A lone vector leaves time to sum the tile first, which rounds the running total only once.
            alone = len(tile.vectors) == 1
            before = tile.load(pointer, j, mask)
            total = ZERO if alone else before
            for entry, scalar in zip(entries, scalars, strict=True):
                total = tile.fma(entry, scalar, total)
            tile.store(b.fadd(before, total) if alone else total, pointer, j, mask)

    tile.along_rows(body)


def _tile_intrinsic(emit: Callable[[_Tile], None], count: int) -> Any:
    """Return an intrinsic that takes (values, offsets, vectors, scalars, row, ahead, first).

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


dots_one = _tile_intrinsic(_dots, 1)
dots_many = _tile_intrinsic(_dots, TILE_VECTORS)
axpys_one = _tile_intrinsic(_axpys, 1)
axpys_many = _tile_intrinsic(_axpys, TILE_VECTORS)
