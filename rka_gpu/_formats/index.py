"""Telling which columns of a table are an *index*: they only label the rows, and are not to be fitted.

Before the cells are read, a column is an index in any of these cases:

- A Parquet or Feather file marks it as one.
- It is a leading column with no name, or has a name in `_MADE_UP`. But in a text table for A, it is not an index if
  its first numbers look like data.
- It has a name in `_FROM_RESET`, and holds text.

Once the cells are read, `tables.py` also takes out a column that has a usual name for an index and numbers the rows.
"""

from __future__ import annotations

import re

import numpy as np

from ..backends.base import Host
from .source import Column, Source

#: What pandas, R and Arrow call an index. Some of these only arise when a saved table is read and saved again.
_MADE_UP = re.compile(r"unnamed: ?0(\.\d+)*|row[._ ]?names?|\.\.\.1|__index_level_\d+__|__null_dask_index__", re.I)
#: The names that an index gets when it is made a column. Such a column is an index if it holds text or row numbers.
_FROM_RESET = re.compile(r"index|level_\d+|rn", re.I)
#: A column with one of these names is an index only if it numbers the rows.
_NUMBERING = re.compile(r"id|idx|row|row[._ ]?(id|nr|num|number|index)", re.I)
#: An index has at least this share of distinct values. Even of rows drawn with replacement, about 63% are distinct.
_LEAST_DISTINCT = 0.55


def without_name(source: Source) -> list[int]:
    """Return the leading columns that have no name, and the columns with a name that a program made up."""
    columns = source.columns
    if not source.named or len(columns) == 1:
        return []
    # If no column has a name, only the first counts as leading.
    first_named = next((j for j, column in enumerate(columns) if column.name), 1)
    return [j for j, column in enumerate(columns) if j < first_named or _MADE_UP.fullmatch(column.name)]


def _looks_like_data(values: Host, alone: bool) -> bool:
    """Return whether the values hold a fraction or a negative number, or mostly repeat and do not count up.

    Row numbers may be filtered, shuffled, drawn twice, or start again. One level of a multi-level index may repeat
    freely, so repeats count only in a column that would be the index `alone`.
    """
    if (values % 1).any() or (values < 0).any():
        return True
    mostly_repeat = len(np.unique(values)) < _LEAST_DISTINCT * len(values)
    mostly_count_up = 2 * np.count_nonzero(np.diff(values) == 1) >= len(values) - 1
    return bool(alone and mostly_repeat and not mostly_count_up)


def before_reading(source: Source, may_be_data: bool) -> list[int]:
    """Return the columns that are an index by their names and first cells.

    With `may_be_data`, a nameless column whose first numbers look like data is not an index.
    """
    if not source.named or len(source.columns) == 1:
        return []
    nameless = without_name(source)
    alone = len(nameless) == 1
    data = [j for j in nameless if may_be_data and _looks_like_data(np.array(source.first_numbers(j)), alone)]
    return [
        j
        for j, column in enumerate(source.columns)
        if (j in nameless and j not in data)
        or column.marked_as_index
        or (column.text and _FROM_RESET.fullmatch(column.name))
    ]


def has_usual_name(column: Column) -> bool:
    """Return whether the column has a name that an index often has, such as "index" or "id"."""
    return bool(_FROM_RESET.fullmatch(column.name) or _NUMBERING.fullmatch(column.name))


def is_coordinate(column: Column, columns: list[Column]) -> bool:
    """Return whether the column is called "row" and another "col" or "column", which makes both data."""
    return column.name.casefold() == "row" and any(other.name.casefold() in ("col", "column") for other in columns)


def are_distinct_integers(values: Host) -> bool:
    """Return whether the values are two or more whole numbers, of which no two are equal."""
    return values.dtype.kind == "f" and not (values % 1).any() and len(np.unique(values)) == len(values) > 1


def is_row_numbering(column: Column, values: Host) -> bool:
    """Return whether the values are consecutive integers, in any order.

    They have to start at 0 or 1, unless the column's name ends in "id".
    """
    starts_well = values.min() in (0, 1) or column.name.casefold().endswith("id")
    return are_distinct_integers(values) and bool(starts_well and np.ptp(values) == len(values) - 1)
