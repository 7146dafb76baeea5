"""The `cuda` back end stays within the device's memory, and orders its copies."""

import threading

import numpy as np
import pytest

from bench.planner import taking
from rka_gpu import Solver, backends, rka, solve
from rka_gpu.backends.cuda import transfer
from tests.support.problems import assert_close, normal, random_sparse, system

A, B = system(40, 4, noise=0.1)


def limit_pool(cupy, size):
    backends.select("cuda")
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    pool.set_limit(int(size))


def solve_within(cupy, shape, share, k, condition=1e3, **options):
    A, _ = system(*shape, condition=condition)
    b = normal(np.random.default_rng(k), (len(A), k))
    limit_pool(cupy, share * A.nbytes)
    result = solve(A, b, seed=0, backend="cuda", **options)
    assert result.converged.all() and result.backend == "cuda"
    assert_close(result.x, solve(A, b, seed=0, backend="numpy", **options).x, 1e-12 * condition**2)
    return result


@pytest.mark.parametrize(("share", "k"), [(1 / 0.7, 20), (0.2, 1), (0.2, 19), (2, 1)])
def test_a_host_matrix_is_solved_at_any_pool_limit(cuda, cupy, share, k):
    solve_within(cupy, (4000, 100), share, k)
    if cuda:
        read = {launch.name for launch in cuda.counts.launches} | {name for name, _ in cuda.counts.library_calls}
        assert {"rka_sweep", "gemm"} & read  # the GPU did read A


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 7, 50])
@pytest.mark.parametrize("share", [0.2, 0.5, 0.9, 1.2, 1.6, 2])
@pytest.mark.parametrize("shape", [(12_000, 120), (300, 200), (30_000, 10)])
def test_the_whole_range_of_pool_limits(cupy, shape, share, k):
    weights = np.linspace(1, 2, shape[0]) if k == 7 else None
    solve_within(cupy, shape, share, k, sample_weight=weights)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 12])
@pytest.mark.parametrize("condition", [1, 1e9])
@pytest.mark.parametrize("shape", [(9000, 60), (300, 200), (20_000, 10), (100, 20)])
def test_the_budget_covers_what_a_resident_solve_uses(cupy, shape, condition, k):
    """At the tightest limit that keeps A on the device."""
    A, _ = system(*shape)
    low, high = 1.0, 1000.0
    while high > 1.01 * low:
        middle = np.sqrt(low * high)
        limit_pool(cupy, middle * A.nbytes)
        streamed = "streamed" in solve(A, np.zeros((len(A), k)), backend="cuda", sample_weight=np.ones(len(A))).method
        low, high = (middle, high) if streamed else (low, middle)
    result = solve_within(cupy, shape, high, k, condition, sample_weight=np.linspace(1, 2, len(A)))
    assert "streamed" not in result.method


def test_a_solver_makes_room_for_more_right_hand_sides(cupy):
    A, b = system(40_000, 20, noise=0.1)
    limit_pool(cupy, 5 * A.nbytes)
    solver = Solver(A, backend="cuda")
    one, many = solver.solve(b), solver.solve(np.outer(b, np.ones(50)))
    assert "streamed" not in one.method and "streamed" in many.method
    assert_close(many.x[:, -1], one.x, 1e-13)


def test_the_draws_and_history_of_rka_fit_too(cupy):
    limit_pool(cupy, 300_000)
    result = rka(A, B, q=500, iterations=400, record_every=1, seed=0, backend="cuda")
    assert result.method == "rka"
    assert_close(result.history, rka(A, B, q=500, iterations=400, record_every=1, seed=0, backend="cpu").history, 1e-12)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
