"""The cost model: the seconds that each piece of work should take, from the nominal speeds that the back end states.

It reads no clock, so a seed repeats a run, and all ranks plan alike. The plan can still differ between back ends and
thread counts, whose speeds differ. bench/planner.py checks the model against a clock.

A *sweep* is one read of A that yields the residual norm and the gradient. A *call* is the time to launch one primitive
of the back end and wait for it. A *listed* row is one that is read by its index, and not in sequence. The *loop* is
the iterative refinement of `loop.py`, and a *fused* step is one of many that a single kernel takes. A is m × n, and has
k right-hand sides. `Speeds` gives the back end's seconds for a `call` and a `row`, and its other fields are rates.
"""

from __future__ import annotations

import math

from .._inputs.right_sides import RightSides
from ..backends.base import BANDS, FEW_VECTORS, NARROW
from ..backends.row_source import SOURCE_BYTES

#: The entries of a listed row cost this many times as much as those of a consecutive one.
_LISTED_SLOWDOWN = 1.4
#: A listed row also costs this many bytes, for the cache lines at its ends.
_LISTED_BYTES = 250
#: A listed row costs this many times as much again if it has to be copied from a streamed matrix.
_STREAMED_SLOWDOWN = 3
#: A listed row costs this many times as much again if it has to be gathered from a matrix in column order.
_GATHERED_SLOWDOWN = 25
#: A sparse entry costs as much as this many bytes of a dense row: its index, and the scattered sum.
_SPARSE_ENTRY_BYTES = 20
#: In a sparse sweep with several vectors, each four of them add this share of the time for one.
_SHARE_PER_FOUR_VECTORS = 0.6
#: One product of two entries in a sparse Gram matrix costs as much as reading this many bytes.
_PAIR_BYTES = 70
#: A step of conjugate gradients within a kernel reads an array of x's size this many times.
_FUSED_READS = 6
#: A step within a kernel pays this share of a sweep's fixed time for a row.
_FUSED_ROW_SHARE = 0.25
#: A step within a kernel costs as much as a call that this many steps share.
_FUSED_STEPS_PER_CALL = 20
#: A sweep with few right-hand sides reaches this share of a matrix product's speed.
_FEW_VECTORS_EFFICIENCY = 0.45
#: A sweep with very many right-hand sides approaches this share of a matrix product's speed.
_MANY_VECTORS_EFFICIENCY = 0.8
#: The calls that the loop spends on a step beside its sweep.
_STEP_CALLS = 3
#: The reads of an array of x's size that the loop spends on a step.
_STEP_READS = 40
#: The calls that surround a factorisation.
_FACTOR_CALLS = 5
#: The reads of an n × n array that surround a factorisation.
_FACTOR_READS = 25
#: A product works on whole vector registers, which is as if A, or b, had this many more columns.
_PADDING = 16
#: Packing an entry for a matrix product costs as much as this many reads of it.
_PACKING_READS = 0.6
#: A sketch adds each row of A into each of its `BANDS` bands of rows. One band costs as much as this many reads of A.
_SKETCH_READS = 1.2
#: Finding a row's place in a band takes as long as the back end's time for this many rows.
_SKETCH_ROWS = 4
#: The scan and the reflections of a QR factor each take as long for a row as two sweeps do, apart from its entries.
_QR_ROWS = 4
#: A QR factor of a narrow, dense A copies its rows at the cost of this many reads.
_NARROW_QR_COPIES = 3
#: Any other QR factor copies them at the cost of this many reads.
_QR_COPIES = 12
#: Beyond this many columns, more of a QR factor's work is in matrix products, and its speed grows as the cube root.
_QR_COLUMNS = 500
#: The pivoted factors and singular vectors of `rank/staircase.py` take as long as this many times n³ flops.
_STAIRCASE_FLOPS = 20
#: The steps with a diagonal preconditioner that a price assumes where nothing has shown the conditioning.
USUAL_STEPS = 75
#: The calls that surround all the steps with a diagonal preconditioner.
_ITERATING_CALLS = 100
#: The number of probes: random vectors that share those steps, to reveal the smallest singular values. With one
#: right-hand side they fill a vector register.
PROBES = 3
#: NumPy's seconds for a random integer, when each has a range of its own.
_CHOICE_SECONDS = 4e-8
#: Any step is assumed to leave at most this share of the error, so that a count of steps is finite.
_SLOWEST_CONTRACTION = 0.999


