"""The `rka-gpu` command.

The subcommands are `solve.py`, `demo.py`, `bench.py` and `check.py`. Each has `describe(parser)`, which adds its
options, and `run(arguments)`, which returns the exit code. The first line of its docstring is its text in `--help`.
`reading.py` has the options on tables, and `summary.py` shows a result.
"""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence

from .. import BackendUnavailableError, __version__
from ..backends import CHOICES
from . import bench, check, demo, solve

#: The exit code for a bad input or destination, which is also argparse's for a bad option.
BAD_INPUT = 2
#: The exit code for a missing back end, a lack of memory, or any other failure to run.
CANNOT_RUN = 3
#: The exit code after Ctrl-C. It is 128 plus the number of SIGINT, as in a shell.
INTERRUPTED = 130


def _parser() -> argparse.ArgumentParser:
    """Return the parser of the command and all its subcommands."""
    parser = argparse.ArgumentParser(prog="rka-gpu", description="Least squares by Randomized Kaczmarz with Averaging.")
    parser.add_argument("--version", action="version", version=f"rka-gpu {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for module in (solve, demo, bench, check):
        summary = (module.__doc__ or "").partition("\n")[0]
        name = module.__name__.rpartition(".")[2]
        # An abbreviation that works today would break when an option is added.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.describe(command)
        command.add_argument(
            "--backend", choices=CHOICES, default="auto", help="default: auto, the fastest that can run here"
        )
        command.set_defaults(run=module.run)
    return parser


def _say(kind: str, message: object) -> None:
    print(f"rka-gpu: {kind}: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. Warnings and errors go to stderr, without a traceback."""
    arguments = _parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # for consoles that lack a column name's characters
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            code = int(arguments.run(arguments))
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # the reader has what it wants; keep Python from complaining at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CANNOT_RUN
    except (ValueError, TypeError, OSError) as error:
        _say("error", error)
        return BAD_INPUT
    except (BackendUnavailableError, MemoryError) as error:
        _say("error", str(error) or "out of memory")
        return CANNOT_RUN
    except Exception as error:
        _say("error", f"{type(error).__name__}: {error}")
        return CANNOT_RUN
