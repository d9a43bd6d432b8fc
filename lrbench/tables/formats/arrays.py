"""What npy, npz and HDF5 share: named arrays with a common first axis, seen as columns."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from lrbench._utils import names
from lrbench.errors import FileWarning, InputError
from lrbench.tables.table import Chunk, Table, check_width, chunk_rows


@dataclass(frozen=True)
class Stream:
    """An array that is read a block of rows at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Callable[[int], Iterator[np.ndarray]]


@dataclass(frozen=True)
class ArrayColumn:
    """`selector` is a field's name, a place in a matrix's rows, or None for the whole array."""

    key: str
    selector: str | int | None
    short_name: str
    is_list: bool = False

    @property
    def full_name(self) -> str:
        if isinstance(self.selector, int):
            return f"{self.key}_{self.selector + 1}"
        return "/".join(filter(None, [self.key, self.selector]))

    def aliases(self) -> list[str]:
        stems = [self.key, self.key.replace("/", "."), self.key.rpartition("/")[2]]
        if isinstance(self.selector, int):
            return [f"{stem}[{self.selector}]" for stem in stems]
        if self.selector:
            return [f"{stem}{mark}{self.selector}" for stem in stems for mark in "/."]
        return stems[:2]

    def pick(self, block: np.ndarray) -> pa.Array:
        if isinstance(self.selector, int):
            return to_arrow(block[:, self.selector])
        return to_arrow(block[self.selector] if self.selector else block)


def array_table(path: Path, found: dict[str, Stream | str], part: str) -> Table:
    """In place of an array that cannot be read, `found` has the reason."""
    inside = {
        key: item for key, item in found.items() if f"{key}/".startswith(f"{part}/") or not part
    }
    if part and not inside:
        raise InputError(f"{path}: {names.unknown('array', part, found)}")
    streams = {key: item for key, item in inside.items() if isinstance(item, Stream) and item.shape}
    refused = {key: item for key, item in inside.items() if isinstance(item, str)}
    for key, why in refused.items():
        if not streams:
            raise InputError(f"{path} {why}")
        warnings.warn(f"{path}: {key!r} {why}, and is left out", FileWarning, stacklevel=1)
    lengths = {stream.shape[0] for stream in streams.values()}
    if len(lengths) != 1:
        listed = ", ".join(f"{key} {stream.shape}".strip() for key, stream in streams.items())
        raise InputError(
            f"{path} must hold arrays of one length, but holds {listed or 'none'}; "
            f"pick an array or a group as {path}:NAME"
        )
    (rows,) = lengths
    columns = _columns(path, streams)

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        keys = {columns[index].key for index in wanted}
        size = chunk_rows(sum(_width(streams[key]) for key in keys))
        blocks = {key: streams[key].blocks(size) for key in keys}
        for start in range(0, rows, size):
            block = {key: next(blocks[key]) for key in keys}
            cells = {index: columns[index].pick(block[columns[index].key]) for index in wanted}
            yield Chunk(cells, start, min(size, rows - start))

    counts = Counter(column.short_name for column in columns)
    header = [
        column.full_name
        if column.short_name and counts[column.short_name] > 1
        else column.short_name
        for column in columns
    ]
    aliases = [(alias, i) for i, column in enumerate(columns) for alias in set(column.aliases())]
    counts = Counter(alias for alias, _ in aliases)
    lists = frozenset(index for index, column in enumerate(columns) if column.is_list)
    unique = {alias: index for alias, index in aliases if counts[alias] == 1}
    return Table(path, header, read, lists, rows=rows, aliases=unique)


def _width(stream: Stream) -> int:
    return int(np.prod(stream.shape[1:])) * len(stream.dtype.names or "1")


def _columns(path: Path, streams: dict[str, Stream]) -> list[ArrayColumn]:
    """A lone matrix, or a lone array of any kind, has columns without names."""
    matrices = [
        k for k, stream in streams.items() if len(stream.shape) == 2 and not stream.dtype.names
    ]
    columns = []
    for key, stream in streams.items():
        name = key.rpartition("/")[2]
        dtype = stream.dtype
        if dtype.names:
            is_deep = len(stream.shape) > 1
            columns += [ArrayColumn(key, f, f, is_deep or _is_list(dtype[f])) for f in dtype.names]
        elif key in matrices:
            check_width(path, stream.shape[1])
            columns += [
                ArrayColumn(key, i, f"{name}_{i + 1}" if len(matrices) > 1 else "")
                for i in range(stream.shape[1])
            ]
        else:
            name = "" if name == "arr_0" and len(streams) == 1 else name
            columns.append(ArrayColumn(key, None, name, len(stream.shape) > 1 or _is_list(dtype)))
    return columns


def _is_list(dtype: np.dtype) -> bool:
    """h5py marks rows of varying length in the type's metadata."""
    element = dtype.metadata and dtype.metadata.get("vlen")
    return bool(dtype.shape or dtype.names) or isinstance(element, np.dtype)


def slices(array: Sequence | np.ndarray, size: int) -> Iterator[np.ndarray]:
    return (np.asarray(array[start : start + size]) for start in range(0, len(array), size))


def to_arrow(column: np.ndarray) -> pa.Array:
    if column.ndim > 1:
        values = to_arrow(column.reshape(-1, *column.shape[2:]))
        return pa.FixedSizeListArray.from_arrays(values, column.shape[1])
    fields = column.dtype.names
    if fields:
        return pa.StructArray.from_arrays([to_arrow(column[name]) for name in fields], fields)
    if column.dtype.kind == "O" and isinstance(column[0], np.ndarray):
        offsets = np.cumsum([0, *map(len, column)])
        return pa.LargeListArray.from_arrays(offsets, to_arrow(np.concatenate(list(column))))
    if column.dtype.kind in "SO":
        return pa.array(
            [
                cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
                for cell in column
            ]
        )
    if column.dtype.kind == "f" and column.itemsize > 8:  # Arrow has no long doubles
        return pa.array(column.astype(float))
    return pa.array(column.astype(column.dtype.newbyteorder("=")))
