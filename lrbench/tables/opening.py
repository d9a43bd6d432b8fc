"""Opens a file, whose format its first bytes tell, and notices if it changes while it is read."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from lrbench.errors import InputError
from lrbench.tables.formats import (
    hdf5,
    json_lines,
    numpy_files,
    parquet,
    root,
    spreadsheet,
    statistical,
    text,
)
from lrbench.tables.formats.layout import TextOptions
from lrbench.tables.table import Chunk, Table

# Each format's test of a file's first bytes, and its opener. The first that applies is used.
FORMATS: list[tuple[Callable[[Path, bytes], object], Callable[[Path, str], Table]]] = [
    (lambda path, start: start.startswith(b"PAR1"), parquet.open_parquet),
    (lambda path, start: start.startswith(b"\x93NUMPY"), numpy_files.open_npy),
    (spreadsheet.is_spreadsheet, spreadsheet.open_spreadsheet),
    (lambda path, start: start.startswith(b"PK\x03\x04"), numpy_files.open_npz),
    (lambda path, start: start.startswith(b"root\x00"), root.open_root),
    (lambda path, start: start.startswith(b"ARROW1"), parquet.open_feather),
    (statistical.program_of, statistical.open_statistical),
    (hdf5.is_hdf5, hdf5.open_hdf5),
    (json_lines.is_json_lines, json_lines.open_json_lines),
]


@dataclass(frozen=True)
class Stamp:
    path: Path
    state: tuple[int, ...]

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        """A program can set the time of its write back, but not that of the inode's change."""
        found = path.stat()
        return cls(path, (found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns))

    def check(self) -> None:
        if not self.path.exists() or Stamp.of(self.path) != self:
            raise InputError(f"{self.path} changed while lrbench was at work; run it again")


def open_table(path: Path, part: str = "", options: TextOptions | None = None) -> Table:
    """`part` picks a tree, a group, an array or a sheet from a file that holds several."""
    stamp = Stamp.of(path)
    with path.open("rb") as stream:
        start = stream.read(32)
    with _naming(stamp):
        opener = next((opener for applies, opener in FORMATS if applies(path, start)), None)
        table = opener(path, part) if opener else text.open_text(path, options or TextOptions())

    def read(columns: Sequence[int]) -> Iterator[Chunk]:
        with _naming(stamp):
            for chunk in table.read(columns):
                stamp.check()
                yield chunk

    return replace(table, read=read)


@contextmanager
def _naming(stamp: Stamp) -> Iterator[None]:
    """Of a file that is read in this block. If it has changed, that is the cause of any error."""
    try:
        yield
    except Exception as error:  # each format's library has many types for a damaged file
        stamp.check()
        if isinstance(error, InputError | MemoryError | Warning):
            raise
        raise InputError(
            f"cannot read {stamp.path}, which may be damaged or cut short: {error}"
        ) from error
    stamp.check()
