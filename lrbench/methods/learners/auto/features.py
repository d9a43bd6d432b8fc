"""Turns untidy columns into well-scaled features, without looking at the labels."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import special
from scipy.interpolate import PchipInterpolator

from lrbench.core.arrays import normal_spread

FIT_ROWS = 200_000
BLOCK = 8192
CATEGORIES = 8  # a column with no more values than this gets a flag for each
MAX_SENTINELS = 3
FAR = 12.0  # robust standard deviations, beyond which a value is an outlier
KNOTS = np.arange(-4.5, 4.6, 0.75)  # few, so that the noise of the quantiles is smoothed away


@dataclass(frozen=True)
class Column:
    """Two views of one column, and flags for its special values.

    The plain view is linear in the value, with outliers flagged and set to 0. The normal view
    maps the value's rank smoothly onto a unit normal, which tames skew and heavy tails.
    """

    index: int
    centre: float
    spread: float
    knots: np.ndarray
    normal_scores: np.ndarray
    sentinels: np.ndarray
    categories: np.ndarray

    @classmethod
    def fit(cls, index: int, values: np.ndarray) -> "Column":
        distinct, counts = np.unique(values, return_counts=True)
        few = len(distinct) <= CATEGORIES
        sentinels = distinct[:0] if few else _sentinels(distinct, counts)
        ordinary = ~np.isin(distinct, sentinels)
        distinct = distinct[ordinary]
        counts = counts[ordinary]
        ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
        low, centre, high = np.interp([0.1, 0.5, 0.9], ranks, distinct)
        chosen = np.searchsorted(ranks, special.ndtr(KNOTS))
        chosen = np.unique(np.r_[0, chosen.clip(max=len(ranks) - 1), len(ranks) - 1])
        return cls(
            index=index,
            centre=float(centre),
            spread=float(normal_spread(low, high, tail=0.1)),
            knots=distinct[chosen],
            normal_scores=special.ndtri(ranks[chosen]),
            sentinels=sentinels,
            categories=distinct[1:] if few and len(distinct) > 2 else distinct[:0],
        )

    @cached_property
    def curve(self) -> PchipInterpolator:
        # Tails are compressed first, or a cubic between two distant knots would be nearly a step.
        places, kept = np.unique(np.arcsinh(self.standardise(self.knots) / 3), return_index=True)
        return PchipInterpolator(places, self.normal_scores[kept])

    def standardise(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return ((values - self.centre) / self.spread).clip(-1e300, 1e300)

    @cached_property
    def limits(self) -> np.ndarray:
        """Of the plain view: there is no extrapolation far beyond the data."""
        return self.standardise(self.knots[[0, -1]]) + np.array([-1, 1])

    @cached_property
    def far_sides(self) -> list[int]:
        """The signs of the sides on which the fit saw outliers."""
        ends = self.standardise(self.knots[[0, -1]])
        return [sign for sign, end in zip((-1, 1), ends, strict=True) if sign * end > FAR]


def _sentinels(distinct: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Values, such as 0 or -999, that are far commoner than their neighbours or far from them."""
    neighbours = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    gaps = np.diff(distinct)
    distance = np.minimum(np.r_[np.inf, gaps], np.r_[gaps, np.inf])
    apart = distance > 5 * np.ptp(np.quantile(distinct, [0.25, 0.75]))
    special_ = (counts >= max(5, counts.sum() / 1000)) & ((counts > 5 * neighbours) | apart)
    return distinct[special_][np.argsort(-counts[special_], kind="stable")[:MAX_SENTINELS]]


@dataclass(frozen=True)
class Features:
    """The rows as given, and their views. `source` is the column that each of `all` comes from."""

    raw: np.ndarray
    plain: np.ndarray
    normal: np.ndarray
    flags: np.ndarray
    source: np.ndarray
    _terms: dict[str, np.ndarray] = field(default_factory=dict)

    @cached_property
    def all(self) -> np.ndarray:
        return np.hstack([np.arcsinh(self.plain / 4) * 4, self.normal, self.flags])

    @cached_property
    def single(self) -> np.ndarray:
        return np.ascontiguousarray(self.all, np.float32)

    def shared(self, name: str, compute: Callable[["Features"], np.ndarray]) -> np.ndarray:
        """Terms that each fold's part needs, computed once."""
        if name not in self._terms:
            self._terms[name] = compute(self)
        return self._terms[name]

    def __getitem__(self, rows: np.ndarray | slice) -> "Features":
        return Features(
            self.raw[rows], self.plain[rows], self.normal[rows], self.flags[rows], self.source
        )


@dataclass(frozen=True)
class Encoder:
    """Constant columns are left out."""

    columns: tuple[Column, ...]

    @classmethod
    def fit(cls, X: np.ndarray, rng: np.random.Generator) -> "Encoder":
        some = X[rng.permutation(len(X))[:FIT_ROWS]].astype(float)
        return cls(
            tuple(
                Column.fit(i, values)
                for i, values in enumerate(some.T)
                if values.min() < values.max()
            )
        )

    def __call__(self, X: np.ndarray, dtype: DTypeLike = np.float64) -> Features:
        blocks = [self._views(X[at : at + BLOCK], dtype) for at in range(0, len(X) or 1, BLOCK)]
        plain, normal, flags = (np.hstack(views).T for views in zip(*blocks, strict=True))
        return Features(X, plain, normal, flags, self._source)

    def _views(self, X: np.ndarray, dtype: DTypeLike) -> list[np.ndarray]:
        """Each has a row for each feature. The steps that all columns share are taken at once."""
        index, centre, spread, low, high, first, last = self._table
        values = X.T[index[:, 0].astype(int)].astype(float, copy=False)
        with np.errstate(over="ignore"):
            plain = ((values - centre) / spread).clip(low, high)
        flags = [np.empty((0, len(X)), bool)]
        outliers = np.zeros(plain.shape, bool)
        for place, column in enumerate(self.columns):
            if len(column.sentinels):
                flags.append(values[place] == column.sentinels[:, None])
                plain[place, flags[-1].any(axis=0)] = 0
            if len(column.categories):
                flags.append(values[place] == column.categories[:, None])
            for sign in column.far_sides:
                flags.append(sign * plain[place : place + 1] > FAR)
                outliers[place] |= flags[-1][0]
        normal = np.arcsinh(plain / 3).clip(first, last)
        for place, column in enumerate(self.columns):
            normal[place] = column.curve(normal[place])
        plain[outliers] = 0
        return [view.astype(dtype, copy=False) for view in (plain, normal, np.vstack(flags))]

    @cached_property
    def _table(self) -> np.ndarray:
        rows = [
            (column.index, column.centre, column.spread, *column.limits, *column.curve.x[[0, -1]])
            for column in self.columns
        ]
        return np.reshape(rows, (-1, 7)).T[..., None]

    @cached_property
    def _source(self) -> np.ndarray:
        index = np.array([column.index for column in self.columns], int)
        flags = [len(c.sentinels) + len(c.categories) + len(c.far_sides) for c in self.columns]
        return np.r_[index, index, np.repeat(index, np.array(flags, int))]
