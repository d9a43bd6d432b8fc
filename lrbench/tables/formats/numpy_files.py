"""npy and npz."""

import ast
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from lrbench.errors import InputError
from lrbench.tables.formats.arrays import Stream, array_table, slices
from lrbench.tables.table import Table

MAX_HEADER = 2**20


def open_npy(path: Path, part: str) -> Table:
    return array_table(path, {"": _stream(lambda: path.open("rb"))}, part)


def open_npz(path: Path, part: str) -> Table:
    archive = zipfile.ZipFile(path)
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError(f"{path} is a zip archive without arrays; unpack it")
    return array_table(path, {m[:-4]: _stream(partial(archive.open, m)) for m in members}, part)


def _stream(opener: Callable[[], IO[bytes]]) -> Stream | str:
    """Read in order and not mapped, since mapped pages would count as memory in use."""
    with opener() as file:
        # NumPy has no public reader for the header of version 3, which differs in being UTF-8.
        version = npy.read_magic(file)[0]
        length = int.from_bytes(file.read(2 if version == 1 else 4), "little")
        text = file.read(min(length, MAX_HEADER)).decode("utf-8" if version > 2 else "latin-1")
        header, offset = ast.literal_eval(text), file.tell()
    shape, dtype = header["shape"], npy.descr_to_dtype(header["descr"])
    if dtype.hasobject:
        return "holds pickled objects, which are not opened"

    def blocks(size: int) -> Iterator[np.ndarray]:
        with opener() as file:
            if header["fortran_order"]:
                yield from slices(npy.read_array(file), size)
                return
            file.seek(offset)
            for start in range(0, shape[0], size):
                block = np.empty((min(size, shape[0] - start), *shape[1:]), dtype)
                yield np.frombuffer(file.read(block.nbytes), dtype).reshape(block.shape)

    return Stream(shape, dtype, blocks)
