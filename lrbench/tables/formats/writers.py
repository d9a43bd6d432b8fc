"""One writer for each format that is written."""

import csv
import gzip
import io
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import takewhile
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv as arrow_csv
import pyarrow.parquet as pq

from lrbench.errors import InputError, require
from lrbench.tables.numbers import decoded, is_text, to_days
from lrbench.tables.table import UNNAMED_INDEX, Table

Batches = Iterable[pa.RecordBatch]


@dataclass(frozen=True)
class Writer:
    """`write` is given the path, the table that was read, the schema and the batches.

    `kind` names the format, and `holds` says which types of column it has. Unless it
    `holds_nulls`, whole numbers with gaps become floats. If it `is_text`, a column's type may
    change from batch to batch.
    """

    write: Callable[[Path, Table, pa.Schema, Batches], None]
    kind: str
    holds: Callable[[pa.DataType], bool] = lambda kind: True
    holds_nulls: bool = True
    is_text: bool = False


def writer_for(path: Path) -> Writer:
    name = path.name.lower()
    for ending, writer in WRITERS.items():
        if name.endswith(ending):
            return writer
    raise InputError(
        f"cannot tell a format from {path}: end it in .csv, .tsv, .csv.gz, .parquet, .root or .h5"
    )


def _text(
    delimiter: str, is_packed: bool, path: Path, source: Table, schema: pa.Schema, batches: Batches
) -> None:
    def quoted(rows: Iterable[Iterable[object]]) -> bytes:
        lines: list[str] = []
        # Only with both characters in the terminator is a lone carriage return quoted.
        sink = SimpleNamespace(write=lambda line: lines.append(line[:-2] + "\n"))
        csv.writer(sink, delimiter=delimiter, lineterminator="\r\n").writerows(rows)
        return "".join(lines).encode()

    options = arrow_csv.WriteOptions(
        include_header=False, delimiter=delimiter, quoting_style="none"
    )
    with gzip.open(path, "wb", compresslevel=4) if is_packed else path.open("wb") as file:
        file.write(quoted([schema.names]))
        for batch in batches:
            batch = pa.record_batch(list(map(_legible, batch.columns)), schema.names)
            try:  # pyarrow is far faster, but would quote all text or none
                plain = io.BytesIO()
                arrow_csv.write_csv(batch, plain, options)
                file.write(plain.getvalue())
            except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
                file.write(
                    quoted(zip(*(cells.to_pylist() for cells in batch.columns), strict=True))
                )


def _legible(cells: pa.Array) -> pa.Array:
    """pyarrow would write a duration or a period as a bare count."""
    if pa.types.is_duration(cells.type) or isinstance(cells.type, pa.ExtensionType):
        values = cells.to_pandas()
        return pa.array(values.astype(str).where(values.notna()), pa.string(), from_pandas=True)
    return cells.cast(pa.float32()) if cells.type == pa.float16() else cells


def _parquet(path: Path, source: Table, schema: pa.Schema, batches: Batches) -> None:
    index = [name for name in source.index_names if name in schema.names]
    types = [kind for kind in source.pandas_types if kind.get("field_name") in schema.names]
    if index or types:
        noted = {kind["field_name"] for kind in types}
        counted = {"pandas_type": "int64", "numpy_type": "int64", "metadata": None}
        types += [
            {"name": None if name == UNNAMED_INDEX else name, "field_name": name, **counted}
            for name in index
            if name not in noted
        ]
        pandas = {"index_columns": index, "columns": types, "column_indexes": []}
        schema = schema.with_metadata({"pandas": json.dumps(pandas)})
    with pq.ParquetWriter(path, schema) as writer:
        for batch in batches:
            writer.write_batch(batch)


def _root(path: Path, source: Table, schema: pa.Schema, batches: Batches) -> None:
    uproot = require("uproot", extra="root")
    awkward = require("awkward", extra="root")

    def branch(cells: pa.Array) -> Any:
        if is_text(decoded(cells)):
            text = decoded(cells).fill_null("")
            return awkward.enforce_type(awkward.from_arrow(text), "string")
        if not pa.types.is_nested(cells.type):
            return _numbers(cells)
        lengths = cells.value_lengths().fill_null(0).to_numpy()
        return awkward.unflatten(_numbers(cells.flatten()), lengths)

    def counter(name: str) -> str:
        return f"n{name}" if f"n{name}" not in schema.names else counter(f"_{name}")

    with uproot.recreate(path) as file:
        tree = None
        for batch in batches:
            branches = {name: branch(batch[name]) for name in schema.names}
            if tree is None:
                types = {
                    name: awkward.Array(values).type.content for name, values in branches.items()
                }
                if source.is_rntuple:
                    tree = file.mkrntuple(source.title, awkward.Array(branches).layout.form)
                else:
                    tree = file.mktree(source.title, types, counter_name=counter)
            tree.extend(branches)


def _hdf5(path: Path, source: Table, schema: pa.Schema, batches: Batches) -> None:
    h5py = require("h5py", extra="hdf5")
    for name in schema.names:
        if name.rpartition("/")[0] in schema.names or name.endswith(("/", ".")):
            raise InputError(f"HDF5 cannot hold a dataset called {name!r}; write another format")
    with _Guarded(path, "w+") as disk, h5py.File(disk, "w", track_order=True) as file:
        for batch in takewhile(lambda _: not disk.failure, batches):
            for name, cells in zip(schema.names, map(decoded, batch.columns), strict=True):
                values = cells.fill_null("").to_numpy(False) if is_text(cells) else _numbers(cells)
                if name not in file:
                    dtype = h5py.string_dtype() if is_text(cells) else values.dtype
                    file.create_dataset(name, (0,), dtype, maxshape=(None,), chunks=(2**13,))
                dataset = file[name]
                dataset.resize((len(dataset) + len(values),))
                dataset[len(dataset) - len(values) :] = values
    if disk.failure:
        raise disk.failure


class _Guarded(io.FileIO):
    """Keeps a failed write from the HDF5 library, which crashes when it closes such a file."""

    failure: OSError | None = None

    def write(self, content: Any) -> int:
        rest = memoryview(content).cast("B")
        size = len(rest)
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0


def _numbers(cells: pa.Array) -> np.ndarray:
    cells = cells.cast(pa.float32()) if cells.type == pa.float16() else cells
    return to_days(cells)[0] if pa.types.is_temporal(cells.type) else decoded(cells).to_numpy(False)


def _is_number(kind: pa.DataType) -> bool:
    return pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_()


def _is_single(kind: pa.DataType) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return (
        _is_number(kind) or pa.types.is_temporal(kind) or kind in (pa.string(), pa.large_string())
    )


def _is_branch(kind: pa.DataType) -> bool:
    return _is_single(kind) or (hasattr(kind, "value_field") and _is_number(kind.value_type))


WRITERS = {
    **{
        ending + packed: Writer(
            partial(_text, delimiter, bool(packed)), "gzip" if packed else "text", is_text=True
        )
        for ending, delimiter in {".csv": ",", ".tsv": "\t", ".txt": "\t"}.items()
        for packed in ("", ".gz")
    },
    ".parquet": Writer(_parquet, "Parquet"),
    ".root": Writer(_root, "ROOT", _is_branch, holds_nulls=False),
    **dict.fromkeys([".h5", ".hdf5"], Writer(_hdf5, "HDF5", _is_single, holds_nulls=False)),
}
