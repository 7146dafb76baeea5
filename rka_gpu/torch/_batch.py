"""Leading dimensions that broadcast, folded into one batch of systems by differentiable operations."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Problem(NamedTuple):
    """What H = AᴴSA + damp² is made of. Only A may be in single precision."""

    A: Tensor  # (…, m, n)
    weights: Tensor | None  # (…, m, 1): the diagonal of S
    damp: Tensor  # (…, 1 or n, 1)


class Batch:
    """A problem and its (…, rows, k) right-hand sides with a single leading dimension.

    A dimension along which only the right-hand sides vary joins their columns, so that they share one system.
    """

    def __init__(self, problem: Problem, *sides: Tensor | None) -> None:
        leads = [[each.shape[:-2] for each in tensors if each is not None] for tensors in (problem, sides)]
        self._lead = tuple(torch.broadcast_shapes(*leads[0], *leads[1]))
        own = tuple(torch.broadcast_shapes(*leads[0], (1,) * len(self._lead)))
        self._shared = [axis for axis, size in enumerate(own) if size == 1]
        self._systems = [size for size in own if size != 1]
        self._k = next(side.shape[-1] for side in sides if side is not None)

        def flat(tensor: Any) -> Any:
            if tensor is None:
                return None
            return tensor.expand(*own, -1, -1).reshape(math.prod(own), *tensor.shape[-2:])

        self.problem = Problem._make(map(flat, problem))

    @property
    def _beside_columns(self) -> list[int]:
        """Where the shared dimensions go: just before the last."""
        return list(range(-1 - len(self._shared), -1))

    def folded(self, side: Any) -> Any:
        """A right-hand side as (systems, rows, columns). None stays None."""
        if side is None:
            return None
        whole = side.expand(*self._lead, -1, -1).movedim(self._shared, self._beside_columns)
        columns = self._k * math.prod(self._lead[axis] for axis in self._shared)
        return whole.reshape(math.prod(self._systems), side.shape[-2], columns)

    def unfolded(self, solution: Tensor) -> Tensor:
        """The reverse of `folded`."""
        shared = [self._lead[axis] for axis in self._shared]
        whole = solution.reshape(*self._systems, solution.shape[1], *shared, self._k)
        return whole.movedim(self._beside_columns, self._shared)


def vmapped(in_dims: Any, tensors: Any) -> list[Any]:
    """Tensors of one batch, with the dimension that `vmap` has added in front, or a 1 where it has added none."""
    return [
        None if tensor is None else tensor[None] if dim is None else tensor.movedim(dim, 0)
        for tensor, dim in zip(tensors, in_dims, strict=True)
    ]
