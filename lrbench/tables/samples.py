"""From the files of two samples, or of one with labels, to labelled rows."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import union_categoricals

from lrbench._utils.limits import check_size
from lrbench._utils.names import counted
from lrbench.errors import FileWarning, InputError
from lrbench.preprocessing.frames import SECONDS_A_DAY
from lrbench.preprocessing.levels import distinct_levels, spelling
from lrbench.preprocessing.prepare import Data
from lrbench.tables.expressions import Node
from lrbench.tables.reader import Block, Reader, Reading
from lrbench.tables.scope import Scope
from lrbench.tables.selection import (
    Selection,
    choose_reading,
    default_features,
    is_available,
    match_features,
    with_categories_of,
)
from lrbench.tables.table import Table

OTHER = -1  # a row's side, besides 1 for the numerator and 0 for the denominator
Sides = tuple[str | None, str | None]  # the numerator's expression, and the denominator's


@dataclass(frozen=True)
class Samples:
    """`readers` read the denominator's files, whose rows marked in `kept` are the last of `X`."""

    X: pd.DataFrame
    y: np.ndarray
    weight: np.ndarray | None
    groups: np.ndarray | None
    counts: np.ndarray | None
    reading: Reading
    readers: Sequence[Reader]
    kept: np.ndarray

    @property
    def data(self) -> Data:
        return Data(
            self.X, self.y, self.weight, self.groups, self.reading.keep_missing, self.counts
        )


@dataclass(frozen=True)
class Piece:
    """The rows that one block keeps."""

    X: pd.DataFrame
    y: np.ndarray
    weight: np.ndarray
    counts: np.ndarray
    groups: list[np.ndarray]
    kept: np.ndarray
    reader: Reader


def read_samples(sides: Sequence[Sequence[Table]], selection: Selection) -> Samples:
    """`sides` are the numerator's and the denominator's files, or one list that has both."""
    is_labelled = selection.label is not None and selection.numerator is not None
    labels_given = (selection.label, selection.numerator, selection.denominator) != (None,) * 3
    if len(sides) != (1 if is_labelled else 2) or (labels_given and not is_labelled):
        raise InputError("give two files, or one file with --label and --numerator")
    scopes = [[Scope(table, selection.definitions) for table in side] for side in sides]
    leader = next((side[0] for side in scopes if side[0].table.is_named), scopes[0][0])
    firsts = [side[0] for side in scopes]
    for name in selection.excluded:
        if not any(scope.knows(name) for scope in firsts):
            leader.table.index(name)  # raises, with a suggestion
    weights, counts = _weights(firsts, selection.weights), _weights(firsts, selection.counts)
    selection = replace(selection, weights=weights, counts=counts)
    reading = choose_reading(leader, selection)
    for first, *_ in scopes if selection.columns else ():
        reading = with_categories_of(first, reading)
    readers = [[_reader(scope, reading, selection) for scope in side] for side in scopes]
    labels, pieces, count = Labels(selection), list[list[Piece]](), 0
    for label, side in zip([None] if is_labelled else [1, 0], readers, strict=True):
        pieces.append([])
        for reader in side:
            for piece in _pieces(reader, selection, labels if label is None else label):
                pieces[-1].append(piece)
                check_size(reader.table.path, count := count + len(piece.y), len(reading.features))
        _check_side(side, pieces[-1])
    if is_labelled:
        labels.check(sides[0][0])
    everything = [piece for side in pieces for piece in side]
    groups = [np.concatenate(parts) for parts in zip(*(p.groups for p in everything), strict=True)]
    return Samples(
        X=_frame(everything),
        y=np.concatenate([piece.y for piece in everything]),
        weight=np.concatenate([piece.weight for piece in everything]) if any(weights) else None,
        groups=np.stack([pd.factorize(ids)[0] for ids in groups], axis=1) if groups else None,
        counts=np.concatenate([piece.counts for piece in everything]) if any(counts) else None,
        reading=reading,
        readers=readers[-1],
        kept=np.concatenate([piece.kept for piece in pieces[-1]]),
    )


@dataclass(frozen=True)
class Sample:
    """The rows of one sample that are marked in `kept`: features, further `numbers`, and groups."""

    X: pd.DataFrame
    numbers: dict[str, np.ndarray]
    optional: dict[str, pd.Series]
    groups: list[np.ndarray]
    reading: Reading
    readers: Sequence[Reader]
    kept: np.ndarray

    @property
    def group_labels(self) -> pd.DataFrame:
        return pd.DataFrame(dict(enumerate(self.groups)))


