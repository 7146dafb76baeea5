"""`reconstruct` gives a good image, chooses its strength and grid well, and warns of data that it cannot explain."""

import os
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse

from examples.ct import filtered_back_projection, measured, phantom
from rka_gpu import ConvergenceWarning, rka
from rka_gpu.tomography import cone_beam, fan_beam, parallel_beam, reconstruct
from tests.support.problems import assert_close, distance, slow


def half_turn(views):
    return np.linspace(0, np.pi, views, endpoint=False)


def disc(size, radius, shift=0):
    x = np.arange(size) - (size - 1) / 2
    return 1.0 * (np.hypot(x - shift, x[:, None]) < radius)


def scanned(A, image, noise):
    b = (A @ image.ravel()).reshape(A.sinogram_shape)
    return b + noise * b.std() * np.random.default_rng(0).standard_normal(b.shape)


@pytest.mark.parametrize("kind", ["parallel", slow("fan"), slow("cone")])
def test_total_variation_beats_stopping_early_which_beats_a_full_fit(kind, capsys):
    angles, image = np.linspace(0, 2 * np.pi, 75, endpoint=False), phantom(48)
    if kind == "cone":
        A = cone_beam((12, 48, 48), angles, (14, 64), 150, 50, spacing=1.33)
        image = image * np.hanning(12)[:, None, None]
    else:
        A = parallel_beam(48, angles, 64) if kind == "parallel" else fan_beam(48, angles, 80, 60, 30, spacing=1.5)
    sinogram = scanned(A, image, 0.1)
    before = sinogram.copy()
    found, stop = reconstruct(A, sinogram, progress=True, full_output=True, backend="cpu")
    early, early_stop = reconstruct(A, sinogram, regularization=0, full_output=True, backend="cpu")
    fitted = rka(A, sinogram.ravel(), momentum=True, bounds=(0, None), q=2000, iterations=400, average_from=300, seed=0)
    assert found.shape == image.shape and found.min() >= 0 and np.array_equal(sinogram, before)
    assert distance(found, image) < 0.8 * distance(early, image)
    assert distance(early, image) < min(0.3, distance(fitted.x, image.ravel()))
    assert "stopped falling" in stop.reason and stop.reason in capsys.readouterr().err
    assert stop.passes < 60 and 0.03 < stop.held_out_residual < 0.12
    assert stop.regularization > 0 and early_stop.regularization == 0


def minimiser(A, b, weights, regularization):
    """That of the manual's objective with x ≥ 0, by Chambolle and Pock's method on the stored matrix."""
    shape, n, M = A.image_shape, A.shape[1], scipy.sparse.diags_array(np.sqrt(weights)) @ A.rays[:]
    b, lengths = np.sqrt(weights) * b * (M.sum(axis=1) > 0), M.sum(axis=1)
    strength = 1e-5 * regularization * max(shape) / n * np.linalg.norm(b) * np.linalg.norm(lengths)
    identity = np.eye(n).reshape(*shape, n)
    differences = [np.diff(identity, axis=axis, append=identity.take([-1], axis)) for axis in range(len(shape))]
    D = scipy.sparse.csr_array(np.concatenate(differences).reshape(-1, n))
    steps, dual_steps = 1 / (M.sum(axis=0) + 2 * len(shape)), 1 / np.maximum(lengths, 1e-9)
    x, ahead, r, p = np.zeros(n), np.zeros(n), np.zeros(len(b)), np.zeros((len(shape), n))
    for _ in range(6000):
        r = (r + dual_steps * (M @ ahead - b)) / (1 + dual_steps)
        p += (D @ ahead).reshape(p.shape) / 2
        p /= np.maximum(np.linalg.norm(p, axis=0) / strength, 1)
        new = np.maximum(x - steps * (M.T @ r + D.T @ p.ravel()), 0)
        x, ahead = new, 2 * new - x
    return x.reshape(shape)


