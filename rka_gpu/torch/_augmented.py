"""Solve the augmented system  r + A x = b,  D² x − Aᴴ S r = g  by iterative refinement.

S and D are diagonal, and hold the weights and the damping. With g = 0, x is the least-squares solution and r its
residual. A derivative needs other right-hand sides b and g.

Each correction applies the inverse of H = AᴴSA + D² by the factorisation of the forward pass. The refinement is in
double precision, so a float32 A is copied while it lasts. A's entries must lie within 1e±150. Where no solution can be
trusted, `torch.linalg.LinAlgError` is raised.

All tensors here have one leading dimension, and autograd does not track them.
"""

# Annotations are not postponed here, since PyTorch 2.4 cannot read an operator's schema from strings.
import itertools

import numpy as np
import torch
from torch import Tensor

from .._inputs import arrays
from .._solve import normal
from .._solve.system import System
from . import _fused
from ._batch import Problem
from ._solving import system_of, unbatched, unexpanded, widened

#: The machine epsilon of double precision.
_EPS = torch.finfo(torch.float64).eps
#: The augmented system is solved once its equations hold to this share of their terms.
_BACKWARD_ERROR = 1e-13
#: The refinement takes at most this many corrections. Each gains about as many digits as the first solve has.
_MAX_CORRECTIONS = 6
#: If the equations are still off by this share after the last correction, the derivative is refused.
_MAX_BACKWARD_ERROR = 1e-7
#: A derivative is refused if rounding may leave it this relative error, as from a condition number of about 1e12.
_MAX_ERROR = 1e-4
#: Beside a null space the error from rounding is eps / damp². So a damp below this share of A's entries, about 1e-6,
#: counts as none.
_SLIGHT_DAMP = (_EPS / _MAX_ERROR) ** 0.5
#: The message with which a derivative is refused for its rounding error.
_NEARLY_SINGULAR = "A, with its weights, is too close to singular for a reliable derivative; use a larger damp"


class _NeedsDoublePrecision(Exception):
    """A damped A has a null space in single precision, where the same numbers in double precision may have none."""


def _largest(tensor: Tensor, dim: int = 1) -> Tensor:
    """Return the largest magnitude along a dimension, by default that of each column, and keep the dimension."""
    return tensor.abs().amax(dim, keepdim=True)


