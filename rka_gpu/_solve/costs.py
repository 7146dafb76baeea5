"""The cost model: the seconds that each piece of work should take, from the figures that the back end states.

It reads no clock, so a seed repeats a run, and all ranks plan alike. bench/planner.py checks it against one.
"""

from __future__ import annotations

import math

from .._inputs.right_sides import RightSides
from ..backends.base import BANDS, FEW_VECTORS, NARROW
from ..backends.row_source import SOURCE_BYTES

#: A listed row costs this much more than a consecutive one: its entries, and bytes for the cache lines at its ends.
_LISTED, _LISTED_BYTES = 1.4, 250
#: It costs this much more again if it has to be copied from a streamed matrix, or from one in column order.
_COPIED, _GATHERED = 3, 25
#: A sparse entry costs as much as this many bytes of a dense row: its index, and the scattered sum.
_SPARSE_ENTRY_BYTES = 20
#: Each four vectors of a sparse sweep add this share of its time, and a term of the Gram matrix costs this many bytes.
_FOUR_VECTORS, _PAIR_BYTES = 0.6, 70
#: The reads of an array of x's size in a step of conjugate gradients that a kernel takes, and its share of a sweep's
#: time for a row.
_FUSED_READS, _FUSED_ROW = 6, 0.25
#: The share of a matrix product's speed that a sweep with few right-hand sides reaches, and one with many.
_FEW_SPEED, _MANY_SPEED = 0.45, 0.8
#: The calls, and the reads of an array of x's size, that the loop spends on a step beside its sweep.
_STEP_CALLS, _STEP_READS = 3, 40
#: The calls, and the reads of an n × n array, that surround a factorisation.
_FACTOR_CALLS, _FACTOR_READS = 5, 25
#: A product works on whole vectors, which is as if A, or b, had this many more columns.
_PADDING = 16
#: Reads of A for each band that a row is added to, and for each entry that is packed.
_SKETCH_READS, _PACKING_READS = 1.2, 0.6
#: Finding a row's place in a band takes as long as the back end's time for this many rows.
_SKETCH_ROWS = 4
#: The scan and the reflections of a QR factor each take as long for a row as two sweeps do, apart from its entries.
_QR_ROWS = 4
#: Beyond this many columns, more of a QR factor's work is in matrix products, and its speed grows as the cube root.
_QR_COLUMNS = 500
#: The staircase, with its pivoted factors and singular vectors, takes as long as this many times n³ flops.
_STAIRCASE_FLOPS = 20
#: The steps with a diagonal that a price assumes where nothing has shown the conditioning, and the calls around them.
USUAL_STEPS, _ITERATING_CALLS = 75, 100
#: The probes that share those steps. With one right-hand side they fill a vector register.
PROBES = 3
#: NumPy's time for a random integer between its own two limits.
_CHOICE_SECONDS = 4e-8


