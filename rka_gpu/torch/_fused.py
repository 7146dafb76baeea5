"""The augmented systems of small, well-conditioned matrices, by the back end's fused kernel.

All tensors here are plain ones, with one leading dimension.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._inputs import arrays, loading
from .._inputs.group import Group
from .._solve.dual import MOST_FUSED_AMPLIFICATION
from ..backends.base import NARROW, Access, Array
from ..backends.interface import is_small
from ._batch import Problem
from ._solving import backend_of, unexpanded

#: The kernel does not scale its right-hand sides. None of its products has underflowed if x has an entry above this.
_LEAST_X = 1e-100


def _array(tensor: Tensor) -> Array:
    """The tensor's memory as an array. The forward pass has checked all but the gradient, so an error names that."""
    return arrays.adopt("the gradient", tensor.detach())


def solve(problem: Problem, b: Tensor | None, g: Tensor) -> tuple[Tensor, Tensor] | None:
    """x and r; None unless the kernel takes every system, and surely gets each right."""
    A, weights, damp = problem
    if not 0 < A.shape[2] <= min(A.shape[1], NARROW) or (weights is not None and not weights.all()):
        return None
    if weights is not None:
        roots = weights.sqrt()
        A, b = A * roots, None if b is None else b * roots
    # The GPU's kernel needs contiguous rows, as draws do. The CPU's reads either order.
    access = Access.DRAWS if A.is_cuda else Access.MANY_CALLS
    matrix = loading.load_matrix(_array(unexpanded(A)), backend_of(A), Group(), {}, access=access)
    if not is_small(matrix.op):
        return None
    backend = matrix.backend
    with matrix.active(), np.errstate(all="ignore"):
        sides = None if b is None else backend.put(_array(b)), _array(g.mT)
        found = matrix.op.solve_augmented(*sides, arrays.to_host(_array(damp[:, :, 0])), single=False)
        amplification, norms, peaks = backend.fetch(found.amplification, found.norms, abs(found.x).max(axis=2))
    # A column of zeros may have a part of g, which no x can meet.
    if not ((amplification < MOST_FUSED_AMPLIFICATION).all() and norms.all() and (peaks < np.inf).all()):
        return None
    if (doubtful := peaks < _LEAST_X).any():  # which is right if the right-hand sides are zero
        is_given = g.any(dim=1) if b is None else g.any(dim=1) | b.any(dim=1)
        if is_given.cpu().numpy()[doubtful].any():
            return None
    x, r = torch.from_dlpack(found.x).mT, torch.from_dlpack(found.r).mT
    return x, r if weights is None else r / roots
