"""The derivatives of a least-squares solution, each of which is found by solving its augmented system again.

With S for the weights and D for the damping, `Augmented` gives the x and r that satisfy::

    r + A x = b        D² x − Aᴴ S r = g

So x = H⁻¹ (AᴴS b + g) for H = AᴴSA + D². Differentiating both equations gives the same system with other right-hand
sides, in forward and in reverse mode. Each rule is thus made of `Augmented` and of PyTorch's own operations, and can
be differentiated in turn. They are all in double precision, and are rounded at the end. Their errors are small beside
a derivative's natural size, which for `damp` is that of x / damp.

`LeastSquares` is the x for g = 0. If A is wide, H is singular or nearly so, and the rules use the dual system instead:
that of Aᴴ, with no weights, a damping of D / √S and g = b. Its r is −x. The dual system needs one damp for each
system and no weight of zero. It is not used for a derivative in b alone.

In names, `dx` is the tangent of x in forward mode, and `grad_x` is the gradient of the loss in x in reverse mode.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ._augmented import augmented_solution
from ._batch import Batch, Problem, vmapped
from ._solving import Call, least_squares_solution, widened


class _Context(NamedTuple):
    """The arguments of `Augmented` other than the system itself. They say which factorisation to use, and how."""

    call: Call
    #: The tensor that keeps the call's factorisations alive; see `_solving`.
    keeper: Tensor
    #: Whether the system is the dual one.
    dual: bool
    #: Whether H has to be invertible. Otherwise its pseudo-inverse will do.
    needs_inverse: bool = False


class _Parts(NamedTuple):
    """Whether a derivative is taken in each part of a `Problem`."""

    A: bool
    weights: bool
    damp: bool

    @classmethod
    def changed_by(cls, change: Problem) -> _Parts:
        """Return which parts have a tangent in `change`."""
        return cls._make(part is not None for part in change)


def _solve_augmented(context: _Context, problem: Problem, b: Any, g: Any, start: Any = None) -> tuple[Tensor, Tensor]:
    """Return the differentiable x and r of the augmented system. A b or g of None is zero; `start` guesses x."""
    call, keeper, dual, needs_inverse = context
    return Augmented.apply(call, dual, needs_inverse, keeper, *problem, b, g, start)


def _sum(*terms: Tensor | None) -> Any:
    """Return the sum of the terms. None stands for zero, in the terms and in the result."""
    given = [term for term in terms if term is not None]
    return sum(given[1:], given[0]) if given else None


def _weighted(problem: Problem, rows: Tensor) -> Tensor:
    """Return S times `rows`."""
    return rows if problem.weights is None else problem.weights * rows


def _real_products(u: Tensor, v: Tensor) -> Tensor:
    """Return Re(conj(u) v), summed over the columns."""
    return torch.real(u.conj() * v).sum(-1, keepdim=True)


def _needs_inverse(problem: Problem, varied: _Parts) -> bool:
    """Return whether a derivative in the `varied` parts of a problem needs H to be invertible.

    If H is singular, x is discontinuous in A, in a weight of zero, and in a `damp` for each column.
    """
    return varied.A or varied.weights or (varied.damp and problem.damp.shape[-2] > 1)


@contextmanager
def _nested_forward_mode(ctx: Any) -> Iterator[list[Any]]:
    """Yield the saved tensors without their tangents, for a `jvp` rule that an outer `jvp` can differentiate.

    PyTorch switches forward mode off inside the rule, which would make `jacfwd(jacfwd(f))` silently lose terms.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [None if saved is None else forward_ad.unpack_dual(saved).primal for saved in ctx.saved_tensors]


def _tangents(context: _Context, problem: Problem, x: Tensor, r: Tensor, change: Problem, db: Any, dg: Any) -> Any:
    """Return (dx, dr) for the tangents of the problem (`change`), of b and of g. A tangent of None is zero."""
    dA = None if change.A is None else widened(change.A)
    b = _sum(db, None if dA is None else -(dA @ x))
    g = _sum(
        dg,
        None if dA is None else dA.mH @ _weighted(problem, r),
        None if change.weights is None else widened(problem.A).mH @ (change.weights * r),
        None if change.damp is None else -2 * problem.damp * change.damp * x,
    )
    return _solve_augmented(context, problem, b, g)


