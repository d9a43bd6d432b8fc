"""CSV, TSV and their like."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, repeat
from pathlib import Path

import pyarrow as pa
import pyarrow.csv as arrow_csv

from lrbench._utils.names import counted
from lrbench.errors import InputError
from lrbench.tables.formats.decoding import check_format, find_encoding, read_lines
from lrbench.tables.formats.delimiters import COMMENT, DELIMITERS, SPACE, Row, split_lines
from lrbench.tables.formats.layout import Layout, TextOptions, find_layout, is_comment
from lrbench.tables.numbers import is_number
from lrbench.tables.table import Chunk, EmptyFileError, Table, check_width, chunk_rows

HEAD_LINES = 300
MIN_HEAD_LINES = 12
HEAD_CHARACTERS = 200_000
BLANK = " \t\r\n\x1a\u00a0"
Lines = Callable[[], Iterator[str]]


def open_text(path: Path, options: TextOptions) -> Table:
    check_format(path)
    encoding = options.encoding or find_encoding(path)
    return text_table(path, partial(read_lines, path, encoding), options)


def text_table(path: Path, lines: Lines, options: TextOptions) -> Table:
    head = []
    characters = 0
    for line in islice(lines(), HEAD_LINES):
        check_width(path, 1 + max(len(line.split()) - 1, *map(line.count, DELIMITERS[:-1])))
        head.append(line)
        characters += len(line)
        if characters > HEAD_CHARACTERS and len(head) >= MIN_HEAD_LINES:
            break
    if sum(bool(line.strip()) for line in head) < 2 and not re.search(
        r"(^|[^\w])\d", "".join(head)
    ):
        raise EmptyFileError(f"{path} has no rows")
    try:
        layout = find_layout(path, head, options, islice(lines(), len(head), None))
    except csv.Error as error:
        raise InputError(f"{path} is no table: {error}") from error
    read = partial(_chunks, path, lines, layout)
    return Table(path, layout.header, read, layout.ignored, layout.decimal, is_untyped=True)


def _chunks(path: Path, lines: Lines, layout: Layout, wanted: Sequence[int]) -> Iterator[Chunk]:
    """pyarrow splits the lines for as long as they are plain, and the csv module from then on."""
    size = chunk_rows(len(layout.header))
    skipped = layout.first_line - 1
    start = 0
    rest = islice(lines(), skipped, None)
    while head := list(islice(rest, size)):
        cells = _plain(head, layout, wanted)
        if cells is None:
            break
        yield Chunk(cells, start, len(head), range(skipped + 1, skipped + 1 + len(head)))
        start = start + len(head)
        skipped = skipped + len(head)
    rows = _rows(path, chain(head, rest), layout, skipped)
    while block := list(islice(rows, size)):
        numbers = [number for number, _ in block]
        cells = {i: pa.array([row[i] for _, row in block], pa.string()) for i in wanted}
        if numbers[-1] - numbers[0] >= len(block) or len(block) < size:  # some line is not a row
            _refuse_swallowed_rows(path, block, layout.delimiter)
        yield Chunk(cells, start, len(block), numbers)
        start += len(block)


def _plain(lines: list[str], layout: Layout, wanted: Sequence[int]) -> dict[int, pa.Array] | None:
    """The columns, if every line is a full row without quotes, padding or comments."""
    text = "\n" + "".join(lines)
    delimiter = layout.delimiter
    if not delimiter.isascii() or any(
        mark in text for mark in ('"', "#", "%", "//", f"{delimiter} ", "\n ", "\r ")
    ):
        return None
    if delimiter == SPACE or not all(map(str.strip, lines, repeat(f"{delimiter}{BLANK}"))):
        return None
    names = [str(index) for index in range(len(layout.header))]
    try:
        parsed = arrow_csv.read_csv(
            pa.py_buffer(text.encode()),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * len(text)),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()),
                include_columns=[names[index] for index in wanted or [0]],
            ),
        )
    except pa.ArrowInvalid:
        return None
    return {index: parsed[names[index]].combine_chunks() for index in wanted}


def _refuse_swallowed_rows(path: Path, block: list[tuple[int, Row]], delimiter: str) -> None:
    """A cell may have several lines, but not one with numbers in the places of its own row's."""
    for line, row in block:
        for cell in (cell for cell in row if "\n" in cell):
            for text in cell.splitlines()[1:]:
                if _is_like(text.split(delimiter), row):
                    raise InputError(
                        f"{path}: a quote on line {line} joins several rows into one; close it"
                    )


def _is_like(other: Row, row: Row) -> bool:
    places = [place for place, cell in enumerate(row) if is_number(cell)]
    return len(other) == len(row) > 1 and all(is_number(other[place]) for place in places)


def _rows(
    path: Path, lines: Iterator[str], layout: Layout, skipped: int
) -> Iterator[tuple[int, Row]]:
    width = len(layout.header)
    line = 0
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
        raise InputError(
            f"{place} has {counted(len(row), 'field')} where the other rows have {width}"
        )
    return (row + [""] * width)[:width]
