"""npy, npz and HDF5: files of arrays that share their first axis."""

import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa
from numpy.lib import format as npy

from lrbench.core import names
from lrbench.errors import InputError, require
from lrbench.tables.table import Chunk, Table, chunk_rows


@dataclass(frozen=True)
class Stream:
    """An array that is read a block of rows at a time."""

    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Callable[[int], Iterator[np.ndarray]]


def open_npy(path: Path, part: str) -> Table:
    return _table(path, {"": _npy_stream(path, lambda: path.open("rb"))}, part)


def open_npz(path: Path, part: str) -> Table:
    archive = zipfile.ZipFile(path)
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError(f"{path} is a spreadsheet or a zip archive; save the table as CSV")
    streams = {name[:-4]: _npy_stream(path, partial(archive.open, name)) for name in members}
    return _table(path, streams, part)


def open_hdf5(path: Path, part: str) -> Table:
    h5py = require("h5py", extra="hdf5")
    file, streams = h5py.File(path, "r"), {}

    def visit(name: str, item: Any) -> None:
        if "pandas_type" in item.attrs:
            raise InputError(f"{path} is in pandas' own HDF5 layout; save it with to_parquet")
        if isinstance(item, h5py.Dataset):
            streams[name] = Stream(item.shape or (), item.dtype, partial(_slices, item))

    file.visititems(visit)
    return _table(path, streams, part)


def _slices(array: Any, size: int) -> Iterator[np.ndarray]:
    return (array[start : start + size] for start in range(0, len(array), size))


def _npy_stream(path: Path, opener: Callable[[], IO[bytes]]) -> Stream:
    """Read in order and not mapped, since mapped pages would count as memory in use."""
    with opener() as file:
        read = (
            npy.read_array_header_1_0
            if npy.read_magic(file) == (1, 0)
            else npy.read_array_header_2_0
        )
        (shape, by_column, dtype), offset = read(file), file.tell()
    if dtype.hasobject:
        raise InputError(f"{path} holds pickled objects, which are not opened; save plain arrays")

    def blocks(size: int) -> Iterator[np.ndarray]:
        with opener() as file:
            if by_column:
                yield from _slices(npy.read_array(file), size)
                return
            file.seek(offset)
            for start in range(0, shape[0], size):
                block = np.empty((min(size, shape[0] - start), *shape[1:]), dtype)
                yield np.frombuffer(file.read(block.nbytes), dtype).reshape(block.shape)

    return Stream(shape, dtype, blocks)


def _table(path: Path, streams: dict[str, Stream], part: str) -> Table:
    chosen = {
        key: own for key, own in streams.items() if not part or f"{key}/".startswith(f"{part}/")
    }
    if part and not chosen:
        raise InputError(f"{path}: {names.unknown('array', part, streams)}")
    chosen = {key: own for key, own in chosen.items() if own.shape}
    shapes = [own.shape for own in chosen.values()]
    if len({shape[0] for shape in shapes}) != 1 or max(map(len, shapes)) > 2:
        listed = ", ".join(f"{key} {own.shape}".strip() for key, own in chosen.items())
        raise InputError(
            f"{path} must hold 1-D or 2-D arrays of one length, but holds {listed or 'none'}; "
            f"pick an array or a group as {path}:NAME"
        )
    # A lone matrix, or a lone array of any kind, has columns without names.
    matrices, header = sum(len(shape) == 2 for shape in shapes), list[str]()
    for key, own in chosen.items():
        name = key.rpartition("/")[2]
        if own.dtype.names:
            header += own.dtype.names
        elif len(own.shape) == 2:
            header += ["" if matrices == 1 else f"{name}_{i + 1}" for i in range(own.shape[1])]
        else:
            header.append("" if name == "arr_0" and len(chosen) == 1 else name)

    def chunks() -> Iterator[Chunk]:
        size = chunk_rows(len(header))
        for number, blocks in enumerate(
            zip(*(own.blocks(size) for own in chosen.values()), strict=True)
        ):
            yield Chunk([column for block in blocks for column in _columns(block)], number * size)

    return Table(path, header, chunks)


def _columns(block: np.ndarray) -> list[pa.Array]:
    columns = [block[name] for name in block.dtype.names or ()] or list(
        block.reshape(len(block), -1).T
    )
    return [to_arrow(column) for column in columns]


def to_arrow(column: np.ndarray) -> pa.Array:
    if column.dtype.kind in "SO":
        return pa.array(
            [own.decode(errors="replace") if isinstance(own, bytes) else str(own) for own in column]
        )
    return pa.array(column.astype(column.dtype.newbyteorder("=")))
