"""CatBoost, as a peer."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from lrbench.core.rows import Rows
from lrbench.errors import require
from lrbench.methods.crossfit import CrossFitted
from lrbench.methods.learners.base import Model
from lrbench.methods.learners.tree_import import Nodes
from lrbench.methods.learners.trees import LEAF, Trees

PATIENCE = 50


class CatBoost(CrossFitted):
    """Its own defaults, which choose the rate by the number of rows, with early stopping."""

    name, engine = "catboost", "catboost"
    revision = 1

    def __init__(self) -> None:
        require("catboost", extra="catboost")

    def fit(self, training: Rows, validation: Rows, seed: int) -> Model:
        from catboost import CatBoostClassifier, Pool

        if not np.ptp(training.X.astype(np.float32), axis=0).any():  # which it would refuse
            return Trees.join(0.0, [], 0)
        booster = CatBoostClassifier(
            random_seed=seed, thread_count=1, verbose=False, allow_writing_files=False
        )
        seen, held_out = (
            Pool(rows.X, rows.y.astype(int), weight=rows.weight, thread_count=1)
            for rows in (training, validation)
        )
        booster.fit(seen, eval_set=held_out, early_stopping_rounds=PATIENCE)
        with tempfile.TemporaryDirectory() as folder:
            booster.save_model(str(path := Path(folder, "trees.json")), format="json")
            trees = json.loads(path.read_text(encoding="utf-8"))["oblivious_trees"]
        offset = booster.get_scale_and_bias()[1]
        return Trees.join(float(offset), [*map(_nodes, trees)], len(trees))


def _nodes(tree: dict[str, Any]) -> Nodes:
    """Each level has one split for all its nodes, and the first split is a leaf's lowest bit."""
    splits = (tree["splits"] or [])[::-1]
    counts, leaves = 2 ** np.arange(len(splits)), np.zeros(2 ** len(splits))
    feature, border = (
        np.repeat([split[key] for split in splits], counts)
        for key in ("float_feature_index", "border")
    )
    left = 2 * np.arange(counts.sum()) + 1
    parts = (
        (feature, leaves + LEAF),
        (border, tree["leaf_values"]),
        (left, leaves),
        (left + 1, leaves),
    )
    return tuple(map(np.concatenate, parts))
