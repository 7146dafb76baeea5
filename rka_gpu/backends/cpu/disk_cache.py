"""Keeping compiled kernels on disk.

Numba's own cache watches only a kernel's file, so it would run stale code after a change to a helper or a constant.
Ours extends it through private names. Where a release of Numba lacks them, the kernels are compiled in each process.
"""

from __future__ import annotations

import hashlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any


@cache
def _source_hash() -> str:
    """Return a hash of the source files of this package and of the package above it."""
    files = sorted(Path(__file__).parents[1].glob("*.py")) + sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def _kernel_cache(function: Any) -> Any:
    """Return a disk cache for the function, keyed on all our sources.

    Raise ImportError or AttributeError if one of Numba's private names is missing.
    """
    from numba.core.caching import FunctionCache
    from numba.core.runtime import rtsys

    index_key = FunctionCache._index_key
    load = FunctionCache._load_overload
    start_runtime = rtsys.initialize

    class KernelCache(FunctionCache):
        def _index_key(self, *args: Any) -> Any:
            return (*index_key(self, *args), _source_hash())

        def load_overload(self, signature: Any, context: Any) -> Any:
            """Return the cached code, or None if there is none that can be read.

            Numba's own method first loads all that it can compile, SciPy included: half of a short program's time.
            """
            start_runtime(context)
            try:
                return load(self, signature, context)
            except OSError:  # such as a file that another process has locked
                return None
            except Exception:  # a damaged file, which could not be written to either
                with suppress(OSError):
                    self.flush()

        def save_overload(self, *args: Any) -> None:
            with suppress(OSError):  # such as a full disk
                super().save_overload(*args)

    return KernelCache(function)


def enable(dispatcher: Any) -> None:
    """Cache a kernel on disk, unless a private name of Numba's is missing or no cache directory is writable."""
    with suppress(ImportError, AttributeError, RuntimeError):
        dispatcher._cache = _kernel_cache(dispatcher.py_func)