class _Refinement:
    """A solver for the augmented system of one problem.

    With `needs_inverse`, an A that has a null space and little or no damping raises an error. Otherwise the
    pseudo-inverse of H is used.
    """

    def __init__(self, system: System, problem: Problem, needs_inverse: bool) -> None:
        self._system, self._needs_inverse = system, needs_inverse
        self._A = widened(unexpanded(problem.A))
        self._weights, self._damp = problem.weights, problem.damp
        self._column_sizes = _largest(self._A).mT
        self._heaviest = 1.0 if problem.weights is None else _largest(problem.weights)

    def solve(self, b: Tensor, g: Tensor, start: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return x and r. `start` is a guess at x, or None.

        They are found in units that make the largest entry of b, or of the r that g causes, about 1, so that
        no square overflows or underflows.
        """
        r_due_to_g = (g.abs() / self._column_sizes / self._heaviest).nan_to_num(0, 0)  # roughly
        unit = torch.maximum(_largest(b), _largest(r_due_to_g))
        unit = torch.exp2(torch.frexp(unit).exponent.double() - 1)  # a power of two, so that nothing is rounded
        x, r, outside = self._refined(b / unit, g / unit, None if start is None else start / unit)
        if (_EPS * _largest(self._column_sizes * x) > _MAX_ERROR * self._size_of(r)).any():
            raise torch.linalg.LinAlgError(_NEARLY_SINGULAR)  # the terms of Ax cancel
        if outside is not None and self._system.damp:
            # Where g is zero, all that lay outside the space of A's rows was rounding.
            self._add_null_step(x, r, torch.where(_largest(g) > 0, outside, 0))
        return x * unit, r * unit

    def _size_of(self, r: Tensor) -> Tensor:
        """Return the largest residual among the rows of positive weight, or 1 if that is larger."""
        return _largest(r if self._weights is None else torch.where(self._weights > 0, r, 0)).clamp(min=1)

    def _refined(self, b: Tensor, g: Tensor, start: Tensor | None) -> tuple[Tensor, Tensor, Tensor | None]:
        """Return x within A's row space, r, and the part of g outside that space, or None if none was found.

        r is corrected along with x. Subtracting Ax from b would leave errors that a heavy weight, or a small damping
        beside a null space, makes as large as the derivative.
        """
        A = self._A
        outside = None
        if start is None:
            x, r = torch.zeros_like(g), b.clone()
        else:
            x, r = start, b - A @ start
        for corrections in itertools.count():
            weighted_r = r if self._weights is None else self._weights * r
            penalty = self._damp * (self._damp * x)
            # The second equation's residual, and the size of its terms. Their ratio is the backward error.
            defect = (weighted_r.mH @ A).mH - penalty + g
            terms = self._column_sizes * weighted_r.norm(dim=1, keepdim=True) + penalty.abs() + g.abs()
            if corrections == 0:  # an undamped square system has r = 0, so its terms vanish along with its defect
                least_terms = _EPS * terms
            terms += least_terms
            error = (defect if outside is None else defect - outside).abs()
            if corrections == _MAX_CORRECTIONS or (error <= _BACKWARD_ERROR * terms).all():
                break
            step, outside = self._inverse(defect)
            if outside is not None and start is not None:  # no step would remove the start's part in the null space
                return self._refined(b, g, None)
            x += step
            r -= A @ step
        if (error > _MAX_BACKWARD_ERROR * terms).any():
            raise torch.linalg.LinAlgError(_NEARLY_SINGULAR)
        return x, r, outside

    def _inverse(self, g: Tensor) -> tuple[Tensor, Tensor | None]:
        """Return H⁻¹ g within A's row space, and the part of g in A's null space, which is None if there is none."""
        try:
            inverse = normal.solve(self._system, arrays.adopt("the gradient", unbatched(g)))
        except np.linalg.LinAlgError as error:
            raise torch.linalg.LinAlgError(str(error)) from None
        z = torch.from_dlpack(inverse.z).reshape(g.shape)
        if inverse.rest is None:
            return z, None
        null_part = torch.from_dlpack(inverse.rest).reshape(g.shape)
        system = self._system
        if system.given.dtype != self._A.dtype and self._damp.any(dim=1).all():
            raise _NeedsDoublePrecision
        # The size of the weighted A's entries, in the columns that the null part involves.
        entry_size = _largest(self._column_sizes * null_part) / _largest(null_part) * self._heaviest**0.5
        if self._needs_inverse and (not system.damp or (system.damp < _SLIGHT_DAMP * entry_size).any()):
            raise torch.linalg.LinAlgError(
                f"A, with its weights, is rank-deficient in {str(system.given.dtype).removeprefix('torch.')} and"
                " has little or no damping, so x jumps when A, a weight of zero or one column's damp changes; use a"
                " larger damp, or detach A, the weights and a damp for each column"
            )
        return z, null_part

    def _add_null_step(self, x: Tensor, r: Tensor, null_part: Tensor) -> None:
        """Add the solution's part in the weighted A's null space to x and r, in place.

        There H is damp² alone, and a step changes only the residuals of rows of weight zero.
        """
        damp = self._system.damp
        step = null_part / damp / damp  # since damp² may underflow
        A_step = self._A @ step  # it should be zero in each row that has a weight
        if self._weights is not None:
            r -= torch.where(self._weights == 0, A_step, 0)
            A_step = torch.where(self._weights == 0, 0, A_step)
        # A row that is far lighter than the others may have been lost in their rounding when the rank was judged.
        beyond_rounding = A_step.abs() > _MAX_ERROR * _largest(self._A, 2) * _largest(step)
        if (beyond_rounding & (A_step.abs() > _MAX_ERROR * self._size_of(r))).any():
            raise torch.linalg.LinAlgError(_NEARLY_SINGULAR)
        x += step


@torch.library.custom_op("rka_gpu::augmented_solution", mutates_args=())
def augmented_solution(
    key: int, dual: bool, needs_inverse: bool, A: Tensor, weights: Tensor | None, damp: Tensor, b: Tensor | None,
    g: Tensor | None, start: Tensor | None,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """Return the x and r of the augmented system. A b or g of None is zero, and `start` is a guess at x.

    `key` and `dual` pick the stored factorisation, as in `system_of`, and `needs_inverse` is that of `_Refinement`.
    This is a registered operator because PyTorch's vectorised Jacobians, which do not use `vmap`'s rules, can loop over
    one.
    """
    count, m, n = A.shape
    side = g if b is None else b  # whichever is given shows the dtype and the number of columns
    assert side is not None
    g = side.new_zeros(count, n, side.shape[2]) if g is None else g
    problem = Problem(A, weights, damp)
    is_empty = 0 in (m, g.numel())
    if not is_empty and (found := _fused.solve(problem, b, g)):
        return found
    b = side.new_zeros(count, m, side.shape[2]) if b is None else b
    if is_empty:
        return torch.zeros_like(g), b.clone()
    try:
        return _Refinement(system_of(key, dual, problem), problem, needs_inverse).solve(b, g, start)
    except _NeedsDoublePrecision:
        problem = problem._replace(A=widened(A))
        return _Refinement(system_of(key, dual, problem), problem, needs_inverse).solve(b, g, start)
