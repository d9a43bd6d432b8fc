"""CSV, TSV and their like."""

import csv
import warnings
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path

import pyarrow as pa

from lrbench.errors import FileWarning, InputError
from lrbench.tables.decoding import read_lines
from lrbench.tables.delimiters import COMMENT, Row, split_lines
from lrbench.tables.layout import Layout, TextOptions, find_layout, is_comment
from lrbench.tables.table import Chunk, Table, chunk_rows

HEAD_LINES = 300


def open_text(path: Path, options: TextOptions) -> Table:
    head = list(islice(read_lines(path, options.encoding), HEAD_LINES))
    try:
        layout = find_layout(path, head, options)
    except csv.Error as error:
        raise InputError(f"{path} is no table: {error}") from error
    chunks = partial(_chunks, path, options.encoding, layout)
    return Table(path, layout.header, chunks, layout.ignored, layout.decimal)


def _chunks(path: Path, encoding: str | None, layout: Layout) -> Iterator[Chunk]:
    rows, start = _rows(path, encoding, layout), 0
    size = chunk_rows(len(layout.header))
    while block := list(islice(rows, size)):
        lines, cells = zip(*block, strict=True)
        columns = [pa.array(column, pa.string()) for column in zip(*cells, strict=True)]
        if lines[-1] - lines[0] >= len(lines) or len(block) < size:  # some line is not a row
            _warn_of_swallowed_rows(path, block, layout.delimiter)
        yield Chunk(columns, start, lines)
        start += len(block)


def _warn_of_swallowed_rows(path: Path, block: list[tuple[int, Row]], delimiter: str) -> None:
    for line, row in block:
        text = "".join(row)
        if "\n" in text and text.count(delimiter) >= len(row) - 1:
            message = f"{path}: a quote on line {line} joins several lines into one row"
            warnings.warn(message, FileWarning, stacklevel=1)
            return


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