@pytest.mark.parametrize(("volume", "regularization"), [(False, 3), (False, 100), slow(True, 30)])
def test_a_given_strength_minimises_the_objective_of_the_manual(volume, regularization):
    A, image = parallel_beam(20, half_turn(24), 30), np.pad(phantom(16), 2)
    if volume:
        A = cone_beam((6, 20, 20), 2 * half_turn(17), (8, 30), 60, 10)
        image = image * np.hanning(6)[:, None, None]
    b, weights = scanned(A, image, 0.05).ravel(), np.random.default_rng(1).uniform(0.3, 3, A.shape[0])
    options = {"regularization": regularization, "sample_weight": weights, "bounds": (0, None), "backend": "cpu"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a strong one leaves the data unexplained
        found, stop = reconstruct(A, b, full_output=True, **options)
    assert stop.regularization == pytest.approx(regularization)
    assert distance(found, minimiser(A, b, weights, regularization)) < 0.02


def test_a_strength_means_the_same_at_any_size_and_scale():
    """It takes the same contrast from a small disc in a large one."""
    contrasts = []
    for size, views, scale in ((48, 40, 1), (96, 40, 1e-30), (48, 160, 1e30)):
        A, small = parallel_beam(size, half_turn(views), size), disc(size, size / 16, size / 8)
        found = reconstruct(
            A, scanned(A, scale * (disc(size, 0.4 * size) + small), 0), regularization=30, backend="cpu"
        )
        contrasts.append(found[small > 0].mean() / scale - 1)
    assert max(contrasts) < 0.95 and np.ptp(contrasts) < 0.03


def test_the_chosen_strength_gives_the_image_again_and_no_trace_of_the_held_out_rays():
    angles = half_turn(24)
    A, (sinogram, image) = parallel_beam(64, angles, 64), measured(phantom(128), angles, 1e4)
    found, stop = reconstruct(A, sinogram, full_output=True, backend="cpu")
    one, other = (reconstruct(A, sinogram, regularization=stop.regularization, seed=s, backend="cpu") for s in (1, 2))
    assert distance(one, other) < 0.005 and distance(found, one) < distance(found, image) / 2


@pytest.mark.slow
@pytest.mark.parametrize(("views", "photons"), [(200, 1e5), (1500, 1e6)])
def test_a_full_scan_is_sharper_and_less_noisy_than_by_filtered_back_projection(views, photons):
    angles = half_turn(views)
    sinogram, image = measured(phantom(256), angles, photons)
    ours, theirs = reconstruct(parallel_beam(128, angles, 128), sinogram), filtered_back_projection(sinogram, angles)
    slopes = np.hypot(*np.gradient(image))
    edges, flat = slopes > 0.2 * slopes.max(), scipy.ndimage.binary_erosion((slopes < 1e-9) & (image > 0), iterations=2)
    assert np.hypot(*np.gradient(ours))[edges].mean() > np.hypot(*np.gradient(theirs))[edges].mean()
    assert (ours - image)[edges].std() < (theirs - image)[edges].std()
    assert (ours - image)[flat].std() < (theirs - image)[flat].std() / 2


def test_the_order_of_the_views_does_not_matter():
    golden, image = 292 + np.arange(55) * np.pi * (5**0.5 - 1) / 2 % np.pi, phantom(32)
    A, order = parallel_beam(32, golden, 48), golden.argsort()
    sinogram = scanned(A, image, 0.05)
    found = reconstruct(A, sinogram, backend="cpu")
    assert_close(found, reconstruct(parallel_beam(32, golden[order], 48), sinogram[order], backend="cpu"), 1e-10)
    assert distance(found, image) < 0.15


def test_every_view_counts():
    A = parallel_beam(16, half_turn(459), 24)
    stack = np.stack([scanned(A, phantom(16), 0.1)] * 21)
    for number, view in enumerate(range(0, 459, 23), 1):
        stack[number, view] *= 1.2
    totals = reconstruct(A, stack, regularization=3, backend="cpu").sum(axis=(1, 2))
    assert abs((totals[1:] / totals[0] - 1) / (0.2 / 459) - 1).max() < 0.3


@pytest.mark.parametrize("size", [48, slow(128)])
def test_one_bright_pixel_is_found_anywhere(size):
    A, places = parallel_beam(size, half_turn(30), size), np.random.default_rng(0).integers(10, size - 10, (15, 2))
    images = np.zeros((15, size, size))
    images[range(15), *places.T] = 1
    found = reconstruct(A, A @ images.reshape(15, -1).T, backend="cpu")
    assert abs(found - images).max() < 0.05


def test_a_scan_without_noise_is_recovered_with_no_warning():
    A, image = parallel_beam(32, half_turn(45), 48), phantom(32)
    assert distance(reconstruct(A, scanned(A, image, 0), backend="cpu"), image) < 0.01


@pytest.mark.parametrize("regularization", ["auto", 0, 1])
@pytest.mark.parametrize(("limit", "error"), [(3, 0.5), (12, 0.2)])
def test_max_passes_shortens_the_run_and_warns(regularization, limit, error):
    A, image = parallel_beam(32, half_turn(60), 48), phantom(32)
    options = {"regularization": regularization, "max_passes": limit, "full_output": True, "backend": "cpu"}
    with pytest.warns(ConvergenceWarning, match="max_passes"):
        found, stop = reconstruct(A, scanned(A, image, 0), **options)
    assert distance(found, image) < error and limit / 2 < stop.passes <= limit and "max_passes" in stop.reason


def test_negative_values_come_only_where_the_data_ask_for_them():
    A, solid = parallel_beam(48, half_turn(60), 48), disc(48, 20)
    images = np.stack([phantom(48), -phantom(48), phantom(48) - 0.4 * solid, solid - 1.6 * disc(48, 4, 6)])
    stack = np.stack([scanned(A, image, 0.02) for image in images])
    found = reconstruct(A, stack, backend="cpu")
    assert found[0].min() == 0 and all(distance(*pair) < 0.06 for pair in zip(found, images, strict=True))
    with pytest.warns(ConvergenceWarning, match="not explained.*bounds"):
        assert reconstruct(A, stack[2], bounds=(0, None), backend="cpu").min() == 0


def test_a_bound_may_have_the_shape_of_the_image():
    A, inside = parallel_beam((20, 24), half_turn(30), 32), np.tri(20, 24, dtype=bool)
    found = reconstruct(A, scanned(A, 1.0 * inside, 0.1), bounds=(0, np.where(inside, np.inf, 0)), backend="cpu")
    assert not found[~inside].any() and distance(found, 1.0 * inside) < 0.2


@pytest.mark.parametrize(("width", "detectors"), [(60, 48), (80, 48), (96, 100)])
def test_an_object_beyond_the_image_leaves_no_rim(width, detectors):
    """The first two are wider than the detector too."""
    whole, inside = disc(width, width / 2) + 0.5 * disc(width, 6, 9), slice(width // 2 - 24, width // 2 + 24)
    sinogram = scanned(parallel_beam(width, half_turn(60), detectors), whole, 0.02)
    found, image = reconstruct(parallel_beam(48, half_turn(60), detectors), sinogram), whole[inside, inside]
    seen = disc(48, 24) > 0
    assert distance(found[seen], image[seen]) < 0.15 and found[seen & (disc(48, 21) == 0)].max() < 1.2


def test_an_object_that_just_fills_the_image_gets_no_margins():
    A, image = parallel_beam(48, half_turn(60), 48), 1 + phantom(48)
    assert distance(reconstruct(A, scanned(A, image, 0.01), backend="cpu"), image) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(("slices", "width"), [(12, 24), (4, 24), (12, 32)])
def test_an_object_longer_than_the_volume_leaves_no_bright_end(slices, width):
    """The last one is wider than the detector too."""
    angles, whole = 2 * half_turn(45), disc(width, width / 2 - 1) * np.ones((48, 1, 1))
    real, A = (cone_beam(shape, angles, (16, 26), 50, 15, spacing=1.3) for shape in (whole.shape, (slices, 24, 24)))
    sinogram = scanned(real, whole, 0.02).astype(np.float32)
    found = reconstruct(A, sinogram, backend="cpu")[:, disc(24, 10) > 0]
    assert abs(found - 1).max() < 0.25 and np.ptp(found.mean(axis=1)) < 0.05


@pytest.mark.parametrize("rows", [3, 8])
def test_the_central_slice_of_a_cone_beam(rows):
    angles, whole = 2 * half_turn(30), disc(16, 6) * np.ones((16 + rows % 2, 1, 1))
    real, A = (cone_beam(shape, angles, (rows, 20), 40, 40, spacing=2) for shape in (whole.shape, (1, 16, 16)))
    assert distance(reconstruct(A, scanned(real, whole, 0.01), backend="cpu"), whole[:1]) < 0.1


def test_a_plate_in_a_tilt_series_keeps_its_thickness():
    angles, plate = np.deg2rad(np.linspace(-60, 60, 41)), 1 + disc(200, 4)[94:106]
    sinogram = scanned(parallel_beam(plate.shape, angles, 48), plate, 0.01)
    assert distance(reconstruct(parallel_beam((12, 48), angles, 48), sinogram, backend="cpu"), plate[:, 76:124]) < 0.05


def test_a_faint_feature_in_a_full_image_keeps_its_contrast():
    A, feature = parallel_beam(32, half_turn(60), 48), disc(32, 4, 5)
    assert distance(reconstruct(A, scanned(A, 1 + 0.003 * feature, 0), backend="cpu") - 1, 0.003 * feature) < 0.1


def mistakes():
    """{name: (the scan as it is stated, the sinogram)}"""
    A, image = parallel_beam(64, half_turn(64), 64), phantom(64)
    sinogram = scanned(A, image, 0.01)
    found = {
        "counts": (A, 1000 * np.exp(-3 * sinogram / sinogram.max())),
        "counts behind a faint object": (A, 1000 * np.exp(-0.3 * sinogram / sinogram.max())),
        "counts with dead ends": (A, np.where(np.arange(64) % 63, np.exp(-0.3 * sinogram / sinogram.max()), np.nan)),
        "no flat field": (A, 0.3 * sinogram / sinogram.max() - np.log(1000)),
        "one wild ray": (A, sinogram + 30 * sinogram.max() * (np.arange(64**2) == 999).reshape(64, 64)),
        "transposed": (A, sinogram.T),
    }
    for turns in (1, 2):
        stated, real = (parallel_beam(64, turns * half_turn(64), 64, center=center) for center in (31.5, 34.5))
        found[f"a wrong centre in {turns} half turns"] = stated, scanned(real, image, 0.01)
    for degrees in (np.linspace(-6, 6, 31), np.linspace(100, 110, 31)):
        stated, real = (parallel_beam(64, angles, 64) for angles in (degrees, np.deg2rad(degrees)))
        found[f"degrees from {degrees[0]}"] = stated, scanned(real, image, 0.01)
    return found


def test_data_that_are_not_explained_are_warned_of():
    for name, (A, sinogram) in mistakes().items():
        with pytest.warns(ConvergenceWarning, match="not explained.*center.*degrees.*transposed.*counts"):
            assert reconstruct(A, sinogram, full_output=True, backend="cpu")[1].reason.endswith("explained"), name


def test_noise_and_slices_of_air_are_not_warned_of_but_a_wrong_slice_is_named():
    A, rng = parallel_beam(48, half_turn(48), 48), np.random.default_rng(0)
    clean, noise = scanned(A, phantom(48), 0), rng.standard_normal((48, 48))
    blurred, air = scipy.ndimage.gaussian_filter1d(noise, 0.8), 0.02 * rng.standard_normal(48) * np.ones((48, 1))
    stack = np.stack([clean + 8 * noise, clean + 3 * blurred, air, clean, clean.T])
    assert "explained" not in reconstruct(A, stack[:4], full_output=True, backend="cpu")[1].reason
    with pytest.warns(ConvergenceWarning, match="in 1 of 5 slices, of which the first is 4"):
        reconstruct(A, stack, backend="cpu")


def test_dead_detectors_are_left_out():
    A, image = parallel_beam(32, np.linspace(0, 2 * np.pi, 75, endpoint=False), 48), phantom(32)
    stack = np.stack([scanned(A, image, 0.05)] * 4)
    stack[1, :, [13, 20]], stack[2, :, [13, 20]], stack[3, :, 30] = np.nan, np.inf, 1e9
    found, stop = reconstruct(A, np.ma.masked_equal(stack, 1e9), full_output=True, backend="cpu")
    assert np.array_equal(found[1], found[2]) and stop.held_out_residual.max() < 0.08
    assert all(distance(each, image) < 1.2 * distance(found[0], image) for each in found)


def test_weights_favour_the_better_views_and_zero_drops_a_view():
    A, image = parallel_beam(32, half_turn(80), 48), phantom(32)
    sinogram, is_poor = scanned(A, image, 0.01), np.arange(80)[:, None] % 2 == 1
    sinogram = np.where(is_poor, scanned(A, image, 0.3), sinogram)
    plain, weighted, scaled = (
        reconstruct(A, sinogram, sample_weight=weights, backend="cpu")
        for weights in (None, np.where(is_poor, 1, 900), 2.0**-200 * np.where(is_poor, 1, 900))
    )
    assert distance(weighted, image) < distance(plain, image) / 3 and np.array_equal(weighted, scaled)
    dropped = reconstruct(A, np.where(is_poor, 1e300, sinogram), sample_weight=~is_poor, backend="cpu")
    assert_close(dropped, reconstruct(parallel_beam(32, half_turn(80)[::2], 48), sinogram[::2], backend="cpu"), 1e-9)


@pytest.mark.slow
def test_a_few_views_may_outweigh_the_rest_but_not_without_limit():
    A, image = parallel_beam(32, half_turn(60), 48), phantom(32)
    view = np.arange(60)[:, None]
    sinogram = np.where(view == 7, scanned(A, image, 0.002), scanned(A, image, 0.02))
    plain, weighted = (reconstruct(A, sinogram, sample_weight=1 + heavy * (view == 7)) for heavy in (0, 100))
    assert distance(weighted, image) < 1.5 * distance(plain, image)
    with pytest.warns(ConvergenceWarning, match="did not settle; try more even weights"):
        reconstruct(A, sinogram, sample_weight=1 + 1e8 * (view == 7))


def test_a_slice_is_not_harmed_by_the_views_that_others_have():
    A, image = parallel_beam(32, half_turn(150), 48), phantom(32)
    stack = np.stack([scanned(A, image, 0.02)] * 3)
    stack[1, np.arange(150) % 5 > 0], stack[2] = np.nan, np.nan
    with pytest.warns(ConvergenceWarning, match="NaN for lack of rays in 1 of 3 slices, of which the first is 2"):
        found = reconstruct(A, stack, backend="cpu")
    assert_close(found[1], reconstruct(A, stack[1], backend="cpu"), 1e-10)
    assert np.isnan(found[2]).all()


def test_weights_may_be_for_all_slices_or_for_each():
    A, rng = parallel_beam(16, half_turn(20), 24), np.random.default_rng(0)
    stack, weights = np.stack([scanned(A, phantom(16), 0.05)] * 3, axis=1), rng.uniform(0.1, 1, (1, 3, 24))
    stack[:, 1, 5] = weights[0, 1, 5] = np.nan
    found = reconstruct(A, stack, sample_weight=weights, backend="cpu")
    assert np.array_equal(found, reconstruct(A, stack, sample_weight=weights.repeat(20, axis=0), backend="cpu"))
    assert np.array_equal(found[2], reconstruct(A, stack[:, [0, 2]], sample_weight=weights[0, 2], backend="cpu")[1])
    assert distance(found[0], found[2]) > 1e-3


@pytest.mark.slow
def test_a_stack_has_each_slice_in_any_layout():
    A = parallel_beam(24, half_turn(40), 36)
    images = np.stack([phantom(24), 1e-3 * phantom(24).T, 0 * phantom(24), phantom(24)[::-1], np.ones((24, 24))])
    stack = np.stack([scanned(A, image, 0.03) for image in images]).astype(np.float32)
    found = reconstruct(A, stack, backend="cpu")
    assert found.dtype == np.float32 and not found[2].any()
    assert all(distance(found[i], images[i]) < 0.15 for i in (0, 1, 3, 4))
    for layout in (stack.swapaxes(0, 1), stack.reshape(5, -1).T):
        assert np.array_equal(reconstruct(A, layout, backend="cpu"), found)


def test_each_slice_stops_for_itself():
    A = parallel_beam(24, half_turn(40), 36)
    noisy, clean = (scanned(A, phantom(24), noise) for noise in (0.2, 0.01))
    alone, beside = (reconstruct(A, np.stack([noisy, other]), backend="cpu")[0] for other in (noisy, clean))
    assert np.array_equal(alone, beside)


@pytest.mark.slow
def test_a_stack_goes_from_file_to_file_in_memory_that_does_not_grow(tmp_path, capsys):
    A, image = parallel_beam(48, half_turn(20), 48), phantom(48)
    sinogram, peaks = scanned(A, image, 0.2).astype(np.float32), []
    expected = reconstruct(A, sinogram, backend="cpu")
    for count in (700, 1400):
        with pytest.importorskip("h5py").File(tmp_path / f"{count}.h5", "w") as file:
            file["rays"] = sinogram[:, None] * np.arange(1, count + 1, dtype=np.float32)[:, None]
            out = file.create_dataset("images", (count, 48, 48), np.float32)
            tracemalloc.start()
            assert reconstruct(A, file["rays"], out=out, progress=True, backend="cpu") is out
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            assert distance(out[-1] / count, image) < 1.05 * distance(expected, image)
    assert peaks[1] < 1.05 * peaks[0] and "1400/1400" in capsys.readouterr().err


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), slow(np.float64, 1e-10)])
def test_the_device_gives_the_images_of_the_reference(cupy, dtype, tolerance):
    """One slice is plain, one has a dead pixel and is negative, and one is too wide."""
    A, wide = (parallel_beam(size, half_turn(6), 8) for size in (6, 10))
    stack = np.stack([scanned(A, disc(6, 2), 0.1), scanned(A, -disc(6, 2), 0.1), scanned(wide, np.tri(10), 0.01)])
    stack[1, :, 3] = np.nan
    stack, weights = stack.astype(dtype), np.linspace(1, 2, 8)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # so few rays may not explain the third
        found = reconstruct(A, cupy.asarray(stack), sample_weight=cupy.asarray(weights), backend="cuda")
        expected = reconstruct(A, stack, sample_weight=weights, backend="numpy")
    assert found.dtype == dtype and expected[1].min() < -0.5
    assert_close(found.get(), expected, tolerance)


