"""From a file's bytes to lines of text."""

import bz2
import codecs
import gzip
import io
import lzma
import warnings
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from lrbench._utils.limits import MAX_LINE
from lrbench.errors import FileWarning, InputError

COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_lines(path: Path, encoding: str | None) -> Iterator[str]:
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((unpack for magic, unpack in COMPRESSED.items() if start.startswith(magic)), open)
    try:
        with opener(path, "rb") as stream:
            chosen = encoding or _marked_encoding(stream.peek(512)[:512])
            errors = "strict" if chosen else "surrogateescape"
            text = io.TextIOWrapper(stream, chosen or "utf-8", errors, newline="")
            while line := text.readline(MAX_LINE + 1):
                if "\0" in line:
                    raise InputError(f"{path} is neither text nor a format that lrbench reads")
                if len(line) > MAX_LINE:
                    raise InputError(
                        f"{path} has a line of over {MAX_LINE:,} characters, the limit"
                    )
                yield line if line.isascii() else _mended(line, path).lstrip("\ufeff")
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}") from error
    except (UnicodeError, EOFError, gzip.BadGzipFile, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is cut short, damaged or in another encoding: {error}") from error


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    return None if max(even, odd) <= len(start) / 4 else "utf-16-le" if odd > even else "utf-16-be"


def _mended(line: str, path: Path) -> str:
    """A line that is not UTF-8 is read as Windows-1252, which can alter names but no number."""
    try:
        line.encode()
    except UnicodeEncodeError:
        message = f"{path} is not UTF-8, so it is read as Windows-1252; --encoding sets another"
        warnings.warn(message, FileWarning, stacklevel=1)
        raw = line.encode(errors="surrogateescape")
        return "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in raw)
    return line
