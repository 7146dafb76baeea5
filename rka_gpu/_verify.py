"""Runs every primitive of a back end on one matrix, and compares the results with the NumPy reference."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ._inputs.group import Group
from ._inputs.matrix import Matrix
from ._kaczmarz import iteration
from .backends.active_set import Programmes
from .backends.base import BANDS, Access, Array, Host, Keep, Momentum, Reduction, Scan, Sieve
from .backends.conjugate import Descent, Trace
from .backends.interface import Backend, Operator, Step, is_small
from .backends.rays import Rays
from .backends.reference import NumpyBackend
from .backends.variation import Images

ROUNDING, SINGLE_ROUNDING = 1e-12, 1e-5
#: Primitives with an n × n result are checked up to this n.
_WIDEST_SQUARED = 256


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


def small_scans() -> dict[str, Rays]:
    """A flat one and a cone, with rays along each main axis, along an edge of the volume, and beside it."""
    rng, scans = np.random.default_rng(0), {}
    for name, volume, detector in (("flat", (1, 7, 9), (1, 13)), ("cone", (6, 4, 5), (3, 4))):
        flat, middle = name == "flat", (np.array(volume) - 1) / 2
        down, across, source = rng.standard_normal((3, 6, 3)) * [not flat, 1, 1]
        across[0], source[0] = [0, 0, 1], [0, 1, 0]
        first = middle - detector[0] // 2 * down - detector[1] // 2 * across
        views = np.stack([first, down, across, source if flat else middle + 9 * source], axis=1)
        scans[name] = Rays(volume, detector, views, not flat, flat)
    return scans


def agrees(found: Host, expected: Host, tolerance: float = ROUNDING) -> bool:
    """False if either holds a NaN."""
    size = abs(expected).max(initial=0)
    return found.shape == expected.shape and bool(abs(found - expected).max(initial=0) <= tolerance * size)


def _formula(u: Any, v: Any) -> tuple[Any, ...]:
    """It takes every operation that `Backend.pointwise` allows."""
    extremes = (choose(*pair) for choose in (np.fmin, np.minimum, np.maximum) for pair in ((u, v), (v, u)))
    truths = (u < v) & ~(u >= 0.5), (u > v) | (u <= -1), u == v, u != v
    return *extremes, *truths, np.where(u < v, np.hypot(u, v), np.sqrt(u * u + 1) / 3 - u), u.astype(np.float32)


def _programmes(backend: Backend, rng: np.random.Generator, heavy: bool) -> Programmes:
    """Two systems, with one programme that is skipped."""
    M, shape = normal(rng, (2, 7, 9)) * np.where(heavy & (np.arange(7) == 3), 1e20, 1)[:, None], (2, 2, 9)
    start, floor = rng.uniform(-0.1, 0.3, shape).clip(0), np.array([[0, np.inf], [0, 0]])
    arrays = start, np.zeros(shape), np.full(shape, 0.3), start > 0, normal(rng, (2, 2, 7)), floor
    terms, scale = backend.put(abs(M)) if heavy else None, backend.put(1 / np.linalg.norm(M, axis=1))
    return Programmes(backend.put(M), scale, terms, 1e-14, *map(backend.put, arrays))


def _tomography(backend: Backend, rays: Rays, k: int, dtype: Any) -> dict[str, Array]:
    """The results of the tracer and of the proximal step, in that precision."""
    rng, tracer, (m, n), shape = np.random.default_rng(6), backend.tracer(rays), rays.shape, rays.image_shape

    def random(low: float, *shape: int) -> Array:
        return backend.put(rng.uniform(low, 1, shape).astype(dtype))

    x, b, rows = random(-1, k, n), random(-1, k, m), backend.put(rng.integers(m, size=m // 2))
    found = {"forward": tracer.forward(x), "listed forward": tracer.forward(x, rows)}
    found |= {"backward": tracer.backward(b), "listed backward": tracer.backward(random(-1, k, len(rows)), rows)}
    for width in (1, n):
        bounds = backend.put((rng.uniform(0.5, 1, (k, 2, width)) * [[-1], [1]]).astype(dtype))
        images = Images.at(backend.xp, x.copy(), len(shape), random(0.5, k, n) / 64, bounds)
        for in_tail, share in ((True, 0), (False, 4), (True, 4)):
            tracer.add_projections(images.y, b, random(0, k, m), rows, images.projections)
            backend.proximal_step(images, shape, share * random(0.5, k), 0.7, in_tail)
        found |= {f"proximal {field}, bounds of {width}": value for field, value in images._asdict().items()}
    return found


def outputs(op: Operator, systems: int, k: int, q: int, small: bool) -> dict[str, Host]:
    """The result of each primitive, for inputs that depend on nothing but the shapes."""
    backend, m, n, rng = op.backend, op.m, op.n, np.random.default_rng(5)
    put, get = backend.put, backend.get
    x, b = put(normal(rng, (systems, k, n), op.work)), put(normal(rng, (systems, m, k), op.work))
    masses = rng.random((systems, m)) * (rng.random((systems, m)) < 0.9)
    masses[:, 2 % m] = 1
    weights, scale = put(masses), rng.uniform(0.5, 1, (systems, n))
    draw, table = partial(backend.draw, 2**63 + 11, systems, 2**32 - 5, 3 * q, m), put(np.cumsum(masses, axis=1))
    rows = draw(table, False)
    found = {"draw": rows, "uniform draw": draw(None, False)}
    found |= {"shuffled draw": draw(table, True), "shuffled uniform draw": draw(None, True)}

    def keep(name: str, results: Any) -> None:
        found.update({f"{name} {field}": value for field, value in results._asdict().items()})

    for how in Reduction:
        weighted = (b, weights) if how >= Reduction.SQUARES else (weights[:, :, None], None)
        found[f"reduce {how.name}"] = backend.reduce(weighted[0], how, weighted[1])
    found["widen"] = 1e40 * get(backend.cast(put(np.array([1e-44, -1e-40, 3e-38], np.float32)), op.work))
    found["narrow"] = 1e40 * get(backend.cast(put(np.array([1e-44, -1e-40, 3e-38])), np.float32)).astype(float)
    for heavy in (False, True):
        minimisers = backend.minimise(_programmes(backend, rng, heavy), bool)
        found[f"minimisers, heavy {heavy}"], found[f"finished, heavy {heavy}"] = minimisers[:2]
        found[f"amplification, heavy {heavy}"] = minimisers.amplification
    roots = normal(rng, (7, 9, 6)) * (np.arange(6) != 4)
    factors = backend.factor_packed(put((roots.mT @ roots)[:, *np.tril_indices(6)].T), 0.6)
    found["substituted"], found["substituted squares"] = backend.substitute(factors, put(normal(rng, (2, 6, 7))))
    v = normal(rng, (7, 5))
    M = normal(rng, (3, 37, 10), op.work) * np.geomspace(1, 1e-200, 10)
    Q, wide = get(backend.basis(put(M))), np.triu(get(backend.triangle(iter([put(M.mT[:, :2]), put(M.mT[:, 2:])]))))
    found["basis"], found["wide triangle"] = Q @ Q.conj().mT, wide.conj().mT @ wide
    row = normal(rng, (1, 1, 5), op.work)
    cancelling = np.linalg.qr(row.conj().mT, "complete")[0][:, :, 1:]
    found["precise product"] = 1e-7 + get(backend.precise_product(put(row), put(cancelling)))  # so, to within 1e-19
    for number, result in enumerate(backend.pointwise(_formula, put(v), put(np.where(v > 1, np.nan, v[::-1])))):
        found[f"pointwise {number}"] = np.nan_to_num(get(result).astype(float), nan=9)
    found["draw of a subset"] = backend.subset(2**63 + 11, 7 * m + 3, m)
    scan = Scan(*map(get, op.scan(weights, scale)))
    found["row squares"], found["column squares"] = scan.row_squares, scan.column_squares
    found["plain row squares"] = op.row_squares()
    found["unweighted scan"] = op.scan(None, scale[:1]).column_squares
    # Back ends may measure a complex entry by its modulus or by |re| + |im|, so only this has to hold.
    found["magnitudes"] = 1.0 * (1.001 * scan.column_magnitudes * scale >= np.sqrt(scan.column_squares))
    keep("sweep", op.sweep(x, b, weights))
    keep("bare sweep", op.sweep(x, None, None))
    keep("sweep at zero", op.sweep(put(np.zeros(x.shape, op.work)), b, None))
    keep("sampled sweep", op.sweep(x, b, weights, rows))
    found["energies"] = op.row_energies(x, weights)
    found["listed energies"] = op.row_energies(x, weights, b, rows)
    found["gather"] = op.gather(put(rng.integers(m, size=5)), weights)
    sketch = put(normal(rng, (systems, BANDS * 7, n), op.work))
    op.sketch(sketch, 2**64 - 3, 10, weights)
    found["sketch"] = sketch
    if n <= _WIDEST_SQUARED:
        R = np.triu(get(op.triangle(weights, scale)))
        found["triangle"] = R.conj().swapaxes(1, 2) @ R
        found["gram"], sweep, _ = op.gram(weights, scale, None, False, x, b)
        keep("gram's sweep", sweep)
        found["plain gram"] = op.gram(None, np.ones((1, n)), None, False, None, None).matrix
        found["single gram"] = op.gram(None, scale[:1], rows[:1], True, None, None).matrix
    if isinstance(op.A, Rays):
        found |= _tomography(backend, op.A, k, np.float64)
        found |= {f"single {name}": value for name, value in _tomography(backend, op.A, k, np.float32).items()}
    if op.sparse:
        found["sparse gram"] = op.sparse_gram(weights, scale, np.inf).toarray() if n <= _WIDEST_SQUARED else scale
        state, cuts = Descent.start(backend.xp, x), np.where(np.arange(k) == 1, 0.9, 0)[None]
        for steps in (2, 1):  # the second call goes on from the first
            state, trace = op.descend(
                state, weights, put(scale[None]), rng.uniform(1, 2, (1, k)) * (m + n) ** 0.5 / 2, cuts, steps
            )
        keep("descent", state)
        keep("descent's", Trace(*trace()))
    if small:
        fits = op.solve_small(b, weights, rng.uniform(0.5, 1, (systems, op.n)), False)
        keep("small", fits)
        del found["small measure"], found["small step_size"]  # they are mere rounding errors
        rounded = op.solve_small(b, None, np.ones((1, 1)), True)
        found["single small x"], found["single small measure"] = rounded.x, 1e5 * get(rounded.measure) + 1
        keep("augmented", op.solve_augmented(b, x, rng.uniform(0.5, 1, (systems, op.n)), False))
        del found["augmented defect"]
        dual = op.solve_augmented(None, x, np.ones((1, 1)), True)
        found["single augmented r"], found["single augmented defect"] = dual.r, 1e4 * get(dual.defect) + 1
        dependent = normal(rng, (2, 9, 3), op.dtype)[:, :, [0, 1, 0, 2, 2]] * np.array([1, 1, 2, 0, 1], op.dtype)
        fits = backend.operator(dependent).solve_small(
            put(normal(rng, (2, 9, 1), op.work)), None, np.zeros((1, 1)), False
        )
        found["singular x"], found["singular rank"] = fits.x, fits.rank
        singular = backend.operator(dependent).solve_augmented(None, fits.x, np.zeros((1, 1)), False)
        found["singular augmented"] = 1.0 + np.isfinite(get(singular.amplification))

    gain = rng.uniform(0.5, 1, (systems, k)) / (q * n)
    bounds = None if op.work.kind == "c" else rng.uniform(0.2, 1, (2, *x.shape)) * np.reshape([-1, 0.5], (2, 1, 1, 1))
    factor = backend.operator(normal(rng, (systems, min(n, 9), n), op.work) / np.sqrt(n))
    iterate = partial(iteration.run, Matrix(op, Group(), [m], op.entries), x, rows.reshape(systems, 3, q))
    undamped, damp, scale = np.zeros(1), np.array([0.7]), scale[:, :1]
    keep("iterate", iterate(Step(b, weights, gain, scale, undamped, bounds=bounds), Keep(1, range(0, 3, 2))))
    keep("preconditioned iterate", iterate(Step(None, None, gain, scale, damp, factor, x + x), Keep(0)))
    momentum = Momentum(rng.random((systems, k)), x + put(normal(rng, x.shape, op.work)) / 8)
    step = Step(b, weights, gain, scale, damp, bounds=None if bounds is None else bounds[..., :1], momentum=momentum)
    keep("iterate with momentum", iterate(step, Keep(1, range(0, 3, 2))))
    if k == 1:
        step = replace(step, sieve=Sieve(q // 2, put(rng.uniform(1, 2, masses.shape))))
        keep("sieved iterate", iterate(step, Keep(1, range(0, 3, 2))))
    return {name: get(value) for name, value in found.items()}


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
        op = wrap(backend, A) if wrap else backend.operator(A, Access.ONE_CALL)
        small = is_small(op)
        found = outputs(op, systems, k, q, small)
    expected = outputs(NumpyBackend().operator(A), systems, k, q, small)
    tolerances = {name: 0 if "draw" in name else SINGLE_ROUNDING if "single" in name else ROUNDING for name in expected}
    return [name for name in expected if not agrees(found[name], expected[name], tolerances[name])]
