"""Holds the arguments of each launch of the project's kernels against their declarations. CuPy checks nothing."""

import re
import time
from functools import cache

import numpy as np

from .machine import machine

_PLAIN = {"int": "i4", "i64": "i8", "u64": "u8", "float": "f4", "double": "f8", "complex64": "c8", "complex128": "c16"}


@cache
def _declared(code, name, options):
    """(type, whether it is a pointer) for each parameter. The type is None for `void` and for structs."""
    types = {word: np.dtype(kind) for word, kind in _PLAIN.items()}
    if scalar := re.search(r"-DRKA_SCALAR=(\w+)", " ".join(options)):
        types["Scalar"] = types[scalar[1]]
        types["Work"] = np.result_type(types["Scalar"], np.float64)
    parameters = re.search(rf"\b{name}\(([^)]*)\)", code)[1]
    return [(types.get(word), bool(star)) for word, star in re.findall(r"(\w+)(\*?) \w+(?:,|$)", parameters)]


def _problem(cupy, value, dtype, pointer):
    if value is None:
        return None if pointer else "is None"
    if isinstance(value, cupy.ndarray) != pointer:
        return "is not a device array" if pointer else "is a device array"
    if pointer and not value.flags.c_contiguous:
        return "is not contiguous"
    found = value.dtype if pointer else np.asarray(value).dtype  # a Python int becomes int64, as in CuPy
    if found.kind in ("i" if pointer else "V") if dtype is None else found == dtype:
        return None
    return f"is {found}, but the kernel takes {dtype}"


def checking(cupy):
    """A `RawKernel` that checks its arguments."""

    class Function:
        """The compiled function, through which every launch goes."""

        def __init__(self, raw, compiled):
            self.name, self.compiled, self.ptr = raw.name, compiled, compiled.ptr
            self.declaration = raw.code, raw.name, raw.options

        def __call__(self, grid, block, args, **options):
            started, declared = time.perf_counter(), _declared(*self.declaration)
            if len(args) != len(declared):
                raise TypeError(f"{self.name} takes {len(declared)} arguments, not {len(args)}")
            for position, (value, parameter) in enumerate(zip(args, declared, strict=True)):
                if problem := _problem(cupy, value, *parameter):
                    raise TypeError(f"argument {position} of {self.name} {problem}")
            machine.counts.seconds += time.perf_counter() - started
            self.compiled(grid, block, args, **options)

    class RawKernel(cupy.RawKernel):
        @property
        def kernel(self):
            return Function(self, super().kernel)

    return RawKernel
