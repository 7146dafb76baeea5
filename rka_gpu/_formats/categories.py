"""Finding the levels (distinct values) of a categorical column that are probably missing values or misspellings."""

from __future__ import annotations

import unicodedata
from collections import defaultdict

from .numerals import is_missing, is_number, parse


def missing_marks(levels: list[str]) -> list[int]:
    """Return the indices of the levels that mark a missing number, such as the full stop of SAS and Stata.

    The list is empty unless there are other levels, and all of those are numbers.
    """
    marks = [code for code, level in enumerate(levels) if not is_number(level)]
    return marks if len(marks) < len(levels) and all(is_missing(levels[code]) for code in marks) else []


def _normalised(level: str) -> str:
    """Return the spelling that levels share if they look alike. "1.0" becomes "1", but "1.5" keeps its point."""
    number = parse(level, "point") if "." in level else None
    if number is not None and number.real % 1 == 0 and "e" not in level.lower():
        return level.partition(".")[0]
    plain = unicodedata.normalize("NFKC", level).casefold()
    return plain if number is not None else " ".join(plain.replace(".", "").split())


def look_alikes(levels: list[str]) -> list[list[str]]:
    """Return the groups of levels that differ only in case, Unicode form, spacing or full stops."""
    groups = defaultdict(list)
    for level in levels:
        groups[_normalised(level)].append(level)
    return [group for group in groups.values() if len(group) > 1]
