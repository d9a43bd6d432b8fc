"""A `Table` over Arrow's batches, which other formats and tables in memory build on."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from lrbench.errors import InputError
from lrbench.tables.formats.layout import INDEX_NAME
from lrbench.tables.preprocessing.frames import to_pandas
from lrbench.tables.table import UNNAMED_INDEX, Chunk, Table

Batches = Callable[[list[str]], Iterator[pa.RecordBatch]]  # of at least the named columns


def frame_table(frame: Any, name: str = "the table") -> Table:
    """A pandas, polars or Arrow table in memory, to be read as a file is."""
    frame = to_pandas(frame)
    if not isinstance(frame, pd.DataFrame):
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
    levels = pandas.get("index_columns", [])
    types = pandas.get("columns", [])
    # Parquet gives categories back as such only if they are text.
    categories = {kind["name"] for kind in types if kind["pandas_type"] == "categorical"}
    counted = _counted_index(schema, rows)
    is_default = counted is not None and (counted.name, counted.start, counted.step) == (None, 0, 1)
    header = list(schema.names)
    stored = len(header)
    if counted is not None and not is_default:
        name = UNNAMED_INDEX if counted.name is None else str(counted.name)
        header += [] if name in header else [name]
    index = [name for name in header if name in levels] + header[stored:]

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        start = 0
        for batch in batches([header[column] for column in wanted if column < stored]):
            cells = {i: _usual(batch[header[i]]) for i in wanted if i < stored}
            cells |= {i: cells[i].dictionary_encode() for i in cells if header[i] in categories}
            if counted is not None and stored in wanted:
                cells[stored] = pa.array(counted[start : start + len(batch)].to_numpy())
            yield Chunk(cells, start, len(batch))
            start += len(batch)

    ignored = frozenset(
        column
        for column, name in enumerate(header)
        if name in index or INDEX_NAME.fullmatch(name) or pa.types.is_nested(schema.types[column])
    )
    return Table(
        path,
        header,
        read,
        ignored,
        rows=rows,
        index_names=index,
        pandas_types=types,
        counts_rows=is_default,
    )


def _counted_index(schema: pa.Schema, rows: int) -> pd.RangeIndex | None:
    """pandas stores an index that counts as its range alone, which a part of the rows inherits.

    pyarrow restores it only where it still fits. It is given no column, so nothing is read.
    """
    levels = (schema.pandas_metadata or {}).get("index_columns", [])
    if len(levels) != 1 or not isinstance(levels[0], dict):
        return None
    blank = pa.table([pa.nulls(rows)], ["blank"], metadata=schema.metadata)
    index = blank.select([]).to_pandas().index
    return index if (index.start, index.stop) == (levels[0]["start"], levels[0]["stop"]) else None


def _usual(cells: pa.Array) -> pa.Array:
    """Arrow's functions do not all take the views of text that polars writes."""
    if pa.types.is_dictionary(cells.type):
        values = _usual(cells.dictionary)
        return pa.DictionaryArray.from_arrays(cells.indices, values, ordered=cells.type.ordered)
    return cells.cast(pa.large_string()) if cells.type == pa.string_view() else cells
