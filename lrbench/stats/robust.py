"""A spread that outliers do not move."""

import numpy as np
from scipy import special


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
