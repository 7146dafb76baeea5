"""Matching the rows of A, b and the weights when they come from several files, and dropping incomplete ones.

Rows are paired by position. A *record* is a row that holds data. An empty row is a missing value if the files then
have the same length, unless all have their empty rows in the same places. Otherwise it is only spacing.

A table's `empty_runs` has a row for each run of empty rows: (the records before it, its length, its first line).
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Host, is_sparse
from .tables import Table
from .text import warn


class Part(NamedTuple):
    """A, b or the weights, as read from one file."""

    path: Path
    values: Any  # with a row for each record
    table: Table | None  # None for a plain array

    @property
    def empty_rows(self) -> Host:
        """The number of empty rows before each record, and after the last."""
        counts = np.zeros(self.values.shape[0] + 1, int)
        if self.table:
            np.add.at(counts, self.table.empty_runs[:, 0], self.table.empty_runs[:, 1])
        return counts


def _mismatch(parts: list[Part], header: bool | None) -> ValueError:
    """Return the error for files of different lengths. `header` is what the user said with --header."""
    counts = " and ".join(f"{part.path} has {part.values.shape[0]:,} rows" for part in parts)
    if header:
        return ValueError(
            f"{counts}. --header yes takes the first row of every text file as names; leave it out, or give each file"
            " a header"
        )
    has_table = any(part.table for part in parts)
    hint = "; if a first row holds names that look like numbers, pass --header yes" if has_table else ""
    return ValueError(f"{counts}, and they have to match{hint}")


def _refuse_made_up_names(parts: list[Part]) -> None:
    """Raise ValueError if every file starts with 0, 1, … above floats, which may be the names that pandas makes up.

    A lone file of one column is let through. Where only some files start like that, their lengths show whether the row
    is data.
    """
    tables = [part.table for part in parts if part.table and part.table.starts_by_counting]
    if len(tables) < len(parts):
        return
    wide = any(table.like_pandas and table.values.shape[1] > 1 for table in tables)
    if wide or (len(tables) > 1 and all(table.like_pandas for table in tables)):
        raise ValueError(f"{parts[0].path}: line 1, column 1: 0, 1, … could be names or data; pass --header yes or no")


def _compare_labels(parts: list[Part]) -> None:
    """Warn if the indexes of two files have the same labels in different orders."""
    labelled = [(part.path, part.table.labels) for part in parts if part.table and part.table.labels is not None]
    for path, labels in labelled[1:]:
        other, theirs = labelled[0]
        if not np.array_equal(labels, theirs) and np.array_equal(np.sort(labels), np.sort(theirs)):
            warn(path, f"its index has the labels of {other} in another order, but rows are paired by position")


def _positions(parts: list[Part], header: bool | None, drop_missing: bool) -> tuple[list[Host], int]:
    """Return, for each part, the row of the system that each record belongs to; and the number of rows.

    Raise ValueError if the lengths cannot be matched, or if an empty row is a missing value that may not be dropped.
    """
    lengths = [part.values.shape[0] for part in parts]
    if max(lengths) - min(lengths) > sum(part.table.empty_runs[:, 1].sum() for part in parts if part.table):
        raise _mismatch(parts, header)

    # First take the empty rows as missing values. Those at the end of a file count only as far as they are needed.
    empties = [part.empty_rows for part in parts]
    rows = [np.arange(len(counts) - 1) + counts[:-1].cumsum() for counts in empties]
    ends = [len(counts) - 1 + int(counts[:-1].sum()) for counts in empties]  # the rows up to each part's last record
    spaced_alike = all(np.array_equal(each, rows[0]) for each in rows[1:])
    lengths_match = all(end + counts[-1] >= max(ends) for end, counts in zip(ends, empties, strict=True))
    if lengths_match and not spaced_alike:
        for part, each in zip(parts, rows, strict=True):
            if len(each) < max(ends) and part.table and not drop_missing:
                line = part.table.empty_runs[0, 2]
                name = next(iter(part.table.predictors.values()), "the row")
                raise ValueError(
                    f"{part.path}: line {line}, column 1: the cell is empty, so {name!r} lacks a value; pass"
                    " --drop-missing to leave out such rows in all files, or delete the line if it is only spacing"
                )
        return rows, max(ends)

    # Otherwise they are spacing.
    if len(set(lengths)) > 1:
        raise _mismatch(parts, header)
    spaced = [part.path for part, counts in zip(parts, empties, strict=True) if counts[:-1].any()]
    if not spaced_alike and len(spaced) > 1:
        warn(spaced[0], f"its empty rows are not where {spaced[1]} has its own; all are skipped")
    return [np.arange(len(rows[0]))] * len(parts), len(rows[0])


def _is_complete(part: Part) -> Host:
    """Return, for each record of a dense or CSR part, whether it is free of NaN."""
    if not is_sparse(part.values):
        return ~np.isnan(part.values).any(axis=tuple(range(1, part.values.ndim)))
    complete = np.ones(part.values.shape[0], bool)
    missing = np.flatnonzero(np.isnan(part.values.data))
    complete[np.searchsorted(part.values.indptr, missing, "right") - 1] = False
    return complete


def pair(parts: list[Part], header: bool | None, drop_missing: bool) -> tuple[list[Any], int]:
    """Return the values of each part, with matching rows; and the number of rows that were dropped.

    With `drop_missing`, a row that lacks a value in any part is dropped from all.
    """
    _refuse_made_up_names(parts)
    _compare_labels(parts)
    empty_rows_matter = len(parts) > 1 and any(part.table and len(part.table.empty_runs) for part in parts)
    same_length = len({part.values.shape[0] for part in parts}) == 1
    if same_length and not empty_rows_matter and not drop_missing:
        return [part.values for part in parts], 0
    rows, m = _positions(parts, header, drop_missing)
    if not drop_missing:
        return [part.values for part in parts], 0
    if len(parts) == 1:  # the empty rows within a lone file are reported as dropped
        m += int(parts[0].empty_rows[:-1].sum())
    complete_parts = np.zeros(m, int)  # for each row, the number of parts that have all their values in it
    for part, each in zip(parts, rows, strict=True):
        complete_parts[each] += _is_complete(part)
    kept = complete_parts == len(parts)
    if not kept.any():
        raise ValueError(f"{parts[0].path}: every row lacks some value; leave out the emptiest columns with --drop")
    values = [
        part.values if kept[each].all() else part.values[kept[each]] for part, each in zip(parts, rows, strict=True)
    ]
    return values, m - int(kept.sum())
