"""Boosted trees: scikit-learn's histogram boosting, kept as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lrbench.core.rows import Rows
from lrbench.methods.learners.base import Learner, Model
from lrbench.methods.learners.boosters import booster_nodes

MAX_TREES = 1000
LEAF = -1
Nodes = tuple[np.ndarray, ...]  # one tree's feature, value, left child and right child, by node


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

    def log_ratio(self, X: np.ndarray) -> np.ndarray:
        columns, total = np.ascontiguousarray(X.T, float), np.full(len(X), self.offset)
        everything = np.arange(len(X))
        for root in self.roots:
            pending = [(root, everything)]
            while pending:
                node, rows = pending.pop()
                if self.feature[node] == LEAF:
                    total[rows] += self.value[node]
                    continue
                left = columns[self.feature[node]].take(rows) <= self.value[node]
                parts = rows.compress(left), rows.compress(~left)
                pending += [
                    job for job in zip(self.children[node], parts, strict=True) if len(job[1])
                ]
        return total


class TreeLearner(Learner):
    """The paper's settings: rate 0.1, patience 10, scikit-learn's defaults otherwise."""

    name = "bdt"
    engine = "scikit-learn"
    thread_safe = True
    revision = 1

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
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
        rows, cut, models = training + validation, len(training), []
        for seed in seeds:
            order = np.random.default_rng(seed).permutation(len(rows))
            models.append(self.fit(rows[order[:cut]], rows[order[cut:]], seed))
        return models
