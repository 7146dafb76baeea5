"""Each preconditioner solves on each back end, and the planner takes the one that suits the problem."""

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from bench.planner import taking
from rka_gpu import Solver, backends, solve
from rka_gpu._solve import plan
from rka_gpu._solve.error_bound import ErrorBound, of_scaling
from rka_gpu._solve.factorization import Factorization
from rka_gpu._solve.situation import Offer
from rka_gpu.backends.cpu import CpuBackend
from tests.properties import routes
from tests.standin import H100, RTX_4090
from tests.support.problems import (
    assert_close,
    conditioned,
    distance,
    exact_solve,
    normal,
    qr_solve,
    random_sparse,
    slow,
    system,
)

STAGES = {
    "gram": "gram",
    "single gram": "gram",
    "sample": "sample",
    "surveyed jacobi": "sample",
    "sketch": "sketch",
    "qr": "qr",
}


@pytest.mark.parametrize("offer", STAGES)
def test_each_preconditioner_is_as_accurate_as_qr(backend, offer):
    A, b = system(4400, 34, condition=1 if offer == "surveyed jacobi" else 20, noise=0.1)
    with taking(offer):
        result = solve(A, b, seed=0, backend=backend)
    exact, stages = exact_solve(A, b), result.method.split(" + ")
    assert result.converged and distance(result.x, exact) <= 10 * distance(qr_solve(A, b), exact)
    assert {"gram", "sketch", "qr"} & set(stages) <= {STAGES[offer]} <= set(stages)


@pytest.mark.parametrize("backend", ["numpy", slow("cpu")])  # which compiles much
@pytest.mark.parametrize("seed", [*range(1000, 1040), *map(slow, range(1040, 1100))])
def test_the_promise_holds_on_any_route(seed, backend):
    assert routes.trial(seed, backend).over_qr < 100


def test_forcing_a_route_that_is_not_on_offer_fails():
    with pytest.raises(LookupError, match="'schur' was not on offer"), taking("schur"):
        solve(*system(500, 40), backend="numpy")


class Toy:
    """Column scaling, for a matrix that is known to be well conditioned."""

    class Kept:
        builds = 0

    def offers(self, situation):
        yield Offer("toy", seconds=0.0, passes=1, build=lambda: self.build(situation))

    def build(self, situation):
        self.kept = situation.kept(self.Kept)
        self.kept.builds += 1
        matrix, norms = situation.run.matrix, situation.run.space.put(situation.column_norms)
        bound = ErrorBound(norms, None, of_scaling(matrix.m, matrix.n, slack=2.0))
        return Factorization("toy", bound, contraction=0.5, diagonal=1 / norms[:, None, :])


def test_a_preconditioner_can_be_added_from_outside(backend, monkeypatch):
    monkeypatch.setattr(plan, "PRECONDITIONERS", [toy := Toy(), *plan.PRECONDITIONERS])
    A, b = system(900, 40, noise=0.1)
    solver = Solver(A, seed=0, backend=backend)
    for result in (solver.solve(b), solver.solve(b)):
        assert result.converged and result.method == "toy + refine" and distance(result.x, exact_solve(A, b)) < 1e-13
    assert toy.kept.builds == 2


def test_the_method_names_the_epochs_of_rka():
    A, b = system(200_000, 100, condition=1e3, noise=0.1)
    with taking("sketch"):
        result = solve(A, b, seed=0, backend="cpu")
    assert result.converged and result.q and result.method.endswith("refine + rka epochs")


def test_the_gram_matrix_finds_the_least_norm_solution(backend):
    """Two factors with all their levels and an intercept, an empty column, and one that is repeated in other units."""
    rng = np.random.default_rng(0)
    first, second, number = np.eye(30)[rng.integers(30, size=900)], np.eye(4)[np.arange(900) % 4], normal(rng, (900, 1))
    A, b = np.hstack([first, 0 * number, second, np.ones((900, 1)), number, 1024 * number]), normal(rng, 900)
    result = solve(A, b, x0=np.ones(38), seed=0, backend=backend)
    assert result.converged and result.method in ("gram", "gram + refine")
    assert_close(result.x, np.linalg.pinv(A, rcond=1e-12) @ b, 1e-11)


def test_a_direction_below_what_the_gram_matrix_resolves_is_not_dropped(native):
    rng = np.random.default_rng(0)
    A, hidden = normal(rng, (3000, 40)), normal(rng, 3000)
    A[:, 1] = A[:, 0] + 1e-10 * hidden
    with taking("gram"):
        result = solve(A, hidden + A[:, 5], seed=0, backend=native)
    assert result.converged and "gram" not in result.method and result.residual_norm < 1e-3


def test_a_sample_is_tried_after_the_gram_matrix_fails(monkeypatch):
    """A is too short for a survey to pay beside its Gram matrix, but not beside its QR factor."""
    A, b = system(1800, 300, condition=1e9)
    monkeypatch.setattr(CpuBackend, "speeds", lambda self: backends.base.Speeds(3e10, 4e10, 4e10, 1e10, 0, 0))
    monkeypatch.setattr("rka_gpu._solve.factors.of_sample._ENOUGH", 0)
    result, x = solve(A, b, seed=0, backend="cpu"), exact_solve(A, b)
    assert result.converged and result.method.startswith("sample") and "qr" not in result.method
    assert distance(result.x, x) <= 10 * distance(qr_solve(A, b), x)


