"""Numbers as people write them: with a decimal point or comma, and perhaps with grouped digits."""

from __future__ import annotations

import math
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}'’ \u00a0\u202f\u2009]\d{{3}})+)"
    return re.compile(rf"[+\-−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][+\-−]?\d+)?", re.ASCII)


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
_COMMON = {"−": "-", "d": "e", "D": "e"} | dict.fromkeys("'’ \u00a0\u202f\u2009", "")
_TO_PYTHON = {
    "point": str.maketrans(_COMMON | {",": ""}),
    "comma": str.maketrans(_COMMON | {".": "", ",": "."}),
}
_COMPLEX = re.compile(r"\(?[\d.eE+-]*\d\.?[ij]\)?", re.ASCII)
_MISSING = re.compile(r"[+-]?nan|na|<na>|n/a|null|none|[-?.]|#[A-Z/0]+[!?]?|", re.IGNORECASE)
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
TRUTH = {"TRUE": 1.0, "True": 1.0, "true": 1.0, "FALSE": 0.0, "False": 0.0, "false": 0.0}
#: Among categories, "None" or "-" may well be one.
NO_CATEGORY = {"", "NA", "<NA>", "N/A", "#N/A", "NaN", "nan"}


@lru_cache(1 << 14)
def parse(cell: str, decimal: str) -> float | complex | None:
    """The finite number in `cell` with that decimal mark, "point" or "comma"; None if there is none."""
    if _PATTERNS[decimal].fullmatch(cell):
        value = float(cell.translate(_TO_PYTHON[decimal]))
        return value if math.isfinite(value) else None
    if decimal == "point" and _COMPLEX.fullmatch(cell) and re.search(r"\d[+-]|^\(?-?[\d.]+j", cell):
        with suppress(ValueError):
            return complex(cell.replace("i", "j"))
    return None


def is_number(cell: str) -> bool:
    return parse(cell, "point") is not None or parse(cell, "comma") is not None


def unit_sign(cell: str) -> str:
    """The per cent or currency sign without which the cell would be a number, or nothing."""
    signs = [c for c in cell if c in "%‰" or unicodedata.category(c) == "Sc"]
    return signs[0] if len(signs) == 1 and is_number("".join(cell.replace(signs[0], "").split()).strip("()")) else ""


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_infinite(cell: str) -> bool:
    return bool(_INFINITE.fullmatch(cell))


def is_data(cell: str) -> bool:
    """A number, or a mark that there is no finite one."""
    return bool(cell) and (is_number(cell) or is_missing(cell) or is_infinite(cell))
