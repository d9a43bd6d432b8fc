"""Copies tables, a chunk at a time, with further columns."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa

from lrbench._utils.writing import atomic, check_replaceable, check_writable
from lrbench.errors import FileWarning, InputError
from lrbench.tables.column_types import cast, column_types, common_type, with_decimal_points
from lrbench.tables.expressions import Node
from lrbench.tables.formats.writers import WRITERS, Writer, writer_for
from lrbench.tables.reader import Block, Reader
from lrbench.tables.table import Chunk, Table

ADDED_CELLS = 4_000_000  # at a time, since there may be a thousand replicas
FORMULA_STARTS = tuple("=+-@\t\r")  # a spreadsheet would run a cell that starts with one


@dataclass(frozen=True)
class CopiedTable:
    """A table to copy. `compute` gives a block's added columns, and may ask it for `others`."""

    reader: Reader
    compute: Callable[[Block], Sequence[np.ndarray]]
    others: Sequence[Node] = ()


def check_output(path: Path, inputs: Sequence[Path], kind: str | None = None) -> None:
    """`kind` is that of the file to be written, and by default the table that its name asks for."""
    if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
        raise InputError(f"{path} is one of the inputs; write to another file")
    check_writable(path)
    check_replaceable(path, kind or writer_for(path).kind)


def check_extension(table: Table, path: Path, added: Sequence[str]) -> None:
    """Refuse now what `write_extended` could not write."""
    writer_for(path)
    clashes = [name for name in added if name in table.names]
    if clashes:
        raise InputError(f"{table.path} already has a column {clashes[0]!r}; set --prefix")


def outputs_in(folder: Path, tables: Sequence[Table]) -> list[Path]:
    """One for each table, under its name and in its format if that is written, or else Parquet."""
    paths = [Path(os.path.abspath(table.path)) for table in tables]  # noqa: PTH100 (keeps links)
    common = os.path.commonpath([path.parent for path in paths])
    outputs = []
    for table, path in zip(tables, paths, strict=True):
        keys = {table.names[index] for index in table.partition}
        depth = sum(part.partition("=")[0] in keys for part in Path(common).parts)
        output = folder.joinpath(*path.parts[len(Path(common).parts) - depth :])
        is_written = output.name.lower().endswith(tuple(WRITERS))
        outputs.append(output if is_written else output.with_name(f"{output.name}.parquet"))
    if len(set(outputs)) < len(outputs):
        raise InputError(f"two inputs would be written to the same file in {folder}")
    return outputs


def write_extended(
    sources: Sequence[CopiedTable],
    path: Path,
    added: Sequence[str],
    only_new: bool = False,
    keep_partition: bool = True,
) -> int:
    """Every row in its order, and the number of them. NaN in an added column is left blank."""
    writer = writer_for(path)
    first = sources[0].reader.table
    if only_new:  # without its index, a join would put the new columns on other rows
        copied = list(map(first.index, first.index_names)) if writer.kind == "Parquet" else []
    else:
        copied = _copied(first, writer, path, keep_partition)
    if writer.is_text:
        added = [f"'{name}" if name.startswith(FORMULA_STARTS) else name for name in added]
    names = [*(_name(first, index, path) for index in copied), *added]

    def places(table: Table) -> list[int]:
        return [table.index(first.names[index]) for index in copied]

    tables = [] if writer.is_text else [source.reader.table for source in sources]
    by_file = [column_types(table, places(table), writer.holds_nulls) for table in tables]
    fields = list(map(pa.field, names, map(common_type, zip(*by_file, strict=True))))

    def passed_on(table: Table, chunk: Chunk) -> list[pa.Array]:
        old = [chunk.columns[index] for index in places(table)]
        if writer.is_text:
            return [with_decimal_points(cells, table.decimal) for cells in old]
        return [cast(*pair, table, writer.holds_nulls) for pair in zip(old, fields, strict=True)]

    def batches() -> Iterator[pa.RecordBatch]:
        for source in sources:
            table = source.reader.table
            most_rows = ADDED_CELLS // len(added)
            for block in source.reader.blocks(source.others, places(table), most_rows):
                new = [pa.array(values, from_pandas=True) for values in source.compute(block)]
                yield pa.record_batch([*passed_on(table, block.chunk), *new], names)

    rest = batches()
    batch = next(rest)
    with atomic(path) as temporary:
        writer.write(temporary, first, batch.schema, chain([batch], rest))
    return sum(source.reader.rows for source in sources)


def write_again(
    readers: Sequence[Reader],
    kept: np.ndarray,
    compute: Callable[[slice, np.ndarray], Sequence[np.ndarray]],
    path: Path,
    added: Sequence[str],
) -> None:
    """Copy files that have been read before, a block at a time, with further columns.

    `compute` is told where a block's rows are among all that were `kept`, and which those are.
    """
    start = first = 0

    def by_block(block: Block) -> Sequence[np.ndarray]:
        nonlocal start, first
        own = kept[start : start + len(block.chunk)]
        rows = slice(first, first + int(own.sum()))
        start += len(block.chunk)
        first = rows.stop
        return compute(rows, own)

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* sums up the rows above")  # reading has said so
        write_extended([CopiedTable(reader, by_block) for reader in readers], path, added)


def _copied(table: Table, writer: Writer, path: Path, keep_partition: bool) -> list[int]:
    columns = [i for i in range(len(table.names)) if keep_partition or i not in table.partition]
    readable = [index for index in columns if not table.obstacle(index)]
    chunk = next(table.chunks(readable), None)
    held = [index for index in readable if not chunk or writer.holds(chunk.columns[index].type)]
    for why, left in (
        ("cannot be read", set(columns) - set(readable)),
        (f"cannot be held by a {path.suffix} file", set(readable) - set(held)),
    ):
        if left:
            listed = ", ".join(table.names[index] for index in sorted(left))
            message = f"{table.path}: these columns {why}, and are left out: {listed}"
            warnings.warn(message, FileWarning, stacklevel=1)
    return held


def _name(table: Table, index: int, path: Path) -> str:
    """An index column is named as pandas would, so that it is known for one when read again."""
    if index not in table.ignored or table.header[index]:
        return table.names[index]
    return (
        f"Unnamed: {index}" if path.suffix.lower() in (".parquet", ".root", ".h5", ".hdf5") else ""
    )
