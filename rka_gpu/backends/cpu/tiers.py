"""Tiered compilation: deciding when a kernel is worth the wait for Numba.

A kernel that is compiled, in memory or on disk, always runs. For one that is not, its NumPy reference runs instead, and
the time from then to the end of the call counts as lost. Once the process has lost what compiling would cost, or would
have after the next reference, it compiles the kernels that it has missed, and starts counting afresh. So it never
spends much more than twice the time of the better choice.

A *call* is one call of the library, such as a `solve`. A *kind* is a key for work that needs the same compiled code.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, TypeVar

from numba.core import event

#: About what Numba takes to compile the kernels of one kind of call, which is from 7 to 23 s on a server's core.
COMPILE_SECONDS = 10.0

T = TypeVar("T")


class NotCompiledError(Exception):
    """A kernel was called that would first have to be compiled."""


@dataclass
class _Process:
    """What this process has lost for want of compiled kernels."""

    lost_seconds: float = 0.0  # by the calls that have ended
    missed: set[Hashable] = field(default_factory=set)  # kinds whose kernel was not compiled
    due: set[Hashable] = field(default_factory=set)  # kinds to be compiled when they are next called


@dataclass
class _Call:
    """What the current call has lost for want of compiled kernels."""

    missed: set[Hashable] = field(default_factory=set)
    losing_since: float | None = None  # the time at which it first ran a reference
    compiles: bool = False  # whether it compiles every further kernel that it needs

    @property
    def lost_seconds(self) -> float:
        return 0.0 if self.losing_since is None else time.perf_counter() - self.losing_since


_process = _Process()
_call: ContextVar[_Call | None] = ContextVar("call", default=None)
_may_compile: ContextVar[bool] = ContextVar("may compile", default=True)


class _Veto(event.Listener):
    """A listener that raises `NotCompiledError` where compiling is not allowed.

    Numba tells its listeners before it compiles a function that it has not found in its cache.
    """

    def on_start(self, started: Any) -> None:
        if not _may_compile.get():
            raise NotCompiledError

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Veto())


@contextmanager
def call() -> Iterator[None]:
    """Open the scope of one tiered call. A nested scope is part of the outer one."""
    if _call.get() is not None:
        yield
        return
    current = _Call()
    token = _call.set(current)
    try:
        yield
    finally:
        _call.reset(token)
        _process.lost_seconds += current.lost_seconds


def used_reference() -> bool:
    """Return whether the current call has run a reference for want of a kernel, and has not started compiling."""
    current = _call.get()
    return current is not None and current.losing_since is not None


def compiling_pays(expected_seconds: float = 0.0) -> bool:
    """Return whether the time lost so far, plus `expected_seconds`, reaches the cost of compiling.

    Outside a tiered call it always pays.
    """
    current = _call.get()
    return current is None or _process.lost_seconds + current.lost_seconds + expected_seconds >= COMPILE_SECONDS


def _start_compiling(current: _Call) -> None:
    """Mark every missed kernel for compilation, and reset the lost time."""
    _process.due |= _process.missed
    _process.lost_seconds = 0.0
    current.losing_since = None
    current.compiles = True


def kernel_or_reference(
    kind: Hashable, kernel: Callable[[], T], reference: Callable[[], T], expected_seconds: float = 0.0
) -> T:
    """Return the result of `kernel` if it is compiled or worth compiling, and otherwise that of `reference`.

    The reference is expected to take `expected_seconds`. A kernel that raises `NotCompiledError` must leave its
    arguments as they were. Outside a tiered call, the kernel always runs.
    """
    current = _call.get()
    if current is None:
        return kernel()
    # Try the kernel with compiling forbidden, unless this call has missed it before.
    if not (current.compiles or kind in _process.due or kind in current.missed):
        try:
            return _run(kernel, may_compile=False)
        except NotCompiledError:
            current.missed.add(kind)
            _process.missed.add(kind)
    # Unless compiling has been decided on, the kernel is missing here.
    if not (current.compiles or kind in _process.due):
        if not compiling_pays(expected_seconds):
            current.losing_since = current.losing_since or time.perf_counter()
            return reference()
        _start_compiling(current)
    for kinds in (_process.due, _process.missed, current.missed):
        kinds.discard(kind)
    return _run(kernel, may_compile=True)


def _run(kernel: Callable[[], T], may_compile: bool) -> T:
    token = _may_compile.set(may_compile)
    try:
        return kernel()
    finally:
        _may_compile.reset(token)
