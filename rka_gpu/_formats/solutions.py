"""Writing x as .npy, .mtx or .csv, with every digit; and reading an earlier x, matched by its names."""

from __future__ import annotations

import csv
import io
import json
import re
from pathlib import Path

import numpy as np

from ..backends.base import Host
from .files import replacing
from .text import first_bytes

#: The formats in which x can be written.
SUFFIXES = (".npy", ".mtx", ".csv")
#: The start of a name that a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(r"\s*([=+\-@\t\r]|[$(.]?\d|(true|false)\s*$)", re.IGNORECASE)


def _escaped(name: str) -> str:
    """Return the name, with a leading apostrophe if a spreadsheet would not take it as text."""
    return "'" + name if _NOT_TEXT.match(name) else name


def _csv(x: Host, names: list[str] | None) -> bytes:
    """Return an (n, k) x as a CSV file. With `names`, it has a header and a first column of names."""
    rows = [[str(value).strip("()") for value in row] for row in x.tolist()]
    if names:
        header = ["coefficient"] if x.shape[1] == 1 else [f"coefficient {c + 1}" for c in range(x.shape[1])]
        labels = map(_escaped, names)
        rows = [["name", *header], *([label, *row] for label, row in zip(labels, rows, strict=True))]
    text = io.StringIO()
    plain = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in rows:  # a spreadsheet set to another separator must not split a name and find a formula
        writer = quoted if re.search(r"[;\t\r]", row[0]) else plain
        writer.writerow(row)
    # Spreadsheets take UTF-8 for a legacy code page unless it has a byte-order mark.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def write(path: Path, x: Host, names: list[str] | None) -> None:
    """Write x atomically, in the format that the suffix of `path` names. Only a CSV file keeps the `names`."""
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".npy":
            np.save(file, x)
        elif suffix == ".csv":
            file.write(_csv(x.reshape(len(x), -1), names))
        else:
            from scipy.io import mmwrite

            mmwrite(file, x.reshape(len(x), -1), symmetry="general")


def _reordered(x: Host, stored: list[str] | None, wanted: list[str] | None) -> Host:
    """Return x, whose rows have the `stored` names, in the order of the `wanted` names. Without both, return x."""
    if stored is None or wanted is None or stored == wanted:
        return x
    place = {name: j for j, name in enumerate(stored)}
    if unmatched := sorted(place.keys() ^ set(wanted)):
        raise ValueError(f"it is for other columns than A's: only one of the two has {unmatched[0]!r}")
    return x[[place[name] for name in wanted]]


def read(path: Path, names: list[str] | None) -> Host | None:
    """Return the x of a CSV file with names, or of a saved `--json` report, in the order of `names`.

    Return None for any other file.
    """
    start = first_bytes(path, 32).removeprefix(b"\xef\xbb\xbf")
    if start.startswith(b'{"version": 1,'):
        report = json.loads(path.read_bytes())
        x = np.array(report["x"], float)
        if x.ndim > 1 + np.ndim(report["residual_norm"]):  # the extra axis holds real and imaginary parts
            x = x[..., 0] + 1j * x[..., 1]
        return _reordered(x, report["names"], names)
    if not start.startswith(b"name,coefficient"):
        return None
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.reader(file) if row][1:]
    x = np.array([[complex(cell) for cell in row[1:]] for row in rows])
    x = x if x.imag.any() else x.real
    x = x[:, 0] if x.shape[1] == 1 else x
    as_written = names and list(map(_escaped, names))
    return _reordered(x, [row[0] for row in rows], as_written)
