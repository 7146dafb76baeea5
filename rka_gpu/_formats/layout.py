"""Finding a table among the first lines of a file: its columns, its header and its first record."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from .dialect import SAMPLE_ROWS, SPACE, Row, filled, is_numeric, split_rows
from .numerals import TRUTH, is_data, is_missing, is_number


class Layout(NamedTuple):
    columns: range  # without an empty margin
    names: list[str] | None  # "" for one that has none
    start: int  # the lines before the first record
    titles: list[int]  # those of them that are neither empty nor the header
    text: set[int]  # the columns that mostly hold text
    records: list[Row]  # the first few
    counting: bool  # whether the first record is 0, 1, 2, …, as the names that pandas makes up are


def _names_in(row: Row) -> list[str]:
    first = row.cells[0].lstrip("#% ") if row.comment else row.cells[0]
    return row.cells[1:] if row.comment and not first and len(row.cells) > 1 else [first, *row.cells[1:]]


def _as_numbers(rows: list[Row]) -> tuple[list[Row], set[int]]:
    """The rows with a number in place of each truth value or text that its column is made of; and the text columns."""

    def columns(rows: list[Row], marked: list[list[bool]]) -> set[int]:
        balance: Counter[int] = Counter()
        for row, marks in zip(rows, marked, strict=True):
            for j, (cell, mark) in enumerate(zip(row.cells, marks, strict=True)):
                balance[j] += 1 if mark else 0 if is_missing(cell) else -1
        return {j for j, count in balance.items() if count > 0}

    truths = columns(rows[1:] or rows, [[cell in TRUTH for cell in row.cells] for row in rows[1:] or rows])
    rows = [
        row._replace(cells=["1" if j in truths and cell in TRUTH else cell for j, cell in enumerate(row.cells)])
        for row in rows
    ]
    mixed = [row for row in rows if not row.comment and any(map(is_number, row.cells))]
    text = columns(mixed, [[bool(cell) and not is_data(cell) for cell in row.cells] for row in mixed])
    text &= set(range(Counter(row.length for row in mixed[::-1]).most_common(1)[0][0] if mixed else 0))

    def masked(row: Row) -> Row:
        others = [cell for j, cell in enumerate(row.cells) if cell and j not in text]
        if not (text and others and all(map(is_data, others))):
            return row
        return row._replace(cells=["1" if j in text and cell else cell for j, cell in enumerate(row.cells)])

    return [masked(row) for row in rows], text


def _columns(rows: list[Row], numeric: list[Row], delimiter: str) -> range:
    """Those of most rows of numbers, without an empty margin."""
    width = Counter(len(row.cells) for row in numeric).most_common(1)[0][0]
    above = [row for row in rows if row.line < numeric[0].line and not row.comment]
    if above and delimiter != SPACE and width < len(above[-1].cells) <= numeric[0].length:
        width = len(above[-1].cells)  # the names show that most rows lack their last cells
    named = [row for row in above[-1:] if len(row.cells) == width and len(filled(row)) > 1]
    return range(min(row.cells.index(filled(row)[0]) for row in numeric + named), width)


def _counts(cells: list[str], start: int = 0) -> bool:
    return all(cell == str(j) for j, cell in enumerate(cells, start))


def _header(rows: list[Row], first: Row, columns: range, wanted: bool | None, known: Collection[str]) -> Row | None:
    """The last full row of names above the `first` record."""
    width = columns.stop
    full = [
        row for row in rows if len(_names_in(row)) == width and (len(filled(row)) > 1 or width <= 2 + columns.start)
    ]
    if wanted is not None:
        return full[0] if wanted and full else None
    above = [row for row in full if row.line < first.line]
    named = [row for row in above if any(name in known and not is_number(name) for name in _names_in(row))]
    headers = named or [row for row in above if not any(map(is_data, _names_in(row)))]
    if not headers and not columns.start and width > 1 and not first.cells[0] and _counts(first.cells[1:]):
        return first  # what pandas writes for a frame without names
    return next((row for row in headers[::-1] if all(row.cells[columns.start + 1 :])), headers[-1] if headers else None)


def _short_header(
    lines: list[str], above: list[Row], records: list[Row], width: int, wanted: bool | None, known: Collection[str]
) -> Row | None:
    """R's `write.table` gives the column of row names no name, and so one name fewer than a record has cells."""
    if wanted is False or not above or len(above[-1].cells) != width - 1 or above[-1].comment:
        return None
    row, labels = above[-1], [record.cells[0] for record in records]
    if all(lines[each.line - 1].startswith('"') for each in (row, records[0])) or set(row.cells) & set(known):
        return row
    text, indented = not any(map(is_data, labels)), lines[row.line - 1].startswith(" ")  # by pandas, with spaces
    numbered = _counts(labels) or _counts(labels, 1) or (indented and all(map(str.isdecimal, labels)))
    return row if len(above) == 1 and (wanted or ((width > 2 or indented) and (text or numbered))) else None


