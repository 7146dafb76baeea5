"""Writing x as .npy, .mtx or .csv, with every digit; and reading it again, by name."""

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

SUFFIXES = (".npy", ".mtx", ".csv")
#: What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(r"\s*([=+\-@\t\r]|[$(.]?\d|(true|false)\s*$)", re.IGNORECASE)


def _label(name: str) -> str:
    return "'" + name if _NOT_TEXT.match(name) else name


def _csv(x: Host, names: list[str] | None) -> bytes:
    rows = [[str(value).strip("()") for value in row] for row in x.tolist()]
    if names:
        header = ["coefficient"] if x.shape[1] == 1 else [f"coefficient {c + 1}" for c in range(x.shape[1])]
        labels = map(_label, names)
        rows = [["name", *header], *([label, *row] for label, row in zip(labels, rows, strict=True))]
    text = io.StringIO()
    plain = csv.writer(text, lineterminator="\n")
    quoted = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    for row in rows:  # a spreadsheet set to another separator must not split a name and find a formula
        (quoted if re.search(r"[;\t\r]", row[0]) else plain).writerow(row)
    # Spreadsheets take UTF-8 for a legacy code page unless it has a byte-order mark.
    return text.getvalue().encode("ascii" if text.getvalue().isascii() else "utf-8-sig")


def write(path: Path, x: Host, names: list[str] | None) -> None:
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".npy":
            np.save(file, x)
        elif suffix == ".csv":
            file.write(_csv(x.reshape(len(x), -1), names))
        else:
            from scipy.io import mmwrite

            mmwrite(file, x.reshape(len(x), -1), symmetry="general")


def _ordered(x: Host, theirs: list[str] | None, ours: list[str] | None) -> Host:
    if theirs is None or ours is None or theirs == ours:
        return x
    place = {name: j for j, name in enumerate(theirs)}
    if odd := sorted(place.keys() ^ set(ours)):
        raise ValueError(f"it is for other columns than A's: only one of the two has {odd[0]!r}")
    return x[[place[name] for name in ours]]


def read(path: Path, names: list[str] | None) -> Host | None:
    """The x of a CSV file with names, or of a saved `--json` report, in the order of `names`. None for other files."""
    start = first_bytes(path, 32).removeprefix(b"\xef\xbb\xbf")
    if start.startswith(b'{"version": 1,'):
        report = json.loads(path.read_bytes())
        x = np.array(report["x"], float)
        pairs = x.ndim > 1 + np.ndim(report["residual_norm"])
        return _ordered(x[..., 0] + 1j * x[..., 1] if pairs else x, report["names"], names)
    if not start.startswith(b"name,coefficient"):
        return None
    with open(path, encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.reader(file) if row][1:]
    x = np.array([[complex(cell) for cell in row[1:]] for row in rows])
    x = x if x.imag.any() else x.real
    return _ordered(x[:, 0] if x.shape[1] == 1 else x, [row[0] for row in rows], names and list(map(_label, names)))
