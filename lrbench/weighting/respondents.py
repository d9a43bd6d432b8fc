"""The rows of one side that have an outcome, and their means in any subgroup.

With a target of rows, gaps are one more selection, and the rows without one are weighed to the
population anew. Otherwise they are a subgroup: those who would give the outcome.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property

import numpy as np

from lrbench.errors import InputError, TrustWarning
from lrbench.weighting import checks
from lrbench.weighting.intervals import Support
from lrbench.weighting.linearised import Linearised
from lrbench.weighting.regression import Prediction
from lrbench.weighting.weights import Side, Weights, balanced

NOBODY = 1e-12  # a share of the population
LEAST_CHANCE = 0.02  # of giving an outcome, so that no row stands for more than fifty


@dataclass(frozen=True)
class Group:
    """Its `rows` (n,) are marked on both sides if it `is_of_columns` that are weighed by."""

    rows: np.ndarray
    is_of_columns: bool = True


@dataclass(frozen=True)
class Mean:
    """In a group that is a `share` of the population. `per_head` is its total over everyone."""

    mean: Linearised
    per_head: Linearised
    share: float
    support: Support


@dataclass(frozen=True)
class Respondents:
    """Without a `side` they are the population's own rows. Only those that are `counted` enter."""

    weights: Weights
    side: Side | None
    counted: np.ndarray
    faults: Sequence[TrustWarning] = ()
    _shares: dict[bytes, Linearised] = field(default_factory=dict)

    @property
    def shares(self) -> np.ndarray:
        """Each row's weight (n,), which is 0 if it is none of them."""
        if self.side is None:
            return self.weights.estimator.population.shares
        shares = np.zeros(len(self.counted))
        shares[self.side.rows] = self.side.tilt.weights
        return shares * self.counted

    def means(self, y: np.ndarray, groups: Sequence[Group]) -> list[Mean]:
        """Each is a ratio of means over the population: of y in the group, and of its flag."""
        y = np.nan_to_num(y)
        shares = self.shares
        of_everyone = cache(lambda: self._predict(y))
        found = []
        for group in groups:
            rows = group.rows & self.counted
            centre = float(np.average(y, weights=np.abs(shares) * rows))
            score = rows * (y - centre)
            if group.is_of_columns and self.weights.model:
                excess = self._mean(score, of_everyone().in_group(rows, centre))
            else:
                excess = self._mean(score, self._predict(score))
            share = self._share(replace(group, rows=rows))
            if share.value < NOBODY:  # as a correction may leave of a few rows
                share = share.plus(np.abs(shares) @ rows - share.value)
            mean = (excess / share).plus(centre)
            found.append(
                Mean(mean, excess + share.times(centre), share.value, self._support(group))
            )
        return found

    def _share(self, group: Group) -> Linearised:
        key = np.packbits(group.rows).tobytes()
        if key not in self._shares:
            flag = 1.0 * group.rows
            is_known = group.is_of_columns and self.weights.model
            self._shares[key] = self._mean(
                flag, Prediction(flag) if is_known else self._predict(flag)
            )
        return self._shares[key]

    def _predict(self, y: np.ndarray) -> Prediction:
        if self.side is None or self.weights.model is None:
            return Prediction(np.zeros(len(y)))
        return self.weights.model.predict(y, self.side.rows & (self.weights.inputs.weight != 0))

    def _mean(self, y: np.ndarray, model: Prediction) -> Linearised:
        estimator = self.weights.estimator
        if self.side is None:
            return estimator.population_mean(y)
        untrimmed = self.side.untrimmed.weights
        return estimator.mean(self.side.calibration, y, model, untrimmed, self._unanswered)

    @cached_property
    def _unanswered(self) -> np.ndarray:
        if self.side is None:
            return np.zeros(len(self.counted))
        return self.weights.estimator.unanswered(self.side.calibration, self.shares)

    def _support(self, group: Group) -> Support:
        estimator = self.weights.estimator
        own = self.shares * group.rows
        if self.side is None:
            return Support(estimator, own, own, np.zeros(len(estimator.bessel)), self._unanswered)
        is_of_sample = self.side.design is estimator.sample
        others = estimator.population.shares * (estimator.is_sample != is_of_sample)
        others = others * group.rows if group.is_of_columns else others
        return Support(
            estimator, own, own + others, self.side.calibration.leverage, self._unanswered
        )


def find_respondents(weights: Weights, name: str, of_sample: bool) -> Respondents:
    """Those of the sample, or else of the target, that have a value of `name`."""
    estimator = weights.estimator
    is_known = weights.inputs.values[name].notna().to_numpy()
    everyone = np.ones(len(is_known), bool)
    sides = weights.sides if of_sample else weights.sides[1:]
    side = (sides[0].exact or sides[0]) if sides else None
    rows = side.rows if side else estimator.population.shares != 0
    if is_known[rows].all():
        return Respondents(weights, side, everyone)
    start = Respondents(weights, side, everyone).shares
    label = "sample" if of_sample else "target"
    if not start[is_known].sum() > 0:
        raise InputError(f"{name!r} is missing in every row of the {label} that has a weight")
    if weights.model is None:
        return Respondents(weights, side, is_known)
    chance = weights.model.predict(1.0 * is_known, rows & (weights.inputs.weight != 0)).values
    answering = balanced(
        weights.request,
        f"{label} with {name!r}",
        estimator.sample if of_sample else estimator.target,
        rows & is_known,
        weights.sides[0].goals,
        start / chance.clip(LEAST_CHANCE, 1),
    )
    faults = [
        *checks.weight_faults(answering, estimator.own_shares, weights.request.tolerance),
        *checks.gap_faults(name, chance, estimator.population.shares),
    ]
    return Respondents(weights, answering.exact or answering, everyone, faults)
