"""`partial_fit` on chunks of rows gives the same model as one fit to all of them."""

import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from sklearn.base import clone

from rka_gpu.estimators import LinearRegression, Ridge
from tests.promise.test_estimators import assert_alike, table
from tests.support.problems import NIST, assert_close, nist

MODELS = [
    LinearRegression(),
    LinearRegression(fit_intercept=False),
    LinearRegression(positive=True),
    Ridge(30),
    Ridge(30, fit_intercept=False, positive=True),
]


def in_chunks(model, edges, *arrays):
    model = clone(model)
    for first, last in zip([0, *edges], [*edges, None], strict=True):
        model.partial_fit(*(array[first:last] for array in arrays))
    return model


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("k", [None, 3, 20])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_any_chunks_give_the_fit_to_all(model, k, form):
    X, y, weights = table(k=k)
    weights[1:4] = 0
    assert_alike(in_chunks(model, [1, 4, 5, 50], form(X), y, weights), clone(model).fit(form(X), y, weights), 1e-10)


@pytest.mark.parametrize("model", [LinearRegression(), Ridge([0, 1e-3, 5])], ids=str)
@pytest.mark.parametrize("m", [5, 3000])
def test_dependent_constant_and_far_columns_are_judged_as_in_one_fit(model, m):
    X, y, _ = table(m, 8, 3)
    X[:, :3], X[:, 3], X[:, 4] = np.eye(3)[np.arange(m) % 3], 0.1, 1.7e9 + np.arange(m)
    found, expected = in_chunks(model, range(2, m, 70), X, y), clone(model).fit(X, y)
    assert_close(found.coef_, expected.coef_, 1e-9)
    assert getattr(found, "rank_", None) == getattr(expected, "rank_", None)


@pytest.mark.parametrize("name", NIST)
def test_nists_coefficients_to_within_a_digit_of_qr(name):
    A, y, certified = nist(name)
    model, (Q, R) = in_chunks(LinearRegression(), range(3, len(A), 4), A[:, 1:], y), np.linalg.qr(A)
    ours, by_qr = (
        abs(x / certified - 1).max() for x in (np.r_[model.intercept_, model.coef_], np.linalg.solve(R, Q.T @ y))
    )
    assert ours <= 10 * max(by_qr, 2e-13)  # Pontius's intercept is 1,000 times smaller than its terms


def test_memory_does_not_grow_and_a_stored_model_goes_on():
    (X, y, _), model, sizes = table(4000, 10), Ridge(), []
    tracemalloc.start()
    for first in range(0, 4000, 100):
        model = pickle.loads(stored := pickle.dumps(model.partial_fit(X[first : first + 100], y[first : first + 100])))
        sizes.append((len(stored), tracemalloc.get_traced_memory()[0]))
    tracemalloc.stop()
    assert sizes[-1][0] < sizes[5][0] + 10 and sizes[-1][1] < sizes[5][1] + X.nbytes / 2
    assert_alike(model, Ridge().fit(X, y))


def test_it_goes_on_from_a_small_fit_and_refuses_after_a_large_one():
    X, y, _ = table(9000, 50)
    model = Ridge().partial_fit(X[:7], -y[:7]).fit(X[:100], y[:100]).partial_fit(X[100:], y[100:])
    assert_alike(model, whole := Ridge().fit(X, y))
    with pytest.raises(ValueError, match="pass all rows to partial_fit"):
        whole.partial_fit(X, y)


def test_a_far_first_row_of_little_weight_costs_no_digits():
    X, y, weights = table()
    X[0], weights[0] = 1e20, 1e-50
    assert_alike(in_chunks(LinearRegression(), [1, 9], X, y, weights), LinearRegression().fit(X, y, weights), 1e-11)


@pytest.mark.parametrize("offset", [0, 10, 100])
def test_a_sum_of_columns_in_single_precision_is_dependent_as_in_one_fit(offset):
    X = np.random.default_rng(0).standard_normal((200, 2)) + offset
    X, y = np.c_[X, X.sum(axis=1)].astype(np.float32), X[:, 0] + np.sin(np.arange(200))
    model = in_chunks(LinearRegression(), [90], X, y)
    assert model.rank_ == 2
    assert_close(model.coef_, LinearRegression().fit(X, y).coef_, 1e-4)


def test_no_attribute_of_an_earlier_fit_is_left_and_a_wide_fit_stays_small():
    X, y, _ = table()
    model = LinearRegression(cov_type="HC1").fit(X, y).set_params(cov_type=None).partial_fit(X, y)
    assert not hasattr(model, "coef_stderr_") and len(pickle.dumps(Ridge().fit(*table(4, 2000)))) < 50_000


def test_a_bad_chunk_is_named_and_changes_nothing():
    X, y, weights = table()
    model = LinearRegression().partial_fit(X[:40], y[:40])
    for chunk, message in (
        ((np.where(X[3, 1] == X, np.nan, X), y), r"X\[3, 1\] is nan"),
        ((X[:, :5], y), "X has 5 features"),
        ((X, np.c_[y, y]), "y has 2 targets"),
        ((X, y, -weights), r"sample_weight\[0\] is negative"),
    ):
        with pytest.raises(ValueError, match=message):
            model.partial_fit(*chunk)
    assert_alike(model.partial_fit(X[40:], y[40:]), LinearRegression().fit(X, y))
    with pytest.raises(ValueError, match="cannot be combined with cov_type"):
        LinearRegression(cov_type="HC1").partial_fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "sparse"), [(1, False), (20, False), (2, True)])
def test_chunks_on_the_device(cupy, k, sparse):
    from cupyx.scipy.sparse import csr_matrix

    X, y, weights = table(40, 5, k)
    rows = csr_matrix(scipy.sparse.csr_matrix(X)) if sparse else cupy.asarray(X)
    model = in_chunks(Ridge(), [3, 20], rows, cupy.asarray(y), cupy.asarray(weights))
    assert_close(model.coef_.get(), Ridge().fit(X, y, weights).coef_, 1e-10)
