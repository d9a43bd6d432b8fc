"""The verdict on some weights, and on the estimates from them."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lrbench._utils.names import counted
from lrbench.core.two_sample import effective_size
from lrbench.errors import (
    DominantWeightsWarning,
    GroupedRowsWarning,
    ImbalanceWarning,
    PoorOverlapWarning,
    TrustWarning,
)
from lrbench.estimation.diagnostics.checks import diagnose
from lrbench.estimation.diagnostics.diagnosis import row_share_limit
from lrbench.weighting.intervals import Backing
from lrbench.weighting.population import LIMIT
from lrbench.weighting.weights import Side, Weights

MIN_SIZE = 25  # effective rows, below which a variance is too poorly known for an interval
MIN_GROUP_SIZE = 10  # the same for a subgroup, whose weights were found from more
MIN_UNITS = 5  # clusters, likewise; and rows whose outcome is not the usual one
MAX_SHIFT = 0.5  # of a mean's error, by which an imbalance may move it
MAX_UNCOVERED = 0.02  # of the population, where the sample has next to no rows
LACKING_UNITS = 7  # that should lie beyond a side's range, which chance gives once in a thousand
OUTER_UNITS = 10  # whose weights show how many that is
SILENT = 0.05  # the chance of giving an outcome, below which nothing is known of it
# of `fit`'s warnings, and what `weigh` says in their place
WORDS = {
    "try auto without --seconds, or give more rows": "give more rows or clusters",
    "the numerator": "the target",
    "the denominator": "the sample",
    "groups= in": "group= in",
}


@dataclass(frozen=True)
class Part:
    """The population or a subgroup, whose `rows` (n,) are marked on both sides."""

    name: str
    rows: np.ndarray
    most_uncovered: float = MAX_UNCOVERED

    @classmethod
    def whole(cls, weights: Weights) -> "Part":
        return cls("the population", np.ones(len(weights.inputs.weight), bool))

    def share(self, shares: np.ndarray, marked: np.ndarray) -> float:
        """Of its own `shares` (n,), that in the `marked` rows."""
        return float(shares @ (self.rows & marked) / (shares @ self.rows))


def faults_of(weights: Weights) -> list[TrustWarning]:
    found: list[TrustWarning] = []
    for side in weights.sides:
        found += weight_faults(side, weights.estimator.own_shares, weights.request.tolerance)
    if weights.inputs.target:
        everyone = Part.whole(weights)
        found += _overlap_faults(weights, everyone)
        found += _range_faults(weights, everyone)
        found += _fit_faults(weights)
    return found


def subgroup_faults(
    weights: Weights, condition: str, rows: np.ndarray, size: float, chance: np.ndarray | None
) -> Iterator[TrustWarning]:
    """A hole that is small in the population may be much of a subgroup, which is worth `size` rows.

    `chance` is that of giving the outcome, if it has gaps.
    """
    shares = weights.estimator.population.shares
    if not weights.inputs.target or shares @ rows <= 0:
        return
    part = Part(f"the population {condition}", rows, max(MAX_UNCOVERED, MAX_SHIFT / size**0.5))
    yield from _overlap_faults(weights, part)
    yield from _range_faults(weights, part)
    if chance is not None:
        yield from gap_faults("the outcome", chance, shares, part)


def weight_faults(side: Side, own_shares: np.ndarray, tolerance: float) -> Iterator[TrustWarning]:
    """Terms that are left unbalanced, and weights that rest on a few rows."""
    weights = side.tilt.weights
    terms = side.goals.chosen
    Z = terms.values[side.rows]
    size = effective_size(weights)
    left = np.abs(weights @ Z)
    shifts = (left - tolerance).clip(0) * side.goals.reach[side.goals.is_chosen]
    if shifts.sum() > MAX_SHIFT / np.sqrt(size):
        term = max(side.tilt.causes, key=lambda own: left[own], default=int(shifts.argmax()))
        cause = side.tilt.causes.get(term, "no weights balance it").replace("sample", side.name)
        remedy = "raise --trim" if "trim" in cause else "--cut both to a common range"
        yield ImbalanceWarning(
            f"{terms.names[term]!r} is left {left[term]:.2g} standard deviations off, as {cause}; "
            f"merge levels, or {remedy}"
        )
    units = int(np.count_nonzero(np.bincount(side.design.unit[side.rows])))
    if units < min(MIN_UNITS, len(weights)):
        yield DominantWeightsWarning(
            f"the {side.name} has only {counted(units, 'cluster')}, too few for an error; give more"
        )
    before = own_shares[side.rows] / own_shares[side.rows].sum()
    largest = int(np.abs(weights).argmax())
    if size < MIN_SIZE or abs(weights[largest]) > row_share_limit(effective_size(before)):
        cause = ""
        if terms.names:
            strain = (Z[np.array([largest])].dense()[0] - before @ Z) * -(before @ Z)
            cause = f", most of all for {terms.names[int(strain.argmax())]!r}"
        yield DominantWeightsWarning(
            f"a few rows of the {side.name} carry the weight{cause}: their effective size is "
            f"{size:,.1f}, and one holds {abs(weights[largest]):.1%}; see --trim, or give more rows"
        )


def size_faults(who: str, support: Backing, y: np.ndarray | None = None) -> Iterator[TrustWarning]:
    """Of one estimate. An outcome `y` (n,) must also vary in enough rows to show its spread."""
    rows = support.own != 0
    remedy = "too few for an error; merge subgroups, or give more"
    if support.units < MIN_UNITS:
        units = counted(support.units, "row" if support.units == rows.sum() else "cluster")
        yield DominantWeightsWarning(f"{who} has only {units}, {remedy}")
    elif support.size < MIN_GROUP_SIZE:
        yield DominantWeightsWarning(f"{who} is worth only {support.size:.1f} rows, {remedy}")
    elif y is not None and np.nanmin(y) < np.nanmax(y):
        weights = np.abs(support.own[rows])
        unusual = support.size * np.average(y[rows] != np.median(y[rows]), weights=weights)
        if round(unusual, 6) < MIN_UNITS and support.estimator.counts.max() == 1:
            yield DominantWeightsWarning(
                f"{who} has one value in all but {unusual:.2g} effective rows, {remedy}"
            )


def gap_faults(
    outcome: str, chance: np.ndarray, shares: np.ndarray, part: Part
) -> Iterator[TrustWarning]:
    """`chance` (n,) is that of giving the outcome, at each of the population's rows."""
    uncovered = part.share(shares, chance < SILENT)
    if uncovered > part.most_uncovered:
        yield PoorOverlapWarning(
            f"{uncovered:.0%} of {part.name} lies where next to no row has {outcome}; if it was "
            "not asked of them, --cut them from both tables"
        )


