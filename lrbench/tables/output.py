"""Copies tables, a chunk at a time, with further columns."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lrbench._utils import storage
from lrbench.errors import FileWarning, InputError
from lrbench.tables.expressions import Node
from lrbench.tables.formats.writers import WRITERS, Writer, writer_for
from lrbench.tables.numbers import is_text, standard, to_floats
from lrbench.tables.reader import Block, Reader
from lrbench.tables.table import Chunk, Table

ADDED_CELLS = 4_000_000  # at a time, since there may be a thousand replicas


@dataclass(frozen=True)
class Source:
    """A table to copy. `compute` gives a block's added columns, and may ask it for `others`."""

    reader: Reader
    compute: Callable[[Block], Sequence[np.ndarray]]
    others: Sequence[Node] = ()


def check_output(path: Path, inputs: Sequence[Path]) -> None:
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    if path.exists() and any(given.exists() and path.samefile(given) for given in inputs):
        raise InputError(f"{path} is one of the inputs; write to another file")


def check_extension(table: Table, path: Path, added: Sequence[str]) -> None:
    """Refuse now what `write_extended` could not write."""
    writer_for(path)
    if clashes := [name for name in added if name in table.names]:
        raise InputError(f"{table.path} already has a column {clashes[0]!r}; set --prefix")


def outputs_in(folder: Path, tables: Sequence[Table]) -> list[Path]:
    """One for each table, under its name and in its format if that is written, or else Parquet."""
    paths = [Path(os.path.abspath(table.path)) for table in tables]  # noqa: PTH100 (keeps links)
    common, outputs = os.path.commonpath([path.parent for path in paths]), []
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
    sources: Sequence[Source],
    path: Path,
    added: Sequence[str],
    only_new: bool = False,
    keep_partition: bool = True,
) -> int:
    """Every row in its order, and the number of them. NaN in an added column is left blank."""
    writer, first = writer_for(path), sources[0].reader.table
    copied = [] if only_new else _copied(first, writer, path, keep_partition)
    names = [*(_name(first, index, path) for index in copied), *added]
    to_parquet = path.suffix.lower() == ".parquet"

    def passed_on(reader: Reader, chunk: Chunk) -> list[pa.Array]:
        table, numeric = reader.table, set(reader.numeric_columns) if to_parquet else set()
        return [_passed_on(chunk.columns[i], table.decimal, i in numeric) for i in places(table)]

    def places(table: Table) -> list[int]:
        return [table.index(first.names[index]) for index in copied]

    def types_in(reader: Reader) -> list[pa.DataType]:
        chunk = next(reader.table.chunks(places(reader.table)))
        return [_type(cells, writer) for cells in passed_on(reader, chunk)]

    by_file = [] if writer.is_text else [types_in(source.reader) for source in sources]
    types = [_common_type(kinds) for kinds in zip(*by_file, strict=True)]

    def batches() -> Iterator[pa.RecordBatch]:
        for source in sources:
            table, most_rows = source.reader.table, ADDED_CELLS // len(added)
            for block in source.reader.blocks(source.others, places(table), most_rows):
                old = passed_on(source.reader, block.chunk)
                if types:
                    fields = map(pa.field, names, types)
                    old = [_cast(*pair, table, writer) for pair in zip(old, fields, strict=True)]
                new = [pa.array(values, from_pandas=True) for values in source.compute(block)]
                yield pa.record_batch([*old, *new], names)

    rest = batches()
    batch = next(rest)
    with storage.atomic(path) as temporary:
        writer.write(temporary, first, batch.schema, chain([batch], rest))
    return sum(source.reader.rows for source in sources)


def _common_type(kinds: Sequence[pa.DataType]) -> pa.DataType:
    """One that loses nothing of any file's column: at worst, text."""
    try:
        schemas = [pa.schema({"column": kind}) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        return pa.string()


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


def _passed_on(cells: pa.Array, decimal: str, as_numbers: bool) -> pa.Array:
    if not is_text(cells):
        return cells
    if as_numbers:
        return pa.array(to_floats(cells, decimal)[0])
    if decimal != "." and not to_floats(cells, decimal)[1].any():  # a file cannot mix decimal marks
        spelt = [(set(c) & {*".,"} and standard(c, decimal)) or c for c in cells.to_pylist()]
        return pa.array(spelt, pa.string())
    return cells


def _type(cells: pa.Array, writer: Writer) -> pa.DataType:
    """Codes such as 007 stay text, and so do whole numbers that a float would round."""
    if pa.types.is_dictionary(cells.type):
        return pa.dictionary(pa.int32(), cells.type.value_type, cells.type.ordered)
    if writer.is_typed and is_text(cells) and not to_floats(cells)[1].any():
        is_code = pc.any(pc.match_substring_regex(cells, r"^\s*(0\d|-?\d{16,}\s*$)")).as_py()
        return cells.type if is_code else pa.float64()
    return pa.float64() if writer.is_typed and _has_gaps_among_integers(cells) else cells.type


def _has_gaps_among_integers(cells: pa.Array) -> bool:
    return bool(cells.null_count) and (pa.types.is_integer(cells.type) or cells.type == pa.bool_())


def _cast(cells: pa.Array, field: pa.Field, table: Table, writer: Writer) -> pa.Array:
    """Later rows and files must fit the type that the first rows gave a column."""
    try:
        if is_text(cells) and field.type == pa.float64():
            numbers, stray = to_floats(cells)
            if not stray.any():
                return pa.array(numbers)
        cast = cells.cast(field.type)
        if writer.is_typed and _has_gaps_among_integers(cast):
            raise pa.ArrowInvalid("some are missing")
        return cast
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"{table.path}: column {field.name!r} began as {field.type}, which later rows are not "
            f"({error}); write a .csv file, or use --only-new"
        ) from error