def test_a_matrix_four_times_the_device_is_streamed(cuda, cupy, kind):
    A, b = system(12_000, 100, condition=1e4, noise=0.1)
    if kind == "sparse":
        A = random_sparse(np.random.default_rng(0), 2000, 900, 200)
        b = A @ np.ones(900)
    size = A.data.nbytes + A.indices.nbytes if kind == "sparse" else A.nbytes
    calls = [lambda: rka(A, b, q=40, iterations=12, alpha=2, seed=0, record_every=5, backend="cuda")]
    calls += [lambda: solve(A, b, seed=0, backend="cuda")] * (kind == "dense")
    resident = [call() for call in calls]
    limit_pool(cupy, 0 if cuda else size // 4)
    if cuda:  # the card itself is that small
        cuda.memory, counts = size // 4, cuda.recount()
    streamed = [call() for call in calls]
    assert not cuda or (counts.peak <= size // 4 and counts.pageable < sum(counts.uploads) / 20)
    for ours, theirs in zip(streamed, resident, strict=True):
        assert ours.method.endswith(" (streamed)") and ours.status is theirs.status
        assert_close(ours.x, theirs.x, 1e-11)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("read", ["copy", "get"])
def test_pieces_arrive_whole_whether_or_not_their_reader_waits(cuda, cupy, read, seed):
    import cupyx

    if cuda:
        cuda.streams.order.seed(seed)
    length = 64 if cuda else 1 << 20 + seed  # a real copy has to last long enough to be overtaken
    pieces = [np.full(length, float(number)) for number in range(1, 9)]
    copies = [getattr(piece, read)() for piece in transfer.prefetched(cupy, cupyx, iter(pieces))]
    assert np.array_equal([cupy.asnumpy(copy) for copy in copies], pieces)


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("way", ["upload", "pieces"])
def test_several_threads_stage_a_host_matrix(cupy, monkeypatch, way, order):
    import cupyx

    class Watched(np.ndarray):
        def __getitem__(self, where):
            readers.add(threading.current_thread())
            return super().__getitem__(where)

    monkeypatch.setattr(transfer, "UPLOAD_BYTES", 5 << 20)
    monkeypatch.setattr(transfer, "_STAGING_THREADS", 3)
    A, readers = np.arange(1001 * 1300, dtype=np.int32).reshape((1, 1001, 1300), order=order), set()
    if way == "upload":
        found = transfer.resident(cupy, A.view(Watched)).get()
    else:
        (found,) = (piece.get() for piece in transfer.prefetched(cupy, cupyx, iter([A.view(Watched)])))
    helpers = readers - {threading.current_thread()}
    assert np.array_equal(found, A) and helpers and not any(thread.is_alive() for thread in helpers)


def test_an_abandoned_stream_leaves_no_copy_in_flight(cupy):
    import cupyx

    pieces = transfer.prefetched(cupy, cupyx, iter([np.ones(64)] * 4))
    next(pieces)
    pieces.close()
    reused = [cupy.zeros(64) for _ in range(2)]
    reused[0].get()
    cupy.cuda.Device().synchronize()
    assert not np.any([array.get() for array in reused])


@pytest.mark.parametrize(("offer", "order"), [("gram", "C"), ("sample", "F"), ("qr", "C")])
def test_a_host_matrix_is_uploaded_from_pinned_memory_during_the_first_pass(cuda, monkeypatch, offer, order):
    (A, b), launched, through = system(20_000, 34, noise=0.1), [], transfer.Upload.through

    def counted(upload, *stop):
        launched.extend([cuda and len(cuda.counts.launches)] * (not upload.done))
        through(upload, *stop)

    monkeypatch.setattr(transfer, "UPLOAD_BYTES", A.nbytes // 5 + 999)
    monkeypatch.setattr(transfer.Upload, "through", counted)
    with taking(offer):
        result = solve(np.asarray(A, order=order), b, seed=0, backend="cuda")
    assert result.converged and "streamed" not in result.method
    assert_close(result.x, np.linalg.lstsq(A, b)[0], 1e-13)
    if cuda:
        assert sum(cuda.counts.uploads) < 1.5 * A.nbytes and cuda.counts.pageable < A.nbytes / 100
        assert offer == "sample" or len(set(launched)) == 5  # kernels were queued between any two pieces


def test_a_solver_and_rka_upload_at_once(cuda, monkeypatch):
    A, b = system(3000, 34)
    monkeypatch.setattr(transfer, "UPLOAD_BYTES", A.nbytes // 3)
    solver = Solver(A, backend="cuda")
    assert not cuda or sum(cuda.counts.uploads) >= A.nbytes
    assert_close(solver.solve(b).x, np.linalg.lstsq(A, b)[0], 1e-13)
    options = {"q": 7, "iterations": 3, "seed": 0}
    assert_close(rka(A, b, backend="cuda", **options).x, rka(A, b, backend="numpy", **options).x, 1e-12)


def test_running_out_of_memory_gives_figures_and_advice_that_fit(gpu, cupy):
    on_device = cupy.asarray(A)
    limit_pool(cupy, 0)
    gpu.memory = gpu.used[0] + 100
    with pytest.raises(MemoryError, match=r"512 more bytes .* 100 are free; free some, pass A as a host array, or use"):
        solve(on_device, B, backend="cuda")


def test_a_pool_that_runs_out_during_a_call_is_named(cupy):
    hoard = []

    def crowd(progress):
        hoard.append(cupy.empty(1 << 20))
        limit_pool(cupy, 1)

    with pytest.raises(MemoryError, match=r"0 are free; free some, raise the limit on CuPy's pool, or use"):
        rka(A, B, callback=crowd, backend="cuda")
