"""The packages that only some files need."""

from __future__ import annotations

import importlib
from typing import Any


def advice(package: str, extra: str) -> str:
    return f"run `pip install {package}`, or `pip install '.[{extra}]'` in a clone of rka_gpu"


def load(module: str, extra: str, purpose: str) -> Any:
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ValueError(f"{purpose} needs {package}; {advice(package, extra)}") from None
