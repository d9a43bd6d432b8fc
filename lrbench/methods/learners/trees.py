"""Boosted trees as plain arrays, from scikit-learn's histogram boosting or from LightGBM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from lrbench.core.rows import Rows
from lrbench.errors import InputError
from lrbench.methods.kernels.forest import LEAF, Forest
from lrbench.methods.learners.base import Learner, Model

Nodes = tuple[np.ndarray, ...]  # one tree's feature, value, left child and right child, by node
FIELDS = {"is_leaf", "feature_idx", "value", "num_threshold", "left", "right"}

MAX_TREES = 1000
BINS = 255  # as in scikit-learn
MAX_BINNED_ROWS = 200_000  # it bins more rows from a quick subsample


def booster_nodes(booster: Any) -> tuple[float, list[np.ndarray]]:
    """A scikit-learn booster's starting value and its trees' tables, which it does not export."""
    try:
        trees = [predictors[0].nodes for predictors in booster._predictors]
        offset = float(booster._baseline_prediction.item())
        is_known = FIELDS.issubset(trees[0].dtype.names)
    except (AttributeError, IndexError, TypeError):
        is_known = False
    if not is_known:
        from sklearn import __version__

        raise InputError(
            f"scikit-learn {__version__} stores its trees in a way that lrbench does not know; "
            "upgrade lrbench, or install scikit-learn 1.9"
        )
    return offset, trees


def lightgbm_nodes(booster: Any, trees: int | None = None) -> list[Nodes]:
    """The first trees of a LightGBM booster, from its text form. Splits come before leaves."""
    found = []
    for block in booster.model_to_string(trees).split("end of trees")[0].split("\nTree=")[1:]:
        lines = dict(line.split("=") for line in block.splitlines() if "=" in line)
        feature, threshold, leaves, *children = (
            np.array(lines[name].split(), float)
            for name in ("split_feature", "threshold", "leaf_value", "left_child", "right_child")
        )
        none = np.zeros(len(leaves))
        # Leaf i is written as -i - 1.
        places = (np.where(child < 0, len(feature) - child - 1, child) for child in children)
        nodes = [(feature, none + LEAF), (threshold, leaves), *((place, none) for place in places)]
        found.append(tuple(map(np.concatenate, nodes)))
    return found


@dataclass(frozen=True)
class Trees(Model):
    """A sum of trees. A node sends a row left if its `feature` is at most `value`.

    At a leaf, `feature` is -1 and `value` is the tree's output.
    """

    offset: float
    roots: np.ndarray
    feature: np.ndarray
    value: np.ndarray
    children: np.ndarray
    epochs: int = 0

    @classmethod
    def join(cls, offset: float, trees: Sequence[Nodes], epochs: int) -> "Trees":
        roots = np.cumsum([0, *(len(tree[0]) for tree in trees)])[:-1]
        shifted = [
            np.stack(tree[2:], axis=1) + root for tree, root in zip(trees, roots, strict=True)
        ]
        return cls(
            offset=offset,
            roots=roots,
            feature=np.concatenate([[], *(tree[0] for tree in trees)]).astype(np.int32),
            value=np.concatenate([[], *(tree[1] for tree in trees)]),
            children=np.concatenate([np.zeros((0, 2)), *shifted]).astype(np.int32),
            epochs=epochs,
        )

    @classmethod
    def from_booster(cls, booster: Any, trees: int | None = None) -> "Trees":
        """The first `trees` trees of a fitted scikit-learn booster."""
        offset, tables = booster_nodes(booster)
        nodes = [
            (
                np.where(table["is_leaf"], LEAF, table["feature_idx"]),
                np.where(table["is_leaf"], table["value"], table["num_threshold"]),
                table["left"],
                table["right"],
            )
            for table in tables[:trees]
        ]
        return cls.join(offset, nodes, len(tables))

    def unbinned(self, edges: Sequence[np.ndarray]) -> "Trees":
        """Trees that were fitted to bins, with their cuts moved to each column's upper `edges`."""
        value = self.value.copy()
        for column, limits in enumerate(edges):
            splits = self.feature == column
            value[splits] = limits[value[splits].astype(int).clip(0, len(limits) - 1)]
        return replace(self, value=value)

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        return self._forest.total(X, self.offset)

    @cached_property
    def _forest(self) -> Forest:
        return Forest(self.roots, self.feature, self.value, self.children)


class TreeLearner(Learner):
    """The paper's settings: rate 0.1, patience 10, scikit-learn's defaults otherwise."""

    name = "bdt"
    engine = "scikit-learn"
    thread_safe = takes_derived_columns = True
    revision = 1

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        if training.weight is None or len(training) > MAX_BINNED_ROWS:
            return self._boost(training, validation, seed)
        # scikit-learn finds the same bins, but sorts a weighted column again for every edge.
        edges = [_weighted_edges(column, training.weight) for column in training.X.T]
        training, validation = (
            replace(rows, X=np.stack(list(map(np.searchsorted, edges, rows.X.T)), axis=1))
            for rows in (training, validation)
        )
        return self._boost(training, validation, seed).unbinned(edges)

    def _boost(self, training: Rows, validation: Rows, seed: int) -> Trees:
        from sklearn.ensemble import HistGradientBoostingClassifier

        booster = HistGradientBoostingClassifier(
            learning_rate=0.1,
            max_iter=MAX_TREES,
            early_stopping=True,
            n_iter_no_change=10,
            random_state=seed,
        )
        booster.fit(
            training.X,
            training.y,
            training.weight,
            X_val=validation.X,
            y_val=validation.y,
            sample_weight_val=validation.weight,
        )
        return Trees.from_booster(booster)

    def fit_members(self, training: Rows, validation: Rows, seeds: Sequence[int]) -> list[Model]:
        """Trees have no initialisation, so members differ by which 25% of the rows validate."""
        rows = training + validation
        cut = len(training)
        models = []
        for seed in seeds:
            order = np.random.default_rng(seed).permutation(len(rows))
            models.append(self.fit(rows[order[:cut]], rows[order[cut:]], seed))
        return models


def _weighted_edges(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The cuts between bins of equal weight, or between all values if there are few."""
    values = values[weight > 0].astype(float)
    weight = weight[weight > 0].astype(float)
    distinct = np.unique(values)
    if len(distinct) <= BINS:
        return (distinct[:-1] + distinct[1:]) / 2
    order = np.argsort(values)
    below = np.cumsum(weight[order])
    ranks = np.linspace(0, 100, BINS + 1)[1:-1] / 100 * below[-1]
    lower, upper = (values[order[below.searchsorted(ranks, side)]] for side in ("left", "right"))
    return np.unique((lower + upper) / 2)
