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
#: Of rows that are drawn with replacement, more than this share differ.
_LEAST_DISTINCT = 0.55


def without_name(source: Source) -> list[int]:
    """The leading columns that have no name, and those with a name that a program made up."""
    columns = source.columns
    if not source.named or len(columns) == 1:
        return []
    unnamed = next((j for j, column in enumerate(columns) if column.name), 1)
    return [j for j, column in enumerate(columns) if j < unnamed or _MADE_UP.fullmatch(column.name)]


def _like_data(values: Host, alone: bool) -> bool:
    """Row numbers may be filtered, shuffled, drawn twice, or start again. A level of a larger index may repeat."""
    if (values % 1).any() or (values < 0).any():
        return True
    repeated = len(np.unique(values)) < _LEAST_DISTINCT * len(values)
    return bool(alone and repeated and 2 * np.count_nonzero(np.diff(values) == 1) < len(values) - 1)


def before_reading(source: Source, may_be_data: bool) -> list[int]:
    """Those that are an index by their names and first cells."""
    nameless, several = without_name(source), source.named and len(source.columns) > 1
    data = [j for j in nameless if may_be_data and _like_data(np.array(source.first_numbers(j)), len(nameless) == 1)]
    return [
        j
        for j, column in enumerate(source.columns)
        if (j in nameless and j not in data)
        or (several and (column.labels or (column.text and _RESET.fullmatch(column.name))))
    ]


def has_usual_name(column: Column) -> bool:
    return bool(_RESET.fullmatch(column.name) or _NUMBERING.fullmatch(column.name))


def is_coordinate(column: Column, columns: list[Column]) -> bool:
    return column.name.casefold() == "row" and any(other.name.casefold() in ("col", "column") for other in columns)


def all_differ(values: Host) -> bool:
    """Whether they are whole numbers, of which no two are equal."""
    return values.dtype.kind == "f" and not (values % 1).any() and len(np.unique(values)) == len(values) > 1


def numbers_rows(column: Column, values: Host) -> bool:
    """Whether they count the rows, in any order. They start at 0 or 1, unless the name says that they identify them."""
    starts = values.min() in (0, 1) or column.name.casefold().endswith("id")
    return all_differ(values) and bool(starts and np.ptp(values) == len(values) - 1)
