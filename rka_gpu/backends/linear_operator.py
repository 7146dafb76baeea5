"""A caller's linear operator, which only multiplies, behind the primitives of any back end.

Sweeps are its own products. Norms are estimated from products with random vectors, which is enough to scale by. A
factor needs the entries, so if the planner buys one, they are first written out by min(m, n) products.
"""

from __future__ import annotations

import math
import sys
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .base import Array, Computed, Gram, Host, Scan, Sweep, all_ones, on_gpu, pick, spans, stored_dtype, work_dtype
from .blas_threads import threads_for
from .interface import Backend, Operator
from .linalg import EPS, inner, norm, ratio

#: Nothing shows what a product costs. It is taken for this many entries in each row and column.
_NOMINAL_ENTRIES = 32
#: The first look multiplies this many random vectors on each side. They also give the first estimate of the norms.
_LOOK_PROBES = 6
#: Columns that differ in length get this many, since the steps slow down with each error in their scale.
_NORM_PROBES = 24
#: If this many products write out A, its norms are taken from that copy.
_FEW_PRODUCTS = 64
#: The columns count as alike if their logarithms' variance is within this share of what the probes alone cause.
_ALIKE = 0.25
#: An estimate of a squared norm is believed to be at least this share of the true one, and at most the second multiple.
_LEAST_BY_CHANCE = 1e-3
_MOST_BY_CHANCE = 8.0
#: A is written out by products with as many unit vectors at a time as have this many entries.
_UNIT_ENTRIES = 1 << 16
#: A copy may take this much memory.
_MOST_BYTES = 2 << 30
#: Scaling a vector by this factor changes the rounding errors of its product.
_OTHER_SCALE = 1.7
#: An entry of a product is only rounding if it is within this factor of its rounding error.
_ONLY_ROUNDING = 30
#: No such entry is more than this many times the largest rounding error of a single product.
_SUSPECT = 1e3
#: An operator counts as linear if a whole product is this many times its rounding errors.
_LINEAR = 1e3
#: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ may differ by this many times the rounding errors.
_ADJOINT = 1e3
_NOT_ADJOINT = "A.rmatvec is not the adjoint of A.matvec: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ by more than rounding"
_ONLY_REAL = (
    "A is linear only over the real numbers, as a real FFT is, and solve takes a complex A to be linear over the"
    " complex ones; pass a real operator that gives the real and the imaginary parts of A x as separate rows"
)


class Products(Computed):
    """What has `shape`, `matvec` and `rmatvec`. With `device`, those take CuPy arrays."""

    def __init__(self, operator: Any) -> None:
        if not hasattr(operator, "rmatvec") or len(getattr(operator, "shape", ())) != 2:
            raise TypeError("A is a linear operator, so it must have a shape (m, n), matvec and rmatvec")
        self.operator, self.device, self.takes_matrices = operator, on_gpu(operator), _takes_matrices(operator)
        self.shape = int(operator.shape[0]), int(operator.shape[1])
        self.dtype = stored_dtype(np.dtype(getattr(operator, "dtype", None)))

    @property
    def nnz(self) -> int:
        return min(self.shape[0] * self.shape[1], _NOMINAL_ENTRIES * sum(self.shape))

    def times(self, vectors: Array, adjoint: bool) -> Array:
        """The product with a vector; or, if it `takes_matrices`, with the columns of an array. It gets a copy."""
        name = ("rmat" if adjoint else "mat") + ("vec" if vectors.ndim == 1 else "mat")
        shape = (self.shape[adjoint], *vectors.shape[1:])
        given = (
            sys.modules["cupy"].array(vectors) if self.device else vectors.get() if on_gpu(vectors) else vectors.copy()
        )
        try:
            product = getattr(self.operator, name)(given)
        except NotImplementedError as error:
            raise TypeError(f"A is a linear operator without {name}, and least squares needs that too") from error
        product = product if on_gpu(product) else np.asarray(product)
        if product.size != (size := math.prod(shape)):
            raise ValueError(f"A.{name} must give {size} numbers, since A.shape is {self.shape}, not {product.shape}")
        if product.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"A.{name} gives complex numbers, but A.dtype is {self.dtype}")
        return product.reshape(shape).astype(work_dtype(self.dtype))


