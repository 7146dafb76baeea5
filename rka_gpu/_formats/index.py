"""Which columns of a table only label its rows."""

from __future__ import annotations

import re

import numpy as np

from ..backends.base import Host
from .source import Column, Source

#: What pandas, R and Arrow call an index. Some of these only arise when a saved table is read and saved again.
_MADE_UP = re.compile(r"unnamed: ?0(\.\d+)*|row[._ ]?names?|\.\.\.1|__index_level_\d+__|__null_dask_index__", re.I)
#: These are one if they hold text, or number the rows; the second kind only in the latter case.
_RESET = re.compile(r"index|level_\d+|rn", re.I)
_NUMBERING = re.compile(r"id|idx|row|row[._ ]?(id|nr|num|number|index)", re.I)


def without_name(source: Source) -> list[int]:
    """The leading columns that have no name, and those with a name that a program made up."""
    columns = source.columns
    if not source.named or len(columns) == 1:
        return []
    unnamed = next((j for j, column in enumerate(columns) if column.name), 1)
    return [j for j, column in enumerate(columns) if j < unnamed or _MADE_UP.fullmatch(column.name)]


def before_reading(source: Source, fractions_are_data: bool) -> list[int]:
    """Those that are an index by their names and first cells."""
    nameless, several = without_name(source), source.named and len(source.columns) > 1
    return [
        j
        for j, column in enumerate(source.columns)
        if (j in nameless and not (column.fractions and fractions_are_data))
        or (several and (column.labels or (column.text and _RESET.fullmatch(column.name))))
    ]


def has_usual_name(column: Column) -> bool:
    return bool(_RESET.fullmatch(column.name) or _NUMBERING.fullmatch(column.name))


def is_coordinate(column: Column, columns: list[Column]) -> bool:
    return column.name.casefold() == "row" and any(other.name.casefold() in ("col", "column") for other in columns)


def all_differ(values: Host) -> bool:
    """Whether they are whole numbers, of which no two are equal."""
    return values.dtype.kind == "f" and not (values % 1).any() and len(np.unique(values)) == len(values) > 1


def numbers_rows(values: Host) -> bool:
    """Whether they count the rows, in any order and from any start."""
    return all_differ(values) and bool(np.ptp(values) == len(values) - 1)
