"""A table of any format: which of its columns are the target, the predictors and the index."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..backends.base import Host
from . import index as indexes
from .arrow import ArrowTable
from .categories import gaps_among_codes, look_alikes
from .delimited import TextTable
from .dialect import SPACE, Dialect
from .layout import like_floats
from .source import Column, Request, Source, Use
from .text import reading, warn

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?", re.I)
#: A warning names this many groups of levels.
_MOST_NAMED = 5


class Selection(NamedTuple):
    """Columns by name, or by number from 1. An entry may be a list with commas."""

    target: str | None = None
    columns: Sequence[str] = ()
    drop: Sequence[str] = ()
    categorical: Sequence[str] = ()

    def words(self) -> set[str]:
        entries = [*self.columns, *self.drop, *self.categorical, *[self.target or ""]]
        return {word for entry in entries for word in (entry, *entry.split(",")) if word}


class Table(NamedTuple):
    values: Host  # (m, the columns that were read); NaN where one is missing
    predictors: dict[int, str]  # their places in `values`, and their names
    levels: dict[int, list[str]]  # by place
    target: int | None
    labels: Host | None  # the index
    gaps: Host  # see `Cells`
    named: bool
    decimal_comma: bool
    #: Whether its first row is 0, 1, …, like the names that pandas makes up; and whether the rest is like its too.
    counting: bool
    like_pandas: bool


def _matches(columns: list[Column], word: str) -> list[int]:
    found = [j for j, column in enumerate(columns) if column.title == word]
    found = found or [j for j, column in enumerate(columns) if column.title.casefold() == word.strip().casefold()]
    return found or [j for j, column in enumerate(columns) if word.strip() == str(column.position)]


def _find(columns: list[Column], option: str, entries: Sequence[str]) -> list[int]:
    found = []
    for entry in entries:
        for word in [entry] if option == "--target" or _matches(columns, entry) else entry.split(","):
            if len(matches := _matches(columns, word)) != 1:
                titles = ", ".join(column.title for column in columns[:100]) + ", …" * (len(columns) > 100)
                raise ValueError(
                    f"{'several columns are' if matches else 'no column is'} called {word!r}; give {option} a name or"
                    f" number among: {titles}" + "; or --header yes, if line 1 holds names" * (not columns[-1].name)
                )
            found += matches
    return list(dict.fromkeys(found))


def _choose(
    source: Source, selection: Selection, role: str
) -> tuple[int | None, list[int], list[int], list[int], set[int]]:
    """The target, the predictors, the categories and the index; and the columns that the user asked for."""
    columns = source.columns
    target = None if selection.target is None else _find(columns, "--target", [selection.target])[0]
    chosen, dropped, categories = (
        _find(columns, f"--{option}", getattr(selection, option)) for option in ("columns", "drop", "categorical")
    )
    if target in (*dropped, *categories):
        raise ValueError(f"{columns[target or 0].title!r} is the target, so it cannot be dropped or be categorical")
    asked, left_out = {*chosen, *categories}, {target, *dropped}
    index = [j for j in indexes.before_reading(source, role == "A") if j not in asked | left_out]
    candidates = dict.fromkeys(chosen + categories) if chosen else range(len(columns))
    return target, [j for j in candidates if j not in left_out and j not in index], categories, index, asked


def _check_levels(path: Path, column: Column, levels: list[str], codes: Host, drop_missing: bool) -> None:
    """With `drop_missing`, a full stop among numeric codes becomes NaN. "None" or "-" may well be a level."""
    for code in gaps_among_codes(levels):
        if levels[code] == "." and drop_missing:
            codes[codes == code] = np.nan
        else:
            remedy = "pass --drop-missing" if levels[code] == "." else "write NA there and pass --drop-missing"
            warn(path, f"{levels[code]!r} is a level of {column.title!r}; if it marks a gap, {remedy}")
    if groups := look_alikes(levels):
        named = "; ".join(" and ".join(map(repr, group)) for group in groups[:_MOST_NAMED])
        warn(
            path,
            f"{column.title!r} has levels that look alike, and are fitted apart: {named}"
            + "; …" * (len(groups) > _MOST_NAMED),
        )


def read_table(
    path: Path, kind: str, dialect: Dialect, role: str, selection: Selection, *, drop_missing: bool, paired: bool
) -> Table:
    """If its rows are to be `paired` with another file's, its index is read too."""
    with reading(path):
        source = TextTable(path, dialect, selection.words()) if kind == "text" else ArrowTable(path, kind)
        columns, (target, predictors, categories, index, asked) = source.columns, _choose(source, selection, role)
        uses = dict.fromkeys(predictors + ([] if target is None else [target]), Use.NUMBER)
        uses |= {j: Use.CATEGORY for j in categories if j in uses} | dict.fromkeys(index[:paired], Use.LABEL)
        optional = set(predictors if role == "A" else ())
        cells = source.read(Request([uses.get(j, Use.SKIP) for j in range(len(columns))], optional, role, drop_missing))
    place, nameless = {j: slot for slot, j in enumerate(sorted(uses))}, indexes.without_name(source)
    for j in [j for j in predictors if j not in asked and len(predictors) > 1]:
        column, values = columns[j], cells.values[:, place[j]]
        usual = indexes.has_usual_name(column) and indexes.all_differ(values)
        if usual and (
            role != "A" or (indexes.numbers_rows(column, values) and not indexes.is_coordinate(column, columns))
        ):
            predictors.remove(j)
            index.append(j)
        elif column.name in ("X", "V1") and j <= len(index) and indexes.numbers_rows(column, values):
            warn(path, f"{column.name!r} numbers the rows, and is fitted; if it is an index, pass --drop {column.name}")
        elif usual or j in nameless:
            warn(path, f"{column.title!r} is fitted; if it is an index, pass --drop {column.argument}")
    for j, levels in cells.levels.items():
        _check_levels(path, columns[j], levels, cells.values[:, place[j]], drop_missing)
    if (total := next(filter(_TOTAL.fullmatch, cells.last), None)) and not np.isnan(cells.values[-1]).any():
        warn(path, f"its last row is labelled {total!r}, and is fitted like any other; if it is a sum, delete it")
    if index and not selection.columns:
        titles = ", ".join(repr(columns[j].title) for j in index)
        warn(path, f"skipped as an index: {titles}" + "; to fit it, list it in --columns" * (role == "A"))
    text = source if isinstance(source, TextTable) else None
    counting, floats = bool(text and text.layout.counting), bool(text and like_floats(text.layout.records))
    if counting and (len(columns) > 2 or (len(columns) == 2 and floats)):
        warn(path, "its first row, 0, 1, …, is read as data; if those are names, pass --header yes")
    return Table(
        cells.values, {place[j]: columns[j].title for j in predictors},
        {place[j]: names for j, names in cells.levels.items()}, None if target is None else place[target],
        cells.values[:, place[index[0]]] if paired and index else None, cells.gaps, source.named,
        bool(text and text.decimal == "comma"), counting,
        bool(text and floats and (len(columns) == 1 or text.delimiter != SPACE)),
    )  # fmt: skip
