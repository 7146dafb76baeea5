"""Runs every primitive of a back end on one matrix, and compares the results with the NumPy reference."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .base import BANDS, Backend, Host, Keep, Operator, Reduction, Step
from .numpy import NumpyBackend

ROUNDING = 1e-12


def normal(rng: np.random.Generator, shape: Any, dtype: Any = np.float64) -> Host:
    values: Host = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype, copy=False)


def ragged_sparse(rng: np.random.Generator, m: int, n: int, dtype: Any, index: Any) -> Any:
    """A CSR matrix with rows of length 0, 1, a few, and n."""
    from scipy.sparse import csr_array

    dense = normal(rng, (m, n), dtype) * (rng.random((m, n)) < min(0.5, 6 / n))
    dense[0], dense[1], dense[2], dense[-1] = 0, np.arange(n) == n - 1, normal(rng, n, dtype), 0
    A = csr_array(dense)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


def agrees(found: Host, expected: Host, tolerance: float = ROUNDING) -> bool:
    """False if either holds a NaN."""
    size = abs(expected).max(initial=0)
    return found.shape == expected.shape and bool(abs(found - expected).max(initial=0) <= tolerance * size)


def outputs(op: Operator, systems: int, k: int, q: int) -> dict[str, Host]:
    """The result of each primitive, for inputs that depend on nothing but the shapes."""
    backend, m, n, rng = op.backend, op.m, op.n, np.random.default_rng(5)
    put, get = backend.put, backend.get
    x, b = normal(rng, (systems, k, n), op.work), put(normal(rng, (systems, m, k), op.work))
    masses = rng.random((systems, m)) * (rng.random((systems, m)) < 0.9)
    masses[:, 2 % m] = 1
    weights, scale = put(masses), rng.uniform(0.5, 1, (systems, n))
    rows = backend.draw(2**63 + 11, systems, 2**32 - 5, 3 * q, m, put(np.cumsum(masses, axis=1)))
    found = {"draw": get(rows), "uniform draw": get(backend.draw(3, systems, 0, q, m, None))}

    for how in Reduction:
        weighted = (b, weights) if how >= Reduction.SQUARES else (weights[:, :, None], None)
        found[f"reduce {how.name}"] = backend.reduce(weighted[0], how, weighted[1])
    found["widen"] = 1e40 * get(backend.widen(put(np.array([1e-44, -1e-40, 3e-38], np.float32)), op.work))
    scan = op.scan(weights, scale)
    found["row squares"], found["column squares"] = get(scan.row_squares), scan.column_squares
    found["unweighted scan"] = op.scan(None, scale[:1]).column_squares
    # Back ends may measure a complex entry by its modulus or by |re| + |im|, so only this has to hold.
    found["magnitudes"] = 1.0 * (1.001 * scan.column_magnitudes * scale >= np.sqrt(scan.column_squares))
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
        R = np.triu(op.triangle(weights, scale))
        found["triangle"] = R.conj().swapaxes(1, 2) @ R

    gain = rng.uniform(0.5, 1, systems) / (q * n)
    bounds = None if op.work.kind == "c" else np.stack([np.full(x.shape, -1.0), np.full(x.shape, 0.5)])
    if bounds is not None:
        bounds *= rng.uniform(0.2, 1, x.shape)
    factor = backend.operator(normal(rng, (systems, min(n, 9), n), op.work) / np.sqrt(n))
    for name, step, keep in (
        ("iterate", Step(b, weights, gain, scale, np.zeros(1), bounds=bounds), Keep(1, range(0, 3, 2))),
        ("preconditioned iterate", Step(None, None, gain, scale, np.array([0.7]), factor, 2 * x), Keep(0)),
    ):
        iterates = op.iterate(x, rows.reshape(systems, 3, q), step, keep)
        found |= {f"{name} {field}": value for field, value in iterates._asdict().items()}
    return found


def mismatches(
    backend: Backend,
    A: Any,
    systems: int,
    k: int,
    q: int,
    wrap: Callable[[Backend, Any], Operator] | None = None,
) -> list[str]:
    """The results that differ from the reference's by more than rounding. Draws must be identical."""
    with backend.active():
        found = outputs(wrap(backend, A) if wrap else backend.operator(A), systems, k, q)
    expected = outputs(NumpyBackend().operator(A), systems, k, q)
    return [name for name in expected if not agrees(found[name], expected[name], 0 if "draw" in name else ROUNDING)]
