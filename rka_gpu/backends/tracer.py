"""Products with some or all rays of a tomographic scan, for k images at once. This is the reference for the kernels.

Images are (k, n), and the rays' values are (k, count). Both are in single or in double precision, and so is the result.
`rows` lists the numbers of the rays, or is None for all.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .base import Array, Host, spans
from .rays import Rays

#: The reference stores the rows of A for about this many steps of a ray through a voxel. Each has up to four entries.
_STORED_STEPS = 1 << 18


class Tracer:
    """The products with a tomographic scan's matrix. This one stores a few rows at a time; the kernels store none."""

    def __init__(self, rays: Rays) -> None:
        self.rays = rays
        self.m, self.n = rays.shape

    def count(self, rows: Array | None) -> int:
        """Return the number of rays that `rows` stands for."""
        return self.m if rows is None else len(rows)

    def _pieces(self, rows: Host | None) -> Iterator[tuple[slice, Host | slice, Any]]:
        """Yield pieces of the list of rays: each one's place in the list, its rays' numbers, and its rows of A."""
        for span in spans(self.count(rows), max(_STORED_STEPS // max(self.rays.volume), 1)):
            listed = span if rows is None else rows[span]
            yield span, listed, self.rays[listed]

    def forward(self, x: Array, rows: Array | None = None) -> Array:
        """Return A x."""
        values = np.empty((len(x), self.count(rows)), x.dtype)
        for span, _, A in self._pieces(rows):
            values[:, span] = (A @ x.T).T
        return values

    def backward(self, values: Array, rows: Array | None = None) -> Array:
        """Return Aᵀ values."""
        x = np.zeros((len(values), self.n), values.dtype)
        for span, _, A in self._pieces(rows):
            x += values[:, span] @ A
        return x

    def add_projections(self, x: Array, b: Array, weights: Array, rows: Array, total: Array) -> None:
        """Add Σ weights_i (b_i − A_i x) A_iᵀ over the listed rays to `total`. b and the weights are (k, m)."""
        for _, listed, A in self._pieces(rows):
            total += (weights[:, listed] * (b[:, listed] - (A @ x.T).T)) @ A