def _overlap_faults(weights: Weights, part: Part) -> Iterator[TrustWarning]:
    """The share of it at which one row would hold a tenth of a side's weight."""
    estimator = weights.estimator
    population = estimator.population
    assert population.log_ratio is not None
    if weights.request.estimand == "overlap":
        return
    terms = weights.sides[0].goals.terms
    own = estimator.own_shares * part.rows
    of_sample = own * estimator.is_sample
    theirs = population.shares * part.rows
    gaps = np.abs((of_sample / (of_sample.sum() or 1) - theirs / theirs.sum()) @ terms.values)
    of_target = own[~estimator.is_sample].sum()
    if min(of_sample.sum(), of_target) <= 0:
        return
    log_ratio = population.log_ratio + np.log(of_sample.sum() / of_target)
    for side, sign in zip(weights.sides, (1, -1), strict=False):
        size = effective_size(own[side.rows])
        uncovered = part.share(population.shares, sign * log_ratio > np.log(max(size / 10, 10)))
        if uncovered > part.most_uncovered:
            yield PoorOverlapWarning(
                f"{uncovered:.0%} of {part.name} lies where the {side.name} has next to no "
                f"rows, and they differ most in {terms.names[int(gaps.argmax())]!r}; --cut both to "
                "a common range, or use --estimand overlap"
            )


def _range_faults(weights: Weights, part: Part) -> Iterator[TrustWarning]:
    """A learned ratio stays finite where a side's rows end, and so hides how many are missing."""
    if weights.request.estimand == "overlap":
        return
    shares = weights.estimator.population.shares
    for side in weights.sides:
        for name, column in weights.inputs.X.select_dtypes("number").items():
            for sign, word in ((1, "above"), (-1, "below")):
                values = sign * column.to_numpy(float)
                end, outer_weight = _upper_end(side, np.where(part.rows, values, np.nan)[side.rows])
                beyond = part.share(shares, values > end)
                by_chance = LACKING_UNITS * outer_weight / (shares @ part.rows)
                if beyond > max(part.most_uncovered, by_chance):
                    yield PoorOverlapWarning(
                        f"{beyond:.0%} of {part.name} has {name!r} {word} {sign * end:.6g}, "
                        f"where the {side.name} has no rows; --cut both to a common range"
                    )


def _upper_end(side: Side, values: np.ndarray) -> tuple[float, float]:
    """The largest of the side's `values`, and the typical weight of a unit near it."""
    weights = np.abs(side.tilt.weights)
    rows = np.flatnonzero(~np.isnan(values) & (side.start != 0))
    if not len(rows):
        return np.inf, 0.0
    rows = rows[np.argsort(-values[rows])]
    rank = pd.factorize(side.design.unit[side.rows][rows])[0]
    outer = rows[np.maximum.accumulate(rank) < OUTER_UNITS]
    return float(values[rows[0]]), float(weights[outer].sum() / OUTER_UNITS)


def _fit_faults(weights: Weights) -> list[TrustWarning]:
    """What `fit` would find fault with in the tilted ratio, but for overlap."""
    population = weights.estimator.population
    log_ratio = population.log_ratio
    assert population.fitted
    assert log_ratio is not None
    for side, sign in zip(weights.sides, (1, -1), strict=False):
        if weights.request.tolerance:  # what it leaves was asked for, and the estimates mend it
            side = side.exact or side
        constant = side.untrimmed.multipliers[0]
        slopes = side.untrimmed.multipliers[1:]
        log_ratio = log_ratio + sign * (side.goals.chosen.values @ slopes + constant)
    log_ratio = log_ratio.clip(-LIMIT, LIMIT)
    prepared = population.fitted.prepared
    rows = prepared.rows
    tilted = np.empty(len(rows))
    tilted[prepared.place] = log_ratio[prepared.origin]
    tilted -= np.log(max(rows.shares()[~rows.y] @ np.exp(tilted[~rows.y]), 1e-3))
    if weights.request.target_group and weights.inputs.target and not weights.inputs.target.groups:
        # Its rows were declared independent, so their order means nothing.
        order = np.arange(len(rows))
        order[rows.y] = np.random.default_rng(0).permutation(order[rows.y])
        rows = rows[order]
        tilted = tilted[order]
    vouched = weights.request.selection.columns
    found = diagnose(rows, tilted, prepared.names, vouched=vouched).fit_failures
    if weights.inputs.counts is not None:  # the people of one cell are alike, and still independent
        found = [fault for fault in found if not isinstance(fault, GroupedRowsWarning)]
    return [type(fault)(_in_own_words(str(fault))) for fault in found]


def _in_own_words(message: str) -> str:
    for theirs, ours in WORDS.items():
        message = message.replace(theirs, ours)
    return message
