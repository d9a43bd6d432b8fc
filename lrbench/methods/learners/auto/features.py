"""Turns untidy columns into well-scaled features, without looking at the labels."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike
from scipy import special
from scipy.interpolate import PchipInterpolator

FIT_ROWS = 200_000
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
        distinct, counts = distinct[ordinary], counts[ordinary]
        ranks = (np.cumsum(counts) - counts / 2) / counts.sum()
        low, centre, high = np.interp([0.1, 0.5, 0.9], ranks, distinct)
        chosen = np.searchsorted(ranks, special.ndtr(KNOTS))
        chosen = np.unique(np.r_[0, chosen.clip(max=len(ranks) - 1), len(ranks) - 1])
        return cls(
            index=index,
            centre=float(centre),
            spread=float((high - low) / 2.563),  # as a normal's standard deviation
            knots=distinct[chosen],
            normal_scores=special.ndtri(ranks[chosen]),
            sentinels=sentinels,
            categories=distinct[1:] if few and len(distinct) > 2 else distinct[:0],
        )

    def views(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        flags = [values == special_value for special_value in (*self.sentinels, *self.categories)]
        values = np.where(np.isin(values, self.sentinels), self.centre, values)
        plain, knots = (self.standardise(raw) for raw in (values, self.knots))
        plain = plain.clip(knots[0] - 1, knots[-1] + 1)  # no extrapolation far beyond the data
        normal = self.curve(np.arcsinh(plain / 3).clip(*self.curve.x[[0, -1]]))
        sides = ((-1, knots[0]), (1, knots[-1]))
        outliers = [sign * plain > FAR for sign, end in sides if sign * end > FAR]
        return np.where(np.any(outliers, axis=0), 0, plain), normal, flags + outliers

    @cached_property
    def curve(self) -> PchipInterpolator:
        # Tails are compressed first, or a cubic between two distant knots would be nearly a step.
        places, kept = np.unique(np.arcsinh(self.standardise(self.knots) / 3), return_index=True)
        return PchipInterpolator(places, self.normal_scores[kept])

    def standardise(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return ((values - self.centre) / self.spread).clip(-1e300, 1e300)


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

    def all(self) -> np.ndarray:
        return np.hstack([np.arcsinh(self.plain / 4) * 4, self.normal, self.flags])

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
        count = len(self.columns)
        plain, normal = np.empty((len(X), count), dtype), np.empty((len(X), count), dtype)
        flags = [np.empty((len(X), 0), dtype)]
        source = 2 * [column.index for column in self.columns]
        for place, column in enumerate(self.columns):
            plain[:, place], normal[:, place], marks = column.views(
                X[:, column.index].astype(float)
            )
            flags += [flag[:, None] for flag in marks]
            source += [column.index] * len(marks)
        return Features(X, plain, normal, np.hstack(flags), np.array(source))
