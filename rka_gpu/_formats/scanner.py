"""The quick way through a block of regular records. Only large files import this, and with it Numba.

A compiled loop finds the cells and copies the plain numbers, one to a line, for SciPy's Matrix Market reader. That is
exact, and several times as fast as `float` or `loadtxt`, but checks nothing. All other cells are left to the caller.
"""

from __future__ import annotations

import io
from typing import Any

import numpy as np
import scipy.io

from ..backends.base import Host
from ..backends.cpu.jit import U, inlined, kernel
from .records import Records
from .source import Use

_END, _QUOTE, _SPACE, _TAB, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _E, _HASH, _PERCENT = b'\n" \t+-.09e#%'
_SKIP, _CATEGORY = int(Use.SKIP), int(Use.CATEGORY)
#: Stands among the uses for a column that has to be empty.
MARGIN = -1
#: With no more characters, and two digits of exponent, a number is in range.
_LONGEST = 100


@inlined
def _blanks(data: Any, at: int, tabs: bool) -> int:
    while data[U(at)] == _SPACE or (tabs and data[U(at)] == _TAB):
        at += 1
    return at


@inlined
def _cell(data: Any, at: int, delimiter: int) -> tuple[int, int, int]:
    """Where its content starts and stops, and where it ends; −1 for that if its quotes are amiss."""
    other = _TAB if delimiter == _SPACE else delimiter
    if data[U(at)] != _QUOTE:
        end = at
        while data[U(end)] != delimiter and data[U(end)] != _END and data[U(end)] != other:
            end += 1
        stop = end
        while stop > at and data[U(stop - 1)] == _SPACE:
            stop -= 1
        return at, stop, end
    stop = at + 1
    while stop < len(data) - 1 and (data[U(stop)] != _QUOTE or data[U(stop + 1)] == _QUOTE):
        if data[U(stop)] == _END:
            return at, at, -1
        stop += 1 + (data[U(stop)] == _QUOTE)
    closed = stop < len(data) - 1 and data[U(stop + 1)] in (delimiter, other, _END)
    return at + 1, stop, stop + 1 if closed else -1


@inlined
def _digits(data: Any, at: int, out: Any, shift: int) -> int:
    while _ZERO <= data[U(at)] <= _NINE:
        out[U(at + shift)] = data[U(at)]
        at += 1
    return at


@inlined
def _copy_number(data: Any, start: int, stop: int, mark: int, out: Any, size: int) -> int:
    """The new size of `out`; the old one unless the cell is a plain number."""
    first = start + (data[U(start)] in (_PLUS, _MINUS))
    out[U(size)] = _MINUS
    shift = size + (data[U(start)] == _MINUS) - first
    at = _digits(data, first, out, shift)
    if at < stop and data[U(at)] == mark:
        out[U(at + shift)] = _POINT
        at, first = _digits(data, at + 1, out, shift), first + 1
    if at == first or stop - start > _LONGEST:
        return size
    if at < stop and data[U(at)] | 32 == _E:
        out[U(at + shift)], out[U(at + 1 + shift)] = _E, data[U(at + 1)]
        first = at + 1 + (data[U(at + 1)] in (_PLUS, _MINUS))
        at = _digits(data, first, out, shift)
        if not 1 <= at - first <= 2:
            return size
    return at + shift if at == stop else size


@kernel
def _scan(data: Any, delimiter: int, mark: int, uses: Any, out: Any, odd: Any, rows: Any) -> tuple[int, int, int]:
    """The counts of records, of bytes in `out` and of odd cells; −1 records if some line is irregular.

    `odd` gets the place, the start and the stop of each cell that is no plain number. `rows` gets the line of each
    record, and the empty rows before it.
    """
    at = line = count = size = others = place = 0
    while at < len(data):
        j, empty, line, before = 0, True, line + 1, (size, others, place)
        at = _blanks(data, at, delimiter == _SPACE)
        if data[U(at)] in (_HASH, _PERCENT):
            return -1, 0, 0
        while True:
            start, stop, end = _cell(data, at, delimiter)
            use, empty = uses[j] if j < len(uses) else MARGIN, empty and start == stop
            if end < 0 or (use == MARGIN and start < stop):
                return -1, 0, 0
            if use > _SKIP:
                grown = size if use == _CATEGORY or start == stop else _copy_number(data, start, stop, mark, out, size)
                if grown == size:
                    odd[others, 0], odd[others, 1], odd[others, 2] = place, start, stop
                    out[U(size)], grown, others = _ZERO, size + 1, others + 1
                out[U(grown)], size, place = _END, grown + 1, place + 1
            j, at = j + 1, end if data[U(end)] == _END else _blanks(data, end + 1, delimiter == _SPACE)
            if data[U(at if delimiter == _SPACE else end)] == _END:
                break
        if empty:
            size, others, place = before
            rows[count, 1] += j > 1 or len(uses) == 1
        elif j < len(uses):
            return -1, 0, 0
        else:
            rows[count, 0], count = line, count + 1
        at += 1
    return count, size, others


def scan(text: str, first_line: int, delimiter: str, decimal: str, uses: Host) -> Records | None:
    """None if the block needs the general reader."""
    data, width, mark = text.encode(), int((uses > _SKIP).sum()), ord("," if decimal == "comma" else ".")
    out, odd = np.empty(2 * len(data) + 2, np.uint8), np.empty((len(data), 3), np.int32)
    rows = np.zeros((len(data) // 2 + 1, 2), np.int32)
    count, size, others = _scan(np.frombuffer(data, np.uint8), ord(delimiter), mark, uses, out, odd, rows)
    if count < 0:
        return None
    values = np.zeros((count, width))
    if others < values.size:
        header = b"%%%%MatrixMarket matrix array real general\n%d 1\n" % values.size
        values = scipy.io.mmread(io.BytesIO(header + out[:size].data)).reshape(count, width)
    found, (places, starts, stops) = [], odd[:others].T
    order = np.argsort(places % max(width, 1), kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(places[order] % width)) + 1) if others else ():
        spans = map(slice, starts[part].tolist(), stops[part].tolist())
        joined = b"\n".join(map(data.__getitem__, spans)).decode().replace('""', '"')
        found.append((int(places[part[0]] % width), places[part] // width, joined.split("\n")))
    return Records(values, found, first_line + rows[:count, 0].astype(int), rows[: count + 1, 1].astype(int), [])
