"""Checks on scalar arguments. Each error names the argument and the cause."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Collection
from typing import Any

import numpy as np


def _scalar(value: Any) -> Any:
    """Return the number in any library's array of no dimensions, and any other value as it is."""
    boxed = getattr(value, "shape", None) == () and hasattr(value, "item") and not np.ma.is_masked(value)
    return value.item() if boxed else value


def integer(name: str, value: Any, least: int) -> int:
    """Return the argument as an int. Raise an error unless it is an integer of at least `least`."""
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def number(
    name: str,
    value: Any,
    *,
    zero: bool = False,
    infinite: bool = False,
    below: float | None = None,
    otherwise: str = "",
) -> float:
    """Return the argument as a float. Raise an error unless it is positive, finite, and less than any `below`.

    `zero` and `infinite` admit those values too. `otherwise` names the argument's other forms in a TypeError.
    """
    value = _scalar(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {otherwise}a real number, not {value!r}")
    result = float(value)
    sign_is_valid = result > 0 or (zero and result == 0)
    if not sign_is_valid or (math.isinf(result) and not infinite):
        wanted = ("zero or positive" if zero else "positive") + ("" if infinite else " and finite")
        raise ValueError(f"{name} must be {wanted}, not {value}")
    if below is not None and result >= below:
        raise ValueError(f"{name} must be below {below}, not {value}")
    return result


def choice(name: str, value: Any, options: Collection[str], otherwise: str = "") -> str:
    """Return the argument if it is one of the `options`. If not, raise an error that lists them and `otherwise`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options)) + (f" or {otherwise}" if otherwise else "")
        error = ValueError if isinstance(value, str) else TypeError
        raise error(f"{name} must be one of {listed}, not {value!r}")
    return value


def seed(value: Any) -> int:
    """Return the seed to use and to report: the one given, one drawn from a Generator, or a fresh one."""
    if value is None:
        return int.from_bytes(os.urandom(8)) >> 1  # 63 bits, as from a Generator
    if isinstance(value, np.random.Generator):
        return int(value.integers(2**63))
    return integer("seed", value, 0)
