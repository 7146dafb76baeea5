"""Numeric text tables, as spreadsheets and people save them.

A line is skipped in silence only if it is empty or is the header. Titles and comments are skipped with a
warning; anything else that is not a full row of numbers is an error with its line and column.
"""

from __future__ import annotations

import csv
import re
import shlex
import warnings
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..backends.base import Host
from .numerals import is_data, is_number, parse
from .text import content, decode, reading

_SPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", _SPACE)
_SAMPLE_ROWS = 200


class Dialect(NamedTuple):
    """What the user said about the file. None means that it is to be worked out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    likely_decimal: str | None = None  # settles only whether a lone "1,5" is one number or two


class Table(NamedTuple):
    values: Host
    names: list[str] | None
    positions: list[int]  # of the columns in the file, from 1
    decimal_comma: bool


class Row(NamedTuple):
    line: int
    cells: list[str]  # stripped, and without empty ones at the end
    comment: bool


def _rows(lines: list[str], delimiter: str, start: int = 0) -> Iterator[Row]:
    """The rows that are not empty."""
    if delimiter == _SPACE:
        numbered = (
            (number, _words(line)) for number, line in enumerate(islice(lines, start, None), start + 1)
        )
    else:
        reader = csv.reader(
            (line + "\n" for line in islice(lines, start, None)), delimiter=delimiter, skipinitialspace=True
        )
        numbered = ((start + reader.line_num, cells) for cells in reader)
    for number, cells in numbered:
        cells = [cell.strip().strip("\u200b\ufeff") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        comment = bool(cells) and cells[0].startswith(("#", "%")) and not is_data(cells[0])
        if cells:
            yield Row(number, cells, comment)


def _words(line: str) -> list[str]:
    with suppress(ValueError):
        if '"' in line:
            return [word.strip('"') for word in shlex.split(line, posix=False)]
    return re.split(r"[ \t]+", line.strip(" \t"))


def _filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def _is_numeric(row: Row) -> bool:
    return all(map(is_data, _filled(row)))


def _find_delimiter(lines: list[str], dialect: Dialect) -> str:
    """The one that turns the largest share of the text into numbers, in the most columns."""
    if dialect.delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": _SPACE}.get(dialect.delimiter, dialect.delimiter)
        if len(delimiter) != 1:
            raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
        return delimiter
    samples = {d: list(islice(_rows(lines, d), _SAMPLE_ROWS)) for d in _DELIMITERS}

    def score(delimiter: str) -> tuple[float, bool]:
        rows = [_filled(row) for row in samples[delimiter] if any(map(is_number, row.cells))]
        share = sum(sum(map(is_data, cells)) / len(cells) for cells in rows)
        return share, any(len(cells) > 1 for cells in rows)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    most = max(share for share, _ in scores.values())
    best = max(_DELIMITERS, key=lambda d: (scores[d][0] > 0.9 * most, scores[d][1], scores[d][0]))
    lone = [row for row in samples["\t"] if _is_numeric(row)]
    numeric = [row for row in samples[best] if _is_numeric(row)]
    if (
        best == ","
        and numeric
        and len(lone) == len(numeric)
        and all(parse(row.cells[0], "comma") is not None for row in lone)
    ):
        return "," if _commas_separate(samples[","], numeric, dialect) else "\t"
    return best


def _commas_separate(rows: list[Row], numeric: list[Row], dialect: Dialect) -> bool:
    """For lines like 1,5: whether they are two columns, and not one with a decimal comma."""
    if dialect.decimal or any("." in row.cells[0] for row in numeric):
        return dialect.decimal != "comma"
    above = [row for row in rows if row.line < numeric[0].line]
    if above:
        return len(above[-1].cells) == 2
    if any(re.match(r"0\d", row.cells[-1]) for row in numeric):
        return False
    if dialect.likely_decimal:
        return dialect.likely_decimal == "point"
    first = next(row for row in numeric if len(row.cells) == 2)
    raise ValueError(
        f"line {first.line}, column 1: {','.join(first.cells)!r} could be one number or two; "
        "pass --decimal comma or --decimal point"
    )


def _names(row: Row) -> list[str]:
    first = row.cells[0].lstrip("#% ") if row.comment else row.cells[0]
    return row.cells[1:] if row.comment and not first else [first, *row.cells[1:]]


def _find_header(rows: list[Row], width: int, wanted: bool | None, target: str | None) -> Row | None:
    """The last full row of names above the numbers."""
    full = [row for row in rows if len(_names(row)) == width and (width == 1 or len(_filled(row)) > 1)]
    if wanted is not None:
        return full[0] if wanted and full else None
    numeric = [row for row in rows if _is_numeric(row)]
    first = next((row for row in numeric if len(row.cells) == width), numeric[0])
    above = [row for row in full if row.line < first.line]
    named = [row for row in above if target in _names(row) and not is_number(target or "")]
    headers = named or [row for row in above if not any(map(is_data, _names(row)))]
    counting = width > 2 and first.cells == [str(j) for j in range(width)]
    if not headers and counting and any("." in cell or "," in cell for row in rows for cell in row.cells):
        raise ValueError(
            f"line {first.line}, column 1: 0, 1, 2, … could be names or data; pass --header yes or no"
        )
    return headers[-1] if headers else None


def _body_start(rows: list[Row], header: Row | None, width: int) -> int:
    """The number of lines before the data. Without a header, only clear titles come before it."""
    if header is not None:
        first = next(
            (row for row in rows if row.line < header.line and _is_numeric(row) and len(row.cells) > 1), None
        )
        return header.line if first is None else first.line - 1
    for row in rows:
        cells = _filled(row)
        if not row.comment and (is_data(cells[0]) or len(row.cells) == width):
            return row.line - 1
    return 0


def _find_decimal(rows: list[Row], delimiter: str) -> str:
    """The mark that reads more cells. If both read all of them, but differently, the file is ambiguous."""
    votes: Counter[str] = Counter()
    doubtful = None
    for row in rows:
        for column, cell in enumerate(row.cells, 1):
            if "." in cell or "," in cell:
                fits = [mark for mark in ("point", "comma") if parse(cell, mark) is not None]
                votes.update(fits if len(fits) == 1 else ())
                usual = "," if delimiter == ";" else "."
                if len(fits) == 2 and usual not in cell:
                    doubtful = doubtful or (row.line, column, cell)
    if votes:
        return votes.most_common(1)[0][0]
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}, column {doubtful[1]}: the mark in {doubtful[2]!r} could be a decimal one or "
            "separate thousands; pass --decimal point or --decimal comma"
        )
    return "comma" if delimiter == ";" and any("," in cell for row in rows for cell in row.cells) else "point"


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
        values = np.loadtxt(
            lines, delimiter=None if delimiter == _SPACE else delimiter, comments=None, ndmin=2
        )
        if values.shape[1] == width and np.isfinite(values).all():
            return values
    return None


def _find_columns(sample: list[Row], lines: list[str], delimiter: str, dialect: Dialect) -> range:
    """The columns that hold the table: those of most rows of numbers, without an empty margin."""
    numeric = [row for row in sample if _is_numeric(row)]
    if not numeric:  # every row has some text in it: point at the first such cell below any names
        mixed = [row for row in sample if any(map(is_number, row.cells))][bool(dialect.header) :]
        if mixed:
            _convert(
                mixed, range(len(mixed[0].cells)), dialect.decimal or _find_decimal(mixed, delimiter), None
            )
        raise ValueError(f"line {sample[-1].line if sample else 1}, column 1: no row of numbers was found")
    width = Counter(len(row.cells) for row in numeric).most_common(1)[0][0]
    above = [row for row in sample if row.line < numeric[0].line and not row.comment]
    if (
        above
        and delimiter != _SPACE
        and width < len(above[-1].cells) <= lines[numeric[0].line - 1].count(delimiter) + 1
    ):
        width = len(above[-1].cells)  # the names show that most rows lack their last cells
    named = [row for row in above[-1:] if len(row.cells) == width and len(_filled(row)) > 1]
    return range(min(row.cells.index(_filled(row)[0]) for row in numeric + named), width)


def _read_body(
    lines: list[str], start: int, columns: range, delimiter: str, decimal: str | None, headed: bool
) -> tuple[Host, str, list[int]]:
    """The numbers from line start + 1 on, their decimal mark, and the lines among them that are comments."""
    if decimal != "comma" and delimiter != ";":
        values = _load_plain(lines[start:], delimiter, columns.stop)
        if values is not None:
            return values, "point", []
    body = list(_rows(lines, delimiter, start))
    # A comment has no number after its first cell; otherwise it may be a row with a damaged one.
    comments = {
        row.line for row in body if row.comment and (delimiter == _SPACE or not any(map(is_data, row.cells)))
    }
    body = [row for row in body if row.line not in comments]
    if not body:
        raise ValueError(f"line {start + 1}, column 1: no row of numbers was found")
    decimal = decimal or _find_decimal(body, delimiter)
    return _convert(body, columns, decimal, None if headed else body[0].line), decimal, sorted(comments)


def read_table(path: Path, dialect: Dialect, target: str | None = None) -> Table:
    """`target` is a name that the header is known to have."""
    with reading(path):
        lines = decode(content(path), dialect.encoding, path).split("\n")
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):  # Excel's own convention
            lines[0], dialect = "", dialect._replace(delimiter=dialect.delimiter or declared[1])
        delimiter = _find_delimiter(lines, dialect)
        sample = list(islice(_rows(lines, delimiter), _SAMPLE_ROWS))
        columns = _find_columns(sample, lines, delimiter, dialect)
        header = _find_header(sample, columns.stop, dialect.header, target)
        start = _body_start(sample, header, columns.stop)
        values, decimal, comments = _read_body(
            lines, start, columns, delimiter, dialect.decimal, header is not None
        )

    if skipped := [row.line for row in sample if row.line <= start and row is not header] + comments:
        listed = ", ".join(map(str, skipped[:10])) + f" and {len(skipped) - 10} more" * (len(skipped) > 10)
        warnings.warn(f"{path}: skipped as a title or comment: line {listed}", stacklevel=1)
    positions = [j + 1 for j in columns]
    if header is None:
        return Table(values, None, positions, decimal == "comma")
    names = _names(header)[columns.start :]
    if (
        len(names) > 1
        and not names[0]
        and (np.diff(values[:, 0]) >= 1).all()
        and not (values[:, 0] % 1).any()
    ):
        warnings.warn(
            f"{path}: skipped the first column, which has no name and numbers the rows", stacklevel=1
        )
        values, names, positions = values[:, 1:], names[1:], positions[1:]
    labels = [" ".join(name.split()) or f"column {j}" for name, j in zip(names, positions, strict=True)]
    return Table(values, labels, positions, decimal == "comma")
