"""The estimators agree with scikit-learn's, and their standard errors with statsmodels' and NIST's."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
import sklearn
import sklearn.exceptions
import statsmodels.api as sm
from sklearn import linear_model as theirs
from sklearn.metrics import get_scorer, make_scorer, max_error
from sklearn.model_selection import GridSearchCV, GroupKFold, LeaveOneOut, ShuffleSplit, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from bench.planner import taking
from rka_gpu import estimators as ours
from rka_gpu._inputs import budget
from rka_gpu.estimators import LinearRegression, Ridge, RidgeCV
from tests.properties import promise_estimators, promise_path
from tests.support.problems import NIST, assert_close, data_file, nist, random_sparse, slow

ALPHAS = np.logspace(-3, 3, 7)
NAMES = ["LinearRegression", "Ridge", "RidgeCV"]


def table(m=80, n=6, k=None):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n)) * rng.uniform(0.3, 3, n) + rng.uniform(-5, 5, n)
    y = X @ rng.standard_normal((n, k or 1)) + np.geomspace(1, 30, k or 1) * rng.standard_normal((m, k or 1)) + 7
    return X, y if k else y[:, 0], 5 * rng.random(m)


def assert_alike(model, other, tolerance=1e-9):
    """In every attribute that does not describe the solver."""
    for name in {name for name in vars(other) if name.endswith("_")} - {"n_iter_", "solver_"}:
        found, expected = np.asarray(getattr(model, name)), np.asarray(getattr(other, name))
        assert found.shape == expected.shape, name
        assert (
            (found == expected).all() if found.dtype == object else np.allclose(found, expected, tolerance, tolerance)
        )


@pytest.mark.parametrize("name", NAMES)
def test_scikit_learns_own_checks(name):
    results = check_estimator(getattr(ours, name)(), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50


@pytest.mark.parametrize("name", NAMES)
def test_the_parameters_and_their_defaults_are_scikit_learns(name):
    defaults = getattr(theirs, name)().get_params()
    if defaults.pop("store_cv_values", None):  # scikit-learn 1.6 is still renaming it, and has None for False
        defaults["store_cv_results"] = False
    assert defaults.items() <= getattr(ours, name)().get_params().items()


@pytest.mark.parametrize("seed", range(40))
def test_the_promise(seed):
    assert promise_estimators.trial(seed).over_qr <= 1


@pytest.mark.parametrize("seed", range(80))
def test_the_score_is_that_of_refitting_whatever_the_sizes_of_the_columns(seed):
    assert promise_path.trial(seed).over_qr <= 1


@pytest.mark.parametrize("case", ["nanoseconds", "wide", "one row"])
def test_a_huge_column_does_not_spoil_the_choice_of_the_penalty(case):
    X, y, _ = table(*(12, 20) if case == "wide" else (25, 3))
    X[:, 0] = {"nanoseconds": 1.7e18 + 1e15 * X[:, 0], "wide": 1e8 * X[:, 0], "one row": 1e7 * (X[:, 0] == X[4, 0])}[
        case
    ]
    model, splits = RidgeCV(ALPHAS[::3], store_cv_results=True).fit(X, y), list(LeaveOneOut().split(X))
    errors = [promise_path.refitted_errors(X, y, np.ones(len(y)), alpha, True, splits) for alpha in ALPHAS[::3]]
    assert np.allclose(model.cv_results_, np.array(errors)[:, :, 0].T ** 2, rtol=1e-6, atol=0)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("start", [20_240_101, 10**7])
def test_whole_numbers_in_single_precision_keep_their_slope(name, start):
    days = 2 * np.random.default_rng(0).integers(14, size=(300, 1))
    model = getattr(ours, name)().fit(np.float32(start) + days.astype(np.float32), 3 * days[:, 0])
    assert model.coef_ == pytest.approx([3], rel=1e-3)


@pytest.mark.parametrize("name", NAMES)
def test_a_weightless_row_may_hold_a_no_data_value(name):
    X, y, weights = table(20)
    X[3], weights[3], others = -3.4e38, 0, np.arange(20) != 3
    found, expected = (getattr(ours, name)(fit_intercept=False).fit(X[at], y[at], weights[at]) for at in (..., others))
    assert_close(found.coef_, expected.coef_, 1e-10)


@pytest.mark.parametrize("name", NAMES)
def test_a_target_far_from_zero_keeps_its_digits(name):
    X, y, weights = table()
    near, far = (getattr(ours, name)().fit(X, np.round(y) + offset, weights) for offset in (0, 1.7e15))
    assert_close(far.coef_, near.coef_, 1e-12)


def test_a_fold_of_one_row_has_no_r2_but_still_gives_a_fit():
    X, y, _ = table(20, k=2)
    with pytest.warns(UserWarning, match="no penalty has a finite score|not well-defined"):
        model = RidgeCV(alpha_per_target=True, cv=11).fit(X, y)
    assert_close(model.coef_, Ridge(0.1).fit(X, y).coef_, 1e-10)


def test_a_penalty_of_zero_may_be_among_those_of_the_folds():
    X, y, _ = table()
    for alphas in ([300, 0, 1e4], [0]):
        assert_alike(*(library.RidgeCV(alphas, cv=3).fit(X, y) for library in (ours, theirs)))


@pytest.mark.parametrize("request_weights", [True, False])
@pytest.mark.parametrize("cv", [None, GroupKFold(3)])
def test_metadata_are_routed_as_in_scikit_learn(cv, request_weights):
    (X, y, weights), groups = table(), {} if cv is None else {"groups": np.arange(80) % 7}
    with sklearn.config_context(enable_metadata_routing=True):
        scorer, fitted = get_scorer("r2").set_score_request(sample_weight=request_weights), []
        for library in (ours, theirs):
            scaler = StandardScaler().set_fit_request(sample_weight=False)
            model = library.RidgeCV(ALPHAS, cv=cv, scoring=scorer).set_fit_request(sample_weight=True)
            fitted.append(make_pipeline(scaler, model).fit(X, y, sample_weight=weights, **groups)[-1])
    assert_alike(*fitted)


@pytest.mark.parametrize("solver", ["lsqr", "sparse_cg", "sag", "saga", "lbfgs"])
def test_an_iterative_name_heeds_tol_and_max_iter_and_an_exact_one_does_not(solver):
    rng = np.random.default_rng(0)
    X, y = random_sparse(rng, 30_000, 12_000, 4), rng.standard_normal(30_000) + 1e3
    exact, loose = Ridge(max_iter=1, tol=0.1).fit(X, y), Ridge(solver=solver, tol=1e-2).fit(X, y)
    assert loose.solver_ == solver and loose.n_iter_ < exact.n_iter_ / 2
    assert np.linalg.norm(loose.predict(X) - exact.predict(X)) < 1e-2 * np.linalg.norm(y - y.mean())
    with pytest.warns(sklearn.exceptions.ConvergenceWarning):
        assert Ridge(solver=solver, max_iter=6).fit(X, y).n_iter_ <= 6


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("k", [None, 1, 3])
@pytest.mark.parametrize("intercept", [True, False])
def test_attributes_match(name, k, intercept):
    X, y, weights = table(k=k)
    X = pd.DataFrame(X, columns=list("abcdef"))
    model, other = (getattr(library, name)(fit_intercept=intercept).fit(X, y, weights) for library in (ours, theirs))
    assert_alike(model, other)
    assert_close(model.predict(X), other.predict(X), 1e-11)
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(X[list("bacdef")])


def test_non_negative_fits_and_a_penalty_for_each_target_match():
    X, y, weights = table(k=3)
    for name, parameters, tolerance in (
        ("LinearRegression", {"positive": True}, 1e-10),
        ("Ridge", {"alpha": np.array([0, 3, 900])}, 1e-10),
        ("Ridge", {"alpha": 30, "positive": True, "tol": 1e-12}, 1e-4),
    ):
        assert_alike(
            *(getattr(library, name)(**parameters).fit(X, y, weights) for library in (ours, theirs)), tolerance
        )


@pytest.mark.parametrize("shape", [(80, 6), (24, 40)])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "parameters",
    [
        {"alpha_per_target": True, "store_cv_results": True},
        {"scoring": "neg_mean_absolute_error", "store_cv_results": True},
        {"scoring": "r2", "alpha_per_target": True, "gcv_mode": "svd"},
        {"cv": 4},
        {"cv": 3, "fit_intercept": False, "scoring": "neg_mean_squared_error"},
        {"cv": TimeSeriesSplit(2)},
        {"cv": ShuffleSplit(2, train_size=0.3, test_size=0.2, random_state=0)},
        {"cv": [(np.array([0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 8]), np.arange(9, 20))]},
    ],
)
def test_the_chosen_penalties_match(shape, weighted, parameters):
    X, y, weights = table(*shape, k=3)
    weights = weights if weighted else None
    if weighted and "cv" in parameters and sklearn.__version__.startswith("1.6."):
        pytest.skip("scikit-learn weighs the scores of the folds, as we do, only from 1.7 on")
    other = theirs.RidgeCV(ALPHAS, **parameters).fit(X, y, weights)
    for form in (np.asarray, sp.csc_array):
        assert_alike(RidgeCV(ALPHAS, **parameters).fit(form(X), y, weights), other, 1e-7)


@pytest.mark.parametrize("cv", [None, 4])
def test_a_time_in_a_wide_sparse_x_does_not_change_the_penalty(cv):
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(60, size=40), rng.random((40, 90)) < 0.1].astype(float)
    y = X @ rng.standard_normal(91) + rng.standard_normal(40)
    expected = theirs.RidgeCV(ALPHAS, cv=cv).fit(X, y)
    X[:, 0] += 1.7e9
    found = RidgeCV(ALPHAS, cv=cv).fit(sp.csr_array(X), y)
    assert found.alpha_ == expected.alpha_ and found.best_score_ == pytest.approx(expected.best_score_)


def test_folds_take_groups_any_scorer_and_a_penalty_for_each_target():
    (X, y, _), groups, scorer = table(k=3), np.arange(80) % 7, make_scorer(max_error, greater_is_better=False)
    model = RidgeCV(ALPHAS, cv=GroupKFold(3), scoring=scorer, alpha_per_target=True).fit(X, y, groups=groups)
    splits = list(GroupKFold(3).split(X, y, groups))
    others = [theirs.RidgeCV(ALPHAS, cv=splits, scoring=scorer).fit(X, target) for target in y.T]
    assert list(model.alpha_) == [other.alpha_ for other in others] and len(set(model.alpha_)) > 1
    assert_close(model.best_score_, np.array([other.best_score_ for other in others]), 1e-10)


def test_a_scorer_that_takes_no_weights_gets_none():
    with pytest.warns(UserWarning, match="does not (take|support) sample_weight"):
        assert_alike(*(library.RidgeCV(cv=2, scoring="neg_max_error").fit(*table()) for library in (ours, theirs)))


def test_a_sparse_x_without_room_for_a_factor_is_solved_fold_by_fold(monkeypatch):
    rng = np.random.default_rng(0)
    X, y = random_sparse(rng, 1500, 400, 4), rng.standard_normal(1500)
    expected = RidgeCV([1, 30], cv=2).fit(X, y)
    monkeypatch.setattr(budget, "_MOST_FACTOR_BYTES", 0)
    assert_alike(RidgeCV([1, 30], cv=2).fit(X, y), expected)
    with pytest.raises(ValueError, match="too large to leave one row out"):
        RidgeCV().fit(X, y)


@pytest.mark.parametrize("offer", ["gram", "sample", "sketch", "qr", "jacobi", "cholesky"])
def test_every_route_has_the_intercept(offer):
    rng = np.random.default_rng(0)
    X = random_sparse(rng, 3000, 500, 3) if offer in ("jacobi", "cholesky") else table(20_000, 50)[0]
    y, weights = rng.standard_normal(X.shape[0]) + 9, rng.random(X.shape[0])
    with taking(offer):
        model = Ridge(2).fit(X, y, weights)
    assert_alike(model, theirs.Ridge(2).fit(sp.csr_array(X).toarray(), y, weights), 1e-10)


def test_offsets_and_units_cost_no_more_digits_than_in_a_qr_solve():
    X, y, _ = table(5000)
    X, units = np.round(X * 64) / 64, 2.0 ** np.array([0, 30, -30, 0, 0, 0])
    moved = X * units + [1.7e9, 0, 0, 0, 0, 0]
    assert_close(LinearRegression().fit(moved, y).coef_ * units, LinearRegression().fit(X, y).coef_, 1e-6)
    model, other = (RidgeCV(ALPHAS).fit(rows, y) for rows in (moved, X * units))
    assert model.best_score_ == pytest.approx(other.best_score_, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_x_may_have_any_scale(unit):
    X, y, _ = table()
    model, other = (LinearRegression(cov_type="HC3").fit(rows, y) for rows in (X * unit, X))
    assert model.intercept_ == pytest.approx(other.intercept_, rel=1e-11)
    assert_close(model.coef_ * unit, other.coef_, 1e-11)
    assert_close(model.coef_stderr_ * unit, other.coef_stderr_, 1e-11)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, slow(np.float32), sp.csr_array])
@pytest.mark.parametrize("name", NAMES)
def test_the_intercept_costs_no_copy(name, form):
    rng = np.random.default_rng(0)
    X = random_sparse(rng, 100_000, 300, 60) if form is sp.csr_array else form(rng.random((100_000, 120)))
    y, model, given = rng.random(100_000), getattr(ours, name)(), X.copy()
    model.fit(X[:2000], y[:2000])
    tracemalloc.start()
    model.fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * (X.data if sp.issparse(X) else X).nbytes and not (given != X).sum()
    assert model.coef_.dtype == X.dtype


@pytest.mark.parametrize("kind", ["nonrobust", "HC0", "HC1", "HC2", "HC3"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_standard_errors_match_statsmodels(kind, form):
    X, y, weights = table(k=2)
    model = LinearRegression(cov_type=kind).fit(form(X), y, weights)
    expected = np.array([sm.WLS(target, sm.add_constant(X), weights).fit(cov_type=kind).bse for target in y.T])
    assert_close(np.column_stack([model.intercept_stderr_, model.coef_stderr_]), expected, 1e-11)
    through_zero = LinearRegression(cov_type=kind, fit_intercept=False).fit(form(X), y[:, 0])
    assert_close(through_zero.coef_stderr_, sm.OLS(y[:, 0], X).fit(cov_type=kind).bse, 1e-11)


@pytest.mark.parametrize("kind", ["nonrobust", "HC1", "HC3"])
def test_what_is_not_identified_has_no_standard_error(kind):
    X, y, weights = table()
    X[:, :3], X[:, 3], weights[:9] = np.eye(3)[np.arange(80) % 3], 0, 0
    model = LinearRegression(cov_type=kind).fit(X, y, weights)
    expected = sm.WLS(y[9:], X[9:, [0, 1, 2, 4, 5]], weights[9:]).fit(cov_type=kind).bse
    assert np.isnan([model.intercept_stderr_, *model.coef_stderr_[:4]]).all() and model.rank_ == 4
    assert_close(model.coef_stderr_[4:], expected[3:], 1e-10)


def test_standard_errors_keep_their_digits_beside_a_time():
    X, y, _ = table()
    X[:, 0] = np.round(X[:, 0] * 16)
    near, far = (LinearRegression(cov_type="HC1").fit(X + offset * np.eye(6)[0], y) for offset in (0, 1.7e12))
    assert_close(far.coef_stderr_, near.coef_stderr_, 1e-10)


def test_a_category_of_one_row_spoils_only_its_own_standard_error():
    X, y, _ = table()
    X[:, 0] = np.arange(80) == 0
    model, expected = LinearRegression(cov_type="HC3").fit(X, y), sm.OLS(y[1:], sm.add_constant(X[1:, 1:])).fit()
    assert np.isnan(model.coef_stderr_[0])
    assert_close(model.coef_stderr_[1:], expected.HC3_se[1:], 1e-10)


@pytest.mark.parametrize("name", NIST)
def test_nists_standard_errors_to_within_a_digit_of_qr(name):
    A, y, _ = nist(name)
    words = [line.split() for line in data_file(f"nist/{name}.dat").read_text().splitlines()[:60]]
    certified = np.array([float(w[2]) for w in words if w and w[0][0] == "B" and w[0][1:].isdigit()])
    Q, R = np.linalg.qr(A)
    residual, inverse = (
        y - A @ scipy.linalg.solve_triangular(R, Q.T @ y),
        scipy.linalg.solve_triangular(R, np.eye(len(R))),
    )
    by_qr = np.linalg.norm(inverse, axis=1) * np.linalg.norm(residual) / np.sqrt(len(A) - len(R))
    model = LinearRegression(cov_type="nonrobust").fit(A[:, 1:], y)
    errors = [
        (abs(found - certified) / np.where(certified, certified, 1)).max()
        for found in (np.append(model.intercept_stderr_, model.coef_stderr_), by_qr)
    ]
    assert errors[0] <= 10 * max(errors[1], 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize(
    ("model", "n"),
    [(LinearRegression(cov_type="HC3"), 5), (RidgeCV(alpha_per_target=True), 5), (RidgeCV(cv=2), 5), (RidgeCV(), 50)],
)
def test_device_arrays_stay_on_the_device(cupy, model, n, sparse):
    from cupyx.scipy.sparse import csr_matrix

    X, y, weights = table(40, n, 2)
    rows = csr_matrix(sp.csr_matrix(X)) if sparse else cupy.asarray(X)
    found = pickle.loads(pickle.dumps(model.fit(rows, cupy.asarray(y), cupy.asarray(weights))))
    model.fit(X, y, weights)
    for name in {"coef_", "intercept_", "coef_stderr_"} & vars(model).keys():
        assert_close(getattr(found, name).get(), getattr(model, name), 1e-9)
    assert_close(found.predict(rows).get(), model.predict(X), 1e-10)
    assert found.score(rows, cupy.asarray(y)) == pytest.approx(model.score(X, y))


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_in_a_pipeline_and_a_search_on_two_processes(name):
    X, y, _ = table()
    grid = {f"{name.lower()}__fit_intercept": [False, True]}
    found, expected = (
        GridSearchCV(make_pipeline(StandardScaler(), getattr(library, name)()), grid, n_jobs=jobs, cv=2).fit(X, y)
        for library, jobs in ((ours, 2), (theirs, 1))
    )
    assert_close(found.cv_results_["mean_test_score"], expected.cv_results_["mean_test_score"], 1e-10)


def test_stored_estimators_open():
    X, y, weights = table(k=2)
    stored = pickle.loads((Path(__file__).parents[1] / "stored" / "estimators-1.pickle").read_bytes())
    assert [type(model).__name__ for model in stored] == NAMES
    for model in stored:
        again = type(model)(**model.get_params()).fit(X, y, weights)
        assert_alike(model, again)
        assert_close(model.predict(X), again.predict(X), 1e-10)
    with pytest.raises(ValueError, match="format version 2"):
        Ridge().__setstate__({"format_version": 2})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Ridge(solver="newton"), "solver must be one of"),
        (Ridge(alpha=-1), "alpha must be zero or positive"),
        (Ridge(alpha=[1, 2]), "alpha has 2 penalties, and y has 1 targets"),
        (Ridge(fit_intercept="no"), "fit_intercept must be True or False"),
        (RidgeCV([1, -1]), r"alphas\[1\] == -1, must be > 0"),
        (RidgeCV(0), "need a cv"),
        (RidgeCV(cv=3, store_cv_results=True), "store_cv_results cannot be combined"),
        (LinearRegression(tol=0.5), "would drop singular values"),
        (LinearRegression(cov_type="HC4"), "cov_type must be one of"),
        (LinearRegression(cov_type="HC1", positive=True), "cannot be combined with positive"),
    ],
)
def test_what_cannot_be_honoured_raises(model, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(*table())


def test_a_bad_entry_is_named():
    X, y, weights = table()
    X[3, 1], weights[3] = np.nan, 0
    with pytest.raises(ValueError, match=r"X\[3, 1\] is nan"):
        Ridge().fit(X, y, weights)
    with pytest.raises(ValueError, match=r"X\[3, 1\] is masked"):
        Ridge().fit(np.ma.masked_invalid(X), y)


@pytest.mark.parametrize("seed", range(6))
def test_a_constant_column_gets_no_coefficient_whatever_the_weights(seed):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.full(25, 3.0), rng.standard_normal((25, 4))])
    assert abs(LinearRegression().fit(X, rng.standard_normal(25), rng.random(25)).coef_[0]) < 1e-14


def test_an_empty_fold_is_refused():
    X, y, _ = table()
    with pytest.raises(ValueError, match="cv gives a split with no"):
        RidgeCV(cv=[(np.arange(80), np.arange(0))]).fit(X, y)