def _takes_matrices(operator: Any) -> bool:
    """Whether a SciPy operator has products with matrices of its own. The default ones only loop over `matvec`.

    This reads the private attributes in which SciPy keeps a caller's functions. A test fails if they are renamed.
    """
    if not type(operator).__module__.startswith("scipy."):
        return False
    given = [function for name, function in vars(operator).items() if name.endswith("matmat_impl")]
    parts = [part for part in getattr(operator, "args", ()) if hasattr(part, "matvec")]
    return None not in given and all(map(_takes_matrices, parts))


def _size(vectors: Host, axis: int | None = 0) -> Host:
    return abs(vectors).mean(axis=axis)


def _inner_by_rows(u: Array, v: Array) -> Array:
    """Re uᴴv for each of a few long vectors. If they lie side by side, NumPy is far quicker with one at a time."""
    return np.stack([inner(*pair).real for pair in zip(u, v, strict=True)])


def _mean_squares(products: Array) -> Array:
    """From products with random vectors, as (1, length): estimates of the squared norms of the rows or the columns."""
    return inner(products.T, products.T).real[None] / len(products)


def _typical_square(estimates: Host, freedom: int) -> float | None:
    """The columns' common squared norm, if chance explains how their χ² estimates of that many degrees differ.

    Uniform probes scatter a little less than χ², so somewhat unequal columns can pass. That only costs steps.
    """
    from scipy.special import polygamma

    nonzero = estimates[estimates > 0]
    if not nonzero.size or not np.log(nonzero).var() <= (1 + _ALIKE) * polygamma(1, freedom / 2):
        return None
    return float(np.median(nonzero))


class _Side(NamedTuple):
    """What the first look shows of A, or of its adjoint."""

    vectors: Host
    products: Host
    rounding: float  # the share of the products that is rounding errors
    #: For each entry of a product: False if it holds rounding errors and nothing else.
    is_sound: Host


