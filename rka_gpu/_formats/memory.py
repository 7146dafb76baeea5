"""Refusing a file, before it is read, if it and the solve cannot fit in memory."""

from __future__ import annotations

from .._inputs.memory import require_memory

#: The memory that a solve holds for each row of A, beside A itself.
_ROW_BYTES = 48
#: The memory that a solve holds for each column of A.
_COLUMN_BYTES = 500
#: The memory for a sparse entry, which is held as the file gives it, and again in row order.
_ENTRY_BYTES = 32


def require_room(shape: tuple[int, ...], held: float = 0, entries: int = 0) -> None:
    """Raise ValueError unless a solve with a matrix of the given shape fits in the free memory.

    The matrix itself counts as `held` bytes plus `entries` sparse entries. One that is memory-mapped needs neither.
    """
    rows, columns = (*shape, 1)[:2]
    size = held + _ENTRY_BYTES * entries + _ROW_BYTES * rows + _COLUMN_BYTES * columns
    listed = f" with {entries:,} entries" if entries > 1 else ""
    dimensions = " x ".join(f"{length:,}" for length in shape)
    require_memory(size, f"a solve with its {dimensions} array{listed}")
