"""The one fit of users' data: a member for each fold, averaged.

Each row also gets a held-out log ratio, from the member that did not train on it. That is
cross-fitting (Chernozhukov et al., arXiv:1608.00060).
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from lrbench.core.folds import assign_folds, independent_count
from lrbench.core.rows import Rows
from lrbench.errors import DivergedError, InputError
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.learners.ridge import MIN_ROWS, fit_ridge
from lrbench.methods.uncertainty import Uncertainty
from lrbench.tables.preprocessing.prepare import Data, Prepared, prepare

MAX_LOG_RATIO = 700.0  # a little further, the ratio overflows
CHUNK = 2**16


def by_member(members: Sequence[Model], X: np.ndarray, limit: float = MAX_LOG_RATIO) -> np.ndarray:
    """Log ratios (members, n), within ±`limit`."""
    side_by_side = getattr(members[0], "side_by_side", None)
    if side_by_side:
        return side_by_side(members, X).clip(-limit, limit)
    values = np.empty((len(members), len(X)))
    for start in range(0, len(X), CHUNK):
        for row, member in zip(values, members, strict=True):
            row[start : start + CHUNK] = np.ravel(member.log_ratio(X[start : start + CHUNK]))
    return values.clip(-limit, limit)


@dataclass(frozen=True)
class CrossFit:
    """Member k did not train on the `rows` of `fold` k, and gives their `held_out` log ratios.

    `judges` are the members, or stand-ins for a lone member that has seen every row.
    """

    rows: Rows
    fold: np.ndarray
    members: list[Model]
    judges: list[Model]
    held_out: np.ndarray
    seed: int

    @cached_property
    def uncertainty(self) -> Uncertainty:
        members = partial(by_member, self.judges)
        return Uncertainty.fit(self.rows, self.held_out, members, self.seed)


def cross_fit(learner: Learner, rows: Rows, seed: int, fold: np.ndarray | None = None) -> CrossFit:
    """Fit a member for each `fold` (n,) of prepared rows. By default they are dealt at random."""
    if (rows.weights() < 0).any() and not learner.signed_weights:
        raise InputError(f"{learner.name} cannot take negative weights; auto, bce-* and mse-* can")
    can_split = independent_count(rows) > 1
    if not can_split and not (learner.takes_single_rows and len(rows) < MIN_ROWS):
        unit = "distinct rows" if rows.group is None else "groups"
        raise InputError(f"too few rows: each class needs two {unit} whose weight is not zero")
    if fold is None:
        fold = assign_folds(rows, seed)
    members = learner.fit_folds(rows.balanced(), fold, seed)
    if any(getattr(member, "diverged", False) for member in members):
        raise DivergedError(f"training with {learner.name} diverged on these data; try auto")
    held_out = np.zeros(len(rows))
    judges = members
    if can_split and len(members) == 1:
        judges = [fit_ridge(rows[fold != k].balanced()) for k in np.unique(fold)]
    for k, judge in enumerate(judges if can_split else ()):
        held_out[fold == k] = by_member([judge], rows.X[fold == k])[0]
    if np.isnan(held_out).any():
        raise DivergedError(f"{learner.name} gives no number for some rows; try auto")
    return CrossFit(rows, fold, members, judges, held_out, seed)


@dataclass(frozen=True)
class FittedRatio(Model):
    """The mean of the members' log ratios, for rows X (n, D) like those that were given."""

    prepared: Prepared
    fit: CrossFit

    def log_ratio(self, X: Any) -> np.ndarray:
        return by_member(self.fit.members, self._expanded(X)).mean(axis=0)

    def log_ratio_replicas(self, X: Any, count: int) -> np.ndarray:
        X = self._expanded(X)
        return self.fit.uncertainty.replicas(X, by_member(self.fit.members, X), count)

    def out_of_fold(self) -> np.ndarray:
        """For each given row, the log ratio of a member that did not train on it."""
        origin = self.prepared.origin
        codes = self.prepared.codes
        copies = np.bincount(origin, minlength=len(codes))
        log_ratio = np.bincount(origin, self.fit.held_out[self.prepared.place], len(codes))
        log_ratio[copies == 0] = self.log_ratio(codes[copies == 0])
        return log_ratio / copies.clip(1)

    def _expanded(self, X: Any) -> np.ndarray:
        return self.prepared.coding.expand(self.prepared.coding.codes(X))


def fit_ratio(
    learner: Learner, data: Data, random_state: Any, seconds: float | None = None
) -> FittedRatio:
    """Prepare the rows and cross-fit them. `seconds` is for `auto`, and covers the checks too."""
    from sklearn.utils import check_random_state

    start = time.perf_counter()
    prepared = prepare(data, derive=learner.takes_derived_columns)
    if seconds:
        learner = learner.ending_by(start + seconds, *prepared.rows.X.shape)
    seed = int(check_random_state(random_state).randint(2**31))
    return FittedRatio(prepared, cross_fit(learner, prepared.rows, seed))


class Diverged(Model):
    diverged = True

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return np.full(len(X), np.nan)


class FoldAveraging(Learner):
    """A method whose benchmark member is just what `RatioEstimator(random_state=seed)` fits."""

    thread_safe = takes_derived_columns = True

    def fit_members(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Model]:
        rows = training + validation
        models = list[Model]()
        for seed in seeds:
            try:
                models.append(fit_ratio(self, Data(rows.X, rows.y, rows.weight, rows.group), seed))
            except DivergedError:
                models.append(Diverged())
        return models
