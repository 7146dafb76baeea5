"""`LinearRegression`, `Ridge` and `RidgeCV` with scikit-learn's interface, on `solve`.

They need the extra "sklearn". The intercept is never penalised, and a column that is far from zero is centred before
the rank is judged.
"""

# The private modules, in reading order:
#   _base.py          what the estimators share
#   _rows.py          checking X, y and the weights; predictions
#   _data.py          placing them on a back end, and calling `solve`
#   _selection.py     scoring the penalties of `RidgeCV`, on the ridge path of `_path.py` or `_wide.py`
#   _summary.py       the QR factor that `partial_fit` updates
#   _uncertainty.py   standard errors
#   _singular.py      the singular values that `LinearRegression` reports

from __future__ import annotations

import math
import numbers
import warnings
from typing import Any, ClassVar, Self

import numpy as np
from sklearn import config_context, get_config
from sklearn.metrics import get_scorer, make_scorer, r2_score
from sklearn.utils import check_random_state, check_scalar, metadata_routing

from .._inputs import arrays, checks
from .._solve.rank.cut import qr_rounding
from ..backends.base import Host, is_sparse
from ._base import IncrementalModel, LinearModel
from ._data import Data, Fit
from ._rows import Rows, on_host
from ._selection import Selection
from ._singular import singular_values
from ._uncertainty import KINDS, standard_errors

__all__ = ["LinearRegression", "Ridge", "RidgeCV"]

#: The default `tol` of scikit-learn's `LinearRegression`.
_DEFAULT_TOL = 1e-6
#: The names of `solver` that give a fit as accurate as a QR solve. No name picks the method.
_EXACT_SOLVERS = ("auto", "cholesky", "svd")
#: The names of `solver` that heed `tol` and `max_iter`, since a caller may have chosen one for where it stops.
_ITERATIVE_SOLVERS = ("lsqr", "sparse_cg", "sag", "saga", "lbfgs")
#: A smaller `tol` than this asks for all the accuracy that there is.
_LEAST_TOL = 1e-11


def _penalties(name: str, value: Any) -> Host:
    """Return the parameter `name` as a vector of doubles. Raise unless it holds one or more non-negative numbers."""
    values = np.atleast_1d(arrays.adopt(name, on_host(name, value)))
    arrays.require_real(name, values)
    if values.ndim > 1 or not values.size:
        raise ValueError(f"{name} must be a number or a list of numbers, not have shape {values.shape}")
    if not arrays.shape_of(value):
        checks.number(name, value, zero=True)
    arrays.require_not_negative(name, values)
    return values.astype(float)


class LinearRegression(IncrementalModel):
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
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.tol = tol
        self.n_jobs = n_jobs
        self.positive = positive
        self.cov_type = cov_type

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to X of shape (m, n) and y of shape (m,) or (m, k), with m optional weights."""
        self._begin_fit()
        checks.number("tol", self.tol, zero=True)
        if self.cov_type is not None:
            checks.choice("cov_type", self.cov_type, KINDS, "None")
        if self.cov_type is not None and self.positive:
            raise ValueError("cov_type cannot be combined with positive=True: those standard errors need a free fit")
        rows = Rows(self, X, y, sample_weight)
        data = Data(rows)
        fit = data.solve(0.0, self.positive)
        with data.matrix.active(), np.errstate(all="ignore"):
            if not (self.positive or is_sparse(data.X)):
                rank = fit.rank
                if rank is not None and data.has_intercept:
                    rank -= 1  # `rank_` does not count the intercept's column
                self._set_spectrum(rows, rank, singular_values(data, rank))
            if self.cov_type is not None:
                errors = standard_errors(data, fit, self.cov_type)
                self.coef_stderr_, self.intercept_stderr_ = self._coef_and_intercept(rows, errors, rows.one_dimensional)
        self._summarise_if_small(rows)
        self.coef_, self.intercept_ = self._coef_and_intercept(rows, fit, rows.one_dimensional)
        return self

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add some rows. The model is then the fit to all rows so far, which it does not keep."""
        checks.number("tol", self.tol, zero=True)
        if self.cov_type is not None:
            raise ValueError("partial_fit keeps no residuals, so it cannot be combined with cov_type")
        rows, summary = self._with_more_rows(X, y, sample_weight)
        fit = summary.solve(rows.has_intercept, 0.0, self.positive)
        self._forget(but=("n_features_in_", "feature_names_in_", "coef_", "intercept_"))
        if not (self.positive or is_sparse(rows.X)):
            values = np.linalg.svd(summary.reduced_system(rows.has_intercept)[0], compute_uv=False)
            self._set_spectrum(rows, fit.rank, values[: summary.samples])  # no more values than rows
        self._summary = tuple(summary)
        self.coef_, self.intercept_ = self._coef_and_intercept(rows, fit, rows.one_dimensional)
        return self

    def _set_spectrum(self, rows: Rows, rank: int | None, values: Host) -> None:
        """Set `rank_` and `singular_`. If the fit found no rank, the singular `values` decide it.

        Raise ValueError if `tol` is above its default, and scikit-learn would drop a singular value for it.
        """
        if rank is None:
            rank = int((values > qr_rounding(rows.n) * values[0]).sum())
        if self.tol > _DEFAULT_TOL and (values[:rank] < self.tol * values[0]).any():
            raise ValueError(f"tol={self.tol} would drop singular values of X; use Ridge, or rka_gpu.solve's rcond")
        self.rank_, self.singular_ = rank, rows.like_X(values)


