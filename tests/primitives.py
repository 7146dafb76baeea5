"""Runs every primitive on one matrix and compares it with the reference, to rounding."""

import numpy as np
import scipy.sparse

from rka_gpu import backends
from rka_gpu.backends.base import BANDS, Keep, Step

from .problems import assert_close, normal

ROUNDING = 1e-12


def ragged_sparse(rng, m, n, dtype, index):
    """Rows of length 0, 1, a few, and n."""
    dense = normal(rng, (m, n), dtype) * (rng.random((m, n)) < min(0.5, 6 / n))
    dense[0], dense[1], dense[-1] = 0, np.arange(n) == n - 1, 0
    dense[2] = normal(rng, n, dtype)
    A = scipy.sparse.csr_array(dense)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


def outputs(backend, A, systems, k, q, wrap=None):
    """The result of each primitive, for inputs that depend on nothing but the shapes."""
    rng, put, get = np.random.default_rng(5), backend.put, backend.get
    op = backend.operator(A) if wrap is None else wrap(backend, A)
    m, n = op.m, op.n
    x, b = normal(rng, (systems, k, n), op.work), put(normal(rng, (systems, m, k), op.work))
    host_weights = rng.random((systems, m)) * (rng.random((systems, m)) < 0.9)
    host_weights[:, 2 % m] = 1
    weights, scale = put(host_weights), rng.uniform(0.5, 1, (systems, n))
    rows = backend.draw(2**63 + 11, systems, 2**32 - 5, 3 * q, m, put(np.cumsum(host_weights, axis=1)))
    found = {"draw": get(rows), "uniform draw": get(backend.draw(3, systems, 0, q, m, None))}

    scan = op.scan(weights, scale)
    found |= {
        "row squares": get(scan.row_squares),
        "column squares": scan[1],
        "plain scan": op.scan(None, scale[:1])[1],
    }
    # Back ends may measure complex magnitudes in different norms.
    assert (scan.column_magnitudes * scale * 1.001 >= np.sqrt(scan.column_squares)).all()
    for name, sweep in (
        ("sweep", op.sweep(x, b, weights)),
        ("bare sweep", op.sweep(x, None, None)),
        ("sampled sweep", op.sweep(x, b, weights, rows)),
    ):
        found |= {f"{name} {field}": value for field, value in sweep._asdict().items()}
    found["energies"] = get(op.row_energies(x, weights))
    found["gather"] = get(op.gather(put(rng.integers(m, size=5)), weights))
    sketch = put(normal(rng, (systems, BANDS * 7, n), op.work))
    op.sketch(sketch, 2**64 - 3, 10, weights)
    found["sketch"] = get(sketch)
    if n <= 100:
        R = op.triangle(weights, scale)
        found["triangle"] = R.conj().swapaxes(1, 2) @ R
        assert not np.tril(R, -1).any()

    gain = rng.uniform(0.5, 1, systems) / (q * n)
    bounds = None if op.work.kind == "c" else np.stack([np.full(x.shape, -1.0), np.full(x.shape, 0.5)])
    factor = backend.operator(normal(rng, (systems, min(n, 9), n), op.work) / np.sqrt(n))
    for name, step, keep in (
        ("plain", Step(b, weights, gain, scale, np.zeros(1), bounds=bounds), Keep(1, range(0, 3, 2))),
        ("preconditioned", Step(None, None, gain, scale, np.array([0.7]), factor, 2 * x), Keep(0)),
    ):
        iterates = op.iterate(x, rows.reshape(systems, 3, q), step, keep)
        found |= {f"{name} {field}": value for field, value in iterates._asdict().items()}
    return found


def compare(name, A, systems=1, k=1, q=7, wrap=None):
    backend = backends.select(name)
    with backend.active():
        found = outputs(backend, A, systems, k, q, wrap)
    for primitive, expected in outputs(backends.select("numpy"), A, systems, k, q).items():
        try:
            assert_close(found[primitive], expected, 0 if "draw" in primitive else ROUNDING)
        except AssertionError as error:
            raise AssertionError(f"{primitive} differs from the reference") from error


#: Emulated devices and matrices that reach every launch shape: (device, (m, n), systems, k, q).
LAUNCH_SHAPES = {
    "part of a warp per row, one block": ({}, (150, 6), 1, 1, 33),
    "unaligned rows, cooperative grid": ({}, (70, 33), 1, 2, 140),
    "a launch for each stage": ({"cooperative": False}, (70, 40), 1, 1, 140),
    "a warp per row, several groups of vectors": ({}, (20, 200), 1, 6, 33),
    "a block per row": ({}, (12, 1100), 1, 1, 13),
    "rows beyond shared memory": ({"shared": 4096}, (9, 700), 1, 1, 9),
    "a block per system": ({}, (40, 10), 5, 1, 7),
    "several blocks per system": ({}, (600, 20), 2, 1, 260),
    "full-size blocks": ({"threads": 1024}, (40, 520), 1, 1, 30),
}
