"""What is reported of an outcome, overall and by subgroup, and of a histogram."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from lrbench.errors import InputError, TrustWarning
from lrbench.weighting import checks, intervals
from lrbench.weighting.estimates import Estimate, Record, Variable, difference
from lrbench.weighting.intervals import Backing
from lrbench.weighting.linearised import Linearised
from lrbench.weighting.respondents import Group, Respondents, find_respondents
from lrbench.weighting.weights import Weights

BINS = 10
TAIL = 0.005  # a histogram's outer bins also take the tails beyond these quantiles
MAX_HISTOGRAM_CELLS = 50_000_000  # levels times rows, each of which has a part in their errors


@dataclass(frozen=True)
class Outcome:
    record: Record
    faults: list[TrustWarning]


def estimate_outcome(weights: Weights, name: str) -> Outcome:
    y = weights.inputs.values[name].to_numpy(float)
    sample = Variable(find_respondents(weights, name, of_sample=True), y)
    faults = list(sample.respondents.faults)
    target = None
    if np.isfinite(y[~weights.inputs.is_sample]).any():
        target = Variable(find_respondents(weights, name, of_sample=False), y)
        faults += target.respondents.faults
    everyone, _ = _in_group(sample, target, Group(np.ones(len(y), bool)), repr(name))
    record = _plain_means(weights, y) | everyone.record
    faults += everyone.faults
    if weights.request.by:
        record["by"] = {}
        estimates = {}
        for level, group in _subgroups(weights, weights.request.by, sample.respondents):
            label = f"{name!r} {group.condition}"
            found, estimates[level] = _in_group(sample, target, group, label)
            record["by"][level] = found.record | {"passed": not found.faults}
            faults += found.faults
        record["contrasts"] = list(_contrasts(weights, estimates))
    return Outcome(record, faults)


def estimate_histogram(weights: Weights, name: str) -> Outcome:
    values = weights.inputs.values[name]
    present = values[weights.inputs.is_sample].dropna()
    if values.dtype == "category" or present.nunique() <= 2 * BINS:
        levels = _in_order(present.unique().tolist())
        bins = pd.Index(levels).get_indexer(values)
        record: Record = {"levels": levels}
    else:
        edges = np.linspace(present.quantile(TAIL), present.quantile(1 - TAIL), BINS + 1)
        edges[[0, -1]] = present.min(), present.max()
        bins = np.searchsorted(edges[1:-1], values, "right")
        record = {"edges": edges.tolist()}
    count = len(record["levels"]) if "levels" in record else BINS
    _check_histogram_size(name, count, len(values))
    sample = find_respondents(weights, name, of_sample=True)
    shares, support = _shares_of_bins(sample, bins, count)
    covariance = weights.estimator.covariance(shares)
    errors = np.sqrt(covariance.diagonal()).tolist()
    as_weighted = Respondents(weights, weights.sides[0], values.notna().to_numpy())
    plain = np.bincount(bins + 1, as_weighted.shares, count + 1)[1:]
    record |= {
        "weighted_shares": (plain / plain.sum()).tolist(),
        "shares": [float(np.clip(share.value, 0, 1)) for share in shares],
        "errors": errors,
        "intervals_95": [
            list(intervals.of_share(*pair, support)) for pair in zip(shares, errors, strict=True)
        ],
        "covariance": covariance.tolist(),
    }
    is_part = not sample.counted.all()
    sizes = checks.size_faults(f"the sample with {name!r}", support) if is_part else ()
    return Outcome(record, [*sample.faults, *sizes])


def _check_histogram_size(name: str, bins: int, rows: int) -> None:
    if bins > 2 * BINS and bins * rows > MAX_HISTOGRAM_CELLS:
        raise InputError(
            f"{name!r} has {bins:,} levels, and a histogram of {rows:,} rows may have "
            f"{max(MAX_HISTOGRAM_CELLS // rows, 2 * BINS):,}; join some levels"
        )


def _shares_of_bins(
    sample: Respondents, bins: np.ndarray, count: int
) -> tuple[list[Linearised], Backing]:
    """They sum to 1. Each replaces its first form at once, which halves the memory."""
    everyone = Group(np.ones(len(bins), bool))
    shares = []
    for place in range(count):
        found = sample.mean(1.0 * (bins == place), everyone)
        shares.append(found.mean)
    whole = sum(shares[1:], shares[0])
    for place, share in enumerate(shares):
        shares[place] = share / whole
    return shares, found.support


def _in_group(
    sample: Variable, target: Variable | None, group: Group, label: str
) -> tuple[Outcome, Estimate]:
    """With the difference from the target, where the group is the same on both sides."""
    numbers = None if sample.ends else sample.y
    found = sample.mean(group)
    ours = sample.estimate(found)
    record = sample.record(group, found, ours)
    faults = list(checks.size_faults(f"the sample with {label}", found.support, numbers))
    if group.is_of_columns and group.condition and not faults:
        own = sample.respondents
        faults += checks.subgroup_faults(
            own.weights, group.condition, group.rows, found.support.size, own.chance
        )
    if target and group.is_of_columns and target.respondents.shares[group.rows].any():
        other = target.mean(group)
        faults += checks.size_faults(f"the target with {label}", other.support, numbers)
        record |= _effect(target.estimate(other), ours, found.support.beside(other.support))
    # Contrasts need only the units' parts, and many subgroups' rows would fill the memory.
    return Outcome(record, faults), replace(ours, mean=replace(ours.mean, by_row=np.zeros(0)))


def _effect(theirs: Estimate, ours: Estimate, support: Backing) -> Record:
    """Much of the two means' noise is the population's, and cancels in their difference."""
    found = difference(theirs, ours, support.estimator.covariance([theirs.mean, ours.mean]))
    interval = found["interval_95"]
    if not ours.trials and np.isfinite(interval).all():
        interval = list(intervals.student(theirs.mean - ours.mean, found["error"], support))
    return {
        "difference": found["difference"],
        "difference_error": found["error"],
        "difference_interval_95": interval,
    }


def _subgroups(weights: Weights, by: str, sample: Respondents) -> Iterator[tuple[str, Group]]:
    """Each level that has a weight."""
    values = weights.inputs.values[by]
    is_column = weights.inputs.is_weighed_by(by)
    known = float(values[weights.inputs.is_sample].notna().mean())
    for level in _in_order(values[sample.shares != 0].dropna().unique().tolist()):
        yield level, Group((values == level).to_numpy(), is_column, known, f"where {by} = {level}")


def _in_order(levels: list[Any]) -> list[Any]:
    """Those that are numbers come first, by their values."""
    numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").fillna(math.inf)
    return [level for _, level in sorted(zip(numbers, levels, strict=True))]


def _contrasts(weights: Weights, estimates: dict[str, Estimate]) -> Iterator[Record]:
    levels = list(estimates)
    if not levels:
        return
    covariance = weights.estimator.covariance([own.mean for own in estimates.values()])
    for pair in combinations(range(len(levels)), 2):
        first, second = (levels[place] for place in pair)
        found = difference(estimates[first], estimates[second], covariance[np.ix_(pair, pair)])
        yield {"levels": [first, second], **found}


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