class Ridge(IncrementalModel):
    """Least squares with the penalty ``alpha ‖coef‖²``, as `sklearn.linear_model.Ridge`.

    Parameters
    ----------
    alpha : float, or one for each target
    fit_intercept, positive : bool
    copy_X
        It changes nothing: X is never written to.
    solver : str
        "auto", "cholesky" and "svd" give a fit as accurate as a QR solve. "lsqr", "sparse_cg", "sag", "saga" and
        "lbfgs" may stop sooner, by `tol` and `max_iter`. All take the route that `solve` finds cheapest.
    tol : float
        For those iterative names: the error that the predictions may have, as a share of y's spread.
    max_iter : int, optional
        For those iterative names: a limit on the passes over X.
    random_state : int or numpy.random.RandomState, optional
        For the rows that `solve` may draw. The fit does not depend on it beyond rounding.

    Attributes
    ----------
    coef_, intercept_, n_features_in_, feature_names_in_
    n_iter_ : the passes over X, for each target
    solver_ : the name that was asked for; for "auto", the stages that ran, as `Result.method`
    """

    def __init__(
        self, alpha: Any = 1.0, *, fit_intercept: bool = True, copy_X: bool = True, max_iter: int | None = None,
        tol: float = 1e-4, solver: str = "auto", positive: bool = False, random_state: Any = None,
    ) -> None:  # fmt: skip
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.copy_X = copy_X
        self.max_iter = max_iter
        self.tol = tol
        self.solver = solver
        self.positive = positive
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to X of shape (m, n) and y of shape (m,) or (m, k), with m optional weights."""
        self._begin_fit()
        seed = 0 if self.random_state is None else int(check_random_state(self.random_state).randint(2**31))
        rows = Rows(self, X, y, sample_weight)
        alpha = self._checked_alpha(rows)
        data = Data(rows, np.max(alpha), seed)
        fit = data.solve(alpha, self.positive, **self._limits(data))
        self._summarise_if_small(rows)
        return self._set_fit(rows, fit)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add some rows. The model is then the exact fit to all rows so far, which it does not keep."""
        rows, summary = self._with_more_rows(X, y, sample_weight)
        fit = summary.solve(rows.has_intercept, self._checked_alpha(rows), self.positive)
        self._summary = tuple(summary)
        return self._set_fit(rows, fit)

    def _checked_alpha(self, rows: Rows) -> Any:
        """Check the parameters, and return one penalty or one for each target."""
        checks.number("tol", self.tol, zero=True)
        checks.choice("solver", self.solver, _EXACT_SOLVERS + _ITERATIVE_SOLVERS)
        if self.max_iter is not None:
            checks.integer("max_iter", self.max_iter, 1)
        alpha = _penalties("alpha", self.alpha)
        if len(alpha) not in (1, rows.k):
            raise ValueError(f"alpha has {len(alpha)} penalties, and y has {rows.k} targets")
        return alpha if len(alpha) > 1 else alpha[0]

    def _limits(self, data: Data) -> dict[str, Any]:
        """Return the arguments that tell `solve` where to stop.

        With an intercept, the estimator's `tol` is a share of the norm of the centred y. That of `solve` is a share of
        the norm of y itself.
        """
        if self.solver in _EXACT_SOLVERS:
            return {}
        with data.matrix.active(), np.errstate(all="ignore"):
            tol = self.tol * (data.spread_of_y() if data.has_intercept else 1)
        least = max(_LEAST_TOL, float(np.finfo(data.op.dtype).eps))
        return {"tol": tol if tol > least else None, "max_passes": self.max_iter}

    def _set_fit(self, rows: Rows, fit: Fit) -> Self:
        """Set the fitted attributes, and return the estimator."""
        self.coef_, self.intercept_ = self._coef_and_intercept(rows, fit, rows.k == 1)
        self.n_iter_ = np.full(rows.k, max(math.ceil(fit.passes), 1))
        self.solver_ = fit.method if self.solver == "auto" else self.solver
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
    # The splitter asks for the groups, so the estimator need not.
    __metadata_request__fit: ClassVar = {"groups": metadata_routing.UNUSED}

    def __init__(
        self, alphas: Any = (0.1, 1.0, 10.0), *, fit_intercept: bool = True, scoring: Any = None, cv: Any = None,
        gcv_mode: str | None = None, store_cv_results: bool = False, alpha_per_target: bool = False,
    ) -> None:  # fmt: skip
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.scoring = scoring
        self.cv = cv
        self.gcv_mode = gcv_mode
        self.store_cv_results = store_cv_results
        self.alpha_per_target = alpha_per_target

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, **params: Any) -> Self:
        """Score each penalty, and fit the model with the best.

        X has shape (m, n) and y has shape (m,) or (m, k), with m optional weights. `groups` go to the splitter. With
        scikit-learn's metadata routing, the splitter and the scorer get what they have asked for.
        """
        self._begin_fit()
        alphas = self._checked_alphas()
        if self.gcv_mode is not None:
            checks.choice("gcv_mode", self.gcv_mode, ("auto", "eigen", "svd"), "None")
        if self.cv is None and groups is not None:
            raise ValueError("groups need a cv: by default one row is left out at a time")
        if self.cv is not None and self.store_cv_results:
            raise ValueError("store_cv_results cannot be combined with cv")
        for_scorer, for_splitter = self._routed({"sample_weight": sample_weight, "groups": groups}, params)
        rows = Rows(self, X, y, sample_weight)
        data = Data(rows, alphas.max())
        per_target = bool(self.alpha_per_target) and data.k > 1
        cv_results = None
        selection = Selection(data, alphas, self.gcv_mode == "svd", get_scorer(self.scoring), for_scorer, per_target)
        with data.matrix.active(), np.errstate(all="ignore"):
            if self.cv is None:
                scores, cv_results = selection.leave_one_out(self.store_cv_results)
            else:
                scores = selection.by_folds(self.cv, **for_splitter)
        is_finite = np.isfinite(scores)
        if not is_finite.any(axis=0).all():
            warnings.warn("no penalty has a finite score, so the first of alphas is taken", stacklevel=2)
        best = np.where(is_finite, scores, -np.inf).argmax(axis=0)
        alpha, score = alphas[best], scores[best, np.arange(len(best))]
        fit = data.solve(alpha if per_target else alpha[0])
        self.coef_, self.intercept_ = self._coef_and_intercept(rows, fit, data.k == 1)
        self.alpha_, self.best_score_ = (alpha, score) if per_target else (float(alpha[0]), float(score[0]))
        if cv_results is not None:
            self.cv_results_ = rows.like_X(cv_results[:, 0] if data.one_dimensional else cv_results)
        return self

    def _checked_alphas(self) -> Host:
        """Return `alphas` as a vector of doubles. A penalty of zero is allowed only with a `cv`."""
        if isinstance(self.alphas, list | tuple | np.ndarray) and len(arrays.shape_of(self.alphas)) == 1:
            boundaries = "neither" if self.cv is None else "left"
            for place, alpha in enumerate(self.alphas):
                check_scalar(alpha, f"alphas[{place}]", numbers.Real, min_val=0.0, include_boundaries=boundaries)
        alphas = _penalties("alphas", self.alphas)
        if not alphas.all() and self.cv is None:
            raise ValueError("alphas of zero need a cv: by default one row is left out at a time")
        return alphas

    def _routed(self, named: dict[str, Any], others: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the metadata for the scorer, and those for the splitter."""
        if get_config()["enable_metadata_routing"]:
            given = {name: value for name, value in named.items() if value is not None}
            routed = metadata_routing.process_routing(self, "fit", **given, **others)
            return routed.scorer.score, routed.splitter.split
        if others:
            raise TypeError(f"fit takes {', '.join(others)} only with sklearn.set_config(enable_metadata_routing=True)")
        return {"sample_weight": named["sample_weight"]}, {"groups": named["groups"]}

    def get_metadata_routing(self) -> Any:
        """Describe where `fit` sends its metadata. The default score is weighted as the fit is."""
        scorer = get_scorer(self.scoring)
        if scorer is None:
            with config_context(enable_metadata_routing=True):
                scorer = make_scorer(r2_score).set_score_request(sample_weight=True)
        return (
            metadata_routing.MetadataRouter(owner=type(self).__name__)
            .add_self_request(self)
            .add(scorer=scorer, method_mapping=metadata_routing.MethodMapping().add(caller="fit", callee="score"))
            .add(splitter=self.cv, method_mapping=metadata_routing.MethodMapping().add(caller="fit", callee="split"))
        )
