"""Turns categories, dates and missing values into the plain numbers that every method takes.

A date also gets its time of day, weekday and season, which no smooth function of it could follow.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lrbench.errors import InputError
from lrbench.tables.preprocessing import frames
from lrbench.tables.preprocessing.levels import distinct_levels, former_spelling, literal, spelling
from lrbench.tables.preprocessing.relations import GIVEN, Relation, find_relations

# Each cycle's length in days, and how far into it 1 January 1970, a Thursday, was.
CYCLES = {"time of day": (1.0, 0.0), "weekday": (7.0, 3.0), "season": (365.2425, 0.0)}
STEPS = 2**13  # in a day, so about 10 s each
MIN_TURNS = 2  # with fewer, the date itself says as much

MAX_LEVELS = 1000
UNSEEN = -1


@dataclass(frozen=True)
class Cycle:
    """The days that have passed in one of the `CYCLES`, at the date in `column`.

    >>> Cycle(0, "weekday").phase(np.array([[0.0], [4.5]]))  # a Thursday, and noon on a Monday
    array([3., 0.])
    """

    column: int
    name: str

    def phase(self, codes: np.ndarray) -> np.ndarray:
        """It is 0 where the date is missing."""
        length, start = CYCLES[self.name]
        # Rounded, so that the same time on two days is the same number, in float32 too.
        phase = np.nan_to_num((codes[:, self.column] + start) % length)
        phase = np.round(phase * STEPS) / STEPS
        return np.floor(phase) if self.name == "weekday" else phase


def find_cycles(codes: np.ndarray, dates: list[int]) -> Iterator[Cycle]:
    """Those in which the columns of `dates` vary, and which they run through at least twice."""
    for column in dates:
        present = codes[np.isfinite(codes[:, column])][:, [column]]
        for name, (length, _) in CYCLES.items():
            is_repeated = len(present) and np.ptp(present) >= MIN_TURNS * length
            if is_repeated and np.ptp(Cycle(0, name).phase(present)):
                yield Cycle(column, name)


@dataclass(frozen=True)
class Coding:
    """Two steps: `codes` gives a number for each cell, and `expand` what a learner is shown.

    `levels` lists each column's categories, and is empty for a number. A cell's code is its
    level's place, -1 for a level never seen, and NaN if it is missing. A number's `fill` stands
    in where it is missing, and `has_gaps` says whether the fit saw that happen. Each of the
    `relations` adds a column, for what is left of a number that others nearly determine, and so
    does each of the dates' `cycles`. Named columns are expanded in the `order` of their names, so
    that their order in a table does not matter. Models of format 2 have no `order`.

    >>> frame = pd.DataFrame({"x": [1.0, None, 3.0], "kind": ["b", "a", "b"]})
    >>> coding, codes = Coding.fit(frame)
    >>> coding.expand(codes)
    array([[0., 1., 1., 0.],
           [1., 0., 2., 1.],
           [0., 1., 3., 0.]])
    >>> coding.expanded_names(["x", "kind"])
    ['kind = a', 'kind = b', 'x', 'x is missing']
    """

    levels: tuple[tuple[str, ...], ...]
    fill: np.ndarray
    has_gaps: np.ndarray
    relations: tuple[Relation, ...] = ()
    cycles: tuple[Cycle, ...] = ()
    order: tuple[int, ...] = ()

    @classmethod
    def plain(cls, columns: int) -> "Coding":
        return cls(columns * ((),), np.zeros(columns), np.zeros(columns, bool))

    @classmethod
    def fit(cls, X: pd.DataFrame | np.ndarray, derive: bool = True) -> tuple["Coding", np.ndarray]:
        """The coding of these rows, and their codes.

        Unless it may `derive` columns, it adds none and keeps the order, for a user's learner.
        """
        table = list(X.items()) if isinstance(X, pd.DataFrame) else []
        levels = tuple(_levels(*named) for named in table) or X.shape[1] * ((),)
        order = list(range(len(levels)))
        if derive and table and all(isinstance(name, str) for name, _ in table):
            order.sort(key=lambda index: table[index][0])
        coding = replace(cls.plain(len(levels)), levels=levels, order=tuple(order))
        codes = coding.codes(X)
        for index, column in enumerate(codes.T):
            some = column[:: len(column) // 10_000 + 1]
            present = some[~np.isnan(some)]
            coding.fill[index] = np.median(present) if len(present) else 0
            if table and not levels[index]:
                frames.check_exact(table[index][0], table[index][1], column)
        numeric = [index for index in order if derive and not levels[index]]
        dates = [index for index in numeric if table and frames.is_date(table[index][1])]
        relations = find_relations(codes, numeric)
        cycles = tuple(find_cycles(codes, dates))
        has_gaps = np.isnan(codes).any(axis=0)
        return replace(coding, has_gaps=has_gaps, relations=relations, cycles=cycles), codes

    def codes(self, X: pd.DataFrame | np.ndarray) -> np.ndarray:
        """(n, D) floats. A numeric array is taken to hold codes already."""
        if isinstance(X, np.ndarray):
            return X.astype(float, copy=False)
        codes = np.empty(X.shape)
        for index, ((name, column), levels) in enumerate(zip(X.items(), self.levels, strict=True)):
            codes[:, index] = (
                self._places(column, levels) if levels else frames.numbers(name, column)
            )
        return codes

    @property
    def columns(self) -> list[int]:
        """The given columns, in the order in which they are expanded."""
        return list(self.order or range(len(self.levels)))

    @property
    def gaps(self) -> list[int]:
        """Those that get a flag for missing values."""
        return [index for index in self.columns if self.has_gaps[index]]

    @property
    def sources(self) -> np.ndarray:
        """For each expanded column, the column that it comes from."""
        own = [index for index in self.columns for _ in self.levels[index] or "1"]
        related = [relation.columns[0] for relation in self.relations]
        return np.array([*own, *related, *(cycle.column for cycle in self.cycles), *self.gaps], int)

    @property
    def level_codes(self) -> np.ndarray:
        """For each number and each level, the code that its expanded column marks, or else NaN."""
        counts = (len(self.levels[index]) for index in self.columns)
        return np.concatenate([np.arange(count) if count else [np.nan] for count in counts])

    def expand(self, codes: np.ndarray) -> np.ndarray:
        """Filled numbers and a flag for each level; derived columns; flags for missing values."""
        missing = np.isnan(codes)
        sources = self.sources
        if not any(self.levels) and len(sources) == codes.shape[1] and not missing.any():
            return codes if (np.diff(sources) > 0).all() else codes.take(sources, axis=1)
        marked = self.level_codes
        sources = sources[: len(marked)]
        numbers = np.where(missing, self.fill, codes)[:, sources]
        values = np.where(np.isnan(marked), numbers, codes[:, sources] == marked)
        derived = [relation.remainder(codes) for relation in self.relations]
        derived += [cycle.phase(codes) for cycle in self.cycles]
        return np.column_stack([values, *derived, missing[:, self.gaps]])

    def contract(self, X: np.ndarray, column: int) -> np.ndarray:
        """One column's codes, back from the expanded rows."""
        places = np.flatnonzero(self.sources == column)
        values = X[:, places[: len(self.levels[column]) or 1]]
        codes = values.argmax(axis=1) if self.levels[column] else values[:, 0]
        return np.where(self.has_gaps[column] & (X[:, places[-1]] == 1), np.nan, codes)

    def views(self, X: np.ndarray, names: Sequence[str]) -> dict[str, tuple[np.ndarray, tuple]]:
        """By name, the codes and the levels of each given column and each of the dates' cycles."""
        views = {names[k]: (self.contract(X, k), levels) for k, levels in enumerate(self.levels)}
        start = len(self.level_codes) + len(self.relations)
        expanded = self.expanded_names(names)
        return views | {expanded[k]: (X[:, k], ()) for k in range(start, start + len(self.cycles))}

    def expanded_names(self, names: Sequence[str]) -> list[str]:
        values = [
            text
            for index in self.columns
            for text in [f"{names[index]} = {level}" for level in self.levels[index]]
            or [names[index]]
        ]
        for relation in self.relations:
            first, *others = (names[index] for index in relation.columns)
            listed = ", ".join(others[:3]) + (", ..." if len(others) > 3 else "")
            values.append(first + GIVEN + listed)
        values += [f"{cycle.name} of {names[cycle.column]}" for cycle in self.cycles]
        return values + [f"{names[index]} is missing" for index in self.gaps]

    def unseen(self, codes: np.ndarray) -> np.ndarray:
        """(n, D): true for a level, or for a gap, that the fit never met."""
        is_category = np.array([bool(levels) for levels in self.levels])
        return (is_category & (codes == UNSEEN)) | (np.isnan(codes) & ~self.has_gaps)

    def _places(self, column: pd.Series, levels: tuple[str, ...]) -> np.ndarray:
        codes, values = pd.factorize(column)
        known = {literal(level): place for place, level in enumerate(levels)}
        spelt = spelling if self.order else former_spelling
        places = (known.get(literal(value), known.get(spelt(value), UNSEEN)) for value in values)
        return np.array([*places, np.nan])[codes]


def _levels(name: object, column: pd.Series) -> tuple[str, ...]:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        try:
            frames.numbers(name, column)
        except InputError:
            cells = column.astype(object)
            is_text = pd.to_numeric(cells, errors="coerce").isna() & cells.notna()
            if 0 < 2 * is_text.sum() < cells.notna().sum():
                raise InputError(
                    f"column {name!r} has {cells[is_text].iloc[0]!r} among its numbers; mend "
                    "that, or make it a category with astype('category')"
                ) from None
        else:
            return ()
    levels = distinct_levels(column.dropna().unique())
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"column {name!r} has {len(levels):,} different values, and a category may have "
            f"{MAX_LEVELS:,}; if it identifies rows or groups, leave it out or give it to --group"
        )
    return tuple(levels)
