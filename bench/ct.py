"""A CT scan for `rka` and for ASTRA's CPU algorithms. The times of all include their set-up."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import astra
import numpy as np

from examples.ct import phantom
from rka_gpu import rka

from .peers import fewest_iterations

SIZE, VIEWS, GOAL = 128, 180, 0.15
#: ART reaches the goal only with the constraint, and soonest with full steps.
ASTRA: dict[str, tuple[str, dict[str, float]]] = {
    "ART, x >= 0": ("ART", {"MinConstraint": 0, "Relaxation": 1.0}),
    "SIRT, x >= 0": ("SIRT", {"MinConstraint": 0, "Relaxation": 1.9}),
    "CGLS": ("CGLS", {}),
}


def contestants(backend: str) -> tuple[dict[str, Callable[[], Any]], Callable[[Any], str]]:
    volume = astra.create_vol_geom(SIZE, SIZE)
    geometry = astra.create_proj_geom("parallel", 1.0, 3 * SIZE // 2, np.linspace(0, np.pi, VIEWS, endpoint=False))
    projector = astra.create_projector("linear", geometry, volume)

    def system_matrix() -> Any:
        handle = astra.projector.matrix(projector)
        matrix = astra.matrix.get(handle)
        astra.matrix.delete(handle)
        return matrix

    A, image = system_matrix(), phantom(SIZE).ravel()
    A.sum_duplicates()
    clean = A @ image
    b = clean + 0.02 * np.sqrt(np.mean(clean**2)) * np.random.default_rng(0).standard_normal(len(clean))

    def ours(matrix: Callable[[], Any], passes: int) -> Any:
        iterations = passes * len(b) // 256
        options: dict[str, Any] = {
            "bounds": (0, None),
            "average_from": iterations // 2,
            "seed": 0,
            "backend": backend,
        }
        return rka(matrix(), b, q=256, iterations=iterations, **options)

    def theirs(name: str, options: dict[str, Any], passes: int) -> Any:
        sinogram, result = (
            astra.data2d.create("-sino", geometry, b.reshape(VIEWS, -1)),
            astra.data2d.create("-vol", volume, 0),
        )
        settings = astra.astra_dict(name) | {"ProjectorId": projector, "ProjectionDataId": sinogram}
        if name == "ART":  # a random order of rays converges far sooner than the default
            rays = np.random.default_rng(0).permutation(np.indices((VIEWS, 3 * SIZE // 2)).reshape(2, -1).T)
            options = options | {"RayOrder": "custom", "RayOrderList": rays.ravel()}
        algorithm = astra.algorithm.create(settings | {"ReconstructionDataId": result, "option": options})
        astra.algorithm.run(algorithm, passes * (len(b) if name == "ART" else 1))
        found = astra.data2d.get(result).ravel()
        astra.algorithm.delete(algorithm)
        astra.data2d.delete([sinogram, result])
        return found

    def error(found: Any) -> float:
        return float(np.linalg.norm(getattr(found, "x", found) - image) / np.linalg.norm(image))

    def shortest(run: Callable[[int], Any]) -> Any:
        return partial(run, fewest_iterations(run, lambda found: error(found) / GOAL, first=1))

    given = shortest(partial(ours, lambda: A))
    calls = {"rka, given A": given, "rka, building A": partial(ours, system_matrix, given.args[-1])}
    for label, (name, options) in ASTRA.items():
        calls[f"ASTRA {label}"] = shortest(partial(theirs, name, options))
    return calls, lambda found: f"image {error(found):.3f}"