def _gradients(
    context: _Context, problem: Problem, x: Tensor, r: Tensor, grad_x: Any, grad_r: Any, wanted: _Parts
) -> tuple[Problem, Tensor, Tensor]:
    """Return the gradients in the `wanted` parts of the problem, in b and in g, given the gradients in x and r.

    Either `grad_x` or `grad_r` may be None, for zero. With bars for gradients, z = H⁻¹ (x̄ − Aᴴ r̄) is ḡ. Then
    b̄ = r̄ + S A z, and Ā = S r zᴴ − b̄ xᴴ.
    """
    if problem.weights is None:  # `adjoint_r` is the r that goes with z
        z, adjoint_r = _solve_augmented(context, problem, None if grad_r is None else -grad_r, grad_x)
        grad_b = -adjoint_r
    else:  # passing −r̄ / S as the b would divide by the weights, which may be zero
        g = _sum(grad_x, None if grad_r is None else -(widened(problem.A).mH @ grad_r))
        z, adjoint_r = _solve_augmented(context, problem, None, g)
        grad_b = _sum(grad_r, -problem.weights * adjoint_r)
    grad_A: Any = None
    grad_weights = grad_damp = None
    if wanted.A:
        # Both terms of Ā are formed by one product.
        left = torch.cat([_weighted(problem, r), -grad_b], -1)
        right = torch.cat([z, x], -1)
        # A dual problem's A is an adjoint. Autograd would copy a gradient that is not in the order of the caller's A.
        grad_A = (right @ left.mH).mH if context.dual else left @ right.mH
        grad_A = grad_A.to(problem.A.dtype)
    if wanted.weights:
        grad_weights = -_real_products(adjoint_r, r)
    if wanted.damp:
        grad_damp = -2 * problem.damp * _real_products(z, x)
        grad_damp = grad_damp.sum(-2, keepdim=True) if problem.damp.shape[-2] == 1 else grad_damp
    return Problem(grad_A, grad_weights, grad_damp), grad_b, z


class Augmented(torch.autograd.Function):
    """The autograd function that gives the x and r of the augmented system.

    Its inputs are (call, dual, needs_inverse, keeper, A, weights, damp, b, g, start). The last six have one leading
    dimension.
    """

    @staticmethod
    @torch.compiler.disable
    def forward(call: Call, dual: bool, needs_inverse: bool, keeper: Tensor, *tensors: Any) -> tuple[Tensor, Tensor]:
        return augmented_solution(call.key, dual, needs_inverse, *tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call, ctx.dual, _, keeper, A, weights, damp, *_ = inputs
        ctx.set_materialize_grads(False)
        for save in (ctx.save_for_backward, ctx.save_for_forward):
            save(keeper, A, weights, damp, *output)

    @staticmethod
    def _restored(ctx: Any, saved: Any, varied: _Parts) -> tuple[_Context, Problem, Tensor, Tensor]:
        """Return the context, the problem, x and r from the saved tensors, for a derivative in the `varied` parts."""
        keeper, *parts, x, r = saved
        problem = Problem(*parts)
        return _Context(ctx.call, keeper, ctx.dual, _needs_inverse(problem, varied)), problem, x, r

    @staticmethod
    @torch.compiler.disable
    def jvp(ctx: Any, *changes: Any) -> tuple[Tensor, Tensor]:
        *parts, db, dg, _ = changes[4:]  # the tangents of the inputs from A on
        with _nested_forward_mode(ctx) as saved:
            change = Problem(*parts)
            context, problem, x, r = Augmented._restored(ctx, saved, _Parts.changed_by(change))
            return _tangents(context, problem, x, r, change, db, dg)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, grad_x: Any, grad_r: Any) -> tuple[Any, ...]:
        wanted = _Parts(*ctx.needs_input_grad[4:7])  # A, weights and damp
        wants_b, wants_g = ctx.needs_input_grad[7:9]
        if grad_x is None and grad_r is None:
            return (None,) * len(ctx.needs_input_grad)
        context, problem, x, r = Augmented._restored(ctx, ctx.saved_tensors, wanted)
        grad_problem, grad_b, grad_g = _gradients(context, problem, x, r, grad_x, grad_r, wanted)
        return None, None, None, None, *grad_problem, grad_b if wants_b else None, grad_g if wants_g else None, None

    @staticmethod
    @torch.compiler.disable
    def vmap(
        info: Any, in_dims: Any, call: Call, dual: bool, needs_inverse: bool, keeper: Tensor, *tensors: Any
    ) -> Any:
        A, weights, damp, *sides = vmapped(in_dims[4:], tensors)
        batch = Batch(Problem(A, weights, damp), *sides)
        context = _Context(call, keeper, dual, needs_inverse)
        solutions = _solve_augmented(context, batch.problem, *map(batch.folded, sides))
        return tuple(map(batch.unfolded, solutions)), (0, 0)


