"""Scores of an estimated ratio against the true one."""

import numpy as np

SCORES = ("mae", "ensemble_mae", "log_rmse", "mean_ratio", "null_statistic")
LOG_OF_ZERO = float(np.log(1e-7))  # a ratio of exactly 0 counts as 1e-7 where a logarithm is needed
TAIL = 0.001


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
        "mean_ratio": np.exp(log_error).mean(),
        "null_statistic": np.abs(error[is_numerator].mean()),
        "tail_share": size[np.argpartition(truth, -tail)[-tail:]].sum() / (size.sum() or 1),
    }
    return {name: float(value) for name, value in scores.items()}


def _floored(log_ratio: np.ndarray) -> np.ndarray:
    return np.where(np.isneginf(log_ratio), LOG_OF_ZERO, log_ratio)
