"""Numbers as people write them: with a decimal point or comma, and perhaps with grouped digits."""

from __future__ import annotations

import math
import re
import unicodedata
from contextlib import suppress
from functools import lru_cache


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    """Return the pattern of a real number with the given marks for decimals and for groups of three digits.

    An apostrophe or a space may separate the groups too, and the exponent may have Fortran's D.
    """
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group}'’ \u00a0\u202f\u2009]\d{{3}})+)"
    return re.compile(rf"[+\-−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][+\-−]?\d+)?", re.ASCII)


#: The pattern of a real number, for each decimal mark.
_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}
#: The replacements that both decimal marks need before `float` can read a number.
_COMMON = {"−": "-", "d": "e", "D": "e"} | dict.fromkeys("'’ \u00a0\u202f\u2009", "")
#: The whole table of replacements, for each decimal mark.
_TO_PYTHON = {
    "point": str.maketrans(_COMMON | {",": ""}),
    "comma": str.maketrans(_COMMON | {".": "", ",": "."}),
}
#: A cell that may be a complex number, such as (1+2j) or 1+2i.
_COMPLEX = re.compile(r"\(?[\d.eE+-]*\d\.?[ij]\)?", re.ASCII)
#: The marks of a missing number, which include an empty cell and a spreadsheet's errors, such as #DIV/0!.
_MISSING = re.compile(r"[+-]?nan|na|<na>|n/a|null|none|[-?.]|#[A-Z/0]+[!?]?|", re.IGNORECASE)
#: The spellings of infinity.
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
#: The number that each truth value is read as.
TRUTH = {"TRUE": 1.0, "True": 1.0, "true": 1.0, "FALSE": 0.0, "False": 0.0, "false": 0.0}
#: The marks of a missing category. They are fewer than those of a number, since "None" or "-" may well be a level.
MISSING_CATEGORY = {"", "NA", "<NA>", "N/A", "#N/A", "NaN", "nan"}


@lru_cache(1 << 14)
def parse(cell: str, decimal: str) -> float | complex | None:
    """Return the finite number in `cell`, or None if there is none. `decimal` is "point" or "comma"."""
    if _PATTERNS[decimal].fullmatch(cell):
        value = float(cell.translate(_TO_PYTHON[decimal]))
        return value if math.isfinite(value) else None
    # A complex number needs a real part, or else Python's j: a lone "2i" is taken for text.
    if decimal == "point" and _COMPLEX.fullmatch(cell) and re.search(r"\d[+-]|^\(?-?[\d.]+j", cell):
        with suppress(ValueError):
            return complex(cell.replace("i", "j"))
    return None


def is_number(cell: str) -> bool:
    """Return whether the cell holds a finite number, with either decimal mark."""
    return parse(cell, "point") is not None or parse(cell, "comma") is not None


def unit_sign(cell: str) -> str:
    """Return the per cent or currency sign without which the cell would be a number, or an empty string."""
    signs = [c for c in cell if c in "%‰" or unicodedata.category(c) == "Sc"]
    if len(signs) != 1:
        return ""
    bare = "".join(cell.replace(signs[0], "").split()).strip("()")
    return signs[0] if is_number(bare) else ""


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_infinite(cell: str) -> bool:
    return bool(_INFINITE.fullmatch(cell))


def is_data(cell: str) -> bool:
    """Return whether the cell holds a number, an infinity or the mark of a missing number. An empty cell does not."""
    return bool(cell) and (is_number(cell) or is_missing(cell) or is_infinite(cell))
