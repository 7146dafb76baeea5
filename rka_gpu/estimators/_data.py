"""The X, y and weights of one fit, placed on a back end once, and the calls of `solve` on them."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import sklearn.exceptions
from sklearn.utils.validation import check_array, validate_data

from .. import backends
from .._inputs import arrays
from .._inputs.containers import library
from .._monitor import warn_if_short
from .._result import ConvergenceWarning, Result, Status
from .._solve import driver, normal, problem
from .._solve.system import System
from ..backends import bordered
from ..backends.base import Array, Host, is_sparse, on_gpu, spans, stored_dtype
from ..backends.csr_product import sparse_times
from ..backends.interface import Operator, block_bytes

#: A block's products run at full speed from this length on. The results of the second number are held at once.
_SHORTEST_BLOCK, _AT_A_TIME = 384, 64
_HOST_X = {"accept_sparse": "csr", "dtype": [np.float64, np.float32], "ensure_all_finite": False}


def _is_foreign(value: Any) -> bool:
    """Whether scikit-learn would refuse that array, copy it to the host, or uncover what it masks."""
    return on_gpu(value) or np.ma.isMaskedArray(value) or library(value) in ("torch", "jax", "jaxlib")


def checked_X(estimator: Any, X: Any, reset: bool) -> Any:
    """As a NumPy, SciPy or CuPy matrix, which need not be finite. It records or checks the features."""
    if not _is_foreign(X):
        return validate_data(estimator, X, reset=reset, **_HOST_X)
    A = arrays.adopt("X", X, sparse=True)
    arrays.require_real("X", A)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"X must have shape (n_samples, n_features) and not be empty, but has shape {A.shape}")
    validate_data(estimator, A, reset=reset, skip_check_array=True)
    return A


def on_host(name: str, value: Any) -> Any:
    return arrays.to_host(arrays.adopt(name, value)) if _is_foreign(value) else value


def _per_sample(name: str, value: Any, m: int, most_dimensions: int) -> Array:
    if not _is_foreign(value):
        value = check_array(value, dtype=np.float64, ensure_2d=False, input_name=name)
    array = arrays.adopt(name, value)
    arrays.require_real(name, array)
    if array.shape[:1] != (m,) or array.ndim > most_dimensions:
        raise ValueError(f"{name} must have one row for each of the {m} samples of X, but has shape {array.shape}")
    return array


class Fit(NamedTuple):
    coefficients: Host  # (n, k)
    intercepts: Host  # (k,)
    #: These are as in a `Result`.
    rank: int | None
    method: str
    passes: float

    @classmethod
    def of(cls, result: Result, has_intercept: bool) -> Fit:
        """From a result whose x has the intercept first, if there is one."""
        x = arrays.to_host(result.x)
        parts = (x[1:], x[0]) if has_intercept else (x, np.zeros(x.shape[1]))
        return cls(parts[0], parts[1], result.rank, result.method, result.passes)


class NotConvergedWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for the warning of either library catches it."""


def solved(system: System, y: Array, alpha: Host | float, **options: Any) -> Result:
    """The result of `solve` with one penalty, or one for each target. It warns if that has not converged."""
    started, damp = time.perf_counter(), np.sqrt(alpha)[None] if np.ndim(alpha) else np.sqrt(alpha)
    with np.errstate(all="ignore"):
        result, advice = driver.solve(problem.read(system, y, damp=damp, **options), started)
    warn_if_short(result, (Status.CONVERGED,), advice, category=NotConvergedWarning)
    return result


class Rows:
    """The X, y and weights of one call, with their shapes checked. `reset` records X's features in the estimator."""

    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any, reset: bool = True) -> None:
        if y is None:
            raise ValueError(f"{type(estimator).__name__} requires y to be passed, but the target y is None")
        self.X = checked_X(estimator, X, reset)
        (self.m, self.n), self.has_intercept = self.X.shape, bool(estimator.fit_intercept)
        self.dtype, self.export = stored_dtype(self.X.dtype), arrays.exporter(X, self.X)
        self.y = _per_sample("y", y, self.m, 2)
        self.one_dimensional, self.k = self.y.ndim == 1, self.y.size // self.m
        if sample_weight is not None and np.isscalar(sample_weight):
            sample_weight = np.full(self.m, sample_weight)
        self.sample_weight = None if sample_weight is None else _per_sample("sample_weight", sample_weight, self.m, 1)

    def refuse(self) -> NoReturn:
        """Name what has made a sum over the rows NaN or infinite."""
        arrays.require_finite("y", arrays.to_host(self.y))
        matrix = System(self.X, seed=0).place().matrix
        try:
            with matrix.active():
                matrix.require_finite("X")
        except ValueError as error:
            raise ValueError(f"{error}, with no NaN or inf") from None
        raise ValueError("X or y has a column whose sum is outside the range of float64; rescale it")

    def attribute(self, values: Host) -> Any:
        """In X's dtype and kind of array."""
        values = np.ascontiguousarray(values, self.dtype).reshape(np.shape(values))
        return self.export(values) if self.export else values[()]


