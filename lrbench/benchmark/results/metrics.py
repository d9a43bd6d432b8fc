"""Scores of an estimated ratio against the true one.

Some are of what people compute with a ratio: a measured fraction, and reweighted means. They too
follow from the true and the estimated log ratio of the test rows, so every method has them.
"""

import numpy as np
from scipy import special, stats

SEARCH_OBJECTIVES = ("mae", "ensemble_mae", "log_rmse", "mean_ratio", "null_statistic")
LOG_OF_ZERO = float(np.log(1e-7))  # a ratio of exactly 0 counts as 1e-7 where a logarithm is needed
TAIL = 0.001
BINS = 10

FRACTION = 0.1  # of signal, which is the numerator, among the events
EVENTS = 2000  # in one measurement, and in one reweighted sample
FLOOR = -700.0  # of a log ratio, in place of -inf


def score(truth: np.ndarray, estimate: np.ndarray, is_numerator: np.ndarray) -> dict[str, float]:
    """One model's scores, from the true and the estimated log ratio of each test row.

    With r the true ratio and s the estimate:

    - `mae` is the mean of |s - r|, and `log_rmse` the RMS of ln s - ln r;
    - `mean_ratio` is the mean of s / r, which is 1 without bias;
    - `null_statistic` is |mean of s - r| over the numerator's rows;
    - `tail_share` is the share of the MAE that comes from the 0.1% of rows of largest r.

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
        gap = np.abs(estimated - true)
        stated = np.std(drawn, axis=0, ddof=1)
        scores[f"{name}_68"] = float(np.mean(gap <= stated))
        scores[f"{name}_95"] = float(np.mean(gap <= 1.96 * stated))
        scores[f"{name}_stated"] = _rms(stated)
        scores[f"{name}_actual"] = _rms(gap)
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


def measurement_scores(truth: np.ndarray, estimate: np.ndarray) -> dict[str, float]:
    """For a signal fraction f, from log ratios (n,) of rows of the two samples' even mixture.

    An event's score is s = (r - 1) / (1 + f (r - 1)) at the estimated ratio r. `measure` solves
    for the f at which the mean of s is as expected. So its error is the standard deviation of s
    over the difference of its means in the two samples, and `interval_width` is that over the
    same for the true ratio. A constant has no error to give, and its width is infinite.

    The plug-in likelihood accepts the true f if |sum s| < 1.96 sqrt(sum s^2), for many events.
    `plug_in_coverage` is the chance of that.

    >>> truth = np.linspace(-2, 2, 101)
    >>> {name: round(value, 3) for name, value in measurement_scores(truth, truth).items()}
    {'interval_width': 1.0, 'plug_in_coverage': 0.95}
    """
    signal = special.expit(truth)
    background = special.expit(-truth)
    # As weights on these rows, the two samples have the true ratio times this factor.
    shift = np.log(background.sum() / signal.sum())
    signal = signal / signal.sum()
    background = background / background.sum()
    events = FRACTION * signal + (1 - FRACTION) * background

    def moments(log_ratio: np.ndarray) -> tuple[float, float, float]:
        share = special.expit(log_ratio + shift + special.logit(FRACTION))
        score = (share - FRACTION) / (FRACTION * (1 - FRACTION))
        mean = events @ score
        spread = np.sqrt(events @ (score - mean) ** 2) if np.ptp(score) else 0.0
        return mean, spread, spread / abs((signal - background) @ score) if spread else np.inf

    (mean, spread, error) = moments(estimate)
    least = moments(truth)[2]
    reach = special.ndtri(0.975) * np.hypot(mean, spread)
    centre = np.sqrt(EVENTS) * mean
    with np.errstate(divide="ignore", invalid="ignore"):
        below, above = special.ndtr(np.array([-reach - centre, reach - centre]) / spread)
        width = float(np.divide(error, least))
    # A ratio of 1 gives an interval without ends.
    return {"interval_width": width, "plug_in_coverage": float(np.nan_to_num(above - below, nan=1))}


def means_error(truth: np.ndarray, estimate: np.ndarray, X: np.ndarray, below: np.ndarray) -> float:
    """The RMS error of reweighted means, over that with the true weights.

    The observables are each column's rank, its square, and its product with the next column's.
    The denominator's rows, `below`, are reweighted in samples of `EVENTS`. The true means come
    from all the rows.

    >>> X = np.linspace(-2, 2, 100)[:, None]
    >>> means_error(X[:, 0], X[:, 0], X, np.arange(100) % 2 == 0)
    1.0
    """
    ranks = stats.rankdata(X, axis=0) / len(X) - 0.5
    values = np.hstack([ranks, ranks**2, ranks[:, 1:] * ranks[:, :-1]])
    values = values[:, np.ptp(values, axis=0) > 0]
    values /= values.std(axis=0)
    wanted = np.average(values, axis=0, weights=special.expit(truth))
    samples = np.array_split(np.flatnonzero(below), max(1, below.sum() // EVENTS))

    def error(log_ratio: np.ndarray) -> float:
        means = [special.softmax(log_ratio[rows].clip(FLOOR)) @ values[rows] for rows in samples]
        return float(np.linalg.norm(np.array(means) - wanted))

    return error(estimate) / (error(truth) or np.nan)


def answer_scores(
    truth: np.ndarray, estimate: np.ndarray, X: np.ndarray, y: np.ndarray
) -> dict[str, float | None]:
    """All of them, with None for one that is not finite."""
    scores = measurement_scores(truth, estimate) | {
        "means_error": means_error(truth, estimate, X, ~y)
    }
    return {name: value if np.isfinite(value) else None for name, value in scores.items()}
