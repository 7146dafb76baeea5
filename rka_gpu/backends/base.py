"""The values that cross the boundary of a back end.

Everything is a batch of B systems, with k right-hand sides each. A is (L, m, n), b is (B, m, k), x is (B, k, n), and
weights are (L, m). L is B, or 1 for an array that all systems share. An `Array` lives on the back end, and a `Host`
is a NumPy array. A keeps its own dtype, while arithmetic is in double precision unless `single` is asked for.
Residuals are always in double precision, so one error analysis serves every dtype.

A *sweep* reads A once, for the residual and the gradient together. A *fused kernel* solves small systems whole.
"""

from __future__ import annotations

import enum
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .linalg import Array, Host

#: The rows of a random sketch S A form this many bands. Each row of A is added to one row in each band.
BANDS = 4
#: Up to this many columns, a QR factorisation of A costs no more than a sketch and its extra passes.
NARROW = 32
#: With more right-hand sides than this, a sweep is two matrix products.
FEW_VECTORS = 8
#: If fewer than one entry in this many is stored, a Gram matrix is summed from pairs of entries, not from dense blocks.
PAIRED_SHARE = 12
#: Magnitudes within this factor of 1 can be squared and summed without overflow or underflow.
SAFE = 2.0**200
#: The fused kernel leaves a column out if the earlier ones explain all but this share of its squared norm.
DEPENDENT = 1e-10
#: Squared distances within this factor are tied, as those of a row that is drawn twice are but for rounding.
TIED = 1 + 1e-9
#: With momentum, residuals are taken at this share of the way that x would coast. Polyak's heavy ball has 0 and
#: Nesterov's method 1. A little damps the large singular directions, which carry the noise, and costs little of the
#: largest stable relaxation α.
LOOK_AHEAD = 0.25
#: A matrix in column order that is smaller than this is simply copied into row order.
_COPIED_BYTES = 256 << 10
#: A memory map is read in pieces of this size.
MAPPED_PIECE_BYTES = 32 << 20


class Access(enum.Enum):
    """How a matrix will be read, which decides whether a back end copies it, and when."""

    DRAWS = enum.auto()  # by drawn rows, which have to be contiguous
    ONE_CALL = enum.auto()  # mostly in order, so column order will do; the first pass may share an upload
    MANY_CALLS = enum.auto()  # mostly in order too, but any upload is done at once


class Reduction(enum.IntEnum):
    """A sum or an extreme to take down the rows of an array v."""

    SUM = 0
    MAX = 1  # the largest entry, or 0 if that is larger
    LEAST = 2  # the least entry that is not zero; infinite if there is none
    MIN = 3  # the least entry; infinite if there is none
    SQUARES = 4  # Σ weights |v|²
    PEAK = 5  # the largest magnitude of a real or imaginary part of √weights · v


class Computed:
    """A matrix that is not stored. The algorithms treat it as a sparse one, whose n × n arrays need not fit."""

    ndim, format = 2, "computed"
    shape: tuple[int, int]
    dtype: np.dtype

    @property
    def nnz(self) -> int:
        """The number of stored entries for which a product would cost about as much as one with this matrix."""
        raise NotImplementedError


class Scan(NamedTuple):
    """Sums along the rows and columns of √weights · A. The squares have the columns scaled; the magnitudes do not."""

    row_squares: Array  # (L, m)
    column_squares: Array  # (L, n)
    column_magnitudes: Array  # (L, n): Σ |entry|; a kernel may take |re| + |im| for a complex one


class Sweep(NamedTuple):
    """The sums Aᴴ(w r), Σ w|r|² and Σ (w|r|²)², for r = b − Ax and weights w. All add up over pieces of the rows.

    A linear operator gives only an upper bound for the last, which the error bound for such an A does not use.
    """

    gradient: Array  # (B, k, n)
    squares: Array  # (B, k)
    fourth_powers: Array  # (B, k)


class Gram(NamedTuple):
    """A Gram matrix, with the sweep over the same rows if one was asked for."""

    matrix: Array  # (L, n, n)
    sweep: Sweep | None
    reads: int  # how often the rows were read: 1, or 2 if the sweep needed a read of its own


class Fits(NamedTuple):
    """Solutions of small systems, with the figures that bound their errors.

    D is the diagonal matrix of the damped columns' norms, and Q is the inverse of the Cholesky factor of AᴴA + damp².
    A column that is `DEPENDENT` is left out, and has zeros in Q and in x.
    """

    x: Array  # (B, k, n)
    residual: Array  # (B, k): ‖b − Ax‖
    measure: Array  # (B, k): ‖Q g‖ for the gradient g at x
    size: Array  # (B, k): ‖Dx‖
    step_size: Array  # (B, k): ‖D d‖ for the last correction d
    amplification: Array  # (B, k): ‖Q D‖_F; NaN unless each entry of D is zero or within `SAFE`
    b_norm: Array  # (B, k)
    length: Array  # (B, k): ‖x‖
    shortest: Array  # (B, k): the least entry of D; NaN unless all are finite
    rank: Array  # (B, k): the number of columns that were not left out
    penalty: Array  # (B, k): ‖damp ∘ x‖


class Augmented(NamedTuple):
    """Solutions of the small augmented systems r + Ax = b and damp² x − Aᴴr = g, with the figures to judge them by.

    A column of zeros has a zero in x.
    """

    x: Array  # (B, k, n)
    r: Array  # (B, k, m)
    defect: Array  # (B, k, n): g + Aᴴr − damp² x
    norms: Array  # (B, n): the norms of the damped columns
    amplification: Array  # (B, 1): as in `Fits`, and not finite if a nonzero column is `DEPENDENT`


