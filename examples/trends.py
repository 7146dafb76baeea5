"""Fit a trend and a season to each pixel of cloudy satellite images: python examples/trends.py [PICTURE]"""

from __future__ import annotations

import sys

import numpy as np

from rka_gpu import solve

#: The width of an image, in pixels.
SIZE = 128
#: The number of images.
DATES = 120
#: The years that the images span.
YEARS = 5


def main(picture: str) -> None:
    from matplotlib.figure import Figure

    rng = np.random.default_rng(0)

    # All pixels share A: a level, a trend and a yearly cycle. Each pixel is one column of b.
    t = np.linspace(0, YEARS, DATES)
    A = np.column_stack([np.ones(DATES), t, np.cos(2 * np.pi * t), np.sin(2 * np.pi * t)])
    y, x = np.mgrid[-1 : 1 : SIZE * 1j, -1 : 1 : SIZE * 1j]
    trend = 0.02 * np.sin(4 * x) * np.cos(3 * y) - 0.03 * (np.hypot(x - 0.4, y - 0.3) < 0.25)
    truth = np.stack([0.5 + 0 * x, trend, 0.2 * x, 0.1 * y]).reshape(4, -1)

    # A made-up vegetation index. Clouds leave gaps, and their unmasked edges leave values that are far too low.
    waves = rng.normal(0, 4, (2, DATES, 1))
    phases = rng.uniform(0, 2 * np.pi, (DATES, 1))
    cover = np.sin(waves[0] * x.ravel() + waves[1] * y.ravel() + phases)
    b = A @ truth + 0.02 * rng.standard_normal(cover.shape) - 0.5 * (cover > 0.35)
    b[cover > 0.5] = np.nan

    plain = solve(A, b, nan_policy="omit")
    robust = solve(A, b, nan_policy="omit", loss="huber", f_scale=0.03)

    figure = Figure(figsize=(12, 3.2), layout="constrained")
    panels = {"one image": b[7], "the true trend": truth[1], "least squares": plain.x[1], "Huber's loss": robust.x[1]}
    for axes, (title, values) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        low, high = (None, None) if title == "one image" else (-0.05, 0.05)
        axes.imshow(values.reshape(SIZE, SIZE), cmap="BrBG", vmin=low, vmax=high)
        axes.set(xticks=[], yticks=[], title=title)
    figure.savefig(picture, dpi=80)
    for title, result in (("least squares", plain), ("Huber's loss", robust)):
        print(f"{title}: error {np.std(result.x[1] - truth[1]):.4f} in the trend, in {result.elapsed:.2f} s")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "trends.png")
