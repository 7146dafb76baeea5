"""A solve on the `cuda` back end takes few launches, waits and transfers, as the stand-in driver counts them."""

import json
import os
import subprocess
import sys
import tracemalloc
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

from bench.planner import forced, taking
from rka_gpu import backends, rka, solve
from tests.standin import H100, RTX_4090
from tests.support.problems import assert_close, normal, random_sparse, slow, system
from tests.support.structures import dummies, grid, least_norm
from tests.tools import host_work


def counted(cuda, call, *arrays, offer=None, **options):
    """The result for those arrays on the device, and the counts; None on a real GPU."""
    import cupy
    import cupyx.scipy.sparse

    def put(value):
        if hasattr(value, "nnz"):
            return cupyx.scipy.sparse.csr_matrix(value)
        return cupy.asarray(value) if isinstance(value, np.ndarray) else value

    backends.select("cuda")
    arrays, options = list(map(put, arrays)), {name: put(value) for name, value in options.items()}
    cupy.cuda.Device().synchronize()
    counts = cuda and cuda.recount()
    with taking(offer) if offer else nullcontext():
        result = call(*arrays, seed=0, **options)
    if cuda:
        cuda.recount()
    return result, counts


def dense(kind, dtype=float, m=9000, n=60):
    condition, noise = {"consistent": (1, 0), "ill-conditioned": (1e9, 0.1)}.get(kind, (10, 0.1))
    A, b = system(m, n, condition=condition, noise=noise, dtype=dtype)
    if kind == "singular":
        A[:, -20:] = A[:, :20]
    return np.asfortranarray(A) if kind == "column order" else A, b


@pytest.mark.parametrize(
    ("kind", "offer", "dtype"),
    [
        *((kind, None, "d") for kind in ("consistent", "noisy", "singular", "ill-conditioned")),
        ("singular", "qr", "d"),
        ("consistent", "sample", "d"),
        ("column order", "sample", "d"),
        slow("ill-conditioned", "sample", "d"),
        slow("singular", "sketch", "d"),
        slow("noisy", "single gram", "d"),
        slow("singular", None, "f"),
        slow("singular", "qr", "f"),
        slow("noisy", "sample", "f"),
        slow("singular", "qr", "D"),
        slow("noisy", "sample", "D"),
    ],
)
def test_one_dense_system(cuda, kind, offer, dtype):
    A, b = dense(kind, np.dtype(dtype))
    result, counts = counted(cuda, solve, A, b, offer=offer, tol=1e-8 if kind == "consistent" and not offer else None)
    assert result.converged and result.rank in (None, 40 if kind == "singular" else 60)
    if counts:
        assert counts.waits <= 8 + result.passes and counts.bus <= 30 * result.x.nbytes
        assert max(counts.downloads + counts.uploads) <= 8 * 60
    assert_close(A @ result.x.get(), A @ solve(A, b, seed=0, backend="numpy").x, 1e-5 if dtype == "f" else 1e-6)


@pytest.mark.parametrize("offer", ["gram", "qr"])
def test_the_host_never_holds_a_factor(gpu, monkeypatch, offer):
    """Apart from the stand-in's own libraries, which work in host memory."""
    A, b = dense("singular", m=900, n=400)
    counted(gpu, solve, A, b, offer=offer)
    finish, peaks = gpu.streams.finish, []

    def unobserved(goals):
        peaks.append(tracemalloc.get_traced_memory()[1])
        ran = finish(goals)
        tracemalloc.reset_peak()
        return ran

    def traced(*arrays, **options):
        with monkeypatch.context() as patch:
            patch.setattr(gpu.streams, "finish", unobserved)
            tracemalloc.start()
            try:
                return solve(*arrays, **options)
            finally:
                tracemalloc.stop()

    result, counts = counted(gpu, traced, A, b, offer=offer)
    queued = 4000 * len(counts.launches)  # the stand-in's record of a launch
    assert result.rank == 380 and max(peaks) - queued < 8 * 400**2 / 4


@pytest.mark.parametrize("call", [solve, rka])
def test_x_stays_on_the_device(cuda, call):
    """With many right-hand sides, x is larger than all else that crosses the bus."""
    A, b = system(400, 60, noise=0.1)
    b, options = np.outer(b, np.arange(1, 8)), {"q": 9, "iterations": 20} if call is rka else {}
    result, counts = counted(cuda, call, A, b, x0=np.ones((60, 7)), **options)
    assert not counts or max(counts.downloads + counts.uploads) < result.x.nbytes / 3
    assert_close(result.x.get(), call(A, b, x0=np.ones((60, 7)), seed=0, backend="numpy", **options).x, 1e-11)


