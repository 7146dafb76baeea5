"""Running every primitive of a back end on one matrix, and comparing the results with the NumPy reference.

The *primitives* are the methods of `Backend` and `Operator`, in `backends/interface.py`. `mismatches`, at the end, is
the way in. There are B systems of m × n, each with k right-hand sides, and an iteration of RKA draws q rows.

A result's name sets its tolerance: one with "draw" in it has to be identical, and one with "single" is held to single
precision. Tolerances are relative, so a result that is near zero gets a constant added, which turns its tolerance into
an absolute one.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ._inputs.group import Group
from ._inputs.matrix import Matrix
from ._kaczmarz import iteration
from .backends.active_set import BoxProblems
from .backends.base import BANDS, Access, Array, Host, Keep, Momentum, Reduction, Scan, Sieve
from .backends.conjugate import Descent, Trace
from .backends.interface import Backend, Operator, Step, is_small
from .backends.rays import Rays
from .backends.reference import NumpyBackend
from .backends.variation import Images

#: Arrays of the back end or of the host, by name.
Results = dict[str, Array]

#: A result in double precision may differ from the reference's by this share of its largest entry.
ROUNDING = 1e-12
#: A result in single precision may differ by this share.
SINGLE_ROUNDING = 1e-5
#: Primitives with an n × n result are checked up to this n.
_WIDEST_SQUARED = 256


def normal(rng: np.random.Generator, shape: Any, dtype: Any = np.float64) -> Host:
    """Return standard normal numbers. With a complex dtype, the real and the imaginary parts each are."""
    values: Host = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype, copy=False)


def ragged_sparse(rng: np.random.Generator, m: int, n: int, dtype: Any, index: Any) -> Any:
    """Return a CSR matrix with rows of length 0, 1, a few, and n. `index` is the dtype of its indices."""
    from scipy.sparse import csr_array

    dense = normal(rng, (m, n), dtype) * (rng.random((m, n)) < min(0.5, 6 / n))
    dense[0] = 0
    dense[1] = np.arange(n) == n - 1
    dense[2] = normal(rng, n, dtype)
    dense[-1] = 0
    A = csr_array(dense)
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    return A


def small_scans() -> dict[str, Rays]:
    """Return the tomographic rays of a flat and a cone-beam geometry.

    Some rays run along each main axis, some along an edge of the volume, and some miss it.
    """
    rng = np.random.default_rng(0)
    scans = {}
    for name, volume, detector in (("flat", (1, 7, 9), (1, 13)), ("cone", (6, 4, 5), (3, 4))):
        flat = name == "flat"
        middle = (np.array(volume) - 1) / 2
        down, across, source = rng.standard_normal((3, 6, 3)) * [not flat, 1, 1]
        across[0], source[0] = [0, 0, 1], [0, 1, 0]
        first = middle - detector[0] // 2 * down - detector[1] // 2 * across
        views = np.stack([first, down, across, source if flat else middle + 9 * source], axis=1)
        scans[name] = Rays(volume, detector, views, not flat, flat)
    return scans


def agrees(found: Host, expected: Host, tolerance: float = ROUNDING) -> bool:
    """Return whether the arrays differ by at most `tolerance` times the largest expected entry, and have no NaN."""
    size = abs(expected).max(initial=0)
    return found.shape == expected.shape and bool(abs(found - expected).max(initial=0) <= tolerance * size)


def _formula(u: Any, v: Any) -> tuple[Any, ...]:
    """Apply every operation that `Backend.pointwise` allows to u and v."""
    extremes = (choose(*pair) for choose in (np.fmin, np.minimum, np.maximum) for pair in ((u, v), (v, u)))
    truths = (u < v) & ~(u >= 0.5), (u > v) | (u <= -1), u == v, u != v
    return *extremes, *truths, np.where(u < v, np.hypot(u, v), np.sqrt(u * u + 1) / 3 - u), u.astype(np.float32)


def _box_problems(backend: Backend, rng: np.random.Generator, heavy: bool) -> BoxProblems:
    """Return two bounded 7 × 9 problems with two right-hand sides each. If `heavy`, one row is 10²⁰ times the rest."""
    row_sizes = np.where(heavy & (np.arange(7) == 3), 1e20, 1)
    M = normal(rng, (2, 7, 9)) * row_sizes[:, None]
    shape = (2, 2, 9)
    start = rng.uniform(-0.1, 0.3, shape).clip(0)
    lower, upper = np.zeros(shape), np.full(shape, 0.3)
    residual = normal(rng, (2, 2, 7))
    floor = np.array([[0, np.inf], [0, 0]])  # the second problem is to be skipped
    arrays = start, lower, upper, start > 0, residual, floor
    terms = backend.put(abs(M)) if heavy else None
    scale = backend.put(1 / np.linalg.norm(M, axis=1))
    return BoxProblems(backend.put(M), scale, terms, 1e-14, *map(backend.put, arrays))


def _tomography(backend: Backend, rays: Rays, k: int, dtype: Any) -> Results:
    """Return the results of the tracer's projections and of the proximal step, in the precision of `dtype`."""
    rng = np.random.default_rng(6)
    tracer = backend.tracer(rays)
    m, n = rays.shape
    shape = rays.image_shape

    def random(low: float, *shape: int) -> Array:
        return backend.put(rng.uniform(low, 1, shape).astype(dtype))

    x = random(-1, k, n)
    b = random(-1, k, m)
    rows = backend.put(rng.integers(m, size=m // 2))
    found = {"forward": tracer.forward(x), "listed forward": tracer.forward(x, rows)}
    found |= {"backward": tracer.backward(b), "listed backward": tracer.backward(random(-1, k, len(rows)), rows)}
    for width in (1, n):
        bounds = backend.put((rng.uniform(0.5, 1, (k, 2, width)) * [[-1], [1]]).astype(dtype))
        images = Images.at(backend.xp, x.copy(), len(shape), random(0.5, k, n) / 64, bounds)
        for in_tail, strength in ((True, 0), (False, 4), (True, 4)):
            tracer.add_projections(images.y, b, random(0, k, m), rows, images.projections)
            backend.proximal_step(images, shape, strength * random(0.5, k), 0.7, in_tail)
        found |= {f"proximal {field}, bounds of {width}": value for field, value in images._asdict().items()}
    return found


class _Inputs(NamedTuple):
    """The arguments that the checks of an operator share. They depend on nothing but its shape and dtype."""

    x: Array  # (B, k, n)
    b: Array  # (B, m, k)
    weights: Array  # (B, m): about a tenth are zero
    scale: Host  # (B, n)
    rows: Array  # (B, 3 q): a draw, for three iterations


def _fields(name: str, results: Any) -> Results:
    """Return the fields of a named tuple, each under the key "name field"."""
    return {f"{name} {field}": value for field, value in results._asdict().items()}


def _reductions_and_casts(op: Operator, given: _Inputs) -> Results:
    """Return the results of each `Reduction`, and of casting numbers that are subnormal in single precision."""
    backend, put, get = op.backend, op.backend.put, op.backend.get
    found = {}
    for how in Reduction:
        values, weights = (given.b, given.weights) if how >= Reduction.SQUARES else (given.weights[:, :, None], None)
        found[f"reduce {how.name}"] = backend.reduce(values, how, weights)
    tiny = [1e-44, -1e-40, 3e-38]
    found["widen"] = 1e40 * get(backend.cast(put(np.array(tiny, np.float32)), op.work))
    found["narrow"] = 1e40 * get(backend.cast(put(np.array(tiny)), np.float32)).astype(float)
    return found


def _small_algebra(backend: Backend, dtype: np.dtype, rng: np.random.Generator) -> Results:
    """Return the results of the back end's methods on small dense arrays, none of which reads A."""
    put, get = backend.put, backend.get
    found = {}
    for heavy in (False, True):
        minimisers = backend.minimise(_box_problems(backend, rng, heavy), bool)  # `bool()` is False: it is never late
        found[f"minimisers, heavy {heavy}"], found[f"finished, heavy {heavy}"] = minimisers[:2]
        found[f"amplification, heavy {heavy}"] = minimisers.amplification

    roots = normal(rng, (7, 9, 6)) * (np.arange(6) != 4)  # seven matrices with a column of zeros
    packed_grams = (roots.mT @ roots)[:, *np.tril_indices(6)].T
    factors = backend.factor_packed(put(packed_grams), 0.6)
    found["substituted"], found["substituted squares"] = backend.substitute(factors, put(normal(rng, (2, 6, 7))))

    v = normal(rng, (7, 5))
    graded = normal(rng, (3, 37, 10), dtype) * np.geomspace(1, 1e-200, 10)
    Q = get(backend.basis(put(graded)))
    wide_blocks = [put(graded.mT[:, :2]), put(graded.mT[:, 2:])]
    R = np.triu(get(backend.triangle(iter(wide_blocks))))
    # Q and R are unique only up to signs, so their products are compared.
    found["basis"] = Q @ Q.conj().mT
    found["wide triangle"] = R.conj().mT @ R

    row = normal(rng, (1, 1, 5), dtype)
    orthogonal = np.linalg.qr(row.conj().mT, "complete")[0][:, :, 1:]
    found["precise product"] = 1e-7 + get(backend.precise_product(put(row), put(orthogonal)))  # so, to within 1e-19

    with_nan = np.where(v > 1, np.nan, v[::-1])
    for number, result in enumerate(backend.pointwise(_formula, put(v), put(with_nan))):
        found[f"pointwise {number}"] = np.nan_to_num(get(result).astype(float), nan=9)
    return found


def _reads_of_rows(op: Operator, given: _Inputs, rng: np.random.Generator) -> Results:
    """Return the results of the primitives that read A row by row: its norms, residuals, gradients and sketch."""
    x, b, weights, scale, rows = given
    put, get = op.backend.put, op.backend.get
    scan = Scan(*map(get, op.scan(weights, scale)))
    found = {"row squares": scan.row_squares, "column squares": scan.column_squares}
    found["plain row squares"] = op.row_squares()
    found["unweighted scan"] = op.scan(None, scale[:1]).column_squares
    # Back ends may measure a complex entry by its modulus or by |re| + |im|, so only this has to hold.
    found["magnitudes"] = 1.0 * (1.001 * scan.column_magnitudes * scale >= np.sqrt(scan.column_squares))

    found |= _fields("sweep", op.sweep(x, b, weights))
    found |= _fields("bare sweep", op.sweep(x, None, None))
    found |= _fields("sweep at zero", op.sweep(put(np.zeros(x.shape, op.work)), b, None))
    found |= _fields("sampled sweep", op.sweep(x, b, weights, rows))

    found["energies"] = op.row_energies(x, weights)
    found["listed energies"] = op.row_energies(x, weights, b, rows)
    found["gather"] = op.gather(put(rng.integers(op.m, size=5)), weights)
    found["sketch"] = put(normal(rng, (len(x), BANDS * 7, op.n), op.work))
    op.sketch(found["sketch"], 2**64 - 3, 10, weights)
    return found


def _triangle_and_grams(op: Operator, given: _Inputs) -> Results:
    """Return the results of the primitives that give a dense n × n matrix."""
    x, b, weights, scale, rows = given
    R = np.triu(op.backend.get(op.triangle(weights, scale)))
    found = {"triangle": R.conj().swapaxes(1, 2) @ R}
    found["gram"], sweep, _ = op.gram(weights, scale, None, False, x, b)
    found |= _fields("gram's sweep", sweep)
    found["plain gram"] = op.gram(None, np.ones((1, op.n)), None, False, None, None).matrix
    found["single gram"] = op.gram(None, scale[:1], rows[:1], True, None, None).matrix
    return found


def _sparse_only(op: Operator, given: _Inputs, rng: np.random.Generator) -> Results:
    """Return the sparse Gram matrix, and the results of conjugate gradients."""
    x, _, weights, scale, _ = given
    backend, k = op.backend, x.shape[1]
    # If there are too many columns for a Gram matrix, `scale` is only a placeholder.
    found = {"sparse gram": op.sparse_gram(weights, scale, np.inf).toarray() if op.n <= _WIDEST_SQUARED else scale}
    state = Descent.start(backend.xp, x)
    cuts = np.where(np.arange(k) == 1, 0.9, 0)[None]  # the second right-hand side may stop early
    for steps in (2, 1):  # the second call goes on from the first
        diagonal = backend.put(scale[None])
        damp = rng.uniform(1, 2, (1, k)) * (op.m + op.n) ** 0.5 / 2
        state, trace = op.descend(state, weights, diagonal, damp, cuts, steps)
    return found | _fields("descent", state) | _fields("descent's", Trace(*trace()))


def _fused_solves(op: Operator, given: _Inputs, rng: np.random.Generator) -> Results:
    """Return the results of the kernels that solve small systems whole, on this A and on a singular one."""
    x, b, weights, _, _ = given
    backend, get = op.backend, op.backend.get
    found = _fields("small", op.solve_small(b, weights, rng.uniform(0.5, 1, (len(x), op.n)), False))
    del found["small measure"], found["small step_size"]  # they are mere rounding errors
    rounded = op.solve_small(b, None, np.ones((1, 1)), True)
    found["single small x"] = rounded.x
    found["single small measure"] = 1e5 * get(rounded.measure) + 1

    found |= _fields("augmented", op.solve_augmented(b, x, rng.uniform(0.5, 1, (len(x), op.n)), False))
    del found["augmented defect"]
    dual = op.solve_augmented(None, x, np.ones((1, 1)), True)
    found["single augmented r"] = dual.r
    found["single augmented defect"] = 1e4 * get(dual.defect) + 1

    # Column 2 is twice column 0, and column 3 is zero.
    dependent = normal(rng, (2, 9, 3), op.dtype)[:, :, [0, 1, 0, 2, 2]] * np.array([1, 1, 2, 0, 1], op.dtype)
    undamped = np.zeros((1, 1))
    fits = backend.operator(dependent).solve_small(backend.put(normal(rng, (2, 9, 1), op.work)), None, undamped, False)
    found["singular x"], found["singular rank"] = fits.x, fits.rank
    singular = backend.operator(dependent).solve_augmented(None, fits.x, undamped, False)
    found["singular augmented"] = 1.0 + np.isfinite(get(singular.amplification))
    return found


def _iterations(op: Operator, given: _Inputs, q: int, rng: np.random.Generator) -> Results:
    """Return the results of three iterations of RKA, with each option of a `Step`."""
    x, b, weights, scale, rows = given
    backend, put = op.backend, op.backend.put
    systems, k, n = x.shape
    gain = rng.uniform(0.5, 1, (systems, k)) / (q * n)
    bounds = None if op.work.kind == "c" else rng.uniform(0.2, 1, (2, *x.shape)) * np.reshape([-1, 0.5], (2, 1, 1, 1))
    factor = backend.operator(normal(rng, (systems, min(n, 9), n), op.work) / np.sqrt(n))
    iterate = partial(iteration.run, Matrix(op, Group(), [op.m], op.entries), x, rows.reshape(systems, 3, q))
    undamped, damp = np.zeros(1), np.array([0.7])
    scale = scale[:, :1]
    tail_and_history = Keep(1, range(0, 3, 2))

    step = Step(b, weights, gain, scale, undamped, bounds=bounds)
    found = _fields("iterate", iterate(step, tail_and_history))
    step = Step(None, None, gain, scale, damp, factor, x + x)
    found |= _fields("preconditioned iterate", iterate(step, Keep(0)))

    momentum = Momentum(rng.random((systems, k)), x + put(normal(rng, x.shape, op.work)) / 8)
    shared_bounds = None if bounds is None else bounds[..., :1]
    step = Step(b, weights, gain, scale, damp, bounds=shared_bounds, momentum=momentum)
    found |= _fields("iterate with momentum", iterate(step, tail_and_history))
    if k == 1:
        step = replace(step, sieve=Sieve(q // 2, put(rng.uniform(1, 2, weights.shape))))
        found |= _fields("sieved iterate", iterate(step, tail_and_history))
    return found


def outputs(op: Operator, systems: int, k: int, q: int, small: bool) -> dict[str, Host]:
    """Return the result of each primitive on the host, for inputs that are the same on every back end.

    There are k right-hand sides for each system, and q rows in an iteration. `small` includes the fused solves.
    """
    backend, put = op.backend, op.backend.put
    m, n = op.m, op.n
    rng = np.random.default_rng(5)
    x = put(normal(rng, (systems, k, n), op.work))
    b = put(normal(rng, (systems, m, k), op.work))
    masses = rng.random((systems, m)) * (rng.random((systems, m)) < 0.9)
    masses[:, 2 % m] = 1  # so that some row can be drawn
    weights = put(masses)
    scale = rng.uniform(0.5, 1, (systems, n))

    key, start = 2**63 + 11, 2**32 - 5  # the key needs all 64 bits, and the counter starts just short of 32
    draw = partial(backend.draw, key, systems, start, 3 * q, m)
    table = put(np.cumsum(masses, axis=1))
    found = {"draw": draw(table, False), "uniform draw": draw(None, False)}
    found |= {"shuffled draw": draw(table, True), "shuffled uniform draw": draw(None, True)}
    given = _Inputs(x, b, weights, scale, found["draw"])

    found |= _reductions_and_casts(op, given)
    found |= _small_algebra(backend, op.work, rng)
    found["draw of a subset"] = backend.subset(key, 7 * m + 3, m)
    found |= _reads_of_rows(op, given, rng)
    if n <= _WIDEST_SQUARED:
        found |= _triangle_and_grams(op, given)
    if isinstance(op.A, Rays):
        found |= _tomography(backend, op.A, k, np.float64)
        found |= {f"single {name}": value for name, value in _tomography(backend, op.A, k, np.float32).items()}
    if op.sparse:
        found |= _sparse_only(op, given, rng)
    if small:
        found |= _fused_solves(op, given, rng)
    found |= _iterations(op, given, q, rng)
    return {name: backend.get(value) for name, value in found.items()}


def _tolerance(name: str) -> float:
    """Return the relative difference that the result of that name may have."""
    if "draw" in name:
        return 0
    return SINGLE_ROUNDING if "single" in name else ROUNDING


def mismatches(
    backend: Backend,
    A: Any,
    systems: int,
    k: int,
    q: int,
    wrap: Callable[[Backend, Any], Operator] | None = None,
) -> list[str]:
    """Return the names of the back end's results on A that differ from the reference's by more than rounding.

    `wrap(backend, A)` makes the operator to be checked, in place of the back end's usual one.
    """
    with backend.active():
        op = wrap(backend, A) if wrap else backend.operator(A, Access.ONE_CALL)
        small = is_small(op)
        found = outputs(op, systems, k, q, small)
    expected = outputs(NumpyBackend().operator(A), systems, k, q, small)
    return [name for name in expected if not agrees(found[name], expected[name], _tolerance(name))]
