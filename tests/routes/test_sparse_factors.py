"""Block elimination, orders of elimination and sparse Cholesky factors are right when called on their own."""

import numpy as np
import pytest
import scipy.sparse as sp

from rka_gpu._sparse import cholesky, elimination, ordering, pivoted
from tests.properties.routes import all_rounds
from tests.support import structures
from tests.support.problems import assert_close, distance, normal, random_sparse


def factor_of(S, room=np.inf):
    with all_rounds():
        rounds, core = elimination.eliminate(S, elimination.block_of(S), 1e-10, room)
    return elimination.BlockFactor(rounds, pivoted.factor(core.toarray(), 1e-10))


@pytest.mark.parametrize("kind", [kind for kind in structures.KINDS if kind is not structures.scattered])
def test_the_rounds_find_the_null_space_and_invert_the_rest(kind):
    A = sp.csr_array(kind(np.random.default_rng(0), 150))
    A = A @ sp.diags_array(1 / np.maximum(sp.linalg.norm(A, axis=0), 1))
    factor = factor_of(S := (A.T @ A).tocsr())
    S, null = S.toarray(), sp.csr_array(factor.null_vectors(1e-13, np.inf)).toarray()
    assert factor.rounds and null.shape == (len(S), factor.nullity)
    assert factor.nullity == len(S) - np.linalg.matrix_rank(S, 1e-11)
    assert not null.size or (abs(S @ null).max() < 1e-11 and np.linalg.matrix_rank(null) == factor.nullity)
    assert_close(S @ factor.solve(S), S, 1e-11)


def test_the_block_is_the_factor_with_the_most_levels():
    """Also where the columns are in no order, and some levels of the other factor are rarer than most of its own."""
    rng = np.random.default_rng(0)
    A = structures.dummies(rng.integers(3000, size=30_000), (900 * rng.random(30_000) ** 3).astype(int))
    A = A[:, rng.permutation(3900)]
    block = elimination.block_of((A.T @ A).tocsr())
    assert block.sum() > 2950 and (A @ block).max() == 1


def test_neither_the_rounds_nor_the_null_vectors_outgrow_their_room():
    A = structures.grid(np.random.default_rng(1), 900)
    S = (A.T @ A).tocsr()
    assert 0 < len(factor_of(S, 3 * S.nnz).rounds) < len(factor_of(S).rounds)
    assert factor_of(S).null_vectors(1e-13, 899) is None and factor_of(S).null_vectors(1e-13, 900).nnz == 900


def test_ordering_and_factoring_leave_unsorted_rows_intact():
    rng = np.random.default_rng(0)
    A = random_sparse(rng, 300, 60, 3)
    G = sp.csr_array(A.T) @ A
    dense, v = G.toarray(), normal(rng, (1, 60))
    assert not G.has_sorted_indices
    for order in (ordering.by_degree(G, np.inf, 0), ordering.Order(None, 0, 0)):
        assert distance(cholesky.factor(G, order)(v.copy()) @ dense, v) < 1e-13
        assert np.array_equal(G.toarray(), dense)


def test_a_band_keeps_the_given_order_if_that_is_narrower():
    line = sum(sp.eye_array(30, k=k) for k in range(-3, 4))
    G = sp.kron(line, line, format="csr") + 50 * sp.eye_array(900)
    G.eliminate_zeros()
    order, v = ordering.by_band(G)[0], normal(np.random.default_rng(0), (2, 900))
    assert order.band == 3 * 30 + 4
    assert distance(cholesky.factor(G, order)(v) @ G, v) < 1e-14


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("band", [2, 3])
def test_a_narrow_band_in_any_order(band, shuffled, dtype):
    rng = np.random.default_rng(0)
    A = sp.diags_array(normal(rng, (band, 52 - band), dtype), offsets=range(band), shape=(52 - band, 51), format="csr")
    A = A[:, rng.permutation(51)] if shuffled else A
    G, v = (A.conj().T @ A + sp.eye_array(51)).tocsr(), normal(rng, (3, 51), dtype)
    order, given = ordering.by_band(G)[0], v.copy()
    factor = cholesky.factor(G, order)
    assert order.band <= band + shuffled * (band - 2) and distance(G @ factor(v).T, given.T) < 1e-14
    assert np.array_equal(v, given)
    assert np.isclose(np.log(factor.pivots()).sum(), np.linalg.slogdet(G.toarray())[1])
    assert cholesky.factor((G - 3 * sp.eye_array(51)).tocsr(), order) is None
