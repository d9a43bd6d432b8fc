"""From the files of two samples, or of one with labels, to labelled rows."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lrbench.errors import FileWarning, InputError
from lrbench.tables.labels import share_labels
from lrbench.tables.preprocessing.limits import check_size
from lrbench.tables.preprocessing.prepare import Data
from lrbench.tables.reader import Block, Reader, Reading
from lrbench.tables.samples import Sample, joined_features, no_rows, read_sample
from lrbench.tables.scope import Scope
from lrbench.tables.selection import (
    Selection,
    choose_reading,
    is_available,
    spelt_features,
    with_categories_of,
)
from lrbench.tables.table import Table

SHOWN_LABELS = 6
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


def read_samples(sides: Sequence[Sequence[Table]], selection: Selection) -> Samples:
    """`sides` are the numerator's and the denominator's files, or one list that has both."""
    is_labelled = selection.label is not None and selection.numerator is not None
    labels_given = (selection.label, selection.numerator, selection.denominator) != (None,) * 3
    if len(sides) != (1 if is_labelled else 2) or (labels_given and not is_labelled):
        raise InputError("give two files, or one file with --label and --numerator")
    sides = share_labels(sides)
    scopes = [Scope(tables[0], selection.definitions) for tables in sides]
    selection = replace(
        selection,
        weights=_weights(scopes, selection.weights),
        counts=_weights(scopes, selection.counts),
    )
    reading = _reading(scopes, selection)
    read = _read_labelled if is_labelled else _read_apart
    samples, y = read(sides, selection, reading)
    check_size(sides[-1][0].path, len(y), len(reading.features))
    groups = [np.concatenate(parts) for parts in zip(*(s.groups for s in samples), strict=True)]
    return Samples(
        X=joined_features(samples),
        y=y,
        weight=_factors(samples, y, selection.weights),
        groups=np.stack([pd.factorize(ids)[0] for ids in groups], axis=1) if groups else None,
        counts=_factors(samples, y, selection.counts),
        reading=reading,
        readers=samples[-1].readers,
        kept=samples[-1].kept,
    )


def _reading(scopes: Sequence[Scope], selection: Selection) -> Reading:
    """The first sample that has names gives the features."""
    leader = next((scope for scope in scopes if scope.table.is_named), scopes[0])
    for name in selection.excluded:
        if not any(scope.knows(name) for scope in scopes):
            leader.table.index(name)  # raises, with a suggestion
    reading = choose_reading(leader, selection)
    for scope in (scope for scope in scopes if scope is not leader):
        with warnings.catch_warnings(action="ignore", category=FileWarning):  # reading will warn
            spelt = spelt_features(scope, reading, selection)
        are_named = bool(selection.columns) or any(selection.counts)
        reading = with_categories_of(scope, reading, spelt, are_named)
    return reading


def _read_apart(
    sides: Sequence[Sequence[Table]], selection: Selection, reading: Reading
) -> tuple[list[Sample], np.ndarray]:
    samples = [
        read_sample(tables, selection, reading, list(filter(None, factors)))
        for tables, *factors in zip(sides, selection.weights, selection.counts, strict=True)
    ]
    return samples, np.repeat([True, False], [len(sample.written) for sample in samples])


def _read_labelled(
    sides: Sequence[Sequence[Table]], selection: Selection, reading: Reading
) -> tuple[list[Sample], np.ndarray]:
    labels = _Labels(selection)
    factors = list(filter(None, (*selection.weights, *selection.counts)))
    sample = read_sample(sides[0], selection, reading, factors, True, screen=labels.screen)
    y = np.concatenate(labels.is_numerator)[sample.kept]
    if not len(y):
        raise no_rows(sample.readers[0])
    labels.check(sides[0][0])
    return [sample], y


def _factors(samples: Sequence[Sample], y: np.ndarray, given: Sides) -> np.ndarray | None:
    if not any(given):
        return None
    factors = np.ones(len(y))
    for text, rows, sample in zip(given, (y, ~y), (samples[0], samples[-1]), strict=True):
        if text:
            factors[rows] = sample.numbers[text][rows if len(samples) == 1 else slice(None)]
    return factors


class _Labels:
    """Tells each row's side from its label, and notes the labels that it meets."""

    def __init__(self, selection: Selection) -> None:
        self.selection = selection
        self.wanted = [selection.numerator, selection.denominator]
        self.seen: dict[str, None] = {}
        self.is_numerator: list[np.ndarray] = []

    def screen(self, block: Block) -> dict[str, np.ndarray]:
        """Rows of other labels are dropped, and a side's weight is needed in its rows alone."""
        selection = self.selection
        scope = block.reader.scope
        node = scope.bind(str(selection.label))
        levels = block.values.levels(node)
        given = (selection.numerator, selection.denominator)
        self.wanted = [text and scope.level(node, text) for text in given]
        block.reject(pd.isna(levels), node, "is no label")
        self.seen |= dict.fromkeys(levels[block.kept].unique()[:100])
        above = np.asarray(levels == self.wanted[0])
        below = ~above & (levels == self.wanted[1] if self.wanted[1] else True)
        block.kept &= above | below
        self.is_numerator.append(above)
        needed: dict[str, np.ndarray] = {}
        for factors in (selection.weights, selection.counts):
            for text, rows in zip(factors, (above, below), strict=True):
                if text:
                    needed[text] = rows | needed.get(text, False)
        return needed

    def check(self, table: Table) -> None:
        numerator, denominator = self.wanted
        is_clear = denominator in self.seen if denominator else len(self.seen) == 2
        if numerator in self.seen and is_clear and numerator != denominator:
            return
        listed = ", ".join(map(repr, list(self.seen)[:SHOWN_LABELS]))
        more = ", ..." if len(self.seen) > SHOWN_LABELS else ""
        other = "one other label, or the one that --denominator picks"
        raise InputError(
            f"{table.path}: column {self.selection.label!r} must hold {numerator!r} and "
            f"{repr(denominator) if denominator else other}, but holds {listed}{more}"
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
        present[side] &= found == numerator or not {found, numerator} <= set(other.table.names)
    if not any(present):
        scopes[0].bind(numerator)  # raises, with a suggestion
    if not all(present):
        path = scopes[present.index(False)].table.path
        message = f"{path} has no column {numerator!r}, so its rows weigh 1"
        warnings.warn(message, FileWarning, stacklevel=1)
    return numerator if present[0] else None, numerator if present[1] else None
