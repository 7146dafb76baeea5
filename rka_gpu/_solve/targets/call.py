"""A call of `solve` that goes target by target: its options, the choice of a method, and the walk through b."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ... import backends
from ..._inputs import arrays, checks, damping
from ..._inputs.labels import Labels
from ..._inputs.loading import chosen_backend
from ..._monitor import CODE, STATUSES
from ..._progress import Bar
from ..._result import Deferred, Result, Status
from ...backends.base import Computed, Host, is_sparse, spans, stored_dtype
from ...backends.interface import Backend
from ...backends.linalg import EPS
from ...backends.row_source import RowSource
from ..system import Given, Limits, System
from . import equalities
from .base import Block, Fit
from .data import Targets, uncovered, without_missing_rows
from .design import column_norms
from .equalities import HEAVY, Equalities
from .robust import Robust
from .squares import MOST_COLUMNS, MOST_ENTRIES, Goal, Squares

#: The entries of b that are read at once on the host. A device takes a share of its free memory, up to a limit.
BLOCK_ENTRIES = 1 << 21
_DEVICE_SHARE, _MOST_DEVICE_BYTES = 1 / 48, 512 << 20
#: A robust fit works on dense copies of A, of up to this many entries.
_MOST_COPIED = 1 << 27
#: The ordinary `solve` drops no singular value above this many eps.
_LARGEST_CUT = 1024


class Options(NamedTuple):
    """The arguments that only this route has."""

    omit: bool
    loss: str
    f_scale: float
    constraints: Any

    @classmethod
    def read(cls, nan_policy: Any, loss: Any, f_scale: Any, constraints: Any) -> Options:
        omit = checks.choice("nan_policy", nan_policy, ("raise", "omit")) == "omit"
        return cls(
            omit, checks.choice("loss", loss, ("linear", "huber", "l1")), checks.number("f_scale", f_scale), constraints
        )

    @property
    def plain(self) -> bool:
        """Whether it is a least-squares problem without constraints."""
        return self.loss == "linear" and self.constraints is None


@dataclass
class Call:
    """`kept` holds what was built for this A, and a `Solver` hands it on."""

    given: Given
    options: Options
    limits: Limits
    started: float
    kept: dict[Any, Any]
    _passes: float = 0.0
    _iterations: int = 0
    _steps: set[int] = field(default_factory=set)
    _stages: list[list[str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        given = self.given
        #: Only with a robust loss can it be n numbers.
        self.damp = damping.read(given.damp)
        self.seed = checks.seed(given.seed)
        self.rcond = None if given.rcond is None else checks.number("rcond", given.rcond, zero=True, below=1)

    @property
    def _seconds_left(self) -> float:
        return self.limits.time_limit - (time.perf_counter() - self.started)

    def _solve(
        self, given: Given, limits: Limits, A: Any, b: Any, weights: Any = None, bounds: Any = None, x0: Any = None
    ) -> Result:
        system = System(given._replace(A=A, sample_weight=weights), None, reused=False)
        sides = None if bounds is None else tuple(map(arrays.to_host, bounds))
        result = system.solve(b, x0, sides, limits, None, False, self.started)[0]
        self._passes, self._iterations = max(self._passes, result.passes), max(self._iterations, result.iterations)
        return result

    def _fitter(self, space: Backend, A: Any, dtype: np.dtype, bounds: Host | None) -> Callable[[Block], Fit]:
        options, tol, (m, n) = self.options, self.limits.tol, A.shape
        given = self.given._replace(seed=self.seed, backend=space)
        on_host = given._replace(damp=0.0, rcond=None, backend=space if space.xp is np else backends.reference.HOST)
        setup = partial(self._solve, on_host, Limits(None, None, 10_000, np.inf))
        constraints = None if options.constraints is None else Equalities.read(options.constraints, n)
        if not options.plain and (dtype.kind == "c" or self.rcond is not None):
            raise ValueError("loss and constraints need a real system, and cannot be combined with rcond")
        if constraints:
            constraints.require_feasible(None, setup)
            if bounds is not None:
                constraints.require_feasible(bounds, setup)
            constraints = constraints if constraints.C.any() else None

        if options.loss != "linear":
            sides = (False, False) if bounds is None else tuple(bool(np.isfinite(side).any()) for side in bounds)
            f_scale = options.f_scale if options.loss == "huber" else None
            robust = Robust(
                space, _dense(A, "loss"), f_scale, self.damp, constraints, sides, dtype == np.float32, setup
            )
            self._stages.append(robust.stages)
            self._steps = robust.design.steps
            return partial(_held, space, constraints, partial(robust.fit, tol=tol))

        if m * n <= MOST_ENTRIES and n <= MOST_COLUMNS and not hasattr(A, "matvec"):
            A = space.put(_dense(A, "sample_weight"))
        cut = max(self.rcond or 0, _LARGEST_CUT * EPS, 4 * float(np.finfo(stored_dtype(A.dtype)).eps))
        goal, solve = Goal(self.damp, tol, cut, float(np.finfo(dtype).eps), self.seed), partial(self._solve, given)
        if not constraints:
            squares = Squares(
                space, A, goal, partial(solve, self.limits), setup, self.kept.setdefault(options.omit, {})
            )
            self._stages.append(squares.stages)
            return squares.fit
        rows = arrays.to_host(A) if is_sparse(A) else _dense(A, "constraints")
        heavy, whole = _with_heavy_rows(rows, constraints, self.damp)
        whole, exact = whole if is_sparse(whole) else space.put(whole), self.limits._replace(tol=None)
        squares = Squares(space, whole, goal._replace(tol=None), partial(solve, exact), setup, {})
        self._stages += [squares.stages, ["multipliers"]]
        by_multipliers = partial(equalities.fit, space, whole[:m], heavy, squares=squares.fit, goal=goal)
        return partial(_held, space, constraints, by_multipliers)

    def run(self, b: Any, bounds: Any, progress: bool) -> Result:
        """For one matrix."""
        given, omit = self.given, self.options.omit
        A = arrays.adopt("A", uncovered(given.A, omit), sparse=True)
        if A.ndim != 2 or 0 in A.shape:
            raise ValueError(f"A must have shape (m, n), with a row and a column at least, not {A.shape}")
        export, labels = arrays.exporter(given.A, A), Labels.of(given.A)
        A, missing_rows = without_missing_rows(A) if omit else (A, None)
        targets, (m, n) = Targets(A.shape, b, given.sample_weight, omit, missing_rows), A.shape
        for name, value in (("b", b), ("sample_weight", given.sample_weight)):
            labels.compare_rows(name, value)
        export, dtype = (
            export or arrays.exporter(b, targets.on_device.get("b")),
            np.result_type(stored_dtype(A.dtype), targets.dtype),
        )
        dtype = export.dtype(dtype) if export else dtype
        space = chosen_backend(given.backend, {"A": A, **targets.on_device})
        with space.active():
            fit = self._fitter(
                space, given.A if isinstance(A, Computed) else A, dtype, targets.take_bounds(bounds, dtype)
            )
            stays = bool(export and export.gpu is not None)
            found = Fit.blank(space if stays else backends.reference.HOST, n, targets.count, dtype, Status.TIME_LIMIT)
            entries = (
                BLOCK_ENTRIES if space.xp is np else min(_DEVICE_SHARE * space.spare_bytes(), _MOST_DEVICE_BYTES) / 8
            )
            width = m + n * (2 if space.xp is np else min(n, MOST_COLUMNS) // 8)
            with closing(Bar(targets.count, 1.0)) if progress and targets.count else nullcontext() as bar:
                for span in spans(targets.count, int(entries // width)):
                    if span.start and self._seconds_left < 0:
                        break
                    found.take(space, span, _with_data(space, fit, targets.read(space, span), n, dtype))
                    if bar:
                        bar.stage("targets")
                        bar.advance(span.stop, self._passes, np.inf)
            result = self._result(found, targets.shape[1:], space.ran_on(), export)
        alike = not omit and not targets.have_own_weights and np.size(result.rank) > 1
        return replace(result, rank=int(result.rank[0])) if alike else result

    def _result(self, found: Fit, shape: tuple[int, ...], backend: str, export: Any) -> Result:
        def shaped(values: Host) -> Any:
            return values if shape else values.item()

        x, fitted = found.x.reshape(len(found.x), *shape), found.codes != CODE[Status.NO_DATA]
        return Result(
            x=export(x) if export else x,
            converged=shaped(found.codes == CODE[Status.CONVERGED]),
            status=Deferred(lambda: shaped(STATUSES[found.codes])),
            residual_norm=shaped(found.residual),
            error_estimate=shaped(found.error),
            rank=None if (found.rank[fitted] < 0).any() else shaped(found.rank * fitted),
            iterations=max(self._steps, default=self._iterations),
            passes=max(self._passes, 2.0 + 2 * max(self._steps, default=0)),
            q=0,
            alpha=0.0,
            method=" + ".join(dict.fromkeys(stage for stages in self._stages for stage in stages)) or "sweep",
            backend=backend,
            seed=self.seed,
            history=None,
            elapsed=time.perf_counter() - self.started,
        )


def _dense(A: Any, argument: str) -> Host:
    """On the host, and checked."""
    if hasattr(A, "matvec") or A.shape[0] * A.shape[1] > _MOST_COPIED:
        raise ValueError(f"{argument} needs A's entries as a dense array, of at most {_MOST_COPIED:,}")
    A = arrays.to_host(A)
    A = A.read(0, A.shape[0]) if isinstance(A, RowSource) else A.toarray() if is_sparse(A) else np.asarray(A)
    arrays.require_finite("A", A)
    return A.astype(stored_dtype(A.dtype), copy=False)


def _with_heavy_rows(A: Any, constraints: Equalities, damp: float) -> tuple[Equalities, Any]:
    from scipy.sparse import csr_array, vstack
    from scipy.sparse.linalg import norm

    norms = np.hypot(norm(A, axis=0) if is_sparse(A) else column_norms(A.astype(float)), damp)
    norms[norms == 0] = norms.max() or 1
    heavy = Equalities(*(HEAVY * part for part in constraints.balanced(norms)))
    return heavy, vstack([A, csr_array(heavy.C)], format="csr") if is_sparse(A) else np.vstack([A, heavy.C])


def _held(space: Backend, constraints: Equalities | None, fit: Callable[[Block], Fit], block: Block) -> Fit:
    """No x has converged unless the constraints hold for it to rounding, as the caller gave them."""
    found = fit(block)
    if constraints:
        found = found._replace(x=constraints.nearest(space, found.x, block.bounds), rank=found.rank * 0 - 1)
        broken = ~space.get(constraints.hold(space, found.x)) & (found.codes == CODE[Status.CONVERGED])
        found.codes[broken] = CODE[Status.PRECISION_LIMIT]
    return found


def _with_data(space: Backend, fit: Callable[[Block], Fit], block: Block, n: int, dtype: np.dtype) -> Fit:
    """Targets without any are left out. An x that its dtype cannot hold has not converged."""
    counted = np.broadcast_to(space.get(block.weights.max(axis=0)) > 0, block.b.shape[1])
    found = Fit.blank(space, n, len(counted), dtype, Status.NO_DATA)
    if counted.any():
        places = slice(None) if counted.all() else np.flatnonzero(counted)
        part = fit(block if counted.all() else block.of(space.put(places)))
        peaks, limits = space.get(abs(part.x).max(axis=0)), np.finfo(dtype)
        lost = ((peaks > limits.max) | ((peaks < limits.tiny) & (peaks > 0))) & (part.codes == CODE[Status.CONVERGED])
        part.codes[lost] = CODE[Status.OUT_OF_RANGE]
        found.take(space, places, part)
    return found
