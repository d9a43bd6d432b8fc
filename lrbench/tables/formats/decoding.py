"""From a file's bytes to lines of text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from lrbench._utils.limits import MAX_LINE
from lrbench.errors import FileWarning, InputError

COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda path, mode: io.BufferedReader(pa.input_stream(path, "zstd")),
}
DAMAGED = (EOFError, OSError, zlib.error, lzma.LZMAError)
# Formats that people try, and what to do instead.
NOT_READ = {
    rb"RD[ABX][23]\n|[ABX]\n\x00\x00\x00[\x02\x03]": "R data; in R, use arrow::write_parquet",
    rb"(?s)\s*(<\?xml.*?)?<LesHouchesEvents": "an LHE file; make a table of it with pylhe",
    rb"\s*HepMC::": "a HepMC file; make a table of it with pyhepmc",
    rb"\x80[\x02-\x05]": "a pickle, which could run code; save the table with to_parquet",
    rb"SQLite format 3": "an SQLite database; export the table as CSV or Parquet",
    rb"FEA1": "in Feather's first version; save it again as Feather or Parquet",
    rb'\s*\[\s*\{\s*"': "one JSON array; write one object a line, as to_json(lines=True) does",
}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def unpacked(path: Path) -> Any:
    """The file's bytes as a stream, whether or not it is compressed."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((unpack for magic, unpack in COMPRESSED.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def first_bytes(path: Path) -> bytes:
    """Empty for a damaged file, which is reported when it is read."""
    with suppress(*DAMAGED), unpacked(path) as stream:
        return stream.read(1024)
    return b""


def read_lines(path: Path, encoding: str | None) -> Iterator[str]:
    start = first_bytes(path)
    for signature, what in NOT_READ.items():
        if re.match(signature, start):
            raise InputError(f"{path} is not read, as it is {what}")
    try:
        with unpacked(path) as stream:
            chosen = encoding or _marked_encoding(stream.peek(512)[:512])
            errors = "strict" if chosen else "surrogateescape"
            text = io.TextIOWrapper(stream, chosen or "utf-8", errors, newline="")
            for number, line in enumerate(iter(lambda: text.readline(MAX_LINE + 1), ""), 1):
                if "\0" in line:
                    raise InputError(_why_nul(path, start, number))
                if len(line) > MAX_LINE:
                    raise InputError(
                        f"{path} has a line of over {MAX_LINE:,} characters, the limit"
                    )
                yield line if line.isascii() else _mended(line, path).lstrip("\ufeff")
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}") from error
    except (UnicodeError, *DAMAGED) as error:
        raise InputError(f"{path} is cut short, damaged or in another encoding: {error}") from error


def _why_nul(path: Path, start: bytes, line: int) -> str:
    if re.search(rb"[\x01-\x08\x0e-\x19]", start) or not start.strip(b"\0"):
        return f"{path} is neither text nor a format that lrbench reads"
    return f"{path} has a NUL byte on line {line}, as a write that was cut off leaves; remove it"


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
