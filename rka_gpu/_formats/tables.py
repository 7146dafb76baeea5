"""Numeric text tables, as spreadsheets and people save them.

A line is skipped in silence only if it is empty or is the header. Titles and comments are skipped with a
warning; anything else that is not a full row of numbers is an error with its line and column.
"""

from __future__ import annotations

import re
import warnings
from collections import Counter
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..backends.base import Host
from .dialect import (
    SAMPLE_ROWS,
    SPACE,
    Dialect,
    Row,
    body_start,
    filled,
    find_decimal,
    find_delimiter,
    find_header,
    is_numeric,
    names_in,
    split_rows,
)
from .numerals import is_data, is_number, parse
from .text import content, decode, reading


class Table(NamedTuple):
    values: Host
    names: list[str] | None
    positions: list[int]  # of the columns in the file, from 1
    decimal_comma: bool


def _convert(rows: list[Row], columns: range, decimal: str, hint_line: int | None) -> Host:
    values = []
    for row in rows:
        numbers = [parse(cell, decimal) for cell in row.cells[columns.start :]]
        if any(row.cells[: columns.start]) or len(row.cells) > columns.stop:
            column = 1 if any(row.cells[: columns.start]) else columns.stop + 1
            raise ValueError(
                f"line {row.line}, column {column}: this cell is outside the table's {len(columns)} columns"
            )
        if None in numbers or len(numbers) < len(columns):
            column = columns.start + [*numbers, None].index(None)
            cell = [*row.cells, ""][column]
            cause = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
            cause += f" with a decimal {decimal}" * is_number(cell)
            hint = "; if this line holds names, pass --header yes" * (row.line == hint_line)
            raise ValueError(f"line {row.line}, column {column + 1}: {cause}{hint}")
        values.append(numbers)
    return np.array(values)


def _load_plain(lines: list[str], delimiter: str, width: int) -> Host | None:
    """NumPy's reader, which is far quicker, if the body is nothing but plain finite numbers."""
    with suppress(ValueError, UserWarning), warnings.catch_warnings():
        warnings.simplefilter("error")
        values = np.loadtxt(lines, delimiter=None if delimiter == SPACE else delimiter, comments=None, ndmin=2)
        if values.shape[1] == width and np.isfinite(values).all():
            return values
    return None


def _find_columns(sample: list[Row], lines: list[str], delimiter: str, dialect: Dialect) -> range:
    """The columns that hold the table: those of most rows of numbers, without an empty margin."""
    numeric = [row for row in sample if is_numeric(row)]
    if not numeric:  # every row has some text in it: point at the first such cell below any names
        mixed = [row for row in sample if any(map(is_number, row.cells))][bool(dialect.header) :]
        if mixed:
            _convert(mixed, range(len(mixed[0].cells)), dialect.decimal or find_decimal(mixed, delimiter), None)
        raise ValueError(f"line {sample[-1].line if sample else 1}, column 1: no row of numbers was found")
    width = Counter(len(row.cells) for row in numeric).most_common(1)[0][0]
    above = [row for row in sample if row.line < numeric[0].line and not row.comment]
    if above and delimiter != SPACE and width < len(above[-1].cells) <= lines[numeric[0].line - 1].count(delimiter) + 1:
        width = len(above[-1].cells)  # the names show that most rows lack their last cells
    named = [row for row in above[-1:] if len(row.cells) == width and len(filled(row)) > 1]
    return range(min(row.cells.index(filled(row)[0]) for row in numeric + named), width)


def _read_body(
    lines: list[str], start: int, columns: range, delimiter: str, decimal: str | None, headed: bool
) -> tuple[Host, str, list[int]]:
    """The numbers from line start + 1 on, their decimal mark, and the lines among them that are comments."""
    if decimal != "comma" and delimiter != ";":
        values = _load_plain(lines[start:], delimiter, columns.stop)
        if values is not None:
            return values, "point", []
    body = list(split_rows(lines, delimiter, start))
    # A comment has no number after its first cell; otherwise it may be a row with a damaged one.
    comments = {row.line for row in body if row.comment and (delimiter == SPACE or not any(map(is_data, row.cells)))}
    body = [row for row in body if row.line not in comments]
    if not body:
        raise ValueError(f"line {start + 1}, column 1: no row of numbers was found")
    decimal = decimal or find_decimal(body, delimiter)
    return _convert(body, columns, decimal, None if headed else body[0].line), decimal, sorted(comments)


def read_table(path: Path, dialect: Dialect, target: str | None = None) -> Table:
    """`target` is a name that the header is known to have."""
    with reading(path):
        lines = decode(content(path), dialect.encoding, path).split("\n")
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):  # Excel's own convention
            lines[0], dialect = "", dialect._replace(delimiter=dialect.delimiter or declared[1])
        delimiter = find_delimiter(lines, dialect)
        sample = list(islice(split_rows(lines, delimiter), SAMPLE_ROWS))
        columns = _find_columns(sample, lines, delimiter, dialect)
        header = find_header(sample, columns.stop, dialect.header, target)
        start = body_start(sample, header, columns.stop)
        values, decimal, comments = _read_body(lines, start, columns, delimiter, dialect.decimal, header is not None)

    if skipped := [row.line for row in sample if row.line <= start and row is not header] + comments:
        listed = ", ".join(map(str, skipped[:10])) + f" and {len(skipped) - 10} more" * (len(skipped) > 10)
        warnings.warn(f"{path}: skipped as a title or comment: line {listed}", stacklevel=1)
    positions = [j + 1 for j in columns]
    if header is None:
        return Table(values, None, positions, decimal == "comma")
    names = names_in(header)[columns.start :]
    if len(names) > 1 and not names[0] and (np.diff(values[:, 0]) >= 1).all() and not (values[:, 0] % 1).any():
        warnings.warn(f"{path}: skipped the first column, which has no name and numbers the rows", stacklevel=1)
        values, names, positions = values[:, 1:], names[1:], positions[1:]
    labels = [" ".join(name.split()) or f"column {j}" for name, j in zip(names, positions, strict=True)]
    return Table(values, labels, positions, decimal == "comma")
