"""A caller's linear operator, which only multiplies, behind the primitives of any back end.

A *sweep* gives the residual and the gradient, by one product with A and one with Aᴴ. Norms are estimated from products
with *probes*, which are random vectors; that is enough to scale by. A factorisation needs the entries, so if the
planner chooses one, A is first written out by min(m, n) products.

Before any of that, 14 products test that A is finite and linear and that `rmatvec` is its adjoint. A few more are
needed if some rows or columns may hold only rounding errors.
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

#: Nothing shows what a product costs, so it is priced as if each row and each column had this many entries.
_NOMINAL_ENTRIES = 32
#: The first check multiplies this many probes by A, and as many by Aᴴ. They also give the first estimate of the norms.
_FIRST_PROBES = 6
#: Columns that differ in length get this many more probes, since each error in their scale slows the iteration.
_NORM_PROBES = 24
#: If this many products write out A, its norms are taken from that copy.
_FEW_PRODUCTS = 64
#: Probes cannot give a column's sum of magnitudes. This multiple of the mean magnitude of its products stands in.
_MAGNITUDE_PER_PRODUCT = 2
#: The columns count as equally long if the variance of their estimates' logarithms exceeds that due to chance by no
#: more than this share.
_EXCESS_VARIANCE = 0.25
#: Among equally long columns, chance does not explain an estimated square below this share of the typical one.
_LEAST_BY_CHANCE = 1e-3
#: Chance does not explain an estimated square above this multiple of the typical one either.
_MOST_BY_CHANCE = 8.0
#: A is written out by products with as many unit vectors at a time as have this many entries.
_UNIT_ENTRIES = 1 << 16
#: A dense copy of A may take this much memory.
_MOST_BYTES = 2 << 30
#: Scaling a vector by this factor changes the rounding errors of its product, so A v − A (c v) / c shows their size.
_RESCALING = 1.7
#: An entry of a product is only noise if it is within this factor of its rounding error.
_NOISE_FACTOR = 30
#: Noise is looked for only if some entry is within this factor of the largest rounding error of the first product.
_SUSPECT_FACTOR = 1e3
#: An operator counts as linear if a product is, on average, at least this many times its rounding errors.
_LINEARITY_MARGIN = 1e3
#: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ may differ by this many times the rounding errors.
_ADJOINT_TOLERANCE = 1e3
_NOT_ADJOINT = "A.rmatvec is not the adjoint of A.matvec: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ by more than rounding"
_ONLY_REAL = (
    "A is linear only over the real numbers, as a real FFT is, and solve takes a complex A to be linear over the"
    " complex ones; pass a real operator that gives the real and the imaginary parts of A x as separate rows"
)


class Products(Computed):
    """A caller's object with `shape`, `matvec` and `rmatvec`. If `device` is true, those get CuPy arrays."""

    def __init__(self, operator: Any) -> None:
        if not hasattr(operator, "rmatvec") or len(getattr(operator, "shape", ())) != 2:
            raise TypeError("A is a linear operator, so it must have a shape (m, n), matvec and rmatvec")
        self.operator = operator
        self.device = on_gpu(operator)
        self.takes_matrices = _takes_matrices(operator)
        self.shape = int(operator.shape[0]), int(operator.shape[1])
        self.dtype = stored_dtype(np.dtype(getattr(operator, "dtype", None)))

    @property
    def nnz(self) -> int:
        return min(self.shape[0] * self.shape[1], _NOMINAL_ENTRIES * sum(self.shape))

    def times(self, vectors: Array, adjoint: bool) -> Array:
        """Return A, or its adjoint, times a vector; or, if it `takes_matrices`, times the columns of an array.

        The operator gets a copy, which it may overwrite. Raise an error if its result has the wrong size or kind.
        """
        name = ("rmat" if adjoint else "mat") + ("vec" if vectors.ndim == 1 else "mat")
        shape = (self.shape[1 if adjoint else 0], *vectors.shape[1:])
        if self.device:
            given = sys.modules["cupy"].array(vectors)
        else:
            given = vectors.get() if on_gpu(vectors) else vectors.copy()
        try:
            product = getattr(self.operator, name)(given)
        except NotImplementedError as error:
            raise TypeError(f"A is a linear operator without {name}, and least squares needs that too") from error
        product = product if on_gpu(product) else np.asarray(product)
        size = math.prod(shape)
        if product.size != size:
            raise ValueError(f"A.{name} must give {size} numbers, since A.shape is {self.shape}, not {product.shape}")
        if product.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"A.{name} gives complex numbers, but A.dtype is {self.dtype}")
        return product.reshape(shape).astype(work_dtype(self.dtype))


