"""Scans have their analytic projections and exact adjoints, and `rka` and `solve` treat them as their matrices."""

import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg

from examples.ct import phantom
from rka_gpu import Solver, backends, rka, solve
from rka_gpu.tomography import cone_beam, fan_beam, from_vectors, parallel_beam
from tests.support.problems import assert_close, distance, slow

ANGLES = np.r_[np.linspace(0, 2 * np.pi, 8, endpoint=False), 0.3, 2.0, 4.1]


def circle(source, detector):
    """ASTRA's `cone_vec` rows for `ANGLES` and those distances, as (views, 4, 3)."""
    cos, sin, zero = np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES
    back, across, up = (np.stack(xyz, axis=1) for xyz in ((sin, -cos, zero), (cos, sin, zero), (zero, zero, zero + 1)))
    return np.stack([source * back, -detector * back, across, up], axis=1)


def tumbled(source, detector):
    """The same with each view turned and shifted at random."""
    rng = np.random.default_rng(0)
    vectors = circle(source, detector) @ np.linalg.qr(rng.standard_normal((len(ANGLES), 3, 3)))[0]
    vectors[:, :2] += rng.uniform(-1, 1, (len(ANGLES), 2, 3))
    return vectors


SMALL = {
    "parallel": lambda: parallel_beam((7, 9), ANGLES, 13, center=5.7),
    "fan": lambda: fan_beam((9, 6), ANGLES, 12, 14, 6, spacing=1.3),
    "cone": lambda: cone_beam((8, 4, 5), ANGLES[5:], (7, 6), 4, 3, spacing=(4, 1.5), center=(2.5, 3)),
    "tumbled": lambda: from_vectors((4, 5, 3), tumbled(9, 2).reshape(-1, 12), (5, 6)),
    "tumbled, parallel": lambda: from_vectors((4, 5, 3), tumbled(9, 2).reshape(-1, 12), (5, 6), parallel=True),
}
KINDS = ["parallel", slow("fan"), slow("cone")]
ALL_KINDS = [*KINDS, slow("tumbled"), slow("tumbled, parallel")]


def chords(points, directions, centre, axes):
    """The lengths of those lines within an ellipse or an ellipsoid."""
    directions = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    p, d = (points - centre) / axes, directions / axes
    a, half, c = (d * d).sum(axis=-1), (p * d).sum(axis=-1), (p * p).sum(axis=-1) - 1
    return 2 * np.sqrt(np.maximum(half**2 - a * c, 0)) / a


def filled(shape, signs, centre, axes):
    """The share of each voxel that is inside. `signs` tell which way each coordinate runs along its index."""
    fine = np.meshgrid(*((np.arange(3 * size) - (3 * size - 1) / 2) / 3 for size in shape), indexing="ij", sparse=True)
    inside = sum(((sign * at - c) / a) ** 2 for at, sign, c, a in zip(fine, signs, centre, axes, strict=True)) <= 1
    return inside.reshape([part for size in shape for part in (size, 3)]).mean(axis=tuple(range(1, 2 * len(shape), 2)))


@pytest.mark.parametrize("fan", [False, True])
def test_an_ellipse_has_its_analytic_projections(fan):
    """Points are (y, x). The error halves with the pixels."""
    errors = []
    for scale in (1, 2):
        shape, count, center, centre, axes = (50 * scale, 60 * scale), 90 * scale, 41.3 * scale, (6, -9), (11, 17)
        centre, axes, cos, sin = scale * np.array(centre), scale * np.array(axes), np.cos(ANGLES), np.sin(ANGLES)
        back, across = np.stack([-cos, sin], axis=1)[:, None], np.stack([sin, cos], axis=1)[:, None]
        points = 1.25 * (np.arange(count) - center)[:, None] * across - 30 * scale * fan * back
        options = {"center": center, "spacing": 1.25}
        if fan:
            A, directions = (
                fan_beam(shape, ANGLES, count, 80 * scale, 30 * scale, **options),
                points - 80 * scale * back,
            )
        else:
            A, directions = parallel_beam(shape, ANGLES, count, **options), back
        errors.append(
            distance(A @ filled(shape, (-1, 1), centre, axes).ravel(), chords(points, directions, centre, axes).ravel())
        )
    assert errors[0] < 0.03 and errors[1] < 0.65 * errors[0]


