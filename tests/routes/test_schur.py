"""Block elimination finds the rank and the least-norm x, and the planner uses it only where it pays."""

import pickle
from contextlib import contextmanager, nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import BSpline
from scipy.sparse.linalg import lsmr

from bench.common import workers_and_firms
from bench.planner import taking
from rka_gpu import Solver, solve
from tests.properties.routes import all_rounds
from tests.support import structures
from tests.support.problems import distance, normal, slow
from tests.support.structures import dummies, least_norm, panel

FORMS = pytest.mark.parametrize("form", ["as it pays", "all rounds"])


@contextmanager
def eliminating(form):
    with taking("schur"), all_rounds() if form == "all rounds" else nullcontext():
        yield


def solved(form, A, b, **options):
    with eliminating(form):
        return solve(A, b, seed=0, backend="cpu", **options)


def crossed(rng, m=4000):
    return dummies(rng.integers(40, size=m), rng.integers(300, size=m))


def nested(rng):
    pupils = rng.integers(400, size=5000)
    return dummies(pupils % 70, pupils, pupils % 7)


def slopes(rng):
    return sp.hstack([sp.diags_array(normal(rng, 4000)) @ crossed(rng)[:, 40:], crossed(rng)[:, :40]])


def graded(rng):
    """A tiny covariate that depends on nothing, and a huge one that is constant for each level."""
    A = crossed(rng)
    return sp.hstack([1e-9 * (normal(rng, (4000, 1)) + 5), A, 2.0**12 * A[:, 40:] @ rng.integers(9, size=(300, 1))])


def tiny_level(rng):
    """Each null vector has it, so that without the scaling they are nearly parallel."""
    A = crossed(rng)
    return sp.hstack([A, A[:, [45]].toarray() + A[:, 50:56].toarray()]) @ sp.diags_array(1e-5 ** (np.arange(346) == 45))


def unused(rng):
    return crossed(rng) @ sp.diags_array(1.0 * (np.arange(340) % 17 > 0))


def alone(rng):
    """The other columns hold only stored zeros."""
    A = crossed(rng)
    A.data[A.indices < 40] = 0
    return A


def movers(rng):
    return panel(rng, 3000, 600, 5, 0.03)


@FORMS
@pytest.mark.parametrize("kind", [crossed, nested, slopes, graded, tiny_level, unused, alone, movers])
def test_it_finds_the_rank_and_the_least_norm(form, kind):
    rng = np.random.default_rng(2)
    A = sp.csr_array(kind(rng))
    b, roots = normal(rng, (A.shape[0], 2)), rng.uniform(1, 3, A.shape[0])
    result = solved(form, A, b, sample_weight=roots**2)
    exact, nullity, _ = least_norm(sp.diags_array(roots) @ A, roots * b[:, 1])
    assert result.converged.all() and result.method.startswith("schur") and result.passes < 20
    assert result.rank == A.shape[1] - nullity
    lengths = sp.linalg.norm(A, axis=0)
    assert distance(result.x[:, 1] * lengths, exact * lengths) < 1e-10


@FORMS
@pytest.mark.parametrize("gap", [1e-4, 1e-7, 1e-10])
def test_a_column_that_nearly_depends_on_the_block_is_kept(form, gap):
    rng = np.random.default_rng(3)
    A, own = crossed(rng), normal(rng, (4000, 1))
    A = sp.hstack([A, A[:, 40:] @ normal(rng, (300, 1)) + gap * own], format="csr")
    result = solved(form, A, own[:, 0])
    assert result.converged and result.rank == 340 and abs(result.x[-1] * gap - 1) < 1e-4
    assert result.method.startswith("schur") == (gap == 1e-4)


@FORMS
@pytest.mark.parametrize("weight", [1e-8, 1e-18, 1e-29, 1e-31, 1e-60])
def test_light_rows_link_components(form, weight):
    rng = np.random.default_rng(4)
    workers = rng.integers(300, size=3000)
    firms = workers % 10
    firms[:9], workers[:9] = np.arange(1, 10), np.arange(9)
    A, x = dummies(workers, firms), normal(rng, 310)
    result = solved(form, A, A @ x, sample_weight=np.where(np.arange(3000) < 9, weight, 1))
    assert result.converged and result.rank == 309 and distance(A @ result.x, A @ x) < 1e-9


@FORMS
@pytest.mark.parametrize(("columns", "damp", "rank"), [(340, 0.5, None), (339, 0.5, None), (339, 1e-6, 339)])
def test_damping(form, columns, damp, rank):
    rng = np.random.default_rng(5)
    A, b = crossed(rng)[:, :columns], normal(rng, 4000)
    result = solved(form, A, b, damp=damp)
    assert result.converged and result.method.startswith("schur") and result.rank == rank
    assert distance(result.x, least_norm(A, b, damp)[0]) < 1e-12