def _takes_matrices(operator: Any) -> bool:
    """Return whether a SciPy operator has its own `matmat` and `rmatmat`. The defaults only loop over `matvec`.

    This reads the private attributes in which SciPy keeps a caller's functions. A test fails if they are renamed.
    """
    if not type(operator).__module__.startswith("scipy."):
        return False
    given = [function for name, function in vars(operator).items() if name.endswith("matmat_impl")]
    parts = [part for part in getattr(operator, "args", ()) if hasattr(part, "matvec")]
    return None not in given and all(map(_takes_matrices, parts))


def _mean_abs(vectors: Host, axis: int | None = 0) -> Host:
    return abs(vectors).mean(axis=axis)


def _inner_by_rows(u: Array, v: Array) -> Array:
    """Return Re uᴴv for each row of u and v. If a few long rows lie side by side, one at a time is far quicker."""
    return np.stack([inner(*pair).real for pair in zip(u, v, strict=True)])


def _mean_squares(products: Array) -> Array:
    """Estimate the squared norms of A's rows or columns, as (1, length), from (k, length) products with probes."""
    return inner(products.T, products.T).real[None] / len(products)


def _typical_square(estimates: Host, freedom: int) -> float | None:
    """Return the columns' common squared norm, or None unless chance explains how their estimates differ.

    The estimates are taken to be χ² with `freedom` degrees. Uniform probes scatter a little less, so somewhat unequal
    columns can pass. That only costs steps.
    """
    from scipy.special import polygamma

    nonzero = estimates[estimates > 0]
    # The polygamma function gives the variance of the logarithm of a χ² variable.
    if not nonzero.size or not np.log(nonzero).var() <= (1 + _EXCESS_VARIANCE) * polygamma(1, freedom / 2):
        return None
    return float(np.median(nonzero))


class _Probed(NamedTuple):
    """What the first probes show of A, or of its adjoint."""

    vectors: Host  # the probes, as rows
    products: Host
    rounding: float  # the share of the products that is rounding errors
    #: For each entry of a product: False if it holds rounding errors and nothing else.
    is_sound: Host