class LeastSquares(torch.autograd.Function):
    """The autograd function that gives the x of `solve`.

    Its inputs are (call, keeper, A, weights, damp, b). The last four have one leading dimension.
    """

    @staticmethod
    @torch.compiler.disable
    def forward(call: Call, keeper: Tensor, A: Tensor, weights: Tensor | None, damp: Tensor, b: Tensor) -> Tensor:
        return least_squares_solution(call, Problem(A, weights, damp), b)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.call, *tensors = inputs
        ctx.set_materialize_grads(False)
        for save in (ctx.save_for_backward, ctx.save_for_forward):
            save(*tensors, output)

    @staticmethod
    @torch.compiler.disable
    def jvp(ctx: Any, *changes: Any) -> Tensor:
        *parts, db = changes[2:]  # the tangents of the inputs from A on
        with _nested_forward_mode(ctx) as saved:
            change = Problem(*parts)
            db = None if db is None else widened(db)
            at = _Linearisation(ctx.call, saved, _Parts.changed_by(change))
            if at.context.dual:  # its g is the caller's b, and its r is minus the caller's x
                dr = _tangents(at.context, at.problem, at.x, at.r, at.dual_change(change), None, db)[1]
                return -dr.to(at.dtype)
            dx = _tangents(at.context, at.problem, at.x, at.r, change, db, None)[0]
            return dx.to(at.dtype)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, grad_x: Tensor | None) -> tuple[Any, ...]:
        wanted = _Parts(*ctx.needs_input_grad[2:5])  # A, weights and damp
        wants_b = ctx.needs_input_grad[5]
        if grad_x is None:
            return (None,) * len(ctx.needs_input_grad)
        at = _Linearisation(ctx.call, ctx.saved_tensors, wanted)
        if at.context.dual:
            dual_wanted = _Parts(A=wanted.A, weights=False, damp=wanted.weights or wanted.damp)
            grad_dual, _, grad_b = _gradients(at.context, at.problem, at.x, at.r, None, -widened(grad_x), dual_wanted)
            grad_problem = at.from_dual(grad_dual, wanted)
        else:
            grad_problem, grad_b, _ = _gradients(at.context, at.problem, at.x, at.r, widened(grad_x), None, wanted)
        return None, None, *grad_problem, grad_b.to(at.dtype) if wants_b else None

    @staticmethod
    @torch.compiler.disable
    def vmap(info: Any, in_dims: Any, call: Call, keeper: Tensor, *tensors: Any) -> tuple[Tensor, int]:
        A, weights, damp, b = vmapped(in_dims[2:], tensors)
        batch = Batch(Problem(A, weights, damp), b)
        return batch.unfolded(LeastSquares.apply(call, keeper, *batch.problem, batch.folded(b))), 0


class _Linearisation:
    """The augmented system whose derivatives are those of a `LeastSquares`, with its x and r in double precision.

    `varied` says which parts of the problem a derivative is wanted in. If the system is the dual one, `x` is its
    unknown, and `r` is minus the caller's x.
    """

    x: Any
    r: Any

    def __init__(self, call: Call, saved: Any, varied: _Parts) -> None:
        """Choose the primal or the dual system, and solve it for x and r. A derivative in b alone needs neither."""
        keeper, A, self._weights, self._damp, b, fitted = saved
        given = Problem(A, self._weights, self._damp)
        m, n = A.shape[-2:]
        self.dtype = A.dtype
        dual = m < n and self._damp.shape[-2] == 1 and call.no_zero_weights and any(varied)
        if dual:
            self.problem = Problem(A.mH, None, self._damp / self._roots)
            needs_inverse = _needs_inverse(self.problem, varied)
            self.context = _Context(call, keeper, dual, needs_inverse)
            self.x, self.r = _solve_augmented(self.context, self.problem, None, widened(b))
        else:
            self.problem = given
            self.context = _Context(call, keeper, dual, _needs_inverse(given, varied))
            if any(varied):
                self.x, self.r = _solve_augmented(self.context, given, widened(b), None, start=widened(fitted.detach()))
            else:  # x is linear in b, so a derivative in b alone needs neither x nor r
                self.x = self.r = None

    @property
    def _roots(self) -> Any:
        """The square roots of the caller's weights."""
        return 1.0 if self._weights is None else self._weights.sqrt()

    def dual_change(self, change: Problem) -> Problem:
        """Return the tangent of the dual problem, given the tangent of the caller's."""
        by_damp = None if change.damp is None else change.damp / self._roots
        by_weights = None if change.weights is None else -self.problem.damp * change.weights / (2 * self._weights)
        return Problem(None if change.A is None else change.A.mH, None, _sum(by_damp, by_weights))

    def from_dual(self, gradients: Problem, wanted: _Parts) -> tuple[Any, ...]:
        """Return the `wanted` gradients in the caller's A, weights and damp, given the dual problem's gradients."""
        return (
            gradients.A.mH if wanted.A else None,
            -self.problem.damp * gradients.damp / (2 * self._weights) if wanted.weights else None,
            (gradients.damp / self._roots).sum(-2, keepdim=True) if wanted.damp else None,
        )
