"""Reconstruct a CT slice from few views and from a low dose, beside filtered back-projection.

python examples/ct.py [PICTURE]
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from rka_gpu import tomography

#: The width of the image and of the detector, in pixels.
SIZE = 256
#: The views of each scan, and the photons that a ray starts with.
SCANS = {"24 views": (24, 100_000), "500 photons a ray": (300, 500)}
#: The most absorbed ray keeps exp(−this) of its photons.
DEEPEST = 3
#: Each ellipse of the phantom, as (centre x, centre y, half-axis along x, half-axis along y, added density).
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
    """Return a (size, size) test image of a head, made of ellipses."""
    y, x = np.mgrid[-1 : 1 : size * 1j, -1 : 1 : size * 1j]
    image = np.zeros((size, size))
    for center_x, center_y, a, b, density in ELLIPSES:
        inside = ((x - center_x) / a) ** 2 + ((y - center_y) / b) ** 2 <= 1
        image += density * inside
    return np.maximum(image, 0)


def measured(fine: Any, angles: Any, photons: float) -> tuple[Any, Any]:
    """Return a sinogram with Poisson noise, and the object in its pixels, which are twice as wide as those of `fine`.

    The rays are traced on the finer grid, so that the data do not come from the model that will reconstruct them.
    """
    size = len(fine) // 2
    rays = tomography.parallel_beam(2 * size, angles, 2 * size) @ fine.ravel()
    depths = rays.reshape(len(angles), size, 2).mean(axis=2) / 2
    scale = DEEPEST / depths.max()
    counts = np.random.default_rng(0).poisson(photons * np.exp(-scale * depths))
    sinogram = -np.log(np.maximum(counts, 0.5) / photons)
    image = scale * fine.reshape(size, 2, size, 2).mean(axis=(1, 3))
    return sinogram, image


def filtered_back_projection(sinogram: Any, angles: Any, hann: bool = False, center: float | None = None) -> Any:
    """Return the image for parallel rays over half a turn, by Ram and Lak's filter, with Hann's window if `hann`."""
    size = sinogram.shape[1]
    # Filter each view, padded to four times its length so that the convolution does not wrap around.
    lags = abs(np.fft.fftfreq(4 * size, 1 / (4 * size)))
    kernel = np.where(lags.round() % 2 == 1, -1 / (np.pi * np.maximum(lags, 1)) ** 2, 0.25 * (lags == 0))
    response = np.fft.rfft(kernel).real * (np.hanning(4 * size + 1)[2 * size :] if hann else 1)
    filtered = np.fft.irfft(np.fft.rfft(sinogram, 4 * size) * response)[:, :size]

    # Smear each filtered view back along its rays.
    middle = (size - 1) / 2
    image = np.zeros((size, size))
    x, y = np.meshgrid(np.arange(size) - middle, middle - np.arange(size))
    for angle, view in zip(angles, filtered, strict=True):
        seen_at = x * np.cos(angle) + y * np.sin(angle) + (middle if center is None else center)
        image += np.interp(seen_at, np.arange(size), view)
    return image * (np.hypot(x, y) < middle) * np.pi / len(angles)


def main(picture: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7), layout="constrained")
    for row, (name, (views, photons)) in zip(figure.subplots(len(SCANS), 3), SCANS.items(), strict=True):
        angles = np.linspace(0, np.pi, views, endpoint=False)
        sinogram, image = measured(phantom(2 * SIZE), angles, photons)
        found = {
            "FBP": filtered_back_projection(sinogram, angles, hann=True),
            "reconstruct": tomography.reconstruct(tomography.parallel_beam(SIZE, angles, SIZE), sinogram),
        }
        panels = {f"the object; {name}": image}
        for method, x in found.items():
            title = f"{method}: error {np.linalg.norm(x - image) / np.linalg.norm(image):.1%}"
            panels[title] = x
            print(f"{name}, {title}")
        for axes, (title, x) in zip(row, panels.items(), strict=True):
            axes.imshow(x, cmap="gray", vmin=0, vmax=image.max(), origin="lower")
            axes.set(xticks=[], yticks=[])
            axes.set_title(title, fontsize=11)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "ct.png")