def read_sample(
    tables: Sequence[Table],
    selection: Selection,
    reading: Reading | None = None,
    numbers: Sequence[str] = (),
    allow_empty: bool = False,
    optional: Mapping[str, bool] = {},
) -> Sample:
    """With the features of another sample's `reading`, if given. `numbers` are expressions.

    So are the keys of `optional`, which may be missing in a row, and are levels where it is true.
    """
    scopes = [Scope(table, selection.definitions) for table in tables]
    reading = reading or choose_reading(scopes[0], selection)
    readers, pieces, found = [_reader(scope, reading, selection) for scope in scopes], [], []
    extra: dict[str, list[pd.Series]] = {text: [] for text in optional}
    for reader in readers:
        nodes = [*map(reader.scope.bind, numbers)]
        groups = [*map(reader.scope.bind, selection.groups)]
        others = {text: reader.scope.bind(text) for text in optional}
        for block in reader.blocks([*nodes, *groups, *others.values()]):
            X, values = block.features(), [*map(block.finite, nodes)]
            ids, kept = [_identifiers(block, node) for node in groups], block.kept
            nothing = np.zeros(kept.sum())
            pieces.append(
                Piece(X[kept], nothing, nothing, nothing, [own[kept] for own in ids], kept, reader)
            )
            found.append([own[kept] for own in values])
            for text, node in others.items():
                cells = block.values.levels(node) if optional[text] else block.number_or_gap(node)
                extra[text].append(pd.Series(cells[kept]))
    if not allow_empty:
        _check_side(readers, pieces)
    return Sample(
        X=_frame(pieces),
        numbers=dict(zip(numbers, map(np.concatenate, zip(*found, strict=True)), strict=True)),
        optional={
            text: pd.Series(union_categoricals(own) if optional[text] else np.concatenate(own))
            for text, own in extra.items()
        },
        groups=[np.concatenate(parts) for parts in zip(*(p.groups for p in pieces), strict=True)],
        reading=reading,
        readers=readers,
        kept=np.concatenate([piece.kept for piece in pieces]),
    )


def read_rows(tables: Sequence[Table], selection: Selection) -> pd.DataFrame:
    """The features of a single sample."""
    return read_sample(tables, selection).X


