"""JSON lines: one object a line, through pyarrow."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json as arrow_json

from lrbench.errors import InputError
from lrbench.tables.formats.arrow import arrow_table
from lrbench.tables.formats.decoding import first_bytes, unpacked
from lrbench.tables.table import Table, chunk_rows

BEYOND_INT64 = 2.0**63


def is_json_lines(path: Path, start: bytes) -> bool:
    return bool(re.match(rb'(\xef\xbb\xbf)?\s*\{\s*"[^\n]*"\s*:', first_bytes(path)))


def open_json_lines(path: Path, part: str) -> Table:
    """The file is read whole, since any line may add a column or widen a type."""
    try:
        with unpacked(path) as stream:
            rows = arrow_json.read_json(stream)
    except pa.ArrowInvalid as error:
        raise InputError(f"{path} is not JSON with one flat object a line: {error}") from error
    rows = _with_exact_integers(rows, path)

    def batches(names: list[str]) -> Iterator[pa.RecordBatch]:
        return iter(rows.to_batches(chunk_rows(len(names))))

    return arrow_table(path, rows.schema, len(rows), batches)


def _with_exact_integers(rows: pa.Table, path: Path) -> pa.Table:
    """pyarrow rounds whole numbers from 2^63 to floats, in which ids would merge."""
    floats = [field.name for field in rows.schema if pa.types.is_floating(field.type)]
    large = [name for name in floats if pc.max(pc.abs(rows[name])).as_py() >= BEYOND_INT64]
    if not large:
        return rows
    with unpacked(path) as stream:
        records = map(json.loads, filter(bytes.strip, stream))
        exact = [[record.get(name) for name in large] for record in records]
    for name, cells in zip(large, zip(*exact, strict=True), strict=True):
        given = [cell for cell in cells if cell is not None]
        if not all(isinstance(cell, int) for cell in given):
            continue
        column = pa.array([None if cell is None else str(cell) for cell in cells])
        if min(given) >= 0 and max(given) < 2**64:
            column = column.cast(pa.uint64())
        rows = rows.set_column(rows.schema.get_field_index(name), name, column)
    return rows
