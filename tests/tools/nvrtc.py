"""Compile the kernels with NVRTC and no GPU. `python -m tests.tools.nvrtc [ARCH ...]` takes every instantiation.

It prints each kernel's registers, and fails if any kernel spills.
"""

import io
import itertools
import re
import sys
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np

from rka_gpu.backends.cuda import source

ARCHITECTURES = ["75", "80", "86", "89", "90", "100", "120"]
INSTANTIATIONS = list(itertools.product("fdFD", [False, True], [None]))
#: Of the widths, those that need the most registers: a lane, and several warps, to a row.
INSTANTIATIONS += itertools.product("fdFD", [False], [source.Width(1, False), source.Width(256, True)])
INSTANTIATIONS += [("f", False, "sieve"), ("D", False, "sieve"), ("d", True, "sieve"), ("d", False, "active set")]
INSTANTIATIONS += [("d", False, "packed"), ("d", True, "rays"), ("d", True, "sieve on rays")]
INSTANTIATIONS += [("f", False, "tomography"), ("d", False, "tomography")]
ONLY_SPARSE = {"rka_descend", "rka_pairs"}


def kernel_names(width=None):
    return set(re.findall(r"\b(rka_\w+)\(", source.text(source.directory(), width)))


def compiled(dtype, sparse, width, architecture):
    """The machine code and the compiler's log, with the options of the back end and of CuPy."""
    from cupy._core import core
    from cupy.cuda import compiler

    options = (*core.assemble_cupy_compiler_options(source.options(np.dtype(dtype), sparse)), "-ftz=true")
    if hasattr(core, "add_runtime_include_dirs"):  # a step of its own from CuPy 14.3
        options = core.add_cupy_include_dirs(core.add_runtime_include_dirs(options))
    if hasattr(compiler, "_get_extra_include_dir_opts"):  # CuPy 14.0 adds CUDA's headers where it consults its cache
        options += compiler._get_extra_include_dir_opts()
    log = io.StringIO()
    # The memoizer around this function asks for a device.
    with mock.patch.object(
        compiler, "_get_arch_for_options_for_nvrtc", compiler._get_arch_for_options_for_nvrtc.__wrapped__
    ):
        code, _ = compiler.compile_using_nvrtc(
            source.text(source.directory(), width), (*options, "--ptxas-options=-v"), architecture, log_stream=log
        )
    assert not re.search(r"\.cu\(\d+\): warning", log.getvalue()), log.getvalue()
    return code, log.getvalue()


def compile_kernels(*instantiation):
    return resources(compiled(*instantiation)[1])


def resources(log):
    """{kernel: (registers, bytes of local memory)}"""
    reports = re.findall(r"properties for (rka_\w+).*?(\d+) bytes stack frame.*?Used (\d+) registers", log, re.DOTALL)
    return {name: (int(registers), int(spilled)) for name, spilled, registers in reports}


def spills(*instantiation):
    report = compile_kernels(*instantiation)
    _, sparse, width, _ = instantiation
    assert set(report) == kernel_names(width) - (set() if sparse else ONLY_SPARSE)
    return [name for name, (_, spilled) in report.items() if spilled]


def main(architectures):
    from cupy_backends.cuda.libs import nvrtc

    version = nvrtc.getVersion()
    architectures = architectures or ["70"] * (version[0] == 12) + ARCHITECTURES
    print(f"NVRTC {version[0]}.{version[1]}, sm_{', '.join(architectures)}", flush=True)
    jobs = [(*instantiation, arch) for arch in architectures for instantiation in INSTANTIATIONS]
    with ProcessPoolExecutor() as pool:
        reports = list(pool.map(compile_kernels, *zip(*jobs, strict=True)))
    for name in sorted({name for report in reports for name in report}):
        registers = [report[name][0] for report in reports if name in report]
        print(f"  {name:13} {min(registers)} to {max(registers)} registers")
    spilled = [
        (*job, name, size) for job, r in zip(jobs, reports, strict=True) for name, (_, size) in r.items() if size
    ]
    for spill in spilled:
        print("  spills:", *spill)
    return bool(spilled)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
