"""Reading Parquet and Feather tables with Arrow."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .._inputs.memory import require_memory
from ..backends.base import Host
from .source import Cells, Column, Request, Use, label_of
from .text import first_bytes

#: The memory for one cell: a double in Arrow's array, one in the values that are read, and one in A.
_CELL_BYTES = 24


class ArrowTable:
    """A Parquet or Feather file as a `Source`. A Parquet file is read one column at a time."""

    named = True

    def __init__(self, path: Path, kind: str) -> None:
        import pyarrow as arrow
        from pyarrow import feather, parquet

        self._arrow = arrow
        if kind == "parquet":
            self._file = parquet.ParquetFile(path)
            schema, self._rows = self._file.schema_arrow, self._file.metadata.num_rows
        else:
            if first_bytes(path, 4) == b"\xff" * 4:  # Arrow's streaming format
                self._file = arrow.ipc.open_stream(path).read_all()
            else:
                self._file = feather.read_table(path, memory_map=True)
            schema, self._rows = self._file.schema, self._file.num_rows
        index = (schema.pandas_metadata or {}).get("index_columns", [])
        self.columns = [
            Column(field.name, j, not self._is_numeric(field.type), marked_as_index=field.name in index)
            for j, field in enumerate(schema, 1)
        ]

    def first_numbers(self, j: int) -> list[float]:
        """Return no numbers. In these formats, a column with a made-up name is an index whatever it holds."""
        return []

    def _last_text(self) -> tuple[str, ...]:
        """Return the strings in the last row."""
        table = self._file
        if not isinstance(table, self._arrow.Table):
            text_columns = [column.name for column in self.columns if column.text]
            table = table.read_row_group(table.num_row_groups - 1, text_columns)
        last_rows = table.slice(max(len(table) - 1, 0)).to_pylist()
        return tuple(cell for row in last_rows for cell in row.values() if isinstance(cell, str))

    def _is_numeric(self, kind: Any) -> bool:
        types = self._arrow.types
        tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null
        return any(test(kind) for test in tests)

    def _to_numbers(self, j: int, array: Any, request: Request, levels: dict[int, list[str]]) -> Host:
        """Return the Arrow `array` of column j as doubles, in the way that `request.uses[j]` asks for.

        For a categorical column, set `levels[j]` to its distinct values, and return each cell's index among them.
        """
        arrow, column, use = self._arrow, self.columns[j], request.uses[j]
        if use != Use.CATEGORY and not column.text:
            return array.cast(arrow.float64(), safe=False).to_numpy()
        if use == Use.NUMBER:
            raise ValueError(f"column {column.position} is of type {array.type}{request.advice_on_text(j, column)}")
        absent = array.is_null(nan_is_null=True).to_numpy()
        coded = array.cast(arrow.large_string()).combine_chunks().dictionary_encode(null_encoding="encode")
        names = [name or "" for name in coded.dictionary.to_pylist()]
        codes = coded.indices.to_numpy()
        if use == Use.LABEL:
            return np.array(list(map(label_of, names)))[codes]
        levels[j] = names
        return np.where(absent, np.nan, codes)

    def read(self, request: Request) -> Cells:
        """Return the requested columns as numbers. Raise ValueError at a cell that the request does not allow."""
        used = [j for j, use in enumerate(request.uses) if use != Use.SKIP]
        if not self._rows:
            raise ValueError("it has no rows")
        require_memory(_CELL_BYTES * self._rows * len(used), f"its {self._rows:,} x {len(used):,} table")
        values = np.empty((self._rows, len(used)), order="F")
        is_loaded = isinstance(self._file, self._arrow.Table)
        levels: dict[int, list[str]] = {}
        for slot, j in enumerate(used):
            column = self.columns[j]
            array = self._file.column(j) if is_loaded else self._file.read([column.name]).column(column.name)
            values[:, slot] = numbers = self._to_numbers(j, array, request, levels)
            if request.uses[j] == Use.LABEL:
                continue
            if not request.drop_missing and (absent := np.isnan(numbers)).any():
                place = f"row {absent.argmax() + 1}, column {column.position}"
                raise ValueError(f"{place}: the cell is empty{request.advice_on_missing(j, column)}")
            if not request.takes_infinity and (infinite := np.isinf(numbers)).any():
                raise ValueError(f"row {infinite.argmax() + 1}, column {column.position}: {column.title!r} is infinite")
        return Cells(values, levels, last_text=self._last_text())
