"""Rows are drawn with the probabilities that were asked for, and the random sketch preserves lengths."""

import numpy as np
import pytest
import scipy.stats

from rka_gpu._inputs.group import Group
from rka_gpu._inputs.loading import load_matrix
from rka_gpu._kaczmarz.sampling import Distribution
from rka_gpu.backends import philox


def test_philox_matches_its_published_vectors():
    def block(counter, key):
        return [int(word[0]) for word in philox.philox([np.array([c], np.uint64) for c in counter], key)]

    assert block([0] * 4, 0) == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    assert block([2**32 - 1] * 4, 2**64 - 1) == [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]


@pytest.mark.parametrize("uniform", [False, True])
def test_draws_follow_p_in_any_chunks(backend, uniform):
    p = np.ones(50) if uniform else np.random.default_rng(0).random(50) * (np.arange(50) % 7 > 0)
    matrix = load_matrix(np.ones((50, 1)), backend, Group(), {})
    get = matrix.backend.get
    distribution = Distribution(matrix, None if uniform else matrix.backend.put(p[None]))
    rows = get(distribution.draw(matrix, 9, 2, 0, 100_000))
    counts = np.bincount(rows.ravel(), minlength=50)
    assert not counts[p == 0].any()
    assert scipy.stats.chisquare(counts[p > 0], p[p > 0] / p.sum() * rows.size).pvalue > 1e-3
    assert abs(np.corrcoef(rows)[0, 1]) < 0.02
    assert np.array_equal(get(distribution.draw(matrix, 9, 2, 777, 5000)), rows[:, 777:5777])


@pytest.mark.parametrize("spread", [0, 1, 8])
def test_draws_from_a_long_table_are_the_reference_s(spread):
    rng, m = np.random.default_rng(spread), 200_003
    masses = np.exp(spread * rng.standard_normal(m)) * (rng.random(m) < 0.9) * (np.arange(m) // 3000 % 5 > 0)
    matrices = (load_matrix(np.ones((m, 1)), name, Group(), {}) for name in ("cpu", "numpy"))
    assert np.array_equal(*(Distribution(A, masses[None]).draw(A, 3, 1, 5, 50_000) for A in matrices))


@pytest.mark.parametrize("m", [1, 2, 7, 8, 9, 16, 17, 63, 1000, 4097])
@pytest.mark.parametrize("count", [1, 100, 9000])
def test_draws_from_a_batch_of_tables_are_the_reference_s(m, count):
    masses = np.random.default_rng(m).lognormal(0, [[0], [1], [9], [1], [1], [1]], (6, m))
    masses[3, 1:] = masses[4, :-1] = masses[5, 1 : m // 2] = 0
    matrices = (load_matrix(np.ones((6, m, 1)), name, Group(), {}) for name in ("cpu", "numpy"))
    assert np.array_equal(*(Distribution(A, masses).draw(A, 3, 6, 5, count) for A in matrices))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", ["spread", "adjacent", "periodic", "constant"])
def test_the_sketch_keeps_lengths_even_if_single_rows_matter(kind, seed):
    m, n = 30_000, 100
    basis = np.zeros((m, n))
    if kind == "spread":
        basis = np.linalg.qr(np.random.default_rng(seed).standard_normal((m, n)))[0]
    elif kind == "constant":
        basis[np.arange(m), np.arange(m) * n // m] = np.sqrt(n / m)
    else:
        basis[np.arange(n) * (1 if kind == "adjacent" else 2 * n), np.arange(n)] = 1
    sketch = load_matrix(basis, "cpu", Group(), {}).sketch(seed, 8 * n).op.A[0]
    sigma = np.linalg.svd(sketch, compute_uv=False)
    assert sigma[-1] > 0.4 and sigma[0] < 1.6


@pytest.mark.parametrize("m", [1, 2, 3, 17, 64, 1000, 4097])
def test_each_shuffled_pass_is_a_new_permutation(backend, m):
    matrix = load_matrix(np.ones((m, 1)), backend, Group(), {})
    draw = Distribution(matrix, shuffled=True).draw
    rows = matrix.backend.get(draw(matrix, 9, 2, 0, 3 * m))
    passes = rows.reshape(6, m)
    assert (np.sort(passes) == np.arange(m)).all()
    assert np.array_equal(matrix.backend.get(draw(matrix, 9, 2, m // 2, m)), rows[:, m // 2 : m // 2 + m])
    if m >= 1000:
        others = np.vstack([passes, np.roll(passes[0], 1), np.arange(m)])
        assert abs(np.corrcoef(others) - np.eye(8)).max() < 4 / np.sqrt(m)


def test_a_shuffled_pass_gives_each_row_its_due(backend):
    masses = np.random.default_rng(0).lognormal(0, 2, 500) * (np.arange(500) % 7 > 0)
    matrix = load_matrix(np.ones((500, 1)), backend, Group(), {})
    rows = Distribution(matrix, matrix.backend.put(masses[None]), shuffled=True).draw(matrix, 9, 200, 0, 500)
    counts = np.array([np.bincount(each, minlength=500) for each in matrix.backend.get(rows)])
    errors = counts - 500 * masses / masses.sum()
    assert abs(errors).max() < 2 and abs(errors.mean(axis=0)).max() < 0.2 and not counts[:, masses == 0].any()
