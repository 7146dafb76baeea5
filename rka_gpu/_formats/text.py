"""Files as bytes and as text: decompressed and decoded a block at a time, so that the text is never held whole."""

from __future__ import annotations

import bz2
import gzip
import io
import json
import lzma
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from .._inputs.memory import require_memory

#: The function that opens each kind of compressed file, by its first bytes.
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
#: The encodings that a file's first four bytes have to announce, by a byte-order mark or by their zeros.
_WIDE_ENCODINGS = {"utf-16", "utf-16-le", "utf-16-be", "utf-32"}
#: The encodings that any file may be in.
_NARROW_ENCODINGS = ("utf-8", "cp1252")
#: The encoding is told from this many bytes at the start of a file.
_ENCODING_SAMPLE_BYTES = 1 << 24
#: Text is decoded this many characters at a time.
_BLOCK_CHARACTERS = 1 << 20
#: A line of more characters than this is refused, unless the user names the delimiter.
LONGEST_LINE = 1 << 22
#: The characters of empty lines and comments that a file may have, beyond those in proportion to its data.
MOST_PADDING = 1 << 26
#: A line takes this many bytes a character once it is split into cells.
_SPLIT_BYTES = 100


class Block(NamedTuple):
    """A stretch of a file's text."""

    text: str  # whole lines, each of which ends in \n
    share: float  # the fraction of the file that has been read, up to here


@contextmanager
def _opened(path: Path) -> Iterator[tuple[IO[bytes], IO[bytes]]]:
    """Yield a stream of the content, decompressed if it is gzip, bzip2 or xz; and the raw file beneath it."""
    if not path.is_file():
        raise ValueError("it is not a regular file" if path.exists() else "there is no such file")
    with open(path, "rb") as raw:
        start = raw.peek(6)
        opener = next((opener for magic, opener in _OPENERS.items() if start.startswith(magic)), None)
        yield opener(raw, "rb") if opener else raw, raw


def first_bytes(path: Path, count: int) -> bytes:
    """Return up to `count` bytes from the start of the file's decompressed content."""
    with _opened(path) as (file, _):
        return file.read(count)


def encoding_of(path: Path, count: int = _ENCODING_SAMPLE_BYTES) -> str:
    """Return the form of Unicode that the first `count` bytes are valid in, or else cp1252."""
    from charset_normalizer import from_bytes

    start = first_bytes(path, count + 4)
    if len(start) > count:
        # End before a byte that starts a character of UTF-8. Steps of four keep the units of UTF-16 and UTF-32 whole.
        boundaries = (end for end in range(count, 0, -4) if not 0x80 <= start[end] < 0xC0)
        start = start[: next(boundaries, count)]
    # JSON's rule for telling an encoding serves any text that starts in ASCII.
    announced = _WIDE_ENCODINGS.intersection([json.detect_encoding(start)])
    # Tables do not read like prose, so no threshold applies, and cp1252 is only taken where no Unicode fits.
    fitting = from_bytes(start, cp_isolation=[*announced, *_NARROW_ENCODINGS], threshold=math.inf)
    if not fitting:
        return "cp1252"
    best = max(fitting, key=lambda match: match.multi_byte_usage)
    return best.encoding.replace("_", "-")


def _decoded(path: Path, encoding: str, errors: str) -> Iterator[Block]:
    """Yield the decoded text in pieces, which may end in the middle of a line."""
    size = max(path.stat().st_size, 1)
    with _opened(path) as (file, raw):
        try:
            with io.TextIOWrapper(file, encoding, errors, newline="") as reader:
                while text := reader.read(_BLOCK_CHARACTERS):
                    if "\0" in text:
                        raise ValueError(
                            "it is neither text nor a known binary format; save it as CSV, Parquet or .npy, or pass"
                            " --encoding if it is UTF-16"
                        )
                    yield Block(text, raw.tell() / size)
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
        except UnicodeError as error:
            raise ValueError(f"it is not valid {encoding} ({error}); pass another --encoding") from None


def _last_row_end(text: str) -> int:
    """Return the position after the last line end that is not within quotes, or 0 if the text has no line end.

    If a stray quote hides all line ends, the very last one counts.
    """
    last = end = text.rfind("\n") + 1
    in_quotes = '"' in text and text.count('"', 0, end) % 2
    while in_quotes and end:  # go back to the start of the line that holds the last quote
        start = text.rfind("\n", 0, text.rfind('"', 0, end)) + 1
        in_quotes ^= text.count('"', start, end) % 2
        end = start
    return end or last


def _with_unix_line_ends(text: str) -> str:
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def blocks(path: Path, encoding: str, errors: str, longest_line: float) -> Iterator[Block]:
    """Yield the file's text in whole rows, about a megabyte at a time. `encoding` and `errors` are those of `open`.

    Raise ValueError if an unfinished line grows beyond `longest_line` characters.
    """
    rest, first = "", True
    for piece in _decoded(path, encoding, errors):
        text = rest + (piece.text.lstrip("\ufeff") if first else piece.text)
        first = False
        # Hold back up to two final carriage returns, since their \n may be in the next piece.
        held = len(text[-2:]) - len(text[-2:].rstrip("\r"))
        text = _with_unix_line_ends(text[: len(text) - held])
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
    rest = _with_unix_line_ends(rest.rstrip("\x1a"))  # DOS ends a file with Ctrl-Z
    if rest:
        yield piece._replace(text=rest.removesuffix("\n") + "\n")


def warn(path: Path, message: str) -> None:
    warnings.warn(f"{path}: {message}", stacklevel=1)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn any exception in the block into a ValueError that names the file."""
    try:
        yield
    except MemoryError:
        raise ValueError(f"{path}: it claims more data than memory can hold") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    except Exception as error:
        raise ValueError(f"{path}: it cannot be read ({getattr(error, 'strerror', None) or error})") from None
