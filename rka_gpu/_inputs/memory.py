"""Refusing work at once if it cannot fit in the host's memory."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from pathlib import Path


def memory_bytes() -> float:
    """Return the memory that is free or can be freed, within the limits of the process and its container."""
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
    """Raise ValueError if `size` bytes are not free. `what` names the work, as the subject of the message."""
    free = memory_bytes()
    if size > free:
        raise ValueError(f"{what} needs {size / 1e9:,.1f} GB, and this machine has {free / 1e9:,.1f} GB of memory free")