@FORMS
def test_a_solver_keeps_the_factor_through_a_pickle(form):
    rng = np.random.default_rng(6)
    A, b = nested(rng), normal(rng, 5000)
    solver = Solver(A, seed=0, backend="cpu")
    with eliminating(form):
        first = solver.solve(b)
    again = pickle.loads(pickle.dumps(solver)).solve(-b)
    assert again.converged and again.method == first.method and again.passes <= 3
    assert distance(-again.x, first.x) < 1e-13


@pytest.mark.filterwarnings("ignore::rka_gpu.ConvergenceWarning")
@FORMS
@pytest.mark.parametrize("limit", [3, 9, 15, 16])
def test_a_short_call_keeps_its_limit_and_spoils_no_later_one(form, limit):
    rng = np.random.default_rng(7)
    A = movers(rng)
    b, solver = normal(rng, A.shape[0]), Solver(A, seed=0, backend="cpu")
    with eliminating(form):
        assert solver.solve(b, max_passes=limit).passes <= limit
        result = solver.solve(b)
    assert result.converged and result.method.startswith("schur")


def interaction(rng, levels=1500):
    """a * b + c, as a formula would expand it with no column dropped."""
    a, b, c = rng.integers([[levels], [3], [20]], size=(3, 12 * levels))
    return dummies(a, b, c, 3 * a + b)


@FORMS
@pytest.mark.parametrize("levels", [250, 1500, 4200])
def test_main_effects_beside_their_interaction_depend_on_it(form, levels):
    rng = np.random.default_rng(9)
    A, b = interaction(rng, levels), normal(rng, 12 * levels)
    result = solved(form, A, b)
    exact = lsmr(A, b, atol=1e-15, btol=1e-15, conlim=0, maxiter=10**4)[0]
    assert result.converged and result.method.startswith("schur")
    assert result.rank == A[:, levels + 23 :].sum(axis=0).astype(bool).sum() + 19 and distance(result.x, exact) < 1e-10


def test_a_column_that_the_block_nearly_explains_is_not_taken_for_a_null_vector():
    rng = np.random.default_rng(9)
    A = interaction(rng, 250)
    hidden = normal(rng, 3000)
    A = sp.hstack([A, A[:, 273:] @ normal(rng, (A.shape[1] - 273, 1)) + 1e-6 * hidden[:, None]], format="csr")
    result = solve(A, hidden, seed=0, backend="cpu")
    assert result.converged and result.residual_norm < 1e-7


def test_splines_of_the_eliminated_factor_keep_their_tails():
    rng = np.random.default_rng(9)
    points, codes = np.r_[0.5 + 1e-5, rng.random(1499)], rng.integers(1500, size=9000)
    splines = BSpline.design_matrix(points[codes], np.r_[0, 0, 0, np.linspace(0, 1, 11), 1, 1, 1], 3)
    A, b = sp.hstack([splines, dummies(codes)], format="csr"), normal(rng, 9000)
    result = solved("as it pays", A, b)
    assert result.converged and result.method.startswith("schur") and result.rank == len(set(codes))
    assert distance(result.x, lsmr(A, b, atol=1e-15, btol=1e-15)[0]) < 1e-11


def test_a_factor_with_one_large_level_is_eliminated():
    rng = np.random.default_rng(9)
    A = dummies(rng.integers(40, size=9000), rng.integers(900, size=9000) * (rng.random(9000) < 0.4))
    result = solved("as it pays", A, b := normal(rng, 9000))
    assert result.converged and result.method.startswith("schur") and distance(result.x, least_norm(A, b)[0]) < 1e-12


def test_a_solver_keeps_a_large_null_space_through_a_pickle():
    rng = np.random.default_rng(9)
    solver, b = Solver(interaction(rng), seed=0, backend="cpu"), normal(rng, 18_000)
    with taking("schur"):
        first = solver.solve(b)
    again = pickle.loads(pickle.dumps(solver)).solve(b)
    assert again.converged and again.method.startswith("schur") and again.passes < 5
    assert distance(again.x, first.x) < 1e-12


def test_workers_and_firms_take_few_passes_on_every_back_end(backend):
    A, b = workers_and_firms(4200, 150)
    result, (exact, nullity, _) = solve(A, b, seed=0, backend=backend), least_norm(A, b)
    assert result.converged and result.passes <= 20 and result.rank == 4350 - nullity
    assert result.method.split(" + ")[0] == ("schur (host)" if backend == "cuda" else "schur")
    assert distance(result.x, exact) < 1e-12


