"""Tomography beside filtered back-projection (FBP) and ASTRA's SART: python -m bench.ct [projections race sizes]

`reconstruct` runs at its defaults, in float32. FBP gets the better of no window and Hann's. SART is shuffled, has
x ≥ 0, runs on one thread, and is judged by its best sweep. The phantoms are projected on a grid twice as fine.

The race needs ct/tooth.h5, TomoPy's measured scan (UChicago Argonne), in the folder that RKA_GPU_DATA names.
"""

from __future__ import annotations

import os
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from examples.ct import filtered_back_projection, measured, phantom
from rka_gpu import tomography

from .common import duration, peak_bytes, run_parts, timed

#: The width of the made-up images of the race.
_SIZE = 256
#: The detector at which the tooth's axis is seen.
_TOOTH_CENTER = 295.5
#: SART takes this many sweeps, and is judged by its best.
_SWEEPS = 16
#: The slices of the stack that is timed.
_SLICES = 16


def projections() -> None:
    """Print how far our projections are from ASTRA's.

    ASTRA's CPU fan beam has no Joseph projector, so its strip integrals stand in. It has no CPU cone beam.
    """
    import astra

    image = phantom(256)[:, 16:-16]
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 60)
    parallel = astra.geom_postalignment(astra.create_proj_geom("parallel", 1.0, 300, angles), 149.5 - 140.25)
    fan = astra.create_proj_geom("fanflat", 1.5, 400, angles, 500, 200)
    for kind, geometry, ours in (
        ("linear", parallel, tomography.parallel_beam(image.shape, angles, 300, center=140.25)),
        ("strip_fanflat", fan, tomography.fan_beam(image.shape, angles, 400, 500, 200, spacing=1.5)),
    ):
        projector = astra.create_projector(kind, geometry, astra.create_vol_geom(*image.shape))
        theirs = astra.create_sino(image, projector)[1]
        gap = np.linalg.norm(ours @ image.ravel() - theirs.ravel()) / np.linalg.norm(theirs)
        print(f"the projections differ from those of ASTRA's {kind!r} by {gap:.1e}")


class _Case(NamedTuple):
    """A parallel-beam scan of a square image as wide as the detector, and the image to judge by."""

    sinogram: Any
    angles: Any
    center: float
    truth: Any

    def ours(self, slices: int | None = None) -> Any:
        """Make the projector, and return our image; or those of a stack of `slices` copies of the sinogram."""
        A = tomography.parallel_beam(len(self.truth), self.angles, len(self.truth), center=self.center)
        return tomography.reconstruct(A, self.sinogram if slices is None else np.stack([self.sinogram] * slices))

    def by_sart(self) -> list[Any]:
        """Return SART's image after each sweep through the views. Many views need a smaller relaxation."""
        import astra

        size, views = len(self.truth), len(self.angles)
        volume = astra.create_vol_geom(size)
        geometry = astra.create_proj_geom("parallel", 1.0, size, self.angles)
        geometry = astra.geom_postalignment(geometry, (size - 1) / 2 - self.center)
        image = astra.data2d.create("-vol", volume, 0)
        settings = astra.astra_dict("SART")
        settings["ProjectorId"] = astra.create_projector("linear", geometry, volume)
        settings["ProjectionDataId"] = astra.data2d.create("-sino", geometry, self.sinogram)
        settings["ReconstructionDataId"] = image
        settings["option"] = {"MinConstraint": 0, "ProjectionOrder": "random", "Relaxation": min(100 / views, 1)}
        algorithm = astra.algorithm.create(settings)
        images = []
        for _ in range(_SWEEPS):
            astra.algorithm.run(algorithm, views)
            images.append(astra.data2d.get(image))
        return images

    def decibels(self, image: Any) -> float:
        """Return the image's peak signal-to-noise ratio within the field of view."""
        x = np.linspace(-1, 1, len(image))
        seen = np.hypot(x, x[:, None]) < 0.98
        rms_error = np.sqrt(np.mean((image - self.truth)[seen] ** 2))
        return float(20 * np.log10(self.truth.max() / rms_error))


def _simulated(views: int, photons: float, textured: bool = False) -> _Case:
    """Return a scan of the phantom with the Poisson noise of `photons` a ray. A `textured` one has a random grain."""
    fine = phantom(2 * _SIZE)
    angles = np.linspace(0, np.pi, views, endpoint=False)
    if textured:
        grain = gaussian_filter(np.random.default_rng(0).standard_normal(fine.shape), 3)
        fine *= np.exp(0.3 * grain / grain.std())
    sinogram, truth = measured(fine, angles, photons)
    return _Case(sinogram.astype(np.float32), angles, (_SIZE - 1) / 2, truth)


