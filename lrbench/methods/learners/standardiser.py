"""Brings columns to a mean of 0 and a standard deviation of 1."""

from dataclasses import dataclass

import numpy as np

CHUNK = 2**16


@dataclass(frozen=True)
class Standardiser:
    """(x - centre) / spread for rows (n, D), with each column's mean and standard deviation.

    >>> X = np.array([[1.0, 7.0], [3.0, 7.0]])
    >>> Standardiser.fit(X)(X).tolist()
    [[-1.0, 0.0], [1.0, 0.0]]
    """

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def fit(cls, X: np.ndarray) -> "Standardiser":
        centre = np.array([column.mean(dtype=float) for column in X.T])
        spread = np.array([column.std(dtype=float) if np.ptp(column) else 1.0 for column in X.T])
        return cls(centre, spread)

    def __call__(self, X: np.ndarray, dtype: type = np.float32) -> np.ndarray:
        result: np.ndarray = np.empty(X.shape, dtype)
        for start in range(0, len(X), CHUNK):
            result[start : start + CHUNK] = (X[start : start + CHUNK] - self.centre) / self.spread
        return result
