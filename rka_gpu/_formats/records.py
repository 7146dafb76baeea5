"""A block of a text table as records. This is the general way, which takes comments and uneven rows too."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends.base import Host
from .dialect import SPACE, all_rows
from .numerals import is_data


class Records(NamedTuple):
    values: Host  # (records, the columns in use)
    cells: list[tuple[int, Host, list[str]]]  # those that are not in `values` yet: the column, the records, the text
    lines: Host  # of each record
    empties: Host  # the empty rows before each, and after the last
    comments: list[int]
    last_line: int


def split(text: str, first_line: int, delimiter: str, columns: range, used: list[int]) -> Records:
    """A line with nothing on it only counts as an empty row in a table of one column."""
    rows, empties, comments = [], [0], []
    for row in all_rows(text[:-1].split("\n"), delimiter, first_line):
        if not row.cells:
            empties[-1] += row.length > 1 or columns.stop == 1
        # A comment has no number after its first cell; otherwise it may be a row with a damaged one.
        elif row.comment and (delimiter == SPACE or not any(map(is_data, row.cells))):
            comments.append(row.line)
        elif (left := any(row.cells[: columns.start])) or len(row.cells) > columns.stop:
            raise ValueError(
                f"line {row.line}, column {1 if left else columns.stop + 1}: this cell is outside the table's"
                f" {len(columns)} columns; check --delimiter, and put text that holds one in quotes"
            )
        elif delimiter == SPACE and row.length < columns.stop:
            raise ValueError(
                f"line {row.line}, column {row.length + 1}: the row ends here, and spaces do not show which cell is"
                " empty; write NA in it"
            )
        else:
            row.cells.extend([""] * (columns.stop - len(row.cells)))
            rows.append(row)
            empties.append(0)
    every = np.arange(len(rows))
    cells = [(slot, every, [row.cells[j] for row in rows]) for slot, j in enumerate(used)]
    lines = np.array([row.line for row in rows], int)
    return Records(
        np.zeros((len(rows), len(used))), cells, lines, np.array(empties), comments, first_line + text.count("\n")
    )
