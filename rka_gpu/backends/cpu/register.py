"""A vector register as a value in a kernel. Arrays are flat, and indices are not checked."""

from __future__ import annotations

from typing import Any

from numba import types
from numba.extending import intrinsic, models, register_model

from .jit import data_pointer
from .vector import VECTOR, Emitter


class Register(types.Type):
    """Numba's type for a vector of `LANES` doubles."""

    def __init__(self) -> None:
        super().__init__("register")


@register_model(Register)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, VECTOR)


@intrinsic
def load(typer: Any, array: Any, index: Any) -> Any:
    """Return the vector that starts at array[index]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return Emitter(builder).load(data_pointer(context, builder, array, args[0]), args[1])

    return Register()(array, types.intp), generate


@intrinsic
def store(typer: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write the vector to the array, from array[index] on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        Emitter(builder).store(args[2], data_pointer(context, builder, array, args[0]), args[1])

    return types.void(array, types.intp, vector), generate


@intrinsic
def splat(typer: Any, value: Any) -> Any:
    """Return a vector with the value in every lane."""
    return Register()(types.float64), lambda context, builder, signature, args: Emitter(builder).splat(args[0])


@intrinsic
def product(typer: Any, u: Any, v: Any) -> Any:
    """Return the product of two vectors, lane by lane."""
    return u(u, v), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def add_scaled(typer: Any, total: Any, factor: Any, vector: Any) -> Any:
    """Return total + factor · vector, for a scalar factor."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        emit = Emitter(builder)
        return emit.fma(emit.splat(args[1]), args[2], args[0])

    return total(total, types.float64, vector), generate
