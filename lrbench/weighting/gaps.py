"""Raises the weights of the rows that have an outcome, so that they stand for those that lack it.

Gaps may depend on the columns that are weighed by, and on a subgroup that only this side has.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lrbench.weighting import tilt
from lrbench.weighting.regression import OutcomeModel
from lrbench.weighting.weights import Weights

MOST_UNPLACED = 0.1  # of the rows without an outcome, which may lack a subgroup too
LEAST_CHANCE = 0.02  # of giving an outcome, so that no row stands for more than fifty
FLAGGED_LEVELS = 8  # the largest subgroups, which the model of the chance is shown
ROWS_A_TERM = 5  # that a subgroup needs, to be balanced by itself
PRIOR_ROWS = 4  # worth of pull towards no tilt, which tames that of a small subgroup


@dataclass(frozen=True)
class Raised:
    """`chance` (n,) is that of giving the outcome, by the columns alone, so every row has one.

    `own_chance` (n,) also goes by the subgroup, and holds for this side's rows.
    """

    weights: np.ndarray
    chance: np.ndarray
    own_chance: np.ndarray


def raise_weights(
    weights: Weights, rows: np.ndarray, start: np.ndarray, is_known: np.ndarray
) -> Raised:
    """For the side with these marked `rows`, whose weights (n,) are `start`."""
    model = weights.model
    assert model
    asked = rows & (weights.inputs.weight != 0)
    chance = model.predict(1.0 * is_known, asked).values
    level = _levels(weights, start, is_known)
    if level is None:
        return Raised(start * is_known / chance.clip(LEAST_CHANCE, 1), chance, chance)
    largest = np.argsort(-np.bincount(level[asked]), kind="stable")[:FLAGGED_LEVELS]
    shown = largest[np.isin(largest, level[asked])][1:]
    with_levels = OutcomeModel(np.c_[model.X, level[:, None] == shown], model.unit, model.seed)
    own_chance = with_levels.predict(1.0 * is_known, asked).values
    raised = start * is_known / own_chance.clip(LEAST_CHANCE, 1)
    for own in np.unique(level[raised != 0]):
        members = np.flatnonzero((level == own) & (start != 0))
        raised[members] = _restored(weights, members, start[members], raised[members])
    return Raised(raised, chance, own_chance)


def _levels(weights: Weights, start: np.ndarray, is_known: np.ndarray) -> np.ndarray | None:
    """Each row's subgroup (n,), or 0 if it has none; unless that says nothing new of the gaps."""
    by = weights.request.by
    if not by or weights.inputs.is_weighed_by(by):
        return None
    level = pd.factorize(weights.inputs.values[by])[0] + 1
    unplaced = level[(start != 0) & ~is_known] == 0
    return level if len(unplaced) and unplaced.mean() <= MOST_UNPLACED else None


def _restored(
    weights: Weights, members: np.ndarray, start: np.ndarray, raised: np.ndarray
) -> np.ndarray:
    """One subgroup's weights, with the sum and about the means that it had before its gaps."""
    before = np.abs(start).sum()
    after = np.abs(raised).sum()
    total = min(before, after / LEAST_CHANCE)
    Z = weights.sides[0].goals.chosen.values[members]
    answers = np.count_nonzero(raised)
    if answers < ROWS_A_TERM * (Z.shape[1] + 1) or (start < 0).any():
        return raised * (total / after)
    softness = np.full(Z.shape[1], PRIOR_ROWS / answers)
    centred = Z - (start / before) @ Z
    tilted, _, is_solved = tilt.solve(centred, raised / after, np.inf, 0, softness)
    return total * (tilted if is_solved else raised / after)
