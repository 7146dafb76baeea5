"""Tomography beside ASTRA's CPU algorithms: python -m bench.ct [projections race sizes]

The race needs ct/tooth.h5, TomoPy's measured scan (UChicago Argonne), in the folder that RKA_GPU_DATA names.
"""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from examples.ct import phantom
from rka_gpu import ConvergenceWarning, tomography

from .common import duration, peak_bytes, run_parts, timed

_SIZE, _CENTER, _GOAL, _SLICES = 640, 295.5, 0.020, 16
#: For each of ASTRA's methods: its options, the steps between two looks at the residual, and the most steps.
_ASTRA: dict[str, tuple[dict[str, Any], int, int]] = {
    "SART": ({"MinConstraint": 0, "ProjectionOrder": "random"}, 8, 2000),
    "SIRT": ({"MinConstraint": 0, "Relaxation": 1.9}, 1, 15),
    "CGLS": ({}, 1, 15),
}


def projections() -> None:
    """ASTRA's CPU fan beam has no Joseph projector, so its strip integrals stand in. It has no CPU cone beam."""
    import astra

    image, angles = phantom(256)[:, 16:-16], np.random.default_rng(0).uniform(0, 2 * np.pi, 60)
    parallel = astra.geom_postalignment(astra.create_proj_geom("parallel", 1.0, 300, angles), 149.5 - 140.25)
    fan = astra.create_proj_geom("fanflat", 1.5, 400, angles, 500, 200)
    for kind, geometry, ours in (
        ("linear", parallel, tomography.parallel_beam(image.shape, angles, 300, center=140.25)),
        ("strip_fanflat", fan, tomography.fan_beam(image.shape, angles, 400, 500, 200, spacing=1.5)),
    ):
        theirs = astra.create_sino(image, astra.create_projector(kind, geometry, astra.create_vol_geom(*image.shape)))[
            1
        ]
        gap = np.linalg.norm(ours @ image.ravel() - theirs.ravel()) / np.linalg.norm(theirs)
        print(f"the projections differ from those of ASTRA's {kind!r} by {gap:.1e}")


