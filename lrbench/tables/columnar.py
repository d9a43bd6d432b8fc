"""Parquet and ROOT."""

from collections.abc import Iterator
from pathlib import Path

import pyarrow.parquet as pq

from lrbench.core import names
from lrbench.errors import InputError, require
from lrbench.tables.arrays import to_arrow
from lrbench.tables.layout import INDEX_NAME
from lrbench.tables.table import Chunk, Table, chunk_rows


def open_parquet(path: Path, part: str) -> Table:
    schema = pq.read_schema(path)
    index = (schema.pandas_metadata or {}).get("index_columns", [])

    def chunks() -> Iterator[Chunk]:
        start = 0
        with pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as file:
            for batch in file.iter_batches(chunk_rows(len(schema.names))):
                yield Chunk(batch.columns, start)
                start += len(batch)

    ignored = frozenset(
        i for i, name in enumerate(schema.names) if name in index or INDEX_NAME.fullmatch(name)
    )
    return Table(path, schema.names, chunks, ignored)


def open_root(path: Path, part: str) -> Table:
    """The branches that hold one number an entry."""
    uproot = require("uproot", extra="root")
    file = uproot.open(path)
    trees = file.keys(cycle=False, filter_classname=["TTree", "TNtuple*", "*RNTuple"])
    if part and part not in trees:
        raise InputError(f"{path}: {names.unknown('tree', part, trees)}")
    if not part and len(trees) != 1:
        raise InputError(f"{path} holds {', '.join(trees) or 'no tree'}; pick one as {path}:TREE")
    tree = file[part or trees[0]]
    first = tree.arrays(entry_stop=1)
    flat = [name for name in first.fields if first[name].ndim == 1 and not first[name].fields]

    def chunks() -> Iterator[Chunk]:
        start = 0
        for block in tree.iterate(
            filter_name=lambda name: name in flat, step_size=chunk_rows(len(flat))
        ):
            yield Chunk([to_arrow(block[name].to_numpy()) for name in flat], start)
            start += len(block)

    return Table(path, flat, chunks)
