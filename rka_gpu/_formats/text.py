"""Files as bytes and as text: decompressed and decoded a block at a time, so that the text is never held whole."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from .memory import require_memory

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BLOCK_BYTES, LONGEST_LINE = 1 << 20, 1 << 22
#: A line takes this many bytes a character once it is split into cells.
_SPLIT_BYTES = 100


def _as_legacy(error: Any) -> tuple[str, int]:
    """Only the bytes that are not UTF-8, so that a stray one changes no other cell. Digits are alike in all pages."""
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error(_AS_LEGACY := "rka_gpu.cp1252", _as_legacy)


class Block(NamedTuple):
    text: str  # whole lines, each of which ends in \n
    share: float  # of the file, up to here
    legacy: bool  # whether it was not UTF-8, and no encoding was named


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """The content, decompressed if it is gzip, bzip2 or xz; and the file itself."""
    if not path.is_file():
        raise ValueError("it is not a regular file" if path.exists() else "there is no such file")
    with open(path, "rb") as raw:
        start = raw.peek(6)
        opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
        yield opener(raw, "rb") if opener else raw, raw


def first_bytes(path: Path, count: int) -> bytes:
    with _opened(path) as (file, _):
        return file.read(count)


def marked_encoding(data: bytes) -> str | None:
    """A wide encoding, by its byte-order mark or by the zero bytes that it gives to digits."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:512:2].count(0), data[1:512:2].count(0)
    if max(even, odd) > min(len(data), 512) / 8 > min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decoded(path: Path, encoding: str | None) -> Iterator[Block]:
    """Pieces that may end anywhere. The last is empty."""
    chosen, legacy = encoding or marked_encoding(first_bytes(path, 512)), False
    try:
        b"0000".decode(chosen or "utf-8", errors="ignore")
    except LookupError:
        raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    decoder, size = codecs.getincrementaldecoder(chosen or "utf-8")(), max(path.stat().st_size, 1)
    with _opened(path) as (file, raw):
        while True:
            data, pending = file.read(_BLOCK_BYTES), decoder.getstate()[0]
            try:
                text = decoder.decode(data, final=not data)
            except UnicodeError as error:
                if chosen:
                    raise ValueError(f"it is not valid {chosen} ({error}); pass another --encoding") from None
                decoder, legacy = codecs.getincrementaldecoder("utf-8")(_AS_LEGACY), True
                text = decoder.decode(pending + data, final=not data)
            if "\0" in text:
                raise ValueError("it is neither text nor a known binary format; save it as CSV, Parquet or .npy")
            yield Block(text, raw.tell() / size, legacy)
            if not data:
                return


def _last_row_end(text: str) -> int:
    """After the last line end that is not within quotes; after the very last, if a stray quote hides them all."""
    last = end = text.rfind("\n") + 1
    odd = '"' in text and text.count('"', 0, end) % 2
    while odd and end:
        start = text.rfind("\n", 0, text.rfind('"', 0, end)) + 1
        odd, end = odd ^ text.count('"', start, end) % 2, start
    return end or last


def _unix(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def blocks(path: Path, encoding: str | None, longest_line: float = float("inf")) -> Iterator[Block]:
    rest, first = "", True
    for piece in _decoded(path, encoding):
        text, first = rest + (piece.text.lstrip("\ufeff") if first else piece.text), False
        held = len(text[-2:]) - len(text[-2:].rstrip("\r"))  # the \n may be in the next piece
        text = _unix(text[: len(text) - held])
        end = _last_row_end(text)
        rest = text[end:] + "\r" * held
        if len(rest) > longest_line:
            raise ValueError(
                f"a line has more than {longest_line:,} characters; save it as a column or as .npy, or pass --delimiter"
            )
        if not end:
            require_memory(_SPLIT_BYTES * len(rest), "its longest line")
        else:
            yield piece._replace(text=text[:end])
    if rest := _unix(rest.rstrip("\x1a")):
        yield piece._replace(text=rest.removesuffix("\n") + "\n")


def warn(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", stacklevel=1)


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
