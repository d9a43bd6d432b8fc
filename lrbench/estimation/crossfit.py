"""Fits one member for each fold, and gives each row a ratio from a member that never saw it."""

from dataclasses import dataclass

import numpy as np

from lrbench.core.folds import assign_folds, independent_count
from lrbench.core.rows import Rows
from lrbench.core.ties import tie
from lrbench.errors import DivergedError, InputError
from lrbench.estimation.fitted import clipped
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.learners.folded import spread_rows
from lrbench.methods.learners.tiny import MIN_ROWS, fit_tiny


@dataclass(frozen=True)
class CrossFit:
    """Member k did not train on the rows of fold k."""

    rows: Rows
    fold: np.ndarray
    members: list[Model]
    held_out: np.ndarray  # each row's log ratio
    spread: np.ndarray  # the log ratios (members, some rows), which show how the members differ


def independent_rows(given: Rows) -> tuple[Rows, np.ndarray]:
    """The rows that count, with copies merged, and each given row's place among them or -1."""
    for name, side in (("numerator", given.y), ("denominator", ~given.y)):
        if not given.weights()[side].sum() > 0:
            raise InputError(f"the weights of the {name} class sum to zero or less")
    place, weighs = np.full(len(given), -1), given.weights() != 0
    rows, place[weighs] = tie(given if weighs.all() else given[weighs])
    return rows, place


def cross_fit(learner: Learner, rows: Rows, seed: int) -> CrossFit:
    if (rows.weights() < 0).any() and not learner.signed_weights:
        raise InputError(f"{learner.name} cannot take negative weights; auto, bce-* and mse-* can")
    can_split = independent_count(rows) > 1
    if not can_split and not (learner.name == "auto" and len(rows) < MIN_ROWS):
        unit = "distinct rows" if rows.group is None else "groups"
        raise InputError(f"too few rows: each class needs two {unit} whose weight is not zero")
    fold = assign_folds(rows, seed)
    members = learner.fit_folds(rows.balanced(), fold, seed)
    if any(getattr(member, "diverged", False) for member in members):
        raise DivergedError(f"training with {learner.name} diverged on these data; try auto")
    held_out, judges = np.zeros(len(rows)), members
    if can_split and len(members) == 1:  # a lone member has seen every row, so it needs stand-ins
        judges = [fit_tiny(rows[fold != k].balanced()) for k in np.unique(fold)]
    for k, judge in enumerate(judges if can_split else ()):
        held_out[fold == k] = clipped([judge], rows.X[fold == k])[0]
    if np.isnan(held_out).any():
        raise DivergedError(f"{learner.name} gives no number for some rows; try auto")
    return CrossFit(rows, fold, members, held_out, clipped(judges, spread_rows(rows)))
