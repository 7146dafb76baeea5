"""Fold leading dimensions that broadcast into one batch of systems, by operations that can be differentiated."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Problem(NamedTuple):
    """A least-squares problem without its right-hand sides. Only A may be in single precision."""

    A: Tensor  # (…, m, n)
    weights: Tensor | None  # (…, m, 1)
    damp: Tensor  # (…, 1 or n, 1)


class Batch:
    """A problem and its (…, rows, k) right-hand sides, reshaped to have a single leading dimension.

    A dimension along which only the right-hand sides vary joins their columns, so that they share one system.
    """

    def __init__(self, problem: Problem, *sides: Tensor | None) -> None:
        problem_leads = [part.shape[:-2] for part in problem if part is not None]
        side_leads = [side.shape[:-2] for side in sides if side is not None]
        #: The leading dimensions of the solution.
        self._lead = tuple(torch.broadcast_shapes(*problem_leads, *side_leads))
        own = tuple(torch.broadcast_shapes(*problem_leads, (1,) * len(self._lead)))  # of the problem alone
        #: The leading axes along which the problem does not vary.
        self._shared = [axis for axis, size in enumerate(own) if size == 1]
        #: The sizes of the other leading axes.
        self._systems = [size for size in own if size != 1]
        self._k = next(side.shape[-1] for side in sides if side is not None)

        def flat(tensor: Any) -> Any:
            if tensor is None:
                return None
            return tensor.expand(*own, -1, -1).reshape(math.prod(own), *tensor.shape[-2:])

        self.problem = Problem._make(map(flat, problem))

    @property
    def _beside_columns(self) -> list[int]:
        """The positions to which the shared axes are moved: just before the last axis."""
        return list(range(-1 - len(self._shared), -1))

    def folded(self, side: Any) -> Any:
        """Return a right-hand side as (systems, rows, columns). None stays None."""
        if side is None:
            return None
        whole = side.expand(*self._lead, -1, -1).movedim(self._shared, self._beside_columns)
        columns = self._k * math.prod(self._lead[axis] for axis in self._shared)
        return whole.reshape(math.prod(self._systems), side.shape[-2], columns)

    def unfolded(self, solution: Tensor) -> Tensor:
        """Return a (systems, rows, columns) solution as (…, rows, k), which undoes `folded`."""
        shared = [self._lead[axis] for axis in self._shared]
        whole = solution.reshape(*self._systems, solution.shape[1], *shared, self._k)
        return whole.movedim(self._beside_columns, self._shared)


def vmapped(in_dims: Any, tensors: Any) -> list[Any]:
    """Return the tensors with `vmap`'s dimension in front, or a dimension of 1 if they have none. None stays None."""
    moved: list[Any] = []
    for tensor, dim in zip(tensors, in_dims, strict=True):
        if tensor is None:
            moved.append(None)
        elif dim is None:
            moved.append(tensor[None])
        else:
            moved.append(tensor.movedim(dim, 0))
    return moved
