"""Copies a table, a chunk at a time, with further columns."""

import csv
import gzip
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lrbench.core import storage
from lrbench.errors import InputError
from lrbench.tables.numbers import standard, to_floats
from lrbench.tables.table import Chunk, Table

DELIMITERS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def check_output(path: Path, inputs: Sequence[Path]) -> None:
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and any(own.exists() and path.samefile(own) for own in inputs):
        raise InputError(f"{path} is one of the inputs; write to another file")


def check_extension(table: Table, path: Path, added: Sequence[str]) -> None:
    """Refuse now what `write_extended` could not write."""
    if _suffix(path) not in DELIMITERS and path.suffix.lower() != ".parquet":
        raise InputError(
            f"cannot tell a format from {path}: end it in .csv, .tsv, .csv.gz or .parquet"
        )
    if clashes := [name for name in added if name in table.names]:
        raise InputError(f"{table.path} already has a column {clashes[0]!r}; set --prefix")


def write_extended(
    table: Table,
    path: Path,
    added: Sequence[str],
    compute: Callable[[Chunk], Sequence[np.ndarray]],
    numeric: Sequence[int] = (),
) -> int:
    """Every row in its order, and the number of them. NaN in an added column is left blank.

    Text stays text, except that the `numeric` columns become numbers in a Parquet file.
    """
    check_extension(table, path, added)
    to_parquet, count = path.suffix.lower() == ".parquet", 0
    # An index column is named as pandas would, so that it is known for one when it is read again.
    blank = "Unnamed: {}" if to_parquet else ""
    names = [
        blank.format(index) if index in table.ignored and not table.header[index] else name
        for index, name in enumerate(table.names)
    ]

    def batches() -> Iterator[pa.RecordBatch]:
        nonlocal count
        for chunk in table.chunks():
            new = [pa.array(values, from_pandas=True) for values in compute(chunk)]
            old = [
                _passed_on(own, table.decimal, to_parquet and i in numeric)
                for i, own in enumerate(chunk.columns)
            ]
            yield pa.record_batch([*old, *new], [*names, *added])
            count += len(chunk)

    rest = batches()
    if (first := next(rest, None)) is None:
        raise InputError(f"{table.path} has no rows")
    with storage.atomic(path) as temporary:
        if to_parquet:
            with pq.ParquetWriter(temporary, first.schema) as writer:
                for batch in chain([first], rest):
                    writer.write_batch(batch)
        else:
            opener: Callable = gzip.open if path.suffix.lower() == ".gz" else open
            with opener(temporary, "wt", encoding="utf-8", newline="") as file:
                text = csv.writer(file, delimiter=DELIMITERS[_suffix(path)], lineterminator="\n")
                text.writerow(first.schema.names)
                for batch in chain([first], rest):
                    text.writerows(zip(*(own.to_pylist() for own in batch.columns), strict=True))
    return count


def _passed_on(column: pa.Array, decimal: str, as_numbers: bool) -> pa.Array:
    if not pa.types.is_string(column.type):
        return column
    if as_numbers:
        return pa.array(to_floats(column, decimal))
    if decimal != ".":  # one file cannot mix decimal marks
        return pa.array(
            [
                (not cell.isdecimal() and standard(cell, decimal)) or cell
                for cell in column.to_pylist()
            ]
        )
    return column


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix
