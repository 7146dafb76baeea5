"""Time tomography on each of `_SCANS`: A x, Aᵀy, the float32 kernels, and `reconstruct` in float32 with a dead pixel.

If time is left, the first scan also runs as CuPy's CSR matrix, and on the host's cores.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from examples.ct import phantom
from rka_gpu import backends, tomography
from rka_gpu.backends.variation import Images

from ..clock import timed
from ..peers import upload
from ..stage import Row, Stage, verdict

#: For each scan: its kind, its size, and the seconds that it needs. The first one compiles the kernels.
_SCANS = [("slice", 256, 5), ("cone", 192, 10), ("helix", 96, 3), ("slice", 2048, 15)]
#: The baselines need this long, most of it for Numba.
_BASELINE_SECONDS = 20
#: The relative error that an image may have. It is loose, since the data are noisy, and two back ends may stop at
#: different images.
_LARGEST_ERROR = 0.25


def _helix(size: int) -> Any:
    """Return a helical scan of three turns about a cube, with a detector that is half as high."""
    angles = np.linspace(0, 6 * np.pi, 4 * size, False)
    height = np.linspace(-size / 2, size / 2, 4 * size)
    cos, sin, zero = np.cos(angles), np.sin(angles), 0 * angles
    source, middle = ([distance * sin, -distance * cos, height] for distance in (3 * size, -size))
    steps = 1.5 * np.array([cos, sin, zero, zero, zero, zero + 1])
    return tomography.from_vectors(size, np.column_stack([*source, *middle, *steps]), (size // 2, size))


def _measured(kind: str, size: int) -> tuple[Any, Any, Any]:
    """Return a scan, its image, and the sinogram with 1% noise on the device."""
    if kind == "helix":
        A = _helix(size)
        image = phantom(size) * np.hanning(size)[:, None, None]
    elif kind == "cone":
        A = tomography.cone_beam(size, np.linspace(0, 2 * np.pi, size, False), size, 3 * size, size, spacing=1.5)
        image = phantom(size) * (abs(np.linspace(-1, 1, size)) < 0.7)[:, None, None]
    else:
        A = tomography.parallel_beam(size, np.linspace(0, np.pi, size, False), size)
        image = phantom(size)
    b = A @ upload(image.ravel())
    return A, image, b + 0.01 * b.std() * upload(np.random.default_rng(0).standard_normal(len(b)))


def _baselines(kind: str, size: int, repeats: int) -> Row:
    """Time two baselines for a scan: its projection as CuPy's CSR matrix, and its reconstruction on the CPU."""
    A, image, b = _measured(kind, size)
    stored, x = upload(A.rays[:]), upload(image.ravel())
    measured = {
        "forward_by_csr": timed(lambda: stored @ x, repeats)[0],
        "reconstruct_on_cpu": timed(partial(tomography.reconstruct, A, b.get(), backend="cpu"), 1)[0],
    }
    return {"outcome": "passed", "shape": A.shape, "measured": measured}


def _single_precision(A: Any, image: Any, b: Any, repeats: int) -> dict[str, float]:
    """Time the kernels of `reconstruct` in float32: the three that follow all rays, and one step of total variation."""
    backend = backends.select("cuda")
    x, b = (values.astype(np.float32)[None] for values in (image, b))
    tracer = backend.tracer(A.rays)
    rows = backend.xp.arange(A.shape[0])
    weights = np.ones_like(b)
    bounds = upload(np.array([[[0], [1]]], np.float32))
    strength = upload(np.full(1, 0.01, np.float32))
    images = Images.at(backend.xp, x.copy(), len(A.image_shape), np.ones_like(x), bounds)
    calls = {
        "forward_float32": partial(tracer.forward, x),
        "adjoint_float32": partial(tracer.backward, b),
        "projections_float32": partial(tracer.add_projections, x, b, weights, rows, images.projections),
        "proximal_step_float32": partial(backend.proximal_step, images, A.image_shape, strength, 0.9, True),
    }
    return {name: timed(call, repeats, warm=True)[0] for name, call in calls.items()}


def _scan(kind: str, size: int, repeats: int, warm: bool) -> Row:
    """Time the products and the reconstruction of one scan. `warm` says that the kernels have been compiled."""
    A, image, b = _measured(kind, size)
    x = upload(image.ravel())
    with_dead_pixel = b.reshape(len(A.rays.views), -1).astype(np.float32)
    with_dead_pixel[:, 1] = np.nan
    reconstruct = partial(tomography.reconstruct, A, with_dead_pixel.ravel(), full_output=True)
    measured = {"forward": timed(lambda: A @ x, repeats, warm=True)[0], "adjoint": timed(lambda: A.T @ b, repeats)[0]}
    measured |= _single_precision(A, x, b, repeats)
    measured["reconstruct"], (found, stop) = timed(reconstruct, 1, warm=warm)
    error = float(np.linalg.norm(found.get() - image) / np.linalg.norm(image))
    facts = {"shape": A.shape, "entries": A.rays.nnz, "passes": stop.passes, "error": error}
    return {"outcome": verdict(error < _LARGEST_ERROR), **facts, "measured": measured}


def run(stage: Stage) -> None:
    scans = [("slice", 16, 0)] if stage.rehearsal else _SCANS
    repeats = 1 if stage.rehearsal else 5
    for place, (kind, size, needs) in enumerate(scans):
        stage.do(f"{kind} of {size}", partial(_scan, kind, size, repeats, warm=place > 0), needs)
    kind, size, _ = scans[0]
    stage.do(f"{kind} of {size}, baselines", partial(_baselines, kind, size, repeats), _BASELINE_SECONDS)
