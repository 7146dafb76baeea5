"""Matching the rows of A, b and the weights when they come from several files, and dropping incomplete ones."""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Host, is_sparse
from .tables import Table
from .text import warn


class Part(NamedTuple):
    path: Path
    values: Any  # with a row for each record
    table: Table | None

    @property
    def gaps(self) -> Host:
        """The empty rows before each record, and after the last."""
        counts = np.zeros(self.values.shape[0] + 1, int)
        if self.table:
            np.add.at(counts, self.table.gaps[:, 0], self.table.gaps[:, 1])
        return counts


def _mismatch(parts: list[Part], header: bool | None) -> ValueError:
    counts = " and ".join(f"{part.path} has {part.values.shape[0]:,} rows" for part in parts)
    if header:
        return ValueError(
            f"{counts}. --header yes takes the first row of every text file as names; leave it out, or give each file"
            " a header"
        )
    hint = "; if a first row holds names that look like numbers, pass --header yes" * any(p.table for p in parts)
    return ValueError(f"{counts}, and they have to match{hint}")


def _refuse_made_up_names(parts: list[Part]) -> None:
    """pandas calls columns 0, 1, …. Where only some files start like that, their lengths show what it is."""
    tables = [part.table for part in parts if part.table and part.table.counting]
    if len(tables) < len(parts):
        return
    wide = any(table.like_pandas and table.values.shape[1] > 1 for table in tables)
    if wide or (len(tables) > 1 and all(table.like_pandas for table in tables)):
        raise ValueError(f"{parts[0].path}: line 1, column 1: 0, 1, … could be names or data; pass --header yes or no")


def _compare_labels(parts: list[Part]) -> None:
    labelled = [(part.path, part.table.labels) for part in parts if part.table and part.table.labels is not None]
    for path, labels in labelled[1:]:
        other, theirs = labelled[0]
        if not np.array_equal(labels, theirs) and np.array_equal(np.sort(labels), np.sort(theirs)):
            warn(path, f"its index has the labels of {other} in another order, but rows are paired by position")


def _positions(parts: list[Part], header: bool | None, drop_missing: bool) -> tuple[list[Host], int]:
    """The row of the system for each part's records, and the number of rows.

    An empty row is a missing value if the files then have the same length. Otherwise it is only spacing.
    """
    lengths = [part.values.shape[0] for part in parts]
    if max(lengths) - min(lengths) > sum(part.table.gaps[:, 1].sum() for part in parts if part.table):
        raise _mismatch(parts, header)
    gaps = [part.gaps for part in parts]
    rows = [np.arange(len(counts) - 1) + counts[:-1].cumsum() for counts in gaps]
    ends = [len(counts) - 1 + int(counts[:-1].sum()) for counts in gaps]
    alike = all(np.array_equal(each, rows[0]) for each in rows[1:])
    if not alike and all(end + counts[-1] >= max(ends) for end, counts in zip(ends, gaps, strict=True)):
        for part, each in zip(parts, rows, strict=True):
            if len(each) < max(ends) and part.table and not drop_missing:
                raise ValueError(
                    f"{part.path}: line {part.table.gaps[0, 2]}, column 1: the cell is empty, so"
                    f" {next(iter(part.table.predictors.values()), 'the row')!r} lacks a value; pass --drop-missing to"
                    " leave out such rows in all files, or delete the line if it is only spacing"
                )
        return rows, max(ends)
    if len(set(lengths)) > 1:
        raise _mismatch(parts, header)
    spaced = [part.path for part, counts in zip(parts, gaps, strict=True) if counts[:-1].any()]
    if not alike and len(spaced) > 1:
        warn(spaced[0], f"its empty rows are not where {spaced[1]} has its own; all are skipped")
    return [np.arange(len(rows[0]))] * len(parts), len(rows[0])


def _complete(part: Part) -> Host:
    if not is_sparse(part.values):
        return ~np.isnan(part.values).any(axis=tuple(range(1, part.values.ndim)))
    complete = np.ones(part.values.shape[0], bool)
    complete[np.searchsorted(part.values.indptr, np.flatnonzero(np.isnan(part.values.data)), "right") - 1] = False
    return complete


def pair(parts: list[Part], header: bool | None, drop_missing: bool) -> tuple[list[Any], int]:
    """Each part's values in the rows that all have, and the number of rows that went."""
    _refuse_made_up_names(parts)
    _compare_labels(parts)
    plain = not any(part.table and len(part.table.gaps) for part in parts) or len(parts) == 1
    if plain and not drop_missing and len({part.values.shape[0] for part in parts}) == 1:
        return [part.values for part in parts], 0
    rows, m = _positions(parts, header, drop_missing)
    if not drop_missing:
        return [part.values for part in parts], 0
    if len(parts) == 1:
        m += int(parts[0].gaps[:-1].sum())
    votes = np.zeros(m, int)
    for part, each in zip(parts, rows, strict=True):
        votes[each] += _complete(part)
    kept = votes == len(parts)
    if not kept.any():
        raise ValueError(f"{parts[0].path}: every row lacks some value; leave out the emptiest columns with --drop")
    values = [
        part.values if kept[each].all() else part.values[kept[each]] for part, each in zip(parts, rows, strict=True)
    ]
    return values, m - int(kept.sum())
