"""`solve` is right on sparse matrices in every format, even on those that are too large to factor."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import BSpline
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import lsqr, spsolve
from scipy.spatial import KDTree

from bench.common import scanned
from bench.planner import forced, taking
from rka_gpu import ConvergenceWarning, Solver, backends, rka, solve
from rka_gpu._inputs.matrix import Matrix
from rka_gpu._solve import plan, sparse_gram
from rka_gpu._solve.preconditioners import cholesky, jacobi, qr, schur
from tests.properties import promise_sparse
from tests.support.problems import assert_close, data_matrix, distance, normal, random_sparse, slow
from tests.support.structures import curvature, differences, dummies, least_norm, panel

#: Unsorted, with a duplicate and a stored zero.
UNTIDY = (np.array([2.0, 1, 3, 0, 4, 5, -1]), np.array([1, 0, 1, 0, 1, 1, 0]), np.array([0, 3, 5, 5, 7]))


@pytest.mark.parametrize(
    "form", ["untidy", slow("int64"), "matrix", "csc", "coo", "lil", "dok", "dia", "bsr", "integer"]
)
def test_every_form_gives_the_dense_answer(backend, form):
    A = sp.csr_array(tuple(a.astype(np.int32) if a.dtype.kind == "i" else a.copy() for a in UNTIDY), shape=(4, 2))
    dense, b = A.toarray(), np.array([1.0, 2, 3, 4])
    if form == "int64":
        A.indices, A.indptr = UNTIDY[1].copy(), UNTIDY[2].copy()
    elif form != "untidy":
        A = sp.csr_matrix(A) if form == "matrix" else A.astype(int) if form == "integer" else A.asformat(form)
    assert_close(solve(A, b, backend=backend).x, np.linalg.lstsq(dense, b)[0], 1e-14)
    options = {"q": 2, "iterations": 9, "seed": 0, "backend": backend}
    assert_close(rka(A, b, **options).x, rka(dense, b, **options).x, 1e-13)
    if form in ("untidy", "int64", "matrix"):
        assert np.array_equal(A.data, UNTIDY[0]) and np.array_equal(A.indices, UNTIDY[1])


def test_damaged_and_empty_matrices(backend):
    A = sp.csr_array(np.eye(3))
    A.data[1] = np.inf
    with pytest.raises(ValueError, match=r"A\[1, 1\] is inf"):
        solve(A, np.ones(3), backend=backend)
    A.indices[1] = 10**6
    with pytest.raises(ValueError, match=r"A\.indices"):
        solve(A, np.ones(3), backend=backend)
    assert solve(sp.csr_array((3, 2)), np.ones(3), backend=backend).x.tolist() == [0, 0]


@pytest.mark.parametrize(
    ("name", "size", "residual"),
    [("well1850", 16184.10251, 1.278139346), ("illc1033", 10302.3152, 0.7521578687)],
)
def test_harwell_boeing(backend, name, size, residual):
    result = solve(data_matrix(f"{name}.mtx.gz"), data_matrix(f"{name}_rhs1.mtx.gz")[:, 0], backend=backend)
    assert result.converged
    assert (np.linalg.norm(result.x), result.residual_norm) == pytest.approx((size, residual), rel=5e-9)


def test_it_is_never_made_dense():
    rng = np.random.default_rng(0)
    A, b = random_sparse(rng, 200_000, 2000, 5), normal(rng, 200_000)
    solve(A, b, backend="cpu")
    tracemalloc.start()
    result = solve(A, b, backend="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.converged and peak < 30e6
    assert distance(result.x, np.linalg.solve((A.T @ A).toarray(), A.T @ b)) < 1e-13


def test_a_hard_sparse_system_gets_a_factor_after_all():
    rng = np.random.default_rng(1)
    A = random_sparse(rng, 20_000, 900, 5) @ sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(900, 900))
    b = normal(rng, 20_000)
    result = solve(A, b, seed=0, backend="cpu")
    assert result.converged and "gram" in result.method
    assert distance(result.x, np.linalg.lstsq(A.toarray(), b)[0]) < 1e-8


@pytest.fixture
def no_factor(monkeypatch):
    monkeypatch.setattr(plan, "PRECONDITIONERS", (jacobi,))


@pytest.fixture(scope="module")
def large():
    rng = np.random.default_rng(2)
    A = random_sparse(rng, 60_000, 5000, 6)
    b = A @ normal(rng, 5000) + normal(rng, 60_000)
    return A, b, lsqr(A, b, atol=1e-16, btol=1e-16)[0]


@pytest.mark.parametrize("tol", [None, 1e-7])
@pytest.mark.parametrize("spread", [1, 1e6])
def test_without_a_factor(native, large, spread, tol):
    A, b, x = large
    scales = np.geomspace(1, spread, 5000)
    solver = Solver(A @ sp.diags_array(scales), seed=0, backend=native)
    result = solver.solve(b, tol=tol, x0=1 / scales)
    assert result.converged and "probe" in result.method and "sketch" not in result.method
    assert np.linalg.norm(A @ (result.x * scales - x)) / np.linalg.norm(b) <= min(
        result.error_estimate + 1e-14, tol or 1e-13
    )
    again = solver.solve(-b, tol=tol)
    assert again.converged and "probe" not in again.method


@pytest.mark.parametrize("tol", [None, 1e-9])
def test_least_norm_without_a_factor(native, large, tol):
    A, b, x = large
    repeated = sp.hstack([A, 5 * A[:, :2], sp.csr_array((60_000, 1))])
    result = solve(repeated, b, tol=tol, x0=np.ones(5003), seed=0, backend=native)
    assert result.converged and distance(result.x, np.concatenate([x[:2] / 26, x[2:], 5 * x[:2] / 26, [0]])) < 1e-7
    wide = solve(A.T, x, tol=tol, x0=b, seed=0, backend=native)
    assert wide.converged and distance(wide.x, lsqr(A.T, x, atol=1e-16, btol=1e-16)[0]) < 1e-7


@pytest.mark.parametrize("damp", [1e-4, 3.0])
def test_damping_without_a_factor(native, large, damp):
    A, b, _ = large
    result = solve(A, b, damp=damp, seed=0, backend=native)
    assert result.converged and distance(result.x, lsqr(A, b, damp=damp, atol=1e-16, btol=1e-16)[0]) < 1e-12


@pytest.mark.filterwarnings("ignore", category=ConvergenceWarning)
@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10])
def test_a_hidden_direction_without_a_factor(large, no_factor, gap):
    """One more column, nearly a copy. The gradient hardly shows what it could add to the fit."""
    A, b, x = large
    extra = np.zeros((60_000, 1))
    extra[:50, 0] = (b - A @ x)[:50]
    fuller = sp.hstack([A, extra], format="csr")
    fit = fuller @ lsqr(fuller, b, atol=1e-16, btol=1e-16)[0]
    disguised = sp.hstack([A, A[:, [0]] + gap * sp.csr_array(extra)], format="csr")
    result = solve(disguised, b, tol=1e-5, seed=0, max_passes=500, backend="cpu")
    error = np.linalg.norm(disguised @ result.x - fit) / np.linalg.norm(b)
    assert error <= result.error_estimate and (error <= 1e-5 or not result.converged)
    assert result.converged or gap < 1e-4


@pytest.mark.parametrize("backend", ["numpy", slow("cpu")])  # which compiles much
@pytest.mark.parametrize("seed", [slow(seed) if seed == 12 else seed for seed in range(40)])  # its reference is slow
def test_the_promise_holds_on_sparse_structures(seed, backend):
    assert promise_sparse.trial(seed, backend).over_qr < 100


@pytest.mark.parametrize("size", [1e12, 1e-9])
def test_firms_and_years_with_a_covariate_in_odd_units(native, size):
    rng = np.random.default_rng(0)
    covariate, b = size * normal(rng, (4200, 4)), normal(rng, (4200, 4))
    A = sp.hstack([dummies(*np.indices(b.shape).reshape(2, -1)), covariate.reshape(-1, 1)])
    u, v = (t - t.mean(axis=0) - t.mean(axis=1, keepdims=True) + t.mean() for t in (covariate, b))
    result = solve(A, b.ravel(), seed=0, backend=native)
    assert result.converged and result.x[-1] == pytest.approx((u * v).sum() / (u * u).sum(), rel=1e-10, abs=0)
    assert distance(result.x[:-1], least_norm(A, b.ravel())[0][:-1]) < 1e-11


def test_workers_and_firms_that_few_moves_connect(native):
    rng = np.random.default_rng(0)
    age = (rng.uniform(20, 60, (5000, 1)) + np.arange(5)).reshape(-1, 1)  # which the workers and the years explain
    A, b = sp.hstack([panel(rng, 5000, 500, 5, 0.1), age, age**2]), normal(rng, 25_000)
    result = solve(A, b, seed=0, backend=native)
    assert result.converged and distance(result.x, least_norm(A, b)[0]) < 1e-8


def test_a_long_chain(native):
    links, b = np.tile(np.arange(4999), 2), normal(np.random.default_rng(0), (2, 4999))
    heights = np.cumsum(np.r_[0, b.mean(axis=0)])
    result = solve(differences(links + 1, links, 5000), b.ravel(), seed=0, backend=native)
    assert result.converged and result.passes < 30 and distance(result.x, heights - heights.mean()) < 1e-11


def test_strong_smoothing(native):
    A, data = sp.vstack([sp.eye_array(6000), 300 * curvature(6000)]), normal(np.random.default_rng(0), 6000)
    result = solve(A, np.pad(data, (0, 5998)), seed=0, backend=native)
    assert result.converged and result.passes < 30 and distance(result.x, spsolve((A.T @ A).tocsc(), data)) < 1e-9


@pytest.mark.parametrize(("limit", "offered"), [(None, True), (0.5, False)])
def test_a_factor_that_would_far_outlast_the_time_limit_is_not_offered(limit, offered):
    rng, names = np.random.default_rng(0), []
    A, b = random_sparse(rng, 20_000, 2500, 4), normal(rng, 20_000)
    with forced(lambda found: names.extend(offer.name for offer in found)), warnings.catch_warnings(action="ignore"):
        solve(A, b, seed=0, time_limit=limit, backend="numpy")
    assert "jacobi" in names and ("qr" in names) == offered


def test_probes_keep_to_the_pass_limit():
    """Also where a run of steps ends just as their true gradients are due."""
    rng = np.random.default_rng(0)
    A = dummies(rng.integers(40, size=600), rng.integers(30, size=600))
    b = normal(rng, 600)
    for limit in range(8, 45):
        with taking("jacobi"), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            assert solve(A, b, max_passes=limit, seed=0, backend="numpy").passes <= limit


@pytest.mark.parametrize("seed", range(3))
def test_rounding_in_long_columns_does_not_derail_the_steps(seed):
    """It gives the gradient a part in the null space, on which conjugate gradients diverge."""
    rng, rows = np.random.default_rng(seed), np.arange(1_000_000)
    factors = rng.integers(6000, size=len(rows)), (rng.random(len(rows)) ** 3 * 3).astype(int), rows // 1000 % 7
    A = sp.hstack([sp.csr_array((np.ones(len(rows)), (rows, levels))) for levels in factors], format="csr")
    b = np.round(3 * np.sin(rows / 50_000) + 0.3 * rng.standard_normal(len(rows)))
    result = solve(A, b, seed=seed, backend="cpu")
    assert result.converged and result.rank == A.shape[1] - 2 and result.passes < 30
    assert np.linalg.norm(A.T @ (b - A @ result.x) / A.sum(axis=0) ** 0.5) < 1e-13 * np.linalg.norm(b)


@pytest.mark.slow
@pytest.mark.parametrize("damp", [1.0, 3.0])
def test_tomography_with_damping(damp):
    scan, clean = scanned(128, 180)
    A, b = scan.rays[:], clean + normal(np.random.default_rng(0), len(clean))
    result = solve(A, b, damp=damp, seed=0, backend="cpu")
    assert result.converged
    assert np.linalg.norm(A.T @ (b - A @ result.x) - damp**2 * result.x) / damp**2 < 1e-7 * np.linalg.norm(result.x)


@pytest.mark.parametrize(("length", "begun"), [(3, True), (40, False)])
def test_a_gram_matrix_that_would_be_too_full_is_not_begun(backend, monkeypatch, length, begun):
    monkeypatch.setattr(sparse_gram, "_ENTRIES", 20_000)
    calls, rng = [], np.random.default_rng(0)
    monkeypatch.setattr(Matrix, "sparse_gram", lambda *arguments: calls.append(arguments))
    with taking("cholesky"):
        assert solve(random_sparse(rng, 2000, 400, length), normal(rng, 2000), backend=backend).converged
    assert bool(calls) == begun


def test_a_mesh_in_no_order_soon_gets_a_factor():
    rng = np.random.default_rng(0)
    points = rng.random((20_000, 2))
    A = differences(np.arange(20_000).repeat(6), KDTree(points).query(points, range(2, 8))[1].ravel(), 20_000)
    result = solve(A, b := normal(rng, A.shape[0]), seed=0, backend="cpu")
    assert result.converged and result.passes < 80 and distance(result.x, least_norm(A, b)[0]) < 1e-11


def test_small_components_are_not_taken_for_one_long_band():
    rng, n = np.random.default_rng(0), 24_000
    first = rng.integers(n, size=4 * n)
    A, b = differences(first, first // 150 * 150 + rng.integers(150, size=4 * n), n), normal(rng, 4 * n)
    result = solve(A, b, seed=0, backend="cpu")
    assert result.converged and "cholesky" not in result.method and result.passes < 100
    means = np.bincount(labels := connected_components(A.T @ A)[1], result.x) / np.bincount(labels)
    assert abs(means).max() < 1e-13 and abs(A.T @ (b - A @ result.x)).max() < 1e-11


def test_a_chain_that_is_measured_once_gets_its_band_at_once():
    A, b = differences(np.arange(1, 5000), np.arange(4999), 5000), normal(np.random.default_rng(0), 4999)
    result, heights = solve(A, b, seed=0, backend="cpu"), np.cumsum(np.r_[0, b])
    assert result.converged and result.method.startswith("cholesky") and result.passes < 12
    assert distance(result.x, heights - heights.mean()) < 1e-11


@pytest.mark.parametrize("by_weight", [True, False])
def test_rows_that_count_for_nothing_join_no_components(by_weight):
    rng, n = np.random.default_rng(0), 1200
    A, b = differences(np.arange(n - 1), np.arange(1, n), n), normal(rng, n - 1)
    kept, exact = np.arange(n - 1) % 4 < 3, np.cumsum(np.r_[0, b * A[0, 1]]).reshape(-1, 4)
    A.data *= (kept | by_weight).repeat(2)
    with taking("cholesky"):
        result = solve(A, b, sample_weight=kept if by_weight else None, seed=0, backend="cpu")
    assert result.converged and result.rank == 900 and result.passes < 12
    assert distance(result.x, (exact - exact.mean(axis=1, keepdims=True)).ravel()) < 1e-12


@pytest.mark.parametrize(
    ("method", "damp"), [(jacobi, 1e-7), (jacobi, 1e-3), (schur, 1e-7), (schur, 1e-3), (cholesky, 1e-4)]
)
def test_slight_damping_keeps_the_rank_and_the_least_norm(monkeypatch, method, damp):
    monkeypatch.setattr(plan, "PRECONDITIONERS", (method,))
    rng = np.random.default_rng(0)
    A = sp.hstack([dummies(*rng.integers([[200], [30]], size=(2, 2000))), sp.csr_array((2000, 1))], format="csr")
    A = sp.hstack([A, 2.0**12 * A[:, 200:] @ rng.integers(9, size=(31, 1))], format="csr")
    b, (left, sigma, right) = normal(rng, 2000), np.linalg.svd(A.toarray(), full_matrices=False)
    result = solve(A, b, damp=damp, x0=np.ones(232), seed=0, backend="cpu")
    assert result.converged and result.rank == 229 and result.passes < (100 if method is jacobi else 30)
    assert distance(result.x, (b @ left * sigma / (sigma**2 + damp**2))[:229] @ right[:229]) < 1e-10


def test_a_forest_with_fewer_rows_than_columns(native):
    rng = np.random.default_rng(0)
    links = np.flatnonzero(rng.random(8999) > 0.002)
    A, b = differences(links, links + 1, 9000), normal(rng, len(links))
    result = solve(A, b, seed=0, backend=native)
    assert result.converged and result.passes < 40 and distance(result.x, least_norm(A, b)[0]) < 1e-11


def test_a_wide_matrix_is_not_made_dense_where_its_singular_values_are_dear():
    rng = np.random.default_rng(0)
    A, b = random_sparse(rng, 700, 1400, 5), normal(rng, 700)
    result = solve(A, b, seed=0, backend="cpu")
    assert result.converged and "qr" not in result.method
    assert distance(result.x, A.T @ spsolve((A @ A.T).tocsc(), b)) < 1e-12


def test_an_answer_without_a_proof_says_how_far_it_got(large, no_factor):
    A, b, x = large
    weak = sp.hstack([A[:, :3000], A[:, 3000:] @ curvature(2002)[:, :2000]], format="csr")
    fit = A[:, :3000] @ x[:3000]
    b = fit + (b - A @ x)
    with pytest.warns(ConvergenceWarning, match=r"iteration itself got to about .* Add damp"):
        result = solve(weak, b, tol=1e-13, seed=0, max_passes=300, backend="cpu")
    assert np.linalg.norm(weak @ result.x - fit) <= result.error_estimate * np.linalg.norm(b)


@pytest.mark.parametrize("dtype", [float, slow(complex)])
@pytest.mark.parametrize("length", [3, 9])  # longer rows are sorted
def test_a_full_gram_matrix_needs_no_hash_table(monkeypatch, dtype, length):
    rng = np.random.default_rng(0)
    A = random_sparse(rng, 20_000, 120, length).astype(dtype)
    A.data *= normal(rng, A.nnz, dtype)
    A, weights, scale = sp.vstack([A, A[[0] * 99]], format="csr"), rng.random(20_099), rng.random(120)
    op = backends.select("cpu").operator(A)
    monkeypatch.setattr(op, "sparse_gram", None)
    dense = np.sqrt(weights)[:, None] * A.toarray() * scale
    found = op.gram(weights[None], scale[None], None, False, None, None).matrix[0]
    assert distance(found, dense.conj().T @ dense) < 1e-14


def test_probes_that_would_outlast_the_passes_leave_them_to_a_dearer_factor(monkeypatch):
    """Splines with few points at the ends."""
    monkeypatch.setattr(plan, "PRECONDITIONERS", (qr, jacobi))
    monkeypatch.setattr(plan.Costs, "qr", lambda costs, rows: 10.0)
    points = np.random.default_rng(0).beta(3, 8, 600)
    A = BSpline.design_matrix(points, np.r_[0, 0, 0, np.linspace(0, 1, 298), 1, 1, 1], 3)
    result = solve(A, np.sin(9 * points), max_passes=4000, seed=0, backend="cpu")
    assert result.converged and "qr" in result.method and result.passes < 3000


@pytest.fixture(scope="module")
def effects():
    rng = np.random.default_rng(2)
    workers = rng.integers(3000, size=15_000)
    firms = (workers // 10 + rng.integers(25, size=len(workers))) % 300
    return sp.hstack([dummies(firms, workers), normal(rng, (len(workers), 1)) + 5], format="csr"), normal(
        rng, len(firms)
    )


@pytest.mark.filterwarnings("ignore::rka_gpu.ConvergenceWarning")
@pytest.mark.parametrize("limit", [21, 24, 27, 30, 45])
def test_probes_that_a_limit_cuts_short_spoil_no_later_call(effects, limit):
    A, b = effects
    with taking("jacobi"):
        solver = Solver(A, seed=0, backend="cpu")
        assert solver.solve(b, max_passes=limit).passes <= limit
        assert solver.solve(b).converged
        assert solver.solve(-b, max_passes=limit).passes <= limit
