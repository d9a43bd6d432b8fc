"""A few of the test rows, whose weighted errors estimate the MAE over all of them."""

import numpy as np
from scipy import optimize

ROWS = 4000  # 32 kB with their indices


def inclusion_probabilities(log_ratio: np.ndarray) -> np.ndarray:
    """Each row's chance (n,) of being kept: min(1, c (1 + ratio)), with `ROWS` expected in all.

    Errors grow with the true ratio, so the rows that carry a heavy tail's MAE are all kept.
    """
    if len(log_ratio) <= ROWS:
        return np.ones(len(log_ratio))
    log_size = np.logaddexp(0, log_ratio)

    def chances(log_c: float) -> np.ndarray:
        return np.exp(np.minimum(0, log_c + log_size))

    lowest = -log_size.max() - np.log(len(log_size))
    return chances(optimize.brentq(lambda log_c: chances(log_c).sum() - ROWS, lowest, 0))


def choose_rows(log_ratio: np.ndarray) -> np.ndarray:
    """The indices of a systematic sample along the true ratio, so that all its range is met."""
    order = np.argsort(log_ratio, kind="stable")
    steps = np.floor(0.5 + np.cumsum(inclusion_probabilities(log_ratio)[order]))
    return np.sort(order[np.diff(steps, prepend=0) > 0]).astype(np.uint32)


def estimate_mae(log_ratio: np.ndarray, rows: np.ndarray, estimate: np.ndarray) -> float:
    """The Horvitz-Thompson mean of |estimate - ratio|, from the `estimate` at `rows` alone."""
    errors = np.abs(estimate - np.exp(log_ratio[rows]))
    return float(np.sum(errors / inclusion_probabilities(log_ratio)[rows]) / len(log_ratio))
