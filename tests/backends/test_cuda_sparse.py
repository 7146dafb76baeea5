"""Sparse solves on the `cuda` back end are right, seldom wait for the GPU, and leave their factors to the host."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from bench.planner import taking
from rka_gpu import Solver, backends, solve
from rka_gpu._inputs import arrays
from tests.support.problems import distance, normal, random_sparse, slow
from tests.support.structures import differences, grid, least_norm


@pytest.mark.parametrize("cooperative", [True, False])
def test_many_steps_share_a_wait(cuda, cooperative):
    rng = np.random.default_rng(0)
    A = grid(rng, 400)
    b = normal(rng, A.shape[0])
    backends.select("cuda").cooperative = cooperative
    counts = cuda and cuda.recount()
    with taking("jacobi"):
        result = solve(A, b, seed=0, backend="cuda")
    assert result.converged and result.rank == 399 and distance(result.x, least_norm(A, b)[0]) < 1e-12
    assert not counts or counts.waits < result.iterations


@pytest.mark.parametrize("room", [True, False])
def test_a_sparse_factor_is_made_on_the_host(cupy, room):
    """Without room, A stays on the host too. The hub rules out a band."""
    rng = np.random.default_rng(0)
    A = grid(rng, 400)
    A = scipy.sparse.hstack([A, normal(rng, (A.shape[0], 1))], format="csr")
    b = normal(rng, A.shape[0])
    if not room:
        cupy.get_default_memory_pool().set_limit(400_000)
    with taking("cholesky"):
        result = solve(A, b, seed=0, backend="cuda")
    cupy.get_default_memory_pool().set_limit(0)
    assert result.converged and distance(result.x, least_norm(A, b)[0]) < 1e-12
    assert result.method.startswith("cholesky (host)") and result.method.endswith("(streamed)") != room


def test_a_gram_matrix_that_outgrows_its_table(cuda, monkeypatch):
    A, backend = random_sparse(np.random.default_rng(0), 3000, 300, 3), backends.select("cuda")
    with backend.active():
        op, scale = backend.operator(A), np.ones((1, 300))
        assert abs(op.sparse_gram(None, scale, np.inf) - A.T @ A).max() < 1e-13
        assert op.sparse_gram(None, scale, 100) is None
        monkeypatch.setattr(backend, "spare_bytes", lambda: 1000)
        assert op.sparse_gram(None, scale, np.inf) is None


@pytest.mark.parametrize("dtype", ["d", slow("f")])
@pytest.mark.parametrize("indices", [[0, 1, 1, 2, 0], [0, 1, 2, 2, 0], [1, 0, 1, 2, 0]])
def test_rows_on_the_device_may_be_unsorted_or_repeat_a_column(cupy, dtype, indices):
    """Between rows the indices may fall, or repeat."""
    import cupyx.scipy.sparse

    parts = np.arange(1, 6, dtype=dtype), np.array(indices, np.int32), np.array([0, 2, 2, 4, 5, 5], np.int32)
    A, b = cupyx.scipy.sparse.csr_matrix(tuple(map(cupy.asarray, parts)), (5, 3)), np.arange(5.0)
    adopted, expected = arrays.adopt("A", A, sparse=True), scipy.sparse.csr_array(parts, (5, 3)).toarray()
    assert (adopted is A) == (indices == [0, 1, 1, 2, 0]) and A.indices.tolist() == indices
    assert distance(solve(A, b).x.get(), np.linalg.lstsq(expected.astype(float), b)[0]) < 1e-6


@pytest.mark.parametrize("dtype", ["d", slow("D")])
@pytest.mark.parametrize("pieces", [2, 300])
def test_a_null_space_of_many_components_is_removed_on_the_device(cuda, cupy, pieces, dtype):
    rng, starts = np.random.default_rng(0), 3 * np.arange(pieces)
    A = differences(np.r_[starts, starts + 1, starts], np.r_[starts + 1, starts + 2, starts + 2], 3 * pieces)
    A = scipy.sparse.csr_array(A * (2 + np.tanh(abs(normal(rng, 3 * pieces))) * (1j if dtype == "D" else 1)))
    b, solver = normal(rng, (3 * pieces, 8), dtype), Solver(A, seed=0, backend="cuda")
    with taking("jacobi"):
        solver.solve(b[:, 0])
    copy, on_device = pickle.loads(pickle.dumps(solver)), cupy.asarray(b)
    counts = cuda and cuda.recount()
    result = copy.solve(on_device)
    assert result.converged.all() and result.rank == 2 * pieces
    assert not counts or result.x.nbytes not in counts.downloads
    assert distance(result.x.get(), np.linalg.pinv(A.toarray(), 1e-10) @ b) < 1e-12
