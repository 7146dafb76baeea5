"""The derivatives of a least-squares solution, which are solutions of its augmented system again.

With S for the weights and D for the damping, `Augmented` gives the x and r that satisfy::

    r + A x = b        D² x − Aᴴ S r = g

So x = H⁻¹ (AᴴS b + g) for H = AᴴSA + D². Differentiating both equations gives the same system with other right-hand
sides, in forward and in reverse mode. Each rule is thus made of `Augmented` and of PyTorch's own operations, and can
be differentiated in turn. They are all in double precision.

`LeastSquares` is the x for g = 0. If A is wide, H is singular or nearly so, and the rules use the dual system instead:
that of Aᴴ, with no weights, a damping of D / √S and g = b. Its r is −x. That takes one damp for each system and no
weight of zero, and a derivative in b alone does without it.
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
    """Which set-up serves a problem, and what is asked of it."""

    call: Call
    keeper: Tensor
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
        return cls._make(part is not None for part in change)


def _solved(context: _Context, problem: Problem, b: Any, g: Any, start: Any = None) -> tuple[Tensor, Tensor]:
    """`Augmented`'s x and r. None stands for zero, and `start` is a guess at x."""
    call, keeper, dual, needs_inverse = context
    return Augmented.apply(call, dual, needs_inverse, keeper, *problem, b, g, start)


def _sum(*terms: Tensor | None) -> Any:
    """None stands for zero, in the terms and in the result."""
    given = [term for term in terms if term is not None]
    return sum(given[1:], given[0]) if given else None


def _weighted(problem: Problem, rows: Tensor) -> Tensor:
    return rows if problem.weights is None else problem.weights * rows


def _real_products(u: Tensor, v: Tensor) -> Tensor:
    """Re(conj(u) v), summed over the columns."""
    return torch.real(u.conj() * v).sum(-1, keepdim=True)


def _needs_inverse(problem: Problem, varied: _Parts) -> bool:
    """Whether a derivative in the `varied` parts of a problem needs H to be invertible.

    With a singular H, x jumps when A or a weight of zero changes, and when the penalties on its columns become uneven.
    """
    return varied.A or varied.weights or (varied.damp and problem.damp.shape[-2] > 1)