class Data:
    """Some `Rows` on a back end. No fit may have a larger penalty than `penalty`.

    `weights` are the caller's over `weight_unit`, as (1, m), or None. y is (m, k), in double precision.
    """

    def __init__(self, rows: Rows, penalty: float = 0.0, seed: int = 0) -> None:
        A, y = rows.X, rows.y
        self.X, self.m, self.n, self.k, self.sample_weight = A, rows.m, rows.n, rows.k, rows.sample_weight
        self.has_intercept, self.one_dimensional, self.export = rows.has_intercept, rows.one_dimensional, rows.export
        self._system = System(A, seed=seed)
        with np.errstate(all="ignore"):
            self.matrix = matrix = self._system.weighted(self.sample_weight, y)
        self.space = space = matrix.space
        with matrix.active(), np.errstate(all="ignore"):
            self.y = arrays.widened(space, arrays.usable_on(space, "y", y), np.float64).reshape(self.m, self.k)
            if not np.isfinite(self.y.sum()):
                arrays.require_finite("y", space.get(y))
            self.weights, self.weight_unit = matrix.weights, float(matrix.weight_unit[0]) ** 2
            self.total = self.m if self.weights is None else float(self.weights.sum())
            if not self.total:
                raise ValueError("sample_weight must have at least one weight that is not zero")
            sums = bordered.column_sums(matrix.op, self.weights)
            if not np.isfinite(sums).all():
                rows.refuse()
            self.intercept = self._system.add_intercept(matrix, np.sqrt(penalty), sums) if self.has_intercept else None
        #: X, centred and behind the intercept's column if there is one.
        self.op: Operator = matrix.op if self.intercept is None else self.intercept.matrix.op

    def solve(self, alpha: Host | float, positive: bool = False, weights: Array | None = None, **limits: Any) -> Fit:
        """With one penalty, or one for each target. `weights` take the place of the caller's."""
        bounds = (np.append([-np.inf] * self.has_intercept, np.zeros(self.n)), None) if positive else None
        weights = self.sample_weight if weights is None else weights
        result = solved(self._system, self.y, alpha, sample_weight=weights, bounds=bounds, **limits)
        return Fit.of(result, self.has_intercept)

    def factorization(self, alpha: float, weights: Array | None, accuracy: float) -> normal.DenseInverse:
        """The core's inverse of the Gram matrix of `op`, with that penalty and those (1, m) weights."""
        damp = np.append([0.0] * self.has_intercept, np.full(self.n, np.sqrt(alpha)))
        return normal.dense_inverse(self._system, damp, None if weights is None else weights[0], accuracy)

    def rows_times(self, rows: slice | Array, vectors: Array) -> Array:
        """A span of the rows of `op`, or the listed ones, times (columns, count) vectors."""
        if self.intercept is None:
            return self.op.dense_rows(rows)[0] @ vectors
        block, shifts = self.matrix.op.dense_rows(rows)[0], self.intercept.shifts[0]
        product = (block - self.space.put(shifts) if shifts.any() else block) @ vectors[1:]
        product += self.intercept.constant * vectors[0]
        return product

    def spread_of_y(self) -> float:
        """The least share of a target's norm that is left without its mean."""
        y, weights = self.y, self.space.xp.ones((1, self.m)) if self.weights is None else self.weights
        whole, centred = self.space.fetch(weights @ y**2, weights @ (y - weights @ y / self.total) ** 2)
        return float(np.sqrt(np.where(whole > 0, centred / whole, 1)).min())

    def block_length(self, width: int) -> int:
        """For blocks of that width."""
        return max(block_bytes(self.space, width) // (8 * width), _SHORTEST_BLOCK)

    def sum_over_rows(self, part: Callable[[slice], Array], count: int, width: int) -> Host:
        """The sum of `part` over blocks of that many rows. Threads share blocks of equal length, some at a time."""
        number = -(-count // self.block_length(width))
        number += number % 2 * (number > 1)
        blocks = list(spans(count, -(-count // number)))
        return self.space.get(sum(sum(self.space.each(part, blocks[some])) for some in spans(number, _AT_A_TIME)))


def predictions(estimator: Any, X: Any) -> Any:
    """As X's kind of array."""
    A = checked_X(estimator, X, reset=False)
    coefficients, intercepts = (np.asarray(on_host(name, getattr(estimator, name))) for name in ("coef_", "intercept_"))
    if not on_gpu(A):
        fit = check_array(A, accept_sparse=True, input_name="X") @ coefficients.T + intercepts
    else:
        space = backends.select("cuda", {"X": A})
        with space.active():
            x = space.put(np.atleast_2d(coefficients).T)
            fit = sparse_times(space, A, slice(0, A.shape[0]), x.astype(float)) if is_sparse(A) else A @ x
            fit = (fit + space.put(intercepts)).astype(np.result_type(stored_dtype(A.dtype), x.dtype), copy=False)
            fit = fit.reshape(A.shape[0], *coefficients.shape[:-1])
            if not np.isfinite(fit).all():
                check_array(arrays.to_host(A), accept_sparse=True, input_name="X")
    export = arrays.exporter(X, A)
    return export(fit) if export else fit
