"""Turns categories, dates and missing values into the plain numbers that every method takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lrbench.errors import InputError
from lrbench.preprocessing.levels import spelling
from lrbench.preprocessing.relations import GIVEN, Relation, find_relations

MAX_LEVELS = 1000
UNSEEN = -1
EPOCH = pd.Timestamp(0).as_unit("s")


@dataclass(frozen=True)
class Coding:
    """Two steps: `codes` gives a number for each cell, and `expand` what a learner is shown.

    `levels` lists each column's categories, and is empty for a number. A cell's code is its
    level's place, -1 for a level never seen, and NaN if it is missing. A number's `fill` stands
    in where it is missing, and `has_gaps` says whether the fit saw that happen. Each of the
    `relations` adds a column, for what is left of a number that others nearly determine.

    >>> frame = pd.DataFrame({"x": [1.0, None, 3.0], "kind": ["b", "a", "b"]})
    >>> coding, codes = Coding.fit(frame)
    >>> coding.expand(codes)
    array([[1., 0., 1., 0.],
           [2., 1., 0., 1.],
           [3., 0., 1., 0.]])
    >>> coding.expanded_names(["x", "kind"])
    ['x', 'kind = a', 'kind = b', 'x is missing']
    """

    levels: tuple[tuple[str, ...], ...]
    fill: np.ndarray
    has_gaps: np.ndarray
    relations: tuple[Relation, ...] = ()

    @classmethod
    def plain(cls, columns: int) -> "Coding":
        return cls(columns * ((),), np.zeros(columns), np.zeros(columns, bool))

    @classmethod
    def fit(cls, X: pd.DataFrame | np.ndarray, derive: bool = True) -> tuple["Coding", np.ndarray]:
        """The coding of these rows, and their codes."""
        levels = X.shape[1] * ((),) if isinstance(X, np.ndarray) else tuple(map(_levels, X.items()))
        codes = cls(levels, np.zeros(0), np.zeros(0)).codes(X)
        has_gaps, fill = np.isnan(codes).any(axis=0), np.zeros(len(levels))
        for index, column in enumerate(codes.T):
            some = column[:: len(column) // 10_000 + 1]
            present = some[~np.isnan(some)]
            fill[index] = np.median(present) if len(present) else 0
        numeric = [index for index, own in enumerate(levels) if derive and not own]
        return cls(levels, fill, has_gaps, find_relations(codes, numeric)), codes

    def codes(self, X: pd.DataFrame | np.ndarray) -> np.ndarray:
        """(n, D) floats. A numeric array is taken to hold codes already."""
        if isinstance(X, np.ndarray):
            return X.astype(float, copy=False)
        codes = np.empty(X.shape)
        for index, ((name, column), levels) in enumerate(zip(X.items(), self.levels, strict=True)):
            codes[:, index] = _places(column, levels) if levels else _numbers(name, column)
        return codes

    @property
    def sources(self) -> np.ndarray:
        """For each expanded column, the column that it comes from."""
        widths = [len(levels) or 1 for levels in self.levels]
        own = np.repeat(np.arange(len(widths)), widths)
        related = np.array([relation.columns[0] for relation in self.relations], int)
        return np.r_[own, related, np.flatnonzero(self.has_gaps)]

    @property
    def level_codes(self) -> np.ndarray:
        """For each number and each level, the code that its expanded column marks, or else NaN."""
        return np.concatenate(
            [np.arange(len(levels)) if levels else [np.nan] for levels in self.levels]
        )

    def expand(self, codes: np.ndarray) -> np.ndarray:
        """Numbers with their gaps filled and a flag for each level; remainders; flags for gaps."""
        missing = np.isnan(codes)
        if not (any(self.levels) or self.relations or self.has_gaps.any() or missing.any()):
            return codes
        marked = self.level_codes
        sources = self.sources[: len(marked)]
        numbers = np.where(missing, self.fill, codes)[:, sources]
        values = np.where(np.isnan(marked), numbers, codes[:, sources] == marked)
        remainders = (relation.remainder(codes) for relation in self.relations)
        return np.column_stack([values, *remainders, missing[:, self.has_gaps]])

    def contract(self, X: np.ndarray, column: int) -> np.ndarray:
        """One column's codes, back from the expanded rows."""
        places = np.flatnonzero(self.sources == column)
        values = X[:, places[: len(self.levels[column]) or 1]]
        codes = values.argmax(axis=1) if self.levels[column] else values[:, 0]
        return np.where(self.has_gaps[column] & (X[:, places[-1]] == 1), np.nan, codes)

    def expanded_names(self, names: Sequence[str]) -> list[str]:
        values = [
            text
            for name, levels in zip(names, self.levels, strict=True)
            for text in [f"{name} = {level}" for level in levels] or [name]
        ]
        for relation in self.relations:
            first, *others = (names[index] for index in relation.columns)
            listed = ", ".join(others[:3]) + (", ..." if len(others) > 3 else "")
            values.append(first + GIVEN + listed)
        return values + [
            f"{names[index]} is missing" for index in np.flatnonzero(self.has_gaps).tolist()
        ]

    def unseen(self, codes: np.ndarray) -> np.ndarray:
        """(n, D): true for a level, or for a gap, that the fit never met."""
        is_category = np.array([bool(levels) for levels in self.levels])
        return (is_category & (codes == UNSEEN)) | (np.isnan(codes) & ~self.has_gaps)


def _levels(named: tuple[object, pd.Series]) -> tuple[str, ...]:
    name, column = named
    if not isinstance(column.dtype, pd.CategoricalDtype):
        try:
            _numbers(name, column)
        except InputError:
            is_text = pd.to_numeric(column, errors="coerce").isna() & column.notna()
            if 2 * is_text.sum() < column.notna().sum():
                raise InputError(
                    f"column {name!r} has {column[is_text].iloc[0]!r} among its numbers; mend "
                    "that, or make it a category with astype('category')"
                ) from None
        else:
            return ()
    levels = sorted({spelling(value) for value in column.dropna().unique()})
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"column {name!r} has {len(levels):,} different values, and a category may have "
            f"{MAX_LEVELS:,}; if it identifies rows or groups, leave it out or give it to --group"
        )
    return tuple(levels)


def _places(column: pd.Series, levels: tuple[str, ...]) -> np.ndarray:
    codes, values = pd.factorize(column)
    known = {level: place for place, level in enumerate(levels)}
    return np.array([*(known.get(spelling(value), UNSEEN) for value in values), np.nan])[codes]


def days(column: pd.Series) -> np.ndarray:
    """Dates as days since 1970, and durations as days."""
    if column.dtype.kind == "M":
        column = (column.dt.tz_convert(None) if column.dt.tz else column) - EPOCH
    return column.dt.total_seconds().to_numpy(float, na_value=np.nan) / 86_400


def _numbers(name: object, column: pd.Series) -> np.ndarray:
    is_object = column.dtype == object and pd.api.types.infer_dtype(column) in ("date", "datetime")
    if is_object or column.dtype.kind == "M":
        column = pd.to_datetime(column.to_numpy(), utc=True).to_series()
    if column.dtype.kind in "mM":
        return days(column)
    try:
        return column.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"column {name!r} held numbers in the fit, but {error}") from error
