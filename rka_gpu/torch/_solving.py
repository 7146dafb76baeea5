"""The numbers behind the operator: `solve` for x, and the same set-up for the augmented system of its derivatives.

All tensors here are plain ones, with one leading dimension.
"""

from __future__ import annotations

import itertools
import math
import time
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from .._inputs import arrays, damping
from .._result import Result
from .._solve import normal
from .._solve.system import Given, Limits, System
from ..backends import auto_on_host
from ._batch import Problem

_LIMITS = Limits(tol=None, q=None, max_passes=10_000, time_limit=math.inf)
#: The augmented system is solved once its equations hold to this share of their terms.
_BACKWARD_ERROR = 1e-13
#: It gets at most this many corrections. Each gains about as many digits as the first solve has.
_MOST_CORRECTIONS = 6
#: If the equations are then still off by this share, the derivative is refused.
_LARGEST_BACKWARD_ERROR = 1e-7
#: A damp below this share of its column's length is slight: terms of 1 / damp² then cost a derivative ten digits.
_SLIGHT_DAMP = 1e-5


class _SetUps(np.ndarray):
    """An empty array that holds the `System` of a call, and that of its dual. A tensor on its memory keeps it alive."""

    systems: dict[bool, System]


_set_ups: WeakValueDictionary[int, _SetUps] = WeakValueDictionary()
_keys = itertools.count()


@dataclass
class Call:
    """One call of `lstsq`, as its derivatives know it. It holds nothing large."""

    key: int
    #: Whether no row has a weight of zero.
    all_rows_count: bool = True
    _outcome: tuple[Result, str] | None = None

    @classmethod
    def begin(cls) -> tuple[Call, Tensor]:
        """A call and its keeper: a tensor that keeps the call's set-ups for as long as autograd has saved it."""
        call, set_ups = cls(next(_keys)), np.empty(1).view(_SetUps)
        set_ups.systems, _set_ups[call.key] = {}, set_ups
        return call, torch.from_numpy(set_ups)

    def take_outcome(self) -> tuple[Result, str] | None:
        """The result of the solve and what a warning should add; None if there was nothing to solve."""
        outcome, self._outcome = self._outcome, None
        return outcome


def widened(tensor: Tensor) -> Tensor:
    """That tensor in double precision."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def _unbatched(tensor: Tensor) -> Tensor:
    """Plain values for `solve`, which takes a batch of one more quickly as one system."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    return tensor[0] if len(tensor) == 1 else tensor


def _system(key: int, dual: bool, problem: Problem) -> System:
    """The call's `System` for that problem. Unless all penalties are the same, each is a weighted row below A."""
    systems = getattr(_set_ups.get(key), "systems", {})  # a hook on the saved tensors may have let them go
    if dual not in systems:
        (A, weights, damp), (count, m, n) = problem, problem.A.shape
        penalties = damping.read(damp.detach().flatten() if damp.numel() > 1 else damp.item())
        if np.ptp(penalties):
            distinct = A[:1] if A.stride(0) == 0 else A
            unit_rows = torch.eye(n, dtype=A.dtype, device=A.device).expand(len(distinct), n, n)
            A, weights = torch.cat([distinct, unit_rows], 1), damp.new_ones(count, m, 1) if weights is None else weights
            A, weights = A.expand(count, -1, -1), torch.cat([weights, damp.square().expand(count, n, 1)], 1)
        uniform = 0.0 if np.ptp(penalties) else float(np.max(penalties))
        weights = None if weights is None else _unbatched(weights)[..., 0]
        given = Given(_unbatched(A), uniform, weights, None, 0, "cuda" if A.is_cuda else auto_on_host())
        systems[dual] = System(given, None, reused=True)
    return systems[dual]


def least_squares_solution(call: Call, problem: Problem, b: Tensor) -> Tensor:
    """The x of `solve`. Its result is left with the call, whose caller may have to be warned."""
    (count, m, n), k = problem.A.shape, b.shape[2]
    if 0 in (count, m, n, k):
        return b.new_zeros(count, n, k)
    system = _system(call.key, False, problem)
    padded = torch.nn.functional.pad(b, (0, 0, 0, n)) if system.given.A.shape[-2] > m else b
    with np.errstate(all="ignore"):
        call._outcome = system.solve(_unbatched(padded), None, None, _LIMITS, None, False, time.perf_counter())
    call.all_rows_count = problem.weights is None or bool(problem.weights.all())
    return call._outcome[0].x.reshape(count, n, k).clone()


