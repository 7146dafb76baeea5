"""Every experiment in the paper, through the public API: python -m bench.paper [FOLDER]"""

from __future__ import annotations

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from rka_gpu import rka, theory
from rka_gpu._formats.figures import figure

#: Each curve is the mean of this many runs.
TRIALS = 100
#: The ways to draw and weight the rows, as name: (title, sampling, weights).
SCHEMES = {
    "row-norm": ("row-norm sampling, w = α", "row-norm", None),
    "uniform": ("uniform sampling, row-norm weights", "uniform", None),
    "uncoupled": ("uniform sampling, w = α (uncoupled)", "uniform", "uniform"),
}
#: The schemes whose weights suit their sampling, so that the mean iterate goes to the least-squares solution.
COUPLED = ("row-norm", "uniform")
#: The values of q in the paper's Table 1.
TABLE_Q = np.array([5, 10, 25, 100])
#: The relaxations α over which the best one is sought.
ALPHAS = np.linspace(0.25, 12, 95)
#: The label of an axis of errors.
ERROR = "‖x − x*‖²"


def gaussian_system(seed: int, consistent: bool) -> tuple[Any, Any, Any]:
    """Return A, b and x* of the paper's 100 x 10 system: ‖x*‖ = 1, and ‖r*‖ = 1 unless it is consistent."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((100, 10))
    x = rng.standard_normal(10)
    r = rng.standard_normal(100)
    r -= A @ np.linalg.lstsq(A, r)[0]
    x /= np.linalg.norm(x)
    return A, A @ x + (not consistent) * r / np.linalg.norm(r), x


def squared_errors(
    A: Any, b: Any, x: Any, scheme: str, q: int, alpha: float, iterations: int, backend: str = "auto"
) -> Any:
    """Return the squared errors of `rka`, as (iterations + 1, TRIALS). The trials are one batch, which shares A."""
    _, sampling, weights = SCHEMES[scheme]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # uncoupled schemes and divergence are what is being measured
        history = rka(
            np.broadcast_to(A, (TRIALS, *A.shape)), np.broadcast_to(b, (TRIALS, len(b))), q=q, alpha=alpha,
            iterations=iterations, sampling=sampling, weights=weights, record_every=1, seed=0, backend=backend,
        ).history  # fmt: skip
    return ((history - x) ** 2).sum(axis=2)


def band(axes: Any, positions: Any, errors: Any, label: str) -> Any:
    """Plot the mean over the trials, in a band from the 5th to the 95th percentile. Return the line's colour."""
    (line,) = axes.semilogy(positions, errors.mean(axis=1), label=label)
    axes.fill_between(positions, *np.percentile(errors, [5, 95], axis=1), color=line.get_color(), alpha=0.2)
    return line.get_color()


def horizons(path: Path, schemes: Any, settings: dict[str, tuple[int, float]]) -> None:
    """Plot the error against the iteration on the inconsistent system, for each (q, α)."""
    system = gaussian_system(0, consistent=False)
    with figure(path, len(schemes), sharey=True) as panels:
        for axes, scheme in zip(panels, schemes, strict=True):
            for label, (q, alpha) in settings.items():
                errors = squared_errors(*system, scheme, q, alpha, 400)
                band(axes, np.arange(401), errors, label)
                print(f"horizon  {scheme:10} {label:9} {errors[300:].mean():.2e}")
            axes.set(title=SCHEMES[scheme][0], xlabel="iteration", ylabel=ERROR)
            axes.legend()


def errors_after_50(scheme: str, q: int) -> Any:
    """Return the squared errors after 50 iterations on the consistent system, as (ALPHAS, TRIALS)."""
    system = gaussian_system(0, consistent=True)
    return np.array([squared_errors(*system, scheme, q, alpha, 50)[-1] for alpha in ALPHAS])


