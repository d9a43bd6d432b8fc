"""Splits rows for cross-fitting."""

import numpy as np

from lrbench.core.rows import Rows

FOLDS = 4  # so that each member trains on the paper's 75%


def independent_count(rows: Rows) -> int:
    """The rows, or else the groups, of the sample that has fewer."""
    group = np.arange(len(rows)) if rows.group is None else rows.group
    return min(int(np.count_nonzero(np.bincount(group[side]))) for side in (rows.y, ~rows.y))


def assign_folds(rows: Rows, seed: int, most: int = FOLDS) -> np.ndarray:
    """Each row's fold. A group stays whole, and every fold gets some of each sample.

    >>> y, group = np.arange(8) < 4, np.arange(8) // 2
    >>> assign_folds(Rows(np.zeros((8, 1)), y, group=group), seed=0)
    array([0, 0, 1, 1, 0, 0, 1, 1], dtype=int8)
    """
    rng = np.random.default_rng(seed)
    folds = int(np.clip(independent_count(rows), 2, most))
    if rows.group is None:
        fold = np.empty(len(rows), np.int8)
        for side in (rows.y, ~rows.y):
            fold[side] = rng.permutation(side.sum()) % folds
        return fold
    above = rows.by_group(rows.y)
    below = rows.by_group(~rows.y)
    mixed = (above > 0) & (below > 0)
    fold = np.zeros(len(above), np.int8)
    for kind in (mixed, (above > 0) & ~mixed, (below > 0) & ~mixed):
        groups = rng.permutation(np.flatnonzero(kind))
        largest_first = groups[np.argsort(-(above + below)[groups], kind="stable")]
        start = 0 if kind is mixed else mixed.sum()
        fold[largest_first] = (start + np.arange(len(groups))) % folds
    return fold[rows.group]


def subsample(rows: Rows, most: int, seed: int = 0) -> np.ndarray:
    """The ascending indices of at most `most` rows. The smaller sample is thinned last."""
    rng = np.random.default_rng(seed)
    sides = [np.flatnonzero(side) for side in (rows.y, ~rows.y)]
    each = max(most // 2, most - min(map(len, sides)))
    return np.sort(np.concatenate([rng.permutation(side)[:each] for side in sides]))