class _Tooth:
    """One slice is fitted on 163 views, and judged on the other 18."""

    def __init__(self) -> None:
        import h5py

        with h5py.File(Path(os.environ["RKA_GPU_DATA"]) / "ct/tooth.h5") as file:
            data, dark, white, degrees = (
                file[f"exchange/{name}"][:] for name in ("data", "data_dark", "data_white", "theta")
            )
        slices = -np.log((data - dark.mean(axis=0)) / (white.mean(axis=0) - dark.mean(axis=0))).swapaxes(0, 1)
        angles, out = np.deg2rad(degrees), np.arange(len(degrees)) % 10 == 5
        self.angles, self.sinograms, self._held = angles[~out], slices[:, ~out], slices[0, out].ravel()
        self._judge = tomography.parallel_beam(_SIZE, angles[out], _SIZE, center=_CENTER)

    def residual(self, image: Any) -> float:
        return float(np.linalg.norm(self._judge @ image.ravel() - self._held) / np.linalg.norm(self._held))

    def ours(self, slices: int = 1, **options: Any) -> Any:
        """From the geometry on. The scan has two slices, which a stack repeats."""
        A = tomography.parallel_beam(_SIZE, self.angles, _SIZE, center=_CENTER)
        return tomography.reconstruct(A, self.sinograms[np.arange(slices) % 2], **options)[0]

    def theirs(self, name: str) -> tuple[float, float, float]:
        """The seconds to the goal without the looks, as if it knew when to stop; whether it came; and its best."""
        import astra

        (options, steps, most), started = _ASTRA[name], time.perf_counter()
        geometry = astra.create_proj_geom("parallel", 1.0, _SIZE, self.angles)
        geometry, volume = astra.geom_postalignment(geometry, (_SIZE - 1) / 2 - _CENTER), astra.create_vol_geom(_SIZE)
        image, rays = astra.data2d.create("-vol", volume, 0), astra.data2d.create("-sino", geometry, self.sinograms[0])
        settings = {"ProjectorId": astra.create_projector("linear", geometry, volume), "ProjectionDataId": rays}
        settings |= {"ReconstructionDataId": image, "option": options}
        algorithm = astra.algorithm.create(astra.astra_dict(name) | settings)
        seconds, best = time.perf_counter() - started, np.inf
        for _ in range(most // steps):
            started = time.perf_counter()
            astra.algorithm.run(algorithm, steps)
            seconds += time.perf_counter() - started
            if (best := min(best, self.residual(astra.data2d.get(image)))) <= _GOAL:
                break
        return seconds, best <= _GOAL, best


def _once(call: Callable[[], Any]) -> float:
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def race() -> None:
    """Both sides stop as soon as they reach the goal. ASTRA takes a stack slice by slice, on one thread."""
    tooth = _Tooth()
    tooth.ours(2)  # compile
    seconds, image = timed(tooth.ours, 3)
    print(f"reconstruct at its defaults: {duration(seconds)}, held-out residual {tooth.residual(image):.4f}")
    for name in ("SIRT", "CGLS"):
        seconds, reached, best = tooth.theirs(name)
        print(f"ASTRA's {name}: {best:.4f} after {duration(seconds)}" + ", short of the goal" * (not reached))
    warnings.simplefilter("ignore", ConvergenceWarning)
    for slices in (1, _SLICES):
        calls = (partial(tooth.ours, slices, max_passes=passes) for passes in np.arange(2.75, 9, 0.125))
        call = next(call for call in calls if tooth.residual(call()) <= _GOAL)
        rounds = [(_once(call), slices * tooth.theirs("SART")[0]) for _ in range(3)]
        ours, theirs, ratio = map(statistics.median, zip(*((*pair, pair[1] / pair[0]) for pair in rounds), strict=True))
        print(
            f"{slices:2} slice(s) to {_GOAL}: {duration(ours)}; ASTRA's SART {duration(theirs)}, {ratio:.1f} times that"
        )


def _measure(kind: str, size: int) -> None:
    """The body of a process that `sizes` starts. The made-up scans have 1% noise."""
    if kind == "tooth":
        _Tooth().ours()
        print(f"the tooth: {peak_bytes() / 1e9:.2f} GB")
        return
    if kind == "slice":
        A, image = tomography.parallel_beam(size, np.linspace(0, np.pi, size * 900 // 2048, False), size), phantom(size)
    else:
        angles, height = np.linspace(0, 2 * np.pi, size, False), abs(np.linspace(-1, 1, size))[:, None, None]
        A, image = tomography.cone_beam(size, angles, size, 3 * size, size, spacing=1.5), phantom(size) * (height < 0.7)
    b = A @ image.ravel()
    b += 0.01 * b.std() * np.random.default_rng(0).standard_normal(len(b))
    started = time.perf_counter()
    found, stop = tomography.reconstruct(A, b, full_output=True)
    seconds, error = time.perf_counter() - started, np.linalg.norm(found - image) / np.linalg.norm(image)
    print(
        f"{' x '.join(map(str, image.shape))} from {A.sinogram_shape}: {duration(seconds)}, {stop.passes:.1f} passes,"
        f" {1e9 * seconds / stop.passes / A.shape[0] / size:.1f} ns for each ray and slab, error {error:.3f},"
        f" {peak_bytes() / 1e9:.2f} GB"
    )


def sizes() -> None:
    for case in (("tooth", _SIZE), ("slice", 512), ("slice", 2048), ("cone", 192)):
        subprocess.run([sys.executable, "-c", f"from bench.ct import _measure; _measure{case}"], check=True)


if __name__ == "__main__":
    run_parts(__doc__, projections, race, sizes)