class Labels:
    """Tells each row's side from its label, and notes the labels that it meets."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self.seen = selection, dict[str, None]()
        self.wanted = [selection.numerator, selection.denominator]

    def sides(self, block: Block, node: Node) -> np.ndarray:
        levels, given = (
            block.values.levels(node),
            (self.selection.numerator, self.selection.denominator),
        )
        self.wanted = [text and block.reader.scope.level(node, text) for text in given]
        block.reject(pd.isna(levels), node, "is no label")
        self.seen |= dict.fromkeys(levels[block.kept].unique()[:100])
        is_denominator = levels == self.wanted[1] if self.wanted[1] else True
        return np.where(levels == self.wanted[0], 1, np.where(is_denominator, 0, OTHER))

    def check(self, table: Table) -> None:
        numerator, denominator = self.wanted
        is_clear = denominator in self.seen if denominator else len(self.seen) == 2
        if numerator not in self.seen or not is_clear or numerator == denominator:
            listed = ", ".join(map(repr, list(self.seen)[:6])) + (
                ", ..." if len(self.seen) > 6 else ""
            )
            other = (
                repr(denominator)
                if denominator
                else "one other label, or the one that --denominator picks"
            )
            raise InputError(
                f"{table.path}: column {self.selection.label!r} must hold {numerator!r} and "
                f"{other}, but holds {listed or 'no row that is kept'}"
            )


def _weights(scopes: list[Scope], given: Sides) -> Sides:
    """A weight that is meant for both samples may be missing from one."""
    numerator, denominator = given
    if len(scopes) == 1 or numerator is None or numerator != denominator:
        return given
    present = [is_available(scope, numerator) for scope in scopes]
    for side, (scope, other) in enumerate((scopes, scopes[::-1])):
        # A column W is no stand-in for w where the other sample has both.
        index = scope.table.find(numerator)
        found = numerator if index is None else scope.table.names[index]
        present[side] &= found == numerator or not {found, numerator} <= {*other.table.names}
    if not any(present):
        scopes[0].bind(numerator)  # raises, with a suggestion
    if not all(present):
        path = scopes[present.index(False)].table.path
        message = f"{path} has no column {numerator!r}, so its rows weigh 1"
        warnings.warn(message, FileWarning, stacklevel=1)
    return numerator if present[0] else None, numerator if present[1] else None


def _reader(scope: Scope, reading: Reading, selection: Selection) -> Reader:
    features = list(reading.features)
    if features and not selection.columns:
        roles = [*selection.roles, *selection.excluded]
        features = match_features(scope, features, roles)
        used = {*features, *map(scope.table.find, features)} - {None}
        others = default_features(scope, roles)
        if extra := [name for name in others if not {name, scope.table.find(name)} & used]:
            raise InputError(
                f"only {scope.table.path} has {', '.join(extra)}; see --exclude and --columns"
            )
    return Reader(scope, reading, features, selection.drop_bad_rows)


def _pieces(reader: Reader, selection: Selection, labels: Labels | int) -> Iterator[Piece]:
    bind, is_labelled = reader.scope.bind, isinstance(labels, Labels)
    factors = {
        (role, side): bind(text)
        for role, texts in enumerate((selection.weights, selection.counts))
        for side, text in zip((1, 0), texts, strict=True)
        if text and (is_labelled or side == labels)
    }
    groups = [bind(text) for text in selection.groups]
    label = [bind(text) for text in filter(None, [selection.label])]
    for block in reader.blocks([*factors.values(), *groups, *label]):
        size = len(block.chunk)
        sides = (
            labels.sides(block, label[0]) if isinstance(labels, Labels) else np.full(size, labels)
        )
        block.kept &= sides != OTHER
        X, numbers = block.features(), np.ones((2, size))
        for (role, side), node in factors.items():
            np.copyto(numbers[role], block.finite(node, sides == side), where=sides == side)
        ids, kept = [_identifiers(block, node) for node in groups], block.kept
        weight, counts = numbers[:, kept]
        yield Piece(
            X[kept], sides[kept] == 1, weight, counts, [own[kept] for own in ids], kept, reader
        )


def _identifiers(block: Block, node: Node) -> np.ndarray:
    """Text, as whole numbers beyond 2^53 are not exact in floats."""
    cells = block.values.cells(node)
    if pa.types.is_integer(cells.type) and not cells.null_count:
        return cells.cast(pa.string()).to_numpy(zero_copy_only=False)
    levels = block.values.levels(node)
    block.reject(pd.isna(levels), node, "is no group")
    return np.asarray(levels, object)


def _check_side(readers: Sequence[Reader], pieces: list[Piece]) -> None:
    for reader in readers:
        if reader.bad_rows:
            dropped = f"{counted(reader.bad_rows, 'bad row')} of {reader.rows:,}"
            message = f"{reader.table.path}: dropped {dropped}"
            warnings.warn(message, FileWarning, stacklevel=1)
    if not any(len(piece.y) for piece in pieces):
        first = readers[0]
        why = (
            " left" if first.bad_rows else " that pass the cut" if first.cut and first.rows else ""
        )
        raise InputError(f"{first.table.path} has no rows{why}")


def _frame(pieces: list[Piece]) -> pd.DataFrame:
    columns, reading = {}, pieces[0].reader.reading
    for name in reading.features:
        if name in reading.categories:
            columns[name] = _levels(pieces, name)
            continue
        columns[name] = values = np.concatenate([piece.X[name] for piece in pieces])
        if name in reading.dates:
            columns[name] = np.round(values * SECONDS_A_DAY * 1e6).astype("datetime64[us]")
    return pd.DataFrame(columns)


def _levels(pieces: list[Piece], name: str) -> pd.Categorical:
    """One file's 1.0 is another's 1, unless a file has both and so means them as two codes."""
    by_file: dict[Reader, set[str]] = {}
    for piece in pieces:
        by_file.setdefault(piece.reader, set()).update(piece.X[name].dropna().unique())
    joined = union_categoricals([piece.X[name] for piece in pieces])
    if any(len(distinct_levels(own)) > len({*map(spelling, own)}) for own in by_file.values()):
        return joined
    spelt = pd.Categorical([*map(spelling, joined.categories), None])
    return spelt.take(np.where(joined.codes < 0, len(spelt) - 1, joined.codes))
