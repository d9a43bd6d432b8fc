"""HDF5, through h5py."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lrbench.errors import InputError, require
from lrbench.tables.formats.arrays import Stream, array_table, slices
from lrbench.tables.table import Table

SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_hdf5(path: Path, start: bytes) -> bool:
    """A user block of 512 bytes, or twice that, or twice that again, may come first."""
    with path.open("rb") as file:
        start = start[: len(SIGNATURE)]
        offset = 512
        while start and start != SIGNATURE:
            file.seek(offset)
            start = file.read(len(SIGNATURE))
            offset = 2 * offset
    return bool(start)


def open_hdf5(path: Path, part: str) -> Table:
    h5py = require("h5py", extra="hdf5")
    with suppress(ImportError):
        import hdf5plugin  # noqa: F401 (it registers Blosc, LZ4, Zstandard and other filters)

    def stream(dataset: Any) -> Stream:
        def blocks(size: int) -> Iterator[np.ndarray]:
            settings = dataset.id.get_create_plist()
            for code, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
                if not h5py.h5z.filter_avail(code):
                    raise InputError(
                        f"{path}: {dataset.name} is compressed with {name.decode() or code}, "
                        "which needs the package hdf5plugin"
                    )
            return slices(dataset, size)

        return Stream(dataset.shape or (), dataset.dtype, blocks)

    def walk(group: Any, prefix: str, above: tuple[Any, ...]) -> Iterator[tuple[str, Stream | str]]:
        """Under every name that links give, which h5py's own visitor leaves out."""
        if "pandas_type" in group.attrs:
            raise InputError(f"{path} is in pandas' own HDF5 layout; save it with to_parquet")
        for name in group:
            item = group.get(name)
            if item is None:
                yield prefix + name, "is a link to nothing"
            elif isinstance(item, h5py.Dataset):
                yield prefix + name, stream(item)
            elif isinstance(item, h5py.Group) and item not in (*above, group):
                yield from walk(item, f"{prefix}{name}/", (*above, group))

    return array_table(path, dict(sorted(walk(h5py.File(path, "r"), "", ()))), part.strip("/"))