@pytest.mark.slow
def test_a_long_object_on_the_device(cupy):
    A, long = (cone_beam((slices, 5, 5), 2 * half_turn(6), (5, 7), 8, 2) for slices in (3, 11))
    sinogram, bounds = scanned(long, np.ones((11, 1, 1)) * disc(5, 2), 0.01), (0, np.full(A.image_shape, 2))
    found = reconstruct(A, cupy.asarray(sinogram), bounds=bounds, backend="cuda").get()
    assert_close(found, reconstruct(A, sinogram, bounds=bounds, backend="cpu"), 1e-9)
    assert found.max() < 1.2


@pytest.mark.slow
def test_a_measured_scan_predicts_the_views_that_it_was_not_given():
    if "RKA_GPU_DATA" not in os.environ:
        pytest.skip("RKA_GPU_DATA is not set")
    with pytest.importorskip("h5py").File(Path(os.environ["RKA_GPU_DATA"]) / "ct/tooth.h5") as file:
        data, dark, white = (file[f"exchange/{name}"][:, 0] for name in ("data", "data_dark", "data_white"))
        angles = np.deg2rad(file["exchange/theta"][:])
    sinogram, out = (
        -np.log((data - dark.mean(axis=0)) / (white.mean(axis=0) - dark.mean(axis=0))),
        np.arange(181) % 10 == 3,
    )
    given, others = (parallel_beam(640, angles[views], 640, center=295.5) for views in (~out, out))
    assert distance(others @ reconstruct(given, sinogram[~out]).ravel(), sinogram[out].ravel()) < 0.021


