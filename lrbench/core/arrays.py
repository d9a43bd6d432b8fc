"""Functions of plain arrays: sums by group, resampling, and a spread that outliers do not move."""

import numpy as np
from scipy import sparse, special


def summing(group: np.ndarray, groups: int) -> sparse.csr_array:
    """The matrix (groups, rows) that sums each group's rows."""
    entries = (np.ones(len(group)), (group, np.arange(len(group))))
    return sparse.csr_array(entries, (groups, len(group)))


def systematic(weight: np.ndarray, count: int, offset: float) -> np.ndarray:
    """`count` ascending indices, in which row i occurs about count w_i / sum(w) times.

    They are evenly spaced along the cumulated weight, from an `offset` in [0, 1). That adds less
    noise than independent draws would (Kitagawa, 1996).

    >>> systematic(np.array([1.0, 0.0, 3.0]), 4, offset=0.5)
    array([0, 2, 2, 2])
    """
    edges = np.cumsum(weight)
    return np.searchsorted(edges[:-1], (np.arange(count) + offset) * (edges[-1] / count))


def robust_spread(values: np.ndarray, tail: float = 0.25) -> np.ndarray:
    """Each column's range between its `tail` quantiles, scaled to be a normal's deviation.

    >>> robust_spread(np.r_[np.random.default_rng(0).normal(0, 2, 10_000), 1e9]).round(1).item()
    2.0
    """
    low, high = np.quantile(values, [tail, 1 - tail], axis=0)
    return normal_spread(low, high, tail)


def normal_spread(low: np.ndarray, high: np.ndarray, tail: float) -> np.ndarray:
    """The deviation of the normal whose `tail` and 1 - `tail` quantiles these are."""
    return (high - low) / (-2 * special.ndtri(tail))
