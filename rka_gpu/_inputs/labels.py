"""The labels of a pandas or xarray A. Rows are paired by position, so a warning tells of labels that say otherwise."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

from ..backends import outside


def _indexes(value: Any) -> list[Any]:
    if hasattr(value, "iloc") and hasattr(value, "axes"):
        return list(value.axes)
    return [value.indexes.get(axis) for axis in value.dims] if hasattr(value, "indexes") else []


def _compare(name: str, theirs: Any, ours: Any, axis: str, owner: str = "A") -> None:
    if theirs is None or ours is None or len(theirs) != len(ours) or theirs.nlevels != ours.nlevels:
        return
    if not theirs.equals(ours) and theirs.isin(ours).all() and ours.isin(theirs).all():
        warnings.warn(
            f"the index of {name} has the labels of {owner}'s {axis} in another order, but they are paired by position;"
            f" reorder {name} to match, or pass its values alone",
            stacklevel=outside(),
        )


def compare_targets(name: str, value: Any, b: Any) -> None:
    """Warn if the columns of that table have the labels of b's in another order."""
    theirs, ours = _indexes(value), _indexes(b)
    if len(theirs) == len(ours) == 2:
        _compare(name, theirs[1], ours[1], "columns", "b")


class Labels(NamedTuple):
    rows: Any = None
    columns: Any = None
    row_axis: int = 0  # 1 in a batch

    @classmethod
    def of(cls, A: Any) -> Labels:
        indexes = _indexes(A)
        return cls(indexes[-2], indexes[-1], len(indexes) - 2) if len(indexes) > 1 else cls()

    def _along(self, value: Any) -> Any:
        indexes = _indexes(value)
        return indexes[min(self.row_axis, len(indexes) - 1)] if indexes else None

    def compare_rows(self, name: str, value: Any) -> None:
        if self.rows is not None:
            _compare(name, self._along(value), self.rows, "index")

    def compare_columns(self, name: str, value: Any) -> None:
        if self.columns is not None:
            _compare(name, self._along(value), self.columns, "columns")
