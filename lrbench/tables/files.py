"""From what the user typed to a sample's files: one, a glob, a list or a folder."""

import glob
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from lrbench.errors import FileWarning, InputError
from lrbench.tables.formats.layout import TextOptions
from lrbench.tables.labels import share_labels
from lrbench.tables.opening import open_table
from lrbench.tables.table import UNNAMED_INDEX, Chunk, EmptyFileError, Table

TABLE_NAME = re.compile(
    r".*\.(csv|tsv|dat|data|parquet|parq|pq|feather|arrow|jsonl|ndjson|npy|npz|root|h5|hdf5?"
    r"|xls[xmb]?|ods|dta|z?sav|sas7bdat|xpt)(\.(gz|bz2|xz|zst))?",
    re.I,
)
NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def open_sample(text: str, options: TextOptions | None = None) -> list[Table]:
    """The files' tables, in natural order. `FILES:PART` picks a tree, group, array or sheet."""
    if re.match(r"[a-z][a-z0-9+]+://", text) and not Path(text).exists():
        raise InputError(f"{text} is an address, and lrbench reads local files; copy it here first")
    found = _locate(text) or [
        item for piece in text.split(",") for item in _required(piece.strip())
    ]
    seen: dict[tuple[Path, str], Path] = {}
    for path, part, _ in found:
        if (path.resolve(), part) in seen:
            raise InputError(f"{text} names {path} twice")
        seen[path.resolve(), part] = path
    tables = []
    empty = []
    for path, part, keys in found:
        try:
            table = open_table(path, part, options)
        except EmptyFileError:
            table = None
        if table is None or table.rows == 0:
            empty.append(str(path))
        else:
            tables.append(_with_keys(table, keys))
    if not tables:
        raise EmptyFileError(f"{text} has no rows")
    if empty:
        warnings.warn(
            f"left out, as they have no rows: {', '.join(empty)}", FileWarning, stacklevel=1
        )
    return share_labels([alike(tables)])[0]


def alike(tables: Sequence[Table]) -> list[Table]:
    """The tables of one sample, which must have the same columns."""
    for name in dict.fromkeys(name for table in tables for name in table.index_names):
        tables = [table if name in table.names else _with_index(table, name) for table in tables]
    first = tables[0]
    for table in tables[1:]:
        for having, lacking in ((first, table), (table, first)):
            missing = sorted(set(having.names) - set(lacking.names))
            if missing:
                raise InputError(
                    f"the files of one sample must have the same columns, but {lacking.path} lacks "
                    f"{', '.join(missing[:10])}, which {having.path} has"
                )
    return list(tables)


def _with_index(table: Table, name: str) -> Table:
    """With the index that other files have: pandas' default one, or else a blank one."""
    place = len(table.header)
    is_known = table.counts_rows and name == UNNAMED_INDEX

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        for chunk in table.read([index for index in wanted if index < place]):
            counted = pa.array(range(chunk.start, chunk.start + len(chunk)), pa.int64())
            cells = counted if is_known else pa.nulls(len(chunk), pa.int64())
            yield replace(chunk, columns={**chunk.columns, place: cells})

    return replace(
        table,
        header=[*table.header, name],
        read=read,
        ignored=table.ignored | {place},
        obstacle=lambda index: table.obstacle(index) if index < place else None,
        index_names=[*table.index_names, name],
    )


Located = tuple[Path, str, dict[str, str]]  # a file, its part, and the keys in its folders' names


def _required(text: str) -> list[Located]:
    found = _locate(text)
    if found:
        return found
    if text and Path(text).exists():
        raise InputError(
            f"{text} holds no files" if Path(text).is_dir() else f"{text} is not a regular file"
        )
    raise InputError(
        f"no file matches {text}" if set(text) & set("*?[") else f"there is no file {text}"
    )


def _locate(text: str) -> list[Located]:
    """A name that exists is taken as it is, whatever commas, colons or stars it has."""
    name, _, part = text.rpartition(":")
    for pattern, chosen in ((text, ""), (name, part)):
        if not pattern:
            continue
        exists = glob.glob(glob.escape(pattern))  # noqa: PTH207 (unlike exists, takes any length)
        if not exists and "," in text:
            continue
        matches = exists or glob.glob(pattern, recursive=True)  # noqa: PTH207 (it may be absolute)
        paths = dict.fromkeys(file for match in matches for file in _files(Path(match)))
        if paths:
            root = Path(re.split(r"[^/]*[*?[]", pattern)[0]) if not exists else Path(pattern)
            return [(path, chosen, _keys(path, root)) for path in sorted(paths, key=_natural)]
    return []


def _files(path: Path) -> Iterator[Path]:
    if path.is_file():
        yield path
        return
    visible = [
        file
        for file in path.rglob("*")
        if file.is_file()
        and not any(part.startswith((".", "_", "~$")) for part in file.relative_to(path).parts)
    ]
    tables = [file for file in visible if TABLE_NAME.fullmatch(file.name)] or visible
    others = sorted(file.name for file in set(visible) - set(tables))
    if others:
        message = f"{path}: {', '.join(others[:5])} left out, as not named like a table"
        warnings.warn(message, FileWarning, stacklevel=1)
    yield from tables


def _natural(path: Path) -> list[str | int]:
    """part2 comes before part10."""
    pieces = re.split(r"([0-9]+)", path.as_posix())
    return [int(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def _keys(path: Path, root: Path) -> dict[str, str]:
    """A partitioned dataset keeps some columns in folders called `name=value`."""
    pairs = (part.partition("=") for part in path.parent.parts[len(root.parts) :])
    return {unquote(name): unquote(value) for name, equals, value in pairs if name and equals}


def _with_keys(table: Table, keys: dict[str, str]) -> Table:
    stored = len(table.header)
    keys = {name: value for name, value in keys.items() if table.find(name) is None}
    values = [
        pa.scalar(None if value == NO_VALUE else value, pa.string()) for value in keys.values()
    ]

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        for chunk in table.read([index for index in wanted if index < stored]):
            added = {i: pa.repeat(value, len(chunk)) for i, value in enumerate(values, stored)}
            yield replace(chunk, columns={**chunk.columns, **added})

    return replace(
        table,
        header=[*table.header, *keys],
        read=read,
        obstacle=lambda index: table.obstacle(index) if index < stored else None,
        partition=frozenset(range(stored, stored + len(keys))),
    )