def _tooth(every: int) -> _Case:
    """Return one in `every` of the measured scan's 181 views, to be judged by the FBP of all."""
    import h5py

    with h5py.File(Path(os.environ["RKA_GPU_DATA"]) / "ct/tooth.h5") as file:
        data, dark, white = (file[f"exchange/{name}"][:, 0] for name in ("data", "data_dark", "data_white"))
        angles = np.deg2rad(file["exchange/theta"][:])
    sinogram = -np.log((data - dark.mean(axis=0)) / (white.mean(axis=0) - dark.mean(axis=0)))
    truth = filtered_back_projection(sinogram, angles, hann=True, center=_TOOTH_CENTER)
    return _Case(sinogram[::every], angles[::every], _TOOTH_CENTER, truth)


#: The scans of the race, by title.
_CASES = {
    "a measured tooth, 31 views": partial(_tooth, 6),
    "a phantom, 30 views": partial(_simulated, 30, 1e5),
    "a phantom, 300 views of 1,000 photons": partial(_simulated, 300, 1e3),
    "a phantom, 400 views": partial(_simulated, 400, 1e5),
    "a textured phantom, 60 views": partial(_simulated, 60, 1e5, textured=True),
    "a textured phantom, 300 views of 1,000 photons": partial(_simulated, 300, 1e3, textured=True),
}


def race() -> None:
    """Print the quality of each method's image for each scan, and our time beside SART's."""
    for name, make in _CASES.items():
        case = make()
        case.ours()  # compile
        seconds, image = timed(case.ours, 3)
        theirs, sweeps = timed(case.by_sart, 1)
        windows = (filtered_back_projection(case.sinogram, case.angles, hann, case.center) for hann in (False, True))
        fbp = max(map(case.decibels, windows))
        sart = max(map(case.decibels, sweeps))
        print(
            f"{name}: FBP {fbp:.1f} dB, SART {sart:.1f} dB, ours {case.decibels(image):.1f} dB in {duration(seconds)};"
            f" {_SWEEPS} sweeps of SART take {theirs / seconds:.1f} times that"
        )
    case = _simulated(30, 1e5)
    case.ours(_SLICES)  # compile
    seconds = timed(partial(case.ours, _SLICES), 3)[0]
    print(f"a stack of {_SLICES} phantoms from 30 views: {duration(seconds / _SLICES)} a slice")


def _measure(kind: str, size: int, dtype: str) -> None:
    """Reconstruct a made-up "slice" or "cone" scan with 1% noise, and print the time and the peak memory."""
    if kind == "slice":
        A = tomography.parallel_beam(size, np.linspace(0, np.pi, size * 900 // 2048, False), size)
        image = phantom(size)
    else:
        A = tomography.cone_beam(size, np.linspace(0, 2 * np.pi, size, False), size, 3 * size, size, spacing=1.5)
        height = abs(np.linspace(-1, 1, size))[:, None, None]
        image = phantom(size) * (height < 0.7)
    b = A @ image.ravel()
    b += 0.01 * b.std() * np.random.default_rng(0).standard_normal(len(b))
    b = b.astype(dtype)
    started = time.perf_counter()
    found, stop = tomography.reconstruct(A, b, full_output=True)
    seconds = time.perf_counter() - started
    error = np.linalg.norm(found - image) / np.linalg.norm(image)
    print(
        f"{' x '.join(map(str, image.shape))} from {A.sinogram_shape} in {dtype}: {duration(seconds)},"
        f" {stop.passes:.1f} passes, {1e9 * seconds / stop.passes / A.shape[0] / size:.1f} ns for each ray and slab,"
        f" error {error:.3f}, {peak_bytes() / 1e9:.2f} GB"
    )


def sizes() -> None:
    """Measure large scans, each in a new process so that the peak memory is its own."""
    for case in (("slice", 2048, "float32"), ("cone", 192, "float32"), ("cone", 192, "float64")):
        subprocess.run([sys.executable, "-c", f"from bench.ct import _measure; _measure{case}"], check=True)


if __name__ == "__main__":
    run_parts(__doc__, projections, race, sizes)
