"""The rows of one side that have an outcome, and their means in any subgroup.

With a target of rows, gaps are one more selection, and the rows without one are weighed to the
population anew. Otherwise they are a subgroup: those who would give the outcome.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lrbench.errors import FileWarning, InputError, TrustWarning
from lrbench.weighting import checks
from lrbench.weighting.gaps import raise_weights
from lrbench.weighting.intervals import Backing
from lrbench.weighting.linearised import Linearised
from lrbench.weighting.regression import Prediction
from lrbench.weighting.weights import Side, Weights, balanced

NOBODY = 1e-12  # a share of the population


@dataclass(frozen=True)
class Group:
    """Its `rows` (n,) are marked on both sides if it `is_of_columns` that are weighed by."""

    rows: np.ndarray
    is_of_columns: bool = True
    known: float = 1.0  # the share of the rows of which it is known whether they belong to it
    condition: str = ""  # such as "where sex = f"


@dataclass(frozen=True)
class Mean:
    """In a group that is a `share` of the population. `per_head` is its total over everyone."""

    mean: Linearised
    per_head: Linearised
    share: float
    support: Backing


@dataclass(frozen=True)
class Respondents:
    """Without a `side` they are the population's own rows. Only those that are `counted` enter."""

    weights: Weights
    side: Side | None
    counted: np.ndarray
    faults: Sequence[TrustWarning] = ()
    chance: np.ndarray | None = None  # (n,), of giving the outcome, where gaps were made up for
    _last_share: dict[bytes, Linearised] = field(default_factory=dict)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each row's weight (n,), which is 0 if it is none of them."""
        if self.side is None:
            return self.weights.estimator.population.shares
        shares = np.zeros(len(self.counted))
        shares[self.side.rows] = self.side.tilt.weights
        return shares * self.counted

    @cached_property
    def untrimmed_shares(self) -> np.ndarray | None:
        """The same without the cap of `trim`, if that changed them."""
        if self.side is None or self.side.untrimmed is self.side.tilt:
            return None
        shares = np.zeros(len(self.counted))
        shares[self.side.rows] = self.side.untrimmed.weights
        return shares * self.counted

    def mean(self, y: np.ndarray, group: Group, of_everyone: Prediction | None = None) -> Mean:
        """A ratio of means over the population: of y in the group, and of the group's flag.

        The prediction `of_everyone` saves fitting the same model for several groups.
        """
        y = np.nan_to_num(y)
        rows = group.rows & self.counted
        sizes = np.abs(self.shares) * rows
        centre = float(np.average(y, weights=sizes))
        score = rows * (y - centre)
        if group.is_of_columns and self.weights.model:
            prediction = (of_everyone or self.predict(y)).in_group(rows, centre)
        else:
            prediction = self.predict(score)
        excess = self._mean(score, prediction, group)
        share = self._share(replace(group, rows=rows))
        if share.value < NOBODY:  # as a correction may leave of a few rows
            share = share.plus(sizes.sum() - share.value)
        return Mean(
            mean=(excess / share).plus(centre),
            per_head=excess + share.times(centre),
            share=share.value,
            support=self._support(group),
        )

    def predict(self, y: np.ndarray) -> Prediction:
        if self.side is None or self.weights.model is None:
            return Prediction(np.zeros(len(y)))
        known = self.side.rows & (self.weights.inputs.weight != 0)
        return self.weights.model.predict(np.nan_to_num(y), known)

    def _share(self, group: Group) -> Linearised:
        """The last one is kept, since a group's estimates follow each other."""
        key = np.packbits(group.rows).tobytes()
        if key not in self._last_share:
            flag = 1.0 * group.rows
            is_known = group.is_of_columns and self.weights.model
            prediction = Prediction(flag) if is_known else self.predict(flag)
            self._last_share.clear()
            self._last_share[key] = self._mean(flag, prediction, group)
        return self._last_share[key]

    def _mean(self, y: np.ndarray, model: Prediction, group: Group) -> Linearised:
        estimator = self.weights.estimator
        if self.side is None:
            return estimator.population_mean(y)
        untrimmed = self.side.untrimmed.weights
        return estimator.mean(self.side.calibration, y, model, untrimmed, self._unanswered(group))

    def _unanswered(self, group: Group) -> np.ndarray:
        if self.side is None or not self.weights.request.population_size:
            return np.zeros(len(self.counted))
        return self.weights.estimator.unanswered(self.side.calibration, self.shares, group.known)

    def _support(self, group: Group) -> Backing:
        estimator = self.weights.estimator
        own = self.shares * group.rows
        if self.side is None:
            return Backing(
                estimator, own, own, np.zeros(len(estimator.bessel)), self._unanswered(group)
            )
        is_of_sample = self.side.design is estimator.sample
        others = estimator.population.shares * (estimator.is_sample != is_of_sample)
        others = others * group.rows if group.is_of_columns else others
        return Backing(
            estimator, own, own + others, self.side.calibration.leverage, self._unanswered(group)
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
    gaps = (
        f"{name!r} is missing in {np.sum(~is_known[rows]):,} of the {label}'s {rows.sum():,} rows"
    )
    if weights.model is None:
        effect = "its figures are of those who would give it, and its total leaves the others out"
        warnings.warn(f"{gaps}, so {effect}", FileWarning, stacklevel=1)
        return Respondents(weights, side, is_known)
    effect = "the others are weighed to make up for them, as far as the columns can"
    warnings.warn(f"{gaps}, so {effect}", FileWarning, stacklevel=1)
    raised = raise_weights(weights, rows, start, is_known)
    answering = balanced(
        weights.request,
        f"{label} with {name!r}",
        estimator.sample if of_sample else estimator.target,
        rows & is_known,
        weights.sides[0].goals,
        raised.weights,
    )
    whole = checks.Part.whole(weights)
    silent = [
        *checks.gap_faults(repr(name), raised.chance, estimator.population.shares, whole),
        *checks.gap_faults(repr(name), raised.own_chance, start, whole),
    ]
    faults = [
        *checks.weight_faults(answering, estimator.own_shares, weights.request.tolerance),
        *silent[:1],
    ]
    return Respondents(weights, answering.exact or answering, everyone, faults, raised.chance)