@pytest.mark.slow
def test_an_ellipsoid_has_its_analytic_projections():
    """Points are (z, y, x)."""
    shape, centre, axes, cos, sin = (
        (40, 44, 48),
        np.array([4, -5, 6]),
        np.array([10, 14, 12]),
        np.cos(ANGLES),
        np.sin(ANGLES),
    )
    back, across = (np.stack([0 * cos, *pair], axis=1)[:, None, None] for pair in ((-cos, sin), (sin, cos)))
    points = (
        1.5 * (np.arange(60) - 27)[:, None] * across + 2 * (np.arange(40) - 19.5)[:, None, None] * [1, 0, 0] - 35 * back
    )
    A = cone_beam(shape, ANGLES, (40, 60), 70, 35, spacing=(2, 1.5), center=27)
    exact = chords(points, points - 70 * back, centre, axes)
    assert (
        A.sinogram_shape == exact.shape
        and distance(A @ filled(shape, (1, 1, 1), centre, axes).ravel(), exact.ravel()) < 0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize("parallel", [False, True])
def test_views_from_any_side_have_their_analytic_projections(parallel):
    vectors, shape, centre, axes = tumbled(70, 20), (40, 44, 48), np.array([4, -5, 6]), np.array([10, 14, 12])
    source, middle, across, down = vectors[:, :, None, None, ::-1].swapaxes(0, 1)
    points = middle + (np.arange(60) - 29.5)[:, None] * across + (np.arange(50) - 24.5)[:, None, None] * down
    exact = chords(points, source if parallel else points - source, centre, axes)
    A = from_vectors(shape, vectors.reshape(-1, 12), (50, 60), parallel=parallel)
    assert distance(A @ filled(shape, (1, 1, 1), centre, axes).ravel(), exact.ravel()) < 0.04


def test_vectors_can_state_the_usual_scans():
    flat, solid = circle(14, 6)[:, :3, :2].reshape(-1, 6), circle(14, 6).reshape(-1, 12)
    for general, usual in (
        (from_vectors((7, 9), flat, 13, parallel=True), parallel_beam((7, 9), ANGLES, 13)),
        (from_vectors((7, 9), flat, 13), fan_beam((7, 9), ANGLES, 13, 14, 6)),
        (from_vectors((3, 7, 9), solid, (4, 13)), cone_beam((3, 7, 9), ANGLES, (4, 13), 14, 6)),
    ):
        x = np.random.default_rng(0).random(usual.shape[1])
        assert general.sinogram_shape == usual.sinogram_shape
        assert_close(general @ x, usual @ x, 1e-13)


def test_the_first_views_are_the_sums_of_columns_and_of_rows():
    image = np.random.default_rng(0).random((5, 5))
    A = parallel_beam(5, [0, np.pi / 2], 5)
    assert isinstance(A, scipy.sparse.linalg.LinearOperator) and A.image_shape == (5, 5)
    assert_close(A @ image.ravel(), np.r_[image.sum(axis=0), image.sum(axis=1)[::-1]], 1e-15)


@pytest.mark.parametrize("kind", ALL_KINDS)
def test_the_adjoint_is_exact(kind):
    A, rng = SMALL[kind](), np.random.default_rng(0)
    x, y = rng.standard_normal(A.shape[1]), rng.standard_normal(A.shape[0])
    assert y @ A.matvec(x) == pytest.approx(x @ A.rmatvec(y), rel=1e-12)
    assert_close((A.T @ A) @ x, A.H @ (A.T.T @ x), 1e-15)
    assert_close(y @ A, A.T @ y, 1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ALL_KINDS)
def test_cupy_arrays_stay_on_the_device(cupy, kind):
    A, rng = SMALL[kind](), np.random.default_rng(0)
    for operator in (A, A.T):
        x = rng.standard_normal((operator.shape[1], 2)) @ [1, 1j]
        found = operator @ cupy.asarray(x)
        assert isinstance(found, cupy.ndarray)
        assert_close(found.get(), operator @ x.real + 1j * (operator @ x.imag), 1e-13)


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("k", [1, 3])
def test_the_adjoint_is_exact_in_single_precision(compiled, kind, k):
    A, backend, rng = SMALL[kind](), backends.select(compiled), np.random.default_rng(0)
    x, y = (rng.standard_normal((k, size), np.float32) for size in A.shape[::-1])
    tracer = backend.tracer(A.rays)
    forward, backward = backend.fetch(tracer.forward(backend.put(x)), tracer.backward(backend.put(y)))
    assert forward.dtype == backward.dtype == np.float32
    assert abs(np.vdot(y, forward) - np.vdot(x, backward)) < 1e-6 * np.linalg.norm(y) * np.linalg.norm(forward)
    assert_close(forward, (A @ x.T).T, 1e-5)


def test_single_precision_keeps_the_rays_at_a_high_magnification(compiled):
    A, backend = fan_beam(9, ANGLES + 0.1, 12, 40, 4e6, spacing=1e5), backends.select(compiled)
    x = np.random.default_rng(0).random((1, 81), np.float32)
    assert_close(backend.get(backend.tracer(A.rays).forward(backend.put(x)))[0], A @ x[0], 1e-5)


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (1, 4, 5), (3, 1, 1)])
def test_an_image_may_be_one_voxel_thick(cupy, shape):
    A = parallel_beam(shape, ANGLES, 7) if len(shape) == 2 else cone_beam(shape, ANGLES, 5, 9, 3, spacing=0.7)
    for operator in (A, A.T):
        x = np.random.default_rng(0).random(operator.shape[1])
        assert_close((operator @ cupy.asarray(x)).get(), operator @ x, 1e-13)


def test_a_robust_fit_takes_a_scan(native):
    A = parallel_beam(5, np.linspace(0, np.pi, 20, endpoint=False), 7)
    x = np.random.default_rng(0).random(25)
    b = A @ x + 50.0 * (np.arange(A.shape[0]) % 23 == 10)
    assert_close(solve(A, b, loss="l1", backend=native).x, x, 1e-7)


