"""Finds rows that are one draw and not several: copies, and rows that are in both samples.

Equal rows need not be either. The faces of a die repeat by chance, and those repeats are what
there is to learn from.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from lrbench.core.rows import Rows

MANY_VALUES = 20  # distinct rows, from which a pattern in their counts is no coincidence
COMMON = 10  # times the usual count, from which a value in both samples is a point mass
LARGEST_GROUP = 0.1  # of the rows, beyond which shared rows merely chain declared groups


def merge_duplicates(rows: Rows) -> tuple[Rows, np.ndarray]:
    """The rows with copies merged into one of their summed weight, and shared rows paired.

    A row that is in both samples makes one group with its partner.
    It also returns where each given row went.

    >>> X, y = np.array([[0.13], [0.13], [0.57], [0.91]]), np.array([True, True, False, False])
    >>> merged, place = merge_duplicates(Rows(X, y))
    >>> merged.weight, place
    (array([2., 1., 1.]), array([0, 0, 1, 2]))
    """
    draw = _draws(pd.factorize(row_hashes(rows.X))[0], rows.y)
    if draw.max() + 1 == len(rows):
        return rows, np.arange(len(rows))
    group = draw if rows.group is None else _joined(rows.group, draw)
    place = _codes(draw, group, rows.y)
    first = np.unique(place, return_index=True)[1]
    merged = replace(rows[first], weight=np.bincount(place, rows.weights()), group=group[first])
    return (replace(merged, group=None) if group.max() + 1 == len(merged) else merged), place


def _draws(value: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A number for each independent draw, given one for each distinct row."""
    count = np.bincount(value)
    if count.max() == 1:
        return value
    above = np.bincount(value, y).astype(int)
    below = count - above
    if _repeat_by_chance(above, below):
        by_chance = np.ones(len(count), bool)
    else:
        by_chance = (np.minimum(above, below) > 0) & (count >= COMMON * np.median(count))
    # Even then, if a sample's counts are all multiples of k, each of its draws is there k times.
    times = [
        np.gcd.reduce(side) if np.count_nonzero(side) >= MANY_VALUES else 1
        for side in (above, below)
    ]
    turn = pd.Series(y).groupby([value, y]).cumcount().to_numpy() // np.where(y, *times)
    return _codes(value, np.where(by_chance[value], 1 + 2 * turn + y, 0))


def _repeat_by_chance(above: np.ndarray, below: np.ndarray) -> bool:
    """Judged from each distinct row's counts in the two samples."""
    count, is_mixed = above + below, (above > 0) & (below > 0)
    if np.mean(count == 1) > 0.8:
        return False  # too few repeats to learn from, so nothing is lost by merging them
    if len(count) < MANY_VALUES:
        return bool(is_mixed.any() or count.min() > 2)
    # Chance repeats fall in either sample. Copies stay in one, and paired rows are in both.
    share = above.sum() / count.sum()
    expected = np.sum(1 - share**count - (1 - share) ** count)
    are_paired = np.sum(above == below) > 0.9 * max(is_mixed.sum(), MANY_VALUES)
    return is_mixed.sum() > 0.3 * expected and not are_paired


def _joined(declared: np.ndarray, draw: np.ndarray) -> np.ndarray:
    """Groups that share a draw become one."""
    offset = declared.max() + 1
    size = offset + draw.max() + 1
    links = sparse.coo_array((np.ones(len(draw), bool), (declared, offset + draw)), (size, size))
    joined = _codes(sparse.csgraph.connected_components(links, directed=False)[1][declared])
    limit = max(LARGEST_GROUP * len(draw), 2 * np.bincount(declared).max())
    return joined if np.bincount(joined).max() <= limit else declared


def row_hashes(X: np.ndarray) -> np.ndarray:
    total = np.zeros(len(X), np.uint64)
    for column in X.T:
        total = pd.util.hash_array(total) ^ pd.util.hash_array(column + 0.0)  # -0.0 becomes 0.0
    return total


def _codes(*keys: np.ndarray) -> np.ndarray:
    """Numbers the distinct combinations from 0, in order of appearance."""
    codes = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes = pd.factorize(codes * (int(key.max()) + 1) + key)[0]
    return codes
