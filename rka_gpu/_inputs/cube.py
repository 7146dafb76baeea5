"""xarray arguments, which are matched by the names of their dimensions, and the labels of the result.

A's rows are the dimension that it shares with b, and its columns the one that b lacks. If there are several of either,
the last counts, and the others are a batch. b's other dimensions are its targets (right-hand sides).
"""

from __future__ import annotations

import math
import sys
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._result import Result
from . import arrays
from .containers import library

#: The fields of a `Result` that may have an entry for each target.
_FIGURES = ("converged", "status", "residual_norm", "error_estimate", "rank")


def _is_labelled(value: Any) -> bool:
    """Return whether the value is an xarray `DataArray`."""
    return library(value) == "xarray" and hasattr(value, "dtype")


def _in_order_of(name: str, value: Any, indexes: dict[Hashable, Any]) -> Any:
    """Return the array with its coordinates in the order of `indexes`. Raise ValueError if it has other labels."""
    for coordinate in value.indexes.keys() & indexes.keys():
        own, wanted = value.indexes[coordinate], indexes[coordinate]
        if own.equals(wanted):
            continue
        places = own.get_indexer(wanted) if own.is_unique and wanted.is_unique else None
        if places is None or places.min() < 0:
            raise ValueError(
                f"{name} has other labels for {coordinate!r} than A or b; align them, or drop that coordinate to pair"
                " them by position"
            )
        value = value.isel({value[coordinate].dims[0]: places})
    return value


class Frame(NamedTuple):
    """The dimensions and coordinates of a labelled A, without its entries. A `Solver` keeps and pickles them."""

    dims: tuple[Hashable, ...]
    sizes: dict[Hashable, int]
    indexes: dict[Hashable, Any]
    coordinates: dict[Hashable, Any]

    @classmethod
    def of(cls, A: Any) -> Frame | None:
        """Return A's frame, or None unless A is a `DataArray` with other dimension names than xarray's defaults."""
        if not _is_labelled(A) or A.ndim < 2 or A.dims == tuple(f"dim_{axis}" for axis in range(A.ndim)):
            return None
        return cls(A.dims, dict(A.sizes), dict(A.indexes), dict(A.coords))

    def aligned(self, name: str, value: Any, axis: int) -> Any:
        """Return an argument of `Solver()` in the order of A's labels, and without labels of its own.

        The argument has a value for each of A's rows if `axis` is −2, and for each column if it is −1.
        """
        if not _is_labelled(value) or not value.ndim:
            return value
        dims = (*self.dims[:-2], self.dims[axis])
        if value.dims != ("dim_0",) and set(value.dims) not in ({dims[-1]}, set(dims)):
            raise ValueError(f"{name} has the dimensions {value.dims}, and a Solver's own must have {dims}")
        return _in_order_of(name, value.transpose(*dims, ..., missing_dims="ignore"), self.indexes).data


