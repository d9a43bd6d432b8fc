"""A user's file, whatever its format, as named columns that stream in chunks."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from lrbench.core import names
from lrbench.errors import InputError
from lrbench.tables.numbers import to_floats

CHUNK_CELLS = 400_000


@dataclass(frozen=True)
class Chunk:
    """`start` rows come before it. `lines` are each row's line in a text file."""

    columns: Sequence[pa.Array]
    start: int
    lines: Sequence[int] = ()

    def __len__(self) -> int:
        return len(self.columns[0])


@dataclass(frozen=True)
class Table:
    """`header` has "" for a column without a name. `ignored` columns are no features by default."""

    path: Path
    header: Sequence[str]
    chunks: Callable[[], Iterator[Chunk]]
    ignored: frozenset[int] = frozenset()
    decimal: str = "."

    def __post_init__(self) -> None:
        if not self.header:
            raise InputError(f"{self.path} has no columns of single values")
        for name, count in Counter(self.names).items():
            if count > 1:
                raise InputError(f"{self.path} has {count} columns called {name!r}")

    @property
    def names(self) -> list[str]:
        """Unnamed columns are called by their position, from 1."""
        given = [tidy(name) for name in self.header]
        return [
            name or (f"{position}" if f"{position}" not in given else f"column {position}")
            for position, name in enumerate(given, 1)
        ]

    @property
    def is_named(self) -> bool:
        return any(self.header)

    def features(self) -> list[str]:
        return [name for index, name in enumerate(self.names) if index not in self.ignored]

    def find(self, name: str) -> int | None:
        """By name; failing that, regardless of case."""
        name, own = tidy(name), self.names
        similar = [index for index, other in enumerate(own) if other.lower() == name.lower()]
        return own.index(name) if name in own else similar[0] if len(similar) == 1 else None

    def index(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise InputError(f"{self.path}: {names.unknown('column', name, self.names)}")
        return found

    def numbers(self, chunk: Chunk, columns: Sequence[int], allow_bad: bool) -> np.ndarray:
        """(rows, columns) in float64. A value that is not finite is an error unless allowed."""
        X = np.stack([to_floats(chunk.columns[index], self.decimal) for index in columns], axis=1)
        if not allow_bad and not np.isfinite(X).all():
            row, column = np.argwhere(~np.isfinite(X))[0]
            raise self.bad_value(chunk, row, columns[column], "is not a finite number")
        return X

    def bad_value(self, chunk: Chunk, row: int, column: int, problem: str) -> InputError:
        line = f" (line {chunk.lines[row]})" if chunk.lines else ""
        value = chunk.columns[column][row].as_py()
        shown = "a missing value" if value in (None, "") else repr(value)[:40]
        return InputError(
            f"{self.path}, row {chunk.start + row + 1}{line}, column {self.names[column]!r}: "
            f"{shown} {problem}; see --drop-bad-rows and --columns"
        )


def tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().lstrip("\ufeff")


def chunk_rows(columns: int) -> int:
    return max(1000, CHUNK_CELLS // max(columns, 4))
