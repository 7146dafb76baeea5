"""Leading dimensions that broadcast, as in `numpy.linalg.solve`, brought to the shapes that a call works on."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._inputs import arrays, box, damping
from .._inputs.arrays import shape_of
from .._result import Result
from .targets.data import uncovered


class Arguments(NamedTuple):
    """Those whose shapes go with A's."""

    A: Any
    b: Any
    sample_weight: Any
    x0: Any
    bounds: Any
    damp: Any


def forms(A: tuple[int, ...], b: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """The leading dimensions and b's columns; None for the shapes that need no change, or make no sense."""
    if len(A) < 2 or (len(A) <= 3 and b[: len(A) - 1] == A[:-1] and len(b) <= len(A)):
        return None
    vectors = len(b) == 1 or b == A[:-1]
    lead, rest = (b[:-1], b[-1:]) if vectors else (b[:-2], b[-2:])
    fits = all(1 in pair or pair[0] == pair[1] for pair in zip(A[-3::-1], lead[::-1], strict=False))
    return (np.broadcast_shapes(A[:-2], lead), rest[1:]) if fits and rest[:1] == A[-2:-1] else None


def leading_and_columns(A: tuple[int, ...], b: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """x's leading dimensions and b's columns, for an A and a b of those shapes. Raises if they do not match."""
    if len(A) < 2:
        raise ValueError(f"A must have shape (…, m, n), not {A}")
    if found := forms(A, b):
        return found
    if b[: len(A) - 1] != A[:-1] or len(b) > len(A):
        raise ValueError(f"b must have shape (…, {A[-2]}) or (…, {A[-2]}, k) to match A of shape {A}, not {b}")
    return A[:-2], b[len(A) - 1 :]


def of_weights(shape: tuple[int, ...], lead: tuple[int, ...], m: int, columns: tuple[int, ...]) -> tuple[int, ...]:
    """The shape in which `sample_weight` broadcasts to b's. Weights for the rows gain an axis for the targets.

    (…, m) always means one weight for each row. Any other shape that ends in (m, k) is first tried for each target.
    """
    whole = (*lead, m, *columns)
    as_row_weights = (*shape, *(1 for _ in columns))
    prefer_targets = shape != (*lead, m) and shape[-2:-1] == (m,)
    for candidate in (shape, as_row_weights) if prefer_targets else (as_row_weights, shape):
        if arrays.broadcasts_to(candidate, whole):
            return candidate
    raise ValueError(f"sample_weight must broadcast to shape {whole}, not {shape}")


def broadcasts(A: Any, b: Any) -> bool:
    return forms(shape_of(A), shape_of(b)) is not None


def solve_flat(given: Arguments, omit: bool, solve: Callable[[Arguments], Result]) -> Result:
    """A single matrix gets all of b as its columns. Any others become a batch with one leading dimension."""
    A, b = arrays.adopt("A", uncovered(given.A, omit), sparse=True), arrays.adopt("b", uncovered(given.b, omit))
    (lead, columns), (m, n), single = forms(A.shape, b.shape) or ((), ()), A.shape[-2:], A.ndim == 2
    export, count = arrays.exporter(given.A, A) or arrays.exporter(given.b, b), math.prod(lead)

    def flat(name: str, value: Any, length: int) -> Any:
        array = None if value is None else arrays.adopt(name, uncovered(value, omit))
        if array is None or (array.ndim < 2 and name != "b"):
            return array
        if name == "sample_weight":
            array = array.reshape(of_weights(array.shape, lead, length, columns))
        elif array.shape == (*lead, length) and columns:
            array = array[..., None]
        try:
            array = np.broadcast_to(array, (*lead, length, *columns))
        except ValueError:
            raise ValueError(f"{name} must broadcast to shape {(*lead, length, *columns)}, not {array.shape}") from None
        return np.moveaxis(array, -2, 0).reshape(length, -1) if single else array.reshape(count, length, *columns)

    matrix = given.A if single else np.broadcast_to(A, (*lead, m, n)).reshape(count, m, n)
    bounds = None if given.bounds is None else tuple(flat("bounds", side, n) for side in box.pair(given.bounds))
    weights, damp = flat("sample_weight", given.sample_weight, m), given.damp
    if shape_of(damp) not in ((), (n,)):
        damp = flat("damp", damping.spread(damp, lead, n, columns), n)
    result = solve(Arguments(matrix, flat("b", b, m), weights, flat("x0", given.x0, n), bounds, damp))

    def shaped(values: Any) -> Any:
        return values if np.ndim(values) == 0 else values.reshape(lead + columns * (values.size != count or single))

    x = arrays.adopt("x", result.x)
    x = np.moveaxis(x.reshape(n, *lead, *columns), 0, -2).copy() if single else x.reshape(*lead, n, *columns)
    figures = {
        name: getattr(result, name).reshape(lead + columns)
        for name in ("converged", "status", "residual_norm", "error_estimate")
    }
    return dataclasses.replace(
        result, x=export(x) if export else x, rank=shaped(result.rank), alpha=shaped(result.alpha), **figures
    )