@dataclass(frozen=True)
class Cube:
    """The role of each dimension of a labelled A and b, with the sizes and coordinates of all of them."""

    batch: tuple[Hashable, ...]
    rows: Hashable
    columns: Hashable
    targets: tuple[Hashable, ...]
    sizes: dict[Hashable, int]
    indexes: dict[Hashable, Any]
    coordinates: dict[Hashable, Any]
    #: Whether b's axes are already (batch, rows, at most one for targets), so an array without labels can follow them.
    is_plain: bool
    #: Whether b's rows have been put in A's order, which weights without labels cannot follow.
    is_reordered: bool

    @classmethod
    def of(cls, A: Frame | None, b: Any, in_order: bool = False) -> Cube | None:
        """Match the dimensions of A and b. Return None if either is unlabelled, or they have no name in common.

        `in_order` says that A can no longer be transposed, so its last two dimensions have to be its rows and columns.
        """
        if A is None or not _is_labelled(b):
            return None
        shared = [name for name in A.dims if name in b.dims]
        only_in_a = [name for name in A.dims if name not in b.dims]
        if not shared and b.ndim > len(A.dims):
            raise ValueError(f"A has the dimensions {A.dims} and b has {b.dims}; give their rows the same name")
        if not shared:  # b is no more than a table, whose rows can only be A's
            return None
        if not only_in_a:
            raise ValueError(f"b has all the dimensions of A, {A.dims}; rename the one that is not for the rows")
        rows, columns = shared[-1], only_in_a[-1]
        if in_order and (rows, columns) != A.dims[-2:]:
            raise ValueError(
                f"for this b, a Solver's A must have {(rows, columns)} as its last dimensions, not {A.dims}"
            )
        if len(shared) > 1 and (rows, columns) != A.dims[-2:]:
            raise ValueError(f"A shares {shared} with b; transpose it so that its rows and then {columns!r} come last")
        for name in shared:
            if A.sizes[name] != b.sizes[name]:
                raise ValueError(f"{name!r} has {A.sizes[name]} entries in A, and {b.sizes[name]} in b")
        batch = tuple(name for name in A.dims if name not in (rows, columns))
        targets = tuple(name for name in b.dims if name not in shared)
        indexes = {**b.indexes, **A.indexes}
        ordered = _in_order_of("b", b, indexes)
        coordinates = {**ordered.coords, **A.coordinates}
        is_plain = len(targets) < 2 and b.dims == (*batch, rows, *targets)
        sizes = {**b.sizes, **A.sizes}
        return cls(batch, rows, columns, targets, sizes, indexes, coordinates, is_plain, is_reordered=ordered is not b)

    def matrix(self, A: Any) -> Any:
        """Return A transposed to (…, m, n)."""
        return A.transpose(*self.batch, self.rows, self.columns)

    def _folded(self, name: str, value: Any, middle: Hashable) -> Any:
        """Return a labelled value as a plain (*batch, middle, targets) array, with all targets on one axis.

        `middle` is the dimension of A's rows or of its columns. An unlabelled value is returned as it is.
        """
        dims = (*self.batch, middle, *self.targets)
        if not _is_labelled(value):
            if not self.is_plain and len(arrays.shape_of(value)) > len(self.batch) + 1:
                raise ValueError(f"{name} must be a DataArray, so that its axes can be matched to {dims} by name")
            return value
        if not value.ndim:
            return value
        if value.ndim == 1 and value.dims[0] not in self.sizes:  # a vector under another name can only mean one thing
            value = value.rename({value.dims[0]: middle})
        if any(dim not in dims or size != self.sizes[dim] for dim, size in value.sizes.items()):
            allowed = {dim: self.sizes[dim] for dim in dims}
            raise ValueError(f"{name} has the dimensions {dict(value.sizes)}, and may only have some of {allowed}")
        value = _in_order_of(name, value, self.indexes)
        has_targets = name == "b" or any(dim in self.targets for dim in value.dims)
        if value.dims == (middle,) and not has_targets:  # a vector that all systems and targets share stays a vector
            return value.data
        sizes = {dim: self.sizes[dim] if has_targets or dim not in self.targets else 1 for dim in dims}
        data = value.variable.set_dims(sizes).data
        lead = [sizes[dim] for dim in (*self.batch, middle)]
        return data.reshape(*lead, math.prod(sizes[dim] for dim in self.targets)) if self.targets else data

    def like_b(self, name: str, value: Any) -> Any:
        """Return b or its weights as a plain array, with the axes in the order (batch, rows, targets)."""
        if self.is_reordered and not _is_labelled(value) and arrays.shape_of(value):
            raise ValueError(f"b's rows are in another order than A's, so {name} must be a DataArray too")
        return self._folded(name, value, self.rows)

    def like_x(self, name: str, value: Any) -> Any:
        """Return an argument that has a value for each entry of x as a plain (batch, columns, targets) array."""
        return self._folded(name, value, self.columns)

    def bounds(self, bounds: Any) -> Any:
        """Return the bounds with `like_x` applied to each side, or unchanged if they are not a pair."""
        is_pair = isinstance(bounds, tuple | list) or (_is_labelled(bounds) and bounds.ndim > 0)
        return [self.like_x("bounds", side) for side in bounds] if is_pair else bounds

    def _with_labels(self, values: Any, dims: tuple[Hashable, ...]) -> Any:
        """Return the values as a `DataArray` with the given dimensions, and the coordinates that lie along them."""
        coordinates = {name: each for name, each in self.coordinates.items() if set(each.dims) <= set(dims)}
        return sys.modules["xarray"].DataArray(values.reshape([self.sizes[dim] for dim in dims]), coordinates, dims)

    def labelled(self, result: Result) -> Result:
        """Return the result with labels on x, and on each field in `_FIGURES` that is an array."""
        changes = {"x": self._with_labels(result.x, (*self.batch, self.columns, *self.targets))}
        for name in _FIGURES:
            values = getattr(result, name)
            if axes := np.ndim(values):
                dims = self.batch if axes == len(self.batch) else (*self.batch, *self.targets)
                changes[name] = self._with_labels(values, dims)
        return replace(result, **changes)
