"""The quick way through a block of regular records. Only large files import this, and with it Numba.

A compiled loop finds the cells and converts the plain numbers, to the very doubles that `float` gives. All other cells
are left to the caller. NumPy's `loadtxt` takes five times as long as pandas, which is no dependency.
"""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from ..backends.base import Host
from ..backends.cpu.jit import U, inlined, kernel
from .records import Records
from .source import Use

_END, _QUOTE, _SPACE, _TAB, _PLUS, _MINUS, _ZERO, _NINE, _E, _HASH, _PERCENT = b'\n" \t+-09e#%'
_SKIP, _CATEGORY = int(Use.SKIP), int(Use.CATEGORY)
#: Stands among the uses for a column that has to be empty.
MARGIN = -1
#: Powers of ten up to this one and down to its reciprocal, each as the sum of two doubles.
_REACH = 250
_POWERS = np.array(
    [(float(p), float(p - Fraction(float(p)))) for p in (Fraction(10) ** e for e in range(-_REACH, _REACH + 1))]
)
#: A whole number below the first has room for one more digit, and one below the second is a double.
_ROOMY, _EXACT = np.uint64(10**18), np.uint64(2**53)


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
def _digits(data: Any, at: int, whole: Any) -> tuple[int, Any, int]:
    """Appends the digits from there to a whole number. Returns their end, that number, and how many found no room."""
    lost = 0
    while _ZERO <= data[U(at)] <= _NINE:
        if whole < _ROOMY:
            whole = whole * U(10) + U(data[U(at)] - _ZERO)
        else:
            lost += 1
        at += 1
    return at, whole, lost


@inlined
def _halves(value: float) -> tuple[float, float]:
    spread = 134_217_729.0 * value
    high = spread - (spread - value)
    return high, value - high


@inlined
def _scaled(whole: Any, exponent: int, cut: bool) -> float:
    """whole · 10^exponent, by Dekker's exact product. NaN if its error could change the rounding."""
    if abs(exponent) > _REACH:
        return np.nan
    if whole < _EXACT and -22 <= exponent <= 0:  # two exact doubles, and one rounding
        return np.int64(whole) / _POWERS[U(_REACH - exponent), 0]
    high = np.float64(whole)
    low, power, rest = np.int64(whole - U(high)), _POWERS[U(exponent + _REACH), 0], _POWERS[U(exponent + _REACH), 1]
    (a, b), (c, d), product = _halves(high), _halves(power), high * power
    tail = ((a * c - product) + a * d + b * c) + b * d + (high * rest + low * power)
    doubt = product * (2e-18 if cut else 1e-29)
    return product + tail if product + (tail - doubt) == product + (tail + doubt) else np.nan


@inlined
def _signed(first: int) -> bool:
    return (first == _PLUS) | (first == _MINUS)


@inlined
def _number(data: Any, start: int, mark: int) -> tuple[float, int]:
    """The plain number that starts there, or NaN; and its end."""
    first = start + _signed(data[U(start)])
    at, whole, lost = _digits(data, first, U(0))
    exponent = lost
    if data[U(at)] == mark:
        stop, whole, beyond = _digits(data, at + 1, whole)
        at, first, lost, exponent = stop, first + 1, lost + beyond, exponent - (stop - at - 1 - beyond)
    if at == first:
        return np.nan, at
    if data[U(at)] | 32 == _E:
        first = at + 1 + _signed(data[U(at + 1)])
        at, power, _ = _digits(data, first, U(0))
        if not 1 <= at - first <= 4:
            return np.nan, at
        exponent += -np.int64(power) if data[U(first - 1)] == _MINUS else np.int64(power)
    return _scaled(whole, exponent, lost > 0) * (1 - 2 * (data[U(start)] == _MINUS)), at


@kernel
def _scan(data: Any, delimiter: int, mark: int, uses: Any, out: Any, odd: Any, rows: Any) -> tuple[int, int, int]:
    """The counts of records, of lines and of odd cells; −1 records if some line is irregular.

    `odd` gets the place in `out`, the start and the stop of each cell that is no plain number. `rows` gets the line of
    each record, and the empty rows before it.
    """
    at = line = count = others = place = rows[0, 1] = 0
    while at < len(data):
        j, empty, line, before = 0, True, line + 1, (others, place)
        at = _blanks(data, at, delimiter == _SPACE)
        if data[U(at)] in (_HASH, _PERCENT):
            return -1, 0, 0
        while True:
            use, start, end = uses[U(j)] if j < len(uses) else MARGIN, at, at
            value, stop = np.nan, at
            if use > _SKIP and use != _CATEGORY:
                value, stop = _number(data, at + (data[U(at)] == _QUOTE), mark)
                end = stop
            if end == at or data[U(at)] == _QUOTE or (data[U(end)] != delimiter and data[U(end)] != _END):
                parsed = stop
                start, stop, end = _cell(data, at, delimiter)
                value = value if stop == parsed else np.nan
            if end < 0 or (use == MARGIN and start < stop):
                return -1, 0, 0
            if use > _SKIP:
                if np.isnan(value):
                    odd[others, 0], odd[others, 1], odd[others, 2], others = place, start, stop, others + 1
                out[U(place)], place = value, place + 1
            j, empty = j + 1, empty and start == stop
            at = end if data[U(end)] == _END else _blanks(data, end + 1, delimiter == _SPACE)
            if data[U(at if delimiter == _SPACE else end)] == _END:
                break
        if empty:
            others, place = before
            rows[count, 1] += j > 1 or len(uses) == 1
        elif j < len(uses):
            return -1, 0, 0
        else:
            rows[count, 0], rows[count + 1, 1], count = line, 0, count + 1
        at += 1
    return count, line, others


def scan(text: str, delimiter: str, decimal: str, uses: Host) -> Records | None:
    """With lines counted from the block's start. None if it needs the general reader."""
    data, width, mark = text.encode(), int((uses > _SKIP).sum()), "," if decimal == "comma" else "."
    out, odd, rows = np.empty(len(data)), np.empty((len(data), 3), np.int32), np.empty((len(data) // 2 + 1, 2), int)
    marks = ord(delimiter), -1 if mark == delimiter else ord(mark)
    count, lines, others = _scan(np.frombuffer(data, np.uint8), *marks, uses, out, odd, rows)
    if count < 0:
        return None
    found, (places, starts, stops) = [], odd[:others].T
    order = np.argsort(places % max(width, 1), kind="stable")
    for part in np.split(order, np.flatnonzero(np.diff(places[order] % width)) + 1) if others else ():
        spans = map(slice, starts[part].tolist(), stops[part].tolist())
        joined = b"\n".join(map(data.__getitem__, spans)).decode().replace('""', '"')
        found.append((int(places[part[0]] % width), places[part] // width, joined.split("\n")))
    values = out[: count * width].reshape(count, width).copy()
    return Records(values, found, rows[:count, 0], rows[: count + 1, 1], [], lines)