def stored(A):
    return scipy.sparse.csr_array(np.column_stack([A @ column for column in np.eye(A.shape[1])]))


@pytest.mark.parametrize("kind", ALL_KINDS)
@pytest.mark.parametrize("options", [{}, {"momentum": True, "bounds": (0, 0.9)}, {"quantile": 0.8, "momentum": 0.3}])
def test_rka_takes_the_steps_that_it_would_on_the_matrix(backend, kind, options):
    A = SMALL[kind]()
    b = A @ np.random.default_rng(0).random(A.shape[1])
    options = options | {"q": 30, "iterations": 20, "average_from": 9, "seed": 0}
    assert_close(rka(A, b, backend=backend, **options).x, rka(stored(A), b, backend="numpy", **options).x, 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_solve_keeps_its_promise(native, kind):
    A, rng = SMALL[kind](), np.random.default_rng(0)
    M, (m, n) = stored(A).toarray(), A.shape
    b = M @ rng.standard_normal(n) + 0.1 * rng.standard_normal(m)
    damped, padded = np.vstack([M, 0.3 * np.eye(n)]), np.pad(b, (0, n))
    for options, x in (
        ({}, np.linalg.lstsq(M, b)[0]),
        ({"damp": 0.3}, np.linalg.lstsq(damped, padded)[0]),
        ({"damp": 0.3, "bounds": (0, None)}, scipy.optimize.nnls(damped, padded)[0]),
    ):
        result = solve(A, b, backend=native, **options)
        assert result.converged and distance(result.x, x) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_solve_needs_no_matrix_for_a_larger_scan(bounds):
    A = parallel_beam(128, np.linspace(0, np.pi, 90, endpoint=False), 128)
    b = A @ phantom(128).ravel() + np.random.default_rng(0).standard_normal(A.shape[0])
    solve(A, b, damp=100, bounds=bounds, tol=0.1, backend="cpu")  # compile
    tracemalloc.start()
    result = solve(A, b, damp=10, bounds=bounds, tol=1e-9, backend="cpu")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    gradient = A.T @ (b - A @ result.x) - 100 * result.x
    free = (result.x > 0) | (gradient > 0) if bounds else slice(None)
    assert result.converged and np.linalg.norm(gradient[free]) < 1e-8 * np.linalg.norm(A.T @ b) and peak < 20e6


def test_a_stored_scan_opens():
    A = SMALL["cone"]()
    old = pickle.loads((Path(__file__).parents[1] / "stored/projector-1.pickle").read_bytes())
    for other in (old, pickle.loads(pickle.dumps(A))):
        assert other.sinogram_shape == A.sinogram_shape
        assert_close(
            rka(other, np.ones(A.shape[0]), iterations=3, seed=0, backend="numpy").x,
            rka(A, np.ones(A.shape[0]), iterations=3, seed=0, backend="numpy").x,
            1e-12,
        )
    solver = Solver(A, damp=1, backend="numpy")
    assert_close(
        pickle.loads(pickle.dumps(solver)).solve(np.ones(A.shape[0])).x, solver.solve(np.ones(A.shape[0])).x, 1e-12
    )


SCAN = parallel_beam(4, [0, 1, 2], 5)


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: parallel_beam(8, np.arange(180), 8), ValueError, "angles span 179, so they look like degrees"),
        (lambda: parallel_beam(8, [0, np.nan], 8), ValueError, r"angles\[1\] is nan"),
        (lambda: parallel_beam(8, 180, 8), ValueError, r"angles must have shape \(views,\)"),
        (lambda: parallel_beam((8, 8, 8), [0], 8), ValueError, r"shape must be one number or \(rows, columns\)"),
        (lambda: parallel_beam((8, 0), [0], 8), ValueError, "shape must be at least 1"),
        (lambda: parallel_beam(8, [0], 8.5), TypeError, "detectors must be an integer"),
        (lambda: parallel_beam(8, [0], 8, center=np.inf), ValueError, "center"),
        (lambda: fan_beam(8, [0], 8, 3, 9), ValueError, "source_distance .* inside the object"),
        (lambda: cone_beam(8, [0], 8, 30, -1), ValueError, "detector_distance must be zero or positive"),
        (lambda: from_vectors(8, np.ones((3, 9)), 8), ValueError, r"vectors must have shape \(views, 6\)"),
        (lambda: from_vectors(8, [[0, 1, 0, 0, 1, 0]], 8), ValueError, r"vectors\[0\] .* inside .*parallel=True"),
        (lambda: from_vectors(8, [[0, 9, 0, 0, 0, 1]], 8), ValueError, r"vectors\[0\] .* along the detector"),
        (lambda: rka(SCAN, np.ones((3, 5))), ValueError, "ravel it"),
        (lambda: SCAN @ np.ones((4, 4)), ValueError, "ravel it"),
    ],
)
def test_refusals(call, kind, words):
    with pytest.raises(kind, match=words):
        call()
