"""The decorators that compile the CPU kernels, and the atomic operations by which their threads share work.

A *ticket* is the number of one piece of a kernel's work. The threads of one call share an array of `counters`, which
says how many tickets have been taken and how many are finished.
"""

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

#: Numba's options. Kernels allocate nothing, so reference counting is off: it would cost an atomic per array per call.
OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache the code on disk."""
    compiled = numba.njit(**OPTIONS)(function)
    disk_cache.enable(compiled)
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, fastmath=False, **OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small helper that is always inlined, so that its caller's loop can vectorise."""
    return numba.njit(no_cpython_wrapper=True, fastmath=False, forceinline=True, **OPTIONS)(function)


def reduction(function: Callable[..., Any]) -> Any:
    """Compile an inlined helper whose sums may be reordered, so that they vectorise. NaN and inf still propagate."""
    return numba.njit(no_cpython_wrapper=True, fastmath={"reassoc", "contract"}, forceinline=True, **OPTIONS)(function)


def data_pointer(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """Emit the LLVM pointer to an array's first element."""
    return context.make_array(array_type)(context, builder, array).data


@intrinsic
def _atomic_update(typer: Any, operation: Any, counters: Any, index: Any, value: Any) -> Any:
    """Apply the atomic `operation` ("add" or "max") to counters[index] and `value`, and return the old entry."""
    if not isinstance(operation, types.StringLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cell = builder.gep(data_pointer(context, builder, counters, args[1]), [args[2]])
        return builder.atomic_rmw(operation.literal_value, cell, args[3], "acq_rel")

    return types.int64(operation, counters, types.intp, types.int64), generate


@inlined
def fetch_add(counters: Any, index: int) -> int:
    """Add 1 to counters[index] atomically, and return what it held."""
    return _atomic_update("add", counters, index, 1)


@intrinsic
def load_acquire(typer: Any, counters: Any, index: Any) -> Any:
    """Read counters[index] atomically. The reader then sees all that was written before that entry changed."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cell = builder.gep(data_pointer(context, builder, counters, args[0]), [args[1]])
        return builder.load_atomic(cell, "acquire", 8)

    return types.int64(counters, types.intp), generate


@intrinsic
def trailing_zeros(typer: Any, bits: Any) -> Any:
    """Return the position of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], context.get_constant(types.boolean, False))

    return types.int64(types.int64), generate


_yield_core = types.ExternalFunction("SwitchToThread" if sys.platform == "win32" else "sched_yield", types.int32())

#: The position in `counters` of the number of tickets, or runs of tickets, that have been taken.
TAKEN = 0
#: The position of the number of finished tickets. It is far enough from `TAKEN` to lie in another cache line.
FINISHED = 16
#: A waiting thread looks this many times before it starts to yield its core.
_SPINS_BEFORE_YIELDING = 20_000


@helper
def wait_for(counters: Any, finished: int) -> None:
    """Spin until `finished` tickets are finished. Yield the core to other threads if the wait is long."""
    spins = 0
    while load_acquire(counters, FINISHED) < finished:
        spins += 1
        if spins > _SPINS_BEFORE_YIELDING:
            _yield_core()


@inlined
def claim(claims: Any, part: int, stage: int) -> bool:
    """Claim one part of one stage of a kernel, and return whether this thread was the first to ask for it.

    A *stage* is work that all threads finish before any goes on. `claims` is (parts, 16) and starts at zero. The first
    entry of each row is that part's next unclaimed stage, and the rest keep the parts in different cache lines.
    """
    # The plain read comes first, since it is cheaper than the update.
    return load_acquire(claims, 16 * part) <= stage and _atomic_update("max", claims, 16 * part, stage + 1) <= stage


@helper
def next_ticket(counters: Any, last: int, total: int) -> int:
    """Return this thread's next ticket, or a number of at least `total` if none is left.

    `last` is the thread's previous ticket, or −1 at first. Many tickets are taken in about 64 runs, so that two
    threads seldom write to neighbouring results.
    """
    run = max(total // 64, 1)
    return last + 1 if (last + 1) % run else fetch_add(counters, TAKEN) * run


@helper
def share(total: int, part: int, parts: int) -> tuple[int, int]:
    """Return the start and the stop of one of `parts` nearly equal ranges that cover range(total)."""
    return total * part // parts, total * (part + 1) // parts