def test_the_planner_iterates_where_the_complement_would_fill_in():
    rng = np.random.default_rng(8)
    A = dummies(rng.integers(5000, size=60_000), rng.integers(3000, size=60_000))
    result = solve(A, normal(rng, 60_000), seed=0, backend="cpu")
    assert result.converged and result.method.startswith("probe + jacobi")


@pytest.mark.parametrize("kind", [structures.gravity, structures.nested])
def test_a_null_space_that_probes_cannot_span_still_gets_its_rank(kind):
    rng = np.random.default_rng(0)
    A = kind(rng, 1500)
    b, (squares, V) = normal(rng, A.shape[0]), np.linalg.eigh((A.T @ A).toarray())
    with taking("jacobi"):
        assert solve(A, b, seed=0, backend="cpu").rank is None
    result, kept = solve(A, b, seed=0, backend="cpu"), squares > 1e-8
    assert result.converged and result.rank == kept.sum()
    assert distance(result.x, V[:, kept] @ (b @ A @ V[:, kept] / squares[kept])) < 1e-10


def rare_levels(rng, m):
    """Three factors, with hundreds of null vectors that no two of them show."""
    return dummies(*(m // 2 * rng.random((3, m)) ** 2).astype(int))


@pytest.mark.parametrize("damp", [0.0, slow(1e-6), slow(0.5)])
def test_a_network_takes_many_rounds(backend, damp):
    rng = np.random.default_rng(0)
    A = rare_levels(rng, 500)
    A = A[:, rng.permutation(A.shape[1])] @ sp.diags_array(rng.uniform(1, 4, A.shape[1]))
    A, b = sp.vstack([A, A], format="csr"), normal(rng, 1000)
    left, sigma, right = np.linalg.svd(A.toarray(), full_matrices=False)
    rank, solver = (sigma > 1e-10).sum(), Solver(A, damp=damp, seed=0, backend=backend)
    with eliminating("all rounds"):
        result = solver.solve(b)
    again = pickle.loads(pickle.dumps(solver)).solve(b)
    assert result.rank == (rank if damp < 0.1 else None)
    for found in (result, again):
        assert found.converged and found.method.startswith("schur") and found.passes < 20
        assert distance(found.x, (b @ left * sigma)[:rank] / (sigma**2 + damp**2)[:rank] @ right[:rank]) < 1e-10


@pytest.mark.slow
def test_the_planner_eliminates_a_network_of_rare_levels(native):
    rng = np.random.default_rng(0)
    A = rare_levels(rng, 3000)
    A, b = sp.vstack([A, A], format="csr"), normal(rng, 6000)
    result, (exact, nullity, _) = solve(A, b, seed=0, backend=native), least_norm(A, b)
    assert result.converged and "schur" in result.method and result.rank == A.shape[1] - nullity
    assert distance(result.x, exact) < 1e-10


@pytest.mark.parametrize("damp", [0.0, 0.5])
@pytest.mark.parametrize("offer", ["jacobi", "schur"])
def test_hashed_columns_take_hardly_more_passes(offer, damp):
    """Most of them are empty."""
    rng = np.random.default_rng(4)
    films = np.r_[np.arange(1500), (1500 * rng.random(10_500) ** 4).astype(int)]
    A = dummies(films, rng.integers(200, size=12_000), rng.integers(7, size=12_000))
    b, places = normal(rng, 12_000), rng.permutation(6000)[:1707]
    hashed = sp.csr_array((A.data, places[A.indices], A.indptr), (12_000, 6000))
    with taking(offer):
        plain, result = (solve(M, b, damp=damp, seed=0, backend="cpu") for M in (A, hashed))
    assert result.converged and result.rank == (None if damp else 1705) and result.passes <= 1.1 * plain.passes + 4
    assert distance(result.x, least_norm(hashed, b, damp)[0]) < 1e-9


@pytest.mark.parametrize("offer", ["jacobi", "schur"])
@pytest.mark.parametrize("size", [1e-200, 1e-158, 1e160, 1e200])
def test_a_block_of_any_scale(size, offer):
    rng = np.random.default_rng(3)
    A, b = dummies(rng.integers(600, size=5000), rng.integers(50, size=5000))[:, :-1], normal(rng, 5000)
    scales = np.where(np.arange(649) < 600, size, 1)
    with taking(offer):
        result = solve(A @ sp.diags_array(scales), b, seed=0, backend="cpu", max_passes=1000)
    assert result.converged and distance(result.x * scales, least_norm(A, b)[0]) < 1e-12


@pytest.mark.parametrize("limit", range(8, 17))
def test_with_too_few_passes_for_it_another_route_is_taken(limit):
    rng = np.random.default_rng(0)
    result = solve(crossed(rng), normal(rng, 4000), max_passes=limit, seed=0, backend="numpy")
    assert result.converged and result.rank == 339 and result.passes <= limit
