"""A caller's linear operator, which only multiplies, behind the primitives of any back end.

Sweeps are its own products. Norms are estimated from products with random vectors, which is enough to scale by. A
factor needs the entries, so if the planner buys one, they are first written out by min(m, n) products.
"""

from __future__ import annotations

import sys
from functools import cached_property
from typing import Any

import numpy as np

from .base import Array, Computed, Gram, Host, Scan, Sweep, on_gpu, pick, stored_dtype, work_dtype
from .interface import Backend, Operator
from .linalg import EPS

#: Nothing shows what a product costs. It is taken for this many entries in each row and column.
_NOMINAL_ENTRIES = 32
#: The random vectors for the norms, and for the first look. If the third number of products do, A is written out.
_NORM_PROBES, _LOOK_PROBES, _FEW_PRODUCTS = 16, 6, 64
#: A copy may take this much memory.
_MOST_BYTES = 2 << 30
#: Scaling a vector by this factor changes its product's rounding errors. An entry within the second number of those is
#: nothing else, and the whole product has to be above them by the third.
_OTHER_SCALE, _ONLY_ROUNDING, _LINEAR = 1.7, 30, 1e3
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
        self.operator, self.device = operator, on_gpu(operator)
        self.shape = int(operator.shape[0]), int(operator.shape[1])
        self.dtype = stored_dtype(np.dtype(getattr(operator, "dtype", None)))

    @property
    def nnz(self) -> int:
        return min(self.shape[0] * self.shape[1], _NOMINAL_ENTRIES * sum(self.shape))

    def times(self, vector: Array, adjoint: bool) -> Array:
        """The operator gets a copy, which it may change."""
        name, length = ("rmatvec", self.shape[1]) if adjoint else ("matvec", self.shape[0])
        given = sys.modules["cupy"].array(vector) if self.device else vector.get() if on_gpu(vector) else vector.copy()
        try:
            product = getattr(self.operator, name)(given)
        except NotImplementedError as error:
            raise TypeError(f"A is a linear operator without {name}, and least squares needs that too") from error
        product = product if on_gpu(product) else np.asarray(product)
        if product.size != length:
            raise ValueError(f"A.{name} must give {length} numbers, since A.shape is {self.shape}, not {product.shape}")
        if product.dtype.kind == "c" and self.dtype.kind != "c":
            raise TypeError(f"A.{name} gives complex numbers, but A.dtype is {self.dtype}")
        return product.reshape(length).astype(work_dtype(self.dtype))


def _size(vectors: Host, axis: int | None = 0) -> Host:
    return abs(vectors).mean(axis=axis)


class ProductOperator(Operator):
    has_rows = False

    def __init__(self, backend: Backend, A: Products) -> None:
        super().__init__(backend, A)
        self.pairs_pay, self._counted = False, {False: 1.0, True: 1.0}
        self.has_room_for_copy = self.m * self.n * self.work.itemsize <= min(_MOST_BYTES, backend.spare_bytes() / 4)
        self._look()

    def _times(self, vectors: Array, adjoint: bool) -> Array:
        """For (k, n) vectors, or (k, m) ones for the adjoint."""
        put, vectors = self.backend.put, vectors * self._counted[not adjoint]
        return (
            self.backend.xp.stack([put(self.A.times(vector, adjoint)) for vector in vectors]) * self._counted[adjoint]
        )

    def _random(self, count: int, adjoint: bool) -> Array:
        values = np.random.default_rng(int(adjoint)).standard_normal((count, self.m if adjoint else self.n, 2))
        return self.backend.put(values.view(complex)[..., 0] / 2**0.5 if self.work.kind == "c" else values[..., 0])

    def _look(self) -> None:
        """A wrong adjoint would give a wrong x with a zero gradient, so it is tested.

        Rows and columns that hold nothing but rounding errors, as an FFT leaves them, are made zero.
        """
        get, found, noise = self.backend.get, [], EPS
        for adjoint, name in ((False, "matvec"), (True, "rmatvec")):
            vectors = self._random(_LOOK_PROBES, adjoint)
            products, again = (get(self._times(vectors * factor, adjoint)) / factor for factor in (1, _OTHER_SCALE))
            if not np.isfinite(products).all():
                raise ValueError(f"A.{name} gives NaN or infinity for a finite vector; every entry of A must be finite")
            errors, size = _size(products - again), _size(products, None)
            if not _LINEAR * errors.mean() <= size:
                raise ValueError(f"A.{name} is not linear: it does not scale with its argument")
            noise = max(noise, errors.mean() / size if size else 0)
            found.append((get(vectors), products, _size(products) > _ONLY_ROUNDING * errors))
        (x, Ax, rows), (y, Ay, columns) = found
        # Both inner products have the size of ‖Ax‖, and their rounding errors are a share of that.
        gaps, terms = Ax @ y.conj().T - x @ Ay.conj().T, np.hypot.reduce(abs(Ax), axis=1).mean()
        if _size(gaps, None) > _ADJOINT * noise * terms:
            raise ValueError(_ONLY_REAL if self._only_real_linear(x[:1], Ax[:1], noise) else _NOT_ADJOINT)
        self._counted = {False: self.backend.put(1.0 * rows), True: self.backend.put(1.0 * columns)}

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
        for place, number in enumerate(numbers):
            out[place] = self._times((xp.arange(length) == number).astype(self.work)[None], adjoint)[0]
        return out

    @cached_property
    def _copy(self) -> Operator:
        wide = self.m < self.n
        entries = self._unit_products(list(range(min(self.m, self.n))), wide)
        return self.backend.operator((entries.conj() if wide else entries.T)[None])

    def _copied(self, products: int) -> bool:
        """Whether to use the copy, for work that would otherwise take that many products."""
        return "_copy" in vars(self) or (self.has_room_for_copy and min(self.m, self.n) <= products)

    def _residuals(self, x: Array, b: Array | None, weights: Array | None) -> tuple[Array, Array]:
        """The weighted ones, and their weighted squares, as (k, m)."""
        residuals = (0 if b is None else b[0].T) - self._times(x[0], False)
        weighted = residuals if weights is None else residuals * weights
        return weighted, (weighted.conj() * residuals).real

    def sweep(self, x: Array, b: Array | None, weights: Array | None, rows: Array | None = None) -> Sweep:
        if rows is not None:
            return self._copy.sweep(x, b, weights, rows)
        weighted, squares = self._residuals(x, b, weights)
        return Sweep(
            self._times(weighted, True)[None], squares.sum(axis=1)[None], (squares * squares).sum(axis=1)[None]
        )

    def times(self, x: Array, rows: Array | None = None) -> Array:
        products = self.backend.xp.stack([self._times(vectors.T, False).T for vectors in x])
        return products if rows is None else products[:, rows]

    def row_energies(self, x: Array, weights: Array | None, b: Array | None = None, rows: Array | None = None) -> Array:
        energies = self._residuals(x, b, weights)[1].sum(axis=0)[None]
        return energies if rows is None else pick(energies, rows, self.backend.xp)

    def scan(self, weights: Array | None, scale: Host) -> Scan:
        if self._copied(_FEW_PRODUCTS):
            return self._copy.scan(weights, scale)
        roots, scale = 1.0 if weights is None else np.sqrt(weights), self.backend.put(scale)
        rows = abs(self._times(self._random(_NORM_PROBES, False) * scale, False)) * roots
        columns = abs(self._times(self._random(_NORM_PROBES, True) * roots, True))
        return Scan(*(figures.mean(axis=0)[None] for figures in (rows**2, (columns * scale) ** 2, 2 * columns)))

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
