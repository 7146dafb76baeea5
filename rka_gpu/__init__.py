"""Randomized Kaczmarz with Averaging for tall least-squares problems, on NVIDIA GPUs and on CPUs."""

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
