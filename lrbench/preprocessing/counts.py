"""Tables of cells with counts, as a census gives them."""

import warnings

import numpy as np

from lrbench.core.rows import Rows
from lrbench.errors import FileWarning, InputError
from lrbench.preprocessing.duplicates import row_hashes

MAX_ROWS = 500_000  # of a sample; more would cost minutes for errors that are tiny already
MIN_CELLS, MAX_VALUES = 4, 120  # what looks like a table of cells: the most values of a column


def expand_counts(cells: Rows, counts: np.ndarray) -> tuple[Rows, np.ndarray]:
    """Each cell as so many independent rows, and for each row its cell.

    A very large sample gets fewer rows, weighted so that every cell keeps its share exactly.
    """
    if (bad := (counts < 0) | (counts != counts.round())).any():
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
        X, most = rows.X[side], min(MAX_VALUES, len(weight) // min(2, rows.X.shape[1]))
        is_coarse = all(len(np.unique(column)) <= most for column in X.T)
        if is_coarse and weight.min() >= 0 and len(np.unique(row_hashes(X))) == len(X):
            message = (
                f"the {name}'s weights are whole numbers on distinct cells; if they count people "
                "or events, give them to --counts (counts= in Python), or each cell is one row"
            )
            warnings.warn(message, FileWarning, stacklevel=1)
            return
