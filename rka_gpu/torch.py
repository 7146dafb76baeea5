"""`solve` as a differentiable PyTorch function. It needs the extra "torch".

With S for the weights, r = b − Ax, H = AᴴSA + damp² and z = H⁻¹ x̄ for the gradient x̄ that arrives at x::

    b̄ = S A z        Ā = S r zᴴ − S A z xᴴ        s̄ = Re(conj(r) ∘ A z)        d̄ = −2 damp Re(xᴴz)
"""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
import torch

from ._inputs import arrays, damping
from ._monitor import warn_if_short
from ._result import Status
from ._solve import normal
from ._solve.shapes import forms
from ._solve.system import Given, Limits, System
from .backends import auto_on_host
from .backends.interface import Backend

__all__ = ["lstsq"]

_LIMITS = Limits(tol=None, q=None, max_passes=10_000, time_limit=math.inf)


def _inverse(system: System, g: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor | None, Any]:
    try:
        z, rest, rank = normal.solve(system, arrays.adopt("the gradient", g.detach()))
    except np.linalg.LinAlgError as error:
        raise torch.linalg.LinAlgError(str(error)) from None
    return torch.from_dlpack(z), None if rest is None else torch.from_dlpack(rest), rank


class _LeastSquares(torch.autograd.Function):
    """For A of (m, n) or (B, m, n), b with columns, one `damp`, and weights for each row or None."""

    @staticmethod
    def forward(ctx: Any, A: torch.Tensor, b: torch.Tensor, damp: torch.Tensor, weights: Any) -> torch.Tensor:
        given = Given(A.detach(), damp.item(), None if weights is None else weights.detach(), None, 0, _backend(A))
        ctx.system = System(given, None, reused=True)
        with np.errstate(all="ignore"):
            result, advice = ctx.system.solve(b.detach(), None, None, _LIMITS, None, False, time.perf_counter())
        warn_if_short(result, (Status.CONVERGED,), advice)
        ctx.save_for_backward(A, b, damp, weights, result.x)
        return result.x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        (A, b, damp, weights, x), needs = ctx.saved_tensors, ctx.needs_input_grad
        if not x.numel():
            return tuple(
                torch.zeros_like(t) if need else None for t, need in zip(ctx.saved_tensors, needs, strict=False)
            )
        z, rest, rank = _inverse(ctx.system, gradient)
        s, fit, r = 1 if weights is None else weights[..., None].to(A.real.dtype), A @ z, b - A @ x
        independent_rows, of_A = (rank == A.shape[-2]).all(), None
        if rest is not None and not (independent_rows or damp) and (needs[0] or needs[3]):
            raise torch.linalg.LinAlgError(
                f"A has rank {rank.min()} and shape {tuple(A.shape[-2:])}, so x jumps when A or a weight of zero"
                " changes, and has no gradient in them; add damp, or detach them"
            )
        if needs[0]:
            of_A = (s * r) @ z.mH - (s * fit) @ x.mH
            if rest is not None:  # H⁻¹ is 1 / damp² there. With independent rows, r / damp² is A H⁻¹ x at any damping.
                of_A += s * (A @ _inverse(ctx.system, x)[0] if independent_rows else r / damp**2) @ rest.mH
        of_weights = None
        if needs[3]:  # only a row of weight zero can have a part in the null space
            whole = fit if rest is None or not damp else fit + (s == 0) * (A @ rest) / damp**2
            of_weights = (r.conj() * whole).real.sum(-1)
        of_damp = -2 * damp * (x.conj() * z).real.sum() if needs[2] else None
        return of_A, s * fit, of_damp, of_weights


def _backend(A: torch.Tensor) -> str | Backend:
    return "cuda" if A.is_cuda else auto_on_host()


def _tensor(name: str, value: Any, A: torch.Tensor) -> torch.Tensor:
    if not isinstance(value, torch.Tensor):
        value = torch.tensor(arrays.to_host(arrays.adopt(name, value)))
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
    return value.to(A.device)


def _broadcast(name: str, value: torch.Tensor, shape: tuple[int, ...]) -> torch.Tensor:
    try:
        return value.broadcast_to(shape)
    except RuntimeError:
        raise ValueError(f"{name} must broadcast to shape {shape}, not have shape {tuple(value.shape)}") from None


