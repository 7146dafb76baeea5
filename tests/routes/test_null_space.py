"""Each way of spanning a sparse matrix's large null space gives the right rank and the least-norm x."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from bench.planner import taking
from rka_gpu import solve
from rka_gpu._inputs import links
from rka_gpu._inputs.group import Group
from rka_gpu._inputs.loading import load_matrix
from rka_gpu._solve import plan
from rka_gpu._solve.preconditioners import cholesky, jacobi
from rka_gpu._solve.rank import bases, evidence, spanning
from tests.support.problems import distance, normal, random_sparse, slow
from tests.support.structures import differences, dummies, gravity, least_norm


@pytest.fixture
def first_probes(monkeypatch):
    monkeypatch.setattr(evidence.Probes, "_more", lambda *args: pytest.fail("more probes were drawn"))


def only(offer):
    """So that no other preconditioner takes over after the first stage."""
    return mock.patch.object(plan, "PRECONDITIONERS", ({"jacobi": jacobi, "cholesky": cholesky}[offer],))


def assert_least_norm(result, A, b):
    exact, nullity, _ = least_norm(A, b)
    lengths = sp.linalg.norm(A, axis=0)
    assert result.converged and result.rank == A.shape[1] - nullity
    assert distance(result.x * lengths, exact * lengths) < 1e-11


@pytest.mark.parametrize("seed", range(20))
def test_links_give_the_components(seed):
    rng = np.random.default_rng(seed)
    n, labels = 300, np.arange(300, dtype=np.int32)
    left, right = rng.integers(n, size=(2, rng.choice([0, 100, 200, 5000]))) if seed else (labels[1:], labels[:-1])
    found = links._merge(links._merge(labels, left[:50], right[:50]), left[50:], right[50:])
    count, exact = connected_components(sp.coo_array((np.ones(len(left)), (left, right)), (n, n)), directed=False)
    assert len({*zip(found, exact, strict=True)}) == found.max() + 1 == count


@pytest.mark.parametrize("most_dense", [0, 400])
@pytest.mark.parametrize("heavy", [[1e12, 1], [1e12, 1e6]])
def test_rows_that_share_heavy_columns_keep_their_light_entries(monkeypatch, heavy, most_dense):
    monkeypatch.setattr(spanning, "_MOST_DENSE", most_dense)
    rng, matrix = np.random.default_rng(0), load_matrix(sp.eye_array(2), "numpy", Group(), {})
    shared, weights = rng.integers(1, 9, (30, 2)), np.r_[heavy, rng.uniform(1, 2, 30)]
    rows = sp.csr_array(np.c_[shared, np.eye(30)])
    across = np.r_[np.eye(2), -shared] / weights[:, None]  # at right angles to them all
    made, x = spanning.of_rows(matrix, rows, weights), normal(rng, (32, 1))
    Q = np.linalg.qr(across[::-1])[0][::-1]
    assert distance(bases.without(made.basis, x), Q @ (Q.T @ x)) < 1e-11
    assert spanning.of_rows(matrix, sp.vstack([rows, rows[[3]] + rows[[4]]], format="csr"), weights) is None


def as_a_formula(A, rng):
    """An intercept, and each factor without its first level."""
    return sp.hstack([np.ones((A.shape[0], 1)), A[:, np.setdiff1d(np.arange(A.shape[1]), [0, 76, 152])]])


def rows_scaled(A, rng):
    return sp.diags_array(normal(rng, A.shape[0], complex) + 4) @ A


def all_scaled(A, rng):
    rows, columns = (sp.diags_array(rng.choice([-1, 1], size) * 10 ** rng.uniform(-1, 1, size)) for size in A.shape)
    return rows @ A @ columns


def with_slopes(A, rng):
    """On a covariate that is constant within each level."""
    return sp.hstack([A, A[:, 152:] @ sp.diags_array(rng.uniform(1, 9, A.shape[1] - 152))])


def with_covariates(A, rng):
    """A huge one that the pairs explain, and a tiny one."""
    explained = A[:, 152:] @ rng.integers(9, size=(A.shape[1] - 152, 1))
    return sp.hstack([2.0**20 * explained, A, 1e-9 * normal(rng, (A.shape[0], 1))])


@pytest.mark.parametrize("form", [as_a_formula, rows_scaled, all_scaled, with_slopes, with_covariates])
def test_a_gravity_model_gets_its_rank(form):
    rng = np.random.default_rng(0)
    A = sp.csr_array(form(gravity(rng, 600, 1 if form is as_a_formula else 0.9), rng))
    b = normal(rng, A.shape[0])
    assert_least_norm(solve(A, b, seed=0, backend="numpy"), A, b)


def test_a_tiny_covariate_that_is_given_twice_is_halved():
    rng = np.random.default_rng(0)
    A = sp.csr_array(with_covariates(gravity(rng, 600), rng))
    b = normal(rng, A.shape[0])
    with taking("schur"):
        x = solve(sp.hstack([A, A[:, [-1]]]), b, seed=0, backend="numpy").x
    exact = least_norm(A, b)[0]
    assert distance(x[:-2], exact[:-1]) < 1e-11 and distance(x[-2:], exact[[-1, -1]] / 2) < 1e-11


@pytest.mark.parametrize("offer", [slow("jacobi"), "cholesky"])
def test_hundreds_of_components(backend, first_probes, offer):
    rng, n = np.random.default_rng(0), 1200
    first = np.repeat(np.arange(n), 2)
    A = differences(first, first // 4 * 4 + (first + np.tile([1, 2], n)) % 4, n) @ sp.diags_array(rng.uniform(1, 9, n))
    b = normal(rng, 2 * n)
    with taking(offer):
        result = solve(A, b, seed=0, backend=backend)
    exact, nullity, _ = least_norm(A, b)
    assert nullity == 300 and result.converged and distance(result.x, exact) < 1e-12


@pytest.mark.parametrize("offer", [slow("jacobi"), "cholesky"])
@pytest.mark.parametrize("dtype", [float, slow(complex)])
def test_a_few_nested_levels_take_a_probe_each(native, offer, dtype):
    rng = np.random.default_rng(0)
    viewers, films = rng.integers(50, size=3000), rng.integers(300, size=3000)
    A = dummies(viewers, films, films % 20)[:, rng.permutation(370)] @ sp.diags_array(normal(rng, 370, dtype) + 5)
    b, weights = normal(rng, 3000), rng.uniform(1, 4, 3000)
    with taking(offer):
        result = solve(A, b, sample_weight=weights**2, seed=0, backend=native)
    exact = least_norm(sp.diags_array(weights) @ A, weights * b)[0]
    assert result.converged and result.rank == 349 and distance(result.x, exact) < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
def test_repeated_columns(dtype):
    rng = np.random.default_rng(0)
    A = random_sparse(rng, 4000, 300, 4)
    A = sp.hstack([A, A[:, 10:290:20]]) @ sp.diags_array(normal(rng, 314, dtype) + 5)
    with only("jacobi"):
        assert_least_norm(solve(A, b := normal(rng, 4000), seed=0, backend="numpy"), A, b)


def test_factors_that_only_cancel_within_groups():
    rng = np.random.default_rng(0)
    groups = rng.integers(6, size=3000)  # in which three factors each have four levels of their own
    A, b = dummies(*(4 * groups + rng.integers(4, size=(3, 3000)))), normal(rng, 3000)
    with only("jacobi"):
        assert_least_norm(solve(A, b, seed=0, backend="numpy"), A, b)


def test_unscaled_steps_are_taken_up_again_where_the_null_space_is_too_large_to_hold(monkeypatch):
    monkeypatch.setattr(plan, "PRECONDITIONERS", (cholesky, jacobi))
    rng = np.random.default_rng(0)
    a, c = (3000 * rng.random(30_000) ** 3).astype(int), rng.integers(3, size=30_000)
    A, b = dummies(a, c, 3 * a + c, rng.integers(200, size=30_000)), normal(rng, 30_000)
    result = solve(A, b, seed=0, backend="cpu")
    assert result.converged and result.rank is None and "cholesky" not in result.method
    assert distance(result.x, lsqr(A, b, atol=1e-15, btol=1e-15, iter_lim=10**4)[0]) < 1e-9


def test_a_few_full_columns_do_not_hide_many_components():
    rng, n = np.random.default_rng(0), 4000
    first = np.repeat(np.arange(n), 3)
    A = differences(first, first // 4 * 4 + (first + np.tile([1, 2, 3], n)) % 4, n)
    A, b = sp.hstack([A, dummies(*rng.integers(3, size=(5, 3 * n)))], format="csr"), normal(rng, 3 * n)
    with taking("jacobi"):
        result = solve(A, b, seed=0, backend="cpu")
    assert result.converged and result.rank == 3000 + 11
