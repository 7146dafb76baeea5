"""Make a copy of the project with faults planted in it, to show that the tests can fail."""

import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]


def planted(folder, *changes):
    """Each change is a file, a text that it has once, and what replaces that."""
    for part in ("kernels", "rka_gpu", "tests", "bench", "examples"):
        shutil.copytree(ROOT / part, folder / part)
    shutil.copy(ROOT / "pyproject.toml", folder)
    for file, old, new in changes:
        text = (folder / file).read_text()
        assert text.count(old) == 1
        (folder / file).write_text(text.replace(old, new))
