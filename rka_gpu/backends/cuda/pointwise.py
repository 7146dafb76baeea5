"""A NumPy formula as one CUDA kernel. The formula is called on symbols, which record each step as a line of C.

`cupy.fuse` would need the formula in CuPy's terms, and would compile its constants in.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..base import Array, on_gpu

#: The C expression for each NumPy function that gives a number. They treat NaN as NumPy does.
_ARITHMETIC = {
    np.add: "{0} + {1}",
    np.subtract: "{0} - {1}",
    np.multiply: "{0} * {1}",
    np.divide: "{0} / {1}",
    np.sqrt: "sqrt({0})",
    np.hypot: "hypot({0}, {1})",
    np.fmin: "{0} < {1} || {1} != {1} ? {0} : {1}",
    np.minimum: "{0} < {1} || {0} != {0} ? {0} : {1}",
    np.maximum: "{0} > {1} || {0} != {0} ? {0} : {1}",
    np.where: "{0} ? {1} : {2}",
}
#: The C expression for each NumPy function that gives a Boolean.
_LOGIC = {
    np.less: "{0} < {1}",
    np.less_equal: "{0} <= {1}",
    np.greater: "{0} > {1}",
    np.greater_equal: "{0} >= {1}",
    np.equal: "{0} == {1}",
    np.not_equal: "{0} != {1}",
    np.bitwise_and: "{0} && {1}",
    np.bitwise_or: "{0} || {1}",
    np.invert: "!{0}",
}
_C_TYPES = {"float64": "double", "float32": "float", "bool": "bool"}


class _Symbol(NDArrayOperatorsMixin):
    """A C variable that stands in for an array. A NumPy operation on it adds a line to its program."""

    def __init__(self, program: _Program, name: str, kind: str) -> None:
        self.program, self.name, self.kind = program, name, kind

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        return self.program.apply(ufunc, operands) if method == "__call__" and not options else NotImplemented

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        return self.program.apply(function, operands)

    def __bool__(self) -> bool:
        raise TypeError("a pointwise formula cannot branch on its arrays")

    def astype(self, dtype: Any) -> _Symbol:
        return self.program.define(self.name, np.dtype(dtype).name)


class _Program:
    """A kernel's lines and arguments so far. Constants are arguments, so one compilation serves all their values."""

    def __init__(self, put: Callable[[Array], Array]) -> None:
        self.put = put
        self.arguments: list[Any] = []
        self.lines: list[str] = []

    def symbol(self, value: Any) -> _Symbol:
        """Return the symbol for a value, making a number or an array into a new argument of the kernel."""
        if isinstance(value, _Symbol):
            return value
        if isinstance(value, float | int):
            value = float(value)
        elif not on_gpu(value):
            value = np.asarray(value, float)
            # A host array of one repeated value goes as a number, which needs no upload.
            value = value.flat[0] if (value == value.flat[0]).all() else self.put(value)
        self.arguments.append(value)
        return _Symbol(self, f"in{len(self.arguments) - 1}", "float64")

    def define(self, expression: str, kind: str) -> _Symbol:
        """Add a line that stores a C expression in a new variable, and return its symbol."""
        name = f"step{len(self.lines)}"
        self.lines.append(f"const {_C_TYPES[kind]} {name} = {expression};")
        return _Symbol(self, name, kind)

    def apply(self, function: Any, operands: Any) -> Any:
        """Record a NumPy function of the operands, and return its symbol; or NotImplemented if it has no C form."""
        text = _ARITHMETIC.get(function) or _LOGIC.get(function)
        if text is None:
            return NotImplemented
        names = [self.symbol(operand).name for operand in operands]
        return self.define(text.format(*names), "bool" if function in _LOGIC else "float64")


@cache
def _kernel(cupy: Any, inputs: int, outputs: str, body: str) -> Any:
    return cupy.ElementwiseKernel(", ".join(f"float64 in{i}" for i in range(inputs)), outputs, body, "pointwise")


def run(cupy: Any, put: Callable[[Array], Array], formula: Callable[..., Any], arrays: tuple[Array, ...]) -> list[Any]:
    """Return the results of `formula(*arrays)`, all computed in one launch. See `Backend.pointwise`."""
    program = _Program(put)
    results = list(formula(*map(program.symbol, arrays)))

    # A result that is not a symbol did not depend on the arrays, and is passed through.
    symbols = {place: result for place, result in enumerate(results) if isinstance(result, _Symbol)}
    outputs = ", ".join(f"{symbol.kind} out{place}" for place, symbol in symbols.items())
    body = "\n".join([*program.lines, *(f"out{place} = {symbol.name};" for place, symbol in symbols.items())])
    found = _kernel(cupy, len(program.arguments), outputs, body)(*program.arguments)
    computed = dict(zip(symbols, found if len(symbols) > 1 else [found], strict=True))
    return [computed.get(place, result) for place, result in enumerate(results)]
