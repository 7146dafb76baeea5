"""Finding a table among the first lines of a file: its columns, its header and its first record (row of data).

Throughout, `has_header` is what the user said with --header, or None; and `known` are the names of columns that the
user gave to other options, which the header should therefore have.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from .dialect import SAMPLE_ROWS, SPACE, Row, filled, is_numeric, split_rows
from .numerals import TRUTH, is_data, is_missing, is_number


class Layout(NamedTuple):
    """The place of a table and its header in a file."""

    columns: range  # without any empty margin on the left
    names: list[str] | None  # None without a header; "" for a column that has no name
    start: int  # the number of lines before the first record
    titles: list[int]  # the numbers of the lines before the first record that are neither empty nor the header
    text: set[int]  # the columns that mostly hold text
    records: list[Row]  # the first few
    starts_by_counting: bool  # whether the first record is 0, 1, 2, …, as the names that pandas makes up are


def _names_in(row: Row) -> list[str]:
    """Return the row's cells as names of columns, without the # or % that starts a comment."""
    if not row.comment:
        return list(row.cells)
    first = row.cells[0].lstrip("#% ")
    return row.cells[1:] if not first and len(row.cells) > 1 else [first, *row.cells[1:]]


def _mostly_marked(rows: list[Row], marked: list[list[bool]]) -> set[int]:
    """Return the columns that have more marked cells than unmarked ones. An unmarked missing value does not count."""
    balance: Counter[int] = Counter()
    for row, marks in zip(rows, marked, strict=True):
        for j, (cell, mark) in enumerate(zip(row.cells, marks, strict=True)):
            if mark:
                balance[j] += 1
            elif not is_missing(cell):
                balance[j] -= 1
    return {j for j, count in balance.items() if count > 0}


def _as_numbers(rows: list[Row]) -> tuple[list[Row], set[int]]:
    """Return the rows with "1" for the cells of columns of truth values or of text; and the columns of text.

    That makes the records look numeric, so that they stand out from the header and the titles. Text is only replaced
    in a row whose other cells are numeric.
    """
    body = rows[1:] or rows  # the first row may be a header
    truths = _mostly_marked(body, [[cell in TRUTH for cell in row.cells] for row in body])
    rows = [
        row._replace(cells=["1" if j in truths and cell in TRUTH else cell for j, cell in enumerate(row.cells)])
        for row in rows
    ]
    with_numbers = [row for row in rows if not row.comment and any(map(is_number, row.cells))]
    is_text = [[bool(cell) and not is_data(cell) for cell in row.cells] for row in with_numbers]
    lengths = Counter(row.length for row in with_numbers[::-1])  # in a tie, the later rows win
    usual_length = lengths.most_common(1)[0][0] if lengths else 0
    text = _mostly_marked(with_numbers, is_text) & set(range(usual_length))

    def masked(row: Row) -> Row:
        others = [cell for j, cell in enumerate(row.cells) if cell and j not in text]
        if not (text and others and all(map(is_data, others))):
            return row
        return row._replace(cells=["1" if j in text and cell else cell for j, cell in enumerate(row.cells)])

    return [masked(row) for row in rows], text


def _columns(rows: list[Row], numeric: list[Row], delimiter: str) -> range:
    """Return the columns that most of the `numeric` rows span, without any empty margin on the left."""
    width = Counter(len(row.cells) for row in numeric).most_common(1)[0][0]
    above = [row for row in rows if row.line < numeric[0].line and not row.comment]
    if above and delimiter != SPACE and width < len(above[-1].cells) <= numeric[0].length:
        width = len(above[-1].cells)  # the names show that most rows lack their last cells
    headers = [row for row in above[-1:] if len(row.cells) == width and len(filled(row)) > 1]
    margin = min(row.cells.index(filled(row)[0]) for row in numeric + headers)
    return range(margin, width)


def _is_counting(cells: list[str], start: int = 0) -> bool:
    """Return whether the cells are the integers `start`, `start` + 1, and so on."""
    return all(cell == str(j) for j, cell in enumerate(cells, start))


def _header(rows: list[Row], first: Row, columns: range, has_header: bool | None, known: Collection[str]) -> Row | None:
    """Return the row that has a name for each column, or None if there is none.

    If the user said that there is a header, it is the first row of full width. Otherwise it is the last such row above
    the `first` record that has a known name, or failing that no number. A row with no gaps is preferred.
    """
    width = columns.stop
    # A row with one filled cell is a title, unless the table is narrow.
    full = [row for row in rows if len(_names_in(row)) == width and (len(filled(row)) > 1 or len(columns) <= 2)]
    if has_header is not None:
        return full[0] if has_header and full else None
    above = [row for row in full if row.line < first.line]
    with_known_name = [row for row in above if any(name in known and not is_number(name) for name in _names_in(row))]
    headers = with_known_name or [row for row in above if not any(map(is_data, _names_in(row)))]
    if headers:
        without_gaps = [row for row in headers if all(row.cells[columns.start + 1 :])]
        return (without_gaps or headers)[-1]
    if not columns.start and width > 1 and not first.cells[0] and _is_counting(first.cells[1:]):
        return first  # what pandas writes for a frame without names
    return None


