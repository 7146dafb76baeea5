"""What the estimators share: predictions, their attributes' shapes, and their stored form."""

from __future__ import annotations

from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from ..backends.base import on_gpu
from ._data import Fit
from ._rows import Rows, on_host, predictions
from ._summary import Summary

#: The format version of a pickle. It is stored under "format_version", beside the parameters and fitted attributes.
VERSION = 1
#: `fit` factors its rows for `partial_fit` if that takes at most this many products, which is about a millisecond.
_MOST_SUMMARISED = 2e7


class LinearModel(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """The base of the estimators, which predicts from `coef_` and `intercept_`."""

    def predict(self, X: Any) -> Any:
        """Return ``X @ coef_.T + intercept_``, as X's kind of array."""
        check_is_fitted(self, "coef_")
        return predictions(self, X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R², of the predictions for X."""
        predicted = on_host("X", self.predict(X))
        weights = on_host("sample_weight", sample_weight)
        return float(r2_score(on_host("y", y), predicted, sample_weight=weights))

    def _begin_fit(self) -> None:
        """Forget the last fit, which may have had other attributes, and check the Boolean parameters."""
        self._forget()
        self._check_flags()

    def _forget(self, but: tuple[str, ...] = ()) -> None:
        """Delete the fitted attributes, except those named in `but`."""
        for name in list(vars(self)):
            if name.endswith("_") and not name.startswith("_") and name not in but:
                delattr(self, name)

    def _check_flags(self) -> None:
        """Raise TypeError unless each Boolean parameter is True or False."""
        for name in ("fit_intercept", "copy_X", "positive", "store_cv_results", "alpha_per_target"):
            value = getattr(self, name, False)
            if not isinstance(value, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {value!r}")

    def _coef_and_intercept(self, rows: Rows, fit: Fit, flat: bool) -> tuple[Any, Any]:
        """Return the fit as `coef_` and `intercept_`. With `flat`, the coefficients of one target are a vector."""
        coefficients = rows.like_X(fit.coefficients[:, 0] if flat else fit.coefficients.T)
        if not rows.has_intercept:
            return coefficients, 0.0
        return coefficients, rows.like_X(fit.intercepts[0] if rows.one_dimensional else fit.intercepts)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "format_version": VERSION}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        version = stored.get("format_version")
        if version != VERSION:
            raise ValueError(
                f"this {type(self).__name__} was stored in format version {version}, and this release of rka_gpu reads"
                f" version {VERSION}; upgrade rka_gpu, or fit it again"
            )
        self.__dict__.update({name: value for name, value in stored.items() if name != "format_version"})


class IncrementalModel(LinearModel):
    """A model with `partial_fit`. A `Summary` is the QR factor of all rows so far.

    The model keeps the summary's fields as a plain tuple, in `_summary`, so that a pickle need not name that class.
    """

    _summary: tuple[Any, ...] | None

    def _summarise_if_small(self, rows: Rows) -> None:
        """Keep a summary of the rows of a `fit` for `partial_fit` to go on from, if they are few and on the host."""
        products = max(rows.m, rows.n) * (rows.n + rows.k) * rows.n
        is_small = products <= _MOST_SUMMARISED and not on_gpu(rows.X)
        with np.errstate(all="ignore"):
            self._summary = tuple(Summary.empty(rows.n, rows.k).with_rows(rows)) if is_small else None

    def _with_more_rows(self, X: Any, y: Any, sample_weight: Any) -> tuple[Rows, Summary]:
        """Return the new rows, and the summary of all rows so far, which the caller stores once it has its fit."""
        self._check_flags()
        is_first = not hasattr(self, "coef_")
        rows = Rows(self, X, y, sample_weight, reset=is_first)
        fields = Summary.empty(rows.n, rows.k) if is_first else getattr(self, "_summary", None)
        if fields is None:
            raise ValueError(
                "fit keeps a summary only of a small X on the host; pass all rows to partial_fit of a clone"
            )
        summary = Summary(*fields)
        if summary.targets != rows.k:
            raise ValueError(f"y has {rows.k} targets, and the rows before it had {summary.targets}")
        with np.errstate(all="ignore"):
            return rows, summary.with_rows(rows)
