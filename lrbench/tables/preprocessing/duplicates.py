"""Which rows are one draw: copies and rows that are in both samples, but not a census's cells.

Equal rows need not be copies. The faces of a die repeat by chance, and those repeats are what there
is to learn from.
"""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from lrbench.core.rows import Rows
from lrbench.errors import FileWarning, InputError

MANY_VALUES = 20  # distinct rows, from which a pattern in their counts is no coincidence
COMMON = 10  # times the usual count, from which a value in both samples is a point mass
LARGEST_GROUP = 0.1  # of the rows, beyond which shared rows merely chain declared groups

MAX_ROWS = 500_000  # of a sample; more would cost minutes for errors that are tiny already
MIN_CELLS = 4  # of what looks like a table of cells
MAX_VALUES = 120  # of a column there


def merge_duplicates(rows: Rows) -> tuple[Rows, np.ndarray]:
    """The rows with copies merged into one of their summed weight, and shared rows paired.

    A row that is in both samples makes one group with its partner.
    It also returns where each given row went.

    >>> X, y = np.array([[0.13], [0.13], [0.57], [0.91]]), np.array([True, True, False, False])
    >>> merged, place = merge_duplicates(Rows(X, y))
    >>> merged.weight, place
    (array([2., 1., 1.]), array([0, 0, 1, 2]))
    """
    draw = _draws(rows)
    if draw.max() + 1 == len(rows):
        return rows, np.arange(len(rows))
    group = draw if rows.group is None else _joined(rows.group, draw)
    place = _codes(draw, group if rows.group is None else rows.group, rows.y)
    first = np.unique(place, return_index=True)[1]
    merged = replace(rows[first], weight=np.bincount(place, rows.weights()), group=group[first])
    return (replace(merged, group=None) if group.max() + 1 == len(merged) else merged), place


def _draws(rows: Rows) -> np.ndarray:
    """A number for each independent draw."""
    value = pd.factorize(row_hashes(rows.X))[0]
    y = rows.y
    count = np.bincount(value)
    if count.max() == 1:
        return value
    above = np.bincount(value, y).astype(int)
    below = count - above
    is_mixed = (above > 0) & (below > 0)
    are_paired = np.sum(above == below) > 0.9 * max(is_mixed.sum(), MANY_VALUES)
    if _repeat_by_chance(above, below, are_paired):
        by_chance = np.ones(len(count), bool)
    else:
        by_chance = is_mixed & (count >= COMMON * np.median(count))
        by_chance |= _is_crowded(rows.X[np.unique(value, return_index=True)[1]])
    # Even then, if a sample's counts are all multiples of k, each of its draws is there k times.
    times = [
        np.gcd.reduce(side) if np.count_nonzero(side) >= MANY_VALUES else 1
        for side in (above, below)
    ]
    turn = pd.Series(y).groupby([value, y]).cumcount().to_numpy() // np.where(y, *times)
    # Of paired samples, the k-th of some equal rows is the other sample's k-th.
    return _codes(value, np.where(by_chance[value], 1 + 2 * turn + (y & ~are_paired), 0))


def _repeat_by_chance(above: np.ndarray, below: np.ndarray, are_paired: bool) -> bool:
    """Judged from each distinct row's counts in the two samples."""
    count = above + below
    is_mixed = (above > 0) & (below > 0)
    if np.mean(count == 1) > 0.8:
        return False  # too few repeats to learn from, so nothing is lost by merging them
    if len(count) < MANY_VALUES:
        return bool(is_mixed.any() or count.min() > 2)
    # Chance repeats fall in either sample. Copies stay in one, and paired rows are in both.
    share = above.sum() / count.sum()
    expected = np.sum(1 - share**count - (1 - share) ** count)
    return is_mixed.sum() > 0.3 * expected and not are_paired


def _is_crowded(distinct: np.ndarray) -> np.ndarray:
    """Which distinct rows another could equal by chance, as people's answers do in a survey.

    Each of such a row's values occurs elsewhere, and another row differs from it in one at most.
    """
    total = row_hashes(distinct)
    is_common = np.ones(len(distinct), bool)
    has_neighbour = np.zeros(len(distinct), bool)
    for index, column in enumerate(distinct.T):
        is_common &= pd.Series(column).duplicated(keep=False).to_numpy()
        if not is_common.any():
            break
        has_neighbour |= pd.Series(total - _hashes(column, index)).duplicated(keep=False).to_numpy()
    return is_common & has_neighbour