def best_alphas(path: Path, curves: dict[tuple[str, int], Any], s_min: float, s_max: float) -> None:
    """Plot the `errors_after_50` against α, and mark the α that each of two theories suggests."""
    with figure(path, 2, sharey=True) as panels:
        for axes, scheme in zip(panels, COUPLED, strict=True):
            for q in TABLE_Q:
                means = curves[scheme, q].mean(axis=1)
                colour = band(axes, ALPHAS, curves[scheme, q], f"q = {q}")
                suggested = {
                    "D": theory.optimal_alpha(q, s_min, s_max),
                    "o": theory.richtarik_takac_alpha(q, s_max),
                }
                for marker, alpha in suggested.items():
                    error = np.exp(np.interp(alpha, ALPHAS, np.log(means)))
                    axes.plot(alpha, error, marker, color=colour, mec="black")
                print(
                    f"alpha    {scheme:10} q = {q:<4} best {ALPHAS[means.argmin()]:.2f}",
                    *(f"{a:.2f}" for a in suggested.values()),
                )
            axes.plot([], [], "wD", mec="black", label="Theorem 2")
            axes.plot([], [], "wo", mec="black", label="Richtárik–Takáč")
            axes.set(title=SCHEMES[scheme][0], xlabel="α", ylabel=f"{ERROR} after 50 iterations", ylim=(1e-34, 1e3))
            axes.legend(loc="lower left", fontsize="small")


def bounds(path: Path, curves: dict[tuple[str, int], Any], s_min: float, s_max: float) -> None:
    """Plot the `errors_after_50` against α, beside the bounds of Corollary 1 and of Richtárik and Takáč."""
    with figure(path, 2, sharey=True) as panels:
        for axes, q in zip(panels, (10, 100), strict=True):
            band(axes, ALPHAS, curves["row-norm", q], "measured")
            ours = theory.rate(ALPHAS, q, s_min, s_max) ** 50
            axes.plot(ALPHAS, ours, "--", label="Corollary 1")
            # The rate whose minimum is their α. It is a bound while α is below twice that.
            best = theory.richtarik_takac_alpha(q, s_max)
            valid = ALPHAS[2 * best > ALPHAS]
            axes.plot(valid, (1 - valid * (2 - valid / best) * s_min) ** 50, ":", label="Richtárik–Takáč")
            axes.set(title=f"q = {q}", xlabel="α", ylabel=f"{ERROR} after 50 iterations", ylim=(1e-34, 1e3))
            axes.legend()
            measured = curves["row-norm", q].mean(axis=1)
            print(f"bounds   q = {q:<4} above Corollary 1 at α = {ALPHAS[(measured > ours) & (ours < 1)].round(2)}")


def main(folder: Path) -> None:
    started = time.perf_counter()
    folder.mkdir(parents=True, exist_ok=True)
    horizons(folder / "paper-q.png", SCHEMES, {f"q = {q}": (q, 1.0) for q in (1, 10, 100)})
    horizons(folder / "paper-alpha.png", COUPLED, {f"α = {alpha:g}": (10, alpha) for alpha in (0.5, 1.0, 2.0, 4.0)})
    s_min, s_max = theory.spectrum(gaussian_system(0, consistent=True)[0])
    print(f"our matrix has s_min = {s_min:.4f}, s_max = {s_max:.4f}; best α, then Theorem 2's and Richtárik–Takáč's:")
    curves = {(scheme, q): errors_after_50(scheme, q) for scheme in COUPLED for q in TABLE_Q}
    best_alphas(folder / "paper-best-alpha.png", curves, s_min, s_max)
    bounds(folder / "paper-bounds.png", curves, s_min, s_max)
    print(f"Table 1, from s_min = 0.0579 and s_max = 0.1666, at q = {TABLE_Q}")
    print("  Richtárik–Takáč", theory.richtarik_takac_alpha(TABLE_Q, 0.1666).round(2))
    print("  Theorem 2      ", theory.optimal_alpha(TABLE_Q, 0.0579, 0.1666).round(2))
    print(f"Figures are in {folder}; {time.perf_counter() - started:.0f} s")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "build/paper"))
