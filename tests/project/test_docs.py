"""Every example in the README and the docs runs: sessions as doctests, scripts and consoles as they stand.

Blocks marked `sh` install, test or benchmark; their `rka-gpu` lines and `make` targets must exist.
"""

import doctest
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from rka_gpu._cli import _parser

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_examples_and_links(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    text = page.read_text(encoding="utf-8")
    for command in {"rka-gpu", "mpiexec"} & {*re.findall(r"^\$ (\S+)", text, re.MULTILINE)}:
        if not shutil.which(command):
            pytest.skip(f"{command} is not installed")
    assert doctest.testfile(str(page), module_relative=False, encoding="utf-8").failed == 0
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python" and not block.startswith(">>>"):
            Path(re.match(r"# (\w+\.py)", block)[1]).write_text(block)  # a console block below runs it
        for line in block.splitlines():
            if language == "console":
                subprocess.run(line.removeprefix("$ "), shell=True, check=True, timeout=300)
            elif language == "sh" and line.startswith("rka-gpu"):
                _parser().parse_args(shlex.split(line, comments=True)[1:])
            elif language == "sh" and line.startswith("make"):
                subprocess.run(["make", "--dry-run", line.split()[1]], cwd=ROOT, check=True, capture_output=True)
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{path} has no heading for #{anchor}"


@pytest.mark.slow
def test_the_ct_example(tmp_path):
    output = subprocess.check_output([sys.executable, ROOT / "examples/ct.py", tmp_path / "ct.png"], text=True)
    few_by_fbp, few, dim_by_fbp, dim = map(float, re.findall(r"error ([\d.]+)", output))
    assert (tmp_path / "ct.png").stat().st_size > 10_000
    assert few < few_by_fbp / 4 and dim < dim_by_fbp / 2


@pytest.mark.slow
def test_the_example_of_trends(tmp_path):
    output = subprocess.check_output([sys.executable, ROOT / "examples/trends.py", tmp_path / "trends.png"], text=True)
    plain, robust = map(float, re.findall(r"error ([\d.]+)", output))
    assert robust < min(plain / 3, 0.003) and (tmp_path / "trends.png").stat().st_size > 10_000
