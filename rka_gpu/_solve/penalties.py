"""`damp` as an array.

A penalty d_j² |x_j|² is one more row of the system: the unit vector e_j, with a right-hand side of zero and a weight of
d_j². So penalties that differ among the targets or the systems of a batch are weights for each. But where many targets
have the same penalties, it is quicker to solve them together, in a call of their own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._inputs import arrays, box, checks, damping
from .._inputs.arrays import shape_of
from .._inputs.labels import Labels
from .._inputs.stacked import extended, with_unit_rows
from .._result import Result, Status
from ..backends.base import Computed, Host
from ..backends.interface import Operator
from .shapes import Arguments
from .system import System
from .targets.call import Options
from .targets.data import uncovered, without_missing_rows
from .targets.squares import MOST_COLUMNS, MOST_ENTRIES

Outcome = tuple[Result, str]

#: Up to this many different penalties get a call each. So do more, if each serves the second number of targets.
_FEW_CALLS, _MANY_TARGETS = 8, 64
_FIGURES = ("converged", "status", "residual_norm", "error_estimate")


def apply(given: Arguments, options: Options) -> bool:
    """A robust loss must not reach the penalties, so it takes n numbers itself, and a batch one system at a time."""
    damp, A = shape_of(given.damp), shape_of(given.A)
    return bool(damp) and (options.loss == "linear" or (len(A) != 3 and damp != A[-1:]))


def solve(system: System, given: Arguments, options: Options, watched: bool, route: Callable[..., Outcome]) -> Outcome:
    """For one matrix, or a batch with one leading dimension. `route` solves a system with some arguments."""
    return _Call(system, given, options, route).run(watched)


@dataclass
class _Call:
    system: System
    given: Arguments
    options: Options
    route: Callable[..., Outcome]

    def __post_init__(self) -> None:
        system, given, omit = self.system, self.given, self.options.omit
        placed = isinstance(given.A, Operator)
        self.A = A = given.A if placed else arrays.adopt("A", uncovered(given.A, omit), sparse=True)
        self.b = b = arrays.adopt("b", uncovered(given.b, omit))
        if len(A.shape) not in (2, 3) or not A.shape[-1]:
            raise ValueError(f"A must have shape (m, n) or (B, m, n), with a column at least, not {A.shape}")
        self.rows, self.n, self.columns = A.shape[:-1], A.shape[-1], b.shape[len(A.shape) - 1 :]
        if b.shape[: len(self.rows)] != self.rows or len(self.columns) > 1:
            raise ValueError(f"b must have shape {self.rows}, or that and k columns, to match A, not {b.shape}")
        self.damp = damping.spread(given.damp, self.rows[:-1], self.n, self.columns)
        system.group.require_same(damp=self.damp)

        weights = system.weights() if given.sample_weight is None else given.sample_weight
        self.weights = None if weights is None else arrays.adopt("sample_weight", weights)
        shapes = (self.rows[-1:], self.rows, b.shape, *[(*self.rows, 1)] * (len(self.rows) == 1))
        if self.weights is not None and self.weights.shape not in shapes:
            raise ValueError(f"sample_weight must have shape {self.rows} or b's, {b.shape}, not {self.weights.shape}")
        labels = Labels.of(given.A) if system.matrix is None else system.matrix.labels
        labels.compare_rows("b", given.b)
        labels.compare_rows("sample_weight", weights)
        for name in ("damp", "x0"):
            labels.compare_columns(name, getattr(given, name))
        self.export = arrays.exporter(given.A, A) if system.matrix is None else system.matrix.export
        self.export = self.export or arrays.exporter(given.b, b)
        self.own = system.given._replace(seed=system.group.from_first(checks.seed(system.given.seed)))

    def run(self, watched: bool) -> Outcome:
        if not self.damp.size:
            result, advice = self._together(np.zeros(self.n), slice(None))
        elif len(self.rows) > 1:
            alike = self.columns and (self.damp == self.damp[..., :1]).all()
            result, advice = self._by_rows(self.damp[..., 0] if alike else self.damp, slice(None))
        else:
            result, advice = self._by_targets(self.damp.reshape(self.n, -1), watched)
        x = arrays.adopt("x", result.x)
        x = x if self.export and self.export.gpu is not None else arrays.to_host(x)
        return replace(result, x=self.export(x) if self.export else x), advice

    def _by_targets(self, damp: Host, watched: bool) -> Outcome:
        if (damp == damp[:, :1]).all():
            return self._together(damp[:, 0], slice(None))
        if watched:
            raise ValueError("callback cannot be combined with a damp for each target")
        kinds, kind = np.unique(damp[:1] if (damp == damp[:1]).all() else damp, axis=1, return_inverse=True)
        # Only a small A shares its work among targets that have weights of their own.
        small = not isinstance(self.A, Operator | Computed) and self.n <= MOST_COLUMNS
        small &= (self.rows[0] + self.n) * self.n <= MOST_ENTRIES and not self.system.group.distributed
        many = kinds.shape[1] > max(_FEW_CALLS, len(kind) / _MANY_TARGETS)
        if many and small and self.options.loss == "linear" and self.own.rcond is None:
            return self._by_rows(damp, slice(None))
        self._require_valid()
        groups = [np.flatnonzero(kind == at) for at in range(kinds.shape[1])]
        return _joined([self._together(damp[:, targets[0]], targets) for targets in groups], groups)

    def _require_valid(self) -> None:
        """Before b is taken apart, so that an error names the caller's own entry."""
        if not np.isfinite(self.b).all():
            b = arrays.to_host(self.b)
            arrays.require_finite("b", np.where(np.isnan(b), 0, b) if self.options.omit else b)
        if self.weights is not None and self.weights.ndim > 1 and not self.options.omit:
            arrays.require_not_negative("sample_weight", arrays.to_host(self.weights).real)

    def _chosen(self, targets: slice | Host) -> Arguments:
        """The arguments for some targets of one matrix, or for all."""
        given = self.given._replace(b=self.b, sample_weight=self.weights)
        if isinstance(targets, slice):
            return given

        def part(name: str, value: Any, length: int) -> Any:
            if len(shape := shape_of(value)) < 2 or (name == "sample_weight" and shape[1] == 1):
                return value
            if shape != (length, *self.columns):
                raise ValueError(f"{name} must have shape {(length, *self.columns)}, not {shape}")
            return arrays.adopt(name, value)[:, targets]

        sides = None if given.bounds is None else tuple(part("bounds", side, self.n) for side in box.pair(given.bounds))
        weights, x0 = part("sample_weight", self.weights, self.rows[0]), part("x0", given.x0, self.n)
        return given._replace(b=self.b[:, targets], sample_weight=weights, x0=x0, bounds=sides)

    def _call(self, given: Arguments, keep: bool) -> Outcome:
        """A `Solver` keeps the set-up, unless that depends on the call."""
        system, own = self.system, self.own._replace(A=given.A, damp=given.damp, sample_weight=given.sample_weight)
        if keep:
            other = system.penalised = system.penalised or system.derived(own, reused=True)
        else:
            other = system.derived(own)
        return self.route(other, given._replace(sample_weight=None))

    def _keeps(self, targets: slice | Host) -> bool:
        lasting = shape_of(self.given.damp) in ((self.n,), (1,)) and self.given.sample_weight is None
        return lasting and self.system.matrix is not None and isinstance(targets, slice) and self.options.plain

    def _together(self, damp: Host, targets: slice | Host) -> Outcome:
        """Targets that have the same n penalties."""
        if (damp == damp[0]).all():
            return self._call(self._chosen(targets)._replace(damp=float(damp[0])), self._keeps(targets))
        if self.options.loss != "linear":
            return self._call(self._chosen(targets)._replace(damp=damp), False)
        return self._by_rows(damp, targets)

    def _by_rows(self, damp: Host, targets: slice | Host) -> Outcome:
        """`damp` has x's shape, or that without the targets."""
        if self.own.rcond is not None:
            raise ValueError("rcond cannot be combined with a damp for each column or system; pass only one of them")
        given, axis, keep = self._chosen(targets), len(self.rows) - 1, self._keeps(targets)
        used = np.flatnonzero(np.moveaxis(damp, axis, 0).reshape(self.n, -1).any(axis=1))
        used = used[: 0 if self.system.group.rank else None]
        weights = np.ones(self.rows) if given.sample_weight is None else given.sample_weight
        weights, squares = (
            np.broadcast_to(weights, self.rows) if weights.ndim == 1 else weights,
            damp.take(used, axis) ** 2,
        )
        if max(weights.ndim, squares.ndim) > axis + 1:
            weights = np.broadcast_to(weights.reshape(*self.rows, -1), given.b.shape)
            squares = squares if squares.ndim > axis + 1 else squares[..., None]
        zeros = np.zeros([len(used) if at == axis else 1 for at in range(given.b.ndim)], given.b.dtype)
        kept = self.system.penalised if keep else None
        stacked = given._replace(
            A=kept.given.A if kept else with_unit_rows(given.A, self.A, used),
            b=extended(given.b, zeros, axis),
            sample_weight=extended(weights, squares, axis),
            damp=0.0,
        )
        result, advice = self._call(stacked, keep)
        return self._without_rows(result, given, damp, weights), advice

    def _without_rows(self, result: Result, given: Arguments, damp: Host, weights: Any) -> Result:
        """The result as the caller's own rows show it.

        The penalty is at most ‖Ax‖ times the residual, so taking it away loses no more than rounding Ax does.
        """
        x, axis = arrays.to_host(arrays.adopt("x", result.x)), len(self.rows) - 1
        penalty = np.hypot.reduce(abs(x) * (damp if damp.ndim == x.ndim else damp[..., None]), axis)
        whole = result.residual_norm
        residual = np.sqrt(np.maximum(whole - penalty, 0)) * np.sqrt(whole + penalty)
        result = replace(result, residual_norm=residual if np.ndim(whole) else float(residual), rank=None)
        if not (self.options.omit or weights.ndim > axis + 1):
            return result
        b, weights = arrays.to_host(given.b), arrays.to_host(weights)
        counted = (weights > 0).reshape(*self.rows, -1) & (b == b).reshape(*self.rows, -1)
        if self.options.omit and (missing := without_missing_rows(self.A)[1]) is not None:
            counted &= ~arrays.to_host(missing)[..., None]
        if not (empty := ~counted.any(axis).reshape(np.shape(whole))).any():
            return result
        figures: Any = zip(_FIGURES, (False, Status.NO_DATA, np.nan, np.nan), strict=True)
        blanked: Any = {name: np.where(empty, blank, np.array(getattr(result, name)))[()] for name, blank in figures}
        return replace(result, x=np.where(np.expand_dims(empty, axis), np.nan, x), **blanked)


def _joined(outcomes: list[Outcome], groups: list[Host]) -> Outcome:
    """The result for all targets, from those for groups of them."""
    results, order = [result for result, _ in outcomes], np.argsort(np.concatenate(groups))
    x = np.concatenate([arrays.to_host(arrays.adopt("x", result.x)) for result in results], axis=1)[:, order]
    figures: Any = {name: np.concatenate([getattr(result, name) for result in results])[order] for name in _FIGURES}
    stages = dict.fromkeys(stage for result in results for stage in result.method.split(" + "))
    result = replace(
        results[-1], x=x, rank=None, method=" + ".join(stages), passes=sum(result.passes for result in results),
        iterations=sum(result.iterations for result in results), **figures,
    )  # fmt: skip
    return result, max((advice for _, advice in outcomes), key=len)
