"""Drawing rows in proportion to their weights."""

import numpy as np


def systematic(weight: np.ndarray, count: int, offset: float) -> np.ndarray:
    """`count` ascending indices, in which row i occurs about count w_i / sum(w) times.

    They are evenly spaced along the cumulated weight, from an `offset` in [0, 1). That adds less
    noise than independent draws would (Kitagawa, 1996).

    >>> systematic(np.array([1.0, 0.0, 3.0]), 4, offset=0.5)
    array([0, 2, 2, 2])
    """
    edges = np.cumsum(weight)
    return np.searchsorted(edges[:-1], (np.arange(count) + offset) * (edges[-1] / count))
