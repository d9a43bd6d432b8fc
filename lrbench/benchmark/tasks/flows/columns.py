"""Makes real columns fit for a flow: no point masses, and each one close to a unit normal."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from lrbench.core.rows import Rows
from lrbench.tables.preprocessing.coding import Coding

KNOTS = np.linspace(-5, 5, 101)  # in units of the normal's standard deviation
ROWS_PER_SEGMENT = 10


def flow_rows(rows: Rows, coding: Coding) -> Rows:
    """A number for each cell: a category's code, and for a gap a value below the column's range."""
    columns = [coding.contract(rows.X, index) for index in range(len(coding.levels))]
    for column in columns:
        if 0 < np.isnan(column).sum() < len(column):
            present = column[~np.isnan(column)]
            gap = present.min() - 0.1 * np.ptp(present)
            column[np.isnan(column)] = (
                np.ceil(gap) - 1 if (present == present.round()).all() else gap
            )
    return replace(rows, X=np.nan_to_num(np.stack(columns, axis=1)))


def dequantise(X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Spread counts over [n - 1/2, n + 1/2), and other repeated values over a hair's breadth."""
    result = X.astype(float)
    for column in result.T:
        values, inverse, repeats = np.unique(column, return_inverse=True, return_counts=True)
        if (values == values.round()).all():
            width = 1.0
        else:
            hair = 1e-3 * np.ptp(np.quantile(values, [0.25, 0.75]))
            width = hair * (repeats[inverse] > max(5, 1e-3 * len(column)))
        column += width * rng.uniform(-0.5, 0.5, len(column))
    return result


@dataclass(frozen=True)
class Normaliser:
    """A piecewise linear map of each column through the knots (x, u), where u is about normal.

    The outer knots are the column's range. Beyond them the map, and so the density, is undefined.
    """

    x: list[np.ndarray]
    u: list[np.ndarray]

    @classmethod
    def fit(cls, X: np.ndarray) -> "Normaliser":
        ranks = np.round(special.ndtr(KNOTS) * (len(X) - 1) / ROWS_PER_SEGMENT) * ROWS_PER_SEGMENT
        ranks = np.unique([*ranks[ranks < len(X) - ROWS_PER_SEGMENT], len(X) - 1]).astype(int)
        normal = special.ndtri((ranks + 1) / (len(X) + 1))
        distinct = [np.unique(np.sort(column)[ranks], return_index=True) for column in X.T]
        return cls([x for x, _ in distinct], [normal[kept] for _, kept in distinct])

    def forward(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U and ln |dU/dX|, which is -infinity outside the ranges."""
        U = np.empty(X.shape)
        log_jacobian = np.zeros(len(X))
        for index, (x, u) in enumerate(zip(self.x, self.u, strict=True)):
            column = X[:, index]
            U[:, index] = np.interp(column, x, u)
            segment = (np.searchsorted(x, column) - 1).clip(0, len(x) - 2)
            log_slope = np.log(np.diff(u) / np.diff(x))[segment]
            log_jacobian += np.where((x[0] <= column) & (column <= x[-1]), log_slope, -np.inf)
        return U, log_jacobian

    def inverse(self, U: np.ndarray) -> np.ndarray:
        """X for the rows of U that are inside the ranges."""
        inside = U[(([u[0] for u in self.u] < U) & ([u[-1] for u in self.u] > U)).all(axis=1)]
        knots = zip(inside.T, self.u, self.x, strict=True)
        return np.stack([np.interp(column, u, x) for column, u, x in knots], axis=1)
