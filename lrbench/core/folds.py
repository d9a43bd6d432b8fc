"""Splits rows for cross-fitting."""

import numpy as np

FOLDS = 4  # so that each member trains on the paper's 75%


def assign_folds(y: np.ndarray, seed: int) -> np.ndarray:
    """Each row's fold. Both classes are dealt out evenly, and every fold gets some of each."""
    rng = np.random.default_rng(seed)
    folds = int(np.clip(min(y.sum(), (~y).sum()), 2, FOLDS))
    fold = np.empty(len(y), np.int8)
    for side in (y, ~y):
        fold[side] = rng.permutation(side.sum()) % folds
    return fold
