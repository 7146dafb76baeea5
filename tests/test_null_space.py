"""Large null spaces of sparse matrices, by each way of spanning them."""

import pickle
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr

from bench.planner import taking
from rka_gpu import Solver, solve
from rka_gpu._inputs import factors, links, pattern
from rka_gpu._solve import bases, evidence, nested, plan, search, spanning
from rka_gpu._solve.preconditioners import diagonal, sparse

from .problems import distance, normal, random_sparse, slow
from .structures import differences, dummies, gravity, least_norm


@pytest.fixture
def first_probes(monkeypatch):
    monkeypatch.setattr(evidence.Inquiry, "_more", lambda *args: pytest.fail("more probes were drawn"))


@pytest.fixture
def no_classes(monkeypatch):
    monkeypatch.setattr(search.Search, "_by_single_classes", lambda *args: np.inf)
    monkeypatch.setattr(search.Search, "_by_classes", lambda *args: np.inf)


def only(offer):
    """So that no other preconditioner takes over after the first stage."""
    return mock.patch.object(plan, "PRECONDITIONERS", ({"columns": diagonal, "sparse gram": sparse}[offer],))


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
    found = links._joined(links._joined(labels, left[:50], right[:50]), left[50:], right[50:])
    count, exact = connected_components(sp.coo_array((np.ones(len(left)), (left, right)), (n, n)), directed=False)
    assert len({*zip(found, exact, strict=True)}) == found.max() + 1 == count


@pytest.mark.parametrize("seed", range(12))
def test_two_factors_cancel_in_their_whole_null_space(seed):
    """Trees cancel whatever their entries, and cycles only if their scales are those of rows and columns."""
    rng = np.random.default_rng(seed)
    A = sp.csr_array(all_scaled(dummies(*rng.integers(40, size=(2, 30 + 3 * seed))), rng))
    A.data[rng.integers(A.nnz, size=seed % 3)] *= rng.choice([0, 1 + 1e-7])
    A = sp.csr_array(A[:, sp.linalg.norm(A, axis=0) > 0])
    A.sort_indices()
    split = 1 + A.indices[A.indptr[:-1][np.diff(A.indptr) == 2]].max()
    matrix = Solver(A, backend="numpy")._system.matrix
    null, lengths = factors.cancelling(matrix, [range(split), range(split, A.shape[1])]), sp.linalg.norm(A, axis=0)
    assert null.shape[0] == A.shape[1] - np.linalg.matrix_rank(A.toarray() / lengths, 1e-12)
    assert (sp.linalg.norm(A @ null.T, axis=0) < 1e-14 * sp.linalg.norm(null * lengths, axis=1)).all()


@pytest.mark.parametrize("most_dense", [0, 400])
@pytest.mark.parametrize("heavy", [[1e12, 1], [1e12, 1e6]])
def test_rows_that_share_heavy_columns_keep_their_light_entries(monkeypatch, heavy, most_dense):
    monkeypatch.setattr(spanning, "_MOST_DENSE", most_dense)
    rng, matrix = np.random.default_rng(0), Solver(sp.eye_array(2), backend="numpy")._system.matrix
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


@pytest.mark.parametrize("offer", ["columns", "sparse gram"])
@pytest.mark.parametrize("form", [as_a_formula, rows_scaled, all_scaled, with_slopes, with_covariates])
def test_pairs_of_factors_show_the_null_space(monkeypatch, first_probes, no_classes, form, offer):
    monkeypatch.setattr(pattern, "_ENTRIES", 1000)
    monkeypatch.setattr(spanning, "_MOST_DENSE", 0 if offer == "columns" else 400)
    rng = np.random.default_rng(0)
    A = sp.csr_array(form(gravity(rng, 600, 1 if form is as_a_formula else 0.9), rng))
    b = normal(rng, A.shape[0])
    with only(offer):
        assert_least_norm(solve(A, b, seed=0, backend="numpy"), A, b)


