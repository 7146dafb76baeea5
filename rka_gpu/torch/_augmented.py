"""The numerical solution of the augmented system, which `_derivatives` states, by iterative refinement.

All tensors here are plain ones, with one leading dimension.
"""

from __future__ import annotations

import itertools

import numpy as np
import torch
from torch import Tensor

from .._inputs import arrays
from .._solve import normal
from .._solve.system import System
from ._batch import Problem
from ._solving import system_of, unbatched, widened

#: The augmented system is solved once its equations hold to this share of their terms.
_BACKWARD_ERROR = 1e-13
#: It gets at most this many corrections. Each gains about as many digits as the first solve has.
_MOST_CORRECTIONS = 6
#: If the equations are then still off by this share, the derivative is refused.
_LARGEST_BACKWARD_ERROR = 1e-7
#: A damp below this share of its column's length is slight: terms of 1 / damp² then cost a derivative ten digits.
_SLIGHT_DAMP = 1e-5


def _inverse(system: System, g: Tensor, needs_inverse: bool) -> tuple[Tensor, Tensor | None]:
    """H⁻¹ g within the space of A's rows, and the part of g in A's null space if there is one.

    Without damping, a null space is an error if the caller `needs_inverse`.
    """
    try:
        z, rest = normal.solve(system, arrays.adopt("the gradient", unbatched(g)))
    except np.linalg.LinAlgError as error:
        raise torch.linalg.LinAlgError(str(error)) from None
    if rest is not None and needs_inverse and not system.given.damp:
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


def _refined(
    system: System, needs_inverse: bool, problem: Problem, b: Tensor, g: Tensor, start: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """x and r within the space of A's rows, and the part of g outside that space if there is one.

    r is corrected along with x. Subtracting Ax from b would leave errors that a heavy weight, or a small damping beside
    a null space, makes as large as the derivative.
    """
    A, weights, damp = problem
    x, r = (torch.zeros_like(g), b.clone()) if start is None else (start.clone(), b - A @ start)
    lengths, outside = torch.linalg.vector_norm(A, dim=1)[..., None], None
    for corrections in itertools.count():
        weighted_r, penalty = r if weights is None else weights * r, damp * (damp * x)
        defect = A.mH @ weighted_r - penalty + g
        terms = lengths * torch.linalg.vector_norm(weighted_r, dim=1, keepdim=True) + penalty.abs() + g.abs()
        if corrections == 0:  # an undamped square system has r = 0, so its terms vanish along with its defect
            least_terms = torch.finfo(terms.dtype).eps * terms
        terms += least_terms
        if corrections == _MOST_CORRECTIONS or (defect.abs() <= _BACKWARD_ERROR * terms).all():
            break
        step, null_part = _inverse(system, defect, needs_inverse)
        if null_part is not None and start is not None:  # no step would take the start's rounding out of the null space
            return _refined(system, needs_inverse, problem, b, g, None)
        x += step
        r -= A @ step
        if null_part is not None:
            g, outside = g - null_part, null_part if outside is None else outside + null_part
    if (defect.abs() > _LARGEST_BACKWARD_ERROR * terms).any():
        raise torch.linalg.LinAlgError("A is too close to singular for a derivative to be found; use a larger damp")
    return x, r, outside


@torch.library.custom_op("rka_gpu::augmented_solution", mutates_args=())
def augmented_solution(
    key: int, dual: bool, needs_inverse: bool, A: Tensor, weights: Tensor | None, damp: Tensor, b: Tensor | None,
    g: Tensor | None, start: Tensor | None,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """The x and r of the augmented system. None stands for zero, and `start` is a guess at x.

    This is a registered operator because PyTorch's vectorised Jacobians, which do not use `vmap`'s rules, can loop over
    one.
    """
    (count, m, n), side = A.shape, g if b is None else b
    assert side is not None
    b = side.new_zeros(count, m, side.shape[2]) if b is None else b
    zeros = side.new_zeros(count, n, side.shape[2])
    if 0 in (m, zeros.numel()):
        return zeros, b.clone()
    system = system_of(key, dual, Problem(A, weights, damp))
    A = widened(A[:1] if A.stride(0) == 0 else A)
    if needs_inverse:
        _refuse_slight_damping(A, weights, damp)
    x, r, outside = _refined(system, needs_inverse, Problem(A, weights, damp), b, zeros if g is None else g, start)
    if g is not None and outside is not None and system.given.damp:
        # In A's null space H is damp² alone, which may underflow. Only rows of weight zero see a step there.
        step = outside / system.given.damp / system.given.damp
        x += step
        if weights is not None:
            r -= torch.where(weights == 0, A @ step, 0)
    return x, r
