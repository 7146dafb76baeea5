"""Working out how a text table is written: its delimiter and its decimal mark."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from .numerals import TRUTH, is_data, is_number, parse

SPACE = " "
#: What may stand around a cell's content, or in an empty cell.
BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff"
_DELIMITERS = ("\t", ";", "|", ",", SPACE)
SAMPLE_ROWS = 200
#: The start of a line tells as much about its delimiter as all of it.
_TELLING_CHARACTERS = 20_000
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t])|([^ \t]+)')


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
    length: int  # with those


def all_rows(lines: Iterable[str], delimiter: str, start: int = 0) -> Iterator[Row]:
    """Of lines that have `start` others before them."""
    if delimiter == SPACE:
        numbered = ((number, _words(line)) for number, line in enumerate(lines, start + 1))
    else:
        csv.field_size_limit(2**31 - 1)
        reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
        numbered = ((start + reader.line_num, cells) for cells in reader)
    for number, raw in numbered:
        cells = [tidy(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        yield Row(number, cells, bool(cells) and cells[0].startswith(("#", "%")) and not is_data(cells[0]), len(raw))


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that are not empty."""
    return (row for row in all_rows(lines, delimiter) if row.cells)


def tidy(cell: str) -> str:
    return cell.strip(BLANKS)


def _words(line: str) -> list[str]:
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]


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
    lines = [line[:_TELLING_CHARACTERS] for line in lines]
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
    if not numeric or 2 * len(numeric) < sum(any(map(is_number, row.cells)) for row in samples[best]):
        return _among_text(samples)
    if (
        best == ","
        and numeric
        and len(lone) == len(numeric)
        and all(parse(row.cells[0], "comma") is not None for row in lone)
    ):
        return "," if _commas_separate(samples[","], numeric, dialect) else "\t"
    return best


def _among_text(samples: dict[str, list[Row]]) -> str:
    """Text may hold spaces, commas and numbers. So it is the least likely character that splits nearly every row."""
    for needed in (lambda cell: is_number(cell) or cell in TRUTH, bool):
        counts = {
            delimiter: sum(row.length > 1 and any(map(needed, row.cells)) for row in rows)
            for delimiter, rows in samples.items()
        }
        split = [d for d, count in counts.items() if count > 0.9 * max(counts.values())]
        if split and (needed is not bool or counts[split[0]] == len(samples[split[0]])):
            return split[0]
    return "\t"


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


def usual_decimal(delimiter: str) -> str:
    return "comma" if delimiter == ";" else "point"


def find_decimal(rows: Iterable[Row], columns: list[int], delimiter: str, whole: bool) -> str | None:
    """The mark that reads more cells of those columns. If both read all, only the `whole` table has an answer."""
    votes: Counter[str] = Counter()
    doubtful, usual, commas = None, "," if delimiter == ";" else ".", False
    for row in rows:
        for j in columns:
            if j < len(row.cells) and ("." in (cell := row.cells[j]) or "," in cell):
                fits = [mark for mark in ("point", "comma") if parse(cell, mark) is not None]
                votes.update(fits if len(fits) == 1 else ())
                commas |= "," in cell
                if len(fits) == 2 and usual not in cell:
                    doubtful = doubtful or (row.line, j + 1, cell)
        if votes.total() > SAMPLE_ROWS:
            break
    if votes or not whole:
        return votes.most_common(1)[0][0] if votes else None
    if doubtful:
        raise ValueError(
            f"line {doubtful[0]}, column {doubtful[1]}: the mark in {doubtful[2]!r} could be a decimal one or "
            "separate thousands; pass --decimal point or --decimal comma"
        )
    return usual_decimal(delimiter) if commas else "point"
