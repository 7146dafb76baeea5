"""The right-hand sides of one run of a solver, in units that keep their squares in range.

There are B systems of m × n, each with k right-hand sides. `space` is the back end that holds x during the run.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..backends.base import Array, Host, Reduction, gpu_index, on_gpu, work_dtype
from ..backends.interface import Backend, Later
from ..backends.linalg import constant, power_of_two
from ..backends.reference import HOST
from . import arrays
from .layout import Layout
from .matrix import Matrix
from .units import Units

#: A b within this factor of 1 is used in place; any other is scaled, so that its fourth powers stay in range.
_ORDINARY = 2.0**40
#: Veltkamp's splitting with this factor rounds a double to 24 bits, whatever its exponent.
_SPLITTER = 2.0**29 + 1


def read_start(matrix: Matrix, layout: Layout, x0: Any) -> Array | None:
    """Check the caller's x0, and return it in its own shape: on the host, or on the GPU that x will be on."""
    matrix.labels.compare_columns("x0", x0)
    x0 = None if x0 is None else arrays.adopt("x0", x0)
    if on_gpu(x0) and (matrix.space.xp is np or gpu_index(x0) != matrix.xp.cuda.Device().id):
        x0 = arrays.to_host(x0)
    matrix.group.require_same(x0=x0)
    if x0 is not None and layout.dtype.kind != "c":
        arrays.require_real("x0", x0)
    return x0


