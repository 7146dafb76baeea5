"""Text tables, as pandas, R, spreadsheets and people save them.

A line is skipped in silence only if it is empty or is the header. Titles and comments are skipped with a warning.
Any other cell that is not what its column needs is an error, with its line, its column and the option that helps.
"""

from __future__ import annotations

import math
import os
import re
from collections import deque
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from .._inputs.memory import require_memory
from ..backends.base import Host
from .dialect import SAMPLE_ROWS, Dialect, Row, all_rows, find_decimal, find_delimiter, split_rows, tidy, usual_decimal
from .layout import find_layout
from .numerals import NO_CATEGORY, TRUTH, is_infinite, is_missing, is_number, parse, unit_sign
from .records import Records, by_columns, by_rows
from .source import Cells, Column, Request, Use, label_of
from .text import LONGEST_LINE, MOST_PADDING, Block, blocks, encoding_of, warn

#: The first lines, from which the layout is told: at most this many, and few more than fill these characters.
_HEAD_LINES, _HEAD_CHARACTERS = 50 * SAMPLE_ROWS, 1 << 18
#: The last record is looked for among this many lines.
_LAST_LINES = 50
_THREADS = min(os.cpu_count() or 1, 4)
#: The numbers are held this many times while A is made of them.
_COPIES = 2
#: An empty line or a comment counts as this many characters of padding, and each record allows for the second number.
_SKIPPED_LINE, _PADDING_A_RECORD = 32, 256


class _OtherMark(Exception):
    """A cell has the decimal mark that was not guessed."""


def _head(text: str) -> list[str]:
    lines, size, filled = text.split("\n", _HEAD_LINES)[:-1], 0, 0
    for count, line in enumerate(lines, 1):
        size, filled = size + len(line), filled + bool(line)
        if size > _HEAD_CHARACTERS and filled > 5:
            return lines[:count]
    return lines


