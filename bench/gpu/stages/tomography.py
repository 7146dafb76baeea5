"""Products with a scan, and `reconstruct`, beside the same scan as CuPy's CSR matrix and on the host's cores."""

from __future__ import annotations

from functools import partial

import numpy as np

from examples.ct import phantom
from rka_gpu import tomography

from ..clock import timed
from ..peers import upload
from ..stage import Row, Stage, verdict

#: The matrix and the host get scans of up to this many entries.
_BASELINE_ENTRIES = 4e7
#: The images are noisy, so two back ends may stop at different ones.
_LARGEST_ERROR = 0.25


def _scan(kind: str, size: int, repeats: int) -> Row:
    if kind == "cone":
        A = tomography.cone_beam(size, np.linspace(0, 2 * np.pi, size, False), size, 3 * size, size, spacing=1.5)
        image = phantom(size) * (abs(np.linspace(-1, 1, size)) < 0.7)[:, None, None]
    else:
        A, image = tomography.parallel_beam(size, np.linspace(0, np.pi, size, False), size), phantom(size)
    x = upload(image.ravel())
    forward, b = timed(lambda: A @ x, repeats)
    measured = {"forward": forward, "adjoint": timed(lambda: A.T @ b, repeats)[0]}
    b += 0.01 * b.std() * upload(np.random.default_rng(0).standard_normal(len(b)))
    measured["reconstruct"], (found, stop) = timed(partial(tomography.reconstruct, A, b, full_output=True), 1)
    if A.rays.nnz <= _BASELINE_ENTRIES:
        stored, on_host = upload(A.rays[:]), partial(tomography.reconstruct, A, b.get(), backend="cpu")
        measured |= {
            "forward_by_csr": timed(lambda: stored @ x, repeats)[0],
            "reconstruct_on_cpu": timed(on_host, 1)[0],
        }
    error = float(np.linalg.norm(found.get() - image) / np.linalg.norm(image))
    facts = {"shape": A.shape, "entries": A.rays.nnz, "passes": stop.passes, "error": error}
    return {"outcome": verdict(error < _LARGEST_ERROR), **facts, "measured": measured}


def run(stage: Stage) -> None:
    scans = [("slice", 16)] if stage.rehearsal else [("slice", 256), ("slice", 2048), ("cone", 192)]
    for kind, size in scans:
        stage.do(f"{kind} of {size}", partial(_scan, kind, size, 1 if stage.rehearsal else 5))
