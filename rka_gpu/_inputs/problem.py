"""The right-hand sides of a call, and the translation between the caller's shapes and (B, k, n)."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..backends.base import Array, Host, Reduction, gpu_index, on_gpu, stored_dtype, work_dtype
from ..backends.interface import Later
from ..backends.linalg import constant, power_of_two
from ..backends.reference import HOST
from . import arrays
from .matrix import Matrix
from .units import Units

#: A b within this factor of 1 is used in place; any other is scaled, so that its fourth powers stay in range.
_ORDINARY = 2.0**40
#: Veltkamp's splitting with this factor rounds a double to 24 bits, whatever its exponent.
_SPLITTER = 2.0**29 + 1


class Problem:
    """A, b and x0. Inside, each column of b and its x are divided by a power of two, `unit`.

    A complex b with a real A counts as twice as many real columns, so A is never converted.
    """

    def __init__(self, matrix: Matrix, given: Any, b: Any, x0: Any = None) -> None:
        self.matrix = matrix
        op, backend = matrix.op, matrix.backend
        rows = (op.m,) if matrix.batch is None else (matrix.batch, op.m)
        if b.shape[: len(rows)] != rows or b.ndim > len(rows) + 1:
            remedy = "; ravel it if it is a sinogram or an image" * (b.size == op.m and not matrix.batch)
            with_columns = f"({', '.join(map(str, rows))}, k)"
            raise ValueError(f"b must have shape {rows} or {with_columns} to match A, not {b.shape}{remedy}")
        self._systems_shape, self._columns_shape = rows[:-1], b.shape[len(rows) :]
        matrix.group.require_same(**{"the number of columns of b": self._columns_shape})
        kinds = matrix.group.share(stored_dtype(b.dtype) if op.m else op.dtype)
        self.export, dtype = matrix.export or arrays.exporter(given, b), np.result_type(op.dtype, *kinds)
        self.dtype = min(matrix.group.share(self.export.dtype(dtype) if self.export else dtype))
        self.eps = float(np.finfo(self.dtype).eps)
        self.split = self.dtype.kind == "c" and op.work.kind != "c"
        matrix.labels.compare_rows("b", given)

        #: With no right-hand side, one of zeros is solved for and left out of the result.
        self.empty = self._columns_shape == (0,)
        b = np.zeros((*rows, 1)) if self.empty else arrays.usable_on(backend, "b", b)
        wide = np.complex128 if self.dtype.kind == "c" else np.float64
        self.b = arrays.widened(backend, b, wide).reshape(matrix.batch or 1, op.m, *b.shape[len(rows) :] or (1,))
        if self.split:
            self.b = self.b.view(np.float64)
        self.shape = (self.b.shape[0], self.b.shape[2], op.n)
        self._start = self._read_start(x0)  # whose figures arrive with the norm
        squares, shape = self._squares(), (*self._systems_shape, *self._columns_shape)
        self.units = Units(shape, self.split, constant(1.0, squares.shape), matrix.weight_unit, squares)
        #: Whether `unit` may be other than 1. Until then, no column of b is zero.
        self.rescaled = False
        if not (squares.min() > _ORDINARY**-2 and squares.max() < _ORDINARY**2):
            if not np.isfinite(backend.get(backend.reduce(self.b, Reduction.PEAK))).all():
                arrays.require_finite("b", backend.get(b))
            matrix.group.share(None)
            self._normalise()

    def part(self, systems: Host) -> Problem:
        """A copy of some systems of a batch."""
        part = copy.copy(self)
        part.matrix, part.b = self.matrix.part(systems), self.b[self.matrix.backend.put(systems)]
        part.shape, shape = (len(systems), *self.shape[1:]), (len(systems), *self._columns_shape)
        part.units = Units(
            shape, self.split, self.unit[systems], part.matrix.weight_unit, self.units.b_squares[systems]
        )
        return part

    @property
    def unit(self) -> Host:
        return self.units.unit

    @property
    def b_norm(self) -> Host:
        return self.units.b_norm

    @property
    def is_zero(self) -> bool:
        return self.rescaled and not self.b_norm.any()

    def _squares(self) -> Host:
        return self.matrix.group.sum(self._reduced(Reduction.SQUARES))[0]

    def _reduced(self, how: Reduction) -> Host:
        return self.matrix.backend.fetch(self.matrix.backend.reduce(self.b, how, self.matrix.weights))[0]

    def _normalise(self) -> None:
        matrix = self.matrix
        if matrix.weights is not None:
            self.b = self.b * (matrix.weights > 0)[:, :, None]
        self.rescale(power_of_two(matrix.group.max(self._reduced(Reduction.PEAK))))

    def rescale(self, factor: Host) -> None:
        """Multiply the unit by a (B, k) array of powers of two."""
        self.b = self.matrix.backend.put(self.b * self.matrix.backend.put(1 / factor[:, None, :]))
        self.units, self.rescaled = replace(self.units, unit=self.unit * factor, b_squares=self._squares()), True

    @property
    def x_shape(self) -> tuple[int, ...]:
        return (*self._systems_shape, self.matrix.n, *self._columns_shape)

    def pack(self, name: str, x: Array) -> Array:
        """A caller's x, or one vector for all systems and columns, as (B, k, n) and in the caller's units.

        It stays where it is: on the host, or on the device of `space`. It may be a view of the caller's.
        """
        n, site = self.matrix.n, self.matrix.space if on_gpu(x) else HOST
        if x.shape not in (self.x_shape, (n,)):
            raise ValueError(f"{name} must have shape {self.x_shape}, not {x.shape}")
        if not x.size:
            return site.xp.zeros(self.shape)
        if self.dtype.kind != "c":
            arrays.require_real(name, x)
        columns = arrays.widened(site, x, work_dtype(self.dtype)).reshape(1 if x.ndim == 1 else self.shape[0], n, -1)
        if self.split:
            columns = site.put(np.broadcast_to(columns, (len(columns), n, self.shape[1] // 2))).view(np.float64)
        return site.put(np.broadcast_to(columns.swapaxes(1, 2), self.shape))

    def _read_start(self, x0: Any) -> tuple[Array, Array, Later] | None:
        space = self.matrix.space
        self.matrix.labels.compare_columns("x0", x0)
        x0 = None if x0 is None else arrays.adopt("x0", x0)
        if on_gpu(x0) and (space.xp is np or gpu_index(x0) != gpu_index(self.b)):
            x0 = arrays.to_host(x0)
        self.matrix.group.require_same(x0=x0)
        if x0 is None:
            return None
        x = self.pack("x0", x0)
        site, solutions = space if on_gpu(x) else HOST, x.reshape(-1, self.matrix.n, 1)
        return x0, x, site.later(lambda: (site.reduce(solutions, Reduction.PEAK),))

    def start(self) -> tuple[Array, Host]:
        """x0, checked and packed, in `space`; and the largest real or imaginary part of each solution, in magnitude.

        It may be a view of the caller's, and is given only once.
        """
        space, start, self._start = self.matrix.space, self._start, None
        if start is None:
            return space.xp.zeros(self.shape, self.matrix.op.work), np.zeros(self.shape[:2])
        x0, x, figures = start
        if not np.isfinite(peaks := figures()[0]).all():
            arrays.require_finite("x0", space.get(x0))
        return space.put(x), peaks.reshape(self.shape[:2])

    def unpack(self, x: Array) -> Array:
        """A copy of (…, B, k, n) iterates in the caller's shape, units and dtype. On a device it may be x itself."""
        site = self.matrix.space if on_gpu(x) else HOST
        if site is HOST or self.rescaled:
            x = x * site.put(self.unit[:, :, None])
        columns = site.put(x.swapaxes(-1, -2))
        if self.split:
            columns = columns.view(np.complex128)
        columns = columns[..., :0] if self.empty else columns
        return site.cast(columns.reshape(*x.shape[:-3], *self.x_shape), self.dtype)

    def for_caller(self, x: Array) -> Array:
        """x on the host, unless it is on the device that the caller will get it on."""
        stays = on_gpu(x) and self.export and self.export.gpu == gpu_index(x)
        return x if stays else self.matrix.space.get(x)

    def rounded(self, x: Array) -> Array:
        """x with the digits that the caller will get, so that what is verified is what is returned."""
        if self.eps < 1e-10:
            return x
        spread = x * _SPLITTER
        return spread - (spread - x)

    def _within_range(self, least: Host, most: Host) -> Host:
        """Whether solutions survive `unpack` without overflow or underflow, from bounds on their largest entries."""
        limits, unit = np.finfo(self.dtype), self.unit if self.rescaled else 1.0
        return (most * unit <= limits.max) & ((least * unit >= limits.tiny) | (most == 0))

    def surely_in_range(self, lengths: Host) -> Host:
        """The same from their 2-norms. Their squares may have underflowed, so zero proves nothing."""
        return (lengths != 0) & self._within_range(lengths / self.matrix.n**0.5, lengths)

    def representable(self, x: Array) -> Host:
        """Whether each of the (B, k) solutions does."""
        if not on_gpu(x):  # far quicker than by solution
            largest = abs(x).max() if x.dtype.kind == "c" else max(x.max(), -x.min())
            if (sure := self._within_range(abs(x[:, :, 0]), largest)).all():
                return sure
        peaks = self.matrix.space.get(abs(x).max(axis=2))
        return self._within_range(peaks, peaks)
