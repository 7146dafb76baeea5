"""The instructions that the hot loops issue for an entry of A: `python -m tests.tools.instructions [N [ARCH ...]]`.

It compiles the sweep and RKA for one right-hand side and N columns, and disassembles them. A loop that reads a row
counts whole, with what is predicated off, and is divided by the entries that a lane gets.

It also counts the loops that follow a ray in single precision, which take one slab a turn.
"""

import importlib.metadata
import re
import subprocess
import sys
import tempfile

import numpy as np

from rka_gpu.backends.cuda import layout
from tests.tools import nvrtc

#: Those of a lane for one real row, but for two that the compiler may make plain products.
_MULTIPLY_ADDS = 2 * layout.HELD_BYTES // 8 - 2
_TOUCHES_VOXEL = re.compile(r"\b(LDG|REDG?|ATOMG?)\b")
_DOUBLE = re.compile(r"\bD(ADD|MUL|FMA|SETP|MNMX)\b|F64|64H")


def disassembled(code):
    """{kernel: its labels and instructions}"""
    (tool,) = (file for file in importlib.metadata.files("nvidia-cuda-nvdisasm") if file.name == "nvdisasm")
    with tempfile.NamedTemporaryFile(suffix=".cubin", buffering=0) as file:
        file.write(code + b"\0")  # which CuPy strips
        listing = subprocess.check_output([tool.locate(), "--print-code", file.name], text=True)
    _, *parts = re.split(r"^\.text\.(\w+):", listing, flags=re.MULTILINE)
    line = re.compile(r"^(\.L\w+):|/\*[0-9a-f]{4,}\*/\s+(.*?) ;", re.MULTILINE)
    return {name: list(map("".join, line.findall(text))) for name, text in zip(parts[::2], parts[1::2], strict=True)}


def shortest_loops(lines, wanted):
    """The instructions of the innermost loops among those whose body is `wanted`."""
    loops = []
    for end, line in enumerate(lines):
        target = re.search(r"BRA.*`\((\.L\w+)\)", line)
        body = lines[lines.index(target[1]) : end + 1] if target else []
        if "EXIT" in body:  # this is the jump back from code that lies out of line
            continue
        if wanted(body):
            loops.append(range(end + 1 - len(body), end + 1))
    inner = [loop for loop in loops if not any(set(other) < set(loop) for other in loops)]
    return [[lines[at] for at in loop if not lines[at].startswith(".L")] for loop in inner]


def row_loops(lines):
    """The loops that load from global memory, and have two multiply-adds for each column of a lane."""

    def reads_a_row(body):
        return sum("DFMA" in line for line in body) >= _MULTIPLY_ADDS and any("LDG" in line for line in body)

    return shortest_loops(lines, reads_a_row)


def per_row(loop):
    """A loop may take several rows a turn."""
    return len(loop) / (sum("DFMA" in line for line in loop) // _MULTIPLY_ADDS)


def count(dtype, n, architecture):
    """{kernel: (instructions an entry in its longest row loop, registers, bytes of local memory)}"""
    width = layout.register_variant(layout.Shape(n, n, np.dtype(dtype), n, False, n), layout.MAX_THREADS, 48 << 10)
    code, log = nvrtc.compiled(dtype, False, width, architecture)
    listing = disassembled(code)
    return {
        name: (max(map(per_row, row_loops(listing[name]))) * width.lanes / n, *used)
        for name, used in nvrtc.resources(log).items()
    }


def count_rays(architecture):
    """For float32, {kernel: (the instructions of each of its ray loops, those in double precision anywhere in it)}"""
    listing = disassembled(nvrtc.compiled("float32", False, "tomography", architecture)[0])
    return {
        name: (
            sorted(map(len, shortest_loops(listing[name], lambda body: any(map(_TOUCHES_VOXEL.search, body))))),
            sum(bool(_DOUBLE.search(line)) for line in listing[name]),
        )
        for name in ("rka_project", "rka_back_project", "rka_add_projections")
    }


if __name__ == "__main__":
    n = int(sys.argv[1]) if len(sys.argv) > 1 else 500
    for architecture in sys.argv[2:] or ["89", "90"]:
        for dtype in ("float64", "float32"):
            for name, (issued, registers, spilled) in count(dtype, n, architecture).items():
                print(
                    f"sm_{architecture} {dtype} n = {n} {name:12} {issued:4.1f} instructions an entry, "
                    f"{registers} registers, {spilled} bytes spilled"
                )
        for name, (loops, doubles) in count_rays(architecture).items():
            print(f"sm_{architecture} float32 {name:19} {loops} instructions a sample, {doubles} in FP64")
