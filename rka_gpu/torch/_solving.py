"""The forward pass, and the set-ups that it leaves for the derivatives.

A *set-up* is a `System` of `solve`, which keeps its factorisation. A call has one for A, and for a wide A a second one
for the *dual* system, whose matrix is Aᴴ.

Autograd frees saved tensors after `backward`, but not the attributes of a context. So the set-ups hang on a dummy
array, and a tensor on that array's memory, the *keeper*, is saved. A registered operator cannot take Python objects,
so it finds the set-ups by an integer key.

All tensors here have one leading dimension, and autograd does not track them.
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

    systems: dict[bool, System]  # by whether it is the dual one


#: The set-ups of each call by its key, for as long as its keeper lives.
_set_ups: WeakValueDictionary[int, _SetUps] = WeakValueDictionary()
#: The source of a new key for each call.
_keys = itertools.count()


@dataclass
class Call:
    """One call of `lstsq`, as its derivatives know it. It holds nothing large."""

    key: int
    no_zero_weights: bool = True
    _outcome: tuple[Result, str] | None = None

    @classmethod
    def begin(cls) -> tuple[Call, Tensor]:
        """Return a new call and its keeper."""
        call = cls(next(_keys))
        set_ups = np.empty(1).view(_SetUps)
        set_ups.systems = {}
        _set_ups[call.key] = set_ups
        return call, torch.from_numpy(set_ups)

    def take_outcome(self) -> tuple[Result, str] | None:
        """Return and forget the result of the solve, with a hint for a warning. Return None if nothing was solved."""
        outcome, self._outcome = self._outcome, None
        return outcome


def backend_of(A: Tensor) -> str | Backend:
    """Return the back end for the device that A is on."""
    return "cuda" if A.is_cuda else auto_on_host()


def widened(tensor: Tensor) -> Tensor:
    """Return the tensor in double precision."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64))


def unexpanded(A: Tensor) -> Tensor:
    """Return a batch of one matrix if A is an expanded view of it, so that a copy holds it only once. Else return A."""
    return A[:1] if A.stride(0) == 0 else A


def unbatched(tensor: Tensor) -> Tensor:
    """Return the detached values for `solve`. A batch of one loses its leading dimension, since that solves faster."""
    tensor = tensor.detach().resolve_conj().resolve_neg()
    return tensor[0] if len(tensor) == 1 else tensor


def _with_penalty_rows(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return an undamped problem with the same x: A with the identity below it, and weights that end in damp²."""
    count, m, n = problem.A.shape
    distinct = unexpanded(problem.A)
    identity = torch.eye(n, dtype=distinct.dtype, device=distinct.device).expand(len(distinct), n, n)
    weights = problem.damp.new_ones(count, m, 1) if problem.weights is None else problem.weights
    A = torch.cat([distinct, identity], 1).expand(count, -1, -1)
    return A, torch.cat([weights, problem.damp.square().expand(count, n, 1)], 1)


def system_of(key: int, dual: bool, problem: Problem) -> System:
    """Return the `System` of the call with this key, or of its dual. Every caller must pass the same problem.

    It is made once, and again if the problem comes with its A in a higher precision. If `damp` has several values, the
    system holds a copy of A with a penalty row for each column.
    """
    systems = getattr(_set_ups.get(key), "systems", {})  # a hook on the saved tensors may have let them go
    if dual not in systems or systems[dual].A.dtype.itemsize < problem.A.dtype.itemsize:
        damps = problem.damp.detach().flatten()
        if (damps == damps[0]).all():
            A, weights = problem.A, problem.weights
            damp = float(damping.read(damps[0].item()))
        else:
            damping.read(damps)  # only to raise the errors that `solve` would
            A, weights = _with_penalty_rows(problem)
            damp = 0.0
        weights = None if weights is None else unbatched(weights)[..., 0]
        systems[dual] = System(
            unbatched(A), damp=damp, sample_weight=weights, seed=0, backend=backend_of(A), reused=True
        )
    return systems[dual]


def least_squares_solution(call: Call, problem: Problem, b: Tensor) -> Tensor:
    """Return the x of `solve`, as (systems, n, k). Leave its `Result` in `call`, so that `lstsq` can warn."""
    count, m, n = problem.A.shape
    k = b.shape[2]
    if 0 in (count, m, n, k):
        return b.new_zeros(count, n, k)
    system = system_of(call.key, False, problem)
    has_penalty_rows = system.shape[-2] > m
    padded = torch.nn.functional.pad(b, (0, 0, 0, n)) if has_penalty_rows else b  # n zeros below b
    with np.errstate(all="ignore"):
        call._outcome = driver.solve(read(system, unbatched(padded.squeeze(2))), time.perf_counter())
    call.no_zero_weights = problem.weights is None or bool(problem.weights.all())
    return call._outcome[0].x.reshape(count, n, k).clone()
