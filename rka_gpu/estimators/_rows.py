"""The X, y and weights that an estimator is given: their checks, and predictions as the same kind of array."""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
from sklearn.utils.validation import check_array, validate_data

from .. import backends
from .._inputs import arrays
from .._inputs.containers import library
from .._solve.system import System
from ..backends.base import Array, Host, is_sparse, on_gpu, stored_dtype
from ..backends.csr_product import sparse_times

#: How scikit-learn is to check an X on the host. Entries that are not finite show later, without another pass.
_HOST_X = {"accept_sparse": "csr", "dtype": [np.float64, np.float32], "ensure_all_finite": False}


def _is_foreign(value: Any) -> bool:
    """Return whether scikit-learn would refuse the array, copy it to the host, or uncover what it masks."""
    return on_gpu(value) or np.ma.isMaskedArray(value) or library(value) in ("torch", "jax", "jaxlib")


def _is_plain(value: Any, dtypes: str) -> bool:
    """Return whether `value` is a non-empty NumPy array whose type code is in `dtypes`.

    Such an array needs no conversion, which scikit-learn's checks are slow to find out.
    """
    return type(value) is np.ndarray and value.dtype.char in dtypes and value.dtype.isnative and value.size > 0


def checked_X(estimator: Any, X: Any, reset: bool) -> Any:
    """Return X as a NumPy, SciPy or CuPy matrix, which need not be finite.

    With `reset`, the number and names of its features are recorded in the estimator. Otherwise they have to match.
    """
    if _is_plain(X, "fd") and X.ndim == 2:
        return validate_data(estimator, X, reset=reset, skip_check_array=True)
    if not _is_foreign(X):
        return validate_data(estimator, X, reset=reset, **_HOST_X)
    A = arrays.adopt("X", X, sparse=True)
    arrays.require_real("X", A)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"X must have shape (n_samples, n_features) and not be empty, but has shape {A.shape}")
    validate_data(estimator, A, reset=reset, skip_check_array=True)
    return A


def on_host(name: str, value: Any) -> Any:
    """Return `value` as a NumPy array if scikit-learn cannot take it as it is, and else unchanged."""
    return arrays.to_host(arrays.adopt(name, value)) if _is_foreign(value) else value


def _per_sample(name: str, value: Any, m: int, most_dimensions: int) -> Array:
    """Return y or the weights as a real array. Raise ValueError unless it has m rows and few enough dimensions."""
    is_checked = _is_plain(value, "d") and value.ndim in (1, 2) and np.isfinite(value).all()
    if not (is_checked or _is_foreign(value)):
        value = check_array(value, dtype=np.float64, ensure_2d=False, input_name=name)
    array = arrays.adopt(name, value)
    arrays.require_real(name, array)
    if array.shape[:1] != (m,) or array.ndim > most_dimensions:
        raise ValueError(f"{name} must have one row for each of the {m} samples of X, but has shape {array.shape}")
    return array


class Rows:
    """The X, y and weights of one call, with their shapes checked. X is (m, n), and y has k targets.

    `reset` records X's features in the estimator. `export` turns a result into X's kind of array; it is None where a
    NumPy array will do.
    """

    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any, reset: bool = True) -> None:
        if y is None:
            raise ValueError(f"{type(estimator).__name__} requires y to be passed, but the target y is None")
        self.X = checked_X(estimator, X, reset)
        self.m, self.n = self.X.shape
        self.has_intercept = bool(estimator.fit_intercept)
        self.dtype = stored_dtype(self.X.dtype)
        self.export = arrays.exporter(X, self.X)
        self.y = _per_sample("y", y, self.m, 2)
        self.one_dimensional = self.y.ndim == 1
        self.k = self.y.size // self.m
        if sample_weight is not None and np.isscalar(sample_weight):
            sample_weight = np.full(self.m, sample_weight)
        self.sample_weight = None if sample_weight is None else _per_sample("sample_weight", sample_weight, self.m, 1)

    def raise_not_finite(self) -> NoReturn:
        """Raise a ValueError that names what has made a sum over the rows NaN or infinite."""
        arrays.require_finite("y", arrays.to_host(self.y))
        matrix = System(self.X, seed=0).place().matrix
        try:
            with matrix.active():
                matrix.require_finite("X")
        except ValueError as error:
            raise ValueError(f"{error}, with no NaN or inf") from None
        raise ValueError("X or y has a column whose sum is outside the range of float64; rescale it")

    def like_X(self, values: Host) -> Any:
        """Return `values` in X's dtype and kind of array."""
        values = np.ascontiguousarray(values, self.dtype).reshape(np.shape(values))
        return self.export(values) if self.export else values[()]


def predictions(estimator: Any, X: Any) -> Any:
    """Return the estimator's predictions as X's kind of array."""
    A = checked_X(estimator, X, reset=False)
    coefficients = np.asarray(on_host("coef_", estimator.coef_))
    intercepts = np.asarray(on_host("intercept_", estimator.intercept_))
    if not on_gpu(A):
        fit = check_array(A, accept_sparse=True, input_name="X") @ coefficients.T + intercepts
    else:
        space = backends.select("cuda", {"X": A})
        with space.active():
            x = space.put(np.atleast_2d(coefficients).T)
            fit = sparse_times(space, A, slice(0, A.shape[0]), x.astype(float)) if is_sparse(A) else A @ x
            fit = (fit + space.put(intercepts)).astype(np.result_type(stored_dtype(A.dtype), x.dtype), copy=False)
            fit = fit.reshape(A.shape[0], *coefficients.shape[:-1])
            if not np.isfinite(fit).all():  # if X is at fault, let scikit-learn raise its usual error
                check_array(arrays.to_host(A), accept_sparse=True, input_name="X")
    export = arrays.exporter(X, A)
    return export(fit) if export else fit
