"""How the CPU kernels are compiled, and the atomics that their threads share work with."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from . import disk_cache

#: An unsigned index spares Numba's test for a negative one.
U = np.uint64

# Kernels allocate nothing, so Numba's reference counting is off: it would cost an atomic per array per call.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile an entry point, and keep it on disk."""
    compiled = numba.njit(**OPTIONS)(function)
    disk_cache.enable(compiled)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, fastmath=False, **OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A small helper that has to vanish into its caller's loop for that loop to vectorise."""
    return numba.njit(no_cpython_wrapper=True, fastmath=False, forceinline=True, **OPTIONS)(function)


def reduction(function: Callable[..., Any]) -> Any:
    """A helper whose sums may be reordered, so that they vectorise. NaN and inf still propagate."""
    return numba.njit(no_cpython_wrapper=True, fastmath={"reassoc", "contract"}, forceinline=True, **OPTIONS)(function)


def data_pointer(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    return context.make_array(array_type)(context, builder, array).data


@intrinsic
def _fetch(typer: Any, operation: Any, counters: Any, index: Any, value: Any) -> Any:
    if not isinstance(operation, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cell = builder.gep(data_pointer(context, builder, counters, args[1]), [args[2]])
        return builder.atomic_rmw(operation.literal_value, cell, args[3], "acq_rel")

    return types.int64(operation, counters, types.intp, types.int64), generate


@inlined
def fetch_add(counters: Any, index: int) -> int:
    """Add 1 to counters[index] atomically, and return what it held."""
    return _fetch("add", counters, index, 1)


@intrinsic
def load_acquire(typer: Any, counters: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cell = builder.gep(data_pointer(context, builder, counters, args[0]), [args[1]])
        return builder.load_atomic(cell, "acquire", 8)

    return types.int64(counters, types.intp), generate


@intrinsic
def trailing_zeros(typer: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


_yield_core = types.ExternalFunction("SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32())

#: Positions in a team's counters, a cache line apart: tickets taken, and tickets finished.
TAKEN, FINISHED = 0, 16


@helper
def wait_for(counters: Any, finished: int) -> None:
    """Spin until that many tickets are finished, giving the core away if it takes long."""
    spins = 0
    while load_acquire(counters, FINISHED) < finished:
        spins += 1
        if spins > 20_000:
            _yield_core()


@inlined
def claim(claims: Any, part: int, stage: int) -> bool:
    """Whether this thread is the first to ask for that part of that stage. `claims` is (parts, 16), and starts at 0."""
    return load_acquire(claims, 16 * part) <= stage and _fetch("max", claims, 16 * part, stage + 1) <= stage


@helper
def next_ticket(counters: Any, last: int, total: int) -> int:
    """The ticket after `last`, which starts at −1; total or more when none is left.

    Many small tickets are taken in runs, so that two threads do not write to neighbouring results.
    """
    run = max(total // 64, 1)
    return last + 1 if (last + 1) % run else fetch_add(counters, TAKEN) * run


@helper
def share(total: int, part: int, parts: int) -> tuple[int, int]:
    """The range of items that belongs to one of `parts` equal parts."""
    return total * part // parts, total * (part + 1) // parts
