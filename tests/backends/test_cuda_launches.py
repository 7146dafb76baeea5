"""No launch lasts over half a second by the card's own rates, since a display's driver would end it after two.

The cards here are so slow that small problems need several launches. The stand-in counts what each launch does.
"""

from collections import Counter

import numpy as np
import pytest

from rka_gpu import backends, rka, solve, tomography
from rka_gpu._verify import ragged_sparse, small_scans
from tests.standin import RTX_4090
from tests.support.primitives import compare
from tests.support.problems import assert_close, normal, random_sparse, slow, system

CARDS = {
    "slow in double precision": {"clock_khz": 500, "single_to_double": 64},
    "slow memory": {"memory_khz": 100},
}


def seconds(gpu):
    """The longest time of each of our kernels and of a matrix product, at the peak rates of the card."""
    card, longest = gpu.card, Counter()
    bandwidth = 2e3 * card.memory_khz * card.bus_bits / 8
    on_one_sm = 128e3 * card.clock_khz / card.single_to_double
    on_all = on_one_sm * card.processors
    for launch in (launch for launch in gpu.counts.launches if launch.name.startswith("rka_")):
        times = launch.doubles / on_all, launch.most_doubles / on_one_sm, launch.loaded / bandwidth
        longest[launch.name] = max(longest[launch.name], *times)
    for name, sizes in gpu.counts.library_calls:
        longest[name] = max(longest[name], np.prod(sizes) / on_all * (name == "gemm"))
    return longest


def assert_short_launches(gpu):
    assert {name: time for name, time in seconds(gpu).items() if time > 0.5} == {}


@pytest.fixture(params=CARDS)
def gpu(request, pose):
    with pose(**CARDS[request.param]) as machine:
        backends.select("cuda")
        machine.recount()
        yield machine


@pytest.mark.parametrize(
    ("shape", "dtype", "k", "q"),
    [
        ((1, 9000, 3), float, 1, 900),
        ((1, 3000, 30), float, 3, 300),
        ((1, 700, 200), float, 12, 40),
        ((40, 60, 8), float, 2, 30),
        slow((1, 2000, 30), np.complex64, 2, 300),
        slow((1, 600, 500), np.float32, 1, 100),
    ],
)
def test_dense_primitives_in_several_launches(gpu, shape, dtype, k, q):
    compare("cuda", normal(np.random.default_rng(0), shape, dtype), shape[0], k, q)
    assert_short_launches(gpu)


@pytest.mark.parametrize(("m", "k"), [(300, 1), (5000, 5)])
def test_sparse_primitives_in_several_launches(gpu, m, k):
    compare("cuda", ragged_sparse(np.random.default_rng(0), m, 60, float, np.int32), 1, k, 300)
    assert_short_launches(gpu)


@pytest.mark.parametrize("kind", ["flat", slow("cone")])
def test_ray_primitives_in_several_launches(gpu, kind):
    compare("cuda", small_scans()[kind], 1, 2, 400)
    assert_short_launches(gpu)


def test_an_image_beyond_the_kernels_indices_is_refused(gpu):
    with pytest.raises(ValueError, match="too large for a GPU"):
        backends.select("cuda").tracer(tomography.cone_beam((2, 70_000, 70_000), [0], 3, 1e5, 0).rays)


def test_products_with_a_scan(gpu, cupy):
    A = tomography.parallel_beam(32, np.linspace(0, 3, 40), 48)
    x = np.random.default_rng(0).random(A.shape[1])
    stored = A.rays[:]
    assert_close((A @ cupy.asarray(x)).get(), stored @ x, 1e-13)
    assert_close((A.T @ cupy.asarray(stored @ x)).get(), stored.T @ (stored @ x), 1e-13)
    assert_short_launches(gpu)
    assert sum(launch.name == "rka_project" for launch in gpu.counts.launches) > 2


@pytest.mark.filterwarnings("ignore::rka_gpu.ConvergenceWarning")
def test_a_reconstruction(gpu):
    A = tomography.parallel_beam(12, np.linspace(0, 3, 9), 18)
    sinogram = (A @ np.tri(12).ravel()).reshape(9, 18)
    options = {"regularization": 0.1, "max_passes": 6, "seed": 0}
    ours, reference = (tomography.reconstruct(A, sinogram, backend=name, **options) for name in ("cuda", "numpy"))
    assert_close(ours, reference, 1e-10)
    assert_short_launches(gpu)


@pytest.mark.parametrize("q", [8, 300, 9000])
def test_rka_with_any_q(gpu, q):
    A, b = system(500, 20, noise=0.1)
    options = {"q": q, "iterations": 18_000 // q, "momentum": 0.5, "average_from": 1, "record_every": 2, "seed": 0}
    ours, reference = (rka(A, b, backend=name, **options) for name in ("cuda", "numpy"))
    assert_close(ours.x, reference.x, 1e-12)
    assert_close(ours.history, reference.history, 1e-12)
    assert_short_launches(gpu)


@pytest.mark.parametrize("kind", ["sparse", "batch", "singular batch", "bounds", "weighted targets", "huber"])
def test_whole_solves(gpu, kind):
    rng, options = np.random.default_rng(0), {}
    A, b = normal(rng, (60, 12)), normal(rng, (60, 300))
    if kind == "sparse":
        A, b = random_sparse(rng, 1500, 300, 4), normal(rng, 1500)
    elif kind.endswith("batch"):
        A, b = normal(rng, (300, 20, 4)), normal(rng, (300, 20))
        A[:, :, 3] = A[:, :, 0] if kind == "singular batch" else A[:, :, 3]
    elif kind == "bounds":
        b, options = b[:, :20], {"bounds": (0, None)}
    else:
        options = {"sample_weight": rng.uniform(0.5, 1, b.shape)} | {"loss": "huber" if kind == "huber" else "linear"}
    ours, reference = (solve(A, b, seed=0, backend=name, **options) for name in ("cuda", "numpy"))
    assert np.all(ours.converged)
    assert_close(ours.x, reference.x, 1e-8)
    assert_short_launches(gpu)


def test_a_real_card_takes_a_problem_of_the_usual_size_in_one_launch(pose):
    with pose(RTX_4090) as gpu:
        backend = backends.select("cuda")
        op, x = backend.operator(normal(np.random.default_rng(0), (1, 20_000, 50))), backend.put(np.ones((1, 1, 50)))
        counts = gpu.recount()
        backend.get(op.sweep(x, None, None).gradient)
    assert [launch.name for launch in counts.launches].count("rka_sweep") == 1
