"""Reading Matrix Market files. Each line is checked before SciPy parses it, since SciPy would read 1,5 as 1."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

from .._inputs.memory import require_memory
from .memory import require_room
from .text import LONGEST_LINE, MOST_PADDING, blocks, encoding_of

#: Captures the banner and the line of sizes, and skips the comments between them.
_HEADER = re.compile(r"\s*+(.*\n)(?:\s*+%.*\n)*+\s*+(.*\n)")
#: A real number as the format writes it.
_REAL = r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|inf(?:inity)?))"
#: A file may have this many characters for each entry that it claims, beside `MOST_PADDING`. No entry needs more.
_ENTRY_CHARACTERS = 1024


def _entry_pattern(header: bytes) -> tuple[re.Pattern[str], str, int]:
    """Return a pattern for the file's entries, the kind of matrix, and the number of entries that the header claims.

    The pattern skips valid entries, and captures the first line that is not one.

    Raise ValueError if the header's sizes are impossible, or too large for the memory.
    """
    import scipy.io

    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(header))
    if layout == "array":
        require_memory(8 * rows * columns, f"its header's {rows:,} x {columns:,} array")
    else:
        copies = 1 if symmetry == "general" else 2  # the file holds only one triangle
        require_room((rows, columns), entries=copies * entries)
    if 0 in (rows, columns):
        raise ValueError(f"its matrix is empty: {rows} x {columns}")
    if symmetry != "general" and rows != columns:
        raise ValueError(f"it is {symmetry} but not square")
    number = r"[+-]?\d+" if "integer" in field else _REAL
    indices = [] if layout == "array" else [r"\d+", r"\d+"]
    values = [number] * {"pattern": 0, "complex": 2}.get(field, 1)
    entry = r"[ \t]+".join(indices + values)
    return re.compile(rf"(?:\s*+{entry}[ \t]*\n)*+\s*+(.*)", re.ASCII), f"{field} {layout}", entries


def read(path: Path) -> Any:
    """Return the file's matrix, dense or sparse. Raise ValueError, with the line's number, at a malformed entry."""
    import scipy.io

    checked = io.BytesIO()  # the text that SciPy will parse
    pattern = None
    line, characters = 1, 0
    for block in blocks(path, encoding_of(path, 4096), "replace", LONGEST_LINE):
        text = block.text
        if pattern is None:
            header = _HEADER.match(text)
            if not header:
                raise ValueError("the line with its sizes is missing")
            checked.write("".join(header.groups()).encode("ascii", errors="replace"))
            pattern, kind, claimed = _entry_pattern(checked.getvalue())
            text = text[header.end() :]
            line += header[0].count("\n")
        characters += len(text)
        if characters > MOST_PADDING + _ENTRY_CHARACTERS * claimed:
            raise ValueError(f"it is far longer than the {claimed:,} entries that its header claims")
        found = pattern.match(text)
        if found and found[1]:
            line += text.count("\n", 0, found.start(1))
            raise ValueError(f"line {line}: {found[1][:60]!r} is not an entry of a {kind} matrix")
        line += text.count("\n")
        if entries := text.strip():
            if "+" in entries:  # drop plus signs, except those of exponents
                entries = re.sub(r"\+(?<![eE]\+)", "", entries)
            checked.write(entries.encode() + b"\n")
        require_memory(checked.tell() / 4, "reading on")  # leave room for the buffer to grow by a quarter
    checked.seek(0)
    return scipy.io.mmread(checked)
