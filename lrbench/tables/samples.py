"""From the files of two samples, or of one with labels, to labelled rows."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import union_categoricals

from lrbench._utils.limits import check_size
from lrbench._utils.names import counted
from lrbench.errors import FileWarning, InputError
from lrbench.preprocessing.levels import spelling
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


@dataclass(frozen=True)
class Samples:
    """`readers` read the denominator's files, whose rows marked in `kept` are the last of `X`."""

    X: pd.DataFrame
    y: np.ndarray
    weight: np.ndarray | None
    groups: np.ndarray | None
    reading: Reading
    readers: Sequence[Reader]
    kept: np.ndarray

    @property
    def data(self) -> Data:
        return Data(self.X, self.y, self.weight, self.groups, self.reading.keep_missing)


@dataclass(frozen=True)
class Piece:
    """The rows that one block keeps."""

    X: pd.DataFrame
    y: np.ndarray
    weight: np.ndarray
    groups: list[np.ndarray]
    kept: np.ndarray


def read_samples(sides: Sequence[Sequence[Table]], selection: Selection) -> Samples:
    """`sides` are the numerator's and the denominator's files, or one list that has both."""
    is_labelled = selection.label is not None and selection.numerator is not None
    labels_given = (selection.label, selection.numerator, selection.denominator) != (None,) * 3
    if len(sides) != (1 if is_labelled else 2) or (labels_given and not is_labelled):
        raise InputError("give two files, or one file with --label and --numerator")
    scopes = [[Scope(table, selection.definitions) for table in side] for side in sides]
    leader = next((side[0] for side in scopes if side[0].table.is_named), scopes[0][0])
    weights = _weights([side[0] for side in scopes], selection)
    reading = choose_reading(leader, selection)
    for first, *_ in scopes if selection.columns else ():
        reading = with_categories_of(first, reading)
    readers = [[_reader(scope, reading, selection) for scope in side] for side in scopes]
    labels, pieces, count = Labels(selection), list[list[Piece]](), 0
    for label, side in zip([None] if is_labelled else [1, 0], readers, strict=True):
        pieces.append([])
        for reader in side:
            for piece in _pieces(reader, selection, weights, labels if label is None else label):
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
        reading=reading,
        readers=readers[-1],
        kept=np.concatenate([piece.kept for piece in pieces[-1]]),
    )


def read_rows(tables: Sequence[Table], selection: Selection) -> pd.DataFrame:
    """The features of a single sample."""
    scopes = [Scope(table, selection.definitions) for table in tables]
    reading = choose_reading(scopes[0], selection)
    readers = [_reader(scope, reading, selection) for scope in scopes]
    pieces = [piece for reader in readers for piece in _pieces(reader, selection, [None, None], 0)]
    _check_side(readers, pieces)
    return _frame(pieces)


class Labels:
    """Tells each row's side from its label, and notes the labels that it meets."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self.seen = selection, dict[str, None]()
        self.wanted = [
            text and spelling(text) for text in (selection.numerator, selection.denominator)
        ]

    def sides(self, block: Block, node: Node) -> np.ndarray:
        levels = block.values.levels(node)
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


def _weights(scopes: list[Scope], selection: Selection) -> list[str | None]:
    """A weight that is meant for both samples may be missing from one."""
    numerator, denominator = selection.weights
    if len(scopes) == 1 or numerator is None or numerator != denominator:
        return [numerator, denominator]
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
    return [numerator if is_present else None for is_present in present]


def _reader(scope: Scope, reading: Reading, selection: Selection) -> Reader:
    features = list(reading.features)
    if not selection.columns:
        features = match_features(scope, features, selection.roles)
        used = {*features, *map(scope.table.find, features)} - {None}
        others = default_features(scope, selection.roles)
        if extra := [name for name in others if not {name, scope.table.find(name)} & used]:
            raise InputError(
                f"only {scope.table.path} has {', '.join(extra)}; pick the features with --columns"
            )
    return Reader(scope, reading, features, selection.drop_bad_rows)


def _pieces(
    reader: Reader, selection: Selection, weights: list[str | None], labels: Labels | int
) -> Iterator[Piece]:
    bind, is_labelled = reader.scope.bind, isinstance(labels, Labels)
    weighers = {
        side: bind(text)
        for side, text in zip((1, 0), weights, strict=True)
        if text and (is_labelled or side == labels)
    }
    groups = [bind(text) for text in selection.groups]
    label = [bind(text) for text in filter(None, [selection.label])]
    for block in reader.blocks([*weighers.values(), *groups, *label]):
        size = len(block.chunk)
        sides = (
            labels.sides(block, label[0]) if isinstance(labels, Labels) else np.full(size, labels)
        )
        block.kept &= sides != OTHER
        X, weight = block.features(), np.ones(size)
        for side, node in weighers.items():
            weight = np.where(sides == side, block.finite(node, sides == side), weight)
        ids, kept = [_identifiers(block, node) for node in groups], block.kept
        yield Piece(X[kept], sides[kept] == 1, weight[kept], [part[kept] for part in ids], kept)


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
    columns = {}
    for name, dtype in pieces[0].X.dtypes.items():
        join = union_categoricals if isinstance(dtype, pd.CategoricalDtype) else np.concatenate
        columns[name] = join([piece.X[name] for piece in pieces])
    return pd.DataFrame(columns)
