"""From a file's bytes to lines of text."""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import chardet
import pyarrow as pa

from lrbench.errors import FileWarning, InputError
from lrbench.tables.preprocessing.limits import MAX_LINE

BLOCK = 2**16  # characters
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
WINDOWS = "Windows-1252"
ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", WINDOWS)
JUDGED_BYTES = 2**25


def unpacked(path: Path) -> Any:
    """The file's bytes as a stream, whether or not it is compressed."""
    with path.open("rb") as file:
        start = file.read(8)
    opener = next((unpack for magic, unpack in COMPRESSED.items() if start.startswith(magic)), open)
    return opener(path, "rb")


def first_bytes(path: Path, count: int = 1024) -> bytes:
    """Empty for a damaged file, which is reported when it is read."""
    with suppress(*DAMAGED), unpacked(path) as stream:
        return stream.read(count)
    return b""


def find_encoding(path: Path) -> str:
    start = first_bytes(path, JUDGED_BYTES)
    found = chardet.detect(start, max_bytes=JUDGED_BYTES, include_encodings=ENCODINGS)["encoding"]
    if found == WINDOWS:
        message = f"{path} is not UTF-8, so it is read as {WINDOWS}; --encoding sets another"
        warnings.warn(message, FileWarning, stacklevel=1)
    return "utf-8" if found in (None, "ascii") else str(found)


def check_format(path: Path) -> None:
    start = first_bytes(path)
    for signature, what in NOT_READ.items():
        if re.match(signature, start):
            raise InputError(f"{path} is not read, as it is {what}")


def read_lines(path: Path, encoding: str) -> Iterator[str]:
    return chain.from_iterable(_blocks_of_lines(path, encoding))


def _blocks_of_lines(path: Path, encoding: str) -> Iterator[list[str]]:
    """Many at a time, since checking each line in Python would take longer than parsing it."""
    before = 0
    try:
        with unpacked(path) as stream:
            text = io.TextIOWrapper(stream, encoding, newline="")
            while block := text.read(BLOCK) + text.readline(MAX_LINE + 1):
                lines = io.StringIO(block, newline="").readlines()
                if "\0" in block:
                    place = next(place for place, line in enumerate(lines) if "\0" in line)
                    raise InputError(_why_nul(path, before + place + 1))
                if len(block) > MAX_LINE and max(map(len, lines)) > MAX_LINE:
                    raise InputError(
                        f"{path} has a line of over {MAX_LINE:,} characters, the limit"
                    )
                before += len(lines)
                yield [line.lstrip("\ufeff") for line in lines] if "\ufeff" in block else lines
    except LookupError as error:
        raise InputError(f"unknown encoding {encoding!r}") from error
    except UnicodeError as error:
        raise InputError(
            f"{path} is neither text in {encoding} nor a format that lrbench reads ({error}); "
            "give its encoding with --encoding"
        ) from error
    except DAMAGED as error:
        raise InputError(f"{path} is cut short or damaged: {error}") from error


def _why_nul(path: Path, line: int) -> str:
    start = first_bytes(path)
    if re.search(rb"[\x01-\x08\x0e-\x19]", start) or not start.strip(b"\0"):
        return f"{path} is neither text nor a format that lrbench reads"
    return f"{path} has a NUL byte on line {line}, as a write that was cut off leaves; remove it"
