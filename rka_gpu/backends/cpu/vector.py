"""Emitting explicit LLVM vector code, at the full width of this processor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

from .jit import data_pointer

_FEATURES = config.CPU_FEATURES if config.CPU_FEATURES is not None else binding.get_host_cpu_features().flatten()
#: Doubles in a vector register.
LANES = 8 if "+avx512f" in _FEATURES else 4

I32 = ir.IntType(32)
I64 = ir.IntType(64)
F64 = ir.DoubleType()
VECTOR = ir.VectorType(F64, LANES)
ZERO = ir.Constant(VECTOR, [0.0] * LANES)


class Emitter:
    """Emits LLVM instructions on vectors of `LANES` doubles, unless a method says otherwise.

    A *lane* is one entry of a vector. A mask selects lanes, and None selects them all.
    """

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def call(self, name: str, result: Any, *args: Any, **flags: Any) -> Any:
        """Call the named LLVM intrinsic, whose return type is `result`."""
        signature = ir.FunctionType(result, [arg.type for arg in args])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, signature, name), args, **flags)

    def prefetch(self, pointer: Any) -> None:
        read, into_l2, data = I32(0), I32(2), I32(1)
        address = self.builder.bitcast(pointer, ir.IntType(8).as_pointer())
        self.call("llvm.prefetch.p0", ir.VoidType(), address, read, into_l2, data)

    def shuffle(self, vector: Any, order: list[int], second: Any = None) -> Any:
        """Return the lanes listed in `order`. The lanes of `second` are numbered after those of `vector`."""
        positions = ir.Constant(ir.VectorType(I32, len(order)), order)
        return self.builder.shuffle_vector(vector, vector if second is None else second, positions)

    def splat(self, value: Any, lanes: int = LANES) -> Any:
        """Return a vector with the value in every lane."""
        empty = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined)
        return self.shuffle(self.builder.insert_element(empty, value, I32(0)), [0] * lanes)

    def fma(self, u: Any, v: Any, total: Any) -> Any:
        """Return u v + total, for vectors of any type."""
        return self.call(f"llvm.fmuladd.v{u.type.count}{u.type.element.intrinsic_name}", u.type, u, v, total)

    def total(self, vector: Any) -> Any:
        """Return the sum of the lanes, added in any order."""
        return self.call(f"llvm.vector.reduce.fadd.v{LANES}f64", F64, F64(-0.0), vector, fastmath=("reassoc",))

    def address(self, pointer: Any, j: Any, kind: Any) -> Any:
        """Return the address of pointer[j], as a pointer to the type `kind`."""
        return self.builder.bitcast(self.builder.gep(pointer, [j]), kind.as_pointer())

    def load(self, pointer: Any, j: Any, mask: Any = None, element: Any = F64) -> Any:
        """Return entries j, j + 1, … of an array of `element`, widened to doubles. Lanes outside the mask are zero."""
        kind = ir.VectorType(element, LANES)
        address = self.address(pointer, j, kind)
        if mask is None:
            vector = self.builder.load(address, align=1)
        else:
            name = f"llvm.masked.load.v{LANES}{element.intrinsic_name}.p0"
            vector = self.call(name, kind, address, I32(1), mask, ir.Constant(kind, [0.0] * LANES))
        return vector if element == F64 else self.builder.fpext(vector, VECTOR)

    def store(self, vector: Any, pointer: Any, j: Any, mask: Any = None) -> None:
        address = self.address(pointer, j, vector.type)
        if mask is None:
            self.builder.store(vector, address, align=1)
        else:
            self.call(f"llvm.masked.store.v{LANES}f64.p0", ir.VoidType(), vector, address, I32(1), mask)

    def along(self, length: Any, visit: Callable[[Any, Any], None]) -> None:
        """Emit visit(position, mask) for the vectors that cover `length` entries. Only a partial last one is masked."""
        b = self.builder
        whole = b.and_(length, I64(-LANES))
        with cgutils.for_range_slice(b, I64(0), whole, I64(LANES)) as (j, _):
            visit(j, None)
        with b.if_then(b.icmp_signed("<", whole, length)):
            lanes = ir.Constant(ir.VectorType(I64, LANES), list(range(LANES)))
            mask = b.icmp_signed("<", lanes, self.splat(b.sub(length, whole)))
            visit(whole, mask)


@intrinsic
def prefetch(typer: Any, array: Any, index: Any) -> Any:
    """Prefetch the cache line of a C-ordered array's flat element `index`, which need not exist."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        Emitter(builder).prefetch(builder.gep(data_pointer(context, builder, array, args[0]), [args[1]]))

    return types.void(array, types.intp), generate
