"""Randomized Kaczmarz with Averaging for tall least-squares problems, on NVIDIA GPUs and on CPUs."""

from importlib import import_module
from typing import Any

from . import theory
from ._kaczmarz.rka import rka
from ._result import BackendUnavailableError, ConvergenceWarning, Progress, Result, Status
from ._solve.solver import Solver, solve

__version__ = "0.1.0"

__all__ = [
    "BackendUnavailableError",
    "ConvergenceWarning",
    "Progress",
    "Result",
    "Solver",
    "Status",
    "rka",
    "solve",
    "theory",
]


def __getattr__(name: str) -> Any:
    """Import a subpackage on first use: SciPy's linear operators, scikit-learn and PyTorch take long to load."""
    if name in ("tomography", "estimators", "torch"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
