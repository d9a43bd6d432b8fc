"""95% intervals that hold with few clusters, a skewed outcome or a share near 0."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from lrbench.weighting.design import Design
from lrbench.weighting.estimator import Estimator
from lrbench.weighting.linearised import Linearised

TAIL = 0.025
CORRELATION = 0.1  # between the rows of a cluster, as it is taken for the degrees of freedom
SKEW_FACTOR = 2.0  # on a sample's skewness, which is lowest in the very samples that miss
SKEWED = 1.0  # the skewness of the rows, from which that of whole clusters counts too
CERTAIN = 1e12  # trials, which stand for a share that is known exactly
FEW_CASES = 30  # below which a share's own variance is too noisy to show a gain in precision

Interval = tuple[float, float]


@dataclass(frozen=True)
class Backing:
    """What an estimate rests on: the weights (n,) of its `own` rows, and of those on `both` sides.

    `leverage` (U,) is that of the regression on the balanced terms, and `unanswered` (n,) is as in
    the estimator.
    """

    estimator: Estimator
    own: np.ndarray
    both: np.ndarray
    leverage: np.ndarray
    unanswered: np.ndarray

    @cached_property
    def size(self) -> float:
        """The number of equal rows that would be as precise."""
        return float(self.own.sum() ** 2 / np.sum(self.own**2 / self.estimator.counts))

    @cached_property
    def units(self) -> int:
        rows = self.own != 0
        in_cells = np.sum(self.estimator.counts[rows] - 1)
        return int(np.count_nonzero(np.bincount(self.estimator.sample.unit[rows])) + in_cells)

    @cached_property
    def unsampled(self) -> float:
        """The share of a finite population that is not in the sample."""
        estimator = self.estimator
        if not self.own[estimator.is_sample].any():
            return 1.0
        shares = estimator.sample.unsampled[estimator.sample.unit] + self.unanswered
        return float(np.average(shares, weights=self.own**2))

    def beside(self, other: "Backing") -> "Backing":
        """That of the difference from an estimate of the other side."""
        leverage = np.maximum(self.leverage, other.leverage)
        return replace(self, both=self.own + other.own, leverage=leverage)

    def freedom(self, estimate: Linearised) -> float:
        """That of each side, combined by their parts in the variance (Welch, 1947)."""
        variances = []
        for design, rows, _ in self._sides:
            totals = design.totals(rows, estimate.by_row[rows])
            variances.append(design.bessel @ design.deviations(totals) ** 2)
        freedoms = np.array([freedom for _, _, freedom in self._sides])
        if not sum(variances):
            return float(freedoms.min())
        noise = np.sum((np.array(variances) / sum(variances)) ** 2 / freedoms)
        return float(1 / noise) if noise else math.inf

    @cached_property
    def _sides(self) -> list[tuple[Design, np.ndarray, float]]:
        estimator = self.estimator
        sides = [(estimator.sample, estimator.is_sample), (estimator.target, ~estimator.is_sample)]
        return [(*side, self._freedom(*side)) for side in sides if self.both[side[1]].any()]

    def _freedom(self, design: Design, rows: np.ndarray) -> float:
        """If a unit's variance follows from its rows' weights."""
        weights = np.abs(self.both[rows])
        counts = self.estimator.counts[rows]
        if counts.max() > 1:
            return max(np.sum(weights**2 / counts) ** 2 / np.sum(weights**4 / counts**3) - 1, 1)
        sums = design.totals(rows, weights)
        variances = (1 - CORRELATION) * design.totals(rows, weights**2) + CORRELATION * sums**2
        freedom = design.freedom(variances)
        if math.isinf(freedom):  # the whole population was taken
            return freedom
        # Each term that varies between the units uses one up, and so does a subgroup's own mean.
        absorbed = freedom * np.average(self.leverage, weights=variances)
        units = sums.sum() ** 2 / (sums @ sums)
        return max(min(freedom - max(absorbed - 1, 0), units - 1), 1)


def student(estimate: Linearised, error: float, support: Backing) -> Interval:
    """Student's t, lengthened on the side of a long tail as in Johnson's expansion (1978)."""
    if support.units < 2:
        return -math.inf, math.inf
    critical = float(special.stdtrit(support.freedom(estimate), 1 - TAIL))
    normal = float(special.ndtri(1 - TAIL))
    longer = SKEW_FACTOR * _skewness(estimate, error) * (2 * normal**2 + 1) / 6
    low = estimate.value - (critical - min(longer, 0)) * error
    high = estimate.value + (critical + max(longer, 0)) * error
    return float(low), float(high)


def _skewness(estimate: Linearised, error: float) -> float:
    rows = estimate.by_row[estimate.by_row != 0]
    if not error or not len(rows):
        return 0.0
    scale = max(error, float(np.linalg.norm(rows)))
    of_rows = _sum_of_cubes(rows / scale)
    if abs(_sum_of_cubes(rows / np.sqrt(np.mean(rows**2)))) < SKEWED * len(rows):
        return of_rows
    of_units = _sum_of_cubes(estimate.influence / error)
    return of_units if of_units * of_rows > of_rows**2 else of_rows


def _sum_of_cubes(values: np.ndarray) -> float:
    return float(values @ np.square(values))  # NumPy's third power is far slower


def of_share(share: Linearised, error: float, support: Backing) -> Interval:
    """Korn and Graubard's (1998): the exact binomial one, for as many trials as give this error."""
    return clopper_pearson(min(max(share.value, 0), 1), binomial_size(share, error, support))


def binomial_size(share: Linearised, error: float, support: Backing) -> float:
    """Where the cases are few, it is no more than the weights are worth."""
    if support.units < 2:
        return 0.0
    variance = share.value * (1 - share.value)
    size = support.size / (support.unsampled or 1 / CERTAIN)
    if variance > 1 / CERTAIN:
        by_error = variance / max(error**2, variance / CERTAIN)
        size = min(size, by_error) if support.size * variance < FEW_CASES else by_error
    freedom = support.freedom(share)
    critical = special.stdtrit([max(support.size - 1, freedom), freedom], 1 - TAIL)
    return float(size * (critical[0] / critical[1]) ** 2)


def clopper_pearson(share: float, size: float) -> Interval:
    cases = share * size
    low = special.betaincinv(cases, size - cases + 1, TAIL) if cases > 0 else 0
    high = special.betaincinv(cases + 1, size - cases, 1 - TAIL) if cases < size else 1
    return float(low), float(high)


def of_difference(
    values: tuple[float, float], intervals: tuple[Interval, Interval], covariance: np.ndarray
) -> Interval:
    """Of the first less the second, from each one's own interval (Zou and Donner, 2008)."""
    scale = math.sqrt(covariance[0, 0] * covariance[1, 1])
    correlation = float(np.clip(covariance[0, 1] / scale, -1, 1)) if scale else 0.0
    first, second = np.abs(np.array(intervals) - np.array(values)[:, None])
    second = second[::-1]
    if not np.isfinite([first, second]).all():
        return -math.inf, math.inf
    below, above = np.sqrt((first - second) ** 2 + 2 * (1 - correlation) * first * second)
    difference = values[0] - values[1]
    return float(difference - below), float(difference + above)