class ProductOperator(Operator):
    """The primitives for a caller's `Products`. Those that need A's entries go to a dense copy, made on demand."""

    has_rows = False

    def __init__(self, backend: Backend, A: Products) -> None:
        super().__init__(backend, A)
        self.pairs_pay = False
        self.has_room_for_copy = self.m * self.n * self.work.itemsize <= min(_MOST_BYTES, backend.spare_bytes() / 4)
        # The keys of these two are values of `adjoint`: False for the rows, and True for the columns.
        #: Zero for each row or column that holds only rounding errors, and one for the others. Absent if none does.
        self._masks: dict[bool, Array] = {}
        #: The squared norms and the magnitudes, as estimated from the first probes.
        self._estimates: dict[bool, tuple[Array, Array]] = {}
        self._check()

    def _times(self, vectors: Array, adjoint: bool) -> Array:
        """Return A times (k, n) vectors as (k, m), or the adjoint times (k, m) vectors as (k, n)."""
        put = self.backend.put
        input_mask, output_mask = self._masks.get(not adjoint), self._masks.get(adjoint)
        vectors = vectors if input_mask is None else vectors * input_mask
        if len(vectors) == 1:
            products = put(self.A.times(vectors[0], adjoint))[None]
        elif self.A.takes_matrices:
            products = put(self.A.times(vectors.T, adjoint)).T
        else:
            products = self.backend.xp.stack([put(self.A.times(vector, adjoint)) for vector in vectors])
        return products if output_mask is None else products * output_mask

    def _random_probes(self, count: int, adjoint: bool) -> Array:
        """Return `count` probes as rows, with entries of variance 1. Uniform ones are far quicker than Gaussian."""
        parts = 2 if self.work.kind == "c" else 1
        half_width = (3 / parts) ** 0.5  # each part has the variance half_width² / 3
        shape = (self.m if adjoint else self.n, count * parts)
        values = np.random.default_rng([int(adjoint), count]).uniform(-half_width, half_width, shape)
        return self.backend.put(values.view(self.work)).T

    def _probe(self, adjoint: bool) -> _Probed:
        """Multiply probes by A or its adjoint, and note the norms. Raise ValueError unless it is finite and linear."""
        get = self.backend.get
        name = "rmatvec" if adjoint else "matvec"
        vectors = self._random_probes(_FIRST_PROBES, adjoint)
        products = get(self._times(vectors, adjoint))

        def rounding_errors(count: int) -> Host:
            """Estimate each entry's rounding error, by repeating the first `count` products at another scale."""
            return _mean_abs(products[:count] - get(self._times(vectors[:count] * _RESCALING, adjoint)) / _RESCALING)

        sizes = np.einsum("ki->i", abs(products)) / _FIRST_PROBES
        size = sizes.mean()
        if not np.isfinite(size) and not np.isfinite(products).all():
            raise ValueError(f"A.{name} gives NaN or infinity for a finite vector; every entry of A must be finite")
        errors = rounding_errors(1)
        if not _LINEARITY_MARGIN * errors.mean() <= size:
            raise ValueError(f"A.{name} is not linear: it does not scale with its argument")

        counted = sizes > 0  # the rows, or columns, that are neither zero nor only rounding errors
        suspect_size = _SUSPECT_FACTOR * max(errors.max(), EPS * size)
        if (counted & (sizes <= suspect_size)).any():
            counted = sizes > _NOISE_FACTOR * rounding_errors(_FIRST_PROBES)
        squares = _mean_squares(products) * counted
        magnitudes = _MAGNITUDE_PER_PRODUCT * sizes[None] * counted
        self._estimates[adjoint] = self.backend.put(squares), self.backend.put(magnitudes)
        rounding = errors.mean() / size if size else 0.0
        return _Probed(get(vectors), products, rounding, counted | (sizes == 0))

    def _check(self) -> None:
        """Raise ValueError unless A is finite and linear, and `rmatvec` is its adjoint.

        A wrong adjoint would give a wrong x with a zero gradient. Rows and columns that hold nothing but rounding
        errors, as an FFT leaves them, are masked to zero from here on.
        """
        x, Ax, row_noise, sound_rows = self._probe(False)
        y, Ahy, column_noise, sound_columns = self._probe(True)
        noise = max(EPS, row_noise, column_noise)
        peak = abs(Ax[0]).max()
        # Both inner products have the size of ‖Ax‖, and their rounding errors are a share of that.
        with threads_for(2.0 * _FIRST_PROBES * y.size):
            gaps = Ax @ y.conj().T - x @ Ahy.conj().T
            Ax_norm = peak * norm(ratio(Ax[0], peak))  # scaled, so that no square overflows
        if _mean_abs(gaps, None) > _ADJOINT_TOLERANCE * noise * Ax_norm:
            raise ValueError(_ONLY_REAL if self._only_real_linear(x[:1], Ax[:1], noise) else _NOT_ADJOINT)
        sides = {False: sound_rows, True: sound_columns}
        self._masks = {side: self.backend.put(1.0 * sound) for side, sound in sides.items() if not sound.all()}

    def _only_real_linear(self, x: Host, Ax: Host, noise: float) -> bool:
        """Return whether A is complex and fails to take i x to i A x."""
        if self.work.kind != "c":
            return False
        turned = self.backend.get(self._times(self.backend.put(1j * x), False))
        return bool(_mean_abs(turned - 1j * Ax, None) > _ADJOINT_TOLERANCE * noise * _mean_abs(Ax, None))

    def _unit_products(self, numbers: list[int], adjoint: bool) -> Array:
        """Return the listed columns of A, or for the adjoint its listed rows conjugated, as the rows of an array."""
        xp = self.backend.xp
        length, other = (self.m, self.n) if adjoint else (self.n, self.m)
        # Either way, the rows of A are contiguous.
        out = xp.empty((len(numbers), other), self.work) if adjoint else xp.empty((other, len(numbers)), self.work).T
        for some in spans(len(numbers), _UNIT_ENTRIES // max(length, other)):
            units = xp.arange(length) == self.backend.put(np.array(numbers[some]))[:, None]
            out[some] = self._times(units.astype(self.work), adjoint)
        return out

    @cached_property
    def _copy(self) -> Operator:
        """An operator on a dense copy of A, which is written out by min(m, n) products."""
        wide = self.m < self.n
        entries = self._unit_products(list(range(min(self.m, self.n))), wide)
        return self.backend.operator((entries.conj() if wide else entries.T)[None])

    def _uses_copy(self, products: int) -> bool:
        """Return whether the dense copy exists already, or else fits and takes at most that many products to make."""
        return "_copy" in vars(self) or (self.has_room_for_copy and min(self.m, self.n) <= products)

    def _residuals(self, x: Array, b: Array | None) -> Array:
        """Return b − A x as (k, m), without a product if x is known to be zero."""
        if b is not None and isinstance(x, np.ndarray) and not x.any():
            return b[0].T
        fits = self._times(x[0], False)
        return np.negative(fits, out=fits) if b is None else np.subtract(b[0].T, fits, out=fits)

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        """Sweep by two products. The sum of fourth powers is only bounded, by the square of the sum of squares."""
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
        """Return estimates of the sums from probes, or the true sums if a dense copy is cheap or at hand."""
        if self._uses_copy(_FEW_PRODUCTS):
            return self._copy.scan(weights, scale)
        unscaled = all_ones(scale)
        if unscaled:
            rows, _ = self._estimates[False]
        else:
            rows = _mean_squares(
                self._times(self._random_probes(_FIRST_PROBES, False) * self.backend.put(scale), False)
            )
        if weights is None and unscaled:
            columns, magnitudes = self._estimates[True]
        else:
            columns, magnitudes = self._estimate_columns(_FIRST_PROBES, weights, scale)
        freedom = _FIRST_PROBES * (2 if self.work.kind == "c" else 1)
        typical = _typical_square(self.backend.get(columns), freedom)
        if typical is None:
            columns, magnitudes = self._estimate_columns(_NORM_PROBES, weights, scale)
        else:  # scaling by mere chance would only slow the steps
            by_chance = (columns > _LEAST_BY_CHANCE * typical) & (columns < _MOST_BY_CHANCE * typical)
            columns = np.where(by_chance, typical, columns)
        return Scan(rows if weights is None else rows * weights, columns, magnitudes)

    def _estimate_columns(self, probes: int, weights: Array | None, scale: Host) -> tuple[Array, Array]:
        """Estimate the weighted columns' squared norms with the scale, and their magnitudes without it."""
        vectors = self._random_probes(probes, True)
        products = self._times(vectors if weights is None else vectors * np.sqrt(weights), True)
        squares = _mean_squares(products * self.backend.put(scale))
        return squares, _MAGNITUDE_PER_PRODUCT * abs(products).mean(axis=0)[None]

    def gather(self, rows: Array, weights: Array | None) -> Array:
        if self._uses_copy(4 * len(rows)):  # each row takes a product, and the copy is worth a few times as many
            return self._copy.gather(rows, weights)
        block = self._unit_products(rows.tolist(), True).conj()[None]
        return block if weights is None else block * np.sqrt(weights[:, rows, None])

    def gram(
        self, weights: Array | None, scale: Array, rows: Array | None, single: bool, x: Array | None, b: Array | None
    ) -> Gram:
        matrix = self._copy.gram(weights, scale, rows, single, None, None).matrix
        return Gram(matrix, None, reads=1) if x is None else Gram(matrix, self.sweep(x, b, weights, rows), reads=2)

    def sparse_gram(self, weights: Array | None, scale: Host, most: float) -> Any:
        return None

    def triangle(self, weights: Array | None, scale: Host) -> Array:
        return self._copy.triangle(weights, scale)

    def sketch(self, out: Array, key: int, first_row: int, weights: Array | None) -> None:
        self._copy.sketch(out, key, first_row, weights)
