"""JSON lines: one object a line, through pyarrow."""

import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.json as arrow_json

from lrbench.errors import InputError
from lrbench.tables.formats.decoding import first_bytes, unpacked
from lrbench.tables.formats.parquet import arrow_table
from lrbench.tables.table import Table, chunk_rows


def is_json_lines(path: Path, start: bytes) -> bool:
    return bool(re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"[^\n]*"\s*:', first_bytes(path)))


def open_json_lines(path: Path, part: str) -> Table:
    """The file is read whole, since any line may add a column or widen a type."""
    try:
        with unpacked(path) as stream:
            rows = arrow_json.read_json(stream)
    except pa.ArrowInvalid as error:
        raise InputError(f"{path} is not JSON with one flat object a line: {error}") from error

    def batches(names: list[str]) -> Iterator[pa.RecordBatch]:
        return iter(rows.to_batches(chunk_rows(len(names))))

    return arrow_table(path, rows.schema, len(rows), batches)
