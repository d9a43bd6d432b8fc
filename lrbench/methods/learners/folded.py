"""One member for each fold: their log ratios, their mean and its error."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from lrbench.core.folds import assign_folds
from lrbench.core.rows import Rows
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.uncertainty import Uncertainty

CHUNK = 2**16
SPREAD_ROWS = 5000


def by_member(members: Sequence[Model], X: np.ndarray) -> np.ndarray:
    """Log ratios (members, n)."""
    if side_by_side := getattr(members[0], "side_by_side", None):
        return side_by_side(members, X)
    values = np.empty((len(members), len(X)))
    for start in range(0, len(X), CHUNK):
        for row, member in zip(values, members, strict=True):
            row[start : start + CHUNK] = np.ravel(member.log_ratio(X[start : start + CHUNK]))
    return values


def spread_rows(rows: Rows) -> np.ndarray:
    """Enough rows to measure the members' spread on."""
    return rows.X[:: len(rows) // SPREAD_ROWS + 1]


@dataclass(frozen=True)
class Mean(Model):
    """The mean of the members' log ratios. Member k did not train on the `rows` of `fold` k."""

    members: Sequence[Model]
    rows: Rows = field(repr=False)
    fold: np.ndarray = field(repr=False)
    seed: int

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return by_member(self.members, X).mean(axis=0)

    def log_ratio_replicas(self, X: np.ndarray, count: int) -> np.ndarray:
        held_out = np.zeros(len(self.rows))
        for k, member in enumerate(self.members):
            held_out[self.fold == k] = by_member([member], self.rows.X[self.fold == k])[0]
        spread = by_member(self.members, spread_rows(self.rows))
        uncertainty = Uncertainty.fit(self.rows, held_out, spread, self.seed)
        return uncertainty.replicas(X, by_member(self.members, X), count)


class FoldAveraged(Learner):
    """In the benchmark too, it averages four folds of all the rows."""

    thread_safe = True

    def fit_members(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Model]:
        rows, models = (training + validation).balanced(), list[Model]()
        for seed in seeds:
            fold = assign_folds(rows, seed)
            models.append(Mean(self.fit_folds(rows, fold, seed), rows, fold, seed))
        return models
