"""Reading a text table, against pandas' `read_csv` when it is told the dialect: python -m bench.reading [ROWS]

Our time is from the file to A and b with an intercept, in a warm process.
"""

from __future__ import annotations

import gzip
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rka_gpu._formats.dialect import Dialect
from rka_gpu._formats.system import Files, read_system
from rka_gpu._formats.tables import Selection

from .common import duration, timed

#: The columns of the table.
_COLUMNS = 20
#: The file repeats this many distinct rows.
_REPEATED_ROWS = 20_000


def _dialects() -> dict[str, tuple[str, dict[str, Any]]]:
    """Return, by the dialect's title, the text of the distinct rows and the options that pandas needs for it."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((_REPEATED_ROWS, _COLUMNS))).add_prefix("v")
    short = frame.round(3)
    named = frame.set_axis(frame.index.astype(str))
    return {
        "commas": (frame.to_csv(index=False), {}),
        "commas, three decimals": (short.to_csv(index=False), {}),
        "whole numbers": ((frame * 100).astype(int).to_csv(index=False), {}),
        "an index, CRLF": (frame.to_csv(lineterminator="\r\n"), {"index_col": 0}),
        "semicolons, decimal commas": (frame.to_csv(index=False, sep=";", decimal=","), {"sep": ";", "decimal": ","}),
        "tabs": (frame.to_csv(index=False, sep="\t"), {"sep": "\t"}),
        "R's write.csv": (named.to_csv(quoting=2), {"index_col": 0}),
        "R's write.table": (named.to_csv(quoting=2, sep=" ", index_label=False), {"sep": " "}),
        "every cell quoted": (short.to_csv(index=False, quoting=1), {}),
        "gaps and a category": (
            short.mask(rng.random(frame.shape) < 0.01).assign(v1=rng.choice(["low", "very high"], len(frame))).to_csv(),
            {"index_col": 0},
        ),
        "UTF-16": (short.to_csv(index=False, sep="\t"), {"sep": "\t", "encoding": "utf-16"}),
        "gzip": (short.to_csv(index=False), {"compression": "gzip"}),
    }


def main(rows: int = 2_000_000) -> None:
    warnings.simplefilter("ignore")
    for title, (text, options) in _dialects().items():
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "table")
            header, body = text.split("\n", 1)
            opener: Callable[..., Any] = partial(gzip.open, compresslevel=1) if "compression" in options else open
            with opener(path, "wt", encoding=options.get("encoding", "utf-8"), newline="") as file:
                file.writelines([header, "\n", *[body] * (rows // _REPEATED_ROWS)])
            gaps = "gaps" in title
            selection = Selection("v0", categorical=["v1"] * gaps)
            ours, system = timed(partial(read_system, Files(path, None, None), Dialect(), selection, True, gaps), 1)
            theirs, frame = timed(partial(pd.read_csv, path, **options), 1)
            assert np.allclose(system.A[:, -1], frame.dropna().iloc[:, -1], rtol=1e-12)
            print(f"{title:28} {duration(ours):>8}, {ours / theirs:.2f} times pandas' time", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
