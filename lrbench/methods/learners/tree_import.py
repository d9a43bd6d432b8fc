"""The one place that reads other packages' boosted trees."""

from typing import Any

import numpy as np

from lrbench.errors import InputError
from lrbench.methods.kernels.forest import LEAF

Nodes = tuple[np.ndarray, ...]  # one tree's feature, value, left child and right child, by node
FIELDS = {"is_leaf", "feature_idx", "value", "num_threshold", "left", "right"}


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
