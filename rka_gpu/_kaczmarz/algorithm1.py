"""Algorithm 1 of Moorman, Tu, Molitor and Needell, *Randomized Kaczmarz with Averaging* (arXiv:2002.04126)."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def algorithm1(A: NDArray, b: NDArray, x: NDArray, w: NDArray, draws: NDArray) -> NDArray:
    """Return x after one iteration for each row of `draws`, which holds the indices of q rows of A.

    This is the method as the paper states it, for one dense system with no zero row. The tests hold the general loop
    in `iteration.py`, and the kernels of each back end, to it. `sampling.py` makes the draws, and `scheme.py` chooses
    the weights w, which include the relaxation α.
    """
    squared_norms = np.linalg.norm(A, axis=1) ** 2
    for tau in draws:
        residuals = b[tau] - A[tau] @ x
        # Row i of `steps` would take x onto the hyperplane A_i x = b_i.
        steps = (residuals / squared_norms[tau])[:, None] * A[tau].conj()
        x = x + np.mean(w[tau, None] * steps, axis=0)
    return x
