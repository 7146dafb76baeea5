"""Check every kernel against the NumPy reference.

The stage first compiles every instantiation on all cores, which fills CuPy's cache for the later stages. Then it runs
the cases of `rka-gpu check`, and each row width in each dtype. A width is the number of *lanes*, the threads that share
a row, and whether the rows are aligned.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from rka_gpu import backends
from rka_gpu._cli.check import cases
from rka_gpu._verify import mismatches, normal
from rka_gpu.backends.base import work_dtype
from rka_gpu.backends.cuda import device, layout, source
from rka_gpu.backends.cuda.backend import CudaBackend

from ..stage import Row, Stage, verdict

#: The cases of `rka-gpu check` that a rehearsal runs.
_REHEARSED = ("dense float64", "sparse float64", "batch", "streamed", "rays, flat", "rka and solve")
#: One kernel of each module that has no `rka_iterate`. Asking for it compiles the whole module.
_KERNEL_OF = {"active set": "rka_active_set", "packed": "rka_substitute", "tomography": "rka_project"}


def _compile(dtype: np.dtype, sparse: bool, variant: source.Variant) -> Row:
    """Compile one module. `backends.select` is avoided, since every process would then compile the same ones first."""
    cupy = device.import_cupy()
    name = _KERNEL_OF.get(str(variant), "rka_iterate")
    kernel = CudaBackend(cupy, cupy.cuda.Device().id).kernel(name, dtype, sparse, variant)
    kernel.compile()
    return {"outcome": "passed"}


def _row(wrong: list[str]) -> Row:
    """Return the row of a comparison, given the names of the primitives that differ from the reference."""
    return {"outcome": verdict(not wrong)} | ({"cause": f"differs in {', '.join(wrong)}"} if wrong else {})


def _case(label: str) -> Row:
    """Run one case of `rka-gpu check`."""
    return _row(dict(cases(backends.select("cuda")))[label]())


def _width(dtype: np.dtype, width: source.Width) -> Row:
    """Check a width on the longest rows that it holds. One column less puts them off the 16-byte boundaries."""
    n = width.lanes * layout.HELD_BYTES // work_dtype(dtype).itemsize - (not width.packed)
    return _row(mismatches(backends.select("cuda"), normal(np.random.default_rng(n), (1, 43, n), dtype), 1, 1, 300))


def run(stage: Stage) -> None:
    dtypes = [np.dtype(letter) for letter in ("d" if stage.rehearsal else "dfDF")]
    lanes = [2] if stage.rehearsal else [2**power for power in range(layout.MAX_THREADS.bit_length())]
    compiling: dict[str, Callable[[], Row]] = {
        "compile the active-set method": partial(_compile, dtypes[0], False, "active set"),
        "compile the packed factors": partial(_compile, dtypes[0], False, "packed"),
        "compile rays": partial(_compile, dtypes[0], True, "rays"),
        "compile rays with quantile": partial(_compile, dtypes[0], True, "sieve on rays"),
    }
    for dtype in dtypes[:2]:
        compiling[f"compile tomography {dtype}"] = partial(_compile, dtype, False, "tomography")
    for sieve, dtype, sparse in itertools.product((False, True), dtypes, (False, True)):
        name = f"compile {'sparse' if sparse else 'dense'} {dtype}{' with quantile' * sieve}"
        compiling[name] = partial(_compile, dtype, sparse, "sieve" if sieve else None)

    labels = _REHEARSED if stage.rehearsal else [label for label, _ in cases(backends.select("numpy"))]
    comparing: dict[str, Callable[[], Row]] = {label: partial(_case, label) for label in labels}
    for dtype, count, packed in itertools.product(dtypes, lanes, (True, False)):
        if packed or dtype.itemsize < 16:  # rows of complex128 are always aligned
            name = f"{dtype} in {count} lanes, {'aligned' if packed else 'unaligned'}"
            width = source.Width(count, packed)
            compiling[f"compile {name}"] = partial(_compile, dtype, False, width)
            comparing[name] = partial(_width, dtype, width)
    stage.do_together(compiling, comparing)
