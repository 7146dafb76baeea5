"""The kernels' source text and compiler options."""

from __future__ import annotations

import re
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

#: The type in kernels/types.cuh for each dtype's character.
_SCALARS = {"f": "float", "d": "double", "F": "complex64", "D": "complex128"}
#: The kernels that only some calls need: the macros and the files of each variant.
_VARIANTS = {
    "sieve": (["SIEVE"], ["iterate.cu"]),  # quantile RKA
    "active set": ([], ["active_set.cu"]),
    "packed": ([], ["packed.cu"]),  # Cholesky factors of packed triangles
    "rays": (["RAYS"], ["rays.cu", "scan.cu", "sweep.cu", "iterate.cu"]),
    "tomography": ([], ["tracer.cu", "variation.cu"]),
    "sieve on rays": (["RAYS", "SIEVE"], ["rays.cu", "iterate.cu"]),
}
#: The files that the usual kernels leave out.
_ONLY_IN_VARIANTS = ("active_set.cu", "packed.cu", "rays.cu", "tracer.cu", "variation.cu")


def directory() -> Path:
    """Return the path of kernels/, which is inside the package when installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


class Width(NamedTuple):
    """A variant of the sweep and RKA kernels for one right-hand side and rows in registers (kernels/registers.cuh)."""

    lanes: int  # the threads that share a row
    packed: bool  # whether a row is loaded 128 bits at a time


#: Which unit of kernels to compile. None is the usual one.
Variant = Width | Literal["sieve", "active set", "packed", "rays", "sieve on rays", "tomography"] | None


@cache
def text(folder: Path, variant: Variant = None) -> str:
    """Return the source of the usual kernels as one unit, or of those of a variant.

    Headers are pasted in, because CuPy's cache would not notice their changes.
    """
    seen: set[str] = set()

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        code = (folder / name).read_text(encoding="utf-8").replace("#pragma once\n", "")
        return re.sub(r'#include "(.+)"', lambda match: expand(match[1]), code)

    if variant is None:
        return "\n".join(
            expand(path.name) for path in sorted(folder.glob("*.cu")) if path.name not in _ONLY_IN_VARIANTS
        )
    if not isinstance(variant, Width):
        macros, files = _VARIANTS[variant]
        return "".join(f"#define RKA_{macro}\n" for macro in macros) + "\n".join(map(expand, files))
    defines = f"#define RKA_LANES {variant.lanes}\n#define RKA_PACKED {str(variant.packed).lower()}\n"
    return defines + expand("sweep.cu") + expand("iterate.cu")


def options(dtype: np.dtype, sparse: bool) -> tuple[str, ...]:
    """Return NVRTC's options for a matrix of that dtype and storage."""
    return ("--std=c++17", f"-DRKA_SCALAR={_SCALARS[dtype.char]}", f"-DRKA_SPARSE={str(sparse).lower()}")
