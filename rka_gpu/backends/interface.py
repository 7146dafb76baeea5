"""The primitives that a back end supplies. `base` has the shapes, and the values that they take and give.

Algorithms are written once, on the back end's own arrays. A `Backend` has the primitives for arrays, draws and small
dense algebra, and an `Operator` has those that read A. A primitive with a body here is its own reference, which the
kernels are tested against. The abstract ones have theirs in `reference`.

A batch has B systems with k right-hand sides each. L is B, or 1 for an array that they share. `weights` are (L, m), or
None for ones; a b of None is zero; and an operator's `scale` is (L, n), and multiplies the columns. A *wait* is the
host's waiting for a GPU. A *run* is a stretch of rows that is summed without compensation. A *fused kernel* solves
small systems whole.
"""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from . import active_set, conjugate, linalg, packed, pairs, philox, small, variation
from .active_set import BoxProblems, Minimisers
from .base import (
    NARROW,
    PAIRED_SHARE,
    Access,
    Augmented,
    Computed,
    Effort,
    Fits,
    Gram,
    Iterates,
    Keep,
    Momentum,
    Reduction,
    Scan,
    Sieve,
    Speeds,
    Sweep,
    all_ones,
    is_sparse,
    join_parts,
    narrow_dtype,
    on_gpu,
    spans,
    stored_dtype,
    work_dtype,
)
from .conjugate import Descent
from .csr_product import sparse_times
from .linalg import Array, Host
from .products import adjoint_product, compensated_sum, precise_product, short_run
from .rays import Rays
from .tracer import Tracer

#: A dense block of rows is copied several times, so A is cut into this many at least, if the next two limits allow.
_FEWEST_BLOCKS = 16
#: A QR factorisation by blocks wastes work unless they have this many rows for each column.
_BLOCK_ROWS_A_COLUMN = 16
#: A block of this size is not worth cutting further.
_SMALL_BLOCK_BYTES = 1 << 20
#: The size of a block for a library routine on the host.
_HOST_BLOCK_BYTES = 2 << 20
#: On a device a block takes only this share of the free memory, since CuPy copies it many times.
_BLOCK_SHARE = 1 / 12
#: The limit on a block on a device, however much memory is free.
_LARGEST_BLOCK_BYTES = 1 << 30
#: A matrix product on the host first repacks its block of rows. Up to this many vectors are quicker one at a time.
_UNPACKED_VECTORS = 3
#: A Gram matrix takes longer runs of rows only while there are this many runs, which fill a device.
_FEWEST_RUNS = 256
#: The rows that the reference for `sparse_gram` multiplies at once.
_SQUARED_ROWS = 1 << 16

#: A function that returns some arrays on the host. See `Backend.later`.
Later = Callable[[], list[Host]]


@dataclass(frozen=True)
class Step:
    """One averaged Kaczmarz step on the drawn rows i::

        v = Σ weights_i (b_i − A_i y) A_iᴴ + forcing − damp² y
        x ← clip(x + β (x − x_before) + gain · M v)

    The preconditioner M is QᴴQ for a `factor` Q, and scale² otherwise. `forcing` is a fixed vector, such as a
    right-hand side of the normal equations. Without `momentum`, β = 0 and y = x. Plain RKA is that case with no
    forcing, damping or factor. `None` stands for b = 0, unit weights, and so on.
    """

    b: Array | None
    weights: Array | None
    gain: Host  # (L, 1), or (B, k)
    scale: Host  # (L, 1): a power of two that keeps the squares of A's entries in range
    damp: Host  # (L,)
    factor: Operator | None = None
    forcing: Array | None = None  # (B, k, n)
    bounds: Array | None = None  # lower and upper: (2, B, k, n), or (2, B, k, 1)
    sieve: Sieve | None = None
    momentum: Momentum | None = None


