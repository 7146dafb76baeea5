"""The forward pass, and the set-ups of `solve` that it leaves for the derivatives.

Autograd frees saved tensors after `backward`, but not the attributes of a context. So the set-ups hang on a dummy
array, and a tensor on that array's memory, the keeper, is saved. A registered operator cannot take Python objects, so
it finds the set-ups by an integer key.

All tensors here are plain ones, with one leading dimension.
"""

from __future__ import annotations

import itertools
import time
from dataclasses import dataclass
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from .._inputs import damping
from .._result import Result
from .._solve import driver
from .._solve.problem import read
from .._solve.system import System
from ..backends import auto_on_host
from ..backends.interface import Backend
from ._batch import Problem


class _SetUps(np.ndarray):
    """The dummy array that holds the `System` of a call, and that of its dual."""

    systems: dict[bool, System]


_set_ups: WeakValueDictionary[int, _SetUps] = WeakValueDictionary()
_keys = itertools.count()


@dataclass
class Call:
    """One call of `lstsq`, as its derivatives know it. It holds nothing large."""

    key: int
    no_zero_weights: bool = True
    _outcome: tuple[Result, str] | None = None

    @classmethod
    def begin(cls) -> tuple[Call, Tensor]:
        """A new call and its keeper."""
        call, set_ups = cls(next(_keys)), np.empty(1).view(_SetUps)
        set_ups.systems, _set_ups[call.key] = {}, set_ups
        return call, torch.from_numpy(set_ups)

    def take_outcome(self) -> tuple[Result, str] | None:
        """The result of the solve and what a warning should add; None if there was nothing to solve."""
        outcome, self._outcome = self._outcome, None
        return outcome


def backend_of(A: Tensor) -> str | Backend:
    return "cuda" if A.is_cuda else auto_on_host()


def widened(tensor: Tensor) -> Tensor:
    """That tensor in double precision."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def unexpanded(A: Tensor) -> Tensor:
    """A batch of matrices, or a batch of one if all are the same view, so that a copy holds it only once."""
    return A[:1] if A.stride(0) == 0 else A


def unbatched(tensor: Tensor) -> Tensor:
    """Plain values for `solve`, which takes a batch of one more quickly as one system."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    return tensor[0] if len(tensor) == 1 else tensor


def _with_penalty_rows(problem: Problem) -> tuple[Tensor, Tensor]:
    """A with the identity below it, and weights that give each of those rows its column's damp²."""
    count, m, n = problem.A.shape
    distinct = unexpanded(problem.A)
    identity = torch.eye(n, dtype=distinct.dtype, device=distinct.device).expand(len(distinct), n, n)
    weights = problem.damp.new_ones(count, m, 1) if problem.weights is None else problem.weights
    A = torch.cat([distinct, identity], 1).expand(count, -1, -1)
    return A, torch.cat([weights, problem.damp.square().expand(count, n, 1)], 1)


def system_of(key: int, dual: bool, problem: Problem) -> System:
    """The `System` of a call or of its dual. Every caller must pass the same problem.

    It is made once, and again if the problem comes with its A in a higher precision.
    """
    systems = getattr(_set_ups.get(key), "systems", {})  # a hook on the saved tensors may have let them go
    if dual not in systems or systems[dual].A.dtype.itemsize < problem.A.dtype.itemsize:
        damps = problem.damp.detach().flatten()
        if (damps == damps[0]).all():
            A, weights, damp = problem.A, problem.weights, float(damping.read(damps[0].item()))
        else:
            damping.read(damps)  # which refuses what `solve` would
            (A, weights), damp = _with_penalty_rows(problem), 0.0
        weights = None if weights is None else unbatched(weights)[..., 0]
        systems[dual] = System(
            unbatched(A), damp=damp, sample_weight=weights, seed=0, backend=backend_of(A), reused=True
        )
    return systems[dual]


def least_squares_solution(call: Call, problem: Problem, b: Tensor) -> Tensor:
    """The x of `solve`. Its result is left with the call, whose caller may have to be warned."""
    (count, m, n), k = problem.A.shape, b.shape[2]
    if 0 in (count, m, n, k):
        return b.new_zeros(count, n, k)
    system = system_of(call.key, False, problem)
    padded = torch.nn.functional.pad(b, (0, 0, 0, n)) if system.shape[-2] > m else b
    with np.errstate(all="ignore"):
        call._outcome = driver.solve(read(system, unbatched(padded.squeeze(2))), time.perf_counter())
    call.no_zero_weights = problem.weights is None or bool(problem.weights.all())
    return call._outcome[0].x.reshape(count, n, k).clone()
