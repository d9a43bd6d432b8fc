"""The one place that reads scikit-learn's boosted trees, for which it has no public export."""

from typing import Any

import numpy as np

from lrbench.errors import InputError

FIELDS = {"is_leaf", "feature_idx", "value", "num_threshold", "left", "right", "gain"}


def booster_nodes(booster: Any) -> tuple[float, list[np.ndarray]]:
    """A fitted histogram booster's starting value, and each tree's table of nodes."""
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
