"""Files as bytes and as text: decompressed, decoded, and refused if they cannot fit in memory."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CHUNK = 1 << 24


def memory_bytes() -> float:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return float("inf")
    limit = Path("/sys/fs/cgroup/memory.max")
    allowed = limit.read_text().strip() if limit.exists() else ""
    return min(total, int(allowed)) if allowed.isdigit() else total


def require_memory(size: float, what: str) -> None:
    if size > memory_bytes():
        raise ValueError(
            f"{what} needs {size / 1e9:,.1f} GB, and this machine has {memory_bytes() / 1e9:,.1f} GB of memory"
        )


def content(path: Path, limit: int | None = None) -> bytes:
    """The file's bytes, or its first `limit`, decompressed if they are gzip, bzip2 or xz."""
    if not path.is_file():
        raise ValueError("it is not a regular file" if path.exists() else "there is no such file")
    with open(path, "rb") as file:
        start = file.read(6)
    with next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), open)(path, "rb") as file:
        if limit is not None:
            return bytes(file.read(limit))
        chunks = []
        while chunk := file.read(_CHUNK):
            chunks.append(chunk)
            require_memory(3 * _CHUNK * len(chunks), "reading this text")
        return b"".join(chunks)


def marked_encoding(data: bytes) -> str | None:
    """A wide encoding, by its byte-order mark or by the zero bytes that it gives to digits."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:512:2].count(0), data[1:512:2].count(0)
    if max(even, odd) > min(len(data), 512) / 8 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, encoding: str | None, path: Path) -> str:
    chosen = encoding or marked_encoding(data)
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    except UnicodeError as error:
        if chosen:
            raise ValueError(f"it is not valid {chosen}: {error}") from None
        text = data.decode("cp1252", errors="replace")  # digits are the same in all legacy code pages
        if "\0" not in text:
            warnings.warn(
                f"{path} is not UTF-8, so it is read as cp1252; if names look wrong, pass --encoding",
                stacklevel=1,
            )
    if "\0" in text:
        raise ValueError("it is neither text nor a .npy, .npz or .mat file")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Whatever a reader raises on a damaged file becomes an error that names the file."""
    try:
        yield
    except MemoryError:
        raise ValueError(f"{path}: it claims more data than memory can hold") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:
        raise ValueError(f"{path}: it cannot be read ({getattr(error, 'strerror', None) or error})") from None
