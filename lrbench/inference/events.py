"""Finds which rows of the simulated files are the same events, since those share their noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lrbench.core.folds import FOLDS
from lrbench.inference.reading import FileRows
from lrbench.tables.preprocessing.duplicates import draw_hashes

MIN_SHARED = 0.01  # of a file's rows, from which it counts as having another's events
PAIRED = 0.5  # the rank correlation, row by row, from which two files hold the same events
COMPARED_ROWS = 3000
MIN_COMPARED_ROWS = 100


@dataclass(frozen=True)
class Source:
    """The rows of one file that pass the cut: `codes` (n, D), and each row's `event` and `fold`.

    Events are numbered across all files. Sources of one `family` share some.
    """

    codes: np.ndarray
    event: np.ndarray
    fold: np.ndarray
    family: int


def number_events(
    files: Sequence[FileRows], codes: Sequence[np.ndarray], nominals: Sequence[int], seed: int
) -> tuple[list[Source], list[np.ndarray]]:
    """Each file's source, and the event of each of its rows, also of those that fail the cut.

    `nominals` has, for each file, the place of its process's nominal one.
    """
    numbering = _Numbering(files, np.random.default_rng(seed))
    for own, nominal in zip(codes, nominals, strict=True):
        numbering.add(own, nominal)
    return numbering.sources, numbering.events


@dataclass
class _Numbering:
    """Numbers each file's events, after those of an earlier file that has the same."""

    files: Sequence[FileRows]
    rng: np.random.Generator
    sources: list[Source] = field(default_factory=list)
    events: list[np.ndarray] = field(default_factory=list)
    by_key: dict[tuple[int, str], pd.Series] = field(default_factory=dict)  # of nominal files
    folds: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int8))  # of each event

    def add(self, codes: np.ndarray, nominal: int) -> None:
        index = len(self.sources)
        rows = self.files[index]
        keys = self._keys(rows, codes)
        family, event = self._shared(keys, codes, nominal)
        fresh = pd.factorize(keys.get("group", keys["values"])[event < 0])[0]
        is_passing = np.bincount(fresh, rows.passes[event < 0]) > 0
        event[event < 0] = len(self.folds) + fresh
        self.folds = np.r_[self.folds, self._deal(is_passing)]
        if index == nominal:
            for kind, key in keys.items():
                events = pd.Series(event, key)
                self.by_key[index, kind] = events[~events.index.duplicated()]
        passing = event[rows.passes]
        self.sources.append(Source(codes, passing, self.folds[passing], family))
        self.events.append(event)

    def _keys(self, rows: FileRows, codes: np.ndarray) -> dict[str, np.ndarray]:
        """By what a row may be known again. One that was not read is like no other."""
        unique = self.rng.integers(2**63, size=len(rows.passes), dtype=np.uint64)
        keys = {"values": unique.copy()}
        keys["values"][rows.passes] = draw_hashes(codes, self.rng)
        if rows.groups is not None:
            keys["group"] = np.where(rows.counted, rows.groups, unique)
        return keys

    def _deal(self, is_passing: np.ndarray) -> np.ndarray:
        """Folds at random, which get equally many of the events that pass."""
        order = np.lexsort([self.rng.random(len(is_passing)), is_passing])
        return (np.argsort(order) % FOLDS).astype(np.int8)

    def _shared(
        self, keys: dict[str, np.ndarray], codes: np.ndarray, nominal: int
    ) -> tuple[int, np.ndarray]:
        """The file's family, and an earlier file's number for each row's event, or else -1."""
        index = len(self.sources)
        rows = self.files[index]
        for earlier in range(index):
            if self.files[earlier].file == rows.file:
                return self.sources[earlier].family, self.events[earlier].copy()
        matches = [
            (earlier, events.reindex(keys[kind], fill_value=-1).to_numpy(copy=True))
            for (earlier, kind), events in reversed(self.by_key.items())
            if kind == "values" or earlier == nominal
        ]
        if nominal < index and self._is_paired(rows, codes, nominal):
            matches.append((nominal, self.events[nominal].copy()))
        matches = [own for own in matches if np.mean(own[1][rows.passes] >= 0) >= MIN_SHARED]
        if not matches:
            return index, np.full(len(rows.passes), -1)
        earlier, event = max(matches, key=lambda match: np.sum(match[1] >= 0))
        return self.sources[earlier].family, event

    def _is_paired(self, rows: FileRows, codes: np.ndarray, nominal: int) -> bool:
        """Whether row i is the nominal sample's row i, shifted or smeared."""
        other = self.files[nominal]
        if len(rows.passes) != len(other.passes):
            return False
        both = rows.passes & other.passes
        if both.sum() < MIN_COMPARED_ROWS:
            return False
        ours = pd.DataFrame(codes[both[rows.passes]][:COMPARED_ROWS]).rank()
        theirs = pd.DataFrame(
            self.sources[nominal].codes[both[other.passes]][:COMPARED_ROWS]
        ).rank()
        with np.errstate(all="ignore"):  # files that are merely sorted alike match one row on too
            same_row = ours.corrwith(theirs)
            next_row = ours.corrwith(theirs.shift())
        return bool((same_row - next_row > PAIRED).any())
