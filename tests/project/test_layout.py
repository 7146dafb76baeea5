"""The package's imports have no cycle, and no layer imports from one above it."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import rka_gpu

LAYERS = [
    *("_result", "_nvml", "backends", "_sparse", "_inputs", "_progress", "_monitor", "_solution", "_kaczmarz"),
    *("_verify", "theory", "_solve", "tomography", "estimators", "torch", "_formats", "bench", "_cli", "__main__"),
]
ROOT = Path(rka_gpu.__file__).parent
FILES = {".".join(path.relative_to(ROOT.parent).with_suffix("").parts): path for path in ROOT.rglob("*.py")}


def imports(module):
    """The package's modules that this one imports, for type checking too."""
    tree = ast.parse(FILES[module].read_text(encoding="utf-8"))
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            for alias in node.names:
                candidates = (f"{base}.{alias.name}", f"{base}.{alias.name}.__init__", base, f"{base}.__init__")
                yield next(name for name in candidates if name in FILES)


def test_there_is_no_cycle():
    assert len(
        list(graphlib.TopologicalSorter({module: set(imports(module)) for module in FILES}).static_order())
    ) == len(FILES)


def test_no_layer_imports_from_one_above():
    def layer(module):
        name = module.split(".")[1]
        return LAYERS.index("_solve" if name == "__init__" else name)

    assert [(module, other) for module in FILES for other in imports(module) if layer(other) > layer(module)] == []


def test_only_the_planner_knows_the_preconditioners():
    users = {module for module in FILES for other in imports(module) if ".preconditioners." in other}
    assert users == {"rka_gpu._solve.plan"}
