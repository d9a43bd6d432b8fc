"""ROOT's trees and RNTuples, through uproot."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa

from lrbench._utils import names
from lrbench.errors import InputError, require
from lrbench.tables.table import Chunk, Table, chunk_rows

CHUNKS_A_READ = 16  # each read unpacks whole baskets, which may be far longer than a chunk


@dataclass(frozen=True)
class Branch:
    """A branch, or one `leaf` of a leaf list. It `is_flat` if it has one value an entry."""

    name: str
    branch: Any
    is_flat: bool
    leaf: str | None = None

    def read(self, start: int, stop: int) -> pa.Array:
        import awkward

        values = self.branch.array(entry_start=start, entry_stop=stop)
        values = awkward.copy(values[self.leaf] if self.leaf else values)  # lets the baskets go
        return awkward.to_arrow(values, list_to32=True, string_to32=True, extensionarray=False)


def open_root(path: Path, part: str) -> Table:
    uproot = require("uproot", extra="root")
    file = uproot.open(path, array_cache=None)
    trees = file.keys(cycle=False, filter_classname=["TTree", "TNtuple*", "*RNTuple"])
    if part and part not in trees:
        raise InputError(f"{path}: {names.unknown('tree', part, trees)}")
    if not part and len(trees) != 1:
        raise InputError(f"{path} holds {', '.join(trees) or 'no tree'}; pick one as {path}:TREE")
    title = part or trees[0]
    tree = file[title]
    columns = list(_branches(tree) if isinstance(tree, uproot.TTree) else _fields(tree))
    rows = tree.num_entries

    def read(wanted: Sequence[int]) -> Iterator[Chunk]:
        size = chunk_rows(sum(1 if columns[index].is_flat else 8 for index in wanted))
        for first in range(0, rows, CHUNKS_A_READ * size):
            last = min(rows, first + CHUNKS_A_READ * size)
            arrays = {index: columns[index].read(first, last) for index in wanted}
            for start in range(first, last, size):
                cells = {index: array.slice(start - first, size) for index, array in arrays.items()}
                yield Chunk(cells, start, min(size, last - start))

    @cache
    def obstacle(index: int) -> str | None:
        filled = columns[index].branch.num_entries
        if filled < rows:
            return f"it has {filled:,} entries, and its tree has {rows:,}"
        try:
            if not columns[index].is_flat:
                columns[index].read(0, 1)
        except Exception as error:  # uproot has many ways of not knowing a class
            return f"uproot cannot turn it into an array ({type(error).__name__})"
        return None

    leaves = [column.leaf or column.name.rpartition(".")[2] for column in columns]
    return Table(
        path,
        [column.name for column in columns],
        read,
        frozenset(i for i, column in enumerate(columns) if not column.is_flat or obstacle(i)),
        rows=rows,
        aliases={column.name.replace(".", "/"): index for index, column in enumerate(columns)}
        | {leaf: index for index, leaf in enumerate(leaves) if leaves.count(leaf) == 1},
        obstacle=obstacle,
        title=title,
        is_rntuple=not isinstance(tree, uproot.TTree),
    )


def _branches(tree: Any) -> Iterator[Branch]:
    import uproot

    found = {key: branch for key, branch in tree.iteritems(recursive=True) if not branch.branches}
    given = [branch.name for branch in found.values()]
    for key, branch in found.items():
        name = branch.name if given.count(branch.name) == 1 else key
        kind = branch.interpretation
        dtype = (
            kind.to_dtype if isinstance(kind, uproot.interpretation.numerical.Numerical) else None
        )
        if dtype is not None and dtype.names:
            for leaf in dtype.names:
                yield Branch(f"{name}.{leaf}", branch, not dtype[leaf].shape, leaf)
        else:
            is_flat = isinstance(kind, uproot.AsStrings) or (dtype is not None and not dtype.shape)
            yield Branch(name, branch, is_flat and not (dtype is not None and dtype.base.names))


def _fields(ntuple: Any) -> Iterator[Branch]:
    for name in ntuple.keys(recursive=False):
        try:
            first = ntuple[name].array(entry_stop=1)
        except Exception:  # as in `obstacle`, which will give the reason
            yield Branch(name, ntuple[name], False)
        else:
            yield Branch(name, ntuple[name], first.ndim == 1 and not first.fields)
