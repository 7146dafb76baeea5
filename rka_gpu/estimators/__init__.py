"""`LinearRegression`, `Ridge` and `RidgeCV` with scikit-learn's interface, on `solve`.

They need the extra "sklearn".
"""

from __future__ import annotations

import math
import warnings
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state

from .._inputs import arrays, checks
from .._solve.rank.cut import qr_rounding
from ..backends.base import Host, is_sparse
from ._base import LinearModel
from ._data import Data, on_host
from ._path import path
from ._selection import Selection
from ._singular import singular_values
from ._uncertainty import KINDS, standard_errors

__all__ = ["LinearRegression", "Ridge", "RidgeCV"]

_DEFAULT_TOL = 1e-6
#: scikit-learn's other solvers are iterations, which a caller may have chosen for where they stop.
_EXACT_SOLVERS = ("auto", "cholesky", "svd")


def _penalties(name: str, value: Any) -> Host:
    values = np.atleast_1d(arrays.adopt(name, on_host(name, value)))
    arrays.require_real(name, values)
    if values.ndim > 1 or not values.size:
        raise ValueError(f"{name} must be a number or a list of numbers, not have shape {values.shape}")
    if not arrays.shape_of(value):
        checks.number(name, value, zero=True)
    arrays.require_not_negative(name, values)
    return values.astype(float)


class LinearRegression(LinearModel):
    """Ordinary least squares, as `sklearn.linear_model.LinearRegression`, and with standard errors.

    Parameters
    ----------
    fit_intercept, positive : bool
    copy_X, n_jobs
        They change nothing: X is never written to, and all cores are used.
    tol : float
        The fit is as accurate as a QR solve whatever it is. A value above the default that would make scikit-learn
        drop singular values raises an error.
    cov_type : None, "nonrobust", "HC0", "HC1", "HC2" or "HC3"
        The kind of standard errors, as in statsmodels.

    Attributes
    ----------
    coef_, intercept_, n_features_in_, feature_names_in_
    rank_, singular_
        Of the centred X, if it is dense and the fit is not `positive`.
    coef_stderr_, intercept_stderr_
        With a `cov_type`. They are NaN for what the data do not identify.
    """

    def __init__(
        self, *, fit_intercept: bool = True, copy_X: bool = True, tol: float = _DEFAULT_TOL, n_jobs: int | None = None,
        positive: bool = False, cov_type: str | None = None,
    ) -> None:  # fmt: skip
        self.fit_intercept, self.copy_X, self.tol, self.n_jobs = fit_intercept, copy_X, tol, n_jobs
        self.positive, self.cov_type = positive, cov_type

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """For X of (m, n), y of (m,) or (m, k), and m weights."""
        self._begin()
        tol = checks.number("tol", self.tol, zero=True)
        if self.cov_type is not None and checks.choice("cov_type", self.cov_type, KINDS, "None") and self.positive:
            raise ValueError("cov_type cannot be combined with positive=True: those standard errors need a free fit")
        data = Data(self, X, y, sample_weight)
        fit = data.solve(0.0, self.positive)
        with data.matrix.active(), np.errstate(all="ignore"):
            if not (self.positive or is_sparse(data.X)):
                rank = None if fit.result.rank is None else fit.result.rank - data.has_intercept
                values = singular_values(data, rank)
                rank = int((values > qr_rounding(data.n) * values[0]).sum()) if rank is None else rank
                if tol > _DEFAULT_TOL and (values[:rank] < tol * values[0]).any():
                    raise ValueError(f"tol={tol} would drop singular values of X; use Ridge, or rka_gpu.solve's rcond")
                self.rank_, self.singular_ = rank, data.attribute(values)
            if self.cov_type is not None:
                errors = standard_errors(data, fit, self.cov_type)
                self.coef_stderr_, self.intercept_stderr_ = self._shaped(data, errors, data.one_dimensional)
        self.coef_, self.intercept_ = self._shaped(data, fit, data.one_dimensional)
        return self


