"""The direct solve with a block of columns eliminated."""

import pickle
from contextlib import contextmanager, nullcontext
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import BSpline
from scipy.sparse.linalg import lsmr

from bench.planner import taking
from rka_gpu import Solver, solve
from rka_gpu._solve.preconditioners import forecast, schur
from rka_gpu.backends import cholesky, semidefinite
from rka_gpu.backends.cpu import CpuBackend, team

from .problems import assert_close, distance, normal
from .promise_sparse import peeled
from .structures import chains, dummies, least_norm, panel
from .test_elimination import table

FORMS = pytest.mark.parametrize("form", ["dense", "sparse", "peeled"])


@contextmanager
def eliminating(form):
    other = "hoped_seconds" if form == "dense" else "dense_seconds"
    with (
        taking("schur"),
        mock.patch.object(forecast, other, lambda *_: np.inf),
        mock.patch.object(schur, "_FEW_CALLS", np.inf),
        peeled() if form == "peeled" else nullcontext(),
    ):
        yield


def solved(form, A, b, **options):
    with eliminating(form):
        return solve(A, b, seed=0, backend="cpu", **options)


def crossed(rng, m=4000):
    return dummies(rng.integers(40, size=m), rng.integers(300, size=m))


@pytest.mark.parametrize("damp", [0.0, 2.0])
@pytest.mark.parametrize(("others", "m"), [(1, 700), (3, 700), (None, 700), (5, 60_000)])
def test_the_kernels_invert_the_gram_matrix(others, m, damp, monkeypatch):
    rng = np.random.default_rng(0)
    A, weights = table(rng, m, others), rng.uniform(0.5, 2, m)
    dense = np.sqrt(weights)[:, None] * A.toarray()
    scale = 1 / np.hypot(np.linalg.norm(dense, axis=0), damp)
    reduced, _ = CpuBackend().operator(A).reduced(weights[None], scale[None], damp)
    E, inside, powers, _ = extension = reduced.extension(scale)
    upper, R = reduced.complement(extension), np.delete(dense, reduced.block, axis=1)
    S = upper + np.triu(upper, 1).T + np.diag((damp * powers) ** 2)
    G = (dense.T @ dense + damp**2 * np.eye(len(scale))) * scale * scale[:, None]
    assert_close(np.diag(inside) + E @ np.linalg.solve(S, E.T.toarray()), np.linalg.inv(G), 1e-12)
    assert_close((reduced.rest().T @ reduced.rest()).toarray(), R.T @ R, 1e-13)
    monkeypatch.setattr("rka_gpu.backends.cpu.reduced.CALL_WORK", m / 3)
    with team.limited_to(1):
        assert np.array_equal(reduced.complement(extension), upper)


@pytest.mark.parametrize("present", [1.0, 0.95, 0.5])
def test_the_complement_of_a_nearly_balanced_panel(present):
    """Its long rows are multiplied out as dense ones."""
    rng = np.random.default_rng(0)
    person, year = np.nonzero(rng.random((80, 30)) < present)
    A, weights = dummies(year, person), rng.uniform(0.5, 2, len(year))
    dense = np.sqrt(weights)[:, None] * A.toarray()
    scale = 1 / np.linalg.norm(dense, axis=0)
    reduced, _ = CpuBackend().operator(A).reduced(weights[None], scale[None], 0.0)
    extension, R, U = reduced.extension(scale), dense[:, :30], dense[:, 30:] * scale[30:]
    R = R * extension[2]
    assert_close(reduced.complement(extension), np.triu(R.T @ R - R.T @ U @ U.T @ R), 1e-13)


@pytest.mark.parametrize("way", ["dense", "band", "degree", "sparsest_first"])
def test_a_split_finds_the_null_space_and_inverts_the_rest(way):
    rng = np.random.default_rng(1)
    A = sp.block_diag([chains(rng, 40), chains(rng, 30), np.ones((1, 3))], format="csr")
    S, shifted = (A.T @ A).toarray(), (A.T @ A + 1e-14 * sp.eye_array(73)).tocsr()
    order = {
        "band": cholesky.by_band(shifted)[0],
        "degree": cholesky.by_degree(shifted, 1e9, cholesky.count_fill, 0),
        "sparsest_first": cholesky.sparsest_first(shifted, 1e9, cholesky.count_fill),
    }["degree" if way == "dense" else way]
    assert bool(order.band) == (way == "band")
    if way == "dense":
        inverse, null = semidefinite.of_dense(np.triu(S), 1e-10)
    else:
        assert semidefinite.of_sparse(shifted, order, 1e-14, 1e-10, room=73) is None
        inverse, null = semidefinite.of_sparse(shifted, order, 1e-14, 1e-10, np.inf)
    assert null.shape[1] == np.linalg.matrix_rank(null) == 73 - np.linalg.matrix_rank(S)
    assert abs(S @ null).max() < 1e-12
    assert_close(S @ inverse(S), S, 1e-12)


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
@pytest.mark.parametrize("limit", [3, 9, 21, 22])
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
def test_main_effects_beside_their_interaction_stay_out_of_the_complement(form, levels, monkeypatch):
    rng, sizes = np.random.default_rng(9), []
    A, b = interaction(rng, levels), normal(rng, 12 * levels)
    monkeypatch.setattr(
        schur, "_build", lambda *given, real=schur._build: sizes.append(given[1].split.size) or real(*given)
    )
    result = solved(form, A, b)
    exact = lsmr(A, b, atol=1e-15, btol=1e-15, conlim=0, maxiter=10**4)[0]
    assert result.converged and result.method.startswith("schur") and sizes == [20]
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
    result = solved("dense", A, b)
    assert result.converged and result.method.startswith("schur") and result.rank == len(set(codes))
    assert distance(result.x, lsmr(A, b, atol=1e-15, btol=1e-15)[0]) < 1e-11


def test_a_factor_with_one_large_level_is_eliminated():
    rng = np.random.default_rng(9)
    A = dummies(rng.integers(40, size=9000), rng.integers(900, size=9000) * (rng.random(9000) < 0.4))
    result = solve(A, b := normal(rng, 9000), seed=0, backend="cpu")
    assert result.converged and result.method.startswith("schur") and distance(result.x, least_norm(A, b)[0]) < 1e-12


def test_a_solver_keeps_a_large_null_space_through_a_pickle():
    rng = np.random.default_rng(9)
    solver, b = Solver(interaction(rng), seed=0, backend="cpu"), normal(rng, 18_000)
    first, again = solver.solve(b), pickle.loads(pickle.dumps(solver)).solve(b)
    assert again.converged and again.method.startswith("schur") and again.passes < 5
    assert distance(again.x, first.x) < 1e-12


def test_the_planner_iterates_where_the_complement_would_fill_in():
    rng = np.random.default_rng(8)
    b, workers = normal(rng, 60_000), rng.integers(5000, size=60_000)
    firms = {"probe": rng.integers(3000, size=60_000), "schur": workers * 3 // 5 + (rng.random(60_000) < 0.2)}
    for method, codes in firms.items():
        result = solve(dummies(workers, codes), b, seed=0, backend="cpu")
        assert result.converged and result.method.startswith(method)
