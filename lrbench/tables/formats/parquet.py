"""Parquet, through pyarrow."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lrbench.tables.formats.layout import INDEX_NAME
from lrbench.tables.table import Chunk, Table, chunk_rows


def open_parquet(path: Path, part: str) -> Table:
    metadata = pq.read_metadata(path)
    schema = metadata.schema.to_arrow_schema()
    pandas = pq.read_schema(path).pandas_metadata or {}
    levels, types = pandas.get("index_columns", []), pandas.get("columns", [])
    # Parquet gives categories back as such only if they are text.
    categories = {kind["name"] for kind in types if kind["pandas_type"] == "categorical"}
    # pandas stores an index that counts up as its start and step alone.
    ranges = [level for level in levels if isinstance(level, dict) and level["name"] is not None]
    ranges = [level for level in ranges if str(level["name"]) not in schema.names]
    stored, header = len(schema.names), [*schema.names, *(str(level["name"]) for level in ranges)]
    index = [name for name in header if name in levels] + header[stored:]

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        start, names = 0, [header[column] for column in wanted if column < stored]
        with pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            for batch in file.iter_batches(chunk_rows(len(wanted)), columns=names):
                cells = {i: batch[header[i]] for i in wanted if i < stored}
                cells |= {i: cells[i].dictionary_encode() for i in cells if header[i] in categories}
                for i, level in enumerate(ranges, stored):
                    counted = np.arange(start, start + len(batch))
                    cells[i] = pa.array(level["start"] + level["step"] * counted)
                yield Chunk(cells, start, len(batch))
                start += len(batch)

    ignored = frozenset(
        column
        for column, name in enumerate(header)
        if name in index or INDEX_NAME.fullmatch(name) or pa.types.is_nested(schema.types[column])
    )
    return Table(
        path, header, read, ignored, rows=metadata.num_rows, index_names=index, pandas_types=types
    )