class Ridge(LinearModel):
    """Least squares with the penalty ``alpha ‖coef‖²``, as `sklearn.linear_model.Ridge`.

    Parameters
    ----------
    alpha : float, or one for each target
    fit_intercept, positive : bool
    copy_X, tol
        They change nothing: X is never written to, and the fit is as accurate as a QR solve.
    max_iter : int, optional
        A limit on the passes over X.
    solver : "auto", "cholesky" or "svd"
        All give the exact fit, by the route that `solve` finds cheapest.
    random_state : int or numpy.random.RandomState, optional
        For the rows that `solve` may draw. The fit does not depend on it beyond rounding.

    Attributes
    ----------
    coef_, intercept_, n_features_in_, feature_names_in_
    n_iter_ : the passes over X, for each target
    solver_ : the stages that ran, as `Result.method`
    """

    def __init__(
        self, alpha: Any = 1.0, *, fit_intercept: bool = True, copy_X: bool = True, max_iter: int | None = None,
        tol: float = 1e-4, solver: str = "auto", positive: bool = False, random_state: Any = None,
    ) -> None:  # fmt: skip
        self.alpha, self.fit_intercept, self.copy_X, self.max_iter = alpha, fit_intercept, copy_X, max_iter
        self.tol, self.solver, self.positive, self.random_state = tol, solver, positive, random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """For X of (m, n), y of (m,) or (m, k), and m weights."""
        self._begin()
        alpha = _penalties("alpha", self.alpha)
        checks.number("tol", self.tol, zero=True)
        checks.choice("solver", self.solver, _EXACT_SOLVERS)
        passes = None if self.max_iter is None else checks.integer("max_iter", self.max_iter, 1)
        seed = 0 if self.random_state is None else int(check_random_state(self.random_state).randint(2**31))
        data = Data(self, X, y, sample_weight, alpha.max(), seed)
        if len(alpha) not in (1, data.k):
            raise ValueError(f"alpha has {len(alpha)} penalties, and y has {data.k} targets")
        fit = data.solve(alpha if len(alpha) > 1 else alpha[0], self.positive, max_passes=passes)
        self.coef_, self.intercept_ = self._shaped(data, fit, data.k == 1)
        self.n_iter_, self.solver_ = np.full(data.k, max(math.ceil(fit.result.passes), 1)), fit.result.method
        return self


class RidgeCV(LinearModel):
    """`Ridge` with the best of some penalties, as `sklearn.linear_model.RidgeCV`.

    Parameters
    ----------
    alphas : list of floats
    fit_intercept : bool
    scoring : str or scorer, optional
        By default the mean squared error if one row is left out at a time, and else R². A scorer gets the
        predictions as X, and an estimator that returns them.
    cv : int, splitter or list of splits, optional
        None leaves one row out at a time.
    gcv_mode : None, "auto", "eigen" or "svd"
        "svd" takes a QR factor of a tall X even where its Gram matrix is accurate enough.
    store_cv_results : bool
        Only without `cv`.
    alpha_per_target : bool

    Attributes
    ----------
    alpha_, best_score_, cv_results_, coef_, intercept_, n_features_in_, feature_names_in_
    """

    alpha_: Any
    best_score_: Any

    def __init__(
        self, alphas: Any = (0.1, 1.0, 10.0), *, fit_intercept: bool = True, scoring: Any = None, cv: Any = None,
        gcv_mode: str | None = None, store_cv_results: bool = False, alpha_per_target: bool = False,
    ) -> None:  # fmt: skip
        self.alphas, self.fit_intercept, self.scoring, self.cv = alphas, fit_intercept, scoring, cv
        self.gcv_mode, self.store_cv_results, self.alpha_per_target = gcv_mode, store_cv_results, alpha_per_target

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """For X of (m, n), y of (m,) or (m, k), and m weights. `groups` go to the splitter."""
        self._begin()
        alphas = _penalties("alphas", self.alphas)
        if self.gcv_mode is not None:
            checks.choice("gcv_mode", self.gcv_mode, ("auto", "eigen", "svd"), "None")
        if self.cv is None and (groups is not None or not alphas.all()):
            raise ValueError("groups, and alphas of zero, need a cv: by default one row is left out at a time")
        if self.cv is not None and self.store_cv_results:
            raise ValueError("store_cv_results cannot be combined with cv")
        data = Data(self, X, y, sample_weight, alphas.max())
        apart, kept = bool(self.alpha_per_target) and data.k > 1, None
        selection = Selection(data, path(data, alphas, self.gcv_mode == "svd"), self.scoring, apart)
        with data.matrix.active(), np.errstate(all="ignore"):
            if self.cv is None:
                scores, kept = selection.leave_one_out(self.store_cv_results)
            else:
                scores = selection.by_folds(self.cv, groups)
        if not (known := np.isfinite(scores)).any(axis=0).all():
            warnings.warn("no penalty has a finite score, so the first of alphas is taken", stacklevel=2)
        best = np.where(known, scores, -np.inf).argmax(axis=0)
        alpha, score = alphas[best], scores[best, np.arange(len(best))]
        self.coef_, self.intercept_ = self._shaped(data, data.solve(alpha if apart else alpha[0]), data.k == 1)
        self.alpha_, self.best_score_ = (alpha, score) if apart else (float(alpha[0]), float(score[0]))
        if kept is not None:
            self.cv_results_ = data.attribute(kept[:, 0] if data.one_dimensional else kept)
        return self
