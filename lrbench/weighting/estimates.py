"""An outcome's mean, total and quantiles in one group, and the difference of two means."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lrbench.core.two_sample import effective_size
from lrbench.weighting import intervals
from lrbench.weighting.intervals import Interval
from lrbench.weighting.linearised import Linearised, uncorrected_variance
from lrbench.weighting.regression import Prediction
from lrbench.weighting.respondents import Group, Mean, Respondents

Record = dict[str, Any]


@dataclass(frozen=True)
class Estimate:
    """A `mean` with its interval. If it is a share, `trials` is the effective size of its rows."""

    mean: Linearised
    interval: Interval
    trials: float | None


@dataclass(frozen=True)
class Variable:
    """An outcome `y` (n,), as the `respondents` of one side have it."""

    respondents: Respondents
    y: np.ndarray

    @cached_property
    def ends(self) -> tuple[float, float] | None:
        """Its two values if it has no more, so that its mean is a share."""
        low = float(np.nanmin(self.y))
        high = float(np.nanmax(self.y))
        if ((self.y > low) & (self.y < high)).any():
            return None
        if low == high:
            return (0.0, 1.0) if low in (0, 1) else None
        return low, high

    def mean(self, group: Group) -> Mean:
        return self.respondents.mean(self.y, group, self._prediction)

    def estimate(self, found: Mean) -> Estimate:
        error = self._error(found.mean)
        if not self.ends:
            return Estimate(found.mean, intervals.student(found.mean, error, found.support), None)
        low, high = self.ends
        span = high - low
        share = found.mean.plus(-low).times(1 / span)
        lower, upper = intervals.of_share(share, error / span, found.support)
        held = replace(found.mean, value=min(max(found.mean.value, low), high))
        return Estimate(held, (low + span * lower, low + span * upper), found.support.size)

    def record(self, group: Group, found: Mean, estimate: Estimate) -> Record:
        weights = self.respondents.weights
        uncorrected = uncorrected_variance(found.mean, weights.estimator.bessel)
        record = {
            "mean": float(estimate.mean.value),
            "error": self._error(found.mean),
            "interval_95": list(estimate.interval),
            "uncorrected_error": math.sqrt(uncorrected),
            "rows": int(np.count_nonzero(found.support.own)),
            "effective_size": effective_size(found.support.own),
        }
        if weights.request.estimand != "overlap":  # whose population has no size
            record |= self._total(found)
        shares = weights.request.quantiles
        if shares:
            record["quantiles"] = {str(share): self._quantile(group, share) for share in shares}
        return record

    @cached_property
    def _prediction(self) -> Prediction:
        return self.respondents.predict(self.y)

    def _error(self, estimate: Linearised) -> float:
        return math.sqrt(self.respondents.weights.estimator.covariance([estimate])[0, 0])

    def _total(self, found: Mean) -> Record:
        size = self.respondents.weights.size
        total = found.per_head * size
        error = self._error(total)
        interval = intervals.student(total, error, found.support)
        if self.ends == (0, 1) and found.mean.value < 0.5:
            # A count of rare cases is a share of the group's people, with the total's own error.
            people = size.value * abs(float(found.support.own.sum()))
            low, high = intervals.of_share(total.times(1 / people), error / people, found.support)
            interval = (low * people, high * people)
        return {
            "total": total.value,
            "total_error": error,
            "total_interval_95": list(interval),
            "population": found.share * size.value,
        }

    def _is_modelled(self, group: Group) -> bool:
        return bool(self.respondents.weights.model and group.is_of_columns)

    def _chance_below(self, value: float) -> np.ndarray:
        """At each row (n,), by the outcome's model and its residuals."""
        places = np.searchsorted(self._residuals, value - self._prediction.values, "right")
        return places / len(self._residuals)

    @cached_property
    def _residuals(self) -> np.ndarray:
        return np.sort((self.y - self._prediction.values)[self.respondents.shares != 0])

    def _share_below(self, value: float, group: Group) -> Mean:
        """The outcome shows a model more than its side of a value does, so it makes the start."""
        is_below = 1.0 * (self.y <= value)
        if not self._is_modelled(group):
            return self.respondents.mean(is_below, group)
        start = self._chance_below(value)
        rest = self.respondents.predict(is_below - start)
        by_fold = None if rest.by_fold is None else rest.by_fold + start
        return self.respondents.mean(is_below, group, Prediction(rest.values + start, by_fold))

    def _excess_below(self, value: float, group: Group) -> float:
        """By the model, the share below a value that the weighted rows have too much."""
        theirs = self.respondents.weights.estimator.population.shares * group.rows
        if not self._is_modelled(group) or theirs.sum() <= 0:
            return 0.0
        ours = self.respondents.shares * group.rows
        return float((ours / ours.sum() - theirs / theirs.sum()) @ self._chance_below(value))

    def _quantile(self, group: Group, share: float) -> Record:
        """The interval of the share below it, read off the distribution (Woodruff, 1952)."""
        y = self.y
        weight = self.respondents.shares * group.rows
        weighted = _quantile_function(y, weight)
        start = weighted(share)
        found = self._share_below(start, group)
        # The best estimate of that share may differ from the weighted one, and by more elsewhere.
        shift = weight @ (y <= start) / weight.sum() - found.mean.value
        excess = self._excess_below(start, group)

        def value_at(level: float) -> float:
            drift = self._excess_below(weighted(level + shift), group) - excess
            return weighted(level + shift + drift)

        size = intervals.binomial_size(found.mean, self._error(found.mean), found.support)
        low, high = intervals.clopper_pearson(share, size)
        value = value_at(share)
        interval = [
            min(value_at(low), value) if (1 - share) ** size < intervals.TAIL else -math.inf,
            max(value_at(high), value) if share**size < intervals.TAIL else math.inf,
        ]
        untrimmed = self.respondents.untrimmed_shares
        if untrimmed is not None:  # a cap may thin a whole tail, which one share does not show
            free = _quantile_function(y, untrimmed * group.rows)
            interval = [min(interval[0], free(low)), max(interval[1], free(high))]
        return {"value": value, "interval_95": interval}


