"""Splitting a block of a text table into records, which are its rows of data.

Arrow parses a *regular* block by columns. Python's `csv` parses a block that has comments, uneven rows or cells of
several lines, since it can tell the line of each row. A test holds the two equal. Cells that have not been parsed as
plain numbers are left to the caller, as text.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Host
from .dialect import BLANKS, SPACE, all_rows
from .numerals import is_data
from .source import Use

#: A number that Arrow can convert: it has a decimal point if any, and no grouped digits.
_PLAIN_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
#: Arrow has a fixed cost for each column, so a block with more than this many columns for each line goes to `csv`.
_MOST_COLUMNS_PER_LINE = 100


class Records(NamedTuple):
    """The records of one block."""

    values: Host  # (records, the columns in use)
    #: The cells that are not in `values` yet. An item has a column of `values`, some of its rows, and their text.
    unparsed: list[tuple[int, Host, list[str]]]
    lines: Host  # the line number of each record
    empties: Host  # the number of empty rows before each record, and after the last
    comments: list[int]  # the line numbers of the comments
    last_line: int  # the line number at which the block ends


def _line_lengths(data: bytes) -> Host:
    """Return the number of bytes in each line, without its line end."""
    line_ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    return np.diff(line_ends, prepend=-1) - 1


def _text_columns(text: str, delimiter: str) -> tuple[list[Any], Host] | None:
    """Return the columns of a block as Arrow strings, and the length of each line; or None if Arrow cannot split it."""
    import pyarrow as pa
    from pyarrow import csv

    data = text.encode()
    if delimiter == SPACE and '"' not in text:
        data = b"\n".join(b" ".join(line.split()) for line in data.split(b"\n"))
    elif delimiter == SPACE:
        if "\t" in text or '\\"' in text:
            return None  # Arrow knows of no tab among spaces, and of no backslash before a quote
    elif '"' in text and ' "' in text:
        return None  # Arrow knows of no space before a quote
    lengths = _line_lengths(data)
    first_line = data.lstrip(b"\n").partition(b"\n")[0].decode()
    first = next(all_rows([first_line], delimiter))
    if not delimiter.isascii() or not 0 < first.length <= _MOST_COLUMNS_PER_LINE * len(lengths):
        return None
    names = [str(j) for j in range(first.length)]
    try:
        table = csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
            csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    return (table.columns, lengths) if len(table) == len(lengths) else None  # else some cell has several lines


def _plain_numbers(column: Any, decimal: str) -> Host:
    """Return an Arrow column of strings as doubles, which are not finite where a cell holds no plain number."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if decimal == "comma":  # a point then groups digits, so spoil such a cell and leave it to the caller
        column = pc.replace_substring(pc.replace_substring(column, ".", "_"), ",", ".")
    try:
        return column.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        column = pc.ascii_trim_whitespace(column)
        is_plain = pc.match_substring_regex(column, _PLAIN_NUMBER)
        return pc.if_else(is_plain, column, "nan").cast(pa.float64()).to_numpy()


def by_columns(text: str, delimiter: str, decimal: str, columns: range, uses: list[Use]) -> Records | None:
    """Return the records of a block as Arrow parses them, or None if the block is not regular.

    `uses` has an entry for each of the table's `columns`. Lines are counted from the start of the block.
    """
    import pyarrow.compute as pc

    parsed = _text_columns(text, delimiter)
    if parsed is None or len(parsed[0]) < columns.stop:
        return None
    cells, lengths = parsed

    def filled(chosen: list[Any]) -> Host:
        """Return which cells of the chosen columns are not blank, as (columns, lines)."""
        sizes = [pc.binary_length(pc.utf8_trim(column, BLANKS)).to_numpy() for column in chosen]
        return np.reshape(sizes, (len(chosen), len(lengths))) > 0

    # A line is kept as a record if any cell is filled. The first column alone usually shows that all are.
    kept = filled([cells[columns.start]])[0]
    if not kept.all():
        kept = np.asarray(filled(cells).any(axis=0))
    has_cells_outside = filled(cells[: columns.start] + cells[columns.stop :]).any()
    may_repeat_spaces = delimiter == SPACE and '"' in text and not filled(cells)[:, kept].all()
    has_comments = ("#" in text or "%" in text) and pc.any(pc.match_substring_regex(cells[0], r"^\s*[#%]")).as_py()
    if has_cells_outside or may_repeat_spaces or has_comments:
        return None
    used = [
        (cells[j] if kept.all() else cells[j].filter(kept), use)
        for j, use in zip(columns, uses, strict=True)
        if use != Use.SKIP
    ]
    values = np.full((kept.sum(), len(used)), np.nan, order="F")
    unparsed = []
    for slot, (column, use) in enumerate(used):
        if use != Use.CATEGORY:
            values[:, slot] = _plain_numbers(column, decimal)
        rows = np.flatnonzero(~np.isfinite(values[:, slot]))
        if len(rows):
            unparsed.append((slot, rows, column.take(rows).to_numpy().tolist()))
    # A line of bare delimiters is an empty row. A line with nothing on it is one only in a table of one column.
    empty = ~kept & ((columns.stop == 1) | ((lengths > 0) & (len(cells) > 1)))
    empties = np.bincount(np.cumsum(kept)[empty], minlength=len(values) + 1)
    return Records(values, unparsed, np.flatnonzero(kept) + 1, empties, [], len(lengths))


def by_rows(text: str, lines_before: int, delimiter: str, columns: range, used: list[int]) -> Records:
    """Return the records of any block, with all cells of the `used` columns still as text.

    A line with nothing on it counts as an empty row only in a table of one column. Raise ValueError at a row that does
    not fit the table's `columns`.
    """
    rows, empties, comments = [], [0], []
    for row in all_rows(text[:-1].split("\n"), delimiter, lines_before):
        if not row.cells:
            if row.length > 1 or columns.stop == 1:
                empties[-1] += 1
        # A comment has no number after its first cell; otherwise it may be a row with a damaged one.
        elif row.comment and (delimiter == SPACE or not any(map(is_data, row.cells))):
            comments.append(row.line)
        elif any(row.cells[: columns.start]) or len(row.cells) > columns.stop:
            position = 1 if any(row.cells[: columns.start]) else columns.stop + 1
            raise ValueError(
                f"line {row.line}, column {position}: this cell is outside the table's"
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
    unparsed = [(slot, every, [row.cells[j] for row in rows]) for slot, j in enumerate(used)]
    lines = np.array([row.line for row in rows], int)
    last_line = lines_before + text.count("\n")
    return Records(np.zeros((len(rows), len(used))), unparsed, lines, np.array(empties), comments, last_line)
