"""Reading text tables, as pandas, R, spreadsheets and people save them.

A line is skipped in silence only if it is empty or is the header. Titles and comments are skipped with a warning.
Any other cell that is not what its column needs is an error, with its line, its column and the option that helps.

The first lines settle the delimiter and the layout. The text is then parsed a block at a time, and is not kept. A
*record* is a row of data, and a *slot* is a column's place among the columns that are read. *Padding* is empty lines
and comments, of which a file may have only so much.
"""

from __future__ import annotations

import math
import os
import re
from collections import deque
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
from tqdm import tqdm

from .._inputs.memory import require_memory
from ..backends.base import Host
from .dialect import SAMPLE_ROWS, Dialect, Row, all_rows, find_decimal, find_delimiter, split_rows, tidy, usual_decimal
from .layout import find_layout
from .numerals import MISSING_CATEGORY, TRUTH, is_infinite, is_missing, is_number, parse, unit_sign
from .records import Records, by_columns, by_rows
from .source import Cells, Column, Request, Use, label_of
from .text import LONGEST_LINE, MOST_PADDING, Block, blocks, encoding_of, warn

#: The layout is told from the *head* of the file, which has at most this many lines, since many may be empty.
_HEAD_LINES = 50 * SAMPLE_ROWS
#: The head ends once it has this many characters, which bounds the work on a wide table.
_HEAD_CHARACTERS = 1 << 18
#: However long the lines are, the head goes on until it has this many.
_LEAST_HEAD_LINES = 6
#: The last record is looked for among this many lines.
_LAST_LINES = 50
#: The number of threads that parse blocks, which is also the number of blocks that are parsed ahead.
_THREADS = min(os.cpu_count() or 1, 4)
#: The numbers are held this many times while A is made of them.
_COPIES = 2
#: An empty line or a comment counts as this many characters towards `MOST_PADDING`, which is then 2 million lines.
_PADDING_PER_SKIPPED_LINE = 32
#: Each record allows for this many more characters of padding, which is 8 skipped lines.
_PADDING_PER_RECORD = 256
#: A warning lists this many of the lines that were skipped.
_MOST_LISTED = 10
#: The format of the progress bar.
_BAR_FORMAT = "reading {percentage:3.0f}%|{bar}| [{elapsed}]"


class _OtherDecimalMark(Exception):
    """A cell may have the decimal mark that was not guessed, so the table has to be read again."""


def _head(text: str) -> list[str]:
    """Return the first lines of `text`, from which the delimiter and the layout are told."""
    lines = text.split("\n", _HEAD_LINES)[:-1]
    size = filled = 0
    for count, line in enumerate(lines, 1):
        size += len(line)
        filled += bool(line)
        if size > _HEAD_CHARACTERS and filled >= _LEAST_HEAD_LINES:
            return lines[:count]
    return lines


