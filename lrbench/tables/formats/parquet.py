"""Parquet, through pyarrow, and what it shares with the other formats that Arrow reads."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from lrbench.errors import InputError
from lrbench.preprocessing.frames import to_pandas
from lrbench.tables.formats.layout import INDEX_NAME
from lrbench.tables.table import UNNAMED_INDEX, Chunk, Table, chunk_rows

Batches = Callable[[list[str]], Iterator[pa.RecordBatch]]  # of at least the named columns


def open_parquet(path: Path, part: str) -> Table:
    def batches(names: list[str]) -> Iterator[pa.RecordBatch]:
        with pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            yield from file.iter_batches(chunk_rows(len(names)), columns=names)

    return arrow_table(path, pq.read_schema(path), pq.read_metadata(path).num_rows, batches)


def frame_table(frame: Any, name: str = "the table") -> Table:
    """A pandas, polars or Arrow table in memory, to be read as a file is."""
    if not isinstance(frame := to_pandas(frame), pd.DataFrame):
        raise InputError(
            f"{name} must be a data frame with named columns, not {type(frame).__name__}"
        )
    try:
        rows = pa.Table.from_pandas(
            frame.rename(columns=str), preserve_index=False
        ).combine_chunks()
    except (pa.ArrowException, ValueError) as error:
        raise InputError(f"{name} cannot be read: {error}") from error
    whole = rows.to_batches() or [pa.RecordBatch.from_pylist([], rows.schema)]
    return arrow_table(Path(name), rows.schema, len(rows), lambda names: iter(whole))


def arrow_table(path: Path, schema: pa.Schema, rows: int, batches: Batches) -> Table:
    pandas = schema.pandas_metadata or {}
    levels, types = pandas.get("index_columns", []), pandas.get("columns", [])
    # Parquet gives categories back as such only if they are text.
    categories = {kind["name"] for kind in types if kind["pandas_type"] == "categorical"}
    # pandas stores an index that counts up as its start and step alone.
    ranges = {
        UNNAMED_INDEX if level["name"] is None else str(level["name"]): level
        for level in levels
        if isinstance(level, dict)
        and (level["name"], level["start"], level["step"]) != (None, 0, 1)
    }
    ranges = {name: level for name, level in ranges.items() if name not in schema.names}
    stored, header = len(schema.names), [*schema.names, *ranges]
    index = [name for name in header if name in levels] + header[stored:]

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        start = 0
        for batch in batches([header[column] for column in wanted if column < stored]):
            cells = {i: _usual(batch[header[i]]) for i in wanted if i < stored}
            cells |= {i: cells[i].dictionary_encode() for i in cells if header[i] in categories}
            for i, level in enumerate(ranges.values(), stored):
                counted = np.arange(start, start + len(batch))
                cells[i] = pa.array(level["start"] + level["step"] * counted)
            yield Chunk(cells, start, len(batch))
            start += len(batch)

    ignored = frozenset(
        column
        for column, name in enumerate(header)
        if name in index or INDEX_NAME.fullmatch(name) or pa.types.is_nested(schema.types[column])
    )
    return Table(path, header, read, ignored, rows=rows, index_names=index, pandas_types=types)


def _usual(cells: pa.Array) -> pa.Array:
    """Arrow's functions do not all take the views of text that polars writes."""
    if pa.types.is_dictionary(cells.type):
        values = _usual(cells.dictionary)
        return pa.DictionaryArray.from_arrays(cells.indices, values, ordered=cells.type.ordered)
    return cells.cast(pa.large_string()) if cells.type == pa.string_view() else cells
