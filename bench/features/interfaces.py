"""The features other than `solve`'s options: `rka`, a streamed A, the estimators and the command line."""

from __future__ import annotations

import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import h5py
import numpy as np
import scipy.linalg
from sklearn import linear_model

from rka_gpu import estimators, rka, solve
from rka_gpu.backends.base import spans

from ..common import planted, sparse_system
from .match import Feature, Match

#: The folder for the features' files, which is removed when the process ends.
_FILES = TemporaryDirectory()
#: The rows of an iteration of RKA.
_Q = 256
#: The rows that the peers take at a time, from a file or a stream.
_CHUNK = 2000
#: The peer of the command line: a script of pandas and `lstsq`.
_SCRIPT = """
import sys, numpy, pandas
table = pandas.read_csv(sys.argv[1]).to_numpy()
numpy.save(sys.argv[2], numpy.linalg.lstsq(table[:, :-1], table[:, -1])[0])
"""


def _averaged_kaczmarz(A: Any, b: Any, iterations: int, alpha: float, quantile: float | None) -> Any:
    """Return the x of Algorithm 1 in NumPy, with rows drawn by their squared norms, and kept within any `quantile`."""
    squares = np.einsum("ij,ij->i", A, A)
    x = np.zeros(A.shape[1])
    for drawn in np.random.default_rng(0).choice(len(A), (iterations, _Q), p=squares / squares.sum()):
        rows = A[drawn]
        steps = (b[drawn] - rows @ x) / squares[drawn]
        if quantile is not None:
            distances = abs(steps) * np.sqrt(squares[drawn])
            place = int(quantile * _Q)
            steps *= (distances < np.partition(distances, place)[place]) / quantile
        x += alpha / _Q * (steps @ rows)
    return x


def _kaczmarz(size: int, quantile: float | None) -> Match:
    """Match `rka` with NumPy on a consistent system, with gross errors in a tenth of b if there is a quantile."""
    A, b = planted(2000 * size, 100)
    iterations = 200 * size
    alpha = 70.0
    if quantile is not None:
        b[::10] += 1000
    ours = partial(rka, A, b, q=_Q, iterations=iterations, alpha=alpha, quantile=quantile, seed=0)
    return Match(A.shape, lambda: ours().x, partial(_averaged_kaczmarz, A, b, iterations, alpha, quantile))


def kaczmarz(size: int) -> Match:
    return _kaczmarz(size, None)


def kaczmarz_within_a_quantile(size: int) -> Match:
    return _kaczmarz(size, 0.8)


def streamed(size: int) -> Match:
    """Solve from an HDF5 dataset. The peer sums the normal equations in one pass, and corrects x in a second."""
    rows, b = planted(10_000 * size, 50, condition=30, noise=0.1)
    A = h5py.File(Path(_FILES.name, f"{size}.h5"), "w").create_dataset("A", data=rows)

    def in_two_passes() -> Any:
        gram, moments, gradient = np.zeros((50, 50)), np.zeros(50), np.zeros(50)
        for span in spans(len(b), _CHUNK):
            block = A[span]
            gram += block.T @ block
            moments += b[span] @ block
        x = np.linalg.solve(gram, moments)
        for span in spans(len(b), _CHUNK):
            block = A[span]
            gradient += (b[span] - block @ x) @ block
        return x + np.linalg.solve(gram, gradient)

    return Match(A.shape, lambda: solve(A, b).x, in_two_passes)


def _estimator(name: str, X: Any, y: Any, **parameters: Any) -> Match:
    """Match the coefficients of our estimator called `name` with those of scikit-learn's."""

    def fit(library: Any) -> Any:
        return getattr(library, name)(**parameters).fit(X, y).coef_

    return Match(X.shape, partial(fit, estimators), partial(fit, linear_model))


def ridge_path_of_a_wide_table(size: int) -> Match:
    X = planted(200 * size, 150, condition=30)[0].T.copy()
    y = X[:, :5] + np.random.default_rng(1).standard_normal((len(X), 5))
    return _estimator("RidgeCV", X, y, alphas=np.geomspace(0.1, 1000, 9))


def sparse_ridge(size: int) -> Match:
    """Fit `Ridge` to a sparse X. scikit-learn's conjugate gradients get a tol that makes its answer comparable."""
    return _estimator("Ridge", *sparse_system(3000 * size, 300 * size, 8, 0.1), tol=1e-12)


def partial_fit(size: int) -> Match:
    """Fit in chunks, with a solution after each. The peer updates the R of [1, X, y] with SciPy's QR."""
    X, y = planted(2 * _CHUNK * size, 50, condition=30, noise=2)

    def ours() -> Any:
        model = estimators.LinearRegression()
        for span in spans(len(y), _CHUNK):
            model.partial_fit(X[span], y[span])
        return model.coef_

    def by_qr() -> Any:
        R = np.zeros((0, 52))
        for span in spans(len(y), _CHUNK):
            stacked = np.vstack([R, np.column_stack([np.ones(_CHUNK), X[span], y[span]])])
            R = scipy.linalg.qr(stacked, mode="r", check_finite=False)[0][:52]
            x = scipy.linalg.solve_triangular(R[:-1, :-1], R[:-1, -1])
        return x[1:]

    return Match(X.shape, ours, by_qr)


def command_line(size: int) -> Match:
    """Time whole processes, from a CSV file to x in a file."""
    A, b = planted(5000 * size, 20, condition=30, noise=0.1)
    table, out = (str(Path(_FILES.name, f"{size}.{suffix}")) for suffix in ("csv", "npy"))
    header = ",".join([*(f"x{column}" for column in range(20)), "y"])
    np.savetxt(table, np.column_stack([A, b]), "%.6f", ",", header=header, comments="")

    def run(*arguments: str) -> Any:
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return np.load(out)

    ours = partial(run, "-m", "rka_gpu", "solve", table, "--target", "y", "-o", out)
    return Match(A.shape, ours, partial(run, "-c", _SCRIPT, table, out))


FEATURES: tuple[Feature, ...] = (
    kaczmarz,
    kaczmarz_within_a_quantile,
    streamed,
    ridge_path_of_a_wide_table,
    sparse_ridge,
    partial_fit,
    command_line,
)
