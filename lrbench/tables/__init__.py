"""Users' files, in and out. A format is told from the first bytes, not from the name.

It knows nothing of ratios, and imports only `core`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from lrbench.errors import InputError
from lrbench.tables.arrays import open_hdf5, open_npy, open_npz
from lrbench.tables.columnar import open_parquet, open_root
from lrbench.tables.layout import TextOptions
from lrbench.tables.table import Chunk, Table
from lrbench.tables.text import open_text

FORMATS = {
    b"PAR1": open_parquet,
    b"\x93NUMPY": open_npy,
    b"PK\x03\x04": open_npz,
    b"root\x00": open_root,
    b"\x89HDF": open_hdf5,
}


def open_table(name: str | Path, options: TextOptions | None = None) -> Table:
    """`FILE:PART` picks a tree, a group or an array from a file that holds several."""
    path, part = Path(name), ""
    if not path.exists() and ":" in str(name):
        file, _, part = str(name).rpartition(":")
        path = Path(file)
    if not path.is_file():
        raise InputError(
            f"{name} is not a regular file" if path.exists() else f"there is no file {name}"
        )
    with path.open("rb") as stream:
        start = stream.read(8)
    opener = next((own for magic, own in FORMATS.items() if start.startswith(magic)), None)
    if opener is None:
        return open_text(path, options or TextOptions())
    with _naming(path):
        table = opener(path, part)

    def chunks() -> Iterator[Chunk]:
        with _naming(path):
            yield from table.chunks()

    return replace(table, chunks=chunks)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each format's library has many types for a damaged file
        raise InputError(
            f"cannot read {path}, which may be damaged or cut short: {error}"
        ) from error
