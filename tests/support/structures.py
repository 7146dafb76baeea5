"""Sparse matrices as users bring them, and their least-norm solutions by a way that owes nothing to the solver."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from tests.support.problems import extended, normal, random_sparse


def dummies(*factors):
    rows = np.arange(len(factors[0]))
    return sp.hstack([sp.csr_array((np.ones(len(rows)), (rows, codes))) for codes in factors], format="csr")


def differences(first, second, n):
    return sp.eye_array(n, format="csr")[first] - sp.eye_array(n, format="csr")[second]


def curvature(n):
    return sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")


def factors(rng, n):
    """Two to four, with levels that are rare, or never occur."""
    m, shares = n * int(rng.choice([2, 5, 20])), rng.dirichlet(np.full(rng.integers(2, 5), 0.5))
    levels = np.maximum((n * shares).astype(int), 2)
    return dummies(*((count * rng.random(m) ** rng.choice([1, 3])).astype(int) for count in levels))


def nested(rng, n):
    """Two crossed factors, and groups of the levels of each."""
    m, levels = n * int(rng.choice([3, 12])), max(n // 2, 2)
    crossed = rng.integers(levels, size=(2, m))
    return dummies(*crossed, *(rng.integers(max(n // rng.choice([6, 40]), 1), size=levels)[codes] for codes in crossed))


def interactions(rng, n):
    """Two factors, their cells, and a third factor."""
    m, sides = n * int(rng.choice([3, 12])), int(rng.integers(1, 4))
    first, second, third = rng.integers([[max(n // (1 + sides), 2)], [sides], [max(n // 30, 2)]], size=(3, m))
    return dummies(first, second, first * sides + second, third)


def gravity(rng, n, share=0.7):
    """Exporter by year, importer by year, and the pair; for that share of all flows."""
    side, years = max(int(n**0.5 * 0.8), 3), max(int(n**0.5 / 5), 2)
    exporter, importer, year = np.nonzero(rng.random((side, side, years)) < share)
    return dummies(exporter * years + year, importer * years + year, exporter * side + importer)


def panel(rng, workers, firms, years, moving):
    """Each year that share of the workers moves to a neighbouring firm."""
    moves = (rng.random((workers, years)) < moving) * rng.choice([-1, 1], (workers, years))
    firm = (rng.integers(firms, size=(workers, 1)) + moves.cumsum(axis=1)) % firms
    return dummies(np.repeat(np.arange(workers), years), firm.ravel(), np.tile(np.arange(years), workers))


def movers(rng, n):
    return panel(rng, n, max(n // 10, 2), 4, rng.choice([0.02, 0.1, 0.5]))


def chains(rng, n):
    links = np.tile(np.flatnonzero(rng.random(n - 1) >= rng.choice([0, 3, 30]) / (n + 30)), rng.integers(1, 4))
    return differences(links, links + 1, n)


def components(rng, n):
    size, first = max(n // int(rng.choice([1, 3, 20, 100])), 3), rng.integers(n, size=n * rng.choice([1, 3, 8]))
    return differences(first, np.minimum(first // size * size + rng.integers(size, size=len(first)), n - 1), n)


def grid(rng, n):
    side = max(int(n ** rng.choice([1 / 2, 1 / 3])), 2)
    across, down = np.flatnonzero(np.arange(1, n) % side), np.arange(n - side)
    return differences(np.r_[across, down], np.r_[across + 1, down + side], n)


def smoothing(rng, n):
    seen = sp.eye_array(n, format="csr")[np.flatnonzero(rng.random(n) < rng.choice([0.5, 1]))]
    return sp.vstack([seen, 10 ** rng.uniform(-1, 2) * curvature(n)])


def scattered(rng, n):
    A = random_sparse(rng, n * int(rng.choice([3, 10, 30])), n, int(rng.choice([3, 6])))
    return sp.hstack([A, A[:, rng.integers(n, size=rng.choice([0, 1, 5]))]])


KINDS = (factors, nested, interactions, gravity, movers, chains, components, grid, smoothing, scattered)


def least_norm(A, b, damp=0.0):
    """x, the null space's dimension, and the least nonzero singular value with the columns scaled.

    The shifted Gram matrix's inverse finds the null space, and preconditions a refinement in extended precision.
    """
    rng, n, shift = np.random.default_rng(0), A.shape[1], 1e-13
    A = sp.vstack([A, damp * sp.eye_array(n)], format="csr") if damp else sp.csr_array(A)
    b, norms = np.pad(b, (0, A.shape[0] - len(b))), sp.linalg.norm(A, axis=0)
    used = norms > 0
    A, norms = A[:, used], norms[used]
    B = A @ sp.diags_array(1 / norms)
    shifted = sp.csc_array(B.conj().T @ B + shift * sp.eye_array(len(norms)))
    inverse = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve

    def null_part(vectors):
        for _ in range(4):
            vectors = vectors - inverse(B.conj().T @ (B @ vectors))
        return vectors

    count, null = 2, None
    while null is None or null.shape[1] == count:
        count *= 4
        left, sigma, _ = np.linalg.svd(null_part(normal(rng, (len(norms), count), B.dtype)), full_matrices=False)
        null = left[:, sigma > 1e-5]
    lowest = normal(rng, len(norms), B.dtype)
    for _ in range(6):
        lowest = inverse(lowest - null @ (null.conj().T @ lowest))
        lowest = lowest - null @ (null.conj().T @ lowest)
        lowest /= np.linalg.norm(lowest)
    basis = np.linalg.qr(null * (np.linalg.norm(null, axis=1, keepdims=True) > 1e-8) / norms[:, None])[0]
    basis *= np.linalg.norm(null, axis=1, keepdims=True) > 1e-8

    x, A, b = extended(np.zeros(len(norms), np.result_type(B.dtype, b))), A.astype(extended(A.data).dtype), extended(b)
    for _ in range(7):
        gradient = (A.conj().T @ (b - A @ x) / norms).astype(B.dtype)
        step = inverse(gradient - null @ (null.conj().T @ gradient))
        step = (step - null @ (null.conj().T @ step)) / norms
        x += step - basis @ (basis.conj().T @ step)
    whole = np.zeros(n, x.dtype)
    whole[used] = x
    return whole, null.shape[1] + (~used).sum(), np.linalg.norm(B @ lowest)
