"""A block of a text table as records.

Arrow parses a regular block by columns. Python's `csv` parses one that has comments, uneven rows or cells of several
lines, since it can tell the line of each row. Cells that are not plain numbers are left to the caller, as text.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backends.base import Host
from .dialect import BLANKS, SPACE, all_rows
from .numerals import is_data
from .source import Use

_PLAIN_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


class Records(NamedTuple):
    values: Host  # (records, the columns in use)
    cells: list[tuple[int, Host, list[str]]]  # those that are not in `values` yet: the column, the records, the text
    lines: Host  # of each record
    empties: Host  # the empty rows before each, and after the last
    comments: list[int]
    last_line: int


def _text_columns(text: str, delimiter: str) -> tuple[list[Any], Host] | None:
    """The columns of a regular block as Arrow strings, and the length of each line."""
    import pyarrow as pa
    from pyarrow import csv

    data = text.encode()
    if delimiter == SPACE and '"' not in text:
        data = b"\n".join(b" ".join(line.split()) for line in data.split(b"\n"))
    elif ("\t" in text or '\\"' in text) if delimiter == SPACE else ('"' in text and ' "' in text):
        return None  # Arrow knows of no tab among spaces, no backslash before a quote, and no space before one
    lengths = np.diff(np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")), prepend=-1) - 1
    first = next(all_rows([data.lstrip(b"\n").partition(b"\n")[0].decode()], delimiter))
    if not delimiter.isascii() or not 0 < first.length <= 100 * len(lengths):  # Arrow pays for each column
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
    return (table.columns, lengths) if len(table) == len(lengths) else None


def _plain_numbers(column: Any, decimal: str) -> Host:
    """The numbers of an Arrow column of strings. They are not finite where a cell holds anything else."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if decimal == "comma":
        column = pc.replace_substring(pc.replace_substring(column, ".", "_"), ",", ".")
    try:
        return column.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        column = pc.ascii_trim_whitespace(column)
        return pc.if_else(pc.match_substring_regex(column, _PLAIN_NUMBER), column, "nan").cast(pa.float64()).to_numpy()


def by_columns(text: str, delimiter: str, decimal: str, columns: range, uses: list[Use]) -> Records | None:
    """With lines counted from the block's start. None if the block is not regular."""
    import pyarrow.compute as pc

    if (parsed := _text_columns(text, delimiter)) is None or len(parsed[0]) < columns.stop:
        return None
    cells, lengths = parsed

    def filled(chosen: list[Any]) -> Host:
        sizes = [pc.binary_length(pc.utf8_trim(column, BLANKS)).to_numpy() for column in chosen]
        return np.reshape(sizes, (len(chosen), len(lengths))) > 0

    kept = filled([cells[columns.start]])[0]
    kept = kept if kept.all() else np.asarray(filled(cells).any(axis=0))
    outside = filled(cells[: columns.start] + cells[columns.stop :]).any()
    gapped = delimiter == SPACE and '"' in text and not filled(cells)[:, kept].all()
    commented = ("#" in text or "%" in text) and pc.any(pc.match_substring_regex(cells[0], r"^\s*[#%]")).as_py()
    if outside or gapped or commented:
        return None
    used = [
        (cells[j] if kept.all() else cells[j].filter(kept), use) for j, use in zip(columns, uses, strict=True) if use
    ]
    values, others = np.full((kept.sum(), len(used)), np.nan, order="F"), []
    for slot, (column, use) in enumerate(used):
        if use != Use.CATEGORY:
            values[:, slot] = _plain_numbers(column, decimal)
        if len(rows := np.flatnonzero(~np.isfinite(values[:, slot]))):
            others.append((slot, rows, column.take(rows).to_numpy().tolist()))
    empty = ~kept & ((columns.stop == 1) | ((lengths > 0) & (len(cells) > 1)))
    empties = np.bincount(np.cumsum(kept)[empty], minlength=len(values) + 1)
    return Records(values, others, np.flatnonzero(kept) + 1, empties, [], len(lengths))


def by_rows(text: str, first_line: int, delimiter: str, columns: range, used: list[int]) -> Records:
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
