"""Reconstruct a non-negative CT slice from noisy and from corrupted rays: python examples/ct.py [PICTURE]"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from rka_gpu import rka, tomography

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


def main(picture: str) -> None:
    from matplotlib.figure import Figure

    A = tomography.parallel_beam(SIZE, np.linspace(0, np.pi, VIEWS, endpoint=False), DETECTORS)
    image, rng = phantom(SIZE), np.random.default_rng(0)
    clean = (A @ image.ravel()).reshape(A.sinogram_shape)
    noisy = clean + 0.02 * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.shape)
    corrupted = np.where(rng.random(clean.shape) < 0.03, 3 * clean.max(), noisy)
    robust = rka(
        A, corrupted.ravel(), momentum=True, iterations=600, average_from=300, bounds=(0, None), quantile=0.95, seed=0
    )
    found = {
        "from the noisy rays": tomography.reconstruct(A, noisy),
        "from the corrupted rays": tomography.reconstruct(A, corrupted),
        "rka with quantile=0.95": robust.x.reshape(A.image_shape),
    }
    errors = {title: np.linalg.norm(x - image) / np.linalg.norm(image) for title, x in found.items()}

    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = {"object": image, "noisy rays": noisy, "3% of them corrupted": corrupted}
    panels |= {f"{title}: error {errors[title]:.0%}": x for title, x in found.items()}
    for axes, (title, values) in zip(figure.subplots(2, 3).flat, panels.items(), strict=True):
        axes.imshow(values, cmap="gray", vmin=0, vmax=1 if values.shape == image.shape else clean.max(), origin="lower")
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=11)
    figure.savefig(picture, dpi=90)
    for title, error in errors.items():
        print(f"{title}: error {error:.3f}")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "ct.png")
