"""Refusing a file, before it is read, if it and the solve cannot fit in memory."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path

#: What a solve holds for each row and each column of A, beside A itself.
_ROW_BYTES, _COLUMN_BYTES = 48, 500
#: A sparse entry as a file gives it, and again in row order.
_ENTRY_BYTES = 32


def memory_bytes() -> float:
    """What is free or can be freed, within a container's limit."""
    found = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        found.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name, pattern, unit in (
        ("/proc/meminfo", r"MemAvailable: +(\d+)", 1024),
        ("/proc/self/limits", r"Max address space +(\d+)", 1),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"(\d+)", 1),
    ):
        with suppress(OSError):
            found += [unit * int(figure) for figure in re.findall(pattern, Path(name).read_text())]
    return min(found)


def require_memory(size: float, what: str) -> None:
    if size > (free := memory_bytes()):
        raise ValueError(f"{what} needs {size / 1e9:,.1f} GB, and this machine has {free / 1e9:,.1f} GB of memory free")


def require_room(shape: tuple[int, ...], held: float = 0, entries: int = 0) -> None:
    """For a solve with a matrix of that shape, of which `held` bytes, or that many sparse entries, are to be read."""
    rows, columns = (*shape, 1)[:2]
    size = held + _ENTRY_BYTES * entries + _ROW_BYTES * rows + _COLUMN_BYTES * columns
    listed = f" with {entries:,} entries" * (entries > 1)
    require_memory(size, f"a solve with its {' x '.join(f'{length:,}' for length in shape)} array{listed}")
