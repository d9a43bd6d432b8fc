"""Sums trees without a branch on the data: every node decides for a whole block of rows at once.

Tree t has the nodes from start[t] up to start[t + 1]. A node goes left if its feature's bin is at
most `bin_of` it, and its children come after it. Column c has its ascending thresholds from
edges[first_edge[c]] on.
"""

from lrbench.methods.kernels.forest import BLOCK, LEAF
from lrbench.methods.kernels.loops.vectors import Pointer, compiled, load, store, where


@compiled
def find_bins(bins: Pointer, edges: Pointer, count: int, values: Pointer) -> None:
    """For a block of `values`, the number of edges below each. A NaN is above all, and goes right.

    It is a binary search for all at once, with room after the values for the edges that it tries.
    """
    tried = values + BLOCK
    for row in range(BLOCK):
        bins[row] = 0
    left = count + 1
    while left > 1:
        half = left // 2
        for row in range(BLOCK):
            tried[row] = edges[bins[row] + half - 1]
        below = load(bins, BLOCK)
        store(bins, where(load(values, BLOCK) <= load(tried, BLOCK), below, below + half))
        left -= half


def add(
    start: Pointer,
    trees: int,
    feature: Pointer,
    children: Pointer,
    bin_of: Pointer,
    value: Pointer,
    edges: Pointer,
    first_edge: Pointer,
    X: Pointer,
    rows: int,
    columns: int,
    values: Pointer,
    bins: Pointer,
    reached: Pointer,
    largest: int,
    total: Pointer,
) -> None:
    """`reached` has a block for each node of the `largest` tree, twice: as a leaf, and as a split.

    A block holds the leaf that each row would reach from that node. `children` are such blocks.
    """
    for node in range(largest):
        for row in range(BLOCK):
            reached[node * BLOCK + row] = node
    for first in range(0, rows, BLOCK):
        count = min(BLOCK, rows - first)
        for column in range(columns):
            for row in range(count):
                values[row] = X[(first + row) * columns + column]
            own = first_edge[column]
            find_bins(bins + column * BLOCK, edges + own, first_edge[column + 1] - own, values)
        for tree in range(trees):
            root = start[tree]
            for node in range(start[tree + 1] - 1, root - 1, -1):
                if feature[node] != LEAF:
                    left = load(reached + children[2 * node] * BLOCK, BLOCK)
                    right = load(reached + children[2 * node + 1] * BLOCK, BLOCK)
                    is_above = load(bins + feature[node] * BLOCK, BLOCK) > bin_of[node]
                    store(reached + (largest + node - root) * BLOCK, where(is_above, right, left))
            leaves = reached if feature[root] == LEAF else reached + largest * BLOCK
            for row in range(count):
                total[first + row] += value[root + leaves[row]]


SIGNATURE = (
    "int64* int64 int32* int32* {0}* float64* float64* int64* float64* int64 int64 float64* {0}* "
    "{0}* int64 float64*"
)
EXPORTED = {f"add_by_{rank}": (add, SIGNATURE.format(rank)) for rank in ("int16", "int32")}