class TextTable:
    """`known` are names that the header should have."""

    def __init__(self, path: Path, dialect: Dialect, known: Collection[str]) -> None:
        self.path, self.dialect = path, dialect
        self.encoding = dialect.encoding or encoding_of(path)
        source, text = self._blocks(), ""
        while (len(text) < _HEAD_CHARACTERS or len(text.split("\n", 6)) < 7) and (block := next(source, None)):
            text += block.text
        lines = _head(text) or [""]
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):  # Excel's own convention
            lines[0], dialect = "", dialect._replace(delimiter=dialect.delimiter or declared[1])
        self.delimiter = find_delimiter(lines, dialect)
        self.layout = layout = find_layout(lines, self.delimiter, dialect.header, known)
        self._start, self.named = max(layout.start, bool(declared)), layout.names is not None
        names = layout.names or [""] * len(layout.columns)
        margin, self._lines = layout.columns.start * (not self.named), lines
        self.columns = [
            Column(" ".join(name.split()), j + 1, j in layout.text, margin)
            for j, name in zip(layout.columns, names, strict=True)
        ]
        #: None while nothing has shown it.
        self.decimal = dialect.decimal

    def first_numbers(self, j: int) -> list[float]:
        """R quotes row names, and calls a repeated row "1.1", so those do not count."""
        records, j = self.layout.records, self.layout.columns[j]
        lines = (self._lines[row.line - 1] for row in records)
        if not j and any(line.startswith('"') and not line.endswith('"') for line in lines):
            return []
        cells = (cell for row in records for cell in row.cells[j : j + 1] if is_number(cell))
        return [(parse(cell, "point") or parse(cell, "comma") or 0).real for cell in cells]

    def _blocks(self) -> Iterator[Block]:
        """Unless the user named the encoding, a byte that does not fit it is shown by its number, and so is kept."""
        errors = "strict" if self.dialect.encoding else "backslashreplace"
        return blocks(self.path, self.encoding, errors, math.inf if self.dialect.delimiter else LONGEST_LINE)

    def _body(self) -> Iterator[Block]:
        """Blocks from the first record on."""
        left = self._start
        for block in self._blocks():
            *skipped, rest = block.text.split("\n", left)
            left -= len(skipped)
            if rest:
                yield block._replace(text=rest)

    def _rows(self) -> Iterator[Row]:
        lines = (line for block in self._body() for line in block.text[:-1].split("\n"))
        return all_rows(lines, self.delimiter, self._start)

    def read(self, request: Request) -> Cells:
        numeric = [j for j, use in zip(self.layout.columns, request.uses, strict=True) if use == Use.NUMBER]
        self.decimal = self.decimal or find_decimal(self.layout.records, numeric, self.delimiter, whole=False)
        with suppress(_OtherMark):
            return self._read(request)
        self.decimal = find_decimal(self._rows(), numeric, self.delimiter, whole=True)
        return self._read(request)

    def _regular(self, request: Request) -> Iterator[tuple[Block, Records | None]]:
        """Each block, with its records if it is regular. Threads keep a few blocks ahead."""
        decimal, ahead = self.decimal or usual_decimal(self.delimiter), deque[Any]()
        with ThreadPoolExecutor(_THREADS) as pool:
            for block in self._body():
                job = pool.submit(by_columns, block.text, self.delimiter, decimal, self.layout.columns, request.uses)
                ahead.append((block, job))
                if len(ahead) > _THREADS:
                    yield ahead[0][0], ahead.popleft()[1].result()
            yield from ((block, job.result()) for block, job in ahead)

    def _records(self, request: Request, used: list[int]) -> Iterator[tuple[Block, Records]]:
        columns, line, padding = self.layout.columns, self._start, 0
        for block, found in self._regular(request):
            if found is None:
                found = by_rows(block.text, line, self.delimiter, columns, [columns[j] for j in used])
            else:
                found = found._replace(lines=line + found.lines, last_line=line + found.last_line)
            skipped = found.last_line - line - len(found.lines)
            padding += max(_SKIPPED_LINE * skipped, len(block.text) * (not len(found.lines)))
            padding, line = padding - _PADDING_A_RECORD * len(found.lines), found.last_line
            if padding > MOST_PADDING:
                raise ValueError(f"line {line:,}: nearly all lines up to here are empty or comments; remove them")
            yield block, found

    def _read(self, request: Request) -> Cells:
        used = [j for j, use in enumerate(request.uses) if use]
        levels: dict[int, dict[str, int]] = {j: {} for j in used if request.uses[j] == Use.CATEGORY}
        parts, gaps, skipped = [], [], list(self.layout.titles)
        count, last_line, held, skips = 0, self._start, 0, len(skipped)
        last, layout = "", "reading {percentage:3.0f}%|{bar}| [{elapsed}]"
        with tqdm(total=1.0, bar_format=layout, delay=1, leave=False, disable=None) as bar:
            for block, found in self._records(request, used):
                parts.append(self._converted(found, request, used, levels, first=not count))
                before, lines = np.flatnonzero(found.empties), np.append(last_line, found.lines)
                gaps.append(np.column_stack([count + before, found.empties[before], lines[before] + 1]))
                count, last_line, held = count + len(found.lines), lines[-1], held + parts[-1].nbytes
                skipped, skips = (skipped + found.comments)[:10], skips + len(found.comments)
                if len(parts) & (len(parts) - 1) == 0 or len(parts) % 64 == 0:
                    require_memory(_COPIES * held / block.share - held, "this table, to judge by its start,")
                last = block.text if len(found.lines) else last
                bar.update(block.share - bar.n)
        if not count:
            raise ValueError(f"line {self._start + 1}, column 1: no row of numbers was found")
        if self.encoding == "cp1252" and not self.dialect.encoding:
            warn(self.path, "it is not UTF-8, so it is read as cp1252; if names look wrong, pass --encoding")
        if skipped:
            listed = ", ".join(map(str, skipped)) + f" and {skips - 10} more" * (skips > 10)
            warn(self.path, f"skipped as a title or comment: line {listed}")
        ending = [row.cells for row in split_rows(last.split("\n")[-_LAST_LINES:], self.delimiter) if not row.comment]
        named = {j: list(names) for j, names in levels.items()}
        return Cells(np.concatenate(parts), named, np.concatenate(gaps), tuple(ending[-1]) if ending else ())

    def _number(self, cell: str, request: Request) -> float | complex | None:
        decimal = self.decimal or usual_decimal(self.delimiter)
        value = TRUTH.get(cell, parse(cell, decimal))
        if not self.decimal and (value is None or ("." if decimal == "comma" else ",") in cell) and is_number(cell):
            raise _OtherMark
        if value is None and request.drop_missing and is_missing(cell):
            return math.nan
        return float(cell) if value is None and request.takes_infinity and is_infinite(cell) else value

    def _converted(
        self, found: Records, request: Request, used: list[int], levels: dict[int, dict[str, int]], first: bool
    ) -> Host:
        def convert(j: int, cell: str) -> float | complex | None:
            if request.uses[j] == Use.NUMBER:
                return self._number(cell, request)
            if request.uses[j] == Use.LABEL:
                return label_of(cell) if (value := parse(cell, "point")) is None else value.real
            if cell in NO_CATEGORY:
                return math.nan if request.drop_missing else None
            return levels[j].setdefault(cell, len(levels[j]))

        values, faults = found.values, []
        for slot, rows, cells in found.cells:
            known = {cell: convert(used[slot], tidy(cell)) for cell in dict.fromkeys(cells)}
            numbers = list(map(known.__getitem__, cells))
            if None in known.values():
                faults.append((rows[at := numbers.index(None)], used[slot], tidy(cells[at])))
            elif numbers:
                column = np.array(numbers)
                values = values.astype(np.result_type(values, column), copy=False)
                values[rows, slot] = column
        if faults:
            row, j, cell = min(faults)
            cause = self._cause(cell, j, request)
            if first and row == 0 and not self.named:
                cause += "; if this line holds names, pass --header yes"
            raise ValueError(f"line {found.lines[row]}, column {self.columns[j].position}: {cause}")
        return values

    def _cause(self, cell: str, j: int, request: Request) -> str:
        column, cause = self.columns[j], f"{cell[:40]!r} is not a finite number"
        if is_missing(cell):
            return (f"{cell!r} marks a gap" if cell else "the cell is empty") + request.missing(j, column)
        if sign := unit_sign(cell):
            return f"{cause}, because of its {sign!r} sign; save {column.title!r} as plain numbers"
        if is_number(cell):
            return f"{cause} with a decimal {self.decimal}, as the rest of {column.title!r} is read; check --decimal"
        return (
            f"{cause}, and {column.title!r} needs one" if is_infinite(cell) else cause + request.not_numeric(j, column)
        )
