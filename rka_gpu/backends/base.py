"""The values that cross the boundary of a back end.

Everything is a batch. A is (L, m, n), b is (B, m, k), x is (B, k, n), and weights are (L, m). A leading
dimension of 1 is shared by all B systems, as in NumPy broadcasting. An `Array` lives on the back end, and a `Host`
is a NumPy array. A keeps its own dtype, while arithmetic is in double precision unless `single` is asked for.
"""

from __future__ import annotations

import enum
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .linalg import Array, Host

#: Each row of A is added to this many rows of the sketch, one in each band.
BANDS = 4
#: Up to this many columns, a QR factorisation of A costs no more than a sketch and its extra passes.
NARROW = 32
#: With more right-hand sides than this, a sweep is two matrix products.
FEW_VECTORS = 8
#: A sparse matrix with less than one entry in this many is squared pair by pair, and not in dense blocks.
PAIRED_SHARE = 12
#: Magnitudes within this factor of 1 can be squared and summed without overflow or underflow.
SAFE = 2.0**200
#: The fused kernel leaves a column out if the earlier ones explain all but this share of its square.
DEPENDENT = 1e-10
#: Squared distances within this factor are tied, as those of a row that is drawn twice are but for rounding.
TIED = 1 + 1e-9
#: With momentum, the rows are projected on at this share of the way that x would coast. Polyak's heavy ball has 0 and
#: Nesterov's method 1. A little damps the large singular directions, which carry the noise, and keeps most of α.
LOOK_AHEAD = 0.25
#: A matrix in column order that is smaller than this is simply copied into row order.
_COPIED_BYTES = 256 << 10
#: A memory map is read in pieces of this size.
MAPPED_PIECE_BYTES = 32 << 20


class Access(enum.Enum):
    """How a matrix will be read, which decides whether a back end copies it, and when."""

    DRAWS = enum.auto()  # by drawn rows, which have to be contiguous
    ONE_CALL = enum.auto()  # mostly in order, so column order will do; the first pass may share an upload
    MANY_CALLS = enum.auto()  # likewise, but any upload is done at once


class Reduction(enum.IntEnum):
    """What to take down the rows of an array v. The last two are of √weights · v."""

    SUM = 0
    MAX = 1  # or 0 if that is larger
    LEAST = 2  # of the entries that are not zero; infinite if there is none
    MIN = 3  # infinite if there is no entry
    SQUARES = 4  # Σ |v|²
    PEAK = 5  # the largest magnitude of a real or imaginary part


class Computed:
    """A matrix that is not stored. The algorithms treat it as a sparse one, whose n × n arrays need not fit."""

    ndim, format = 2, "computed"
    shape: tuple[int, int]
    dtype: np.dtype

    @property
    def nnz(self) -> int:
        """About how many entries a product with it costs as much as."""
        raise NotImplementedError


class Scan(NamedTuple):
    """Sums over √weights · A: squares with the columns scaled, magnitudes without."""

    row_squares: Array  # (L, m)
    column_squares: Array  # (L, n)
    column_magnitudes: Array  # (L, n)


class Sweep(NamedTuple):
    """With r = b − Ax and weights w: Aᴴ(w r), Σ w|r|² and Σ (w|r|²)². All add up over rows.

    A linear operator gives only an upper bound for the last, which the proof for such an A does not read.
    """

    gradient: Array  # (B, k, n)
    squares: Array  # (B, k)
    fourths: Array  # (B, k)


class Gram(NamedTuple):
    matrix: Array  # (L, n, n)
    sweep: Sweep | None
    reads: int  # of the rows: 1, or 2 if the sweep could not share the first


class Fits(NamedTuple):
    """Solutions of small systems, and the evidence on them. D holds the column norms, and QᴴQ inverts AᴴA + damp².

    A column that is `DEPENDENT` has zeros in Q and in x.
    """

    x: Array  # (B, k, n)
    residual: Array  # (B, k): ‖b − Ax‖
    measure: Array  # (B, k): ‖Q g‖ for the gradient g at x
    size: Array  # (B, k): ‖Dx‖
    step_size: Array  # (B, k): that of the last correction
    amplification: Array  # (B, k): ‖Q D‖_F; NaN unless each entry of D is zero or within `SAFE`
    b_norm: Array  # (B, k)
    length: Array  # (B, k): ‖x‖
    shortest: Array  # (B, k): the least entry of D; NaN unless all are finite
    rank: Array  # (B, k): the columns that were not left out
    penalty: Array  # (B, k): ‖damp ∘ x‖


class Augmented(NamedTuple):
    """Solutions of small augmented systems, and the evidence on them. A column of zeros has a zero in x."""

    x: Array  # (B, k, n)
    r: Array  # (B, k, m)
    defect: Array  # (B, k, n): g + Aᴴr − damp² x
    norms: Array  # (B, n): those of the damped columns
    amplification: Array  # (B, 1): as in `Fits`, and not finite if any other column is `DEPENDENT`