class Backend(ABC):
    """A place where arrays live and kernels run. The defaults serve host memory."""

    name: str
    xp: Any = np
    #: The rows to draw for one call of `iterate`, unless a large problem calls for more. This bounds their memory.
    chunk_rows = 1 << 16
    #: The most entries of A to read in one call of `iterate`. This bounds the delay of Ctrl-C.
    chunk_entries = 300_000_000
    #: A Gram matrix in double precision may sum this many rows for each column without compensation.
    run_rows_a_column = 0

    def active(self, remedy: str = "") -> AbstractContextManager[Any]:
        """Return the context in which all other methods, and those of the operators, have to be called.

        `remedy` is what the caller could change, should the device run out of memory.
        """
        return nullcontext()

    def ran_on(self) -> str:
        """Return the back end's name for the result of the active call."""
        return self.name

    def spare_bytes(self) -> float:
        """Return the memory that a call may still plan with. It is infinite on the host."""
        return np.inf

    def per_launch(self, item: Effort) -> int:
        """Return how many items of this effort one kernel launch may take: at least one. The host has no limit."""
        return sys.maxsize

    def put(self, array: Array) -> Array:
        """Return `array` as a C-ordered array of this back end, copied only if it has to be."""
        return np.ascontiguousarray(self.get(array))

    def get(self, array: Array) -> Host:
        """Return `array` in host memory."""
        return array.get() if on_gpu(array) else array

    def fetch(self, *arrays: Array) -> list[Host]:
        """Return several arrays in host memory, for the price of one wait."""
        return [self.get(array) for array in arrays]

    def later(self, figures: Callable[[], Iterable[Array]]) -> Later:
        """Return a function that gives the arrays of `figures()` on the host, for results that may not be needed.

        The host computes them only if that function is called. A GPU computes them at once, and they arrive with
        whatever is fetched next, so they cost no wait of their own.
        """
        found: list[Host] = []

        def get() -> list[Host]:
            if not found:
                found[:] = self.fetch(*figures())
            return found

        return get

    def pointwise(self, formula: Callable[..., Iterable[Any]], *arrays: Array) -> list[Any]:
        """Return `formula(*arrays)`, for a formula that works entry by entry on float64. A GPU needs one launch.

        The formula may use arithmetic, comparisons, logic, `np.where` and `astype`, with numbers and host arrays too.
        """
        return list(formula(*arrays))

    def cast(self, array: Array, dtype: Any) -> Array:
        """Return `array` as `dtype`, keeping the subnormal numbers of single precision that CuPy would flush."""
        return array.astype(dtype, copy=False)

    def reduce(self, values: Array, how: Reduction, weights: Array | None = None) -> Array:
        """Reduce (B, m, k) values in double precision down their rows, to (B, k). A NaN makes its result NaN.

        Only SQUARES and PEAK take weights or complex values.
        """
        if how <= Reduction.MAX:  # SUM or MAX
            return values.sum(axis=1) if how == Reduction.SUM else values.max(axis=1, initial=0)
        if how <= Reduction.MIN:  # LEAST or MIN
            least = values.min(axis=1, initial=np.inf)
            return least if how == Reduction.MIN or least.all() else np.where(values == 0, np.inf, values).min(axis=1)
        reals = values.view(np.float64)
        if how == Reduction.PEAK:
            sizes = abs(reals) if weights is None else abs(reals) * np.sqrt(weights)[:, :, None]
            return join_parts(sizes.max(axis=1, initial=0), how, values.dtype)
        factors = (reals, reals) if weights is None else (reals, weights[:, :, None], reals)
        subscripts = ",".join(["smk"] * len(factors)) + "->sk"
        return join_parts(np.einsum(subscripts, *factors), how, values.dtype)

    def stream(self, pieces: Iterator[Any]) -> Iterator[Operator]:
        """Return an operator for each piece of A on the host, in turn. Each is valid until the next is taken."""
        return map(self.operator, pieces)

    def inverse_cholesky(self, G: Array) -> Array | None:
        """Return L⁻¹ with L Lᴴ = G for each system. Unless all are positive definite, it is None or holds NaN."""
        return linalg.inverse_cholesky(G)

    def factor_packed(self, matrices: Array, floor: float) -> Array:
        """Return the factors of `packed.factor`, in a layout for `substitute` alone. It may overwrite `matrices`."""
        return packed.factor(matrices, floor)

    def substitute(self, factors: Array, vectors: Array) -> tuple[Array, Array]:
        """Solve with the factors from `factor_packed`, as `packed.substitute` does."""
        return packed.substitute(factors, vectors)

    def each(self, work: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        """Return `work(item)` for each of the independent items, which threads may share out."""
        return list(map(work, items))

    def minimise(self, programmes: BoxProblems, late: Callable[[], bool]) -> Minimisers:
        """Solve least squares within a box by the active-set method. Once `late()` is true, return x as it is."""
        return active_set.minimise(programmes, late)

    def invert_triangle(self, R: Array) -> Array:
        """Return the inverses of upper triangular matrices. A singular one gets non-finite entries."""
        return linalg.invert_triangle(R)

    def triangle(self, blocks: Iterator[Array]) -> Array:
        """Return R of the QR factorisation of the (L, rows, n) blocks, stacked one on another."""
        R = None
        for block in blocks:
            R = linalg.stack_triangle(R, block)
        assert R is not None
        return R

    def right_singular(self, M: Array) -> tuple[Array, Array]:
        """Return Σ and Vᴴ of the thin SVD of each matrix, from the largest singular value on."""
        return linalg.right_singular(M)

    def basis(self, M: Array) -> Array:
        """Return Q of the thin QR factorisation of each matrix, which must not be wide."""
        return linalg.interruptibly(4.0 * M.size * M.shape[2], lambda: np.linalg.qr(M)[0])

    def precise_product(self, rows: Array, columns: Array) -> Array:
        """Return (L, m, n) rows times (L, n, count) columns, summed with at least 17 bits beyond double precision."""
        return precise_product(rows, columns)

    def subset(self, key: int, m: int, count: int) -> Array:
        """Return `count` distinct random row numbers below m, in rising order. `philox.subset` defines them."""
        return philox.subset(key, m, count)

    def tracer(self, rays: Rays) -> Tracer:
        """Return this back end's products with the rays of a tomographic scan."""
        return Tracer(rays)

    def proximal_step(
        self, images: variation.Images, shape: tuple[int, ...], strength: Array, beta: float, in_tail: bool
    ) -> None:
        """Advance the images by one step with total variation, as `variation.proximal_step` does."""
        variation.proximal_step(images, shape, strength, beta, in_tail)

    @abstractmethod
    def speeds(self) -> Speeds:
        """Return the nominal speeds by which the planner prices work on this back end."""

    @abstractmethod
    def operator(self, A: Any, access: Access = Access.DRAWS, reserve: int | None = None) -> Operator:
        """Wrap a dense (L, m, n) array, or a CSR matrix without duplicates.

        With a `reserve`, a host matrix is streamed if the device has no room for it and that many more bytes.
        """

    @abstractmethod
    def draw(
        self, key: int, systems: int, start: int, count: int, m: int, table: Array | None, shuffled: bool
    ) -> Array:
        """Return draws start … start + count − 1 of each system's random stream, as (systems, count) row numbers.

        `table` holds (L, m) cumulative weights; None draws uniformly from m rows. The draws are independent, or
        `shuffled`: see `philox.fractions`.
        """


class Operator(ABC):
    """The matrix A on one back end, with the primitives that read it. `work` is the dtype of their arithmetic."""

    #: Whether A is read in pieces from somewhere slower than the back end's memory.
    streamed = False
    #: Whether listed rows can be read where they are.
    direct = True
    #: Whether A can give a row without a product with all of it.
    has_rows = True
    #: Whether a dense copy would fit, for an A that cannot give rows.
    has_room_for_copy = True
    #: The room that the fused kernels have for one system's (m + n) × (n + 3) numbers; 0 if there are none.
    small_bytes = 0

    def __init__(self, backend: Backend, A: Any) -> None:
        self.backend, self.A = backend, A
        self.sparse = is_sparse(A)
        #: Whether `A` holds this matrix's very entries, so that they can be read from it.
        self.stored = not isinstance(A, Computed)
        self.systems: int = 1 if self.sparse else A.shape[0]
        self.m: int = A.shape[-2]
        self.n: int = A.shape[-1]
        self.entries: int = int(A.nnz) if self.sparse else self.m * self.n
        self.dtype = stored_dtype(A.dtype)
        self.work = work_dtype(self.dtype)
        #: Whether the Gram matrix is formed sooner from pairs of stored entries than from dense blocks.
        self.pairs_pay = self.sparse and PAIRED_SHARE * self.entries < self.m * self.n

    @property
    def shape(self) -> tuple[int, int]:
        return self.m, self.n

    @cached_property
    def gram_runs(self) -> tuple[int, int]:
        """The most rows that `gram` sums without compensation, in double and in single precision."""
        return _gram_run(self.backend, self.m, self.n, False), _gram_run(self.backend, self.m, self.n, True)

    def count(self, weights: Array | None) -> int:
        """Return the number of different weighted matrices, since systems that share A may differ in their weights."""
        return self.systems if weights is None else max(self.systems, weights.shape[0])

    @abstractmethod
    def scan(self, weights: Array | None, scale: Host) -> Scan:
        """Return the row and column sums of `Scan` in one read of A. A non-finite entry makes its row's sum so too."""

    def row_squares(self) -> Array:
        """Return the (L, m) squared norms of the rows, with no weights or scale."""
        return self.scan(None, np.ones((1, self.n))).row_squares

    @cached_property
    def largest_row_square(self) -> float:
        """The largest of `row_squares`, or NaN. It takes one read of A, and a wait."""
        return float(self.row_squares().max())

    @abstractmethod
    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        """Return Aᴴ(w r), Σ w|r|² and Σ (w|r|²)² for r = b − Ax, in one read of all rows or the (L, count) listed."""

    @abstractmethod
    def row_energies(self, x: Array, weights: Array | None, b: Array | None = None, rows: Array | None = None) -> Array:
        """Return weights_i Σ_k |b_ik − A_i x_k|² as (B, count), for every row or the (L, count) listed ones."""

    def iterate(self, x: Array, rows: Array, step: Step, keep: Keep) -> Iterates | None:
        """Take `step` once for each iteration in the (L, iterations, q) drawn `rows`, all within a kernel.

        Return None if the back end has no kernel for these arguments. The reference is `_kaczmarz/iteration.py`.
        """
        return None

    @abstractmethod
    def gather(self, rows: Array, weights: Array | None) -> Array:
        """Return the listed rows of √weights · A, dense and in double precision, as (L, count, n)."""

    @abstractmethod
    def sketch(self, out: Array, key: int, first_row: int, weights: Array | None) -> None:
        """Add the sketch S √weights A to the (L, BANDS · slots, n) array `out`. `philox.placement` defines S.

        `first_row` is the number that this operator's first row has in the whole matrix.
        """

    def _is_narrow(self, systems: int) -> bool:
        """Return whether a back end's own QR beats the library's: for narrow matrices, and batches of small ones."""
        small = self.n <= (NARROW if systems == 1 else 8 * NARROW)
        tall_or_tiny = self.m >= self.n or (systems > 1 and self.n <= NARROW)
        return small and not self.sparse and tall_or_tiny

    def _dense_blocks(
        self, weights: Array | None, rows: Array | None, width: int = 0, least: int = 1
    ) -> Iterator[tuple[Array, Array]]:
        """Yield (row numbers, dense weighted rows) in blocks, through all rows or the (1, count) listed ones.

        A block's height allows for `width` more entries beside each row, and is at least `least`.
        """
        backend = self.backend
        row_bytes = self.count(weights) * (self.n + width) * self.work.itemsize
        enough = max(self.m // _FEWEST_BLOCKS, _BLOCK_ROWS_A_COLUMN * self.n, _SMALL_BLOCK_BYTES // row_bytes)
        height = max(min(block_bytes(backend, width or self.n) // row_bytes, enough), least)
        for span in spans(self.m if rows is None else rows.shape[1], height):
            numbers = backend.xp.arange(span.start, span.stop, dtype=np.int64) if rows is None else rows[0, span]
            yield numbers, self.block(span, numbers, weights) if rows is None else self.gather(numbers, weights)

    def block(self, span: slice, numbers: Array, weights: Array | None) -> Array:
        """Return what `gather` does for the consecutive rows `span`, listed in `numbers`. It may be a view."""
        if weights is None and isinstance(self.A, np.ndarray) and self.backend.xp is np:
            return np.asarray(self.A[:, span], self.work)
        return self.gather(numbers, weights)

    def dense_rows(self, rows: slice | Array) -> Array:
        """Return a span of rows or the listed ones in double precision, as dense (L, count, n). It may be a view."""
        xp = self.backend.xp
        if isinstance(rows, slice) and self.stored and isinstance(self.A, xp.ndarray):
            return self.backend.cast(self.A[:, rows], self.work)
        return self.gather(xp.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows, None)

    def times(self, x: Array, rows: Array | None = None) -> Array:
        """Return all rows of A, or the listed ones, times (B, n, k) vectors, as (B, count, k)."""
        backend = self.backend
        systems, n, k = x.shape
        count = self.m if rows is None else len(rows)
        if systems > self.systems:  # they share A, so one matrix product serves all
            side_by_side = self.times(backend.put(x.swapaxes(0, 1)).reshape(1, n, -1), rows)
            return side_by_side.reshape(count, systems, k).swapaxes(0, 1)
        if isinstance(self.A, Rays):
            return backend.tracer(self.A).forward(backend.put(x[0].T), rows).T[None]

        # The rows are multiplied where they are, all at once, or else in blocks that take `block_bytes` as doubles.
        in_place = rows is None and self.dtype == self.work and (self.sparse or systems > 1)
        height = count if in_place else block_bytes(backend, k) * self.m // (8 * systems * max(self.entries, self.m))
        out = backend.xp.empty((systems, count, k), self.work)
        csr = self.sparse and self.stored
        one_by_one = backend.xp is np and systems == 1 and 1 < k <= _UNPACKED_VECTORS

        def fill(span: slice) -> None:
            chosen = span if rows is None else rows[span]
            if csr:
                out[:, span] = sparse_times(backend, self.A, chosen, x[0])
            elif one_by_one:
                block = self.dense_rows(chosen)[0]
                for column, vector in enumerate(x[0].T):
                    out[0, span, column] = block @ vector
            else:
                np.matmul(self.dense_rows(chosen), x, out=out[:, span])

        blocks = list(spans(count, max(height, min(k, n))))
        if self.streamed:  # a caller's source may not bear threads
            for span in blocks:
                fill(span)
        else:
            backend.each(fill, blocks)
        return out

    def part(self, systems: Array) -> Operator:
        """Return an operator on a copy of the listed systems of a batch."""
        return self.backend.operator(self.A[systems])

    def _square(self, block: Array, run: int) -> Array:
        """Return the Gram matrices of an (L, rows, n) block, summed `run` rows at a time."""
        return adjoint_product(block, block, run)

    def triangle(self, weights: Array | None, scale: Host) -> Array:
        """Return R of the QR factorisation of √weights · A · diag(scale), as (L, at most n, n)."""
        columns = put_scale(self.backend, scale[:, None, :])
        return self.backend.triangle(block * columns for _, block in self._dense_blocks(weights, None, least=self.n))

    def _paired_gram(self, weights: Array | None, scale: Array) -> Array | None:
        """Return `sparse_gram` as a dense (n, n) array, or None if that gives none."""
        found = self.sparse_gram(weights, scale, np.inf)
        return None if found is None else found.toarray()

    def gram(
        self, weights: Array | None, scale: Array, rows: Array | None, single: bool, x: Array | None, b: Array | None
    ) -> Gram:
        """Return MᴴM for M = √weights · A · diag(scale), on all rows or the (1, count) listed ones.

        With `single`, the products may be in single precision. With an x, the sweep at x over the same rows comes too.
        """
        unscaled = all_ones(scale)
        dtype = narrow_dtype(self.work) if single else self.work
        columns = None if unscaled else self.backend.put(scale[:, None, :])

        def square(block: Array) -> Array:
            block = (block if unscaled else block * columns).astype(dtype, copy=False)
            return self._square(block, _gram_run(self.backend, block.shape[1], self.n, single))

        matrix = self._paired_gram(weights, scale) if rows is None and self.pairs_pay else None
        if matrix is None:
            matrix = compensated_sum(square(block) for _, block in self._dense_blocks(weights, rows, least=self.n))
        else:
            matrix = self.backend.put(matrix[None])
        return Gram(matrix, None, reads=1) if x is None else Gram(matrix, self.sweep(x, b, weights, rows), reads=2)

    def sparse_gram(self, weights: Array | None, scale: Host, most: float) -> Any:
        """Return the weighted and scaled Gram matrix of one system as a SciPy CSR array, each entry right to eps.

        Return None if it has more than about `most` entries.
        """
        from scipy.sparse import csr_array, diags_array

        get = self.backend.get
        extended = np.result_type(self.work, np.longdouble)
        roots = np.ones(self.m) if weights is None else np.sqrt(get(weights)[0])

        def square(span: slice) -> Any:
            rows = csr_array(self.A[span] if self.sparse else get(self.A[0, span]), dtype=extended)
            rows = diags_array(roots[span]) @ rows @ diags_array(scale[0])
            return csr_array(rows.conj().T @ rows)

        total = pairs.added(map(square, spans(self.m, max(_SQUARED_ROWS, self.n))), most)
        return None if total is None else total.astype(self.work)

    def descend(
        self, state: Descent, weights: Array | None, diagonal: Array, damp: Host, cuts: Host, steps: int
    ) -> tuple[Descent, Later]:
        """Take up to `steps` steps of conjugate gradients, as `conjugate.descend` does.

        The preconditioner is the (1, 1, n) `diagonal`. `damp` is (1, k), and so are the `cuts`, the shares of its
        preconditioned gradient's norm at which each vector stops. Return the new state, and a function that gives the
        `Trace`, so that a kernel need not be waited for.
        """
        product = conjugate.product(lambda p: self.sweep(p, None, weights)[:2], damp[:, :, None], self.backend.put)
        state, trace = conjugate.descend(state, diagonal, self.backend.put(cuts), steps, product)
        return state, self.backend.later(lambda: trace)

    def solve_small(self, b: Array, weights: Array | None, damp: Host, single: bool) -> Fits:
        """Solve each system by its Cholesky factor, refine once, and evaluate the result.

        `damp` is (L, n), or (L, 1). With `single`, x is rounded to single precision before that evaluation.
        """
        roots = 1 if weights is None else np.sqrt(weights[:, None, :])
        return small.solve(self.gather(np.arange(self.m), weights), b.swapaxes(1, 2) * roots, damp, single)

    def solve_augmented(self, b: Array | None, g: Array, damp: Host, single: bool) -> Augmented:
        """Solve r + Ax = b and damp² x − Aᴴr = g by two steps with each system's Cholesky factor.

        g is (B, k, n), and a b of None is zero. A step corrects r along with x, so that r stays accurate where the
        terms of Ax cancel. With `single`, r is rounded to single precision before the defect is found.
        """
        return small.solve_augmented(self.gather(np.arange(self.m), None), b, g, damp, single)


def block_bytes(backend: Backend, vectors: int = 1) -> int:
    """Return the size for the dense blocks of rows that a library routine multiplies by `vectors` vectors."""
    if backend.xp is np:
        return _HOST_BLOCK_BYTES
    in_one_launch = 8 * backend.per_launch(Effort(8, 2 * vectors))  # a complex product does two for each 8 bytes
    return int(min(backend.spare_bytes() * _BLOCK_SHARE, _LARGEST_BLOCK_BYTES, in_one_launch))


def put_scale(backend: Backend, scale: Array) -> Array:
    """Put a scale on the back end. If its entries are all the same, a device fills them in, with no upload."""
    constant = backend.xp is not np and isinstance(scale, np.ndarray) and (scale == scale.flat[0]).all()
    return backend.xp.full(scale.shape, float(scale.flat[0])) if constant else backend.put(scale)


def is_small(op: Operator, more_rows: int = 0, more_columns: int = 0, transposed: bool = False) -> bool:
    """Return whether the fused kernels take the matrix with those rows and columns added, or its transpose."""
    m, n = (op.n, op.m) if transposed else (op.m + more_rows, op.n + more_columns)
    needed_bytes = (m + n) * (n + 3) * op.work.itemsize
    return needed_bytes <= op.small_bytes and n <= NARROW and not op.sparse


def _gram_run(backend: Backend, m: int, n: int, single: bool) -> int:
    """Return how many rows an m × n matrix's Gram matrix sums without compensation. It does not fall as m grows.

    Each run leaves n² sums to write and add up. Double precision can afford long runs, which make those few.
    """
    long_run = 0 if single else min(m // _FEWEST_RUNS, backend.run_rows_a_column * n)
    return max(short_run(n), long_run)
