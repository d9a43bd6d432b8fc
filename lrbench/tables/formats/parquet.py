"""Parquet and Feather, through pyarrow."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.dataset as ds
from pyarrow.fs import LocalFileSystem

from lrbench.tables.formats.arrow import arrow_table
from lrbench.tables.table import Table, chunk_rows


def open_parquet(path: Path, part: str) -> Table:
    # By default pyarrow reads whole row groups ahead, which may be all of the file.
    streamed = ds.ParquetFragmentScanOptions(
        use_buffered_stream=True, buffer_size=2**20, pre_buffer=False
    )
    return _open_dataset(path, ds.ParquetFileFormat(default_fragment_scan_options=streamed))


def open_feather(path: Path, part: str) -> Table:
    return _open_dataset(path, ds.IpcFileFormat())


def _open_dataset(path: Path, form: ds.FileFormat) -> Table:
    file = form.make_fragment(str(path.absolute()), LocalFileSystem())

    def batches(names: list[str]) -> Iterator[pa.RecordBatch]:
        found = file.to_batches(
            columns={name: ds.field(name) for name in names},
            batch_size=chunk_rows(len(names)),
            batch_readahead=0,
            use_threads=False,
        )
        return filter(len, found)

    return arrow_table(path, file.physical_schema, file.count_rows(), batches)
