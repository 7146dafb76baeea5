"""The caller's shapes, and the one batch that they stand for: B systems with k targets (right-hand sides) each.

Leading dimensions broadcast as in `numpy.linalg.solve`. One along which A does not vary joins the targets, so that A
is neither copied nor factored twice.

Throughout, `lead` are the leading dimensions of x, and `columns` is the last dimension of b: (k,), or () for a vector.
A *length* is m for an array like b, and n for one like x.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..backends.base import Array, Host, stored_dtype
from . import arrays
from .arrays import Exporter
from .matrix import Matrix

Shape = tuple[int, ...]


def leading_and_columns(A: Shape, b: Shape, broadcast: bool = True) -> tuple[Shape, Shape]:
    """Return x's leading dimensions and b's columns, (k,) or (), from the shapes of A and b.

    A b with A's shape less its last dimension is one vector for each system. Raise ValueError if they do not match.
    """
    if len(A) < 2:
        raise ValueError(f"A must have shape (…, m, n), not {A}")
    rows = A[:-1]
    if b == rows or (len(A) <= 3 and b[:-1] == rows):
        return A[:-2], b[len(rows) :]
    lead, rest = b[:-2], b[-2:]
    fits = all(1 in pair or pair[0] == pair[1] for pair in zip(A[-3::-1], lead[::-1], strict=False))
    if broadcast and fits and rest[:1] == rows[-1:]:
        return np.broadcast_shapes(A[:-2], lead), rest[1:]
    fits_if_flat = len(A) == 2 and math.prod(b) == A[0]
    remedy = "; ravel it if it is a sinogram or an image" if fits_if_flat else ""
    shapes = f"{rows} or ({', '.join(map(str, rows))}, k)"
    raise ValueError(f"b must have shape {shapes} to match A of shape {A}, not {b}{remedy}")


def of_weights(shape: Shape, lead: Shape, m: int, columns: Shape) -> Shape:
    """Return the shape in which `sample_weight` broadcasts to b's. Weights for the rows gain an axis for the targets.

    (*lead, m) always means one weight for each row. Any other shape whose last axis but one is m is first tried as
    weights for each row and target.
    """
    whole = (*lead, m, *columns)
    as_row_weights = (*shape, *(1 for _ in columns))
    prefer_targets = shape != (*lead, m) and shape[-2:-1] == (m,)
    for candidate in (shape, as_row_weights) if prefer_targets else (as_row_weights, shape):
        if arrays.broadcasts_to(candidate, whole):
            return candidate
    raise ValueError(f"sample_weight must have shape ({m},), or broadcast to b's shape {whole}, not {shape}")


@dataclass(frozen=True)
class Layout:
    """How to fold the caller's arrays into (B, length, k), and how to hand x back."""

    lead: Shape  # x's leading dimensions
    lead_of_matrix: Shape  # A's own
    columns: Shape  # b's: (k,), or () for a vector
    n: int
    dtype: np.dtype  # x's
    export: Exporter | None

    @classmethod
    def of(cls, matrix: Matrix, A: Shape, given: Any, b: Any, broadcast: bool = True) -> Layout:
        """Return the layout for an A of that shape and the `given` right-hand side, whose adopted form is `b`."""
        lead, columns = leading_and_columns(A, tuple(b.shape), broadcast)
        group, op = matrix.group, matrix.op
        group.require_same(**{"the number of columns of b": (lead, columns)})
        b_dtypes = group.share(stored_dtype(np.dtype(b.dtype)) if op.m else op.dtype)  # an MPI rank may have no rows
        export = matrix.export or arrays.exporter(given, b)
        dtype = np.result_type(op.dtype, *b_dtypes)
        matrix.labels.compare_rows("b", given)
        x_dtype = min(group.share(export.dtype(dtype) if export else dtype))  # the narrowest that any rank returns
        return cls(lead, A[:-2], columns, A[-1], x_dtype, export)

    @property
    def x_shape(self) -> Shape:
        return (*self.lead, self.n, *self.columns)

    @cached_property
    def grid(self) -> tuple[int, int]:
        """(B, k): the number of systems, and the number of targets of each."""
        shared = (self.lead[axis] for axis in self._order[self._system_axes + 1 : -1])
        return math.prod(self.lead_of_matrix), math.prod((*shared, *self.columns))

    @cached_property
    def _system_axes(self) -> int:
        """The number of leading dimensions along which A varies."""
        return sum(size != 1 for size in self.lead_of_matrix)

    @cached_property
    def _order(self) -> list[int]:
        """The axes of a (…, length, k) array, reordered: those along which A varies, the length, and then the rest."""
        depth = len(self.lead)
        sizes = (1,) * (depth - len(self.lead_of_matrix)) + self.lead_of_matrix
        varying = [axis for axis in range(depth) if sizes[axis] != 1]
        shared = [axis for axis in range(depth) if sizes[axis] == 1]
        return [*varying, depth, *shared, depth + 1]

    def folded(self, array: Array) -> Array:
        """Return an array that broadcasts to (…, length, k), or to (…, length) if b is a vector, as (B, length, k).

        B is 1 if all systems share the array, and k is 1 if all targets do.
        """
        shape = (*array.shape, 1) if not self.columns else array.shape
        array = array.reshape((1,) * (len(self.lead) + 2 - len(shape)) + shape)
        if not self.lead:
            return array[None]
        array = array.transpose(self._order)
        middle = self._system_axes
        systems, length, targets = array.shape[:middle], array.shape[middle], array.shape[middle + 1 :]
        sizes = (*self.lead, 1, *(self.columns or (1,)))
        # Axes can merge into one only if the array is shared along all of them, or is broadcast to their full sizes.
        if math.prod(systems) != 1:
            systems = [sizes[axis] for axis in self._order[:middle]]
        if math.prod(targets) != 1:
            targets = [sizes[axis] for axis in self._order[middle + 1 :]]
        array = np.broadcast_to(array, (*systems, length, *targets))
        return array.reshape(math.prod(systems), length, math.prod(targets))

    def like_x(self, name: str, array: Array) -> Array:
        """Fold an argument of x's shape to (B, n, k). It may also be one vector for each system, or one for all."""
        if array.shape in ((self.n,), (*self.lead, self.n)):
            return self.folded(array[..., None] if self.columns else array)
        if array.ndim < 2 or not arrays.broadcasts_to(array.shape, self.x_shape):
            raise ValueError(f"{name} must have shape {self.x_shape}, not {array.shape}")
        return self.folded(array)

    def unfolded(self, array: Array) -> Array:
        """Return a full (B, length, k) array in the caller's shape. This is the reverse of `folded`."""
        sizes = (*self.lead, array.shape[1], *(self.columns or (1,)))
        if self._order != sorted(self._order):
            array = array.reshape([sizes[axis] for axis in self._order]).transpose(np.argsort(self._order).tolist())
            array = array if array.flags.c_contiguous else array.copy()
        return array.reshape(sizes if self.columns else sizes[:-1])

    def figures(self, values: Host) -> Any:
        """Return (B, k) values in the caller's shape. For a single solution that is a Python scalar."""
        shaped = self.unfolded(values[:, None, :]).reshape(self.lead + self.columns)
        return shaped if shaped.ndim else shaped.item()

    def of_each_system(self, values: Host) -> Any:
        """Return (B,) or (1,) values in the shape of x's leading dimensions. For a single A that is a Python scalar."""
        if not self.lead_of_matrix:
            return values[0].item()
        own = np.broadcast_to(values, self.grid[:1]).reshape(self.lead_of_matrix)
        return np.broadcast_to(own, self.lead).copy()
