"""Sums of trees. A node sends a row left if its `feature` is at most `value`."""

import numpy as np

from lrbench.methods.kernels.compiling import library, scratch

LEAF = -1
BLOCK = 128  # rows


class Forest:
    """At a leaf, `feature` is -1 and `value` is the tree's output. Children follow their parent."""

    def __init__(
        self, roots: np.ndarray, feature: np.ndarray, value: np.ndarray, children: np.ndarray
    ) -> None:
        self._start = np.r_[roots, len(feature)].astype(np.int64)
        _check(self._start, feature, value, children)
        sizes = np.diff(self._start)
        self._largest = int(sizes.max(initial=0))
        self._value = value.astype(float)
        is_split = feature != LEAF
        self._columns = np.unique(np.r_[0, feature[is_split]])
        self._place = np.where(is_split, self._columns.searchsorted(feature), LEAF).astype(np.int32)

        # The kernel compares ranks among the thresholds, of which more fit into a register.
        ranks = np.zeros(len(feature), int)
        edges = []
        for column in self._columns:
            splits = feature == column
            thresholds, ranks[splits] = np.unique(self._value[splits], return_inverse=True)
            edges.append(thresholds)
        self._edges = np.concatenate(edges)
        self._first_edge = np.cumsum([0, *map(len, edges)], dtype=np.int64)
        is_small = max(self._largest, *map(len, edges)) <= np.iinfo(np.int16).max
        self._ranks = ranks.astype(np.int16 if is_small else np.int32)

        children = children * is_split[:, None]
        within_tree = children - np.repeat(self._start[:-1], sizes)[:, None]
        self._blocks = (within_tree + self._largest * is_split[children]).astype(np.int32, "C")

    def total(self, X: np.ndarray, offset: float) -> np.ndarray:
        """The `offset` plus each tree's output (n,)."""
        is_all = len(self._columns) == X.shape[1] == self._columns[-1] + 1
        used = np.ascontiguousarray(X if is_all else X.take(self._columns, axis=1), float)
        total = np.full(len(X), offset, float)
        rank = self._ranks.dtype
        bins = scratch(len(self._columns) * BLOCK, rank)
        reached = scratch(2 * self._largest * BLOCK, rank)
        getattr(library("forest"), f"add_by_{rank}")(
            self._start,
            len(self._start) - 1,
            self._place,
            self._blocks,
            self._ranks,
            self._value,
            self._edges,
            self._first_edge,
            used,
            len(used),
            len(self._columns),
            np.zeros(2 * BLOCK),
            bins,
            reached,
            self._largest,
            total,
        )
        return total


def _check(start: np.ndarray, feature: np.ndarray, value: np.ndarray, children: np.ndarray) -> None:
    """The kernel follows these numbers blindly, and they may come from a file."""
    sizes = np.diff(start)
    shapes_fit = feature.shape == value.shape and children.shape == (*feature.shape, 2)
    if shapes_fit and start[0] == 0 and (sizes > 0).all() and (feature >= LEAF).all():
        nodes = np.arange(len(feature))[:, None]
        ends = np.repeat(start[1:], sizes)[:, None]
        if ((children > nodes) & (children < ends))[feature != LEAF].all():
            return
    raise ValueError("the trees' nodes do not fit together")
