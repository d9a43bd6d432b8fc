"""Where the fitted rows lay, and which new rows lie elsewhere."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrbench.errors import OutsideWarning

TAIL_ROWS = np.array([10, 100])
TAIL_REACH = np.array([3, 1.5])
TIGHT = 0.2
MAX_AXES = 16
MAX_LINKED_COLUMNS = 300
FIT_ROWS = 100_000
OTHER_UNITS = 30  # a factor in size
MIN_ROWS = 30  # that are needed to judge it


@dataclass(frozen=True)
class Support:
    """Limits (2, D) on each column, and (2, A) on the `axes` (D, A) along which columns are tied.

    `size` is each column's usual magnitude and spread (2, D), which a change of units moves.
    """

    limits: np.ndarray
    centre: np.ndarray
    axes: np.ndarray
    axis_limits: np.ndarray
    size: np.ndarray

    @classmethod
    def fit(cls, X: np.ndarray) -> "Support":
        some = X[:: len(X) // FIT_ROWS + 1]
        centre = some.mean(axis=0)
        axes = np.zeros((X.shape[1], 0))
        # Flags and codes are left out: a new combination of them is nothing unusual.
        smooth = [i for i, column in enumerate(some[:2000].T) if len(np.unique(column)) > 20]
        if 1 < len(smooth) <= min(MAX_LINKED_COLUMNS, len(some) / 20):
            scale = np.abs(some[:, smooth] - centre[smooth]).mean(axis=0)
            variances, vectors = np.linalg.eigh(np.corrcoef(some[:, smooth].T / scale[:, None]))
            axes = np.zeros((X.shape[1], min(int(np.sum(variances < TIGHT)), MAX_AXES)))
            spread = scale * (some[:, smooth] / scale).std(axis=0)
            axes[smooth] = vectors[:, : axes.shape[1]] / spread[:, None]
        axis_limits = _limits(X @ axes - centre @ axes) + np.array([[-0.1], [0.1]])
        return cls(_limits(X), centre, axes, axis_limits, _size(some))

    def blame(self, X: np.ndarray) -> np.ndarray:
        """For each row, the column that puts it outside, or -1."""
        beyond = (self.limits[0] > X) | (self.limits[1] < X)
        blamed = np.where(beyond.any(axis=1), beyond.argmax(axis=1), -1)
        with np.errstate(over="ignore", invalid="ignore"):
            along = (X - self.centre) @ self.axes
        for axis, values, (low, high) in zip(self.axes.T, along.T, self.axis_limits.T, strict=True):
            off = (blamed < 0) & ((values < low) | (values > high))
            blamed[off] = np.abs((X[off] - self.centre) * axis).argmax(axis=1)
        return blamed

    def shrunk(self, X: np.ndarray) -> np.ndarray:
        """The columns whose values are all far smaller than in the fit, yet within its limits."""
        if len(X) < MIN_ROWS:
            return np.zeros(0, int)
        size = _size(X[:: len(X) // 2000 + 1])
        return np.flatnonzero(((size > 0) & (OTHER_UNITS * size < self.size)).all(axis=0))


class Tally:
    """Counts the rows that are outside, over as many batches as a file has."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.rows = 0
        self.outside = Counter[str]()
        self.shrunk = Counter[str]()

    def add(self, blamed: np.ndarray, shrunk: np.ndarray) -> None:
        self.rows += len(blamed)
        for column, count in zip(*np.unique(blamed[blamed >= 0], return_counts=True), strict=True):
            self.outside[self.names[column]] += int(count)
        self.shrunk.update({self.names[column]: len(blamed) for column in shrunk})

    def warnings(self) -> list[OutsideWarning]:
        found = []
        count = self.outside.total()
        if count:
            columns = ", ".join(
                f"{name!r} ({rows:,})" for name, rows in self.outside.most_common(3)
            )
            found.append(
                f"{count:,} of {self.rows:,} rows ({100 * count / self.rows:.3g}%) lie outside the "
                f"fitted ones, so their ratios are guesses; see column {columns}, and check its "
                "units"
            )
        found += [
            f"column {name!r} is over {OTHER_UNITS} times smaller than in the fit in "
            f"{rows / self.rows:.0%} of the rows; check its units"
            for name, rows in self.shrunk.items()
            if 2 * rows > self.rows and name not in self.outside
        ]
        return [OutsideWarning(message) for message in found]


def _limits(X: np.ndarray) -> np.ndarray:
    """The range, widened as the tails suggest: much for a long one, little at a sharp edge."""
    depths = TAIL_ROWS.clip(max=len(X) // 4)
    limits = np.empty((2, X.shape[1]))
    for index, column in enumerate(X.T):
        ordered = np.sort(column)
        least = ordered[0]
        most = ordered[-1]
        slack = 0.1 * (ordered[-1 - len(X) // 4] - ordered[len(X) // 4]) + 1e-6 * max(-least, most)
        limits[:, index] = (
            least - max(TAIL_REACH * (ordered[depths] - least)) - slack,
            most + max(TAIL_REACH * (most - ordered[-1 - depths])) + slack,
        )
    return limits


def _size(X: np.ndarray) -> np.ndarray:
    lower, upper = np.quantile(X, [0.25, 0.75], axis=0)
    return np.stack([np.maximum(np.abs(lower), np.abs(upper)), upper - lower])