def _short_header(
    lines: list[str], above: list[Row], records: list[Row], width: int, has_header: bool | None, known: Collection[str]
) -> Row | None:
    """Return the last row `above` the records if it names each column but the first, and else None.

    R's `write.table` writes such a header, since it gives the column of row names no name.
    """
    if has_header is False or not above or len(above[-1].cells) != width - 1 or above[-1].comment:
        return None
    row = above[-1]
    is_quoted_as_by_r = all(lines[each.line - 1].startswith('"') for each in (row, records[0]))
    if is_quoted_as_by_r or set(row.cells) & set(known):
        return row
    labels = [record.cells[0] for record in records]
    is_indented = lines[row.line - 1].startswith(" ")  # as pandas writes it, with spaces
    labels_are_text = not any(map(is_data, labels))
    labels_number_rows = (
        _is_counting(labels) or _is_counting(labels, 1) or (is_indented and all(map(str.isdecimal, labels)))
    )
    is_likely = (width > 2 or is_indented) and (labels_are_text or labels_number_rows)
    return row if len(above) == 1 and (has_header or is_likely) else None


def _lines_before_data(rows: list[Row], header: Row | None, width: int) -> int:
    """Return the number of lines before the first record.

    A row of several numbers is never skipped, even above the header. Without a header, only comments and clear titles
    are: a title starts with text, and is not as wide as the table.
    """
    if header is not None:
        first = next((row for row in rows if row.line < header.line and is_numeric(row) and len(row.cells) > 1), None)
        return header.line if first is None else first.line - 1
    for row in rows:
        if not row.comment and (is_data(filled(row)[0]) or len(row.cells) == width):
            return row.line - 1
    return 0


def like_floats(records: list[Row]) -> bool:
    """Return whether the records below the first are written as pandas writes floats and integers.

    Some column then has a decimal mark or an exponent in every number, and no column has one in only some.
    """
    # A pair is a column, and whether one of its numbers is written as a float.
    pairs = {
        (j, bool({*".,eE"} & {*cell})) for row in records[1:] for j, cell in enumerate(row.cells) if is_number(cell)
    }
    no_column_is_mixed = len(pairs) == len({j for j, _ in pairs})
    return any(is_float for _, is_float in pairs) and no_column_is_mixed


def _layout_of_text(rows: list[Row], has_header: bool | None, known: Collection[str]) -> Layout:
    """Return the layout of a table with no numbers. Raise ValueError unless the user's options show that it is one."""
    if len(rows) < 2 or (has_header is None and not set(known) & set(rows[0].cells)):
        raise ValueError(f"line {rows[-1].line if rows else 1}, column 1: no row of numbers was found")
    columns = range(len(rows[0].cells))
    if has_header is False:
        names, start, records = None, 0, rows
    else:
        names, start, records = rows[0].cells, rows[0].line, rows[1:]
    return Layout(columns, names, start, titles=[], text=set(columns), records=records, starts_by_counting=False)


def find_layout(lines: list[str], delimiter: str, has_header: bool | None, known: Collection[str]) -> Layout:
    """Return the layout of the table that starts with `lines`.

    Raise ValueError if its first row mixes text and numbers, and nothing shows whether that is a header.
    """
    given = list(islice(split_rows(lines, delimiter), SAMPLE_ROWS))
    given_at_line = {row.line: row for row in given}
    rows, text = _as_numbers(given)  # `given` has the cells as written, and `rows` has text in records replaced by "1"
    numeric = [row for row in rows if is_numeric(row)] or [row for row in rows if any(map(is_number, row.cells))]
    if not numeric:
        return _layout_of_text(given, has_header, known)
    columns = _columns(rows, numeric, delimiter)
    # The first record is the first numeric row that spans the columns, and has nothing beyond them.
    first = next((row for row in numeric if row.length >= columns.stop >= len(row.cells)), numeric[0])

    header = _header(rows, first, columns, has_header, known)
    names = header and _names_in(given_at_line[header.line])
    if header is None or (header.line >= first.line and has_header):
        above = [row for row in rows if row.line < first.line]
        below = [row for row in given if row.line >= first.line]
        if short := _short_header(lines, above, below, columns.stop, has_header, known):
            header = short
            names = ["", *given_at_line[short.line].cells]

    start = _lines_before_data(rows, header, columns.stop)
    records = [row for row in given if row.line > start]
    starts_by_counting = False
    if header is None and has_header is None:
        starts_by_counting = _is_counting(first.cells) and len(first.cells) == columns.stop
        top = next(row for row in rows if row.line > start)
        if words := [j for j, cell in enumerate(top.cells) if cell and (j in text or not is_data(cell))]:
            raise ValueError(
                f"line {top.line}, column {words[0] + 1}: {records[0].cells[words[0]][:40]!r} could be a name or data;"
                " pass --header yes or no"
            )
    titles = [row.line for row in rows if row.line <= start and row is not header]
    return Layout(columns, names[columns.start :] if names else None, start, titles, text, records, starts_by_counting)