class Speeds(NamedTuple):
    """A back end's speeds, by which the planner prices its work. They are nominal, and never measured at run time."""

    bytes: float  # bytes a second, read from memory
    double: float  # flops a second in matrix products, in double precision
    single: float  # the same in single precision
    lapack: float  # flops a second in a factorisation
    row: float  # seconds for a row, apart from its entries
    call: float  # seconds to launch a primitive and wait for its result
    busy_entries: float = 0  # the entries of A that an iteration of RKA needs to keep every thread at work
    iteration: float = 1e-4  # seconds for an iteration of RKA, apart from its rows and from x
    singular: float = 5  # the singular vectors of an n × n matrix take as long as this many times n³ flops at `lapack`


class Effort(NamedTuple):
    """The work that one item of a kernel launch, such as a row, asks of a GPU."""

    bytes: float  # moved from or to its memory
    operations: float  # in double precision, of which a multiply-add is one

    def plus(self, other: Effort) -> Effort:
        return Effort(self.bytes + other.bytes, self.operations + other.operations)

    def times(self, count: float) -> Effort:
        return Effort(self.bytes * count, self.operations * count)


class Sieve(NamedTuple):
    """The filter of quantile RKA: of the q drawn rows, only those whose hyperplanes are nearest to x count.

    A row counts if its squared distance is at most `TIED` times the one at place `rank`, from 0, in rising order. The
    rows' sum is scaled by q over their number. A sieve needs k = 1, and a step without a factor.
    """

    rank: int
    inverse_squares: Array  # (L, m): 1 / ‖A_i‖²


class Momentum(NamedTuple):
    """The state of momentum, by which x coasts on by β (x − x_before) in each iteration."""

    beta: Host  # (B, k)
    y: Array  # (B, k, n): x + `LOOK_AHEAD` β (x − x_before), the point at which the residuals are taken


class Keep(NamedTuple):
    """The choice of the iterates to keep from a chunk of iterations, which are counted from 0."""

    tail_from: int  # x is added to the tail sum, for averaging, from this iteration on
    recorded: range = range(0)  # the iterations whose x goes into the history

    def within(self, span: slice) -> Keep:
        """Return the same choice for the iterations in `span`, counted from its start."""
        every = self.recorded.step
        first = self.recorded.start - span.start
        first = max(first, first % every)  # skip the records before the span
        stop = min(self.recorded.stop, span.stop) - span.start
        return Keep(self.tail_from - span.start, range(first, stop, every))


class Iterates(NamedTuple):
    """The outcome of a chunk of iterations: the last x, and the iterates that `Keep` asked for."""

    x: Array  # (B, k, n)
    tail_sum: Array  # (B, k, n)
    history: Array  # (records, B, k, n)
    y: Array  # (B, k, n): see `Momentum`; x if there is none


def work_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype of double precision, real or complex as `dtype` is."""
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def narrow_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype of single precision, real or complex as `dtype` is."""
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


@cache
def stored_dtype(dtype: np.dtype) -> np.dtype:
    """Return the dtype in which the kernels read values of `dtype`: float32, float64 or complex, in native order."""
    if dtype.kind in "fc":
        return np.result_type(dtype.newbyteorder("="), np.float32)
    return np.dtype(np.float64)


def join_parts(results: Host, how: Reduction, dtype: np.dtype) -> Host:
    """Join the (B, 2 k) SQUARES or PEAK of real and imaginary parts into (B, k). Real results pass through."""
    join = np.add if how == Reduction.SQUARES else np.maximum
    return join(results[:, ::2], results[:, 1::2]) if dtype.kind == "c" else results


def all_ones(scale: Array) -> bool:
    """Return whether a scale is all ones. A device array gives False, since looking would mean a wait."""
    return isinstance(scale, np.ndarray) and bool((scale == 1).all())


def is_sparse(A: Any) -> bool:
    """Return whether A is a sparse matrix of SciPy or CuPy, or is `Computed`."""
    return hasattr(type(A), "nnz") and hasattr(A, "format")


@lru_cache(64)
def _from_cupy(kind: type) -> bool:
    return any(base.__module__.partition(".")[0] in ("cupy", "cupyx") for base in kind.__mro__)


def on_gpu(array: Any) -> bool:
    """Return whether an array or operator is CuPy's, without importing CuPy."""
    return _from_cupy(array.__class__)


def gpu_index(array: Any) -> int:
    """Return the number of the GPU that holds a dense or sparse CuPy array."""
    return int((array.data if is_sparse(array) else array).device.id)


def in_column_order(A: Any) -> bool:
    """Return whether an (L, m, n) array has contiguous columns and not rows, and is too large to copy lightly."""
    if is_sparse(A) or A.nbytes < _COPIED_BYTES or any(stride % A.itemsize for stride in A.strides):
        return False
    return bool(A.shape[2] > 1 and A.strides[1] == A.itemsize != A.strides[2])


def pick(array: Any, rows: Any, xp: Any = np) -> Any:
    """Return array[s, rows[s]] for each system s. `rows` is (L, count), or one slice for all systems."""
    if isinstance(rows, slice):
        return array[:, rows]
    return array[xp.arange(array.shape[0])[:, None], rows]


def of_systems(array: Array | None, systems: slice | Array) -> Array:
    """Return the part of a batch that belongs to the given systems; or `array` itself, if it is None or shared."""
    return array if array is None or len(array) == 1 else array[systems]


def spans(total: int, size: int) -> Iterator[slice]:
    """Return consecutive slices of at most `size` items that cover range(total)."""
    size = max(size, 1)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))
