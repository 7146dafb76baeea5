"""Numba's disk cache, with two changes. If Numba's internals move, the stock cache is used instead."""

from __future__ import annotations

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


@cache
def _sources() -> str:
    files = sorted(Path(__file__).parents[1].glob("*.py")) + sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


class _KernelCache(FunctionCache):
    def _index_key(self, *args: Any) -> Any:
        """Numba watches only a kernel's own file, and would miss a change to a helper or a constant."""
        return (*super()._index_key(*args), _sources())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first load all that it can compile, SciPy included: half of a short program's time."""
        rtsys.initialize(context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(signature, context)


def enable(dispatcher: Any) -> None:
    """Raises RuntimeError if no cache directory is writable."""
    dispatcher.enable_caching()
    hooks = ("_index_key", "_load_overload", "_guard_against_spurious_io_errors")
    if type(getattr(dispatcher, "_cache", None)) is FunctionCache and all(hasattr(FunctionCache, h) for h in hooks):
        dispatcher._cache = _KernelCache(dispatcher.py_func)
