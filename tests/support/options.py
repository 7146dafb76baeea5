"""Calls of `solve` with any choice of its options, and references for them that share no code with it.

A case is drawn in units where all is of a size near 1, and the references work there. `solve` gets it in other units.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from rka_gpu import ConvergenceWarning, Solver, Status, solve
from tests.properties.promise_targets import objective, possible_gain
from tests.support.problems import conditioned, normal

#: The first value of each is the default.
OPTIONS = {
    "weights": [None, "rows", "targets"],
    "gaps": [False, True],
    "damp": [None, "number", "columns", "targets"],
    "rcond": [False, True],
    "bounds": [None, "shared", "targets"],
    "loss": ["linear", "huber", "l1"],
    "constraints": [False, True],
    "x0": [False, True],
    "tol": [False, True],
    "q": [False, True],
    "watched": [False, True],
    "dtype": [np.float64, np.float32, np.complex128],
    "targets": [2, None, 9],
    "solver": [False, True],
}
FORMS = ["dense", "sparse", "operator", "streamed", "batch"]


def is_refused(chosen):
    needs_real = chosen["loss"] != "linear" or chosen["constraints"]
    is_complex = chosen["dtype"] is np.complex128
    return bool((needs_real and is_complex) or (chosen["rcond"] and (needs_real or chosen["bounds"])))


@dataclass
class Case:
    """Arrays are (B, m or n, k) in full. x times `units` is what `solve` has to return."""

    chosen: dict
    form: str
    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray
    present: np.ndarray
    damp: np.ndarray
    box: np.ndarray
    C: np.ndarray | None
    d: np.ndarray | None
    f_scale: float
    column_units: np.ndarray
    b_unit: float = 1.0
    weight_unit: float = 1.0
    #: What a row holds that no target counts.
    no_data: float | None = None

    @property
    def units(self):
        return self.b_unit / self.column_units


def draw(rng, chosen, form, m=14, n=4, condition=3.0, singular=False, scaled=False, gaps=0.2):
    systems, k, dtype = 3 if form == "batch" else 1, chosen["targets"] or 1, chosen["dtype"]
    A = np.stack([conditioned(rng, m, n, condition, dtype) * np.sqrt(m) for _ in range(systems)]).astype(dtype)
    if singular:  # dummies, which gaps can empty, or a column that is there twice
        A[..., : n // 2] = rng.random((systems, m, n // 2)) < 0.25
        A[..., -1] = A[..., rng.integers(n)]
    noise = rng.choice([0, 1e-3, 0.3, 0.3]) * rng.standard_t(1.5, (systems, m, k))
    b = (A @ normal(rng, (systems, n, k), dtype) + noise).astype(dtype)
    shape = {None: (1, 1, 1), "rows": (systems, m, 1), "targets": b.shape}[chosen["weights"]]
    weights = rng.uniform(0.05, 1, shape) ** 2 * (rng.random(shape) < 0.9) if chosen["weights"] else np.ones(shape)
    present = rng.random(b.shape) >= gaps * chosen["gaps"]
    shape = {None: (1, 1, 1), "number": (1, 1, 1), "columns": (1, n, 1), "targets": (systems, n, k)}[chosen["damp"]]
    damp = (
        10 ** rng.uniform(-2, 0.5, shape)
        * (chosen["damp"] is not None)
        * ((rng.random(shape) < 0.75) | (shape == (1, 1, 1)))
    )
    inside, box = rng.uniform(0.05, 0.5, n), np.reshape([-np.inf, np.inf], (2, 1, 1, 1))
    if chosen["bounds"]:
        shape = (2, 1, n, 1) if chosen["bounds"] == "shared" else (2, systems, n, k)
        box = inside[:, None] + np.sign(box) * rng.choice([0.05, 0.5, 0.5, 1e12, np.inf, np.inf], shape)
    C = (
        [np.ones((1, n)), normal(rng, (min(2, n), n)), np.eye(n)[:1]][rng.integers(3)]
        if chosen["constraints"]
        else None
    )
    case = Case(
        chosen, form, A, b, np.broadcast_to(weights, b.shape), present, np.broadcast_to(damp, (systems, n, k)),
        np.broadcast_to(box, (2, systems, n, k)), C, None if C is None else C @ inside, 10 ** rng.uniform(-2, 1),
        np.ones(n),
    )  # fmt: skip
    if scaled:
        span = 12 if dtype is np.float32 else 40
        case.column_units = 2.0 ** rng.integers(-span, span, 1 if chosen["damp"] == "number" else n) * np.ones(n)
        case.b_unit, case.weight_unit = 2.0 ** rng.integers(-span, span, 2)
    return case


def _in_its_form(case, A, folder):
    if case.form == "streamed":
        np.save(folder / "A.npy", A[0])
        return np.load(folder / "A.npy", mmap_mode="r")
    return {"sparse": scipy.sparse.csr_array, "operator": aslinearoperator}.get(case.form, np.asarray)(
        A if case.form == "batch" else A[0]
    )


def call(case, backend, folder, seed=0):
    """The result of `solve`, and its x as (B, n, k) in the units of the case."""
    chosen, dtype = case.chosen, case.chosen["dtype"]

    def given(array):
        array = array if case.form == "batch" else array[0]
        return array if chosen["targets"] else array[..., 0]

    A, b = (
        (case.A * case.column_units).astype(dtype),
        np.where(case.present, case.b * case.b_unit, np.nan).astype(dtype),
    )
    if case.no_data is not None:
        A[~(case.present & (case.weights > 0)).any(axis=2), -1] = case.no_data
    # The loss goes with the square of b's unit, or for absolute deviations with that unit.
    damp = (
        case.damp
        * case.column_units[:, None]
        * (case.weight_unit / (case.b_unit if chosen["loss"] == "l1" else 1)) ** 0.5
    )
    weights, box = case.weights * case.weight_unit, case.box * case.units[:, None]
    rows = weights[..., 0] if case.form == "batch" else weights[0, :, 0]
    of_A = {
        "damp": {None: 0.0, "number": damp.flat[0], "columns": damp[0, :, 0], "targets": given(damp)}[chosen["damp"]],
        "sample_weight": rows if chosen["weights"] == "rows" or case.weight_unit != 1 else None,
        "rcond": 1e-9 if chosen["rcond"] else None,
    }
    heard = []
    of_call = {
        "bounds": {None: None, "shared": tuple(box[:, 0, :, 0]), "targets": tuple(map(given, box))}[chosen["bounds"]],
        "nan_policy": "omit" if chosen["gaps"] else "raise",
        "loss": chosen["loss"],
        "f_scale": case.f_scale * case.b_unit,
        "x0": given(np.ones(case.damp.shape) * case.units[:, None]) if chosen["x0"] else None,
        "tol": (1e-4 if dtype is np.float32 else 1e-7) if chosen["tol"] else None,
        "q": 3 if chosen["q"] else None,
    }
    if chosen["weights"] == "targets":
        of_A["sample_weight"], of_call["sample_weight"] = None, given(weights)
    if chosen["constraints"]:
        of_call["constraints"] = scipy.optimize.LinearConstraint(case.C / case.units, case.d, case.d)
    if chosen["watched"]:
        of_call |= {"callback": heard.append, "time_limit": 1e4, "max_passes": 1e4}
    A = _in_its_form(case, A, folder)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        if chosen["solver"]:
            solver = Solver(A, **of_A, seed=seed, backend=backend)
            solver.solve(given(np.ones_like(b)))
            result = solver.solve(given(b), **of_call)
        else:
            result = solve(A, given(b), **of_A | of_call, seed=seed, backend=backend)
    assert result.x.shape == given(case.damp).shape
    assert result.x.dtype == (np.finfo(dtype).dtype if chosen["bounds"] else dtype)
    assert all(progress.x.shape == result.x.shape for progress in heard)
    assert heard or not chosen["watched"] or not result.iterations
    return result, result.x.reshape(case.damp.shape) / case.units[:, None]


def _ridge(A, b, s, damp, C, d):
    """The x of least norm, with equalities or none."""
    n = A.shape[1]
    N, start = (np.eye(n), np.zeros(n)) if C is None else (scipy.linalg.null_space(C), np.linalg.lstsq(C, d)[0])
    rows = np.vstack([A * np.sqrt(s)[:, None], np.diag(damp)])
    right = np.pad(b * np.sqrt(s), (0, n)) - rows @ start
    return start + N @ (scipy.linalg.pinv(rows @ N, atol=1e-12 * np.linalg.norm(rows, 2), rtol=0) @ right), rows


def _rival(A, b, s, x, loss, f_scale, damp, box, C, d):
    """Another point that meets the constraints: HiGHS's minimiser if there is a linear programme, else SLSQP's."""
    (m, n), limits = A.shape, np.where(abs(box) > 1e9, np.sign(box) * np.inf, box).T
    if loss == "l1" and not damp.any():
        rows = np.block([[A, np.eye(m), -np.eye(m)], *([] if C is None else [[C, np.zeros((len(C), 2 * m))]])])
        costs, limits = np.r_[np.zeros(n), s, s], np.vstack([limits, np.tile([0, np.inf], (2 * m, 1))])
        found = scipy.optimize.linprog(costs, A_eq=rows, b_eq=b if C is None else np.r_[b, d], bounds=limits).x[:n]
    else:

        def gradient(x):
            r = b - A @ x
            pull = np.sign(r) if loss == "l1" else 2 * (r if loss == "linear" else r.clip(-f_scale, f_scale))
            return 2 * damp**2 * x - A.T @ (s * pull)

        found = scipy.optimize.minimize(
            lambda x: objective(A, b, s, x, loss, f_scale, damp), x, jac=gradient, method="SLSQP", bounds=limits,
            constraints=() if C is None else scipy.optimize.LinearConstraint(C, d, d),
            options={"ftol": 1e-14, "maxiter": 30},
        ).x  # fmt: skip
    found = found.clip(*box)
    return found if C is None or abs(C @ found - d).max() < 1e-15 else x


def _over_what_is_allowed(case, A, b, s, x, damp, box, single):
    loss, C, d, tol = case.chosen["loss"], case.C, case.d, case.chosen["tol"] * (1e-4 if single else 1e-7)
    terms, rounding = abs(b) + abs(A) @ abs(x), 3e-6 if single else 1e-13
    size = np.linalg.norm(np.sqrt(s) * terms) + np.linalg.norm(damp * x) + 1e-300
    if loss == "linear" and np.isinf(box).all():
        expected, rows = _ridge(A, b, s, damp, C, d)
        if not (tol or single or case.column_units.std()):
            assert np.linalg.norm(x - expected) <= 1e-6 * np.linalg.norm(expected) + 1e-12
        return np.linalg.norm(rows @ (x - expected)) / (
            max(rounding, 1e-10) * size + tol * np.linalg.norm(np.sqrt(s) * b)
        )
    value = objective(A, b, s, x, loss, case.f_scale, damp)
    allowed = max(tol, 1e-9) * value * (loss != "linear") + tol * size**2 * (loss == "linear")
    allowed += rounding * (size**2 if loss != "l1" else s @ terms + size * np.linalg.norm(damp * x))
    rival = _rival(A, b, s, x, loss, case.f_scale, damp, box, C, d)
    gains = [value - objective(A, b, s, rival, loss, case.f_scale, damp)]
    if not single:  # whose x is too coarse for so short a move
        by_tangents = possible_gain(A, b, s, x, loss, case.f_scale, damp, box, C, 1e-5 * (abs(x).max() or 1))
        gains.append(min(by_tangents, value))  # no objective is negative
    return max(gains) / (2 * allowed + 1e-300)


def check(case, result, x):
    """Each converged x has to be a minimiser. Returns the statuses, and the worst error over what is allowed."""
    statuses, worst = np.reshape(np.array(result.status, object), (len(x), -1)), 0.0
    residuals, single = np.reshape(result.residual_norm, statuses.shape), case.chosen["dtype"] is np.float32
    for (system, target), status in np.ndenumerate(statuses):
        at, wide = (system, slice(None), target), np.result_type(case.A, float)
        A, b, s, found = case.A[system].astype(wide), case.b[at].astype(wide), (case.weights * case.present)[at], x[at]
        assert (status is Status.NO_DATA) == np.isnan(found).any() and (
            s.any() or status is Status.NO_DATA or not found.any()
        )
        if status is not Status.CONVERGED:
            continue
        if case.chosen["bounds"] and wide.kind == "c":  # x is real, so the parts of each row count apart
            A, b, s = np.vstack([A.real, A.imag]), np.r_[b.real, b.imag], np.r_[s, s]
        box, norm = case.box[(slice(None), *at)], np.linalg.norm(np.sqrt(s) * (b - A @ found))
        assert (box[0] <= found.real).all() and (found.real <= box[1]).all()
        rounding, terms = 1e-6 if single else 1e-14, np.linalg.norm(np.sqrt(s) * (abs(b) + abs(A) @ abs(found)))
        assert (
            case.C is None
            or (abs(case.C @ found - case.d) <= rounding * (abs(case.C) @ abs(found) + abs(case.d))).all()
        )
        reported = residuals[system, target] / case.b_unit / np.sqrt(case.weight_unit)
        assert abs(reported - norm) <= 1e-4 * norm + 100 * rounding * terms, (reported, norm)
        worst = max(worst, _over_what_is_allowed(case, A, b, s, found, case.damp[at], box, single))
        assert worst <= 1, (worst, system, target)
    return statuses.ravel().tolist(), worst
