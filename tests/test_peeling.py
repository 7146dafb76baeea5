"""Eliminating the sparse columns of a Gram matrix in rounds."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from bench.planner import taking
from rka_gpu import Solver, solve
from rka_gpu.backends import peeling, semidefinite

from . import structures
from .problems import assert_close, distance, normal
from .promise_sparse import peeled
from .structures import dummies, least_norm


def split_of(S):
    with peeled():
        rounds, core = peeling.peel(S, 1e-10, np.inf)
    return peeling.Peeled(rounds, semidefinite.of_dense(core.toarray(), 1e-10))


@pytest.mark.parametrize("kind", [kind for kind in structures.KINDS if kind is not structures.scattered])
def test_the_rounds_find_the_null_space_and_invert_the_rest(kind):
    A = sp.csr_array(kind(np.random.default_rng(0), 150))
    A = A @ sp.diags_array(1 / np.maximum(sp.linalg.norm(A, axis=0), 1))
    split = split_of(S := (A.T @ A).tocsr())
    S, null = S.toarray(), sp.csr_array(split.null(1e-13, np.inf)).toarray()
    assert split.rounds and null.shape == (split.size, split.nullity)
    assert null.shape == (len(S), len(S) - np.linalg.matrix_rank(S, 1e-11))
    assert not null.size or (abs(S @ null).max() < 1e-11 and np.linalg.matrix_rank(null) == split.nullity)
    assert_close(S @ split.solve(S), S, 1e-11)


def test_neither_the_rounds_nor_the_null_vectors_outgrow_their_room():
    A = structures.grid(np.random.default_rng(1), 900)
    S = (A.T @ A).tocsr()
    with peeled():
        rounds, core = peeling.peel(S, 1e-10, 3 * S.nnz)
        assert 0 < len(rounds) < len(peeling.peel(S, 1e-10, np.inf)[0]) and core.nnz <= 3 * S.nnz
    assert split_of(S).null(1e-13, 899) is None and split_of(S).null(1e-13, 900).nnz == 900


def rare_levels(rng, m):
    """Three factors, with hundreds of null vectors that no two of them show."""
    return dummies(*(m // 2 * rng.random((3, m)) ** 2).astype(int))


@pytest.mark.parametrize("damp", [0.0, 1e-6, 0.5])
def test_a_gram_matrix_with_no_block_is_peeled_whole(backend, damp):
    rng = np.random.default_rng(0)
    A = rare_levels(rng, 500)
    A = A[:, rng.permutation(A.shape[1])] @ sp.diags_array(rng.uniform(1, 4, A.shape[1]))
    A, b = sp.vstack([A, A], format="csr"), normal(rng, 1000)
    left, sigma, right = np.linalg.svd(A.toarray(), full_matrices=False)
    rank, solver = (sigma > 1e-10).sum(), Solver(A, damp=damp, seed=0, backend=backend)
    with peeled(), taking("sparse gram"):
        result = solver.solve(b)
    again = pickle.loads(pickle.dumps(solver)).solve(b)
    assert result.rank == (rank if damp < 0.1 else None)
    for found in (result, again):
        assert found.converged and found.method.startswith("schur") and found.passes < 20
        assert distance(found.x, (b @ left * sigma)[:rank] / (sigma**2 + damp**2)[:rank] @ right[:rank]) < 1e-10


@pytest.mark.slow
def test_the_planner_peels_a_network_of_rare_levels(native):
    rng = np.random.default_rng(0)
    A = rare_levels(rng, 3000)
    A, b = sp.vstack([A, A], format="csr"), normal(rng, 6000)
    result, (exact, nullity, _) = solve(A, b, seed=0, backend=native), least_norm(A, b)
    assert result.converged and "schur" in result.method and result.rank == A.shape[1] - nullity
    assert distance(result.x, exact) < 1e-10