def _flat(A: torch.Tensor, b: torch.Tensor, damp: torch.Tensor, weights: torch.Tensor | None) -> torch.Tensor:
    """For b of (…, m, k), weights of (…, m, 1 or k), and a number or (…, n, 1 or k) for `damp`. All broadcast."""
    (m, n), others = A.shape[-2:], [t for t in (damp, weights) if t is not None and t.ndim]
    if any(t.shape[-1] != 1 for t in others):  # each target is a system of its own

        def apart(t: Any) -> Any:
            return t if t is None or not t.ndim else t.mT[..., None]

        return _flat(A[..., None, :, :], apart(b), apart(damp), apart(weights))[..., 0].mT
    if damp.ndim:  # as rows below A
        lead = torch.broadcast_shapes(A.shape[:-2], damp.shape[:-2])
        rows = torch.diag_embed(damp[..., 0].expand(*lead, n)).to(A.dtype)
        weights = None if weights is None else torch.nn.functional.pad(weights, (0, 0, 0, n), value=1)
        A, b = torch.cat([A.expand(*lead, m, n), rows], -2), torch.nn.functional.pad(b, (0, 0, 0, n))
        return _flat(A, b, damp.new_zeros(()), weights)
    lead, k = b.shape[:-2], b.shape[-1]
    if all(t.ndim == 2 for t in (A, *others)):  # one matrix takes all of b as its columns
        x = _LeastSquares.apply(A, b.movedim(-2, 0).reshape(m, -1), damp, None if weights is None else weights[:, 0])
        return x.reshape(n, *lead, k).movedim(0, -2)
    count = math.prod(lead)
    weights = None if weights is None else weights.expand(*lead, m, 1).reshape(count, m)
    x = _LeastSquares.apply(A.expand(*lead, m, n).reshape(count, m, n), b.reshape(count, m, k), damp, weights)
    return x.reshape(*lead, n, k)


def lstsq(A: torch.Tensor, b: torch.Tensor, *, damp: Any = 0.0, sample_weight: Any = None) -> torch.Tensor:
    """The x of `rka_gpu.solve`, with gradients in all four arguments.

    Parameters
    ----------
    A : tensor (…, m, n)
    b : tensor (…, m) or (…, m, k)
        Leading dimensions broadcast, as in `solve`.
    damp : number or tensor
        One number, n numbers, or a tensor that broadcasts to x's shape.
    sample_weight : tensor (m,), (…, m) or of b's shape, optional

    Returns
    -------
    tensor (…, n) or (…, n, k)
        On A's device. A solve that stops short warns with `rka_gpu.ConvergenceWarning`. If A is rank-deficient and
        undamped, x has no gradient in A or the weights, and asking for one raises `torch.linalg.LinAlgError`.
    """
    for name, value in (("A", A), ("b", b)):
        if not isinstance(value, torch.Tensor) or value.layout != torch.strided:
            raise TypeError(
                f"{name} must be a dense torch.Tensor, not {getattr(value, 'layout', type(value).__name__)}"
            )
    if A.device != b.device:
        raise ValueError(f"b is on {b.device} and A is on {A.device}; move them to one device")
    if A.ndim < 2 or 0 in A.shape:
        raise ValueError(f"A must have shape (…, m, n) and not be empty, but has shape {tuple(A.shape)}")
    (m, n), dtype = A.shape[-2:], torch.promote_types(A.dtype, b.dtype)
    lead, columns = forms(tuple(A.shape), tuple(b.shape)) or (tuple(A.shape[:-2]), tuple(b.shape[A.ndim - 1 :]))
    if len(columns) > 1 or b.ndim <= len(columns) or b.shape[-1 - len(columns)] != m:
        raise ValueError(f"b must have shape (…, {m}) or (…, {m}, k) to match A, not {tuple(b.shape)}")
    dtype = torch.promote_types(dtype, torch.float32 if dtype.is_floating_point or dtype.is_complex else torch.float64)

    damp = _tensor("damp", damp, A)
    damping.read(damp.detach())
    if damp.ndim:
        damp = damp[..., None] if damp.shape == (n,) or not columns else torch.atleast_2d(damp)
        _broadcast("damp", damp, (*lead, n, *(columns or (1,))))
    weights = None if sample_weight is None else _tensor("sample_weight", sample_weight, A)
    if weights is not None:
        weights = weights if columns and weights.shape == b.shape else weights[..., None]
        _broadcast("sample_weight", weights, (*lead, m, *(columns or (1,))))
        weights = weights.expand(*weights.shape[:-2], m, -1)
    b = _broadcast("b", b if columns else b[..., None], (*lead, m, *(columns or (1,))))
    x = _flat(A.to(dtype), b.to(dtype), damp, weights)
    return x if columns else x[..., 0]