SCAN = parallel_beam(4, [0, 1, 2], 5)
RAYS = np.ones((3, 5))


@pytest.mark.parametrize(
    ("call", "kind", "words"),
    [
        (lambda: reconstruct(SCAN, np.ones((5, 3))), ValueError, r"must have \(3, 5\).*another order"),
        (lambda: reconstruct(SCAN, np.ones((3, 4))), ValueError, r"sinogram has shape \(3, 4\)"),
        (lambda: reconstruct(SCAN, np.ones((3, 3, 5))), ValueError, "before its views or after"),
        (lambda: reconstruct(SCAN, np.full((3, 5), np.nan)), ValueError, "sinogram has no ray that is finite"),
        (lambda: reconstruct(SCAN, RAYS, out=np.empty(16)), ValueError, r"out must .* shape \(4, 4\)"),
        (lambda: reconstruct(SCAN, RAYS, out=[]), TypeError, "out must be an array"),
        (lambda: reconstruct(np.eye(15), np.ones(15)), TypeError, "A must come from parallel_beam"),
        (lambda: reconstruct(parallel_beam(4, [0], 5, center=99), np.ones(5)), ValueError, "check center"),
        (lambda: reconstruct(parallel_beam(2_000_000, [0], 5), np.ones(5)), ValueError, "image of shape .* needs"),
        (lambda: reconstruct(SCAN, RAYS, bounds=(0, np.ones((4, 5)))), ValueError, r"the image's shape \(4, 4\)"),
        (lambda: reconstruct(SCAN, RAYS, regularization=-1), ValueError, "regularization must be zero or positive"),
        (lambda: reconstruct(SCAN, RAYS, regularization="tv"), TypeError, "regularization must be 'auto' or"),
        (lambda: reconstruct(SCAN, RAYS, sample_weight=np.ones(3)), ValueError, r"sample_weight has shape \(3,\)"),
        (lambda: reconstruct(SCAN, RAYS, sample_weight=[1, 1, -2, 1, 1]), ValueError, r"-2.0 for the ray \(0, 2\)"),
        (lambda: reconstruct(SCAN, RAYS, sample_weight=np.nan), ValueError, "sample_weight must be finite"),
        (lambda: reconstruct(SCAN, RAYS, sample_weight=0), ValueError, "no ray that is finite, has weight"),
    ],
)
def test_refusals(call, kind, words):
    with pytest.raises(kind, match=words):
        call()