def _joined(declared: np.ndarray, draw: np.ndarray) -> np.ndarray:
    """Groups that share a draw become one."""
    offset = declared.max() + 1
    size = offset + draw.max() + 1
    links = sparse.coo_array((np.ones(len(draw), bool), (declared, offset + draw)), (size, size))
    joined = _codes(sparse.csgraph.connected_components(links, directed=False)[1][declared])
    limit = max(LARGEST_GROUP * len(draw), 2 * np.bincount(declared).max())
    return joined if np.bincount(joined).max() <= limit else declared


def draw_hashes(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For the rows of one sample, numbers that copies share, and rows equal by chance do not."""
    hashes = row_hashes(X)
    first, value = np.unique(hashes, return_index=True, return_inverse=True)[1:]
    by_chance = _is_crowded(X[first])[value] if X.shape[1] > 1 else X[:, 0] == X[:, 0].round(5)
    hashes[by_chance] = rng.integers(2**63, size=by_chance.sum(), dtype=np.uint64)
    return hashes


def row_hashes(X: np.ndarray) -> np.ndarray:
    """A sum over the columns, so that any one can be taken out again."""
    total = np.zeros(len(X), np.uint64)
    for index, column in enumerate(X.T):
        total += _hashes(column, index)
    return total


def _hashes(column: np.ndarray, index: int) -> np.ndarray:
    hashed = pd.util.hash_array(column + 0.0)  # -0.0 becomes 0.0
    return pd.util.hash_array(hashed + np.uint64(index + 1))


def _codes(*keys: np.ndarray) -> np.ndarray:
    """Numbers the distinct combinations from 0, in order of appearance."""
    codes = np.zeros(len(keys[0]), np.int64)
    for key in keys:
        codes = pd.factorize(codes * (int(key.max()) + 1) + key)[0]
    return codes


def expand_counts(cells: Rows, counts: np.ndarray) -> tuple[Rows, np.ndarray]:
    """Each cell as so many independent rows, and for each row its cell.

    A very large sample gets fewer rows, weighted so that every cell keeps its share exactly.
    """
    bad = (counts < 0) | (counts != counts.round())
    if bad.any():
        raise InputError(
            f"counts must be whole numbers and not negative, but row {bad.argmax() + 1} has "
            f"{counts[bad][0]:g}; other numbers are weights"
        )
    copies = counts.copy()
    for name, side in cells.sides():
        total = counts[side].sum()
        if total > max(MAX_ROWS, 2 * side.sum()):
            copies[side] = np.ceil(counts[side] * MAX_ROWS / total)
            message = (
                f"the {name}'s counts sum to {total:,.0f}; its shares are exact, and its errors "
                f"are those of {copies[side].sum():,.0f} rows"
            )
            warnings.warn(message, FileWarning, stacklevel=1)
    cell = np.repeat(np.arange(len(cells)), copies.astype(int))
    rows = cells[cell]
    return Rows(rows.X, rows.y, rows.weights() * counts[cell] / copies[cell], rows.group), cell


def hint_at_counts(rows: Rows) -> None:
    """Warn if a sample's weights are whole numbers on distinct rows of coarse columns."""
    for name, side in rows.sides():
        weight = rows.weights()[side]
        if len(weight) < MIN_CELLS or weight.max() < 2 or (weight != weight.round()).any():
            continue
        X = rows.X[side]
        most = min(MAX_VALUES, len(weight) // min(2, rows.X.shape[1]))
        is_coarse = all(len(np.unique(column)) <= most for column in X.T)
        if is_coarse and weight.min() >= 0 and len(np.unique(row_hashes(X))) == len(X):
            message = (
                f"the {name}'s weights are whole numbers on distinct cells; if they count people "
                "or events, give them to --counts (counts= in Python), or each cell is one row"
            )
            warnings.warn(message, FileWarning, stacklevel=1)
            return