class RightSides:
    """The b and x0 of a run. Its x is (B, k, n), and each column of b and its x are divided by a power of two, `unit`.

    A complex b with a real A counts as twice as many real columns, so A is never converted.
    """

    def __init__(self, matrix: Matrix, b: Array, dtype: np.dtype, x0: Array | None, refuse: Callable[[], None]) -> None:
        """Take a (B, m, k) b, an x0 that broadcasts to (B, n, k), and the dtype of the caller's x.

        `refuse` is called if some entry is not finite. It raises an error that names the caller's entry.
        """
        self.matrix, self.dtype, self._refuse = matrix, dtype, refuse
        backend = matrix.backend
        self.eps = float(np.finfo(dtype).eps)
        #: Whether each complex column of b is held as two real ones.
        self.split = dtype.kind == "c" and matrix.op.work.kind != "c"
        self.b = arrays.widened(backend, b, work_dtype(dtype))
        if self.split:
            self.b = self.b.view(np.float64)
        self.shape = (self.b.shape[0], self.b.shape[2], matrix.n)
        # This comes first so that, from a GPU, the sizes of x0 arrive with ‖b‖², and cost no wait of their own.
        self._start = None if x0 is None else self._with_peaks(x0)
        squares = self._squared_norms()
        self.units = Units(self.split, constant(1.0, squares.shape), matrix.weight_unit, squares)
        #: Whether `unit` may be other than 1. A b with a column of zeros is always rescaled.
        self.rescaled = False
        if not (squares.min() > _ORDINARY**-2 and squares.max() < _ORDINARY**2):
            if not np.isfinite(backend.get(backend.reduce(self.b, Reduction.PEAK))).all():
                refuse()
            matrix.group.share(None)  # if the bad entry is on another MPI rank, that rank's error is raised here
            self._normalise()

    @classmethod
    def of_call(cls, matrix: Matrix, layout: Layout, b: Array, x0: Any = None) -> RightSides:
        """Return the right-hand sides for all of the caller's adopted b. If k is 0, one column of zeros stands in."""
        x0 = read_start(matrix, layout, x0)
        systems, k = layout.grid

        def refuse() -> None:
            for name, array in (("b", b), ("x0", x0)):
                if array is not None:
                    arrays.require_finite(name, arrays.to_host(array))

        start = None if x0 is None else layout.like_x("x0", x0)
        if not k:
            return cls(matrix, np.zeros((systems, matrix.op.m, 1)), layout.dtype, None, refuse)
        folded = layout.folded(arrays.usable_on(matrix.backend, "b", b))
        return cls(matrix, folded, layout.dtype, start, refuse)

    def part(self, systems: Host) -> RightSides:
        """Return a copy of the listed systems of a batch."""
        part = copy.copy(self)
        part.matrix = self.matrix.part(systems)
        part.b = self.b[self.matrix.backend.put(systems)]
        part.shape = (len(systems), *self.shape[1:])
        part.units = Units(self.split, self.unit[systems], part.matrix.weight_unit, self.units.b_squares[systems])
        return part

    @property
    def unit(self) -> Host:
        return self.units.unit

    @property
    def b_norm(self) -> Host:
        return self.units.b_norm

    @property
    def is_zero(self) -> bool:
        """Whether every column of b is zero in the rows that have a weight."""
        return self.rescaled and not self.b_norm.any()

    def _squared_norms(self) -> Host:
        """Return the weighted ‖b‖² of each column over all ranks, as (B, k)."""
        return self.matrix.group.sum(self._reduced(Reduction.SQUARES))[0]

    def _reduced(self, how: Reduction) -> Host:
        """Return a (B, k) reduction of √weights · b down this rank's rows."""
        return self.matrix.backend.fetch(self.matrix.backend.reduce(self.b, how, self.matrix.weights))[0]

    def _normalise(self) -> None:
        """Zero b in the rows with no weight, and scale each column so that its largest weighted entry is near 1."""
        matrix = self.matrix
        if matrix.weights is not None:
            self.b = self.b * (matrix.weights > 0)[:, :, None]
        self.rescale(power_of_two(matrix.group.max(self._reduced(Reduction.PEAK))))

    def rescale(self, factor: Host) -> None:
        """Divide b by a (B, k) array of powers of two, and multiply the unit by it."""
        self.b = self.matrix.backend.put(self.b * self.matrix.backend.put(1 / factor[:, None, :]))
        self.units = replace(self.units, unit=self.unit * factor, b_squares=self._squared_norms())
        self.rescaled = True

    def _site(self, x: Array) -> Backend:
        """Return the back end that holds x."""
        return self.matrix.space if on_gpu(x) else HOST

    def _with_peaks(self, x0: Array) -> tuple[Array, Later]:
        """Return x0 as (B, k, n), and a function that gives each solution's *peak*: its largest |Re| or |Im|."""
        site = self._site(x0)
        systems, k, n = self.shape
        columns = arrays.widened(site, x0, work_dtype(self.dtype))
        if self.split:
            columns = site.put(np.broadcast_to(columns, (*columns.shape[:2], k // 2))).view(np.float64)
        x = site.put(np.broadcast_to(columns.swapaxes(1, 2), self.shape))
        return x, site.later(lambda: (site.reduce(x.reshape(systems * k, n, 1), Reduction.PEAK),))

    def start(self) -> tuple[Array, Host]:
        """Return x0 on `space` and in the caller's units, and each solution's largest |Re| or |Im|, as (B, k).

        x0 may be a view of the caller's array. It is handed over only once: after that, or without one, it is zero.
        """
        space = self.matrix.space
        start, self._start = self._start, None
        if start is None:
            return space.xp.zeros(self.shape, self.matrix.op.work), np.zeros(self.shape[:2])
        x, fetch_peaks = start
        peaks = fetch_peaks()[0]
        if not np.isfinite(peaks).all():
            self._refuse()
        return space.put(x), peaks.reshape(self.shape[:2])

    def unpack(self, x: Array) -> Array:
        """Return (…, B, k, n) iterates as (…, B, n, k), in the caller's units and dtype.

        On the host the result is always a copy. On a device it may share x's memory.
        """
        site = self._site(x)
        if site is HOST or self.rescaled:
            x = x * site.put(self.unit[:, :, None])
        columns = site.put(x.swapaxes(-1, -2))
        return site.cast(columns.view(np.complex128) if self.split else columns, self.dtype)

    def rounded(self, x: Array) -> Array:
        """Return x rounded to the precision that the caller will get, so that what is verified is what is returned."""
        if self.eps < 1e-10:  # double precision
            return x
        spread = x * _SPLITTER
        return spread - (spread - x)

    def _within_range(self, least: Host, most: Host) -> Host:
        """Return whether each solution is surely `representable`, if its largest entry lies between these bounds."""
        limits = np.finfo(self.dtype)
        unit = self.unit if self.rescaled else 1.0
        return (most * unit <= limits.max) & ((least * unit >= limits.tiny) | (most == 0))

    def surely_in_range(self, lengths: Host) -> Host:
        """Return whether each solution is surely `representable`, given its 2-norm.

        A norm of zero proves nothing, since the squares may have underflowed.
        """
        return (lengths != 0) & self._within_range(lengths / self.matrix.n**0.5, lengths)

    def representable(self, x: Array) -> Host:
        """Return whether each of the (B, k) solutions survives `unpack` without overflow or underflow."""
        if not on_gpu(x):  # one maximum over all of x is far quicker than one for each solution
            largest = abs(x).max() if x.dtype.kind == "c" else max(x.max(), -x.min())
            sure = self._within_range(abs(x[:, :, 0]), largest)  # any one entry bounds the largest from below
            if sure.all():
                return sure
        peaks = self.matrix.space.get(abs(x).max(axis=2))
        return self._within_range(peaks, peaks)
