"""Writing files so that a reader sees the old content or the new, and never a part."""

from __future__ import annotations

import io
import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO


def _temporary_beside(path: Path) -> Path:
    """Return a random, hidden name in the folder of `path`, from which a rename to `path` is atomic."""
    return path.with_name(f".rka-{secrets.token_hex(6)}.part")


def check_destination(path: Path, suffixes: Collection[str], inputs: Collection[Path] = ()) -> None:
    """Raise ValueError if `path` or its folder is not writable, or it lacks the `suffixes`, or is an input."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{path}: the name must end in {' or '.join(suffixes)}")
    if path.exists() and not path.is_file():
        raise ValueError(f"{path}: it exists and is not a regular file")
    if path.exists() and any(other.exists() and path.samefile(other) for other in inputs):
        raise ValueError(f"{path}: it is also an input, and would be overwritten")
    if path.exists() and not os.access(path, os.W_OK):
        raise ValueError(f"{path}: it is read-only")
    trial = _temporary_beside(path.resolve())
    try:
        trial.touch(exist_ok=False)
        trial.unlink()
    except OSError as error:
        raise ValueError(f"{path}: cannot write to its folder ({error.strerror})") from None


@contextmanager
def replacing(given: Path) -> Iterator[IO[bytes]]:
    """Yield a buffer, whose content atomically replaces the `given` file, unless the block raises.

    The content is held in memory first, since a library that writes to a full disk may not say so.
    """
    content = io.BytesIO()
    yield content
    path = given.resolve()  # write to a link's target, and keep the link
    partial = _temporary_beside(path)
    try:
        with open(partial, "xb") as file:
            file.write(content.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    except OSError as error:
        raise OSError(f"{given}: it cannot be written ({error.strerror or error})") from None
    finally:
        partial.unlink(missing_ok=True)