@pytest.mark.parametrize(
    ("shape", "dtype", "damp"),
    [
        ((20, 2), "d", 0),
        ((50, 10), "d", 0.3),
        ((20, 3), "f", 0.3),
        slow((20, 3), "f", 0),
        slow((20, 2), "d", 0.3),
        slow((30, 1), "D", 0),
    ],
)
def test_a_batch_of_small_systems(cuda, shape, dtype, damp):
    rng = np.random.default_rng(0)
    A, b = normal(rng, (60, *shape), dtype), normal(rng, (60, shape[0]), dtype)
    result, counts = counted(cuda, solve, A, b, damp=damp)
    assert result.converged.all()
    if counts:
        assert len(counts.launches) <= 6 and not counts.library_calls
        assert counts.waits <= 2 and counts.bus <= 2 * result.x.nbytes
    assert_close(result.x.get(), solve(A, b, damp=damp, backend="numpy").x, 1000 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("option", "shape", "waits"), [("x0", (60, 4), 2), ("sample_weight", (60, 20), 3)])
def test_a_batch_with_a_start_or_with_weights(cuda, option, shape, waits):
    rng = np.random.default_rng(0)
    A, b, options = normal(rng, (60, 20, 4)), normal(rng, (60, 20)), {option: rng.random(shape)}
    result, counts = counted(cuda, solve, A, b, **options)
    assert result.converged.all()
    if counts:
        assert len(counts.launches) <= 6 and counts.waits <= waits and counts.bus <= 2 * result.x.nbytes
    assert_close(result.x.get(), solve(A, b, backend="numpy", **options).x, 1e-13)


def work(counts):
    return len(counts.launches) + len(counts.library_calls)


def singular_batch(systems):
    rng = np.random.default_rng(0)
    A = normal(rng, (systems, 48, 6))
    A[:, :, 5] = A[:, :, 0] + A[:, :, 1]
    return A, normal(rng, (systems, 48))


@pytest.mark.parametrize("sizes", [(3, 12), slow((150, 600))])
def test_a_singular_batch_takes_few_launches_at_any_size(pose, sizes):
    with pose(H100) as gpu:
        (first, few), (second, more) = (counted(gpu, solve, *singular_batch(systems)) for systems in sizes)
    assert first.converged.all() and second.converged.all() and {*first.rank, *second.rank} == {5}
    assert work(more) <= work(few) <= 40


def test_nor_do_the_planners_launches_grow_with_a_batch(gpu):
    """With an rcond, the singular values decide. The larger batch repeats the smaller, so it takes the same steps."""
    batches = ([np.concatenate([array] * copies) for array in singular_batch(3)] for copies in (1, 4))
    (_, few), (result, more) = (counted(gpu, solve, *batch, rcond=1e-9) for batch in batches)
    assert result.converged.all() and "qr" in result.method and work(more) == work(few)


@pytest.mark.slow
def test_many_weighted_targets_take_few_launches_and_read_each_factor_a_few_times(pose):
    rng = np.random.default_rng(0)
    A, b, weights = normal(rng, (2500, 97)), normal(rng, (2500, 300)), rng.random((2500, 300))
    with pose(H100) as gpu:
        result, counts = counted(gpu, solve, A, b, sample_weight=weights)
        assert_close(result.x.get(), solve(A, b, sample_weight=weights, backend="numpy").x, 1e-13)
    loaded = sum(each.loaded for each in counts.launches if each.name in ("rka_factor_packed", "rka_substitute"))
    assert work(counts) < 100 and loaded < 5 * 300 * 8 * (97 * 98 / 2)


@pytest.mark.parametrize(("card", "single"), [(H100, False), (RTX_4090, True)])
def test_the_gram_matrices_of_targets_are_in_single_precision_where_that_is_quicker(pose, card, single):
    rng = np.random.default_rng(0)
    A, b, weights = normal(rng, (200, 60)), normal(rng, (200, 9)), rng.random((200, 9))
    with pose(card) as gpu:
        result, counts = counted(gpu, solve, A, b, sample_weight=weights)
        assert_close(result.x.get(), solve(A, b, sample_weight=weights, backend="numpy").x, 1e-14)
    assert result.method == "weighted grams" and (4 in counts.items) == single


def test_a_large_batch_leaves_the_host_no_arrays_to_fill(gpu):
    """Beside the downloads, which are in pinned memory."""
    call, first = host_work.replayed(gpu, 100_000)
    call()
    tracemalloc.start()
    result, _ = call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 100_000
    for field in ("converged", "status", "residual_norm", "error_estimate", "rank", "alpha"):
        assert np.array_equal(getattr(result, field), np.tile(getattr(first, field), 1000))


def test_a_plain_dense_solve_takes_few_launches(pose):
    with pose(H100) as gpu:
        result, counts = counted(gpu, solve, *system(30_000, 40, condition=10, noise=0.1))
    assert result.converged and work(counts) <= 60