def test_it_moves_on_when_rare_rows_spoil_a_sample(monkeypatch):
    """A few huge rows, which the survey misses, make column scaling far slower than its price."""
    rng = np.random.default_rng(0)
    A, b = system(60_000, 200, noise=0.1)
    A[rng.choice(60_000, 30)] *= np.geomspace(1e1, 1e4, 30)[:, None]
    b += A @ np.ones(200)
    monkeypatch.setattr(CpuBackend, "speeds", lambda self: backends.base.Speeds(3e10, 4e10, 4e10, 1e10, 0, 0))
    results, x = [solve(A, b, tol=1e-9, seed=seed, backend="cpu") for seed in range(6)], qr_solve(A, b)
    for result in results:
        assert result.converged and result.passes < 30
        assert np.linalg.norm(A @ (result.x - x)) <= 1e-9 * np.linalg.norm(b)
    assert any(result.method.split(" + ")[-1] in ("gram", "sketch") for result in results)  # after "refine"


def test_the_plan_follows_the_figures_that_the_back_end_states(monkeypatch):
    A, b = system(60_000, 100, condition=1e3, noise=0.1)
    methods = []
    for flops in (1e13, 1e9):
        monkeypatch.setattr(CpuBackend, "speeds", lambda self, f=flops: backends.base.Speeds(1e10, f, f, 1e10, 0, 0))
        methods.append(solve(A, b, tol=1e-6, seed=0, backend="cpu").method)
    assert "gram" in methods[0] and "gram" not in methods[1] and "sample" in methods[1]


def test_cards_state_their_own_figures(pose):
    speeds = []
    for card in (H100, RTX_4090):
        with pose(card) as gpu:
            import cupy

            from rka_gpu.backends.cuda.backend import CudaBackend

            speeds.append(CudaBackend(cupy, gpu.current).speeds())
    assert [speed.single / speed.double for speed in speeds] == [1, 64]  # the H100 has matrix units for both
    assert speeds[0].bytes / speeds[1].bytes == pytest.approx(3352 / 1008, rel=0.01)


def test_a_consistent_system_needs_no_factor_of_all_rows():
    for condition in (1, 1e4, 1e9):
        A, b = system(100_000, 200, condition=condition)
        result = solve(A, b, seed=0, backend="cpu")
        assert result.converged and result.passes < 5 and "sample" in result.method
        assert not {"gram", "sketch", "qr"} & set(result.method.split())


def test_plain_rka_solves_a_consistent_sparse_system_with_many_columns():
    rng = np.random.default_rng(0)
    A = random_sparse(rng, 600_000, 6000, 8)
    result = solve(A, A @ normal(rng, 6000), tol=1e-8, seed=0, backend="cpu")
    assert result.converged and result.method == "rka" and result.passes < 3


@pytest.mark.parametrize("k", [1, 3])
def test_a_batch_of_small_systems_is_read_once(compiled, k):
    rng = np.random.default_rng(0)
    A, b, s = normal(rng, (9, 40, 5)), normal(rng, (9, 40, k)), rng.random((9, 40))
    result = solve(A, b, sample_weight=s, damp=0.5, backend=compiled)
    assert result.converged.all() and (result.method, result.passes) == ("fused", 1)
    weighted = A.mT * s[:, None, :]
    assert_close(result.x, np.linalg.solve(weighted @ A + 0.25 * np.eye(5), weighted @ b), 1e-13)


def test_only_the_hard_systems_of_a_batch_are_solved_again(compiled):
    rng = np.random.default_rng(0)
    A, b, s = normal(rng, (16, 30, 4)), normal(rng, (16, 30)), 4.0 ** rng.integers(-2, 3, (16, 30))
    A[3], A[7, :, 2], A[12] = conditioned(rng, 30, 4, 1e9), A[7, :, 0], A[12] * 1e-200
    result = solve(A, b, sample_weight=s, backend=compiled)
    assert result.converged.all() and result.method.startswith("fused + ")
    for x, residual, Ai, bi in zip(
        result.x, result.residual_norm, A * np.sqrt(s)[..., None], b * np.sqrt(s), strict=True
    ):
        assert_close(x, np.linalg.lstsq(Ai, bi)[0], 1e-5)
        assert residual == pytest.approx(np.linalg.norm(bi - Ai @ x), rel=1e-6)


def test_a_bad_entry_is_named_on_every_way(native):
    A, b = normal(np.random.default_rng(0), (16, 30, 4)), np.ones((16, 30))
    A[11, 5, 2] = np.inf
    with pytest.raises(ValueError, match=r"A\[11, 5, 2\] is inf"):
        solve(A, b, backend=native)
    with pytest.raises(ValueError, match=r"A\[5, 2\] is inf"):
        solve(A[11], np.zeros((30, 20)), backend=native)


def test_a_solver_builds_nothing_twice():
    A, b = system(30_000, 60, condition=1e3, noise=0.1)
    solver = Solver(np.asfortranarray(A), seed=0, backend="cpu")
    first, other, again = solver.solve(b), solver.solve(A[:, 0], tol=1e-6), solver.solve(b)
    assert np.array_equal(first.x, again.x) and max(other.passes, again.passes) <= first.passes - 1


def test_the_threads_of_blas_are_left_as_they_were():
    with threadpool_limits(2, "blas"):
        seen = []
        solve(*system(3000, 100), backend="cpu", callback=lambda progress: seen.extend(threadpool_info()))
        assert seen and {info["num_threads"] for info in seen + threadpool_info() if info["user_api"] == "blas"} == {2}