def test_a_tiny_covariate_that_is_given_twice_is_halved(first_probes, no_classes):
    rng = np.random.default_rng(0)
    A = sp.csr_array(with_covariates(gravity(rng, 600), rng))
    b = normal(rng, A.shape[0])
    with only("columns"):
        x = solve(sp.hstack([A, A[:, [-1]]]), b, seed=0, backend="numpy").x
    exact = least_norm(A, b)[0]
    assert distance(x[:-2], exact[:-1]) < 1e-11 and distance(x[-2:], exact[[-1, -1]] / 2) < 1e-11


def test_a_solver_keeps_what_pairs_show_through_a_pickle(backend, monkeypatch, first_probes, no_classes):
    monkeypatch.setattr(spanning, "_MOST_DENSE", 0)
    rng = np.random.default_rng(0)
    A = sp.csr_array(with_covariates(gravity(rng, 600, 1), rng))
    b, kept = normal(rng, A.shape[0]), A[:, [5]].toarray()[:, 0] == 0
    with only("columns"):
        solver = Solver(A, sample_weight=kept, seed=0, backend=backend)
        solver.solve(b + 1)
        assert_least_norm(pickle.loads(pickle.dumps(solver)).solve(b), A[kept], b[kept])


def test_probes_are_drawn_for_what_pairs_do_not_show(monkeypatch, no_classes):
    rng, drawn = np.random.default_rng(0), []
    A, more = gravity(rng, 600), evidence.Inquiry._more
    A, b = sp.hstack([A, A @ rng.integers(3, size=(A.shape[1], 6))], format="csr"), normal(rng, A.shape[0])
    monkeypatch.setattr(evidence.Inquiry, "_more", lambda self, count: drawn.append(count) or more(self, count))
    with only("sparse gram"):
        assert_least_norm(solve(A, b, seed=0, backend="numpy"), A, b)
    assert 3 < sum(drawn) < 16


def test_pairs_are_not_believed_without_a_sweep(monkeypatch, no_classes):
    rng, honest = np.random.default_rng(0), factors._sets
    A = gravity(rng, 200)
    A.data[0], b = 2, normal(rng, A.shape[0])
    monkeypatch.setattr(factors, "_sets", lambda *args: (sets := honest(*args))._replace(forced=sets.forced & False))
    with only("sparse gram"):
        assert_least_norm(solve(A, b, seed=0, backend="numpy"), A, b)


