"""npy and npz, through `np.load`."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from lrbench.errors import InputError
from lrbench.tables.formats.arrays import Stream, array_table, slices
from lrbench.tables.table import Table

MAX_HEADER = 2**20


def open_npy(path: Path, part: str) -> Table:
    mapped = partial(np.load, path, mmap_mode="r", max_header_size=MAX_HEADER)

    def blocks(size: int) -> Iterator[np.ndarray]:
        # Each is mapped anew, since pages that stay mapped count as memory in use.
        for start in range(0, len(mapped()), size):
            yield np.array(mapped()[start : start + size])

    return array_table(path, {"": _stream(mapped, blocks)}, part)


def open_npz(path: Path, part: str) -> Table:
    """An array that is needed is read whole."""
    archive = np.load(path, max_header_size=MAX_HEADER)
    names = [name[:-4] for name in archive.zip.namelist() if name.endswith(".npy")]
    if not names:
        raise InputError(f"{path} is a zip archive without arrays; unpack it")

    def stream(name: str) -> Stream | str:
        return _stream(lambda: archive[name], lambda size: slices(archive[name], size))

    return array_table(path, {name: stream(name) for name in names}, part)


def _stream(
    load: Callable[[], np.ndarray], blocks: Callable[[int], Iterator[np.ndarray]]
) -> Stream | str:
    try:
        array = load()
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        return "holds pickled objects, which are not opened"
    return Stream(array.shape, array.dtype, blocks)