class TextTable:
    """A text file as a `Source`. `known` are the names of columns that the user gave, which help to find the header."""

    def __init__(self, path: Path, dialect: Dialect, known: Collection[str]) -> None:
        self.path, self.dialect = path, dialect
        self.encoding = dialect.encoding or encoding_of(path)
        text = ""
        for block in self._blocks():
            text += block.text
            if len(text) >= _HEAD_CHARACTERS and text.count("\n") >= _LEAST_HEAD_LINES:
                break
        self._lines = lines = _head(text) or [""]
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):  # Excel's own convention
            lines[0] = ""
            dialect = dialect._replace(delimiter=dialect.delimiter or declared[1])
        self.delimiter = find_delimiter(lines, dialect)
        self.layout = layout = find_layout(lines, self.delimiter, dialect.header, known)
        #: The number of lines before the first record.
        self._start = max(layout.start, 1) if declared else layout.start
        self.named = layout.names is not None
        names = layout.names or [""] * len(layout.columns)
        margin = 0 if self.named else layout.columns.start
        self.columns = [
            Column(" ".join(name.split()), j + 1, j in layout.text, margin)
            for j, name in zip(layout.columns, names, strict=True)
        ]
        #: The decimal mark, "point" or "comma"; None while nothing has shown it.
        self.decimal = dialect.decimal

    def first_numbers(self, j: int) -> list[float]:
        """Return the numbers in the first records of column j.

        Return none for a quoted first column: R quotes row names, and calls a repeated row "1.1", which is no fraction.
        """
        records = self.layout.records
        in_file = self.layout.columns[j]  # this also counts any empty margin on the left
        lines = (self._lines[row.line - 1] for row in records)
        if in_file == 0 and any(line.startswith('"') and not line.endswith('"') for line in lines):
            return []
        cells = (cell for row in records for cell in row.cells[in_file : in_file + 1] if is_number(cell))
        return [(parse(cell, "point") or parse(cell, "comma") or 0).real for cell in cells]

    def _blocks(self) -> Iterator[Block]:
        """Yield the file's text in blocks. A byte that does not fit a guessed encoding is kept as an escape."""
        errors = "strict" if self.dialect.encoding else "backslashreplace"
        return blocks(self.path, self.encoding, errors, math.inf if self.dialect.delimiter else LONGEST_LINE)

    def _body(self) -> Iterator[Block]:
        """Yield the text in blocks, from the first record on."""
        left = self._start
        for block in self._blocks():
            *skipped, rest = block.text.split("\n", left)
            left -= len(skipped)
            if rest:
                yield block._replace(text=rest)

    def _rows(self) -> Iterator[Row]:
        """Yield all rows from the first record on."""
        lines = (line for block in self._body() for line in block.text[:-1].split("\n"))
        return all_rows(lines, self.delimiter, self._start)

    def read(self, request: Request) -> Cells:
        """Return the requested columns as numbers. Raise ValueError at a cell that the request does not allow.

        If the first records show no decimal mark, the usual one is tried. Should a later cell contradict it, the mark
        is told from the whole table, which is then read again.
        """
        numeric = [j for j, use in zip(self.layout.columns, request.uses, strict=True) if use == Use.NUMBER]
        self.decimal = self.decimal or find_decimal(self.layout.records, numeric, self.delimiter, whole=False)
        with suppress(_OtherDecimalMark):
            return self._read(request)
        self.decimal = find_decimal(self._rows(), numeric, self.delimiter, whole=True)
        return self._read(request)

    def _parsed_by_arrow(self, request: Request) -> Iterator[tuple[Block, Records | None]]:
        """Yield each block with its records, or with None if Arrow cannot parse it. Threads keep a few blocks ahead."""
        decimal = self.decimal or usual_decimal(self.delimiter)
        ahead: deque[tuple[Block, Future[Records | None]]] = deque()
        with ThreadPoolExecutor(_THREADS) as pool:
            for block in self._body():
                job = pool.submit(by_columns, block.text, self.delimiter, decimal, self.layout.columns, request.uses)
                ahead.append((block, job))
                if len(ahead) > _THREADS:
                    block, job = ahead.popleft()
                    yield block, job.result()
            yield from ((block, job.result()) for block, job in ahead)

    def _records(self, request: Request, used: list[int]) -> Iterator[tuple[Block, Records]]:
        """Yield each block with its records, numbered by their lines in the file.

        Raise ValueError if empty lines and comments are out of all proportion to the records.
        """
        columns, line, padding = self.layout.columns, self._start, 0
        for block, found in self._parsed_by_arrow(request):
            if found is None:
                found = by_rows(block.text, line, self.delimiter, columns, [columns[j] for j in used])
            else:
                found = found._replace(lines=line + found.lines, last_line=line + found.last_line)
            count = len(found.lines)
            skipped = found.last_line - line - count
            padding += max(_PADDING_PER_SKIPPED_LINE * skipped, 0 if count else len(block.text))
            padding -= _PADDING_PER_RECORD * count
            line = found.last_line
            if padding > MOST_PADDING:
                raise ValueError(f"line {line:,}: nearly all lines up to here are empty or comments; remove them")
            yield block, found

    def _read(self, request: Request) -> Cells:
        """Read the table once, with the current decimal mark."""
        used = [j for j, use in enumerate(request.uses) if use != Use.SKIP]
        levels: dict[int, dict[str, int]] = {j: {} for j in used if request.uses[j] == Use.CATEGORY}
        parts, empty_runs = [], []
        count = held_bytes = 0
        last_line = self._start  # of the latest record
        last_block = ""  # the text of the latest block that has a record
        skipped_lines = list(self.layout.titles)
        skipped_count = len(skipped_lines)
        with tqdm(total=1.0, bar_format=_BAR_FORMAT, delay=1, leave=False, disable=None) as bar:
            for block, found in self._records(request, used):
                parts.append(self._to_numbers(found, request, used, levels, first=not count))
                held_bytes += parts[-1].nbytes

                before = np.flatnonzero(found.empties)  # the block's records before each run of empty rows
                lines = np.append(last_line, found.lines)
                # Each run is noted as (the records before it, its length, its first line).
                empty_runs.append(np.column_stack([count + before, found.empties[before], lines[before] + 1]))
                count += len(found.lines)
                last_line = lines[-1]
                if len(found.lines):
                    last_block = block.text
                skipped_lines = (skipped_lines + found.comments)[:_MOST_LISTED]
                skipped_count += len(found.comments)

                # Extrapolate to the whole file after 1, 2, 4, … blocks, and after every 64th.
                if len(parts).bit_count() == 1 or len(parts) % 64 == 0:
                    still_needed = _COPIES * held_bytes / block.share - held_bytes
                    require_memory(still_needed, "this table, to judge by its start,")
                bar.update(block.share - bar.n)
        if not count:
            raise ValueError(f"line {self._start + 1}, column 1: no row of numbers was found")
        if self.encoding == "cp1252" and not self.dialect.encoding:
            warn(self.path, "it is not UTF-8, so it is read as cp1252; if names look wrong, pass --encoding")
        if skipped_lines:
            listed = ", ".join(map(str, skipped_lines))
            if skipped_count > _MOST_LISTED:
                listed += f" and {skipped_count - _MOST_LISTED} more"
            warn(self.path, f"skipped as a title or comment: line {listed}")
        level_names = {j: list(codes) for j, codes in levels.items()}
        return Cells(np.concatenate(parts), level_names, np.concatenate(empty_runs), self._last_record(last_block))

    def _last_record(self, text: str) -> tuple[str, ...]:
        """Return the cells of the last row of `text` that is neither empty nor a comment."""
        rows = [row for row in split_rows(text.split("\n")[-_LAST_LINES:], self.delimiter) if not row.comment]
        return tuple(rows[-1].cells) if rows else ()

    def _number(self, cell: str, request: Request) -> float | complex | None:
        """Return the value of a cell in a numeric column, or None if the request does not allow the cell.

        Raise `_OtherDecimalMark` if the decimal mark is only a guess, and the cell casts doubt on it.
        """
        decimal = self.decimal or usual_decimal(self.delimiter)
        value = TRUTH.get(cell, parse(cell, decimal))
        other_mark = "." if decimal == "comma" else ","
        if not self.decimal and (value is None or other_mark in cell) and is_number(cell):
            raise _OtherDecimalMark
        if value is None and request.drop_missing and is_missing(cell):
            return math.nan
        if value is None and request.takes_infinity and is_infinite(cell):
            return float(cell)
        return value

    def _to_numbers(
        self, found: Records, request: Request, used: list[int], levels: dict[int, dict[str, int]], first: bool
    ) -> Host:
        """Return the values of a block's records, with the unparsed cells filled in.

        `levels` has the code of each level of each categorical column, and gains those that are new. `first` says that
        no record came before this block. Raise ValueError at the first cell that the request does not allow.
        """

        def convert(j: int, cell: str) -> float | complex | None:
            if request.uses[j] == Use.NUMBER:
                return self._number(cell, request)
            if request.uses[j] == Use.LABEL:
                value = parse(cell, "point")
                return label_of(cell) if value is None else value.real
            if cell in MISSING_CATEGORY:
                return math.nan if request.drop_missing else None
            return levels[j].setdefault(cell, len(levels[j]))

        values, faults = found.values, []
        for slot, rows, cells in found.unparsed:
            value_of = {cell: convert(used[slot], tidy(cell)) for cell in dict.fromkeys(cells)}
            numbers = list(map(value_of.__getitem__, cells))
            if None in value_of.values():
                at = numbers.index(None)
                faults.append((rows[at], used[slot], tidy(cells[at])))
            elif numbers:
                column = np.array(numbers)
                values = values.astype(np.result_type(values, column), copy=False)  # a cell may be complex
                values[rows, slot] = column
        if faults:
            row, j, cell = min(faults)
            cause = self._cause(cell, j, request)
            if first and row == 0 and not self.named:
                cause += "; if this line holds names, pass --header yes"
            raise ValueError(f"line {found.lines[row]}, column {self.columns[j].position}: {cause}")
        return values

    def _cause(self, cell: str, j: int, request: Request) -> str:
        """Return the message that says why a cell of column j cannot be read, and what to do about it."""
        column = self.columns[j]
        cause = f"{cell[:40]!r} is not a finite number"
        if is_missing(cell):
            return (f"{cell!r} marks a gap" if cell else "the cell is empty") + request.advice_on_missing(j, column)
        if sign := unit_sign(cell):
            return f"{cause}, because of its {sign!r} sign; save {column.title!r} as plain numbers"
        if is_number(cell):
            return f"{cause} with a decimal {self.decimal}, as the rest of {column.title!r} is read; check --decimal"
        if is_infinite(cell):
            return f"{cause}, and {column.title!r} needs one"
        return cause + request.advice_on_text(j, column)
