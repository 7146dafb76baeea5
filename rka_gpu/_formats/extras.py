"""Importing the optional packages that only some formats need."""

from __future__ import annotations

import importlib
from typing import Any


def advice(package: str, extra: str) -> str:
    """Return a phrase on how to install `package`, alone or as the named extra of rka_gpu."""
    return f"run `pip install {package}`, or `pip install '.[{extra}]'` in a clone of rka_gpu"


def load(module: str, extra: str, purpose: str) -> Any:
    """Import and return `module`. If it is missing, raise a ValueError that says that `purpose` needs it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(f"{purpose} needs {package}; {advice(package, extra)}") from None
