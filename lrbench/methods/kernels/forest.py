"""Sums of trees. A node sends a row left if its `feature` is at most `value`."""

import numpy as np

from lrbench.methods import kernels

LEAF = -1
MAX_INDEX = 2**15 - 1  # of a node in its tree, and of a threshold in its column, in the C kernel


class Forest:
    """At a leaf, `feature` is -1 and `value` is the tree's output. Children follow their parent."""

    def __init__(
        self, roots: np.ndarray, feature: np.ndarray, value: np.ndarray, children: np.ndarray
    ) -> None:
        self.start = np.r_[roots, len(feature)].astype(np.int32)
        self.feature, self.children = feature.astype(np.int32), children.astype(np.int32, "C")
        self.value = value.astype(float)
        # The kernel compares ranks among the thresholds, of which 16 fit into one register.
        self.columns = np.unique(np.r_[0, self.feature[self.feature != LEAF]])
        self.place, self.bin = np.full_like(self.feature, LEAF), np.zeros(len(feature), np.int16)
        edges = []
        for place, column in enumerate(self.columns):
            splits = self.feature == column
            thresholds, self.bin[splits] = np.unique(self.value[splits], return_inverse=True)
            self.place[splits] = place
            edges.append(thresholds)
        self.edges = np.concatenate(edges)
        self.first_edge = np.cumsum([0, *map(len, edges)], dtype=np.int32)
        self.is_small = np.r_[np.diff(self.start), np.diff(self.first_edge)].max() <= MAX_INDEX

    def add(self, X: np.ndarray, total: np.ndarray) -> None:
        """Add each tree's output to `total` (n,)."""
        if self.is_small and (compiled := kernels.compiled()):
            nodes = self.start, self.place, self.children, self.first_edge, self.bin, self.value
            used = X if len(self.columns) == X.shape[1] else X.take(self.columns, axis=1)
            compiled.add_trees(*nodes, self.edges, np.ascontiguousarray(used, float), total)
            return
        columns, everything = np.ascontiguousarray(X.T, float), np.arange(len(X))
        for root in self.start[:-1]:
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
