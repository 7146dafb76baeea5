"""`solve` as a PyTorch operator, with derivatives of any order. It needs the extra "torch".

This file checks the arguments and brings them to one form. The others, in reading order:

- `_derivatives.py` states the augmented system, and has the rules for autograd.
- `_batch.py` folds the leading dimensions into one.
- `_solving.py` is the forward pass, and keeps its factorisations for the derivatives.
- `_augmented.py` solves the augmented system by iterative refinement, and `_fused.py` by one kernel if it is small.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from .._inputs import arrays, damping, layout
from .._monitor import warn_if_short
from .._result import Status
from ._batch import Batch, Problem
from ._derivatives import LeastSquares
from ._solving import Call

__all__ = ["lstsq"]


def lstsq(A: torch.Tensor, b: torch.Tensor, *, damp: Any = 0.0, sample_weight: Any = None) -> torch.Tensor:
    """Return the x of `rka_gpu.solve`, with derivatives of any order in all four arguments, in reverse or forward mode.

    It works under `torch.func`, `torch.compile` and autocast. Under `vmap` it is one batched solve. `torch.compile`
    breaks its graph at the call, so `fullgraph=True` and `torch.export` do not take it.

    Parameters
    ----------
    A : tensor (…, m, n)
    b : tensor (…, m) or (…, m, k)
        Leading dimensions broadcast, as in `solve`.
    damp : number or tensor
        One number, n numbers, or a tensor that broadcasts to x's shape.
    sample_weight : tensor (m,) or (…, m), or one that broadcasts to (…, m, k), optional

    Returns
    -------
    tensor (…, n) or (…, n, k)
        On A's device, and in single precision at least. A solve that stops short warns with
        `rka_gpu.ConvergenceWarning`. Asking for a derivative that does not exist or cannot be trusted, as in a
        rank-deficient, undamped A, raises `torch.linalg.LinAlgError`.
    """
    return _lstsq(A, b, damp, sample_weight)


@torch.compiler.disable
def _lstsq(A: torch.Tensor, b: torch.Tensor, damp: Any, sample_weight: Any) -> torch.Tensor:
    """Do the work of `lstsq`. `torch.compile(f)` ignores a `disable` on f itself, but heeds one on what f calls."""
    _check_tensors(A, b)
    lead, columns = layout.leading_and_columns(tuple(A.shape), tuple(b.shape))  # `columns` is () or (k,)
    m, n = A.shape[-2:]
    # Half precision becomes float32, and integers become float64.
    dtype = torch.promote_types(A.dtype, b.dtype)
    is_inexact = dtype.is_floating_point or dtype.is_complex
    dtype = torch.promote_types(dtype, torch.float32 if is_inexact else torch.float64)

    damps = _real_tensor("damp", damp if isinstance(damp, torch.Tensor) else damping.read(damp), A)
    damps = damps.reshape(_as_matrix_shape(damping.aligned(tuple(damps.shape), lead, n, columns), columns))
    weights = None
    if sample_weight is not None:
        weights = _real_tensor("sample_weight", sample_weight, A)
        weights = weights.reshape(_as_matrix_shape(layout.of_weights(tuple(weights.shape), lead, m, columns), columns))
        weights = weights.expand(*weights.shape[:-2], m, -1)
    problem = Problem(A.to(dtype), weights, damps)
    b = (b if columns else b[..., None]).to(dtype)

    # Targets (the columns of b) that differ in their weights or damping are solved as systems of their own.
    system_per_target = any(each is not None and each.shape[-1] != 1 for each in (weights, damps))
    if system_per_target:
        problem = Problem(problem.A[..., None, :, :], _columns_as_batch(weights), _columns_as_batch(damps))
        b = _columns_as_batch(b)
    batch = Batch(problem, b)
    call, keeper = Call.begin()
    x = batch.unfolded(LeastSquares.apply(call, keeper, *batch.problem, batch.folded(b)))
    if outcome := call.take_outcome():
        result, hint = outcome
        # The caller is above `warn_if_short`, this function, the wrapper that `disable` gives it, and `lstsq`.
        warn_if_short(result, (Status.CONVERGED,), hint, stacklevel=5)
    x = x[..., 0].mT if system_per_target else x
    return x if columns else x[..., 0]


def _check_tensors(A: Any, b: Any) -> None:
    """Raise an error unless A and b are dense tensors on one device."""
    for name, value in (("A", A), ("b", b)):
        if not isinstance(value, torch.Tensor) or value.layout != torch.strided or value.is_nested:
            kind = getattr(value, "layout", type(value).__name__)
            raise TypeError(f"{name} must be a dense torch.Tensor, not {kind}")
    if A.device != b.device:
        raise ValueError(f"b is on {b.device} and A is on {A.device}; move them to one device")


def _real_tensor(name: str, value: Any, A: torch.Tensor) -> torch.Tensor:
    """Return an argument as a float64 tensor on A's device. Raise TypeError if it is complex."""
    if not isinstance(value, torch.Tensor):
        array = arrays.to_host(arrays.adopt(name, value))
        value = torch.from_numpy(array.astype(np.result_type(array, np.float64)))
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
    return value.to(A.device, torch.float64)


def _as_matrix_shape(shape: tuple[int, ...], columns: tuple[int, ...]) -> tuple[int, ...]:
    """Return a shape that broadcasts to b's or x's, padded with ones so that it ends in (rows, targets)."""
    shape = shape if columns else (*shape, 1)
    return (1,) * (2 - len(shape)) + shape


def _columns_as_batch(tensor: Any) -> Any:
    """Return a (…, rows, k) tensor as (…, k, rows, 1). None stays None."""
    return None if tensor is None else tensor.mT[..., None]
