"""Refusing a file, before it is read, if it and the solve cannot fit in memory."""

from __future__ import annotations

from .._inputs.memory import require_memory

#: What a solve holds for each row and each column of A, beside A itself.
_ROW_BYTES, _COLUMN_BYTES = 48, 500
#: A sparse entry as a file gives it, and again in row order.
_ENTRY_BYTES = 32


def require_room(shape: tuple[int, ...], held: float = 0, entries: int = 0) -> None:
    """For a solve with a matrix of that shape, of which `held` bytes, or that many sparse entries, are to be read."""
    rows, columns = (*shape, 1)[:2]
    size = held + _ENTRY_BYTES * entries + _ROW_BYTES * rows + _COLUMN_BYTES * columns
    listed = f" with {entries:,} entries" * (entries > 1)
    require_memory(size, f"a solve with its {' x '.join(f'{length:,}' for length in shape)} array{listed}")
