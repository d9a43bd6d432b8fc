"""What is reported of an outcome: its mean, total and quantiles, overall and by subgroup."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lrbench.errors import FileWarning, TrustWarning
from lrbench.stats.two_sample import effective_size
from lrbench.weighting import checks, intervals
from lrbench.weighting.intervals import Interval
from lrbench.weighting.linearised import Linearised, uncorrected_variance
from lrbench.weighting.respondents import Group, Mean, Respondents, find_respondents
from lrbench.weighting.weights import Weights

BINS, TAIL = 10, 0.005  # a histogram's outer bins also take the tails beyond these quantiles

Record = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    record: Record
    faults: list[TrustWarning]


@dataclass(frozen=True)
class _Estimate:
    found: Mean
    error: float
    interval: Interval
    is_share: bool
    faults: list[TrustWarning]


def estimate_outcome(weights: Weights, name: str) -> Outcome:
    _note_gaps(weights, name)
    y = weights.inputs.values[name].to_numpy(float)
    sample = find_respondents(weights, name, of_sample=True)
    groups = _groups(weights, sample)
    ours = _estimates(sample, name, "sample", groups)
    records = {level: _record(sample, y, groups[level], own) for level, own in ours.items()}
    faults = [*sample.faults]
    theirs = {}
    if np.isfinite(y[~weights.inputs.is_sample]).any():
        target = find_respondents(weights, name, of_sample=False)
        shared = {
            level: own
            for level, own in groups.items()
            if own.is_of_columns and target.shares[own.rows].any()
        }
        theirs = _estimates(target, name, "target", shared)
        faults += target.faults
    for level, other in theirs.items():
        records[level] |= _effect(weights, other, ours[level])
    for level, record in records.items():
        own = [*ours[level].faults, *(theirs[level].faults if level in theirs else [])]
        faults += own
        if level is not None:
            record["passed"] = not own
    record = _plain_means(weights, y) | records.pop(None)
    if weights.request.by:
        del ours[None]
        record |= {"by": records, "contrasts": _contrasts(weights, ours)}
    return Outcome(record, faults)


def estimate_histogram(weights: Weights, name: str) -> Outcome:
    _note_gaps(weights, name)
    values = weights.inputs.values[name]
    present = values[weights.inputs.is_sample].dropna()
    if values.dtype == "category" or present.nunique() <= 2 * BINS:
        levels = _in_order(present.unique().tolist())
        flags = [(values == level).to_numpy(float) for level in levels]
        record: Record = {"levels": levels}
    else:
        edges = np.linspace(present.quantile(TAIL), present.quantile(1 - TAIL), BINS + 1)
        edges[[0, -1]] = present.min(), present.max()
        bins = np.searchsorted(edges[1:-1], values, "right")
        flags = [1.0 * (bins == k) for k in range(BINS)]
        record = {"edges": edges.tolist()}
    sample = find_respondents(weights, name, of_sample=True)
    everyone = Group(np.ones(len(values), bool))
    means = [sample.means(flag, [everyone])[0] for flag in flags]
    whole = sum((own.mean for own in means[1:]), means[0].mean)
    shares = [own.mean / whole for own in means]
    covariance = weights.estimator.covariance(shares)
    errors = np.sqrt(covariance.diagonal()).tolist()
    plain = (
        np.array(flags) @ Respondents(weights, weights.sides[0], values.notna().to_numpy()).shares
    )
    support = means[0].support
    record |= {
        "weighted_shares": (plain / plain.sum()).tolist(),
        "shares": [float(np.clip(share.value, 0, 1)) for share in shares],
        "errors": errors,
        "intervals_95": [
            [*intervals.of_share(*pair, support)] for pair in zip(shares, errors, strict=True)
        ],
        "covariance": covariance.tolist(),
    }
    is_part = not sample.counted.all()
    sizes = checks.size_faults(f"the sample with {name!r}", support) if is_part else ()
    return Outcome(record, [*sample.faults, *sizes])


def _groups(weights: Weights, sample: Respondents) -> dict[str | None, Group]:
    """Everyone, under None, and then each level that has a weight."""
    inputs = weights.inputs
    groups: dict[str | None, Group] = {None: Group(np.ones(len(inputs.weight), bool))}
    if by := weights.request.by:
        values = inputs.values[by]
        is_column = by.lower() in map(str.lower, inputs.X.columns)
        for level in _in_order(values[sample.shares != 0].dropna().unique().tolist()):
            groups[level] = Group((values == level).to_numpy(), is_column)
    return groups


def _in_order(levels: list[Any]) -> list[Any]:
    """Those that are numbers come first, by their values."""
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").fillna(math.inf)
    return [level for _, level in sorted(zip(numbers, levels, strict=True))]


def _estimates(
    respondents: Respondents, name: str, side: str, groups: dict[str | None, Group]
) -> dict[str | None, _Estimate]:
    weights = respondents.weights
    y = weights.inputs.values[name].to_numpy(float)
    ends = _two_values(y)
    estimates = {}
    for level, found in zip(groups, respondents.means(y, [*groups.values()]), strict=True):
        error = _error(weights, found.mean)
        who = f"the {side} with {name!r}"
        if level is not None:
            who += f" where {weights.request.by} = {level}"
        faults = [*checks.size_faults(who, found.support, None if ends else y)]
        if ends:
            low, high = ends
            share = found.mean.plus(-low).times(1 / (high - low))
            lower, upper = intervals.of_share(share, error / (high - low), found.support)
            interval = (low + (high - low) * lower, low + (high - low) * upper)
            held = found.mean.plus(np.clip(found.mean.value, low, high) - found.mean.value)
            found = replace(found, mean=held)
        else:
            interval = intervals.student(found.mean, error, found.support)
        estimates[level] = _Estimate(found, error, interval, bool(ends), faults)
    return estimates


def _two_values(y: np.ndarray) -> tuple[float, float] | None:
    """If the outcome has no more, its mean is a share."""
    low = float(np.nanmin(y))
    high = float(np.nanmax(y))
    if ((y > low) & (y < high)).any():
        return None
    if low == high:
        return (0.0, 1.0) if low in (0, 1) else None
    return low, high


def _error(weights: Weights, estimate: Linearised) -> float:
    return math.sqrt(weights.estimator.covariance([estimate])[0, 0])


def _record(sample: Respondents, y: np.ndarray, group: Group, estimate: _Estimate) -> Record:
    weights = sample.weights
    found = estimate.found
    own = found.support.own
    record = {
        "mean": float(found.mean.value),
        "error": estimate.error,
        "interval_95": [*estimate.interval],
        "uncorrected_error": math.sqrt(uncorrected_variance(found.mean, weights.estimator.bessel)),
        "rows": int(np.count_nonzero(own)),
        "effective_size": effective_size(own),
    }
    if weights.request.estimand != "overlap":  # whose population has no size
        record |= _total(weights, found, is_count=_two_values(y) == (0, 1))
    if shares := weights.request.quantiles:
        record["quantiles"] = {str(share): _quantile(sample, y, group, share) for share in shares}
    return record


def _total(weights: Weights, found: Mean, is_count: bool) -> Record:
    total = found.per_head * weights.size
    error = _error(weights, total)
    size = weights.size.value
    interval = intervals.student(total, error, found.support)
    if is_count and found.mean.value < 0.5:
        # A count is a share of the whole population, whose rows are more than the group's.
        part = float(abs(found.support.own.sum()))
        low, high = intervals.of_share(
            total.times(1 / (size * part)), error / (size * part), found.support
        )
        interval = (low * size * part, high * size * part)
    return {
        "total": total.value,
        "total_error": error,
        "total_interval_95": [*interval],
        "population": found.share * size,
    }


def _quantile(sample: Respondents, y: np.ndarray, group: Group, share: float) -> Record:
    """The interval of the share below it, read off the distribution (Woodruff, 1952)."""
    weight = sample.shares * group.rows
    order = np.flatnonzero(weight)[np.argsort(y[weight != 0])]
    below = np.maximum.accumulate(np.cumsum(weight[order])) / weight.sum()

    def value_at(level: float) -> float:
        return float(y[order[np.searchsorted(below[:-1], level - 1e-12)]])

    is_below = y <= value_at(share)
    (found,) = sample.means(1.0 * is_below, [group])
    # The best estimate of that share may differ from the weighted one.
    shift = weight @ is_below / weight.sum() - found.mean.value
    size = intervals.binomial_size(found.mean, _error(sample.weights, found.mean), found.support)
    low, high = intervals.clopper_pearson(share, size)
    interval = [
        value_at(low + shift) if (1 - share) ** size < intervals.TAIL else -math.inf,
        value_at(high + shift) if share**size < intervals.TAIL else math.inf,
    ]
    return {"value": value_at(share + shift), "interval_95": interval}


def _effect(weights: Weights, theirs: _Estimate, ours: _Estimate) -> Record:
    """Much of the two means' noise is the population's, and cancels in their difference."""
    covariance = weights.estimator.covariance([theirs.found.mean, ours.found.mean])
    difference, error, interval = _difference(theirs, ours, covariance)
    if not ours.is_share and np.isfinite(interval).all():
        support = ours.found.support.beside(theirs.found.support)
        interval = [*intervals.student(theirs.found.mean - ours.found.mean, error, support)]
    return {"difference": difference, "difference_error": error, "difference_interval_95": interval}


def _difference(
    first: _Estimate, second: _Estimate, covariance: np.ndarray
) -> tuple[float, float, list[float]]:
    values = (first.found.mean.value, second.found.mean.value)
    variance = covariance[0, 0] + covariance[1, 1] - 2 * covariance[0, 1]
    if first.is_share and covariance[0, 1] > 0:
        # Few pairs that differ show too little of their spread (Newcombe, 1998).
        one_pair = 1 / (first.found.support.size * second.found.support.size)
        covariance = covariance - (1 - np.eye(2)) * min(one_pair, covariance[0, 1])
    interval = intervals.of_difference(values, (first.interval, second.interval), covariance)
    return float(values[0] - values[1]), math.sqrt(max(variance, 0)), [*interval]


def _contrasts(weights: Weights, estimates: dict[str | None, _Estimate]) -> list[Record]:
    levels = [*estimates]
    if not levels:
        return []
    covariance = weights.estimator.covariance([own.found.mean for own in estimates.values()])
    contrasts = []
    for pair in combinations(range(len(levels)), 2):
        first, second = (levels[place] for place in pair)
        own = covariance[np.ix_(pair, pair)]
        difference, error, interval = _difference(estimates[first], estimates[second], own)
        contrasts.append(
            {
                "levels": [first, second],
                "difference": difference,
                "error": error,
                "interval_95": interval,
            }
        )
    return contrasts


def _plain_means(weights: Weights, y: np.ndarray) -> Record:
    """Of the sample's rows that have the outcome."""
    side = weights.sides[0]
    y = y[side.rows]
    known = ~np.isnan(y)
    weightings = {
        "unweighted_mean": weights.estimator.own_shares[side.rows],
        "weighted_mean": side.tilt.weights,
    }
    if weights.request.trim:
        weightings["weighted_mean_untrimmed"] = side.untrimmed.weights
    return {key: float(np.average(y[known], weights=own[known])) for key, own in weightings.items()}


def _note_gaps(weights: Weights, name: str) -> None:
    inputs = weights.inputs
    is_missing = inputs.values[name].isna().to_numpy()
    sides: Sequence = [("sample", inputs.is_sample), ("target", ~inputs.is_sample)]
    for side, rows in sides:
        if 0 < (count := is_missing[rows].sum()) < rows.sum():
            effect = (
                "its figures are of those who would give it, and its total leaves the others out"
            )
            if inputs.target:
                effect = "the others are weighed to make up for them, as far as the columns can"
            message = (
                f"{name!r} is missing in {count:,} of the {side}'s {rows.sum():,} rows, so {effect}"
            )
            warnings.warn(message, FileWarning, stacklevel=1)
