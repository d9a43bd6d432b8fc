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
    gaps = _binned(estimated - true, X)
    return {
        "histogram_bias": _rms(gaps),
        "relative_size": float((true @ true) / (estimated @ estimated)),
    }


def coverage(
    truth: np.ndarray, estimate: np.ndarray, replicas: np.ndarray, X: np.ndarray, below: np.ndarray
) -> dict[str, float]:
    """How often the truth lies within 1 and 1.96 times the spread of `replicas` (K, n).

    That is for the rows' log ratios, and for the bins of `histogram_bias`, which are filled with
    the denominator's rows, `below`. The stated errors are given as an RMS.

    >>> X, replicas = np.arange(100.0)[:, None], np.array([[-1.0], [0], [1]]) * np.ones(100)
    >>> found = coverage(np.linspace(0, 3.95, 100), np.zeros(100), replicas, X, X[:, 0] < 50)
    >>> found["rows_95"], found["rows_stated"]
    (0.5, 1.0)
    """
    logs = _floored(np.vstack([truth, estimate, replicas]))
    histograms = _binned(special.softmax(logs[:, below], axis=1), X[below])
    scores = {}
    for name, (true, estimated, *drawn) in (("rows", logs), ("bins", histograms)):
        gap, stated = np.abs(estimated - true), np.std(drawn, axis=0, ddof=1)
        scores[f"{name}_68"] = float(np.mean(gap <= stated))
        scores[f"{name}_95"] = float(np.mean(gap <= 1.96 * stated))
        scores[f"{name}_stated"], scores[f"{name}_actual"] = _rms(stated), _rms(gap)
    return scores


def _binned(weights: np.ndarray, X: np.ndarray) -> np.ndarray:
    """The sums of `weights` (..., n) over each column's deciles, times that column's bins."""
    sums = []
    for column in X.T:
        bins = np.digitize(column, np.quantile(column, np.arange(1, BINS) / BINS), right=True)
        filled = np.unique(bins)
        sums.append(weights @ (bins[:, None] == filled) * len(filled))
    return np.concatenate(sums, axis=-1)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def _floored(log_ratio: np.ndarray) -> np.ndarray:
    return np.where(np.isneginf(log_ratio), LOG_OF_ZERO, log_ratio)
