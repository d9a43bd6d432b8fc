"""Scores of an estimated ratio against the true one."""

import numpy as np
from scipy import special

SCORES = ("mae", "ensemble_mae", "log_rmse", "mean_ratio", "null_statistic")
LOG_OF_ZERO = float(np.log(1e-7))  # a ratio of exactly 0 counts as 1e-7 where a logarithm is needed
TAIL = 0.001
BINS = 10


def score(truth: np.ndarray, estimate: np.ndarray, is_numerator: np.ndarray) -> dict[str, float]:
    """One model's scores, from the true and the estimated log ratio of each test row.

    `tail_share` is the share of the MAE that comes from the 0.1% of rows of largest true ratio.

    >>> scores = score(np.log([1.0, 2.0]), np.log([2.0, 2.0]), np.array([True, False]))
    >>> scores["mae"], scores["mean_ratio"], scores["null_statistic"]
    (0.5, 1.5, 1.0)
    """
    error = np.exp(estimate) - np.exp(truth)
    size = np.abs(error)
    log_error = _floored(estimate) - _floored(truth)
    tail = max(1, round(TAIL * len(truth)))
    scores = {
        "mae": size.mean(),
        "log_rmse": np.sqrt(np.mean(log_error**2)),
        "mean_ratio": np.exp(log_error.clip(max=600)).mean(),
        "null_statistic": np.abs(error[is_numerator].mean()),
        "tail_share": size[np.argpartition(truth, -tail)[-tail:]].sum() / (size.sum() or 1),
    }
    return {name: float(value) for name, value in scores.items()}


def reweighting_scores(truth: np.ndarray, estimate: np.ndarray, X: np.ndarray) -> dict[str, float]:
    """What a user of the weights feels, from the log ratios of denominator rows X (n, D).

    `histogram_bias` is the RMS, over each column's deciles, of the share of weight in a bin minus
    its share under the true weights, in units of the mean share. `relative_size` is the effective
    sample size over that of the true weights.

    >>> X = np.arange(100.0)[:, None]
    >>> scores = reweighting_scores(np.zeros(100), np.log(1 + 2 * (X[:, 0] < 50)), X)
    >>> {name: round(value, 6) for name, value in scores.items()}
    {'histogram_bias': 0.5, 'relative_size': 0.8}
    """
    true, estimated = (special.softmax(_floored(log_ratio)) for log_ratio in (truth, estimate))
    gaps = []
    for column in X.T:
        bins = np.searchsorted(np.quantile(column, np.arange(1, BINS) / BINS), column)
        filled = np.bincount(bins) > 0
        gaps += [*np.bincount(bins, estimated - true)[filled] * filled.sum()]
    return {
        "histogram_bias": float(np.sqrt(np.mean(np.square(gaps)))),
        "relative_size": float((true @ true) / (estimated @ estimated)),
    }


def _floored(log_ratio: np.ndarray) -> np.ndarray:
    return np.where(np.isneginf(log_ratio), LOG_OF_ZERO, log_ratio)
