"""Writing x as .npy, .mtx or .csv, with every digit."""

from __future__ import annotations

import csv
import io
import re
from pathlib import Path

import numpy as np

from ..backends.base import Host
from .files import replacing

SUFFIXES = (".npy", ".mtx", ".csv")
#: What a spreadsheet would run as a formula, or turn into a number, a date or a truth value.
_NOT_TEXT = re.compile(r"\s*([=+\-@\t\r]|[$(.]?\d|(true|false)\s*$)", re.IGNORECASE)


def _csv(x: Host, names: list[str] | None) -> bytes:
    rows = [[str(value).strip("()") for value in row] for row in x.tolist()]
    if names:
        header = ["coefficient"] if x.shape[1] == 1 else [f"coefficient {c + 1}" for c in range(x.shape[1])]
        labels = ["'" + name if _NOT_TEXT.match(name) else name for name in names]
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
