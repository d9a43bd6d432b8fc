"""Divides the space of the statistics into cells, within which they hardly vary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrbench.inference.cells import Nesting
from lrbench.inference.model import AnalysisModel
from lrbench.methods.learners.trees import LEAF, Trees

MAX_CELLS = 64
MEASURED = 4.0  # how much more a measured parameter's score counts in choosing the cells


@dataclass(frozen=True)
class Binning:
    """A `tree` on some `scores` (K, F) of the statistics, whose leaves are the cells' numbers."""

    scores: np.ndarray
    tree: Trees

    def places(self, values: np.ndarray) -> np.ndarray:
        """The cell of each row, from its statistics (n, K)."""
        return self.tree.log_ratio(values @ self.scores).astype(np.int8)


def important_scores(model: AnalysisModel, means: Sequence[np.ndarray]) -> np.ndarray:
    """(K, F): the measured parameters' efficient scores, all scores, and the processes' shares.

    The statistics are orthonormal, so each of these is a slope of the templates' `means` (J, K).
    """
    steps = 1e-3 * np.diag(model.steps)
    steps[model.nominal + steps.diagonal() > model.domain[1]] *= -1
    weights = model.coefficients(np.vstack([model.nominal, model.nominal + steps]))[0]
    slopes = 1e3 * ((weights[1:] - weights[0]) @ np.array(means)).T
    information = slopes.T @ slopes + np.diag((model.precision * model.steps) ** 2)
    efficient = slopes @ np.linalg.pinv(information, rcond=1e-14)[:, model.measured]
    scores = np.column_stack([efficient, slopes, *means[: len(model.processes)]])
    scores[0] = 0  # the constant
    scores /= np.linalg.norm(scores, axis=0) + 1e-300
    scores[:, : len(model.measured)] *= MEASURED
    # At other values than the nominal ones, any statistic may matter.
    return np.c_[scores, np.eye(len(scores))[:, 1:]]


def fit_binning(
    values: np.ndarray, weight: np.ndarray, scores: np.ndarray
) -> tuple[Binning, Nesting]:
    """A regression tree keeps as much of the scores' variance, and so information, as it can."""
    from sklearn.tree import DecisionTreeRegressor

    scores = scores * np.sqrt(weight.sum())
    features = values @ scores
    tree = DecisionTreeRegressor(
        max_leaf_nodes=MAX_CELLS, min_impurity_decrease=1e-10, random_state=0
    )
    nodes = tree.fit(features, features, weight).tree_
    left = nodes.children_left
    right = nodes.children_right
    is_leaf = left < 0
    value = np.where(is_leaf, np.cumsum(is_leaf) - 1, nodes.threshold)
    feature = np.where(is_leaf, LEAF, nodes.feature)
    parents = np.zeros(len(is_leaf), int)
    members = np.eye(len(is_leaf))[:, is_leaf]
    for node in np.flatnonzero(~is_leaf)[::-1]:
        parents[[left[node], right[node]]] = node
        members[node] = members[left[node]] + members[right[node]]
    return Binning(scores, Trees.join(0.0, [(feature, value, left, right)], 1)), Nesting(
        parents, members
    )


def cell_centres(
    values: np.ndarray, weight: np.ndarray, places: np.ndarray, cells: int
) -> np.ndarray:
    """The mean statistics (C, K) of some rows of positive `weight`."""
    shares = (places == np.arange(cells)[:, None]) * weight
    return shares @ values / (shares.sum(axis=1, keepdims=True) + 1e-300)
