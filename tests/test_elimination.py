"""Conjugate gradients with a block of columns eliminated."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from bench.planner import taking
from rka_gpu import Solver, solve
from rka_gpu.backends.conjugate import Descent
from rka_gpu.backends.cpu import CpuBackend, SparseOperator

from .problems import assert_close, distance, normal, random_sparse
from .structures import chains, dummies, grid, least_norm


def table(rng, m, others, levels=60):
    """Each row has `others` entries around the block, or an uneven number if None. A fifth of them miss it."""
    block = sp.diags_array(normal(rng, m) * (rng.random(m) < 0.8)) @ dummies(rng.integers(levels, size=m))
    block.eliminate_zeros()
    left = dummies(rng.integers(9, size=m))
    if others is None:
        return sp.hstack([left, block, random_sparse(rng, m, 30, 9)], format="csr")
    return sp.hstack([left, block, sp.csr_array(normal(rng, (m, others - 1)))], format="csr")


@pytest.mark.parametrize("damp", [0.0, 2.0])
@pytest.mark.parametrize(("others", "m", "k"), [*((n, 700, 4) for n in range(1, 8)), (None, 700, 1), (2, 60_000, 6)])
def test_the_kernels_match_the_dense_schur_complement(others, m, k, damp):
    rng = np.random.default_rng(0)
    A, weights = table(rng, m, others), rng.uniform(0.5, 2, m)
    dense = np.sqrt(weights)[:, None] * A.toarray()
    scale = 1 / np.hypot(np.linalg.norm(dense, axis=0), damp)
    reduced, _ = CpuBackend().operator(A).reduced(weights[None], scale[None], damp)
    assert list(reduced.block) == list(range(9, 69))
    U, R = (dense * scale)[:, 9:69], np.delete(dense, reduced.block, axis=1)
    assert reduced.longest_row == np.count_nonzero(R, axis=1).max()
    C, n = U.T @ R, R.shape[1]
    vectors, inside = normal(rng, (1, k, n)), normal(rng, (1, k, 60))
    assert_close(reduced.inward(vectors), vectors @ C.T, 1e-13)
    assert_close(reduced.outward(inside), inside @ C, 1e-13)

    zero, S = np.zeros((1, k)), R.T @ R - C.T @ C + damp**2 * np.eye(n)
    state, trace = reduced.descend(Descent.start(np, vectors), np.ones((1, 1, n)), zero + damp, zero, 1)
    curvature = ((vectors @ S) * vectors).sum(axis=2)
    assert_close(state.pushback, -vectors @ S, 1e-12)
    assert_close(trace.length[0], (vectors**2).sum(axis=2) / curvature, 1e-12)


def test_no_block_is_taken_from_a_sample_alone():
    rng = np.random.default_rng(1)
    A = dummies(rng.integers(500, size=9000), rng.integers(40, size=9000)).tolil()
    A[1, [100, 101]] = 1  # in a row that the sample skips
    scale = 1 / sp.linalg.norm(A := A.tocsr(), axis=0)
    reduced, _ = CpuBackend().operator(A).reduced(None, scale[None], 0.0)
    assert reduced.block[-1] == 499 and np.diff(A[:, reduced.block].indptr).max() == 1
    assert CpuBackend().operator(random_sparse(rng, 9000, 500, 8)).reduced(None, scale[None, :500], 0.0) == (None, 0)


def crossed(rng, m=12_000):
    """Some films have more rows than most viewers, so the rarest column of a row is not always its film."""
    films = np.r_[np.arange(1500), (1500 * rng.random(m - 1500) ** 4).astype(int)]
    return dummies(films, rng.integers(200, size=m), rng.integers(7, size=m))


def test_a_factor_is_found_in_any_order_of_the_columns():
    rng = np.random.default_rng(3)
    A, order = crossed(rng), rng.permutation(1707)
    A = A[:, order].sorted_indices()
    reduced, reads = CpuBackend().operator(A).reduced(None, np.ones((1, 1707)), 0.0)
    assert np.diff(A[:, reduced.block].indptr).max() == 1 and len(reduced.block) >= 0.99 * 1500 and reads <= 7
    vectors = normal(rng, (1, 2, len(reduced.others)))
    assert_close(reduced.inward(vectors)[0].T, A[:, reduced.block].T @ (A[:, reduced.others] @ vectors[0].T), 1e-13)


@pytest.mark.parametrize("kind", [chains, grid])
def test_every_other_point_of_a_mesh_is_no_block(kind):
    A = sp.csr_array(kind(np.random.default_rng(0), 5000)).sorted_indices()
    assert CpuBackend().operator(A).reduced(None, np.ones((1, 5000)), 0.0) == (None, 0)


@pytest.mark.parametrize("damp", [0.0, 0.5])
@pytest.mark.parametrize("offer", ["columns", "schur"])
def test_hashed_columns_take_hardly_more_passes(offer, damp):
    """Most of them are empty."""
    rng = np.random.default_rng(4)
    A, b, places = crossed(rng), normal(rng, 12_000), rng.permutation(6000)[:1707]
    hashed = sp.csr_array((A.data, places[A.indices], A.indptr), (12_000, 6000))
    with taking(offer):
        plain, result = (solve(M, b, damp=damp, seed=0, backend="cpu") for M in (A, hashed))
    assert result.converged and result.rank == (None if damp else 1705) and result.passes <= 1.1 * plain.passes + 4
    assert distance(result.x, least_norm(hashed, b, damp)[0]) < 1e-9


@pytest.fixture(scope="module")
def effects():
    rng = np.random.default_rng(2)
    workers = rng.integers(3000, size=15_000)
    firms = (workers // 10 + rng.integers(25, size=len(workers))) % 300
    return sp.hstack([dummies(firms, workers), normal(rng, (len(workers), 1)) + 5], format="csr"), normal(
        rng, len(firms)
    )


@pytest.mark.parametrize("damp", [0.0, 0.01])
def test_it_saves_passes_and_keeps_the_least_norm(effects, monkeypatch, damp):
    A, b = effects
    with taking("columns"):
        result = solve(A, b, damp=damp, seed=0, backend="cpu")
        monkeypatch.setattr(SparseOperator, "reduced", lambda *_: (None, 0))
        plain = solve(A, b, damp=damp, seed=0, backend="cpu")
    assert result.converged and plain.converged and result.rank == plain.rank
    assert result.passes < 0.7 * plain.passes
    assert distance(result.x, least_norm(A, b, damp)[0]) < 1e-9


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.slow
def test_single_precision_entries_lose_nothing_in_the_copy(effects, weighted):
    A, b = effects[0].astype(np.float32), effects[1]
    weights = np.linspace(1, 3, len(b)) if weighted else None
    with taking("columns"):
        result, wide = (solve(M, b, sample_weight=weights, seed=0, backend="cpu") for M in (A, A.astype(float)))
    assert result.converged and distance(result.x, wide.x) < 1e-11


@pytest.mark.parametrize("size", [1e-200, 1e-158, 1e160, 1e200])
def test_a_block_of_any_scale(size):
    rng = np.random.default_rng(3)
    A, b = dummies(rng.integers(600, size=5000), rng.integers(50, size=5000))[:, :-1], normal(rng, 5000)
    scales = np.where(np.arange(649) < 600, size, 1)
    with taking("columns"):
        result = solve(A @ sp.diags_array(scales), b, seed=0, backend="cpu", max_passes=1000)
    assert result.converged and distance(result.x * scales, least_norm(A, b)[0]) < 1e-12


def test_a_solver_keeps_the_copy_through_a_pickle(effects):
    A, b = effects
    with taking("columns"):
        solver = Solver(A, seed=0, backend="cpu")
        first = solver.solve(b)
        again = pickle.loads(pickle.dumps(solver)).solve(-b)
    assert again.converged and again.passes < first.passes and distance(-again.x, first.x) < 1e-11


@pytest.mark.filterwarnings("ignore::rka_gpu.ConvergenceWarning")
@pytest.mark.parametrize("limit", [21, 24, 27, 30, 45])
def test_the_limit_on_passes_holds(effects, limit):
    A, b = effects
    with taking("columns"):
        solver = Solver(A, seed=0, backend="cpu")
        assert solver.solve(b, max_passes=limit).passes <= limit
        assert solver.solve(b).converged
        assert solver.solve(-b, max_passes=limit).passes <= limit
