"""The back ends, and the choice among them. Nothing in this package is public.

Numba and CuPy are imported only when their back end is chosen.
"""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable
from typing import Any

from numpy import memmap

from .._result import BackendUnavailableError
from . import base
from .interface import Backend, Operator
from .linear_operator import ProductOperator, Products
from .reference import NumpyBackend
from .row_source import RowSource
from .streamed import StreamedOperator

CHOICES = ("numpy", "cpu", "cuda", "auto")
#: The environment variable that names the back end which "auto" stands for.
AUTO_VARIABLE = "RKA_GPU_BACKEND"
_reported: set[str] = set()


def outside() -> int:
    """The stack level of the first caller outside this package, for a warning's location."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rka_gpu."):
        frame, level = frame.f_back, level + 1
    return level


def place(backend: Backend, A: Any, reserve: int, access: base.Access) -> Operator:
    """The operator for a caller's A, whole or streamed, that leaves `reserve` bytes for the call's other arrays."""
    if isinstance(A, Products):
        return ProductOperator(backend, A)
    if backend.name != "cuda" and isinstance(A, memmap | RowSource):
        return StreamedOperator(backend, A, base.MAPPED_PIECE_BYTES)
    return backend.operator(A, access, reserve)


def select(
    choice: str | Backend, arrays: dict[str, Any] | None = None, local_rank: Callable[[], int] | None = None
) -> Backend:
    """The back end of that name, or that very one. A GPU is the one that holds `arrays`, else the local rank's."""
    if isinstance(choice, Backend):
        return choice
    name = _meaning_of_auto() if choice == "auto" else choice
    if name in ("cuda", "auto"):
        from .cuda import device

        try:
            if name == "cuda" or device.present():
                return device.open_backend(arrays or {}, local_rank)
        except BackendUnavailableError as error:
            if name == "cuda":
                raise
            if str(error) not in _reported:
                _reported.add(str(error))
                warnings.warn(
                    f"using the CPU, because the GPU is unusable: {error}",
                    RuntimeWarning,
                    stacklevel=outside(),
                )
    return _on_host(name)


def auto_on_host() -> Backend:
    """What "auto" means for work that has to stay off the GPU."""
    return _on_host(_meaning_of_auto())


def _meaning_of_auto() -> str:
    name = os.environ.get(AUTO_VARIABLE) or "auto"
    if name not in CHOICES:
        raise ValueError(f"the environment variable {AUTO_VARIABLE} must be one of {', '.join(CHOICES)}, not {name!r}")
    return name


def _on_host(name: str) -> Backend:
    if name == "numpy":
        return NumpyBackend()
    try:
        from .cpu import CpuBackend
        from .cpu.tiered import TieredBackend
    except ImportError as error:
        raise BackendUnavailableError(
            f"Numba does not load ({error}); reinstall it with `pip install -U numba`, or use backend='numpy'"
        ) from error
    return CpuBackend() if name == "cpu" else TieredBackend()