class ProductOperator(Operator):
    has_rows = False

    def __init__(self, backend: Backend, A: Products) -> None:
        super().__init__(backend, A)
        self.pairs_pay = False
        self.has_room_for_copy = self.m * self.n * self.work.itemsize <= min(_MOST_BYTES, backend.spare_bytes() / 4)
        #: For the rows (False) and the columns (True): zero for each that holds only rounding errors, if some do.
        self._counted: dict[bool, Array] = {}
        #: Likewise: their squared norms, and their magnitudes, as the first look shows them.
        self._looked: dict[bool, tuple[Array, Array]] = {}
        self._look()

    def _times(self, vectors: Array, adjoint: bool) -> Array:
        """For (k, n) vectors, or (k, m) ones for the adjoint."""
        put, inputs, outputs = self.backend.put, self._counted.get(not adjoint), self._counted.get(adjoint)
        vectors = vectors if inputs is None else vectors * inputs
        if len(vectors) == 1:
            products = put(self.A.times(vectors[0], adjoint))[None]
        elif self.A.takes_matrices:
            products = put(self.A.times(vectors.T, adjoint)).T
        else:
            products = self.backend.xp.stack([put(self.A.times(vector, adjoint)) for vector in vectors])
        return products if outputs is None else products * outputs

    def _random(self, count: int, adjoint: bool) -> Array:
        """Vectors whose entries have a variance of 1. Uniform ones take far less time than Gaussian ones."""
        parts = 1 + (self.work.kind == "c")
        half_width, shape = (3 / parts) ** 0.5, (self.m if adjoint else self.n, count * parts)
        values = np.random.default_rng([int(adjoint), count]).uniform(-half_width, half_width, shape)
        return self.backend.put(values.view(self.work)).T

    def _look_at_side(self, adjoint: bool) -> _Side:
        """Multiply random vectors by A or its adjoint, check the products, and note the norms that they show."""
        get, name, vectors = self.backend.get, "rmatvec" if adjoint else "matvec", self._random(_LOOK_PROBES, adjoint)
        products = get(self._times(vectors, adjoint))

        def errors_of(count: int) -> Host:
            return _size(products[:count] - get(self._times(vectors[:count] * _OTHER_SCALE, adjoint)) / _OTHER_SCALE)

        sizes = np.einsum("ki->i", abs(products)) / _LOOK_PROBES
        if not np.isfinite(size := sizes.mean()) and not np.isfinite(products).all():
            raise ValueError(f"A.{name} gives NaN or infinity for a finite vector; every entry of A must be finite")
        errors = errors_of(1)
        if not _LINEAR * errors.mean() <= size:
            raise ValueError(f"A.{name} is not linear: it does not scale with its argument")
        counted = sizes > 0
        if (counted & (sizes <= _SUSPECT * max(errors.max(), EPS * size))).any():
            counted = sizes > _ONLY_ROUNDING * errors_of(_LOOK_PROBES)
        squares, magnitudes = _mean_squares(products) * counted, 2 * sizes[None] * counted
        self._looked[adjoint] = self.backend.put(squares), self.backend.put(magnitudes)
        return _Side(get(vectors), products, errors.mean() / size if size else 0.0, counted | (sizes == 0))

    def _look(self) -> None:
        """A wrong adjoint would give a wrong x with a zero gradient, so it is tested.

        Rows and columns that hold nothing but rounding errors, as an FFT leaves them, are made zero.
        """
        (x, Ax, row_noise, rows), (y, Ay, column_noise, columns) = map(self._look_at_side, (False, True))
        noise, peak = max(EPS, row_noise, column_noise), abs(Ax[0]).max()
        # Both inner products have the size of ‖Ax‖, and their rounding errors are a share of that.
        with threads_for(2.0 * _LOOK_PROBES * y.size):
            gaps, terms = Ax @ y.conj().T - x @ Ay.conj().T, peak * norm(ratio(Ax[0], peak))
        if _size(gaps, None) > _ADJOINT * noise * terms:
            raise ValueError(_ONLY_REAL if self._only_real_linear(x[:1], Ax[:1], noise) else _NOT_ADJOINT)
        sides = {False: rows, True: columns}
        self._counted = {side: self.backend.put(1.0 * counted) for side, counted in sides.items() if not counted.all()}

    def _only_real_linear(self, x: Host, Ax: Host, noise: float) -> bool:
        """Whether a complex A fails to take i x to i A x."""
        if self.work.kind != "c":
            return False
        turned = self.backend.get(self._times(self.backend.put(1j * x), False))
        return bool(_size(turned - 1j * Ax, None) > _ADJOINT * noise * _size(Ax, None))

    def _unit_products(self, numbers: list[int], adjoint: bool) -> Array:
        """Those columns, or for the adjoint the conjugates of those rows, as the rows of an array."""
        xp, (length, other) = self.backend.xp, (self.m, self.n) if adjoint else (self.n, self.m)
        out = (
            xp.empty((other, len(numbers)), self.work).T if not adjoint else xp.empty((len(numbers), other), self.work)
        )
        for some in spans(len(numbers), _UNIT_ENTRIES // max(length, other)):
            units = xp.arange(length) == self.backend.put(np.array(numbers[some]))[:, None]
            out[some] = self._times(units.astype(self.work), adjoint)
        return out

    @cached_property
    def _copy(self) -> Operator:
        wide = self.m < self.n
        entries = self._unit_products(list(range(min(self.m, self.n))), wide)
        return self.backend.operator((entries.conj() if wide else entries.T)[None])

    def _copied(self, products: int) -> bool:
        """Whether to use the copy, for work that would otherwise take that many products."""
        return "_copy" in vars(self) or (self.has_room_for_copy and min(self.m, self.n) <= products)

    def _residuals(self, x: Array, b: Array | None) -> Array:
        """As (k, m)."""
        if b is not None and isinstance(x, np.ndarray) and not x.any():
            return b[0].T
        fits = self._times(x[0], False)
        return np.negative(fits, out=fits) if b is None else np.subtract(b[0].T, fits, out=fits)

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        """The sum of the fourth powers is only bounded, since the proof for such an A does not read it."""
        if rows is not None:
            return self._copy.sweep(x, b, weights, rows)
        residuals = self._residuals(x, b)
        weighted = residuals if weights is None else residuals * weights
        squares = _inner_by_rows(weighted, residuals)[None]
        return Sweep(self.backend.put(self._times(weighted, True)[None]), squares, squares * squares)

    def times(self, x: Array, rows: Array | None = None) -> Array:
        products = self.backend.xp.stack([self._times(vectors.T, False).T for vectors in x])
        return products if rows is None else products[:, rows]

    def row_energies(self, x: Array, weights: Array | None, b: Array | None = None, rows: Array | None = None) -> Array:
        energies = (abs(self._residuals(x, b)) ** 2).sum(axis=0)[None]
        energies = energies if weights is None else energies * weights
        return energies if rows is None else pick(energies, rows, self.backend.xp)

    def scan(self, weights: Array | None, scale: Host) -> Scan:
        if self._copied(_FEW_PRODUCTS):
            return self._copy.scan(weights, scale)
        plain, put = all_ones(scale), self.backend.put
        if plain:
            rows, _ = self._looked[False]
        else:
            rows = _mean_squares(self._times(self._random(_LOOK_PROBES, False) * put(scale), False))
        if weights is None and plain:
            columns, magnitudes = self._looked[True]
        else:
            columns, magnitudes = self._columns(_LOOK_PROBES, weights, scale)
        freedom = _LOOK_PROBES * (1 + (self.work.kind == "c"))
        if (typical := _typical_square(self.backend.get(columns), freedom)) is None:
            columns, magnitudes = self._columns(_NORM_PROBES, weights, scale)
        else:  # scaling by mere chance would only slow the steps
            by_chance = (columns > _LEAST_BY_CHANCE * typical) & (columns < _MOST_BY_CHANCE * typical)
            columns = np.where(by_chance, typical, columns)
        return Scan(rows if weights is None else rows * weights, columns, magnitudes)

    def _columns(self, probes: int, weights: Array | None, scale: Host) -> tuple[Array, Array]:
        """Estimates of the weighted columns' squared norms with that scale, and of their magnitudes without it."""
        vectors = self._random(probes, True)
        products = self._times(vectors if weights is None else vectors * np.sqrt(weights), True)
        return _mean_squares(products * self.backend.put(scale)), 2 * abs(products).mean(axis=0)[None]

    def gather(self, rows: Array, weights: Array | None) -> Array:
        if self._copied(4 * len(rows)):
            return self._copy.gather(rows, weights)
        block = self._unit_products(rows.tolist(), True).conj()[None]
        return block if weights is None else block * np.sqrt(weights[:, rows, None])

    def gram(
        self, weights: Array | None, scale: Array, rows: Array | None, single: bool, x: Array | None, b: Array | None
    ) -> Gram:
        matrix = self._copy.gram(weights, scale, rows, single, None, None).matrix
        return Gram(matrix, None if x is None else self.sweep(x, b, weights, rows), 1 + (x is not None))

    def sparse_gram(self, weights: Array | None, scale: Host, most: float) -> Any:
        return None

    def triangle(self, weights: Array | None, scale: Host) -> Array:
        return self._copy.triangle(weights, scale)

    def sketch(self, out: Array, key: int, first_row: int, weights: Array | None) -> None:
        self._copy.sketch(out, key, first_row, weights)
