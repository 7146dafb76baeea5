"""A and the arguments that go with it. A `Solver` keeps one, with what has been built for it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._inputs import arrays, checks, damping, derived
from .._inputs.budget import working_bytes
from .._inputs.group import Group
from .._inputs.loading import load_matrix
from .._inputs.matrix import Matrix
from ..backends.base import Access, Array, is_sparse, stored_dtype
from ..backends.interface import Backend
from .intercept import Intercept
from .kept import Kept
from .weights import already_checked, with_weights


@dataclass
class Placed:
    """A on its back end, without weights or damping."""

    matrix: Matrix
    #: What has been built for the system's own weights and damping.
    kept: Kept
    #: (systems, m): the rows that had a NaN, and have been set to zero. None if there were none, or nobody has looked.
    missing: Array | None = None

    @cached_property
    def for_real_x(self) -> Kept:
        """What has been built for the real rows of a complex system."""
        return Kept(self.kept.seed, self.kept.reused)

    @cached_property
    def without_missing_rows(self) -> Placed:
        """A with its rows that have a NaN set to zero. Looking for them takes one read of A."""
        matrix = self.matrix
        has_entries = matrix.op.stored and matrix.op.m > 0
        missing = np.isnan(matrix.op.row_squares()) if has_entries else matrix.xp.zeros((1, matrix.op.m), bool)
        if not any(matrix.group.share(bool(missing.any()))):
            return Placed(matrix, Kept(self.kept.seed))
        return Placed(derived.without_rows(matrix, ~missing), Kept(self.kept.seed), missing)


class System:
    """A, with the arguments of `solve` that do not depend on b. It is `reused` if it will serve several calls."""

    def __init__(
        self, A: Any, *, damp: Any = 0.0, sample_weight: Any = None, rcond: Any = None, seed: Any = None,
        backend: str | Backend = "auto", group: Group | None = None, reused: bool = False,
    ) -> None:  # fmt: skip
        self.given, self.sample_weight, self.backend, self.reused = A, sample_weight, backend, reused
        self.group = group or Group()
        self.A = arrays.adopt("A", A, sparse=True)
        if self.A.ndim < 2 or not self.A.shape[-1]:
            cause = "A is empty: it" if self.A.ndim >= 2 else "A"
            raise ValueError(f"{cause} must have shape (m, n) or (B, m, n), with a column at least, not {self.A.shape}")
        self.given_damp = damp  # for its labels
        self.damp = damping.read(damp)
        self.seed = self.group.from_first(checks.seed(seed))
        self.rcond = None if rcond is None else checks.number("rcond", rcond, zero=True, below=1)
        self.group.require_same(damp=self.damp, rcond=self.rcond)
        self.intercept: Intercept | None = None
        self._placed: Placed | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of A, with the intercept's column."""
        *others, n = self.A.shape
        return (*others, n if self.intercept is None else n + 1)

    @property
    def is_empty(self) -> bool:
        """Whether there is no system or no row, so that one row of zeros stands in for A. Never true under MPI."""
        return 0 in self.A.shape and not self.group.distributed

    def _as_one_batch(self) -> Any:
        """Return A with all its leading dimensions folded into one, or a row of zeros if it is empty."""
        A = self.A
        if self.is_empty:
            return np.zeros((1, A.shape[-1]), stored_dtype(A.dtype))
        return A if is_sparse(A) or A.ndim <= 3 else A.reshape(-1, *A.shape[-2:])

    def place(self, b: Any = None, whole: bool = True) -> Placed:
        """Return A on its back end, with room for the array b beside it. A b on a GPU may also decide the back end.

        A is loaded once, and again only if a reused system needs more room. If all of b is solved at once, or `whole`,
        the first read of A may overlap its upload to a GPU.
        """
        reserve = partial(working_bytes, b if whole else None, factored=True)  # from A to the bytes to keep free
        before = self._placed
        if before is not None and (not self.reused or not before.matrix.crowds_out(reserve(before.matrix.source))):
            return before
        export_and_labels = None if before is None else (before.matrix.export, before.matrix.labels)
        before = self._placed = None  # the old copy on the device has to go before the new one is made
        access = Access.ONE_CALL if whole and not self.reused else Access.MANY_CALLS
        matrix = load_matrix(self.given, self.backend, self.group, {"b": b}, reserve, access, self._as_one_batch())
        matrix.rcond, matrix.lead = self.rcond, self.A.shape[:-2]
        if self.is_empty:
            matrix.export = arrays.exporter(self.given, self.A)
            matrix.batch = int(np.prod(matrix.lead)) if matrix.lead else None
        if export_and_labels:  # those of an unpickled `Solver` are not the ones that its A would give
            matrix.export, matrix.labels = export_and_labels
        self._placed = Placed(matrix, Kept(self.seed, self.reused))
        return self._placed

    def weighted(self, sample_weight: Any, b: Any = None) -> Matrix:
        """Return A on its back end, with the given weights for its rows or none, and with room for b."""
        matrix = self.place(b, whole=False).matrix
        with matrix.active():
            weights = None if sample_weight is None else matrix.per_row("sample_weight", sample_weight)
            return matrix if weights is None else with_weights(matrix, weights, already_checked)

    def add_intercept(
        self, weighted: Matrix, damp: float, sums: Array | None = None, centred: bool = True, may_copy: bool = False
    ) -> Intercept:
        """Put a free constant before A's columns, for calls with about the weights of the `weighted` A.

        No call may have a damping above `damp`. `sums` are A's `column_sums`, if they are at hand. Bounds on the
        intercept need columns that are not `centred`. A small A is copied. So is a sparse one if `may_copy` is true, or
        if a dense factor would be larger.
        """
        with weighted.active():
            self.intercept = Intercept.of(weighted, damp, sums, centred, may_copy)
        self._placed = Placed(self.intercept.matrix, Kept(self.seed, self.reused))
        return self.intercept

    def keep_own_weights(self) -> None:
        """Check the system's weights, and copy them, so that the caller cannot change them later."""
        matrix = self.place().matrix
        if self.sample_weight is not None:
            matrix.labels.compare_rows("sample_weight", self.sample_weight)
            weights = arrays.to_host(arrays.adopt("sample_weight", self.sample_weight))
            arrays.require_real("sample_weight", weights)
            if weights.shape not in (self.A.shape[-2:-1], self.A.shape[:-1]):
                raise ValueError(
                    f"sample_weight must have shape {self.A.shape[:-1]}, not {weights.shape}; weights for each target"
                    " go to Solver.solve"
                )
            arrays.require_not_negative("sample_weight", weights)
            self.sample_weight = np.array(weights, float)