@pytest.mark.parametrize(("offer", "by_links"), [("columns", False), ("columns", True), ("sparse gram", True)])
def test_hundreds_of_components(backend, request, monkeypatch, first_probes, offer, by_links):
    if by_links:
        request.getfixturevalue("no_classes")
    else:
        monkeypatch.setattr(links, "components", lambda *args: pytest.fail("the links were followed"))
    rng, n = np.random.default_rng(0), 1200
    first = np.repeat(np.arange(n), 2)
    A = differences(first, first // 4 * 4 + (first + np.tile([1, 2], n)) % 4, n) @ sp.diags_array(rng.uniform(1, 9, n))
    b = normal(rng, 2 * n)
    with taking(offer):
        result = solve(A, b, seed=0, backend=backend)
    exact, nullity, _ = least_norm(A, b)
    assert nullity == 300 and result.converged and distance(result.x, exact) < 1e-12


@pytest.mark.parametrize("offer", ["columns", "sparse gram"])
@pytest.mark.parametrize("dtype", [float, slow(complex)])
def test_nested_factors_need_no_probe_for_each_null_vector(backend, first_probes, offer, dtype):
    rng = np.random.default_rng(0)
    viewers, films = rng.integers(50, size=3000), rng.integers(300, size=3000)
    A = dummies(viewers, films, films % 40)[:, rng.permutation(390)] @ sp.diags_array(normal(rng, 390, dtype) + 5)
    b, weights = normal(rng, 3000), rng.uniform(1, 4, 3000)
    with taking(offer):
        result = solve(A, b, sample_weight=weights**2, seed=0, backend=backend)
    exact = least_norm(sp.diags_array(weights) @ A, weights * b)[0]
    assert result.converged and result.rank == 349 and distance(result.x, exact) < 1e-12


@pytest.mark.parametrize("dtype", [float, complex])
def test_repeated_columns_need_no_gram_matrix_of_their_classes(monkeypatch, first_probes, dtype):
    monkeypatch.setattr(nested, "null_rows", lambda *args: pytest.fail("the classes were merged"))
    rng = np.random.default_rng(0)
    A = random_sparse(rng, 4000, 300, 4)
    A = sp.hstack([A, A[:, 10:290:20]]) @ sp.diags_array(normal(rng, 314, dtype) + 5)
    with only("columns"):
        assert_least_norm(solve(A, b := normal(rng, 4000), seed=0, backend="numpy"), A, b)


def test_classes_that_only_cancel_together_are_not_taken_for_null_vectors(monkeypatch, first_probes):
    rng, tried = np.random.default_rng(0), mock.Mock(wraps=nested.each_alone)
    monkeypatch.setattr(nested, "each_alone", tried)
    monkeypatch.setattr(search.pairwise, "known", lambda source: None)
    groups = rng.integers(6, size=3000)  # in which three factors each have four levels of their own
    A, b = dummies(*(4 * groups + rng.integers(4, size=(3, 3000)))), normal(rng, 3000)
    with only("columns"):
        assert_least_norm(solve(A, b, seed=0, backend="numpy"), A, b)
    assert tried.called


@pytest.mark.parametrize("wrong", [lambda rows: rows[1:], lambda rows: np.eye(rows.shape[1])])
def test_a_wrong_guess_at_the_null_space_is_not_believed(monkeypatch, wrong):
    rng, honest = np.random.default_rng(0), nested.null_rows
    viewers, films = rng.integers(20, size=900), rng.integers(60, size=900)
    A = dummies(viewers, films, films % 6)[:, rng.permutation(86)] @ sp.diags_array(rng.uniform(1, 2, 86))
    b, guess = normal(rng, 900), mock.Mock(side_effect=lambda *args: wrong(honest(*args)))
    monkeypatch.setattr(nested, "null_rows", guess)
    with taking("columns"):
        result = solve(A, b, seed=0, backend="numpy")
    assert guess.called
    assert result.converged and result.rank == 79 and distance(result.x, least_norm(A, b)[0]) < 1e-12


def test_unscaled_steps_are_taken_up_again_where_the_null_space_is_too_large_to_hold(monkeypatch):
    monkeypatch.setattr(plan, "PRECONDITIONERS", (sparse, diagonal))
    rng = np.random.default_rng(0)
    a, c = (3000 * rng.random(30_000) ** 3).astype(int), rng.integers(3, size=30_000)
    A, b = dummies(a, c, 3 * a + c, rng.integers(200, size=30_000)), normal(rng, 30_000)
    A = A[:, rng.permutation(A.shape[1])]  # which hides the factors
    result = solve(A, b, seed=0, backend="cpu")
    assert result.converged and result.rank is None and "sparse gram" not in result.method
    assert distance(result.x, lsqr(A, b, atol=1e-15, btol=1e-15, iter_lim=10**4)[0]) < 1e-9


def test_a_few_full_columns_do_not_hide_many_components():
    rng, n = np.random.default_rng(0), 4000
    first = np.repeat(np.arange(n), 3)
    A = differences(first, first // 4 * 4 + (first + np.tile([1, 2, 3], n)) % 4, n)
    A, b = sp.hstack([A, dummies(*rng.integers(3, size=(5, 3 * n)))], format="csr"), normal(rng, 3 * n)
    with taking("columns"):
        result = solve(A, b, seed=0, backend="cpu")
    assert result.converged and result.rank == 3000 + 11
