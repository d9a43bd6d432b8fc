"""From the files of one sample to its rows."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import union_categoricals

from lrbench._utils.names import counted
from lrbench.errors import FileWarning, InputError
from lrbench.tables.expressions import Node
from lrbench.tables.preprocessing.frames import SECONDS_A_DAY
from lrbench.tables.preprocessing.levels import distinct_levels, spelling
from lrbench.tables.preprocessing.limits import check_size
from lrbench.tables.reader import Block, Reader, Reading
from lrbench.tables.scope import Scope
from lrbench.tables.selection import Selection, choose_reading, spelt_features
from lrbench.tables.table import Table

# It may drop some of a block's rows, and marks for any of the `numbers` those that need it.
Screen = Callable[[Block], Mapping[str, np.ndarray]]


@dataclass(frozen=True)
class Sample:
    """The rows of one sample that are marked in `kept`: features, further `numbers`, and groups.

    The features are as `written`. In those that `have_codes`, one file has two texts such as 1 and
    01, and so means them as two levels.
    """

    written: pd.DataFrame
    have_codes: set[str]
    numbers: dict[str, np.ndarray]
    optional: dict[str, pd.Series]
    groups: list[np.ndarray]
    reading: Reading
    readers: Sequence[Reader]
    kept: np.ndarray

    @cached_property
    def X(self) -> pd.DataFrame:
        return _respelt(self.written, self.have_codes)

    @property
    def group_labels(self) -> pd.DataFrame:
        return pd.DataFrame(dict(enumerate(self.groups)))


@dataclass(frozen=True)
class _Piece:
    """The rows that one block keeps."""

    X: pd.DataFrame
    numbers: dict[str, np.ndarray]
    optional: dict[str, pd.Series]
    groups: list[np.ndarray]
    kept: np.ndarray


def read_sample(
    tables: Sequence[Table],
    selection: Selection,
    reading: Reading | None = None,
    numbers: Sequence[str] = (),
    allow_empty: bool = False,
    optional: Mapping[str, bool] = {},
    screen: Screen = lambda block: {},
) -> Sample:
    """With the features of another sample's `reading`, if given. `numbers` are expressions.

    So are the keys of `optional`, which may be missing in a row, and are levels where it is true.
    """
    scopes = [Scope(table, selection.definitions) for table in tables]
    reading = reading or choose_reading(scopes[0], selection)
    readers = [
        Reader(scope, reading, spelt_features(scope, reading, selection), selection.drop_bad_rows)
        for scope in scopes
    ]
    pieces: list[_Piece] = []
    have_codes: set[str] = set()
    rows = 0
    for reader in readers:
        first = len(pieces)
        for piece in _pieces(reader, selection, numbers, optional, screen):
            pieces.append(piece)
            rows += len(piece.X)
            check_size(reader.table.path, rows, len(reading.features))
        have_codes |= {name for name in reading.categories if _has_codes(pieces[first:], name)}
    _note_bad_rows(readers)
    if not rows and not allow_empty:
        raise no_rows(readers[0])
    return Sample(
        written=_with_dates(_joined([piece.X for piece in pieces]), reading),
        have_codes=have_codes,
        numbers={text: np.concatenate([own.numbers[text] for own in pieces]) for text in numbers},
        optional={text: joined_column([own.optional[text] for own in pieces]) for text in optional},
        groups=[np.concatenate(parts) for parts in zip(*(p.groups for p in pieces), strict=True)],
        reading=reading,
        readers=readers,
        kept=np.concatenate([piece.kept for piece in pieces]),
    )


def joined_features(samples: Sequence[Sample]) -> pd.DataFrame:
    """Those of each sample in turn."""
    have_codes = set[str]().union(*(sample.have_codes for sample in samples))
    return _respelt(_joined([sample.written for sample in samples]), have_codes)


def joined_column(parts: Sequence[pd.Series]) -> pd.Series:
    if not isinstance(parts[-1].dtype, pd.CategoricalDtype):
        return pd.concat(parts, ignore_index=True)
    parts = [part.cat.set_categories(part.cat.categories.astype(object)) for part in parts]
    return pd.Series(union_categoricals(parts))


def no_rows(reader: Reader) -> InputError:
    if reader.bad_rows:
        return InputError(f"{reader.table.path} has no rows left")
    passing = " that pass the cut" if reader.cut and reader.rows else ""
    return InputError(f"{reader.table.path} has no rows{passing}")


def _pieces(
    reader: Reader,
    selection: Selection,
    numbers: Sequence[str],
    optional: Mapping[str, bool],
    screen: Screen,
) -> Iterator[_Piece]:
    texts = [*numbers, *optional, *selection.groups, *filter(None, [selection.label])]
    nodes = {text: reader.scope.bind(text) for text in texts}
    for block in reader.blocks(list(nodes.values())):
        needed = screen(block)
        X = block.features()
        values = {text: block.finite(nodes[text], needed.get(text, True)) for text in numbers}
        groups = [_identifiers(block, nodes[text]) for text in selection.groups]
        others = {
            text: block.values.levels(nodes[text]) if is_text else block.number_or_gap(nodes[text])
            for text, is_text in optional.items()
        }
        kept = block.kept
        yield _Piece(
            X=X[kept],
            numbers={text: own[kept] for text, own in values.items()},
            optional={text: pd.Series(own[kept]) for text, own in others.items()},
            groups=[own[kept] for own in groups],
            kept=kept,
        )


def _identifiers(block: Block, node: Node) -> np.ndarray:
    """Text, as whole numbers beyond 2^53 are not exact in floats."""
    cells = block.values.cells(node)
    if pa.types.is_integer(cells.type) and not (
        cells.null_count or block.reader.scope.labelling(node)
    ):
        return cells.cast(pa.string()).to_numpy(zero_copy_only=False)
    levels = block.values.levels(node)
    block.reject(pd.isna(levels), node, "is no group")
    return np.asarray(levels, object)


def _note_bad_rows(readers: Sequence[Reader]) -> None:
    for reader in readers:
        if reader.bad_rows:
            dropped = f"{counted(reader.bad_rows, 'bad row')} of {reader.rows:,}"
            warnings.warn(f"{reader.table.path}: dropped {dropped}", FileWarning, stacklevel=1)


def _joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    columns = {name: joined_column([frame[name] for frame in frames]) for name in frames[0]}
    return pd.DataFrame(columns, index=range(sum(map(len, frames))), copy=False)


def _with_dates(X: pd.DataFrame, reading: Reading) -> pd.DataFrame:
    for name in set(reading.dates) - set(reading.categories):
        X[name] = np.round(X[name].to_numpy() * SECONDS_A_DAY * 1e6).astype("datetime64[us]")
    return X


def _has_codes(pieces: Sequence[_Piece], name: str) -> bool:
    texts = {text for piece in pieces for text in piece.X[name].dropna().unique()}
    return len(distinct_levels(texts)) > len(set(map(spelling, texts)))


def _respelt(written: pd.DataFrame, have_codes: set[str]) -> pd.DataFrame:
    """One file's 1.0 is another's 1."""
    X = written.copy(deep=False)
    for name, column in written.select_dtypes("category").items():
        if name not in have_codes:
            spelt = pd.Categorical([*map(spelling, column.cat.categories), None])
            X[name] = spelt.take(np.where(column.isna(), len(spelt) - 1, column.cat.codes))
    return X
