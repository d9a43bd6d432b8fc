"""Feather, which is Arrow's own file format."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import pyarrow as pa

from lrbench.tables.formats.parquet import arrow_table
from lrbench.tables.table import Table, chunk_rows


def open_feather(path: Path, part: str) -> Table:
    def opened(columns: Sequence[int]) -> pa.ipc.RecordBatchFileReader:
        options = pa.ipc.IpcReadOptions(included_fields=list(columns))
        return pa.ipc.open_file(pa.OSFile(str(path)), options=options)

    schema = opened([]).schema

    def batches(names: list[str]) -> Iterator[pa.RecordBatch]:
        file, size = opened([*map(schema.get_field_index, names)] or [0]), chunk_rows(len(names))
        for batch in map(file.get_batch, range(file.num_record_batches)):
            yield from (batch.slice(start, size) for start in range(0, len(batch), size))

    return arrow_table(path, schema, sum(map(len, batches([]))), batches)
