"""CSV, TSV and their like."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path

import pyarrow as pa

from lrbench.errors import InputError
from lrbench.tables.decoding import read_lines
from lrbench.tables.layout import COMMENT, Layout, Row, find_layout, is_comment, split_lines
from lrbench.tables.table import Chunk, Table, chunk_rows

HEAD_LINES = 300


@dataclass(frozen=True)
class TextOptions:
    """What the user has said about text files; the rest is found out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\r\n'):
            raise InputError(f"the delimiter must be one character, not {self.delimiter!r}")


def open_text(path: Path, options: TextOptions) -> Table:
    head = list(islice(read_lines(path, options.encoding), HEAD_LINES))
    try:
        layout = find_layout(path, head, options.delimiter, options.decimal)
    except csv.Error as error:
        raise InputError(f"{path} is no table: {error}") from error
    chunks = partial(_chunks, path, options.encoding, layout)
    return Table(path, layout.header, chunks, layout.ignored, layout.decimal)


def _chunks(path: Path, encoding: str | None, layout: Layout) -> Iterator[Chunk]:
    rows, start = _rows(path, encoding, layout), 0
    while block := list(islice(rows, chunk_rows(len(layout.header)))):
        lines, cells = zip(*block, strict=True)
        columns = [pa.array(column, pa.string()) for column in zip(*cells, strict=True)]
        yield Chunk(columns, start, lines)
        start += len(block)


def _rows(path: Path, encoding: str | None, layout: Layout) -> Iterator[tuple[int, Row]]:
    width, skipped, line = len(layout.header), layout.first_line - 1, 0
    lines = islice(read_lines(path, encoding), skipped, None)
    try:
        for line, row in split_lines(map(_prepared, lines), layout.delimiter):
            if COMMENT.match(row[0]) and is_comment(row, width):
                continue
            if len(row) != width:
                row = _fitted(row, layout, f"{path}, line {line + skipped}")
            yield line + skipped, row
    except csv.Error as error:
        raise InputError(
            f"{path}, after line {line + skipped}: {error}; is a quote open?"
        ) from error


def _prepared(line: str) -> str:
    if line.startswith("# "):
        return line.replace('"', "")  # a lone quote would swallow the lines below
    # This is how pandas writes a missing value in a table of one column. It is no blank line.
    return "nan\n" if line.startswith('""') and line.strip() == '""' else line


def _fitted(row: Row, layout: Layout, place: str) -> Row:
    """A row may lack or add empty cells at its end, but nothing else."""
    width = len(layout.header)
    if "".join(row[width:]).strip() or not layout.ignored.issuperset(range(len(row), width)):
        raise InputError(f"{place} has {len(row)} field(s) where the other rows have {width}")
    return (row + [""] * width)[:width]
