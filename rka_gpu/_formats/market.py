"""Matrix Market files. SciPy reads them once each line is checked, since it would take 1,5 for 1."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

from .._inputs.memory import require_memory
from .memory import require_room
from .text import LONGEST_LINE, MOST_PADDING, blocks, encoding_of

_HEADER = re.compile(r"\s*+(.*\n)(?:\s*+%.*\n)*+\s*+(.*\n)")
_REAL = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|inf(?:inity)?))"
#: No line of an entry needs more.
_ENTRY_CHARACTERS = 1024


def _entry_pattern(header: bytes) -> tuple[re.Pattern[str], str, int]:
    """What finds a line that is no entry, the kind of matrix, and its entries. Raises if the sizes cannot be."""
    import scipy.io

    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(header))
    if layout == "array":
        require_memory(8 * rows * columns, f"its header's {rows:,} x {columns:,} array")
    else:
        require_room((rows, columns), entries=entries * (1 + (symmetry != "general")))
    if 0 in (rows, columns):
        raise ValueError(f"its matrix is empty: {rows} x {columns}")
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is {symmetry} but not square")
    number = r"[+-]?\d+" if "integer" in field else _REAL
    cells = [r"\d+"] * (2 * (layout != "array")) + [number] * {"pattern": 0, "complex": 2}.get(field, 1)
    entry = r"[ \t]+".join(cells)
    return re.compile(rf"(?:\s*+{entry}[ \t]*\n)*+\s*+(.*)", re.ASCII), f"{field} {layout}", entries


def read(path: Path) -> Any:
    import scipy.io

    checked, line, pattern, characters = io.BytesIO(), 1, None, 0
    for block in blocks(path, encoding_of(path, 4096), "replace", LONGEST_LINE):
        text = block.text
        if pattern is None:
            if not (header := _HEADER.match(text)):
                raise ValueError("the line with its sizes is missing")
            checked.write("".join(header.groups()).encode("ascii", errors="replace"))
            pattern, kind, claimed = _entry_pattern(checked.getvalue())
            text, line = text[header.end() :], line + header[0].count("\n")
        if (characters := characters + len(text)) > MOST_PADDING + _ENTRY_CHARACTERS * claimed:
            raise ValueError(f"it is far longer than the {claimed:,} entries that its header claims")
        if (found := pattern.match(text)) and found[1]:
            line += text.count("\n", 0, found.start(1))
            raise ValueError(f"line {line}: {found[1][:60]!r} is not an entry of a {kind} matrix")
        line += text.count("\n")
        if entries := text.strip():
            checked.write((re.sub(r"\+(?<![eE]\+)", "", entries) if "+" in entries else entries).encode() + b"\n")
        require_memory(checked.tell() / 4, "reading on")  # the buffer is about to grow
    checked.seek(0)
    return scipy.io.mmread(checked)