def test_an_h100_forms_half_of_the_gram_matrix_in_double_precision(pose):
    A, b = system(1500, 512, condition=10, noise=0.1)
    with pose(H100) as gpu:
        result, counts = counted(gpu, solve, A, b)
        assert_close(result.x.get(), np.linalg.lstsq(A, b)[0], 1e-13)
    flops = sum(np.prod(sizes) for name, sizes in counts.library_calls if name == "gemm")
    assert result.method.startswith("gram") and set(counts.items) == {8} and 0.5 < flops / (1500 * 512**2) < 0.58


def test_single_precision_saves_an_h100_nothing(pose):
    """The prices of the two Gram matrices, after a survey."""
    A, b = system(20_000, 64, condition=3, noise=0.1)
    prices = {}

    def note(offers):
        prices.update({offer.name: offer.seconds for offer in offers})

    with pose(H100) as gpu, forced(note, survey=True):
        counted(gpu, solve, A, b)
    assert prices["gram"] <= prices["single gram"]


def test_rows_that_need_no_copy_are_squared_at_once(gpu):
    A, backend = normal(np.random.default_rng(0), (1, 300_000, 16)), backends.select("cuda")
    op = backend.operator(A)
    counts = gpu.recount()
    assert_close(op.gram(None, np.ones((1, 16)), None, False, None, None).matrix.get(), A.mT @ A, 1e-14)
    assert work(counts) <= 4


def test_the_products_of_runs_are_far_fewer_than_the_rows(gpu):
    A, backend = normal(np.random.default_rng(0), (1, 150_000, 70)), backends.select("cuda")
    op = backend.operator(A)
    counts = gpu.recount()
    assert_close(op.gram(None, np.ones((1, 70)), None, False, None, None).matrix.get(), A.mT @ A, 1e-14)
    assert sum(launch.loaded for launch in counts.launches) < A.nbytes / 7


def test_the_rank_takes_one_svd(gpu):
    result, counts = counted(gpu, solve, *dense("singular"), offer="qr")
    assert result.rank == 40 and [name for name, _ in counts.library_calls].count("gesvd") == 1


def test_a_sparse_solve(cuda):
    rng = np.random.default_rng(0)
    A = grid(rng, 900)
    result, counts = counted(cuda, solve, A, normal(rng, A.shape[0]), offer="jacobi")
    assert result.converged and (not counts or counts.waits <= min(result.iterations / 8, 12))


@pytest.mark.parametrize(("singular", "waits"), [(False, 8), (True, 9)])
def test_a_short_sparse_solve(cuda, singular, waits):
    rng = np.random.default_rng(0)
    A = dummies(*rng.integers(100, size=(2, 2000))) if singular else random_sparse(rng, 2000, 200, 6)
    result, counts = counted(cuda, solve, A, normal(rng, 2000), offer="jacobi")
    assert result.converged and result.rank == 200 - singular and (not counts or counts.waits <= waits)


def test_the_dense_factor_of_a_sparse_matrix_stays_on_the_device(cuda):
    rng = np.random.default_rng(0)
    A, b = dummies(*rng.integers(50, size=(2, 2000))), normal(rng, 2000)
    result, counts = counted(cuda, solve, A, b, offer="gram")
    assert result.converged
    assert not counts or (counts.waits <= 8 + result.passes and counts.bus <= 30 * result.x.nbytes)
    assert_close(result.x.get(), least_norm(A, b)[0], 1e-12)


def test_an_iteration_fills_the_card(pose):
    from rka_gpu._inputs.group import Group
    from rka_gpu._inputs.loading import load_matrix
    from rka_gpu._kaczmarz.sampling import filling_q

    for card in (H100, RTX_4090):
        with pose(card):
            matrix = load_matrix(np.ones((2, 500)), "cuda", Group(), {})
            assert filling_q(matrix, 256, np.inf) >= 4 * 8 * card.processors  # a few rows for each warp
            assert filling_q(matrix, 256, 1000) == 1000


@pytest.mark.slow
def test_the_inner_loops_issue_few_instructions(pose):
    plain = {name: value for name, value in os.environ.items() if not name.startswith("CUPY_")}
    command = [sys.executable, "-m", "tests.tools.instructions", "500", "80", "89", "90"]
    lines = subprocess.check_output(command, cwd=Path(__file__).parents[2], env=plain, text=True).splitlines()
    of_rows, of_rays = ([line for line in lines if unit in line] for unit in ("an entry", "a sample"))
    assert len(of_rows) == 12 and len(of_rays) == 9
    for line in of_rows:
        assert 2 < float(line.split()[6]) <= 12 and line.endswith(" 0 bytes spilled"), line
    for line in of_rays:
        loops = json.loads(line[line.index("[") : line.index("]") + 1])
        assert len(loops) >= 2 and min(loops) > 15 and max(loops) <= 60 and line.endswith(" 0 in FP64"), line