def _quantile_function(y: np.ndarray, weight: np.ndarray) -> Callable[[float], float]:
    order = np.flatnonzero(weight)[np.argsort(y[weight != 0])]
    below = np.maximum.accumulate(np.cumsum(weight[order])) / weight.sum()
    return lambda level: float(y[order[np.searchsorted(below[:-1], level - 1e-12)]])


def difference(first: Estimate, second: Estimate, covariance: np.ndarray) -> Record:
    """The first less the second, from their `covariance` (2, 2)."""
    values = (first.mean.value, second.mean.value)
    variance = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    if first.trials and second.trials and covariance[0, 1] > 0:
        # Few pairs that differ show too little of their spread (Newcombe, 1998).
        one_pair = 1 / (first.trials * second.trials)
        covariance = covariance - (1 - np.eye(2)) * min(one_pair, covariance[0, 1])
    ends = (first.interval, second.interval)
    if not first.trials and covariance[0, 1] > 0:
        correlation = covariance[0, 1] / math.sqrt(covariance[0, 0] * covariance[1, 1])
        ends = (_without_shared_skew(first, correlation), _without_shared_skew(second, correlation))
    interval = intervals.of_difference(values, ends, covariance)
    return {
        "difference": float(values[0] - values[1]),
        "error": math.sqrt(max(variance, 0)),
        "interval_95": list(interval),
    }


def _without_shared_skew(estimate: Estimate, correlation: float) -> Interval:
    """A long tail that two means share, as those of a panel do, cancels in their difference."""
    low, high = estimate.interval
    if not math.isfinite(high - low):
        return low, high
    value = estimate.mean.value
    excess = min(correlation, 1) * (high + low - 2 * value)
    return low - min(excess, 0), high - max(excess, 0)
