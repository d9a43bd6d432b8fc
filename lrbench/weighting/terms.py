"""The quantities whose means are balanced: each number, each level, and each column's gaps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from lrbench._utils import names
from lrbench.core.arrays import summing
from lrbench.errors import InputError
from lrbench.tables.preprocessing import frames
from lrbench.tables.preprocessing.coding import Coding
from lrbench.tables.preprocessing.levels import spelling
from lrbench.weighting.margins import Margin, Margins
from lrbench.weighting.matrix import Matrix

MAX_STRATA_VALUES = 30  # a column with no more values gives strata, and one with more gives bins
MAX_MARGINS = 5000  # the time grows as the cube of their number
BINS = 10
MAX_CROSSED = 400


@dataclass(frozen=True)
class Terms:
    """`values` (n, k) with their `names`, and for each the column that is its source."""

    values: Matrix
    names: list[str]
    sources: np.ndarray

    def __add__(self, other: "Terms") -> "Terms":
        values = Matrix.of(np.hstack([self.values.dense(), other.values.dense()]))
        return Terms(values, self.names + other.names, np.r_[self.sources, other.sources])

    def __getitem__(self, chosen: np.ndarray) -> "Terms":
        if chosen.all():
            return self
        kept = [name for name, is_kept in zip(self.names, chosen, strict=True) if is_kept]
        return Terms(self.values.columns(chosen), kept, self.sources[chosen])

    def of(self, columns: Sequence[str] | None) -> np.ndarray:
        """Marks the terms of these columns, or all of them."""
        known = {source.lower(): source for source in self.sources}
        for name in columns or ():
            if name.lower() not in known:
                raise names.unknown("column to balance", name, known.values())
        chosen = self.sources if columns is None else [known[name.lower()] for name in columns]
        return np.isin(self.sources, chosen)


def column_terms(X: pd.DataFrame) -> Terms:
    if not len(X.columns):
        return Terms(Matrix.of(np.zeros((len(X), 0))), [], np.zeros(0, object))
    coding, codes = Coding.fit(X, derive=False)
    sources = np.array(X.columns, object)[coding.sources]
    return Terms(Matrix.of(coding.expand(codes)), coding.expanded_names(list(X)), sources)


def margin_terms(X: pd.DataFrame, margins: Margins) -> tuple[Terms, np.ndarray]:
    """The terms that have a margin, and their means in the target.

    A level that the sample lacks gets a term of zeros, so that it is judged as any other is. A
    number that is no flag is taken less its mean, which may be large.
    """
    count = sum(len(margin.shares) or 1 for margin in margins.parts)
    if count > MAX_MARGINS:
        raise InputError(
            f"the margins have {count:,} rows, and the limit is {MAX_MARGINS:,}; merge levels, or "
            "weigh each region on its own"
        )
    columns = dict(zip(map(str.lower, margins.columns), X.columns, strict=True))
    values: list[sparse.csr_array] = []
    labels: list[str] = []
    sources: list[str] = []
    goals: list[float] = []
    for margin in margins.parts:
        own = X[[columns[name.lower()] for name in margin.columns]]
        source = ":".join(own.columns)
        if own.isna().any(axis=None):
            raise InputError(
                f"column {source!r} has missing values, of which the margins say nothing; fill "
                "them in, or see --drop-bad-rows"
            )
        if margin.mean is None:
            values.append(_level_flags(own, margin))
            labels += [f"{source} = {level}" for level in margin.shares]
            goals += margin.shares.values()
        else:
            numbers = _numbers(own.iloc[:, 0])
            origin = 0 if np.isin(numbers, (0, 1)).all() else margin.mean
            values.append(sparse.csr_array(numbers[:, None] - origin))
            labels.append(source)
            goals.append(margin.mean - origin)
        sources += [source] * (len(goals) - len(sources))
    entries = Matrix.of(sparse.hstack(values, "csr"))
    return Terms(entries, labels, np.array(sources, object)), np.array(goals)


def _numbers(column: pd.Series) -> np.ndarray:
    try:
        if column.dtype == "category":  # as it is, if it is crossed with another too
            return column.to_numpy(float)
        return frames.numbers(column.name, column)
    except ValueError:
        raise InputError(
            f"column {column.name!r} is no number, so its margins need levels"
        ) from None


def _level_flags(X: pd.DataFrame, margin: Margin) -> sparse.csr_array:
    cells = X.groupby(list(X), observed=True, sort=False)
    cell = cells.ngroup().to_numpy()
    levels = cells.head(1).itertuples(index=False)
    places = {":".join(level): place for place, level in enumerate(levels)}
    listed = []
    for level in margin.shares:
        parts = level.split(":") if len(X.columns) > 1 else [level]
        listed.append(places.get(level, places.get(":".join(map(spelling, parts)), -1)))
    found = set(listed)
    unlisted = [level for level, place in places.items() if place not in found]
    total = sum(margin.shares.values())
    if unlisted and total > 1 - 1e-9:
        remedy = "list it, with 0 if the target has none"
        if -1 in listed:
            absent = list(margin.shares)[listed.index(-1)]
            remedy = f"they have {absent!r}, which the sample lacks, so spell or bin both alike"
        raise InputError(f"the margins of {margin.name!r} lack its level {unlisted[0]!r}; {remedy}")
    if not unlisted and total < 1 - 1e-9:
        raise InputError(f"the shares of {margin.name!r} sum to {total:.6g}, and not to 1 or 100")
    by_cell = summing(cell, len(places) + 1)  # the last is empty, for the levels that it lacks
    return by_cell[listed].T.tocsr()


def has_strata(X: pd.DataFrame) -> bool:
    return all(
        own.dtype == "category" or own.nunique() <= MAX_STRATA_VALUES for _, own in X.items()
    )


def kept_terms(X: pd.DataFrame, is_sample: np.ndarray) -> Terms:
    """What fixes the distribution of the `within` columns: strata, or else means and deciles."""
    if has_strata(X):
        cells = X.groupby(list(X), observed=True, dropna=False, sort=True).ngroup().to_numpy()
        first = X.iloc[np.unique(cells, return_index=True)[1]]
        labels = [
            ", ".join(f"{k} = {spelling(v)}" for k, v in row.items())
            for row in first.to_dict("records")
        ]
        flags = 1.0 * (cells[:, None] == np.arange(len(labels)))
        return Terms(Matrix.of(flags), labels, np.array(len(labels) * [", ".join(X)], object))
    terms = column_terms(X)
    for values, name, source in zip(
        terms.values.dense().T, terms.names, terms.sources, strict=True
    ):
        if len(np.unique(values)) > 2:
            edges = np.unique(
                np.quantile(values[is_sample], np.arange(1, BINS) / BINS, method="lower")
            )
            labels = [f"{name} <= {edge:.4g}" for edge in edges]
            flags = 1.0 * (values[:, None] <= edges)
            terms += Terms(Matrix.of(flags), labels, np.array(len(edges) * [source], object))
    return terms


def crossed(terms: Terms, strata: Terms, population: np.ndarray) -> Terms:
    """Each term in each stratum, about the population's mean there, unless that is too many."""
    if len(terms.names) * len(strata.names) > MAX_CROSSED:
        return terms
    parts = []
    for flag, label in zip(strata.values.dense().T, strata.names, strict=True):
        total = population @ flag
        if total:
            centred = terms.values - population * flag @ terms.values / total
            values = Matrix.of(flag[:, None] * centred.dense())
            sources = np.array([f"{source} where {label}" for source in terms.sources], object)
            parts.append(Terms(values, [f"{name} where {label}" for name in terms.names], sources))
    return sum(parts[1:], parts[0])