class Speeds(NamedTuple):
    """What a back end states about itself for the planner. These are nominal, and never measured at run time."""

    bytes: float  # read from memory in a second
    double: float  # flops a second in matrix products
    single: float
    lapack: float  # flops a second in a factorisation
    row: float  # seconds for a row, apart from its entries
    call: float  # seconds to launch a primitive and wait for its result
    busy_entries: float = 0  # of A, that an iteration of RKA needs to keep every lane at work
    iteration: float = 1e-4  # seconds for one of RKA, apart from its rows and from x
    singular: float = 5  # the singular vectors of an n × n matrix take as long as this many times n³ flops at `lapack`


class Effort(NamedTuple):
    """What one item of a launch asks of a GPU."""

    bytes: float  # moved from or to its memory
    operations: float  # in double precision, of which a multiply-add is one

    def plus(self, other: Effort) -> Effort:
        return Effort(self.bytes + other.bytes, self.operations + other.operations)

    def times(self, count: float) -> Effort:
        return Effort(self.bytes * count, self.operations * count)


class Sieve(NamedTuple):
    """Only the rows nearest to x count, and their sum is scaled by q over their number. For k = 1, and no factor.

    They are those whose squared distance is within `TIED` of the one at place `rank`, from 0, in rising order.
    """

    rank: int
    inverse_squares: Array  # (L, m): 1 / ‖A_i‖²


class Momentum(NamedTuple):
    """x coasts on by β (x − x_before). That is held as y = x + `LOOK_AHEAD` β (x − x_before)."""

    beta: Host  # (B, k)
    y: Array  # (B, k, n)


class Keep(NamedTuple):
    """Which iterations of a chunk, counted from 0, join the tail sum and the history."""

    tail_from: int
    recorded: range = range(0)

    def within(self, span: slice) -> Keep:
        """The same choice for the iterations in `span`, counted from its start."""
        first, stop, every = self.recorded.start - span.start, self.recorded.stop, self.recorded.step
        recorded = range(max(first, first % every), min(stop, span.stop) - span.start, every)
        return Keep(self.tail_from - span.start, recorded)


class Iterates(NamedTuple):
    x: Array  # (B, k, n)
    tail_sum: Array  # (B, k, n)
    history: Array  # (records, B, k, n)
    y: Array  # (B, k, n): see `Momentum`; x if there is none


def work_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.complex128 if dtype.kind == "c" else np.float64)


def narrow_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.complex64 if dtype.kind == "c" else np.float32)


@cache
def stored_dtype(dtype: np.dtype) -> np.dtype:
    """The one of the four kernel dtypes that holds `dtype`, in native byte order."""
    if dtype.kind in "fc":
        return np.result_type(dtype.newbyteorder("="), np.float32)
    return np.dtype(np.float64)


def join_parts(results: Host, how: Reduction, dtype: np.dtype) -> Host:
    """The results for columns of that dtype, from those for their real and imaginary parts."""
    join = np.add if how == Reduction.SQUARES else np.maximum
    return join(results[:, ::2], results[:, 1::2]) if dtype.kind == "c" else results


def all_ones(scale: Array) -> bool:
    """Whether a scale changes nothing, if that shows without waiting for a device."""
    return isinstance(scale, np.ndarray) and bool((scale == 1).all())


def is_sparse(A: Any) -> bool:
    return hasattr(type(A), "nnz") and hasattr(A, "format")


@lru_cache(64)
def _from_cupy(kind: type) -> bool:
    return any(base.__module__.partition(".")[0] in ("cupy", "cupyx") for base in kind.__mro__)


def on_gpu(array: Any) -> bool:
    return _from_cupy(array.__class__)


def gpu_index(array: Any) -> int:
    return int((array.data if is_sparse(array) else array).device.id)


def in_column_order(A: Any) -> bool:
    """Whether a dense (L, m, n) array has contiguous columns and not rows, and is too large to copy lightly."""
    if is_sparse(A) or A.nbytes < _COPIED_BYTES or any(stride % A.itemsize for stride in A.strides):
        return False
    return bool(A.shape[2] > 1 and A.strides[1] == A.itemsize != A.strides[2])


def pick(array: Any, rows: Any, xp: Any = np) -> Any:
    """array[s, rows[s]] for each system s."""
    if isinstance(rows, slice):
        return array[:, rows]
    return array[xp.arange(array.shape[0])[:, None], rows]


def of_systems(array: Array | None, systems: slice | Array) -> Array:
    """The part of an optional array that belongs to some systems of a batch, which is all of it if they share it."""
    return array if array is None or len(array) == 1 else array[systems]


def spans(total: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` items that cover range(total)."""
    size = max(size, 1)
    return (slice(start, min(start + size, total)) for start in range(0, total, size))
