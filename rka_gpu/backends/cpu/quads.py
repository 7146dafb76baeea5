"""Arithmetic on *quads*: four real vectors interleaved in memory, so that one index of a sparse row serves all four.

`load` and `store` give and take a `Quad` for a matrix stored as `Quads`, and else a plain number. Only kernels can call
them and `real_product`, whose code is chosen by type at the end of this file.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from ..base import Host
from .jit import OPTIONS, U, data_pointer
from .storage import Quads
from .vector import I32, I64, Emitter

#: The vectors in a quad.
WIDTH = 4
#: The options with which an overload is inlined into its kernel.
_INLINED = {"jit_options": {**OPTIONS, "forceinline": True}, "strict": False}


def interleaved(vectors: Host) -> Host:
    """Return a copy of (k, n) vectors as (groups, n · WIDTH), in which the last group is padded with zero vectors."""
    k, n = vectors.shape
    groups = -(-k // WIDTH)
    raw = np.zeros((groups * n + 1) * WIDTH)
    start = -raw.ctypes.data // 8 % WIDTH  # no quad straddles a cache line
    out = raw[start : start + groups * n * WIDTH].reshape(groups, n, WIDTH)
    for group in range(groups):
        chosen = vectors[group * WIDTH : (group + 1) * WIDTH]
        out[group, :, : len(chosen)] = chosen.T
    return out.reshape(groups, -1)


def deinterleaved(groups: Host, k: int) -> Host:
    """Return the (k, n) vectors that `interleaved` packed. For up to four vectors, the result is a view."""
    return groups.reshape(len(groups), -1, WIDTH).swapaxes(1, 2).reshape(len(groups) * WIDTH, -1)[:k]


class Quad(types.Type):
    """Numba's type for four floats or four doubles."""

    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"Quad({element})")


@register_model(Quad)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.element).get_value_type(), WIDTH))


def _is_quad(kind: Any) -> bool:
    return isinstance(kind, Quad)


def _define(operation: Any, instruction: str) -> None:
    """Overload an arithmetic operator for two quads, or for a quad and a number, with the named LLVM instruction."""

    @intrinsic
    def apply(typer: Any, u: Any, v: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = (
                arg if isinstance(arg.type, ir.VectorType) else Emitter(builder).splat(arg, WIDTH) for arg in args
            )
            return getattr(builder, instruction)(*operands, flags=("contract",))

        quad = u if _is_quad(u) else v
        return quad(*(kind if _is_quad(kind) else quad.element for kind in (u, v))), generate

    @overload(operation, **_INLINED)
    def choose(u: Any, v: Any) -> Any:
        if _is_quad(u) or _is_quad(v):
            return lambda u, v: apply(u, v)
        return None


for _operation, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _define(_operation, _instruction)


@intrinsic
def load_some(typer: Any, array: Any, at: Any, count: Any) -> Any:
    """Return a quad of the first `count` numbers from flat position `at` of a C-ordered array, and zeros after them."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit = Emitter(builder)
        lanes = ir.Constant(ir.VectorType(I64, WIDTH), list(range(WIDTH)))
        vector = context.get_value_type(signature.return_type)
        address = emit.address(data_pointer(context, builder, array, args[0]), args[1], vector)
        mask = builder.icmp_signed("<", lanes, emit.splat(args[2], WIDTH))
        name = f"llvm.masked.load.v{WIDTH}{vector.element.intrinsic_name}.p0"
        return emit.call(name, vector, address, I32(1), mask, ir.Constant(vector, [0.0] * WIDTH))

    return Quad(array.dtype)(array, types.intp, types.intp), generate


@intrinsic
def _store(typer: Any, array: Any, at: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        Emitter(builder).store(args[2], data_pointer(context, builder, array, args[0]), args[1])

    return types.void(array, types.intp, value), generate


def load(A: Any, array: Any, j: int) -> Any:
    """Return entry j of a contiguous vector, or of four interleaved vectors if A is `Quads`."""


def store(array: Any, j: int, value: Any) -> None:
    """Set entry j of a contiguous vector, or of four interleaved vectors if the value is a `Quad`."""


def real_product(u: Any, v: Any) -> Any:
    """Return the real part of conj(u) v."""


@overload(load, **_INLINED)
def _choose_load(A: Any, array: Any, j: Any) -> Any:
    if A.instance_class is Quads:
        return lambda A, array, j: load_some(array, np.intp(j) * WIDTH, WIDTH)
    return lambda A, array, j: array[U(j)]


@overload(store, **_INLINED)
def _choose_store(array: Any, j: Any, value: Any) -> Any:
    def one(array: Any, j: int, value: Any) -> None:
        array[U(j)] = value

    return (lambda array, j, value: _store(array, np.intp(j) * WIDTH, value)) if _is_quad(value) else one


@overload(real_product, **_INLINED)
def _choose_product(u: Any, v: Any) -> Any:
    if isinstance(u, types.Complex):
        return lambda u, v: u.real * v.real + u.imag * v.imag
    return lambda u, v: u * v