class Costs:
    """The predicted seconds of each kind of work, for one A and its right-hand sides."""

    def __init__(self, rhs: RightSides) -> None:
        self.matrix = matrix = rhs.matrix
        self.speeds, self.m, self.n = matrix.speeds, matrix.m, matrix.n
        self.systems, self.k, _ = rhs.shape
        row_entries = matrix.entries / matrix.m
        self._row_bytes = row_entries * (_SPARSE_ENTRY_BYTES if matrix.sparse else matrix.op.dtype.itemsize)
        self._itemsize = matrix.op.work.itemsize
        self._real_flops = (self._itemsize / 8) ** 2  # 1, or 4 for a complex operation

        factor_entries = self.n * min(self.m, self.n)
        reading = 4 * matrix.systems * factor_entries * self._itemsize / self.speeds.bytes
        multiplying = 4 * self.systems * self.k * factor_entries * self._real_flops / self.speeds.double
        #: Multiplying the gradient by the inverse of a dense triangular factor, and then by the adjoint of that.
        self.apply = reading + multiplying

        vectors = _STEP_READS * self.systems * self.k * self.n * self._itemsize / self.speeds.bytes
        #: One step of the loop without a dense factor: a sweep, and the work on vectors around it.
        self.bare_step = self.sweep() + _STEP_CALLS * self.speeds.call + vectors
        #: One step of the loop with a dense factor.
        self.step = self.bare_step + self.apply

        #: Finding the entries of a linear operator, by a product for each column, before it can be factored.
        self._copying = 0.0 if matrix.has_rows else min(self.m, self.n) * self.sweep(k=1) / 2
        padded = matrix.systems * (factor_entries + _PADDING**2)
        factor_reads = _FACTOR_READS * padded * self._itemsize / self.speeds.bytes
        self._factor_overhead = self._copying + _FACTOR_CALLS * self.speeds.call + factor_reads

    def _read(self, rows: float) -> float:
        """Return the seconds to read rows of one system. Fewer than m rows are listed ones."""
        if self.matrix.seek_bytes:  # a `RowSource`, in which the rows are either sought or all read
            seeking = rows * (self.matrix.seek_bytes + self._row_bytes)
            return min(seeking, max(rows, self.m) * self._row_bytes) / SOURCE_BYTES
        if rows >= self.m:
            return rows * self._row_bytes / self.speeds.bytes
        listed = rows * (_LISTED_SLOWDOWN * self._row_bytes + _LISTED_BYTES) / self.speeds.bytes
        if self.matrix.direct:
            return listed
        return listed * (_STREAMED_SLOWDOWN if self.matrix.streamed else _GATHERED_SLOWDOWN)

    def choose(self, rows: int) -> float:
        """Return the seconds to pick distinct rows at random, which one host thread does."""
        return rows * _CHOICE_SECONDS

    def _sparse_sweep(self, rows: float, k: int, row_share: float = 1.0) -> float:
        """Return the seconds of a sweep over sparse rows with k vectors, without its call.

        `row_share` is the share of the back end's fixed time for a row that it pays.
        """
        one_vector = self._read(rows) + row_share * rows * self.speeds.row
        if k <= 1:
            return one_vector
        return (1 + _SHARE_PER_FOUR_VECTORS * math.ceil(k / 4)) * one_vector

    def sweep(self, rows: float | None = None, k: int | None = None, by_products: bool = True) -> float:
        """Return the seconds of a sweep, by default over all rows and for all right-hand sides.

        Without `by_products`, many right-hand sides do not gain the speed of a matrix product.
        """
        rows = self.m if rows is None else rows
        k, speeds = k or self.k, self.speeds
        if self.matrix.sparse:
            return speeds.call + self._sparse_sweep(rows, k)
        efficiency = _FEW_VECTORS_EFFICIENCY
        if by_products:
            efficiency = max(efficiency, _MANY_VECTORS_EFFICIENCY * k / (k + _PADDING))
        speed = speeds.double * efficiency
        memory = self._read(rows) + rows * k * self._itemsize / speeds.bytes
        row_flops = 4 * self.n * k * self._real_flops  # two for each entry in Ax, and two in the gradient
        arithmetic = rows * (row_flops / speed + speeds.row * min(k, FEW_VECTORS))
        return speeds.call + self.systems * math.hypot(memory, arithmetic)  # the two overlap, but not fully

    def fused_step(self, k: int) -> float:
        """Return the seconds of one diagonally preconditioned step on k vectors, in a kernel that takes many."""
        if self.matrix.sparse:
            sweep = self._sparse_sweep(self.m, k, _FUSED_ROW_SHARE)
        else:
            sweep = self.sweep(k=k) - self.speeds.call
        vectors = _FUSED_READS * k * self.n * self._itemsize / self.speeds.bytes
        return sweep + vectors + self.speeds.call / _FUSED_STEPS_PER_CALL

    def iterating(self, count: float = USUAL_STEPS, probes: int = PROBES) -> float:
        """Return the seconds of `count` fused steps on the right-hand sides and the probes, with their overhead."""
        return count * self.fused_step(self.k + probes) + _ITERATING_CALLS * self.speeds.call

    def pairs(self, terms: float) -> float:
        """Return the seconds to form a sparse Gram matrix from `terms` products of pairs of entries; 0 for none."""
        if not terms:
            return 0.0
        return self.sweep(k=1) + terms * _PAIR_BYTES * self._real_flops / self.speeds.bytes

    def _inverse_factor(self, order: int) -> float:
        """Return the seconds to factor a Gram matrix and invert the factor. Each takes a third of order³ flops."""
        return 0.7 * order**3 * self._real_flops / self.speeds.lapack

    def cholesky(self, rows: float, single: bool, swept: bool = False) -> float:
        """Return the seconds to form the Gram matrix of some rows, and its inverse Cholesky factor.

        `single` is for products in single precision. With `swept`, a sweep has already paid for reading the rows.
        """
        speeds, n = self.speeds, self.n
        products = rows * n * (n + _PADDING) * self._real_flops / (speeds.single if single else speeds.double)
        packing = rows * (_PACKING_READS * n * self._itemsize / speeds.bytes + speeds.row)
        factor = self._inverse_factor(n)
        reading = 0.0 if swept else self._read(rows)
        return self.matrix.systems * (products + packing + factor + reading) + self._factor_overhead

    def row_factor(self, terms: float) -> float:
        """Return the seconds to form AAᴴ for a sparse, wide A from `terms` products, and its inverse factor."""
        speeds, m = self.speeds, self.m
        products = min(self.pairs(terms), m * m * self.n * self._real_flops / speeds.double)
        factor_reads = _FACTOR_READS * m * m * self._itemsize / speeds.bytes
        return products + self._inverse_factor(m) + self._copying + factor_reads

    def qr(self, rows: float) -> float:
        """Return the seconds to scale the columns of some rows, compute their QR factor, and invert it."""
        n = self.n
        short_side = min(rows, n)
        for_damping = n**3 if self.matrix.damp.any() else 0
        flops = (2 * rows * n * short_side + short_side**3 + for_damping) * self._real_flops
        copies = _NARROW_QR_COPIES if n <= NARROW and not self.matrix.sparse else _QR_COPIES
        copying = copies * rows * n * self._itemsize / self.speeds.bytes
        reading = 2 * self._read(rows) + _QR_ROWS * rows * self.speeds.row
        speed = min(self.speeds.lapack * max(short_side / _QR_COLUMNS, 1) ** (1 / 3), self.speeds.double)
        return self.matrix.systems * (flops / speed + copying + reading) + 2 * self._factor_overhead

    def staircase(self) -> float:
        """Return the seconds of `rank/staircase.py`, the direct solve for heavy rows that hide light ones."""
        return self.qr(self.m) + _STAIRCASE_FLOPS * self.n**3 / self.speeds.lapack

    def singular_values(self) -> float:
        """Return the seconds of the singular value decomposition of a QR factor, which decides the rank."""
        flops = self.speeds.singular * min(2 * self.m, self.n) ** 2 * self.n * self._real_flops
        return flops / self.speeds.lapack

    def sketch(self, height: int) -> float:
        """Return the seconds to form a sketch of A with `height` rows."""
        adding = BANDS * (_SKETCH_READS * self._read(self.m) + _SKETCH_ROWS * self.m * self.speeds.row)
        return self.matrix.systems * (adding + _FACTOR_READS * height * self.n * self._itemsize / self.speeds.bytes)

    def rka(self, rows: float, q: int, factored: bool) -> float:
        """Return the seconds of averaged Kaczmarz iterations over some drawn rows, q at a time.

        If `factored`, a dense factor preconditions each iteration.
        """
        if not self.matrix.has_rows:  # a linear operator needs a whole product for each row
            return rows * self.sweep()
        listed_rows = min(rows, self.m - 1)  # m rows would be priced as consecutive ones
        projections = self.sweep(listed_rows, by_products=False) * max(rows / self.m, 1)
        preconditioning = rows / q * self.apply / 2 if factored else 0.0
        return projections + preconditioning


def steps(start: float, target: float, contraction: float) -> float:
    """Return how many steps take an error from `start` to `target`, if each multiplies it by `contraction`."""
    if start <= target:
        return 0
    return math.ceil(math.log(target / start) / math.log(min(contraction, _SLOWEST_CONTRACTION)))
