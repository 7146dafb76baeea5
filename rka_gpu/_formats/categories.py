"""Levels of a category that are probably not meant as such."""

from __future__ import annotations

import unicodedata
from collections import defaultdict

from .numerals import is_missing, is_number, parse


def gaps_among_codes(levels: list[str]) -> list[int]:
    """The levels that mark a missing number, as SAS and Stata's full stop does, where all others are numbers."""
    gaps = [code for code, level in enumerate(levels) if not is_number(level)]
    return gaps if len(gaps) < len(levels) and all(is_missing(levels[code]) for code in gaps) else []


def _spelling(level: str) -> object:
    number = parse(level, "point") if "." in level else None
    if number is not None and number.real % 1 == 0:
        return level.partition(".")[0]
    plain = unicodedata.normalize("NFKC", level).casefold()
    return plain if number is not None else " ".join(plain.replace(".", "").split())


def look_alikes(levels: list[str]) -> list[list[str]]:
    """Groups that differ only in case, Unicode form, spacing or full stops."""
    groups = defaultdict(list)
    for level in levels:
        groups[_spelling(level)].append(level)
    return [group for group in groups.values() if len(group) > 1]