def _start(rows: list[Row], header: Row | None, width: int) -> int:
    """Without a header, only clear titles come before the data."""
    if header is not None:
        first = next((row for row in rows if row.line < header.line and is_numeric(row) and len(row.cells) > 1), None)
        return header.line if first is None else first.line - 1
    for row in rows:
        if not row.comment and (is_data(filled(row)[0]) or len(row.cells) == width):
            return row.line - 1
    return 0


def like_floats(records: list[Row]) -> bool:
    """Whether, below the first, some column has a decimal mark in every cell, and none has one in only some."""
    marked = {
        (j, bool({*".,eE"} & {*cell})) for row in records[1:] for j, cell in enumerate(row.cells) if is_number(cell)
    }
    return any(mark for _, mark in marked) and len(marked) == len({j for j, _ in marked})


def _all_text(rows: list[Row], wanted: bool | None, known: Collection[str]) -> Layout:
    if len(rows) < 2 or (wanted is None and not set(known) & set(rows[0].cells)):
        raise ValueError(f"line {rows[-1].line if rows else 1}, column 1: no row of numbers was found")
    columns = range(len(rows[0].cells))
    if wanted is False:
        return Layout(columns, None, 0, [], set(columns), rows, False)
    return Layout(columns, rows[0].cells, rows[0].line, [], set(columns), rows[1:], False)


def find_layout(lines: list[str], delimiter: str, wanted: bool | None, known: Collection[str]) -> Layout:
    """`wanted` is whether there is a header, if the user said; and `known` are names that it should have."""
    given = list(islice(split_rows(lines, delimiter), SAMPLE_ROWS))
    (rows, text), original = _as_numbers(given), {row.line: row for row in given}
    numeric = [row for row in rows if is_numeric(row)] or [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        return _all_text(given, wanted, known)
    columns = _columns(rows, numeric, delimiter)
    first = next((row for row in numeric if row.length >= columns.stop >= len(row.cells)), numeric[0])
    above, below = [row for row in rows if row.line < first.line], [row for row in given if row.line >= first.line]
    header = _header(rows, first, columns, wanted, known)
    names = header and _names_in(original[header.line])
    if header is None or (header.line >= first.line and wanted):
        short = _short_header(lines, above, below, columns.stop, wanted, known)
        header, names = (short, ["", *original[short.line].cells]) if short else (header, names)
    start = _start(rows, header, columns.stop)
    records = [row for row in given if row.line > start]
    counting = header is None and wanted is None and _counts(first.cells) and len(first.cells) == columns.stop
    if header is None and wanted is None:
        top = next(row for row in rows if row.line > start)
        if words := [j for j, cell in enumerate(top.cells) if cell and (j in text or not is_data(cell))]:
            raise ValueError(
                f"line {top.line}, column {words[0] + 1}: {records[0].cells[words[0]][:40]!r} could be a name or data;"
                " pass --header yes or no"
            )
    titles = [row.line for row in rows if row.line <= start and row is not header]
    return Layout(columns, names[columns.start :] if names else None, start, titles, text, records, counting)
