"""Notices a column that one sample has rounded more coarsely, so that no check is misled by it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lrbench.core.rows import Rows
from lrbench.errors import PoorOverlapWarning

PROBED_ROWS = 20_000
MIN_VALUES, MIN_REPEATED = (
    4,
    0.03,
)  # of the coarser sample: its values, and its rows that repeat one
POINT_MASSES = 2  # the commonest values, such as zero and a cap, say nothing of rounding
EXCESS = 3  # how many times likelier two of its rows are equal than two rows across the samples
VISIBLE = 0.005  # that chance, from which a method can see the rounding


def rounded_alike(rows: Rows, names: Sequence[str]) -> tuple[Rows, list[PoorOverlapWarning]]:
    """The rows with the finer sample moved onto the coarser one's values, and what to say of it."""
    X, found = rows.X, []
    probed = [np.flatnonzero(side)[:PROBED_ROWS] for _, side in rows.sides()]
    for index, column in enumerate(names):
        place = np.unique(rows.X[np.concatenate(probed), index], return_inverse=True)[1]
        counts = [
            np.bincount(own, minlength=place.max() + 1) for own in np.split(place, [len(probed[0])])
        ]
        sizes, commonest = [own.sum() for own in counts], np.argsort(sum(counts))[-POINT_MASSES:]
        counts = [np.delete(own, commonest) for own in counts]
        across = counts[0] @ counts[1] / (sizes[0] * sizes[1])
        within = [own @ (own - 1) / size**2 for own, size in zip(counts, sizes, strict=True)]
        coarse = int(np.argmax(within))
        values, size = np.count_nonzero(counts[coarse]), counts[coarse].sum()
        is_rounded = MIN_VALUES <= values < (1 - MIN_REPEATED) * size
        if not is_rounded or within[coarse] < EXCESS * max(across, within[1 - coarse]):
            continue
        name, side = rows.sides()[coarse]
        X = X.copy() if X is rows.X else X
        X[~side, index] = _nearest(X[~side, index], np.unique(X[side, index]))
        if within[coarse] > VISIBLE:
            message = (
                f"the {name} repeats values of column {column!r} that the other sample hardly "
                "has, as when it is rounded; round both alike, with --define"
            )
            found.append(PoorOverlapWarning(message))
    return replace(rows, X=X), found


def _nearest(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Values beyond the grid stay where they are."""
    nearest = grid[np.searchsorted((grid[1:] + grid[:-1]) / 2, values)]
    return np.where(np.abs(nearest - values) <= np.diff(grid).max() / 2, nearest, values)