class Costs:
    def __init__(self, rhs: RightSides) -> None:
        self.matrix = matrix = rhs.matrix
        self.speeds, self.m, self.n = matrix.speeds, matrix.m, matrix.n
        self.systems, self.k, _ = rhs.shape
        self._width = matrix.entries / matrix.m
        self._row_bytes = self._width * (_SPARSE_ENTRY_BYTES if matrix.sparse else matrix.op.dtype.itemsize)
        self._item = matrix.op.work.itemsize
        self._real_flops = (self._item / 8) ** 2  # in a complex one
        entries = self.n * min(self.m, self.n)
        #: Q and its adjoint on the gradient.
        self.apply = (
            4 * matrix.systems * entries * self._item / self.speeds.bytes
            + 4 * self.systems * self.k * entries * self._real_flops / self.speeds.double
        )
        vectors = _STEP_READS * self.systems * self.k * self.n * self._item / self.speeds.bytes
        #: A sweep and what the loop does with it, without a factor and with one.
        self.bare_step = self.sweep() + _STEP_CALLS * self.speeds.call + vectors
        self.step = self.bare_step + self.apply
        #: The entries of a linear operator take a product for each column, before it can be factored.
        self._copying = 0.0 if matrix.has_rows else min(self.m, self.n) * self.sweep(k=1) / 2
        padded = matrix.systems * (entries + _PADDING**2)
        self._around_factor = (
            self._copying + _FACTOR_CALLS * self.speeds.call + _FACTOR_READS * padded * self._item / self.speeds.bytes
        )

    def _read(self, rows: float) -> float:
        """One system's rows from memory: all of them, or fewer, listed."""
        if self.matrix.seek_bytes:
            return (
                min(rows * (self.matrix.seek_bytes + self._row_bytes), max(rows, self.m) * self._row_bytes)
                / SOURCE_BYTES
            )
        if rows >= self.m:
            return rows * self._row_bytes / self.speeds.bytes
        listed = rows * (_LISTED * self._row_bytes + _LISTED_BYTES) / self.speeds.bytes
        return listed if self.matrix.direct else listed * (_COPIED if self.matrix.streamed else _GATHERED)

    def choose(self, rows: int) -> float:
        """Picking that many distinct rows, which one host thread does."""
        return rows * _CHOICE_SECONDS

    def _sparse(self, rows: float, k: int, row_share: float = 1.0) -> float:
        one = self._read(rows) + row_share * rows * self.speeds.row
        return (1 + _FOUR_VECTORS * (k > 1) * math.ceil(k / 4)) * one

    def sweep(self, rows: float | None = None, k: int | None = None, by_products: bool = True) -> float:
        rows, k, speeds = self.m if rows is None else rows, k or self.k, self.speeds
        if self.matrix.sparse:
            return speeds.call + self._sparse(rows, k)
        speed = speeds.double * max(_FEW_SPEED, by_products * _MANY_SPEED * k / (k + _PADDING))
        memory = self._read(rows) + rows * k * self._item / speeds.bytes
        arithmetic = rows * (4 * self.n * k * self._real_flops / speed + speeds.row * min(k, FEW_VECTORS))
        return speeds.call + self.systems * math.hypot(memory, arithmetic)

    def fused_step(self, k: int) -> float:
        """One of many steps with a diagonal, in one call."""
        sweep = self._sparse(self.m, k, _FUSED_ROW) if self.matrix.sparse else self.sweep(k=k) - self.speeds.call
        return sweep + _FUSED_READS * k * self.n * self._item / self.speeds.bytes + self.speeds.call / 20

    def iterating(self, count: float = USUAL_STEPS, probes: int = PROBES) -> float:
        """That many such steps, on the right-hand sides and those probes, and all that surrounds them."""
        return count * self.fused_step(self.k + probes) + _ITERATING_CALLS * self.speeds.call

    def pairs(self, terms: float) -> float:
        """A sparse Gram matrix."""
        return terms and self.sweep(k=1) + terms * _PAIR_BYTES * self._real_flops / self.speeds.bytes

    def _inverse_factor(self, order: int) -> float:
        """Factoring a Gram matrix and inverting that factor each take a third of order³ flops."""
        return 0.7 * order**3 * self._real_flops / self.speeds.lapack

    def cholesky(self, rows: float, single: bool, swept: bool = False) -> float:
        """The Gram matrix of that many rows and its inverse factor. With `swept`, a sweep has paid for reading them."""
        speeds, n = self.speeds, self.n
        products = rows * n * (n + _PADDING) * self._real_flops / (speeds.single if single else speeds.double)
        packing = rows * (_PACKING_READS * n * self._item / speeds.bytes + speeds.row)
        factor = self._inverse_factor(n)
        return (
            self.matrix.systems * (products + packing + factor + (not swept) * self._read(rows)) + self._around_factor
        )

    def row_factor(self, terms: float) -> float:
        """The Gram matrix of the rows of a sparse, wide A, which has that many terms, and its inverse factor."""
        speeds, m = self.speeds, self.m
        products = min(self.pairs(terms), m * m * self.n * self._real_flops / speeds.double)
        return products + self._inverse_factor(m) + self._copying + _FACTOR_READS * m * m * self._item / speeds.bytes

    def qr(self, rows: float) -> float:
        """The QR factor of that many rows, with the scan that scales them, and its inverse."""
        n, short = self.n, min(rows, self.n)
        flops = (2 * rows * n * short + short**3 + n**3 * bool(self.matrix.damp.any())) * self._real_flops
        copies = (3 if n <= NARROW and not self.matrix.sparse else 12) * rows * n * self._item / self.speeds.bytes
        reads = 2 * self._read(rows) + _QR_ROWS * rows * self.speeds.row
        speed = min(self.speeds.lapack * max(short / _QR_COLUMNS, 1) ** (1 / 3), self.speeds.double)
        return self.matrix.systems * (flops / speed + copies + reads) + 2 * self._around_factor

    def staircase(self) -> float:
        """The direct solve where heavy rows hide light ones."""
        return self.qr(self.m) + _STAIRCASE_FLOPS * self.n**3 / self.speeds.lapack

    def singular_values(self) -> float:
        """Those of a QR factor, with their vectors, for the decision on the rank."""
        flops = self.speeds.singular * min(2 * self.m, self.n) ** 2 * self.n * self._real_flops
        return flops / self.speeds.lapack

    def sketch(self, height: int) -> float:
        added = BANDS * (_SKETCH_READS * self._read(self.m) + _SKETCH_ROWS * self.m * self.speeds.row)
        return self.matrix.systems * (added + _FACTOR_READS * height * self.n * self._item / self.speeds.bytes)

    def rka(self, rows: float, q: int, factored: bool) -> float:
        """Iterations over that many drawn rows."""
        if not self.matrix.has_rows:
            return rows * self.sweep()
        projections = self.sweep(min(rows, self.m - 1), by_products=False) * max(rows / self.m, 1)
        return projections + factored * rows / q * self.apply / 2


def steps(start: float, target: float, contraction: float) -> float:
    """The steps that take an error from `start` to `target`."""
    return 0 if start <= target else math.ceil(math.log(target / start) / math.log(min(contraction, 0.999)))
