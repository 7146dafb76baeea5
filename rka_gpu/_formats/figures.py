"""Matplotlib figures, drawn with no window and no global state."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from . import extras
from .files import replacing

#: The formats in which a plot can be saved.
SUFFIXES = (".png", ".svg", ".pdf")
#: How to install Matplotlib, for messages.
ADVICE = extras.advice("matplotlib", "plot")


def available() -> bool:
    """Return whether Matplotlib is installed."""
    return importlib.util.find_spec("matplotlib") is not None


def require() -> None:
    """Raise ValueError unless Matplotlib is installed."""
    if not available():
        raise ValueError(f"a plot needs Matplotlib; {ADVICE}")


@contextmanager
def figure(path: Path, panels: int = 1, **options: Any) -> Iterator[Any]:
    """Yield a row of `panels` axes, and save their figure to `path` on leaving. `options` go to `subplots`."""
    require()
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(1.5 + 4.2 * panels, 4), layout="constrained")
    axes = drawing.subplots(1, panels, squeeze=False, **options)[0]
    for panel in axes:
        panel.grid(alpha=0.3)
    yield axes
    with replacing(path) as file:
        drawing.savefig(file, format=path.suffix[1:].lower(), dpi=100)