def _inverse(system: System, g: Tensor, invertible: bool) -> tuple[Tensor, Tensor | None]:
    """H⁻¹ g within the space of A's rows, and the part of g in A's null space if there is one.

    Without damping, a null space is an error if H has to be `invertible`.
    """
    try:
        z, rest = normal.solve(system, arrays.adopt("the gradient", _unbatched(g)))
    except np.linalg.LinAlgError as error:
        raise torch.linalg.LinAlgError(str(error)) from None
    if rest is not None and invertible and not system.given.damp:
        raise torch.linalg.LinAlgError(
            f"A, with its weights, is rank-deficient in {str(system.given.A.dtype).removeprefix('torch.')}, so x jumps"
            " when A, a weight of zero or one column's damp changes, and has no derivative in them; add damp, or"
            " detach them"
        )
    return torch.from_dlpack(z).reshape(g.shape), None if rest is None else torch.from_dlpack(rest).reshape(g.shape)


def _refuse_slight_damping(rows: Tensor, weights: Tensor | None, damp: Tensor) -> None:
    """Raises if more columns are slightly damped than there are rows to fix them. The dual system avoids most cases."""
    m, n = rows.shape[1:]
    counted = torch.tensor(m) if weights is None else weights.count_nonzero(dim=1)
    if counted.min() >= n:
        return
    lengths = torch.linalg.vector_norm(rows if weights is None else rows * weights.sqrt(), dim=1)[..., None]
    if ((damp <= _SLIGHT_DAMP * lengths).sum(1) > counted).any():
        raise torch.linalg.LinAlgError(
            f"A has fewer rows of positive weight than columns, and damp is below {_SLIGHT_DAMP:g} of a column's"
            " length, so x has no reliable derivative; use a larger damp, or one damp for each system and"
            " no weight of zero"
        )


@torch.library.custom_op("rka_gpu::augmented_solution", mutates_args=())
def augmented_solution(
    key: int, dual: bool, invertible: bool, A: Tensor, weights: Tensor | None, damp: Tensor, b: Tensor | None,
    g: Tensor | None, start: Tensor | None,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The x and r of the augmented system, by iterative refinement from a `start`. None stands for zero.

    r is corrected along with x. Subtracting Ax from b would leave errors that a heavy weight, or a small damping beside
    a null space, makes as large as the derivative. This is a registered operator because PyTorch's vectorised
    Jacobians, which do not use `vmap`'s rules, can loop over one.
    """
    (count, m, n), side = A.shape, g if b is None else b
    assert side is not None
    x = side.new_zeros(count, n, side.shape[2]) if start is None else start.clone()
    r = side.new_zeros(count, m, side.shape[2]) if b is None else b.clone()
    if 0 in (m, x.numel()):
        return x, r
    system, rows = _system(key, dual, Problem(A, weights, damp)), widened(A[:1] if A.stride(0) == 0 else A)
    if invertible:
        _refuse_slight_damping(rows, weights, damp)
    forcing = torch.zeros_like(x) if g is None else g
    if start is not None:
        r -= rows @ x
    lengths = torch.linalg.vector_norm(rows, dim=1)[..., None]
    for corrections in itertools.count():
        forces, penalty = r if weights is None else weights * r, damp * (damp * x)
        gradient = rows.mH @ forces - penalty + forcing
        terms = lengths * torch.linalg.vector_norm(forces, dim=1, keepdim=True) + penalty.abs() + forcing.abs()
        if corrections == 0:  # an undamped square system has r = 0, so its terms vanish along with its errors
            least_terms = torch.finfo(terms.dtype).eps * terms
        terms += least_terms
        if corrections == _MOST_CORRECTIONS or (gradient.abs() <= _BACKWARD_ERROR * terms).all():
            break
        step, rest = _inverse(system, gradient, invertible)
        x += step
        r -= rows @ step
        forcing = forcing if rest is None else forcing - rest
    if (gradient.abs() > _LARGEST_BACKWARD_ERROR * terms).any():
        raise torch.linalg.LinAlgError("A is too close to singular for a derivative to be found; use a larger damp")
    if g is not None and forcing is not g and system.given.damp:
        # What was taken from g lies in A's null space. There H is damp² alone, and only rows of weight zero see a step.
        step = (g - forcing) / system.given.damp / system.given.damp
        x += step
        if weights is not None:
            r -= torch.where(weights == 0, rows @ step, 0)
    return x, r
