"""Every back end draws the same rows from one seed, and gives the reference's numbers to rounding."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse

from rka_gpu import backends, rka, solve
from rka_gpu._inputs.group import Group
from rka_gpu._inputs.loading import load_matrix
from rka_gpu._kaczmarz import iteration
from rka_gpu._verify import agrees, mismatches, ragged_sparse, small_scans
from rka_gpu.backends import cpu
from rka_gpu.backends.base import Access, Keep, Reduction
from rka_gpu.backends.cuda.offload import OffloadedOperator
from rka_gpu.backends.interface import Step
from rka_gpu.backends.streamed import StreamedOperator
from tests.support.primitives import LAUNCH_SHAPES, compare
from tests.support.problems import assert_close, normal, slow, system

#: Each dtype and layout compiles its own kernels, so the rarer combinations wait for the slow tests.
MOSTLY_DOUBLE = [np.float64, *map(slow, (np.float32, np.complex64, np.complex128))]


@pytest.mark.parametrize("q", [1, 7, 33, 70])
@pytest.mark.parametrize("n", [1, 31, 33, 5000])
def test_rka_on_awkward_shapes(compiled, n, q):
    A, b = system(43, n, noise=0.1)
    options = {"q": q, "iterations": 5, "seed": 3, "record_every": 1}
    ours, reference = rka(A, b, backend=compiled, **options), rka(A, b, backend="numpy", **options)
    assert ours.backend == compiled
    assert_close(ours.history, reference.history, 1e-11)


@pytest.mark.parametrize(("systems", "k"), [(1, 1), (1, 5), (3, 1), (2, 2)])
@pytest.mark.parametrize("dtype", MOSTLY_DOUBLE)
def test_dense_primitives(compiled, dtype, systems, k):
    rng = np.random.default_rng(0)
    compare(compiled, normal(rng, (systems, 97, 20 if k == 1 else 43), dtype), systems, k, q=33)


@pytest.mark.parametrize(("shape", "k"), [((1, 300, 13), 9), ((2, 140, 27), 50), ((1, 30, 5), 900)])
@pytest.mark.parametrize("dtype", MOSTLY_DOUBLE)
def test_many_right_hand_sides(compiled, dtype, shape, k):
    A = normal(np.random.default_rng(0), shape, dtype)
    compare(compiled, A, len(A), k, q=3)


@pytest.mark.parametrize("n", [1, 7, 24, 25, 49, 130])
def test_gram_matrices_of_many_rows(n):
    """Long enough for compensated sums, and on both sides of the width of a strip."""
    compare("cpu", normal(np.random.default_rng(n), (1, 9001, n)))


@pytest.mark.parametrize("order", ["C", slow("F")])
def test_gram_matrices_of_dummy_variables(order):
    """Most blocks have few nonzero entries in every row. One has a full row, and one a full first row."""
    rng = np.random.default_rng(0)
    A = normal(rng, (5000, 150)) * (rng.random((5000, 150)) < 0.01)
    A[[700, 0]] = normal(rng, (2, 150))
    compare("cpu", np.asarray(A, order=order)[None])


@pytest.mark.parametrize(
    ("dtype", "systems", "k"), [("d", 1, 1), ("d", 2, 5), ("d", 1, 11), slow("f", 1, 1), slow("D", 1, 2)]
)
def test_column_order_is_read_in_place(dtype, systems, k):
    A = normal(np.random.default_rng(0), (systems, 45, 3003), dtype)[:, :, 2:].swapaxes(1, 2)
    assert np.shares_memory(backends.select("cpu").operator(A, Access.ONE_CALL).A, A)
    compare("cpu", A, systems, k)


def test_column_order_on_the_device(cupy):
    A = np.asfortranarray(normal(np.random.default_rng(0), (3000, 12)))[None]
    on_device = cupy.asarray(A[0])[None]
    op = backends.select("cuda").operator(on_device, Access.ONE_CALL)
    assert op.A is on_device and not op.streamed
    op.piece_bytes = A.nbytes // 2
    compare("cuda", A, wrap=lambda on, A: op)


def test_sums_over_many_rows_are_compensated(cuda):
    """Huge terms that cancel, in parts of their own, must not swallow the small ones between them."""
    backend, b = backends.select("cuda"), np.zeros((1, 40_960, 1))
    b[0, 0], b[0, 1000:-1000:1000], b[0, -1] = 2.0**70, 1, -(2.0**70)
    x = backend.put(np.zeros((1, 1, 1)))
    sweep = backend.operator(np.ones_like(b)).sweep(x, backend.put(b), None)
    assert backend.get(sweep.gradient).item() == 39


@pytest.mark.parametrize("dtype", [float, complex])
def test_norms_of_many_long_columns(dtype):
    rng = np.random.default_rng(0)
    b, weights = normal(rng, (1, 600_000, 3), dtype), rng.random((1, 600_000))
    with cpu.team.limited_to(2):
        found = backends.select("cpu").reduce(b, Reduction.SQUARES, weights)
    assert_close(found, weights @ abs(b[0]) ** 2, 1e-12)


@pytest.mark.parametrize(("scan", "k"), [("flat", 1), slow("flat", 5), slow("cone", 1), slow("cone", 2)])
def test_ray_primitives(compiled, scan, k):
    compare(compiled, small_scans()[scan], 1, k, q=400)


def test_bounds_do_not_hide_a_nan(backend):
    ones = np.ones((1, 1, 2))
    A, step = load_matrix(ones, backend, Group(), {}), Step(None, None, np.ones((1, 1)), np.ones((1, 1)), np.zeros(1))
    x, draws = A.space.put(ones * np.nan), A.space.put(np.zeros((1, 1, 1), np.int64))
    x = iteration.run(A, x, draws, replace(step, bounds=np.stack([-ones, ones])), Keep(9)).x
    assert np.isnan(A.space.get(x)).all()


@pytest.mark.parametrize("dtype", MOSTLY_DOUBLE)
def test_padded_reversed_and_shared_rows(compiled, dtype):
    padded = normal(np.random.default_rng(1), (1, 60, 19), dtype)
    compare(compiled, padded[:, ::-1, 1:17], systems=3)


@pytest.mark.parametrize("dtype", MOSTLY_DOUBLE)
def test_views_of_device_arrays_are_read_in_place(cupy, dtype):
    """Only the start, the rows or the systems are off a 16-byte boundary, each in turn."""
    flat = normal(np.random.default_rng(1), 3000, dtype)
    on_device = cupy.asarray(flat)
    for start, row_stride, system_stride in ((1, 16, 640), (0, 17, 680), (0, 16, 641), (640, -16, 644)):
        strides = [step * flat.itemsize for step in (system_stride, row_stride, 1)]
        A = np.lib.stride_tricks.as_strided(flat[start:], (3, 40, 16), strides)
        view = cupy.ndarray(A.shape, dtype, on_device[start:].data, strides)
        op = backends.select("cuda").operator(view)
        assert op.A is view
        compare("cuda", A, systems=3, wrap=lambda on, A, op=op: op)


@pytest.mark.parametrize(
    ("n", "k", "index"), [(37, 1, np.int32), (37, 5, np.int32), slow(37, 5, np.int64), (4000, 1, np.int32)]
)
@pytest.mark.parametrize("dtype", MOSTLY_DOUBLE)
def test_sparse_primitives(compiled, dtype, n, k, index):
    compare(compiled, ragged_sparse(np.random.default_rng(2), 50, n, dtype, index), k=k, q=70)


@pytest.mark.parametrize("shape", LAUNCH_SHAPES)
def test_each_launch_shape(request, cuda, shape):
    card, (m, n), systems, k, q = LAUNCH_SHAPES[shape]
    with request.getfixturevalue("pose")(**card) if cuda else nullcontext():
        if not cuda:  # a real card is asked for less than it could do
            backend = backends.select("cuda")
            backend.cooperative &= card.get("cooperative", True)
            backend.shared_limit = card.get("shared_per_block", backend.shared_limit)
        compare("cuda", normal(np.random.default_rng(3), (systems, m, n)), systems, k, q)


@pytest.mark.parametrize("shape", [(3, 70, 5), (2, 4, 40), (2, 33, 33), (40, 1, 1)])
@pytest.mark.parametrize("dtype", [np.float64, slow(np.complex128)])
def test_the_qr_factors_of_a_batch(cuda, dtype, shape):
    """With a zero column, and one whose squares underflow."""
    M, backend = normal(np.random.default_rng(0), shape, dtype), backends.select("cuda")
    M[0, :, 0], sizes = 0, np.where(np.arange(shape[2]) == 1, 1e-200, 1)
    Q, R = (factor.get() for factor in backend.householder(backend.put(M * sizes), with_basis=True))
    assert_close(Q @ (R / sizes), M, 1e-14)
    assert_close(Q.conj().mT @ Q, np.tile(np.eye(min(shape[1:])), (len(M), 1, 1)), 1e-14)
    assert not np.tril(R, -1).any()


@pytest.mark.parametrize(("rows", "dtype"), [(slice(None), "d"), (slice(1, None, 2), "d"), slow(slice(None), "D")])
def test_a_gram_matrix_in_panels_and_in_blocks(cupy, monkeypatch, rows, dtype):
    """Of a view whose rows are padded, with room for the products of two runs at a time."""
    A, backend = normal(np.random.default_rng(0), (1, 1501, 150), dtype), backends.select("cuda")
    monkeypatch.setattr(backend, "spare_bytes", lambda: 24 * 150**2 * A.itemsize)
    op, A = backend.operator(cupy.asarray(A)[:, rows, 1:-2]), A[:, rows, 1:-2]
    assert_close(op.gram(None, np.ones((1, 147)), None, False, None, None).matrix.get(), A.conj().mT @ A, 1e-14)


@pytest.mark.parametrize("threads", [1, 2, 5])
@pytest.mark.parametrize("kind", ["dense", "batch", "sparse"])
def test_each_thread_count(monkeypatch, threads, kind):
    for limit, value in (("buffers.WAKE_WORK", 100), ("operator.PHASE_WORK", 100), ("launch.CALL_WORK", 3000)):
        monkeypatch.setattr(f"rka_gpu.backends.cpu.{limit}", value)
    rng, systems = np.random.default_rng(4), 3 if kind == "batch" else 1
    A = ragged_sparse(rng, 597, 23, float, np.int32) if kind == "sparse" else normal(rng, (systems, 597, 23))
    with cpu.team.limited_to(threads):
        compare("cpu", A, systems, k=1, q=203)
        compare("cpu", A, systems, k=2, q=101)
        compare("cpu", A, systems, k=31, q=5)


@pytest.mark.parametrize("q", [5, 40])
@pytest.mark.parametrize("kind", ["dense", "batch", "sparse"])
def test_streamed_primitives(backend, kind, q):
    rng, systems = np.random.default_rng(5), 2 if kind == "batch" else 1
    A = ragged_sparse(rng, 60, 12, float, np.int32) if kind == "sparse" else normal(rng, (systems, 60, 12))
    compare(backend, A, systems, 2, q, wrap=lambda on, A: StreamedOperator(on, A, 1200 * systems))


@pytest.mark.parametrize("room", [200_000, 12_000])
@pytest.mark.parametrize("kind", ["dense", "batch", "sparse"])
def test_offloaded_primitives(cuda, cupy, kind, room):
    """With little room, some primitives no longer fit on the device, and run on the host."""
    rng, systems = np.random.default_rng(5), 2 if kind == "batch" else 1
    A = ragged_sparse(rng, 400, 12, float, np.int32) if kind == "sparse" else normal(rng, (systems, 400, 12))
    offloaded = OffloadedOperator(backends.select("cuda"), A)
    cupy.get_default_memory_pool().free_all_blocks()
    cupy.get_default_memory_pool().set_limit(room)
    counts = cuda and cuda.recount()
    assert not mismatches(offloaded.backend, A, systems, 2, 5, lambda on, A: offloaded)
    if counts and room > 100_000:
        assert {"rka_sweep", "rka_iterate", "rka_sketch"} <= {launch.name for launch in counts.launches}


@pytest.mark.parametrize("kind", ["single", "columns", "batch", "sparse"])
@pytest.mark.parametrize("dtype", MOSTLY_DOUBLE)
def test_public_calls(compiled, dtype, kind):
    rng = np.random.default_rng(6)
    A = normal(rng, (3, 40, 5) if kind == "batch" else (40, 5), dtype)
    b = normal(rng, (40, 3) if kind == "columns" else A.shape[:-1], dtype)
    A = scipy.sparse.csr_array(A) if kind == "sparse" else A
    for call, options in ((rka, {"q": 7, "iterations": 9}), (solve, {})):
        ours, reference = (call(A, b, seed=1, backend=name, **options) for name in (compiled, "numpy"))
        assert ours.x.dtype == dtype
        assert_close(ours.x, reference.x, 1000 * np.finfo(dtype).eps)
        assert np.all(ours.status == reference.status)


def test_nan_fails_the_comparison():
    assert not agrees(np.array([1.0, np.nan]), np.array([1.0, np.nan]))
    with pytest.raises(AssertionError):
        assert_close(np.array([1.0, np.nan]), np.array([1.0, np.nan]), 1.0)


def test_the_active_set_kernel_goes_on_where_it_stopped(compiled, monkeypatch):
    rng = np.random.default_rng(0)
    A, b, options = rng.random((6, 10)), rng.random((6, 3)), {"damp": 1e-9, "bounds": (0, None), "backend": compiled}
    whole = solve(A, b, **options)
    monkeypatch.setattr("rka_gpu.backends.cpu.active_set._CALL_ENTRIES", 0)
    monkeypatch.setattr("rka_gpu.backends.cuda.active_set._LAUNCH_ENTRIES", 0)
    assert whole.converged.all() and np.array_equal(solve(A, b, **options).x, whole.x)