@contextmanager
def _nested_forward_mode(ctx: Any) -> Iterator[list[Any]]:
    """The saved tensors without their tangents, for a `jvp` rule that an outer `jvp` can differentiate.

    PyTorch switches forward mode off inside the rule, which would make `jacfwd(jacfwd(f))` silently lose terms.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [None if saved is None else forward_ad.unpack_dual(saved).primal for saved in ctx.saved_tensors]


def _tangents(context: _Context, problem: Problem, x: Tensor, r: Tensor, change: Problem, db: Any, dg: Any) -> Any:
    """The changes of x and r that go with a `change` of the problem, of b and of g. Any part of those may be None."""
    dA = None if change.A is None else widened(change.A)
    b = _sum(db, None if dA is None else -(dA @ x))
    g = _sum(
        dg,
        None if dA is None else dA.mH @ _weighted(problem, r),
        None if change.weights is None else widened(problem.A).mH @ (change.weights * r),
        None if change.damp is None else -2 * problem.damp * change.damp * x,
    )
    return _solved(context, problem, b, g)


def _gradients(
    context: _Context, problem: Problem, x: Tensor, r: Tensor, of_x: Any, of_r: Any, wanted: _Parts
) -> tuple[Problem, Tensor, Tensor]:
    """The gradients in the `wanted` parts of the problem, in b and in g, from those in x and r.

    Either `of_x` or `of_r` may be None. With bars for gradients, z = H⁻¹ (x̄ − Aᴴ r̄) is ḡ. Then b̄ = r̄ + S A z, and
    Ā = S r zᴴ − b̄ xᴴ.
    """
    if problem.weights is None:
        z, adjoint_r = _solved(context, problem, None if of_r is None else -of_r, of_x)
        of_b = -adjoint_r
    else:  # the gradient in r cannot pose as a b, since a weight may be zero
        z, adjoint_r = _solved(
            context, problem, None, _sum(of_x, None if of_r is None else -(widened(problem.A).mH @ of_r))
        )
        of_b = _sum(of_r, -problem.weights * adjoint_r)
    of_A: Any = None
    of_weights = of_damp = None
    if wanted.A:
        by_row, by_column = torch.cat([_weighted(problem, r), -of_b], -1), torch.cat([z, x], -1)
        # A dual problem's A is an adjoint. Autograd would copy a gradient that is not in the order of the caller's A.
        of_A = ((by_column @ by_row.mH).mH if context.dual else by_row @ by_column.mH).to(problem.A.dtype)
    if wanted.weights:
        of_weights = -_real_products(adjoint_r, r)
    if wanted.damp:
        of_damp = -2 * problem.damp * _real_products(z, x)
        of_damp = of_damp.sum(-2, keepdim=True) if problem.damp.shape[-2] == 1 else of_damp
    return Problem(of_A, of_weights, of_damp), of_b, z


class Augmented(torch.autograd.Function):
    """The x and r of the augmented system, for tensors with one leading dimension."""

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
        keeper, *parts, x, r = saved
        problem = Problem(*parts)
        return _Context(ctx.call, keeper, ctx.dual, _needs_inverse(problem, varied)), problem, x, r

    @staticmethod
    @torch.compiler.disable
    def jvp(ctx: Any, *changes: Any) -> tuple[Tensor, Tensor]:
        *parts, db, dg, _ = changes[4:]
        with _nested_forward_mode(ctx) as saved:
            change = Problem(*parts)
            context, problem, x, r = Augmented._restored(ctx, saved, _Parts.changed_by(change))
            return _tangents(context, problem, x, r, change, db, dg)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, of_x: Any, of_r: Any) -> tuple[Any, ...]:
        wanted = _Parts(*ctx.needs_input_grad[4:7])
        wants_b, wants_g = ctx.needs_input_grad[7:9]
        if of_x is None and of_r is None:
            return (None,) * len(ctx.needs_input_grad)
        context, problem, x, r = Augmented._restored(ctx, ctx.saved_tensors, wanted)
        of_problem, of_b, of_g = _gradients(context, problem, x, r, of_x, of_r, wanted)
        return None, None, None, None, *of_problem, of_b if wants_b else None, of_g if wants_g else None, None

    @staticmethod
    @torch.compiler.disable
    def vmap(
        info: Any, in_dims: Any, call: Call, dual: bool, needs_inverse: bool, keeper: Tensor, *tensors: Any
    ) -> Any:
        A, weights, damp, *sides = vmapped(in_dims[4:], tensors)
        batch = Batch(Problem(A, weights, damp), *sides)
        solutions = _solved(_Context(call, keeper, dual, needs_inverse), batch.problem, *map(batch.folded, sides))
        return tuple(map(batch.unfolded, solutions)), (0, 0)


class LeastSquares(torch.autograd.Function):
    """The x of `solve`, for tensors with one leading dimension."""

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
        *parts, db = changes[2:]
        with _nested_forward_mode(ctx) as saved:
            change, db = Problem(*parts), None if db is None else widened(db)
            at = _Linearisation(ctx.call, saved, _Parts.changed_by(change))
            if not at.context.dual:
                return _tangents(at.context, at.problem, at.x, at.r, change, db, None)[0].to(at.dtype)
            return -_tangents(at.context, at.problem, at.x, at.r, at.dual_change(change), None, db)[1].to(at.dtype)

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, of_x: Tensor | None) -> tuple[Any, ...]:
        wanted, wants_b = _Parts(*ctx.needs_input_grad[2:5]), ctx.needs_input_grad[5]
        if of_x is None:
            return (None,) * len(ctx.needs_input_grad)
        at = _Linearisation(ctx.call, ctx.saved_tensors, wanted)
        if at.context.dual:
            dual_wanted = _Parts(A=wanted.A, weights=False, damp=wanted.weights or wanted.damp)
            of_dual, _, of_b = _gradients(at.context, at.problem, at.x, at.r, None, -widened(of_x), dual_wanted)
            of_problem = at.from_dual(of_dual, wanted)
        else:
            of_problem, of_b, _ = _gradients(at.context, at.problem, at.x, at.r, widened(of_x), None, wanted)
        return None, None, *of_problem, of_b.to(at.dtype) if wants_b else None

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
        keeper, A, self._weights, self._damp, b, fitted = saved
        given, (m, n), self.dtype = Problem(A, self._weights, self._damp), A.shape[-2:], A.dtype
        dual = m < n and self._damp.shape[-2] == 1 and call.no_zero_weights and any(varied)
        if dual:
            self.problem = Problem(A.mH, None, self._damp / self._roots)
            needs_inverse = _needs_inverse(self.problem, varied)
            self.context = _Context(call, keeper, dual, needs_inverse)
            self.x, self.r = _solved(self.context, self.problem, None, widened(b))
        else:
            self.problem, self.context = given, _Context(call, keeper, dual, _needs_inverse(given, varied))
            if any(varied):
                self.x, self.r = _solved(self.context, given, widened(b), None, start=widened(fitted.detach()))
            else:  # x is linear in b, so its rules need neither
                self.x = self.r = None

    @property
    def _roots(self) -> Any:
        return 1.0 if self._weights is None else self._weights.sqrt()

    def dual_change(self, change: Problem) -> Problem:
        """The change of the dual problem that goes with that of the caller's."""
        by_damp = None if change.damp is None else change.damp / self._roots
        by_weights = None if change.weights is None else -self.problem.damp * change.weights / (2 * self._weights)
        return Problem(None if change.A is None else change.A.mH, None, _sum(by_damp, by_weights))

    def from_dual(self, gradients: Problem, wanted: _Parts) -> tuple[Any, ...]:
        """The `wanted` gradients in the caller's A, weights and damping, from those in the dual problem's."""
        return (
            gradients.A.mH if wanted.A else None,
            -self.problem.damp * gradients.damp / (2 * self._weights) if wanted.weights else None,
            (gradients.damp / self._roots).sum(-2, keepdim=True) if wanted.damp else None,
        )
