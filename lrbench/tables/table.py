"""A user's file, whatever its format, as named columns that stream in chunks."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import pyarrow as pa

from lrbench._utils import names
from lrbench.errors import InputError
from lrbench.tables.preprocessing.levels import literal, spelling
from lrbench.tables.preprocessing.limits import MAX_COLUMNS

CHUNK_CELLS = 400_000
UNNAMED_INDEX = "__index_level_0__"  # as pandas calls it


class EmptyFileError(InputError):
    """A file has a header at most. Among several files it is passed over."""


@dataclass(frozen=True)
class Chunk:
    """Some columns of `size` rows, by index. `start` rows of the file come before them.

    `lines` are each row's line in a text file.
    """

    columns: Mapping[int, pa.Array]
    start: int
    size: int
    lines: Sequence[int] = ()

    def __len__(self) -> int:
        return self.size

    def pieces(self, most: int) -> Iterator["Chunk"]:
        """The same rows, in chunks of about equal size and of `most` rows at most."""
        count = max(1, -(-self.size // most))
        for low, high in pairwise(self.size * part // count for part in range(count + 1)):
            columns = {index: cells[low:high] for index, cells in self.columns.items()}
            yield Chunk(columns, self.start + low, high - low, self.lines[low:high])


@dataclass(frozen=True)
class Labelling:
    """How a column's cells stand to the `book` of labels and codes that a command's files share.

    `labels` has the book's label for a cell's text, and `codes` the code for one that is a label.
    """

    book: Mapping[str, str | None]
    labels: Mapping[str, str]
    codes: Mapping[str, str]

    def label_of(self, cell: object) -> str | None:
        return self.labels.get(literal(cell), self.labels.get(spelling(cell)))


@dataclass(frozen=True)
class Table:
    """To add a format, return one of these from a function in `FORMATS`.

    Attributes:
        header: the columns' names, with "" for none.
        read: yields the chunks of the columns at the given indices, and reads no others.
        ignored: columns that are no features by default, such as an index or lists.
        rows: their number, if that is known without reading them.
        aliases: further names of columns.
        obstacle: why a column cannot be read, if it cannot. It is asked only when need be.
        title: the path of the ROOT tree that the rows are in.
        is_rntuple: whether that is an RNTuple.
        index_names: the columns that are a DataFrame's index.
        pandas_types: what pandas noted of the columns' types, to be passed on.
        partition: the columns whose values come from the names of folders.
        is_untyped: whether every cell is text, as in a CSV file.
        may_end_in_totals: whether a last row that sums up the others is looked for.
        label_codes: for a column with value labels, the code that each label stands for.
        labelling: a column's, if it has value labels here or in another file.
        counts_rows: whether it has pandas' default index, which is not stored.
    """

    path: Path
    header: Sequence[str]
    read: Callable[[Sequence[int]], Iterator[Chunk]]
    ignored: frozenset[int] = frozenset()
    decimal: str = "."
    rows: int | None = None
    aliases: Mapping[str, int] = field(default_factory=dict)
    obstacle: Callable[[int], str | None] = lambda column: None
    title: str = "tree"
    index_names: Sequence[str] = ()
    pandas_types: Sequence[dict] = ()
    partition: frozenset[int] = frozenset()
    is_rntuple: bool = False
    is_untyped: bool = False
    may_end_in_totals: bool = True
    label_codes: Mapping[int, Mapping[str, str]] = field(default_factory=dict)
    labelling: Callable[[int], Labelling | None] = lambda column: None
    counts_rows: bool = False

    def __post_init__(self) -> None:
        if not self.header:
            raise InputError(f"{self.path} has no columns")
        check_width(self.path, len(self.header))
        for name, count in Counter(self.names).items():
            if count > 1:
                raise InputError(f"{self.path} has {count} columns called {name!r}")

    @cached_property
    def names(self) -> list[str]:
        """Unnamed columns are called by their position, from 1."""
        given = [tidy(name) for name in self.header]
        taken = set(given)
        return [
            name or (f"{position}" if f"{position}" not in taken else f"column {position}")
            for position, name in enumerate(given, 1)
        ]

    @cached_property
    def _places(self) -> tuple[dict[str, int], dict[str, int]]:
        """By name or alias, and by the lower-case names that only one column has."""
        exact = {name: index for index, name in enumerate(self.names)}
        counts = Counter(name.casefold() for name in exact)
        lowered = {
            name.casefold(): index for name, index in exact.items() if counts[name.casefold()] == 1
        }
        return {**self.aliases, **exact}, lowered

    @property
    def is_named(self) -> bool:
        return any(self.header)

    def features(self) -> list[str]:
        return [name for index, name in enumerate(self.names) if index not in self.ignored]

    def find(self, name: str) -> int | None:
        """By name or alias; failing that, regardless of case."""
        exact, lowered = self._places
        return exact.get(tidy(name), lowered.get(tidy(name).casefold()))

    def index(self, name: str) -> int:
        found = self.find(name)
        if found is None:
            raise InputError(f"{self.path}: {names.unknown('column', name, self.names)}")
        return found

    def chunks(self, columns: Iterable[int]) -> Iterator[Chunk]:
        wanted = sorted(set(columns))
        for column in wanted:
            why = self.obstacle(column)
            if why:
                raise InputError(
                    f"{self.path}: column {self.names[column]!r} cannot be read: {why}"
                )
        return self.read(wanted)


def check_width(path: Path, columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"{path} has {columns:,} columns, and the limit is {MAX_COLUMNS:,}; if each column is "
            "an event, transpose it"
        )


def tidy(name: str) -> str:
    return literal(name).lstrip("\ufeff")


def chunk_rows(columns: int) -> int:
    return max(200, CHUNK_CELLS // max(columns, 4))
