"""Working out how a text table is written: its delimiter and its decimal mark.

What is ambiguous raises a ValueError that names the option which settles it.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from .numerals import TRUTH, is_data, is_number, parse

#: As a delimiter, this stands for any run of spaces and tabs.
SPACE = " "
#: The characters that are stripped from a cell: Unicode's white space, the zero-width space and the byte-order mark.
BLANKS = "".join(filter(str.isspace, map(chr, range(0x3001)))) + "\u200b\ufeff"
#: The candidate delimiters, from the least to the most likely to occur within a cell.
_DELIMITERS = ("\t", ";", "|", ",", SPACE)
#: The delimiter, the layout and the index are told from this many rows at the start of a table.
SAMPLE_ROWS = 200
#: Only this many characters of a line are sampled, since its start tells as much about the delimiter as all of it.
_SAMPLE_CHARACTERS = 20_000
#: A delimiter that scores more than this share of the best score counts as tied with the best.
_TIED_SHARE = 0.9
#: One cell of a line that spaces separate. The first group is a quoted cell's content, and the second a bare cell.
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t])|([^ \t]+)')


class Dialect(NamedTuple):
    """What the user said about the file. None means that it is to be worked out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    likely_decimal: str | None = None  # settles only whether a lone "1,5" is one number or two


class Row(NamedTuple):
    """One row of a text table, split into cells."""

    line: int  # the number of its last line, from 1
    cells: list[str]  # stripped, and without empty ones at the end
    comment: bool  # whether it starts with # or %, other than in a spreadsheet's error such as #N/A
    length: int  # the number of cells, with the empty ones at the end


def all_rows(lines: Iterable[str], delimiter: str, start: int = 0) -> Iterator[Row]:
    """Yield the rows of `lines`, empty ones included. The first line has the number `start` + 1."""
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
        is_comment = bool(cells) and cells[0].startswith(("#", "%")) and not is_data(cells[0])
        yield Row(number, cells, is_comment, len(raw))


def split_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows of `lines` that are not empty."""
    return (row for row in all_rows(lines, delimiter) if row.cells)


def tidy(cell: str) -> str:
    """Return the cell without the blanks around it."""
    return cell.strip(BLANKS)


def _words(line: str) -> list[str]:
    """Return the cells of a line that spaces or tabs separate, without their quotes."""
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]


def filled(row: Row) -> list[str]:
    """Return the row's cells that are not empty."""
    return [cell for cell in row.cells if cell]


def is_numeric(row: Row) -> bool:
    """Return whether each cell of the row is a number, infinite or missing."""
    return all(map(is_data, filled(row)))


def find_delimiter(lines: list[str], dialect: Dialect) -> str:
    """Return the user's delimiter, or else the one that turns the largest share of the cells in `lines` into numbers.

    Among tied delimiters, one that gives several columns wins. A table of one column gets a tab. If most rows hold
    text as well as numbers, `_delimiter_among_text` decides instead.
    """
    if dialect.delimiter is not None:
        delimiter = {"tab": "\t", "\\t": "\t", "space": SPACE}.get(dialect.delimiter, dialect.delimiter)
        if len(delimiter) != 1:
            raise ValueError(f"--delimiter must be one character, 'tab' or 'space', not {delimiter!r}")
        return delimiter
    lines = [line[:_SAMPLE_CHARACTERS] for line in lines]
    samples = {d: list(islice(split_rows(lines, d), SAMPLE_ROWS)) for d in _DELIMITERS}

    def score(delimiter: str) -> tuple[float, bool]:
        """Return the sum of the rows' shares of numeric cells, and whether any such row has several cells."""
        rows = [filled(row) for row in samples[delimiter] if any(map(is_number, row.cells))]
        share = sum(sum(map(is_data, cells)) / len(cells) for cells in rows)
        return share, any(len(cells) > 1 for cells in rows)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    most = max(share for share, _ in scores.values())

    def merit(delimiter: str) -> tuple[bool, bool, float]:
        share, has_several_columns = scores[delimiter]
        return share > _TIED_SHARE * most, has_several_columns, share

    best = max(_DELIMITERS, key=merit)
    numeric = [row for row in samples[best] if is_numeric(row)]
    rows_with_a_number = sum(any(map(is_number, row.cells)) for row in samples[best])
    if not numeric or 2 * len(numeric) < rows_with_a_number:
        return _delimiter_among_text(samples)
    # Lines such as 1,5 may also be one column with a decimal comma.
    unsplit = [row for row in samples["\t"] if is_numeric(row)]
    if (
        best == ","
        and len(unsplit) == len(numeric)
        and all(parse(row.cells[0], "comma") is not None for row in unsplit)
    ):
        return "," if _commas_separate(samples[","], numeric, dialect) else "\t"
    return best


