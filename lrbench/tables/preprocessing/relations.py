"""Finds columns that others nearly determine, as a start time does an end time.

The little that is left of such a column may be just where two samples differ, and no learner or
check sees it unless it is a column of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice

import numpy as np

from lrbench.core.arrays import robust_spread

# what is left, as a share of the column's spread
TIGHT = 0.35
EXACT = 1e-6
MAX_RELATIONS = 8
MAX_TRIED = 24
FIT_ROWS = 5000
COMMON = 0.1  # a column with one value in more of its rows is no smooth one
FAR = 6  # in spreads
GIVEN = " given "  # as in "end given start", the name of a remainder


@dataclass(frozen=True)
class Relation:
    """What is left of the first of the `columns`: the sum of (value - centre) x factor."""

    columns: np.ndarray
    centres: np.ndarray
    factors: np.ndarray

    def remainder(self, X: np.ndarray) -> np.ndarray:
        """It is 0 where a value is missing. Equal rows get equal bits, unlike from a product."""
        total = np.zeros(len(X))
        with np.errstate(over="ignore", invalid="ignore"):
            for column, centre, factor in zip(
                self.columns, self.centres, self.factors, strict=True
            ):
                total += (X[:, column] - centre) * factor
        return np.nan_to_num(total)


def find_relations(X: np.ndarray, numeric: list[int]) -> tuple[Relation, ...]:
    """The tightest among the `numeric` columns, but none that holds up to the values' rounding.

    >>> start, duration = np.random.default_rng(0).normal([0, 5], [1000, 1], (500, 2)).T
    >>> [one.factors.round(2) for one in find_relations(np.c_[start, start + duration], [0, 1])]
    [array([ 1., -1.])]
    """
    some = X[:: len(X) // FIT_ROWS + 1].astype(float)
    smooth = np.array([index for index in numeric if _is_smooth(some[:, index])], int)
    if len(smooth) < 2:
        return ()
    some = some[np.isfinite(some[:, smooth]).all(axis=1)]
    if len(some) < 5 * len(smooth) + 20:
        return ()
    return tuple(islice(_tight_relations(some, smooth), MAX_RELATIONS))


def _tight_relations(X: np.ndarray, smooth: np.ndarray) -> Iterator[Relation]:
    centre = np.median(X[:, smooth], axis=0)
    spread = robust_spread(X[:, smooth])
    with np.errstate(all="ignore"):
        scaled = (X[:, smooth] - centre) / spread
    size = np.abs(scaled).max(axis=1)
    scaled = scaled[size <= min(max(FAR, np.quantile(size, 0.8)), 1 / EXACT)]
    if len(scaled) <= 2 * len(smooth):
        return
    scaled -= scaled.mean(axis=0)
    left = np.abs(np.diagonal(np.linalg.qr(scaled, "r"))) / np.sqrt(len(scaled))
    for place in [place for place in left.argsort() if EXACT < left[place] < TIGHT][:MAX_TRIED]:
        others = np.flatnonzero(left[:place] > EXACT)
        others, slopes, rest = _regression(scaled, place, others)
        used = np.r_[place, others]
        factors = np.r_[1, -slopes] * spread[place] / spread[used]
        rounding = np.abs(factors) @ [_last_digit(X[:, column]) for column in smooth[used]]
        if len(others) and max(rounding / spread[place], EXACT) < rest < TIGHT:
            yield Relation(smooth[used], centre[used], factors)


def _regression(
    X: np.ndarray, target: int, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The columns that matter, their slopes, and the spread of the rest. Stray rows are dropped."""
    kept = np.ones(len(X), bool)
    matters = np.ones(len(others), bool)
    for _ in range(4):
        others = others[matters]
        design = np.c_[np.ones(len(X)), X[:, others]]
        slopes = np.linalg.lstsq(design[kept], X[kept, target])[0]
        rest = X[:, target] - design @ slopes
        kept = np.abs(rest - np.median(rest)) <= FAR * robust_spread(rest)
        matters = np.abs(slopes[1:]) > robust_spread(rest) / 5
    return others, slopes[1:], float(robust_spread(rest))


def _is_smooth(values: np.ndarray) -> bool:
    return np.unique(values, return_counts=True)[1].max() < COMMON * len(values)


def _last_digit(values: np.ndarray) -> float:
    """The place value of the last digit, in the coarser of the values."""
    values = values[values != 0][:: len(values) // 200 + 1]
    with np.errstate(over="ignore"):
        pairs = zip(values, values.astype(np.float32), strict=True)
    texts = (str(short if short == value else value) for value, short in pairs)
    places = [int(Decimal(text).normalize().as_tuple().exponent) for text in texts]
    return 10.0 ** np.quantile(places, 0.75, method="lower")
