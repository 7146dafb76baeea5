"""Solve the augmented systems of small, well-conditioned matrices with one call of the back end's fused kernel.

The system is r + A x = b, D² x − Aᴴ S r = g, where S holds the weights and D the damping. The *fused* kernel factors
and solves each system whole. All tensors here have one leading dimension, and autograd does not track them.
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
_MIN_X = 1e-100


def _array(tensor: Tensor) -> Array:
    """Return an array on the tensor's memory. An error names the gradient, since the forward pass checked the rest."""
    return arrays.adopt("the gradient", tensor.detach())


def solve(problem: Problem, b: Tensor | None, g: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the x and r of the augmented systems. A b of None is zero.

    Return None unless the kernel takes every system, and each is well enough conditioned for its result to be trusted.
    """
    A, weights, damp = problem
    m, n = A.shape[1:]
    if not 0 < n <= min(m, NARROW):
        return None
    if weights is not None:
        if not weights.all():
            return None
        roots = weights.sqrt()
        A = A * roots
        b = None if b is None else b * roots
    # The GPU's kernel needs contiguous rows, as draws do. The CPU's reads either order.
    access = Access.DRAWS if A.is_cuda else Access.MANY_CALLS
    matrix = loading.load_matrix(_array(unexpanded(A)), backend_of(A), Group(), {}, access=access)
    if not is_small(matrix.op):
        return None
    backend = matrix.backend
    with matrix.active(), np.errstate(all="ignore"):
        b_array = None if b is None else backend.put(_array(b))
        found = matrix.op.solve_augmented(b_array, _array(g.mT), arrays.to_host(_array(damp[:, :, 0])), single=False)
        amplification, norms, peaks = backend.fetch(found.amplification, found.norms, abs(found.x).max(axis=2))
    # The amplification is a condition number of A with unit columns. A column of zeros is refused too, since it may
    # have a part of g, which no x can meet.
    if not ((amplification < MOST_FUSED_AMPLIFICATION).all() and norms.all() and (peaks < np.inf).all()):
        return None
    # A tiny x may have underflowed, unless its right-hand sides are zero.
    is_tiny = peaks < _MIN_X
    if is_tiny.any():
        is_given = g.any(dim=1) if b is None else g.any(dim=1) | b.any(dim=1)
        if is_given.cpu().numpy()[is_tiny].any():
            return None
    x = torch.from_dlpack(found.x).mT
    r = torch.from_dlpack(found.r).mT
    if weights is not None:
        r = r / roots
    return x, r
