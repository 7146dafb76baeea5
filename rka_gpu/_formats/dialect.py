"""Working out how a text table is written: its delimiter, its header and its decimal mark."""

from __future__ import annotations

import csv
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from .numerals import is_data, is_number, parse

SPACE = " "
_DELIMITERS = ("\t", ";", "|", ",", SPACE)
SAMPLE_ROWS = 200


class Dialect(NamedTuple):
    """What the user said about the file. None means that it is to be worked out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    likely_decimal: str | None = None  # settles only whether a lone "1,5" is one number or two


class Row(NamedTuple):
    line: int
    cells: list[str]  # stripped, and without empty ones at the end
    comment: bool


def split_rows(lines: list[str], delimiter: str, start: int = 0) -> Iterator[Row]:
    """The rows that are not empty."""
    if delimiter == SPACE:
        numbered = ((number, _words(line)) for number, line in enumerate(islice(lines, start, None), start + 1))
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


def filled(row: Row) -> list[str]:
    return [cell for cell in row.cells if cell]


def is_numeric(row: Row) -> bool:
    return all(map(is_data, filled(row)))


def find_delimiter(lines: list[str], dialect: Dialect) -> str:
    """The one that turns the largest share of the text into numbers, in the most columns."""
    if dialect.delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": SPACE}.get(dialect.delimiter, dialect.delimiter)
        if len(delimiter) != 1:
            raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
        return delimiter
    samples = {d: list(islice(split_rows(lines, d), SAMPLE_ROWS)) for d in _DELIMITERS}

    def score(delimiter: str) -> tuple[float, bool]:
        rows = [filled(row) for row in samples[delimiter] if any(map(is_number, row.cells))]
        share = sum(sum(map(is_data, cells)) / len(cells) for cells in rows)
        return share, any(len(cells) > 1 for cells in rows)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    most = max(share for share, _ in scores.values())
    best = max(_DELIMITERS, key=lambda d: (scores[d][0] > 0.9 * most, scores[d][1], scores[d][0]))
    lone = [row for row in samples["\t"] if is_numeric(row)]
    numeric = [row for row in samples[best] if is_numeric(row)]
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


def names_in(row: Row) -> list[str]:
    first = row.cells[0].lstrip("#% ") if row.comment else row.cells[0]
    return row.cells[1:] if row.comment and not first else [first, *row.cells[1:]]


def find_header(rows: list[Row], width: int, wanted: bool | None, target: str | None) -> Row | None:
    """The last full row of names above the numbers."""
    full = [row for row in rows if len(names_in(row)) == width and (width == 1 or len(filled(row)) > 1)]
    if wanted is not None:
        return full[0] if wanted and full else None
    numeric = [row for row in rows if is_numeric(row)]
    first = next((row for row in numeric if len(row.cells) == width), numeric[0])
    above = [row for row in full if row.line < first.line]
    named = [row for row in above if target in names_in(row) and not is_number(target or "")]
    headers = named or [row for row in above if not any(map(is_data, names_in(row)))]
    counting = width > 2 and first.cells == [str(j) for j in range(width)]
    if not headers and counting and any("." in cell or "," in cell for row in rows for cell in row.cells):
        raise ValueError(f"line {first.line}, column 1: 0, 1, 2, … could be names or data; pass --header yes or no")
    return headers[-1] if headers else None


def body_start(rows: list[Row], header: Row | None, width: int) -> int:
    """The number of lines before the data. Without a header, only clear titles come before it."""
    if header is not None:
        first = next((row for row in rows if row.line < header.line and is_numeric(row) and len(row.cells) > 1), None)
        return header.line if first is None else first.line - 1
    for row in rows:
        cells = filled(row)
        if not row.comment and (is_data(cells[0]) or len(row.cells) == width):
            return row.line - 1
    return 0


def find_decimal(rows: list[Row], delimiter: str) -> str:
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
