"""Reconstruct a non-negative CT slice from noisy and from corrupted rays: python examples/ct.py [PICTURE]"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import scipy.sparse

from rka_gpu import rka

SIZE, VIEWS, DETECTORS = 128, 180, 192
#: Centre, half-axes and added density of each ellipse.
ELLIPSES = [
    (0, 0, 0.72, 0.9, 1.0),
    (0, 0, 0.66, 0.84, -0.7),
    (-0.25, -0.1, 0.14, 0.35, -0.3),
    (0.25, -0.1, 0.12, 0.28, -0.3),
    (0, 0.45, 0.2, 0.15, 0.3),
    (0.1, -0.62, 0.05, 0.05, 0.4),
    (-0.1, -0.62, 0.03, 0.03, 0.4),
]


def phantom(size: int) -> Any:
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    return np.maximum(sum(d * (((x - cx) / a) ** 2 + ((y - cy) / b) ** 2 <= 1) for cx, cy, a, b, d in ELLIPSES), 0)


def scanner() -> Any:
    """Parallel beams: each pixel is shared by the two nearest detectors. Rays that miss give empty rows."""
    y, x = (np.indices((SIZE, SIZE)) - (SIZE - 1) / 2).reshape(2, -1)
    angles = np.linspace(0, np.pi, VIEWS, endpoint=False)[:, None]
    left, share = np.divmod(x * np.cos(angles) + y * np.sin(angles) + (DETECTORS - 1) / 2, 1)
    rows = np.arange(VIEWS)[:, None] * DETECTORS + np.stack([left, left + 1]).astype(int)
    columns = np.broadcast_to(np.arange(SIZE * SIZE), rows.shape)
    entries = np.stack([1 - share, share]).ravel(), (rows.ravel(), columns.ravel())
    return scipy.sparse.csr_array(entries, shape=(VIEWS * DETECTORS, SIZE * SIZE))


def reconstruct(A: Any, b: Any, quantile: float | None = None) -> Any:
    """Stopping early keeps noise out of the image, and averaging the last iterates smooths what is left."""
    q = 256 if quantile is None else 512
    result = rka(A, b, q=q, iterations=1500, average_from=750, bounds=(0, None), quantile=quantile, seed=0)
    return result.x.reshape(SIZE, SIZE)


def main(picture: str) -> None:
    from matplotlib.figure import Figure

    A, image, rng = scanner(), phantom(SIZE), np.random.default_rng(0)
    clean = A @ image.ravel()
    noisy = clean + 0.02 * np.sqrt(np.mean(clean**2)) * rng.standard_normal(len(clean))
    corrupted = np.where(rng.random(len(clean)) < 0.03, 3 * clean.max(), noisy)
    found = {
        "from the noisy rays": reconstruct(A, noisy),
        "from the corrupted rays": reconstruct(A, corrupted),
        "the same with quantile=0.95": reconstruct(A, corrupted, 0.95),
    }
    errors = {title: np.linalg.norm(x - image) / np.linalg.norm(image) for title, x in found.items()}

    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = {
        "object": image,
        "noisy rays": noisy.reshape(VIEWS, -1),
        "3% of them corrupted": corrupted.reshape(VIEWS, -1),
    }
    panels |= {f"{title}: error {errors[title]:.0%}": x for title, x in found.items()}
    for axes, (title, values) in zip(figure.subplots(2, 3).flat, panels.items(), strict=True):
        axes.imshow(values, cmap="gray", vmin=0, vmax=1 if values.shape == image.shape else clean.max(), origin="lower")
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=11)
    figure.savefig(picture, dpi=90)
    print(f"{(np.diff(A.indptr) == 0).sum()} of {A.shape[0]} rows are empty; wrote {picture}")
    for title, error in errors.items():
        print(f"{title}: error {error:.3f}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "ct.png")