def _delimiter_among_text(samples: dict[str, list[Row]]) -> str:
    """Return the delimiter of a table that has columns of text. `samples` are its rows as each candidate splits them.

    Text may hold spaces, commas and numbers. So take the first of `_DELIMITERS` that splits off a number or a truth
    value in nearly as many rows as any does; failing that, the first that splits nearly as many rows as any does, if
    it splits them all; and failing that, a tab.
    """

    def leader(is_wanted: Callable[[str], bool]) -> tuple[str | None, int]:
        """Return the first delimiter that splits off a wanted cell in nearly the most rows, and in how many."""
        counts = {
            delimiter: sum(row.length > 1 and any(map(is_wanted, row.cells)) for row in rows)
            for delimiter, rows in samples.items()
        }
        tied = [d for d, count in counts.items() if count > _TIED_SHARE * max(counts.values())]
        return (tied[0], counts[tied[0]]) if tied else (None, 0)

    delimiter, _ = leader(lambda cell: is_number(cell) or cell in TRUTH)
    if delimiter is not None:
        return delimiter
    delimiter, count = leader(lambda cell: cell != "")
    return delimiter if delimiter is not None and count == len(samples[delimiter]) else "\t"


def _commas_separate(rows: list[Row], numeric: list[Row], dialect: Dialect) -> bool:
    """Return whether lines such as 1,5 are two columns, and not one with a decimal comma.

    `rows` are split at commas, and `numeric` are those that hold only numbers. Raise ValueError if nothing shows it.
    """
    if dialect.decimal or any("." in row.cells[0] for row in numeric):
        return dialect.decimal != "comma"
    above = [row for row in rows if row.line < numeric[0].line]
    if above:  # the header shows the number of columns
        return len(above[-1].cells) == 2
    if any(re.match(r"0\d", row.cells[-1]) for row in numeric):  # in 1,05 the 05 is no number of its own
        return False
    if dialect.likely_decimal:
        return dialect.likely_decimal == "point"
    first = next(row for row in numeric if len(row.cells) == 2)
    raise ValueError(
        f"line {first.line}, column 1: {','.join(first.cells)!r} could be one number or two; "
        "pass --decimal comma or --decimal point"
    )


def usual_decimal(delimiter: str) -> str:
    """Return the decimal mark that usually goes with the delimiter."""
    return "comma" if delimiter == ";" else "point"


def find_decimal(rows: Iterable[Row], columns: list[int], delimiter: str, whole: bool) -> str | None:
    """Return the decimal mark, "point" or "comma", that can read more cells of the given columns.

    If no cell tells the marks apart, return None, unless `rows` are the `whole` table. Then a cell such as 1,234, whose
    mark is not the usual one for the delimiter, raises ValueError.
    """
    votes: Counter[str] = Counter()  # of the cells that only one mark can read
    usual = "," if delimiter == ";" else "."
    ambiguous = None
    has_commas = False
    for row in rows:
        for j in columns:
            cell = row.cells[j] if j < len(row.cells) else ""
            if "." in cell or "," in cell:
                fits = [mark for mark in ("point", "comma") if parse(cell, mark) is not None]
                votes.update(fits if len(fits) == 1 else ())
                has_commas |= "," in cell
                if len(fits) == 2 and usual not in cell:
                    ambiguous = ambiguous or (row.line, j + 1, cell)
        if votes.total() > SAMPLE_ROWS:
            break
    if votes:
        return votes.most_common(1)[0][0]
    if not whole:
        return None
    if ambiguous:
        line, position, cell = ambiguous
        raise ValueError(
            f"line {line}, column {position}: the mark in {cell!r} could be a decimal one or "
            "separate thousands; pass --decimal point or --decimal comma"
        )
    return usual_decimal(delimiter) if has_commas else "point"
